"""The saved state as plain data. docs/architecture.md describes it.

Every field is named here, so that renaming an attribute elsewhere cannot change the format.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools import sm_exceptions

from .._data.choice_data import ChoiceData
from .._data.rows import Keys
from .._data.sample import Sample
from .._data.wide import WideShape
from .._fit.estimate import Covariance, Estimate, Peak
from .._fit.fit_options import FitOptions
from .._formula.design_info import DesignInfo
from .._formula.factors import Factor
from .._formula.features import Features, FormulaColumn
from .._formula.quality import ControlFunction, ObservedShares, Quality
from .._messages import Note
from .._numerics.choice_sets import ChoiceSets
from .._numerics.restrictions import Restrictions
from .._numerics.trait_design import Traits

State = dict[str, Any]

_FACTOR = "code inputs environment memory levels width is_column expression integers"

_KEYS = "case alt available freq_weights weights panel sampling_correction"

_COLUMN = "name part term pieces"

_DESIGN_INFO = (
    "kind missing base simulated from_arrays censored ties unranked groups alternatives named "
    "names slots market"
)

_SAMPLE = "source outcome freq_weights sampling_weights person correction"

_WIDE = "codes labels varying available has_ids"
_RESTRICTIONS = "equal target above floor"

_FIT_OPTIONS = (
    "cov_type cluster use_correction start method maxiter n_starts seed method_options use_t shares"
)

_ESTIMATE = (
    "params llf gradient status iterations n_free fixed on_bound maxima n_clusters information "
    "integration first_stage"
)
_FEATURES = "parts constants keeps_levels has_outside"
_QUALITY = "products cells table endogenous"
_QUALITIES: dict[str, tuple[type[Quality], str]] = {
    "shares": (ObservedShares, "nests paths absorbed"),
    "control": (ControlFunction, "priced exogenous basis coefficients tests"),
}


def _fields(source: Any, names: str) -> State:
    return {name: getattr(source, name) for name in names.split()}


def _items(state: Mapping[str, Any], names: str) -> State:
    return {name: state[name] for name in names.split()}


def dump_design_info(design_info: DesignInfo) -> State:
    return {
        **_fields(design_info, _DESIGN_INFO),
        **_dump_features(design_info.features),
        "keys": _fields(design_info.keys, _KEYS),
        "outcome": _fields(design_info.outcome, _FACTOR),
        "wide": design_info.wide and _fields(design_info.wide, _WIDE),
        "quality": design_info.quality and _dump_quality(design_info.quality),
    }


def load_design_info(state: State) -> DesignInfo:
    return DesignInfo(
        wide=state["wide"] and WideShape(**state["wide"]),
        keys=Keys(**state["keys"]),
        outcome=Factor(**state["outcome"]),
        features=_load_features(state),
        quality=state["quality"] and _load_quality(state["quality"]),
        **_items(state, _DESIGN_INFO),
    )


def _dump_features(features: Features) -> State:
    return {
        **_fields(features, _FEATURES),
        "factors": [_fields(factor, _FACTOR) for factor in features.factors.values()],
        "columns": [_fields(column, _COLUMN) for column in features.columns],
    }


def _load_features(state: State) -> Features:
    return Features(
        factors={factor["code"]: Factor(**factor) for factor in state["factors"]},
        columns=[FormulaColumn(**column) for column in state["columns"]],
        **_items(state, _FEATURES),
    )


def _dump_quality(quality: Quality) -> State:
    kind = next(name for name, (cls, _) in _QUALITIES.items() if isinstance(quality, cls))
    return {
        **_fields(quality, f"{_QUALITY} {_QUALITIES[kind][1]}"),
        "kind": kind,
        "markets": _dump_column(quality.markets),
        "instruments": quality.instruments and _dump_features(quality.instruments),
    }


def _load_quality(state: State) -> Quality:
    cls, own = _QUALITIES[state["kind"]]
    return cls(
        markets=pd.Index(_load_column(state["markets"])),
        instruments=state["instruments"] and _load_features(state["instruments"]),
        **_items(state, f"{_QUALITY} {own}"),
    )


def dump_data(choice_data: ChoiceData) -> State:
    sample = choice_data.sample
    return {
        **_fields(sample, _SAMPLE),
        **_fields(sample.sets, "offsets alt"),
        "values": sample.stored,
        "traits": sample.traits and _fields(sample.traits, "columns values"),
        "case_labels": _dump_column(sample.case_labels),
        "void": choice_data.void,
        "notes": _dump_notes(choice_data.notes),
        **_dump_frame(choice_data.table.given.frame),
    }


def load_data(state: State, design_info: DesignInfo) -> ChoiceData:
    table = design_info.table_of(_load_frame(state))
    sample = Sample(
        sets=ChoiceSets(state["offsets"], state["alt"]),
        stored=state["values"],
        traits=state["traits"] and Traits(**state["traits"]),
        layout=design_info.layout,
        alternatives=design_info.alternatives,
        case_labels=pd.Index(_load_column(state["case_labels"])),
        **_items(state, _SAMPLE),
        frame=design_info.frame_for_utility(table),
    )
    notes = _load_notes(state["notes"])
    return design_info.with_quality(
        ChoiceData(sample, table, state["void"], notes, design_info.keys)
    )


def _dump_frame(frame: pd.DataFrame) -> State:
    index = frame.index
    return {
        "index": [_dump_column(index.get_level_values(level)) for level in range(index.nlevels)],
        "columns": [_dump_column(column) for _, column in frame.items()],
    }


def _load_frame(state: State) -> pd.DataFrame:
    levels = [_load_column(level) for level in state["index"]]
    frame = pd.concat([_load_column(column) for column in state["columns"]], axis=1)
    frame.columns = pd.Index([column["name"] for column in state["columns"]], tupleize_cols=False)
    frame.index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    return frame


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


def dump_fit(fit_options: FitOptions, estimate: Estimate) -> State:
    covariances = {"covariance": estimate.covariance, "uncorrected": estimate.uncorrected}
    return {
        **_fields(fit_options, _FIT_OPTIONS),
        **_fields(fit_options.restrictions, _RESTRICTIONS),
        **_fields(estimate, _ESTIMATE),
        **{name: c and _fields(c, "factor unknown") for name, c in covariances.items()},
        "notes": _dump_notes(estimate.notes),
        "peaks": [tuple(peak) for peak in estimate.peaks],
        "market": None if fit_options.market is None else _dump_frame(fit_options.market),
    }


def load_fit(state: State) -> tuple[FitOptions, Estimate]:
    fit_options = FitOptions(
        Restrictions(**_items(state, _RESTRICTIONS)),
        market=state["market"] and _load_frame(state["market"]),
        **_items(state, _FIT_OPTIONS),
    )
    estimate = Estimate(
        covariance=Covariance(**state["covariance"]),
        uncorrected=Covariance(**state["uncorrected"]) if state["uncorrected"] else None,
        notes=_load_notes(state["notes"]),
        peaks=[Peak(*peak) for peak in state["peaks"]],
        **_items(state, _ESTIMATE),
    )
    return fit_options, estimate


def _dump_notes(notes: Iterable[Note]) -> list[tuple[Any, ...]]:
    return [(note.text, note.category and note.category.__name__, note.cases) for note in notes]


def _load_notes(notes: Iterable[tuple[Any, ...]]) -> list[Note]:
    return [
        Note(text, getattr(sm_exceptions, category) if category else None, *cases)
        for text, category, *cases in notes
    ]
