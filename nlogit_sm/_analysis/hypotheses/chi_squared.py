"""A chi-squared test, and the distribution that it is referred to.

Under clusters or sampling weights a likelihood ratio is a weighted sum of chi-squares (Rao and
Scott, 1984). Its weights, the design effects, are the eigenvalues of the robust covariance of the
tested directions against the plain one.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._numerics.arrays import Array
from ..._report import Displayed, Report, Table, number
from ..fitted import FittedModel

FEW_CLUSTERS = 50

NO_LOGIT_OF_A_FUNCTION = (
    "A nonlinear utility has no MNL of the same design to compare with. Fit the restricted model "
    "yourself, and pass it to lr_test."
)


class Reference(NamedTuple):
    """The statistic over ``divisor`` is F on these degrees of freedom."""

    divisor: float
    numerator_df: float
    denominator_df: float = np.inf

    def pvalue(self, statistic: float) -> float:
        ratio = max(statistic, 0.0) / self.divisor
        if np.isfinite(self.denominator_df):
            return float(special.fdtrc(self.numerator_df, self.denominator_df, ratio))
        return float(special.chdtrc(self.numerator_df, self.numerator_df * ratio))

    def describe(self, statistic: float) -> str:
        return (
            f"{statistic / self.divisor:.4f} to F({self.numerator_df:.3g}, "
            f"{self.denominator_df:,.0f})"
        )


class ChiSquaredTest(Displayed):
    """A test that states its null hypothesis, and says why if it cannot be trusted.

    Attributes
    ----------
    statistic : float
        The plain statistic. It is kept even when the test is not valid.
    df : int
    pvalue : float
        NaN when the test is not valid. If it does not come from the chi-squared distribution on
        ``df``, the ``remarks`` say where it comes from.
    valid : bool
    null : str
        The null hypothesis.
    reason : str
        Why the test is not valid, or empty.
    """

    def __init__(
        self,
        name: str,
        null: str,
        statistic: float,
        df: int,
        reason: str = "",
        remarks: Iterable[str] = (),
        reference: tuple[float, float, float] | None = None,
        simulated_pvalue: float | None = None,
    ) -> None:
        self.name, self.null, self.reason = name, null, reason
        self.statistic, self.df = float(statistic), int(df)
        self.remarks = [remark for remark in remarks if remark]
        self._reference = Reference(*reference) if reference else None
        self._simulated_pvalue = simulated_pvalue

    @property
    def valid(self) -> bool:
        return not self.reason

    @property
    def pvalue(self) -> float:
        if not self.valid:
            return np.nan
        if self._simulated_pvalue is not None:
            return self._simulated_pvalue
        if self._reference is not None:
            return self._reference.pvalue(self.statistic)
        return float(special.chdtrc(self.df, self.statistic))

    def _arguments(self) -> tuple[Any, ...]:
        """The arguments that make this test again."""
        reference = self._reference and tuple(self._reference)
        return self.name, self.null, self.statistic, self.df, self.reason, self.remarks, reference

    def to_series(self) -> pd.Series:
        """The statistic, df, p-value and validity."""
        keys = ("statistic", "df", "pvalue", "valid")
        return pd.Series({key: getattr(self, key) for key in keys}, name=self.name)

    def summary(self) -> Report:
        """The test as a table, with its null hypothesis."""
        valid = "yes" if self.valid else "no"
        row = [number(self.statistic, 4), str(self.df), f"{self.pvalue:.4g}", valid]
        reason = [f"Not valid: {self.reason}"] if self.reason else []
        table = Table([row], "rrrr", ["statistic", "df", "p-value", "valid"])
        return Report(
            self.name, [table], [f"Null hypothesis (H0): {self.null}", *reason, *self.remarks]
        )


def hotelling(statistic: float, df: int, n_clusters: int) -> tuple[Reference | None, str]:
    """For a Wald statistic whose covariance comes from few clusters, with a remark that says so."""
    if not 0 < df < n_clusters < FEW_CLUSTERS:
        return None, ""
    reference = Reference(df * (n_clusters - 1) / (n_clusters - df), df, n_clusters - df)
    return reference, f"With few clusters, the p-value refers {reference.describe(statistic)}."


def need_adjustment(fit: FittedModel) -> bool:
    design = fit.design
    return design.draw == "cluster" or (design.is_robust and bool(design.why_not_a_likelihood))


def inverse_information(fit: FittedModel) -> Array | None:
    """For a fit whose likelihood ratios need the adjustment, and can have it."""
    can = fit.is_at_maximum and fit.has_covariance
    return fit.inverse_information if can and need_adjustment(fit) else None


def effects_of_hypothesis(factor: Array, inverse: Array, rows: Array, df: int) -> Array | None:
    """For the hypothesis that fixes ``rows @ params``. ``factor`` is the robust covariance's."""
    plain = rows @ inverse @ rows.T
    moves = np.diag(plain) > 1e-14 * (rows**2 @ np.diag(inverse))
    if not moves.any():
        return None
    scale = np.sqrt(np.diag(plain)[moves])
    eigenvalues, vectors = np.linalg.eigh(plain[np.ix_(moves, moves)] / scale / scale[:, None])
    kept = eigenvalues > 1e-10
    whiten = (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T / scale
    root = whiten @ rows[moves] @ factor
    effects = np.linalg.eigvalsh(root @ root.T)
    # An estimate on a bound has no variance, so its direction takes the mean of the others.
    return np.append(effects, np.full(max(df - len(effects), 0), effects.mean()))


def rao_scott(effects: Array, n_clusters: int) -> Reference:
    """Satterthwaite's match of two moments, allowing for the noise of few clusters."""
    total, size, df = effects.sum(), len(effects), n_clusters - 1 if n_clusters else np.inf
    # Estimated effects scatter even if the true ones are equal.
    squares = (
        ((effects**2).sum() - total**2 / df) / (1 + 1 / df - 2 / df**2) if df > 1 else total**2
    )
    return Reference(float(total), float(total**2 / max(squares, total**2 / size)), df)
