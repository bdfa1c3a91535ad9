"""Labels of cases, alternatives and levels, encoded once as integers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._messages import Note, listing, near_match, quote, unknown
from .._numerics.arrays import Array, first_of_each
from ..exceptions import DataError, SpecificationError
from .numbering import factorize

LONGEST_FLOAT = 2**53  # from here on, floats skip whole numbers

_INVISIBLE = re.compile(r"[\u200b-\u200f\ufeff]")


def encode(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes in order of first appearance, with -1 for a missing or blank label."""
    codes, distinct = factorize(column)
    labels = pd.Index(distinct)
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    if labels.dtype.kind in "iuf":
        numbers = np.asarray(labels, dtype=getattr(labels.dtype, "numpy_dtype", labels.dtype))
        # An empty row turns a column of integers into floats.
        if (
            numbers.dtype.kind == "f"
            and (np.abs(numbers) < LONGEST_FLOAT).all()
            and not (numbers % 1).any()
        ):
            numbers = numbers.astype(np.int64)
        return codes, pd.Index(numbers)
    if labels.dtype != object and pd.api.types.is_string_dtype(labels.dtype):
        blank = np.asarray(labels.str.strip() == "", dtype=bool)
    else:
        blank = np.array([isinstance(text, str) and not text.strip() for text in labels], bool)
    if blank.any():
        return renumber(np.flatnonzero(~blank), len(labels))[codes], labels[~blank]
    return codes, labels


def rounded_ids(name: Any, labels: pd.Index) -> list[Note]:
    """One blank makes floats of a column of long ids as it is read."""
    if labels.dtype.kind != "f" or not (np.abs(labels[np.isfinite(labels)]) >= LONGEST_FLOAT).any():
        return []
    text = (
        f"{quote(name)} holds ids of over 15 digits as floats, which may have merged some. Read "
        "that column with dtype=str or dtype='Int64'."
    )
    return [Note(text, ValueWarning)]


def combined(columns: Sequence[pd.Series]) -> pd.Series:
    """One id from several, such as "(3, 'a')". It is missing where any of them is."""
    parts = [encode(column) for column in columns]
    known, codes = np.all([own >= 0 for own, _ in parts], axis=0), np.zeros(len(columns[0]), int)
    for own, labels in parts:
        codes = pd.factorize(codes * len(labels) + own * known)[0]
    codes[known] = pd.factorize(codes[known])[0]
    first = np.flatnonzero(known)[first_of_each(codes[known])]
    ids = zip(*(labels[own[first]].tolist() for own, labels in parts), strict=True)
    return pd.Series(pd.Categorical.from_codes(np.where(known, codes, -1), list(map(str, ids))))


def renumber(kept: Array, n_codes: int) -> Array:
    """A table from old code to new, -1 for the dropped and for old code -1."""
    table = np.full(n_codes + 1, -1)
    table[kept] = np.arange(len(kept))
    return table


def used_levels(column: pd.Series, codes: Array, labels: pd.Index) -> Array:
    """The codes that occur, in the order of the categories or else of first appearance."""
    used = pd.unique(codes)
    used = used[used >= 0]
    if isinstance(column.dtype, pd.CategoricalDtype):
        place = {category: i for i, category in enumerate(column.dtype.categories)}
        used = used[np.argsort([place[label] for label in labels[used]])]
    return used


def fold(label: Any) -> str:
    """A label without the differences that a reader would overlook."""
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", str(label)))
    return " ".join(text.split()).casefold()


def is_slip_for(label: Any, common: Any) -> bool:
    """Whether a rare label looks like a common one, mistyped or with something added."""
    return fold(common) in fold(label) or bool(near_match(label, [common]))


def lookalikes(labels: Iterable[Any]) -> list[Any]:
    """The first labels that differ only by case or spaces."""
    seen: dict[str, Any] = {}
    for label in labels:
        first = seen.setdefault(fold(label), label)
        if first is not label:
            return [first, label]
    return []


def refuse_lookalikes(name: Any, labels: Iterable[Any]) -> None:
    if pair := lookalikes(labels):
        raise DataError(
            f"{quote(name)} has labels that differ only by case, spaces or type: {listing(pair)}. "
            "Make them one, for example with .astype(str).str.strip().str.lower(), or rename them "
            "if they are distinct."
        )


def natural_rank(labels: Sequence[Any] | pd.Index) -> Array:
    """Each label's place when sorted so that 'p2' precedes 'p10', whatever the row order."""
    index = pd.Index(labels, tupleize_cols=False)
    if index.dtype.kind in "iuf":
        order = np.argsort(index.to_numpy())
    else:
        text = np.array([str(label) for label in index])
        order = np.lexsort((text, np.char.str_len(text)))
    return renumber(order, len(order))[:-1]


def position(label: Any, known: Sequence[Any], kind: str = "alternative") -> int:
    if not pd.api.types.is_hashable(label) or label not in known:
        raise SpecificationError(unknown(kind, label, known))
    return known.index(label)


def as_list(labels: Any) -> list[Any]:
    """One label or several."""
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    """As patsy orders levels: by value, and labels that cannot be compared by their type first."""
    labels = list(labels)
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=_type_then_value)


def _type_then_value(label: Any) -> tuple[str, Any]:
    return ("", label) if isinstance(label, (int, float)) else (type(label).__name__, str(label))


def label_index(labels: Any, name: str | None = None) -> pd.Index:
    return pd.Index(list(labels), name=name, tupleize_cols=False)
