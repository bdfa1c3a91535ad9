"""The search for the maximum: where it starts, and when it starts again."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._data.sample import Sample
from .._messages import Note
from .._numerics.arrays import Array
from .._numerics.likelihood import Likelihood
from .._numerics.newton import MANY_PARAMETERS, Problem, Report, SearchResult, maximise
from .._numerics.restrictions import Restrictions
from .._parts.identification import refuse_separation, refuse_unchosen
from .._parts.logit_errors import logit_likelihood
from .._parts.utility import LinearUtility
from ..exceptions import IdentificationError, SpecificationError
from .fit_options import FitOptions
from .other_methods import maximise_by
from .surface import Surface

_NEWTON_ITERATIONS, _OTHER_ITERATIONS = 300, 20_000

# Above this many rows, a fit to one case in _THINNING supplies the start.
_THIN_FROM_ROWS = 60_000

_THINNING, _CASES_PER_PARAMETER = 12, 15

_LOGIT_START_ROWS = 3_000

# A start needs few digits. A large sample's last step changes its errors by under 1e-5 of their
# size.
_START_TOLERANCE, _LARGE_TOLERANCE = 1e-6, 1e-11

# A peak this near the best in a subsample's log likelihood may be the best in the whole sample's.
_CLOSE_PEAK = 10.0

UNDEFINED_START = (
    "The log likelihood is not finite at the starting values. Check start_params and the "
    "constraints: a lambda or scale cannot be 0."
)


class Start(NamedTuple):
    point: Array
    curvature: Array | None = None  # a guess at minus the Hessian there
    rivals: list[Array] | None = None  # if the other peaks are already known


class Search:
    """Every point here is in the surface's working parameters."""

    def __init__(self, surface: Surface, options: FitOptions) -> None:
        self._surface, self._spec, self._options = surface, surface.spec, options
        self._n_coefficients = surface.sample.layout.n_coefficients  # a utility function has none
        self.problem = surface.problem(options.restrictions)
        if options.tolerance or self._is_large:
            self.problem = replace(self.problem, tolerance=options.tolerance or _LARGE_TOLERANCE)
        self.reviews_maxima: int | None = options.n_starts
        self.notes: list[Note] = []
        self._set_aside: list[Array] = []  # higher peaks that were not taken
        self._passed_over: list[SearchResult] = []

    def run(self) -> list[SearchResult]:
        """Where each start ended."""
        options = self._options
        starts = self._starts()
        first = self._checked(starts)
        found = [self._climb(first, options.method)]
        if found[0].status == "undefined":
            raise SpecificationError(UNDEFINED_START)
        is_one_round = options.tolerance is not None  # the start has been checked before
        if not is_one_round and not self._is_clearly_finite(found[0], self.problem.units):
            self._refuse_separation()
        # The further starts do not depend on maxiter, so that more of it never finds less.
        if not self._is_cut_short(found[0], options.method):
            while not self._is_settled(found) and (other := next(starts, None)) is not None:
                found.append(self._climb(other))
            if options.start is None:
                rivals = self._rivals(best_of(found)) if first.rivals is None else first.rivals
                ends = [self._climb(Start(point)) for point in rivals]
                found += self._worthy(best_of(found), ends)
                self._passed_over = [end for end in ends if not any(end is f for f in found)]
        rng = np.random.default_rng(options.seed)
        for _ in range(options.n_starts - 1):
            found.append(self._climb(Start(self._scatter(first.point, rng)), options.method))
        return found

    def peaks(self, found: list[SearchResult]) -> list[tuple[SearchResult, int]]:
        """The ends that are known, each with its number of starts."""
        return [(each, 1) for each in (*found, *self._passed_over)]

    def _checked(self, starts: Iterator[Start]) -> Start:
        """The first start, once it is known that the model can be estimated."""
        self._refuse_unchosen()
        first = next(starts)
        self._check_identified()
        return first

    def _check_identified(self) -> None:
        spec, surface, restrictions = self._spec, self._surface, self.problem.restrictions
        is_mixing = spec.is_mixing
        if spec.design_info.features.is_raw:
            return
        held = restrictions.equal
        if not spec.is_on_design:
            held = np.pad(restrictions.only(~is_mixing).equal, ((0, 0), (self._n_coefficients, 0)))
        self.notes += spec.errors.check_identified(
            surface.working_sample,
            np.append(surface.conditioning.units, surface.sizes[~is_mixing]),
            held,
            [*spec.utility.coefficients, *spec.errors.names],
        )

    def _climb(self, start: Start, method: str = "newton") -> SearchResult:
        options, report = self._options, self._report()
        maxiter = _default_iterations(method) if options.maxiter is None else options.maxiter
        if method == "newton":
            return maximise(self.problem, start.point, maxiter, report, start.curvature)
        return maximise_by(
            method, self.problem, start.point, maxiter, options.method_options, report
        )

    def _report(self) -> Report | None:
        report, to_params = self._options.report, self._surface.to_params
        return report and (lambda step, value, point: report(step, value, to_params(point)))

    def _is_cut_short(self, found: SearchResult, method: str = "newton") -> bool:
        """Whether the user stopped this climb before the default limit would have."""
        maxiter = self._options.maxiter
        is_low = maxiter is not None and maxiter < _default_iterations(method)
        return maxiter == 0 or (is_low and found.status == "maxiter")

    def _is_settled(self, found: list[SearchResult]) -> bool:
        best = best_of(found)
        in_good_time = best.iterations <= _default_iterations(self._options.method)
        return (best.converged and in_good_time) or self._is_cut_short(found[-1])

    def _scatter(self, start: Array, rng: np.random.Generator) -> Array:
        """A random start: scales are multiplied, and the rest is moved a little."""
        problem = self.problem
        for shrink in (1.0, 0.5, 0.25, 0.1):
            noise = shrink * rng.standard_normal(len(start))
            point = np.where(
                problem.positive,
                start * np.exp(noise),
                start + 0.3 * noise * (problem.units + np.abs(start)),
            )
            point = problem.restrictions.nearest(point, problem.units)
            if np.isfinite(problem.likelihood.evaluate(point).value):
                return point
        return start

    @property
    def _can_thin(self) -> bool:
        return self._spec.errors.can_thin and self._n_coefficients > 0

    @property
    def _is_large(self) -> bool:
        return self._can_thin and self._surface.sample.sets.n_rows > _THIN_FROM_ROWS

    def _starts(self) -> Iterator[Start]:
        given, surface = self._options.start, self._surface
        if given is None:
            yield from self._own_starts()
            return
        if np.isnan(given).any():
            own = surface.to_params(next(self._own_starts()).point)
            given = np.where(np.isnan(given), own, given)
        yield Start(surface.to_working(given))

    def _own_starts(self) -> Iterator[Start]:
        if self._is_large:
            yield from self._thinned_start()
        for multiplier, errors in self._spec.errors.starts():
            yield from map(Start, self._joined(multiplier, errors))

    def _rivals(self, best: SearchResult) -> list[Array]:
        spec = self._spec
        hessian = best.evaluation.hessian / self._mean_sampling_weight
        best = best._replace(evaluation=best.evaluation._replace(hessian=hessian))
        own = spec.errors.rival_starts(best, spec.slots("errors"), spec.utility.has_constants)
        return [next(self._joined(multiplier, errors)) for multiplier, errors in own]

    @property
    def _mean_sampling_weight(self) -> float:
        return self._spec.sampling_design(self._surface.sample).mean_sampling_weight

    def _worthy(self, best: SearchResult, rivals: list[SearchResult]) -> list[SearchResult]:
        """Those of the rivals that may displace the first maximum."""
        return rivals

    def _joined(self, multiplier: float, errors: Array) -> Iterator[Array]:
        """Whole starts, from one for the errors."""
        for tastes in self._taste_starts(self._spec.utility.start(multiplier * self._logit_start)):
            yield np.append(tastes, errors)

    def _taste_starts(self, coefficients: Array) -> Iterator[Array]:
        yield coefficients

    @cached_property
    def _stages(self) -> Sample:
        return self._spec.logit_errors.stages(self._surface.working_sample)[0]

    @cached_property
    def _logit_start(self) -> Array:
        spec, units = self._spec, self._surface.conditioning.units
        zeros = np.zeros(len(units))
        is_logit = spec.is_on_design and spec.is_logit_on_stages(self._surface.sample)
        if is_logit or not self._n_coefficients:
            return zeros
        stages = self._stages
        if len(zeros) > MANY_PARAMETERS and spec.is_on_design:
            return _without_a_hessian(logit_likelihood(stages), units, stages.weight.sum())
        few = stages.thinned(_LOGIT_START_ROWS)
        is_enough = few.sets.n_cases >= 10 * _CASES_PER_PARAMETER * len(zeros) and self._can_thin
        # A maximum that is finite on some of the cases is finite on all.
        for sample in (few, stages) if is_enough and few is not stages else (stages,):
            likelihood = logit_likelihood(sample)
            plain = Problem(likelihood, units, zeros > 0, self._on_design, _START_TOLERANCE)
            found = maximise(plain, zeros, 100)
            if self._is_clearly_finite(found, units):
                break
        else:
            self._refuse_separation()
        return found.params

    def _thinned_start(self) -> Iterator[Start]:
        surface, restrictions = self._surface, self._options.restrictions
        sample = surface.sample.thinned(surface.sample.sets.n_rows // _THINNING)
        # With few cases for each parameter, a subsample is a poor guide.
        if (
            sample.sets.n_cases < _CASES_PER_PARAMETER * len(surface.sizes)
            or not sample.weight.any()
        ):
            return
        try:
            small = type(self)(
                Surface(self._spec, sample, surface.conditioning), FitOptions(restrictions)
            )
            found = small.run()
        except IdentificationError:
            return  # the whole sample may still identify the model
        if (rough := best_of(found)).converged:
            growth = surface.sample.weight.sum() / sample.weight.sum()
            is_concave = not rough.active.any() and not restrictions
            best, unit = rough.evaluation.value, sample.weight.mean()
            peaks = (peak for peak in found if peak.converged)
            gaps = {round((best - peak.evaluation.value) / unit, 2): peak.params for peak in peaks}
            rivals = [point for gap, point in gaps.items() if 0 < gap < _CLOSE_PEAK]
            curvature = -growth * rough.evaluation.hessian if is_concave else None
            yield Start(rough.params, curvature, rivals + small._set_aside)

    @cached_property
    def _on_design(self) -> Restrictions:
        """What the restrictions ask of the design's coefficients, where that is plain."""
        spec = self._spec
        if not isinstance(spec.utility, LinearUtility):
            return Restrictions.none(len(spec.utility.coefficients))
        return spec.on_coefficients(spec.for_everyone(self.problem.restrictions))[0]

    def _is_clearly_finite(self, found: SearchResult, sizes: Array) -> bool:
        """Under separation Newton's method crawls, or starts where the surface is already flat."""
        if not found.converged:
            return False
        curvature = np.abs(np.diag(found.evaluation.hessian)) * sizes**2
        total = self._surface.sample.weight.sum()
        return bool(found.iterations and (curvature > 1e-10 * total).all())

    def _refuse_unchosen(self) -> None:
        spec = self._spec
        if (
            spec.utility.has_constants
            and spec.logit_errors.needs_all_chosen
            and not self._options.restrictions
        ):
            refuse_unchosen(self._stages.weighted_cases())

    def _refuse_separation(self) -> None:
        utility, conditioning = self._spec.utility, self._surface.conditioning
        if self._n_coefficients:
            matrix = conditioning.matrix
            to_params = None if matrix is None else np.linalg.inv(matrix)
            refuse_separation(
                self._stages, conditioning.units, self._on_design, utility.coefficients, to_params
            )


def _without_a_hessian(likelihood: Likelihood, units: Array, total: float) -> Array:
    """A rough maximum. Any separation shows in the climb that starts from it."""

    def loss(point: Array) -> tuple[float, Array]:
        value, gradient, _ = likelihood.evaluate(point * units, 1)
        return -value / total, -gradient * units / total

    options = {"maxiter": 30, "ftol": 1e-4}
    return (
        units * optimize.minimize(loss, 0 * units, jac=True, method="L-BFGS-B", options=options).x
    )


def _default_iterations(method: str) -> int:
    return _NEWTON_ITERATIONS if method == "newton" else _OTHER_ITERATIONS


def best_of(found: list[SearchResult]) -> SearchResult:
    """The highest point, with a true maximum preferred to a near tie."""
    finite = [each for each in found if each.status != "undefined"]
    return max(
        finite, key=lambda o: o.evaluation.value + 1e-9 * abs(o.evaluation.value) * o.converged
    )
