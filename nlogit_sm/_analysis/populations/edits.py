"""The same cases in a scenario: from a changed frame, with edits, and with other alternatives."""

from __future__ import annotations

import contextlib
import numbers
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._data.choice_data import ChoiceData
from ..._data.labels import as_list, label_index, position
from ..._data.rows import Keys
from ..._data.sample import Addition, Sample
from ..._data.table import Table, tidy
from ..._formula.design_info import DesignInfo
from ..._messages import Note, check_keywords, count, listing, quote, unknown, warn
from ..._numerics.arrays import Array
from ..._numerics.choice_sets import ChoiceSets
from ...exceptions import DataError, SpecificationError
from ..fitted import FittedModel
from .near_misses import change_meant, refuse_amounts_as_additions, refuse_changes_as_data
from .population import Population, of_cases, read_cases, row_matches
from .variable_kinds import Kinds, warn_of_pooled_terms

_PROBED_ROWS = 200

# Each option, such as "scale", with the changes that it asks for. They apply in this order.
Edits = Mapping[str, Any]


def in_scenario(
    fit: FittedModel,
    base: Population,
    data: Any = None,
    edits: Edits | None = None,
    remove: Any = None,
    add: Any = None,
) -> Population:
    """The base's cases after a change. ``data`` is a changed frame, on which the rest applies."""
    design_info, additions = fit.spec.design_info, _read_additions(add, fit.spec.design_info)
    refuse_changes_as_data(design_info, data)
    changed = base
    if data is not None:
        new = read_cases(fit, data, additions)
        if design_info.wide is not None and not design_info.wide.has_ids:
            _refuse_renumbered_rows(base.observed, new)
        changed = _beside(
            base, of_cases(fit, _with_the_bases_controls(design_info, base.sample, new), base)
        )
        changed = replace(changed, notes=_differences(base.sample, changed.sample))
        changed = edited(fit, changed, {"at": base.at})
        if base.at:
            _warn_if_overwritten(base, changed)
    changed = edited(fit, changed, edits or {}, additions)
    if remove is None:
        return changed
    return changed.with_sample(_without(design_info, changed.sample, as_list(remove)))


def _with_the_bases_controls(design_info: DesignInfo, base: Sample, new: ChoiceData) -> ChoiceData:
    """In a market that the fit never saw, they would otherwise follow the changed prices."""
    if design_info.control is None or base.held is None:
        return new
    sample = new.sample
    like = np.where(sample.like < 0, np.arange(len(sample.like)), sample.like)
    rows = row_matches(
        replace(sample, sets=ChoiceSets(sample.sets.offsets, like[sample.sets.alt])), base
    )
    return design_info.with_quality(
        new, np.where(rows[:, None] < 0, np.asarray(sample.held), base.held[rows])
    )


def _refuse_renumbered_rows(base: ChoiceData, changed: ChoiceData) -> None:
    """Without ids, the index pairs each case with itself, and sorting or merging may renew it."""
    known = base.sample.case_labels.get_indexer(changed.sample.case_labels)
    if len(known) != base.sample.sets.n_cases or (known < 0).any():
        return

    def by_case(data: ChoiceData, name: Any) -> Array:
        rows = data.table.given_row(data.sample.source[data.sample.sets.starts])
        column = tidy(data.table.given.column(name).take(rows))
        return pd.util.hash_pandas_object(column, index=False).to_numpy()

    moved, kept = list[Any](), list[Any]()
    for name in base.table.given.names:
        with contextlib.suppress(DataError, TypeError):  # it is gone, or holds lists
            old, new = by_case(base, name)[known], by_case(changed, name)
            if (old != old[0]).any() and np.array_equal(np.sort(old), np.sort(new)):
                (kept if (old == new).all() else moved).append(name)
    if len(moved) > bool(kept):
        raise DataError(
            f"The changed frame has the base's values of {listing(moved)} under other index "
            "labels, so its rows seem to have been renumbered. Each case is paired with itself by "
            "that label. Keep the index when you sort or merge, or give the model a column of ids, "
            "as in case='id', varying={}."
        )


