"""Parameters that the user gives, such as a published table's, in the form of an estimate."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._formula.data_checks import learnt_transforms
from .._formula.design_info import DesignInfo
from .._messages import Note, listing, quote
from .._names import by_names
from .._numerics.arrays import Array
from .._parts.specification import Specification
from ..exceptions import SpecificationError
from .estimate import Covariance, Estimate, covariance_factor
from .fit_options import read_params

# Printed covariances are rounded, so their correlations may be a little less than positive.
_ROUNDING = 1e-3


def given_estimate(
    spec: Specification, params: Any, cov_params: Any, has_outcome: bool
) -> Estimate:
    """Its log likelihood is left to the caller."""
    names, point = spec.names, _read_values(spec, params)
    size, text = len(names), "The parameters were given, and not estimated from this data."
    covariance = Covariance(np.zeros((size, 0)), np.ones(size, dtype=bool))
    if cov_params is None:
        text += " Without cov_params, nothing has a standard error."
    else:
        covariance = _factored(_read_covariance(cov_params, params, names), names)
    fixed = covariance.errors() == 0
    return Estimate(
        params=point,
        covariance=covariance,
        llf=np.nan,
        gradient=np.full(size, np.nan),
        status="given",
        iterations=0,
        n_free=size - int(fixed.sum()),
        fixed=fixed,
        on_bound=np.zeros(size, dtype=bool),
        notes=[Note(text), *_learnt_from_this_data(spec.design_info, has_outcome)],
        maxima=[],
    )


def _learnt_from_this_data(design_info: DesignInfo, has_outcome: bool) -> Iterator[Note]:
    """The given values may rest on other data, from which these were learnt otherwise."""
    if has_outcome:  # or else the model has said so
        yield from learnt_transforms(design_info.features)
    if design_info.control is not None:
        text = (
            "The controls come from a first stage on this data, and errors take them as known. "
            "For other people or markets, pass them to the fit's own results as population=."
        )
        yield Note(text, SpecificationWarning)


def _read_values(spec: Specification, params: Any) -> Array:
    names, base = spec.names, spec.design_info.base
    try:
        point = read_params(params, names)
    except SpecificationError as error:
        labels = params.keys() if isinstance(params, (Mapping, pd.Series)) else ()
        if any("[" in str(name) and name not in names for name in labels):
            raise SpecificationError(
                f"{error} If these cases lack a level of a category, list them all in the formula, "
                "as in C(x, levels=['a', 'b'])."
            ) from None
        if not any(str(name).endswith(f":{base}") and name not in names for name in labels):
            raise
        raise SpecificationError(
            f"{error} The base, which has no constant, is {quote(base)} here: pass base= for "
            "another."
        ) from None
    if not (is_finite := np.isfinite(point)).all():
        raise SpecificationError(f"{listing(np.array(names)[~is_finite])} must be finite.")
    limits = spec.limits()
    is_outside = limits.above[limits.slack(point) < 0].any(axis=0)
    is_outside |= spec.is_scale & ~spec.is_spread & (point == 0)
    if is_outside.any():
        sign = " Some programs print an sd with a minus sign, which means nothing."
        raise SpecificationError(
            f"The model does not exist at the given {listing(np.array(names)[is_outside])}."
            + sign * bool((is_outside & spec.is_spread).any())
        )
    return point


def _read_covariance(given: Any, params: Any, names: list[str]) -> Array:
    """By its labels, or else in the order in which the parameters were given."""
    try:
        matrix, size = np.asarray(given, dtype=float), len(names)
    except (TypeError, ValueError):
        raise SpecificationError(
            "cov_params must be a full square of numbers, with any names as its index and columns."
        ) from None
    if matrix.shape != (size, size):
        raise SpecificationError(
            f"cov_params must be a {size} by {size} matrix, but its shape is {matrix.shape}. "
            "Standard errors alone are not enough for a share or a ratio. To take the estimates "
            "as uncorrelated all the same, pass np.diag(errors**2)."
        )

    def order(labels: Any) -> list[int]:
        places = by_names({name: i for i, name in enumerate(labels)}, names, "cov_params")
        if absent := [name for name in names if name not in places]:
            raise SpecificationError(f"cov_params lacks {listing(absent)}.")
        return [places[name] for name in names]

    def is_named(index: Any) -> bool:
        return not pd.api.types.is_integer_dtype(pd.Index(list(index)))

    labels = params.keys() if isinstance(params, (Mapping, pd.Series)) else names
    rows = columns = labels if is_named(labels) else names
    if isinstance(given, pd.DataFrame) and (own := list(filter(is_named, given.axes))):
        rows, columns = own[0], own[-1]
    return matrix[np.ix_(order(rows), order(columns))]


def _factored(matrix: Array, names: list[str]) -> Covariance:
    unknown = np.isnan(np.diag(matrix))
    matrix = np.where(unknown | unknown[:, None], 0.0, matrix)
    if not np.isfinite(matrix).all() or (np.diag(matrix) < 0).any():
        raise SpecificationError("cov_params must be finite, with no negative variance.")
    errors = np.sqrt(np.diag(matrix))
    scale = np.where(errors > 0, errors, 1.0)
    correlation = matrix / scale / scale[:, None]
    if (gaps := np.abs(correlation - correlation.T)).max() > _ROUNDING:
        pair = [names[i] for i in np.unravel_index(gaps.argmax(), gaps.shape)]
        raise SpecificationError(
            f"cov_params must be symmetric, and is not at {listing(pair)}. If a table prints one "
            "triangle, copy it to the other."
        )
    if np.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        raise SpecificationError(
            "cov_params is no covariance: it gives some combination of the parameters a negative "
            "variance. Check it for a slip, or use more digits."
        )
    return Covariance(covariance_factor((matrix + matrix.T) / 2), unknown)
