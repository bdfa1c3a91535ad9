"""Willingness to pay and consumer surplus, as means over the support points of the tastes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._data.sample import Sample
from .._fitting.predictor import Predictor, map_predictors, sum_predictors
from .._kernels import dual
from .._kernels.arrays import Array
from .._kernels.dual import Quantity
from .._kernels.pairs import sum_by_cell
from .._messages import Note, count, listing, quote, warn
from ..exceptions import DataError, SpecificationError
from .fitted import FittedModel
from .responses import ratio
from .sensitivity import Change, Sensitivity


def _marginal_utility(block: Predictor, change: Change) -> Quantity:
    return block.at_mean_tastes().utility_slope(change.direction(block))


def _on_rows(fit: FittedModel, change: Change) -> Array:
    """Each row's marginal utility at the estimates."""

    def work(block: Predictor) -> Array:
        return block.at_mean_tastes().mean(_marginal_utility(block, change))

    return np.concatenate(map_predictors(fit.spec, fit.population.sample, fit.params, work))


def _cost_slope(fit: FittedModel, changes: Sensitivity, cost: Any) -> tuple[Change, Array]:
    change, spec = changes.derivative(cost), fit.spec
    layout = spec.design_info.layout
    if random := [
        spec.utility.coefficients[k]
        for k in spec.mixing.varying()
        if layout.column_of(k) in change.columns
    ]:
        raise SpecificationError(
            f"The cost coefficient {listing(random)} is random, and the mean of a ratio is not "
            "the ratio of the means (under a normal it does not exist). Refit with a fixed cost "
            "coefficient."
        )
    slope = _on_rows(fit, change)
    if not slope.any():
        raise SpecificationError(
            f"{quote(cost)} has no effect on utility, so it cannot serve as the cost."
        )
    if (slope > 0).any():
        text = (
            f"Utility rises with {quote(cost)} on some rows, so money values there have the wrong "
            "sign."
        )
        warn([Note(text, EstimationWarning)])
    return change, slope


def willingness_to_pay(
    fit: FittedModel, variables: list[Any], cost: Any, alpha: float, **uncertainty: Any
) -> pd.DataFrame:
    changes = Sensitivity(fit.spec.design_info, fit.population)
    money, directions = _cost_slope(fit, changes, cost), {}
    has_design = fit.spec.utility.has_design
    for name in variables:
        changes.check(name)
        if changes.is_numeric(name) and not (has_design and changes.is_dummy(name)):
            directions[str(name)] = changes.derivative(name)
            continue
        if not has_design:
            raise SpecificationError(f"{quote(name)} is categorical, so it has no derivative.")
        reference, *others = changes.levels(name)
        origin = changes.with_level(name, reference)
        for level in others:
            label = str(name) if changes.is_dummy(name) else f"{name}[{level}]"
            step = changes.with_level(name, level).values - origin.values
            directions[label] = origin._replace(values=step)
    return pd.concat(
        [
            _pay_for(fit, label, change, *money, alpha, uncertainty)
            for label, change in directions.items()
        ]
    )


