"""Telling long data from data with one row for each case, when the options say the other."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._messages import quote
from .._numerics.arrays import Array
from ..exceptions import DataError, SpecificationError
from .labels import encode, fold
from .table import Table

# Chance gives a group one mark half the time at most. The second number of groups rules that out
# where no column says what the groups are.
_LEAST_CASES, _SURE_CASES, _SLIPS = 2, 15, 0.1

# If chance would have given this many groups two marks, and none has, they are cases.
_TELLING_DOUBLES = 9.0
_MOST_ID_COLUMNS = 12
_PROBED_ROWS = 2_000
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
        "one choice. If you have one row for each person, as for statsmodels' MNLogit, leave "
        f"case= and alt= out, or convert the data with wide_to_long. {ONE_PROFILE}"
    )


def refuse_long_data(table: Table, outcome: pd.Series) -> None:
    """It has ids under which no two rows are marked, which people's rows have only by design."""
    codes, labels = encode(outcome)
    if labels.empty:
        return  # it is refused as blank later
    columns = dict(_columns_of_labels(table, outcome.name))
    for mark in _marks(columns, codes, labels):
        if (ids := _ids_with_one_mark(columns, mark)) is None and not _is_periodic(mark):
            continue
        case = "the column that says which rows make one choice"
        if ids is not None and None not in ids:
            case = repr(ids[0] if len(ids) == 1 else list(ids))
        raise SpecificationError(
            "This looks like long data, with a row for each case and alternative. Without case=, "
            f"each row would be fitted as a person. Pass case= ({case}), and alt=, the column of "
            "the alternatives. If each row really is a case of its own, say so with varying={}."
        )


def _columns_of_labels(table: Table, outcome: Any) -> Iterator[tuple[Any, tuple[Array, pd.Index]]]:
    """Those that could be ids or alternatives, encoded. The key None is the index."""
    index, names = table.frame.index, table.names
    if not index.is_unique or index.nlevels > 1:
        yield None, encode(pd.Series(index.get_level_values(0)))
    for name in names:
        if name == outcome or names.count(name) > 1:
            continue
        column = table.column(name)
        if column.dtype == np.float64 and (column.to_numpy()[:_PROBED_ROWS] % 1 > 0).any():
            continue
        with contextlib.suppress(TypeError, NotImplementedError):  # a column of lists
            yield name, encode(column)


def _marks(
    columns: Mapping[Any, tuple[Array, pd.Index]], codes: Array, labels: pd.Index
) -> Iterator[Array]:
    """The rows that would be chosen: by a flag or rank of 1, or by the row's own label."""
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    ones = [i for i, label in enumerate(labels) if fold(label) in ("1", "true", "yes")]
    for code in dict.fromkeys(
        [*ones, int(counts.argmin() if len(labels) == 2 else counts.argmax())]
    ):
        yield codes == code
    for own, theirs in columns.values():
        if len(labels) <= len(theirs) <= 2 * len(labels):
            place = theirs.astype(object).get_indexer(labels.astype(object))
            if (place >= 0).all():
                yield (codes >= 0) & (place[codes] == own)


def _ids_with_one_mark(
    columns: Mapping[Any, tuple[Array, pd.Index]], mark: Array
) -> tuple[Any, ...] | None:
    """A filter may have taken some cases' marked rows, so a group may also have none."""
    marked = int(mark.sum())
    if marked < _LEAST_CASES or marked > (0.5 + _SLIPS) * len(mark):
        return None
    sizes = {n: len(c[1]) for n, c in columns.items() if 1 < len(c[1]) <= (1 - _SLIPS) * len(mark)}
    largest = sorted(sizes, key=sizes.__getitem__, reverse=True)[:_MOST_ID_COLUMNS]
    some = np.flatnonzero(mark)[:_PROBED_ROWS]
    for names in [*zip(sizes), *itertools.combinations(largest, 2)]:
        first, last = (columns[name][0] for name in (names[0], names[-1]))
        if len(np.unique(first[some] * (len(mark) + 1) + last[some])) < (1 - _SLIPS) * len(some):
            continue
        ids = pd.factorize(first * (len(mark) + 1) + last)[0]
        marks, rows, rate = np.bincount(ids, mark), np.bincount(ids), marked / len(mark)
        by_chance = (1 - (1 - rate) ** (rows - 1) * (1 + (rows - 1) * rate)).sum()
        if (marks > 1).sum() <= 2 * _SLIPS * (by_chance - _TELLING_DOUBLES):
            return names
        if (marks == 1).all() and _is_laid_out(columns, ids):
            return names
    return None


def _is_laid_out(columns: Mapping[Any, tuple[Array, pd.Index]], ids: Array) -> bool:
    """Whether each group's rows stand together, or a column could be their alternatives."""
    size = np.bincount(ids).max()
    alts = (codes for codes, labels in columns.values() if len(labels) == size)
    return bool((np.diff(ids) >= 0).all()) or any(
        len(np.unique(ids * (size + 1) + codes)) == len(ids) for codes in alts
    )


def _is_periodic(mark: Array) -> bool:
    """Whether runs of a few rows have one mark each, which shows long data without its ids."""
    size, rest = divmod(len(mark), max(int(mark.sum()), 1))
    if rest or size < 2 or mark.sum() < _SURE_CASES:
        return False
    runs = mark.reshape(-1, size)
    return bool((runs.sum(axis=1) == 1).all() and (runs != runs[0]).any())
