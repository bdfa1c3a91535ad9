"""What ``fit`` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2

from .._analysis import iia, likelihood_ratio, people, prediction, scenarios, surplus, willingness
from .._analysis.added_terms import score_test_of_terms
from .._analysis.bootstrap import Bootstrap, bootstrap
from .._analysis.case_weights import with_case_weights
from .._analysis.changes import changed_sample
from .._analysis.clusters import read_clusters
from .._analysis.elasticities import Elasticities
from .._analysis.hypothesis import ChiSquaredTest
from .._analysis.margins import MarginalEffects
from .._analysis.nest_table import nest_parameters
from .._analysis.validation import cross_validate
from .._analysis.wtp_distribution import wtp_distribution
from .._data.labels import as_list
from .._estimation.other_methods import METHODS
from .._kernels.arrays import Array
from .._messages import check_flag, check_option
from .._progress import shows_progress
from .._report import Report
from .._types import Additions, Changes, Column, File, Frame, Label, Labels, Namespace, Nests, Seed
from ..exceptions import SpecificationError
from .saving import Saveable
from .summary import make_summary, make_summary2


class ChoiceResults(Saveable):
    """A fitted choice model.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    llf, llnull, llzero, llr, prsquared, aic, bic, hit_rate : float
    nobs : int
        The number of cases.
    converged : bool
    notes : list of str
        What the fit warned of, and other remarks.
    mle_retvals : dict
        ``converged``, ``status``, ``iterations``, ``score``, and the ``maxima`` that the starts
        reached.

    Examples
    --------
    The examples of the methods use these two fits.

    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> formula, nests = "choice ~ gc + ttme | hinc", {"ground": ["train", "bus", "car"]}
    >>> mnl = nl.MultinomialLogit.from_formula(formula, travel, **keys).fit()
    >>> results = nl.NestedLogit.from_formula(formula, travel, nests=nests, **keys).fit()
    >>> results.converged
    True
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
        """The same as `summary`, with DataFrames as its ``tables``."""
        return make_summary2(self, yname, xname, title, alpha, float_format)

    def __repr__(self) -> str:
        return (
            f"<{type(self.model).__name__} results: {self.nobs} cases, log likelihood "
            f"{self.llf:.5f}>"
        )

    def predict(
        self,
        exog: Frame | None = None,
        which: str = "prob",
        *,
        given: Frame | None = None,
        **keys: Column,
    ) -> pd.Series:
        """Predict a value for each row.

        Parameters
        ----------
        exog : DataFrame, optional
            Long data, which needs no outcome. By default, the estimation data.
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
        Series
            On the frame's own index. An unavailable row has probability 0, and a case with missing
            values has NaN.

        Examples
        --------
        >>> print(results.predict(travel.head(4)).round(2).tolist())
        [0.12, 0.33, 0.17, 0.37]
        """
        history = {} if given is None else {"given": given}  # a subclass may not know it
        return self.model.predict(self._estimate.params, exog, which, **keys, **history)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predicted probabilities on the estimation data."""
        return self.predict()

    @shows_progress("Prediction")
    def get_prediction(
        self,
        exog: Frame | None = None,
        which: str = "prob",
        *,
        average: bool = False,
        **keys: Column,
    ) -> prediction.Prediction:
        """As `predict`, with standard errors and intervals; ``average`` is by alternative.

        Examples
        --------
        >>> print(round(results.get_prediction(average=True).se["bus"], 3))
        0.02
        """
        fit, which = self._fit, prediction.check_which(which)
        choice_data = prediction.data_to_predict(fit.spec, fit.loaded, exog, which, keys)
        if check_flag("average", average):
            is_fitted = fit.loaded is not None and choice_data is fit.choice_data
            case = keys.get("case", fit.spec.design_info.keys.case)
            own_keys = fit.spec.design_info.keys._replace(
                case=choice_data.table.attach("case", case)
            )
            choice_data = (
                fit.population if is_fitted else with_case_weights(fit, choice_data, own_keys)
            )
        return prediction.Prediction(fit, choice_data, which, average)

    @shows_progress("Likelihood ratio test")
    def lr_test(self, restricted: ChoiceResults | None = None) -> ChiSquaredTest:
        """The likelihood ratio test against a restricted fit to the same sample.

        Parameters
        ----------
        restricted : results, optional
            By default, the MNL of the same utility, under the same constraints.

        Returns
        -------
        ChiSquaredTest
            Its degrees of freedom are the difference in free parameters. Under clusters or sampling
            weights its p-value has Rao and Scott's adjustment. It is marked not valid for two-step
            estimates, and if the models are not nested.

        Examples
        --------
        >>> print(round(results.lr_test().pvalue, 3))
        0.055
        """
        if restricted is None:
            facts = self._fact("against_logit")
            return ChiSquaredTest(*facts) if facts else likelihood_ratio.against_logit(self._fit)
        if not isinstance(restricted, ChoiceResults):
            raise SpecificationError(
                "restricted must be the results of a fit, as from model.fit()."
            )
        return likelihood_ratio.between(self._contender(), restricted._contender())

    def _contender(self) -> likelihood_ratio.Contender:
        return likelihood_ratio.Contender(
            self._fit,
            self._fact("fingerprint"),
            self._fact("not_a_likelihood"),
            self.nobs,
            self._fact("inverse_information"),
        )

    @shows_progress("Hausman-McFadden test")
    def hausman_mcfadden(
        self,
        drop: Labels = None,
        method: str = "classic",
        *,
        bootstrap: int | None = None,
        seed: Seed = 0,
    ) -> ChiSquaredTest | pd.DataFrame:
        """Test IIA by refitting the MNL without some alternatives and those who chose them.

        Parameters
        ----------
        drop : label or list, optional
            By default each alternative is dropped in turn.
        method : {"classic", "robust"}
            ``"classic"`` takes the difference of the two covariances (Hausman and McFadden, 1984),
            and can be negative. ``"robust"`` takes the joint sandwich of both fits, and cannot.
            Only the latter holds under clusters, panels or sampling weights.
        bootstrap : int, optional
            The number of samples to simulate under the fitted MNL, such as 499. The p-value is then
            the statistic's rank among theirs, which is right in small samples of independent cases.
        seed : int or Generator

        Returns
        -------
        ChiSquaredTest, or a DataFrame with a row for each alternative

        Examples
        --------
        >>> print(round(mnl.hausman_mcfadden(drop="air").statistic, 1))
        34.4
        """
        return iia.hausman_mcfadden(self._fit, drop, method, bootstrap, seed)

    @shows_progress("Small-Hsiao test")
    def small_hsiao(self, drop: Labels, seed: Seed = 0) -> ChiSquaredTest:
        """Test IIA on a random split of the sample (Small and Hsiao, 1985).

        Parameters
        ----------
        drop : label or list
        seed : int or Generator
            Sets the split.

        Examples
        --------
        >>> print(mnl.small_hsiao("air").df)
        6
        """
        return iia.small_hsiao(self._fit, drop, seed)

    @shows_progress("Score test")
    def score_test(
        self,
        nests: Nests | None = None,
        shared_lambda: bool = False,
        *,
        add: str | None = None,
        eval_env: Namespace | None = None,
    ) -> ChiSquaredTest:
        """Test for nests or for more terms, without fitting the larger model.

        It uses the sandwich if the fit's errors are robust.

        Parameters
        ----------
        nests, shared_lambda
            As in `NestedLogit`. This tests the MNL against that RU2 nested logit.
        add : str
            Terms such as ``"x2 + x3"`` or ``"1 | income"``. This tests that their coefficients are
            0 in this model.
        eval_env : optional
            As in ``from_formula``.

        Examples
        --------
        >>> print(results.score_test(add="1 | psize").df)
        3
        """
        if (nests is None) == (add is None):
            raise SpecificationError("score_test takes either nests= or add=.")
        if add is None:
            return iia.score_test(self._fit, nests, shared_lambda)
        return score_test_of_terms(self._fit, self.model._estimator_with_terms(add, eval_env))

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
        groups, seed, executor
            As in `bootstrap`. A person or cluster stays in one fold. Two models have the same folds
            if they have the same cases, seed and groups.

        Returns
        -------
        DataFrame
            A row for each fold, with its ``nobs``, held-out ``llf`` and ``hit_rate``. If its refit
            has not ``converged`` they are NaN, with a warning.

        Examples
        --------
        >>> print(results.cross_validate(3)["nobs"].tolist())
        [70.0, 70.0, 70.0]
        """
        return cross_validate(self._fit, self._clusters(groups), folds, seed, executor)

    def _clusters(self, groups: Column) -> Array | None:
        if groups is None:
            return self._fit_options.cluster
        return read_clusters(self._fit.choice_data, self._fit.spec.design_info.keys.case, groups)

    @shows_progress("Conditional means")
    def conditional_means(self) -> pd.DataFrame:
        """The mean of each random term given a person's own choices.

        Returns
        -------
        DataFrame
            A row for each member of the panel, or each case, and a column for each coefficient
            that differs between people and each error component.
        """
        return people.conditional_means(self._fit)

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
        >>> print(results.nest_parameters()["mu"].round(2).to_dict())
        {'ground': 1.57}
        """
        return nest_parameters(self._fit)

    @shows_progress("Elasticities")
    def elasticities(self, variable: Label, average: str = "mean") -> Elasticities:
        """Own and cross elasticities of the probabilities, taken through the formula.

        Parameters
        ----------
        variable : column name
        average : {"mean", "weighted", "at_means"}
            The mean over cases, the same weighted by the responding alternative's probability, or
            the value at the means of the variables. Each result also has ``.by_case``.

        Examples
        --------
        >>> print(results.elasticities("gc").mean.loc["bus"].round(2).to_dict())
        {'air': 0.19, 'train': 0.33, 'bus': -1.89, 'car': 0.33}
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

        Examples
        --------
        >>> print(results.get_margeff(variables=["gc"]).margeff.shape)
        (4, 4)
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
        add : dict, optional
            ``{"red": {"like": "bus"}}`` adds an alternative with the coefficients and nest of
            another, and with its rows unless `data` has some. ``"nest"`` puts it in another nest,
            and ``"lambda"`` makes a new nest of the pair.
        alpha : float
            One minus the coverage of the intervals.
        method : {"delta", "krinsky-robb"}
        draws, seed
            For Krinsky-Robb.

        Examples
        --------
        >>> print(results.scenario(remove="bus").table["scenario"].round(2).to_dict())
        {'air': 0.3, 'train': 0.36, 'bus': 0.0, 'car': 0.34}
        """
        changed = changed_sample(self._fit, data, scale, remove, replace, add)
        return scenarios.Scenario(self._fit, changed, alpha, method=method, draws=draws, seed=seed)

    @shows_progress("Recalibration")
    def recalibrate(
        self, shares: Mapping[Any, float] | pd.Series | Sequence[float], data: Frame | None = None
    ) -> ChoiceResults:
        """New results whose constants reproduce given market shares.

        Parameters
        ----------
        shares : dict, Series or sequence
            A fraction for each alternative.
        data : DataFrame, optional
            The population to match on. By default, the estimation sample.

        Examples
        --------
        >>> print(results.recalibrate([0.14, 0.13, 0.09, 0.64]).params.round(1)["Intercept:bus"])
        1.9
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
        >>> print(results.diversion_ratios("gc").loc["bus"].round(2).to_dict())
        {'air': 0.18, 'train': 0.4, 'bus': 0.0, 'car': 0.41}
        """
        return scenarios.diversion_ratios(self._fit, variable)

    @shows_progress("Willingness to pay")
    def wtp(
        self,
        variable: Labels,
        cost: Label,
        *,
        by: Column = None,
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
        by : column name or array, optional
            A trait of the case. Each of its values gets its own mean.
        alpha, method, draws, seed
            As in `scenario`. ``method="fieller"`` stays right when the cost coefficient is weak.
            Its interval may be unbounded, less a gap from ``excluded_from`` to ``excluded_to``.

        Returns
        -------
        DataFrame
            The mean over cases and tastes as ``estimate``, ``std_err``, ``lower`` and ``upper``.
            A variable has one row, or one for each alternative if the ratio differs between them.

        Examples
        --------
        >>> print(results.wtp("ttme", cost="gc")["estimate"].round(2).to_dict())
        {'ttme': -5.77}
        """
        return willingness.willingness_to_pay(
            self._fit, as_list(variable), cost, by, alpha, method=method, draws=draws, seed=seed
        )

    @shows_progress("Willingness to pay")
    def wtp_distribution(
        self,
        variable: Label,
        cost: Label,
        *,
        percentiles: Sequence[float] = (5, 25, 50, 75, 95),
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """How willingness to pay is spread over the population's tastes and traits.

        Parameters
        ----------
        variable, cost, alpha, method, draws, seed
            As in `wtp`.
        percentiles : sequence
            Each between 0 and 100.

        Returns
        -------
        DataFrame
            Rows ``mean``, ``sd`` and each percentile; columns as in `wtp`. A moment that does not
            exist is NaN, with a warning and a ``reason``. Several levels or alternatives add an
            outer index.

        Examples
        --------
        >>> print(results.wtp_distribution("ttme", cost="gc").index.tolist())
        ['mean', 'sd', '5%', '25%', '50%', '75%', '95%']
        """
        return wtp_distribution(
            self._fit, variable, cost, percentiles, alpha, method=method, draws=draws, seed=seed
        )

    @shows_progress("Consumer surplus")
    def consumer_surplus(
        self,
        data: Frame | None = None,
        cost: Label = None,
        *,
        scale: Changes | None = None,
        remove: Labels = None,
        replace: Changes | None = None,
        add: Additions | None = None,
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """The gain from a scenario: the change in the log-sum over the marginal utility of money.

        Parameters
        ----------
        data, scale, remove, replace, add, alpha, method, draws, seed
            As in `scenario`. The cases must be those of the estimation sample.
        cost : column name
            The result is in its units.

        Returns
        -------
        DataFrame
            Rows ``mean`` (per choice) and ``total``; columns as in `wtp`.

        Examples
        --------
        >>> print(results.consumer_surplus(cost="gc", remove="bus")["estimate"].round(1).to_dict())
        {'mean': -11.4, 'total': -2388.5}
        """
        if cost is None:
            raise SpecificationError(
                "consumer_surplus needs cost=, the variable that gives utility its money value."
            )
        changed = changed_sample(self._fit, data, scale, remove, replace, add)
        return surplus.consumer_surplus(
            self._fit, changed, cost, alpha, method=method, draws=draws, seed=seed
        )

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
        """Refit on resamples of whole cases, or of panel members or clusters.

        Parameters
        ----------
        nrep : int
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
            Unpacks as ``mean, std, replicates``.

        Examples
        --------
        >>> print(mnl.bootstrap(5, seed=0, store=False).replicates.shape)
        (5, 8)
        """
        result = bootstrap(
            self._fit,
            nrep,
            check_option("method", method, METHODS),
            self._clusters(groups),
            rng if seed is None else seed,
            executor,
            disp,
        )
        if store:
            self.bootstrap_results = result.replicates
        return result


def load(fname: File) -> ChoiceResults:
    """Load results that ``save`` wrote. The file is a pickle, so load only one that you trust.

    Parameters
    ----------
    fname : str, path or file
    """
    return ChoiceResults.load(fname)
