"""Elasticities of the choice probabilities, split by the levels of the tree."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import check_option
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._numerics.dual import Quantity
from ..._parts.predictor import Predictor, sum_predictors
from ..._progress import shows_progress
from ..._report import Displayed, Report, Table
from ..fitted import FittedModel
from ..populations.population import Population, labelled
from .case_effects import CaseEffects
from .responses import EVERY_ALTERNATIVE, Move, Responses, cell_index, ratio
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
    variable moves for all alternatives at once, in one row labelled ``"all"``. The options
    ``at=`` and ``by=`` add outer levels to the rows of every table.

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

    def __init__(
        self, fit: FittedModel, populations: Sequence[Population], variable: Any, average: str
    ) -> None:
        self._fit, self._populations, self._variable = fit, populations, variable
        self._average, self._moves = check_option("average", average, _AVERAGES), []
        for population in populations:
            changes = Sensitivity(fit, population, "mean" if self._average == "at_means" else None)
            change, self._kind = changes.in_logs(variable), changes.kinds[variable]
            self._moves.append(Move(changes.sample, self._kind.is_case_level, change))
        parts = np.split(dual.value_of(self._means(fit.params)), len(populations))
        self.mean = labelled(populations, list(map(Move.frame, self._moves, parts)))

    def _means(self, params: Quantity, level: int = 0, squared: bool = False) -> Quantity:
        return dual.concatenate([self._mean(move, params, level, squared) for move in self._moves])

    def _mean(self, move: Move, params: Quantity, level: int, squared: bool) -> Quantity:
        is_weighted = self._average == "weighted"

        def work(block: Predictor) -> Quantity:
            responses = Responses(block, is_weighted, level)
            total = responses.total_of_squares(move) if squared else responses.total(move)
            return dual.concatenate([total, responses.weights(move, is_weighted)])

        size, sums = np.prod(move.shape), sum_predictors(self._fit.spec, move.sample, params, work)
        return ratio(sums[:size], sums[size:])

    def _like_mean(self, cells: Array) -> pd.DataFrame:
        return pd.DataFrame(cells.reshape(self.mean.shape), self.mean.index, self.mean.columns)

    @cached_property
    @shows_progress("Elasticities")
    def std(self) -> pd.DataFrame:
        square = self._means(self._fit.params, squared=True)
        variance = square - self.mean.to_numpy().ravel() ** 2
        return self._like_mean(np.sqrt(np.where(variance < 1e-13 * square, 0.0, variance)))

    @cached_property
    @shows_progress("Standard errors of the elasticities")
    def bse(self) -> pd.DataFrame:
        return self._like_mean(self._fit.delta_method(self._means, self.mean.size)[1])

    @cached_property
    @shows_progress("Elasticities")
    def decomposition(self) -> pd.DataFrame:
        total, levels = self.mean.to_numpy().ravel(), self._fit.spec.errors.levels
        upper = [self._means(self._fit.params, level) for level in range(1, len(levels))]
        nests = np.array([total, *upper, 0.0 * np.abs(total)])
        parts = nests[:-1] - nests[1:]
        parts[np.abs(parts) < 1e-12 * np.abs(nests[:-1])] = 0.0
        columns = {"choice": None, "branch": nests[-1], **dict(zip(levels, parts, strict=True))}
        return pd.DataFrame({**columns, "total": total}, cell_index(self.mean))

    @cached_property
    @shows_progress("Elasticities")
    def by_case(self) -> pd.DataFrame:
        parts = [CaseEffects(self._fit, [move], times_prob=False) for move in self._moves]
        return labelled(self._populations, [part.frame() for part in parts], parts[0].segment)

    def summary(self) -> Report:
        """The decomposition from the root down, with a star on each own effect."""
        frame = self.decomposition.assign(std=self.std.to_numpy().ravel()).dropna()
        levels = (
            list(self._fit.spec.errors.levels[::-1])
            if len(self._fit.spec.errors.levels) > 1
            else []
        )
        columns = [*levels, "total", *(["std"] if self._average != "at_means" else [])]
        rows, last, is_trait = [], list[Any](), self._kind.is_case_level
        for (*outer, responds), values in frame[columns].head(_MOST_ROWS_SHOWN).iterrows():
            star = "* " if outer[-1] == responds and not is_trait else "  "
            cells = (f"{round(value, 3) + 0.0:.3f}" for value in values)
            labels = [str(label) if outer != last else "" for label in outer]
            rows.append([*labels, star + str(responds), *cells])
            last = outer
        notes = [_AVERAGES[self._average]]
        notes.append(
            f"'{EVERY_ALTERNATIVE}': the variable belongs to the case."
            if is_trait
            else "* marks the own elasticity."
        )
        if self._kind.steps:
            notes.append(f"A derivative leaves out the jumps of {', '.join(self._kind.steps)}.")
        if len(frame) > _MOST_ROWS_SHOWN:
            notes.append(
                f"The first {_MOST_ROWS_SHOWN} of {len(frame):,} rows; .decomposition has all."
            )
        heads = [*map(str, self.mean.index.names), "  responds"]
        table = Table(rows, "l" * len(heads) + "r" * len(columns), [*heads, *columns])
        return Report(
            f"Elasticities of the probabilities with respect to {self._variable}", [table], notes
        )
