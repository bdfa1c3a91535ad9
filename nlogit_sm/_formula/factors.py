"""One factor of a formula: patsy evaluates it, and pandas encodes its levels."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._data.labels import encode, refuse_lookalikes, rounded_ids, sort_labels, used_levels
from .._data.table import (
    Table,
    as_integers,
    distinct,
    exact,
    is_integer,
    refuse_numbers_as_text,
    tidy,
)
from .._messages import listing, near_match, quote, warn
from .._numerics.arrays import Array
from .._portable import pack, snapshot, unpack
from ..exceptions import DataError, SpecificationError
from .user_code import (
    Binding,
    Conversion,
    align_result,
    changed_since_the_fit,
    needed_as_integers,
    same_values,
)

_HANDLES_MISSING = re.compile(r"\b(fillna|nan_to_num|isna|isnull|notna|notnull|isnan)\b")

_WATCHED_ROWS = 500

_MOST_RAW_LEVELS = 50


class Scope(NamedTuple):
    """The rows that a term is evaluated on, with the user's own dtypes, order and index."""

    columns: Mapping[Any, pd.Series]
    among: Any
    index: pd.Index
    by_case: CaseScope | None = None

    def take(self, rows: slice | Array) -> Scope:
        columns = {name: column.iloc[rows] for name, column in self.columns.items()}
        return Scope(columns, lambda *names: self.among(*names)[rows], self.index[rows])

    def repeating(self, names: Iterable[Any]) -> Scope:
        """With these columns by row, wherever they are held."""
        if self.by_case is None:
            return self
        traits, owner = self.by_case.scope.columns, self.by_case.owner
        more = {
            n: traits[n].take(owner).reset_index(drop=True) for n in names if n not in self.columns
        }
        return self._replace(columns={**self.columns, **more})


class CaseScope(NamedTuple):
    """Of data with one row for each case: those rows, and the factors that read nothing else."""

    scope: Scope
    owner: Array  # the case of each long row
    codes: frozenset[str]


