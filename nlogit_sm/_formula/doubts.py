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
