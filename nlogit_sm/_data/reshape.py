"""Wide data to long."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from .._messages import listing, quote, unknown
from .._types import Frame, Labels
from ..exceptions import DataError, SpecificationError
from .labels import as_list, encode
from .outcomes import read_flags
from .table import Table, as_frame, exact, is_integer

_Columns = str | Sequence[Any] | Mapping[Any, Any]

ONE_ROW_EACH = (
    "A model takes a row for each case and alternative. If you have one row for each person, as "
    "for statsmodels' MNLogit, convert it first: long = wide_to_long(data, choice='job', "
    "alternatives=['farm', 'shop']). Then put traits after the bar, as in 'choice ~ 1 | age', with "
    "case='case' and alt='alt'."
)

ONE_PROFILE = (
    "If each case is one profile with a yes or no answer, that is a binary logit: use "
    "statsmodels' Logit, or give each case a second row for 'no', with 0 in every attribute."
)


def has_one_row_a_case(table: Table, case: Any) -> bool:
    try:
        codes = encode(table.resolve("case", case))[0]
    except (DataError, TypeError):
        return False
    return bool(1 < codes.max() + 1 == (codes >= 0).sum())


def single_rows(case: Any) -> DataError:
    name = "case=" if pd.api.types.is_list_like(case) else f"case={quote(case)}"
    return DataError(
        f"Every case has a single row, so nothing is chosen. {name} must repeat down the rows of "
        f"one choice. {ONE_ROW_EACH} {ONE_PROFILE}"
    )


def wide_to_long(
    data: Frame,
    *,
    choice: Labels = None,
    alternatives: Sequence[Any] | Mapping[Any, Any],
    varying: Mapping[str, _Columns] | None = None,
    available: _Columns | None = None,
    case: Labels = None,
) -> pd.DataFrame:
    """Turn one row per case into one row per case and alternative.

    Parameters
    ----------
    data : DataFrame
        One row per case.
    choice : column name, optional
        Holds the chosen alternative, by its code or its name. A pattern such as ``"chosen_{alt}"``
        or a list of columns reads a flag for each alternative instead. Leave it out for data to
        predict on.
    alternatives : sequence or mapping
        The alternatives in order, or a map from the codes in `choice` to their names. A
        pattern is filled with the name if those columns exist, and else with the code.
    varying : mapping, optional
        For each long column: a pattern such as ``"cost.{alt}"``, a list with a wide column for each
        alternative, or a map from alternative to column. One that a map leaves out gets NaN.
    available : str, list or mapping, optional
        The availability columns, in the same forms. An alternative that a map leaves out is
        always available.
    case : column name or list of them, optional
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
    if not isinstance(varying or {}, Mapping):
        name = as_list(varying)[0]
        raise SpecificationError(
            f"varying must map each long column to its wide ones, as in {{{name!r}: "
            f"'{name}.{{alt}}'}}, where {{alt}} stands for each alternative."
        )
    is_flags = pd.api.types.is_list_like(choice) or (
        isinstance(choice, str) and "{alt}" in choice and table.find(choice) is None
    )
    used = {name for name in (choice, case) if not pd.api.types.is_list_like(name)}

    def gather(name: str, spec: _Columns, default: float, flags: str = "") -> pd.Series:
        columns = _wide_columns(name, spec, labels)
        if isinstance(spec, str) and None in map(table.find, columns.values()):
            coded = dict(zip(labels, _wide_columns(name, spec, codes).values(), strict=True))
            columns = max(
                columns, coded, key=lambda c: sum(table.find(n) is not None for n in c.values())
            )
        _refuse_gaps_in_a_pattern(table, name, spec, columns)
        used.update(table.find(column) for column in columns.values())
        parts = [
            table.column(columns[label])
            if label in columns
            else pd.Series(np.full(len(table), default))
            for label in labels
        ]
        if any(is_integer(part) and is_integer(exact(part)) for part in parts):
            parts = [part.astype(object) for part in parts]  # beside NaN, long ids become floats
        if flags:
            parts = [pd.Series(read_flags(part, flags)) for part in parts]
        return (
            pd.concat(parts, ignore_index=True).take(alt * len(table) + row).reset_index(drop=True)
        )

    long = {"case": _case_ids(table, case, rows).repeat(len(labels)), "alt": pd.Index(labels)[alt]}
    if is_flags:
        long["choice"] = _whole(gather("choice", cast(Any, choice), 0, "a chosen flag").to_numpy())
    elif choice is not None:
        chosen = _chosen(table.column(choice), codes, labels)[row]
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
    if isinstance(spec, pd.Series) and not isinstance(spec.index, pd.RangeIndex):
        spec = spec.to_dict()
    if isinstance(spec, (set, frozenset)):
        raise SpecificationError(
            f"{quote(name)} has a set of columns, which has no order. List them."
        )
    if isinstance(spec, Mapping):
        for label in spec:
            if label not in labels:
                raise SpecificationError(
                    f"In {quote(name)}: {unknown('alternative', label, labels)}"
                )
        return spec
    if pd.api.types.is_list_like(spec):
        if len(spec) != len(labels):
            raise SpecificationError(
                f"{quote(name)} lists {len(spec)} columns for {len(labels)} alternatives. Give one "
                "for each, or a map from alternative to column."
            )
        return dict(zip(labels, spec, strict=True))
    if not isinstance(spec, str) or "{alt}" not in spec:
        raise SpecificationError(
            f"{quote(name)} needs a pattern with {{alt}} in it, such as '{name}.{{alt}}', or a map "
            f"from alternative to column, not {spec!r}."
        )
    return {label: spec.replace("{alt}", str(label)) for label in labels}


def _refuse_gaps_in_a_pattern(
    table: Table, name: str, spec: _Columns, columns: Mapping[Any, Any]
) -> None:
    found = {label: column for label, column in columns.items() if table.find(column) is not None}
    if isinstance(spec, str) and 0 < len(found) < len(columns):
        absent = next(column for label, column in columns.items() if label not in found)
        raise DataError(
            f"{table.absence(absent)} If that alternative has no {name}, give a map that leaves it "
            f"out in place of the pattern: {found!r}."
        )


def _case_ids(table: Table, case: Any, rows: Any) -> pd.Index:
    if case is None:
        return pd.Index(np.arange(1, len(rows) + 1))
    ids = pd.Index(table.resolve("case", case).take(rows)).rename(None)
    if ids.has_duplicates:
        raise DataError(
            f"{quote(case)} repeats ({listing(ids[ids.duplicated()].unique())}), so it cannot "
            "identify cases. Leave case= out; the column is kept for use as a panel or cluster."
        )
    return ids


def _chosen(column: pd.Series, alternatives: list[Any], names: list[Any]) -> Any:
    """Each row's position among the alternatives, or -1 where the choice is missing."""
    codes, labels = encode(column)
    if not labels.isin(alternatives).all():
        # Stata's value labels replace the codes that have one.
        labels = pd.Index([alternatives[names.index(x)] if x in names else x for x in labels])
    for label in labels:
        if label not in alternatives:
            raise DataError(
                f"In {quote(column.name)}: {unknown('alternative', label, alternatives)} Drop "
                "these rows, or pass alternatives as a map from code to name."
            )
    return np.array([*(alternatives.index(label) for label in labels), -1])[codes]


def _whole(flags: Any) -> Any:
    return flags if np.isnan(flags).any() else flags.astype(int)
