"""Where a mixed logit's search starts, and how it ends beside a spread of 0."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from ..._fit.search import UNDEFINED_START, Search, Start, best_of
from ..._numerics.arrays import Array
from ..._numerics.newton import Problem, SearchResult, come_near, maximise
from ..._numerics.restrictions import Restrictions
from ..._parts.chain_rule import likelihood_of
from ..._parts.mixing import Mixing
from ...exceptions import SpecificationError
from .random_coefficients import RandomCoefficients

_ROUGH_ITERATIONS, _ROUGH_NOISE = 40, 3.0

# Noise moves a peak at 0 by fewer standard errors than the first, and adds less than the second.
_BESIDE_ZERO, _GREATEST_GAIN = 0.5, 0.5


class MixedSearch(Search):
    _can_thin = False

    @property
    def _mixing(self) -> RandomCoefficients:
        return cast(RandomCoefficients, self._spec.mixing)

    def starting_points(self) -> list[Array]:
        """The first start and any random ones, in the reported parameters."""
        problem, rng = self.problem, np.random.default_rng(self._options.seed)
        first = problem.restrictions.nearest(self._checked(self._starts()).point, problem.units)
        is_given = self._options.start is not None
        if is_given and not np.isfinite(problem.likelihood.evaluate(first).value):
            raise SpecificationError(UNDEFINED_START)
        others = (self._scatter(first, rng) for _ in range(self._options.n_starts - 1))
        return [self._surface.to_params(point) for point in (first, *others)]

    def _check_identified(self) -> None:
        self._mixing.check_identified(self.problem.restrictions.only(self._spec.is_mixing))
        super()._check_identified()

    def _climb(self, start: Start, method: str = "newton") -> SearchResult:
        """A spread of 0 is level, so the noise of the draws leaves the peak just beside it."""
        found, options, adapts = super()._climb(start, method), self._options, self._mixing.adapts
        if found.converged and options.start is not None and options.maxiter != 0:
            found = self._out_of_dips(found)
        # Plain draws keep their own peak, as in other programs, but its scores give no errors.
        if not adapts and options.cov_type == "nonrobust":
            return found
        is_zero = self._spec.is_spread & (found.params == 0)
        if found.converged and options.maxiter != 0 and (beside := self._beside_zero(found)).any():
            held = self._held_at_zero(found, beside | is_zero) if adapts else found
            if held.converged:
                found, is_zero = held, beside | is_zero
        above, floor = self.problem.restrictions.above, self.problem.restrictions.floor
        is_bound = (np.count_nonzero(above, axis=1) == 1) & (floor == 0)
        return found._replace(active=found.active | is_bound & (above[:, is_zero] > 0).any(axis=1))

    def _out_of_dips(self, found: SearchResult) -> SearchResult:
        """Noise can also hold a spread at 0 where the likelihood curves upwards."""
        is_dip = (
            self._spec.is_spread & (found.params == 0) & (np.diag(found.evaluation.hessian) > 0)
        )
        if not is_dip.any():
            return found
        again = super()._climb(Start(found.params + 0.2 * self.problem.units * is_dip))
        return best_of([found, again]) if again.converged else found

    def _held_at_zero(self, found: SearchResult, is_held: Array) -> SearchResult:
        held = Restrictions.equalities(np.eye(len(is_held))[is_held], np.zeros(is_held.sum()))
        problem = replace(self.problem, restrictions=self.problem.restrictions + held)
        again = maximise(problem, found.params * ~is_held, _ROUGH_ITERATIONS)
        iterations = found.iterations + again.iterations
        return again._replace(params=np.where(is_held, 0.0, again.params), iterations=iterations)

    def _beside_zero(self, found: SearchResult) -> Array:
        restrictions, params = self.problem.restrictions, found.params
        basis = self._surface.basis(
            np.vstack([restrictions.equal, restrictions.above[found.active]])
        )
        information = -basis.T @ found.evaluation.hessian @ basis / self._mean_sampling_weight
        variance = (basis @ np.linalg.pinv(information, hermitian=True) * basis).sum(axis=1)
        is_beside = self._spec.is_spread & (params**2 < _BESIDE_ZERO**2 * variance)
        for j in np.flatnonzero(is_beside):
            at_zero = params * (np.arange(len(params)) != j)
            there = self.problem.likelihood.evaluate(at_zero, 2)
            gain = (found.evaluation.value - there.value) / self._mean_sampling_weight
            is_peak = there.hessian[j, j] < 0 and gain < _GREATEST_GAIN
            is_beside[j] = is_peak and restrictions.allow(at_zero)
        return is_beside

    def _taste_starts(self, coefficients: Array) -> Iterator[Array]:
        sizes = self._spec.taste_params(self._surface.sizes)
        return self._mixing.starts(coefficients, sizes, self._rough_climb)

    def _rough_climb(self, mixing: Mixing, start: Array, sizes: Array) -> Array | None:
        rough, sample = self._spec.logit().with_parts(mixing=mixing), self._surface.working_sample
        likelihood, size = likelihood_of(rough, sample, sizes), len(start)
        free = Problem(likelihood, sizes, np.zeros(size, bool), Restrictions.none(size))
        if self._mixing.adapts:
            return come_near(free, start, _ROUGH_NOISE * sample.weight.mean())[0]
        found = maximise(free, start, _ROUGH_ITERATIONS)
        return found.params if found.converged else None
