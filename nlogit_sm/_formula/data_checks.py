"""Data that can be fitted, but is probably not what the user meant."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from .._data.labels import is_slip_for
from .._data.outcomes import read_flags
from .._data.rows import Keys
from .._data.sample import Sample
from .._data.table import Table, tidy
from .._messages import Note, count, listing, quote
from .._numerics.arrays import Array
from ..exceptions import DataError
from .features import Features, FormulaColumn

# An alternative is rare if at most this share of the cases offer it.
_RARE = 0.05

# How many times all other values one must be to stand apart: a run of nines, a value that
# repeats, and any other.
_NINES_APART, _REPEATED_APART, _SINGLE_APART = 4, 50, 200

_LEAST_OTHERS, _MOST_CODES = 10, 6

_PROBED_ROWS = 2_000

# In standard deviations. At twice this, the errors of a scale term can be off by several percent.
_FAR_ORIGIN = 30

# Surveys count down from a run of nines, or repeat another high digit.
_CODE = re.compile(r"-?(9+[6-9]|99+\d|([5-8])\2+)|-[7-9]")

_AVAILABILITY = re.compile(r"(^|[\W_])(av|avl|avail\w*|offered)($|[\W_])", re.I)


def check_data(sample: Sample, table: Table, keys: Keys, features: Features) -> Iterator[Note]:
    if features.has_outside:
        yield from stray_values(sample, table, features)
        return
    for column, value, is_by_row in each_column(sample, features):
        may_vary = is_by_row and column.part == "case"
        if may_vary and np.abs(sample.sets.differences(value)).max() > 1e-9 * np.ptp(value):
            yield Note(
                f"{quote(column.name)} is in the case-specific part but varies within cases, so "
                "the fit depends on the base. Put it first for one coefficient, or after the "
                "second bar for one per alternative.",
                SpecificationWarning,
            )
        if column.part == "scale" and np.abs(value).min() > _FAR_ORIGIN * value.std() > 0:
            yield Note(
                f"The coefficients are on the scale where {quote(column.name)} is 0, which is so "
                "far from the data that the search and the standard errors may fail. Write "
                f"center({column.term}) in scale_formula.",
                SpecificationWarning,
            )
    if sample.freq_weights is not None and (sample.freq_weights % 1).any():
        yield Note(
            "freq_weights count identical cases, but some are not whole numbers. For sampling "
            "weights pass weights=, or the standard errors will be wrong.",
            ValueWarning,
        )
    if not table.is_wide:
        yield from _stray_labels(sample)
    yield from stray_values(sample, table, features)
    if sample.outcome is None:  # its coefficients can only come from elsewhere
        yield from learnt_transforms(features)
    elif keys.available is None:
        yield from _unused_availability(sample, table, [*keys, *features.variables])


def learnt_transforms(features: Features) -> Iterator[Note]:
    if codes := [factor.code for factor in features.factors.values() if factor.memory]:
        text = (
            f"{listing(codes)} takes its centre, scale or knots from this data. If the "
            "coefficients come from other data, write that data's into the term, as in "
            "I((x - 3.5) / 2)."
        )
        yield Note(text, SpecificationWarning)


def each_column(sample: Sample, features: Features) -> Iterator[tuple[FormulaColumn, Array, bool]]:
    """With its values as they are stored, and whether that is by row."""
    for i, value in zip(sample.stored_columns, sample.stored.T, strict=True):
        yield features.columns[i], value, True
    if sample.traits is not None:
        for i, value in zip(sample.traits.columns, sample.traits.values.T, strict=True):
            yield features.columns[i], value, False


def _unused_availability(sample: Sample, table: Table, used: list[Any]) -> Iterator[Note]:
    for name in table.names:
        if name in used or not _AVAILABILITY.search(str(name)):
            continue
        try:
            closed = read_flags(table.column(name).take(sample.source), "availability") == 0
        except (DataError, TypeError):
            continue
        if table.is_wide:
            yield from _unused_by_case(sample, name, closed)
        elif closed.any() and not sample.observed[closed].any():
            yield Note(
                f"The column {quote(name)} marks {count(closed.sum(), 'row')} that nobody chose, "
                "but they have been fitted as available. If it says what each case could choose, "
                f"pass available={quote(name)}.",
                ValueWarning,
            )
            return


def _unused_by_case(sample: Sample, name: Any, closed: Array) -> Iterator[Note]:
    chosen = np.bincount(sample.sets.alt, sample.observed * closed, len(sample.alternatives))
    if closed.any() and (chosen == 0).any():
        label = sample.alternatives[chosen.argmin()]
        yield Note(
            f"Nobody chose {quote(label)} where the column {quote(name)} is 0, but it has been "
            f"fitted as available there. If it was not, pass available={{{quote(label)}: "
            f"{quote(name)}}}.",
            ValueWarning,
        )


def stray_values(sample: Sample, table: Table, features: Features) -> Iterator[Note]:
    """A code such as 99999 on a few available rows can decide a coefficient or a mean alone."""
    for name in features.variables:
        factors = features.factors_of(name)
        codes = {factor.code for factor in factors if factor.levels is None}
        if not codes or (column := tidy(table.holder_of(name).column(name))).dtype.kind != "f":
            continue
        values = column.to_numpy()
        if not len(_codes(values, values[:: len(values) // _PROBED_ROWS + 1])):
            continue
        # Only the rows on which the variable reaches utility count.
        enters = [bool(codes.intersection(dict(c.pieces))) for c in features.columns]
        values = tidy(table.column(name)).to_numpy()[sample.source]
        values = np.where(sample.columns(np.flatnonzero(enters)).any(axis=1), values, np.nan)
        if len(found := _codes(values, values)):
            apart = np.isin(values, found)
            cases = listing(sample.case_labels[np.unique(sample.sets.case[apart])])
            rest = values[~apart]
            yield Note(
                f"{quote(name)} is {' or '.join(f'{code:.10g}' for code in found)} in the cases "
                f"{cases}, and elsewhere at least {np.nanmin(rest):.4g} and at most "
                f"{np.nanmax(rest):.4g}. It has been fitted as a real value. If it is a code, make "
                "it NaN for missing, or pass available= for unavailable.",
                ValueWarning,
                cases,
            )


def _codes(values: Array, probe: Array) -> Array:
    """The few values at either end that stand apart from the others, of which these are some."""
    probe, counts = np.unique(probe[np.isfinite(probe)], return_counts=True)
    ends, repeated = np.array([values.min(), values.max()]), probe[counts > 1]
    if np.isnan(ends).any():
        ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    probe = np.union1d(probe, ends[np.isfinite(ends)])
    if len(probe) < 3:
        return probe[:0]
    far = _far_codes(values, probe, repeated)
    return np.union1d(far, _negative_codes(np.setdiff1d(probe, far), repeated))


def _far_codes(values: Array, probe: Array, repeated: Array) -> Array:
    by_size, found = probe[np.argsort(-np.abs(probe), kind="stable")], probe[:0]
    for number in range(1, min(_MOST_CODES, len(probe) - 2) + 1):
        top, others = by_size[:number], by_size[number:]
        ratio = abs(top[-1]) / abs(others[0])
        is_answer = others.tolist() in ([1, 0], [2, 1]) and np.isin(top, (7, 8, 9)).all()
        is_answer = is_answer and np.isin(values, top).mean() < 4 * _RARE
        is_nines = ratio >= _NINES_APART and all(map(_is_code, top)) and not _is_code(others[0])
        if is_answer or is_nines:
            found = top
        elif ratio >= _REPEATED_APART and not len(found):
            rows = np.isin(values, top).sum()
            is_repeated = np.isin(top, repeated).all() or rows >= 2 * number
            # The levels of a design may be far apart, but none of them is rare.
            is_odd = len(others) >= _LEAST_OTHERS or (
                rows < _RARE * len(values) and len(others) > 2
            )
            if is_odd and (is_repeated or ratio >= _SINGLE_APART**number):
                found = top
    return found


def _negative_codes(probe: Array, repeated: Array) -> Array:
    """A few whole numbers, such as -1 and -2, in a variable that is otherwise never negative."""
    negative, rest = probe[probe < 0], probe[probe >= 0]
    if not 0 < len(negative) <= _MOST_CODES or len(rest) < 2 or (negative % 1).any():
        return probe[:0]
    if all(map(_is_code, negative)) and not (
        len(rest) < _LEAST_OTHERS and np.isin(-negative, rest).all()
    ):
        return negative
    is_apart = rest[0] - negative[-1] > _NINES_APART * np.median(np.diff(rest))
    is_many = len(rest) >= _LEAST_OTHERS
    is_marked = np.isin(negative, repeated).any() or _is_code(negative[0])
    return negative if is_apart and is_many and is_marked else probe[:0]


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.15g}"))


def _stray_labels(sample: Sample) -> Iterator[Note]:
    """A rare label that appears just where a common one is absent is likely a slip for it."""
    sets, labels = sample.sets, sample.alternatives
    offers = np.bincount(sets.alt, minlength=len(labels))
    common = np.flatnonzero((offers < sets.n_cases) & (offers >= (1 - 4 * _RARE) * sets.n_cases))
    rare = np.flatnonzero(offers <= max(_RARE * sets.n_cases, 1))
    for j in rare[:50] if len(common) else ():
        cases = sets.case[sets.alt == j]
        for k in np.setdiff1d(common, sets.take(cases)[0].alt):
            is_alike = isinstance(labels[j], str) and is_slip_for(labels[j], labels[k])
            if is_alike or offers[j] + offers[k] == sets.n_cases:
                yield Note(
                    f"The alternative {quote(labels[j])} appears only in the cases "
                    f"{listing(sample.case_labels[cases])}, which lack {quote(labels[k])}. If it "
                    "is a slip for that label, correct it: it has been fitted as another "
                    "alternative.",
                    ValueWarning,
                    listing(sample.case_labels[cases]),
                )
                return
