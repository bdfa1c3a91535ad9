"""Vuong's test between models that are not nested."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from .._analysis.fitted import FittedModel, z_test
from .._analysis.goodness import refuse_different_samples
from .._analysis.hypothesis import FEW_CLUSTERS
from .._analysis.nesting import is_nested
from .._data.sampling_design import SamplingDesign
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
    penalties = {"none": 0.0, "aic": 1.0, "bic": np.log(first._fact("n_choices")) / 2}
    penalty = penalties[check_option("correction", correction, penalties)]
    fits = first._fit, second._fit
    design, gap = _paired(*fits)
    centred = gap - design.choice_weights * gap.sum() / design.choice_weights.sum()
    error = np.sqrt(design.variance_of_total(centred[:, None], is_centred=True).item())
    penalty *= (first.df_modelwc - second.df_modelwc) * design.mean_choice_weight
    df = design.n_clusters - 1 if 0 < design.n_clusters < FEW_CLUSTERS else np.inf
    reason = ""
    if not all(fit.is_at_maximum for fit in fits):
        reason = "one of the fits is not at a maximum of its likelihood."
    elif design.n_draws < 2:
        reason = "one independent draw cannot show how the difference varies."
    elif is_nested(*fits) or is_nested(*fits[::-1]):
        reason = "one model is a special case of the other. Use lr_test."
    remark = (
        f"It compares {design.n_draws:,.0f} independent units, with the correction "
        f"{correction!r}. If the models predict nearly alike, the p-value is too large."
    )
    return VuongTest(*z_test(gap.sum() - penalty, error, df), reason, remark)


def _paired(first: FittedModel, second: FittedModel) -> tuple[SamplingDesign, Array]:
    """The coarser of the two designs, and the gap in log likelihood on each of its cases."""
    designs = [first.design, second.design]
    if all(design.draw == "chooser" for design in designs):
        designs = [design.itemised() for design in designs]
    designs = [replace(d, cov_type="HC0") if d.draw == "chooser" else d for d in designs]
    coarse = min(designs, key=lambda d: (d.draw != "cluster", np.count_nonzero(d.copies)))
    labels, counts = coarse.sample.case_labels.astype(str), coarse.sample.weight > 0
    one, other = (
        _by_case(fit, design).reindex(labels, fill_value=0)
        for fit, design in zip((first, second), designs, strict=True)
    )
    for table in (one, other):
        units = pd.Series(coarse.unit[counts]).groupby(table["unit"].to_numpy()[counts])
        if (units.nunique() > 1).any():
            raise DataError("The two fits' clusters or panels cross. Give both the same clusters.")
    return coarse, (one["llf"] - other["llf"]).to_numpy()


def _by_case(fit: FittedModel, design: SamplingDesign) -> pd.DataFrame:
    """A person's log likelihood stands on that person's first case."""
    sample = design.sample
    estimator = fit.estimator if sample is fit.sample else fit.estimator.on(sample)
    llf = np.zeros(sample.sets.n_cases)
    first = slice(None) if design.person is None else first_of_each(design.person)
    llf[first] = estimator.likelihood(fit.params).contributions(fit.params)
    return pd.DataFrame({"llf": llf, "unit": design.unit}, sample.case_labels.astype(str))