def _pay_for(
    fit: FittedModel,
    label: str,
    change: Change,
    money: Change,
    money_slope: Array,
    alpha: float,
    uncertainty: dict[str, Any],
) -> pd.DataFrame:
    """One row if the ratio is the same throughout each case, and else one for each alternative."""
    sample, slope = fit.population.sample, _on_rows(fit, change)
    # An alternative counts in all of its cases, those where the value is 0 included.
    alt, size = sample.sets.alt, len(sample.alternatives)
    counted = np.all([np.bincount(alt, each != 0, size) > 0 for each in (slope, money_slope)], 0)[
        alt
    ]
    is_used = counted & (money_slope != 0)
    if not (is_used & (slope != 0)).any():
        raise SpecificationError(
            f"{quote(label)} and the cost never enter the same alternative's utility."
        )
    if free := len(np.unique(sample.sets.case[counted & (slope != 0) & ~is_used])):
        text = (
            f"The cost has no effect on utility on some rows of {count(free, 'case')}, so "
            f"{quote(label)} has no money value there. The mean leaves those rows out."
        )
        warn([Note(text, EstimationWarning)])
    case, weight = sample.sets.case, sample.sets.spread(sample.weight) * is_used
    first = slope[is_used] / money_slope[is_used]
    if np.allclose(first, first[np.searchsorted(case[is_used], case[is_used])], rtol=1e-7, atol=0):
        group, kept, names = 0 * alt, np.zeros(1, dtype=int), [label]
        weight /= np.maximum(np.bincount(case, is_used), 1)[case]
    else:
        group, kept = alt, np.unique(alt[is_used])
        names = [f"{label}:{sample.alternatives[j]}" for j in kept]

    def work(block: Predictor) -> Quantity:
        unused = ~is_used[block.rows, None]
        value = -_marginal_utility(block, change) / (
            _marginal_utility(block, money) * ~unused + unused
        )
        return sum_by_cell(
            block.at_mean_tastes().mean(value) * weight[block.rows], group[block.rows], size
        )

    totals = np.bincount(group, weight, size)
    table = fit.intervals(
        lambda params: ratio(sum_predictors(fit.spec, sample, params, work), totals)[kept],
        alpha,
        **uncertainty,
    )
    return table.set_axis(names)


def consumer_surplus(
    fit: FittedModel, changed: Sample, cost: Any, alpha: float, **uncertainty: Any
) -> pd.DataFrame:
    spec, base = fit.spec, fit.population.sample
    match = changed.case_labels.get_indexer(base.case_labels)
    if (match < 0).any() or changed.sets.n_cases != base.sets.n_cases:
        different = base.case_labels.symmetric_difference(changed.case_labels, sort=False)
        raise DataError(
            "Consumer surplus compares each case with itself, but the base and the scenario do "
            f"not both have the cases {listing(different)}."
        )
    money, slope = _cost_slope(fit, Sensitivity(spec.design_info, fit.population), cost)
    if not (paying := np.bincount(base.sets.case, slope != 0) > 0).all():
        raise DataError(
            f"{quote(cost)} has no effect in the cases {listing(base.case_labels[~paying])}, so "
            "their utility has no money value."
        )

    def value_of_money(block: Predictor) -> tuple[Quantity, Quantity]:
        """By case, and by row."""
        cases, found = block.sample.sets.groups, block.by_point
        by_row = -block.utility_slope(money.direction(block)) * found.root_scale()
        weight = (found.prob + 1e-150) * (slope[block.rows, None] != 0)
        return cases.total(weight * by_row) / cases.total(weight), by_row

    def has_one_value(block: Predictor) -> bool:
        (by_case, by_row), enters = value_of_money(block), slope[block.rows] != 0
        return np.allclose(by_row[enters], block.sample.sets.spread(by_case)[enters], 1e-6, 0)

    if not all(map_predictors(spec, base, fit.params, has_one_value)):
        text = (
            f"The marginal utility of {quote(cost)} differs between alternatives (a nonlinear or "
            "alternative-specific cost, or RU1 with unequal lambdas). The log-sum is divided by "
            "its probability-weighted mean, which is only an approximation."
        )
        warn([Note(text, EstimationWarning)])

    def work(block: Predictor) -> Quantity:
        # Each person keeps the same tastes, so the gain is taken point by point.
        after = block.in_scenario(changed.take(match[block.span]))
        gain = (after.by_point.logsum() - block.by_point.logsum()) / value_of_money(block)[0]
        return dual.times(after.sample.weight[None], block.mean(gain, by_case=True))

    def surplus(params: Quantity) -> Quantity:
        total = sum_predictors(spec, base, params, work)
        return dual.concatenate([total / changed.weight.sum(), total])

    return fit.intervals(surplus, alpha, **uncertainty).set_axis(["mean", "total"])
