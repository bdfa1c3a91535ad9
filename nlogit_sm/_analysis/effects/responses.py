"""How each alternative responds when each alternative's variable moves, summed over cases."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._data.labels import label_index
from ..._data.sample import Sample
from ..._messages import check_cells
from ..._numerics import dual
from ..._numerics.arrays import Array, run_starts
from ..._numerics.choice_sets import ChoiceSets
from ..._numerics.dual import Dual, Quantity, sum_by_cell
from ..._parts.errors import Substitution
from ..._parts.predictor import Predictor
from ..fitted import in_order
from .sensitivity import Change

EVERY_ALTERNATIVE = "all"

# A matrix product does about this many pairs in the time that a scattered sum does one.
_BLAS_SPEED = 40

_BATCH_CELLS = 2_000_000


@dataclass(frozen=True)
class Move:
    """A move of the features along ``change`` or, given ``origin``, a jump from there to it.

    A case-level variable moves on all of its case's rows at once.
    """

    sample: Sample
    case_level: bool
    change: Change
    origin: Change | None = None
    length: float = 1.0  # of the jump, by which its effect is divided

    @property
    def shape(self) -> tuple[int, int]:
        """Of a table with a row for each segment and each alternative that moves."""
        rows = self.sample.n_segments * len(self.movers)
        check_cells("a table of responses", 10 * rows, len(self.sample.alternatives))
        return rows, len(self.sample.alternatives)

    @property
    def movers(self) -> pd.Index:
        labels = [EVERY_ALTERNATIVE] if self.case_level else self.sample.alternatives
        return label_index(labels, "moves")

    def frame(self, cells: Array) -> pd.DataFrame:
        rows = self.movers[np.arange(self.shape[0]) % len(self.movers)]
        responds = label_index(self.sample.alternatives, "responds")
        return pd.DataFrame(cells.reshape(self.shape), rows, responds)


class Responses:
    """Weighted sums by (segment, moves, responds) on one block, over the cases that offer both.

    They are of the change in the log probability at some level of the tree, or with
    ``times_prob`` of that times the probability. Variables share what does not depend on them.
    """

    def __init__(self, block: Predictor, times_prob: bool, level: int = 0) -> None:
        self._block, self._times_prob, self._level = block, times_prob, level
        self._sets, self._size = block.sample.sets, len(block.sample.alternatives)
        self._weight = self._sets.spread(block.sample.weight)
        self._pairs = pair_sums(block.sample)

    @cached_property
    def _posterior(self) -> Quantity:
        return self._block.posterior(self._level)

    @cached_property
    def _responder_weight(self) -> Quantity:
        return self._block.prob * self._weight if self._times_prob else self._weight

    @cached_property
    def _weight_by_point(self) -> Quantity:
        block = self._block
        if self._times_prob and not self._level:
            return block.by_point.prob * (block.weights * self._weight[:, None])
        return self._posterior * dual.as_column(self._responder_weight)

    def effects(self, move: Move) -> Iterator[Quantity]:
        """Each row's response as the nth row of every case moves, for each n in turn."""
        block = self._block
        place = np.zeros(self._sets.n_rows, dtype=int) if move.case_level else self._sets.position
        masks = ((place == nth)[:, None] for nth in range(place.max() + 1))
        if move.origin is not None:
            for mask in masks:
                yield (self._at(move.change, mask) - self._at(move.origin, mask)) / move.length
            return
        direction = move.change.direction(block)
        change, shift = block.utility_slope(direction), block.weight_slope(direction)
        for mask in masks:
            slope = block.by_point.slope(change * mask, direction * mask, self._level)
            slope = slope if shift is None else slope + shift
            yield dual.dot_columns(slope, self._posterior)

    def by_row(self, move: Move) -> Iterator[Quantity]:
        """As ``effects``, with a slope times the probability if that was asked for."""
        is_whole = move.origin is not None or not self._times_prob
        return (each if is_whole else each * self._block.prob for each in self.effects(move))

    def _at(self, end: Change, mask: Array) -> Quantity:
        block = self._block
        values = np.where(mask, end.values_on(block), block.sample.values)
        there = Predictor(block.spec, block.sample.with_values(values), block.params)
        return there.prob if self._times_prob else there.log_prob()

    def _sum(self, move: Move, amounts: Iterator[Quantity]) -> Quantity:
        if move.case_level:
            return by_alternative(next(amounts), self._block.sample)
        return self._pairs.by_place(amounts)

    def total(self, move: Move) -> Quantity:
        if move.origin is not None:
            return self._sum(move, (effect * self._weight for effect in self.effects(move)))
        if (terms := self._terms(move)) is None:
            return self._sum(move, (e * self._responder_weight for e in self.effects(move)))
        change, (own, factors, weights, _) = terms
        own, *weights = map(self._pairs.in_each_segment, [own, *weights])
        total = self._pairs.diagonal(change, self._weight_by_point) * own
        for factor, weight in zip(factors, weights, strict=True):
            total = total + self._pairs.gram(change * factor, self._weight_by_point) * weight
        return dual.flatten(total)

    def total_of_squares(self, move: Move) -> Quantity:
        if self._block.utility.shape[1] > 1 or (terms := self._terms(move)) is None:
            return self._sum(move, (e * e * self._responder_weight for e in self.effects(move)))
        (change, (own, factors, weights, _)), right = terms, self._weight_by_point
        each, grams = self._pairs.in_each_segment, []

        def on_own_row(table: Quantity) -> Array:
            return np.diag(dual.value_of(table))[self._sets.alt, None]

        diagonal: Quantity = on_own_row(own)
        for i, (factor, weight) in enumerate(zip(factors, weights, strict=True)):
            diagonal = diagonal + factor * on_own_row(weight)
            for k in range(i + 1):
                gram = self._pairs.gram(change * change * factor * factors[k], right)
                grams.append(gram * each(weight * weights[k]) * (1 if i == k else 2))
        own_effects = self._pairs.diagonal(dual.value_of(change * diagonal) ** 2, right)
        is_own, others = each(np.eye(self._size, dtype=bool)), dual.value_of(dual.total(grams))
        return np.where(dual.value_of(is_own), dual.value_of(own_effects), others).ravel()

    def _terms(self, move: Move) -> tuple[Quantity, Substitution] | None:
        block = self._block
        if move.case_level or not self._pairs.is_dense:
            return None
        direction = move.change.direction(block)
        substitution = block.by_point.substitution(direction, self._level)
        if substitution is None:
            return None
        change, multiplier = block.utility_slope(direction), substitution.multiplier
        return change if multiplier is None else change * multiplier, substitution

    def weights(self, move: Move, times_prob: bool = False) -> Quantity:
        """What a total is divided by to give a mean."""
        weight = self._responder_weight if times_prob else self._weight
        if move.case_level:
            return by_alternative(weight, self._block.sample)
        return self._pairs.offered_with(weight)


def cell_index(table: pd.DataFrame) -> pd.MultiIndex:
    """A row for each cell, with the table's columns as the last level."""
    rows, columns = np.divmod(np.arange(table.size), table.shape[1])
    outer = (table.index.get_level_values(level)[rows] for level in range(table.index.nlevels))
    return in_order([*outer, table.columns[columns]])


def pair_sums(sample: Sample) -> PairSums:
    return PairSums(sample.sets, len(sample.alternatives), sample.segment, sample.n_segments)


def by_alternative(per_row: Quantity, sample: Sample) -> Quantity:
    """Totals for each segment in turn."""
    return sum_by_cell(per_row, sample.cell, sample.n_cells)


def ratio(totals: Quantity, weights: Quantity) -> Quantity:
    """NaN where no case counts."""
    return totals / (weights + np.where(dual.value_of(weights) != 0, 0.0, np.nan))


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
            self._cell = sets.spread(segment) * size + sets.alt
            order = np.argsort(segment, kind="stable")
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
        total: Quantity = np.zeros(1)
        sets, batch = self._sets, []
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
