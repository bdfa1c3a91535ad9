"""What ``fit`` returns."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import pandas as pd
from statsmodels.iolib import summary2

from .._analysis import prediction
from .._analysis.parameter_tables import conditional_means
from .._analysis.populations.population_options import PopulationOptions
from .._analysis.resampling import Bootstrap, bootstrap, cross_validate
from .._data.choice_data import read_clusters
from .._data.sampling_design import SamplingDesign
from .._fit.other_methods import METHODS
from .._messages import check_flag, check_option, names_its_methods
from .._progress import shows_progress
from .._report import Report
from .._types import Changes, Column, File, Frame, Seed, Settings
from .bertrand import ResultsWithPricing
from .counterfactuals import ResultsWithEffects, ResultsWithWelfare
from .derived_figures import ResultsWithFunctions
from .saving import Saveable
from .specification_tests import ResultsWithTests
from .summary import make_summary, make_summary2


@names_its_methods
class ChoiceResults(
    ResultsWithTests,
    ResultsWithFunctions,
    ResultsWithEffects,
    ResultsWithWelfare,
    ResultsWithPricing,
    Saveable,
):
    """A fitted choice model, which every model's ``fit`` returns.

    Attributes
    ----------
    cov_type : str
        The kind of standard errors.
    mle_retvals : dict
        ``converged``, ``status``, ``iterations``, ``score``, and the ``maxima`` that the starts
        reached.

    Examples
    --------
    The examples of the methods use these three fits.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> formula, nests = "choice ~ gc + ttme | hinc", {"ground": ["train", "bus", "car"]}
    >>> mnl = nl.MultinomialLogit.from_formula(formula, travel, **keys).fit()
    >>> results = nl.NestedLogit.from_formula(formula, travel, nests=nests, **keys).fit()
    >>> results
    <NestedLogit results: 210 cases, log likelihood -187.68246>
    >>> demand = nl.MarketLogit.from_formula(
    ...     "share ~ price + x", nl.datasets.simulated_markets(), case="market", alt="product",
    ...     nests="segment", endogenous="price",
    ...     instruments="w + others(1, segment) + others(x, segment)",
    ... ).fit()
    """

    @shows_progress("Summary")
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """The summary tables, which render as text, HTML, LaTeX and CSV.

        Parameters
        ----------
        yname, xname, title : optional
            Replacements for the outcome's name, the parameters' names and the title.
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        Summary
            A table of the fit's measures, then a row for each parameter with its estimate, standard
            error, z test and interval, then the notes. Lambdas and scales are tested against 1. It
            has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.

        Examples
        --------
        >>> print(results.summary().tables[-1])
        Nest parameters (z tests lambda = 1)
                              coef    std err        z  P>|z|     [0.025     0.975]
        ---------------------------------------------------------------------------
        lambda:ground      0.63664    0.15395   -2.360  0.018    0.33489    0.93838
        """
        return make_summary(self, yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> summary2.Summary:
        """The same as `summary`, with DataFrames as its ``tables``.

        Examples
        --------
        >>> results.summary2().tables[-1][["Coef.", "Std.Err.", "z"]].round(3)
                       Coef.  Std.Err.     z
        lambda:ground  0.637     0.154 -2.36
        """
        return make_summary2(self, yname, xname, title, alpha, float_format)

    def __repr__(self) -> str:
        fit = "given parameters" if self._estimate.is_given else f"log likelihood {self.llf:.5f}"
        cases = f"{self.nobs} case{'s' * (self.nobs != 1)}"
        return f"<{type(self.model).__name__} results: {cases}, {fit}>"

    def predict(
        self,
        exog: Frame | None = None,
        which: str = "prob",
        *,
        given: Frame | None = None,
        **keys: Column,
    ) -> pd.Series | pd.DataFrame:
        """Predict a value for each row.

        Parameters
        ----------
        exog : DataFrame, optional
            Laid out as the model's data was. It needs no outcome.
            By default, the estimation data.
        which : str
            ``"prob"``; ``"utility"``; ``"conditional"``, the probability within the alternative's
            own nest; ``"nest"``, that nest's probability; ``"inclusive"``, that nest's inclusive
            value; or ``"logsum"``, the case's expected maximum utility.
        given : DataFrame, optional
            Earlier choices of members of the panel, for mixed and latent class models. Their
            predictions are then conditional on those, and others get the population's.
        **keys
            ``case``, ``alt``, ``available`` or ``panel``, if they differ from the fit's.

        Returns
        -------
        Series or DataFrame
            On the frame's own index. An unavailable row has probability 0, and a case with missing
            values has NaN. With one row for each case, there is a column for each alternative.

        Examples
        --------
        >>> first = travel[["individual", "mode", "gc", "ttme", "hinc"]].head(4)
        >>> first.assign(prob=results.predict(first)).round(2)
           individual   mode  gc  ttme  hinc  prob
        0           1    air  70    69    35  0.12
        1           1  train  71    34    35  0.33
        2           1    bus  70    35    35  0.17
        3           1    car  30     0    35  0.37
        """
        history = {} if given is None else {"given": given}  # a subclass may not know it
        return self.model.predict(self._estimate.params, exog, which, **keys, **history)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The predicted probabilities on the estimation data."""
        return self.predict()

    def simulate(self, seed: Seed = None) -> pd.Series:
        """Draw an outcome for each row of the data at these parameters, as ``model.simulate`` does.

        Examples
        --------
        >>> int(results.simulate(seed=0).sum())
        210
        """
        return self.model.simulate(self._estimate.params, seed)

    @shows_progress("Prediction")
    def get_prediction(
        self,
        exog: Frame | None = None,
        which: str = "prob",
        *,
        average: bool = False,
        population: Frame | None = None,
        weights: Column = None,
        by: Column = None,
        at: Settings | None = None,
        shift: Changes | None = None,
        **keys: Column,
    ) -> prediction.Prediction:
        """As `predict`, with standard errors and intervals.

        Parameters
        ----------
        exog, which, **keys
            As in `predict`.
        average : bool
            Give each alternative's mean over the cases, which for probabilities is its share.
        population : DataFrame, optional
            The cases to average over, with their full choice sets, in place of the estimation
            sample. It needs no outcome, and works after `remove_data`.
        weights : column name or array, optional
            Case weights for this figure, in place of the fit's sampling weights, or 1 for none.
            Frequencies and market sizes still multiply them. The estimates stay as they are.
        by : column name, list of them or array, optional
            A trait of the case. Each of its values gets the figure, under an outer index level.
        at : dict, optional
            Sets variables for everyone: ``{"hinc": [20, 50], "gc": {"bus": 80}}``. Each list adds
            an outer index level, before those of `by`.
        shift : dict, optional
            Then adds an amount: ``{"gc": {"bus": 20}}``, or ``{"gc": 20}`` for all alternatives.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has a row for each row of the data, or for each alternative,
            with ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.

        Examples
        --------
        >>> results.get_prediction(average=True).summary_frame().round(3)
               predicted     se  ci_lower  ci_upper
        air        0.276  0.026     0.228     0.330
        train      0.301  0.024     0.256     0.349
        bus        0.145  0.020     0.110     0.188
        car        0.279  0.027     0.228     0.335
        >>> shares = results.get_prediction(average=True, at={"hinc": [20, 60]}).predicted
        >>> shares.unstack().round(2)
               air  train   bus   car
        hinc
        20    0.24   0.38  0.16  0.22
        60    0.33   0.16  0.13  0.38
        """
        which, average = prediction.check_which(which), check_flag("average", average)
        options = PopulationOptions(population, weights, by, at, shift)
        return prediction.predict_for(self._fit, exog, which, average, options, keys)

    def cross_validate(
        self,
        folds: int = 5,
        *,
        groups: Column = None,
        seed: Seed = 0,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Refit without each of several random folds, and predict the fold that was left out.

        Parameters
        ----------
        folds : int
            How many parts to split the sample into.
        groups, seed, executor
            As in `bootstrap`. A person or cluster stays in one fold. Two models have the same folds
            if they have the same cases, seed and groups. The people behind a frequency or a
            count are dealt out one by one.

        Returns
        -------
        DataFrame
            A row for each fold, with its ``nobs``, held-out ``llf`` and ``hit_rate``. If its refit
            has not ``converged`` they are NaN, with a warning.

        Examples
        --------
        >>> results.cross_validate(3).round(2)
              nobs    llf  hit_rate  converged
        fold
        1     70.0 -86.22      0.63       True
        2     70.0 -57.06      0.77       True
        3     70.0 -58.24      0.74       True
        """
        return cross_validate(self._fit, self._design(groups), folds, seed, executor)

    def _design(self, groups: Column) -> SamplingDesign:
        """The fit's, or the same with these clusters."""
        fit = self._fit
        if groups is None:
            return fit.design
        return replace(fit.design, cluster=read_clusters(fit.choice_data, groups))

    @shows_progress("Conditional means")
    def conditional_means(self) -> pd.DataFrame:
        """The mean of each random term given a person's own choices.

        Returns
        -------
        DataFrame
            A row for each member of the panel, or each case, and a column for each coefficient
            that differs between people and each error component.

        Examples
        --------
        >>> random = {"ttme": "normal"}
        >>> mixed = nl.MixedLogit.from_formula(formula, travel, random=random, **keys).fit()
        >>> mixed.conditional_means().head(3).round(2)
                    ttme
        individual
        1          -0.30
        2          -0.28
        3          -0.29
        """
        return conditional_means(self._fit)

    def bootstrap(
        self,
        nrep: int = 100,
        method: str = "newton",
        disp: bool | None = None,
        store: bool = True,
        rng: Seed = None,
        *,
        groups: Column = None,
        seed: Seed = None,
        executor: Executor | None = None,
    ) -> Bootstrap:
        """Refit on resamples of what the fit's errors take as independent.

        Those are its clusters, panel members, cases or counted choosers. Each refit keeps the
        constraints, the bounds and any recalibration.

        Parameters
        ----------
        nrep : int
            The number of resamples.
        method : str
            As in ``fit``.
        disp : bool, optional
            Whether to show progress. By default it shows once a run has taken five seconds.
        store : bool
            Whether to keep the replicates as ``bootstrap_results``.
        rng : int or Generator, optional
            statsmodels' name for `seed`.
        groups : column name or array, optional
            The clusters to resample. By default, those of the fit's cluster errors, if any.
        seed : int or Generator, optional
            The replicates depend on this alone, and not on the executor.
        executor : concurrent.futures.Executor, optional
            Such as a ``ProcessPoolExecutor``, or a Dask client's ``get_executor()``.

        Returns
        -------
        Bootstrap
            Unpacks as ``mean, std, replicates``. The last has a row for each resample and a column
            for each parameter. ``summary_frame()`` adds percentile intervals.

        Examples
        --------
        >>> mean, std, replicates = mnl.bootstrap(20, seed=0)
        >>> std[["gc", "ttme"]].round(3)
        gc      0.006
        ttme    0.018
        dtype: float64
        """
        design, method = self._design(groups), check_option("method", method, METHODS)
        seed = rng if seed is None else seed
        result = bootstrap(self._fit, design, nrep, method, seed, executor, disp)
        if store:
            self.bootstrap_results = result.replicates
        return result


def load(fname: File) -> ChoiceResults:
    """Load results that ``save`` wrote. The file is a pickle, so load only one that you trust.

    Parameters
    ----------
    fname : str, path or file
        Written by this release or an earlier one.

    Returns
    -------
    ChoiceResults

    Examples
    --------
    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> results = nl.MultinomialLogit.from_formula("choice ~ gc + ttme", travel, **keys).fit()
    >>> results.save("logit.pickle")
    >>> nl.load("logit.pickle")
    <MultinomialLogit results: 210 cases, log likelihood -199.97662>
    """
    return ChoiceResults.load(fname)
