"""The results' answers to how choices would change."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .._analysis import scenarios
from .._analysis.changes import changed_sample
from .._analysis.elasticities import Elasticities
from .._analysis.margins import MarginalEffects
from .._messages import check_option
from .._progress import shows_progress
from .._types import (
    Additions,
    Changes,
    Frame,
    Label,
    Labels,
    Seed,
    Self,
)
from ..exceptions import SpecificationError
from .inference import LikelihoodResults


class ResultsWithEffects(LikelihoodResults):
    """Elasticities, marginal effects, scenarios and diversion."""

    @shows_progress("Elasticities")
    def elasticities(self, variable: Label, average: str = "mean") -> Elasticities:
        """Own and cross elasticities of the probabilities, taken through the formula.

        Parameters
        ----------
        variable : column name
            A column of the data, which may enter several terms.
        average : {"mean", "weighted", "at_means"}
            The mean over cases, the same weighted by the responding alternative's probability, or
            the value at the means of the variables. Each result also has ``.by_case``.

        Returns
        -------
        Elasticities
            In its ``mean`` and ``bse``, the row is the alternative whose variable rises by 1%, and
            the column the one whose probability responds, in per cent. ``decomposition`` splits
            each by the levels of the tree.

        Examples
        --------
        A bus that costs 1% more loses 1.89% of its probability, and sends more to train than air.

        >>> results.elasticities("gc").mean.round(2)
        responds   air  train   bus   car
        moves
        air      -0.90   0.36  0.36  0.36
        train     0.39  -1.85  0.67  0.67
        bus       0.19   0.33 -1.89  0.33
        car       0.33   0.63  0.63 -1.21
        """
        return Elasticities(self._fit, variable, average)

    @shows_progress("Marginal effects")
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        variables: Labels = None,
        dummy: bool = True,
        atexog: None = None,
        count: bool = False,
    ) -> MarginalEffects:
        """Marginal effects on the probabilities, taken through the formula.

        Parameters
        ----------
        at : {"overall", "mean"}
            The mean of the effects, or the effects at the means.
        method : {"dydx"}
            As in statsmodels. For the other forms, see `elasticities`.
        variables : list of column names, optional
            By default, all that the model uses.
        dummy : bool
            Whether a 0/1 variable gets the discrete change. A categorical one always does.
        atexog, count
            statsmodels' options, which are refused. `scenario` gives shares at set values.

        Returns
        -------
        MarginalEffects
            In its ``margeff`` and ``margeff_se``, the row is the variable and the alternative for
            which it rises by one unit. The column is the alternative whose probability responds.

        Examples
        --------
        >>> results.get_margeff(variables=["ttme", "hinc"]).margeff.round(4)
        responds           air   train     bus     car
        variable moves
        ttme     air   -0.0100  0.0028  0.0016  0.0056
                 train  0.0028 -0.0121  0.0035  0.0058
                 bus    0.0016  0.0035 -0.0087  0.0036
                 car    0.0056  0.0058  0.0036 -0.0150
        hinc     all    0.0020 -0.0052 -0.0003  0.0035
        """
        if atexog is not None or count:
            raise SpecificationError(
                "get_margeff has no atexog= or count=. For shares at set values or after a step, "
                "use scenario(replace={'x': 10}), or get_prediction on a frame with those values."
            )
        check_option("method", method, ("dydx",))
        return MarginalEffects(self._fit, at, variables, dummy)

    @shows_progress("Scenario")
    def scenario(
        self,
        data: Frame | None = None,
        scale: Changes | None = None,
        remove: Labels = None,
        *,
        replace: Changes | None = None,
        add: Additions | None = None,
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> scenarios.Scenario:
        """Predicted shares after a change, beside those of the estimation sample.

        Parameters
        ----------
        data : DataFrame, optional
            Changed data. The other changes apply on top of it.
        scale, replace : dict, optional
            ``{"gc": {"bus": 1.5}}`` for some alternatives, or ``{"gc": 1.5}`` for all.
        remove : label or list, optional
            Alternatives or nests that nobody can choose any more.
        add : dict, optional
            ``{"red": {"like": "bus"}}`` adds an alternative with the coefficients and nest of
            another, and with its rows unless `data` has some. ``"nest"`` puts it in another nest,
            and ``"lambda"`` makes a new nest of the pair.
        alpha : float
            One minus the coverage of the intervals.
        method : {"delta", "krinsky-robb"}
            Intervals from derivatives, or from the percentiles over normal draws of the estimates.
        draws, seed
            For Krinsky-Robb.

        Returns
        -------
        Scenario
            Its ``table`` has a row for each alternative, with its share in the ``base`` and in the
            ``scenario``, the ``change``, counts and intervals.

        Examples
        --------
        >>> table = results.scenario(scale={"gc": {"bus": 1.2}}).table
        >>> table[["base", "scenario", "change", "change_se"]].round(3)
                      base  scenario  change  change_se
        alternative
        air          0.276     0.282   0.006      0.002
        train        0.301     0.312   0.011      0.004
        bus          0.145     0.115  -0.030      0.010
        car          0.279     0.291   0.013      0.005
        """
        changed = changed_sample(self._fit, data, scale, remove, replace, add)
        return scenarios.Scenario(self._fit, changed, alpha, method=method, draws=draws, seed=seed)

    @shows_progress("Recalibration")
    def recalibrate(
        self, shares: Mapping[Any, float] | pd.Series | Sequence[float], data: Frame | None = None
    ) -> Self:
        """New results whose constants reproduce given market shares.

        Parameters
        ----------
        shares : dict, Series or sequence
            A fraction for each alternative.
        data : DataFrame, optional
            The population to match on. By default, the estimation sample.

        Returns
        -------
        ChoiceResults
            With the other estimates as they were. ``converged`` is False, since this is not the
            maximum.

        Examples
        --------
        >>> market = results.recalibrate({"air": 0.14, "train": 0.13, "bus": 0.09, "car": 0.64})
        >>> market.get_prediction(average=True).predicted.round(2)
        air      0.14
        train    0.13
        bus      0.09
        car      0.64
        Name: prob, dtype: float64
        """
        estimate = scenarios.recalibrate(self._fit, shares, changed_sample(self._fit, data))
        return type(self)(self.model, self._fit_options, estimate)

    @shows_progress("Diversion ratios")
    def diversion_ratios(self, variable: Label = None) -> pd.DataFrame:
        """Where the choices that an alternative loses go.

        Parameters
        ----------
        variable : column name, optional
            For a small change in this attribute. By default, when the alternative is removed.

        Returns
        -------
        DataFrame
            Rows are from and columns to. Each row sums to 1, with 0 on the diagonal.

        Examples
        --------
        >>> results.diversion_ratios("gc").round(2)
        to      air  train   bus   car
        from
        air    0.00   0.28  0.16  0.56
        train  0.23   0.00  0.29  0.48
        bus    0.18   0.40  0.00  0.41
        car    0.37   0.39  0.24  0.00
        """
        return scenarios.diversion_ratios(self._fit, variable)
