"""Laying a sample out for the mixture kernel, with people of a like size side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._kernels.arrays import Array, offsets_of, ranges
from .._kernels.mixture import CELLS, PanelBlock, RandomTerms
from .._limits import check_cells

# Draws are kept between evaluations while they take under about 200 MB, and else made again.
_KEPT_DRAWS = 25_000_000

Columns = Callable[[Sample], Array]


class _Group(NamedTuple):
    """Some people's cases, and where each row goes in the padded arrays."""

    part: Sample
    cell: tuple[Array, Array, Array]
    shape: tuple[int, int, int]


class Panels:
    """``person`` numbers each case's person from 0, and None makes each case its own."""

    def __init__(self, sample: Sample, person: Array | None, mixing: RandomTerms) -> None:
        sets = sample.sets
        person = np.arange(sets.n_cases) if person is None else person
        check_cells("the mixed logit's design", sets.n_rows, len(mixing.exponential))
        counts = np.bincount(person)
        by_person, first = np.argsort(person, kind="stable"), offsets_of(counts)[:-1]
        widths = np.maximum.reduceat(sets.sizes[by_person], first)
        self.owner = np.lexsort((widths, counts))
        self._mixing = mixing
        self._keep_draws = (
            len(counts) * mixing.draws.number * (mixing.draws.dimensions + 1) <= _KEPT_DRAWS
        )
        self._groups = []
        for people in self._batches(counts * np.maximum(widths, len(mixing.exponential))):
            cases = by_person[ranges(first[people], counts[people])]
            part = sample.take(cases)
            who, when = (
                np.repeat(np.arange(len(people)), counts[people]),
                ranges(0 * people, counts[people]),
            )
            cell = part.sets.spread(who), part.sets.spread(when), part.sets.position
            self._groups.append(
                _Group(
                    part,
                    cell,
                    (len(people), counts[people].max(), widths[people].max()),
                )
            )

    def _batches(self, sizes: Array) -> Iterator[Array]:
        load = np.cumsum(sizes[self.owner]) * min(self._mixing.draws.number, 1024) // CELLS
        yield from np.split(self.owner, np.flatnonzero(np.diff(load)) + 1)

    def blocks(self, columns: Columns) -> list[PanelBlock]:
        return [self._block(group, columns, self._keep_draws) for group in self._groups]

    def _block(self, group: _Group, columns: Columns, keep_draws: bool) -> PanelBlock:
        part, values = group.part, columns(group.part)
        design = np.zeros((*group.shape, values.shape[1]))
        outcome, offered = np.zeros(group.shape), np.zeros(group.shape, dtype=bool)
        design[group.cell], outcome[group.cell], offered[group.cell] = values, part.observed, True
        offset = np.zeros(group.shape)
        offset[group.cell] = part.design.offset
        first = np.flatnonzero(group.cell[1][part.sets.starts] == 0)
        return PanelBlock(
            self._mixing,
            design,
            outcome,
            offered,
            part.people[first],
            part.weight[first],
            keep_draws,
            offset,
        )
