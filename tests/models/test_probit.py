import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import (
    SLOPES,
    SMALL,
    TRAVEL,
    assert_derivatives_agree,
    assert_printed,
    assert_recovers,
    by_case,
    maker,
    quietly,
    random_frame,
    with_simulated,
)
from scipy import special, stats

import nlogit_sm as nl


def orthant(utility, covariance, winner):
    """A trivariate normal probability by nested Gauss-Legendre on the untransformed variables."""
    difference = np.delete(np.eye(4), winner, 0) - np.eye(4)[winner]
    root, limit = np.linalg.cholesky(difference @ covariance @ difference.T), -difference @ utility
    nodes, weights = special.roots_legendre(60)

    def below(top):
        half = (top - np.minimum(top, 0) + 9) / 2
        points = top - half * (1 - nodes)
        return points, weights * half * stats.norm.pdf(points)

    first, outer = below(limit[0] / root[0, 0])
    second, inner = below(((limit[1] - root[1, 0] * first) / root[1, 1])[:, None])
    return outer @ (
        inner
        * special.ndtr((limit[2] - root[2, 0] * first[:, None] - root[2, 1] * second) / root[2, 2])
    ).sum(1)


def test_at_greenes_printed_values(travel):
    params = [
        3.24245,
        4.55064,
        4.02415,
        0.10823,
        -0.08973,
        -0.02114,
        -0.13788,
        3.60696,
        1.59319,
        0.30492,
        0.40383,
        0.36973,
    ]
    model = nl.MultinomialProbit.from_formula(SMALL, travel, scale_alt="bus", **TRAVEL)
    correlation, sd = np.eye(4), np.array([*params[7:9], 1, 1])
    for (a, b), value in zip(itertools.combinations(range(3), 2), params[9:], strict=True):
        correlation[a, b] = correlation[b, a] = value
    pairs = zip(
        by_case(model.predict(params, which="utility"), 4),
        by_case(travel["choice"], 4).argmax(1),
        strict=True,
    )
    exact = np.log([orthant(v, correlation * sd * sd[:, None], winner) for v, winner in pairs])
    assert_printed(exact.sum(), "-185.0051")
    np.testing.assert_allclose(model.loglikeobs(params), exact, atol=1e-5)
    for sequence in ("sobol", "halton"):
        drawn = nl.MultinomialProbit.from_formula(
            SMALL, travel, scale_alt="bus", draws=2000, sequence=sequence, **TRAVEL
        )
        assert drawn.loglike(params) == pytest.approx(exact.sum(), abs=0.02)


def test_two_alternatives_are_the_binary_probit():
    frame = with_simulated(random_frame(0, 400, "ab"), maker(nl.MultinomialProbit), SLOPES)
    gaps = frame[["x", "z"]].to_numpy()[1::2] - frame[["x", "z"]].to_numpy()[::2]
    theirs, ours = (
        sm.Probit(frame["choice"].to_numpy()[1::2], gaps / np.sqrt(2)).fit(disp=0),
        maker(nl.MultinomialProbit)(frame).fit(),
    )
    np.testing.assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-5)


@pytest.mark.parametrize("covariance", ["full", "cholesky"])
def test_derivatives(covariance):
    model = maker(nl.MultinomialProbit, covariance=covariance, draws=20)(
        random_frame(1, 15, absent=0.3)
    )
    assert_derivatives_agree(
        model,
        [
            1,
            -0.7,
            *(1.2 if n.startswith("sd") or n[-1] == n[-3] else 0.2 for n in model.exog_names[2:]),
        ],
    )


def test_recovery_from_normal_errors_in_both_forms():
    frame = random_frame(2, 2500, "abc")
    errors = np.random.default_rng(0).multivariate_normal(
        [0, 0, 0], [[1, 0, 0], [0, 1, 0.75], [0, 0.75, 2.25]], 2500
    )
    utility = by_case(frame["x"] - 0.7 * frame["z"], 3) + errors
    frame["choice"] = (utility == utility.max(axis=1, keepdims=True)).ravel()
    results = maker(nl.MultinomialProbit, scale_alt="b")(frame).fit()
    assert_recovers(results, {**SLOPES, "sd:c": 1.5, "corr:b:c": 0.5})
    assert maker(nl.MultinomialProbit, covariance="cholesky")(frame).fit().llf == pytest.approx(
        results.llf
    )
    assert not results.lr_test().valid


@pytest.mark.parametrize("truth", [[1, -0.7, -0.8, 0.6], [1, -0.7, 0.3, 0.6]])
def test_the_default_reaches_a_covariance_that_no_sd_and_corr_describe(truth):
    make = maker(nl.MultinomialProbit, covariance="cholesky", scale_alt="b")
    frame = with_simulated(random_frame(3, 1200, "abc"), make, truth)
    with pytest.warns(UserWarning, match="Do not read them one by one"):
        full = maker(nl.MultinomialProbit, scale_alt="b")(frame).fit()
    factored = make(frame).fit()
    assert full.converged
    assert list(full.params.index[2:]) == ["sd:c", "corr:b:c"]
    assert full.llf == pytest.approx(factored.llf) == full.model.loglike(full.params)
    np.testing.assert_allclose(full.predict(), factored.predict(), atol=1e-7)
    direct = np.sqrt(np.diag(np.linalg.inv(-full.model.hessian(full.params))))
    np.testing.assert_allclose(full.bse, direct, rtol=1e-3)


def test_a_singular_covariance_is_noted():
    frame = random_frame(4, 600, "abc")
    errors = np.random.default_rng(1).normal(size=(600, 1)) * [0, 1.4, 0.7]
    utility = by_case(frame["x"] - 0.7 * frame["z"], 3) + errors
    frame["choice"] = (utility == utility.max(axis=1, keepdims=True)).ravel()
    results = quietly(maker(nl.MultinomialProbit, scale_alt="b")(frame).fit)
    assert any("differences is singular" in note for note in results.notes)
