"""The array constructor's arguments as a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.rows import Keys
from .._data.table import Table, as_frame, as_numbers
from ..exceptions import DataError


def table_of_arrays(
    endog: Any, exog: Any, options: Mapping[str, Any]
) -> tuple[Table, Any, list[Any]]:
    """The table, the outcome's column, and the design's columns."""
    if isinstance(exog, pd.Series):
        frame = exog.to_frame("x1" if exog.name is None else exog.name)
    elif hasattr(exog, "columns"):
        frame = as_frame(exog)
    elif np.ndim(exog) in (1, 2):
        values = np.array(exog).reshape(len(exog), -1)
        names = getattr(getattr(exog, "design_info", None), "column_names", None)
        index = endog.index if isinstance(endog, pd.Series) and len(endog) == len(values) else None
        frame = pd.DataFrame(values, index, names or [f"x{i + 1}" for i in range(values.shape[1])])
    else:
        raise DataError(
            "exog must have a row for each case and alternative, but its shape is "
            f"{np.shape(exog)}."
        )
    keys = [key for key in map(options.get, Keys._fields) if not pd.api.types.is_list_like(key)]
    table, columns = Table(frame), [name for name in frame.columns if name not in keys]
    if not pd.api.types.is_list_like(endog):
        raise DataError(
            "endog must be an array with the outcome of each row. For column names, use "
            "from_formula."
        )
    name = getattr(endog, "name", None) or "y"
    return table, table.attach("endog", endog, "<endog>" if name in table.names else name), columns


def require_numbers(table: Table, columns: list[Any]) -> None:
    for name in columns:
        column = table.column(name)
        if column.dtype != np.float64:
            table.frame[name] = as_numbers(column, "a column of exog")
