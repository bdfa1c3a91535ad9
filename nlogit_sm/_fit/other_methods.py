"""statsmodels' own optimisers, run where the problem is well scaled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from .._numerics.arrays import Array
from .._numerics.newton import Problem, Report, SearchResult, maximise
from .._numerics.restrictions import free_directions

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

_POLISHING_STEPS = 100


class _Surface(LikelihoodModel):
    """The likelihood along ``basis`` from ``origin``, over ``size``, as statsmodels takes it."""

    def __init__(self, problem: Problem, origin: Array, basis: Array, size: float) -> None:
        super().__init__(np.zeros(1))
        self._problem, self._origin, self._basis, self._size = problem, origin, basis, size

    def params_at(self, point: Array) -> Array:
        return self._origin + self._basis @ np.atleast_1d(point)

    def _derivative(self, point: Array, order: int) -> Any:
        return self._problem.likelihood.evaluate(self.params_at(point), order)[order] / self._size

    def loglike(self, params: Array) -> float:
        is_inside = (self._problem.restrictions.slack(self.params_at(params)) >= 0).all()
        value = self._derivative(params, 0) if is_inside else np.nan
        return float(value) if np.isfinite(value) else -1e6

    def score(self, params: Array) -> Array:
        return np.nan_to_num(self._derivative(params, 1)) @ self._basis

    def hessian(self, params: Array) -> Array:
        return self._basis.T @ np.nan_to_num(self._derivative(params, 2)) @ self._basis


def maximise_by(
    method: str,
    problem: Problem,
    start: Array,
    maxiter: int,
    options: Mapping[str, Any],
    report: Report | None,
) -> SearchResult:
    """Unless ``maxiter`` cuts the method short, Newton steps then verify the maximum."""
    likelihood, restrictions = problem.likelihood, problem.restrictions
    origin = restrictions.nearest(start, problem.units)
    basis = problem.units[:, None] * free_directions(restrictions.equal * problem.units)
    first = likelihood.evaluate(origin, 2)
    if not maxiter or not basis.size or not np.isfinite(first.hessian).all():
        return maximise(problem, origin, 0)
    size = max(abs(first.value), 1e-300)
    eigenvalues, vectors = np.linalg.eigh(-basis.T @ first.hessian @ basis / size)
    basis = basis @ vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-4))
    surface, steps = _Surface(problem, origin, basis, size), 0

    def each_step(point: Array, *_: Any) -> None:
        nonlocal steps
        steps += 1
        if report:
            params = surface.params_at(point)
            report(steps, likelihood.evaluate(params).value, params)

    found = surface.fit(
        np.zeros(basis.shape[1]),
        method,
        maxiter,
        disp=False,
        callback=each_step,
        skip_hessian=True,
        warn_convergence=False,
        **options,
    )
    has_ended = found.mle_retvals["converged"] or steps < maxiter - 1 or method == "basinhopping"
    polished = maximise(
        problem,
        surface.params_at(found.params),
        _POLISHING_STEPS if has_ended else 0,
        report and (lambda step, value, params: report(steps + step, value, params)),
    )
    return polished._replace(iterations=steps + polished.iterations)
