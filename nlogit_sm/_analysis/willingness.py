"""Willingness to pay, as a mean over cases and tastes."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.rows import case_groups
from .._fitting.predictor import Predictor
from .._kernels import dual
from .._kernels.arrays import Array
from .._kernels.dual import Quantity
from .._kernels.pairs import sum_by_cell
from .fieller import money_intervals, warn_of_a_weak_cost
from .fitted import FittedModel
from .money_values import Cost, MoneyValues, targets
from .responses import ratio
from .sensitivity import Sensitivity


def moment(values: MoneyValues, params: Quantity, centre: Quantity = None) -> Quantity:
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
    warn_of_a_weak_cost(fit, money, uncertainty["method"])
    segment, labels = (None, None) if by is None else _segments(fit, by)
    for target in targets(fit, changes, names):
        values = MoneyValues(fit, target, money, segment)
        index = values.names
        if labels is not None:
            index = pd.MultiIndex.from_product([labels, index], names=[labels.name, "variable"])
        mean = partial(moment, values)
        tables.append(money_intervals(fit, mean, money, alpha, **uncertainty).set_axis(index))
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
