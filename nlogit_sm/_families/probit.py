"""The multinomial probit."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._data.labels import natural_rank, position
from .._data.sample import Sample
from .._estimation.estimate import Estimate
from .._estimation.logit import centred_values
from .._estimation.restrictions import Restrictions
from .._formula.design_info import DesignInfo
from .._kernels.arrays import Array, log_softmax
from .._kernels.integrals import IntegralBlock, all_log_probs, with_rivals
from .._kernels.likelihood import BlockSum, Likelihood
from .._kernels.probit import QUADRATURE, ProbitIntegral
from .._limits import PROBIT_ALTERNATIVES, check_limit
from .._messages import Note, check_option
from ..exceptions import SpecificationError
from .base import Family, Predictor, refuse_new_nests
from .simulation import SimulatedFamily

FORMS = ("independent", "heteroscedastic", "full", "cholesky")
_DEFAULT_DRAWS = 512
_BLOCK_ROWS = 500
_LEAST_SD, _GREATEST_CORRELATION = 1e-3, 0.999


class Probit(SimulatedFamily):
    title = "Multinomial probit"
    extras_title = "Covariance of the errors (z tests sd = 1, and the rest = 0)"
    can_thin = False

    def __init__(
        self,
        design_info: DesignInfo,
        *,
        covariance: str = "full",
        scale_alt: Any = None,
        draws: int | None = None,
        seed: int = 0,
        sequence: str = "sobol",
    ) -> None:
        super().__init__(design_info)
        labels = self.alternatives
        check_limit(
            "alternatives in a probit",
            len(labels),
            PROBIT_ALTERNATIVES,
            "Use MixedLogit with error components.",
        )
        self.form = check_option("covariance", covariance, FORMS)
        self._quadrature = draws is None
        self._set_draws(_DEFAULT_DRAWS if draws is None else draws, len(labels), seed, sequence)
        self._base = labels.index(design_info.base)
        others = [j for j in range(len(labels)) if j != self._base]
        self._scale = others[-1] if scale_alt is None else position(scale_alt, labels, "scale_alt")
        if self._scale == self._base:
            raise SpecificationError(
                "scale_alt must differ from base: one fixes the level of utility, and the other "
                "its scale."
            )
        free = [j for j in others if j != self._scale]
        if self.form == "cholesky":
            order = [self._scale, *free]
            self._cells = [(a, b) for i, a in enumerate(order) for b in order[: i + 1]][1:]
            self.extras = [f"chol:{labels[a]}:{labels[b]}" for a, b in self._cells]
        else:
            self._cells = [(j, j) for j in free if self.form != "independent"]
            self._cells += list(itertools.combinations(others, 2)) * (self.form == "full")
            self.extras = [
                f"sd:{labels[a]}" if a == b else f"corr:{labels[a]}:{labels[b]}"
                for a, b in self._cells
            ]

    def _table(self, params: Array) -> Array:
        """The Cholesky factor, or else sd on the diagonal and correlations above it."""
        table = np.eye(len(self.alternatives))
        if self.form == "cholesky":
            # As the difference of two independent errors of sd 1, which the other forms have.
            table[self._base, self._base], table[self._scale, self._scale] = 0.0, np.sqrt(2)
        for cell, value in zip(self._cells, params[len(self.coefficients) :], strict=True):
            table[cell] = value
        return table

    def _correlation(self, table: Array) -> Array:
        return np.triu(table, 1) + np.triu(table, 1).T + np.eye(len(table))

    def covariance(self, params: Array) -> tuple[Array, Array]:
        """The errors' covariance, NaN outside the model, and its derivative by each extra."""
        table = self._table(params)
        half = np.zeros((len(self._cells), *table.shape))
        if self.form == "cholesky":
            covariance, admissible = table @ table.T, True
            for slope, (a, b) in zip(half, self._cells, strict=True):
                slope[a] = table[:, b]
        else:
            sd, correlation = np.diag(table), self._correlation(table)
            covariance = correlation * sd * sd[:, None]
            admissible = bool(
                np.isfinite(table).all() and sd.min() > 0 and np.linalg.eigvalsh(correlation)[0] > 0
            )
            for slope, (a, b) in zip(half, self._cells, strict=True):
                slope[a] = correlation[a] * sd if a == b else (np.arange(len(sd)) == b) * sd[a] * sd
        return covariance if admissible else covariance * np.nan, half + half.transpose(0, 2, 1)

    def integral(self, sample: Sample) -> ProbitIntegral:
        def covariance(params: Array) -> tuple[Array, Array]:
            matrix, derivative = self.covariance(params)
            if not sample.additions:
                return matrix, derivative
            # A new alternative has the sd of the one it is like, and errors of its own.
            return np.diag(np.diag(matrix)[sample.like]), np.zeros((0, *2 * sample.like.shape))

        draws = (
            replace(self.draws, dimensions=len(sample.alternatives))
            if sample.additions
            else self.draws
        )
        return ProbitIntegral(
            covariance, sample.sets.alt, sample.sets.spread(sample.people), draws, self._quadrature
        )

    def likelihood(self, sample: Sample, units: Array) -> Likelihood:
        order = natural_rank(sample.alternatives)
        blocks = [
            IntegralBlock(
                part.sets,
                part.design_of(centred_values(part)),
                part.weighted_outcome,
                self.integral(part),
                order,
            )
            for part in map(sample.take, sample.sets.blocks(_BLOCK_ROWS))
        ]
        return BlockSum(blocks, sizes=units)

    def predictor(self, sample: Sample) -> Predictor:
        refuse_new_nests(sample, "its standard deviation")
        if sample.additions and self.form in ("full", "cholesky"):
            raise SpecificationError(
                "A probit with correlated errors does not say how a new alternative's errors "
                "relate to the others. Use covariance='heteroscedastic', NestedLogit or "
                "MixedLogit."
            )
        return _ProbitPredictor(sample, self)

    @property
    def positive(self) -> Array:
        return np.array([a == b for a, b in self._cells], dtype=bool)

    @property
    def tested_against(self) -> Array:
        return self.positive * float(self.form != "cholesky")

    @property
    def logit_extras(self) -> None:
        return None

    def contains(self, other: Family) -> bool:
        if not isinstance(other, Probit) or FORMS.index(other.form) > FORMS.index(self.form):
            return False
        return (
            other.form == "independent"
            or self.form == "cholesky"
            or (other._base, other._scale) == (self._base, self._scale)
        )

    def limits(self) -> Restrictions:
        return self.box(_LEAST_SD, np.inf if self.form == "cholesky" else _GREATEST_CORRELATION)

    def starts(self, logit: Array, sample: Sample, units: Array) -> Iterator[Array]:
        extras = self.positive * 1.0
        if self.form == "cholesky":
            order = [self._scale, *(a for a, b in self._cells if a == b)]
            root = np.linalg.cholesky(np.eye(len(order)) + 1)
            extras = np.array([root[order.index(a), order.index(b)] for a, b in self._cells])
        yield np.append(logit * np.sqrt(6) / np.pi, extras)

    def review(self, estimate: Estimate, sample: Sample) -> list[Note]:
        if self.form not in ("full", "heteroscedastic") or not self.extras:
            return []
        table = self._table(estimate.params)
        sd = np.diag(table)
        if (
            sd.min() > 0.02
            and sd.max() < 50
            and np.linalg.eigvalsh(self._correlation(table))[0] > 0.005
        ):
            return []
        text = (
            "The covariance ended on the boundary of this form, which cannot express every "
            "covariance of the utility differences. Refit with covariance='cholesky', which can, "
            "or try another base or scale_alt."
        )
        return [Note(text, EstimationWarning)]

    def _is_simulated(self) -> bool:
        dimensions = len(self.alternatives) - 2
        return dimensions > 0 and not (self._quadrature and dimensions in QUADRATURE)

    def with_seed(self, seed: int) -> Family | None:
        return super().with_seed(seed) if self._is_simulated() else None

    def describe(self) -> list[tuple[str, str]]:
        base, scale = self.alternatives[self._base], self.alternatives[self._scale]
        fixed = {
            "independent": "all with sd 1",
            "cholesky": f"of the differences from {base}, that of {scale} with variance 2",
        }
        form = fixed.get(self.form, f"with sd 1 for {base} and {scale}, and {base} uncorrelated")
        return [
            ("Covariance", f"{self.form}, {form}"),
            ("Integral", f"GHK, {self.describe_draws()}" if self._is_simulated() else "quadrature"),
        ]


