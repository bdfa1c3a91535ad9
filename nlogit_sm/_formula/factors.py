"""One factor of a formula: patsy evaluates it, and pandas encodes its levels."""

from __future__ import annotations

import ast
import builtins
import inspect
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.util import SortAnythingKey

from .._data.labels import encode, refuse_lookalikes, used_levels
from .._data.table import Table, refuse_numbers_as_text, tidy
from .._kernels.arrays import Array
from .._messages import listing, near_match, quote
from .._portable import pack, unpack
from ..exceptions import DataError, SpecificationError

_HANDLES_MISSING = re.compile(r"\b(fillna|nan_to_num|isna|isnull|notna|notnull|isnan)\b")
_ALWAYS_KNOWN = {"among", "np", *patsy.builtins.__all__}


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names a formula may use: by default, those of the first caller outside the package."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env is not None and not isinstance(eval_env, int):
        raise SpecificationError("eval_env must be a mapping, a patsy EvalEnvironment or a depth.")
    package = __name__.partition(".")[0]
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
    for _ in range(eval_env or 0):
        frame = frame and frame.f_back
    return {} if frame is None or eval_env == -1 else {**frame.f_globals, **frame.f_locals}


@dataclass(eq=False)
class Factor:
    """Everything needed to evaluate a factor again, as plain data that can be saved.

    ``inputs`` maps names in the code to columns, and ``environment`` holds the caller's objects.
    """

    code: str
    inputs: dict[str, Any]
    environment: dict[str, Any] = field(default_factory=dict)
    memory: dict[str, dict[str, Any]] = field(default_factory=dict)  # of stateful transforms
    levels: tuple[Any, ...] | None = None
    width: int = 1
    is_column: bool = False

    @classmethod
    def of_column(cls, name: Any) -> Factor:
        return cls(str(name), {str(name): name}, is_column=True)

    @classmethod
    def bind(cls, code: str, table: Table, namespace: Mapping[str, Any]) -> Factor:
        """Find what each name in the code means. The table comes before the caller."""
        factor = cls(code, {})
        for name, use in _names(code):
            column = None if use == "called" else table.find(name)
            if column is not None:
                factor.inputs[name] = column
            elif name in namespace and _can_serve(namespace[name], use, bare=name == code):
                if (
                    use != "called"
                    and table.fits(namespace[name])
                    and np.ndim(namespace[name]) == 1
                ):
                    factor.inputs[name] = table.attach(name, namespace[name], name)
                else:
                    factor.environment[name] = namespace[name]
            elif name == code or not (name in _ALWAYS_KNOWN or hasattr(builtins, name)):
                if use == "called":
                    raise SpecificationError(
                        f"The formula calls {quote(name)}, which is not defined."
                    )
                # Python reads R's cost.air as an attribute of cost.
                dotted = [n for n in table.names if str(n).startswith(f"{name}.") and n in code]
                if dotted:
                    raise DataError(f"Write a column name that has a dot as Q({quote(dotted[0])}).")
                raise DataError(table.absence(name))
        factor.is_column = len(factor.inputs) == 1 and bool(re.fullmatch(r"\w+|Q\([^()]*\)", code))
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
    def handles_missing(self) -> bool:
        return not self.is_column and bool(_HANDLES_MISSING.search(self.code))

    @cached_property
    def _patsy(self) -> tuple[Any, dict[str, Any], int]:
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        namespace = patsy.EvalEnvironment([self.environment, {"np": np}])
        passes = factor.memorize_passes_needed(state, namespace)
        for name, remembered in self.memory.items():
            vars(state["transforms"][name]).update(remembered)
        return factor, state, passes

    def raw(self, columns: Mapping[Any, pd.Series], among: Any, learn: bool = False) -> Any:
        """What the code evaluates to."""
        data = {name: columns[column] for name, column in self.inputs.items()}
        if self.is_column:
            return next(iter(data.values()))
        try:
            return self._run({**data, "among": among}, learn)
        except patsy.PatsyError as error:
            failure = error.__cause__ or error
        if isinstance(failure, (SpecificationError, DataError)):
            raise failure from None
        for name, column in data.items():
            refuse_numbers_as_text(name, column)
        try:
            # Numbers are floats here, but a | b and table[a] need integers.
            return self._run(
                {**{n: _as_integers(c) for n, c in data.items()}, "among": among}, learn
            )
        except patsy.PatsyError:
            raise SpecificationError(
                f"Cannot evaluate {quote(self.code)}: {type(failure).__name__}: {failure}"
            ) from failure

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

    def learn(self, columns: Mapping[Any, pd.Series], among: Any, n_rows: int) -> tuple[Array, Any]:
        """Fix the type, levels and transforms from these rows. Returns values and contrast."""
        raw = self.raw(columns, among, learn=True)
        boxed = _is_boxed(raw)
        value = self._shape(raw, n_rows)
        if isinstance(value, np.ndarray):
            self.width = value.shape[1]
            return value, None
        if value.dtype.kind in "mM" and not boxed:
            raise DataError(
                f"{quote(self.code)} holds dates or durations. Convert them to numbers, or write "
                f"C({self.code}) for categories."
            )
        codes, labels = encode(value)
        if boxed and raw.levels is not None:
            self.levels = tuple(raw.levels)
        elif value.dtype == bool:
            self.levels = (False, True)
        else:
            if not boxed:
                refuse_numbers_as_text(self.code, value)
                # Text times 2 is text repeated, and not an error.
                if "*" in self.code:
                    for name, column in self.inputs.items():
                        refuse_numbers_as_text(name, columns[column])
            levels = labels[used_levels(value, codes, labels)].tolist()
            refuse_lookalikes(self.code, levels)
            ordered = isinstance(value.dtype, pd.CategoricalDtype)
            self.levels = tuple(levels if ordered else sorted(levels, key=SortAnythingKey))
        if len(self.levels) < 2:
            raise DataError(
                f"The categorical term {quote(self.code)} has only the level "
                f"{listing(self.levels)} in these cases. Remove it."
            )
        return self._level_codes(codes, labels), raw.contrast if boxed else None

    def evaluate(self, columns: Mapping[Any, pd.Series], among: Any, n_rows: int) -> Array:
        """Numbers with a column each, or level codes with -1 where missing."""
        value = self._shape(self.raw(columns, among), n_rows)
        if self.levels is not None:
            return self._level_codes(
                *encode(pd.Series(np.ravel(value)) if isinstance(value, np.ndarray) else value)
            )
        if isinstance(value, np.ndarray):
            return value
        if value.dtype == bool:
            return value.to_numpy(float)[:, None]
        refuse_numbers_as_text(self.code, value.astype(object))
        raise DataError(
            f"{quote(self.code)} was numeric in the fit, but now holds {listing(value.unique())}."
        )

    def _shape(self, raw: Any, n_rows: int) -> Array | pd.Series:
        """A matrix if the value is numeric, and a Series if it is categorical."""
        data = raw.data if _is_boxed(raw) else raw
        shape = np.shape(data)
        if len(shape) not in (1, 2) or shape[0] != n_rows:
            raise SpecificationError(
                f"{quote(self.code)} must give a value for each of the {n_rows:,} rows in use, but "
                f"its shape is {shape}. Put its variables in the frame as columns."
            )
        if len(shape) == 2:
            return np.asarray(data, dtype=float)
        column = tidy(data if isinstance(data, pd.Series) else pd.Series(data))
        if not column.index.equals(pd.RangeIndex(n_rows)):
            raise SpecificationError(
                f"{quote(self.code)} returns rows under another index, so they may be out of "
                "order. Compute it as a column of the frame first."
            )
        if column.dtype.kind == "f" and not _is_boxed(raw):
            return column.to_numpy()[:, None]
        return column

    def _level_codes(self, codes: Array, labels: pd.Index) -> Array:
        known = {level: code for code, level in enumerate(self.levels or ())}
        if unseen := [label for label in labels if label not in known]:
            raise DataError(
                f"{quote(self.code)} has the unseen level {listing(unseen)}, which has no "
                f"coefficient.{near_match(unseen[0], known)} Its levels are {listing(known, 12)}."
            )
        return np.array([*(known[label] for label in labels), -1])[codes]


def _unpack_factor(packed: Any) -> Factor:
    return Factor(**unpack(packed))


def _is_boxed(value: Any) -> bool:
    """Whether patsy's C() made this."""
    return type(value).__module__ == "patsy.categorical"


def _can_serve(value: Any, use: str, bare: bool) -> bool:
    if use == "called":
        return callable(value)
    # A missing column gc must not resolve to the module gc.
    return not bare or np.ndim(value) > 0


def _as_integers(column: pd.Series) -> pd.Series:
    whole = column.dtype.kind == "f" and bool((column % 1 == 0).all())
    return column.astype(np.int64) if whole else column


def _names(code: str) -> Iterator[tuple[str, str]]:
    """Each name in the code, and whether it is called or read."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        raise SpecificationError(
            f"Cannot read {code!r} in the formula. Write a column name that has spaces or "
            f"punctuation as Q({code!r})."
        ) from None
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {id(call.func) for call in calls}
    for node in nodes:
        if isinstance(node, ast.Name):
            yield node.id, "called" if id(node) in called else "read"
    for call in calls:
        if getattr(call.func, "id", None) == "Q" and call.args:
            argument = call.args[0]
            if isinstance(argument, ast.Constant):
                yield argument.value, "read"  # type: ignore[misc]
