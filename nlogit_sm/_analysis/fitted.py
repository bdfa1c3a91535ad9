"""A fitted model as the analyses see it, and the uncertainty of any function of its parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._data.sample import Sample
from .._estimation.estimate import Estimate, FitOptions
from .._families.base import Family
from .._families.estimator import Estimator
from .._formula.design_info import ChoiceData
from .._kernels.arrays import Array
from .._kernels.threads import use_threads
from .._limits import DRAWS, check_cells, check_limit
from .._messages import Note, check_alpha, check_count, check_option, warn
from ..exceptions import DataError

# In standard errors, so that the step does not depend on units.
_DELTA_STEP = 1e-4

Function = Callable[[Array], Array]


class EstimationData(NamedTuple):
    """A model's data."""

    choice_data: ChoiceData
    estimator: Estimator


def require(loaded: EstimationData | None) -> EstimationData:
    if loaded is None:
        raise DataError(
            "This needs the estimation data, which remove_data() took away. predict() on new data "
            "still works; for the rest, keep or save the results with their data."
        )
    return loaded


@dataclass(frozen=True, eq=False)
class FittedModel:
    family: Family
    loaded: EstimationData | None
    fit_options: FitOptions
    estimate: Estimate

    @property
    def params(self) -> Array:
        return self.estimate.params

    @property
    def choice_data(self) -> ChoiceData:
        return require(self.loaded).choice_data

    @property
    def estimator(self) -> Estimator:
        return require(self.loaded).estimator

    @property
    def sample(self) -> Sample:
        return self.choice_data.sample

    @cached_property
    def population(self) -> ChoiceData:
        """The estimation data as every mean weights it: by each case's number of choices.

        That is its sampling weight, times its frequency, times its market size.
        """
        sample = self.sample
        if self.family.design_info.kind != "counts":
            return self.choice_data
        weight = sample.weight * sample.sets.total(sample.observed)
        return self.choice_data._replace(
            sample=replace(sample, freq_weights=weight, sampling_weights=None)
        )

    @property
    def has_covariance(self) -> bool:
        """An estimate on a bound counts as fixed; any other unknown error spoils them all."""
        return not (self.estimate.covariance.unknown & ~self.estimate.on_bound).any()

    def slopes(self, function: Function) -> Any:
        """The function's change along each column of the covariance's factor, one at a time."""
        for column in self.estimate.covariance.factor.T:
            step = _DELTA_STEP * column
            yield (function(self.params + step) - function(self.params - step)) / (2 * _DELTA_STEP)

    def errors(self, function: Function, value: Array) -> Array:
        """Delta-method standard errors of a function that has this value at the estimates."""
        if not self.has_covariance:
            return np.full(np.shape(value), np.nan)
        with use_threads(None):
            return np.sqrt(sum((slope**2 for slope in self.slopes(function)), 0.0 * value))

    def intervals(
        self,
        function: Function,
        alpha: float,
        method: str = "delta",
        draws: int = 1000,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """A row for each element of the function: estimate, std_err, lower and upper."""
        alpha, value = check_alpha(alpha), function(self.params)
        method = check_option("method", str(method).replace("_", "-"), ("delta", "krinsky-robb"))
        if method == "delta" or not self.has_covariance:
            error = self.errors(function, value)
            lower, upper = normal_interval(value, error, alpha)
        else:
            check_limit(
                "draws", check_count("draws", draws, 2), DRAWS, "A few thousand are enough."
            )
            check_cells("the Krinsky-Robb draws", draws, len(value) + len(self.params))
            factor = self.estimate.covariance.factor
            shocks = np.random.default_rng(seed).standard_normal((draws, factor.shape[1]))
            with use_threads(None):
                values = np.array([function(point) for point in self.params + shocks @ factor.T])
            usable = np.isfinite(values[:, np.isfinite(value)]).all(axis=1)
            if not usable.all():
                text = (
                    f"Left out {(~usable).sum()} of {draws} Krinsky-Robb draws that fell outside "
                    "the model."
                )
                warn([Note(text, EstimationWarning)])
            error = values[usable].std(axis=0, ddof=1)
            lower, upper = np.quantile(values[usable], [alpha / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame({"estimate": value, "std_err": error, "lower": lower, "upper": upper})


def normal_interval(value: Any, error: Any, alpha: float) -> tuple[Any, Any]:
    margin = -special.ndtri(check_alpha(alpha) / 2) * error
    return value - margin, value + margin


def z_test(value: Any, error: Any) -> tuple[Any, Any]:
    """z and its two-sided p-value; NaN for a fixed quantity."""
    z = value / np.where(np.asarray(error) > 0, error, np.nan)
    return z, 2 * special.ndtr(-np.abs(z))


def label_index(labels: Any, name: str | None = None) -> pd.Index:
    return pd.Index(list(labels), name=name, tupleize_cols=False)
