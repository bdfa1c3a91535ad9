"""Willingness to pay: its mean over cases and tastes, and its spread."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._data.labels import label_index
from ..._messages import Note, warn
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._numerics.dual import Quantity, sum_by_cell
from ..._parts.predictor import Predictor
from ..effects.responses import ratio
from ..effects.sensitivity import Sensitivity
from ..fitted import FittedModel, Uncertainty, in_order
from ..percentiles import across_classes, percentiles_by_group, read_percentiles, standard_deviation
from ..populations.population import Population, labelled
from .money_values import Cost, MoneyValues, money_intervals, targets, warn_of_a_weak_cost

_MOST_POINTS = 400_000


def moment(values: MoneyValues, params: Quantity, centre: Quantity | None = None) -> Quantity:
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
    return ratio(dual.total(values.map(params, purpose, work)), totals)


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


def wtp_distribution(
    fit: FittedModel,
    populations: Sequence[Population],
    name: Any,
    cost: Any,
    percentiles: Sequence[float],
    how: Uncertainty,
) -> pd.DataFrame:
    tables = [_table(fit, each, name, cost, percentiles, how) for each in populations]
    if pd.concat(tables).index.get_level_values("variable").nunique() == 1:
        tables = [table.droplevel("variable") for table in tables]
    return labelled(populations, tables)


def _table(
    fit: FittedModel,
    population: Population,
    name: Any,
    cost: Any,
    percentiles: Any,
    how: Uncertainty,
) -> pd.DataFrame:
    levels, labels = read_percentiles(percentiles)
    changes, tables = Sensitivity(fit, population), []
    money = Cost(fit, changes, cost)
    if not money.obstacle:
        warn_of_a_weak_cost(fit, money, how, has_fieller=False)
    statistics = pd.Index(["mean", "sd", *labels])
    for target in targets(fit, changes, [name]):
        values = MoneyValues(fit, target, money)
        table = fit.intervals(partial(_summaries, values, levels, not money.obstacle), how)
        if fit.spec.mixing.classes and how.is_delta:
            ends = across_classes(fit, partial(_support, values), levels, how.alpha)
            table.loc[2 * values.n_groups :, ["lower", "upper"]] = ends
        group, statistic = np.divmod(np.arange(len(table)), len(statistics))
        variable = label_index(values.names, "variable")[group % len(values.names)]
        table = table.iloc[statistic * values.n_groups + group]
        tables.append(table.set_axis(in_order([variable, statistics[statistic]])))
    table = by_segment(population, tables)
    if money.obstacle:
        warn([Note(money.obstacle, EstimationWarning)])
        reason = np.where(table["estimate"].isna(), "the cost coefficient reaches 0", "")
        table = table.assign(reason=reason)
    return table


def _summaries(values: MoneyValues, levels: Array, has_moments: bool, params: Quantity) -> Quantity:
    """The mean, the sd and each percentile in turn, each for every group."""
    moments: list[Quantity] = [np.full(values.n_groups, np.nan)] * 2
    if has_moments:
        mean = moment(values, params)
        moments = [mean, standard_deviation(mean, moment(values, params, mean))]

    each = np.broadcast_to(levels, (values.n_groups, len(levels)))
    return dual.concatenate(
        [*moments, percentiles_by_group(partial(_support, values), each, params)]
    )


def _support(values: MoneyValues, params: Quantity) -> Iterator[tuple[Quantity, Quantity]]:
    """For each group, its values in rising order and their weights, which sum to 1."""

    def work(points: Predictor, rows: slice, value: Quantity) -> tuple[Quantity, Quantity, Array]:
        n_rows, n_points = value.shape
        weight = np.ones(value.shape) * (points.weights if n_points > 1 else 1.0)
        # With many rows, each takes its own run of the points, and together they take them all.
        run = min(n_points, 2 ** int(np.log2(max(_MOST_POINTS // len(values.weight), 8))))
        run = run if n_points % run == 0 and np.ptp(dual.value_of(weight)) == 0 else n_points
        own = (np.arange(rows.start, rows.stop)[:, None] * run + np.arange(run)) % n_points
        cells = (np.arange(n_rows)[:, None] * n_points + own).ravel()
        weight = dual.flatten(weight * values.weight[rows, None])
        return dual.flatten(value)[cells], weight[cells], values.group[rows].repeat(run)

    *parts, groups = zip(*values.map(params, "percentiles", work), strict=True)
    (value, weight), group = map(dual.concatenate, parts), np.concatenate(groups)
    counts = np.flatnonzero(dual.value_of(weight) > 0)
    order = counts[np.argsort(group[counts], kind="stable")]
    for own in np.split(order, np.bincount(group[counts], minlength=values.n_groups).cumsum()[:-1]):
        if not len(own):  # nobody in this segment has the alternative, or any weight
            yield np.full(1, np.nan), np.ones(1)
            continue
        own = own[np.argsort(dual.value_of(value)[own])]
        yield value[own], weight[own] / dual.value_of(weight)[own].sum()
