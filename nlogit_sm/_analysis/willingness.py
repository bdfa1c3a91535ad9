"""Willingness to pay, as a mean over cases and tastes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.predictor import Predictor
from .._kernels import dual
from .._kernels.dual import Quantity
from .._kernels.pairs import sum_by_cell
from .fieller import money_intervals, warn_of_a_weak_cost
from .fitted import FittedModel, Uncertainty, in_order, label_index
from .money_values import Cost, MoneyValues, targets
from .population import Population, labelled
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
    fit: FittedModel,
    populations: Sequence[Population],
    names: list[Any],
    cost: Any,
    how: Uncertainty,
) -> pd.DataFrame:
    tables = []
    for population in populations:
        changes, own = Sensitivity(fit, population), []
        money = Cost(fit, changes, cost)
        money.require_means()
        warn_of_a_weak_cost(fit, money, how)
        for target in targets(fit, changes, names):
            values = MoneyValues(fit, target, money)
            table = money_intervals(fit, partial(moment, values), money, how)
            own.append(table.set_axis(population.for_each_segment(label_index(values.names))))
        tables.append(by_segment(population, own))
    if not (depth := len(populations[0].segments)):
        return labelled(populations, tables)
    # With by=, a lone variable has no level, and several stand outside the segments.
    table = labelled(populations, [table.rename_axis("variable") for table in tables])
    *outer, variable = map(table.index.get_level_values, range(table.index.nlevels))
    if variable.nunique() == 1:
        return table.droplevel(-1)
    setting = np.arange(len(tables)).repeat(list(map(len, tables)))
    order = np.lexsort((variable.factorize()[0], setting))
    levels = [*outer[:-depth], variable, *outer[-depth:]]
    return table.iloc[order].set_axis(in_order([level[order] for level in levels]))


def by_segment(population: Population, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Tables that each run through the segments, as one that does so once."""
    count = population.sample.n_segments
    segment = np.concatenate([np.arange(len(table)) * count // len(table) for table in tables])
    return pd.concat(tables).iloc[np.argsort(segment, kind="stable")]
