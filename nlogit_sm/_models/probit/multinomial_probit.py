"""The multinomial probit, and the forms of its errors' covariance."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._data.labels import natural_rank, position
from ..._data.sample import Sample
from ..._formula.design_info import DesignInfo
from ..._messages import PROBIT_ALTERNATIVES, Note, check_limit, check_option, listing
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._numerics.draws import read_draws
from ..._numerics.dual import Quantity
from ..._parts.errors import Errors, ProbabilitiesAt, refuse_new_nests
from ..._parts.part import Derived, Parameter, Plan, SearchForm, SimulatedPart
from ..._types import Frame, Label, Namespace, Self, Unpack
from ...exceptions import SpecificationError
from ..common.choice_model import ChoiceModel
from ..common.integrals import IntegratedErrors, IntegratedProbabilities, with_rivals
from ..common.presets import Options, SharedOptions, pick, with_shared
from .ghk import QUADRATURE, ProbitIntegral

FORMS = ("independent", "heteroscedastic", "full", "cholesky")

_LEAST_SD, _NEARLY_SINGULAR = 1e-3, 0.02

_SECTION = "Covariance of the errors (z tests sd = 1, and the rest = 0)"


class MultinomialProbit(ChoiceModel):
    r"""The multinomial probit, whose errors are jointly normal.

    .. math::

        \epsilon \sim N(0, \Sigma), \qquad
        P_j = \Pr(V_j + \epsilon_j > V_k + \epsilon_k \text{ for all } k \ne j).

    The integral is taken by the recursion of Geweke, Hajivassiliou and Keane (GHK). Only the
    covariance of the errors' differences is identified, so part of :math:`\Sigma` is fixed.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    endogenous, instruments, market : optional
        A control function, as in `ChoiceModel`.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
    covariance : {"full", "heteroscedastic", "independent", "cholesky"}
        In the first three, `base` has sd 1 and no correlation, and `scale_alt` has sd 1; the
        parameters are ``sd:<alt>`` and ``corr:<a>:<b>``. ``"cholesky"`` estimates ``chol:<a>:<b>``,
        the factor of the covariance of the differences from the base, which can be any.
    scale_alt : label, optional
        By default, the last alternative that is not the base.
    draws : int, optional
        By default, choice sets of up to four use quadrature, and larger ones 512 draws.
    seed, sequence : optional
        As in `MixedLogit`.

    References
    ----------
    Train, K. E. (2009). *Discrete Choice Methods with Simulation*, second edition, chapter 5.
    Cambridge University Press.

    Examples
    --------
    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> results = nl.MultinomialProbit.from_formula(
    ...     "choice ~ gc + ttme", travel, covariance="heteroscedastic", **keys
    ... ).fit()
    >>> results.params.round(2)
    Intercept:air      5.14
    Intercept:train    4.51
    Intercept:bus      3.81
    gc                -0.03
    ttme              -0.10
    sd:air             3.50
    sd:train           1.78
    dtype: float64
    """

    _title = "Multinomial probit"
    _numbers_people = True

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        covariance: Literal["full", "heteroscedastic", "independent", "cholesky"] = "full",
        scale_alt: Label = None,
        draws: int | None = None,
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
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
        covariance: Literal["full", "heteroscedastic", "independent", "cholesky"] = "full",
        scale_alt: Label = None,
        draws: int | None = None,
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula. `MultinomialProbit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return Probit(
            design_info, **pick(options, "covariance", "scale_alt", "draws", "seed", "sequence")
        )


class Probit(IntegratedErrors, SimulatedPart):
    """Only the covariance of the errors' differences is identified, and only it must be positive.

    The full form covers all of those by reading a negative sd as a negative variance.
    """

    block_rows, can_thin = 500, False

    def __init__(
        self,
        design_info: DesignInfo,
        covariance: str = "full",
        scale_alt: Any = None,
        draws: int | None = None,
        seed: int = 0,
        sequence: str = "sobol",
    ) -> None:
        self._labels = labels = design_info.alternatives
        remedy = "Use MixedLogit with error components."
        check_limit("alternatives in a probit", len(labels), PROBIT_ALTERNATIVES, remedy)
        self._quadrature, self.draws = draws is None, read_draws(draws, len(labels), seed, sequence)
        self._base = labels.index(design_info.base)
        others = [j for j in range(len(labels)) if j != self._base]
        self._scale = others[-1] if scale_alt is None else position(scale_alt, labels, "scale_alt")
        if self._scale == self._base:
            raise SpecificationError(
                "scale_alt must differ from base: one fixes the level of utility, and the other "
                "its scale."
            )
        self._order = [self._scale, *(j for j in others if j != self._scale)]
        self._take_form(check_option("covariance", covariance, FORMS))

    def _take_form(self, form: str) -> None:
        self.form, labels, order = form, self._labels, self._order
        record = partial(Parameter, section=_SECTION)
        if form == "cholesky":
            self._cells = [(a, b) for i, a in enumerate(order) for b in order[: i + 1]][1:]
            independent = np.linalg.cholesky(np.eye(len(order)) + 1)
            self.parameters = [
                record(
                    f"chol:{labels[a]}:{labels[b]}",
                    independent[order.index(a), order.index(b)],
                    lower=_LEAST_SD if a == b else -np.inf,
                    is_scale=a == b,
                )
                for a, b in self._cells
            ]
            return
        self._cells = [(j, j) for j in order[1:] if form != "independent"]
        if form == "full":
            self._cells += itertools.combinations(sorted(order), 2)
        least = -np.inf if form == "full" else _LEAST_SD
        self.parameters = [
            record(f"sd:{labels[a]}", 1.0, 1.0, least, is_scale=True)
            if a == b
            else record(f"corr:{labels[a]}:{labels[b]}", 0.0, 0.0)
            for a, b in self._cells
        ]

    def plan_for(self, sample: Sample) -> Array | None:
        return self.draws.points if self._is_simulated() else None

    def adopt(self, plan: Plan) -> None:
        self.draws = replace(self.draws, saved=cast("Array | None", plan))

    def covariance(self, params: Array) -> tuple[Array, Array]:
        """The errors' covariance, NaN outside the model, and its derivative by each parameter."""
        covariance, slopes = self._any_covariance(params)
        if self.form == "cholesky":
            return covariance, slopes
        exists = np.isfinite(params).all() and (self.form == "full" or (params > 0).all())
        if not exists or np.linalg.eigvalsh(self._of_differences(covariance))[0] <= 0:
            covariance = covariance * np.nan
        return covariance, slopes

    def _any_covariance(self, params: Array) -> tuple[Array, Array]:
        table = np.eye(len(self._labels))
        if self.form == "cholesky":
            # As the difference of two independent errors of sd 1, which the other forms have.
            table[self._base, self._base], table[self._scale, self._scale] = 0.0, np.sqrt(2)
        for cell, value in zip(self._cells, params, strict=True):
            table[cell] = value
        half = np.zeros((len(self._cells), *table.shape))
        if self.form == "cholesky":
            for slope, (a, b) in zip(half, self._cells, strict=True):
                slope[a] = table[:, b]
            return table @ table.T, half + half.transpose(0, 2, 1)
        sign, sd = np.sign(np.diag(table)), np.abs(np.diag(table))
        correlation = np.triu(table, 1) + np.triu(table, 1).T + np.diag(sign)
        covariance = correlation * sd * sd[:, None]
        for slope, (a, b) in zip(half, self._cells, strict=True):
            slope[a] = (
                sign[a] * correlation[a] * sd if a == b else (np.arange(len(sd)) == b) * sd[a] * sd
            )
        return covariance, half + half.transpose(0, 2, 1)

    def _of_differences(self, covariance: Array) -> Array:
        identity = np.eye(len(covariance))
        difference = identity[self._order] - identity[self._base]
        return difference @ covariance @ difference.T

    def covariance_of_differences(self, params: Array) -> Array:
        order = np.argsort(self._order)
        return self._of_differences(self._any_covariance(params)[0])[np.ix_(order, order)]

    def _is_out_of_range(self, params: Array) -> bool:
        """Whether no errors have these sds and correlations."""
        return self.form == "full" and np.linalg.eigvalsh(self._any_covariance(params)[0])[0] < 0

    def derived(self, params: Array) -> list[Derived]:
        if not (np.isfinite(params).all() and self._is_out_of_range(params)):
            return []
        labels = [label for j, label in enumerate(self._labels) if j != self._base]
        first, second = np.triu_indices(len(labels), 1)

        def figures(params: Array) -> Array:
            covariance = self.covariance_of_differences(params)
            variance, pairs = np.diag(covariance), covariance[first, second]
            correlations = pairs / np.sqrt(variance[first] * variance[second])
            return np.concatenate([variance, pairs, correlations])

        pairs = [f"{labels[a]}, {labels[b]}" for a, b in zip(first, second, strict=True)]
        names = [f"var({label})" for label in labels]
        names += [f"{kind}({pair})" for kind in ("cov", "corr") for pair in pairs]
        title = f"Covariance of the errors' differences from {self._labels[self._base]}"
        return [Derived(title, names, figures, replaces=_SECTION)]

    def review_values(self, params: Array) -> list[Note]:
        text = (
            f"The parameters {listing(self.names, 12)} give the covariance of the utility "
            "differences, which is all that choices identify, but not that of any errors with this "
            "normalisation (their matrix is singular or indefinite). Do not read them one by one: "
            "a corr may lie outside [-1, 1], and a negative sd stands for a negative variance. "
            "Report the differences, as the summary and error_covariance() do. The coefficients "
            "and predictions are right, and covariance='cholesky' gives the same."
        )
        return [Note(text, EstimationWarning)] if self._is_out_of_range(params) else []

    def search_form(self) -> SearchForm | None:
        """A Cholesky factor reaches every covariance, and meets no curved boundary on the way."""
        if self.form != "full" or not self.parameters:
            return None
        factored = copy.copy(self)
        factored._take_form("cholesky")
        place = {alt: i for i, alt in enumerate(self._order)}

        def to_reported(params: Array) -> Array:
            covariance = self._of_differences(factored.covariance(params)[0]) - 1
            variance = np.diag(covariance)
            sd = np.sqrt(np.abs(variance))
            table = covariance / sd / sd[:, None]
            np.fill_diagonal(table, np.copysign(sd, variance))
            return np.array([table[place[a], place[b]] for a, b in self._cells])

        def from_reported(params: Array) -> Array:
            differences = self._of_differences(self.covariance(params)[0])
            root = (
                np.linalg.cholesky(differences) if np.isfinite(differences).all() else differences
            )
            return np.array([root[place[a], place[b]] for a, b in factored._cells])

        return SearchForm(factored, to_reported, from_reported)

    def integral(self, sample: Sample) -> ProbitIntegral:
        def covariance(params: Array) -> tuple[Array, Array]:
            matrix, derivative = self.covariance(params)
            if not sample.additions:
                return matrix, derivative
            # A new alternative has the sd of the one it is like, and errors of its own.
            cells, alone = np.ix_(sample.like, sample.like), np.eye(len(sample.like))
            return matrix[cells] * alone, derivative[:, cells[0], cells[1]] * alone

        draws, size = self.draws, len(sample.alternatives)
        if size - 2 > draws.dimensions:
            draws = replace(draws, dimensions=size, saved=None)
        return ProbitIntegral(
            covariance, sample.sets.alt, sample.sets.spread(sample.people), draws, self._quadrature
        )

    def rival_order(self, sample: Sample) -> Array:
        return natural_rank(sample.alternatives)

    def on(self, sample: Sample) -> ProbabilitiesAt:
        refuse_new_nests(sample, "its standard deviation")
        if sample.additions and self.form in ("full", "cholesky"):
            raise SpecificationError(
                "A probit with correlated errors does not say how a new alternative's errors "
                "relate to the others. Use covariance='heteroscedastic', NestedLogit or "
                "MixedLogit."
            )
        return partial(_ProbitProbabilities, self, sample)

    def contains(self, other: Errors) -> bool:
        if not isinstance(other, Probit):
            return False
        if self.form in ("full", "cholesky") or other.form == "independent":
            return True
        pairs = [{each._labels[each._base], each._labels[each._scale]} for each in (self, other)]
        return self.form == other.form and pairs[0] == pairs[1]

    def starts(self) -> Iterator[tuple[float, Array]]:
        yield np.sqrt(6) / np.pi, np.array([parameter.start for parameter in self.parameters])

    def review(
        self, params: Array, converged: bool, sample: Sample, utility: Callable[[Sample], Array]
    ) -> list[Note]:
        covariance = self.covariance(params)[0]
        if not self.parameters or not np.isfinite(covariance).all():
            return []
        if self.form == "heteroscedastic":
            if params.min() > _NEARLY_SINGULAR and params.max() < 1 / _NEARLY_SINGULAR:
                return []
            text = (
                "The covariance ended on the boundary of this form, which cannot express every "
                "covariance of the utility differences. Refit with covariance='full', which can, "
                "or try another base or scale_alt."
            )
            return [Note(text, EstimationWarning)]
        notes, spreads = [], np.linalg.eigvalsh(self._of_differences(covariance))
        if spreads[0] < _NEARLY_SINGULAR**2 * spreads[-1]:
            text = (
                "The covariance of the utility differences is singular at the maximum: one "
                "difference is a combination of the others. The integral is rough there, and the "
                "standard errors are not reliable. Try covariance='heteroscedastic'."
            )
            notes.append(Note(text, EstimationWarning))
        return notes + self.review_values(params)

    def _is_simulated(self) -> bool:
        dimensions = len(self._labels) - 2
        return dimensions > 0 and not (self._quadrature and dimensions in QUADRATURE)

    def reseeded(self, step: int) -> Probit | None:
        twin = copy.copy(self)
        twin.draws = self.draws.reseeded(step)
        return twin if self._is_simulated() else None

    def describe(self) -> list[tuple[str, str]]:
        base, scale = self._labels[self._base], self._labels[self._scale]
        fixed = {
            "independent": "all with sd 1",
            "cholesky": f"of the differences from {base}, that of {scale} with variance 2",
        }
        form = fixed.get(self.form, f"with sd 1 for {base} and {scale}, and {base} uncorrelated")
        return [
            ("Covariance", f"{self.form}, {form}"),
            ("Integral", f"GHK, {self.draws.describe()}" if self._is_simulated() else "quadrature"),
        ]


