"""The control function, against its two stages done by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import quietly
from market_helpers import delta_errors, make_choices
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning, ValueWarning

import nlogit_sm as nl
from nlogit_sm.exceptions import DataError, SpecificationError

FRAME = make_choices().assign(
    weight=lambda d: 1.0 + d["person"] % 3, region=lambda d: d["market"] // 2
)
KEYS = {"case": "person", "alt": "product", "base": "none"}
CONTROL = {"endogenous": "price", "instruments": "z", "market": "market"}
FORMULA, FIRST = "choice ~ price + x + income", "price ~ 0 + product + x + z"
OFFERS = FRAME[FRAME["product"] != "none"].drop_duplicates(["market", "product"])
STAGE = sm.OLS.from_formula(FIRST, OFFERS).fit()


def with_control(first, frame=FRAME):
    fitted = frame["product"].map({p: first[f"product[{p}]"] for p in "ABC"})
    fitted = fitted + first["x"] * frame["x"] + first["z"] * frame["z"]
    return frame.assign(v=(frame["price"] - fitted).fillna(0))


def by_hand(cls, options, first=STAGE.params):
    return cls.from_formula(f"{FORMULA} + v", with_control(first), **KEYS, **options)


def stacked(cls, options, params, groups):
    """The covariance of the estimates and then of the first stage's coefficients."""
    model, size, steps = by_hand(cls, options), len(params), 1e-5 * np.eye(len(STAGE.params))
    slope = np.zeros((size + len(steps),) * 2)
    slope[:size, :size], slope[size:, size:] = (
        model.hessian(params),
        -STAGE.model.exog.T @ STAGE.model.exog,
    )
    for j, step in enumerate(steps, size):
        up, down = (by_hand(cls, options, STAGE.params + h).score(params) for h in (step, -step))
        slope[:size, j] = (up - down) / 2e-5
    second = pd.DataFrame(model.score_obs(params)).groupby(FRAME[groups].to_numpy()[::4]).sum()
    first = (
        pd.DataFrame(STAGE.model.exog * STAGE.resid.to_numpy()[:, None])
        .groupby(OFFERS[groups].to_numpy())
        .sum()
    )
    influence = np.linalg.solve(slope, np.hstack([second, first]).T)
    return influence @ influence.T


@pytest.fixture(scope="module")
def results():
    return nl.MultinomialLogit.from_formula(FORMULA, FRAME, **KEYS, **CONTROL).fit()


@pytest.mark.parametrize(
    ("cls", "options", "groups"),
    [
        (nl.MultinomialLogit, {}, "market"),
        (nl.MultinomialLogit, {"weights": "weight"}, "region"),
        (nl.NestedLogit, {"nests": {"n": ["A", "B"]}, "freq_weights": "weight"}, "market"),
        (nl.MixedLogit, {"random": {"x": "normal"}, "draws": 16, "integration": "plain"}, "market"),
    ],
)
def test_estimates_and_the_errors_of_figures(cls, options, groups):
    model = cls.from_formula(FORMULA, FRAME, **KEYS, **CONTROL, **options)
    clusters = {"groups": groups, "use_correction": False}
    if cls is nl.MixedLogit:
        results = quietly(
            model.fit,
            [2.5, 2.5, 2.5, -1, 0.5, 0.3, 1.2, 0.3],
            maxiter=0,
            cov_type="cluster",
            cov_kwds=clusters,
        )
    else:
        results = quietly(model.fit, cov_type="cluster", cov_kwds=clusters)
        assert_allclose(results.params, quietly(by_hand(cls, options).fit).params, rtol=1e-6)
    params = results.params.to_numpy()
    covariance = stacked(cls, options, params, groups)
    assert_allclose(
        results.cov_params(), covariance[: len(params), : len(params)], rtol=1e-4, atol=1e-8
    )

    def change(both):
        first = pd.Series(both.to_numpy()[len(params) :], STAGE.params.index)
        given = quietly(by_hand(cls, options, first).with_params, both.to_numpy()[: len(params)])
        return given.scenario(scale={"price": {"A": 1.3}}, case=list(range(25))).table["change"]

    both = pd.Series(np.append(params, STAGE.params))
    table = results.scenario(scale={"price": {"A": 1.3}}, case=list(range(25))).table
    assert_allclose(table["change"], change(both))
    assert_allclose(table["change_se"], delta_errors(change, both, covariance), rtol=1e-3)


def test_the_first_stage_and_the_default_errors(results):
    assert results.first_stage().loc["price", "f"] == pytest.approx(STAGE.tvalues["z"] ** 2)
    robust = sm.OLS.from_formula(FIRST, OFFERS).fit(
        cov_type="cluster", cov_kwds={"groups": OFFERS["market"]}
    )
    assert results.first_stage().loc["price", "f_robust"] == pytest.approx(robust.tvalues["z"] ** 2)
    plain = np.sqrt(np.diag(stacked(nl.MultinomialLogit, {}, results.params.to_numpy(), "market")))
    assert_allclose(results.bse, plain[:7] * np.sqrt(40 / 39 * 999 / 993), rtol=1e-5)
    assert "allow for the first stage" in str(results.summary())


