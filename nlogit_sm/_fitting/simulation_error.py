"""How much a simulated likelihood and its maximum depend on the draws."""

from __future__ import annotations

import numpy as np

from .._estimation.estimate import Estimate
from .._kernels.arrays import Array, dense
from .specification import Specification
from .surface import Surface


def over_fresh_draws(
    surface: Surface, estimate: Estimate, fresh: Specification | None = None
) -> tuple[float, Array]:
    """The standard deviations of the log likelihood and of the estimates across sets of draws.

    Each person's draws are independent, so the variances add up over people, and a large sample
    needs few fresh sets. One Newton step from the estimates stands in for each refit.
    """
    params, (factor, unknown) = estimate.params, estimate.covariance
    n_fresh = min(300 // len(np.unique(surface.sample.people)) + 1, 7)
    others = ((fresh or surface.spec).reseeded(step) for step in range(1, n_fresh + 1))
    values, scores = [], []
    for likelihood in (surface.likelihood, *(surface.with_spec(s).likelihood for s in others if s)):
        scores.append(dense(likelihood.scores(params)) @ factor)
        values.append(likelihood.contributions(params))
    moves = np.full((len(values), 1, len(params)), np.nan)
    if not (unknown & ~estimate.on_bound).any():
        information = estimate.information
        if information is None:
            information = -factor.T @ surface.likelihood.evaluate(params, 2).hessian @ factor
        moves = np.array(scores) @ (np.linalg.pinv(information) @ factor.T)
    # A climb that has exploited its own draws shows as a gap between the totals.
    totals = np.sum(values, axis=1)
    spread = np.sqrt(np.var(values, axis=0, ddof=1).sum())
    exploited = (totals[0] - totals[1:].mean()) / 4
    return float(max(spread, exploited)), np.sqrt(np.var(moves, axis=0, ddof=1).sum(axis=0))
