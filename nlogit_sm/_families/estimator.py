"""A family's likelihood on one sample, and the search for its maximum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._data.sample import Sample
from .._estimation.collinearity import Conditioning
from .._estimation.covariance import Covariance, Sampling, covariance
from .._estimation.estimate import Estimate, FitOptions
from .._estimation.logit import logit_likelihood
from .._estimation.newton import Problem, SearchResult, maximise
from .._estimation.other_methods import maximise_by
from .._estimation.restrictions import Restrictions, free_directions
from .._estimation.review import review
from .._estimation.separation import refuse_separation, refuse_unchosen
from .._kernels.arrays import Array
from .._kernels.likelihood import Likelihood, LinearMap, Reparameterised
from .._messages import Note
from ..exceptions import DataError, IdentificationError, SpecificationError
from .base import Family

_NEWTON_ITERATIONS = 300
_OTHER_ITERATIONS = 20_000
# Above this many rows, a fit to one case in _THINNING supplies the start.
_THIN_FROM_ROWS = 60_000
_THINNING, _CASES_PER_PARAMETER = 12, 15
_LOGIT_START_ROWS = 3_000
# A start needs few digits. A large sample's last step changes its errors by under 1e-5 of their
# size.
_START_TOLERANCE, _LARGE_TOLERANCE = 1e-6, 1e-11


class _Start(NamedTuple):
    point: Array
    curvature: Array | None = None  # a guess at minus the Hessian there


class Estimator:
    """The search runs in working parameters, which differ only if the design is ill-conditioned."""

    def __init__(
        self, family: Family, sample: Sample, conditioning: Conditioning | None = None
    ) -> None:
        self.family, self.sample = family, sample
        self._n_coefficients = len(family.coefficients)
        self._conditioning = conditioning or family.condition(sample)
        self._working = self._conditioning.apply(sample)
        self.units = family.units(self._conditioning.units)
        self._to_working = self._to_params = None
        if self._conditioning.matrix is not None:
            self._to_working = linalg.block_diag(
                self._conditioning.matrix, np.eye(len(family.extras))
            )
            self._to_params = linalg.solve_triangular(self._to_working, np.eye(len(self.units)))

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self.family.likelihood(self._working, self.units)

    @cached_property
    def likelihood(self) -> Likelihood:
        """In the reported parameters."""
        if self._to_working is None:
            return self._likelihood
        return Reparameterised(self._likelihood, LinearMap(self._to_working))

    def to_params(self, working: Array) -> Array:
        return working if self._to_params is None else self._to_params @ working

    def _working_point(self, params: Array) -> Array:
        return params if self._to_working is None else self._to_working @ params

    def _problem(self, restrictions: Restrictions) -> Problem:
        restrictions = restrictions + self.family.limits()
        if self._to_params is not None:
            restrictions = restrictions.through(self._to_params)
        positive = np.append(np.zeros(self._n_coefficients, dtype=bool), self.family.positive)
        problem = Problem(self._likelihood, self.units, positive, restrictions)
        return replace(problem, tolerance=_LARGE_TOLERANCE) if self._is_large else problem

    def estimate(self, fit_options: FitOptions) -> Estimate:
        problem = self._problem(fit_options.restrictions)
        optima, notes = self._search(problem, fit_options)
        best = _best(optima)
        sampling = self.sampling(fit_options)
        restrictions = problem.restrictions
        free = self._basis(restrictions.equal)
        basis = self._basis(np.vstack([restrictions.equal, restrictions.above[best.active]]))
        if best.evaluation.hessian.size and np.isfinite(best.evaluation.hessian).all():
            factor, flat = covariance(
                best.evaluation.hessian,
                lambda: self._likelihood.scores(best.params),
                sampling,
                basis,
                problem.flat,
            )
        else:
            factor, flat = basis[:, :0], basis
        fixed = ~self._moves(free)
        on_bound = ~self._moves(basis) & ~fixed
        singular = self._moves(flat, 1e-4)
        factor = self.to_params(factor)
        factor[fixed | on_bound] = 0.0
        gradient = best.evaluation.gradient
        estimate = Estimate(
            params=self.to_params(best.params),
            covariance=Covariance(factor, singular | on_bound),
            llf=best.evaluation.value,
            gradient=gradient if self._to_working is None else gradient @ self._to_working,
            status=best.status,
            iterations=best.iterations,
            n_free=free.shape[1],
            fixed=fixed,
            on_bound=on_bound,
            notes=[*self._conditioning.notes, *notes],
            maxima=[optimum.evaluation.value for optimum in optima if optimum.converged],
            n_clusters=sampling.n_clusters,
        )
        moving = np.abs(best.last_step) / (np.abs(best.params) + 0.01 * self.units)
        is_extra = np.arange(len(self.units)) >= self._n_coefficients
        sizes = np.where(is_extra, self.units, np.inf)
        estimate.notes.extend(review(estimate, self.family.names, sizes, moving, sampling))
        estimate.notes.extend(self.family.review(estimate, self.sample))
        return estimate

    def point(self, fit_options: FitOptions) -> tuple[Array, bool]:
        """The estimates without their covariance, and whether they are a maximum."""
        best = _best(self._search(self._problem(fit_options.restrictions), fit_options)[0])
        return self.to_params(best.params), best.converged

    def _basis(self, held: Array) -> Array:
        return self.units[:, None] * free_directions(held * self.units)

    def _moves(self, directions: Array, threshold: float = 1e-9) -> Array:
        """Which reported parameters change along some of these working directions."""
        lengths = np.linalg.norm(directions / self.units[:, None], axis=0)
        sizes = self.units if self._to_params is None else np.abs(self._to_params) @ self.units
        return (np.abs(self.to_params(directions)) > threshold * sizes[:, None] * lengths).any(
            axis=1
        )

    def sampling(self, fit_options: FitOptions) -> Sampling:
        frequency, weight, cluster = self.sample.frequency, self.sample.weight, fit_options.cluster
        owner = self.family.observations(self.sample)
        if owner is not None:
            first = np.unique(owner, return_index=True)[1]
            if cluster is not None and (cluster != cluster[first][owner]).any():
                raise DataError(
                    "The clusters split a panel member's cases. Cluster by the panel or above it."
                )
            frequency, weight = frequency[first], weight[first]
            cluster = None if cluster is None else cluster[first]
        sampling = Sampling(
            fit_options.cov_type, frequency, weight, cluster, fit_options.use_correction
        )
        if cluster is not None and sampling.n_clusters < 2:
            raise DataError("Cluster errors need at least two clusters, and all cases are in one.")
        return sampling

    def _search(
        self, problem: Problem, fit_options: FitOptions
    ) -> tuple[list[SearchResult], list[Note]]:
        family = self.family
        if family.linear and family.has_constants and not fit_options.restrictions:
            refuse_unchosen(family.stages(self.sample).weighted_cases())
        starts = self._starts(problem, fit_options)
        first, curvature = next(starts)
        notes = family.check_identified(self._working, self.units, first, problem.restrictions)
        optima = [self._climb(problem, fit_options, first, curvature)]
        if optima[0].status == "undefined":
            raise SpecificationError(
                "The log likelihood is not finite at the starting values. Check start_params and "
                "the constraints: a lambda or scale cannot be 0."
            )
        if not self._is_clearly_finite(optima[0]):
            self._refuse_separation(problem)
        # The further starts do not depend on maxiter, so that more of it never finds less.
        if not _is_cut_short(optima[0], fit_options):
            further = replace(fit_options, method="newton")
            while (
                not _is_settled(optima, fit_options) and (other := next(starts, None)) is not None
            ):
                optima.append(self._climb(problem, further, *other))
            # A large sample's start comes from a smaller one, where the rivals have had their turn.
            if fit_options.start is None and curvature is None:
                for start in family.rival_starts(first, _best(optima), self.units):
                    optima.append(self._climb(problem, further, start))
        rng = np.random.default_rng(fit_options.seed)
        for _ in range(fit_options.n_starts - 1):
            optima.append(self._climb(problem, fit_options, self._scatter(problem, first, rng)))
        return optima, notes

    def _climb(
        self,
        problem: Problem,
        fit_options: FitOptions,
        start: Array,
        curvature: Array | None = None,
    ) -> SearchResult:
        def report(iteration: int, value: float, point: Array) -> None:
            if fit_options.report:
                fit_options.report(iteration, value, self.to_params(point))

        if fit_options.method == "newton":
            maxiter = _NEWTON_ITERATIONS if fit_options.maxiter is None else fit_options.maxiter
            return maximise(problem, start, maxiter, report, curvature)
        maxiter = _OTHER_ITERATIONS if fit_options.maxiter is None else fit_options.maxiter
        options, each_step = fit_options.method_options, report if fit_options.report else None
        return maximise_by(fit_options.method, problem, start, maxiter, options, each_step)

    def _scatter(self, problem: Problem, start: Array, rng: np.random.Generator) -> Array:
        """A random start: scales are multiplied, and the rest is moved a little."""
        for shrink in (1.0, 0.5, 0.25, 0.1):
            noise = shrink * rng.standard_normal(len(start))
            point = np.where(
                problem.positive,
                start * np.exp(noise),
                start + 0.3 * noise * (self.units + np.abs(start)),
            )
            point = problem.restrictions.nearest(point, self.units)
            if np.isfinite(problem.likelihood.evaluate(point).value):
                return point
        return start

    @property
    def _is_large(self) -> bool:
        return self.family.can_thin and self.sample.sets.n_rows > _THIN_FROM_ROWS

    def _starts(self, problem: Problem, fit_options: FitOptions) -> Iterator[_Start]:
        given = fit_options.start
        if given is None:
            yield from self._own_starts(problem, fit_options)
            return
        if np.isnan(given).any():
            given = np.where(
                np.isnan(given),
                self.to_params(next(self._own_starts(problem, fit_options)).point),
                given,
            )
        yield _Start(self._working_point(given))

    def _own_starts(self, problem: Problem, fit_options: FitOptions) -> Iterator[_Start]:
        family = self.family
        if self._is_large:
            yield from self._thinned_start(fit_options)
        needs_logit = family.extras and family.linear
        logit = self._logit_start(problem) if needs_logit else np.zeros(self._n_coefficients)
        yield from map(_Start, family.starts(logit, self._working, self.units))

    def _logit_start(self, problem: Problem) -> Array:
        zeros, stages = np.zeros(self._n_coefficients), self.family.stages(self._working)
        few = stages.thinned(_LOGIT_START_ROWS)
        is_enough = (
            few.sets.n_cases >= 10 * _CASES_PER_PARAMETER * len(zeros) and self.family.can_thin
        )
        # A maximum that is finite on some of the cases is finite on all.
        for sample in (few, stages) if is_enough and few is not stages else (stages,):
            plain = Problem(
                logit_likelihood(sample),
                self._conditioning.units,
                zeros > 0,
                self._on_coefficients(problem),
                _START_TOLERANCE,
            )
            optimum = maximise(plain, zeros, 100)
            if self._is_clearly_finite(optimum):
                return optimum.params
        self._refuse_separation(problem)
        return optimum.params

    def _thinned_start(self, fit_options: FitOptions) -> Iterator[_Start]:
        sample = self.sample.thinned(self.sample.sets.n_rows // _THINNING)
        # With few cases for each parameter, a subsample is a poor guide.
        if sample.sets.n_cases < _CASES_PER_PARAMETER * len(self.units) or not sample.weight.any():
            return
        small = Estimator(self.family, sample, self._conditioning)
        try:
            rough = _best(
                small._search(
                    small._problem(fit_options.restrictions), FitOptions(fit_options.restrictions)
                )[0]
            )
        except IdentificationError:
            return  # the whole sample may still identify the model
        if rough.converged:
            growth = self.sample.weight.sum() / sample.weight.sum()
            is_concave = not rough.active.any() and not fit_options.restrictions
            yield _Start(rough.params, -growth * rough.evaluation.hessian if is_concave else None)

    def _on_coefficients(self, problem: Problem) -> Restrictions:
        return problem.restrictions.only(np.arange(len(self.units)) < self._n_coefficients)

    def _is_clearly_finite(self, optimum: SearchResult) -> bool:
        """Under separation Newton's method crawls, or starts where the surface is already flat."""
        if not optimum.converged:
            return False
        size = len(optimum.params)
        curvature = np.abs(np.diag(optimum.evaluation.hessian)) * self.units[:size] ** 2
        return bool(optimum.iterations and (curvature > 1e-10 * self.sample.weight.sum()).all())

    def _refuse_separation(self, problem: Problem) -> None:
        if self.family.linear and (size := self._n_coefficients):
            refuse_separation(
                self.family.stages(self._working),
                self.units[:size],
                self._on_coefficients(problem),
                self.family.coefficients,
                None if self._to_params is None else self._to_params[:size, :size],
            )


def _best(optima: list[SearchResult]) -> SearchResult:
    """The highest point, with a true maximum preferred to a near tie."""
    finite = [optimum for optimum in optima if optimum.status != "undefined"]
    return max(
        finite, key=lambda o: o.evaluation.value + 1e-9 * abs(o.evaluation.value) * o.converged
    )


def _is_cut_short(optimum: SearchResult, fit_options: FitOptions) -> bool:
    """Whether the user stopped this climb before the default limit would have."""
    limit = _NEWTON_ITERATIONS if fit_options.method == "newton" else _OTHER_ITERATIONS
    is_low = fit_options.maxiter is not None and fit_options.maxiter < limit
    return fit_options.maxiter == 0 or (is_low and optimum.status == "maxiter")


def _is_settled(optima: list[SearchResult], fit_options: FitOptions) -> bool:
    best = _best(optima)
    in_good_time = best.iterations <= _NEWTON_ITERATIONS or fit_options.method != "newton"
    return (best.converged and in_good_time) or _is_cut_short(optima[-1], fit_options)
