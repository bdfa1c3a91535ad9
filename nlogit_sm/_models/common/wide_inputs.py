"""The alternatives and the keys of a model whose data has one row for each case."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._data.labels import encode, sort_labels, used_levels
from ..._data.layouts import refuse_long_data
from ..._data.rows import Keys
from ..._data.table import Table
from ..._data.wide import AVAILABLE, WideShape, WideTable, check_varying, filled_with
from ..._formula.factors import Factor
from ..._messages import Note, listing, quote, warn
from ...exceptions import DataError, SpecificationError
from .presets import Options

_FEW_ALTERNATIVES = 20


def is_wide(options: Options) -> bool:
    return options.get("case") is None or any(
        options.get(name) is not None for name in ("varying", "alternatives")
    )


def check_wide_options(name: str, options: Options, kind: Any) -> None:
    if options.get("alt") is not None and options.get("case") is None:
        raise SpecificationError(
            f"With alt= the data is long, so {name} needs case= too: the column that says which "
            "rows make one choice. With one row for each person, leave both out."
        )
    if options.get("alt") is not None:
        raise SpecificationError(
            "varying= and alternatives= are for data with one row for each case, and alt= is for "
            "long data. Pass one or the other."
        )
    if kind != "choice":
        raise SpecificationError(
            f"For this outcome ({kind}), {name} needs case= and a row for each case and "
            "alternative. wide_to_long makes those: list the outcome's columns in its varying=."
        )


def as_wide(cases: Table, outcome: Factor | None, options: Options) -> tuple[WideTable, Options]:
    """With options that name the keys of its long rows."""
    varying, available = dict(check_varying(options.get("varying"))), options.get("available")
    alternatives, chosen = options.get("alternatives"), None
    if outcome is not None:
        chosen = outcome.as_outcome(cases, learn=True)
        if options.get("varying") is None and options.get("case") is None:
            refuse_long_data(cases, chosen)
    specs = [*varying.values(), *([] if available is None else [available])]
    if any("{task}" in str(spec) for spec in specs):
        raise SpecificationError("For several tasks in one row, use wide_to_long first.")
    if alternatives is None:
        alternatives = _alternatives_of(chosen, specs)
        _warn_of_unchosen(cases, alternatives, varying)
    shape = WideShape.read(alternatives, varying, available)
    case = cases.attach("case", options.get("case"))

    def unused(name: str) -> str:
        return name if cases.find(name) is None and name not in varying else f"<{name}>"

    keys = Keys(unused("index") if case is None else case, unused("alt"))
    table = WideTable(cases, replace(shape, has_ids=case is not None), keys)
    own = {
        "case": keys.case,
        "alt": keys.alt,
        "available": None if available is None else AVAILABLE,
    }
    return table, {**options, **own}


def _alternatives_of(chosen: pd.Series | None, specs: list[Any]) -> list[Any]:
    """The outcome's categories that occur, or else its sorted values."""
    if chosen is None:
        raise SpecificationError(
            "Without an outcome, list the alternatives, as in alternatives=['car', 'bus']. For "
            "long data, pass case= and alt=."
        )
    if any(is_list_like(spec) and not isinstance(spec, Mapping) for spec in specs):
        raise SpecificationError(
            "A list of columns follows the order of alternatives=, so pass that too. Or give a "
            "pattern such as 'cost.{alt}', or a map from alternative to column."
        )
    codes, labels = encode(chosen)
    if labels.dtype.kind == "f" or len(labels) > max(len(chosen) / 2, _FEW_ALTERNATIVES):
        raise DataError(
            f"Without case=, the outcome {quote(chosen.name)} must hold each row's chosen "
            f"alternative, but it has {len(labels):,} values such as {listing(labels, 3)}. For "
            "counts or shares, pass long data with case=, alt= and outcome='counts'."
        )
    if len(labels) < 2:
        raise DataError(
            f"The outcome {quote(chosen.name)} has only {listing(labels) or 'blanks'}, so there is "
            "no choice to explain."
        )
    if isinstance(chosen.dtype, pd.CategoricalDtype):
        return labels[used_levels(chosen, codes, labels)].tolist()
    return sort_labels(labels.tolist())


def _warn_of_unchosen(cases: Table, labels: list[Any], varying: Mapping[Any, Any]) -> None:
    """Of an alternative that has all its columns, and which the outcome does not show."""
    patterns = [spec for spec in varying.values() if isinstance(spec, str) and "{alt}" in spec]
    found = [filled_with(cases, pattern, "{alt}") for pattern in patterns]
    every, known = set.intersection(*found) if found else set(), set(map(str, labels))
    if every > known:
        text = (
            f"The data has columns for {listing(sorted(every - known))}, which nobody chose, so it "
            "is not an alternative here. Pass alternatives= to say which there are."
        )
        warn([Note(text, ValueWarning)])
