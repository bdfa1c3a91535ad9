"""The money value of a change, -(dV/dx) / (dV/dcost), and intervals that suit a ratio."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._data.sample import Sample
from ..._messages import Note, count, listing, quote, warn
from ..._names import spelt
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._numerics.choice_sets import ChoiceSets
from ..._numerics.dual import Quantity
from ..._parts.predictor import Predictor, map_predictors
from ...exceptions import SpecificationError
from ..effects.sensitivity import Change, Sensitivity
from ..fitted import FittedModel, Function, Uncertainty
from ..ratios import fieller_intervals, warn_of_a_weak_denominator

_Result = TypeVar("_Result")


def _typical_slope(fit: FittedModel, sample: Sample, change: Change) -> Array:
    """Each row's marginal utility at the mean tastes."""

    def work(block: Predictor) -> Array:
        typical = block.at_mean_tastes()
        return dual.value_of(typical.mean(typical.utility_slope(change.direction(block))))

    return np.concatenate(map_predictors(fit.spec, sample, fit.params, work, 4))


class Cost:
    """The variable that gives utility its money value. ``obstacle`` is why means do not exist."""

    def __init__(self, fit: FittedModel, changes: Sensitivity, name: Any) -> None:
        spec, sample = fit.spec, changes.sample
        self._fit, self.name, self.change = fit, name, changes.derivative(name)
        self.sample, self.slope = sample, _typical_slope(fit, sample, self.change)
        if not self.slope.any():
            raise SpecificationError(
                f"{quote(name)} has no effect on utility, so it cannot serve as the cost."
            )
        self.coefficients = spec.utility.behind(
            sample, self.change.columns, np.arange(sample.sets.n_rows)
        )
        varying = [k for k in self.coefficients if k in spec.mixing.varying()]

        paying = self.slope[self.slope != 0]
        is_uniform = np.allclose(paying, paying[0], rtol=1e-6, atol=0)
        self.is_one_number = not varying and (len(self.coefficients) == 1 or is_uniform)

        def extremes(block: Predictor) -> Array:
            ends = block.of_population(self.coefficients, "extremes")
            slope = dual.value_of(ends.utility_slope(self.change.direction(block)))
            slope = slope[self.slope[block.rows] != 0]
            crosses = (slope.min(axis=1) < 0) & (slope.max(axis=1) > 0) & (not spec.mixing.classes)
            return np.array([(crosses | (slope == 0).any(axis=1)).any(), (slope > 0).any()])

        reaches_zero, rises = False, (self.slope > 0).any()
        if varying:
            reaches_zero, rises = np.any(
                map_predictors(spec, sample, fit.params, extremes, 2 ** min(len(varying) + 2, 9)),
                axis=0,
            )
        self.obstacle = (
            f"The cost coefficient {listing([spec.utility.coefficients[k] for k in varying])} is "
            "random and reaches 0, where money values are infinite, so they have no mean or "
            "variance. Make it lognormal or fixed, or use wtp_space=."
            if reaches_zero
            else ""
        )
        if rises and not reaches_zero:
            text = (
                f"Utility rises with {quote(name)} on some rows or in some class, so money values "
                "there have the wrong sign."
            )
            warn([Note(text, EstimationWarning)])

    def weakest_slope(self, params: Quantity) -> Quantity:
        """Its marginal utility on the row where that is least, for each class if there are any.

        A utility function may bend to 0 at the edge of the data, so it has the median row. Each
        is measured against the errors' mean scale, which no origin or base of theirs changes.
        """
        sample, spec, paying = self.sample, self._fit.spec, np.flatnonzero(self.slope)
        is_raw = spec.design_info.features.is_raw
        place = len(paying) // 2 if is_raw else 0
        row = int(paying[np.argpartition(np.abs(self.slope[paying]), place)[place]])
        case = sample.sets.case[row]
        span = slice(0, sample.sets.n_cases) if is_raw else slice(case, case + 1)
        block = Predictor(spec, sample, params, span)
        slope = block.at_mean_tastes().utility_slope(self.change.direction(block))
        slope = dual.flatten(slope[row - block.rows.start : row - block.rows.start + 1])
        return slope * dual.exp(-self._fit.mean_log_scale(params))

    def require_means(self) -> None:
        if self.obstacle:
            raise SpecificationError(f"{self.obstacle} wtp_distribution gives the percentiles.")


