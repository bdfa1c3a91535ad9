"""Figures that depend on the parameters alone, with their errors."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._data.labels import as_list, label_index
from .._fit.estimate import Covariance
from .._messages import Note, listing, quote, unknown, warn
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Dual, Quantity
from .._parts.specification import Specification
from ..exceptions import SpecificationError
from .expressions import Expression
from .fitted import FittedModel, Uncertainty, z_test
from .ratios import fieller_intervals, warn_of_a_weak_denominator

# Errors that cancel to this share of their parts are those of a constraint, and are 0.
_CANCELLED = 1e-8


class ParameterFunction:
    """A function of plain arrays. Its errors are NaN only where it needs one that is unknown."""

    def __init__(self, fit: FittedModel, function: Callable[[Array], Array]) -> None:
        (factor, unknown), params = fit.estimate.covariance, fit.params
        self._function, errors = function, np.linalg.norm(factor, axis=1)
        errors = np.where(unknown, np.abs(params) + 1e-6, errors)
        # Short against both the error and the value, which may be a denominator.
        steps = np.maximum(
            1e-4 * np.clip(np.abs(params), 1e-3 * errors, errors), 1e-8 * np.abs(params)
        )
        value = self.plain(params)
        self._slopes = np.zeros((len(value), len(params)))
        for j in np.flatnonzero(errors):
            move = steps[j] * (np.arange(len(params)) == j)
            up, down = params + move, params - move
            with np.errstate(all="ignore"):
                self._slopes[:, j] = (function(up) - function(down)) / (up - down)[j]
        self._is_unknown = (self._slopes[:, unknown] != 0).any(axis=1)
        self._slopes[:, unknown] = 0.0
        covariance = Covariance(factor, np.zeros_like(unknown))
        self.fit = replace(
            fit, estimate=replace(fit.estimate, covariance=covariance, first_stage=None)
        )

    def plain(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._function(params)

    def __call__(self, params: Quantity) -> Quantity:
        value = self.plain(dual.value_of(params))
        if not isinstance(params, Dual):
            return value
        tangent, parts = (
            self._slopes @ params.tangent,
            np.abs(self._slopes) @ np.abs(params.tangent),
        )
        is_noise = np.linalg.norm(tangent, axis=1) <= _CANCELLED * np.linalg.norm(parts, axis=1)
        return Dual(value, tangent * ~is_noise[:, None])

    def without_unknown(self, table: pd.DataFrame) -> pd.DataFrame:
        table.loc[self._is_unknown, table.columns[1:]] = np.nan
        return table

    def intervals(self, how: Uncertainty) -> pd.DataFrame:
        return self.without_unknown(self.fit.intervals(self, how))

    def with_errors(self) -> tuple[Array, Array]:
        value, error = self.fit.delta_method(self)
        return value, np.where(self._is_unknown, np.nan, error)


def nlcom(fit: FittedModel, given: Any, how: Uncertainty) -> pd.DataFrame:
    is_named = isinstance(given, Mapping)
    functions = list(given.items()) if is_named else [(None, each) for each in as_list(given)]
    if not functions or not all(isinstance(f, str) or callable(f) for _, f in functions):
        raise SpecificationError(
            "nlcom takes arithmetic on the parameters, such as 'time / cost', a Python function of "
            "their Series, or a dict or list of those."
        )
    table = pd.concat(
        _of_text(fit, each, how).set_axis(label_index([each if label is None else label]))
        if isinstance(each, str)
        else _of_function(fit, each, label, how)
        for label, each in functions
    )
    if len(undefined := table.index[~np.isfinite(table["estimate"])]):
        raise _undefined(undefined)
    tests = z_test(table["estimate"].to_numpy(), table["std_err"].to_numpy(), fit.df)
    for place, (name, values) in enumerate(zip(("z", "pvalue"), tests, strict=True), 2):
        table.insert(place, name, values)
    return table


def _of_text(fit: FittedModel, text: str, how: Uncertainty) -> pd.DataFrame:
    expression = Expression.read(text, fit.spec.names)
    _warn_of_logs(fit.spec, expression)
    function, method = ParameterFunction(fit, expression), _method(how)
    if not np.isfinite(function.plain(fit.params)).all():
        raise _undefined([text])
    divisors = {f"The divisor {quote(str(each))}": each for each in expression.divisors()}
    if method == "fieller":
        if not expression.is_ratio:
            raise _not_a_ratio(quote(text))
        ((subject, divisor),) = divisors.items()
        own = function.fit, function, ParameterFunction(fit, divisor), subject, how.alpha
        return function.without_unknown(fieller_intervals(*own))
    for subject, divisor in divisors.items() if method == "delta" else ():
        better = "fieller" if expression.is_ratio else "krinsky-robb"
        warn_of_a_weak_denominator(function.fit, ParameterFunction(fit, divisor), subject, better)
    return function.intervals(how)


def _of_function(
    fit: FittedModel, function: Callable[[pd.Series], Any], label: Any, how: Uncertainty
) -> pd.DataFrame:
    if _method(how) == "fieller":
        raise _not_a_ratio("a Python function")
    names = pd.Index(fit.spec.names)

    def called(params: Array) -> Any:
        try:
            return function(pd.Series(params.copy(), names))
        except KeyError as error:
            if len(error.args) != 1 or not isinstance(key := error.args[0], (str, int)):
                raise
            hint = "" if isinstance(key, str) else f" By position, write .iloc[{key}]."
            raise SpecificationError(unknown("parameter", key, names) + hint) from error
        except AttributeError as error:
            if not isinstance(error.obj, pd.Series):
                raise
            raise SpecificationError(unknown("parameter", error.name, names)) from error

    def values(params: Array) -> Array:
        found = called(params)
        return np.ravel(list(found.values()) if isinstance(found, Mapping) else found).astype(float)

    table = ParameterFunction(fit, values).intervals(how)
    with np.errstate(all="ignore"):
        first = called(fit.params)
    own = list(first.keys() if isinstance(first, (Mapping, pd.Series)) else range(len(table)))
    if label is None and isinstance(first, (Mapping, pd.Series)):
        return table.set_axis(label_index(own))
    label = (
        getattr(function, "__name__", "").replace("<lambda>", "") or "f" if label is None else label
    )
    return table.set_axis(label_index([label] if len(own) == 1 else [f"{label}[{k}]" for k in own]))


def _method(how: Uncertainty) -> str:
    return how.method_among("delta", "fieller", "krinsky-robb")


def _undefined(labels: Collection[Any]) -> SpecificationError:
    return SpecificationError(
        f"{listing(labels)} has no value at the estimates. Look for the log or root of a negative "
        "number, or a division by 0."
    )


def _not_a_ratio(what: str) -> SpecificationError:
    return SpecificationError(
        f"Fieller's interval needs text with one divisor, such as 'time / cost', and {what} is not "
        "that. Use method='krinsky-robb'."
    )


def _warn_of_logs(spec: Specification, expression: Expression) -> None:
    if logs := dict.fromkeys(spec.names[j] for j in expression.outside_exp() if spec.is_log[j]):
        text = (
            f"{listing(logs)} is the mean of the log of a lognormal coefficient, whose median is "
            "exp() of it. See random_coefficients(), and wtp() for a value in money."
        )
        warn([Note(text, SpecificationWarning)])
