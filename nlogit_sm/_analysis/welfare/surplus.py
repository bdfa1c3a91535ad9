"""Consumer surplus, as a mean over the support points of the tastes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._data.sample import Sample
from ..._messages import Note, listing, quote, warn
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._numerics.dual import Quantity, sum_by_cell
from ..._parts.predictor import Predictor, map_predictors, sum_predictors
from ..._parts.specification import Specification
from ...exceptions import DataError
from ..effects.responses import ratio
from ..effects.sensitivity import Change, Sensitivity
from ..fitted import FittedModel, Uncertainty
from ..populations.population import Population, labelled
from .money_values import Cost, money_intervals, warn_of_a_weak_cost


def consumer_surplus(
    fit: FittedModel,
    bases: Sequence[Population],
    changed: Sequence[Population],
    cost: Any,
    how: Uncertainty,
) -> pd.DataFrame:
    pairs = zip(bases, changed, strict=True)
    tables = [_gain(fit, base, new.sample, cost, how) for base, new in pairs]
    warn(changed[0].notes)
    return labelled(bases, tables)


def _gain(
    fit: FittedModel, population: Population, changed: Sample, cost: Any, how: Uncertainty
) -> pd.DataFrame:
    spec, base = fit.spec, population.sample
    match = changed.case_labels.get_indexer(base.case_labels)
    if (match < 0).any() or changed.sets.n_cases != base.sets.n_cases:
        different = base.case_labels.symmetric_difference(changed.case_labels, sort=False)
        raise DataError(
            "Consumer surplus compares each case with itself, but the base and the scenario do "
            f"not both have the cases {listing(different)}. For other people, pass them unchanged "
            "as population=. A case that loses every alternative has no surplus."
        )
    found = value_of_money(fit, population, cost)
    warn_of_a_weak_cost(fit, found, how)
    in_turn = np.arange(2 * base.n_segments).reshape(2, -1).T.ravel()

    def surplus(params: Quantity) -> Quantity:
        total = total_gain(spec, base, changed, match, found.change, found.slope != 0, params)
        return dual.concatenate([ratio(total, changed.segment_weights), total])[in_turn]

    table = money_intervals(fit, surplus, found, how)
    return table.set_axis(population.for_each_segment(pd.Index(["mean", "total"])))


def value_of_money(fit: FittedModel, population: Population, cost: Any) -> Cost:
    """The cost, once it is known to give each case's utility a value."""
    found, base = Cost(fit, Sensitivity(fit, population), cost), population.sample
    found.require_means()
    enters = found.slope != 0
    if not (paying := np.bincount(base.sets.case, enters) > 0).all():
        raise DataError(
            f"{quote(cost)} has no effect in the cases {listing(base.case_labels[~paying])}, so "
            "their utility has no money value."
        )

    def has_one_value(block: Predictor) -> bool:
        by_case, by_row = map(dual.value_of, _marginal_utility(block, found.change, enters))
        own = enters[block.rows]
        return np.allclose(by_row[own], block.sample.sets.spread(by_case)[own], 1e-6, 0)

    if not all(map_predictors(fit.spec, base, fit.params, has_one_value)):
        text = (
            f"The marginal utility of {quote(cost)} differs between alternatives (a nonlinear or "
            "alternative-specific cost, or RU1 with unequal lambdas). The log-sum is divided by "
            "its probability-weighted mean, which is only an approximation."
        )
        warn([Note(text, EstimationWarning)])
    return found


def _marginal_utility(block: Predictor, money: Change, enters: Array) -> tuple[Quantity, Quantity]:
    """Of money: by case, and by row."""
    cases, found = block.sample.sets.groups, block.by_point
    by_row = -block.utility_slope(money.direction(block)) * found.root_scale()
    weight = (found.prob + 1e-150) * enters[block.rows, None]
    return cases.total(weight * by_row) / cases.total(weight), by_row


def total_gain(
    spec: Specification,
    base: Sample,
    changed: Sample,
    match: Array | None,
    money: Change,
    enters: Array,
    params: Quantity,
) -> Quantity:
    """By segment. ``match`` is each case's place in ``changed``, if that is another."""

    def work(block: Predictor) -> Quantity:
        # Each person keeps the same tastes, so the gain is taken point by point.
        after = block.in_scenario(changed.take(block.span if match is None else match[block.span]))
        gain = after.by_point.logsum() - block.by_point.logsum()
        gain = gain / _marginal_utility(block, money, enters)[0]
        total = block.mean(gain, by_case=True) * after.sample.weight
        return sum_by_cell(total, block.sample.segments, base.n_segments)

    return sum_predictors(spec, base, params, work)