class Target(NamedTuple):
    """Something to pay for. For a coefficient, ``rows`` marks those that have it."""

    label: str
    change: Change
    rows: Array | None = None


def targets(fit: FittedModel, changes: Sensitivity, names: list[Any]) -> Iterator[Target]:
    """Each variable, or each level of one, or a coefficient such as a constant."""
    design_info, sample = fit.spec.design_info, changes.sample
    for name in names:
        if name not in design_info.features.variables and (
            (name := spelt(name, design_info.names)) in design_info.names
        ):
            slot = design_info.names.index(name)
            column = sample.layout.column_of(slot)
            rows = (sample.layout.slots[column] == slot)[sample.sets.alt]
            yield Target(name, Change(np.array([column]), 1.0 * rows[:, None]), rows)
            continue
        changes.check(name, design_info.names)
        if not changes.is_discrete(name, dummy=not design_info.features.is_raw):
            yield Target(str(name), changes.derivative(name))
            continue
        if design_info.features.is_raw:
            raise SpecificationError(f"{quote(name)} is categorical, so it has no derivative.")
        for label, origin, end, reference in changes.jumps(name):
            if changes.kinds[name].is_dummy and changes.kinds.rivals(name).cover_all:
                text = (
                    f"One of its dummies is always 1, so {quote(name)} is valued from {reference}."
                )
                warn([Note(text, EstimationWarning)])
            yield Target(label, origin._replace(values=end.values - origin.values))


class MoneyValues:
    """One target's values on the distinct rows that count, each with a weight and a group.

    There is one group if the value is the same throughout each case, and else one for each
    alternative. Each segment has such groups in turn.
    """

    def __init__(self, fit: FittedModel, target: Target, cost: Cost) -> None:
        self._spec, sample = fit.spec, cost.sample
        sets, slope = sample.sets, _typical_slope(fit, sample, target.change)
        rows, paying = _rows_that_count(sample, target, slope, cost.slope)
        case, first = sets.case[rows], slope[rows] / cost.slope[paying]
        weight, group, self.names = sample.weight[case], 0 * rows, [target.label]
        if np.allclose(first, first[np.searchsorted(case, case)], rtol=1e-7, atol=0):
            weight = weight / np.bincount(case)[case]
        else:
            alts, group = np.unique(sets.alt[rows], return_inverse=True)
            self.names = [f"{target.label}:{sample.alternatives[j]}" for j in alts]
        self.n_groups = len(self.names) * sample.n_segments
        group = sample.segments[case] * len(self.names) + group
        self._coefficients = sorted(
            {*cost.coefficients, *fit.spec.utility.behind(sample, target.change.columns, rows)}
        )
        self.is_linear = not set(cost.coefficients) & set(fit.spec.mixing.varying())
        self._changes = target.change, cost.change
        if fit.spec.design_info.features.is_raw:
            self.sample, self._paying_alt = sample, sets.alt
            self.weight: Array = np.zeros(sets.n_rows)
            self.group: Array = np.zeros(sets.n_rows, dtype=int)
            self.weight[rows], self.group[rows] = weight, group
            return
        traits = sample.columns(fit.spec.design_info.features.last_columns("membership"))[rows]
        own, money = target.change.values[rows], cost.change.values[paying]
        keys = pd.DataFrame(
            np.column_stack([own, money, traits, group, sets.alt[rows], sets.alt[paying]])
        )
        kind = pd.factorize(pd.util.hash_pandas_object(keys, index=False))[0]
        kept = np.empty(kind.max() + 1, dtype=int)
        kept[kind] = np.arange(len(kind))
        alone = ChoiceSets(np.arange(len(kept) + 1), sets.alt[rows[kept]])
        self.sample = sample.select(alone, case[kept], rows[kept])
        self._paying_alt = sets.alt[paying[kept]]
        self.weight, self.group = np.bincount(kind, weight), group[kept]
        self._changes = (
            target.change._replace(values=own[kept]),
            cost.change._replace(values=money[kept]),
        )

    def map(
        self, params: Quantity, purpose: str, work: Callable[[Predictor, slice, Quantity], _Result]
    ) -> list[_Result]:
        """``work`` gets the points of a block, its rows, and the values there."""

        def on_block(block: Predictor) -> _Result:
            points = block.of_population(self._coefficients, purpose)
            sets, unused = block.sample.sets, self.weight[block.rows, None] == 0
            paying = replace(
                block.sample, sets=ChoiceSets(sets.offsets, self._paying_alt[block.rows])
            )
            own, money = (change.direction(block) for change in self._changes)
            per_unit = points.in_scenario(paying).utility_slope(money) * ~unused + unused
            return work(points, block.rows, -points.utility_slope(own) / per_unit)

        first = Predictor(self._spec, self.sample, dual.value_of(params), slice(0, 1))
        n_points = first.of_population(self._coefficients, purpose).tastes.log_weight.shape[1]
        return map_predictors(self._spec, self.sample, params, on_block, n_points)


