"""A fitted model as the analyses see it, and the uncertainty of any function of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._data.choice_data import ChoiceData
from .._data.sample import NO_OUTCOME, Sample
from .._data.sampling_design import SamplingDesign
from .._fit.estimate import Estimate
from .._fit.estimator import Estimator, Objections
from .._fit.fit_options import FitOptions
from .._fit.surface import Surface
from .._messages import (
    DRAWS,
    Note,
    check_alpha,
    check_cells,
    check_count,
    check_limit,
    check_option,
    warn,
)
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Dual, Quantity
from .._numerics.threads import use_threads
from .._parts.identification import Conditioning
from .._parts.specification import Specification
from .._types import Seed
from ..exceptions import DataError, SpecificationError

_TANGENT_CELLS, _MOST_DIRECTIONS = 5_000_000, 64

Function = Callable[[Quantity], Quantity]


class Uncertainty(NamedTuple):
    """How intervals are made. ``draws`` and ``seed`` are for Krinsky-Robb."""

    alpha: float
    method: str = "delta"
    draws: int = 1000
    seed: Seed = 0

    @property
    def is_delta(self) -> bool:
        return str(self.method).casefold() == "delta"

    def method_among(self, *known: str) -> str:
        return check_option("method", str(self.method).replace("_", "-"), known)


@dataclass(frozen=True, eq=False)
class EstimationData:
    """A model's data. It may be too little to estimate from, if the parameters will be given."""

    choice_data: ChoiceData
    estimator_type: type[Estimator]
    spec: Specification

    @cached_property
    def estimator(self) -> Estimator:
        if self.choice_data.sample.outcome is None:
            raise DataError(NO_OUTCOME)
        return self.estimator_type(self.spec, self.choice_data.sample)


def require(loaded: EstimationData | None) -> EstimationData:
    if loaded is None:
        raise DataError(
            "This needs the estimation data, which remove_data() took away. predict() on new data "
            "still works, and so does an analysis that is given population=. For the rest, keep or "
            "save the results with their data."
        )
    return loaded


def loglike_at(loaded: EstimationData, params: Array, near: Estimate) -> tuple[float, Array]:
    """With its gradient. They are NaN for given parameters without an outcome."""
    sample = loaded.choice_data.sample
    if near.is_given and (sample.outcome is None or loaded.spec.design_info.has_outside):
        return np.nan, np.nan * params
    if near.is_given and not can_estimate(sample):
        plain = Conditioning(np.ones(len(loaded.spec.utility.coefficients)))
        return Surface(loaded.spec, sample, plain).likelihood.evaluate(params, 1)[:2]
    return loaded.estimator.for_estimate(near).likelihood(params).evaluate(params, 1)[:2]


def can_estimate(sample: Sample) -> bool:
    return sample.outcome is not None and sample.sets.n_cases > 1