def _warn_if_overwritten(base: Population, changed: Population) -> None:
    def gaps(old: Sample, new: Sample) -> Array:
        rows, every = row_matches(new, old), np.arange(old.n_columns)
        return ~np.isclose(old.columns(every)[rows], new.columns(every))[rows >= 0]

    given = gaps(base.observed.sample, changed.observed.sample)
    left = gaps(base.sample, changed.sample)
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


def _read_additions(add: Any, design_info: DesignInfo) -> list[Addition]:
    if add is None:
        return []
    if not isinstance(add, Mapping):
        raise SpecificationError("add must look like {'red bus': {'like': 'bus'}}.")
    refuse_amounts_as_additions(design_info, add)
    additions, alternatives = [], design_info.alternatives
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
    if design_info.has_outside and len(
        empty := sample.case_labels.difference(kept.case_labels, sort=False)
    ):
        raise SpecificationError(
            f"Removing {listing(labels)} leaves no product in the market {listing(empty)}. Pick "
            "the other markets with case=."
        )
    if stranded := sample.sets.n_cases - kept.sets.n_cases:
        text = (
            f"Removing {listing(labels)} leaves {count(stranded, 'case')} with no alternative; "
            "they choose nothing."
        )
        warn([Note(text, ValueWarning)])
    return kept


def edited(
    fit: FittedModel, population: Population, edits: Edits, additions: Sequence[Addition] = ()
) -> Population:
    edits = {option: given for option, given in edits.items() if given is not None}
    if not edits and not additions:
        return population
    changed = _apply(fit.spec.design_info, population, edits, additions)
    names = list(dict.fromkeys(name for given in edits.values() for name in given))
    warn_of_pooled_terms(fit, None if additions else names)
    _warn_of_two_levels_at_once(fit, changed, names)
    return changed


def _warn_of_two_levels_at_once(fit: FittedModel, population: Population, names: list[Any]) -> None:
    """Setting one dummy of a category leaves the others as they were."""
    table, rows = population.choice_data.table, population.sample.source

    def is_on(name: Any) -> Array:
        return table.column(name).take(rows).isin([1]).to_numpy()

    kinds = Kinds(fit, population.observed)
    for name in names:
        if not table.column(name).take(rows[:_PROBED_ROWS]).dropna().isin([0, 1]).all():
            continue
        if both := [
            each for each in kinds.rivals(name).certain if (is_on(name) & is_on(each)).any()
        ]:
            text = (
                f"{quote(name)} is never 1 beside {listing(both)} in the estimation data, but here "
                "it is. If they are levels of one category, set the others to 0 as well."
            )
            warn([Note(text, ValueWarning)])


def _apply(
    design_info: DesignInfo, population: Population, edits: Edits, additions: Sequence[Addition]
) -> Population:
    choice_data, sample = population.choice_data, population.sample
    labels = (*design_info.alternatives, *(new.label for new in additions))
    labels = tuple(dict.fromkeys([*labels, *sample.alternatives]))
    variables = design_info.variables(choice_data)
    if not additions:
        columns = _edited_columns(design_info, variables.column, sample.sets.alt, labels, edits)
        features = design_info.features.columns_of(columns)
        features = features if sample.edits is None else np.union1d(features, sample.edits[0])
        values = variables.values({n: c.array for n, c in columns.items()}, features)
        if np.isfinite(values.sum()):
            place = np.zeros(len(choice_data.table), dtype=np.intp)
            place[sample.source] = np.arange(sample.sets.n_rows)
            table = choice_data.table.with_columns({n: c.take(place) for n, c in columns.items()})
            sample = replace(sample, edits=(features, values))
            return replace(population, choice_data=choice_data._replace(sample=sample, table=table))
    # New rows, and values that need a message, go through the whole reading.
    rows, alt = _with_new_rows(sample, labels, additions)

    def original(name: Any) -> pd.Series:
        return variables.column(name).take(rows)

    columns = _edited_columns(design_info, original, alt, labels, edits, additions)
    columns["<new case>"] = pd.Series(sample.case_labels[sample.sets.case[rows]])
    columns["<new alt>"] = pd.Series(pd.Categorical.from_codes(alt, label_index(labels)))
    if choice_data.keys.alt in design_info.features.variables:
        columns[choice_data.keys.alt] = columns["<new alt>"].astype(object).infer_objects()
    table = Table(choice_data.table.long_frame(sample.source[rows])).with_columns(columns)
    held = None if sample.held is None else sample.held[rows]
    found = design_info.read(table, Keys("<new case>", "<new alt>"), additions, False, held)
    warn(found.notes)
    cases = sample.take(sample.case_labels.get_indexer(found.sample.case_labels))
    sample = replace(
        found.sample,
        freq_weights=cases.weight,
        person=cases.person,
        segment=cases.segment,
        n_segments=cases.n_segments,
    )
    return replace(population, choice_data=found._replace(sample=sample))


