"""The sample that a scenario describes."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._data.labels import as_list, position
from .._data.rows import Keys
from .._data.sample import Addition, Sample
from .._data.table import Table, tidy
from .._formula.design_info import ChoiceData, DesignInfo
from .._kernels.arrays import Array
from .._messages import Note, check_keywords, count, listing, quote, unknown, warn
from ..exceptions import DataError, SpecificationError
from .case_weights import with_case_weights
from .fitted import FittedModel
from .prediction import new_table


def changed_sample(
    fit: FittedModel,
    data: Any = None,
    scale: Any = None,
    remove: Any = None,
    replace_with: Any = None,
    add: Any = None,
) -> Sample:
    """Weighted like ``fit.population``."""
    design_info, additions = fit.spec.design_info, _read_additions(add, fit.spec.alternatives)
    choice_data, keys = fit.population, design_info.keys
    if data is not None:
        table, keys = new_table(design_info, fit.loaded, data, {})
        if design_info.censored and not design_info.has_outcome(table):
            raise DataError(
                "With within=, the scenario data needs the outcome, which says each case's group."
            )
        choice_data = design_info.read(table, keys, additions)
        warn(choice_data.notes)
        choice_data = with_case_weights(fit, choice_data, keys)
    sample = choice_data.sample
    if scale is not None or replace_with is not None or additions:
        sample = _edited(
            fit, choice_data, keys, additions, {"replace": replace_with, "scale": scale}
        )
    return sample if remove is None else _without(design_info, sample, as_list(remove))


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


def _edited(
    fit: FittedModel,
    choice_data: ChoiceData,
    keys: Keys,
    additions: list[Addition],
    edits: Mapping[str, Any],
) -> Sample:
    design_info, sample = fit.spec.design_info, choice_data.sample
    labels = (*fit.spec.alternatives, *(new.label for new in additions))
    labels += tuple(label for label in sample.alternatives if label not in labels)
    if not additions:
        variables = design_info.variables(choice_data)
        columns = _edited_columns(design_info, variables.column, sample.sets.alt, labels, edits)
        features = design_info.features.columns_of(columns)
        values = variables.some_values(features, {n: c.to_numpy() for n, c in columns.items()})
        if np.isfinite(values.sum()):
            return replace(sample, edits=(features, values))
    # New rows, and values that need a message, go through the whole reading.
    rows, alt = np.arange(sample.sets.n_rows), sample.sets.alt
    for new in additions:
        if not (alt == labels.index(new.label)).any():
            copied = np.flatnonzero(sample.sets.alt == new.like)
            rows = np.append(rows, copied)
            alt = np.append(alt, np.full(len(copied), labels.index(new.label)))
    order = np.argsort(sample.source[rows], kind="stable")
    rows, alt = rows[order], alt[order]
    table = Table(choice_data.table.frame.take(sample.source[rows]))
    columns = _edited_columns(
        design_info, lambda name: tidy(table.column(name)), alt, labels, edits, additions
    )
    for name, column in columns.items():
        table.frame[name] = column.array
    table.frame["<new case>"] = sample.case_labels[sample.sets.case[rows]]
    table.frame["<new alt>"] = pd.Categorical.from_codes(alt, pd.Index(labels, tupleize_cols=False))
    if keys.alt in design_info.features.variables:
        table.frame[keys.alt] = table.frame["<new alt>"].astype(object).infer_objects()
    edited = design_info.read(table, Keys("<new case>", "<new alt>"), additions, with_outcome=False)
    warn(edited.notes)
    cases = sample.case_labels.get_indexer(edited.sample.case_labels)
    person = None if sample.person is None else sample.person[cases]
    return replace(edited.sample, freq_weights=sample.weight[cases], person=person)


def _edited_columns(
    design_info: DesignInfo,
    original: Callable[[Any], pd.Series],
    alt: Array,
    labels: tuple[Any, ...],
    edits: Mapping[str, Any],
    additions: Sequence[Addition] = (),
) -> dict[Any, pd.Series]:
    columns: dict[Any, pd.Series] = {}
    for option, given in edits.items():
        if given is not None and not isinstance(given, Mapping):
            raise SpecificationError(
                f"{option} must look like {{'cost': {{'bus': 1.5}}}} or {{'cost': 1.5}}."
            )
        for name, amounts in (given or {}).items():
            if name not in (variables := design_info.features.variables):
                raise SpecificationError(
                    f"In {option}: {unknown('variable of the model', name, variables)}"
                )
            column = columns[name] if name in columns else original(name)
            if not isinstance(amounts, Mapping):
                columns[name] = _change(column, alt >= 0, amounts, option)
                continue
            for label, amount in amounts.items():
                rows = np.isin(alt, design_info.positions([label], labels, additions))
                column = _change(column, rows, amount, option)
            columns[name] = column
    return columns


def _change(column: pd.Series, rows: Array, amount: Any, option: str) -> pd.Series:
    is_number = isinstance(amount, numbers.Real) and np.isfinite(float(amount))
    if column.dtype.kind == "f" and is_number:
        return column.mask(rows, column * amount if option == "scale" else amount)
    if option == "scale" or column.dtype.kind == "f" or not np.isscalar(amount):
        raise SpecificationError(
            f"Cannot {option} {quote(column.name)} by {amount!r}: it needs a numeric column and "
            "one number."
        )
    return column.astype(object).mask(rows, amount)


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
