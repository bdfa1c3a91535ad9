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
