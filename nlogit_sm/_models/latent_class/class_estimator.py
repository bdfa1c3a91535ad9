"""Finding the peaks of a latent class logit, of which there are usually several."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._fit.estimate import Estimate
from ..._fit.estimator import Estimator
from ..._fit.search import Search, Start, best_of
from ..._messages import Note
from ..._numerics.arrays import Array
from ..._numerics.likelihood import BlockSum, ParameterMap, Reparameterised
from ..._numerics.newton import Problem, SearchResult, maximise
from ..._numerics.restrictions import free_directions
from ..._numerics.threads import map_blocks
from ..._parts.mixing import Choices
from .class_likelihood import ClassBlock
from .class_tastes import LatentClasses

_STARTS, _MOST_BATCHES, _PEAKS_KEPT = 20, 3, 3

_EM_STEPS, _NEWTON_STEPS, _TOLERANCE = 6, 60, 1e-9


class _Terrain(NamedTuple):
    """``centre`` gives every class the MNL's coefficients, and ``mapping`` leads to the blocks'."""

    problem: Problem
    blocks: Sequence[ClassBlock]
    mapping: ParameterMap
    centre: Array
    is_specific: Array  # which parameters are one class's coefficients


def _find_peaks(
    terrain: _Terrain,
    partition: Callable[[np.random.Generator], list[Array]],
    more_starts: int,
    seed: int,
) -> list[SearchResult]:
    """Where the starts ended, best first.

    Half of the starts split the people at random, and half scatter the coefficients. After a few
    steps of EM, the better half of each kind goes on by Newton's method. If the best peak is
    reached only once, more starts follow.
    """
    problem, centre = replace(terrain.problem, tolerance=_TOLERANCE), terrain.centre
    sizes, restrictions = problem.units, problem.restrictions
    basis = sizes[:, None] * free_directions(restrictions.equal * sizes)

    def begin(job: tuple[int, np.random.Generator]) -> tuple[float, Array]:
        number, rng = job
        point, given = centre, partition(rng) if number % 2 else None
        if given is None:
            noise = rng.choice([0.3, 0.6, 1.0]) * terrain.is_specific
            noise = noise * rng.standard_normal(len(centre))
            point = centre + noise * (np.abs(centre) + 0.5 * sizes)
            point = np.where(problem.positive, centre * np.exp(noise), point)
        return _em(terrain, restrictions.nearest(point, sizes), basis, given)

    found: list[SearchResult] = []
    rng = np.random.default_rng(seed)

    def run(number: int) -> None:
        streams = map(np.random.default_rng, rng.integers(2**62, size=number))
        begun = map_blocks(begin, list(enumerate(streams)))
        kinds = (sorted(begun[first::2], key=lambda pair: -pair[0]) for first in (0, 1))
        kept = [point for kind in kinds for _, point in kind[: (len(kind) + 1) // 2]]
        ends = map_blocks(lambda point: maximise(problem, point, _NEWTON_STEPS), kept)
        found.extend(end for end in ends if end.status != "undefined")
        found.sort(key=lambda end: -end.evaluation.value)

    for _ in range(_MOST_BATCHES):
        run(_STARTS)
        if len(found) > 1 and _is_same_peak(found[0], found[1]):
            break
    if more_starts:
        run(more_starts)
    return found


def _is_same_peak(first: SearchResult, second: SearchResult) -> bool:
    return abs(first.evaluation.value - second.evaluation.value) < 1e-6 * abs(
        first.evaluation.value
    )


def _em(
    terrain: _Terrain, point: Array, basis: Array, given: list[Array] | None
) -> tuple[float, Array]:
    """Each M step is one Gauss-Newton step, kept short."""
    problem, mapping = terrain.problem, terrain.mapping
    best, sizes = (-np.inf, point), problem.units
    for _ in range(_EM_STEPS):
        parts = [
            block.derivatives(mapping(point), 2, given[i] if given else None)
            for i, block in enumerate(terrain.blocks)
        ]
        along = mapping.jacobian(point) @ basis
        value, given = sum(part[0].sum() for part in parts), None
        gradient = sum(part[1].sum(axis=0) for part in parts) @ along
        curvature = -along.T @ sum(part[2] for part in parts) @ along
        if not np.isfinite(curvature).all() or value < best[0] - 0.01 * abs(value):
            return best
        curvature += 1e-6 * np.diag(curvature).max(initial=1.0) * np.eye(len(curvature))
        move = basis @ np.linalg.solve(curvature, gradient)
        reach = np.max(np.abs(move) / (np.abs(point) + sizes), initial=1.0)
        moved = np.maximum(point + move / reach, np.where(problem.positive, point / 4, -np.inf))
        best, point = (value, point), problem.restrictions.nearest(moved, sizes)
    return best[0], point


class _ClassSearch(Search):
    """Many cheap starts find the peaks of the logit, and the whole model climbs the best few."""

    _can_thin = False

    @property
    def _classes(self) -> LatentClasses:
        return cast(LatentClasses, self._spec.mixing)

    @cached_property
    def _peaks(self) -> list[list[SearchResult]]:
        """The starts that ended at each, best first."""
        spec, slots, price = self._spec, self._classes.slots, self._spec.utility.price
        size, n_ids = len(self._classes.parameters), self._stages.people.max() + 1
        centre, is_scale = np.zeros(size), np.zeros(size, bool)
        centre[slots] = spec.utility.start(self._logit_start)[:, None]
        is_scale[slots[[] if price is None else [price]]] = True
        blocks, ids = zip(*self._classes.blocks(Choices(self._stages, None, price)), strict=True)

        def partition(rng: np.random.Generator) -> list[Array]:
            drawn = np.eye(slots.shape[1])[rng.integers(slots.shape[1], size=n_ids)]
            return [drawn[own] for own in ids]

        mapping, sizes = self._classes.mapping(price), spec.taste_params(self._surface.sizes)
        restrictions = self.problem.restrictions.only(spec.is_mixing)
        problem = Problem(Reparameterised(BlockSum(blocks), mapping), sizes, is_scale, restrictions)
        is_specific = np.bincount(slots.ravel(), minlength=size) == 1
        terrain = _Terrain(problem, blocks, mapping, centre, is_specific)
        peaks: list[list[SearchResult]] = []
        for end in _find_peaks(terrain, partition, self._options.n_starts - 1, self._options.seed):
            if not (peaks and _is_same_peak(peaks[-1][0], end)):
                peaks.append([])
            peaks[-1].append(end)
        return peaks

    def _start_at(self, peak: list[SearchResult]) -> Start:
        return Start(np.append(peak[0].params, next(self._spec.errors.starts())[1]))

    def _own_starts(self) -> Iterator[Start]:
        yield self._start_at(self._peaks[0])

    def _relabelled(self, end: SearchResult) -> SearchResult:
        own, point = self._spec.slots("mixing"), end.params.copy()
        restrictions = self.problem.restrictions.only(self._spec.is_mixing)
        point[own] = self._classes.relabelled(
            point[own], self._surface.working_sample, restrictions
        )
        return end._replace(params=point)

    def peaks(self, found: list[SearchResult]) -> list[tuple[SearchResult, int]]:
        if self._options.start is not None:
            return super().peaks(found)
        return [(self._relabelled(end), starts) for end, starts in self._ends]

    def run(self) -> list[SearchResult]:
        if self._options.start is not None:
            return super().run()
        self._checked(self._own_starts())
        peaks = self._peaks[:_PEAKS_KEPT]
        found = [self._climb(self._start_at(peak), self._options.method) for peak in peaks]
        best, spec = best_of(found), self._spec
        gaps = [abs(each.evaluation.value / best.evaluation.value - 1) for each in found]
        reached = sum(len(peak) for peak, gap in zip(peaks, gaps, strict=True) if gap < 1e-6)
        total = sum(map(len, self._peaks))
        text = f"{reached} of the {total} starts that were run to the end reached this maximum."
        advice = " There are several local maxima: raise n_starts to look for a better one."
        self.notes.append(Note(text + advice, EstimationWarning) if reached == 1 else Note(text))
        self.reviews_maxima, point = None, self._relabelled(best).params
        self._ends = list(zip(found, map(len, peaks), strict=True))
        if not spec.errors.parameters:  # then the logit's lower peaks are the model's too
            self._ends += [(peak[0], len(peak)) for peak in self._peaks[_PEAKS_KEPT:]]
        if (point == best.params).all():
            return found
        again = self._climb(Start(point))._replace(iterations=best.iterations)
        return [again, *(each for each, gap in zip(found, gaps, strict=True) if gap >= 1e-6)]


class LatentClassEstimator(Estimator):
    search_type = _ClassSearch

    def review_parts(self, estimate: Estimate) -> list[Note]:
        spec, units = self.spec, self.conditioning.units
        classes, own = cast(LatentClasses, spec.mixing), spec.taste_params(estimate.params)
        effects = classes.review_effects(own, spec.utility.price, units)
        return super().review_parts(estimate) + effects
