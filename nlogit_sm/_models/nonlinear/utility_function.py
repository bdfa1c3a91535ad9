"""A utility written in Python: the frame that it sees, and the columns that it reads."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._data.sample import Sample
from ..._data.table import Table, as_integers, is_integer, refuse_numbers_as_text, tidy
from ..._formula.features import Features
from ..._formula.user_code import (
    align_result,
    changed_since_the_fit,
    needed_as_integers,
    same_values,
)
from ..._messages import listing
from ..._numerics.arrays import Array
from ..._portable import pack, snapshot, unpack
from ...exceptions import DataError, SpecificationError

_PROBED_ROWS, _WATCHED_ROWS = 20_000, 500


class Parameters(dict[str, Any]):
    """By name, as ``params["b"]`` or ``params.b``."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __missing__(self, name: str) -> Any:
        raise SpecificationError(
            f"The utility reads the parameter {name!r}, which start_params lacks. It has "
            f"{listing(self, 20)}."
        )


class UtilityFunction:
    """A copy of the user's function, which later changes to the script cannot reach."""

    def __init__(self, function: Any, start: Any, *, copy: bool = True) -> None:
        if not callable(function):
            raise SpecificationError("utility must be a function of the parameters and the data.")
        self.start = _read_start(start)
        self.function, self._is_copied = snapshot(function) if copy else (function, True)
        self._watched: tuple[pd.DataFrame, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "function": pack(self.function, "utility")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, function=unpack(state["function"]))

    def __call__(self, params: Mapping[str, Any], frame: pd.DataFrame) -> Array:
        """The utility of each row of the frame."""
        try:
            return self._call(params, frame.drop(columns=_attached(frame)))
        except (KeyError, AttributeError):
            levels = [name for name in frame.index.names if name not in (None, *frame.columns)]
            if not levels and not _attached(frame):
                raise
        # The function wants an index level, or an array that the model was given, as a column.
        return self._call(params, frame.reset_index(levels).reset_index(drop=True))

    def _call(self, params: Mapping[str, Any], frame: pd.DataFrame) -> Array:
        with np.errstate(all="ignore"):
            # The function gets a copy, in case it assigns to a column.
            result = self.function(Parameters(params), frame.copy())
            if isinstance(result, pd.Series):
                result = align_result(
                    result,
                    frame.index,
                    lambda: self.function(Parameters(params), frame.iloc[::-1].copy()),
                    "The utility",
                )
                result = tidy(result)
        if np.shape(result) != (len(frame),):
            raise SpecificationError(
                f"The utility must return one number for each of the {len(frame):,} rows, in "
                f"their order, but its result has shape {np.shape(result)}."
            )
        return np.asarray(result, dtype=float)

    @property
    def _probe(self) -> dict[str, float]:
        """Beside the start, where a coefficient of 0 would hide its variable."""
        shifts = np.random.default_rng(0).uniform(1e-3, 2e-3, len(self.start))
        return {
            k: v + s * (abs(v) or 1) for (k, v), s in zip(self.start.items(), shifts, strict=True)
        }

    def _attempt(self, frame: pd.DataFrame) -> Array | None:
        try:
            return self(self._probe, frame)
        except Exception:  # the probes feed the function what it may not expect
            return None

    def refuse_if_changed(self) -> None:
        if self._watched and not same_values(self._watched[1], self._attempt(self._watched[0])):
            raise changed_since_the_fit("utility")

    def bind(
        self, table: Table, variables: list[Any] | None, keys: list[Any], hidden: Any
    ) -> Features:
        """Find the variables, unless they are given, by seeing which columns the result needs.

        The function does not see the ``hidden`` column, which holds the constructor's endog.
        """
        frame = table.frame.head(_PROBED_ROWS).drop(columns=[hidden], errors="ignore")
        whole = [name for name, column in frame.items() if is_integer(column)]
        whole = [name for name in whole if table.names.count(name) == 1]

        def attempt(convert: Mapping[Any, Callable[[pd.Series], pd.Series]]) -> Array | None:
            return self._attempt(_with_columns(frame, {n: f(frame[n]) for n, f in convert.items()}))

        integers = needed_as_integers(whole, attempt)
        frame = _with_columns(
            frame, {n: (as_integers if n in integers else tidy)(frame[n]) for n in whole}
        )
        expected = self._first_call(table, frame)
        if variables is None:
            names = [name for name in dict.fromkeys(table.names) if name not in (*keys, hidden)]
            variables = [name for name in names if self._reads(frame, name, expected)]
        features = Features.of_columns({"raw": [name for name in variables if name not in keys]})
        for factor in features.factors.values():
            factor.integers = tuple(n for n, column in factor.inputs.items() if column in integers)
        few = frame.head(_WATCHED_ROWS)
        if not self._is_copied and (values := self._attempt(few)) is not None:
            self._watched = few, values
        return features

    def _first_call(self, table: Table, frame: pd.DataFrame) -> Array | None:
        try:
            return self(self._probe, frame)
        except KeyError as error:
            raise DataError(table.absence(error.args[0])) from error
        except AttributeError as error:
            if not isinstance(error.obj, pd.DataFrame):
                raise
            raise DataError(table.absence(error.name)) from error
        except TypeError:
            for name, column in frame.items():
                numeric = _with_columns(frame, {name: pd.Series(1.0, frame.index)})
                if column.dtype.kind not in "fb" and self._attempt(numeric) is not None:
                    refuse_numbers_as_text(name, tidy(column))
            raise
        except ValueError:
            if len(frame) == len(table):
                raise
            return None  # it needs all of its rows, so every column counts as read

    def _reads(self, frame: pd.DataFrame, name: Any, expected: Array | None) -> bool:
        if name not in frame.columns:
            return self._attempt(frame.reset_index(name, drop=True)) is None
        blanked = _with_columns(frame, {name: pd.Series(np.nan, frame.index)})
        renamed = frame.rename(columns={name: "\0"})
        return not same_values(expected, self._attempt(blanked)) or self._attempt(renamed) is None


