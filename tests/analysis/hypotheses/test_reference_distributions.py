"""The level of each interval, and the distribution behind each p-value, by hand."""

import re

import numpy as np
import pytest
from helpers import KEYS, logit_choices, notes_of, random_frame
from scipy import stats

import nlogit_sm as nl

FRAME = random_frame(0, 400, "abc").assign(town=lambda frame: frame["case"] % 9)
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] - 0.3 * FRAME["price"])
TOWNS = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}


def logit(terms="x + z + price", frame=FRAME):
    return nl.MultinomialLogit.from_formula(f"choice ~ 0 + {terms}", frame, **KEYS)


def test_a_wald_test_against_other_values():
    results = logit().fit()
    gap = results.params.to_numpy()[:2] - [0.8, 0.1]
    expected = gap @ np.linalg.solve(results.cov_params().iloc[:2, :2], gap)
    assert results.wald_test("x = 0.8, z = 0.1").statistic == pytest.approx(expected)


def test_few_clusters_refer_a_score_test_to_hotellings_distribution():
    test = logit("x").fit(**TOWNS).score_test(add="z + price")
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic * 7 / (2 * 8), 2, 7))


def test_few_clusters_widen_a_simulated_interval_as_t_does():
    options = {"shift": {"x": {"a": 1}}, "method": "krinsky-robb", "draws": 200}
    wide, narrow = (
        logit().fit(**TOWNS, use_t=use_t).scenario(**options).table for use_t in (True, False)
    )
    for end in ("change_lower", "change_upper"):
        ratio = (wide[end] - wide["change"]) / (narrow[end] - narrow["change"])
        np.testing.assert_allclose(ratio, stats.t.isf(0.025, 8) / stats.norm.isf(0.025))


def test_a_bootstraps_percentile_interval():
    found = logit().fit().bootstrap(21, seed=0)
    np.testing.assert_allclose(found.conf_int(0.2), np.sort(found.replicates, axis=0)[[2, 18]].T)


def test_the_margins_table_names_its_level():
    assert re.search(r"\[0\.05 +0\.95\]", logit().fit().get_margeff().summary(0.1).as_text())


def test_a_weak_cost_is_reported_with_its_z():
    results = logit("x + I(-price / 4)").fit()
    said = notes_of(lambda: results.wtp("x", "price", method="delta"))
    assert f"only {results.tvalues.iloc[1]:.2g} standard errors" in said


@pytest.mark.parametrize(
    ("terms", "constraint"),
    [("I(x + z) + price", "x = z"), ("I(x + z - 0.3 * price)", "x = z, price = -0.3 * x")],
)
def test_a_clustered_lr_test_does_not_need_the_same_names(terms, constraint):
    frame = FRAME.assign(z=FRAME["z"] / 50)
    results = logit(frame=frame).fit(**TOWNS)
    merged, constrained = logit(terms, frame).fit(), logit(frame=frame).fit_constrained(constraint)
    # Without names, the hypothesis is read from the scores at two nearby points.
    expected = results.lr_test(constrained).pvalue
    assert results.lr_test(merged).pvalue == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("is_clustered", [True, False])
def test_rao_and_scotts_reference_with_unequal_effects(is_clustered):
    frame = FRAME.assign(z=FRAME["z"] + FRAME["price"], weight=np.exp(FRAME["w"]))
    shock = np.random.default_rng(0).normal(size=9)[frame["town"]]
    frame["choice"] = logit_choices(frame, frame["x"] + shock * frame["z"] * is_clustered)
    frame["z"] *= frame["weight"]
    model = nl.MultinomialLogit.from_formula(
        "choice ~ 0 + x + z + price", frame, weights=None if is_clustered else "weight", **KEYS
    )
    results = model.fit(**TOWNS) if is_clustered else model.fit()
    test = results.lr_test(model.fit_constrained("z = 0, price = 0"))
    plain = np.linalg.inv(-model.hessian(results.params))[1:, 1:]
    effects = np.linalg.eigvals(np.linalg.solve(plain, results.cov_params().iloc[1:, 1:])).real
    total, squares, df = effects.sum(), (effects**2).sum(), 8 if is_clustered else 1e9
    # The unbiased estimate of the sum of squared effects, from a Wishart matrix on df degrees.
    unbiased = df**2 / ((df - 1) * (df + 2)) * (squares - total**2 / df)
    satterthwaite = total**2 / unbiased
    assert 1.05 < satterthwaite < 1.95
    expected = stats.f.sf(test.statistic / total, satterthwaite, df)
    assert test.pvalue == pytest.approx(expected, rel=1e-4)


def test_a_scenarios_table_is_in_per_cent():
    scenario = logit().fit().scenario(shift={"x": {"a": 1}}, alpha=0.1)
    text, row = scenario.summary().as_text(), scenario.table.loc["a"]
    assert re.search(r"\[0\.05 +0\.95\]", text)
    assert re.search(rf"\na +{100 * row['base']:.3f} +{100 * row['scenario']:.3f}", text)


def test_the_percentiles_of_a_normal_value_over_many_people():
    frame = random_frame(1, 800, "abc")
    taste = 1 + np.random.default_rng(0).normal(size=200)[frame["person"]]
    frame["choice"] = logit_choices(frame, taste * frame["x"] - frame["price"])
    results = nl.MixedLogit.from_formula(
        "choice ~ 0 + x + x:w + price", frame, random={"x": "normal"}, panel="person", **KEYS
    ).fit()
    mean, _, price, spread = results.params
    crowd = random_frame(2, 500, "ab").assign(w=lambda frame: frame["w"] / 1e4)
    table = results.wtp_distribution("x", "price", percentiles=[10, 90], population=crowd)
    for z, (_, row) in zip(stats.norm.ppf([0.1, 0.9]), table.iloc[2:].iterrows(), strict=True):
        value = -(mean + z * spread) / price
        slope = -np.array([1, 0, value, z]) / price
        assert row["estimate"] == pytest.approx(value, abs=0.02)
        assert row["std_err"] ** 2 == pytest.approx(slope @ results.cov_params() @ slope, rel=0.03)
