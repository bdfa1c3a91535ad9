"""A standard deviation that ends at 0 is on its bound."""

import pickle
from functools import cache

import numpy as np
import pytest
from helpers import logit_choices, maker, notes_of, quietly, random_frame
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import nlogit_sm as nl

BY_PERSON = {"cov_type": "cluster", "cov_kwds": {"groups": "person"}}
NODES, WEIGHTS = special.roots_hermitenorm(40)


@cache
def panel():
    """Tastes for z vary. Those for x do not, and in this sample their spread peaks at 0."""
    frame = random_frame(6, 400, "abc")
    taste = np.random.default_rng(2).normal(-1, 0.8, 100)[frame["person"]]
    return frame.assign(choice=logit_choices(frame, frame["x"] + taste * frame["z"]))


@cache
def fit(*random, robust=False, **options):
    make = maker(nl.MixedLogit, random=dict.fromkeys(random, "normal"), panel="person", **options)
    return quietly(make(panel()).fit, **(BY_PERSON if robust else {}))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("robust", [False, True])
def test_the_fit_is_that_without_the_spread(seed, robust):
    both, one = fit("x", "z", robust=robust, seed=seed), fit("z", robust=robust, seed=seed)
    assert both.params["sd:x"] == 0
    assert np.isnan(both.bse["sd:x"])
    np.testing.assert_allclose(both.bse[one.bse.index], one.bse, rtol=0.01)
    for results in (both, pickle.loads(pickle.dumps(both))):
        test = results.lr_test(one)
        assert test.valid
        assert 0 <= test.statistic < 0.1
        assert "local maximum" not in str(test)
    added = (each.score_test(add="price").statistic for each in (both, one))
    assert next(added) == pytest.approx(next(added), rel=0.02, abs=0.005)


def test_plain_draws_keep_their_peak_but_give_no_sandwich_there():
    plain, robust = (fit("x", "z", robust=r, integration="plain", seed=5) for r in (False, True))
    assert 0 < plain.params["sd:x"] < 0.2 * plain.bse["sd:x"]
    np.testing.assert_allclose(robust.params, plain.params)
    assert np.isnan(robust.bse["sd:x"])
    again = pickle.loads(pickle.dumps(robust))
    assert np.log(again.lr_test().pvalue) == pytest.approx(
        np.log(robust.lr_test().pvalue), rel=1e-3
    )


def test_the_lr_test_keeps_the_spreads_degree_of_freedom():
    """Its design effect is that of the other spread: the ratio of that one's two variances."""
    plain, robust = fit("x", "z"), fit("x", "z", robust=True)
    effect, test = (robust.bse["sd:z"] / plain.bse["sd:z"]) ** 2, robust.lr_test()
    expected = stats.f.sf(test.statistic / (2 * effect), 2, 99)
    assert np.log(test.pvalue) == pytest.approx(np.log(expected), rel=1e-3)


@pytest.mark.parametrize("robust", [False, True])
def test_the_profile_runs_from_zero_to_where_the_exact_likelihood_falls(robust):
    frame = panel().assign(choice=lambda d: logit_choices(d, d["x"] - d["z"], seed=1))
    model = maker(nl.MixedLogit, random={"x": "normal"}, panel="person")(frame)
    plain, results = quietly(model.fit), quietly(model.fit, **(BY_PERSON if robust else {}))
    assert results.params["sd:x"] == 0
    lower, upper = results.conf_int(method="profile", cols="sd:x").iloc[0]

    def loss(p):
        utility = np.outer(frame["x"], p[0] + upper * NODES) + p[1] * frame[["z"]].to_numpy()
        logs = special.log_softmax(utility.reshape(-1, 3, 40), axis=1).reshape(-1, 40)
        by_person = logs[frame["choice"] == 1].reshape(100, 4, 40).sum(axis=1)
        return -special.logsumexp(by_person, axis=1, b=WEIGHTS / WEIGHTS.sum()).sum()

    drop = results.llf + optimize.minimize(loss, [1, -1]).fun
    effect = ((results.bse / plain.bse) ** 2).mean()
    assert lower == 0
    assert 2 * drop == pytest.approx(effect * stats.chi2.isf(0.05, 1), rel=0.01)


def test_a_bound_above_zero_is_kept():
    results = quietly(fit("x", "z").model.fit, bounds={"sd:x": (0.01, None)})
    assert results.params["sd:x"] == pytest.approx(0.01)


def test_a_larger_model_that_is_worse_by_more_than_noise_is_not_excused():
    model = fit("x", "z").model
    worse = quietly(model.fit, bounds={"sd:x": (0.5, None)})
    assert worse.llf < fit("z").llf - 0.3
    assert quietly(worse.lr_test, fit("z")).statistic < -0.6


def test_only_a_spread_has_a_boundary():
    frame = panel()
    taste = np.random.default_rng(5).normal(1, 1, (100, 2))[frame["person"]]
    frame = frame.assign(choice=logit_choices(frame, (taste * frame[["x", "z"]]).sum(axis=1)))
    options = {"random": {"x": "normal", "z": "normal"}, "panel": "person"}
    apart = maker(nl.MixedLogit, **options)(frame).fit()
    joint = maker(nl.MixedLogit, **options, correlated=True)(frame).fit()
    assert "boundary" not in str(joint.lr_test(apart))
    assert "boundary" in str(apart.lr_test(apart.model.fit_constrained({"sd:x": 0})))
    assert "boundary" not in str(apart.lr_test(apart.model.fit_constrained({"sd:x": 0.5})))
    assert not notes_of(joint.lr_test)


def exact_loglike(frame, params):
    """Of x with a normal coefficient and z with a fixed one, for one choice a person."""
    utility = (
        np.outer(frame["x"], params[0] + params[2] * NODES) + params[1] * frame[["z"]].to_numpy()
    )
    prob = special.softmax(utility.reshape(-1, 3, 40), axis=1).reshape(-1, 40)
    return np.log(prob[frame["choice"] == 1] @ WEIGHTS / WEIGHTS.sum()).sum()


def cross_section(seed):
    frame = random_frame(seed, 80, "abc")
    return frame.assign(choice=logit_choices(frame, frame["x"] - frame["z"], seed=seed + 100))


def test_a_small_spread_that_is_a_true_peak_stays_free():
    frame = cross_section(18)
    results = quietly(maker(nl.MixedLogit, random={"x": "normal"})(frame).fit)
    assert 0 < results.tvalues["sd:x"] < 0.3
    hessian = approx_hess(results.params.to_numpy(), lambda p: exact_loglike(frame, p))
    np.testing.assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_profile_leaves_a_spread_of_zero_when_it_should(seed):
    frame = cross_section(0)
    make = maker(nl.MixedLogit, random={"x": "normal"}, integration="plain", seed=seed)
    results = quietly(make(frame).fit)
    upper = quietly(results.conf_int, method="profile", cols="x").iloc[0, 1]
    best = optimize.minimize(lambda p: -exact_loglike(frame, [upper, *p]), [-1, 0.5])
    assert results.params["sd:x"] < 0.02 < 0.3 < best.x[1]
    assert 2 * (results.llf + best.fun) == pytest.approx(stats.chi2.isf(0.05, 1), abs=0.05)
