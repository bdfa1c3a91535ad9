"""Wide data to long."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._messages import listing, quote, unknown
from .._types import Frame, Label
from ..exceptions import DataError, SpecificationError
from .labels import as_list, encode
from .outcomes import read_flags
from .table import Table, as_frame

_Columns = str | Mapping[Any, Any]


def wide_to_long(
    data: Frame,
    *,
    choice: Label = None,
    alternatives: Sequence[Any] | Mapping[Any, Any],
    varying: Mapping[str, _Columns] | None = None,
    available: _Columns | None = None,
    case: Label = None,
) -> pd.DataFrame:
    """Turn one row per case into one row per case and alternative.

    Parameters
    ----------
    data : DataFrame
        One row per case.
    choice : column name, optional
        Holds the chosen alternative. A pattern such as ``"chosen_{alt}"`` reads a flag for each
        alternative instead. Leave it out for data to predict on.
    alternatives : sequence or mapping
        The alternatives in order, or a map from the codes in `choice` to their names. A
        pattern is filled with the name if those columns exist, and else with the code.
    varying : mapping, optional
        For each long column, a pattern such as ``"cost.{alt}"`` or a map from alternative to wide
        column. An alternative that a map leaves out gets NaN.
    available : str or mapping, optional
        A pattern or map for the availability columns. An alternative that a map leaves out is
        always available.
    case : column name, optional
        Holds a unique id for each row. By default cases are numbered from 1.

    Returns
    -------
    DataFrame
        Columns ``case``, ``alt``, ``choice`` (0/1) and, if asked for, ``available``; then the
        varying columns; then every other column, repeated down its case.

    Examples
    --------
    >>> import pandas as pd, nlogit_sm as nl
    >>> wide = pd.DataFrame(
    ...     {"took": ["bus", "car"], "cost.bus": [2, 3], "cost.car": [6, 5], "age": [19, 45]}
    ... )
    >>> nl.wide_to_long(
    ...     wide, choice="took", alternatives=["bus", "car"], varying={"cost": "cost.{alt}"}
    ... )
       case  alt  choice  cost  age
    0     1  bus       1     2   19
    1     1  car       0     6   19
    2     2  bus       0     3   45
    3     2  car       1     5   45
    """
    table = Table(as_frame(data))
    codes = as_list(alternatives)
    labels = list(alternatives.values()) if isinstance(alternatives, Mapping) else codes
    if len(set(labels)) != len(labels) or len(labels) < 2:
        raise SpecificationError(f"alternatives must be two or more distinct labels: {labels!r}.")
    rows = np.flatnonzero(~table.blank_rows(np.arange(len(table))))
    row, alt = np.repeat(rows, len(labels)), np.tile(np.arange(len(labels)), len(rows))
    used = {choice, case}

    def gather(name: str, spec: _Columns, default: float, flags: str = "") -> pd.Series:
        columns = _wide_columns(name, spec, labels)
        if isinstance(spec, str) and None in map(table.find, columns.values()):
            coded = dict(zip(labels, _wide_columns(name, spec, codes).values(), strict=True))
            columns = max(
                columns, coded, key=lambda c: sum(table.find(n) is not None for n in c.values())
            )
        used.update(table.find(column) for column in columns.values())
        parts = [
            table.column(columns[label])
            if label in columns
            else pd.Series(np.full(len(table), default))
            for label in labels
        ]
        if flags:
            parts = [pd.Series(read_flags(part, flags)) for part in parts]
        return (
            pd.concat(parts, ignore_index=True).take(alt * len(table) + row).reset_index(drop=True)
        )

    long = {"case": _case_ids(table, case, rows).repeat(len(labels)), "alt": pd.Index(labels)[alt]}
    if isinstance(choice, str) and "{alt}" in choice and table.find(choice) is None:
        long["choice"] = _whole(gather("choice", choice, 0, "a chosen flag").to_numpy())
    elif choice is not None:
        chosen = _chosen(table.column(choice), codes)[row]
        long["choice"] = _whole(np.where(chosen < 0, np.nan, chosen == alt))
    if available is not None:
        long["available"] = _whole(gather("available", available, 1, "availability").to_numpy())
    stacked = {name: gather(name, spec, np.nan) for name, spec in (varying or {}).items()}
    others = [name for name in table.names if name not in used]
    names = pd.Index([*long, *stacked, *others])
    if names.has_duplicates:
        hint = " If 'case' holds the ids, pass case='case'." if "case" in others else ""
        raise DataError(
            f"The long frame would have two columns named {listing(names[names.duplicated()])}. "
            f"Rename the wide one first.{hint}"
        )
    repeated = {name: table.column(name).take(row).reset_index(drop=True) for name in others}
    return pd.DataFrame({**long, **stacked, **repeated})


def _wide_columns(name: str, spec: _Columns, labels: list[Any]) -> Mapping[Any, Any]:
    if isinstance(spec, Mapping):
        for label in spec:
            if label not in labels:
                raise SpecificationError(
                    f"In {quote(name)}: {unknown('alternative', label, labels)}"
                )
        return spec
    if not isinstance(spec, str) or "{alt}" not in spec:
        raise SpecificationError(
            f"{quote(name)} needs a pattern with {{alt}} in it, such as '{name}.{{alt}}', or a map "
            f"from alternative to column, not {spec!r}."
        )
    return {label: spec.replace("{alt}", str(label)) for label in labels}


def _case_ids(table: Table, case: Any, rows: Any) -> pd.Index:
    if case is None:
        return pd.Index(np.arange(1, len(rows) + 1))
    ids = pd.Index(table.column(case).take(rows))
    if ids.has_duplicates:
        raise DataError(
            f"{quote(case)} repeats ({listing(ids[ids.duplicated()].unique())}), so it cannot "
            "identify cases. Leave case= out; the column is kept for use as a panel or cluster."
        )
    return ids


def _chosen(column: pd.Series, alternatives: list[Any]) -> Any:
    """Each row's position among the alternatives, or -1 where the choice is missing."""
    codes, labels = encode(column)
    for label in labels:
        if label not in alternatives:
            raise DataError(
                f"In {quote(column.name)}: {unknown('alternative', label, alternatives)} Drop "
                "these rows, or pass alternatives as a map from code to name."
            )
    return np.array([*(alternatives.index(label) for label in labels), -1])[codes]


def _whole(flags: Any) -> Any:
    return flags if np.isnan(flags).any() else flags.astype(int)
