"""Elasticities of the choice probabilities, split by the levels of the tree."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.predictor import Predictor, map_predictors, sum_predictors
from .._kernels import dual
from .._kernels.dual import Quantity
from .._limits import check_cells
from .._messages import check_option
from .._progress import shows_progress
from .._report import Displayed, Report, Table
from .fitted import FittedModel, label_index
from .responses import EVERY_ALTERNATIVE, Move, Responses, ratio
from .sensitivity import Sensitivity

_AVERAGES = {
    "mean": "Means over the cases that offer both alternatives.",
    "weighted": "Means over the cases that offer both, weighted by the responding probability.",
    "at_means": "At the means of the variables.",
}
_MOST_ROWS_SHOWN = 400


class Elasticities(Displayed):
    r"""Elasticities :math:`\partial \log P_k / \partial \log x_j` of one variable.

    Rows are the alternative j whose variable moves, and columns the k that responds. A case-level
    variable moves for all alternatives at once, in one row labelled ``"all"``.

    Attributes
    ----------
    mean : DataFrame
        The average. It is NaN for two alternatives that no case offers together.
    std : DataFrame
        The standard deviation over cases, dividing by n.
    bse : DataFrame
        Delta-method standard errors of `mean`.
    decomposition : DataFrame
        Rows are (moves, responds). ``choice`` is the elasticity of the probability within the
        alternative's own nest; ``branch``, ``limb`` and ``trunk`` are those of the nests above it,
        the last being the choice at the root. They add up to ``total``. Without nests, ``branch``
        is 0.
    by_case : DataFrame
        Rows are (case, moves), and columns the alternative that responds.
    """

    def __init__(self, fit: FittedModel, variable: Any, average: str) -> None:
        fit.refuse_repeats()
        self._fit, self._variable = fit, variable
        self._average = check_option("average", average, _AVERAGES)
        changes = Sensitivity(
            fit.spec.design_info, fit.population, at_means=self._average == "at_means"
        )
        change = changes.in_logs(variable)
        self._move = Move(changes.sample, changes.is_case_level(variable), change)
        self.mean = self._move.frame(self._mean(fit.params))

    def _mean(self, params: Quantity, level: int = 0, squared: bool = False) -> Quantity:
        move, is_weighted = self._move, self._average == "weighted"

        def work(block: Predictor) -> Quantity:
            responses = Responses(block, is_weighted, level)
            total = responses.total_of_squares(move) if squared else responses.total(move)
            return dual.concatenate([total, responses.weights(move, is_weighted)])

        sums, size = sum_predictors(self._fit.spec, move.sample, params, work), np.prod(move.shape)
        return ratio(sums[:size], sums[size:])

    @cached_property
    @shows_progress("Elasticities")
    def std(self) -> pd.DataFrame:
        square = self._mean(self._fit.params, squared=True)
        variance = square - self.mean.to_numpy().ravel() ** 2
        return self._move.frame(np.sqrt(np.where(variance < 1e-13 * square, 0.0, variance)))

    @cached_property
    @shows_progress("Standard errors of the elasticities")
    def bse(self) -> pd.DataFrame:
        return self._move.frame(self._fit.delta_method(self._mean, self.mean.size)[1])

    @cached_property
    @shows_progress("Elasticities")
    def decomposition(self) -> pd.DataFrame:
        total, levels = self.mean.to_numpy().ravel(), self._fit.spec.errors.levels
        upper = [self._mean(self._fit.params, level) for level in range(1, len(levels))]
        nests = np.array([total, *upper, 0.0 * np.abs(total)])
        parts = nests[:-1] - nests[1:]
        parts[np.abs(parts) < 1e-12 * np.abs(nests[:-1])] = 0.0
        columns = {"choice": None, "branch": nests[-1], **dict(zip(levels, parts, strict=True))}
        index = pd.MultiIndex.from_product([self.mean.index, self.mean.columns])
        return pd.DataFrame({**columns, "total": total}, index)

    @cached_property
    @shows_progress("Elasticities")
    def by_case(self) -> pd.DataFrame:
        move, sample = self._move, self._move.sample
        sets = sample.sets
        case = np.arange(sets.n_cases) if move.case_level else sets.case
        check_cells("the elasticities by case", len(case), move.shape[1])
        table = np.full((len(case), move.shape[1]), np.nan)

        def fill(block: Predictor) -> None:
            own = block.sample.sets
            for nth, effect in enumerate(Responses(block, False).effects(move)):
                present = np.flatnonzero(own.spread(own.sizes) > nth)
                owner = block.span.start + own.case[present]
                row = owner if move.case_level else sets.starts[owner] + nth
                table[row, own.alt[present]] = effect[present]

        map_predictors(self._fit.spec, sample, self._fit.params, fill)
        index = pd.MultiIndex.from_arrays(
            [sample.case_labels[case], move.movers[0 * case if move.case_level else sets.alt]],
            names=["case", "moves"],
        )
        return pd.DataFrame(table, index, label_index(sample.alternatives, "responds"), copy=False)

    def summary(self) -> Report:
        """The decomposition from the root down, with a star on each own effect."""
        frame = self.decomposition.assign(std=self.std.to_numpy().ravel()).dropna()
        levels = (
            list(self._fit.spec.errors.levels[::-1])
            if len(self._fit.spec.errors.levels) > 1
            else []
        )
        columns = [*levels, "total", *(["std"] if self._average != "at_means" else [])]
        rows, last = [], object()
        for (moves, responds), values in frame[columns].head(_MOST_ROWS_SHOWN).iterrows():
            star = "* " if moves == responds and not self._move.case_level else "  "
            cells = (f"{round(value, 3) + 0.0:.3f}" for value in values)
            rows.append([str(moves) if moves != last else "", star + str(responds), *cells])
            last = moves
        notes = [_AVERAGES[self._average]]
        notes.append(
            f"'{EVERY_ALTERNATIVE}': the variable belongs to the case."
            if self._move.case_level
            else "* marks the own elasticity."
        )
        if len(frame) > _MOST_ROWS_SHOWN:
            notes.append(
                f"The first {_MOST_ROWS_SHOWN} of {len(frame):,} rows; .decomposition has all."
            )
        table = Table(rows, "ll" + "r" * len(columns), ["moves", "  responds", *columns])
        return Report(
            f"Elasticities of the probabilities with respect to {self._variable}", [table], notes
        )
