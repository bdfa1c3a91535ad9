"""From a market's shares to the terms of Berry's (1994) regression."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._data.choice_data import ChoiceData
from ..._data.labels import encode, is_slip_for, refuse_lookalikes, renumber, sort_labels
from ..._data.rows import refuse_cases
from ..._messages import Note, quote
from ..._numerics.arrays import Array
from ..._parts.market_errors import OUTSIDE
from ...exceptions import DataError

_COMMON = 20  # rows


def invert_shares(
    choice_data: ChoiceData, nests: list[Any], outcome: str
) -> tuple[Array, list[tuple[Any, ...]]]:
    """The table of `ObservedShares`, and its paths of nests."""
    sample = choice_data.sample
    share, outside = _shares(choice_data, outcome)
    table = np.empty((len(share), 3 + len(nests) + sample.n_columns), order="F")
    path, paths, below = np.zeros(len(share), np.intp), list[tuple[Any, ...]]([()]), []
    for name in nests:
        codes, labels = _read_nests(choice_data, name)
        path, used = pd.factorize(path * len(labels) + codes, sort=True)
        paths = [
            (*paths[each // len(labels)], labels[each % len(labels)]) for each in used.tolist()
        ]
        node = pd.factorize(sample.sets.case * len(paths) + path)[0]
        below.append(np.log(np.bincount(node, share)).take(node))
    below.append(np.log(share))
    table[:, 0] = table[:, 1] = path
    table[:, 2] = below[-1] - sample.sets.spread(np.log(outside))
    for level in range(len(nests)):
        table[:, 3 + level] = below[level + 1] - below[level]
    table[:, 3 + len(nests) :] = sample.values
    return table, paths


def read_groups(choice_data: ChoiceData, role: str, given: Any) -> Array:
    """A code for each row of the sample, with none left out."""
    _, codes, labels = _encoded(choice_data, role, given)
    return renumber(np.flatnonzero(np.bincount(codes)), len(labels))[codes]


def _read_nests(choice_data: ChoiceData, given: Any) -> tuple[Array, list[Any]]:
    """Such codes, in the order of their labels, and those labels."""
    column, codes, labels = _encoded(choice_data, "nest", given)
    counts = np.bincount(codes)
    used = np.flatnonzero(counts)
    refuse_lookalikes(column.name, labels[used])
    choice_data.notes.extend(_stray_nests(column.name, labels, counts))
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype)
    order = labels.get_indexer(
        column.dtype.categories if is_ordered else sort_labels(labels.tolist())
    )
    order = order[np.isin(order, used)]
    return renumber(order, len(labels))[codes], labels[order].tolist()


def _encoded(choice_data: ChoiceData, role: str, given: Any) -> tuple[pd.Series, Array, pd.Index]:
    column = choice_data.on_rows(choice_data.table.resolve("groups", given))
    codes, labels = encode(column)
    _complain(
        choice_data,
        np.bincount(choice_data.sample.sets.case, codes < 0) > 0,
        f"a product whose {role} {quote(column.name)} is missing",
        "Fill it in, or leave that market out.",
    )
    return column, codes, labels


def _stray_nests(name: Any, labels: pd.Index, counts: Array) -> Iterator[Note]:
    """A slip on one row would make that product a nest of its own."""
    common = [
        label for label in labels[np.flatnonzero(counts >= _COMMON)] if isinstance(label, str)
    ]
    for label in labels[np.flatnonzero(counts == 1)][:_COMMON]:
        if alike := [each for each in common if is_slip_for(label, each)]:
            text = (
                f"{quote(name)} is {quote(label)} on one row only, which makes a nest of its own. "
                f"If it is a slip for {quote(alike[0])}, correct it."
            )
            yield Note(text, ValueWarning)


def _complain(choice_data: ChoiceData, markets: Array, problem: str, remedy: str) -> None:
    labels = choice_data.sample.case_labels
    refuse_cases("market", choice_data.keys.case, labels, markets, problem, remedy)


def _shares(choice_data: ChoiceData, name: str) -> tuple[Array, Array]:
    """Each product's, and each market's outside good's."""
    sample, size = choice_data.sample, choice_data.keys.freq_weights
    sets, share = sample.sets, sample.observed
    if OUTSIDE in sample.alternatives:
        raise DataError(
            f"{OUTSIDE!r} is among the products. The outside good has no row: its share is what "
            "the others leave. Remove its rows, or rename it if it is an inside good."
        )
    for is_bad, problem, remedy in (
        (
            ~np.isfinite(share) | (share < 0),
            "negative or infinite",
            "Look for a code for a missing value.",
        ),
        (
            share == 0,
            "zero",
            "A share of 0 has no log. Remove the row if the product was not on sale, or pool "
            "small products or periods. For counts of choices, MultinomialLogit takes zeros with "
            "outcome='counts'.",
        ),
    ):
        if is_bad.any():
            product = quote(sample.alternatives[sets.alt[is_bad.argmax()]])
            _complain(
                choice_data,
                sets.total(1 * is_bad) > 0,
                f"a {problem} {quote(name)} (as for {product})",
                remedy,
            )
    share = share if size is None else share / sets.spread(sample.frequency)
    total = sets.total(share)
    if (is_full := total >= 1 - 1e-9).any():
        remedy = (
            "The outside good needs a share too. Divide by the number of potential buyers, or "
            "pass that as size=."
        )
        if size is not None:
            remedy = (
                f"{quote(size)} counts all potential buyers, so it must exceed the sales. Check "
                "the units of both."
            )
        elif total.max() <= 100 + 1e-6 and (share.max() > 1 or np.median(total) > 1.5):
            remedy = (
                "They look like percentages: divide by 100. If they are quantities, pass size=."
            )
        elif total.max() > 100:
            remedy = "They look like quantities: pass the number of potential buyers as size=."
        _complain(
            choice_data,
            is_full,
            f"shares in {quote(name)} that sum to 1 or more (up to {total.max():.6g})",
            remedy,
        )
    if total.min() > 0.999:
        text = (
            f"{quote(name)} sums to nearly 1 in every market. If these are rounded shares of the "
            "inside goods, the outside share is mere rounding: divide by all potential buyers."
        )
        choice_data.notes.append(Note(text, ValueWarning))
    elif (
        size is not None
        and sample.observed.max() < 1
        and sets.total(sample.observed).max() < 1 < sample.frequency.min()
    ):
        text = (
            f"With size=, {quote(name)} is taken as a quantity, but it looks like a share. If so, "
            "multiply it by the size."
        )
        choice_data.notes.append(Note(text, ValueWarning))
    return share, 1 - total
