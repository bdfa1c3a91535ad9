"""Errors and refits that allow for a control function's first stage."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._data.sample import Sample
from .._formula.quality import ControlFunction
from .._messages import Note
from .._numerics.arrays import Array, dense, first_of_each, lies_within, sum_by
from .estimate import Estimate, covariance_factor
from .estimator import Estimator
from .fit_options import FitOptions
from .surface import Surface

_STEP = 1e-4  # in standard deviations of the residual


def _controlled_rows(control: ControlFunction, sample: Sample) -> tuple[Array, Array]:
    """Those that count and have a control, and their rows of the first stage."""
    number = control.split(np.asarray(sample.held))[0]
    rows = np.flatnonzero((number >= 0) & sample.sets.spread(sample.weight > 0))
    return rows, number[rows]


def holds_markets(control: ControlFunction, sample: Sample, unit: Array) -> bool:
    """Whether each market lies in one of these units, which are by case."""
    rows, numbers = _controlled_rows(control, sample)
    return lies_within(control.markets_of(numbers), unit[sample.sets.case[rows]])


def _product_rows(control: ControlFunction, sample: Sample) -> Array:
    """One row of the sample for each row of the first stage that it has."""
    rows, numbers = _controlled_rows(control, sample)
    return rows[first_of_each(numbers)]


def with_first_stage(estimator: Estimator, estimate: Estimate, options: FitOptions) -> Estimate:
    """The sandwich of both stages' moments, stacked."""
    spec, sample, plain = estimator.spec, estimator.sample, estimate.plain_factor
    if (control := spec.design_info.control) is None or plain is None or not plain.size:
        return estimate
    design, params, notes = options.design_for(spec, sample), estimate.params, estimate.notes
    surface = estimator.for_estimate(estimate).surface_at(params)
    inverse, rows = plain @ plain.T / design.mean_sampling_weight, _product_rows(control, sample)
    number, residuals, regressors = control.split(np.asarray(sample.held)[rows])
    slopes = _score_slopes(surface, control, params, _STEP * residuals.std(axis=0))
    # What each product does to the first stage's coefficients, and through them to the estimates.
    own = (regressors[:, :, None] * residuals[:, None]).reshape(len(rows), -1) / len(rows)
    own = np.hstack([own @ slopes @ inverse, own])
    if design.cluster is not None and holds_markets(control, sample, design.cluster):
        observation = sample.sets.case[rows]
        observation = observation if design.person is None else design.person[observation]
        scores = dense(surface.likelihood.scores(params))
        influence = dense(sum_by(own, observation, len(scores)))
        influence[:, : len(params)] += scores @ inverse
        factor = covariance_factor(design.meat(influence, estimate.n_free))
    else:
        market = control.markets_of(number)
        own = dense(sum_by(own, market, market.max() + 1)) if np.ptp(market) else own
        second = np.pad(estimate.covariance.factor, ((0, len(slopes)), (0, 0)))
        factor = np.hstack([second, covariance_factor(own.T @ own)])
        if not holds_markets(control, sample, design.unit):
            text = (
                f"These errors take each of the {design.describe()} as independent, given the "
                "first stage. They leave out any quality that the control misses and that a "
                "market's cases share, and are then too small. Cluster by market, or above it."
            )
            notes = [*notes, Note(text, EstimationWarning)]
    first, second = factor[len(params) :], factor[: len(params)]
    covariance = estimate.covariance._replace(factor=second)
    return replace(
        estimate, covariance=covariance, first_stage=first, information=None, notes=notes
    )


def _score_slopes(surface: Surface, control: ControlFunction, params: Array, steps: Array) -> Array:
    """Of the total score, with a row for each coefficient of the first stage."""
    features, shape = surface.spec.design_info.features, control.coefficients.shape

    def score(change: Array) -> Array:
        moved = Surface(
            surface.spec, control.moved(features, surface.sample, change), surface.conditioning
        )
        return moved.likelihood.evaluate(params, 1).gradient

    changes = np.eye(control.coefficients.size).reshape(-1, *shape) * steps
    return np.array([(score(each) - score(-each)) / (2 * each.sum()) for each in changes])


def first_stage_again(control: ControlFunction, sample: Sample, copies: Array) -> Array:
    """The change in its coefficients if each case's market is drawn so many times."""
    rows = _product_rows(control, sample)
    _, residuals, regressors = control.split(np.asarray(sample.held)[rows])
    root = np.sqrt(copies[sample.sets.case[rows], None])
    return np.linalg.lstsq(regressors * root, residuals * root, rcond=None)[0]
