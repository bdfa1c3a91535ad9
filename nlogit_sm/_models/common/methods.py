"""What every model class offers: its likelihood, predictions, simulation and fitting."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._analysis import prediction
from ..._analysis.fitted import loglike_at, require
from ..._analysis.goodness import n_null_parameters
from ..._data.sampling_design import SamplingDesign
from ..._data.wide import WideTable
from ..._fit.fit_options import FitOptions, read_fit_options, read_params
from ..._fit.given_values import given_estimate
from ..._fit.two_stages import with_first_stage
from ..._messages import Note, check_cells, check_flag, warn
from ..._numerics.arrays import Array, dense
from ..._numerics.likelihood import Likelihood
from ..._numerics.restrictions import Restrictions
from ..._numerics.threads import use_threads
from ..._parts.predictor import refuse_without_probabilities, simulate
from ..._progress import Progress, shows_progress
from ..._results.choice_results import ChoiceResults
from ..._types import Bounds, Column, Constraints, Frame, Label, Params, Seed
from ...exceptions import SpecificationError
from .construction import Construction, naming_the_cause

_SIMULATION_STREAM = 0x5EED

_METHODS = ("loglike", "nloglike", "loglikeobs", "nloglikeobs", "score", "score_obs", "hessian")


if TYPE_CHECKING:
    import typing_extensions

    Results = typing_extensions.TypeVar("Results", bound=ChoiceResults, default=ChoiceResults)
else:
    Results = TypeVar("Results", bound=ChoiceResults)  # typing has defaults from Python 3.13


class LikelihoodMethods(Construction, Generic[Results]):
    """statsmodels' methods of a likelihood model, and those of a choice model."""

    @property
    def data(self) -> SimpleNamespace:
        """The names and the frame, where statsmodels' tools look for them."""
        names, frame = self.exog_names, self._loaded and self._loaded.choice_data.table.given.frame
        return SimpleNamespace(
            xnames=names, param_names=names, cov_names=names, ynames=self.endog_names, frame=frame
        )

    @property
    def exog_names(self) -> list[str]:
        """The names of all parameters."""
        return self._spec.names

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._spec.design_info.outcome_name

    @property
    def alternatives(self) -> list[Label]:
        """The alternatives, in the order that tables use."""
        return list(self._spec.alternatives)

    @property
    def _design(self) -> SamplingDesign:
        return self._spec.sampling_design(require(self._loaded).choice_data.sample)

    @property
    def nobs(self) -> float:
        """The number of cases, each counted by its frequency weight."""
        return float(require(self._loaded).choice_data.sample.frequency.sum())

    @property
    def df_model(self) -> int:
        """The parameters, less the constants if there is a full set of them."""
        return self.nparams - n_null_parameters(
            self._spec, require(self._loaded).choice_data.sample, Restrictions.none(self.nparams)
        )

    @property
    def df_resid(self) -> float:
        """Cases less parameters."""
        return self.nobs - self.nparams

    @cached_property
    def endog(self) -> Array | None:
        """The outcome on the rows in use, in the frame's order."""
        if self._loaded is None:
            return None
        sample = self._loaded.choice_data.sample
        return sample.observed[np.argsort(sample.source)]

    @cached_property
    def exog(self) -> Array | None:
        """The design on the rows in use, in the frame's order. It is built on first use."""
        if self._loaded is None:
            return None
        sample = self._loaded.choice_data.sample
        check_cells("the full design", sample.sets.n_rows, sample.layout.n_coefficients)
        is_raw = self._spec.design_info.features.is_raw
        return (sample.values if is_raw else sample.design.matrix())[np.argsort(sample.source)]

    def initialize(self) -> None:
        """Does nothing: the constructor has done it all."""

    def _at(self, params: Params) -> tuple[Likelihood, Array]:
        point = read_params(params, self.exog_names)
        return require(self._loaded).estimator.likelihood(point), point

    def expandparams(self, params: Params) -> Array:
        """The parameters as an array. None is left out of it here: see `fit_constrained`."""
        refuse_fixed_params(self)
        return read_params(params, self.exog_names)

    def reduceparams(self, params: Params) -> Array:
        """The same as `expandparams`."""
        return self.expandparams(params)

    def loglike(self, params: Params) -> float:
        """The weighted log likelihood, for parameters by position or by name."""
        likelihood, point = self._at(params)
        return likelihood.evaluate(point).value

    def loglikeobs(self, params: Params) -> Array:
        """The weighted log likelihood of each case or panel member, in order of appearance."""
        likelihood, point = self._at(params)
        return likelihood.contributions(point)

    def nloglikeobs(self, params: Params) -> Array:
        """Minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: Params) -> Array:
        """The gradient of `loglike`."""
        likelihood, point = self._at(params)
        return likelihood.evaluate(point, 1).gradient

    def score_obs(self, params: Params) -> Array:
        """The gradient of each element of `loglikeobs`, a row each."""
        likelihood, point = self._at(params)
        scores = likelihood.scores(point)
        check_cells("the scores", *scores.shape)
        return dense(scores)

    @cached_property
    def freq_weights(self) -> Array:
        """How many observations each row of `score_obs` stands for, for statsmodels' sandwiches."""
        # They divide by its root, so a row that counts for nothing has next to 0.
        return np.maximum(self._design.frequency, np.finfo(float).tiny)

    def jac(self, params: Params) -> Array:
        """`score_obs` for statsmodels' sandwiches. It refuses where they would be wrong."""
        point = read_params(params, self.exog_names)
        found = require(self._loaded).estimator.estimate_at(point)
        reason = self._estimator_type.objections.sandwich
        if self._spec.design_info.control is not None:
            reason = "this model has a first stage too"
        elif found is not None and (found.n_free < len(point) or found.on_bound.any()):
            reason = reason or "this fit has constraints, or is on a bound"
        elif found is not None and found.status == "recalibrated":
            reason = reason or "these results were recalibrated"
        if reason:
            raise SpecificationError(
                f"statsmodels' sandwiches take a free maximum of one likelihood, and {reason}. "
                "Pass cov_type='HC0' or 'cluster' to fit."
            )
        if not self._is_in_sorted_order():
            text = (
                "The scores are in the order of each case's first available row, which is not the "
                "sorted order that groupby gives. Any groups must be in that order too. "
                "fit(cov_type='cluster', cov_kwds={'groups': 'column'}) matches them by name."
            )
            warn([Note(text, ValueWarning)])
        return self.score_obs(point)

    def _is_in_sorted_order(self) -> bool:
        choice_data, panel = require(self._loaded).choice_data, self._spec.design_info.keys.panel
        labels = choice_data.sample.case_labels
        if self._design.person is not None:
            labels = pd.Index(choice_data.by_case(panel).unique())
        return bool(labels.is_monotonic_increasing)

    def hessian_factor(self, *args: object, **kwargs: object) -> None:
        """Not available: a case's Hessian is not one weight times its rows."""
        raise NotImplementedError(
            "A case has several rows, so its Hessian has no single factor. Use hessian(params)."
        )

    def hessian(self, params: Params) -> Array:
        """The Hessian of `loglike`."""
        likelihood, point = self._at(params)
        return likelihood.evaluate(point, 2).hessian

    def information(self, params: Params) -> Array:
        """The observed information, minus `hessian`."""
        return -self.hessian(params)

    @shows_progress("Prediction")
    def predict(
        self,
        params: Params,
        exog: Frame | None = None,
        which: str = "prob",
        *,
        given: Frame | None = None,
        **keys: Column,
    ) -> pd.Series | pd.DataFrame:
        """Predict at any parameters. The other arguments are those of ``results.predict``."""
        which, point = prediction.check_which(which), read_params(params, self.exog_names)
        choice_data = prediction.data_to_predict(self._spec, self._loaded, exog, which, keys)
        values = prediction.per_row(self._spec, choice_data, point, which)
        if given is not None:
            history = prediction.read_history(self._spec, self._loaded, given, keys)
            spec = self._estimator_type.for_posteriors(self._spec, history.sample, point)
            own = prediction.given_history(spec, choice_data, history, point, which)
            values = np.where(np.isnan(own), values, own)
        return prediction.on_index(choice_data, values, which)

    def simulate(self, params: Params, seed: Seed = None) -> pd.Series:
        """Draw an outcome for each row of the model's data.

        Parameters
        ----------
        params : array_like, dict or Series
            The true values, by position or by name.
        seed : int or Generator, optional
            By default each call draws anew.

        Returns
        -------
        Series
            On the frame's index, coded as the model's outcome is. A dropped case has NaN.

        Examples
        --------
        >>> drawn = model.simulate(model.fit().params, seed=0)
        >>> drawn.groupby(travel["mode"]).sum()
        mode
        air      57
        bus      24
        car      63
        train    66
        Name: choice, dtype: int64
        """
        choice_data, point = require(self._loaded).choice_data, read_params(params, self.exog_names)
        # A stream of its own, in case the same seed also made the variables.
        rng = np.random.default_rng(
            [int(seed), _SIMULATION_STREAM] if isinstance(seed, (int, np.integer)) else seed
        )
        drawn = simulate(self._spec, choice_data.sample, point, rng)
        outcome = choice_data.on_index(
            drawn, np.nan if self._spec.design_info.kind == "rank" else 0.0, self.endog_names
        )
        if isinstance(choice_data.table, WideTable):
            return self._spec.design_info.as_choices(choice_data.table, outcome.to_numpy())
        return outcome if outcome.isna().any() else outcome.astype(int)

    def with_params(self, params: Params, cov_params: ArrayLike | None = None) -> Results:
        """Results at given values, such as those of a published table, without estimating.

        The formula may lack its outcome, as in ``"~ cost | income"``, and the data may be one case.

        Parameters
        ----------
        params : dict, Series or array_like
            A value for every parameter, by name or in the order of `exog_names`.
        cov_params : DataFrame or array_like, optional
            Their covariance, by its labels or else in the order of `params`. Without it, standard
            errors are NaN.

        Returns
        -------
        ChoiceResults
            For predictions, effects, scenarios and welfare. With an outcome, ``llf`` says how well
            the values fit it. ``converged`` is False, and what needs a maximum is refused.

        Examples
        --------
        >>> one = travel[["individual", "mode", "gc"]].head(4)
        >>> printed = nl.ChoiceModel.from_formula("~ 0 + gc", one, **keys)
        >>> printed.with_params({"gc": -0.02}).predict().round(2).tolist()
        [0.19, 0.19, 0.19, 0.43]
        """
        spec, loaded = self._spec, require(self._loaded)
        sample = loaded.choice_data.sample
        estimate = given_estimate(spec, params, cov_params, sample.outcome is not None)
        with use_threads(None):
            refuse_without_probabilities(spec, sample, estimate.params)
            llf, gradient = loglike_at(loaded, estimate.params, estimate)
        estimate = replace(estimate, llf=llf, gradient=gradient)
        estimate.notes.extend(spec.errors.review_values(spec.error_params(estimate.params)))
        warn(estimate.notes)
        options = FitOptions(Restrictions.none(self.nparams), "given")
        results: Any = self._results_type(self, options, estimate)
        return results

    def fit(
        self,
        start_params: Params | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool | None = None,
        callback: Callable[[Array], None] | None = None,
        retall: bool = False,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        bounds: Bounds | None = None,
        n_starts: int = 1,
        seed: int = 0,
        threads: int | None = None,
        use_t: bool | None = None,
        **kwargs: object,
    ) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like, dict or Series, optional
            By name they may be partial. By default the model starts from the MNL.
        method : str
            ``"newton"``, or statsmodels' ``"bfgs"``, ``"lbfgs"``, ``"cg"``, ``"ncg"``, ``"nm"``,
            ``"powell"``, ``"basinhopping"`` or ``"minimize"``, whose result Newton steps then
            verify.
        maxiter : int, optional
            0 evaluates the model at `start_params`.
        full_output : bool
            Accepted as in statsmodels. ``mle_retvals`` is always there.
        disp : bool, optional
            Whether to show progress. By default it shows once the fit has taken five seconds.
        callback : callable, optional
            Called with the parameters after each iteration.
        retall : bool
            Keep each iteration's parameters in ``mle_retvals["allvecs"]``.
        cov_type : {"nonrobust", "opg", "HC0", "HC1", "cluster"}, optional
            By default the observed Hessian, ``"HC0"`` under sampling weights, or clusters by
            market with a control function.
        cov_kwds : dict, optional
            For clusters: ``groups``, a column name or array, and ``use_correction``.
        bounds : dict or sequence of pairs, optional
            ``{"lambda:ground": (0, 1)}``. The key ``"lambda"`` covers every ``lambda:...``.
        n_starts : int
            Starts after the first are random, and the best maximum is kept.
        seed : int
            For the random starts.
        threads : int, optional
            By default ``NLOGIT_SM_THREADS``, or the number of cores up to 8. The results are the
            same for any number.
        use_t : bool, optional
            Whether tests and intervals use Student's t, on one less than the number of clusters or
            else on ``df_resid``. By default they do with fewer than 50 clusters.
        **kwargs
            The options of a statsmodels method, such as ``gtol``. Newton's ``tol`` has no effect,
            since that search runs on to rounding error.

        Returns
        -------
        ChoiceResults
            Check its ``converged`` and ``notes`` before you report it.

        Examples
        --------
        >>> results = model.fit(cov_type="cluster", cov_kwds={"groups": "group"})
        >>> results.bse.round(4)
        Intercept:air      0.7511
        Intercept:train    0.4824
        Intercept:bus      0.4935
        gc                 0.0055
        ttme               0.0138
        dtype: float64
        """
        refuse_fixed_params(self)
        loaded, path, shows = require(self._loaded), [], None if disp is None else bool(disp)
        with use_threads(threads), Progress(type(self).__name__, shows) as progress:

            def report(iteration: int, value: float, params: Array) -> None:
                progress.update(f"iteration {iteration}, log likelihood {value:.5f}")
                if retall:
                    path.append(params)
                if callback:
                    callback(params)

            fit_options = read_fit_options(
                self._spec,
                loaded.choice_data,
                start_params,
                method,
                maxiter,
                cov_type,
                cov_kwds,
                bounds,
                n_starts,
                seed,
                kwargs,
            )
            if use_t is not None:
                fit_options = replace(fit_options, use_t=check_flag("use_t", use_t))
            progress.update("finding starting values")
            with naming_the_cause(loaded.choice_data):
                estimate = loaded.estimator.estimate(replace(fit_options, report=report))
            estimate = with_first_stage(loaded.estimator, estimate, fit_options)
        refuse_another_likelihood(self, LikelihoodMethods, estimate.params)
        warn(estimate.notes)
        results: Any = self._results_type(self, fit_options, estimate)
        if retall:
            results.mle_retvals["allvecs"] = path
        return results

    def fit_constrained(
        self, constraints: Constraints, start_params: Params | None = None, **options: Any
    ) -> Results:
        """Maximise the likelihood under linear constraints.

        Parameters
        ----------
        constraints : str, list of str, dict or (R, q)
            Anything that ``t_test`` takes, such as ``"lambda:drive = 1, invt = 2 * ttme"``.
        start_params, **options
            As in `fit`.

        Returns
        -------
        ChoiceResults
            A fixed parameter has the standard error 0.

        Examples
        --------
        >>> model.fit_constrained("Intercept:train = Intercept:bus, gc = -0.01").params.round(3)
        Intercept:air      5.894
        Intercept:train    3.588
        Intercept:bus      3.588
        gc                -0.010
        ttme              -0.099
        dtype: float64
        """
        return self.fit(start_params, _constraints=constraints, **options)


def refuse_fixed_params(model: Any) -> None:
    if getattr(model, "fixed_params", None) is not None:
        raise SpecificationError(
            "fit() does not read fixed_params. Use fit_constrained, as in "
            "fit_constrained('cost = -1')."
        )


def refuse_another_likelihood(model: Any, base: type, params: Array) -> None:
    """An override that gives the same values, as one that only logs does, is harmless."""
    for name in _METHODS:
        own, built_in = getattr(model, name), getattr(base, name)
        if getattr(own, "__func__", None) is built_in:
            continue
        for point in (params, 0.9 * params):
            theirs, ours = np.asarray(own(point)), np.asarray(built_in(model, point))
            noise = 1e-4 * max(np.abs(np.nan_to_num(ours)).max(), 1.0) * ("loglike" not in name)
            if theirs.shape != ours.shape or not np.allclose(theirs, ours, 1e-10, noise, True):
                raise SpecificationError(
                    f"{type(model).__name__} has its own {name}, which fit() cannot use: the "
                    "search, the errors and every analysis come from the model's parts. To change "
                    "the model, give ChoiceModel your own errors= or utility=."
                )
