"""Each test's statistic, against the textbook's formula on a plain logit."""

import re

import numpy as np
import pytest
from helpers import KEYS, PlainLogit, differences, logit_choices, quietly, random_frame
from scipy import stats

import nlogit_sm as nl

FRAME = random_frame(2, 240, "abc").assign(
    town=lambda frame: frame["case"] % 12, weight=lambda frame: 2 + 3 * (frame["case"] % 4)
)
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] + 0.3 * FRAME["z"] - 0.2 * FRAME["price"])
FRAME["near"] = FRAME["x"] + FRAME["z"] / 2
TOWNS = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}
NESTS = {"n": ["a", "b"]}


def logit(terms="x + z", frame=FRAME, **options):
    return nl.MultinomialLogit.from_formula(f"choice ~ 0 + {terms}", frame, **KEYS, **options)


def without_c(frame):
    rest = frame[frame["alt"] != "c"]
    return rest[rest.groupby("case")["choice"].transform("sum") > 0]


def quadratic(vector, matrix):
    return vector @ np.linalg.solve(matrix, vector)


def test_hausman_and_mcfaddens():
    full, small = PlainLogit(FRAME, "xz"), PlainLogit(without_c(FRAME), "xz")
    wide, narrow = (np.linalg.inv(each.information(each.fit())) for each in (small, full))
    gap, results = small.fit() - full.fit(), logit().fit()
    assert results.hausman_mcfadden("c").statistic == pytest.approx(quadratic(gap, wide - narrow))
    influence = -full.scores(full.fit()) @ narrow
    influence[without_c(FRAME)["case"].unique()] += small.scores(small.fit()) @ wide
    robust = results.hausman_mcfadden("c", "robust")
    assert robust.statistic == pytest.approx(quadratic(gap, influence.T @ influence))
    assert robust.pvalue == pytest.approx(stats.chi2.sf(robust.statistic, 2))

    totals = np.eye(12)[:, np.arange(240) % 12] @ influence
    clustered = logit().fit(**TOWNS).hausman_mcfadden("c", "robust")
    assert clustered.statistic == pytest.approx(quadratic(gap, totals.T @ totals * 12 / 11))
    ratio = clustered.statistic * 10 / (2 * 11)
    assert clustered.pvalue == pytest.approx(stats.f.sf(ratio, 2, 10))
    assert f"{ratio:.4f} to F(2, 10)" in clustered.remarks[-1]


def test_the_classic_hausman_test_on_a_few_markets_is_chi_squared():
    frame = FRAME.head(60).assign(choice=np.random.default_rng(0).poisson(20, 60))
    test = logit(frame=frame, outcome="counts").fit().hausman_mcfadden("c")
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))


def test_small_and_hsiaos():
    results = logit().fit()
    halves = results._fit.design.halves(np.random.default_rng(4))
    first, second = (FRAME[FRAME["case"].isin(half.case_labels)] for half in halves)
    assert len(first) == len(second) == 360
    mixed = np.array([PlainLogit(half, "xz").fit() for half in (first, second)]).T
    mixed, small = mixed @ [2**-0.5, 1 - 2**-0.5], PlainLogit(without_c(second), "xz")
    expected = 2 * (small.loglike(small.fit()) - small.loglike(mixed))
    test = results.small_hsiao("c", seed=4)
    assert test.statistic == pytest.approx(expected)
    assert test.pvalue == pytest.approx(stats.chi2.sf(expected, 2))


def test_a_simulated_p_value_is_near_the_chi_squared_one_under_a_sampling_correction():
    frame = random_frame(4, 1000, "abc").assign(rate=lambda frame: 2 * frame["z"])
    frame["choice"] = logit_choices(frame, frame["x"] + frame["rate"], 2)
    results = logit("x", frame, sampling_correction="rate").fit()
    expected = results.hausman_mcfadden("c").pvalue
    found = results.hausman_mcfadden("c", bootstrap=79).pvalue
    assert 0.05 < expected < 0.95
    assert found == pytest.approx(expected, abs=0.15)
    assert 80 * found == pytest.approx(round(80 * found))


def test_the_robust_score_test_for_nests():
    results, plain = logit().fit(cov_type="HC0"), PlainLogit(FRAME, "xz")
    point = np.append(plain.fit(), 1)

    def log_prob(params):
        utility = (plain.x @ params[:2]).reshape(-1, 3)
        within = utility[:, :2] / params[2]
        inclusive = np.logaddexp(*within.T)[:, None]
        top = np.hstack([within - inclusive + params[2] * inclusive, utility[:, 2:]])
        return (top - np.log(np.exp(top).sum(axis=1, keepdims=True))).ravel()

    slopes = differences(log_prob, point)
    information = slopes.T * plain.prob(point[:2]) @ slopes
    efficient = slopes[plain.y == 1] @ np.linalg.inv(information)[:, 2]
    test = results.score_test(NESTS)
    assert test.statistic == pytest.approx(efficient.sum() ** 2 / (efficient @ efficient), rel=1e-6)
    assert test.remarks == []


def test_the_score_test_for_terms_under_sampling_weights():
    point = np.append(PlainLogit(FRAME, "x", "weight").fit(), 0)
    larger = PlainLogit(FRAME, ["x", "near"], "weight")
    efficient = larger.scores(point) @ np.linalg.inv(larger.information(point))[:, 1]
    weight = larger.weight[::3]
    centred = efficient - weight * efficient.sum() / weight.sum()
    test = logit("x", weights="weight").fit().score_test(add="near")
    assert test.statistic == pytest.approx(efficient.sum() ** 2 / (centred @ centred))


@pytest.mark.parametrize(("correction", "penalty"), [("aic", 1), ("bic", np.log(240) / 2)])
def test_vuongs_with_a_penalty_and_few_clusters(correction, penalty):
    one, two = PlainLogit(FRAME, ["near"]), PlainLogit(FRAME, ["x", "price"])
    gap = np.log(one.prob(one.fit()) / two.prob(two.fit()))[one.y == 1]
    first, second = logit("near").fit(), logit("x + price").fit()
    expected = (gap.sum() + penalty) / np.sqrt(240 * gap.var(ddof=1))
    assert nl.vuong_test(first, second, correction).statistic == pytest.approx(expected)
    by_town = stats.ttest_1samp(gap.reshape(-1, 12).sum(axis=0) + penalty / 12, 0)
    test = nl.vuong_test(logit("near").fit(**TOWNS), second, correction)
    assert (test.statistic, test.pvalue) == pytest.approx(tuple(by_town))


def test_the_number_of_classes_is_judged_by_bic():
    model = nl.LatentClassLogit.from_formula("choice ~ 0 + x + z", FRAME, panel="person", **KEYS)
    results, plain = quietly(model.fit, [2, 0, 0.5, 0.5, 0]), PlainLogit(FRAME, "xz")
    expected = np.log(240) * np.array([5, 2]) - 2 * np.array(
        [results.llf, plain.loglike(plain.fit())]
    )
    for test in (results.lr_test(), results.lr_test(logit().fit())):
        shown = re.findall(r"\d+\.\d{3}", test.reason)
        np.testing.assert_allclose(np.array(shown, float), expected, atol=1e-3)
