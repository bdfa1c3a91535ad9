"""A utility that is the user's own function: the frame that it sees, and its derivatives."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._data.sample import Sample
from ..._data.table import Table, as_integers, is_integer, refuse_numbers_as_text, tidy
from ..._formula.design_info import DesignInfo
from ..._formula.features import Features
from ..._formula.user_code import (
    align_result,
    changed_since_the_fit,
    needed_as_integers,
    same_values,
)
from ..._messages import listing
from ..._numerics import dual
from ..._numerics.arrays import Array, sum_by
from ..._numerics.dual import Quantity
from ..._numerics.likelihood import jacobian
from ..._parts.identification import Conditioning
from ..._parts.mixing import TasteGradient, Tastes
from ..._parts.utility import RowUtility, Utility
from ..._portable import pack, snapshot, unpack
from ...exceptions import DataError, SpecificationError

_PROBED_ROWS, _WATCHED_ROWS = 20_000, 500
_FIRST_STEP, _SECOND_STEP = 1e-4, 1e-3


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
        frame = table.long_frame(slice(_PROBED_ROWS)).drop(columns=[hidden], errors="ignore")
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


class NonlinearUtility(Utility):
    """Its derivatives are central differences."""

    def __init__(self, design_info: DesignInfo, function: UtilityFunction, is_random: bool) -> None:
        self.design_info, self.function, self.is_random = design_info, function, is_random
        self.coefficients = list(function.start)
        self._start = np.array(list(function.start.values()))
        self.units, self._is_conditioned = np.abs(self._start) + 1.0, False

    def on(self, sample: Sample) -> _FunctionRows:
        self.function.refuse_if_changed()
        return _FunctionRows(self, sample)

    def blocks(self, sample: Sample, rows: int) -> list[slice]:
        """With fixed coefficients the function may read across cases, so it gets them all."""
        return sample.sets.blocks(rows) if self.is_random else [slice(0, sample.sets.n_cases)]

    def behind(self, sample: Sample, columns: Array, rows: Array) -> list[int]:
        return list(range(len(self.coefficients)))

    def _check_rows_stand_alone(self, sample: Sample) -> None:
        """Each draw is a copy of some rows, so the function must work on each row alone."""
        few = sample.thinned(500)
        own = {
            k: np.full((few.sets.n_cases, 2), value + 1e-3) for k, value in enumerate(self._start)
        }
        tastes = Tastes(np.zeros((len(own), 1)), np.arange(few.sets.n_cases), own)
        expected = self.on(sample).at(self._start + 1e-3)[
            pd.Index(sample.source).get_indexer(few.source)
        ]
        try:
            found = dual.value_of(self.on(few).value(tastes))[:, 1]
        except (TypeError, ValueError) as error:
            raise SpecificationError(
                "With random=, a random parameter reaches the utility as an array with a value "
                f"for each row, so use NumPy's functions on it. The utility raised: {error}"
            ) from error
        if not np.allclose(found, expected, equal_nan=True):
            raise SpecificationError(
                "With random=, a row's utility must depend on that row alone. Store what it takes "
                "from other rows as a column."
            )

    def condition(self, sample: Sample, untouched: Sequence[int]) -> Conditioning:
        """A parameter's unit is the change that moves utility differences by about 1."""
        if self.is_random and not self._is_conditioned:
            self._check_rows_stand_alone(sample)
        rows, sets = self.on(sample), sample.sets
        utility = rows.at(self._start)
        if not np.isfinite(utility).all():
            cases = sample.case_labels[np.unique(sets.case[~np.isfinite(utility)])]
            raise SpecificationError(
                "The utility is infinite or undefined at start_params, in the cases "
                f"{listing(cases)}."
            )
        steps = _FIRST_STEP * np.where(self._start == 0, 1e-3, np.abs(self._start))
        slopes = jacobian(lambda point: sets.differences(rows.at(point)), self._start, steps)
        spread = np.sqrt(np.mean(np.nan_to_num(slopes) ** 2, axis=0))
        units = np.where(spread > 1e-9, 1 / np.maximum(spread, 1e-9), np.abs(self._start) + 1)
        if not self._is_conditioned:  # a refit on a resample must not change the model's steps
            self.units, self._is_conditioned = units, True
        return Conditioning(units)

    def is_like(self, other: Utility) -> bool:
        if not isinstance(other, NonlinearUtility):
            return False
        codes = [getattr(each.function.function, "__code__", each) for each in (self, other)]
        return codes[0] == codes[1] and self.coefficients == other.coefficients

    def start(self, logit: Array) -> Array:
        return self._start

    def score_steps(self, params: Array, sizes: Array) -> Array:
        return _SECOND_STEP * _reach(params, sizes)


