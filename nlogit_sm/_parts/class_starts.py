"""Finding the peaks of a latent class logit, of which there are usually several."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._estimation.newton import Problem, SearchResult, maximise
from .._estimation.restrictions import free_directions
from .._kernels.arrays import Array
from .._kernels.classes import ClassBlock
from .._kernels.likelihood import ParameterMap
from .._kernels.threads import map_blocks

_STARTS, _MOST_BATCHES = 20, 3
_EM_STEPS, _NEWTON_STEPS, _TOLERANCE = 6, 60, 1e-9


class Terrain(NamedTuple):
    """``centre`` gives every class the MNL's coefficients, and ``mapping`` leads to the blocks'."""

    problem: Problem
    blocks: Sequence[ClassBlock]
    mapping: ParameterMap
    centre: Array
    is_specific: Array  # which parameters are one class's coefficients


def find_peaks(
    terrain: Terrain,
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
        if len(found) > 1 and is_same_peak(found[0], found[1]):
            break
    if more_starts:
        run(more_starts)
    return found


def is_same_peak(first: SearchResult, second: SearchResult) -> bool:
    return abs(first.evaluation.value - second.evaluation.value) < 1e-6 * abs(
        first.evaluation.value
    )


def _em(
    terrain: Terrain, point: Array, basis: Array, given: list[Array] | None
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
