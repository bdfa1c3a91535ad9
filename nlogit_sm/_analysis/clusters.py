"""Reading the user's clusters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._data.labels import sort_labels
from .._data.rows import case_groups
from .._formula.design_info import ChoiceData
from .._kernels.arrays import Array
from ..exceptions import DataError


def read_clusters(choice_data: ChoiceData, case: Any, groups: Any) -> Array:
    """A code for each case, from a column name or from an array by row or by case."""
    sample, table = choice_data.sample, choice_data.table
    is_flat = pd.api.types.is_list_like(groups) and np.ndim(groups) == 1
    is_flat = is_flat and not table.lists_columns(groups)
    column = _by_case(choice_data, case, groups) if is_flat and not table.fits(groups) else None
    if column is None:
        column = table.resolve("groups", groups).take(sample.source)
    else:
        column = column.rename("groups").take(sample.sets.case)
    return case_groups(column, sample.sets, sample.case_labels, "cluster")[0]


def _by_case(choice_data: ChoiceData, case: Any, groups: Any) -> pd.Series | None:
    """In the order of the cases, if every likely reading of the array gives the same clusters."""
    labels, table = choice_data.sample.case_labels, choice_data.table
    if len(groups) == len(table):
        return None
    column = groups if isinstance(groups, pd.Series) else pd.Series(np.asarray(groups))
    readings = []
    if column is groups and column.index.is_unique and labels.isin(column.index).all():
        readings.append(column.reindex(labels))
        # An unnamed index of integers may number the entries, or the frame's rows.
        if column.index.name == case or column.index.dtype.kind not in "iu":
            return readings[0]
    if len(column) == len(labels):
        readings.append(column)
        if column.index.equals(pd.RangeIndex(len(column))):
            order = getattr(table.column(case).dtype, "categories", None)
            order = pd.Index(sort_labels(labels)) if order is None else order[order.isin(labels)]
            readings.append(column.take(order.get_indexer(labels)))
    if len({pd.factorize(each)[0].tobytes() for each in readings}) > 1:
        raise DataError(
            "groups has one entry for each case, but its order is not clear: the cases do not "
            "appear in sorted order. Pass a column name, an array with an entry for each row, or "
            f"a Series indexed by case, such as data.groupby({case!r})['group'].first()."
        )
    return readings[0] if readings else None