class _ProbitProbabilities(IntegratedProbabilities):
    """They are rescaled to sum to 1, as each row is integrated on its own."""

    _errors: Probit

    @cached_property
    def log_prob(self) -> Quantity:
        return self.sample.sets.groups.softmax(self._integrated_log_prob())[0]

    def slope(self, change: Quantity, direction: Array, level: int = 0) -> Quantity:
        slope, cases = super().slope(change, direction, level), self.sample.sets.groups
        return slope - cases.spread(cases.total(self.prob * slope))

    def logsum(self) -> Quantity:
        """By Stein's lemma, E max U = sum over j of P_j V_j + (Sigma dP_j / dV)_j."""
        sets, integral = self.sample.sets, self._errors.integral(self.sample)

        def expected_maximum(utility: Array, params: Array) -> Array:
            covariance, total = integral.covariance(params)[0], utility[sets.starts, 0]
            utility = sets.differences(utility[:, 0])
            for rows in with_rivals(sets, np.arange(sets.n_rows), integral, self._order):
                found, alt = integral(params, utility, rows, True), sets.alt[rows]
                spread = (covariance[alt[:, :1], alt] * found.by_utility).sum(axis=1)
                mean = utility[rows[:, 0]] + spread
                np.add.at(total, sets.case[rows[:, 0]], np.exp(found.log_prob) * mean)
            return total[:, None]

        return dual.by_differences(expected_maximum, self.utility, self.params)
