import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import FLY_GROUND, KEYS, SMALL, TRAVEL, assert_same_fit, random_frame

import nlogit_sm as nl
import nlogit_sm.formula.api as nlf


def names(formula, data, **options):
    return nl.MultinomialLogit.from_formula(formula, data, **{**TRAVEL, **options}).exog_names


def test_the_three_parts(travel):
    assert names(
        "choice ~ np.log(gc) | hinc | invt",
        travel[travel["mode"].isin(["air", "car"])]
        .groupby("individual")
        .filter(lambda d: d["choice"].any()),
    ) == [
        "Intercept:air",
        "np.log(gc)",
        "hinc:air",
        "invt:air",
        "invt:car",
    ]


@pytest.mark.parametrize(
    "formula",
    [
        "choice ~ 0 + gc",
        "choice ~ gc - 1",
        "choice ~ gc | 0",
        "choice ~ gc | 1 | 0",
        "choice ~\n gc\n - 1",
    ],
)
def test_any_part_removes_the_constants(travel, formula):
    assert names(formula, travel) == ["gc"]


def test_order_and_default_base(travel):
    assert names("choice ~ 1", travel, base=None) == [
        "Intercept:train",
        "Intercept:bus",
        "Intercept:car",
    ]
    travel["mode"] = travel["mode"].astype("category")
    assert names("choice ~ 1", travel, base=None) == [
        "Intercept:bus",
        "Intercept:car",
        "Intercept:train",
    ]


@pytest.mark.parametrize(
    "terms",
    [
        "C(kind) * x + C(kind):other",
        "x:kind + bs(price, df=4):other",
        "C(kind, Sum) + C(other, Treatment('v')):z",
        "standardize(x) + center(np.log(price)) + cr(z, df=3, constraints='center')",
        "I(flag | (x > 1)) + I(one | two) + I(x > 0):z",
        "twice(x) + outside",
    ],
)
def test_columns_are_patsys(terms):
    rng, frame = np.random.default_rng(0), random_frame(0, 80).sample(frac=1, random_state=0)
    frame = frame.assign(
        kind=rng.choice(list("pqr"), 400),
        other=rng.choice(list("uv"), 400),
        flag=rng.random(400) < 0.3,
    )
    frame = frame.assign(one=rng.integers(2, size=400), two=rng.integers(2, size=400)).astype(
        {"kind": object, "other": object}
    )
    outside = rng.normal(size=400)  # noqa: F841

    def twice(x):
        return 2 * x

    expected = patsy.dmatrix(terms, frame, return_type="dataframe").drop(columns="Intercept")
    model = nlf.multinomial_logit("choice ~ 0 + " + terms, frame, **KEYS)
    assert model.exog_names == list(expected.columns)
    np.testing.assert_allclose(model.exog, expected, atol=1e-12)


def test_among(travel):
    formula = "choice ~ gc + hinc:among('ground') + C(psize > 1):among('air', 'bus')"
    model = nl.NestedLogit.from_formula(formula, travel, nests=FLY_GROUND, **TRAVEL)
    design = pd.DataFrame(model.exog, columns=model.exog_names[:-1])
    np.testing.assert_array_equal(
        design["hinc:among('ground')"], travel["hinc"] * (travel["mode"] != "air")
    )
    np.testing.assert_array_equal(
        design["C(psize > 1)[T.True]:among('air', 'bus')"],
        (travel["psize"] > 1) & travel["mode"].isin(["air", "bus"]),
    )
    assert design.shape[1] == 6


def test_new_data_keeps_the_fitted_transforms_and_levels(travel):
    results = nl.MultinomialLogit.from_formula(
        "choice ~ bs(gc, df=3) + ttme | standardize(hinc) + C(psize > 1)", travel, **TRAVEL
    ).fit()
    np.testing.assert_allclose(results.predict(travel.head(4)), results.predict()[:4])


def test_subset_and_arrays(travel):
    keep, weight = travel["hinc"] > 20, travel["psize"].to_numpy()
    expected = nl.MultinomialLogit.from_formula(SMALL, travel[keep], weights="psize", **TRAVEL).fit(
        cov_type="cluster", cov_kwds={"groups": "group"}
    )
    for subset in (keep, keep.to_numpy(), travel.index[keep]):
        model = nl.MultinomialLogit.from_formula(
            SMALL,
            travel,
            subset,
            case=travel["individual"][::-1],
            alt=list(travel["mode"]),
            base="car",
            weights=weight,
        )
        assert_same_fit(
            model.fit(cov_type="cluster", cov_kwds={"groups": travel["group"].to_numpy()}), expected
        )


def test_a_column_given_as_a_series_is_read_afresh_from_new_data(travel):
    data = travel.assign(offered=1)
    columns = {"case": "individual", "alt": "mode", "available": "offered"}
    by_name = nl.MultinomialLogit.from_formula(SMALL, data, **columns).fit()
    series = {role: data[name] for role, name in columns.items()}
    by_series = nl.MultinomialLogit.from_formula(SMALL, data, **series).fit()
    new = data.assign(offered=data["mode"] != "bus").sample(
        frac=1, random_state=0, ignore_index=True
    )
    np.testing.assert_array_equal(by_series.predict(new), by_name.predict(new))
    assert (by_series.predict(new)[new["mode"] == "bus"] == 0).all()


def test_counts_and_shares():
    frame = random_frame(0, 50, "abc")
    frame["choice"] = np.random.default_rng(0).multinomial(10, [0.5, 0.3, 0.2], 50).ravel()
    options = {"nests": {"n": ["a", "b"]}, **KEYS}
    single = pd.concat(
        frame.assign(
            case=frame["case"] + 100 * i,
            choice=frame["alt"] == alt,
            n=frame["case"].map(frame[frame["alt"] == alt].set_index("case")["choice"]),
        )
        for i, alt in enumerate("abc")
    )
    counted = nl.NestedLogit.from_formula("choice ~ x", frame, outcome="counts", **options)
    shares = nl.NestedLogit.from_formula(
        "I(choice / 10) ~ x", frame, outcome="counts", freq_weights=np.full(150, 10), **options
    )
    expected = nl.NestedLogit.from_formula("choice ~ x", single, freq_weights="n", **options)
    for model in (counted, shares):
        assert_same_fit(
            model.fit_constrained("lambda:n = 0.5"), expected.fit_constrained("lambda:n = 0.5")
        )
    assert counted.fit_constrained("lambda:n = 0.5").scenario().table[
        "base_count"
    ].sum() == pytest.approx(500)
    assert (counted.simulate([0, 0, 1, 0.5], seed=0).groupby(frame["case"]).sum() == 10).all()
