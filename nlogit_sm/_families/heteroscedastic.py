"""The heteroscedastic extreme value logit."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning, PrecisionWarning

from .._data.sample import Sample
from .._estimation.collinearity import find_dependence, triangle_of
from .._estimation.estimate import Estimate
from .._estimation.logit import centred_values
from .._estimation.restrictions import Restrictions
from .._formula.design_info import DesignInfo
from .._kernels.arrays import Array
from .._kernels.extreme_value import ExtremeValueIntegral
from .._kernels.integrals import IntegralBlock, all_log_probs, with_rivals
from .._kernels.likelihood import BlockSum, Likelihood
from .._limits import LAGUERRE_POINTS, check_limit
from .._messages import Note, check_count, listing, quote
from ..exceptions import IdentificationError
from .base import Family, Predictor, refuse_new_nests

_BLOCK_ROWS = 2_000
_VISIBLE_ERROR = 1e-3
# The likelihood may peak at a scale of 0, which the integral cannot reach.
_LEAST_SCALE = 0.01
_GUMBEL_SD = np.pi / np.sqrt(6)


class Heteroscedastic(Family):
    title = "Heteroscedastic extreme value logit"
    extras_title = "Scales (z tests an alternative's scale = 1, and a variable's = 0)"

    def __init__(self, design_info: DesignInfo, *, laguerre: int | None = None) -> None:
        super().__init__(design_info)
        self._laguerre = None if laguerre is None else check_count("laguerre", laguerre, 2)
        check_limit(
            "Laguerre points",
            self._laguerre or 0,
            LAGUERRE_POINTS,
            "Leave laguerre out for an accurate integral.",
        )
        is_scaled = np.array([label != design_info.base for label in self.alternatives])
        self._slot = np.where(is_scaled, is_scaled.cumsum() - 1, -1)
        self._n_scales = int(is_scaled.sum())
        self._covariates = [
            column.name for column in design_info.features.columns if column.part == "scale"
        ]
        self.extras = [
            f"scale:{name}"
            for name in (
                *(a for a in self.alternatives if a != design_info.base),
                *self._covariates,
            )
        ]

    def _covariate_values(self, values: Array) -> Array:
        """They are the last columns."""
        return values[:, values.shape[1] - len(self._covariates) :]

    def plan_for(self, sample: Sample) -> Array:
        """The spread of each variable in the scale."""
        values = self._covariate_values(sample.values)
        design = np.column_stack([np.ones(len(values)), values])
        kept = find_dependence(triangle_of([design], design.shape[1])).kept
        if lost := [name for i, name in enumerate(self._covariates, 1) if i not in kept]:
            raise IdentificationError(
                f"In scale_formula, {listing(lost)} is constant or collinear with the terms "
                "before it, so it only rescales utility. Remove it."
            )
        return values.std(axis=0)

    def integral(
        self, sample: Sample, values: Array, accurate: bool = False
    ) -> ExtremeValueIntegral:
        slot = self._slot[sample.like][sample.sets.alt]
        laguerre = None if accurate else self._laguerre
        return ExtremeValueIntegral(
            len(self.coefficients), self._n_scales, slot, self._covariate_values(values), laguerre
        )

    def likelihood(self, sample: Sample, units: Array) -> Likelihood:
        blocks = [
            IntegralBlock(
                part.sets,
                part.design_of(centred_values(part)),
                part.weighted_outcome,
                self.integral(part, part.values),
            )
            for part in map(sample.take, sample.sets.blocks(_BLOCK_ROWS))
        ]
        return BlockSum(blocks, sizes=units)

    def predictor(self, sample: Sample) -> Predictor:
        refuse_new_nests(sample, "its scale")
        return _HeteroscedasticPredictor(sample, self)

    @property
    def positive(self) -> Array:
        return np.arange(len(self.extras)) < self._n_scales

    @property
    def logit_extras(self) -> Array:
        return self.positive * 1.0

    @property
    def tested_against(self) -> Array:
        return self.logit_extras

    def units(self, of_design: Array) -> Array:
        return np.concatenate([of_design, np.ones(self._n_scales), 1 / self.plan])

    def limits(self) -> Restrictions:
        return self.box(_LEAST_SCALE)

    def starts(self, logit: Array, sample: Sample, units: Array) -> Iterator[Array]:
        yield np.append(logit, self.logit_extras)

    def review(self, estimate: Estimate, sample: Sample) -> list[Note]:
        notes = self._review_rule(estimate.params, sample.thinned(20_000))
        scales = estimate.params[len(self.coefficients) :][self.positive]
        if not estimate.converged and scales.min() > 1 / _LEAST_SCALE:
            text = (
                f"The error of the base {quote(self.design_info.base)} vanishes against the others', so "
                "it cannot set the scale of utility. Refit with another base."
            )
            notes.append(Note(text, EstimationWarning))
        return notes

    def _review_rule(self, params: Array, part: Sample) -> list[Note]:
        if self._laguerre is None:
            return []
        rough = np.exp(self.log_prob(params, part))
        exact = all_log_probs(
            part.sets,
            self.integral(part, part.values, accurate=True),
            params,
            part.design.utility(params),
        )
        error, totals = np.abs(rough - np.exp(exact)).max(), part.sets.total(rough)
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
        return [
            (
                "Integral",
                f"Gauss-Laguerre, {self._laguerre} points"
                if self._laguerre
                else "accurate quadrature",
            )
        ]

    def derived(self) -> tuple[str, list[str], Callable[[Array], Array]]:
        def deviations(params: Array) -> Array:
            return _GUMBEL_SD * np.where(
                self._slot < 0, 1.0, params[len(self.coefficients) + self._slot]
            )

        where = ", where the scale's variables are 0" * bool(self._covariates)
        return (
            f"Standard deviations of the errors{where}",
            [f"sd:{label}" for label in self.alternatives],
            deviations,
        )


class _HeteroscedasticPredictor(Predictor):
    def __init__(self, sample: Sample, family: Heteroscedastic) -> None:
        super().__init__(sample)
        self._family = family

    def log_prob(self, params: Array, values: Array) -> Array:
        return all_log_probs(
            self.sample.sets,
            self._family.integral(self.sample, values),
            params,
            self.utility(params, values),
        )

    def logsum(self, params: Array, values: Array) -> Array:
        sets, utility = self.sample.sets, self.utility(params, values)
        integral = self._family.integral(self.sample, values, accurate=True)
        result = utility[sets.starts] + np.euler_gamma * (integral.scales(params, sets.starts) - 1)
        for rows in with_rivals(sets, sets.starts, integral):
            result[sets.case[rows[:, 0]]] = integral.expected_maximum(params, utility, rows)
        return result
