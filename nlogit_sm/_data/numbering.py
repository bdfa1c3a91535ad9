"""What ``pandas.factorize`` gives, but faster on millions of ids.

A hash table of a million ids outgrows the processor's cache, so that each row of a shuffled frame
waits on memory. Sorting short fingerprints does not.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._numerics.arrays import Array, first_of_each, run_numbers, run_starts
from .._numerics.threads import map_blocks

_MANY_ROWS, _PROBED_ROWS, _BLOCK_ROWS = 500_000, 5_000, 65_536

_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)

_KEPT_BYTES = np.array([256**n - 1 for n in range(9)], np.uint64)

_LONGEST_PRINT = 64  # bytes of a text


def factorize(column: pd.Series) -> tuple[Array, Any]:
    """Codes in order of first appearance, and the distinct labels."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and len(column) > 1:
        values = column.to_numpy()
        if all((part[1:] >= part[:-1]).all() for part in (values[:100], values)):
            starts = run_starts(values)
            return run_numbers(starts, len(values)), values[starts]
        # Unless it is told otherwise, pandas lays out a hash table for as many labels as rows.
        return pd.factorize(values, size_hint=_PROBED_ROWS)
    if len(column) >= _MANY_ROWS and _is_arrow_text(column) and _is_scattered(column):
        first = _first_of_same_text(column.array)
        starts = np.flatnonzero(first == np.arange(len(first)))
        code = np.empty(starts[-1] + 1, np.intp)
        code[starts] = np.arange(len(starts))
        return code.take(first), column.array.take(starts)
    return pd.factorize(column)


def _is_arrow_text(column: pd.Series) -> bool:
    """Text in one buffer, as pandas keeps it if pyarrow is installed, with nothing missing."""
    if not isinstance(column.array, pd.arrays.ArrowExtensionArray):
        return False
    chunks = column.array.__arrow_array__()
    return str(chunks.type) in ("string", "large_string") and not chunks.null_count


def _is_scattered(column: pd.Series) -> bool:
    return column.iloc[:_PROBED_ROWS].nunique() > 0.9 * _PROBED_ROWS


def _first_of_same_text(text: Any) -> Array:
    """For each row, the first row that equals it."""
    blocks = [slice(start, start + _BLOCK_ROWS) for start in range(0, len(text), _BLOCK_ROWS)]
    row_bits = np.uint64(2 ** len(text).bit_length() - 1)
    keys = np.arange(len(text), dtype=np.uint64)

    def mark(rows: slice) -> None:
        keys[rows] |= _fingerprints(text[rows]) & ~row_bits

    map_blocks(mark, blocks)
    keys.sort()
    starts = np.append(0, 1 + np.flatnonzero(keys[1:] ^ keys[:-1] > row_bits))
    order = np.bitwise_and(keys, row_bits, out=keys).view(np.int64)
    leaders, group = order[starts], np.empty(len(text), np.min_scalar_type(len(starts)))
    group[order] = run_numbers(starts, len(text), group.dtype)
    labels, first = text.take(leaders), order

    def differing(rows: slice) -> Array:
        first[rows] = leaders.take(group[rows])
        return rows.start + np.flatnonzero(np.asarray(labels.take(group[rows]) != text[rows], bool))

    # Two texts may share a fingerprint, so every row is compared with the first of its group.
    if len(strays := np.concatenate(map_blocks(differing, blocks))):
        codes = pd.factorize(text.take(strays))[0]
        first[strays] = strays[first_of_each(codes)][codes]
    return first


def _fingerprints(text: Any) -> Array:
    """A number for each text, from its bytes, eight at a time."""
    flat = text.__arrow_array__().cast("large_string").combine_chunks()
    _, offsets, data = flat.buffers()
    ends = np.frombuffer(offsets, np.int64, len(flat) + 1, 8 * flat.offset)
    padded = np.zeros(ends[-1] - ends[0] + _LONGEST_PRINT + 8, np.uint8)
    padded[: ends[-1] - ends[0]] = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]
    words: Array = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    starts, sizes = ends[:-1] - ends[0], np.diff(ends)
    prints = np.zeros(len(flat), np.uint64)
    for skipped in range(0, min(sizes.max(), _LONGEST_PRINT), 8):
        # A word past a text's end adds 0, so the longest text of a block changes no other's print.
        word = words[starts + skipped] & _KEPT_BYTES.take(sizes - skipped, mode="clip")
        word *= _SCRAMBLER + np.uint64(skipped)
        prints += (word ^ (word >> np.uint64(32))) * _SCRAMBLER
    return prints
