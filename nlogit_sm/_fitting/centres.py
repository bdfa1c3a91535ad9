"""Finding each person's posterior, so that the draws can be centred on it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from .._data.sample import Sample
from .._estimation.newton import Problem, come_near, maximise
from .._estimation.restrictions import Restrictions
from .._kernels.arrays import Array
from .._kernels.centring import Centres
from .._parts.mixing import Mixing
from .._parts.random_coefficients import RandomCoefficients
from ..exceptions import SpecificationError
from .estimator import Estimator
from .likelihood import Posterior, likelihood_of, posteriors
from .search import UNDEFINED_START, Search
from .specification import Specification

_MOST_PASSES, _MOST_DRAWS = 25, 512
_ROUGH_ITERATIONS, _ROUGH_NOISE = 40, 3.0


def centre_draws(
    spec: Specification,
    sample: Sample,
    params: Array,
    number: int,
    centres: Centres | None = None,
    only_off: bool = False,
) -> Centres:
    """Each pass moves the centres of those people whose draws were still far off."""
    mixing = spec.mixing
    assert isinstance(mixing, RandomCoefficients)
    centres = centres or Centres.plain(sample.people.max() + 1, len(mixing.terms))
    centres, passes = Centres(*(part.copy() for part in centres)), 0
    is_off = np.ones(len(centres.tail), dtype=bool)

    def move(found: Posterior) -> Array:
        people, points = found.tastes.draws.people, found.tastes.draws.normal
        moved, effective = centres.take(people).moved(points, found.weight)
        is_off[people] = effective < 0.25 * 0.9 ** min(passes, 12)
        moves = is_off[people] | (not only_off or passes > 0)
        for whole, part in zip(centres, moved, strict=True):
            whole[people[moves]] = part[moves]
        return effective

    while is_off.any() and passes < _MOST_PASSES and sample.sets.n_cases:
        # Other draws than the climb's, so that the centres do not fit its noise.
        count = max(min(number, _MOST_DRAWS), 256 if only_off and passes else 64)
        own = mixing.centred(count, centres).reseeded(100 + passes)
        posteriors(spec.with_parts(mixing=own), sample, params, move)
        sample, passes = sample.take(np.flatnonzero(is_off[sample.people])), passes + 1
    return centres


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


class MixedEstimator(Estimator):
    """On the draws that the specification has."""

    search_type = MixedSearch

    @staticmethod
    def for_posteriors(spec: Specification, sample: Sample, params: Array) -> Specification:
        mixing = cast(RandomCoefficients, spec.mixing)
        centres = centre_draws(spec, sample, params, mixing.draws.number)
        return spec.with_parts(mixing=mixing.centred(mixing.draws.number, centres))
