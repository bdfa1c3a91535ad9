"""Willingness to pay and consumer surplus."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._data.sample import Sample
from .._kernels.arrays import Array
from .._messages import Note, count, listing, quote, warn
from ..exceptions import DataError, SpecificationError
from .fitted import FittedModel
from .responses import ratio
from .sensitivity import Sensitivity


class _MarginalUtility:
    """The derivative of each row's utility with respect to a variable, for any parameters."""

    def __init__(self, fit: FittedModel, direction: Array) -> None:
        self._block, self._direction = fit.family.predictor(fit.sample), direction
        self.enters = self(fit.params) != 0

    def __call__(self, params: Array) -> Array:
        return self._block.utility_slope(params, self._block.sample.values, self._direction)


def _cost_slope(fit: FittedModel, changes: Sensitivity, cost: Any) -> _MarginalUtility:
    direction = changes.derivative(cost)
    if random := fit.family.random_among(direction):
        raise SpecificationError(
            f"The cost coefficient {listing(random)} is random, and the mean of a ratio is not "
            "the ratio of the means (under a normal it does not exist). Refit with a fixed cost "
            "coefficient."
        )
    slope = _MarginalUtility(fit, direction)
    if not slope.enters.any():
        raise SpecificationError(
            f"{quote(cost)} has no effect on utility, so it cannot serve as the cost."
        )
    if (slope(fit.params) > 0).any():
        text = (
            f"Utility rises with {quote(cost)} on some rows, so money values there have the wrong "
            "sign."
        )
        warn([Note(text, EstimationWarning)])
    return slope


def willingness_to_pay(
    fit: FittedModel, variables: list[Any], cost: Any, alpha: float, **uncertainty: Any
) -> pd.DataFrame:
    sample, changes = fit.population.sample, Sensitivity(fit.family.design_info, fit.population)
    money = _cost_slope(fit, changes, cost)
    directions = {}
    for name in variables:
        changes.check(name)
        if changes.is_numeric(name) and not (fit.family.linear and changes.is_dummy(name)):
            directions[str(name)] = changes.derivative(name)
            continue
        if not fit.family.linear:
            raise SpecificationError(f"{quote(name)} is categorical, so it has no derivative.")
        reference, *others = changes.levels(name)
        for level in others:
            label = str(name) if changes.is_dummy(name) else f"{name}[{level}]"
            directions[label] = changes.with_level(name, level) - changes.with_level(
                name, reference
            )
    tables = []
    for label, direction in directions.items():
        tables.append(
            _pay_for(
                fit, sample, label, _MarginalUtility(fit, direction), money, alpha, uncertainty
            )
        )
    return pd.concat(tables)


def _pay_for(
    fit: FittedModel,
    sample: Sample,
    label: str,
    slope: _MarginalUtility,
    money: _MarginalUtility,
    alpha: float,
    uncertainty: dict[str, Any],
) -> pd.DataFrame:
    """One row if the ratio is the same throughout each case, and else one for each alternative."""
    # An alternative counts in all of its cases, those where the value is 0 included.
    alt, size = sample.sets.alt, len(sample.alternatives)
    has_both = [np.bincount(alt, each.enters, size) > 0 for each in (slope, money)]
    counted = np.all(has_both, axis=0)[alt]
    rows = np.flatnonzero(counted & money.enters)
    if free := len(np.unique(sample.sets.case[counted & slope.enters & ~money.enters])):
        text = (
            f"The cost has no effect on utility on some rows of {count(free, 'case')}, so "
            f"{quote(label)} has no money value there. The mean leaves those rows out."
        )
        warn([Note(text, EstimationWarning)])
    if not len(rows):
        raise SpecificationError(
            f"{quote(label)} and the cost never enter the same alternative's utility."
        )
    case, weight = sample.sets.case[rows], sample.sets.spread(sample.weight)[rows]

    def per_row(params: Array) -> Array:
        return -slope(params)[rows] / money(params)[rows]

    first = per_row(fit.params)
    if np.allclose(first, first[np.searchsorted(case, case)], rtol=1e-7, atol=0):
        group, names, weight = (
            np.zeros(len(rows), dtype=int),
            [label],
            weight / np.bincount(case)[case],
        )
    else:
        alts, group = np.unique(sample.sets.alt[rows], return_inverse=True)
        names = [f"{label}:{sample.alternatives[j]}" for j in alts]
    table = fit.intervals(
        lambda params: ratio(
            np.bincount(group, weight * per_row(params)), np.bincount(group, weight)
        ),
        alpha,
        **uncertainty,
    )
    return table.set_axis(names)


def consumer_surplus(
    fit: FittedModel, changed: Sample, cost: Any, alpha: float, **uncertainty: Any
) -> pd.DataFrame:
    family, base = fit.family, fit.population.sample
    sets = base.sets
    match = changed.case_labels.get_indexer(base.case_labels)
    if (match < 0).any() or changed.sets.n_cases != sets.n_cases:
        different = base.case_labels.symmetric_difference(changed.case_labels, sort=False)
        raise DataError(
            "Consumer surplus compares each case with itself, but the base and the scenario do "
            f"not both have the cases {listing(different)}."
        )
    money = _cost_slope(fit, Sensitivity(family.design_info, fit.population), cost)
    if not (paying := np.bincount(sets.case, money.enters) > 0).all():
        raise DataError(
            f"{quote(cost)} has no effect in the cases {listing(base.case_labels[~paying])}, so "
            "their utility has no money value."
        )
    before, after = family.predictor(base), family.predictor(changed)

    def value_of_money(params: Array) -> Array:
        weight = money.enters * np.maximum(np.exp(before.log_prob(params, base.values)), 1e-300)
        return -sets.total(weight * money(params) * before.root_scale(params)) / sets.total(weight)

    by_row = -money(fit.params) * before.root_scale(fit.params)
    if not np.allclose(
        by_row[money.enters],
        sets.spread(value_of_money(fit.params))[money.enters],
        rtol=1e-6,
        atol=0,
    ):
        text = (
            f"The marginal utility of {quote(cost)} differs between alternatives (a nonlinear or "
            "alternative-specific cost, or RU1 with unequal lambdas). The log-sum is divided by "
            "its probability-weighted mean, which is only an approximation."
        )
        warn([Note(text, EstimationWarning)])

    def surplus(params: Array) -> Array:
        gain = after.logsum(params, changed.values)[match] - before.logsum(params, base.values)
        total = changed.weight[match] @ (gain / value_of_money(params))
        return np.array([total / changed.weight.sum(), total])

    return fit.intervals(surplus, alpha, **uncertainty).set_axis(["mean", "total"])
