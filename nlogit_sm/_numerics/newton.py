"""Newton's method under linear restrictions, for likelihoods that need not be concave."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .arrays import Array, dense, in_basis
from .likelihood import Evaluation, Likelihood
from .restrictions import Restrictions, free_directions

# Relative to the log likelihood: twice the gain that a Newton step still promises.
_DONE = 1e-14

_ROUNDING = 1e-13

_NEARLY_DONE = 1e-10

# A step this large against the parameter, with nothing left to gain, is a drift without end.
_DRIFT = 1e-3

_PATIENCE = 4
_CLEAR = 1e7  # the trace of an inverse, which bounds its greatest eigenvalue
MANY_PARAMETERS = 300  # beyond these, one Hessian costs as much as a dozen gradients

_STEERED_STEPS, _MOST_NOISY_STEPS = 20, 60

_NEAR_ZERO, _FAR = 0.01, 2000.0

Report = Callable[[int, float, Array], None]


@dataclass(frozen=True)
class Problem:
    """``units`` are typical sizes, and ``positive`` marks what should not jump across zero."""

    likelihood: Likelihood
    units: Array
    positive: Array
    restrictions: Restrictions
    tolerance: float = _DONE

    @property
    def flat(self) -> float:
        """The smallest eigenvalue of a unit-diagonal Hessian that is not rounding error."""
        return 1e-12 if self.likelihood.exact_hessian else 1e-7


class SearchResult(NamedTuple):
    """Where a search ended. ``status`` is maximum, flat, drift, stalled or maxiter."""

    params: Array
    evaluation: Evaluation
    status: str
    iterations: int
    active: Array  # the bounds that hold the point back
    last_step: Array

    @property
    def converged(self) -> bool:
        return self.status == "maximum"


class _Step(NamedTuple):
    move: Array
    gain: float
    concave: bool
    active: Array


def maximise(
    problem: Problem,
    start: Array,
    maxiter: int,
    report: Report | None = None,
    curvature: Array | None = None,
) -> SearchResult:
    """Given a guess at the ``curvature``, or if the Hessian is costly, BFGS does most steps."""
    likelihood = problem.likelihood
    params = problem.restrictions.nearest(start, problem.units)
    exact = (likelihood.exact_hessian and curvature is None) or maxiter == 0
    here = likelihood.evaluate(params, 2 if exact else 1)
    if not _is_finite(here):
        nothing = np.zeros(len(problem.restrictions.floor), dtype=bool)
        return SearchResult(params, here, "undefined", 0, nothing, np.zeros(len(params)))
    # A low limit on the iterations is meant for Newton's steps, which do more than those of BFGS.
    is_costly = (
        likelihood.exact_hessian and len(params) > MANY_PARAMETERS and maxiter > 4 * _STEERED_STEPS
    )
    if exact:
        curvature, exact = -here.hessian, not is_costly
    elif curvature is None:
        curvature = _outer_product(problem, params, here.value)
    least_size = max(1e-6 * abs(here.value), 1e-300)
    iterations, idle, last_gain = 0, 0, 0.0
    while True:
        step = _choose_step(problem, params, here.gradient, curvature)
        size = max(abs(here.value), least_size)
        enough = size * (problem.tolerance if likelihood.exact_hessian else _NEARLY_DONE)
        idle += step.gain <= enough
        status = _verdict(problem, params, step, step.gain <= enough, idle, iterations, maxiter)
        if not status:
            # If the gains keep shrinking at this rate, the next point is the last.
            finishing = likelihood.exact_hessian and step.gain**2 <= enough * last_gain
            if is_costly:  # BFGS never mends a curvature that is not concave, and may crawl
                finishing = not step.concave or iterations >= _STEERED_STEPS
            found = _search_line(problem, params, here, step, 2 if exact or finishing else 1, size)
            if found is not None:
                exact = exact or finishing
                curvature = (
                    -found[1].hessian
                    if exact
                    else _bfgs(curvature, found[0] - params, here.gradient - found[1].gradient)
                )
                (params, here), last_gain = found, step.gain
                iterations += 1
                if report:
                    report(iterations, here.value, params)
                continue
            status = "stalled"
        if not exact:
            exact, idle, here = True, 0, likelihood.evaluate(params, 2)
            if _is_finite(here):
                curvature = -here.hessian
                continue
            status = "stalled"
        last = params + step.move
        if status == "maximum" and maxiter and (problem.restrictions.slack(last) >= 0).all():
            # The last step is too small to change the Hessian, and doubles the correct digits.
            gradient = here.gradient + here.hessian @ step.move
            params = last
            here = Evaluation(min(here.value + step.gain / 2, 0.0), gradient, here.hessian)
        return SearchResult(params, here, status, iterations, step.active, step.move)


def come_near(
    problem: Problem, start: Array, noise: float, report: Report | None = None
) -> tuple[Array, float]:
    """A point near the maximum, and about its height, where the values carry this much noise."""
    likelihood, restrictions = problem.likelihood, problem.restrictions
    params, order = restrictions.nearest(start, problem.units), 1 + likelihood.exact_hessian
    here = likelihood.evaluate(params, order)
    if not _is_finite(here):
        return params, -np.inf
    curvature = -here.hessian if order == 2 else _outer_product(problem, params, here.value)
    best, idle = here.value, 0
    for iteration in range(1, _MOST_NOISY_STEPS):
        step = _choose_step(problem, params, here.gradient, curvature)
        if step.gain <= noise and step.concave:
            return restrictions.nearest(params + step.move, problem.units), here.value
        lowered = here._replace(value=here.value - noise)
        found = _search_line(problem, params, lowered, step, order, 0.0, attempts=8)
        if found is None or idle >= 2:
            break
        change = found[0] - params, here.gradient - found[1].gradient
        curvature = -found[1].hessian if order == 2 else _bfgs(curvature, *change)
        params, here = found
        best, idle = max(best, here.value), (idle + 1) * (here.value < best + noise / 20)
        if report:
            report(iteration, here.value, params)
    return params, here.value


def _verdict(
    problem: Problem,
    params: Array,
    step: _Step,
    is_level: bool,
    idle: int,
    iterations: int,
    maxiter: int,
) -> str:
    """Why to stop here, or nothing. ``idle`` counts the steps that had nothing left to gain."""
    units = problem.units
    if is_level and not step.concave:
        return "flat"
    if is_level and (np.abs(step.move) <= _DRIFT * (np.abs(params) + _NEAR_ZERO * units)).all():
        return "maximum"
    running_off = problem.positive & (np.abs(params) > _FAR * units) & (params * step.move > 0)
    if idle >= _PATIENCE or (iterations > _PATIENCE and running_off.any()):
        return "drift"
    return "maxiter" if iterations >= maxiter else ""


def _is_finite(evaluation: Evaluation) -> bool:
    return all(np.isfinite(part).all() for part in evaluation)


def _outer_product(problem: Problem, params: Array, value: float) -> Array:
    scores = problem.likelihood.scores(params)
    contributions = problem.likelihood.contributions(params)
    # Scores carry the weights, so their outer product has one factor of weight too many.
    weight = max(contributions @ contributions / max(abs(value), 1e-300), 1e-300)
    return dense(scores.T @ scores) / weight + np.diag(1e-6 * abs(value) / problem.units**2)


def _bfgs(curvature: Array, move: Array, change: Array) -> Array:
    expected = curvature @ move
    if not move @ change > 1e-8 * (move @ expected) > 0:
        return curvature
    pair = np.array([change, expected])
    return curvature + pair.T / [move @ change, -move @ expected] @ pair


def _choose_step(problem: Problem, params: Array, gradient: Array, curvature: Array) -> _Step:
    units, restrictions = problem.units, problem.restrictions
    gradient, curvature = gradient * units, curvature * units * units[:, None]
    equal, above = restrictions.equal * units, restrictions.above * units
    touching = restrictions.slack(params) <= 0
    active = np.zeros(len(above), dtype=bool)
    move, concave = _newton_step(gradient, curvature, equal, problem.flat)
    if touching.any() and (basis := free_directions(equal)).size:
        # The dual of the quadratic programme says which of the bounds that are met also bind.
        eigenvalues, vectors = np.linalg.eigh(in_basis(curvature, basis))
        whiten = basis @ vectors / np.sqrt(_made_positive(eigenvalues))
        normals = whiten.T @ above[touching].T
        push = optimize.nnls(normals, -whiten.T @ gradient, maxiter=100 * len(above))[0]
        active[touching] = push > 0
        move, concave = _newton_step(
            gradient, curvature, np.vstack([equal, above[active]]), problem.flat
        )
        if (above[touching & ~active] @ move < 0).any():
            move = whiten @ (whiten.T @ gradient + normals @ push)
    return _Step(move * units, float(gradient @ move), concave, active)


def _made_positive(eigenvalues: Array) -> Array:
    sizes = np.abs(eigenvalues)
    return np.maximum(sizes, max(1e-13 * sizes.max(), 1e-100))


def _newton_step(gradient: Array, curvature: Array, held: Array, flat: float) -> tuple[Array, bool]:
    """The step that keeps ``held`` fixed, and whether the surface is strictly concave there."""
    if len(held):
        basis = free_directions(held)
        move, concave = _newton_step(gradient @ basis, in_basis(curvature, basis), held[:0], flat)
        return basis @ move, concave
    if not len(gradient):
        return gradient, True
    diagonal = np.diag(curvature)
    if diagonal.min() > max(1e-18 * diagonal.max(), 1e-100):
        scale = np.sqrt(diagonal)
        scaled = curvature * (1 / scale)
        scaled *= 1 / scale[:, None]
        # LAPACK works on the transpose without a copy.
        root, failed = linalg.lapack.dpotrf(scaled.T, lower=True, clean=False, overwrite_a=True)
        if not failed and np.diag(root).min() ** 2 > flat:
            return linalg.lapack.dpotrs(root, gradient / scale, lower=True)[0] / scale, True
    eigenvalues, vectors = np.linalg.eigh(curvature)
    along = vectors.T @ gradient / _made_positive(eigenvalues)
    if eigenvalues[0] < -1e-6 * np.abs(eigenvalues).max():
        # Leave a saddle even if the gradient there is zero.
        along[0] = np.copysign(max(abs(along[0]), 0.01), along[0])
    return vectors @ along, False


def _search_line(
    problem: Problem,
    params: Array,
    here: Evaluation,
    step: _Step,
    order: int,
    size: float,
    attempts: int = 40,
) -> tuple[Array, Evaluation] | None:
    move, units = step.move, problem.units
    reach = np.max(np.abs(move) / (np.abs(params) + units), initial=1e-300)
    length = min(1.0, (5.0 if step.concave and order == 2 else 1.0) / reach)
    shrinking = problem.positive & (params * move < 0) & (np.abs(params) > _NEAR_ZERO * units)
    length = np.min(-0.5 * params[shrinking] / move[shrinking], initial=length)
    slack, closing = problem.restrictions.slack(params), -problem.restrictions.above @ move
    blocking = (slack > 0) & (closing > 0)
    length = np.min(slack[blocking] / closing[blocking], initial=length)
    for attempt in range(attempts):
        trial = problem.restrictions.nearest(params + length * move, units)
        there = problem.likelihood.evaluate(trial, 0 if attempt else order)
        if there.value >= here.value + 1e-4 * length * step.gain - (
            0 if attempt else _ROUNDING * size
        ):
            there = problem.likelihood.evaluate(trial, order) if attempt else there
            if _is_finite(there):
                return trial, there
        length *= 0.4
        if length * reach < 1e-11:
            break
    return None


def clear_root(matrix: Array) -> Array | None:
    """Times its transpose, the inverse of a large scaled matrix, if that is far from singular.

    It spares the eigenvalues, which take ten times as long.
    """
    if len(matrix) <= MANY_PARAMETERS:
        return None
    root, failed = linalg.lapack.dpotrf(matrix)
    if failed:
        return None
    inverse = linalg.lapack.dtrtri(root)[0]
    return inverse if np.vdot(inverse, inverse) < _CLEAR else None
