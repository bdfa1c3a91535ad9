"""A formula of excluded instruments, which may sum over a market's other products."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._data.choice_data import ChoiceData
from .._data.labels import as_list, encode
from .._data.table import Table, as_numbers
from .._messages import Note, as_term, check_option, listing, unknown, warn
from .._numerics.arrays import Array
from .._numerics.choice_sets import ChoiceSets
from ..exceptions import DataError, SpecificationError
from .features import Features
from .parse import parse_terms
from .variables import Variables

_SUMS = ("others", "rivals")


def read_instruments(text: Any, table: Table, namespace: Mapping[str, Any]) -> Features:
    if isinstance(text, (list, tuple, pd.Index)) and all(isinstance(each, str) for each in text):
        text = " + ".join(each if table.find(each) is None else as_term(each) for each in text)
    if not isinstance(text, str) or not (terms := parse_terms(text)[1]):
        raise SpecificationError(
            "instruments must be a formula's right side, such as 'cost + rivals(x, firm)', or a "
            f"list of columns, not {text!r}."
        )
    known = {**namespace, **dict.fromkeys(_SUMS, _unbound)}
    features = Features.bind({"generic": terms}, False, table, known)
    return _with_sums(replace(features, has_outside=True), None)


def _unbound(*arguments: Any, **options: Any) -> None:
    raise NameError  # so that the call is not worked out once, as a function of the script is


def _with_sums(features: Features, market: Array | None) -> Features:
    """A copy whose sums are over these markets, or one without any, which can be saved."""
    sums = (
        {}
        if market is None
        else {"others": partial(_others, market), "rivals": partial(_rivals, market)}
    )
    factors = {
        code: replace(
            f, environment={k: v for k, v in f.environment.items() if k not in _SUMS} | sums
        )
        for code, f in features.factors.items()
    }
    return replace(features, factors=factors)


def instrument_values(
    features: Features,
    design_info: Any,
    choice_data: ChoiceData,
    rows: Array | slice,
    market: Array,
) -> tuple[Features, Array]:
    """On one row of the sample for each product, with NaN for gaps. The first call learns."""
    sample, table = choice_data.sample, choice_data.table
    source, alt = sample.source[rows], sample.sets.alt[rows]
    in_table_order = market if (np.diff(source) > 0).all() else market[np.argsort(source)]
    own = _with_sums(features, in_table_order)
    among = partial(design_info.among, labels=sample.alternatives, additions=sample.additions)
    variables = Variables(own, table, source, alt, among)
    sets = ChoiceSets(np.array([0, len(source)]), alt)
    values = (variables.stored(sets) if features.columns else variables.learn(sets))[0]
    if names := [own.columns[j].name for j in np.flatnonzero(np.isinf(values).any(axis=0))]:
        raise DataError(
            f"The instrument {listing(names)} has infinite values. Look for a log of 0, or a "
            "division by 0."
        )
    return _with_sums(own, None), values


def read_endogenous(given: Any, features: Features, instruments: Features | None) -> list[Any]:
    names = [] if given is None else list(dict.fromkeys(as_list(given)))
    for name in names:
        if name not in features.variables:
            raise SpecificationError(
                f"In endogenous: {unknown('variable', name, features.variables)} Name a column "
                "that the formula uses. Every term in it is then instrumented."
            )
    if names and instruments is None:
        raise SpecificationError(
            f"{listing(names)} is endogenous, so it needs instruments=, such as a shifter of cost."
        )
    if inside := [name for name in names if instruments and name in instruments.variables]:
        text = (
            f"An instrument is made from {listing(inside)}, which is endogenous. Prices in one "
            "market all respond to its unobserved qualities, so that is seldom valid."
        )
        warn([Note(text, SpecificationWarning)])
    return names


def _others(market: Array, x: Any, *groups: Any, distance: str | None = None) -> Array:
    check_option("distance", distance, (None, "quadratic", "local"))
    group, is_blank = market, np.zeros(len(market), dtype=bool)
    for column in groups:
        if np.ndim(column) != 1:
            raise SpecificationError(
                "others() and rivals() take columns without quotes, as in others(x, firm), and "
                f"not {column!r}."
            )
        codes, labels = encode(pd.Series(column))
        group, is_blank = group * (len(labels) + 1) + codes + 1, is_blank | (codes < 0)
        group = pd.factorize(group)[0]
    values = as_numbers(
        pd.Series(x) if np.ndim(x) else pd.Series([x]).repeat(len(market)), "a summed instrument"
    )
    is_blank |= (np.bincount(group, np.isnan(values)) > 0)[group]
    if distance is None:
        found = np.bincount(group, values)[group] - values
    elif distance == "quadratic":
        sizes, gaps = np.bincount(group), _from_the_mean(group, values)
        found = np.bincount(group, gaps**2)[group] + sizes[group] * gaps**2
    else:
        found = _neighbours(group, np.nan_to_num(values), _spread_of_differences(market, values))
    return np.where(is_blank, np.nan, found)


def _rivals(
    market: Array, x: Any, firm: Any = None, *groups: Any, distance: str | None = None
) -> Array:
    if firm is None:
        raise SpecificationError("rivals() needs the column of firms, as in rivals(x, firm).")
    every, own = (_others(market, x, *more, *groups, distance=distance) for more in ((), (firm,)))
    return np.where(np.abs(every - own) <= 1e-12 * np.abs(every), 0.0, every - own)


def _from_the_mean(group: Array, values: Array) -> Array:
    return values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]


def _spread_of_differences(market: Array, values: Array) -> float:
    """Over every pair of products that share a market."""
    market, values = market[~np.isnan(values)], values[~np.isnan(values)]
    sizes, squares = np.bincount(market), np.bincount(market, _from_the_mean(market, values) ** 2)
    return float(np.sqrt(2 * sizes @ squares / np.maximum(sizes @ (sizes - 1), 1)))


def _neighbours(group: Array, values: Array, reach: float) -> Array:
    """How many others in the group are nearer than this, by ranks and not by pairs."""
    distinct, rank = np.unique(values, return_inverse=True)
    first = group * len(distinct)
    ends = distinct.searchsorted(values - reach, "right"), distinct.searchsorted(values + reach)
    low, high = np.sort(first + rank).searchsorted(first + np.array(ends))
    return np.maximum(high - low - 1, 0)
