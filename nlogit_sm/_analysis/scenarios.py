"""Shares under a scenario, and diversion ratios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.labels import label_index
from .._data.sample import Sample
from .._data.table import as_numbers
from .._formula.quality import ObservedShares
from .._messages import listing, quote, warn
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Quantity, sum_by_cell
from .._parts.market_errors import OUTSIDE
from .._parts.predictor import Predictor, sum_predictors
from .._parts.specification import Specification
from .._report import Displayed, Report, Table, WideFrame
from ..exceptions import DataError, SpecificationError
from .effects.responses import Move, Responses, pair_sums, ratio
from .effects.sensitivity import Sensitivity
from .fitted import FittedModel, Function, Uncertainty, interval_headings, share_interval
from .populations.population import Population, labelled


def count_function(
    spec: Specification, sample: Sample, size: int | None = None, amounts: Array | None = None
) -> Function:
    """By segment, the expected number who choose each alternative, times any amounts by row."""
    size = size or len(sample.alternatives)

    def work(block: Predictor) -> Quantity:
        part = block.sample
        cell = part.sets.spread(part.segments) * size + part.sets.alt
        weight = part.sets.spread(part.weight) * (1.0 if amounts is None else amounts[block.rows])
        return sum_by_cell(block.prob * weight, cell, part.n_segments * size)

    return lambda params: sum_predictors(spec, sample, params, work)


def share_function(spec: Specification, sample: Sample, size: int | None = None) -> Function:
    """On markets, a ``size`` has room for the outside good at its end."""
    counts = count_function(spec, sample, size)
    totals = sample.segment_weights.repeat(size or len(sample.alternatives))
    if not (size and spec.design_info.has_outside):
        return lambda params: ratio(counts(params), totals)
    segment, place = np.divmod(np.arange(len(totals)), size)

    def with_outside(params: Quantity) -> Quantity:
        inside = ratio(counts(params), totals)
        return inside + (1 - sum_by_cell(inside, segment, sample.n_segments))[segment] * (
            place == size - 1
        )

    return with_outside


def observed_and_predicted(
    fit: FittedModel, populations: Sequence[Population], alpha: float
) -> pd.DataFrame:
    tables = []
    for population in populations:
        sample = population.sample
        share, error = fit.delta_method(share_function(fit.spec, sample), sample.n_cells)
        totals = sample.segment_weights.repeat(len(sample.alternatives))
        chosen = _observed_counts(fit.spec, population)
        columns = {"observed": ratio(chosen, totals), "predicted": share, "std_err": error}
        columns["lower"], columns["upper"] = share_interval(share, error, alpha, fit.df)
        columns.update(observed_count=chosen, predicted_count=np.nan_to_num(share) * totals)
        index = population.for_each_segment(label_index(sample.alternatives, "alternative"))
        tables.append(WideFrame(columns, index))
    return labelled(populations, tables)


def _observed_counts(spec: Specification, population: Population) -> Array:
    sample, seen = population.sample, population.observed.sample
    if seen.outcome is None or np.isnan(seen.outcome).all():
        return np.full(sample.n_cells, np.nan)
    segment = sample.segments[sample.case_labels.get_indexer(seen.case_labels)]
    seen = replace(seen, segment=segment, n_segments=sample.n_segments)
    if isinstance(quality := spec.design_info.quality, ObservedShares):
        odds = np.exp(quality.split(np.asarray(seen.held))[1])
        return np.bincount(
            seen.cell,
            odds * seen.sets.spread(seen.weight / (1 + seen.sets.total(odds))),
            seen.n_cells,
        )
    chosen = spec.logit_errors.first_choices(seen)
    # A market's size is in its weight already.
    each = seen.weight / np.maximum(seen.sets.total(chosen), 1e-300)
    return np.bincount(seen.cell, chosen * seen.sets.spread(each), seen.n_cells)


class Scenario(Displayed):
    """Predicted shares before and after a change.

    Attributes
    ----------
    table : DataFrame
        A row for each alternative. ``base``, ``scenario`` and ``change`` are shares, as fractions.
        ``base_count``, ``scenario_count`` and ``change_count`` are weighted numbers of choices.
        ``change_se`` and the columns that end in ``_lower`` and ``_upper`` reflect the uncertainty
        of the estimates. ``at=`` and ``by=`` add outer levels to the rows. With ``revenue=`` there
        are also ``base_revenue``, ``scenario_revenue`` and ``change_revenue``, and the last one's
        ``_se``, ``_lower`` and ``_upper``. They are NaN for an alternative that has no price.
    total_revenue : DataFrame or None
        With ``revenue=``, the sum over the alternatives that have a price. Rows are ``base``,
        ``scenario`` and ``change``, with ``estimate``, ``std_err``, ``lower`` and ``upper``.
    """

    total_revenue: pd.DataFrame | None = None

    def __init__(
        self,
        fit: FittedModel,
        bases: Sequence[Population],
        changed: Sequence[Population],
        how: Uncertainty,
        revenue: Any = None,
    ) -> None:
        warn(changed[0].notes)
        pairs = list(zip(bases, changed, strict=True))
        tables = [_compare(fit, base, new.sample, how) for base, new in pairs]
        if revenue is not None:
            columns, totals = zip(
                *(_revenue(fit, *pair, revenue, how) for pair in pairs), strict=True
            )
            tables = [table.assign(**own) for table, own in zip(tables, columns, strict=True)]
            self.total_revenue = labelled(bases, totals)
        self.table, self._alpha = labelled(bases, tables), how.alpha

    def summary(self) -> Report:
        """Shares in per cent, the interval of their change, counts, and any revenue."""
        ends = interval_headings(self._alpha)
        shown = 100 * self.table[["base", "scenario", "change", "change_lower", "change_upper"]]
        shown.columns = ["base %", "scenario %", "change", *ends]
        shown[["base n", "scenario n"]] = self.table[["base_count", "scenario_count"]]
        tables = [_in_three_decimals(shown)]
        if self.total_revenue is not None:
            own = self.table.filter(like="revenue").drop(columns="change_revenue_se")
            own = own.set_axis(["base", "scenario", "change", *ends], axis=1)
            total = self.total_revenue.set_axis(["estimate", "std err", *ends], axis=1)
            tables += [
                _in_three_decimals(own, "Revenue"),
                _in_three_decimals(total, "Total revenue"),
            ]
        note = "The interval is that of the change, in points."
        if self.total_revenue is not None:
            note = "An alternative's interval is that of its change, in points or in money."
        return Report("Scenario", tables, [note])


def _in_three_decimals(frame: pd.DataFrame, title: str = "") -> Table:
    cells = np.char.mod("%.3f", frame.to_numpy().round(3) + 0.0)
    return Table.of_frame(pd.DataFrame(cells, frame.index, frame.columns), title)


def _prices(fit: FittedModel, population: Population, name: Any) -> Array:
    """By row, with NaN for a blank, or for a filler that the formula leaves out."""
    design_info, choice_data = fit.spec.design_info, population.choice_data
    if pd.api.types.is_list_like(name) or isinstance(name, bool):
        raise SpecificationError(f"revenue= names the column of prices, and is not {name!r}.")
    if name in design_info.features.variables:
        column = design_info.variables(choice_data).column(name, blank_fillers=True)
    else:
        column = choice_data.table.column(name).take(choice_data.sample.source)
    return as_numbers(column, "the price in revenue=")


def _revenue(
    fit: FittedModel, base: Population, changed: Population, name: Any, how: Uncertainty
) -> tuple[dict[str, Array], pd.DataFrame]:
    """The columns by alternative, and the table of totals."""
    labels, n_segments = (
        _alternatives_of_both(fit, base.sample, changed.sample),
        base.sample.n_segments,
    )
    functions, is_free, size = [], [], len(labels)
    for population in (base, changed):
        price, alt = _prices(fit, population, name), population.sample.sets.alt
        blank, known = (np.bincount(alt, np.isfinite(price) == it, size) > 0 for it in (0, 1))
        if (blank & known).any():
            raise DataError(
                f"{quote(name)} is blank on some rows of {quote(labels[(blank & known).argmax()])}"
                ", so its revenue is not known. Fill them, or leave those cases out of population=."
            )
        functions.append(count_function(fit.spec, population.sample, size, np.nan_to_num(price)))
        is_free.append(np.tile(blank, n_segments))
    segment = np.arange(n_segments).repeat(size)

    def amounts(params: Quantity) -> Quantity:
        old, new = (function(params) for function in functions)
        parts = [old, new, new - old]
        return dual.concatenate([*parts, *(sum_by_cell(p, segment, n_segments) for p in parts)])

    rows, n_rows = fit.intervals(amounts, how), 3 * len(segment)
    old, new, change = rows.to_numpy(copy=True)[:n_rows].reshape(3, len(segment), -1)
    old[is_free[0]] = new[is_free[1]] = change[is_free[0] | is_free[1]] = np.nan
    columns = {"base_revenue": old[:, 0], "scenario_revenue": new[:, 0]}
    for end, values in zip(("", "_se", "_lower", "_upper"), change.T, strict=True):
        columns[f"change_revenue{end}"] = values
    totals = rows.iloc[n_rows + np.arange(3 * n_segments).reshape(3, -1).T.ravel()]
    return columns, totals.set_axis(base.for_each_segment(pd.Index(["base", "scenario", "change"])))


def _compare(fit: FittedModel, base: Population, changed: Sample, how: Uncertainty) -> pd.DataFrame:
    labels = label_index(_alternatives_of_both(fit, base.sample, changed), "alternative")
    samples, size = {"base": base.sample, "scenario": changed}, len(labels)
    before, after = (share_function(fit.spec, sample, size) for sample in samples.values())

    def shares(params: Quantity) -> Quantity:
        old, new = before(params), after(params)
        return dual.concatenate([old, new, new - old])

    rows, n_rows = fit.intervals(shares, how), size * changed.n_segments
    parts = {
        name: rows.iloc[i * n_rows : (i + 1) * n_rows].reset_index(drop=True)
        for i, name in enumerate(("base", "scenario", "change"))
    }
    table = WideFrame({name: part["estimate"] for name, part in parts.items()})
    for name, sample in samples.items():
        totals = sample.segment_weights.repeat(size)
        table[f"{name}_count"] = (table[name] * totals).where(totals > 0, 0.0)
    table["change_count"] = table["scenario_count"] - table["base_count"]
    table["change_se"] = parts["change"]["std_err"]
    for name, part in parts.items():
        table[[f"{name}_lower", f"{name}_upper"]] = part[["lower", "upper"]]
    return table.set_axis(base.for_each_segment(labels))


def _alternatives_of_both(fit: FittedModel, base: Sample, changed: Sample) -> tuple[Any, ...]:
    short, long = sorted((base.alternatives, changed.alternatives), key=len)
    if long[: len(short)] != short:
        raise DataError(
            f"The base and the scenario have different new alternatives: {listing(short, 20)} "
            f"against {listing(long, 20)}. Leave those of the scenario out of population=."
        )
    return (*long, OUTSIDE) if fit.spec.design_info.has_outside else long


def diversion_ratios(
    fit: FittedModel, populations: Sequence[Population], variable: Any, errors: bool
) -> pd.DataFrame:
    tables = []
    for population in populations:
        ratios, labels = _diversion(fit, population, variable), population.sample.alternatives
        cells = fit.delta_method(ratios, len(labels) ** 2)[1] if errors else ratios(fit.params)
        rows = population.for_each_segment(label_index(labels, "from"))
        pairs, rest = np.split(dual.value_of(cells) + 0.0, [len(rows) * len(labels)])
        table = np.hstack([pairs.reshape(len(rows), -1), rest.reshape(len(rows), -1)])
        table[np.arange(len(rows)), np.arange(len(rows)) % len(labels)] = 0.0
        columns = [*labels, OUTSIDE][: table.shape[1]]
        tables.append(pd.DataFrame(table, rows, label_index(columns, "to")))
    return labelled(populations, tables)


def _diversion(fit: FittedModel, population: Population, variable: Any) -> Function:
    sample, work = population.sample, _after_each_removal
    if variable is not None:
        changes = Sensitivity(fit, population)
        move = Move(sample, False, changes.derivative(variable))
        if changes.kinds[variable].is_case_level:
            raise SpecificationError(
                f"{quote(variable)} belongs to the case. Diversion needs an attribute of the "
                "alternatives."
            )

        def work(block: Predictor) -> Quantity:
            return Responses(block, True).total(move)

    size = len(sample.alternatives)
    row = np.arange(sample.n_cells).repeat(size)

    def ratios(params: Quantity) -> Quantity:
        changes = sum_predictors(fit.spec, sample, params, work)
        pairs = ratio(changes, -changes[row * size + row % size])
        if not fit.spec.design_info.has_outside:
            return pairs
        return dual.concatenate([pairs, -sum_by_cell(pairs, row, sample.n_cells)])

    return ratios


def _after_each_removal(block: Predictor) -> Quantity:
    """The change in each count, by (removed, responds). A lone one has only any outside good."""
    sample, sets = block.sample, block.sample.sets
    weight, position = sets.spread(sample.weight), sets.position

    def change(nth: int) -> Quantity:
        kept = (position != nth) | (sets.spread(sets.sizes) == 1)
        after = Predictor(block.spec, sample.keep_rows(kept), block.params).prob
        stays = position != nth if block.spec.design_info.has_outside else kept
        return (after[np.maximum(kept.cumsum() - 1, 0)] * stays - block.prob) * weight

    return pair_sums(sample).by_place(map(change, range(sets.sizes.max())))
