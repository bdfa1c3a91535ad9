"""Shares under a scenario, and diversion ratios."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._messages import listing, quote, warn
from .._numerics import dual
from .._numerics.dual import Quantity, sum_by_cell
from .._parts.predictor import Predictor, sum_predictors
from .._parts.specification import Specification
from .._report import Displayed, Report, Table, WideFrame
from ..exceptions import DataError, SpecificationError
from .effects.responses import Move, Responses, pair_sums, ratio
from .effects.sensitivity import Sensitivity
from .fitted import FittedModel, Function, Uncertainty, label_index
from .populations.population import Population, labelled


def count_function(spec: Specification, sample: Sample, size: int | None = None) -> Function:
    """By segment, the expected number who choose each alternative, given the parameters."""
    size = size or len(sample.alternatives)

    def work(block: Predictor) -> Quantity:
        part = block.sample
        cell = part.sets.spread(part.segments) * size + part.sets.alt
        return sum_by_cell(block.prob * part.sets.spread(part.weight), cell, part.n_segments * size)

    return lambda params: sum_predictors(spec, sample, params, work)


def share_function(spec: Specification, sample: Sample, size: int | None = None) -> Function:
    counts = count_function(spec, sample, size)
    totals = sample.segment_weights.repeat(size or len(sample.alternatives))
    return lambda params: ratio(counts(params), totals)


class Scenario(Displayed):
    """Predicted shares before and after a change.

    Attributes
    ----------
    table : DataFrame
        A row for each alternative. ``base``, ``scenario`` and ``change`` are shares, as fractions.
        ``base_count``, ``scenario_count`` and ``change_count`` are weighted numbers of choices.
        ``change_se`` and the columns that end in ``_lower`` and ``_upper`` reflect the uncertainty
        of the estimates. ``at=`` and ``by=`` add outer levels to the rows.
    """

    def __init__(
        self,
        fit: FittedModel,
        bases: Sequence[Population],
        changed: Sequence[Population],
        how: Uncertainty,
    ) -> None:
        warn(changed[0].notes)
        pairs = zip(bases, changed, strict=True)
        tables = [_compare(fit, base, new.sample, how) for base, new in pairs]
        self.table, self._alpha = labelled(bases, tables), how.alpha

    def summary(self) -> Report:
        """Shares in per cent, the interval of their change, and counts."""
        shown = 100 * self.table[["base", "scenario", "change", "change_lower", "change_upper"]]
        shown.columns = [
            "base %",
            "scenario %",
            "change",
            f"[{self._alpha / 2:g}",
            f"{1 - self._alpha / 2:g}]",
        ]
        shown[["base n", "scenario n"]] = self.table[["base_count", "scenario_count"]]
        text = pd.DataFrame(
            np.char.mod("%.3f", shown.to_numpy().round(3) + 0.0), shown.index, shown.columns
        )
        return Report(
            "Scenario", [Table.of_frame(text)], ["The interval is that of the change, in points."]
        )


def _compare(fit: FittedModel, base: Population, changed: Sample, how: Uncertainty) -> pd.DataFrame:
    labels = label_index(_alternatives_of_both(base.sample, changed), "alternative")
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


def _alternatives_of_both(base: Sample, changed: Sample) -> tuple[Any, ...]:
    short, long = sorted((base.alternatives, changed.alternatives), key=len)
    if long[: len(short)] != short:
        raise DataError(
            f"The base and the scenario have different new alternatives: {listing(short, 20)} "
            f"against {listing(long, 20)}. Leave those of the scenario out of population=."
        )
    return long


def diversion_ratios(
    fit: FittedModel, populations: Sequence[Population], variable: Any, errors: bool
) -> pd.DataFrame:
    tables = []
    for population in populations:
        ratios, labels = _diversion(fit, population, variable), population.sample.alternatives
        cells = fit.delta_method(ratios, len(labels) ** 2)[1] if errors else ratios(fit.params)
        rows = population.for_each_segment(label_index(labels, "from"))
        table = dual.value_of(cells).reshape(len(rows), -1) + 0.0
        table[np.arange(len(rows)), np.arange(len(rows)) % len(labels)] = 0.0
        tables.append(pd.DataFrame(table, rows, label_index(labels, "to")))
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
        return ratio(changes, -changes[row * size + row % size])

    return ratios


def _after_each_removal(block: Predictor) -> Quantity:
    """The change in each count, by (removed, responds). A lone alternative has nowhere to go."""
    sample, sets = block.sample, block.sample.sets
    weight, position = sets.spread(sample.weight), sets.position

    def change(nth: int) -> Quantity:
        kept = (position != nth) | (sets.spread(sets.sizes) == 1)
        after = Predictor(block.spec, sample.keep_rows(kept), block.params).prob
        return (after[np.maximum(kept.cumsum() - 1, 0)] * kept - block.prob) * weight

    return pair_sums(sample).by_place(map(change, range(sets.sizes.max())))
