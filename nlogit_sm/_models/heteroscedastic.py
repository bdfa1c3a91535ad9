"""Gumbel errors with a scale for each alternative (Bhat, 1995).

With U_j = V_j + theta_j e_j and standard Gumbel e, the probability of the first alternative is

    P = E exp(-sum over rivals j of exp((V_j - V_0 - theta_0 e) / theta_j))
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning, PrecisionWarning

from .._data.sample import Sample
from .._formula.design_info import DesignInfo
from .._messages import LAGUERRE_POINTS, Note, check_count, check_limit, quote
from .._numerics import dual
from .._numerics.arrays import Array, log_total
from .._numerics.dual import Quantity
from .._parts.errors import Errors, ProbabilitiesAt, refuse_new_nests
from .._parts.logit_errors import is_logit
from .._parts.part import Derived, Parameter, Plan
from .._parts.specification import Specification
from .._types import Frame, Namespace, Self, Unpack
from .common.choice_model import ChoiceModel
from .common.integrals import (
    IntegratedErrors,
    IntegratedProbabilities,
    Slopes,
    integrate,
    with_rivals,
)
from .common.presets import Options, SharedOptions, pick, with_shared
from .scale_formula import ScaledErrors, ScaleTerms

_VISIBLE_ERROR = 1e-3

# The likelihood may peak at a scale of 0, which the integral cannot reach.
_LEAST_SCALE = 0.01

_GUMBEL_SD = np.pi / np.sqrt(6)

_SECTION = "Scales (z tests an alternative's scale = 1, and a variable's = 0)"

_NODES = 112

_TAIL = 26.0


class HeteroscedasticLogit(ChoiceModel):
    r"""The heteroscedastic extreme value model, with a scale for each alternative's error.

    With independent standard Gumbel errors :math:`\epsilon`, utility is

    .. math:: U_j = V_j + s_j \, e^{w'\delta} \, \epsilon_j.

    The parameters are ``scale:<alt>`` for s, which is 1 for the base, and ``scale:<term>`` for
    :math:`\delta`. A larger scale means more unexplained variation.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    endogenous, instruments, market : optional
        A control function, as in `ChoiceModel`.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
    scale_formula : str, optional
        The terms w, such as ``"hinc + C(wave)"``. It has no constant, and needs `from_formula`.
    laguerre : int, optional
        Use a Gauss-Laguerre rule of this many points, to replicate other programs. The default
        integral is good to 1e-6 in probability.

    References
    ----------
    Bhat, C. R. (1995). A heteroscedastic extreme value model of intercity travel mode choice.
    *Transportation Research Part B*, 29(6), 471-483.

    Examples
    --------
    Air has a scale of its own, and the ground modes keep the base's.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> model = nl.HeteroscedasticLogit.from_formula("choice ~ gc + ttme", travel, **keys)
    >>> model.fit_constrained("scale:train = 1, scale:bus = 1").params.round(2)
    Intercept:air      6.25
    Intercept:train    5.16
    Intercept:bus      4.27
    gc                -0.03
    ttme              -0.12
    scale:air          2.09
    scale:train        1.00
    scale:bus          1.00
    dtype: float64
    """

    _title = "Heteroscedastic extreme value logit"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        scale_formula: str | None = None,
        laguerre: int | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> None:
        self._build(with_shared(locals(), **kwargs))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        scale_formula: str | None = None,
        laguerre: int | None = None,
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula. `HeteroscedasticLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _specify(self, design_info: DesignInfo, options: Options) -> Specification:
        """Its errors apply a scale formula themselves, since it may differ between alternatives."""
        return Specification(design_info, Heteroscedastic(design_info, **pick(options, "laguerre")))


class Heteroscedastic(IntegratedErrors):
    block_rows = 2_000

    def __init__(self, design_info: DesignInfo, laguerre: int | None = None) -> None:
        self._laguerre = None if laguerre is None else check_count("laguerre", laguerre, 2)
        remedy = "Leave laguerre out for an accurate integral."
        check_limit("Laguerre points", self._laguerre or 0, LAGUERRE_POINTS, remedy)
        self._labels, self._base = design_info.alternatives, design_info.base
        is_scaled = np.array([label != self._base for label in self._labels])
        self._slot = np.where(is_scaled, is_scaled.cumsum() - 1, -1)
        self.n_scales, self.terms = int(is_scaled.sum()), ScaleTerms(design_info)

    def plan_for(self, sample: Sample) -> Array:
        return self.terms.spreads(sample)

    def adopt(self, plan: Plan) -> None:
        scale = Parameter("", 1.0, 1.0, _LEAST_SCALE, is_scale=True, section=_SECTION)
        self.parameters = [
            *(replace(scale, name=f"scale:{a}") for a in self._labels if a != self._base),
            *self.terms.parameters(cast(Array, plan), _SECTION),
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

    def derived(self, params: Array) -> list[Derived]:
        def deviations(params: Array) -> Array:
            return _GUMBEL_SD * np.where(self._slot < 0, 1.0, params[self._slot])

        where = ", where the scale's variables are 0" if self.terms.names else ""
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


def _grid(utility: Array, scale: Array) -> tuple[Array, Array]:
    """Nodes and log weights for an integral over the level of the greatest utility.

    The integrand vanishes below the lower end, and an alternative of scale theta shapes it only
    within a few theta of there. So steps that grow geometrically resolve every scale alike.
    """
    small, large = scale.min(axis=1, keepdims=True), scale.max(axis=1, keepdims=True)
    lower = (utility - scale * np.log(40 + 3 * large / scale)).max(axis=1, keepdims=True)
    span = np.arcsinh((_TAIL + np.log(43.0 * utility.shape[1])) * large / (2 * small))
    steps = span * np.arange(_NODES) / (_NODES - 1)
    return lower + 2 * small * np.sinh(steps), np.log(
        2 * small * np.cosh(steps) * span / (_NODES - 1)
    )


@dataclass(frozen=True, eq=False)
class ExtremeValueIntegral:
    """The parameters are a scale for each alternative with a ``slot``, then a coefficient for each
    of the ``covariates`` in the log scale. Both are by row, and the slot -1 means the scale 1."""

    n_scales: int
    slot: Array
    covariates: Array
    laguerre: int | None = None

    def nodes(self, size: int) -> int:
        return self.laguerre or _NODES

    def scales(self, params: Array, rows: Array) -> Array:
        own, shared = np.split(params, [self.n_scales])
        own = np.append(np.where(own > 0, own, np.nan), 1.0)
        return own[self.slot[rows]] * np.exp(self.covariates[rows] @ shared)

    def __call__(self, params: Array, utility: Array, rows: Array, slopes: bool) -> Slopes:
        scale, utility = self.scales(params, rows), utility[rows] - utility[rows[:, :1]]
        if self.laguerre:
            roots, weights = special.roots_laguerre(self.laguerre)
            error, log_weight = -np.log(roots)[None], np.log(weights)
        else:
            level, log_weight = _grid(utility, scale)
            error = level / scale[:, :1]
            log_weight += -error - np.exp(-error) - np.log(scale[:, :1])
        exponent = (utility[:, 1:, None] - (scale[:, :1] * error)[:, None]) / scale[:, 1:, None]
        hazard = np.exp(np.minimum(exponent, 600.0))
        log_prob, share = log_total(log_weight - hazard.sum(axis=1))
        if not slopes:
            return Slopes(log_prob)
        hazard *= share[:, None]
        by_rival = -hazard.sum(axis=2) / scale[:, 1:]
        by_own_scale = ((hazard * error[:, None]).sum(axis=2) / scale[:, 1:]).sum(axis=1)
        by_own_scale *= scale[:, 0]
        by_log_scale = np.column_stack([by_own_scale, (hazard * exponent).sum(axis=2)])
        by_scale = np.zeros((len(rows), self.n_scales + 1))
        np.add.at(by_scale, (np.arange(len(rows))[:, None], self.slot[rows]), by_log_scale)
        by_scale = by_scale[:, :-1] / params[: self.n_scales]
        by_covariate = np.einsum("ij,ijk->ik", by_log_scale, self.covariates[rows])
        by_utility = np.column_stack([-by_rival.sum(axis=1), by_rival])
        return Slopes(log_prob, by_utility, np.hstack([by_scale, by_covariate]), by_log_scale)

    def expected_maximum(self, params: Array, utility: Array, rows: Array) -> Array:
        """Less Euler's constant, so that equal scales of 1 give the log-sum."""
        scale, first = self.scales(params, rows), utility[rows[:, 0]]
        utility = utility[rows] - first[:, None]
        level, log_weight = _grid(utility, scale)
        hazard = np.exp((utility[:, :, None] - level[:, None]) / scale[:, :, None])
        density = np.exp(log_weight - hazard.sum(axis=1)) * (hazard / scale[:, :, None]).sum(axis=1)
        # The errors are not centred, so each has the mean theta times Euler's constant.
        return first + (level * density).sum(axis=1) / density.sum(axis=1) - np.euler_gamma
