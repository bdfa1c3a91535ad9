"""The sample that a scenario describes."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._data.labels import as_list, position
from .._data.rows import Keys
from .._data.sample import Addition, Sample
from .._data.table import Table, as_numbers, tidy
from .._formula.recipe import Reading
from .._kernels.arrays import Array
from .._messages import Note, check_keywords, count, listing, quote, unknown, warn
from ..exceptions import DataError, SpecificationError
from .fit import Fit
from .prediction import new_table


def choices_per_case(fit: Fit) -> Array:
    """The weighted number of choices that each estimation case makes."""
    return fit.sample.weight * fit.sample.sets.total(fit.family.first_choices(fit.sample))


def base_sample(fit: Fit) -> Sample:
    """The estimation sample, weighted by its numbers of choices."""
    return replace(fit.sample, freq_weights=choices_per_case(fit), sampling_weights=None)


def changed_sample(
    fit: Fit,
    data: Any = None,
    scale: Any = None,
    remove: Any = None,
    replace_with: Any = None,
    add: Any = None,
) -> Sample:
    """Weighted like ``base_sample``."""
    recipe, additions = fit.family.recipe, _read_additions(add, fit.family.alternatives)
    reading, keys, sample = fit.reading, recipe.keys, base_sample(fit)
    if data is not None:
        table, keys = new_table(recipe, fit.loaded, data, {})
        if recipe.censored and not all(
            table.find(n) is not None for n in recipe.outcome.inputs.values()
        ):
            raise DataError(
                "With within=, the scenario data needs the outcome, which says each case's group."
            )
        reading = recipe.read(table, keys, additions)
        warn(reading.notes)
        sample = replace(reading.sample, freq_weights=new_weights(fit, reading))
    if scale is not None or replace_with is not None or additions:
        frame = _edit(fit, reading, keys, additions, scale, replace_with)
        edited = recipe.read(Table(frame), Keys(keys.case, keys.alt), additions, with_outcome=False)
        warn(edited.notes)
        cases = sample.case_labels.get_indexer(edited.sample.case_labels)
        person = None if sample.person is None else sample.person[cases]
        sample = replace(edited.sample, freq_weights=sample.weight[cases], person=person)
    return sample if remove is None else _without(sample, as_list(remove))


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


def new_weights(fit: Fit, reading: Reading) -> Array:
    """From the new data where it has them, and else from the estimation case of the same label."""
    recipe, sample, table = fit.family.recipe, reading.sample, reading.table
    known = fit.sample.case_labels.get_indexer(sample.case_labels)
    totals = fit.sample.sets.total(fit.family.first_choices(fit.sample))
    weight = np.ones(sample.sets.n_cases)
    for name, fitted in (
        (recipe.keys.freq_weights, fit.sample.freq_weights),
        (recipe.keys.weights, fit.sample.sampling_weights),
    ):
        if fitted is None:
            continue
        if table.find(name) is not None:
            per_row = as_numbers(table.column(name).take(sample.source), "weights")
            if (
                not (np.isfinite(per_row) & (per_row >= 0)).all()
                or sample.sets.differences(per_row).any()
            ):
                raise DataError(
                    f"The weights {quote(name)} must be finite, at least 0, and the same down "
                    "each case."
                )
            weight *= per_row[sample.sets.starts]
        elif (known >= 0).all():
            weight *= fitted[known]
        else:
            raise DataError(
                f"The model is weighted, and the new cases have no weights. {table.absence(name)}"
            )
    if recipe.kind != "counts":
        return weight
    if (known >= 0).all():
        return weight * totals[known]
    if (
        not recipe.outcome.is_column
        or table.find(name := next(iter(recipe.outcome.inputs.values()))) is None
    ):
        return weight
    return weight * sample.sets.total(
        np.nan_to_num(as_numbers(table.column(name).take(sample.source), "counts"))
    )


def _edit(
    fit: Fit, reading: Reading, keys: Keys, additions: list[Addition], scale: Any, replace_with: Any
) -> pd.DataFrame:
    sample, variables = reading.sample, fit.family.recipe.features.variables
    rows, alt = np.arange(sample.sets.n_rows), sample.sets.alt
    labels = (*fit.family.alternatives, *(new.label for new in additions))
    labels += tuple(label for label in sample.alternatives if label not in labels)
    for new in additions:
        if not (alt == labels.index(new.label)).any():
            copied = np.flatnonzero(sample.sets.alt == new.like)
            rows, alt = (
                np.append(rows, copied),
                np.append(alt, np.full(len(copied), labels.index(new.label))),
            )
    order = np.argsort(sample.source[rows], kind="stable")
    rows, alt = rows[order], alt[order]
    columns = {
        name: tidy(reading.table.column(name).take(sample.source[rows]).reset_index(drop=True))
        for name in variables
    }
    for option, given in (("replace", replace_with), ("scale", scale)):
        if given is not None and not isinstance(given, Mapping):
            raise SpecificationError(
                f"{option} must look like {{'cost': {{'bus': 1.5}}}} or {{'cost': 1.5}}."
            )
        for name, amounts in (given or {}).items():
            if name not in variables:
                raise SpecificationError(
                    f"In {option}: {unknown('variable of the model', name, variables)}"
                )
            pairs = (
                amounts.items()
                if isinstance(amounts, Mapping)
                else [(label, amounts) for label in labels]
            )
            for label, amount in pairs:
                columns[name] = _change(
                    columns[name], alt == position(label, labels), amount, option
                )
    columns[keys.case] = pd.Series(sample.case_labels[sample.sets.case[rows]])
    columns[keys.alt] = pd.Series(
        pd.Categorical.from_codes(alt, pd.Index(labels, tupleize_cols=False))
    )
    return pd.DataFrame(columns)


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


def _without(sample: Sample, labels: list[Any]) -> Sample:
    kept = sample.keep_rows(
        ~np.isin(sample.sets.alt, [position(label, sample.alternatives) for label in labels])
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
