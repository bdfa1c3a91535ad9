"""statsmodels' results vocabulary, made right for choice data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from .._analysis import goodness
from .._analysis.fitted import FittedModel, scale_centre, wald_interval, z_test
from .._analysis.hypotheses import likelihood_ratio
from .._analysis.hypotheses.chi_squared import (
    FEW_CLUSTERS,
    ChiSquaredTest,
    inverse_information,
    rao_scott,
)
from .._analysis.hypotheses.likelihood_ratio import column_prints
from .._analysis.hypotheses.profile import profile_intervals
from .._analysis.populations.variable_kinds import find_pooled_terms
from .._data.labels import as_list, label_index
from .._fit.estimate import Estimate
from .._fit.fit_options import PEAK_COLUMNS, FitOptions, by_name, read_constraints
from .._messages import Note, check_flag, check_option, listing, warn
from .._names import read_name
from .._numerics.arrays import Array
from .._numerics.restrictions import Restrictions
from .._progress import Progress
from .._report import WideFrame
from .._types import Constraints, Labels
from ..exceptions import SpecificationError

# What is worked out from the data on first use, and is kept when the data is removed.
FACTS: dict[str, Callable[[FittedModel], Any]] = {
    "nobs": lambda fit: float(fit.sample.frequency.sum()),
    "n_choices": lambda fit: fit.design.n_choices,
    "n_draws": lambda fit: fit.design.n_draws,
    "mean_weight": lambda fit: fit.design.mean_choice_weight,
    "scale_centre": scale_centre,
    "column_prints": column_prints,
    "pooled_terms": find_pooled_terms,
    "llnull": goodness.null_loglike,
    "llzero": goodness.equal_shares_loglike,
    "null_has_constants": lambda fit: not goodness.labels_seldom_repeat(fit.spec, fit.sample),
    "null_is_nested": goodness.null_is_nested,
    "n_null_parameters": lambda fit: goodness.n_null_parameters(
        fit.spec, fit.sample, fit.fit_options.restrictions
    ),
    "n_constants": lambda fit: goodness.n_null_parameters(
        fit.spec, fit.sample, Restrictions.none(len(fit.params))
    ),
    "inverse_information": inverse_information,
    "null_effects": goodness.design_effects_against_null,
    "hit_rate": lambda fit: goodness.hit_rate(fit.spec, fit.sample, fit.params),
    "has_sampling_weights": lambda fit: fit.design.has_sampling_weights,
    "set_sizes": lambda fit: goodness.set_sizes(fit.design),
    "fingerprint": lambda fit: goodness.fingerprint(fit.sample),
    "not_a_likelihood": lambda fit: fit.design.why_not_a_likelihood,
    "against_logit": likelihood_ratio.for_summary,
    "data_notes": goodness.data_notes,
    "simulation_error": goodness.simulation_error,
}

# These are NaN where the parameters were given, and there are no choices to judge them by.
_OF_THE_OUTCOME = ("llnull", "llzero", "hit_rate")

_AT = (
    "For results at other values, use model.with_params(values), or for errors from the data "
    "model.fit(values, maxiter=0), with values from results.params.copy()."
)


class LikelihoodResults(GenericLikelihoodModelResults):
    """Estimates, their uncertainty and measures of fit."""

    scale = 1.0
    method = "MLE"
    _learners: ClassVar = FACTS

    def __init__(self, model: Any, fit_options: FitOptions, estimate: Estimate) -> None:
        # statsmodels' own constructor counts rows as observations, so it is not called.
        self.model, self._fit_options, self._estimate = model, fit_options, estimate
        self._facts: dict[str, Any] = {}
        if model._loaded is not None and not estimate.is_given:
            model._loaded.estimator.remember(estimate)
        self.k_constant = model.k_constant
        self._shown = self._series(estimate.params.copy())
        self.cov_type = fit_options.cov_type
        self.cov_kwds: dict[str, Any] = {}
        if fit_options.cluster is not None:
            cases = self._fit.sample.case_labels.rename(model._spec.design_info.keys.case)
            groups = pd.Series(fit_options.cluster, cases)
            self.cov_kwds = {"groups": groups, "use_correction": fit_options.use_correction}
        self.mle_retvals = {
            "converged": estimate.converged,
            "status": estimate.status,
            "iterations": estimate.iterations,
            "score": estimate.gradient,
            "maxima": list(estimate.maxima),
        }
        self.mle_settings = {
            "optimizer": fit_options.method,
            "start_params": fit_options.start,
            "maxiter": fit_options.maxiter,
            "n_starts": fit_options.n_starts,
        }

    @cached_property
    def _fit(self) -> FittedModel:
        model, found = self.model, (self._fit_options, self._estimate)
        objections = model._estimator_type.objections
        fit = FittedModel(model._spec, model._loaded, *found, objections, self._facts, self._learn)
        return replace(fit, df=self._df_of(fit)) if self.use_t else fit

    @classmethod
    def _learn(cls, fit: FittedModel, name: str) -> Any:
        if name in _OF_THE_OUTCOME and fit.estimate.is_given and np.isnan(fit.estimate.llf):
            return np.nan
        return cls._learners[name](fit)

    def _fact(self, name: str) -> Any:
        with Progress("Measures of fit"):
            return self._fit.fact(name)

    def _further_figures(self) -> dict[str, tuple[list[str], Array, Array]]:
        """A family's own tables for the summary: their labels, values and errors by title."""
        return {}

    def _regression_measures(self) -> dict[str, str]:
        """What a summary shows in place of the likelihood's, for a model that has none."""
        return {}

    def _df_of(self, fit: FittedModel) -> float:
        if self._estimate.n_clusters:
            return self._estimate.n_clusters - 1
        size = max(fit.fact(name) for name in ("nobs", "n_draws"))
        return (int(size) if size.is_integer() else size) - self.df_modelwc

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self.model.exog_names)

    def _square(self, matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(matrix, self.model.exog_names, self.model.exog_names)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name. Editing this Series does not change the results."""
        shown = self._shown
        is_named = shown.index.tolist() == self.model.exog_names
        if not (is_named and np.array_equal(shown, self._estimate.params, equal_nan=True)):
            text = f"params was edited, which does not change the results. {_AT}"
            warn([Note(text, ValueWarning)])
            self._shown = self._series(self._estimate.params.copy())
        return self._shown

    @params.setter
    def params(self, value: object) -> None:
        raise SpecificationError(f"The estimates of a fit cannot be replaced. {_AT}")

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t. By default they do with few clusters."""
        chosen = self._fit_options.use_t
        return 0 < self._estimate.n_clusters < FEW_CLUSTERS if chosen is None else chosen

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit_options = replace(self._fit_options, use_t=check_flag("use_t", value))
        self.__dict__.pop("_fit", None)

    @property
    def df_resid_inference(self) -> float:
        """Student's t's degrees of freedom: one less than the clusters, or else `df_resid`.

        Where counted choosers are independent, it is their number less the free parameters.
        """
        return self._df_of(self._fit)

    @property
    def endog(self) -> Array | None:
        """The model's outcome."""
        return self.model.endog

    @property
    def exog(self) -> Array | None:
        """The model's design."""
        return self.model.exog

    @property
    def converged(self) -> bool:
        """True only at a point with zero gradient and a negative definite Hessian."""
        return self._estimate.converged

    @property
    def notes(self) -> list[str]:
        """Every warning and remark about the data and the fit, as the summary lists them."""
        return [*self._fact("data_notes"), *(note.text for note in self._estimate.notes)]

    @property
    def llf(self) -> float:
        """The log likelihood, with the weights as given."""
        return float(self._estimate.llf)

    @property
    def llnull(self) -> float:
        """The log likelihood of the MNL with constants only, on the same choice sets.

        Where the labels of the alternatives seldom repeat, it is that of equal shares.
        """
        return self._fact("llnull")

    @property
    def llzero(self) -> float:
        """The log likelihood of equal shares."""
        return self._fact("llzero")

    @property
    def llr(self) -> float:
        """Twice the gain over `llnull`."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """NaN unless the constants-only model is a special case and `llr` is chi-squared.

        Under clusters it has the adjustment of `lr_test`.
        """
        if not self._fact("null_is_nested") or self.df_model <= 0:
            return np.nan
        reference = None
        if self._estimate.n_clusters or self._fact("not_a_likelihood"):
            if (effects := self._fact("null_effects")) is None:
                return np.nan
            reference = rao_scott(effects, self._estimate.n_clusters)
        return ChiSquaredTest("", "", max(self.llr, 0), self.df_model, reference=reference).pvalue

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, 1 - `llf` / `llnull`."""
        return 1 - self.llf / self.llnull if self.llnull else np.nan

    @property
    def prsquared_adj(self) -> float:
        """McFadden's adjusted pseudo R-squared, 1 - (`llf` - k) / `llnull`.

        k is the free parameters, less the null's constants if the model has them. Sampling
        weights are taken to have the mean 1, so that their units do not matter.
        """
        charge = (self.df_modelwc - self._fact("n_constants")) * self._fact("mean_weight")
        return 1 - (self.llf - charge) / self.llnull if self.llnull else np.nan

    @property
    def local_maxima(self) -> pd.DataFrame:
        """A row for each peak that the search reached, from the top. The fit's own is first.

        It has the peak's ``llf``, the number of ``starts`` that reached it, and its parameters.
        ``fit(start_params=row)`` gives the results there. Raise ``n_starts`` to look for more.
        """
        self._fit.refuse_if_given("search")
        peaks, names = self._estimate.peaks, self.model.exog_names
        rows = [(llf, starts, *params) for llf, starts, params in peaks]
        if rows and self.converged:
            rows.insert(0, rows.pop(np.argmin([abs(peak.llf - self.llf) for peak in peaks])))
        index = pd.RangeIndex(len(rows), name="peak")
        return WideFrame(rows, index, [*PEAK_COLUMNS, *names])

    @property
    def hit_rate(self) -> float:
        """The weighted share of choices that fell on the most probable alternative."""
        return self._fact("hit_rate")

    @property
    def nobs(self) -> float:
        """The number of cases, each counted by its frequency weight."""
        nobs = self._fact("nobs")
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def df_modelwc(self) -> int:
        """The number of free parameters."""
        return self._estimate.n_free

    @property
    def df_model(self) -> int:
        """The free parameters, less the constants if there is a full set of them."""
        return self.df_modelwc - self._fact("n_null_parameters")

    @property
    def df_resid(self) -> float:
        """Cases less free parameters."""
        return self.nobs - self.df_modelwc

    @property
    def aic(self) -> float:
        """-2 `llf` + 2 k, for k free parameters."""
        return -2 * self.llf + 2 * self.df_modelwc

    @property
    def bic(self) -> float:
        """-2 `llf` + k log(n), for k free parameters. n is `nobs`, or the choices counted."""
        return float(-2 * self.llf + np.log(self._fact("n_choices")) * self.df_modelwc)

    @property
    def bse(self) -> pd.Series:
        """Standard errors: 0 for a fixed parameter, and NaN where `notes` gives a reason."""
        return self._series(self._estimate.covariance.errors())

    @property
    def tvalues(self) -> pd.Series:
        """z statistics against 0."""
        return z_test(self.params, self.bse, self._fit.df)[0]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against 0, which for a lambda or a log does not mean no effect."""
        return z_test(self.params, self.bse, self._fit.df)[1]

    @property
    def simulation_error(self) -> pd.Series | None:
        """How much ``llf`` and each estimate vary between sets of draws; None without draws."""
        errors = self._fact("simulation_error")
        names = ["llf", *self.model.exog_names]
        return None if errors is None else pd.Series([errors[0], *errors[1]], names)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as ``cov_params()``."""
        return self.cov_params()

    def conf_int(
        self, alpha: float = 0.05, cols: Labels = None, *, method: str = "wald"
    ) -> pd.DataFrame:
        """Confidence intervals, with a row for each parameter and the ends in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        cols : name, position or list, optional
            By default, every parameter.
        method : {"wald", "profile"}
            ``"wald"`` is symmetric about the estimate. ``"profile"`` holds the values that a
            likelihood ratio test would not reject, and stays within any bounds. It refits the model
            several times for each end. An end at which a refit fails is NaN, with a warning.

        Examples
        --------
        >>> results.conf_int(cols="lambda:ground", method="profile").round(2)
                          0     1
        lambda:ground  0.38  1.01
        """
        names = self.model.exog_names
        wanted = names if cols is None else as_list(cols)
        wanted = [names[c] if isinstance(c, (int, np.integer)) else c for c in wanted]
        wanted = [read_name(name, names, "cols") for name in wanted]
        if check_option("method", method, ("wald", "profile")) == "profile":
            return profile_intervals(self._fit, wanted, alpha)
        return pd.concat(wald_interval(self.params, self.bse, alpha, self._fit.df), axis=1).loc[
            wanted
        ]

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> pd.DataFrame | Array | float:
        """The covariance of the estimates, of some columns, or of linear combinations.

        The arguments are statsmodels'. By default it has a row and a column for each parameter.

        Examples
        --------
        >>> (1e6 * results.cov_params(column=["gc", "ttme"])).round(1)
                gc   ttme
        gc    14.0   -3.6
        ttme  -3.6  226.3
        """
        matrix = self._estimate.covariance.matrix() if cov_p is None else self._matrix(cov_p)
        matrix = matrix * (1.0 if scale is None else scale)
        if column is not None:
            names = self.model.exog_names
            wanted = [
                read_name(c, names) if isinstance(c, str) else names[c]
                for c in np.atleast_1d(column).tolist()
            ]
            part = self._square(matrix).loc[wanted, wanted]
            return part if np.ndim(column) else part.iloc[0, 0]
        if r_matrix is None:
            return self._square(matrix)
        left, right = (
            np.asarray(by_name(side, self.model.exog_names), float)
            for side in (r_matrix, r_matrix if other is None else other)
        )
        spoilt = (left != 0) @ np.isnan(matrix).astype(float) @ (right != 0).T > 0
        return np.where(spoilt, np.nan, left @ np.nan_to_num(matrix) @ right.T)

    def _matrix(self, given: Any) -> Array:
        """A covariance, by its labels if it has them."""
        names = self.model.exog_names
        is_labelled = isinstance(given, pd.DataFrame) and set(names) <= set(given.index)
        return np.asarray(given.loc[names, names] if is_labelled else given)

    def _contrasts(
        self, r_matrix: Constraints | ArrayLike, cov_p: Any
    ) -> tuple[Array, Array, Array]:
        """The estimate, null value and covariance of each linear combination."""
        rows, values = read_constraints(r_matrix, self.model.exog_names)
        self.model._spec.warn_of_logs(rows, values)
        if cov_p is not None:
            covariance = np.asarray(self.cov_params(rows, cov_p=cov_p))
            return rows @ self._estimate.params, values, covariance
        factor, unknown = self._estimate.covariance
        root = np.where(rows[:, unknown].any(axis=1, keepdims=True), np.nan, rows @ factor)
        noise = 1e-13 * np.linalg.norm(np.abs(rows) @ np.abs(factor), axis=1)
        root[np.linalg.norm(root, axis=1) <= noise] = 0.0
        return rows @ self._estimate.params, values, root @ root.T

    def _plain(self, params: Array, covariance: Array) -> Any:
        """Bare statsmodels results, so that its own code makes the test objects."""
        data = SimpleNamespace(cov_names=[f"c{i}" for i in range(len(params))])
        plain = LikelihoodModelResults(SimpleNamespace(data=data), params, covariance)
        plain.df_resid, plain.use_t = self.df_resid_inference, self.use_t
        return plain

    def t_test(
        self,
        r_matrix: Constraints | ArrayLike,
        cov_p: ArrayLike | None = None,
        use_t: bool | None = None,
    ) -> ContrastResults:
        """Test each linear hypothesis on its own, as in statsmodels.

        Returns
        -------
        ContrastResults
            Its ``summary_frame()`` has a row for each hypothesis.

        Examples
        --------
        >>> test = results.t_test("lambda:ground = 1, hinc:bus = hinc:train")
        >>> test.pvalue.round(3).tolist()
        [0.018, 0.127]
        """
        estimates, values, covariance = self._contrasts(r_matrix, cov_p)
        errors = np.sqrt(np.diag(covariance))
        test = self._plain(estimates, np.diag(np.nan_to_num(errors) ** 2)).t_test(
            (np.eye(len(values)), values), use_t=use_t
        )
        if not (has_error := errors > 0).all():
            # statsmodels would report z = 0 for a quantity that has no standard error.
            test.sd = np.where(np.isnan(errors), np.nan, test.sd)
            test.statistic = test.tvalue = np.where(has_error, test.tvalue, np.nan)
            test.pvalue = np.where(has_error, test.pvalue, np.nan)
        return test

    def wald_test(
        self,
        r_matrix: Constraints | ArrayLike,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as in statsmodels.

        Returns
        -------
        ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> test = results.wald_test("hinc:air = 0, hinc:train = 0, hinc:bus = 0")
        >>> round(float(test.pvalue), 3)
        0.031
        """
        estimates, values, covariance = self._contrasts(r_matrix, cov_p)
        errors = np.sqrt(np.diag(covariance))
        if not (errors > 0).all():
            raise SpecificationError(
                f"Hypothesis {listing(np.flatnonzero(~(errors > 0)) + 1)} has no standard error: "
                "it is fixed by a constraint, on a bound or not identified. Leave it out."
            )
        # statsmodels takes a numerical rank, which would depend on the variables' units.
        errors = errors if invcov is None else np.ones(len(errors))
        plain = self._plain((estimates - values) / errors, covariance / errors / errors[:, None])
        return plain.wald_test(
            np.eye(len(errors)),
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Constraints | ArrayLike]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint test that each term's free coefficients are all 0.

        Returns
        -------
        WaldTestResults
            Its ``table`` has a row for each term, with ``statistic``, ``pvalue`` and the number of
            coefficients tested.

        Examples
        --------
        >>> results.wald_test_terms().table.round(3)
                   statistic  pvalue  df_constraint
        Intercept     27.228   0.000              3
        gc            10.788   0.001              1
        ttme          22.274   0.000              1
        hinc           8.873   0.031              3
        """
        design_info, names = self.model._spec.design_info, self.model.exog_names
        term_of = dict(zip(design_info.names, design_info.terms, strict=True))
        spec = self.model._spec
        own = [spec.mixing.coefficients[k] for k in spec.locations if k >= 0]
        terms = np.array([term_of.get(name, name) for name in own])
        testable = ((self.bse > 0).to_numpy() & ~spec.is_log)[: len(terms)]
        if len(logs := terms[spec.is_log[: len(terms)]]):
            text = (
                f"The lognormal coefficient of {listing(logs.tolist())} is left out: its parameter "
                "is a log, and it cannot be 0. Compare the fit without it by BIC."
            )
            warn([Note(text, SpecificationWarning)])
        groups = [(term, terms == term) for term in dict.fromkeys(terms.tolist())]
        groups = [pair for pair in groups if pair[1].sum() > skip_single]
        groups += [(part, np.char.find(terms, part) >= 0) for part in combine_terms or ()]
        identity = np.eye(len(names))[: len(terms)]
        hypotheses = [
            (term, identity[mask & testable]) for term, mask in groups if (mask & testable).any()
        ]
        hypotheses += extra_constraints or ()
        tests = [self.wald_test(matrix) for _, matrix in hypotheses]
        df = "df_num" if self.use_t else "df_denom"
        rows = [(float(t.statistic), float(t.pvalue), int(getattr(t, df))) for t in tests]
        index = [term for term, _ in hypotheses]
        table = pd.DataFrame(rows, index, ["statistic", "pvalue", "df_constraint"])
        if self.use_t:
            table["df_denom"] = self.df_resid_inference
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, *args: object, **kwargs: object) -> None:
        """Not available; give the differences to `t_test`."""
        raise NotImplementedError(
            "Give the differences to t_test, as in t_test('hinc:air = hinc:bus')."
        )

    def pred_table(self) -> pd.DataFrame:
        """Weighted counts of choices: rows are the one observed, columns the most probable.

        Examples
        --------
        >>> results.pred_table()
        predicted   air  train   bus   car
        observed
        air        38.0    5.0   0.0  15.0
        train       1.0   51.0   1.0  10.0
        bus         0.0    3.0  23.0   4.0
        car         4.0    9.0   1.0  45.0
        """
        labels = self.model._spec.alternatives
        return pd.DataFrame(
            goodness.prediction_table(self._fit),
            label_index(labels, "observed"),
            label_index(labels, "predicted"),
        )

    def _covariance_as(self, cov_type: str) -> pd.DataFrame:
        self._fit.refuse_if_given("covariance but the one that was given")
        self._fit.refuse_if_controlled("This covariance")
        if self._estimate.status == "recalibrated":
            raise SpecificationError(
                "Recalibrated results have only their own covariance. Fit with "
                f"cov_type={cov_type!r}, and recalibrate that."
            )
        fit_options = self._fit_options.again(
            cov_type=cov_type, start=self._estimate.params, maxiter=0
        )
        return self._square(self._fit.estimator.estimate(fit_options).covariance.matrix())

    @cached_property
    def covjac(self) -> pd.DataFrame:
        """The outer-product covariance, whatever `cov_type` is."""
        return self._covariance_as("opg")

    @cached_property
    def covjhj(self) -> pd.DataFrame:
        """The sandwich covariance (HC0), whatever `cov_type` is."""
        return self._covariance_as("HC0")

    @property
    def bsejac(self) -> pd.Series:
        """Standard errors from `covjac`."""
        return self._series(np.sqrt(np.diag(self.covjac)))

    @property
    def bsejhj(self) -> pd.Series:
        """Standard errors from `covjhj`."""
        return self._series(np.sqrt(np.diag(self.covjhj)))

    @property
    def score_obsv(self) -> Array:
        """The score of each observation at the estimates."""
        return self.model.score_obs(self._estimate.params)

    @property
    def hessv(self) -> Array:
        """The Hessian at the estimates."""
        return self.model.hessian(self._estimate.params)
