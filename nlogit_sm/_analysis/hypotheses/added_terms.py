"""The score test for further terms in the utility."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._fit.estimator import Estimator
from ..._messages import listing
from ..._numerics.arrays import Array, dense
from ..._numerics.dual import Dual
from ..._parts.specification import Specification
from ...exceptions import SpecificationError
from ..fitted import FittedModel
from .chi_squared import ChiSquaredTest, hotelling


def score_test_of_terms(fit: FittedModel, larger: Estimator) -> ChiSquaredTest:
    names, own = larger.spec.names, fit.spec.names
    is_new = ~np.isin(names, own)
    if not is_new.any() or not set(own) <= set(names):
        raise SpecificationError(
            "add= must bring new terms, and leave the coding of the others as it is. Fit the "
            "larger model, and use lr_test."
        )
    identity = np.eye(len(names))
    select = identity[[names.index(name) for name in own]]
    point = fit.params @ select
    design = fit.design
    robust = design.is_robust or bool(design.why_not_a_likelihood)
    if robust and design.draw == "chooser":
        design = replace(design, sample=larger.sample).itemised()
        larger = larger.on(design.sample)
    larger = larger.for_estimate(replace(fit.estimate, params=point))
    likelihood = larger.likelihood(point)
    _, gradient, hessian = likelihood.evaluate(point, 2)
    # Away from its peak a Hessian depends on the form of the parameters. This is the one for new
    # coefficients that are measured against the errors' mean scale.
    bend = _log_unit_slopes(larger.spec, point, fit.scale_centre) * (gradient * is_new)
    information = (bend + bend.T - hessian)[:, is_new]
    # Remove from each new score what estimating the other parameters would absorb.
    absorbed = select.T @ fit.inverse_information @ select @ information
    directions = identity[:, is_new] - absorbed
    scores = dense(likelihood.scores(point)) @ directions
    total, variance = scores.sum(axis=0), directions.T @ information
    if robust:
        size = design.choice_weights if design.person is None else design.weight
        centred = scores - np.outer(size / size.sum(), total)
        variance = design.meat(centred, 1)
    scale = np.sqrt(np.abs(np.diag(variance)))
    scale[scale == 0] = 1.0
    eigenvalues, vectors = np.linalg.eigh(variance / scale / scale[:, None])
    statistic = ((total / scale @ vectors) ** 2 / np.where(eigenvalues, eigenvalues, np.nan)).sum()
    reason = design.why_too_few(len(total)) if robust else ""
    if not fit.estimate.converged:
        reason = "the fit is not at a maximum."
    elif eigenvalues[0] < 1e-10 and not reason:
        reason = "the variance of the scores is not positive definite. Use lr_test."
    reference, remark = hotelling(statistic, len(total), design.n_clusters)
    null = f"the coefficients {listing(np.array(names)[is_new].tolist(), 8)} are 0."
    name = "Score test" + (" (robust)" if robust else "")
    return ChiSquaredTest(name, null, statistic, len(total), reason, [remark], reference)


def _log_unit_slopes(spec: Specification, point: Array, scale_centre: Array) -> Array:
    """A column for each new coefficient: the gradient of the log of what one unit is worth."""
    own = Dual(point, np.eye(len(point)))[spec.slots("errors")]
    slopes = np.zeros((len(point), len(point)))
    if isinstance(log_scale := spec.errors.mean_log_scale(own, scale_centre), Dual):
        slopes -= log_scale.tangent.reshape(-1, 1)
    if spec.utility.price is None:
        return slopes
    prices = np.flatnonzero(spec.locations == spec.utility.price)
    sections = np.array([parameter.section for parameter in spec.parameters])
    is_own = sections[prices, None] == sections  # each latent class may have its own price
    is_own |= ~is_own.any(axis=0)
    by_price = 1 / np.where(spec.is_log, 1.0, point)[prices, None]
    slopes[prices] += by_price * is_own
    return slopes
