"""The result of a chi-squared test."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._report import Displayed, Report, Table, number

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
        row = [
            number(self.statistic, 4),
            str(self.df),
            f"{self.pvalue:.4g}",
            "yes" if self.valid else "no",
        ]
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