def _rows_that_count(
    sample: Sample, target: Target, slope: Array, money: Array
) -> tuple[Array, Array]:
    """With the row whose cost values each. An alternative counts in all of its cases."""
    sets, size, pays = sample.sets, len(sample.alternatives), money != 0
    paying = np.arange(sets.n_rows)
    if target.rows is None:
        counted = np.all([np.bincount(sets.alt, each != 0, size) > 0 for each in (slope, money)], 0)
        counted = counted[sets.alt] if slope.any() else pays  # an interaction may be set to 0
    else:
        # A constant may belong to an alternative without a cost, such as choosing nothing.
        first = np.minimum.reduceat(np.where(pays, paying, sets.n_rows), sets.starts)
        counted, paying = target.rows, np.where(pays, paying, sets.spread(first))
        pays = paying < sets.n_rows
    if not (counted & pays).any():
        raise SpecificationError(
            f"{quote(target.label)} and the cost never enter the same alternative's utility."
        )
    if free := len(np.unique(sets.case[counted & (slope != 0) & ~pays])):
        text = (
            f"The cost has no effect on utility on some rows of {count(free, 'case')}, so "
            f"{quote(target.label)} has no money value there. The mean leaves those rows out."
        )
        warn([Note(text, EstimationWarning)])
    rows = np.flatnonzero(counted & pays)
    return rows, paying[rows]


def money_intervals(
    fit: FittedModel, ratio: Function, cost: Cost, how: Uncertainty
) -> pd.DataFrame:
    """The intervals of amounts of money, by any method that suits a ratio."""
    if how.method_among("delta", "fieller", "krinsky-robb") != "fieller":
        return fit.intervals(ratio, how)
    if not cost.is_one_number:
        raise SpecificationError(
            f"Fieller's interval needs one denominator, but the effect of {quote(cost.name)} "
            "differs between people or rows. Use method='krinsky-robb'."
        )
    subject = f"The effect of {quote(cost.name)}"
    return fieller_intervals(fit, ratio, cost.weakest_slope, subject, how.alpha)


def warn_of_a_weak_cost(
    fit: FittedModel, cost: Cost, how: Uncertainty, *, has_fieller: bool = True
) -> None:
    if how.is_delta:
        better = "fieller" if has_fieller and cost.is_one_number else "krinsky-robb"
        subject = f"The effect of {quote(cost.name)}"
        warn_of_a_weak_denominator(fit, cost.weakest_slope, subject, better)
