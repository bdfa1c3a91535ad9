"""Shares under a scenario, diversion ratios, and constants that match given shares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.tools.sm_exceptions import ValueWarning

from .._data.labels import label_index, position
from .._data.sample import Sample
from .._fit.estimate import Estimate
from .._fit.fit_options import FitOptions
from .._messages import Note, listing, quote, warn
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Dual, Quantity, sum_by_cell
from .._parts.identification import depends_on_alternative_only
from .._parts.predictor import Predictor, sum_predictors
from .._parts.specification import Specification
from .._report import Displayed, Report, Table, WideFrame
from ..exceptions import DataError, SpecificationError
from .effects.responses import Move, Responses, pair_sums, ratio
from .effects.sensitivity import Sensitivity
from .fitted import FittedModel, Function, Uncertainty, interval_headings
from .populations.population import Population, labelled, of_changed_frame, of_the_fit, read_cases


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
        shown.columns = ["base %", "scenario %", "change", *interval_headings(self._alpha)]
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


@dataclass(frozen=True)
class Recalibration:
    """Moves the constants of any estimates until the market's predicted shares are the target."""

    spec: Specification
    market: Sample
    target: Array
    shifts: Array  # how the parameters move with each constant

    @classmethod
    def recorded(cls, fit: FittedModel) -> Recalibration | None:
        options = fit.fit_options
        if options.shares is not None:
            market = _market(fit, options.market).sample
            return cls(fit.spec, market, options.shares, _shifts(fit))
        if fit.estimate.status == "recalibrated":
            raise SpecificationError(
                "These results were saved without the shares that they were recalibrated to, so a "
                "refit cannot repeat that. Call recalibrate on them again first."
            )
        return None

    def gap(self, params: Quantity) -> Quantity:
        counts = count_function(self.spec, self.market)(params)
        log_ratio = dual.log(counts[: len(self.target)] / self.target)
        return log_ratio[1:] - log_ratio[:1]

    def __call__(self, params: Array) -> Array:
        solution = optimize.least_squares(
            lambda moves: self.gap(params + self.shifts @ moves),
            np.zeros(self.shifts.shape[1]),
            method="lm",
            xtol=1e-14,
            ftol=1e-14,
            gtol=1e-14,
        )
        if np.abs(solution.fun).max() > 1e-8:
            raise SpecificationError(
                "No constants give these shares. An alternative's share cannot exceed that of the "
                "cases that offer it, nor fall below that of the cases with no other choice."
            )
        return params + self.shifts @ solution.x


def recalibrate(fit: FittedModel, shares: Any, data: Any) -> tuple[FitOptions, Estimate]:
    target, market = _read_shares(shares, fit.spec.alternatives), _market(fit, data)
    if data is None and fit.sample.correction is not None:
        text = (
            "The constants now match these shares on the estimation sample, which has a sampling "
            "correction. To match them in the population, pass people who represent it, with "
            "their full choice sets, as data=."
        )
        warn([Note(text, ValueWarning)])
    move = Recalibration(fit.spec, market.sample, target, _shifts(fit))
    params = move(fit.params)
    # The constants now follow from the other estimates, and so does their uncertainty.
    factor = fit.estimate.covariance.factor.copy()
    if factor.size:
        own, others = (dual.tangent_of(move.gap(Dual(params, f))) for f in (move.shifts, factor))
        factor -= move.shifts @ np.linalg.solve(own, others)
    value, gradient, _ = fit.estimator.likelihood(params).evaluate(params, 1)
    note = Note(
        "The constants were recalibrated to given shares, which are taken as exact. This is not "
        "the maximum."
    )
    frame = None if data is None else market.choice_data.table.given.frame
    return replace(fit.fit_options, shares=target, market=frame), replace(
        fit.estimate,
        params=params,
        covariance=fit.estimate.covariance._replace(factor=factor),
        llf=value,
        gradient=gradient,
        status="recalibrated",
        notes=list(dict.fromkeys([*fit.estimate.notes, note])),
        uncorrected=None,
        information=None,
    )


def _market(fit: FittedModel, data: Any) -> Population:
    return of_the_fit(fit) if data is None else of_changed_frame(fit, read_cases(fit, data))


def _shifts(fit: FittedModel) -> Array:
    """A class's constants move together, by one shift for each alternative."""
    spec = fit.spec
    constants = np.array(spec.design_info.names, str)[depends_on_alternative_only(fit.sample)]
    located = np.array([*spec.mixing.coefficients, ""])[spec.locations]
    shifts = 1.0 * (located[:, None] == constants)
    shifts = shifts[:, shifts.any(axis=0)]
    if shifts.shape[1] != len(spec.alternatives) - 1:
        raise SpecificationError(
            "Matching shares needs a constant for every alternative but the base."
        )
    return shifts


def _read_shares(shares: Any, labels: tuple[Any, ...]) -> Array:
    if isinstance(shares, (Mapping, pd.Series)):
        given = {labels[position(label, labels)]: share for label, share in shares.items()}
        if absent := [label for label in labels if label not in given]:
            raise SpecificationError(f"No share is given for {listing(absent)}.")
        shares = [given[label] for label in labels]
    target = np.asarray(shares, dtype=float)
    if target.shape != (len(labels),) or not (target > 0).all() or abs(target.sum() - 1) > 1e-6:
        raise SpecificationError(
            f"Give a positive share for each of {listing(labels, 12)}, as fractions that sum to 1."
        )
    return target
