"""Elasticities of the choice probabilities, split by the levels of the tree."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._kernels.arrays import Array
from .._limits import check_cells
from .._messages import check_option
from .._report import Displayed, Report, Table
from .fitted import FittedModel, label_index
from .responses import EVERY_ALTERNATIVE, Pairs, Responses, ratio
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
        self._fit, self._variable = fit, variable
        self._average = check_option("average", average, _AVERAGES)
        changes = Sensitivity(
            fit.family.design_info, fit.population, at_means=self._average == "at_means"
        )
        direction = changes.derivative(variable)
        direction *= changes.level(variable)[:, None]
        self._responses = Responses(
            fit.family, changes.sample, changes.is_case_level(variable), direction
        )
        *levels, square = self._moments(fit.params)
        self._levels, total = levels, np.sum(levels, axis=0)
        variance = square - total**2
        self.mean = self._responses.frame(total)
        self.std = self._responses.frame(
            np.sqrt(np.where(variance < 1e-14 * square, 0.0, variance))
        )

    def _moments(self, params: Array) -> Array:
        def quantities(pairs: Pairs) -> list[Array]:
            weight = pairs.prob if self._average == "weighted" else np.ones(len(pairs.prob))
            return [*(weight * pairs.effect), weight * pairs.effect.sum(axis=0) ** 2, weight]

        sums = self._responses.sums(params, quantities)
        return ratio(sums[:-1], sums[-1])

    @cached_property
    def bse(self) -> pd.DataFrame:
        errors = self._fit.errors(
            lambda p: self._moments(p)[:-1].sum(axis=0), self.mean.to_numpy().ravel()
        )
        return self._responses.frame(errors)

    @cached_property
    def decomposition(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([self.mean.index, self.mean.columns])
        frame = pd.DataFrame(dict(zip(self._fit.family.levels, self._levels, strict=True)), index)
        if "branch" not in frame:
            frame["branch"] = 0.0 * frame["choice"].abs()
        return frame.assign(total=self.mean.to_numpy().ravel())

    @cached_property
    def by_case(self) -> pd.DataFrame:
        responses, sample = self._responses, self._responses.sample
        sets = sample.sets
        case = np.arange(sets.n_cases) if responses.case_level else sets.case
        check_cells("the elasticities by case", len(case), responses.shape[1])
        table = np.full((len(case), responses.shape[1]), np.nan)
        for cases in sets.blocks():
            for nth, (part, pairs) in enumerate(responses.pairs(self._fit.params, cases)):
                owner = cases.start + part.sets.case[pairs.rows]
                row = owner if responses.case_level else sets.starts[owner] + nth
                table[row, part.sets.alt[pairs.rows]] = pairs.effect.sum(axis=0)
        moves = responses.movers[0 * case if responses.case_level else sets.alt]
        index = pd.MultiIndex.from_arrays(
            [sample.case_labels[case], moves], names=["case", "moves"]
        )
        return pd.DataFrame(table, index, label_index(sample.alternatives, "responds"))

    def summary(self) -> Report:
        """The decomposition from the root down, with a star on each own effect."""
        frame = self.decomposition.assign(std=self.std.to_numpy().ravel()).dropna()
        levels = list(self._fit.family.levels[::-1]) if len(self._fit.family.levels) > 1 else []
        columns = [*levels, "total", *(["std"] if self._average != "at_means" else [])]
        rows, last = [], object()
        for (moves, responds), values in frame[columns].head(_MOST_ROWS_SHOWN).iterrows():
            star = "* " if moves == responds and not self._responses.case_level else "  "
            cells = (f"{round(value, 3) + 0.0:.3f}" for value in values)
            rows.append([str(moves) if moves != last else "", star + str(responds), *cells])
            last = moves
        notes = [_AVERAGES[self._average]]
        notes.append(
            f"'{EVERY_ALTERNATIVE}': the variable belongs to the case."
            if self._responses.case_level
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
