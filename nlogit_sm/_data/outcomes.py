"""Reading and checking the outcome: a choice, counts, a ranking, or a best and a worst."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from .._messages import TIE, check_limit, listing, quote
from .._numerics.arrays import Array
from .._numerics.choice_sets import ChoiceSets
from ..exceptions import DataError
from .labels import encode, fold
from .table import as_numbers

_YES = {"1", "1.0", "1,0", "yes", "y", "true", "t", "chosen", "available"}

_NO = {"0", "0.0", "0,0", "no", "n", "false", "f", "not chosen", "unavailable", "not available"}

# Takes the offending cases, what they have and the remedy, and raises if there are any.
Complain = Callable[[Array, str, str], None]


def _flags(labels: pd.Index) -> Array:
    """1, 0, or -1 for a label that is neither."""
    return np.array([1 if fold(x) in _YES else 0 if fold(x) in _NO else -1 for x in labels], float)


def _plain_flags(column: pd.Series) -> Array | None:
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
        return None
    values = column.to_numpy()
    return values.astype(float) if ((values == 0) | (values == 1)).all() else None


def read_flags(column: pd.Series, role: str) -> Array:
    """0/1, boolean or yes/no as 0 and 1, with NaN where missing."""
    if (plain := _plain_flags(column)) is not None:
        return plain
    codes, labels = encode(column)
    flags = _flags(labels)
    if (flags < 0).any():
        raise DataError(
            f"{quote(column.name)} must be 0/1, boolean or yes/no to serve as {role}, "
            f"but it holds {listing(labels[flags < 0])}."
        )
    return np.append(flags, np.nan)[codes]


def read_choice(
    column: pd.Series, case: Array, alt: Array, alternatives: pd.Index, live: Array
) -> Array:
    """1 on the chosen row and 0 elsewhere, from flags or from the chosen alternative's label."""
    plain = _plain_flags(column)
    if plain is not None and not (0 in alternatives and 1 in alternatives):
        return plain
    codes, labels = encode(column)
    seen = live & (codes >= 0)
    # A filler on an unavailable row is no evidence of the outcome's form.
    matters = np.bincount(codes[seen], minlength=len(labels)) > 0
    flags = _flags(labels)
    known = {label: code for code, label in enumerate(alternatives)}
    named = np.array([known.get(label, -2) for label in labels], dtype=int)
    one_of_case = np.zeros(case.max() + 1, dtype=int)
    one_of_case[case[seen]] = codes[seen]
    differs = one_of_case[case[seen]] != codes[seen]
    could_be_flags = (flags[matters] >= 0).all()
    if (named[matters] >= 0).all() and not (could_be_flags and differs.any()):
        if differs.any():
            raise DataError(
                f"The outcome {quote(column.name)} names more than one alternative within a case. "
                "Repeat the chosen alternative's label down each case, or use 0/1."
            )
        return np.where(codes < 0, np.nan, np.append(named, -2)[codes] == alt)
    if could_be_flags:
        return np.append(np.maximum(flags, 0), np.nan)[codes]
    strange = labels[matters & (flags < 0) & (named < 0)]
    if differs.any():
        remedy = "For quantities or shares pass outcome='counts'; for ranks use RankOrderedLogit."
    elif (named[matters] >= 0).any():
        strange = labels[matters & (named < 0)]
        remedy = (
            "If that is an answer such as 'none of these', give every case a row for it, with 0 "
            "in each attribute. If it is a code for no answer, make it NaN."
        )
    else:
        remedy = "If one of the two holds codes and the other their labels, map them to the same."
    raise DataError(
        f"The outcome {quote(column.name)} must be 0/1, boolean, yes/no, or the chosen "
        "alternative's label repeated down the case, but it holds "
        f"{listing(strange if len(strange) else labels)}. The alternatives are "
        f"{listing(alternatives)}. {remedy}"
    )


def read_amounts(column: pd.Series, kind: str, live: Array, ties: bool = False) -> Array:
    """Counts, ranks or best-worst marks. Unavailable rows keep only what looks like an outcome."""
    if kind == "counts" and column.dtype.kind not in "iuf":
        labels = encode(column)[1]
        if (_flags(labels) >= 0).all():
            return read_flags(column, "counts")
    values = as_numbers(column, f"the outcome ({kind})")
    if kind == "shares":  # they are checked by market, once any sizes are known
        return values
    with np.errstate(invalid="ignore"):
        valid, rule = {
            "counts": (values >= 0, "counts or shares, none negative"),
            "rank": (
                (values >= 1) & (ties | (values % 1 == 0)),
                "ranks from 1 (best), or NaN if unranked (unranked= names another code, and "
                "ties='exact' allows shared ranks)",
            ),
            "best-worst": (np.isin(values, (-1, 0, 1)), "1 for best, -1 for worst and else 0"),
        }[kind]
    valid &= np.isfinite(values)
    bad = live & ~valid & ~np.isnan(values)
    if bad.any():
        raise DataError(
            f"The outcome {quote(column.name)} must hold {rule}, "
            f"but it holds {listing(np.unique(values[bad]))}."
        )
    if kind == "rank":
        valid &= live | (values <= len(values))
    return np.where(valid | live, values, 0.0)


def check_outcome(
    kind: str, outcome: Array, sets: ChoiceSets, complain: Complain, ties: bool = False
) -> None:
    if kind == "shares":
        return
    if kind == "rank":
        _check_ranks(outcome, sets, complain, ties)
        return
    if kind == "best-worst":
        for mark, word in ((1, "best"), (-1, "worst")):
            marked = np.bincount(sets.case, outcome == mark)
            complain(marked != 1, f"no {word} or more than one", f"Mark one row {mark} in each.")
        return
    total = sets.total(outcome)
    complain(
        total == 0,
        "no chosen alternative",
        "Restore each chosen row, add a row for choosing nothing, or drop these cases.",
    )
    if kind == "choice":
        complain(
            total > 1,
            "more than one chosen alternative",
            "Give each choice its own case id, or pass outcome='counts' for quantities.",
        )


def _check_ranks(rank: Array, sets: ChoiceSets, complain: Complain, ties: bool) -> None:
    """Ranks only have to order the rows; a tie for last place is as good as unranked."""
    unranked = np.bincount(sets.case, rank == 0) > 0
    last = np.maximum.reduceat(rank, sets.starts)
    ordered = rank[np.lexsort((rank, sets.case))]
    tied = np.append((ordered[1:] == ordered[:-1]) & (sets.case[1:] == sets.case[:-1]), False)
    tied &= (ordered > 0) & (sets.spread(unranked) | (ordered < sets.spread(last)))
    all_tied = (np.minimum.reduceat(rank, sets.starts) == last) & (sets.sizes > 1)
    complain(
        ((np.bincount(sets.case, tied) > 0) | all_tied) & (not ties),
        "tied ranks",
        "Pass ties='exact' to sum over their orders. Or break the ties, or leave the tied "
        "alternatives and all below them unranked (NaN).",
    )
    check_limit(
        "alternatives in one tie",
        int(np.bincount(np.cumsum(~tied), tied).max()) + 1,
        TIE,
        "Leave the largest tie and all below it unranked (NaN).",
    )
    complain(
        unranked & (last > np.bincount(sets.case, rank > 0)),
        "a gap in a partial ranking",
        "Unranked alternatives count as worse than all ranked ones, so rank from 1 without gaps.",
    )