class _ProbitPredictor(Predictor):
    def __init__(self, sample: Sample, family: Probit) -> None:
        super().__init__(sample)
        self._integral, self._order = family.integral(sample), natural_rank(sample.alternatives)

    def log_prob(self, params: Array, values: Array) -> Array:
        """Rescaled to sum to 1, as each row is integrated on its own."""
        sets = self.sample.sets
        log_prob = all_log_probs(
            sets, self._integral, params, self.utility(params, values), self._order
        )
        return log_softmax(log_prob, sets.starts, sets.case)[0]

    def logsum(self, params: Array, values: Array) -> Array:
        """By Stein's lemma, E max U = sum over j of P_j V_j + (Sigma dP_j / dV)_j."""
        sets, integral, utility = self.sample.sets, self._integral, self.utility(params, values)
        covariance, level = integral.covariance(params)[0], utility[sets.starts]
        utility, total = sets.differences(utility), np.zeros(sets.n_cases)
        for rows in with_rivals(sets, np.arange(sets.n_rows), integral, self._order):
            found, alt = integral(params, utility, rows, True), sets.alt[rows]
            mean = utility[rows[:, 0]] + (covariance[alt[:, :1], alt] * found.by_utility).sum(
                axis=1
            )
            np.add.at(total, sets.case[rows[:, 0]], np.exp(found.log_prob) * mean)
        return level + total