def frame_of(sample: Sample, features: Features, alt: Any) -> pd.DataFrame:
    """The sample's rows of the user's frame, in its order, with the variables at its values.

    A new alternative has the label of the one that it is like.
    """
    assert sample.frame is not None
    order = np.argsort(sample.source, kind="stable")
    frame = sample.frame.take(sample.source[order])
    changed = {}
    for (code,), value in zip(features.parts["raw"], sample.values[order].T, strict=False):
        factor = features.factors[code]
        (name,) = factor.inputs.values()
        if name not in frame.columns:
            frame = frame.reset_index(name)
        column = frame[name]
        if factor.levels is None:
            column = (as_integers if factor.integers else tidy)(column)
            if (column.to_numpy(float) != value).any():
                column = pd.Series(value, frame.index)
            changed[name] = as_integers(column) if factor.integers else column
        elif (moved := factor.raw_codes(column) != value).any():
            levels = pd.Index(factor.levels)[value[moved].round().astype(int)]
            changed[name] = _with_values(column, moved, levels)
    like = sample.like[sample.sets.alt[order]]
    if alt in frame.columns and (new := (like >= 0) & (like != sample.sets.alt[order])).any():
        labels = pd.Index(sample.alternatives, tupleize_cols=False)[like[new]]
        changed[alt] = _with_values(frame[alt], new, labels)
    return _with_columns(frame, changed)


def _with_values(column: pd.Series, rows: Array, values: pd.Index) -> pd.Series:
    result = column.astype(object)
    result.iloc[np.flatnonzero(rows)] = values.to_numpy(object)
    return result.astype(column.dtype)


def _with_columns(frame: pd.DataFrame, columns: Mapping[Any, pd.Series]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, column in columns.items():
        frame[name] = column.array
    return frame


def _attached(frame: pd.DataFrame) -> list[Any]:
    """The columns that hold arrays which were passed beside the frame."""
    return [n for n in frame.columns if isinstance(n, str) and n[:1] + n[-1:] == "<>"]


def _read_start(given: Any) -> dict[str, float]:
    given = given.to_dict() if isinstance(given, pd.Series) else given
    if not isinstance(given, Mapping) or not all(
        isinstance(k, str) and isinstance(v, numbers.Real) and np.isfinite(float(v))
        for k, v in given.items()
    ):
        raise SpecificationError(
            "start_params must map each parameter's name to a number, as in {'b_time': -0.1}."
        )
    return {name: float(value) for name, value in given.items()}
