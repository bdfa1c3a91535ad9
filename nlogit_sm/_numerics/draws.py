"""Quasi-random draws: one set of points, shifted at random for each person.

The shifts make simulation errors independent between people, and memory does not grow with
people times draws. The first draws of a longer run are those of a shorter one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._messages import DRAWS, check_cells, check_count, check_limit, check_option
from .arrays import Array

SEQUENCES = ("sobol", "halton")

_BITS = 30

DEFAULT_DRAWS = 512


@dataclass(frozen=True, eq=False)
class Draws:
    number: int
    dimensions: int
    seed: int
    sequence: str
    saved: Array | None = None  # the points of a saved model, which another SciPy may not make

    @cached_property
    def points(self) -> Array:
        """By dimension and draw, as integers of _BITS bits."""
        saved = self.saved
        if saved is not None and saved.shape[1] >= self.number:
            return saved[:, : self.number]
        from scipy.stats import qmc

        engine = qmc.Sobol if self.sequence == "sobol" else qmc.Halton
        source = engine(max(self.dimensions, 1), seed=self.seed)
        # Sobol warns unless its first request is for a power of two.
        points = (
            np.vstack([source.random(1), source.random(self.number - 1)])
            if self.number > 1
            else source.random(1)
        )
        return (points.T[: self.dimensions] * 2**_BITS).astype(np.uint32)

    def reseeded(self, step: int) -> Draws:
        return replace(self, seed=self.seed + step, saved=None)

    def describe(self) -> str:
        return f"{self.number:,} {self.sequence.title()} draws, seed {self.seed}"

    def shifts(self, people: Array) -> Array:
        """By person and dimension. Hashing (SplitMix64) makes each depend on its person alone."""
        state = people.astype(np.uint64)[:, None] + np.random.SeedSequence(
            self.seed
        ).generate_state(self.dimensions, np.uint64)
        state *= np.uint64(0x9E3779B97F4A7C15)
        for bits, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state = (state ^ (state >> np.uint64(bits))) * np.uint64(multiplier)
        return (state >> np.uint64(64 - _BITS)).astype(np.uint32)

    def uniform(self, shifts: Array, draws: slice = slice(None)) -> Array:
        """By person, dimension and draw, strictly between 0 and 1."""
        points, shifts = self.points[None, :, draws], shifts[:, :, None]
        # A digital shift keeps the balance of a Sobol net, and a rotation that of Halton points.
        moved = points ^ shifts if self.sequence == "sobol" else (points + shifts) & (2**_BITS - 1)
        return (moved + 0.5) / 2**_BITS


def read_draws(number: int | None, dimensions: int, seed: int, sequence: str) -> Draws:
    number = DEFAULT_DRAWS if number is None else check_count("draws", number)
    check_limit("draws", number, DRAWS, "A few thousand are nearly always enough.")
    check_cells("the draws", 20 * number, dimensions)
    seed = check_count("seed", seed, 0)
    return Draws(number, dimensions, seed, check_option("sequence", sequence, SEQUENCES))


class Points(NamedTuple):
    """By person, dimension and draw. ``standard`` has a last dimension of ones."""

    standard: Array
    normal: Array  # of centred draws, on the scale of the centres
    log_weight: Array | float  # by person and draw
