"""statsmodels' own optimisers, run where the problem is well scaled."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from statsmodels.base.optimizer import Optimizer

from .._kernels.arrays import Array
from .newton import Optimum, Problem, maximise
from .restrictions import free_directions

# The options that statsmodels reads for each method.
METHODS = {
    "newton": ("tol",),  # needs no action: the search always runs on to rounding error
    "bfgs": ("gtol", "norm", "epsilon"),
    "lbfgs": ("m", "pgtol", "factr", "maxfun"),
    "cg": ("gtol", "norm", "epsilon"),
    "ncg": ("avextol", "epsilon"),
    "nm": ("xtol", "ftol", "maxfun"),
    "powell": ("xtol", "ftol", "maxfun"),
    "basinhopping": ("niter", "niter_success", "T", "stepsize", "interval", "minimizer", "seed"),
    "minimize": ("min_method",),
}
_PRECISION_LOST = 2
_POLISHING_STEPS = 100


def maximise_by(
    method: str,
    problem: Problem,
    start: Array,
    maxiter: int,
    options: Mapping[str, Any],
    callback: Callable[[Array], None] | None,
) -> Optimum:
    """If the method ends of its own accord, Newton steps then verify the maximum."""
    likelihood, restrictions = problem.likelihood, problem.restrictions
    origin = restrictions.nearest(start, problem.units)
    basis = problem.units[:, None] * free_directions(restrictions.equal * problem.units)
    first = likelihood.evaluate(origin, 2)
    if not maxiter or not basis.size or not np.isfinite(first.hessian).all():
        return maximise(problem, origin, 0)
    size = max(abs(first.value), 1e-300)
    eigenvalues, vectors = np.linalg.eigh(-basis.T @ first.hessian @ basis / size)
    basis = basis @ vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-4))

    def loss(point: Array) -> float:
        params = origin + basis @ point
        value = (
            likelihood.evaluate(params).value if (restrictions.slack(params) >= 0).all() else np.nan
        )
        return -value / size if np.isfinite(value) else 1e6

    def derivative(point: Array, order: int) -> Array:
        return np.nan_to_num(-likelihood.evaluate(origin + basis @ point, order)[order] / size)

    def each_step(point: Array, *_: Any) -> None:
        if callback:
            callback(origin + basis @ point)

    point, details, _ = Optimizer()._fit(
        loss,
        lambda point: derivative(point, 1) @ basis,
        np.zeros(basis.shape[1]),
        (),
        dict(options),
        hessian=lambda point: basis.T @ derivative(point, 2) @ basis,
        method=method,
        maxiter=maxiter,
        disp=False,
        callback=each_step,
    )
    ended = details["converged"] or (
        method not in ("nm", "powell") and details.get("warnflag") == _PRECISION_LOST
    )
    return maximise(
        problem, origin + basis @ np.atleast_1d(point), _POLISHING_STEPS if ended else 0
    )
