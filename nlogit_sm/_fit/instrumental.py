"""Linear regression with instruments, by QR: two-stage least squares, GMM, and their tests."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

from .._messages import Note, count, listing
from .._numerics.arrays import Array
from .._numerics.restrictions import Restrictions, free_directions
from .._parts.identification import find_dependence, triangle_of
from ..exceptions import IdentificationError
from .estimate import covariance_factor

_BLOCK_ROWS = 8_192
WEAK_F = 10.0


class Scatter(NamedTuple):
    """How the variance of the moments is estimated. ``cluster`` numbers the rows' clusters."""

    cov_type: str
    cluster: Array | None = None
    use_correction: bool = True
    n_absorbed: int = 0  # the effects that count in the small-sample factor

    @property
    def n_clusters(self) -> int:
        return 0 if self.cluster is None else int(self.cluster.max()) + 1

    def factor(self, n_rows: int, n_coefficients: int) -> float:
        """Of the covariance, for a small sample."""
        left, groups = n_rows - n_coefficients - self.n_absorbed, self.n_clusters
        if self.cov_type == "HC0" or not self.use_correction:
            return 1.0
        return groups / (groups - 1) * (n_rows - 1) / left if groups else n_rows / left


class Solution(NamedTuple):
    params: Array  # the exogenous coefficients, then the endogenous
    factor: Array  # of their covariance
    overid: float  # Hansen's J, or NaN if its weights do not exist
    squares: float  # the residuals' sum of squares


