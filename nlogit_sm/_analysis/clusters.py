"""Reading the user's clusters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._data.rows import case_groups
from .._formula.recipe import Reading
from .._kernels.arrays import Array


def read_clusters(reading: Reading, groups: Any) -> Array:
    """A code for each case, from a column name or from an array by row or by case."""
    sample, table = reading.sample, reading.table
    by_case = pd.api.types.is_list_like(groups) and np.shape(groups) == (sample.sets.n_cases,)
    if by_case and len(groups) != len(table):
        column = pd.Series(groups, name="groups")
        if (
            isinstance(groups, pd.Series)
            and column.index.is_unique
            and sample.case_labels.isin(column.index).all()
        ):
            column = column.reindex(sample.case_labels)
        column = column.take(sample.sets.case)
    else:
        column = table.resolve("groups", groups).take(sample.source)
    return case_groups(column, sample.sets, sample.case_labels, "cluster")[0]
