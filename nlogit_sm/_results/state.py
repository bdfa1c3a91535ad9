"""The saved state, format 1, as plain data. docs/architecture.md describes it.

Every field is named here, so that renaming an attribute elsewhere cannot change the format.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools import sm_exceptions

from .._data.rows import Keys
from .._data.sample import Sample
from .._data.table import Table
from .._estimation.covariance import Covariance
from .._estimation.estimate import Estimate, Request
from .._estimation.restrictions import Restrictions
from .._formula.factors import Factor
from .._formula.features import Column, Features
from .._formula.recipe import Reading, Recipe
from .._kernels.sets import ChoiceSets
from .._messages import Note

State = dict[str, Any]

_FACTOR = (
    "code",
    "inputs",
    "environment",
    "memory",
    "levels",
    "width",
    "is_column",
    "expression",
    "integers",
)
_KEYS = ("case", "alt", "available", "freq_weights", "weights", "panel")
_COLUMN = ("name", "part", "term", "pieces")
_RECIPE = (
    "kind",
    "missing",
    "base",
    "simulated",
    "from_arrays",
    "censored",
    "groups",
    "alternatives",
    "named",
    "names",
    "slots",
)
_SAMPLE = ("values", "source", "outcome", "freq_weights", "sampling_weights", "person")
_RESTRICTIONS = ("equal", "target", "above", "floor")
_REQUEST = (
    "cov_type",
    "cluster",
    "use_correction",
    "start",
    "method",
    "maxiter",
    "n_starts",
    "seed",
    "method_options",
)
_ESTIMATE = (
    "params",
    "llf",
    "gradient",
    "status",
    "iterations",
    "n_free",
    "fixed",
    "on_bound",
    "maxima",
    "n_clusters",
)


def _fields(source: Any, names: Iterable[str]) -> State:
    return {name: getattr(source, name) for name in names}


def _items(state: Mapping[str, Any], names: Iterable[str]) -> State:
    return {name: state[name] for name in names}


def dump_recipe(recipe: Recipe) -> State:
    features = recipe.features
    return {
        **_fields(recipe, _RECIPE),
        "keys": _fields(recipe.keys, _KEYS),
        "outcome": _fields(recipe.outcome, _FACTOR),
        "factors": [_fields(factor, _FACTOR) for factor in features.factors.values()],
        "parts": features.parts,
        "constants": features.constants,
        "columns": [_fields(column, _COLUMN) for column in features.columns],
    }


def load_recipe(state: State) -> Recipe:
    features = Features(
        {factor["code"]: Factor(**factor) for factor in state["factors"]},
        state["parts"],
        state["constants"],
        [Column(**column) for column in state["columns"]],
    )
    return Recipe(
        keys=Keys(**state["keys"]),
        outcome=Factor(**state["outcome"]),
        features=features,
        **_items(state, _RECIPE),
    )


def dump_reading(reading: Reading) -> State:
    sample, frame = reading.sample, reading.table.frame
    index = frame.index
    return {
        **_fields(sample, _SAMPLE),
        **_fields(sample.sets, ("offsets", "alt")),
        "case_labels": _dump_column(sample.case_labels),
        "void": reading.void,
        "notes": _dump_notes(reading.notes),
        "index": [_dump_column(index.get_level_values(level)) for level in range(index.nlevels)],
        "columns": [_dump_column(column) for _, column in frame.items()],
    }


def load_reading(state: State, recipe: Recipe) -> Reading:
    levels = [_load_column(level) for level in state["index"]]
    frame = pd.concat([_load_column(column) for column in state["columns"]], axis=1)
    frame.columns = pd.Index([column["name"] for column in state["columns"]], tupleize_cols=False)
    frame.index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    table = Table(frame)
    sample = Sample(
        sets=ChoiceSets(state["offsets"], state["alt"]),
        layout=recipe.layout,
        alternatives=recipe.alternatives,
        case_labels=pd.Index(_load_column(state["case_labels"])),
        **_items(state, _SAMPLE),
        frame=recipe.frame_for_utility(table),
    )
    return Reading(sample, table, state["void"], _load_notes(state["notes"]))


def _dump_column(column: Any) -> State:
    state = {"name": column.name, "dtype": str(column.dtype)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = pd.Categorical(column)
        return {
            **state,
            "codes": values.codes,
            "labels": values.categories.tolist(),
            "ordered": values.ordered,
        }
    if isinstance(column.dtype, np.dtype):
        with contextlib.suppress(TypeError):  # a column of lists cannot be factorised
            if column.dtype == object:
                codes, labels = pd.factorize(column)
                return {**state, "codes": codes, "labels": labels.tolist()}
        return {**state, "values": column.to_numpy()}
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        return {**state, "values": column.to_numpy(object)}
    return {**state, "codes": codes, "labels": labels.tolist()}


def _load_column(state: State) -> pd.Series:
    if "ordered" in state:
        return pd.Series(
            pd.Categorical.from_codes(state["codes"], state["labels"], state["ordered"]),
            name=state["name"],
        )
    if "values" in state:
        return pd.Series(state["values"], name=state["name"])
    labels = np.fromiter([*state["labels"], None], object, len(state["labels"]) + 1)
    column = pd.Series(labels[state["codes"]], name=state["name"], dtype=object)
    # Another pandas may lack the dtype, and the values serve as well without it.
    with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):
        if state["dtype"] != "str" or not column.isna().any():
            return column.astype(state["dtype"])
    return column


def dump_fit(request: Request, estimate: Estimate) -> State:
    covariances = {"covariance": estimate.covariance, "uncorrected": estimate.uncorrected}
    return {
        **_fields(request, _REQUEST),
        **_fields(request.restrictions, _RESTRICTIONS),
        **_fields(estimate, _ESTIMATE),
        **{name: c and _fields(c, ("factor", "unknown")) for name, c in covariances.items()},
        "notes": _dump_notes(estimate.notes),
    }


def load_fit(state: State) -> tuple[Request, Estimate]:
    request = Request(Restrictions(**_items(state, _RESTRICTIONS)), **_items(state, _REQUEST))
    estimate = Estimate(
        covariance=Covariance(**state["covariance"]),
        uncorrected=Covariance(**state["uncorrected"]) if state["uncorrected"] else None,
        notes=_load_notes(state["notes"]),
        **_items(state, _ESTIMATE),
    )
    return request, estimate


def _dump_notes(notes: Iterable[Note]) -> list[tuple[Any, ...]]:
    return [(note.text, note.category and note.category.__name__, note.cases) for note in notes]


def _load_notes(notes: Iterable[tuple[Any, ...]]) -> list[Note]:
    return [
        Note(text, getattr(sm_exceptions, category) if category else None, *cases)
        for text, category, *cases in notes
    ]
