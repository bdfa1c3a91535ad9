"""Gumbel errors with a scale for each alternative (Bhat, 1995)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning, PrecisionWarning

from .._data.sample import Sample
from .._formula.design_info import DesignInfo
from .._kernels import dual
from .._kernels.arrays import Array
from .._kernels.dual import Quantity
from .._kernels.extreme_value import ExtremeValueIntegral
from .._kernels.integrals import integrate, with_rivals
from .._limits import LAGUERRE_POINTS, check_limit
from .._messages import Note, check_count, quote
from .errors import Errors, ProbabilitiesAt, refuse_new_nests
from .integrated import IntegratedErrors, IntegratedProbabilities
from .logit import is_logit
from .parameters import Derived, Parameter
from .scale import ScaleTerms
from .scaled import ScaledErrors

_VISIBLE_ERROR = 1e-3
# The likelihood may peak at a scale of 0, which the integral cannot reach.
_LEAST_SCALE = 0.01
_GUMBEL_SD = np.pi / np.sqrt(6)
_SECTION = "Scales (z tests an alternative's scale = 1, and a variable's = 0)"


class Heteroscedastic(IntegratedErrors):
    block_rows = 2_000

    def __init__(self, design_info: DesignInfo, laguerre: int | None = None) -> None:
        self._laguerre = None if laguerre is None else check_count("laguerre", laguerre, 2)
        check_limit(
            "Laguerre points",
            self._laguerre or 0,
            LAGUERRE_POINTS,
            "Leave laguerre out for an accurate integral.",
        )
        self._labels, self._base = design_info.alternatives, design_info.base
        is_scaled = np.array([label != self._base for label in self._labels])
        self._slot = np.where(is_scaled, is_scaled.cumsum() - 1, -1)
        self.n_scales, self.terms = int(is_scaled.sum()), ScaleTerms(design_info)

    def plan_for(self, sample: Sample) -> Array:
        return self.terms.spreads(sample)

    def adopt(self, plan: Array) -> None:
        scale = Parameter("", 1.0, 1.0, _LEAST_SCALE, is_scale=True, section=_SECTION)
        self.parameters = [
            *(replace(scale, name=f"scale:{a}") for a in self._labels if a != self._base),
            *self.terms.parameters(plan, _SECTION),
        ]

    def integral(self, sample: Sample) -> ExtremeValueIntegral:
        slot = self._slot[sample.like][sample.sets.alt]
        covariates = self.terms.of(sample.values)
        return ExtremeValueIntegral(self.n_scales, slot, covariates, self._laguerre)

    def on(self, sample: Sample) -> ProbabilitiesAt:
        refuse_new_nests(sample, "its scale")
        return partial(_HeteroscedasticProbabilities, self, sample)

    def mean_log_scale(self, params: Quantity, centre: Array) -> Quantity:
        logs = dual.concatenate([dual.log(params[: self.n_scales]), params[self.n_scales :]])
        return dual.times(
            np.append(np.full(self.n_scales, 1 / len(self._labels)), centre)[None], logs
        )

    def contains(self, other: Errors) -> bool:
        if isinstance(other, Heteroscedastic):
            return other._laguerre == self._laguerre and self.terms.contains(other.terms)
        if isinstance(other, ScaledErrors):
            return is_logit(other.inner) and self.terms.contains(other.terms)
        return is_logit(other)

    def review(
        self, params: Array, converged: bool, sample: Sample, utility: Callable[[Sample], Array]
    ) -> list[Note]:
        few = sample.thinned(20_000)
        notes = [] if self._laguerre is None else self._review_rule(params, few, utility(few))
        if not converged and params[: self.n_scales].min() > 1 / _LEAST_SCALE:
            text = (
                f"The error of the base {quote(self._base)} vanishes against the others', so "
                "it cannot set the scale of utility. Refit with another base."
            )
            notes.append(Note(text, EstimationWarning))
        return notes

    def _review_rule(self, params: Array, sample: Sample, utility: Array) -> list[Note]:
        sets, rule = sample.sets, self.integral(sample)
        rough, exact = (
            np.exp(integrate(sets, np.arange(sets.n_rows), each, params, utility, False).log_prob)
            for each in (rule, replace(rule, laguerre=None))
        )
        error, totals = np.abs(rough - exact).max(), sets.total(rough)
        if error < _VISIBLE_ERROR:
            return []
        text = (
            f"The {self._laguerre}-point Laguerre rule is visibly inaccurate here: a probability "
            f"is off by {error:.3f}, and they sum to between {totals.min():.3f} and "
            f"{totals.max():.3f}. Use it only to replicate other programs; leave laguerre out for "
            "an accurate integral."
        )
        return [Note(text, PrecisionWarning)]

    def describe(self) -> list[tuple[str, str]]:
        rule = (
            f"Gauss-Laguerre, {self._laguerre} points" if self._laguerre else "accurate quadrature"
        )
        return [("Integral", rule)]

    def derived(self) -> list[Derived]:
        def deviations(params: Array) -> Array:
            return _GUMBEL_SD * np.where(self._slot < 0, 1.0, params[self._slot])

        where = ", where the scale's variables are 0" * bool(self.terms.names)
        names = [f"sd:{label}" for label in self._labels]
        own = Derived(f"Standard deviations of the errors{where}", names, deviations)
        return [own, *self.terms.multipliers(self.n_scales)]


class _HeteroscedasticProbabilities(IntegratedProbabilities):
    _errors: Heteroscedastic

    def slope(self, change: Quantity, direction: Array, level: int = 0) -> Quantity:
        slope, moved = super().slope(change, direction, level), self._errors.terms.of(direction)
        if level or not moved.any():
            return slope
        log_scale = dual.times(moved, dual.as_column(self.params[self._errors.n_scales :]))
        return slope + self._over_rivals(self._derivatives[1], log_scale)

    def logsum(self) -> Quantity:
        sets = self.sample.sets
        integral = replace(self._errors.integral(self.sample), laguerre=None)

        def expected_maximum(utility: Array, params: Array) -> Array:
            utility, alone = utility[:, 0], integral.scales(params, sets.starts)
            result = utility[sets.starts] + np.euler_gamma * (alone - 1)
            for rows in with_rivals(sets, sets.starts, integral):
                result[sets.case[rows[:, 0]]] = integral.expected_maximum(params, utility, rows)
            return result[:, None]

        return dual.by_differences(expected_maximum, self.utility, self.params)
