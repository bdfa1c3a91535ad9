"""Each kind of interval, against its formula."""

import numpy as np
import pytest
from helpers import KEYS, PlainLogit, delta_errors, logit_choices, quietly, random_frame
from scipy import special, stats

import nlogit_sm as nl
from nlogit_sm._fit.estimator import Estimator

FRAME = random_frame(0, 300, "abc").assign(town=lambda frame: frame["case"] % 9)
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] - FRAME["price"])
TOWNS = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}
COLUMNS = ["x", "price"]


def logit(frame=FRAME, **options):
    return nl.MultinomialLogit.from_formula("choice ~ 0 + x + price", frame, **KEYS, **options)


def test_a_probabilitys_interval_is_made_on_the_logit_scale():
    results, few = logit().fit(**TOWNS), FRAME.head(9)
    by_hand = PlainLogit(few, COLUMNS)
    centre = special.logit(by_hand.prob(results.params))
    reach = stats.t.isf(0.05, 8) * delta_errors(lambda p: special.logit(by_hand.prob(p)), results)
    expected = special.expit([centre - reach, centre + reach]).T
    np.testing.assert_allclose(results.get_prediction(few).conf_int(0.1), expected)


def test_krinsky_robb_on_a_linear_function_is_the_normal_interval():
    results = logit(FRAME.head(90), wtp_space="price").fit()
    row = quietly(results.wtp, "x", "price", method="krinsky-robb", draws=1500, alpha=0.2).iloc[0]
    centre, error = results.params["x"], results.bse["x"]
    assert row["std_err"] == pytest.approx(error, rel=0.06)
    ends = (row[["lower", "upper"]] - centre) / error
    np.testing.assert_allclose(ends, stats.norm.ppf([0.1, 0.9]), atol=0.12)


def test_krinsky_robb_draws_are_normal_at_the_centre_of_a_scale_term():
    frame, crowd = FRAME.assign(year=FRAME["case"] % 5 - 2), FRAME.head(3).assign(year=-2)
    centred = logit(frame, scale_formula="year").fit()
    far = quietly(quietly(logit, frame.assign(year=frame["year"] + 12), scale_formula="year").fit)
    points = np.random.default_rng(0).multivariate_normal(
        centred.params, centred.cov_params(), 9999
    )
    utility = points[:, :2] @ crowd[COLUMNS].to_numpy().T * np.exp(2 * points[:, 2:])
    expected = np.quantile(special.softmax(utility, axis=1), [0.1, 0.9], axis=0).T
    table = far.scenario(
        population=crowd.assign(year=10), method="krinsky-robb", draws=600, alpha=0.2
    ).table
    np.testing.assert_allclose(table[["base_lower", "base_upper"]], expected, atol=0.01)


def test_a_profile_under_few_clusters_uses_t_and_the_design_effect():
    results = logit().fit(**TOWNS)
    effect = results.bse["x"] ** 2 / logit().fit().bse["x"] ** 2
    for end in results.conf_int(0.1, "x", method="profile").iloc[0]:
        drop = results.llf - logit().fit_constrained({"x": end}).llf
        assert 2 * drop / effect == pytest.approx(stats.t.isf(0.05, 8) ** 2, rel=1e-4)


def test_a_profile_takes_few_refits_and_starts_each_beside_its_maximum(monkeypatch):
    results, estimate, gaps = logit().fit(), Estimator.estimate, []

    def watched(self, options):
        found = estimate(self, options)
        gaps.append(np.abs((found.params - options.start) / results.bse)["price"])
        return found

    monkeypatch.setattr(Estimator, "estimate", watched)
    results.conf_int(cols="x", method="profile")
    assert len(gaps) <= 13
    assert max(gaps[:1]) < 0.1
    assert np.median(gaps) < 0.02


def test_a_profile_of_a_lambda_that_may_be_0_ends_there():
    frame = FRAME.head(180).copy()
    frame["choice"] = logit_choices(frame, frame["x"] / 2, 3)
    model = nl.NestedLogit.from_formula("choice ~ x", frame, nests={"n": ["a", "b"]}, **KEYS)
    results, near_0 = quietly(model.fit), quietly(model.fit_constrained, "lambda:n = 0.001")
    assert 0.5 < 2 * (results.llf - near_0.llf) < stats.chi2.isf(0.0005, 1)
    assert quietly(results.conf_int, 0.0005, "lambda:n", method="profile").iloc[0, 0] == 0


def test_a_bootstrap_needs_two_resamples_with_a_maximum():
    results = logit().fit()
    found = results.bootstrap(2, seed=0)
    np.testing.assert_allclose(found.std, np.ptp(found.replicates.to_numpy(), axis=0) / np.sqrt(2))
    few = FRAME.head(90).assign(price=lambda frame: frame["price"] * (frame["case"] < 1))
    few.loc[:2, ["price", "choice"]] = [[1, 0], [2, 1], [3, 0]]
    with pytest.raises(ValueError, match="of 2 resamples had no maximum"):
        for seed in range(9):  # a resample lacks the one case that has prices
            quietly(logit(few).fit).bootstrap(2, seed=seed)


def test_a_scenarios_counts_and_intervals():
    frame = FRAME.assign(times=1 + FRAME["case"] % 3)
    results = logit(frame, freq_weights="times").fit()
    dearer = frame.assign(price=frame["price"] + (frame["alt"] == "a"))
    table = results.scenario(shift={"price": {"a": 1}}, alpha=0.1).table

    def counts(data, params):
        chosen = PlainLogit(data, COLUMNS).prob(params) * data["times"].to_numpy()
        return chosen.reshape(-1, 3).sum(axis=0)

    for name, function in {
        "base": lambda params: counts(frame, params),
        "scenario": lambda params: counts(dearer, params),
        "change": lambda params: counts(dearer, params) - counts(frame, params),
    }.items():
        value, reach = function(results.params), 1.6448536 * delta_errors(function, results)
        found = table[[f"{name}_count", name, f"{name}_lower", f"{name}_upper"]] * [
            1,
            600,
            600,
            600,
        ]
        np.testing.assert_allclose(found.T, [value, value, value - reach, value + reach], atol=1e-5)


@pytest.mark.parametrize("wtp_space", [None, "price"])
def test_the_parameters_that_krinsky_robb_stretches_with_the_scale(wtp_space):
    options = {"random": {"x": "normal"}, "error_components": {"ab": ["a", "b"]}, "draws": 8}
    model = nl.MixedLogit.from_formula(
        "choice ~ x + price", FRAME, wtp_space=wtp_space, scale_formula="w", **options, **KEYS
    )
    point, few = np.array([0.2, -0.3, 1, 0.7, 0.5, 0.9, np.log(2)]), FRAME.head(9)
    doubled = np.where(model._spec.grows_with_scale, 2 * point, point)
    expected = model.predict(point, few.assign(w=0))
    np.testing.assert_allclose(model.predict(doubled, few.assign(w=1)), expected)