def _with_new_rows(
    sample: Sample, labels: tuple[Any, ...], additions: Sequence[Addition]
) -> tuple[Array, Array]:
    """The row that each copies, and its alternative, in the order of the table."""
    rows, alt = np.arange(sample.sets.n_rows), sample.sets.alt
    for new in additions:
        if not (alt == labels.index(new.label)).any():
            copied = np.flatnonzero(sample.sets.alt == new.like)
            rows = np.append(rows, copied)
            alt = np.append(alt, np.full(len(copied), labels.index(new.label)))
    order = np.argsort(sample.source[rows], kind="stable")
    return rows[order], alt[order]


def _edited_columns(
    design_info: DesignInfo,
    original: Callable[[Any], pd.Series],
    alt: Array,
    labels: tuple[Any, ...],
    edits: Edits,
    additions: Sequence[Addition] = (),
) -> dict[Any, pd.Series]:
    columns: dict[Any, pd.Series] = {}
    for option, given in edits.items():
        if not isinstance(given, Mapping):
            raise SpecificationError(
                f"{option} must look like {{'cost': {{'bus': 1.5}}}} or {{'cost': 1.5}}."
            )
        for name, amounts in given.items():
            if name not in (variables := design_info.features.variables):
                raise SpecificationError(
                    f"In {option}: {unknown('variable of the model', name, variables)} "
                    f"{change_meant(design_info, option, name, amounts)}".strip()
                )
            if name in getattr(design_info.quality, "nests", ()):
                raise SpecificationError(
                    f"{quote(name)} also says which nest a product is in. To move both, change it "
                    "in the frame, and pass that as the scenario's data."
                )
            column = columns[name] if name in columns else original(name)
            if not isinstance(amounts, Mapping):
                column = _change(column, alt >= 0, amounts, option)
            for label, amount in amounts.items() if isinstance(amounts, Mapping) else ():
                rows = np.isin(alt, design_info.positions([label], labels, additions))
                column = _change(column, rows, amount, option)
            _refuse_unknown_levels(design_info, name, amounts)
            columns[name] = column
    return columns


def _refuse_unknown_levels(design_info: DesignInfo, name: Any, amounts: Any) -> None:
    """A utility function's labels are kept as codes, so only those that were seen can be set."""
    for factor in design_info.features.raw_factors_of(name):
        for amount in amounts.values() if isinstance(amounts, Mapping) else [amounts]:
            if factor.levels is not None and amount not in factor.levels:
                raise SpecificationError(
                    f"{quote(name)} cannot be set to {quote(amount)} in a utility function, which "
                    "keeps only the few levels of the fit. Change the frame itself, and pass that."
                )


def _change(column: pd.Series, rows: Array, amount: Any, option: str) -> pd.Series:
    is_number = isinstance(amount, (numbers.Real, np.bool_)) and np.isfinite(float(amount))
    if column.dtype.kind == "f" and is_number:
        moved = {"scale": operator.mul, "shift": operator.add}.get(option)
        return column.mask(rows, moved(column, amount) if moved else float(amount))
    if option in ("scale", "shift") or column.dtype.kind == "f" or is_list_like(amount):
        raise SpecificationError(
            f"{option}= cannot change {quote(column.name)} by {amount!r}: it needs a numeric "
            "column and one number."
        )
    if column.dtype == bool and amount in (0, 1):
        return column.mask(rows, bool(amount))
    is_category = amount in getattr(column.dtype, "categories", ())
    return (column if is_category else column.astype(object)).mask(rows, amount)
