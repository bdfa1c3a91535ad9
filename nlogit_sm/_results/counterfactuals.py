"""The results' answers to how choices would change, and to what that is worth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from .._analysis import scenarios
from .._analysis.effects.elasticities import Elasticities
from .._analysis.effects.margins import MarginalEffects, MarginOptions, at_zero
from .._analysis.effects.own_effects import OwnElasticities, diversion_to_outside, has_many_products
from .._analysis.fitted import FittedModel, Uncertainty
from .._analysis.populations.edits import Edits
from .._analysis.populations.population import Population
from .._analysis.populations.population_options import PopulationOptions
from .._analysis.populations.some_cases import narrowed, rows_of_cases
from .._analysis.recalibration import recalibrate
from .._analysis.welfare import surplus, willingness
from .._analysis.welfare.willingness import wtp_distribution
from .._data.labels import as_list
from .._messages import check_flag
from .._progress import shows_progress
from .._types import Additions, Changes, Column, Frame, Label, Labels, Seed, Self, Settings
from ..exceptions import SpecificationError
from .inference import LikelihoodResults


class ResultsWithEffects(LikelihoodResults):
    """Elasticities, marginal effects, scenarios and diversion."""

    @shows_progress("Elasticities")
    def elasticities(
        self,
        variable: Label,
        average: str = "mean",
        *,
        case: Labels = None,
        population: Frame | None = None,
        weights: Column = None,
        by: Column = None,
        at: Settings | None = None,
        shift: Changes | None = None,
    ) -> Elasticities | OwnElasticities:
        """Own and cross elasticities of the probabilities, taken through the formula.

        Parameters
        ----------
        variable : column name
            A column of the data, which may enter several terms.
        average : {"mean", "weighted", "at_means"}
            The mean over cases, the same weighted by the responding alternative's probability, or
            the value at the means of the variables. Each result also has ``.by_case``.
        case : label or list, optional
            The markets, or cases, that the figure is about. By default, all.
        population, weights, by, at, shift
            Who the figure is about, as in `get_prediction`.

        Returns
        -------
        Elasticities
            In its ``mean`` and ``bse``, the row is the alternative whose variable rises by 1%, and
            the column the one whose probability responds, in per cent. ``decomposition`` splits
            each by the levels of the tree. Market shares of over 100 products have such a table
            only with `case`. Without it they give the own elasticities, by market and product.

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
        options = PopulationOptions(population, weights, by, at, shift)
        fit = narrowed(self._fit, case, population)
        populations = options.read(fit, needs="pairs")
        if case is None and has_many_products(fit):
            return OwnElasticities(fit, populations, variable, average)
        return Elasticities(fit, populations, variable, average)

    @shows_progress("Marginal effects")
    def get_margeff(
        self,
        at: str | Settings = "overall",
        method: str = "dydx",
        *,
        variables: Labels = None,
        dummy: bool = True,
        atexog: Settings | None = None,
        count: bool = False,
        cases: Literal["offered", "all"] = "offered",
        case: Labels = None,
        population: Frame | None = None,
        weights: Column = None,
        by: Column = None,
        shift: Changes | None = None,
    ) -> MarginalEffects:
        """Marginal effects on the probabilities, taken through the formula.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"} or dict
            The mean of the effects; the effects at the variables' means, at their medians, or at 0
            and the reference levels; or those of each case. A dict gives their mean with some
            variables set for everyone, as in `get_prediction`.
        method : {"dydx", "eyex", "eydx", "dyex"}
            ``e`` takes the log of the probability y, or of the variable x, so ``"eyex"`` is the
            elasticity. By log x, a 0/1 variable gets a derivative, and a categorical one nothing.
        variables : list of column names, optional
            By default, all that the model uses.
        dummy : bool
            Whether a 0/1 variable gets the discrete change. A categorical one always does, from the
            formula's reference level, and so does one that enters only through thresholds. Dummies
            that exclude each other move as the levels of one variable.
        atexog : dict, optional
            The same as a dict for `at`. With ``at="mean"``, the other variables are at their means.
        count : bool
            Whether a variable of whole numbers from 0 up gets half of the change from one below its
            value to one above, as in statsmodels.
        cases : {"offered", "all"}
            With unequal choice sets, whether the mean is over the cases that offer both
            alternatives, or over all. The latter is the effect on the shares, which sums to 0.
        case : label or list, optional
            The markets, or cases, that the figure is about. By default, all.
        population, weights, by, shift
            Who the figure is about, as in `get_prediction`.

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
        if isinstance(at, Mapping):
            if atexog is not None:
                raise SpecificationError("at= and atexog= both set variables. Put all in one.")
            atexog, at = dict(at), "overall"
        options = MarginOptions(at, method, variables, dummy, count, cases).checked()
        used = self._fit.spec.design_info.features.variables
        if atexog is not None and (
            not isinstance(atexog, Mapping)
            or any(isinstance(key, int) and key not in used for key in atexog)
        ):
            raise SpecificationError(
                "A variable may enter several columns here, so atexog= takes its name and not a "
                "position, as in atexog={'x': 10} or scenario(replace={'x': 10})."
            )
        fit = narrowed(self._fit, case, population)
        if case is None and has_many_products(fit):
            raise SpecificationError(
                f"A table of effects between {len(fit.spec.alternatives):,} products is large and "
                "mostly empty. Pick a market with case=."
            )
        populations = PopulationOptions(population, weights, by, atexog, shift).read(
            fit, needs="pairs"
        )
        if options.at == "zero":
            populations = [at_zero(fit, each, shift) for each in populations]
        return MarginalEffects(fit, populations, options)

    @shows_progress("Shares")
    def shares(
        self,
        by: Column = None,
        *,
        population: Frame | None = None,
        weights: Column = None,
        at: Settings | None = None,
        shift: Changes | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The share that chose each alternative, beside the share that the model predicts.

        Parameters
        ----------
        by, population, weights, at, shift
            Who the figure is about, as in `get_prediction`. `at` and `shift` change the predictions
            alone. A population's own outcome is read, and without one ``observed`` is NaN.
        alpha : float
            One minus the coverage of the intervals, which are made on the logit scale.

        Returns
        -------
        DataFrame
            A row for each alternative, with ``observed`` and ``predicted``; the latter's
            ``std_err``, ``lower`` and ``upper``; and the weighted ``observed_count`` and
            ``predicted_count``. A ranking counts by its first choice.

        Examples
        --------
        >>> results.shares(by=travel["psize"] > 1)[["observed", "predicted"]].round(2)
                           observed  predicted
        by    alternative
        False air              0.30       0.22
              train            0.31       0.37
              bus              0.20       0.21
              car              0.19       0.20
        True  air              0.25       0.35
              train            0.29       0.22
              bus              0.07       0.06
              car              0.39       0.37
        """
        options = PopulationOptions(population, weights, by, at, shift)
        populations = options.read(self._fit, needs="choices")
        return scenarios.observed_and_predicted(self._fit, populations, alpha)

    @shows_progress("Scenario")
    def scenario(
        self,
        data: Frame | None = None,
        scale: Changes | None = None,
        remove: Labels = None,
        *,
        replace: Changes | None = None,
        shift: Changes | None = None,
        add: Additions | None = None,
        revenue: Label = None,
        case: Labels = None,
        population: Frame | None = None,
        weights: Column = None,
        by: Column = None,
        at: Settings | None = None,
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> scenarios.Scenario:
        """Predicted shares after a change, beside those of the same people before it.

        Parameters
        ----------
        data : DataFrame, optional
            The changed frame. The other changes apply on top of it. It warns if its cases or choice
            sets differ from the base's.
        replace, scale, shift : dict, optional
            Set, multiply and add to variables, in that order: ``{"gc": {"bus": 1.5}}`` for some
            alternatives, or ``{"gc": 1.5}`` for all.
        remove : label or list, optional
            Alternatives or nests that nobody can choose any more.
        add : dict, optional
            ``{"red": {"like": "bus"}}`` adds an alternative with the coefficients and nest of
            another, and with its rows unless `data` has some. ``"nest"`` puts it in another nest,
            and ``"lambda"`` makes a new nest of the pair.
        revenue : column name, optional
            The price that each chooser pays. Each alternative's revenue is then reported too, at
            the base's prices and at the scenario's.
        case : label or list, optional
            The markets, or cases, that the figure is about. By default, all.
        population, weights, by, at
            The base, as in `get_prediction`. By default, the estimation sample.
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
        edits = {"replace": replace, "scale": scale, "shift": shift}
        options = PopulationOptions(population, weights, by, at)
        fit, pair = _before_and_after(self._fit, case, options, data, edits, remove, add)
        how = Uncertainty(alpha, method, draws, seed)
        return scenarios.Scenario(fit, *pair, how, revenue)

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
        return type(self)(self.model, *recalibrate(self._fit, shares, data))

    @shows_progress("Diversion ratios")
    def diversion_ratios(
        self,
        variable: Label = None,
        *,
        errors: bool = False,
        case: Labels = None,
        population: Frame | None = None,
        weights: Column = None,
        by: Column = None,
        at: Settings | None = None,
        shift: Changes | None = None,
    ) -> pd.DataFrame:
        """Where the choices that an alternative loses go.

        Parameters
        ----------
        variable : column name, optional
            For a small change in this attribute. By default, when the alternative is removed.
        errors : bool
            Give the ratios' delta-method standard errors in their place.
        case : label or list, optional
            The markets, or cases, that the figure is about. By default, all.
        population, weights, by, at, shift
            Who the figure is about, as in `get_prediction`.

        Returns
        -------
        DataFrame
            Rows are from and columns to. Each row sums to 1, with 0 on the diagonal. On market
            shares the last column is ``outside``. With over 100 products and no `case` it is the
            only one, by market and product.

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
        fit, errors = narrowed(self._fit, case, population), check_flag("errors", errors)
        populations = PopulationOptions(population, weights, by, at, shift).read(fit, needs="pairs")
        if case is None and has_many_products(fit):
            return diversion_to_outside(fit, populations, variable, errors)
        return scenarios.diversion_ratios(fit, populations, variable, errors)


class ResultsWithWelfare(LikelihoodResults):
    """Willingness to pay and consumer surplus."""

    @shows_progress("Willingness to pay")
    def wtp(
        self,
        variable: Labels,
        cost: Label,
        *,
        population: Frame | None = None,
        weights: Column = None,
        by: Column = None,
        at: Settings | None = None,
        shift: Changes | None = None,
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Willingness to pay for one more unit, -(dV/dx) / (dV/dcost).

        It is negative for something disliked, so the value of time saved is its opposite.

        Parameters
        ----------
        variable : column name, coefficient name or list
            A coefficient, such as ``"Intercept:car"``, gives the value of that constant or level.
        cost : column name
            The result is in its units.
        population, weights, by, at, shift
            Who the figure is about, as in `get_prediction`.
        alpha, method, draws, seed
            As in `scenario`. ``method="fieller"`` stays right when the cost coefficient is weak.
            Its interval may be unbounded, less a gap from ``excluded_from`` to ``excluded_to``.

        Returns
        -------
        DataFrame
            The mean over cases and tastes as ``estimate``, ``std_err``, ``lower`` and ``upper``.
            A variable has one row, or one for each alternative if the ratio differs between them.
            With `by`, the rows are the segments, under a level for the variables if there are
            several.

        Examples
        --------
        A minute less of waiting is worth 5.77 dollars of generalised cost.

        >>> results.wtp("ttme", cost="gc").round(2)
              estimate  std_err  lower  upper
        ttme     -5.77      2.2 -10.09  -1.45
        """
        options = PopulationOptions(population, weights, by, at, shift)
        populations = options.read(self._fit, needs="rows")
        how = Uncertainty(alpha, method, draws, seed)
        return willingness.willingness_to_pay(self._fit, populations, as_list(variable), cost, how)

    @shows_progress("Willingness to pay")
    def wtp_distribution(
        self,
        variable: Label,
        cost: Label,
        *,
        percentiles: Sequence[float] = (5, 25, 50, 75, 95),
        population: Frame | None = None,
        weights: Column = None,
        by: Column = None,
        at: Settings | None = None,
        shift: Changes | None = None,
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """How willingness to pay is spread over the population's tastes and traits.

        Parameters
        ----------
        variable, cost
            As in `wtp`.
        alpha, method, draws, seed
            As in `scenario`.
        percentiles : sequence
            Each between 0 and 100.
        population, weights, by, at, shift
            Who the figure is about, as in `get_prediction`.

        Returns
        -------
        DataFrame
            Rows ``mean``, ``sd`` and each percentile; columns as in `wtp`. A moment that does not
            exist is NaN, with a warning and a ``reason``. Several levels or alternatives add an
            outer index.

        Notes
        -----
        Where several random terms enter, percentiles come from 8,192 quasi-random points. With
        latent classes, a percentile's ``std_err`` is that of the class at which it falls. Its
        interval also covers any other class that the error in the shares could put there.

        Examples
        --------
        >>> random = {"ttme": "normal"}
        >>> mixed = nl.MixedLogit.from_formula("choice ~ gc + ttme", travel, random=random, **keys)
        >>> mixed.fit().wtp_distribution("ttme", cost="gc", percentiles=[25, 75]).estimate.round()
        mean    -7.0
        sd       4.0
        25%    -10.0
        75%     -4.0
        Name: estimate, dtype: float64
        """
        options = PopulationOptions(population, weights, by, at, shift)
        populations = options.read(self._fit, needs="rows")
        how = Uncertainty(alpha, method, draws, seed)
        return wtp_distribution(self._fit, populations, variable, cost, percentiles, how)

    @shows_progress("Consumer surplus")
    def consumer_surplus(
        self,
        data: Frame | None = None,
        cost: Label = None,
        *,
        scale: Changes | None = None,
        remove: Labels = None,
        replace: Changes | None = None,
        shift: Changes | None = None,
        add: Additions | None = None,
        case: Labels = None,
        population: Frame | None = None,
        weights: Column = None,
        by: Column = None,
        at: Settings | None = None,
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """The gain from a scenario: the change in the log-sum over the marginal utility of money.

        Parameters
        ----------
        data, scale, remove, replace, shift, add, case, population, weights, by, at
            As in `scenario`. The cases of `data` must be those of the base.
        alpha, method, draws, seed
            As in `wtp`.
        cost : column name
            The result is in its units.

        Returns
        -------
        DataFrame
            Rows ``mean`` (per choice) and ``total``; columns as in `wtp`.

        References
        ----------
        Small, K. A. and Rosen, H. S. (1981). Applied welfare economics with discrete choice models.
        *Econometrica*, 49(1), 105-130.

        Examples
        --------
        >>> results.consumer_surplus(cost="gc", remove="bus").round(1)
               estimate  std_err   lower  upper
        mean      -11.4      4.5   -20.2   -2.5
        total   -2388.5    946.7 -4244.0 -533.0
        """
        if cost is None:
            raise SpecificationError(
                "consumer_surplus needs cost=, the variable that gives utility its money value."
            )
        edits = {"replace": replace, "scale": scale, "shift": shift}
        options = PopulationOptions(population, weights, by, at)
        fit, pair = _before_and_after(self._fit, case, options, data, edits, remove, add)
        how = Uncertainty(alpha, method, draws, seed)
        return surplus.consumer_surplus(fit, *pair, cost, how)


def _before_and_after(
    fit: FittedModel,
    case: Labels,
    options: PopulationOptions,
    data: Any,
    edits: Edits,
    remove: Labels,
    add: Any,
) -> tuple[FittedModel, tuple[list[Population], list[Population]]]:
    """The fit on the cases that are wanted, and their populations without and with a change."""
    fit = narrowed(fit, case, options.population)
    if case is not None:
        data = rows_of_cases(fit.spec.design_info, data, fit.sample.case_labels)
    return fit, options.read_pair(fit, data, edits, remove, add)
