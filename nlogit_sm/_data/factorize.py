"""``pd.factorize``, with a faster way for a long Arrow column of shuffled text ids.

There each lookup misses the cache several times. Integers that stand for the text miss it once.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._kernels.arrays import Array

_LEAST_ROWS, _PROBED_ROWS, _MOST_BYTES = 100_000, 2_000, 40
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def factorize(column: pd.Series) -> tuple[Array, Any]:
    words = _words(column) if _is_scattered_arrow_text(column) else None
    if words is None:
        return pd.factorize(column)
    key = np.zeros(len(words), np.uint64)
    for word in words.T:
        key = (key ^ (key >> np.uint64(32))) * _ODD_MULTIPLIER + word
    codes, distinct = pd.factorize(key)
    example = np.empty(len(distinct), np.intp)
    example[codes] = np.arange(len(codes))
    # Two labels could share a key.
    if (words[example].take(codes, axis=0) != words).any():
        return pd.factorize(column)
    return codes, column.array.take(example)


def _is_scattered_arrow_text(column: pd.Series) -> bool:
    return (
        len(column) >= _LEAST_ROWS
        and getattr(column.dtype, "storage", None) == "pyarrow"
        and pd.api.types.is_string_dtype(column.dtype)
        and column.iloc[:_PROBED_ROWS].nunique() > 0.9 * _PROBED_ROWS
        and not column.hasnans
    )


def _words(column: pd.Series) -> Array | None:
    """Each label as a row of 64-bit words, or None if some label is long."""
    import pyarrow
    from pyarrow import compute

    text = pyarrow.table({"text": column.array})["text"].cast(pyarrow.large_string())
    lengths = compute.binary_length(text).to_numpy()
    if lengths.max() >= _MOST_BYTES:
        return None
    width = int(lengths.max()) // 8 * 8 + 8
    parts = []
    for part in filter(len, compute.ascii_rpad(text, width).chunks):
        _, offsets, characters = part.buffers()
        start = int(np.frombuffer(offsets, np.int64, part.offset + 1)[-1])
        parts.append(np.frombuffer(characters, np.uint8, len(part) * width, start))
    table = np.concatenate(parts).reshape(-1, width)
    table[:, -1] = lengths  # tells a label's own trailing spaces from the padding
    return table.view(np.uint64)