@dataclass(frozen=True, eq=False)
class FittedModel:
    spec: Specification
    loaded: EstimationData | None
    fit_options: FitOptions
    estimate: Estimate
    objections: Objections
    facts: dict[str, Any]  # of the data, which they outlive
    learn: Callable[[FittedModel, str], Any]  # works one out on first use
    df: float = np.inf  # of the t distribution behind its tests and intervals

    def fact(self, name: str) -> Any:
        if name not in self.facts:
            self.facts[name] = self.learn(self, name)
        return self.facts[name]

    @property
    def params(self) -> Array:
        return self.estimate.params

    @property
    def joint(self) -> tuple[Array, Array]:
        """The estimates and their covariance's factor, with any change in a first stage below."""
        factor, more = self.estimate.covariance.factor, self.estimate.first_stage
        if more is None:
            return self.params, factor
        return np.append(self.params, np.zeros(len(more))), np.vstack([factor, more])

    def refuse_if_controlled(self, what: str) -> None:
        if self.spec.design_info.control is not None:
            raise SpecificationError(
                f"{what} would take the control as known, though it was estimated. Fit the larger "
                "model, and use wald_test or lr_test, which allow for the first stage."
            )

    @property
    def is_at_maximum(self) -> bool:
        return self.estimate.converged and not self.objections.lr_test

    def refuse_if_given(self, what: str) -> None:
        if self.estimate.is_given:
            raise SpecificationError(
                f"These parameters were given, and not estimated, so they have no {what}. Fit the "
                "model for that."
            )

    @property
    def choice_data(self) -> ChoiceData:
        return require(self.loaded).choice_data

    @cached_property
    def estimator(self) -> Estimator:
        return require(self.loaded).estimator.for_estimate(self.estimate)

    @cached_property
    def design(self) -> SamplingDesign:
        return self.fit_options.design_for(self.spec, self.sample)

    @property
    def sample(self) -> Sample:
        return self.choice_data.sample

    @cached_property
    def inverse_information(self) -> Array:
        """The inverse of minus the Hessian, in the free directions, whatever the cov_type."""
        factor = self.estimate.plain_factor
        if factor is None or self.fit_options.cov_type == "opg":
            # A search from the peak stays there, and finds the same bounds.
            stay: dict[str, Any] = {} if self.estimate.converged else {"maxiter": 0}
            options = self.fit_options.again(start=self.params, **stay)
            factor = self.estimator.estimate(options).covariance.factor
            factor = factor * ~self.estimate.on_bound[:, None]
        return factor @ factor.T / self.design.mean_sampling_weight

    @property
    def scale_centre(self) -> Array:
        """The mean of the terms of a scale formula."""
        return self.fact("scale_centre")

    def mean_log_scale(self, params: Quantity) -> Quantity:
        """Of the errors, in an array of one number."""
        return self.spec.errors.mean_log_scale(self.spec.error_params(params), self.scale_centre)

    def _drawn(self, steps: Array) -> Array:
        """Estimates moved by these steps, which are normal at the centre of any scale terms.

        At their origin, which may be far from the data, a coefficient is anything but normal.
        """
        params = self.joint[0]
        if not len(self.scale_centre):
            return params + steps
        stretch = dual.tangent_of(self.mean_log_scale(Dual(params, steps.T))).T
        stretch = stretch * np.pad(self.spec.grows_with_scale, (0, len(params) - len(self.params)))
        return (params * (1 - stretch) + steps) * np.exp(stretch)

    @property
    def has_covariance(self) -> bool:
        """An estimate on a bound counts as fixed; any other unknown error spoils them all."""
        return not (self.estimate.covariance.unknown & ~self.estimate.on_bound).any()

    def directions(self, cells: int = 1) -> Iterator[Dual]:
        """The estimates with the columns of their covariance's factor, a batch at a time.

        The squares of any result's tangents then add up to its variance. It has this many cells.
        """
        params, factor = self.joint
        batch = int(np.clip(_TANGENT_CELLS // cells, 1, _MOST_DIRECTIONS))
        for start in range(0, factor.shape[1], batch):
            yield Dual(params, factor[:, start : start + batch])

    def delta_method(self, function: Function, cells: int = 1) -> tuple[Array, Array]:
        """A function's value at the estimates, and its standard errors."""
        value, variance = None, 0.0 if self.has_covariance else np.nan
        with use_threads(None):
            for params in self.directions(cells) if self.has_covariance else ():
                found = function(params)
                value = dual.value_of(found)
                variance += (found.tangent**2).sum(axis=1) if isinstance(found, Dual) else 0.0
            value = dual.value_of(function(self.params)) if value is None else value
        return value, np.sqrt(variance + 0.0 * value)

    def intervals(self, function: Function, how: Uncertainty) -> pd.DataFrame:
        """A row for each element of the function: estimate, std_err, lower and upper."""
        alpha = check_alpha(how.alpha)
        if how.method_among("delta", "krinsky-robb") == "delta" or not self.has_covariance:
            value, error = self.delta_method(function)
            lower, upper = wald_interval(value, error, alpha, self.df)
        else:
            value = dual.value_of(function(self.params))
            values = self._krinsky_robb(function, value, how.draws, how.seed)
            error = values.std(axis=0, ddof=1)
            lower, upper = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
            if np.isfinite(self.df):
                widen = critical_value(alpha, self.df) / critical_value(alpha)
                lower, upper = (value + widen * (end - value) for end in (lower, upper))
        return pd.DataFrame({"estimate": value, "std_err": error, "lower": lower, "upper": upper})

    def _krinsky_robb(self, function: Function, value: Array, draws: int, seed: Seed) -> Array:
        """The function at normal draws of the estimates, a row each."""
        check_limit("draws", check_count("draws", draws, 2), DRAWS, "A few thousand are enough.")
        check_cells("the Krinsky-Robb draws", draws, len(value) + len(self.params))
        factor = self.joint[1]
        shocks = np.random.default_rng(seed).standard_normal((draws, factor.shape[1]))
        with use_threads(None):
            values = np.array([function(point) for point in self._drawn(shocks @ factor.T)])
        usable = np.isfinite(values[:, np.isfinite(value)]).all(axis=1)
        if lost := (~usable).sum():
            text = f"Left out {lost} of {draws} Krinsky-Robb draws that fell outside the model."
            warn([Note(text, EstimationWarning)])
        return values[usable]


def scale_centre(fit: FittedModel) -> Array:
    columns = fit.spec.design_info.features.last_columns("scale")
    if not len(columns):
        return np.zeros(0)
    weight = fit.sample.sets.spread(fit.design.choice_weights)
    return np.average(fit.sample.columns(columns), axis=0, weights=weight)


def critical_value(alpha: float, df: float = np.inf) -> float:
    tail = check_alpha(alpha) / 2
    return float(-special.stdtrit(df, tail) if np.isfinite(df) else -special.ndtri(tail))


def wald_interval(value: Any, error: Any, alpha: float, df: float) -> tuple[Any, Any]:
    margin = critical_value(alpha, df) * error
    return value - margin, value + margin


def share_interval(value: Array, error: Array, alpha: float, df: float) -> tuple[Array, ...]:
    """Made on the logit scale, to stay within 0 and 1."""
    inside = (value > 0) & (value < 1)
    safe = np.where(inside, value, 0.5)
    logits = wald_interval(special.logit(safe), error / (safe * (1 - safe)), alpha, df)
    return tuple(np.where(inside, special.expit(end), value) for end in logits)


def z_test(value: Any, error: Any, df: float) -> tuple[Any, Any]:
    """z, or t, and its two-sided p-value; NaN for a fixed quantity."""
    z = value / np.where(np.asarray(error) > 0, error, np.nan)
    return z, 2 * (special.stdtr(df, -np.abs(z)) if np.isfinite(df) else special.ndtr(-np.abs(z)))


def wald_table(value: Array, error: Array, null: Array | float, alpha: float, df: float) -> Array:
    """Columns of the estimate, its error, z against the null, the p-value and the interval."""
    test = z_test(value - null, error, df)
    return np.column_stack([value, error, *test, *wald_interval(value, error, alpha, df)])


def interval_headings(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def in_order(levels: list[pd.Index]) -> pd.MultiIndex:
    """Coded in order of appearance, so that pandas takes it as sorted and looks it up quietly."""
    codes, labels = zip(*(level.factorize() for level in levels), strict=True)
    names = [level.name for level in levels]
    return pd.MultiIndex(labels, codes, names=names, verify_integrity=False)
