"""Predictions on the rows of a frame."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._data.rows import Keys
from .._data.table import Table, as_frame
from .._families.base import Family, Predictor
from .._formula.design_info import ChoiceData, DesignInfo
from .._kernels.arrays import Array
from .._messages import check_keywords, check_option, warn
from .._report import Displayed, Report
from .._report import Table as ReportTable
from ..exceptions import DataError
from .fitted import EstimationData, FittedModel, label_index, normal_interval, require

WHICH = ("prob", "utility", "conditional", "nest", "logsum", "inclusive")
_STATSMODELS_NAMES = {"mean": "prob", "linear": "utility"}
_OVERRIDES = ("case", "alt", "available", "panel")


def check_which(which: Any) -> str:
    which = check_option("which", which, (*WHICH, *_STATSMODELS_NAMES))
    return _STATSMODELS_NAMES.get(which, which)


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
            f"Pass {role}= for them too."
        )
    return loaded.choice_data.table.column(f"<{role}>").array


def data_to_predict(
    family: Family,
    loaded: EstimationData | None,
    data: Any,
    which: str,
    overrides: Mapping[str, Any],
) -> ChoiceData:
    design_info = family.design_info
    # Within groups, all but the probability of the choice itself exists for every group.
    every_group = design_info.censored and which not in ("prob", "nest")
    if data is None and not overrides and not every_group:
        return require(loaded).choice_data
    frame = require(loaded).choice_data.table.frame if data is None else data
    table, keys = new_table(design_info, loaded, frame, overrides)
    choice_data = design_info.read(table, keys, with_outcome=False if every_group else None)
    if data is not None:
        warn(choice_data.notes)
    return choice_data


def per_row(family: Family, choice_data: ChoiceData, params: Array, which: str) -> Array:
    def work(block: Predictor) -> Array:
        values = block.sample.values
        if which == "prob":
            return np.exp(block.log_prob(params, values))
        if which == "conditional":
            return np.exp(block.log_conditional(params, values))
        if which == "nest":
            return np.exp(block.log_prob(params, values) - block.log_conditional(params, values))
        if which == "logsum":
            return block.sample.sets.spread(block.logsum(params, values))
        return (
            block.utility(params, values) if which == "utility" else block.inclusive(params, values)
        )

    return family.over_blocks(choice_data.sample, work)


def on_index(choice_data: ChoiceData, values: Array, which: str) -> pd.Series:
    """An unavailable row has probability 0, and no utility."""
    return choice_data.on_index(values, 0.0 if which in ("prob", "conditional") else np.nan, which)


class Prediction(Displayed):
    """Predictions with delta-method errors.

    Attributes
    ----------
    predicted, se : Series
        On the frame's index or, for ``average=True``, by alternative.
    """

    def __init__(
        self, fit: FittedModel, choice_data: ChoiceData, which: str, average: bool
    ) -> None:
        self._fit, self._reading, self._which, self._average = fit, choice_data, which, average
        self._value = self._function(fit.params)
        self.predicted = self._label(self._value)

    def _function(self, params: Array) -> Array:
        values, sample = (
            per_row(self._fit.family, self._reading, params, self._which),
            self._reading.sample,
        )
        if not self._average:
            return values
        weight, size = sample.sets.spread(sample.weight), len(sample.alternatives)
        offered = (
            sample.weight.sum()
            if self._which == "prob"
            else np.bincount(sample.sets.alt, weight, size)
        )
        return np.bincount(sample.sets.alt, weight * values, size) / np.where(
            offered > 0, offered, np.nan
        )

    def _label(self, values: Array) -> pd.Series:
        if self._average:
            return pd.Series(
                values, label_index(self._reading.sample.alternatives), name=self._which
            )
        return on_index(self._reading, values, self._which)

    @cached_property
    def se(self) -> pd.Series:
        return self._label(self._fit.errors(self._function, self._value)).rename("se")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals. Those of probabilities are made on the logit scale, to stay within 0 and 1."""
        value, error = self.predicted.to_numpy(), self.se.to_numpy()
        bounds = normal_interval(value, error, alpha)
        if self._which in ("prob", "conditional", "nest"):
            inside = (value > 0) & (value < 1)
            safe = np.where(inside, value, 0.5)
            logits = normal_interval(special.logit(safe), error / (safe * (1 - safe)), alpha)
            bounds = tuple(np.where(inside, special.expit(end), value) for end in logits)
        return pd.DataFrame(np.column_stack(bounds), self.predicted.index, ["ci_lower", "ci_upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``."""
        frame = self.conf_int(alpha)
        frame.insert(0, "se", self.se.to_numpy())
        frame.insert(0, "predicted", self.predicted.to_numpy())
        return frame

    def summary(self) -> Report:
        """The first rows of the summary frame."""
        frame = self.summary_frame()
        more = [f"The first 20 of {len(frame):,} rows; summary_frame() has all."] * (
            len(frame) > 20
        )
        return Report(f"Prediction: {self._which}", [ReportTable.of_frame(frame.head(20))], more)
