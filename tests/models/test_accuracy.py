"""The check of a mixed logit on fresh draws, against inverted Hessians and its stated aims."""

from functools import cache

import numpy as np
import pytest
from helpers import logit_choices, maker, quietly, random_frame
from scipy import linalg

import nlogit_sm as nl
from nlogit_sm._analysis.hypotheses import likelihood_ratio
from nlogit_sm._models.mixed.accuracy import Accuracy
from nlogit_sm._models.mixed.centring import Centres
from nlogit_sm._models.mixed.distributions import Loadings


@cache
def fit(cov_type="HC0", draws=32, **options):
    frame = random_frame(0, 600, "ab").assign(person=lambda d: d["case"] // 20, weight=5.0)
    taste = np.random.default_rng(1).normal(1, 2, 30)[frame["person"]]
    frame["choice"] = logit_choices(frame, taste * frame["x"] - frame["z"])
    make = maker(nl.MixedLogit, random={"x": "uniform"}, panel="person", draws=draws, **options)
    return quietly(make(frame.assign(x=frame["x"] / 20)).fit, cov_type=cov_type)


def accuracy_of(results):
    surface = results._fit.estimator.surface_at(results.params.to_numpy())
    return surface, Accuracy(surface, results._estimate, surface.spec.mixing, results._fit.design)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_the_noise_of_the_errors_is_that_of_errors_from_other_draws(cov_type):
    results = fit(cov_type)
    (surface, accuracy), params = accuracy_of(results), results.params.to_numpy()
    scores, gaps = surface.likelihood.scores(params), []
    for step in (1, 2, 3):
        fresh = surface.with_spec(surface.spec.reseeded(step)).likelihood
        inverse = np.linalg.inv(-fresh.evaluate(params, 2).hessian)
        covariance = inverse @ scores.T @ scores @ inverse if cov_type == "HC0" else inverse
        gaps.append(np.log(np.sqrt(np.diag(covariance)) / results.bse.to_numpy()))
    expected = np.sqrt(np.mean(np.square(gaps), axis=0) / 2)
    expected[2] = np.hypot(expected[2], accuracy.error[1][2] / params[2])
    assert expected.max() > 0.02
    # The check is of the first order, so it misses terms of the size of the greatest gap's square.
    np.testing.assert_allclose(accuracy._of_errors, expected, rtol=0.1, atol=expected.max() ** 2)


def test_each_error_may_be_a_third_of_its_aim():
    results = fit(weights="weight")
    accuracy, unit = accuracy_of(results)[1], results._fit.design.mean_sampling_weight
    errors = results.bse.to_numpy()
    for loglike, estimates, of_errors in 1.2 * np.eye(3):
        accuracy.error = loglike * unit * 0.5 / 3, estimates * errors * 0.2 / 3
        accuracy._of_errors = np.array([0, of_errors * 0.1 / 3, 0])
        assert accuracy.excess == pytest.approx(1.2)
        (note,) = accuracy.notes(32)
        assert "draws=128," in note.text
        assert ("standard errors of 'z' change by up to 4%" in note.text) == bool(of_errors)
    accuracy._of_errors = accuracy._of_errors * 0.8
    assert not accuracy.notes(32)


@pytest.mark.parametrize(("errors", "is_excused"), [(2.9, True), (3.1, False)])
def test_an_lr_statistic_is_zero_within_three_simulation_errors(errors, is_excused):
    results = fit("nonrobust")
    better = results.llf + errors * results.simulation_error.iloc[0]
    test = likelihood_ratio.ratio_test("", results._fit, better, 1, "", [])
    assert (test.statistic == 0, test.valid) == (is_excused, is_excused)


def test_terms_are_factored_in_the_order_of_a_pivoted_cholesky():
    rng, lower = np.random.default_rng(0), np.triu_indices(5, 1)
    loadings = Loadings(0, 5, list(zip(*lower, strict=True)))
    for _ in range(20):
        root, sizes = rng.normal(size=(5, 5)), np.append(rng.uniform(0.1, 10, 5), np.ones(10))
        covariance = root @ root.T
        sd = np.sqrt(np.diag(covariance))
        params = np.append(sd, (covariance / np.outer(sd, sd))[lower]) * sizes
        expected = linalg.lapack.dpstrf(covariance)[1] - 1
        np.testing.assert_array_equal(loadings.pivots(params, sizes), expected)


def test_patches_are_carried_with_their_centre():
    """With the pull h, a step d in the mean moves z by -h d / (1 + h), where the sd is 1."""
    cells = fit()._fit.spec.mixing.kernel_terms().cells._replace(is_normal=np.array([True]))
    anchor, means = np.array([[1.0, 0.0], [0.0, 0.0]]), np.arange(8.0).reshape(1, 8, 1)
    patches = np.array([[[3.0, 0.0]]]), anchor, means, np.ones((1, 8, 1, 1))
    centres = Centres(np.ones((1, 1)), np.ones((1, 1, 1)), np.ones(1), *patches)
    moved = centres.carried(cells, anchor + np.array([[0, 2], [0, 0]]))
    np.testing.assert_allclose(moved.patch_mean, means - 1.5)
