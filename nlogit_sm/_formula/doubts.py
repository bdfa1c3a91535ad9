"""Data that can be fitted, but is probably not what the user meant."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from .._data.labels import fold
from .._data.sample import Sample
from .._messages import Note, listing, near_match, quote
from .features import Column

# An alternative is rare if at most this share of the cases offer it.
_RARE = 0.05
# A value stands apart if it is this many times all the others, of which there are this many.
_APART, _LEAST_OTHERS = 1_000, 10
_PROBED_ROWS = 2_000


def doubts(sample: Sample, columns: Sequence[Column]) -> Iterator[Note]:
    for column, value in zip(columns, sample.values.T, strict=True):
        if column.part == "case" and np.abs(sample.sets.differences(value)).max() > 1e-9 * np.ptp(
            value
        ):
            yield Note(
                f"{quote(column.name)} is in the case-specific part but varies within cases, so "
                "the fit depends on the base. Put it first for one coefficient, or after the "
                "second bar for one per alternative.",
                SpecificationWarning,
            )
    if sample.freq_weights is not None and (sample.freq_weights % 1).any():
        yield Note(
            "freq_weights count identical cases, but some are not whole numbers. For sampling "
            "weights pass weights=, or the standard errors will be wrong.",
            ValueWarning,
        )
    yield from _stray_labels(sample)
    yield from _stray_values(sample, columns)


def _stray_values(sample: Sample, columns: Sequence[Column]) -> Iterator[Note]:
    """A code such as 999999 on one available row can decide a coefficient alone."""
    values = sample.values
    # Reducing long rows is several times faster than reducing a narrow matrix.
    whole = len(values) - len(values) % _PROBED_ROWS
    parts = (
        values[:whole].reshape(whole // _PROBED_ROWS, _PROBED_ROWS, len(columns)),
        values[None, whole:],
    )
    ends = [end(part, axis=0, initial=0) for part in parts for end in (np.min, np.max)]
    for column, value, top in zip(
        columns, values.T, np.abs(np.vstack(ends)).max(axis=0), strict=True
    ):
        probe = np.abs(value[:: len(value) // _PROBED_ROWS + 1])
        others = np.unique(probe[probe < top])
        if len(others) < _LEAST_OTHERS or top < _APART * others[-1]:
            continue
        apart = np.abs(value) == top
        if top >= _APART * (rest := np.abs(value[~apart]).max()):
            cases = sample.case_labels[np.unique(sample.sets.case[apart])]
            yield Note(
                f"{quote(column.name)} is {value[apart][0]:.10g} in the cases {listing(cases)}, "
                f"and elsewhere at most {rest:.4g} in size. It has been fitted as a real value. If "
                "it is a code, make it NaN for missing, or pass available= for unavailable.",
                ValueWarning,
            )


def _stray_labels(sample: Sample) -> Iterator[Note]:
    """A rare label that appears just where a common one is absent is likely a slip for it."""
    sets, labels = sample.sets, sample.alternatives
    offers = np.bincount(sets.alt, minlength=len(labels))
    common = np.flatnonzero((offers < sets.n_cases) & (offers >= (1 - 4 * _RARE) * sets.n_cases))
    rare = np.flatnonzero(offers <= max(_RARE * sets.n_cases, 1))
    for j in rare[:50] if len(common) else ():
        cases = sets.case[sets.alt == j]
        for k in np.setdiff1d(common, sets.take(cases)[0].alt):
            is_text = isinstance(labels[j], str)
            is_alike = is_text and (
                fold(labels[k]) in fold(labels[j]) or near_match(labels[j], [labels[k]])
            )
            if is_alike or offers[j] + offers[k] == sets.n_cases:
                yield Note(
                    f"The alternative {quote(labels[j])} appears only in the cases "
                    f"{listing(sample.case_labels[cases])}, which lack {quote(labels[k])}. If it "
                    "is a slip for that label, correct it: it has been fitted as another "
                    "alternative.",
                    ValueWarning,
                )
                return
