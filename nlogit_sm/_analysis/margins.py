"""Marginal effects on the choice probabilities."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.labels import as_list
from .._fitting.predictor import Predictor, sum_predictors
from .._kernels import dual
from .._kernels.dual import Quantity
from .._messages import check_flag, check_option
from .._progress import shows_progress
from .._report import Displayed, Report, Table
from ..exceptions import SpecificationError
from .fitted import FittedModel, wald_interval, z_test
from .responses import Move, Responses, ratio
from .sensitivity import Sensitivity


class MarginalEffects(Displayed):
    r"""Effects :math:`\partial P_k / \partial x_j`, or discrete changes from a reference level.

    Rows are (variable, moves), and columns the alternative that responds. A case-level variable
    moves for all alternatives at once, and its row is labelled ``"all"``.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : DataFrame
    """

    def __init__(self, fit: FittedModel, at: str, variables: Any, dummy: bool) -> None:
        fit.refuse_repeats()
        self._fit, self._at = fit, check_option("at", at, ("overall", "mean"))
        dummy = check_flag("dummy", dummy)
        design_info = fit.spec.design_info
        changes = Sensitivity(design_info, fit.population, at_means=self._at == "mean")
        structural = (design_info.keys.alt, design_info.keys.case)
        names = (
            [
                n
                for n in design_info.features.variables
                if n not in structural and changes.can_move(n)
            ]
            if variables is None
            else as_list(variables)
        )
        if not names:
            raise SpecificationError(
                "The model has constants only, so there is no variable to move."
            )
        self._effects: dict[str, Move] = {}
        for name in names:
            changes.check(name)
            respond = partial(Move, changes.sample, changes.is_case_level(name))
            if changes.is_numeric(name) and not (dummy and changes.is_dummy(name)):
                self._effects[name] = respond(changes.derivative(name))
                continue
            reference, *others = changes.levels(name)
            origin = changes.with_level(name, reference)
            for level in others:
                label = name if changes.is_dummy(name) else f"{name}[{level}]"
                self._effects[label] = respond(changes.with_level(name, level), origin)
        ends = np.cumsum([np.prod(move.shape) for move in self._effects.values()])
        pairs = zip(
            self._effects.items(), np.split(self._means(fit.params), ends[:-1]), strict=True
        )
        parts = {label: move.frame(cells) for (label, move), cells in pairs}
        self.margeff = pd.concat(parts, names=["variable"])

    def _means(self, params: Quantity) -> Quantity:
        moves = list(self._effects.values())

        def work(block: Predictor) -> Quantity:
            responses = Responses(block, times_prob=True)
            kinds = {move.case_level: move for move in moves}
            weights = {kind: responses.weights(move) for kind, move in kinds.items()}
            totals = [responses.total(move) for move in moves]
            return dual.concatenate([*totals, *(weights[move.case_level] for move in moves)])

        sums = sum_predictors(self._fit.spec, moves[0].sample, params, work)
        return ratio(sums[: len(sums) // 2], sums[len(sums) // 2 :])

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
        labels = [(*row, column) for row in self.margeff.index for column in self.margeff.columns]
        value, error = self.margeff.to_numpy().ravel(), self.margeff_se.to_numpy().ravel()
        return pd.DataFrame(
            np.column_stack(
                [
                    value,
                    error,
                    *z_test(value, error, self._fit.df),
                    *wald_interval(value, error, alpha, self._fit.df),
                ]
            ),
            pd.MultiIndex.from_tuples(labels, names=["variable", "moves", "responds"]),
            ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."],
        )

    def summary(self, alpha: float = 0.05) -> Report:
        """The summary frame as a table."""
        frame = self.summary_frame(alpha).dropna(subset=["dy/dx"])
        frame.columns = ["dy/dx", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        frame[["z", "P>|z|"]] = np.char.mod("%.3f", frame[["z", "P>|z|"]].to_numpy())
        notes = [
            "At the means."
            if self._at == "mean"
            else "Means over the cases that offer both alternatives."
        ]
        if jumps := [str(label) for label, r in self._effects.items() if r.origin is not None]:
            notes.append(f"Discrete changes from 0 or from the first level: {', '.join(jumps)}.")
        return Report(
            "Marginal effects on the probabilities", [Table.of_frame(frame, decimals=6)], notes
        )
