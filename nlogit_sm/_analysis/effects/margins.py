"""Marginal effects on the choice probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._data.labels import as_list, label_index
from ..._messages import Note, check_flag, check_option, listing, quote, warn
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._numerics.dual import Quantity
from ..._parts.predictor import Predictor, sum_predictors
from ..._progress import shows_progress
from ..._report import Displayed, Report, Table
from ...exceptions import SpecificationError
from ..fitted import FittedModel, in_order, interval_headings, wald_table, z_test
from ..populations.population import Population, labelled
from .responses import Move, Responses, cell_index, ratio
from .sensitivity import Sensitivity

_CASES = {
    "offered": "Means over the cases that offer both alternatives.",
    "all": "Means over all cases, with no effect in those that lack either alternative.",
}


class MarginalEffects(Displayed):
    r"""Effects :math:`\partial P_k / \partial x_j`, or discrete changes from a reference level.

    Rows are (variable, moves), and columns the alternative that responds. A case-level variable
    moves for all alternatives at once, and its row is labelled ``"all"``. The options
    ``at=`` and ``by=`` add outer levels to the rows.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : DataFrame
    """

    def __init__(
        self,
        fit: FittedModel,
        populations: Sequence[Population],
        at: str,
        variables: Any,
        dummy: bool,
        cases: str,
    ) -> None:
        self._fit, self._at = fit, check_option("at", at, ("overall", "mean"))
        self._cases, dummy = check_option("cases", cases, _CASES), check_flag("dummy", dummy)
        if (self._at, self._cases) == ("mean", "all"):
            raise SpecificationError(
                "cases='all' is a mean over the cases, and at='mean' is for one average case that "
                "offers everything. Leave one of them out."
            )
        self._references: dict[str, str] = {}
        self._effects = [self._moves(each, variables, dummy) for each in populations]
        sample = populations[0].sample
        self._has_unequal_sets = bool((sample.sets.sizes < len(sample.alternatives)).any())
        parts = np.split(dual.value_of(self._means(fit.params)), len(populations))
        self.margeff = labelled(populations, list(map(_frame, populations, self._effects, parts)))
        if fit.spec.design_info.features.is_raw:
            self._warn_of_zeros()

    def _moves(self, population: Population, variables: Any, dummy: bool) -> dict[str, Move]:
        design_info = self._fit.spec.design_info
        changes = Sensitivity(self._fit, population, at_means=self._at == "mean")
        structural = (design_info.keys.alt, design_info.keys.case)
        names = [n for n in design_info.features.variables if n not in structural]
        names = list(filter(changes.can_move, names)) if variables is None else as_list(variables)
        if not names:
            raise SpecificationError(
                "The model has constants only, so there is no variable to move."
            )
        moves = {}
        for name in names:
            changes.check(name)
            kind = changes.kinds[name]
            respond = partial(Move, changes.sample, kind.is_case_level)
            if changes.is_discrete(name, dummy):
                for label, origin, end, reference in changes.jumps(name):
                    moves[label], self._references[label] = respond(end, origin), reference
                continue
            moves[name] = respond(changes.derivative(name))
            if kind.steps and kind.has_slope:
                text = (
                    f"The effect of {quote(name)} is its slope alone, without the jumps of "
                    f"{listing(kind.steps)}. For both, use scenario(shift={{{quote(name)}: 1}})."
                )
                warn([Note(text, EstimationWarning)])
        return moves

    def _warn_of_zeros(self) -> None:
        """The thresholds of a utility function cannot be seen from outside."""
        sizes = self.margeff.abs().sum(axis=1).groupby(level="variable", sort=False).sum()
        if len(flat := sizes.index[sizes == 0]):
            text = (
                f"The effect of {listing(flat)} is exactly 0. If the utility only compares it with "
                "a threshold, a derivative misses that: use scenario()."
            )
            warn([Note(text, EstimationWarning)])

    def _means(self, params: Quantity) -> Quantity:
        return dual.concatenate([self._mean(list(each.values()), params) for each in self._effects])

    def _mean(self, moves: list[Move], params: Quantity) -> Quantity:
        """By segment, and within each by variable."""
        sample, sizes = moves[0].sample, [np.prod(move.shape) for move in moves]

        def work(block: Predictor) -> Quantity:
            responses = Responses(block, times_prob=True)
            kinds = {move.case_level: move for move in moves}
            weights = {kind: responses.weights(move) for kind, move in kinds.items()}
            totals = [responses.total(move) for move in moves]
            return dual.concatenate([*totals, *(weights[move.case_level] for move in moves)])

        sums = sum_predictors(self._fit.spec, sample, params, work)
        segment = np.concatenate([np.arange(n) * sample.n_segments // n for n in sizes])
        totals, weights = sums[: len(segment)], sums[len(segment) :]
        if self._cases == "all":
            weights = sample.segment_weights[segment]
        return ratio(totals, weights)[np.argsort(segment, kind="stable")]

    @cached_property
    @shows_progress("Standard errors of the marginal effects")
    def margeff_se(self) -> pd.DataFrame:
        errors = self._fit.delta_method(self._means, self.margeff.size)[1]
        return pd.DataFrame(
            errors.reshape(self.margeff.shape), self.margeff.index, self.margeff.columns
        )

    @property
    def tvalues(self) -> pd.DataFrame:
        return z_test(self.margeff, self.margeff_se, self._fit.df)[0]

    @property
    def pvalues(self) -> pd.DataFrame:
        return z_test(self.margeff, self.margeff_se, self._fit.df)[1]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals, with a row for each (variable, moves, responds)."""
        return self.summary_frame(alpha).iloc[:, -2:]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each (variable, moves, responds), under statsmodels' column names."""
        value, error = self.margeff.to_numpy().ravel(), self.margeff_se.to_numpy().ravel()
        table = wald_table(value, error, 0.0, alpha, self._fit.df)
        columns = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."]
        return pd.DataFrame(table, cell_index(self.margeff), columns)

    def summary(self, alpha: float = 0.05) -> Report:
        """The summary frame as a table."""
        frame = self.summary_frame(alpha).dropna(subset=["dy/dx"])
        frame.columns = ["dy/dx", "std err", "z", "P>|z|", *interval_headings(alpha)]
        frame[["z", "P>|z|"]] = np.char.mod("%.3f", frame[["z", "P>|z|"]].to_numpy())
        notes = ["At the means." if self._at == "mean" else _CASES[self._cases]]
        if (self._at, self._cases) == ("overall", "offered") and self._has_unequal_sets:
            notes.append(
                "The choice sets differ, so the effects of a move need not sum to 0. Those on the "
                "whole sample's shares do: pass cases='all'."
            )
        if jumps := [f"{label} from {start}" for label, start in self._references.items()]:
            notes.append(f"Discrete changes: {'; '.join(jumps)}.")
        return Report(
            "Marginal effects on the probabilities", [Table.of_frame(frame, decimals=6)], notes
        )


def _frame(population: Population, moves: dict[str, Move], cells: Array) -> pd.DataFrame:
    rows = [(label, mover) for label, move in moves.items() for mover in move.movers]
    levels = map(label_index, zip(*rows, strict=True), ("variable", "moves"))
    index = population.for_each_segment(in_order(list(levels)))
    responds = label_index(population.sample.alternatives, "responds")
    return pd.DataFrame(cells.reshape(len(index), -1), index, responds)
