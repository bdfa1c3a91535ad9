"""The outcome and the features that a formula, or the array constructor's arguments, describe."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._data.labels import as_list
from ..._data.rows import Keys
from ..._data.table import Table, as_frame, as_numbers
from ..._formula.factors import Factor
from ..._formula.features import Features
from ..._formula.parse import (
    Term,
    parse_formula,
    parse_outcome,
    parse_terms,
    split_outside_brackets,
)
from ..._messages import check_cells
from ...exceptions import DataError, SpecificationError

_FORMULA_OPTIONS = {"scale_formula": "scale", "membership": "membership"}


def formula_features(
    formula: str, table: Table, namespace: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[Factor, Features]:
    for role in ("case", "alt"):
        if options.get(role) is not None:
            table.resolve(role, options[role])  # a misread file shows first as a missing key
    if options.get("utility") is None:
        outcome, constants, parts = parse_formula(formula)
        if options.get("alt") is None:
            if parts.get("case") or parts.get("alternative"):
                raise SpecificationError(
                    "The terms after a bar have a coefficient for each alternative, so they need "
                    "alt=. In an unlabelled experiment, interact a trait with an attribute: x:age."
                )
            constants = False
        features = Features.bind({**parts, **_further_parts(options)}, constants, table, namespace)
        return Factor.bind(outcome, table, namespace), features
    left, _, rest = str(formula).partition("~")
    if rest.strip():
        raise SpecificationError(
            "The function takes the place of the right side, so the formula is just "
            f"{left.strip()!r}."
        )
    further = Features.bind(_further_parts(options), False, table, namespace)
    features = _function_variables(table, options).followed_by(further)
    return Factor.bind(parse_outcome(left), table, namespace), features


def _further_parts(options: Mapping[str, Any]) -> dict[str, list[Term]]:
    parts = {}
    for option, part in _FORMULA_OPTIONS.items():
        if (text := options.get(option)) is None:
            continue
        if not isinstance(text, str):
            raise SpecificationError(
                f"{option} must be a formula's right side, such as 'hinc', not {text!r}."
            )
        parts[part] = parse_terms(text)[1]
    return parts


def _function_variables(table: Table, options: Mapping[str, Any], hidden: Any = None) -> Features:
    given = options.get("variables")
    keys = [table.attach(role, options.get(role)) for role in ("case", "alt")]
    return options["utility"].bind(table, None if given is None else as_list(given), keys, hidden)


def array_features(
    endog: Any, exog: Any, options: Mapping[str, Any]
) -> tuple[Table, Factor, Features]:
    for option in _FORMULA_OPTIONS:
        if options.get(option) is not None:
            raise SpecificationError(
                f"{option} needs a frame to read its variables from. Use from_formula."
            )
    table, outcome, columns = _table_of_arrays(endog, exog, options)
    if options.get("utility") is not None:
        return table, Factor.of_column(outcome), _function_variables(table, options, outcome)
    for name in columns:
        if (column := table.column(name)).dtype != np.float64:
            table.frame[name] = as_numbers(column, "a column of exog")
    return table, Factor.of_column(outcome), Features.of_columns({"generic": columns})


def _table_of_arrays(
    endog: Any, exog: Any, options: Mapping[str, Any]
) -> tuple[Table, Any, list[Any]]:
    """The table, the outcome's column, and the design's columns."""
    if sparse.issparse(exog):
        check_cells("the design, which is kept dense", *np.shape(exog))
        names = getattr(getattr(exog, "model_spec", None), "column_names", None)
        exog = exog.toarray() if names is None else pd.DataFrame(exog.toarray(), columns=names)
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
    table = Table(frame)
    for given in map(options.get, (*Keys._fields, "offset")):
        keys += as_list(given) if table.lists_columns(given) else []
    keys += [options["offset"]] if isinstance(options.get("offset"), str) else []
    columns = [name for name in frame.columns if name not in keys]
    if not pd.api.types.is_list_like(endog):
        raise DataError(
            "endog must be an array with the outcome of each row. For column names, use "
            "from_formula."
        )
    name = getattr(endog, "name", None) or "y"
    return table, table.attach("endog", endog, "<endog>" if name in table.names else name), columns


def texts_of(formula: str, options: Mapping[str, Any]) -> list[str]:
    """Each right side that holds terms."""
    further = [options[name] for name in _FORMULA_OPTIONS if isinstance(options.get(name), str)]
    if options.get("utility") is not None:
        return further
    return [*split_outside_brackets(split_outside_brackets(formula, "~")[-1], "|"), *further]
