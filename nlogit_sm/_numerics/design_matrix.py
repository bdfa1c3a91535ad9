"""A design matrix that never stores the zeros of its alternative-specific columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .arrays import Array, Matrix, gram, sum_by
from .dual import Quantity

# A sum is stored sparse when under one cell in this many can be filled.
SPARSE_RATIO = 16


@dataclass(frozen=True, eq=False)
class Layout:
    """``slots[c, j]`` is the coefficient of column c for alternative j, or -1 for none."""

    slots: Array
    n_coefficients: int
    has_offset: bool = False  # whether the last column enters utility with the coefficient 1

    @classmethod
    def all_generic(cls, n_columns: int, n_alternatives: int) -> Layout:
        return cls(np.repeat(np.arange(n_columns)[:, None], n_alternatives, axis=1), n_columns)

    @cached_property
    def generic(self) -> Array:
        """The columns with one coefficient for all alternatives."""
        first = self.slots[:, :1]
        return np.flatnonzero(((self.slots == first) & (first >= 0)).all(axis=1))

    @cached_property
    def specific(self) -> Array:
        """The other columns that enter utility."""
        return np.setdiff1d(np.flatnonzero((self.slots >= 0).any(axis=1)), self.generic)

    @cached_property
    def generic_slots(self) -> Array:
        return self.slots[self.generic, 0]

    def column_of(self, coefficient: int) -> int:
        return int(np.flatnonzero((self.slots == coefficient).any(axis=1))[0])


@dataclass(frozen=True, eq=False)
class Design:
    """The derivative of each row's utility with respect to the coefficients."""

    values: Array
    alt: Array
    layout: Layout

    def _entries(self) -> list[tuple[Array, Array]]:
        """Coefficient and value by row, for each specific column. No coefficient means value 0."""
        entries = []
        for column in self.layout.specific:
            slot = self.layout.slots[column].take(self.alt)
            entries.append((np.maximum(slot, 0), np.where(slot >= 0, self.values[:, column], 0.0)))
        return entries

    def plus_offset(self, by_point: Quantity) -> Quantity:
        return by_point + self.values[:, -1:] if self.layout.has_offset else by_point

    @property
    def offset(self) -> Array:
        return self.values[:, -1] if self.layout.has_offset else np.zeros(len(self.alt))

    def take(self, rows: Array | slice) -> Design:
        return Design(self.values[rows], self.alt[rows], self.layout)

    def utility(self, params: Array) -> Array:
        generic = np.zeros(self.values.shape[1])
        generic[self.layout.generic] = params[self.layout.generic_slots]
        generic[-1:] += self.layout.has_offset
        utility = self.values @ generic
        padded = np.append(params, 0.0)
        for column in self.layout.specific:
            utility += padded[self.layout.slots[column]].take(self.alt) * self.values[:, column]
        return utility

    def times(self, coefficients: Array) -> Array:
        """The design times an array that has the coefficients on its first axis."""
        layout = self.layout
        flat = coefficients.reshape(len(coefficients), int(np.prod(coefficients.shape[1:])))
        used = layout.generic[self.values[:, layout.generic].any(axis=0)]
        result = self.values[:, used] @ flat[layout.slots[used, 0]]
        padded = np.vstack([flat, np.zeros(flat.shape[1])])
        for column in layout.specific:
            if (value := self.values[:, column, None]).any():
                part = padded[layout.slots[column]].take(self.alt, axis=0)
                result += part if (value == 1).all() else np.multiply(part, value, out=part)
        return result.reshape(len(self.alt), *coefficients.shape[1:])

    def column(self, coefficient: int) -> Array:
        source = self.layout.column_of(coefficient)
        return self.values[:, source] * (self.layout.slots[source] == coefficient).take(self.alt)

    def total(self, weight: Array, width: int) -> Array:
        """The weighted sum of all rows, padded with zeros to the given width."""
        total = np.zeros(width)
        total[self.layout.generic_slots] = np.dot(weight, self.values)[self.layout.generic]
        for column in self.layout.specific:
            slots = self.layout.slots[column]
            by_alt = np.bincount(self.alt, weight * self.values[:, column], len(slots))
            total += np.bincount(slots[slots >= 0], by_alt[slots >= 0], width)
        return total

    def totals(self, weights: Array, width: int) -> Array:
        """As ``total``, with a row for each column of the weights."""
        layout, totals = self.layout, np.zeros((width + 1, weights.shape[1]))
        totals[layout.generic_slots] = np.dot(self.values[:, layout.generic].T, weights)
        for column in layout.specific:
            sums = sum_by(weights, self.alt, layout.slots.shape[1], self.values[:, column])
            np.add.at(totals, layout.slots[column], sums)
        return totals[:-1].T

    def sum_by(self, group: Array, n_groups: int, weight: Array, width: int) -> Matrix:
        """The weighted sum of each group's rows, padded with zeros to the given width."""
        layout, entries = self.layout, self._entries()
        generic = sum_by(self.values, group, n_groups, weight)[:, layout.generic]
        filled = generic.size + len(group) * len(entries) + n_groups
        if n_groups * width > SPARSE_RATIO * filled:
            rows = [np.repeat(np.arange(n_groups), generic.shape[1]), *(group for _ in entries)]
            slots = [np.tile(layout.generic_slots, n_groups), *(slot for slot, _ in entries)]
            data = [generic.ravel(), *(weight * value for _, value in entries)]
            cells = np.concatenate(rows), np.concatenate(slots)
            return sparse.csr_array((np.concatenate(data), cells), shape=(n_groups, width))
        sums = (
            np.bincount(group * width + slot, weight * value, n_groups * width)
            for slot, value in entries
        )
        total: Array = next(sums) if entries else np.zeros(n_groups * width)
        for more in sums:
            total += more
        total = total.reshape(n_groups, width)
        total[:, layout.generic_slots] = generic
        return total

    def gram(self, weight: Array, width: int) -> Array:
        """The weighted sum of each row's outer product with itself."""
        layout = self.layout
        total = np.zeros((width, width))
        shared = layout.generic_slots
        total[shared[:, None], shared] = gram(self.values, weight)[
            layout.generic[:, None], layout.generic
        ]
        for column in layout.specific:
            value = self.values[:, column]
            alts = np.flatnonzero(layout.slots[column] >= 0)
            own, slots = layout.slots[column, alts], layout.slots[:, alts].T
            sums = sum_by(self.values, self.alt, layout.slots.shape[1], weight * value)[alts]
            # A column with no coefficient adds zero to the last cell.
            np.add.at(total, (own[:, None], slots), np.where(slots >= 0, sums, 0.0))
            np.add.at(total, (shared, own[:, None]), sums[:, layout.generic])
        return total

    def matrix(self, width: int | None = None) -> Array:
        """The design in full."""
        full = np.zeros((len(self.alt), width or self.layout.n_coefficients))
        full[:, self.layout.generic_slots] = self.values[:, self.layout.generic]
        for slot, value in self._entries():
            full[np.arange(len(slot)), slot] += value
        return full
