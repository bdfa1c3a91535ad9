"""Marginal effects on the choice probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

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
from ..populations.edits import edited
from ..populations.population import Population, labelled
from .case_effects import CaseEffects
from .logit_margins import has_closed_form, mean_margins
from .responses import Move, Responses, cell_index, ratio
from .sensitivity import Sensitivity

_CASES = {
    "offered": "Means over the cases that offer both alternatives.",
    "all": "Means over all cases, with no effect in those that lack either alternative.",
}

_AT = {
    "overall": "",
    "mean": "At the means.",
    "median": "At the medians.",
    "zero": "With the variables at 0, or at their reference levels.",
    "all": "For each case.",
}

# Under statsmodels' headings.
_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "eydx": "d(lny)/dx", "dyex": "dy/d(lnx)"}

_MOST_CASE_ROWS = 60


class MarginOptions(NamedTuple):
    at: str
    method: str
    variables: Any
    dummy: bool
    counts: bool
    cases: str

    def checked(self) -> MarginOptions:
        own = MarginOptions(
            check_option("at", self.at, _AT),
            check_option("method", self.method, _METHODS),
            self.variables,
            check_flag("dummy", self.dummy),
            check_flag("count", self.counts),
            check_option("cases", self.cases, _CASES),
        )
        if own.cases == "all" and own.at != "overall":
            raise SpecificationError(
                f"cases='all' is a mean over the cases, and at={own.at!r} takes none. Leave one of "
                "them out."
            )
        if own.cases == "all" and not own.times_prob:
            raise SpecificationError(
                "cases='all' includes cases that lack an alternative, whose probability has no "
                "log. Use it with method='dydx' or 'dyex'."
            )
        if own.counts and own.in_logs:
            raise SpecificationError(
                f"count=True takes steps of one unit, and method={own.method!r} those of one per "
                "cent. Use it with method='dydx' or 'eydx'."
            )
        return own

    @property
    def times_prob(self) -> bool:
        return self.method.startswith("dy")

    @property
    def in_logs(self) -> bool:
        return self.method.endswith("ex")


class MarginalEffects(Displayed):
    r"""Effects :math:`\partial P_k / \partial x_j`, or discrete changes from a reference level.

    Rows are (variable, moves), and columns the alternative that responds. A case-level variable
    moves for all alternatives at once, and its row is labelled ``"all"``. The options
    ``at=`` and ``by=`` add outer levels to the rows, and ``at="all"`` adds one for the case.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : DataFrame
    """

    def __init__(
        self, fit: FittedModel, populations: Sequence[Population], options: MarginOptions
    ) -> None:
        self._fit, self._options = fit, options
        self._references: dict[str, str] = {}
        self._counts: dict[str, None] = {}
        self._effects = list(map(self._moves, populations))
        sample = populations[0].sample
        self._has_unequal_sets = bool((sample.sets.sizes < len(sample.alternatives)).any())
        if options.at == "all":
            tables = [part.frame(list(self._effects[0])) for part in self._by_case]
            self.margeff = labelled(populations, tables, self._by_case[0].segment)
        else:
            parts = np.split(dual.value_of(self._means(fit.params)), len(populations))
            tables = list(map(_frame, populations, self._effects, parts))
            self.margeff = labelled(populations, tables)
        if fit.spec.design_info.features.is_raw and not (options.in_logs and options.at == "zero"):
            self._warn_of_zeros()

    @cached_property
    def _by_case(self) -> list[CaseEffects]:
        times_prob = self._options.times_prob
        return [CaseEffects(self._fit, list(each.values()), times_prob) for each in self._effects]

    def _variables(self, changes: Sensitivity) -> list[Any]:
        if (given := self._options.variables) is not None:
            names = as_list(given)
        else:
            names = _movable(self._fit, changes)
            left_out = [n for n in names if self._options.in_logs and changes.is_discrete(n, False)]
            names = [name for name in names if name not in left_out]
            text = (
                f"{listing(left_out)} has levels, which cannot rise by one per cent, so it is left "
                "out. Use method='dydx' or 'eydx' for its discrete changes."
            )
            if left_out and not names:
                raise SpecificationError(text)
            warn([Note(text, ValueWarning)] if left_out else [])
        if not names:
            raise SpecificationError(
                "The model has constants only, so there is no variable to move."
            )
        return names

    def _moves(self, population: Population) -> dict[str, Move]:
        options, moves = self._options, {}
        centre = {"mean": "mean", "zero": "mean", "median": "median"}.get(options.at)
        changes = Sensitivity(self._fit, population, centre)
        for name in self._variables(changes):
            changes.check(name)
            kind = changes.kinds[name]
            respond = partial(Move, changes.sample, kind.is_case_level)
            if not options.in_logs and changes.is_discrete(name, options.dummy):
                for label, origin, end, reference in changes.jumps(name):
                    moves[label], self._references[label] = respond(end, origin), reference
                continue
            if options.counts and changes.kinds.is_count(name):
                moves[name], self._counts[name] = respond(*changes.either_side(name), 2.0), None
                continue
            moves[name] = respond(
                (changes.in_logs if options.in_logs else changes.derivative)(name)
            )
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
        if self._options.times_prob and has_closed_form(self._fit.spec, moves):
            return mean_margins(moves, params)
        sample, sizes = moves[0].sample, [np.prod(move.shape) for move in moves]

        def work(block: Predictor) -> Quantity:
            responses = Responses(block, self._options.times_prob)
            kinds = {move.case_level: move for move in moves}
            weights = {kind: responses.weights(move) for kind, move in kinds.items()}
            totals = [responses.total(move) for move in moves]
            return dual.concatenate([*totals, *(weights[move.case_level] for move in moves)])

        sums = sum_predictors(self._fit.spec, sample, params, work)
        segment = np.concatenate([np.arange(n) * sample.n_segments // n for n in sizes])
        totals, weights = sums[: len(segment)], sums[len(segment) :]
        if self._options.cases == "all":
            weights = sample.segment_weights[segment]
        return ratio(totals, weights)[np.argsort(segment, kind="stable")]

    @cached_property
    @shows_progress("Standard errors of the marginal effects")
    def margeff_se(self) -> pd.DataFrame:
        if self._options.at == "all":
            errors = np.concatenate([part.errors() for part in self._by_case])
        else:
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
        columns = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."]
        heading = _METHODS[self._options.method]
        return pd.DataFrame(table, cell_index(self.margeff), [heading, *columns])

    def summary(self, alpha: float = 0.05) -> Report:
        """The summary frame as a table."""
        options, heading = self._options, _METHODS[self._options.method]
        frame = self.summary_frame(alpha).dropna(subset=[heading])
        notes = [_AT[options.at] or _CASES[options.cases]]
        if options.at == "all" and len(frame) > _MOST_CASE_ROWS:
            notes.append(f"The first {_MOST_CASE_ROWS} of {len(frame):,} rows; .margeff has all.")
            frame = frame.head(_MOST_CASE_ROWS)
        frame.columns = [heading, "std err", "z", "P>|z|", *interval_headings(alpha)]
        frame[["z", "P>|z|"]] = np.char.mod("%.3f", frame[["z", "P>|z|"]].to_numpy())
        is_usual = (options.at, options.cases) == ("overall", "offered") and options.times_prob
        if is_usual and self._has_unequal_sets:
            notes.append(
                "The choice sets differ, so the effects of a move need not sum to 0. Those on the "
                "whole sample's shares do: pass cases='all'."
            )
        if jumps := [f"{label} from {start}" for label, start in self._references.items()]:
            notes.append(f"Discrete changes: {'; '.join(jumps)}.")
        if self._counts:
            notes.append(
                f"Half of the change from 1 below to 1 above: {listing(self._counts, 20)}."
            )
        title = f"Marginal effects on the {'' if options.times_prob else 'log '}probabilities"
        return Report(title, [Table.of_frame(frame, decimals=6, errors="std err")], notes)


def _movable(fit: FittedModel, changes: Sensitivity) -> list[Any]:
    design_info = fit.spec.design_info
    structural = [design_info.keys.alt, design_info.keys.case]
    structural += [] if design_info.control is None else design_info.control.names
    return [
        n for n in design_info.features.variables if n not in structural and changes.can_move(n)
    ]


def at_zero(fit: FittedModel, population: Population, shift: Any) -> Population:
    """What the population sets or shifts applies on top of that."""
    changes = Sensitivity(fit, population)
    zeros = {
        name: 0 if changes.kinds[name].is_numeric else changes.kinds.levels(name)[0][1]
        for name in _movable(fit, changes)
    }
    return edited(fit, population, {"at": zeros, "replace": population.at, "shift": shift})


def _frame(population: Population, moves: dict[str, Move], cells: Array) -> pd.DataFrame:
    rows = [(label, mover) for label, move in moves.items() for mover in move.movers]
    levels = map(label_index, zip(*rows, strict=True), ("variable", "moves"))
    index = population.for_each_segment(in_order(list(levels)))
    responds = label_index(population.sample.alternatives, "responds")
    return pd.DataFrame(cells.reshape(len(index), -1), index, responds)
