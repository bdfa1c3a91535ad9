"""The responses of each case, before any mean is taken."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._data.labels import label_index
from ..._messages import check_cells
from ..._numerics import dual
from ..._numerics.arrays import Array, offsets_of
from ..._numerics.dual import Quantity
from ..._parts.predictor import Predictor, map_predictors
from ..fitted import FittedModel, in_order
from .responses import Move, Responses


class CaseEffects:
    """Rows run through the cases, and within each through the moves and what they move."""

    def __init__(self, fit: FittedModel, moves: Sequence[Move], times_prob: bool) -> None:
        self._fit, self._moves, self._times_prob = fit, moves, times_prob
        self._sample = sample = moves[0].sample
        sets = sample.sets
        cases = [np.arange(sets.n_cases) if move.case_level else sets.case for move in moves]
        self._starts = offsets_of(np.array([len(each) for each in cases]))
        check_cells("the effects by case", int(self._starts[-1]), len(sample.alternatives))
        self._order = np.argsort(np.concatenate(cases), kind="stable")
        self._case = np.concatenate(cases)[self._order]

    @property
    def segment(self) -> Array:
        return self._sample.segments[self._case]

    def frame(self, labels: Sequence[Any] | None = None) -> pd.DataFrame:
        """``labels`` name the moves, in a level of their own."""
        sample, movers = self._sample, []
        for move in self._moves:
            every = np.zeros(sample.sets.n_cases, dtype=int)
            movers.append(move.movers[every if move.case_level else sample.sets.alt])
        levels = [sample.case_labels[self._case].rename("case")]
        if labels is not None:
            levels.append(
                label_index(labels, "variable").repeat(np.diff(self._starts))[self._order]
            )
        levels.append(movers[0].append(movers[1:])[self._order])
        values = self._table(self._fit.params, dual.value_of)
        responds = label_index(sample.alternatives, "responds")
        return pd.DataFrame(values, in_order(levels), responds, copy=False)

    def errors(self) -> Array:
        def variance(effect: Quantity) -> Array:
            return (dual.tangent_of(effect) ** 2).sum(axis=1)

        fit = self._fit
        total = self._table(fit.params, dual.value_of) * (0.0 if fit.has_covariance else np.nan)
        for params in fit.directions() if fit.has_covariance else ():
            total += self._table(params, variance)
        return np.sqrt(total)

    def _table(self, params: Quantity, figure: Callable[[Quantity], Array]) -> Array:
        sample = self._sample
        table = np.full((self._starts[-1], len(sample.alternatives)), np.nan)

        def fill(block: Predictor) -> None:
            own, responses = block.sample.sets, Responses(block, self._times_prob)
            for start, move in zip(self._starts, self._moves, strict=False):
                for nth, effect in enumerate(responses.by_row(move)):
                    present = np.flatnonzero(own.spread(own.sizes) > nth)
                    owner = block.span.start + own.case[present]
                    row = owner if move.case_level else sample.sets.starts[owner] + nth
                    table[start + row, own.alt[present]] = figure(effect)[present]

        map_predictors(self._fit.spec, sample, params, fill)
        return table if len(self._moves) == 1 else table[self._order]
