"""Percentiles of weighted points that move with the parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Dual, Quantity
from ..exceptions import SpecificationError
from .fitted import FittedModel, Uncertainty, critical_value

# For each group, its values in rising order and their weights, which sum to 1.
Support = Callable[[Quantity], Iterable[tuple[Quantity, Quantity]]]

# A percentile's derivative is the mean over the points within this much probability of it.
_WINDOW = 0.005


def read_percentiles(percentiles: Any) -> tuple[Array, list[str]]:
    """As fractions, and their labels."""
    levels = np.atleast_1d(np.asarray(percentiles, dtype=float))
    if not ((levels > 0) & (levels < 100)).all():
        raise SpecificationError(f"percentiles must lie between 0 and 100, not {percentiles!r}.")
    return levels / 100, [f"{level:g}%" for level in levels]


def standard_deviation(mean: Quantity, variance: Quantity) -> Quantity:
    """With rounding error taken as no spread."""
    plain = dual.value_of(variance)
    sd = np.sqrt(np.where(plain > 1e-24 * dual.value_of(mean) ** 2, plain, 0.0))
    return dual.chain(variance, sd, lambda: 0.5 / np.where(sd > 0, sd, np.inf))


def percentiles_by_group(support: Support, levels: Array, params: Quantity) -> Quantity:
    """``levels`` has a row for each group, and the groups run fastest in the result."""
    found = [
        _percentiles(value, dual.value_of(weight), own)
        for (value, weight), own in zip(support(params), levels, strict=True)
    ]
    return dual.concatenate(found)[np.arange(levels.size).reshape(levels.shape).T.ravel()]


def across_classes(fit: FittedModel, support: Support, levels: Array, alpha: float) -> Array:
    """The ends of the percentiles' intervals, allowing for the error in the classes' shares.

    A percentile jumps from one class's value to the next, which its derivative does not show. So
    each end is that of the percentile at the furthest level that the shares could put there.
    """

    def shares(params: Quantity) -> Quantity:
        """Of the people below each percentile, and of those at or below it."""
        parts = []
        for value, weight in support(params):
            value = dual.value_of(value)
            at = dual.value_of(_percentiles(value, dual.value_of(weight), levels))
            below = dual.linear(partial(np.cumsum, axis=0), dual.concatenate([np.zeros(1), weight]))
            parts += [below[value.searchsorted(at)], below[value.searchsorted(at, "right")]]
        return dual.concatenate(parts)

    errors = np.nan_to_num(fit.delta_method(shares)[1]).reshape(-1, 2, len(levels))
    reach = critical_value(alpha, fit.df) * errors

    def interval(moved: Array) -> pd.DataFrame:
        return fit.intervals(
            partial(percentiles_by_group, support, moved.clip(0, 1)), Uncertainty(alpha)
        )

    own = interval(levels + 0 * reach[:, 0])
    lower = np.minimum(own["lower"], interval(levels - reach[:, 0])["lower"])
    upper = np.maximum(own["upper"], interval(levels + reach[:, 1])["upper"])
    return np.column_stack([lower, upper])


def _percentiles(value: Quantity, weight: Array, levels: Array) -> Quantity:
    below = np.cumsum(weight)
    at = np.searchsorted(below, levels).clip(max=len(below) - 1)
    if not isinstance(value, Dual):
        return value[at]
    ends = zip(
        np.searchsorted(below, levels - _WINDOW),
        np.searchsorted(below, levels + _WINDOW) + 1,
        strict=True,
    )
    slopes = [np.average(value.tangent[a:b], axis=0, weights=weight[a:b]) for a, b in ends]
    return Dual(value.value[at], np.array(slopes).reshape(len(levels), value.tangent.shape[1]))
