"""Shares under a scenario, diversion ratios, and constants that match given shares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from .._data.labels import position
from .._data.sample import Sample
from .._estimation.collinearity import depends_on_alternative_only
from .._estimation.estimate import Estimate
from .._fitting.predictor import Predictor, sum_predictors
from .._fitting.specification import Specification
from .._kernels import dual
from .._kernels.arrays import Array
from .._kernels.dual import Dual, Quantity
from .._kernels.pairs import PairSums, sum_by_cell
from .._messages import Note, listing, quote
from .._report import Displayed, Report, Table, WideFrame
from ..exceptions import SpecificationError
from .fitted import FittedModel, Function, label_index
from .responses import Move, Responses, ratio
from .sensitivity import Sensitivity


def count_function(spec: Specification, sample: Sample, size: int | None = None) -> Function:
    """The expected number who choose each alternative, as a function of the parameters."""

    def work(block: Predictor) -> Quantity:
        part = block.sample
        chosen = block.prob * part.sets.spread(part.weight)
        return sum_by_cell(chosen, part.sets.alt, size or len(sample.alternatives))

    return lambda params: sum_predictors(spec, sample, params, work)


class Scenario(Displayed):
    """Predicted shares before and after a change.

    Attributes
    ----------
    table : DataFrame
        A row for each alternative. ``base``, ``scenario`` and ``change`` are shares, as fractions.
        ``base_count``, ``scenario_count`` and ``change_count`` are weighted numbers of choices.
        ``change_se`` and the columns that end in ``_lower`` and ``_upper`` reflect the uncertainty
        of the estimates.
    """

    def __init__(self, fit: FittedModel, changed: Sample, alpha: float, **uncertainty: Any) -> None:
        base, size = fit.population.sample, len(changed.alternatives)
        before, after = (count_function(fit.spec, sample, size) for sample in (base, changed))

        def shares(params: Quantity) -> Quantity:
            old, new = before(params) / base.weight.sum(), after(params) / changed.weight.sum()
            return dual.concatenate([old, new, new - old])

        rows = fit.intervals(shares, alpha, **uncertainty)
        parts = {
            name: rows.iloc[i * size : (i + 1) * size].reset_index(drop=True)
            for i, name in enumerate(("base", "scenario", "change"))
        }
        table = WideFrame({name: part["estimate"] for name, part in parts.items()})
        table["base_count"] = table["base"] * base.weight.sum()
        table["scenario_count"] = table["scenario"] * changed.weight.sum()
        table["change_count"] = table["scenario_count"] - table["base_count"]
        table["change_se"] = parts["change"]["std_err"]
        for name, part in parts.items():
            table[[f"{name}_lower", f"{name}_upper"]] = part[["lower", "upper"]]
        self.table = table.set_axis(label_index(changed.alternatives, "alternative"))
        self._alpha = alpha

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


def diversion_ratios(fit: FittedModel, variable: Any) -> pd.DataFrame:
    fit.refuse_repeats()
    spec, sample = fit.spec, fit.population.sample
    size = len(sample.alternatives)
    if variable is None:
        changes = sum_predictors(spec, sample, fit.params, _after_each_removal).reshape(size, size)
    else:
        sensitivity = Sensitivity(spec.design_info, fit.population)
        move = Move(sample, False, sensitivity.derivative(variable))
        if sensitivity.is_case_level(variable):
            raise SpecificationError(
                f"{quote(variable)} belongs to the case. Diversion needs an attribute of the "
                "alternatives."
            )
        changes = sum_predictors(
            spec, sample, fit.params, lambda block: Responses(block, True).total(move)
        ).reshape(size, size)
    ratios = ratio(changes, -np.diag(changes)[:, None]) + 0.0
    np.fill_diagonal(ratios, 0.0)
    return pd.DataFrame(
        ratios, label_index(sample.alternatives, "from"), label_index(sample.alternatives, "to")
    )


def _after_each_removal(block: Predictor) -> Array:
    """The change in each count, by (removed, responds). A lone alternative has nowhere to go."""
    sample, sets = block.sample, block.sample.sets
    weight, position = sets.spread(sample.weight), sets.position

    def change(nth: int) -> Array:
        kept = (position != nth) | (sets.spread(sets.sizes) == 1)
        after = np.zeros(sets.n_rows)
        after[kept] = Predictor(block.spec, sample.keep_rows(kept), block.params).prob
        return weight * (after - block.prob)

    return PairSums(sets, len(sample.alternatives)).by_place(map(change, range(sets.sizes.max())))


def recalibrate(fit: FittedModel, shares: Any, sample: Sample) -> Estimate:
    """The estimate with its constants moved until the sample's predicted shares are these."""
    spec, labels = fit.spec, fit.spec.alternatives
    target = _read_shares(shares, labels)
    is_constant = depends_on_alternative_only(fit.sample) & spec.utility.has_design
    names = np.array(spec.design_info.names)[is_constant]
    # A class's constants move together, by one shift for each alternative.
    shifts = np.array(
        [
            [
                p.name == name
                or (
                    spec.maximises_likelihood
                    and p.coefficient == spec.design_info.names.index(name)
                )
                for name in names
            ]
            for p in spec.parameters
        ],
        float,
    )
    constants = np.flatnonzero(shifts.any(axis=0))
    if len(constants) != len(labels) - 1:
        raise SpecificationError(
            "Matching shares needs a constant for every alternative but the base."
        )
    counts = count_function(spec, sample)

    def moved(values: Array) -> Array:
        return fit.params + shifts @ values

    def gap(params: Quantity) -> Quantity:
        log_ratio = dual.log(counts(params)[: len(labels)] / target)
        return log_ratio[1:] - log_ratio[:1]

    solution = optimize.least_squares(
        lambda v: gap(moved(v)),
        np.zeros(len(constants)),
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
    params = moved(solution.x)
    # The constants now follow from the other estimates, and so does their uncertainty.
    factor = fit.estimate.covariance.factor.copy()
    if factor.size:
        own = gap(Dual(params, shifts)).tangent
        factor -= shifts @ np.linalg.solve(own, gap(Dual(params, factor)).tangent)
    value, gradient, _ = fit.estimator.likelihood(params).evaluate(params, 1)
    note = Note(
        "The constants were recalibrated to given shares, which are taken as exact. This is not "
        "the maximum."
    )
    return replace(
        fit.estimate,
        params=params,
        covariance=fit.estimate.covariance._replace(factor=factor),
        llf=value,
        gradient=gradient,
        status="recalibrated",
        notes=[*fit.estimate.notes, note],
        uncorrected=None,
        information=None,
    )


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
