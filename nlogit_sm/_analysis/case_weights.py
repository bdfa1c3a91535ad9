"""The weight of each case in new data, as ``FittedModel.population`` has it for the sample."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._data.outcomes import read_amounts
from .._data.rows import Keys
from .._data.sample import Sample
from .._data.table import as_numbers
from .._formula.design_info import ChoiceData
from .._kernels.arrays import Array
from .._messages import Note, quote, warn
from ..exceptions import DataError
from .fitted import FittedModel


def with_case_weights(fit: FittedModel, choice_data: ChoiceData, keys: Keys) -> ChoiceData:
    """From the new data where it has them, and else from the estimation case of the same label."""
    design_info, sample = fit.spec.design_info, choice_data.sample
    known = np.full(sample.sets.n_cases, -1)
    if fit.loaded is not None:
        known = fit.sample.case_labels.get_indexer(sample.case_labels)
    weight = np.ones(sample.sets.n_cases)
    for name, kind in (
        (design_info.keys.freq_weights, "freq"),
        (design_info.keys.weights, "sampling"),
    ):
        if name is None:
            continue
        if choice_data.table.find(name) is not None:
            weight *= _own_weights(choice_data, name)
        elif (known >= 0).all():
            weight *= getattr(fit.sample, f"{kind}_weights")[known]
        else:
            raise DataError(
                "The model is weighted, and the new cases have no weights. "
                + choice_data.table.absence(name)
            )
    if design_info.kind == "counts":
        weight *= _market_sizes(fit, choice_data, keys, known)
    if not weight.any():
        raise DataError("Every case of the new data has the weight 0, so there is no mean.")
    return choice_data._replace(sample=replace(sample, freq_weights=weight, sampling_weights=None))


def _own_weights(choice_data: ChoiceData, name: str) -> Array:
    sets = choice_data.sample.sets
    per_row = as_numbers(choice_data.table.column(name).take(choice_data.sample.source), "weights")
    if not (np.isfinite(per_row) & (per_row >= 0)).all() or sets.differences(per_row).any():
        raise DataError(
            f"The weights {quote(name)} must be finite, at least 0, and the same down each case."
        )
    return per_row[sets.starts]


def _market_sizes(fit: FittedModel, choice_data: ChoiceData, keys: Keys, known: Array) -> Array:
    """A market keeps its size if its counts are as fitted, whatever rows it gained or lost."""
    design_info, sample, table = fit.spec.design_info, choice_data.sample, choice_data.table
    fitted = np.full(len(known), np.nan)
    if fit.loaded is not None:
        fitted = np.append(fit.sample.sets.total(fit.sample.observed), np.nan)[known]
    if design_info.has_outcome(table):
        offered = np.isin(np.arange(len(table)), sample.source)
        counts = read_amounts(design_info.outcome_of(table), "counts", offered)
        case = sample.case_labels.get_indexer(table.column(keys.case))
        given = (case >= 0) & ~np.isnan(counts)
        own = np.bincount(case[given], counts[given], len(known))
        is_new = np.bincount(case[given], minlength=len(known)) > 0
        if fit.loaded is not None:
            is_new &= (known < 0) | _differ(fit.sample, sample, counts[sample.source], known)
        fitted = np.where(is_new, own, fitted)
    if np.isnan(fitted).all():
        text = (
            f"The new cases have no {quote(design_info.outcome_name)} to give their market "
            "sizes, so each counts once. Add that column to weight them."
        )
        if fit.loaded is None or np.ptp(fit.sample.sets.total(fit.sample.observed)) > 1e-6:
            warn([Note(text, ValueWarning)])
        return np.ones(len(known))
    if np.isnan(fitted).any():
        raise DataError(
            f"Some new cases have no {quote(design_info.outcome_name)} to give their market sizes, "
            "while others have a size. Give every case its counts."
        )
    return fitted


def _differ(fitted: Sample, sample: Sample, counts: Array, known: Array) -> Array:
    """Which cases have another count than in the fit, on a row that both samples have."""
    size = len(sample.alternatives)
    rows = pd.Index(fitted.sets.case * size + fitted.sets.alt).get_indexer(
        sample.sets.spread(known) * size + sample.sets.alt
    )
    changed = (rows >= 0) & (np.abs(counts - fitted.observed[rows]) > 0)
    return np.bincount(sample.sets.case, changed) > 0
