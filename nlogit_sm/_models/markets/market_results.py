"""What the regression on market shares returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd

from ..._analysis.fitted import FittedModel
from ..._analysis.goodness import data_notes
from ..._analysis.hypotheses.chi_squared import ChiSquaredTest
from ..._messages import count
from ..._numerics.arrays import Array
from ..._parts.market_errors import NO_LIKELIHOOD
from ..._results.choice_results import ChoiceResults
from ..._results.inference import FACTS
from ...exceptions import SpecificationError

_SHARED_FACTS = ("scale_centre", "pooled_terms", "simulation_error")
_NEED_A_LIKELIHOOD = (
    "lr_test segment_test hausman_mcfadden small_hsiao score_test cross_validate bootstrap "
    "pred_table recalibrate conditional_means llf llnull llzero llr llr_pvalue prsquared "
    "prsquared_adj aic bic hit_rate local_maxima covjac covjhj bsejac bsejhj score_obsv hessv"
)


class _NoLikelihoodError(SpecificationError, AttributeError):
    """So that hasattr says no, as statsmodels' tables ask it."""


def _refuse(results: ChoiceResults) -> NoReturn:
    """Not available: the model has no likelihood."""
    raise _NoLikelihoodError(NO_LIKELIHOOD)


class MarketResults(ChoiceResults):
    """The results of `MarketLogit`: those of `ChoiceResults` that need no likelihood, and these.

    Examples
    --------
    >>> import nlogit_sm as nl
    >>> demand = nl.MarketLogit.from_formula(
    ...     "share ~ price + x", nl.datasets.simulated_markets(), case="market", alt="product",
    ...     nests="segment", endogenous="price", instruments="w + others(1, segment) + others(x)",
    ... ).fit()
    >>> demand
    <MarketLogit results: 1,799 rows in 200 markets, 2SLS>
    """

    # A fit sets the last four. These are for given parameters.
    _learners: ClassVar[dict[str, Callable[[FittedModel], Any]]] = {
        **{name: FACTS[name] for name in _SHARED_FACTS},
        "n_markets": lambda fit: fit.sample.sets.n_cases,
        "data_notes": data_notes,
        "against_logit": lambda fit: None,
        "first_stage": lambda fit: None,
        "nobs": lambda fit: float(fit.sample.sets.n_rows),
        "n_absorbed": lambda fit: 0,
        "rsquared": lambda fit: np.nan,
    }

    def __repr__(self) -> str:
        how = "given parameters" if self._estimate.is_given else self.method
        markets = count(self._fact("n_markets"), "market")
        return f"<{type(self.model).__name__} results: {self.nobs:,} rows in {markets}, {how}>"

    @property
    def method(self) -> str:  # type: ignore[override]
        """``"OLS"``, ``"2SLS"`` or ``"GMM"``."""
        return "given" if self._estimate.is_given else self._fit_options.method.upper()

    @property
    def nobs(self) -> float:
        """The number of rows in the regression."""
        return super().nobs

    @property
    def df_model(self) -> int:
        """The free parameters, less any intercept."""
        return self.df_modelwc - self.k_constant

    @property
    def df_resid(self) -> float:
        """Rows less free parameters and absorbed effects."""
        return self.nobs - self.df_modelwc - self._fact("n_absorbed")

    def _df_of(self, fit: FittedModel) -> float:
        if self._estimate.n_clusters:
            return self._estimate.n_clusters - 1
        return fit.fact("nobs") - self.df_modelwc - fit.fact("n_absorbed")

    @property
    def rsquared(self) -> float:
        """Of log(s / s0), within any absorbed effects. With instruments it can be negative."""
        return self._fact("rsquared")

    @property
    def resid(self) -> pd.Series:
        """Each product's unobserved quality, less any absorbed effects, on the frame's index."""
        residuals = self.model._regression().residuals(self._estimate.params)
        return self._fit.choice_data.on_index(residuals, np.nan, "resid")

    def _first_stage(self) -> tuple[list[Any], Array] | None:
        return self._fact("first_stage")

    def overid_test(self) -> ChiSquaredTest:
        """Hansen's J test of the over-identifying restrictions.

        It is the minimum of two-step GMM, with weights under the fit's ``cov_type``. So under
        ``"nonrobust"`` it is Sargan's test.

        Returns
        -------
        ChiSquaredTest
            A small p-value says that the instruments disagree, so that some are not valid or the
            model is wrong.

        Examples
        --------
        >>> test = demand.overid_test()
        >>> round(test.statistic, 2), test.df, round(test.pvalue, 2)
        (3.92, 1, 0.05)
        """
        self._fit.refuse_if_given("test of the instruments")
        if not self._first_stage():
            raise SpecificationError("This fit is OLS, so it has no instruments to test.")
        (statistic, df), reason = self._fact("overid"), ""
        if not df:
            statistic, reason = 0.0, "the model is exactly identified, so nothing is left to test."
        elif np.isnan(statistic):
            reason = "there are too few clusters for the number of instruments."
        name = "Sargan's test" if self.cov_type == "nonrobust" else "Hansen's J test"
        null = "the instruments are uncorrelated with unobserved quality."
        return ChiSquaredTest(name, null, statistic, df, reason)

    def _regression_measures(self) -> dict[str, str]:
        within = " (within)" * bool(self._fact("n_absorbed"))
        measures = {"Markets": f"{self._fact('n_markets'):,}", "Observations": f"{self.nobs:,}"}
        if self._estimate.is_given:
            return measures
        measures.update({"Method": self.method, f"R-squared{within}": f"{self.rsquared:.4f}"})
        if within:
            measures["Absorbed effects"] = f"{self._fact('n_absorbed'):,}"
        if found := self._first_stage():
            test = self.overid_test()
            measures["Least conditional F"] = f"{found[1][:, 2].min():.2f}"
            measures["Over-id. p-value"] = f"{test.pvalue:.4g}" if test.valid else "n/a"
        return measures


for _name in _NEED_A_LIKELIHOOD.split():
    setattr(MarketResults, _name, property(_refuse))