def _reach(params: Array, sizes: Array) -> Array:
    # A shape parameter can have a large unit at the start, and still bend the function near it.
    return np.minimum(sizes + np.abs(params), np.maximum(np.abs(params), 0.1 * sizes))


class _FunctionRows(RowUtility):
    def __init__(self, utility: NonlinearUtility, sample: Sample) -> None:
        self._utility, self._sample = utility, sample
        design_info = utility.design_info
        self._frame = frame_of(sample, design_info.features, design_info.keys.alt)
        self._place = np.argsort(np.argsort(sample.source, kind="stable"))

    def at(self, coefficients: Array) -> Array:
        named = dict(zip(self._utility.coefficients, coefficients, strict=True))
        return self._utility.function(named, self._frame)[self._place]

    def _moved(self, change: Array) -> _FunctionRows:
        return _FunctionRows(self._utility, self._sample.with_values(self._sample.values + change))

    def value(self, tastes: Tastes) -> Quantity:
        return dual.by_differences(self._function_of(tastes), tastes.shared, *tastes.own.values())

    def _function_of(self, tastes: Tastes) -> Callable[..., Array]:
        """Of the shared coefficients and then people's own. Each point has a copy of the frame."""
        if not tastes.own:
            return lambda shared: self.at(shared[:, 0])[:, None]
        n_rows, n_points = len(self._place), next(iter(tastes.own.values())).shape[1]
        frame = self._frame.take(self._place.repeat(n_points))
        has_names = any(name is not None for name in frame.index.names)
        frame = frame if has_names else frame.reset_index(drop=True)
        person, names = tastes.person[self._sample.sets.case], self._utility.coefficients

        def utility(shared: Array, *own: Array) -> Array:
            named = dict(zip(names, shared[:, 0], strict=True))
            for k, values in zip(tastes.own, own, strict=True):
                named[names[k]] = shared[k, 0] + values[person].ravel()
            return self._utility.function(named, frame).reshape(n_rows, n_points)

        return utility

    def slope(self, tastes: Tastes, direction: Array) -> Quantity:
        """One-sided where the function does not exist on both sides, as for a power at 0."""
        values = self._sample.values
        sizes = np.maximum(np.abs(values), 1e-3 * np.abs(values).mean(axis=0) + 1e-300)
        reach = np.max(np.abs(direction) / sizes, axis=1)
        step = (_FIRST_STEP / np.where(reach > 0, reach, 1.0))[:, None]
        if not self._utility.is_random:
            self._refuse_if_rows_interact(tastes, step * direction)
        # Slopes just left and right of the point, so that a threshold on it is no slope.
        far_left, left, right, far_right = (
            self._moved(multiple * step * direction).value(tastes) for multiple in (-2, -1, 1, 2)
        )
        sides = [left - far_left, far_right - right]
        exists = [np.isfinite(dual.value_of(side)) for side in sides]
        total = sum(dual.linear(_finite, side) for side in sides)
        return total / (step * np.where(exists[0] | exists[1], 1.0 * exists[0] + exists[1], np.nan))

    def _refuse_if_rows_interact(self, tastes: Tastes, change: Array) -> None:
        shared, sets = dual.value_of(tastes.shared)[:, 0], self._sample.sets
        rng = np.random.default_rng(0)
        is_case_level = not sets.differences(self._sample.values[:, change.any(axis=0)]).any()
        moves = sets.spread(rng.random(sets.n_cases)) if is_case_level else rng.random(sets.n_rows)
        still = moves < 0.5
        before, after = self.at(shared), self._moved(change * ~still[:, None]).at(shared)
        if not np.allclose(before[still], after[still], rtol=1e-12, atol=1e-13):
            raise SpecificationError(
                "The utility of one row depends on other rows' values of this variable, so it has "
                "no row-by-row derivative. scenario() gives the effect of a change in it."
            )

    def gradient(self, tastes: Tastes, by_utility: Array) -> TasteGradient:
        function, own = self._function_of(tastes), list(tastes.own.values())
        person, by_own = tastes.person[self._sample.sets.case], {}
        steps = _FIRST_STEP * _reach(dual.value_of(tastes.shared)[:, 0], self._utility.units)
        by_shared = np.zeros((tastes.n_people, len(steps)))
        for k, move in enumerate(np.diag(steps)[:, :, None]):
            change = function(tastes.shared + move, *own) - function(tastes.shared - move, *own)
            by_own[k] = sum_by(by_utility * change / (2 * steps[k]), person, tastes.n_people)
            by_shared[:, k] = by_own[k].sum(axis=1)
        return TasteGradient(by_shared, by_own)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
