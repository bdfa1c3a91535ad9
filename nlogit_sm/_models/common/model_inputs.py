"""The outcome and the features that a formula, or the array constructor's arguments, describe."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._data.labels import as_list
from ..._data.rows import Keys
from ..._data.table import Table, as_frame, as_numbers
from ..._formula.factors import Factor
from ..._formula.features import Features, reads_traits_only
from ..._formula.instruments import read_instruments
from ..._formula.parse import (
    Formula,
    Term,
    parse_formula,
    parse_outcome,
    parse_terms,
    split_outside_brackets,
)
from ..._messages import check_cells
from ...exceptions import DataError, SpecificationError
from .wide_inputs import as_wide, is_wide

_FORMULA_OPTIONS = {"scale_formula": "scale", "membership": "membership"}


class Inputs(NamedTuple):
    """``options`` name the keys of the table, which for wide data are not the user's."""

    table: Table
    outcome: Factor | None
    features: Features
    options: Mapping[str, Any]
    instruments: Features | None = None


def formula_inputs(
    formula: str, table: Table, namespace: Mapping[str, Any], options: Mapping[str, Any]
) -> Inputs:
    for role in ("case", "alt"):
        if options.get(role) is not None:
            table.resolve(role, options[role])  # a misread file shows first as a missing key
    parsed = parse_formula(formula) if options.get("utility") is None else _outcome_alone(formula)
    outcome = None if parsed.outcome is None else _bind_outcome(parsed.outcome, table, namespace)
    are_traits = is_wide(options) and not options.get("varying") and len(parsed.parts) == 1
    if is_wide(options):
        table, options = as_wide(table, outcome, options)
    if options.get("utility") is not None:
        further = Features.bind(_further_parts(options), False, table, namespace)
        return Inputs(
            table, outcome, _function_variables(table, options).followed_by(further), options
        )
    if options.get("alt") is None and (parsed.parts.get("case") or parsed.parts.get("alternative")):
        raise SpecificationError(
            "The terms after a bar have a coefficient for each alternative, so they need "
            "alt=. In an unlabelled experiment, interact a trait with an attribute: x:age."
        )
    constants = parsed.constants and options.get("alt") is not None
    features = Features.bind(
        {**parsed.parts, **_further_parts(options)}, constants, table, namespace
    )
    features, given = (
        as_traits(features, table) if are_traits else features,
        options.get("instruments"),
    )
    instruments = None if given is None else read_instruments(given, table, namespace)
    return Inputs(table, outcome, features, options, instruments)


def _bind_outcome(code: str, table: Table, namespace: Mapping[str, Any]) -> Factor:
    try:
        return Factor.bind(code, table, namespace)
    except (DataError, SpecificationError) as error:
        if "no column" not in str(error) or "Did you mean" in str(error):
            raise
        hint = "To use given coefficients or to simulate, leave the outcome out: '~ cost'."
        raise type(error)(f"{error} {hint}") from None


def _outcome_alone(formula: str) -> Formula:
    left, _, rest = str(formula).partition("~")
    if rest.strip():
        raise SpecificationError(
            "The function takes the place of the right side, so the formula is just "
            f"{left.strip()!r}."
        )
    return Formula(parse_outcome(left), False, {})


def as_traits(features: Features, table: Table) -> Features:
    """As in statsmodels' MNLogit. A term that names alternatives keeps its one coefficient."""
    parts = dict(features.parts)
    terms = parts.pop("generic")
    traits = [t for t in terms if all(reads_traits_only(features.factors[c], table) for c in t)]
    parts = {"generic": [term for term in terms if term not in traits], "case": traits, **parts}
    return replace(features, parts=parts, keeps_levels=not features.constants)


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


def array_inputs(endog: Any, exog: Any, options: Mapping[str, Any]) -> Inputs:
    for option in (*_FORMULA_OPTIONS, "varying", "instruments"):
        if options.get(option) is not None and len(options[option]):
            raise SpecificationError(
                f"{option} needs a frame to read its variables from. Use from_formula."
            )
    table, name, columns = _table_of_arrays(endog, exog, options)
    outcome, has_function = Factor.of_column(name), options.get("utility") is not None
    for each in () if has_function else columns:
        if (column := table.column(each)).dtype != np.float64:
            table.frame[each] = as_numbers(column, "a column of exog")
    if is_wide(options):
        table, options = as_wide(table, outcome, options)
    if has_function:
        return Inputs(table, outcome, _function_variables(table, options, name), options)
    part = "case" if table.is_wide else "generic"
    return Inputs(table, outcome, Features.of_columns({part: columns}), options)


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
