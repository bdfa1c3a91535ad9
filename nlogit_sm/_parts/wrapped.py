"""The base of errors that change other errors, and otherwise leave everything to them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from .._data.sample import Sample
from .._estimation.collinearity import Conditioning
from .._estimation.newton import SearchResult
from .._kernels.arrays import Array
from .._messages import Note
from .errors import Errors, NestParameter, Probabilities
from .parameters import Parameter


class WrappedErrors(Errors):
    """Any parameters of its own follow those of the inner errors."""

    def __init__(self, inner: Errors) -> None:
        self.inner = inner
        self.levels, self.level_cancels, self.can_thin = (
            inner.levels,
            inner.level_cancels,
            inner.can_thin,
        )
        self.nests, self.tree, self.block_rows = inner.nests, inner.tree, inner.block_rows
        self.needs_all_chosen = inner.needs_all_chosen

    @property
    def n_inner(self) -> int:
        return len(self.inner.parameters)

    def _extended(self, starts: Iterator[tuple[float, Array]]) -> Iterator[tuple[float, Array]]:
        own = [parameter.start for parameter in self.parameters[self.n_inner :]]
        return ((multiplier, np.append(point, own)) for multiplier, point in starts)

    def starts(self) -> Iterator[tuple[float, Array]]:
        return self._extended(self.inner.starts())

    def rival_starts(
        self, found: SearchResult, own: slice, has_constants: bool
    ) -> Iterator[tuple[float, Array]]:
        inner = slice(own.start, own.start + self.n_inner)
        return self._extended(self.inner.rival_starts(found, inner, has_constants))

    def admits(self, params: Array) -> bool:
        return self.inner.admits(params[: self.n_inner])

    def stages(self, sample: Sample) -> tuple[Sample, Array | None]:
        return self.inner.stages(sample)

    def first_choices(self, sample: Sample) -> Array:
        return self.inner.first_choices(sample)

    def lambda_on_root_scale(self, nest: NestParameter, params: Array) -> float:
        return self.inner.lambda_on_root_scale(nest, params)

    def absent_value(self, parameter: Parameter, others: Mapping[str, float]) -> float | None:
        return self.inner.absent_value(parameter, others)

    def check_design(self, sample: Sample, conditioning: Conditioning, names: list[str]) -> None:
        self.inner.check_design(sample, conditioning, names)

    def check_identified(
        self, sample: Sample, sizes: Array, held: Array, names: list[str]
    ) -> list[Note]:
        end = sample.layout.n_coefficients + self.n_inner
        held = held[~held[:, end:].any(axis=1), :end]
        return self.inner.check_identified(sample, sizes[:end], held, names[:end])

    def simulate(self, found: Probabilities, rng: np.random.Generator) -> Array:
        return self.inner.simulate(found, rng)

    @property
    def null_caveat(self) -> str:
        return self.inner.null_caveat

    def review(
        self, params: Array, converged: bool, sample: Sample, utility: Callable[[Sample], Array]
    ) -> list[Note]:
        return self.inner.review(params[: self.n_inner], converged, sample, utility)

    def describe(self) -> list[tuple[str, str]]:
        return self.inner.describe()
