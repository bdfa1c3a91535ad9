"""A design whose traits are stored once for each case, however many alternatives it has."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .arrays import Array, Matrix, dense, scale_rows
from .choice_sets import ChoiceSets
from .design_matrix import SPARSE_RATIO, Design, Layout


class Traits(NamedTuple):
    """Some columns of a design, and their values by case."""

    columns: Array
    values: Array


@dataclass(frozen=True, eq=False)
class TraitDesign(Design):
    """The other columns are a plain design. ``slots`` is the traits' part of the layout."""

    traits: Array
    slots: Array
    sets: ChoiceSets

    @classmethod
    def of(cls, by_row: Array, traits: Traits, sets: ChoiceSets, layout: Layout) -> TraitDesign:
        rest = replace(layout, slots=np.delete(layout.slots, traits.columns, axis=0))
        return cls(by_row, sets.alt, rest, traits.values, layout.slots[traits.columns], sets)

    @property
    def _is_full(self) -> bool:
        return self.sets.n_rows == len(self.traits) * self.slots.shape[1]

    def _table(self, per_row: Array) -> Array:
        """By case and alternative."""
        shape = len(self.traits), self.slots.shape[1], *per_row.shape[1:]
        if self._is_full:
            return per_row.reshape(shape)
        table = np.zeros(shape)
        table[self.sets.case, self.alt] = per_row
        return table

    def _of_traits(self, coefficients: Array) -> Array:
        tail = coefficients.shape[1:]
        own = np.concatenate([coefficients, np.zeros((1, *tail))])[self.slots]
        table = np.dot(self.traits, own.reshape(len(own), -1)).reshape(-1, *tail)
        return table if self._is_full else table[self.sets.case * own.shape[1] + self.alt]

    def take(self, rows: Array | slice) -> Design:
        """With the traits repeated. They come first, so that any offset stays last."""
        values = np.hstack([self.traits[self.sets.case[rows]], self.values[rows]])
        layout = replace(self.layout, slots=np.vstack([self.slots, self.layout.slots]))
        return Design(values, self.alt[rows], layout)

    def utility(self, params: Array) -> Array:
        return super().utility(params) + self._of_traits(params)

    def times(self, coefficients: Array) -> Array:
        product = super().times(coefficients)
        return product + self._of_traits(coefficients) if product.size else product

    def column(self, coefficient: int) -> Array:
        if not len(found := np.argwhere(self.slots == coefficient)):
            return super().column(coefficient)
        return self.sets.spread(self.traits[:, found[0, 0]]) * (self.alt == found[0, 1])

    def total(self, weight: Array, width: int) -> Array:
        total, is_used = super().total(weight, width), self.slots >= 0
        total[self.slots[is_used]] += np.dot(self.traits.T, self._table(weight))[is_used]
        return total

    def totals(self, weights: Array, width: int) -> Array:
        totals, table, is_used = (
            super().totals(weights, width),
            self._table(weights),
            self.slots >= 0,
        )
        sums = np.dot(self.traits.T, table.reshape(len(table), -1)).reshape(*self.slots.shape, -1)
        totals[:, self.slots[is_used]] += sums[is_used].T
        return totals

    def sum_by(self, group: Array, n_groups: int, weight: Array, width: int) -> Matrix:
        size = self.slots.shape[1]
        if n_groups * size > SPARSE_RATIO * len(group):
            return self.take(slice(None)).sum_by(group, n_groups, weight, width)
        cells = weight, group * size + self.alt, self.sets.offsets
        sums = sparse.csc_array(cells, shape=(n_groups * size, len(self.traits))) @ self.traits
        total, slots = dense(super().sum_by(group, n_groups, weight, width)), self.slots.T.ravel()
        total[:, slots[slots >= 0]] = sums.reshape(n_groups, -1)[:, slots >= 0]
        return total

    def gram(self, weight: Array, width: int) -> Array:
        # A column with no coefficient adds to a spare last row.
        total, weights, values = (
            np.zeros((width + 1, width + 1)),
            *map(self._table, (weight, self.values)),
        )
        for j, (own, others) in enumerate(zip(self.slots.T, self.layout.slots.T, strict=True)):
            weighted = scale_rows(self.traits, weights[:, j]).T
            total[own[:, None], own] += np.dot(weighted, self.traits)
            cross = np.dot(weighted, values[:, j])
            total[own[:, None], others] += cross
            total[others[:, None], own] += cross.T
        return total[:-1, :-1] + super().gram(weight, width)

    def matrix(self, width: int | None = None) -> Array:
        return self.take(slice(None)).matrix(width)
