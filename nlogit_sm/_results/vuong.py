"""Vuong's test between models that are not nested."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from .._analysis.fitted import FittedModel, z_test
from .._analysis.goodness import refuse_different_samples
from .._analysis.hypothesis import FEW_CLUSTERS
from .._analysis.nesting import is_nested
from .._estimation.covariance import Sampling
from .._kernels.arrays import Array, first_of_each
from .._messages import check_option
from .._report import Displayed, Report, Table, number
from ..exceptions import DataError, SpecificationError
from .results import ChoiceResults


class VuongTest(Displayed):
    """The result of `vuong_test`.

    Attributes
    ----------
    statistic : float
        Positive if the first model fits better.
    pvalue : float
        Two-sided, and NaN when the test is not valid.
    valid : bool
    reason : str
        Why the test is not valid, or empty.
    """

    def __init__(self, statistic: float, pvalue: float, reason: str, remark: str) -> None:
        self.statistic, self.reason, self.valid = float(statistic), reason, not reason
        self.pvalue, self._remark = float(pvalue) if self.valid else np.nan, remark

    def summary(self) -> Report:
        """The test as a table, with its null hypothesis."""
        row = [number(self.statistic, 4), f"{self.pvalue:.4g}", "yes" if self.valid else "no"]
        better = "first" if self.statistic > 0 else "second"
        lines = [
            "Null hypothesis (H0): the two models are equally close to the truth.",
            f"Not valid: {self.reason}" if self.reason else f"The statistic favours the {better}.",
            self._remark,
        ]
        return Report("Vuong test", [Table([row], "rrr", ["statistic", "p-value", "valid"])], lines)


def vuong_test(
    first: ChoiceResults, second: ChoiceResults, correction: Literal["none", "aic", "bic"] = "none"
) -> VuongTest:
    """Test whether one of two models, neither a special case of the other, fits better.

    It compares the log likelihoods case by case, or by person or cluster if either fit has them.

    Parameters
    ----------
    first, second : results
        Fits to the same cases, choice sets, outcomes and weights.
    correction : {"none", "aic", "bic"}
        The penalty for the difference in the numbers of parameters.

    Returns
    -------
    VuongTest
        Its ``statistic`` is positive if the first model fits better, and its ``pvalue`` two-sided.

    References
    ----------
    Vuong, Q. H. (1989). Likelihood ratio tests for model selection and non-nested hypotheses.
    *Econometrica*, 57(2), 307-333.

    Examples
    --------
    The data cannot say whether income or the size of the party explains more.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> income = nl.MultinomialLogit.from_formula("choice ~ gc + ttme | hinc", travel, **keys).fit()
    >>> party = nl.MultinomialLogit.from_formula("choice ~ gc + ttme | psize", travel, **keys).fit()
    >>> test = nl.vuong_test(income, party)
    >>> round(test.statistic, 2), round(test.pvalue, 2)
    (-0.22, 0.83)
    """
    if not (isinstance(first, ChoiceResults) and isinstance(second, ChoiceResults)):
        raise SpecificationError("vuong_test takes the results of two fits, as from model.fit().")
    refuse_different_samples(first._fact("fingerprint"), second._fact("fingerprint"))
    penalties = {"none": 0.0, "aic": 1.0, "bic": np.log(first.nobs) / 2}
    penalty = penalties[check_option("correction", correction, penalties)]
    fits = first._fit, second._fit
    cases = fits[0].sample.weighted_cases()
    labels, tables = cases.case_labels.astype(str), [_by_case(fit) for fit in fits]
    one, other = (table.loc[labels] for table in tables)
    groupings = pd.concat([table.drop(columns="llf") for table in (one, other)], axis=1)
    unit = pd.factorize(groupings.iloc[:, groupings.nunique().argmin()])[0]
    if any(
        (pd.Series(unit).groupby(g.to_numpy()).nunique() > 1).any() for _, g in groupings.items()
    ):
        raise DataError("The two fits' clusters or panels cross. Give both the same clusters.")
    gap, weight = (np.bincount(unit, each) for each in (one["llf"] - other["llf"], cases.weight))
    is_clustered = any(fit.estimate.n_clusters for fit in fits)
    frequency = np.bincount(unit, cases.frequency) / np.bincount(unit)
    sampling = Sampling("HC1", np.ones(len(gap)) if is_clustered else frequency, weight)
    centred: Array = (gap - weight * gap.sum() / weight.sum())[:, None]
    error = np.sqrt(sampling.meat(centred, 1).item())
    penalty *= (first.df_modelwc - second.df_modelwc) * cases.weight.sum() / cases.frequency.sum()
    df = len(gap) - 1 if is_clustered and len(gap) < FEW_CLUSTERS else np.inf
    reason = ""
    if not all(fit.estimate.converged and fit.spec.maximises_likelihood for fit in fits):
        reason = "one of the fits is not at a maximum of its likelihood."
    elif is_nested(*fits) or is_nested(*fits[::-1]):
        reason = "one model is a special case of the other. Use lr_test."
    remark = (
        f"It compares {len(gap):,} independent units, with the correction {correction!r}. If the "
        "models predict nearly alike, the p-value is too large."
    )
    return VuongTest(*z_test(gap.sum() - penalty, error, df), reason, remark)


def _by_case(fit: FittedModel) -> pd.DataFrame:
    """A person's log likelihood stands on that person's first case."""
    sample, person = fit.sample, fit.spec.mixing.people(fit.sample)
    unit = np.arange(sample.sets.n_cases) if person is None else person
    llf = np.zeros(len(unit))
    llf[first_of_each(unit)] = fit.estimator.likelihood(fit.params).contributions(fit.params)
    cluster = unit if fit.fit_options.cluster is None else fit.fit_options.cluster
    columns = {"llf": llf, "unit": unit, "cluster": cluster}
    return pd.DataFrame(columns, sample.case_labels.astype(str))
