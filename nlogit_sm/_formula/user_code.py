"""Checks on what the user's own code returns, in a term or as a utility function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.table import as_integers, tidy
from .._kernels.arrays import Array
from ..exceptions import SpecificationError

Conversion = Callable[[pd.Series], pd.Series]


def same_values(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return False
    if first.dtype.kind in "fb" and second.dtype.kind in "fb":
        return bool(np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True))
    return pd.Series(first.ravel(), dtype=object).equals(pd.Series(second.ravel(), dtype=object))


def align_result(result: Any, index: pd.Index, backwards: Callable[[], Any], what: str) -> Any:
    """A Series or frame in the order of the rows that the code was given.

    Labels 0, 1, 2... may be the rows' own, sorted by pandas, or a fresh numbering. The result for
    the rows given ``backwards`` tells which: only a fresh numbering turns round with them.
    """
    if result.index.equals(index):
        return result
    if result.index.equals(pd.RangeIndex(len(index))):
        other = np.asarray(backwards())
        if same_values(np.asarray(result), other[::-1]):
            return result
    has_labels = result.index.is_unique and result.index.nlevels == index.nlevels
    if has_labels and index.is_unique and index.isin(result.index).all():
        return result.reindex(index)
    if len(result) != len(index) or result.index.equals(pd.RangeIndex(len(index))):
        return result  # by position; the caller checks the length
    raise SpecificationError(
        f"{what} returns rows under another index, so they may be out of order. Compute it as a "
        "column of the frame first."
    )


def changed_since_the_fit(what: str) -> SpecificationError:
    return SpecificationError(
        f"{what!r} no longer gives the values that the model was made with, because something that "
        "it uses has changed. Change that back, or make the model again."
    )


def needed_as_integers(
    names: Sequence[Any], attempt: Callable[[Mapping[Any, Conversion]], Array | None]
) -> tuple[Any, ...]:
    """Which of these columns of integers the code must get as such.

    Floats serve wherever they give the same, since they have derivatives and do not overflow.
    ``attempt`` runs the code with each column converted, and gives None if it fails.
    """
    if not names:
        return ()
    integers: dict[Any, Conversion] = dict.fromkeys(names, as_integers)
    whole, floating = attempt(integers), attempt(dict.fromkeys(names, tidy))
    if whole is None or same_values(whole, floating):
        return ()
    if floating is not None and floating.dtype.kind in "fb" and whole.dtype.kind in "fb":
        unbounded = attempt(dict.fromkeys(names, lambda column: column.astype(object)))
        if not same_values(whole, unbounded):
            return ()  # the integers overflowed
    for name in names:
        if same_values(whole, attempt({**integers, name: tidy})):
            integers[name] = tidy
    return tuple(name for name in names if integers[name] is as_integers)