def test_errors_without_clusters(results):
    with pytest.warns(EstimationWarning, match="Cluster by market"):
        found = results.model.fit(cov_type="HC0")
    params, model = results.params.to_numpy(), by_hand(nl.MultinomialLogit, {})
    options = {
        "cov_type": "cluster",
        "cov_kwds": {"groups": OFFERS["market"], "use_correction": False},
    }
    first = sm.OLS.from_formula(FIRST, OFFERS).fit(**options)
    through = delta_errors(
        lambda b: by_hand(nl.MultinomialLogit, {}, b).fit(params).params,
        first.params,
        first.cov_params(),
    )
    assert_allclose(found.bse, np.hypot(model.fit(cov_type="HC0").bse, through), rtol=1e-3)


def test_new_markets_and_saved_results():
    results = nl.MultinomialLogit.from_formula(FORMULA, FRAME, **KEYS, **CONTROL).fit()
    new = make_choices(3, 2, seed=1).eval("market = market + 100")
    expected = by_hand(nl.MultinomialLogit, {}).predict(
        results.params.to_numpy(), with_control(STAGE.params, new)
    )
    with pytest.warns(ValueWarning, match="no controls for some products in the market 100"):
        assert_allclose(results.predict(new), expected)
    change, added = new.eval("price = 1.2 * price"), {"D": "A"}
    change = pd.concat([change, change[change["product"] == "A"].assign(product="D")])
    by_frame = quietly(results.scenario, change, population=new, add=added).table
    pd.testing.assert_frame_equal(
        by_frame, quietly(results.scenario, scale={"price": 1.2}, population=new, add=added).table
    )
    dearer = FRAME.eval("price = 1.2 * price")
    pd.testing.assert_frame_equal(
        results.scenario(dearer).table, results.scenario(scale={"price": 1.2}).table
    )
    loaded = pickle.loads(pickle.dumps(results))
    pd.testing.assert_frame_equal(
        loaded.merger({"a": "b"}, case=1).markets, results.merger({"a": "b"}, case=1).markets
    )
    loaded.remove_data()
    assert_allclose(loaded.get_prediction(dearer).se, results.get_prediction(dearer).se)
    with pytest.warns(SpecificationWarning, match="take them as known"):
        results.model.with_params(results.params)


def test_a_likelihood_ratio_needs_the_same_controls(results):
    test = results.lr_test(results.model.fit_constrained("income = 0"))
    shorter = nl.MultinomialLogit.from_formula(
        "choice ~ price + x", FRAME.iloc[::-1], **KEYS, **CONTROL
    )
    assert results.lr_test(shorter.fit()).statistic == pytest.approx(test.statistic)
    other = nl.MultinomialLogit.from_formula("choice ~ price + income", FRAME, **KEYS, **CONTROL)
    with pytest.raises(SpecificationError, match="different first stages"):
        results.lr_test(other.fit())


def test_other_intervals_allow_for_the_first_stage(results):
    change = {"scale": {"price": 1.05}, "case": list(range(25))}
    delta, drawn = (
        results.scenario(**change, method=m).table["change_se"] for m in ("delta", "krinsky-robb")
    )
    assert_allclose(drawn, delta, rtol=0.1)
    matched = results.recalibrate([0.4, 0.2, 0.2, 0.2]).get_prediction(average=True)
    assert_allclose(matched.se, 0, atol=1e-9)
    assert results.nlcom("2 * price")["std_err"].item() == pytest.approx(2 * results.bse["price"])


def test_the_bootstrap_repeats_both_stages():
    frame = FRAME[FRAME["market"] < 3]
    model = quietly(
        nl.MultinomialLogit.from_formula, "choice ~ 0 + price", frame, **KEYS, **CONTROL
    )
    replicates = quietly(quietly(model.fit).bootstrap, 8, seed=0).replicates.dropna().to_numpy()
    possible = []
    for drawn in {tuple(sorted(each)) for each in np.ndindex(3, 3, 3)}:
        parts = [
            frame[frame["market"] == m].assign(market=i).eval("person = person + 1000 * market")
            for i, m in enumerate(drawn)
        ]
        again = quietly(
            nl.MultinomialLogit.from_formula,
            "choice ~ 0 + price",
            pd.concat(parts),
            **KEYS,
            **CONTROL,
        )
        possible.append(quietly(again.fit).params)
    assert len(replicates) > 5
    assert np.abs(replicates[:, None] - np.array(possible)).max(axis=2).min(axis=1).max() < 1e-6


def test_refusals(results):
    def make(frame=FRAME, cls=nl.MultinomialLogit, **options):
        return cls.from_formula(FORMULA, frame, **{**KEYS, **CONTROL, **options})

    for call, message in (
        (lambda: make(market=None), "also needs market="),
        (lambda: make(market="region"), "differs between the cases"),
        (lambda: make(instruments="x"), "Too few instruments"),
        (
            lambda: make(FRAME.assign(z=FRAME["z"].mask(FRAME["market"] == 0))),
            "instrument is missing",
        ),
        (lambda: make(cls=nl.SequentialNestedLogit, nests={"n": ["A", "B"]}), "one likelihood"),
        (lambda: results.model.fit(cov_type="nonrobust"), "as known"),
        (results.hausman_mcfadden, "as known"),
        (lambda: results.bootstrap(groups="person"), "whole markets"),
    ):
        with pytest.raises((SpecificationError, DataError, ValueError), match=message):
            call()
