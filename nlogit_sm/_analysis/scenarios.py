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
from .._families.base import Family
from .._kernels.arrays import Array
from .._kernels.likelihood import jacobian
from .._kernels.threads import sum_blocks
from .._messages import Note, listing, quote
from .._report import Displayed, Report, Table, WideFrame
from ..exceptions import SpecificationError
from .fitted import FittedModel, Function, label_index
from .responses import Responses, ratio
from .sensitivity import Sensitivity


def count_function(family: Family, sample: Sample, size: int | None = None) -> Function:
    """The expected number who choose each alternative, as a function of the parameters."""
    blocks = [family.predictor(part) for part in sample.blocks()]

    def counts(params: Array) -> Array:
        def work(block: Any) -> Array:
            part = block.sample
            chosen = np.exp(block.log_prob(params, part.values)) * part.sets.spread(part.weight)
            return np.bincount(part.sets.alt, chosen, size or len(sample.alternatives))

        return sum_blocks(work, blocks)

    return counts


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
        before, after = (count_function(fit.family, sample, size) for sample in (base, changed))

        def shares(params: Array) -> Array:
            old, new = before(params) / base.weight.sum(), after(params) / changed.weight.sum()
            return np.concatenate([old, new, new - old])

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
    family, sample = fit.family, fit.population.sample
    size = len(sample.alternatives)
    if variable is None:
        changes = np.zeros((size, size))
        for j in range(size):
            # A case with nothing else to choose has nowhere to divert to.
            cases = sample.sets.case[sample.sets.alt == j]
            cases = cases[sample.sets.sizes[cases] > 1]
            if len(cases):
                offered = sample.take(cases)
                before, after = (
                    count_function(family, part)(fit.params)
                    for part in (offered, offered.keep_rows(offered.sets.alt != j))
                )
                changes[j] = after - before
    else:
        sensitivity = Sensitivity(family.design_info, fit.population)
        responses = Responses(family, sample, False, sensitivity.derivative(variable))
        if sensitivity.is_case_level(variable):
            raise SpecificationError(
                f"{quote(variable)} belongs to the case. Diversion needs an attribute of the "
                "alternatives."
            )
        changes = responses.sums(
            fit.params, lambda pairs: [pairs.prob * pairs.effect.sum(axis=0)]
        ).reshape(size, size)
    ratios = ratio(changes, -np.diag(changes)[:, None]) + 0.0
    np.fill_diagonal(ratios, 0.0)
    return pd.DataFrame(
        ratios, label_index(sample.alternatives, "from"), label_index(sample.alternatives, "to")
    )


def recalibrate(fit: FittedModel, shares: Any, sample: Sample) -> Estimate:
    """The estimate with its constants moved until the sample's predicted shares are these."""
    family, labels = fit.family, fit.family.alternatives
    target = _read_shares(shares, labels)
    names: Any = (
        np.array(family.design_info.names)[depends_on_alternative_only(fit.sample)]
        if family.linear
        else []
    )
    constants = np.flatnonzero(np.isin(family.names, names))
    if len(constants) != len(labels) - 1:
        raise SpecificationError(
            "Matching shares needs a constant for every alternative but the base."
        )
    counts = count_function(family, sample)

    def moved(values: Array) -> Array:
        params = fit.params.copy()
        params[constants] = values
        return params

    def gap(params: Array) -> Array:
        log_ratio = np.log(np.maximum(counts(params)[: len(labels)], 1e-300) / target)
        return log_ratio[1:] - log_ratio[0]

    solution = optimize.least_squares(
        lambda v: gap(moved(v)),
        fit.params[constants],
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
    factor[constants] = 0.0
    calibrated = replace(
        fit,
        estimate=replace(
            fit.estimate, params=params, covariance=fit.estimate.covariance._replace(factor=factor)
        ),
    )
    if factor.size:
        drift = np.column_stack(list(calibrated.slopes(gap)))
        own = jacobian(lambda v: gap(moved(v)), solution.x, np.full(len(constants), 1e-5))
        factor[constants] = -np.linalg.solve(own, drift)
    value, gradient, _ = fit.estimator.likelihood.evaluate(params, 1)
    note = Note(
        "The constants were recalibrated to given shares, which are taken as exact. This is not "
        "the maximum."
    )
    return replace(
        calibrated.estimate,
        llf=value,
        gradient=gradient,
        status="recalibrated",
        notes=[*fit.estimate.notes, note],
        uncorrected=None,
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
