"""The logit with a utility written in Python."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.labels import as_list
from .._data.table import Table, refuse_numbers_as_text, tidy
from .._families.nonlinear import Nonlinear, Parameters, read_start
from .._formula.features import Features
from .._formula.parse import parse_outcome
from ..exceptions import DataError, SpecificationError
from .base import ChoiceModel
from .construction import plain


class NonlinearLogit(ChoiceModel):
    """A logit whose utility is any Python function of named parameters.

    In `from_formula`, the formula is only the outcome: ``"choice"``.

    Parameters
    ----------
    endog, exog, case, alt, **options
        As in `MultinomialLogit`, with `exog` holding the function's variables.
    utility : callable
        ``utility(params, data)`` returns a number for each row. ``params`` is a dict, and ``data``
        a long DataFrame of available rows. A row's utility must depend on that row alone.
    start_params : dict
        Names the parameters, and gives their starting values.
    variables : list, optional
        The columns that the function reads. By default they are found by watching one call.
    """

    _family_type = Nonlinear
    _data_options = ("variables",)

    def _formula_features(
        self, formula: str, table: Table, namespace: Mapping[str, Any], options: dict[str, Any]
    ) -> tuple[str, Features]:
        outcome, _, rest = str(formula).partition("~")
        if rest.strip():
            raise SpecificationError(
                "The function takes the place of the right side, so the formula is just "
                f"{outcome.strip()!r}."
            )
        return parse_outcome(outcome), self._array_features(table, table.names, options)

    def _array_features(
        self, table: Table, columns: list[Any], options: dict[str, Any]
    ) -> Features:
        if not callable(options["utility"]):
            raise SpecificationError("utility must be a function of the parameters and the data.")
        given = options.get("variables")
        keys = {role: table.attach(role, options[role]) for role in ("case", "alt")}
        names = _columns_read(table, options) if given is None else as_list(given)
        return Features.of_columns({"raw": [name for name in names if name not in keys.values()]})


def _columns_read(table: Table, options: Mapping[str, Any]) -> list[Any]:
    read: dict[Any, None] = {}

    class Watched(pd.DataFrame):
        def __getitem__(self, key: Any) -> Any:
            names = key if isinstance(key, list) else [key] if pd.api.types.is_hashable(key) else []
            for name in (name for name in names if not isinstance(name, slice)):
                if name not in self.columns:
                    raise DataError(table.absence(name))
                if name in table.names:
                    read[name] = None
            return super().__getitem__(key)

    frame = Watched({name: tidy(table.column(name)) for name in dict.fromkeys(table.names)})
    try:
        with np.errstate(all="ignore"):
            options["utility"](Parameters(read_start(plain(options["start_params"]))), frame)
    except TypeError:
        for name in read:
            refuse_numbers_as_text(name, tidy(table.column(name)))
        raise
    return list(read)