@dataclass(eq=False)
class Factor:
    """Everything needed to evaluate a factor again, as plain data that can be saved.

    ``inputs`` maps names in the code to columns, and ``environment`` holds copies of the caller's
    objects. Numbers reach the code as floats, except the ``integers``, whose type matters to it.
    """

    code: str
    inputs: dict[str, Any]
    environment: dict[str, Any] = field(default_factory=dict)
    memory: dict[str, dict[str, Any]] = field(default_factory=dict)  # of stateful transforms
    levels: tuple[Any, ...] | None = None
    width: int = 1
    is_column: bool = False
    expression: str | None = None  # what is evaluated, if it is not the code itself
    integers: tuple[str, ...] = ()

    _is_copied = True
    _watched = None  # some rows and their values, if the environment could not all be copied

    @classmethod
    def of_column(cls, name: Any) -> Factor:
        return cls(str(name), {str(name): name}, is_column=True)

    @classmethod
    def bind(cls, code: str, table: Table, namespace: Mapping[str, Any]) -> Factor:
        found = Binding(code, table, namespace)
        environment, is_copied = snapshot(found.environment)
        is_column = len(found.inputs) == 1 and re.fullmatch(r"\w+|Q\([^()]*\)", found.expression)
        factor = cls(
            code, found.inputs, environment, is_column=bool(is_column), expression=found.expression
        )
        factor._is_copied = is_copied
        return factor

    def __reduce__(self) -> tuple[Any, ...]:
        # patsy's objects and the caller's functions do not pickle as they are.
        return _unpack_factor, (pack(self.as_dict()),)

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @property
    def is_among(self) -> bool:
        call = ast.parse(self.code, mode="eval").body if self.code.startswith("among(") else None
        return isinstance(call, ast.Call) and isinstance(call.func, ast.Name)

    @property
    def has_text_levels(self) -> bool:
        return any(isinstance(level, str) for level in self.levels or ())

    @property
    def handles_missing(self) -> bool:
        return not self.is_column and bool(_HANDLES_MISSING.search(self.code))

    def needs_integers(self, variable: Any) -> bool:
        return any(self.inputs[name] == variable for name in self.integers)

    @cached_property
    def _patsy(self) -> tuple[Any, dict[str, Any], int]:
        factor, state = patsy.EvalFactor(self.expression or self.code), dict[str, Any]()
        namespace = patsy.EvalEnvironment([self.environment, {"np": np}])
        passes = factor.memorize_passes_needed(state, namespace)
        for name, remembered in self.memory.items():
            vars(state["transforms"][name]).update(remembered)
        return factor, state, passes

    def raw(self, scope: Scope, learn: bool = False) -> Any:
        """What the code evaluates to."""
        if self.is_column:
            return scope.columns[next(iter(self.inputs.values()))]
        self._refuse_if_changed()
        if learn:
            self.integers = self._inputs_needed_as_integers(scope)
        try:
            return self._run(self._data(scope, self.integers), learn)
        except patsy.PatsyError as error:
            failure = error.__cause__ or error
        if isinstance(failure, (SpecificationError, DataError)):
            raise failure from None
        for name, column in self.inputs.items():
            refuse_numbers_as_text(name, tidy(scope.columns[column]))
        try:
            # One blank makes floats of a whole column, but a | b and table[a] need integers.
            return self._run(self._data(scope, tuple(self.inputs)), learn)
        except patsy.PatsyError:
            raise SpecificationError(
                f"Cannot evaluate {quote(self.code)}: {type(failure).__name__}: {failure}"
            ) from failure

    def _data(self, scope: Scope, integers: tuple[str, ...]) -> dict[str, Any]:
        data = {
            name: (as_integers if name in integers else tidy)(scope.columns[column])
            for name, column in self.inputs.items()
        }
        return {**{n: c.set_axis(scope.index) for n, c in data.items()}, "among": scope.among}

    def _inputs_needed_as_integers(self, scope: Scope) -> tuple[str, ...]:
        def attempt(convert: Mapping[Any, Conversion]) -> Array | None:
            own = {
                n: f(scope.columns[self.inputs[n]]).set_axis(scope.index)
                for n, f in convert.items()
            }
            return self._attempt({**self._data(scope, ()), **own}, learn=True)

        names = [name for name, column in self.inputs.items() if is_integer(scope.columns[column])]
        return needed_as_integers(names, attempt)

    def _attempt(self, data: Mapping[str, Any], learn: bool = False) -> Array | None:
        try:
            value = _unboxed(raw := self._run(data, learn))
        except patsy.PatsyError:
            return None
        if np.ndim(value) != 1:
            return np.asarray(value)
        # As levels, long integers must stay apart.
        column = (exact if _is_boxed(raw) else tidy)(pd.Series(value))
        return np.asarray(column.astype(object) if is_integer(column) else column)

    def _refuse_if_changed(self) -> None:
        if self._watched is not None:
            data, values = self._watched
            if not same_values(values, self._attempt(data)):
                raise changed_since_the_fit(self.code)

    def _run(self, data: Mapping[str, Any], learn: bool) -> Any:
        if learn:
            self.memory = {}
            vars(self).pop("_patsy", None)
        factor, state, passes = self._patsy
        # Infinite and undefined values are reported later, with their cases.
        with np.errstate(all="ignore"):
            if learn:
                for which in range(passes):
                    factor.memorize_chunk(state, which, data)
                    factor.memorize_finish(state, which)
                self.memory = {name: dict(vars(t)) for name, t in state["transforms"].items()}
            return factor.eval(state, data)

    def learn(self, scope: Scope, used: Array | None = None) -> tuple[Array, Any]:
        """Fix the type, levels and transforms from these rows. Returns values and contrast."""
        scope = self.without_text_fillers(scope, used)
        raw = self.raw(scope, learn=True)
        boxed = _is_boxed(raw)
        value = self._shape(raw, scope)
        if not self._is_copied:
            few = self._data(scope.take(slice(_WATCHED_ROWS)), self.integers)
            if (values := self._attempt(few)) is not None:
                self._watched = few, values
        if isinstance(value, np.ndarray):
            self.width = value.shape[1]
            return value, None
        if value.dtype.kind in "mM" and not boxed:
            raise DataError(
                f"{quote(self.code)} holds dates or durations. Convert them to numbers, or write "
                f"C({self.code}) for categories."
            )
        codes, labels = _encode_used(value, used)
        if boxed and raw.levels is not None:
            self.levels = tuple(raw.levels)
        elif value.dtype == bool:
            self.levels = (False, True)
        else:
            if not boxed:
                refuse_numbers_as_text(self.code, value if used is None else value[used], self.code)
                # Text times 2 is text repeated, and not an error.
                if "*" in self.code:
                    for name, column in self.inputs.items():
                        refuse_numbers_as_text(name, tidy(scope.columns[column]))
            levels = labels[used_levels(value, codes, labels)].tolist()
            refuse_lookalikes(self.code, levels)
            warn(rounded_ids(self.code, labels))
            ordered = isinstance(value.dtype, pd.CategoricalDtype)
            self.levels = tuple(levels if ordered else sort_labels(levels))
        if len(self.levels) < 2:
            raise DataError(
                f"The categorical term {quote(self.code)} has only the level "
                f"{listing(self.levels)} in these cases. Remove it, or for with_params list every "
                "level, as in C(x, levels=['a', 'b'])."
            )
        return self._level_codes(codes, labels), raw.contrast if boxed else None

    def without_text_fillers(self, scope: Scope, used: Array | None) -> Scope:
        """A word on rows that are not ``used`` makes text of a whole column of numbers."""
        columns = dict(scope.columns)
        for name in self.inputs.values() if used is not None else ():
            column = columns[name]
            if column.dtype.kind in "OU" and not isinstance(column.dtype, pd.CategoricalDtype):
                numbers = pd.to_numeric(column.astype(object), errors="coerce")
                is_word = (numbers.isna() & column.notna()).to_numpy()
                if is_word.any() and not is_word[used].any():
                    columns[name] = numbers
        return scope._replace(columns=columns)

    def evaluate(self, scope: Scope, used: Array | None = None) -> Array:
        """Numbers with a column each, or level codes with -1 where missing."""
        scope = scope if self.has_text_levels else self.without_text_fillers(scope, used)
        value = self._shape(self.raw(scope), scope)
        if self.levels is not None:
            column = pd.Series(np.ravel(value)) if isinstance(value, np.ndarray) else value
            return self._level_codes(*_encode_used(column, used))
        if isinstance(value, np.ndarray):
            return value
        if value.dtype == bool:
            return value.to_numpy(float)[:, None]
        refuse_numbers_as_text(self.code, value.astype(object))
        raise DataError(
            f"{quote(self.code)} was numeric in the fit, but now holds {listing(value.unique())}."
        )

    def as_raw(self, scope: Scope, learn: bool) -> Array:
        """A column that a utility function reads for itself: its numbers, or else level codes."""
        column = tidy(self.raw(scope))
        if learn and column.dtype.kind != "f":
            levels = distinct(column)
            self.levels = tuple(sort_labels(levels)) if len(levels) <= _MOST_RAW_LEVELS else ()
        return self.evaluate(scope) if self.levels is None else self.raw_codes(column)

    def raw_codes(self, column: pd.Series) -> Array:
        """Whatever is not one of the levels has the code after theirs."""
        if not self.levels:
            return np.zeros(len(column), dtype=int)
        codes = pd.Index(self.levels).get_indexer(column.astype(object))
        return np.where(codes < 0, len(self.levels), codes)

    def as_outcome(self, table: Table, among: Any = None, learn: bool = False) -> pd.Series:
        """It is blank wherever one of its inputs is."""
        columns = {name: table.column(name) for name in self.inputs.values()}
        scope = Scope(columns, among, table.frame.index)
        column = self.in_row_order(_unboxed(self.raw(scope, learn)), scope)
        for each in () if self.is_column or self.handles_missing else scope.columns.values():
            column = column.where(each.notna())
        return column.rename(self.code)

    def _shape(self, raw: Any, scope: Scope) -> Array | pd.Series:
        """A matrix if the value is numeric, and a Series if it is categorical."""
        data = self.in_row_order(_unboxed(raw), scope)
        if np.ndim(data) == 2:
            return np.asarray(data, dtype=float)
        if _is_boxed(raw) and is_integer(data):
            return data  # floats would merge long codes
        column = tidy(data)
        if column.dtype.kind == "f" and not _is_boxed(raw):
            return column.to_numpy()[:, None]
        return column

    def in_row_order(self, data: Any, scope: Scope) -> Any:
        """A matrix, or a Series numbered from 0, with a value for each row of the scope."""
        if isinstance(data, (pd.Series, pd.DataFrame)) and not self.is_column:

            def backwards() -> Any:
                return _unboxed(self.raw(scope.take(slice(None, None, -1))))

            data = align_result(data, scope.index, backwards, quote(self.code))
        shape = np.shape(data)
        if len(shape) not in (1, 2) or shape[0] != len(scope.index):
            raise SpecificationError(
                f"{quote(self.code)} must give a value for each of the {len(scope.index):,} rows "
                f"in use, but its shape is {shape}. Put its variables in the frame as columns."
            )
        return data if len(shape) == 2 else pd.Series(data, copy=False).reset_index(drop=True)

    def _level_codes(self, codes: Array, labels: pd.Index) -> Array:
        known = {level: code for code, level in enumerate(self.levels or ())}
        if unseen := [label for label in labels if label not in known]:
            raise DataError(
                f"{quote(self.code)} has the unseen level {listing(unseen)}, which has no "
                f"coefficient.{near_match(unseen[0], known)} Its levels are {listing(known, 12)}."
            )
        return np.array([*(known[label] for label in labels), -1])[codes]


def _encode_used(column: pd.Series, used: Array | None) -> tuple[Array, pd.Index]:
    """What stands on the other rows is a filler, and no level."""
    if used is None:
        return encode(column)
    codes = np.full(len(column), -1)
    codes[used], labels = encode(column[used])
    return codes, labels


def _unpack_factor(packed: Any) -> Factor:
    return Factor(**unpack(packed))


def _is_boxed(value: Any) -> bool:
    """Whether patsy's C() made this."""
    return type(value).__module__ == "patsy.categorical"


def _unboxed(value: Any) -> Any:
    return value.data if _is_boxed(value) else value
