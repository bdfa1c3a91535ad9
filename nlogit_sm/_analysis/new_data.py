"""Reading a frame that the model was not fitted on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.rows import Keys
from .._data.table import Table, as_frame
from .._formula.design_info import DesignInfo
from .._messages import check_keywords
from ..exceptions import DataError
from .fitted import EstimationData

_OVERRIDES = ("case", "alt", "available", "panel")


def new_table(
    design_info: DesignInfo, loaded: EstimationData | None, data: Any, overrides: Mapping[str, Any]
) -> tuple[Table, Keys]:
    """New data with the columns that give it structure. Weights are left to the caller."""
    check_keywords("predict", overrides, _OVERRIDES)
    if (
        isinstance(data, (np.ndarray, list))
        and getattr(getattr(data, "dtype", None), "names", None) is None
    ):
        names = design_info.features.variables
        if not design_info.from_arrays or np.ndim(data) != 2 or np.shape(data)[1] != len(names):
            raise DataError(
                f"Pass a DataFrame with the columns {names}, or for an array model that many "
                "columns."
            )
        data = pd.DataFrame(np.asarray(data), columns=names)
    table = Table(as_frame(data))
    keys = {}
    for role in _OVERRIDES:
        name = getattr(design_info.keys, role)
        if role in overrides:
            name = table.attach(role, overrides[role])
        elif role == "panel" and name is not None and table.find(name) is None:
            name = None  # the probabilities of one case do not depend on its panel
        elif name == f"<{role}>" and table.find(name) is None:
            name = table.attach(role, _fitted_array(role, table, loaded))
        keys[role] = name
    return table, Keys(**keys)


def _fitted_array(role: str, table: Table, loaded: EstimationData | None) -> Any:
    if loaded is None or not loaded.choice_data.table.frame.index.equals(table.frame.index):
        raise DataError(
            f"The model was given {role}= as an array, and the new data has other rows. "
            f"Pass {role}= for them too, or give the frame a column named '<{role}>'."
        )
    return loaded.choice_data.table.column(f"<{role}>").array
