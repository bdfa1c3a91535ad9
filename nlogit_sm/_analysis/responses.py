"""How each alternative responds when each alternative's variable moves, summed over cases."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._fitting.predictor import Predictor
from .._kernels import dual
from .._kernels.arrays import Array
from .._kernels.dual import Quantity
from .._kernels.pairs import PairSums, sum_by_cell
from .._limits import check_cells
from .._parts.errors import Substitution
from .fitted import in_order, label_index
from .sensitivity import Change

EVERY_ALTERNATIVE = "all"


@dataclass(frozen=True)
class Move:
    """A move of the features along ``change`` or, given ``origin``, a jump from there to it.

    A case-level variable moves on all of its case's rows at once.
    """

    sample: Sample
    case_level: bool
    change: Change
    origin: Change | None = None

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
                yield self._prob_at(move.change, mask) - self._prob_at(move.origin, mask)
            return
        direction = move.change.direction(block)
        change, shift = block.utility_slope(direction), block.weight_slope(direction)
        for mask in masks:
            slope = block.by_point.slope(change * mask, direction * mask, self._level)
            slope = slope if shift is None else slope + shift
            yield dual.dot_columns(slope, self._posterior)

    def _prob_at(self, end: Change, mask: Array) -> Quantity:
        block = self._block
        values = np.where(mask, end.values_on(block), block.sample.values)
        return Predictor(block.spec, replace(block.sample, values=values), block.params).prob

    def _sum(self, move: Move, amounts: Iterator[Quantity]) -> Quantity:
        if move.case_level:
            return by_alternative(next(amounts), self._block.sample)
        return self._pairs.by_place(amounts)

    def total(self, move: Move) -> Quantity:
        """For a jump, of the change in the probability itself."""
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

    def total_of_squares(self, move: Move) -> Array:
        if self._block.utility.shape[1] > 1 or (terms := self._terms(move)) is None:
            return self._sum(move, (e**2 * self._responder_weight for e in self.effects(move)))
        (change, (own, factors, weights, _)), right = terms, self._weight_by_point
        each = self._pairs.in_each_segment
        total, diagonal = 0.0, np.diag(own)[self._sets.alt, None]
        for i, (factor, weight) in enumerate(zip(factors, weights, strict=True)):
            diagonal = diagonal + factor * np.diag(weight)[self._sets.alt, None]
            for k in range(i + 1):
                gram = self._pairs.gram(change**2 * factor * factors[k], right)
                total = total + gram * each(weight * weights[k]) * (1 if i == k else 2)
        own_effects = self._pairs.diagonal((change * diagonal) ** 2, right)
        return np.where(each(np.eye(self._size, dtype=bool)), own_effects, total).ravel()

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
