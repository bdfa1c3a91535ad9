"""A fitted model as it bears on some of its cases, or markets."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..._data.labels import as_list, label_index
from ..._data.table import as_frame
from ..._formula.design_info import DesignInfo
from ..._messages import unknown
from ..._numerics.arrays import Array
from ..._numerics.choice_sets import ChoiceSets
from ...exceptions import SpecificationError
from ..fitted import FittedModel, require
from .near_misses import refuse_changes_as_data
from .variable_kinds import Kinds


def find_cases(labels: pd.Index, wanted: Any, noun: str) -> Array:
    """Their places, in rising order. A tuple may be one label, made of several columns."""
    is_one = isinstance(wanted, tuple) and str(wanted) in labels
    listed = [
        str(tuple(each)) if is_list_like(each) else each
        for each in ([wanted] if is_one else as_list(wanted))
    ]
    places = labels.get_indexer(label_index(listed))
    if not len(places) or (places < 0).any():
        absent = listed[places.argmin()] if listed else wanted
        raise SpecificationError(f"In case: {unknown(noun, absent, labels.tolist())}")
    return np.unique(places)


def narrowed(fit: FittedModel, case: Any, population: Any = None) -> FittedModel:
    """On markets it has their own products alone, so that its tables are no larger than that."""
    design_info = fit.spec.design_info
    if case is not None and population is not None:
        raise SpecificationError(
            "case= picks from the estimation data, so pass it or population=, and not both."
        )
    if design_info.has_outside and population is not None and fit.loaded is not None:
        labels = design_info.table_of(population).column(design_info.keys.case)
        case = fit.sample.case_labels[fit.sample.case_labels.isin(labels)].tolist() or None
    if case is None:
        return fit
    noun = "market" if design_info.has_outside else "case"
    part, spec = fit.choice_data.of_cases(find_cases(fit.sample.case_labels, case, noun)), fit.spec
    Kinds(fit, fit.choice_data).learn_all()
    if design_info.has_outside:
        used, alt = np.unique(part.sample.sets.alt, return_inverse=True)
        products = tuple(design_info.alternatives[j] for j in used)
        design_info = replace(design_info, alternatives=products, slots=design_info.slots[:, used])
        sets, spec = (
            ChoiceSets(part.sample.sets.offsets, alt),
            spec.with_parts(design_info=design_info),
        )
        part = part._replace(
            sample=replace(part.sample, sets=sets, alternatives=products, layout=design_info.layout)
        )
    return replace(
        fit,
        spec=spec,
        loaded=replace(require(fit.loaded), choice_data=part, spec=spec),
        fit_options=replace(fit.fit_options, cluster=None),
        facts=dict(fit.facts),
        learn=partial(_of_the_whole, fit),
    )


def _of_the_whole(whole: FittedModel, part: FittedModel, name: str) -> Any:
    return whole.fact(name)


def rows_of_cases(design_info: DesignInfo, frame: Any, labels: pd.Index) -> Any:
    """Of a changed frame, which may have all the cases."""
    if frame is None:
        return None
    refuse_changes_as_data(design_info, frame)
    table = design_info.table_of(frame)
    rows = np.flatnonzero(labels.get_indexer(table.column(design_info.keys.case)) >= 0)
    return as_frame(frame).take(np.unique(table.given_row(rows)))
