"""How each alternative responds when each alternative's variable moves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._families.base import Family, Predictor
from .._kernels.arrays import Array
from .._kernels.threads import sum_blocks
from .._limits import check_cells
from .fitted import label_index

EVERY_ALTERNATIVE = "all"


class Pairs(NamedTuple):
    """For some rows: the alternative that moved in the row's case, and the row's response."""

    rows: Array
    moves: Array
    prob: Array
    effect: Array  # a row for each level of the tree


@dataclass(frozen=True)
class Responses:
    """To a move along ``direction`` or, given ``origin``, to a jump from there to ``direction``.

    A move changes log probabilities and a jump changes probabilities. A case-level variable moves
    on all of its case's rows at once.
    """

    family: Family
    sample: Sample
    case_level: bool
    direction: Array
    origin: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        size = len(self.sample.alternatives)
        return (1 if self.case_level else size), size

    @property
    def movers(self) -> pd.Index:
        return label_index(
            [EVERY_ALTERNATIVE] if self.case_level else self.sample.alternatives, "moves"
        )

    def frame(self, cells: Array) -> pd.DataFrame:
        return pd.DataFrame(
            cells.reshape(self.shape),
            self.movers,
            label_index(self.sample.alternatives, "responds"),
        )

    def pairs(self, params: Array, cases: slice) -> Iterator[tuple[Sample, Pairs]]:
        """The nth row of every case moves together, so the work follows the pairs that exist."""
        part, rows = self.sample.take(cases), self.sample.sets.take(cases)[1]
        block, sets = self.family.predictor(part), part.sets
        place = np.zeros(sets.n_rows, dtype=int) if self.case_level else sets.position
        masks = ((place == nth)[:, None] for nth in range(place.max() + 1))
        direction = self.direction[rows]
        if self.origin is None:
            effects = block.slopes(params, part.values, (direction * mask for mask in masks))
        else:
            effects = (_jump(block, params, mask, self.origin[rows], direction) for mask in masks)
        prob, sizes = np.exp(block.log_prob(params, part.values)), sets.spread(sets.sizes)
        for nth, effect in enumerate(effects):
            present = np.flatnonzero(sizes > nth)
            moves = sets.alt[sets.starts[sets.case[present]] + nth] * (not self.case_level)
            if len(present) < sets.n_rows:
                effect = effect[:, present]
            yield part, Pairs(present, moves, prob[present], effect)

    def sums(self, params: Array, quantities: Callable[[Pairs], list[Array]]) -> Array:
        """Weighted sums of each quantity by (moves, responds), over the cases that offer both."""
        n_cells = self.shape[0] * self.shape[1]
        check_cells("a table of responses", 10 * self.shape[0], self.shape[1])

        def work(cases: slice) -> Array:
            sums = None
            for part, pairs in self.pairs(params, cases):
                cell = pairs.moves * self.shape[1] + part.sets.alt[pairs.rows]
                weight = part.weight[part.sets.case[pairs.rows]]
                amounts = quantities(pairs)
                sums = np.zeros((len(amounts), n_cells)) if sums is None else sums
                for total, amount in zip(sums, amounts, strict=True):
                    np.add.at(total, cell, weight * amount)
            return np.asarray(sums)

        return sum_blocks(work, self.sample.sets.blocks())


def _jump(block: Predictor, params: Array, mask: Array, low: Array, high: Array) -> Array:
    before, after = (
        np.exp(block.log_prob(params, np.where(mask, end, block.sample.values)))
        for end in (low, high)
    )
    return (after - before)[None]


def ratio(totals: Array, weights: Array) -> Array:
    """NaN where no case counts."""
    return totals / np.where(weights != 0, weights, np.nan)
