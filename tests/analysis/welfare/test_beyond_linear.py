"""What holds for a plain linear utility must hold in money, under a scale, and for a lognormal."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    KEYS,
    assert_derivatives_agree,
    logit_choices,
    notes_of,
    quietly,
    random_frame,
)
from statsmodels.tools.sm_exceptions import SpecificationWarning

import nlogit_sm as nl

PRICED = "choice ~ 0 + x + z + price"


def classes(**options):
    frame = random_frame(0, 1200, "abc")
    frame = frame.assign(person=frame["case"] // 8, male=frame["case"] // 8 % 2)
    kind = np.random.default_rng(1).integers(3, size=150)[frame["person"]]
    tastes = np.array([[2.0, 0.0, -0.5], [-1.0, 1.0, -2.0], [0.5, -1.5, -1.0]])[kind]
    frame["choice"] = logit_choices(frame, (tastes * frame[["x", "z", "price"]]).sum(axis=1))
    return nl.LatentClassLogit.from_formula(PRICED, frame, panel="person", **KEYS, **options)


@pytest.mark.parametrize("common", [None, "x", "price"])
def test_classes_in_money_have_exact_derivatives(common):
    model = classes(wtp_space="price", membership="male", common=common)
    assert_derivatives_agree(model, np.linspace(0.3, 1.2, len(model.exog_names)))


def test_a_constraint_in_money_finds_the_same_peak():
    in_money = classes(classes=3, wtp_space="price").fit_constrained("x:class1 = 4")
    in_utility = classes(classes=3).fit_constrained("x:class1 + 4 * price:class1 = 0")
    assert in_money.llf == pytest.approx(in_utility.llf, abs=1e-5)


def weak_cost():
    frame = random_frame(2, 300, "abc")
    frame["year"] = frame["case"] % 5
    return frame.assign(choice=logit_choices(frame, frame["x"] - 0.35 * frame["price"]))


@pytest.mark.parametrize("model_type", [nl.MultinomialLogit, nl.HeteroscedasticLogit])
@pytest.mark.parametrize("method", ["delta", "fieller"])
def test_a_value_does_not_depend_on_the_origin_of_a_scale_term(model_type, method):
    frame, found = weak_cost(), []
    for origin, base in ((0, "a"), (4, "c")):
        results = model_type.from_formula(
            PRICED,
            frame.assign(year=frame["year"] + origin),
            scale_formula="year",
            base=base,
            **KEYS,
        ).fit()
        said = notes_of(lambda results=results: results.wtp("x", "price", method=method))
        found.append((quietly(results.wtp, "x", "price", method=method), said))
    np.testing.assert_allclose(found[0][0], found[1][0], rtol=1e-4)
    assert found[0][1] == found[1][1]


def test_fieller_and_simulation_are_those_of_the_centred_scale():
    frame = weak_cost()
    centred, far = (
        nl.MultinomialLogit.from_formula(
            PRICED, frame.assign(year=frame["year"] + origin), scale_formula="year", **KEYS
        ).fit()
        for origin in (-2, 30)
    )
    for end in centred.wtp("x", "price", method="fieller")[["lower", "upper"]].iloc[0]:
        assert centred.t_test(np.array([1, 0, end, 0])).pvalue == pytest.approx(0.05)
    points = np.random.default_rng(0).multivariate_normal(
        centred.params, centred.cov_params(), 200_000
    )
    found = far.wtp("x", "price", method="krinsky-robb", draws=3000, alpha=0.2)
    expected = np.quantile(-points[:, 0] / points[:, 2], [0.1, 0.9])
    np.testing.assert_allclose(found[["lower", "upper"]].iloc[0], expected, rtol=0.05)


def test_a_score_test_does_not_depend_on_the_form_of_the_parameters():
    def statistic(model):
        return model.fit().score_test(add="I(x**2) + w:among('a')").statistic

    def logit(origin=0, model_type=nl.MultinomialLogit, **options):
        frame = weak_cost().assign(year=lambda frame: frame["year"] + origin)
        return model_type.from_formula(PRICED, frame, **KEYS, **options)

    scaled, uneven = {"scale_formula": "year"}, {"model_type": nl.HeteroscedasticLogit}
    for first, second in (
        (logit(), logit(wtp_space="price")),
        (logit(**scaled), logit(-4, wtp_space="price", **scaled)),
        (logit(base="a", **uneven), logit(base="c", **uneven)),
        (classes(), classes(wtp_space="price")),
    ):
        assert statistic(first) == pytest.approx(statistic(second), rel=1e-4)


def test_the_effect_of_a_variable_that_is_in_the_scale_too():
    frame = weak_cost()
    results = nl.MultinomialLogit.from_formula(
        f"{PRICED} + w:among('a')", frame, scale_formula="w", **KEYS
    ).fit()
    up, down = (results.predict(frame.assign(w=frame["w"] + step)) for step in (1e-5, -1e-5))
    expected = ((up - down) / 2e-5).groupby(frame["alt"]).mean()
    np.testing.assert_allclose(results.get_margeff(variables="w").margeff.iloc[0], expected, 1e-6)


def test_the_effect_of_one_alternatives_own_scale_term():
    frame = weak_cost()
    results = nl.HeteroscedasticLogit.from_formula(PRICED, frame, scale_formula="z", **KEYS).fit()
    up, down = (
        results.predict(frame.assign(z=frame["z"] + step * (frame["alt"] == "b")))
        for step in (1e-4, -1e-4)
    )
    expected = ((up - down) / 2e-4).groupby(frame["alt"]).mean()
    found = results.get_margeff(variables="z").margeff.loc["z", "b"]
    np.testing.assert_allclose(found, expected, 1e-4)


def test_class_percentiles_have_the_same_intervals_by_segment():
    model = classes(membership="male")
    results, frame = model.fit(), model.data.frame
    found = results.wtp_distribution("x", "price", by="male")
    for male, own in frame.groupby("male"):
        expected = results.wtp_distribution("x", "price", population=own)
        np.testing.assert_allclose(found.loc[male], expected, rtol=1e-6)


def test_a_scale_term_far_from_0_is_told_to_centre():
    frame = weak_cost().assign(year=lambda frame: frame["year"] + 2000)
    with pytest.warns(SpecificationWarning, match=r"Write center\(year\) in scale_formula"):
        nl.MultinomialLogit.from_formula(PRICED, frame, scale_formula="year", **KEYS)
    fits = [
        nl.MultinomialLogit.from_formula(PRICED, frame, scale_formula=term, **KEYS).fit()
        for term in ("center(year)", "I(year - 2002)")
    ]
    np.testing.assert_allclose(fits[0].bse, fits[1].bse)


def test_a_lognormals_log_is_not_a_coefficient():
    frame = random_frame(3, 600, "abc")
    taste = np.exp(0.5 * np.random.default_rng(0).normal(size=150))[frame["person"]]
    frame["choice"] = logit_choices(frame, taste * frame["x"] - frame["price"])
    logit = nl.MultinomialLogit.from_formula(PRICED, frame, **KEYS).fit()
    money = nl.MultinomialLogit.from_formula(PRICED, frame, wtp_space="price", **KEYS).fit()
    results = nl.MixedLogit.from_formula(
        PRICED, frame, random={"x": "lognormal"}, panel="person", **KEYS
    ).fit()
    row = next(line for line in results.summary().as_text().splitlines() if line.startswith("x "))
    assert len(row.split()) == 5  # the name, estimate, error and interval, with no test
    with pytest.warns(SpecificationWarning, match="median is 1"):
        results.t_test("x = 0")
    with pytest.warns(SpecificationWarning, match="left out"):
        assert "x" not in results.wald_test_terms().table.index
    table = nl.compare({"logit": logit, "mixed": results, "money": money}).table
    filled = table.loc[["x", "x (log)", "x (money)"]] != ""
    pd.testing.assert_frame_equal(filled, pd.DataFrame(np.eye(3, dtype=bool), *filled.axes))
    assert "*" not in table.loc["x (log)", "mixed"]
