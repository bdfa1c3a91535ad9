"""Sums over the pairs of rows within a case, by their pair of alternatives."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from . import dual
from .arrays import Array, run_starts
from .dual import Dual, Quantity
from .sets import ChoiceSets

# A matrix product does about this many pairs in the time that a scattered sum does one.
_BLAS_SPEED = 40
_BATCH_CELLS = 2_000_000


def sum_by_cell(amounts: Quantity, cell: Array, n_cells: int) -> Quantity:
    n = len(cell)
    return dual.times(sparse.csc_array((np.ones(n), cell, np.arange(n + 1)), (n_cells, n)), amounts)


class PairSums:
    """Rows of the result are the first row's alternative, and columns the second's.

    ``segment`` numbers the cases. Each segment has such a table, one below the other.
    """

    def __init__(
        self, sets: ChoiceSets, size: int, segment: Array | None = None, n_segments: int = 1
    ) -> None:
        self._sets, self._size, self._n_segments = sets, size, n_segments
        self.is_dense = sets.n_cases * size**2 <= _BLAS_SPEED * (sets.sizes**2).sum()
        self._cell = sets.alt
        self._members: list[tuple[int, Array]] | None = None
        if segment is not None:
            self._cell, order = (
                sets.spread(segment) * size + sets.alt,
                np.argsort(segment, kind="stable"),
            )
            starts = run_starts(segment[order])
            self._members = list(
                zip(segment[order[starts]], np.split(order, starts[1:]), strict=True)
            )

    def in_each_segment(self, table: Quantity) -> Quantity:
        """A table by pairs, repeated to match the sums."""
        if self._n_segments == 1 or len(np.atleast_1d(dual.value_of(table))) == 1:
            return table
        return table[np.tile(np.arange(self._size), self._n_segments)]

    def _by_alternative(self, per_row: Array) -> Array:
        sets, shape = self._sets, (self._sets.n_cases, self._size, *per_row.shape[1:])
        if sets.n_rows == sets.n_cases * self._size:
            return per_row.reshape(shape)
        table = np.zeros(shape)
        table[sets.case, sets.alt] = per_row
        return table

    def _product(self, left: Array, right: Array) -> Array:
        """The sum over cases and points. Either side may have an axis of directions."""
        left, right = self._by_alternative(left), self._by_alternative(right)
        if self._members is None:
            return _over_cases(left, right)
        product = np.zeros((self._n_segments, *left.shape[1:-1], *right.shape[1:-1]))
        for segment, cases in self._members:
            product[segment] = _over_cases(left.take(cases, axis=0), right.take(cases, axis=0))
        return product.reshape(-1, *product.shape[2:])

    def gram(self, left: Quantity, right: Quantity) -> Quantity:
        """The sum of left[j] * right[k] over a case's pairs and the points of a mixture."""
        value = self._product(dual.value_of(left), dual.value_of(right))
        tangents = []
        if isinstance(left, Dual):
            tangents.append(self._product(left.tangent, dual.value_of(right)))
        if isinstance(right, Dual):
            tangents.append(self._product(dual.value_of(left), right.tangent).transpose(0, 2, 1))
        return Dual(value, np.sum(tangents, axis=0)) if tangents else value

    def diagonal(self, left: Quantity, right: Quantity) -> Quantity:
        """As ``gram``, for each row with itself. It is a column."""
        return dual.as_column(
            sum_by_cell(dual.dot_columns(left, right), self._cell, self._n_segments * self._size)
        )

    def offered_with(self, weight: Quantity) -> Quantity:
        """The second row's weight, summed over pairs, as one long vector."""
        if self.is_dense:
            return dual.flatten(self.gram(np.ones((len(weight), 1)), dual.as_column(weight)))
        return self.by_place(itertools.repeat(weight, self._sets.sizes.max()))

    def by_place(self, amounts: Iterable[Quantity]) -> Quantity:
        """The nth item has an amount for each row, paired with the nth row of its case."""
        sets, total, batch = self._sets, 0.0, []
        sizes, starts = sets.spread(sets.sizes), sets.spread(sets.starts)
        last = sets.sizes.max() - 1
        for nth, amount in enumerate(amounts):
            rows = np.flatnonzero(sizes > nth)
            batch.append(
                (amount[rows], self._cell[starts[rows] + nth] * self._size + sets.alt[rows])
            )
            if (
                nth == last
                or len(batch) * sets.n_rows * (dual.n_directions(amount) + 1) > _BATCH_CELLS
            ):
                parts, cells = zip(*batch, strict=True)
                total = total + sum_by_cell(
                    dual.concatenate(parts), np.concatenate(cells), self._n_segments * self._size**2
                )
                batch = []
        return total


def _over_cases(left: Array, right: Array) -> Array:
    n_cases, size, n_points = len(left), left.shape[1], left.shape[-1]
    flat = [side.reshape(n_cases, -1, n_points) for side in (left, right)]
    if n_points == 1:
        product = np.dot(flat[0][..., 0].T, flat[1][..., 0])
    elif n_points >= size:
        product = (flat[0] @ flat[1].transpose(0, 2, 1)).sum(axis=0)
    else:
        product = np.tensordot(flat[0], flat[1], axes=([0, 2], [0, 2]))
    return product.reshape(*left.shape[1:-1], *right.shape[1:-1])
