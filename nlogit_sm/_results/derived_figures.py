"""The results' answers that follow from the parameters alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from .._analysis import parameter_functions, parameter_tables, taste_distributions
from .._analysis.fitted import Uncertainty
from .._analysis.parameter_tables import ErrorCovariance
from .._types import Seed
from .inference import LikelihoodResults

_Function: TypeAlias = "str | Callable[[pd.Series], Any]"
_Functions: TypeAlias = "_Function | Sequence[_Function] | Mapping[Any, _Function]"


class ResultsWithFunctions(LikelihoodResults):
    """Functions of the estimates, and the forms in which the literature reports them."""

    def nlcom(
        self,
        function: _Functions,
        *,
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Any function of the parameters, with its standard error and interval.

        Parameters
        ----------
        function : str, callable, list or dict
            Text holds parameters, numbers, ``+ - * / **`` and brackets. It may call ``exp``,
            ``log``, ``sqrt``, ``abs``, ``logit``, ``invlogit``, and the normal distribution's
            ``normal`` and ``invnormal``. Nothing else in it is run. A name may stand in backticks.
            A Python function gets the parameters as a Series, and returns one number or several.
            A dict's keys label the rows.
        alpha, method, draws, seed
            As in `wtp`. ``"fieller"`` needs text with one divisor.

        Returns
        -------
        DataFrame
            A row for each, with ``estimate``, ``std_err``, ``z``, ``pvalue``, ``lower`` and
            ``upper``. The test is of the estimate over its error, against 0.

        Examples
        --------
        >>> results.nlcom({"an hour": "60 * ttme / gc", "air": "-`Intercept:air` / gc"}).round(2)
                 estimate  std_err     z  pvalue  lower   upper
        an hour    346.09   132.21  2.62    0.01  86.97  605.21
        air        315.59   139.43  2.26    0.02  42.32  588.86
        """
        return parameter_functions.nlcom(
            self._fit, function, Uncertainty(alpha, method, draws, seed)
        )

    def get_nlfun(self, fun: _Functions) -> pd.DataFrame:
        """statsmodels' name for `nlcom`.

        Examples
        --------
        >>> results.get_nlfun(lambda b: 1 - b["lambda:ground"] ** 2).round(2)
           estimate  std_err     z  pvalue  lower  upper
        f      0.59      0.2  3.03     0.0   0.21   0.98
        """
        return self.nlcom(fun)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient), the factor by which one more unit multiplies the odds.

        For an attribute, those are the odds of its alternative against any other. For a trait
        they are against the base, which Stata calls a relative risk ratio. A constant gives the
        odds where all else is 0, and an interaction a ratio of such factors. Only a logit has them.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals, which are exp() of the coefficients' own.

        Returns
        -------
        DataFrame
            A row for each coefficient, with ``estimate``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> mnl.odds_ratios().loc[["ttme", "hinc:train"]].round(3)
                    estimate  std_err  lower  upper
        ttme           0.909    0.010  0.890  0.928
        hinc:train     0.945    0.013  0.919  0.971
        """
        return parameter_tables.odds_ratios(self._fit, alpha)

    def random_coefficients(
        self,
        *,
        percentiles: Sequence[float] = (5, 25, 50, 75, 95),
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """How each coefficient that differs between people is spread over the population.

        Parameters
        ----------
        percentiles : sequence
            Each between 0 and 100.
        alpha, method, draws, seed
            As in `scenario`.

        Returns
        -------
        DataFrame
            Rows are (coefficient, statistic): ``mean``, ``sd``, each percentile and
            ``share_positive``. Columns are as in `wtp`. For a lognormal they describe the
            coefficient, and not its log.

        Notes
        -----
        With latent classes, percentiles are as in `wtp_distribution`. The delta error of
        ``share_positive`` takes each class's sign as known, and Krinsky-Robb's does not.

        Examples
        --------
        >>> random = {"ttme": "normal"}
        >>> mixed = nl.MixedLogit.from_formula(formula, travel, random=random, **keys).fit()
        >>> mixed.random_coefficients(percentiles=[10, 90]).round(2)
                                    estimate  std_err  lower  upper
        coefficient statistic
        ttme        mean               -0.19     0.04  -0.27  -0.11
                    sd                  0.11     0.03   0.04   0.18
                    10%                -0.34     0.08  -0.50  -0.18
                    90%                -0.05     0.02  -0.09  -0.00
                    share_positive      0.05     0.03   0.01   0.13
        """
        how = Uncertainty(alpha, method, draws, seed)
        return taste_distributions.random_coefficients(self._fit, percentiles, how)

    def error_covariance(self) -> ErrorCovariance:
        """A probit's covariance of the errors' differences from the base, which choices identify.

        It is the same for ``covariance="full"`` and ``"cholesky"``, and its correlations always
        lie between -1 and 1. The difference of ``scale_alt`` has the variance 2.

        Returns
        -------
        ErrorCovariance
            With ``covariance``, ``correlation`` and their standard errors.

        Examples
        --------
        >>> probit = nl.MultinomialProbit.from_formula(
        ...     "choice ~ gc + ttme", travel, covariance="heteroscedastic", **keys
        ... ).fit()
        >>> probit.error_covariance().correlation.round(2)
                air  train   bus
        air    1.00   0.13  0.19
        train  0.13   1.00  0.35
        bus    0.19   0.35  1.00
        """
        return ErrorCovariance(self._fit)

    def nest_parameters(self) -> pd.DataFrame:
        """A row for each nest that has a lambda.

        Returns
        -------
        DataFrame
            ``lambda``, ``std_err``, and its ``z`` and ``pvalue`` against 1; ``sigma`` = 1 - lambda;
            ``mu`` = 1 / lambda; the ``correlation`` of errors in the nest, 1 - lambda squared; and
            whether it is ``consistent`` with utility maximisation.

        Examples
        --------
        >>> results.nest_parameters()[["lambda", "std_err", "mu", "consistent"]].round(2)
                lambda  std_err    mu  consistent
        nest
        ground    0.64     0.15  1.57        True
        """
        return parameter_tables.nest_parameters(self._fit)
