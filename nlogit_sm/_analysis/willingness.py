"""Willingness to pay: its mean over cases and tastes, and its distribution."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._data.rows import case_groups
from .._fitting.predictor import Predictor
from .._kernels import dual
from .._kernels.arrays import Array
from .._kernels.dual import Dual, Quantity
from .._kernels.pairs import sum_by_cell
from .._messages import Note, check_option, warn
from ..exceptions import SpecificationError
from .fieller import fieller_intervals, warn_of_a_weak_cost
from .fitted import FittedModel
from .money_values import Cost, MoneyValues, targets
from .responses import ratio
from .sensitivity import Sensitivity

# A percentile's derivative is the mean over the points within this much probability of it.
_WINDOW = 0.005
_MOST_POINTS = 400_000


def _moment(values: MoneyValues, params: Quantity, centre: Quantity = None) -> Quantity:
    """Each group's mean or, given that, its variance."""

    def work(points: Predictor, rows: slice, value: Quantity) -> Quantity:
        if centre is not None:
            value = value - dual.as_column(centre[values.group[rows]])
            value = value * value
        return sum_by_cell(
            points.mean(value) * values.weight[rows], values.group[rows], values.n_groups
        )

    purpose = "mean" if values.is_linear and centre is None else "moments"
    totals = np.bincount(values.group, values.weight, values.n_groups)
    return ratio(sum(values.map(params, purpose, work)), totals)


def willingness_to_pay(
    fit: FittedModel, names: list[Any], cost: Any, by: Any, alpha: float, **uncertainty: Any
) -> pd.DataFrame:
    changes = Sensitivity(fit.spec.design_info, fit.population)
    money, tables = Cost(fit, changes, cost), []
    money.require_means()
    method = str(uncertainty["method"]).replace("_", "-")
    if check_option("method", method, ("delta", "fieller", "krinsky-robb")) == "delta":
        warn_of_a_weak_cost(fit, money)
    segment, labels = (None, None) if by is None else _segments(fit, by)
    for target in targets(fit, changes, names):
        values = MoneyValues(fit, target, money, segment)
        index = values.names
        if labels is not None:
            index = pd.MultiIndex.from_product([labels, index], names=[labels.name, "variable"])
        mean = partial(_moment, values)
        if method == "fieller":
            tables.append(fieller_intervals(fit, mean, money, alpha).set_axis(index))
        else:
            tables.append(fit.intervals(mean, alpha, **uncertainty).set_axis(index))
    table = pd.concat(tables)
    if labels is None:
        return table
    return table.droplevel(1) if len(table) == len(labels) else table.swaplevel()


def _segments(fit: FittedModel, by: Any) -> tuple[Array, pd.Index]:
    """Each case's segment, numbered in the order of their labels."""
    sample = fit.sample
    column = fit.choice_data.table.resolve("by", by).take(sample.source)
    case_groups(column, sample.sets, sample.case_labels, "segment")
    codes, labels = pd.factorize(column.take(sample.sets.starts), sort=True)
    return codes, pd.Index(list(labels), name=column.name, tupleize_cols=False)


def wtp_distribution(
    fit: FittedModel,
    name: Any,
    cost: Any,
    percentiles: Sequence[float],
    alpha: float,
    **uncertainty: Any,
) -> pd.DataFrame:
    levels = np.atleast_1d(np.asarray(percentiles, dtype=float))
    if not ((levels > 0) & (levels < 100)).all():
        raise SpecificationError(f"percentiles must lie between 0 and 100, not {percentiles!r}.")
    changes = Sensitivity(fit.spec.design_info, fit.population)
    money, tables = Cost(fit, changes, cost), {}
    index = ["mean", "sd", *(f"{level:g}%" for level in levels)]
    for target in targets(fit, changes, [name]):
        values = MoneyValues(fit, target, money)
        table = fit.intervals(
            partial(_summaries, values, levels / 100, not money.obstacle), alpha, **uncertainty
        )
        for i, label in enumerate(values.names):
            tables[label] = table.iloc[i :: values.n_groups].set_axis(index)
    table = pd.concat(tables, names=["variable", None]) if len(tables) > 1 else tables[label]
    if money.obstacle:
        warn([Note(money.obstacle, EstimationWarning)])
        table["reason"] = np.where(table["estimate"].isna(), "the cost coefficient reaches 0", "")
    return table


def _summaries(values: MoneyValues, levels: Array, has_moments: bool, params: Quantity) -> Quantity:
    """The mean, the sd and each percentile in turn, each for every group."""
    moments = [np.full(values.n_groups, np.nan)] * 2
    if has_moments:
        mean = _moment(values, params)
        variance = _moment(values, params, mean)
        plain = dual.value_of(variance)
        sd = np.sqrt(np.where(plain > 1e-24 * dual.value_of(mean) ** 2, plain, 0.0))
        moments = [mean, dual.chain(variance, sd, lambda: 0.5 / np.where(sd > 0, sd, np.inf))]

    def work(points: Predictor, rows: slice, value: Quantity) -> tuple[Quantity, Array, Array]:
        shape = dual.value_of(value).shape
        weight = (
            np.broadcast_to(dual.value_of(points.weights), shape)
            if shape[1] > 1
            else np.ones(shape)
        )
        # With many rows, each takes its own run of the points, and together they take them all.
        run = min(shape[1], 2 ** int(np.log2(max(_MOST_POINTS // len(values.weight), 8))))
        run = run if shape[1] % run == 0 and np.ptp(weight) == 0 else shape[1]
        own = (np.arange(rows.start, rows.stop)[:, None] * run + np.arange(run)) % shape[1]
        cells = (np.arange(shape[0])[:, None] * shape[1] + own).ravel()
        weight = (weight * values.weight[rows, None]).ravel()[cells]
        return dual.flatten(value)[cells], weight, values.group[rows].repeat(run)

    value, weight, group = map(
        dual.concatenate, zip(*values.map(params, "percentiles", work), strict=True)
    )
    found = [
        _percentiles(value[own], weight[own], levels)
        for own in map(np.flatnonzero, group == np.arange(values.n_groups)[:, None])
    ]
    order = np.arange(values.n_groups * len(levels)).reshape(values.n_groups, -1).T.ravel()
    return dual.concatenate([*moments, dual.concatenate(found)[order]])


def _percentiles(value: Quantity, weight: Array, levels: Array) -> Quantity:
    order = np.argsort(dual.value_of(value))
    value, below = value[order], np.cumsum(weight[order]) / weight.sum()
    at = np.searchsorted(below, levels).clip(max=len(below) - 1)
    if not isinstance(value, Dual):
        return value[at]
    ends = zip(
        np.searchsorted(below, levels - _WINDOW),
        np.searchsorted(below, levels + _WINDOW) + 1,
        strict=True,
    )
    slopes = [np.average(value.tangent[a:b], axis=0, weights=weight[order][a:b]) for a, b in ends]
    return Dual(value.value[at], np.array(slopes).reshape(len(levels), value.tangent.shape[1]))