class InstrumentedRegression:
    """Each row of ``columns`` is a variable: exogenous, excluded, endogenous, then any outcome.

    Moments are taken in an orthonormal basis of the instruments, in which 2SLS is least squares.
    """

    def __init__(
        self,
        columns: Array,
        exogenous: Sequence[str],
        excluded: Sequence[str],
        endogenous: Sequence[str],
        n_absorbed: int = 0,
    ) -> None:
        self._columns, self.endogenous, self._n_absorbed = columns, list(endogenous), n_absorbed
        self.n_rows, first = columns.shape[1], len(exogenous) + len(excluded)
        triangle = triangle_of((columns[:, rows].T for rows in self._blocks()), len(columns))
        self.kept = find_dependence(triangle[:, :first]).kept  # the instruments, included or not
        self.n_exogenous = int((self.kept < len(exogenous)).sum())
        self.lost_excluded = [
            n for i, n in enumerate(excluded, len(exogenous)) if i not in self.kept
        ]
        self._own = np.append(self.kept[: self.n_exogenous], first + np.arange(len(endogenous)))
        self.dependence = find_dependence(
            triangle[:, [*range(len(exogenous)), *range(first, first + len(endogenous))]]
        )
        size, order = len(self.kept), [*self.kept, *range(first, len(columns))]
        triangle = triangle_of([triangle[:, order]], len(order))
        # Each variable's part within the instruments' span, and its part outside.
        self._inside, self._outside = np.zeros((size, len(columns))), triangle[size:, size:]
        self._inside[:, order] = triangle[:size]
        self.basis = np.zeros((first, size))
        self.basis[self.kept] = linalg.solve_triangular(triangle[:size, :size], np.eye(size))

    def _blocks(self) -> Iterator[slice]:
        return (slice(i, i + _BLOCK_ROWS) for i in range(0, self.n_rows, _BLOCK_ROWS))

    @property
    def n_excluded(self) -> int:
        return len(self.kept) - self.n_exogenous

    @property
    def df_resid(self) -> int:
        """Of the first stage."""
        return self.n_rows - len(self.kept) - self._n_absorbed

    @property
    def first_coefficients(self) -> Array:
        """Of each endogenous variable, a column each, in the orthonormal basis."""
        return self._inside[:, self._own[self.n_exogenous :]]

    @property
    def has_constant(self) -> bool:
        """Whether the exogenous variables span one, as a full set of dummies does."""
        totals = self._columns[: len(self.basis)].sum(axis=1) @ self.basis[:, : self.n_exogenous]
        return bool(totals @ totals > (1 - 1e-10) * self.n_rows)

    def check_identified(self, remedy: str) -> list[Note]:
        """It remarks on the instruments that add nothing."""
        lost = ""
        if self.lost_excluded:
            lost = (
                f"The instrument {listing(self.lost_excluded)} is left out: the exogenous terms, "
                "any absorbed effects and the instruments before it already span it."
            )
        if self.n_excluded < len(self.endogenous):
            raise IdentificationError(
                f"Too few instruments: there {'is' if self.n_excluded == 1 else 'are'} "
                f"{self.n_excluded} for {listing(self.endogenous, 8)}, and each of those needs "
                f"one. {lost} {remedy}".replace("  ", " ")
            )
        if self.df_resid <= 0:
            raise IdentificationError(
                f"{count(self.n_rows, 'row')} cannot fit {len(self.kept) + self._n_absorbed:,} "
                "terms, instruments and effects. Use fewer."
            )
        spans = self.first_coefficients[self.n_exogenous :]
        totals = np.linalg.norm(np.vstack([spans, self._outside[:, : spans.shape[1]]]), axis=0)
        if spans.size and np.linalg.svd(spans / totals, compute_uv=False).min() < 1e-9:
            raise IdentificationError(
                f"The instruments do not move {listing(self.endogenous, 8)} apart from the other "
                f"terms and each other. {remedy}"
            )
        return [Note(lost, SpecificationWarning)] if lost else []

    def residuals(self, params: Array) -> Array:
        weights = np.zeros(len(self._columns))
        weights[self._own], weights[-1] = -params, 1.0
        return weights @ self._columns

    def _meat(self, residuals: Array, scatter: Scatter, *, centred: bool = False) -> Array:
        """The variance of the total of the moments, without a small-sample factor."""
        size, instruments = len(self.kept), self._columns[: len(self.basis)]
        if scatter.cov_type == "nonrobust":
            return np.eye(size) * (residuals @ residuals) / self.n_rows
        mean = instruments @ residuals @ self.basis / self.n_rows if centred else np.zeros(size)
        if (cluster := scatter.cluster) is not None:
            totals = np.column_stack([np.bincount(cluster, z * residuals) for z in instruments])
            moments = totals @ self.basis - np.outer(np.bincount(cluster), mean)
            return moments.T @ moments
        parts = (self.basis.T @ instruments[:, rows] * residuals[rows] for rows in self._blocks())
        return np.sum([part @ part.T for part in parts], 0) - self.n_rows * np.outer(mean, mean)

    def solve(
        self, scatter: Scatter, restrictions: Restrictions, *, gmm: bool, centred: bool
    ) -> Solution:
        design, target = self._inside[:, self._own], self._inside[:, -1]
        units = 1 / np.linalg.norm(design, axis=0)
        origin = restrictions.nearest(np.zeros(len(units)), units)
        free = units[:, None] * free_directions(restrictions.equal * units)

        def minimise(whiten: Array) -> tuple[Array, Array]:
            """The estimates, and their derivative by the moments."""
            influence = free @ np.linalg.pinv(whiten @ design @ free, rcond=1e-14) @ whiten
            return origin + influence @ (target - design @ origin), influence

        params, influence = minimise(np.eye(len(target)))
        residuals, overid = self.residuals(params), np.nan
        meat = self._meat(residuals, scatter)
        weights = self._meat(residuals, scatter, centred=True) if centred else meat
        if (whiten := _whitener(weights)) is not None:
            second = minimise(whiten)
            overid = float(np.sum((whiten @ (target - design @ second[0])) ** 2))
        if gmm and len(target) > free.shape[1]:
            if whiten is None:
                raise IdentificationError(
                    f"GMM's weights do not exist: {len(target)} moments need more clusters than "
                    "that, and residuals that vary under each. Use method='2sls'."
                )
            params, influence = second
            meat = self._meat(residuals := self.residuals(params), scatter)
        meat = influence @ meat @ influence.T * scatter.factor(self.n_rows, free.shape[1])
        return Solution(params, covariance_factor(meat), overid, float(residuals @ residuals))

    def first_stage(self, scatter: Scatter) -> Array:
        """For each endogenous variable: the classical F, a Wald F, and the conditional F."""
        size, rows = len(self.endogenous), []
        inside, outside = self.first_coefficients[self.n_exogenous :], self._outside[:, :size]

        def classical(weights: Array, df: int) -> float:
            explained, left = (np.sum((part @ weights) ** 2) for part in (inside, outside))
            return float(explained / df / (left / self.df_resid)) if left else np.inf

        for j, own in enumerate(np.eye(size)):
            # Sanderson and Windmeijer's: of what 2SLS on the other endogenous variables leaves.
            others, alone = own == 0, own.copy()
            alone[others] = -np.linalg.lstsq(inside[:, others], inside[:, j], rcond=None)[0]
            meat = self._meat(self.first_residuals(j), scatter)[
                self.n_exogenous :, self.n_exogenous :
            ]
            whiten, wald = _whitener(meat * scatter.factor(self.n_rows, len(self.kept))), np.nan
            if whiten is not None:
                wald = np.sum((whiten @ inside[:, j]) ** 2) / self.n_excluded
            conditional = classical(alone, self.n_excluded - size + 1)
            rows.append([classical(own, self.n_excluded), wald, conditional])
        return np.reshape(rows, (size, 3))

    def first_residuals(self, which: int) -> Array:
        fitted = self.basis @ self.first_coefficients[:, which] @ self._columns[: len(self.basis)]
        return self._columns[self._own[self.n_exogenous + which]] - fitted


def _whitener(variance: Array) -> Array | None:
    eigenvalues, vectors = np.linalg.eigh(variance)
    is_singular = eigenvalues[0] <= 1e-12 * eigenvalues[-1]
    return None if is_singular else (vectors / np.sqrt(eigenvalues)).T


def weak_instrument_notes(names: Sequence[str], table: Array) -> list[Note]:
    """``table`` is that of the first stage."""
    if not (weak := table[:, 2] < WEAK_F).any():
        return []
    text = (
        f"The instruments are weak for {listing(np.array(names)[weak].tolist(), 8)}: the "
        f"conditional first-stage F is {table[:, 2].min():.3g}, which is under {WEAK_F:g}. The "
        "estimates then lean towards OLS, and their intervals cover too seldom. See "
        "first_stage(), and look for an instrument that moves each of these on its own."
    )
    return [Note(text, EstimationWarning)]
