"""The base's cases in a scenario: from a changed frame, with edits, and with other alternatives."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from .._data.labels import as_list, position
from .._data.sample import Addition, Sample
from .._formula.design_info import DesignInfo
from .._kernels.arrays import Array
from .._messages import Note, check_keywords, count, listing, quote, warn
from ..exceptions import DataError, SpecificationError
from .edits import Edits, edited
from .fitted import FittedModel
from .population import Population
from .population_sources import of_cases, read_cases, row_matches


def in_scenario(
    fit: FittedModel,
    base: Population,
    data: Any = None,
    edits: Edits | None = None,
    remove: Any = None,
    add: Any = None,
) -> Population:
    """The base's cases after a change. ``data`` is a changed frame, on which the rest applies."""
    design_info, additions = fit.spec.design_info, _read_additions(add, fit.spec.alternatives)
    changed = base
    if data is not None:
        changed = _beside(base, of_cases(fit, read_cases(fit, data, additions), base))
        changed = replace(changed, notes=_differences(base.sample, changed.sample))
        changed = edited(fit, changed, {"at": base.at})
        if base.at:
            _warn_if_overwritten(base, changed)
    changed = edited(fit, changed, edits or {}, additions)
    if remove is None:
        return changed
    return changed.with_sample(_without(design_info, changed.sample, as_list(remove)))


def _warn_if_overwritten(base: Population, changed: Population) -> None:
    def gaps(old: Sample, new: Sample) -> Array:
        rows, every = row_matches(new, old), np.arange(old.values.shape[1])
        return ~np.isclose(old.columns(every)[rows], new.columns(every))[rows >= 0]

    given, left = (
        gaps(base.observed.sample, changed.observed.sample),
        gaps(base.sample, changed.sample),
    )
    if (given.sum(axis=0) > left.sum(axis=0)).any():
        text = (
            "at= sets variables in the changed frame too, and so undoes some of its changes. To "
            "change a set variable, use replace=, scale= or shift=."
        )
        warn([Note(text, ValueWarning)])


def _beside(base: Population, changed: Population) -> Population:
    """With each case's segment and draws as in the base."""
    old, new = base.sample, changed.sample
    known = old.case_labels.get_indexer(new.case_labels)
    if (known < 0).any() and old.segment is not None:
        raise DataError(
            "by= follows each case from the base, which lacks "
            f"{listing(new.case_labels[known < 0])}. Pass those people as population= too."
        )
    if (known >= 0).all():
        person = None if old.person is None else old.person[known]
        segment = None if old.segment is None else old.segment[known]
        new = replace(new, person=person, segment=segment, n_segments=old.n_segments)
    return replace(changed.with_sample(new), segments=base.segments, setting=base.setting)


def _differences(base: Sample, changed: Sample) -> list[Note]:
    """Then a scenario's change is not only that of the variables. New alternatives are meant."""
    known = base.case_labels.get_indexer(changed.case_labels)
    is_old = changed.sets.alt < len(base.alternatives)
    if (known < 0).any() or len(known) != base.sets.n_cases:
        text = (
            f"The scenario has other cases than its base ({len(known):,} against "
            f"{base.sets.n_cases:,}, with {(known >= 0).sum():,} in both), so the change includes "
            "the difference between those people. To compare the same people, pass them, "
            "unchanged, as population=."
        )
    elif (
        not np.array_equal(base.sets.take(known)[0].alt, changed.sets.alt[is_old])
        or (base.sets.sizes[known] != changed.sets.total(1 * is_old)).any()
    ):
        text = (
            "The scenario has other choice sets than its base, so the change includes that "
            "difference. If the base's sets were sampled or are not the ones meant, pass the "
            "unchanged ones as population=."
        )
    else:
        return []
    return [Note(text, ValueWarning)]


def _read_additions(add: Any, alternatives: tuple[Any, ...]) -> list[Addition]:
    if add is None:
        return []
    if not isinstance(add, Mapping):
        raise SpecificationError("add must look like {'red bus': {'like': 'bus'}}.")
    additions = []
    for label, spec in add.items():
        spec = spec if isinstance(spec, Mapping) else {"like": spec}
        check_keywords("add", spec, ("like", "nest", "lambda"))
        if label in alternatives:
            raise SpecificationError(
                f"{quote(label)} is already an alternative. Give the new one its own label."
            )
        lam = spec.get("lambda")
        if lam is not None and not (isinstance(lam, numbers.Real) and 0 < float(lam) < np.inf):
            raise SpecificationError(f"The lambda of {quote(label)} must be positive, not {lam!r}.")
        if "like" not in spec:
            raise SpecificationError(
                f"Say which alternative {quote(label)} takes its coefficients from, with 'like'."
            )
        additions.append(
            Addition(
                label, position(spec["like"], alternatives), spec.get("nest"), spec.get("lambda")
            )
        )
    return additions


def _without(design_info: DesignInfo, sample: Sample, labels: list[Any]) -> Sample:
    kept = sample.keep_rows(
        ~np.isin(
            sample.sets.alt, design_info.positions(labels, sample.alternatives, sample.additions)
        )
    )
    if not kept.sets.n_cases:
        raise SpecificationError(f"Removing {listing(labels)} leaves nothing to choose.")
    if stranded := sample.sets.n_cases - kept.sets.n_cases:
        text = (
            f"Removing {listing(labels)} leaves {count(stranded, 'case')} with no alternative; "
            "they choose nothing."
        )
        warn([Note(text, ValueWarning)])
    return kept
