"""The result of a chi-squared test."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from .._report import Displayed, Report, Table, number
from .fitted import FittedModel


class ChiSquaredTest(Displayed):
    """A test that states its null hypothesis, and says why if it cannot be trusted.

    Attributes
    ----------
    statistic : float
        Kept even when the test is not valid.
    df : int
    pvalue : float
        NaN when the test is not valid.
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
    ) -> None:
        self.name, self.null, self.reason = name, null, reason
        self.statistic, self.df = float(statistic), int(df)
        self.remarks = [remark for remark in remarks if remark]

    @property
    def valid(self) -> bool:
        return not self.reason

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.df, self.statistic)) if self.valid else np.nan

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


def has_sampling_weights(fit: FittedModel) -> bool:
    weights = fit.sample.sampling_weights
    return weights is not None and bool((weights[fit.sample.weight > 0] != 1).any())


def why_not_a_likelihood(fit: FittedModel) -> str:
    """Why differences of this fit's log likelihood are not chi-squared, or nothing."""
    sample = fit.sample
    if has_sampling_weights(fit):
        return (
            "under sampling weights this is a pseudo-likelihood, so the statistic is not "
            "chi-squared."
        )
    if fit.spec.design_info.kind == "counts" and (sample.observed % 1).any():
        return "shares do not say how many choices were made, so the statistic has no known scale."
    return ""


def cluster_remark(fit: FittedModel) -> str:
    clustered = fit.fit_options.cov_type == "cluster"
    return "This test takes cases to be independent, which your cluster errors do not." * clustered
