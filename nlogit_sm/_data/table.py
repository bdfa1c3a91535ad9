"""Access to a user's table, whatever its kind and dtypes, without ever changing it."""

from __future__ import annotations

import copy
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from .._messages import listing, near_match, quote
from .._numerics.arrays import Array
from ..exceptions import DataError
from .labels import LONGEST_FLOAT, combined

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3

_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}

_SIGNS = r"[\s'\"(=$€£¥₹+\-−–]*(?:[A-Z]{3}\s|[A-Z]{1,2}\$)?"

_NUMBER = _SIGNS + r"[.,]?\d[\d.,'’\s]*(?:[eE][+-]?\d+)?[\s%$€£¥₹)\"\-]*"

_NUMBER_TEXT = re.compile(_NUMBER)

_NUMBER_WITH_UNIT = re.compile(_NUMBER + r"[^\W\d]{1,8}\.?")

_PLACEHOLDER = re.compile(r"\s*(|\.[a-z]?|[-–—?*]+|#.*|n/?a|nan|null|none|missing)\s*", re.I)

# More numbers than this are measurements, even if they have units or are categories of text.
_MOST_NUMBERED_LEVELS = 12

_PROBED_ROWS = 200

# These may be made of several columns.
_IDS, _MOST_ID_COLUMNS = ("case", "alt", "panel", "groups", "by", "market", "absorb"), 10


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if _is_polars(data):
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({name: _from_polars(data[name]) for name in data.columns})
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, Mapping) and data and all(map(types.is_scalar, data.values())):
        return pd.DataFrame([dict(data)])  # one person
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise DataError(f"The data must be a DataFrame, not {type(data).__name__}.")


def _from_polars(column: Any) -> Any:
    # polars' own to_pandas needs pyarrow, which its users may not have.
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if column.dtype.is_nested():
        return np.fromiter(column.to_list(), object, len(column))
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    if str(column.dtype).endswith("Int128"):
        return np.array(column.to_list())
    return column.to_numpy()


def _is_polars(value: Any) -> bool:
    return type(value).__module__.startswith("polars")


class Table:
    """Columns and index levels by name, with any arrays the user passed beside them."""

    is_wide = False

    def __init__(self, data: Any, subset: Any = None) -> None:
        if _is_polars(subset):
            is_condition = type(subset).__name__ == "Expr" and _is_polars(data)
            subset = data.lazy().select(subset).collect().to_series() if is_condition else subset
            subset = pd.Series(_from_polars(subset)).fillna(False).tolist()
        frame, self._origin = as_frame(data), id(data)
        self._full_index = frame.index
        self._kept = None if subset is None else _subset_rows(frame, subset)
        # A private copy, so that later edits to the user's frame cannot reach a fitted model.
        self.frame = (
            frame.copy(deep=not _COPIES_ON_WRITE) if self._kept is None else frame.take(self._kept)
        )
        for position, dtype in enumerate(self.frame.dtypes):
            if (
                dtype.kind == "O"
                and (blanked := _without_stata_codes(self.frame.iloc[:, position])) is not None
            ):
                self.frame.isetitem(position, blanked)
        if not len(self.frame):
            raise DataError("The data has no rows" + ("." if subset is None else " in the subset."))

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def given(self) -> Table:
        """With the rows as the user has them."""
        return self

    def holder_of(self, name: Any) -> Table:
        """The table that has this column without repeating it."""
        return self

    def given_row(self, rows: Array) -> Array:
        return rows

    def long_frame(self, rows: Array | slice = slice(None)) -> pd.DataFrame:
        return self.frame.iloc[rows]

    def take(self, given_rows: Array) -> Table:
        return Table(self.frame.take(given_rows))

    def on_index(self, values: Array, name: str) -> pd.Series | pd.DataFrame:
        """A value for each row, laid out as the user's data is."""
        return pd.Series(values, index=self.frame.index, name=name, copy=False)

    def came_from(self, data: Any) -> bool:
        """Whether this is the object that the caller passed. Ask only during that call."""
        return id(data) == self._origin

    @property
    def names(self) -> list[Any]:
        levels = [name for name in self.frame.index.names if name is not None]
        return [*self.frame.columns, *(name for name in levels if name not in self.frame.columns)]

    def find(self, name: Any) -> Any:
        """The column that a name means, or None. Python normalises the accents in a formula."""
        if (
            pd.api.types.is_hashable(name)
            and self.frame.columns.nlevels == 1
            and name in self.frame.columns
        ):
            return name
        names = self.names
        if name in names:
            return name
        if isinstance(name, tuple):
            return name if all(self.find(part) is not None for part in name) else None
        wanted = unicodedata.normalize("NFKC", str(name))
        matches = (
            n for n in names if isinstance(n, str) and unicodedata.normalize("NFKC", n) == wanted
        )
        return next(matches, None)

    def column(self, name: Any) -> pd.Series:
        if isinstance(name, tuple) and name not in self.names:
            return combined([self.column(part) for part in name]).rename(name)
        found = self.find(name)
        if found is None:
            raise DataError(self.absence(name))
        if found not in self.frame.columns:
            return pd.Series(self.frame.index.get_level_values(found), name=name)
        column = self.frame[found]
        if column.ndim > 1:
            raise DataError(f"The data has several columns named {quote(name)}. Keep one.")
        index = column.index
        if (
            found == name
            and isinstance(index, pd.RangeIndex)
            and (index.start, index.step) == (0, 1)
        ):
            return column
        return pd.Series(column.array, name=name, copy=False)

    def absence(self, name: Any) -> str:
        names = self.names
        text = f"The data has no column {quote(name)}.{near_match(name, names)} "
        text += f"Its columns are {listing(names, 12)}."
        if len(names) <= 2 and any(re.search(r"[;\t|]", str(n)) for n in names):
            return text + " The file seems to use another separator: pass sep= to read_csv."
        if len(names) == 1 or any(str(n).startswith("Unnamed:") for n in names[1:]):
            return text + " If the file has lines above its header, pass skiprows= to read_csv."
        return text

    def fits(self, values: Any) -> bool:
        """Whether this is an array with a value for each row."""
        is_array = isinstance(values, (np.ndarray, pd.Series, pd.Categorical, pd.Index, list))
        is_array = is_array or (_is_polars(values) and hasattr(values, "dtype"))
        is_sized = is_array and getattr(values, "ndim", 1) > 0
        return is_sized and len(values) == len(self._full_index)

    def lists_columns(self, given: Any) -> bool:
        """Whether this is the names of columns, or is meant to be."""
        if not isinstance(given, (list, tuple, pd.Index)) or not 0 < len(given) <= _MOST_ID_COLUMNS:
            return False
        if not all(isinstance(name, str) for name in given) or len(set(given)) < len(given):
            return False
        is_by_row = len(given) in (len(self), len(self._full_index))
        return all(name in self.names for name in given) or not is_by_row

    def resolve(self, role: str, given: Any) -> pd.Series:
        """The column that an argument names, or the array that it is."""
        if not types.is_list_like(given) or self.lists_columns(given):
            return self.column(self.attach(role, given))
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        if _is_polars(given) and hasattr(given, "dtype"):
            given = pd.Series(_from_polars(given)).array
        if isinstance(given, pd.Series) and self._is_reordered(role, given.index):
            return given.reindex(self.frame.index).reset_index(drop=True).rename(role)
        if not isinstance(given, (pd.Series, pd.Index, ExtensionArray, list, tuple)):
            given = np.asarray(given)
            given = given[:, 0] if given.shape[1:] == (1,) else given
        if len(np.shape(given)) != 1 or len(given) not in (len(self), len(self._full_index)):
            raise DataError(
                f"{role} must name a column or hold one value for each of the {len(self):,} rows, "
                f"but its shape is {np.shape(given)}."
            )
        column = pd.Series(given, name=role, copy=True)
        if self._kept is not None and len(column) != len(self):
            column = column.take(self._kept)
        return column.reset_index(drop=True)

    def _is_reordered(self, role: str, index: pd.Index) -> bool:
        own = self.frame.index
        if index.equals(own) or index.equals(self._full_index) or index.nlevels != own.nlevels:
            return False
        if not own.isin(index).all():
            return False
        if not index.is_unique and len(index) in (len(own), len(self._full_index)):
            raise DataError(
                f"{role} has the frame's index labels in another order, and they repeat, so its "
                "rows cannot be matched. Make it a column of the frame."
            )
        return bool(index.is_unique and own.is_unique)

    def attach(self, role: str, given: Any, name: str | None = None) -> Any:
        """The name of a column that holds this argument; an array becomes a column."""
        if given is None or not types.is_list_like(given):
            return given
        if self.lists_columns(given):
            for name in given:
                self.column(name)  # a slip is named here
            if len(given) > 1 and role not in _IDS:
                raise DataError(f"{role} takes one column, not {list(given)}. Combine them first.")
            return given[0] if len(given) == 1 else tuple(given)
        values = self.resolve(role, given)
        # frame["x"] means the column x, so that new data is read from its own x.
        own = getattr(given, "name", None)
        if name is None and self.names.count(own) == 1 and self.column(own).equals(values):
            return own
        name = name or f"<{role}>"
        self.frame[name] = values.array
        return name

    def with_columns(self, columns: Mapping[Any, pd.Series]) -> Table:
        twin = copy.copy(self)
        twin.frame = self.frame.copy(deep=False)
        for name, column in columns.items():
            twin.frame[name] = column.array
        return twin

    def units_row(self) -> str:
        """A sentence if the first row is text above columns of numbers, or nothing."""
        found = {}
        for name, column in self.frame.head(_PROBED_ROWS).items():
            if column.dtype.kind in "iufbmM" or len(column := column.dropna().astype(str)) < 3:
                continue
            is_text = pd.to_numeric(column, errors="coerce").isna().to_numpy()
            is_first = is_text[0] and column.index[0] == self.frame.index[0]
            if is_first and not is_text[2:].any() and not _is_a_number_or_gap(column.iloc[0]):
                found[name] = column.iloc[0]
        if len(found) < 2:
            return ""
        return (
            f"The first row holds text ({listing(found.values(), 3)}) above the numbers of "
            f"{listing(found, 3)}, so it looks like a row of units or labels. Read the file with "
            "skiprows=[1]."
        )

    def blank_rows(self, among: Array) -> Array:
        """Which of these rows hold nothing at all."""
        rows = self.frame.take(among)
        blank = np.ones(len(among), dtype=bool)
        for position in range(rows.shape[1]):
            blank &= is_missing(rows.iloc[:, position])
        return blank


def _without_stata_codes(column: pd.Series) -> Any:
    """With NaN for Stata's . and .a to .z, if read_stata has kept any as objects."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    values = column.dtype.categories if is_categorical else column
    if (
        values.dtype != object
        or not len(values)
        or (not is_categorical and isinstance(column.iloc[0], str))
    ):
        return None
    if types.infer_dtype(values) not in ("mixed", "mixed-integer"):
        return None
    is_code = np.array([type(value).__name__ == "StataMissingValue" for value in values], bool)
    if not is_code.any():
        return None
    if is_categorical:
        return column.cat.remove_categories(values[is_code]).array
    return column.mask(is_code).infer_objects().to_numpy()


def _is_a_number_or_gap(text: str) -> bool:
    return bool(_NUMBER_TEXT.fullmatch(text) or _PLACEHOLDER.fullmatch(text))


def _subset_rows(frame: pd.DataFrame, subset: Any) -> Array:
    positions = pd.Series(np.arange(len(frame)), index=frame.index)
    if isinstance(subset, pd.Index) and not types.is_bool_dtype(subset):
        return np.flatnonzero(frame.index.isin(subset))
    try:
        return np.unique(positions.loc[subset])
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise DataError(
            f"subset must be a boolean for each row, or labels of the frame's index: {error}"
        ) from None


def tidy(column: pd.Series) -> pd.Series:
    """Numbers as float64 and booleans as bool, whatever held them; labels as they are.

    Small integers (read_stata gives int8) would overflow silently inside a formula.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype in (np.float64, np.bool_):
        return column
    if column.dtype == object:
        kind = types.infer_dtype(column, skipna=True)
    else:
        kind = {"b": "boolean", "i": "integer", "u": "integer", "f": "floating"}.get(
            column.dtype.kind, "decimal" if "decimal" in str(column.dtype) else "label"
        )
    if kind == "boolean":
        return column.astype(object if column.isna().any() else bool)
    if kind in _NUMERIC_KINDS:
        if column.dtype.kind == "O":
            column = column.astype(object).where(column.notna(), np.nan)
            return column.astype(float)
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    return column


def exact(column: pd.Series) -> pd.Series:
    """As ``tidy``, but for whole numbers so long that floats would merge them."""
    floats = tidy(column)
    return column if is_integer(column) and floats.abs().max() >= LONGEST_FLOAT else floats


def is_integer(column: pd.Series) -> bool:
    if column.dtype == object:
        return bool(types.infer_dtype(column, skipna=True) == "integer")
    return bool(column.dtype.kind in "iu")


def as_integers(column: pd.Series) -> pd.Series:
    """Whole numbers as 64-bit integers, and anything else as ``tidy`` gives it."""
    if not is_integer(column):
        column = tidy(column)
        if column.dtype.kind != "f" or not (column.dropna() % 1 == 0).all():
            return column
    if column.max() >= 2**63:
        return column
    return column.astype("Int64" if column.hasnans else np.int64)


def is_missing(column: pd.Series) -> Array:
    """Missing values, blank text included."""
    column = tidy(column)
    if column.dtype.kind in "fb":
        return column.isna().to_numpy()
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError):  # a column of lists
        return column.isna().to_numpy()
    blank = [isinstance(label, str) and not label.strip() for label in labels]
    return np.array([*blank, True])[codes]


def distinct(column: pd.Series) -> list[Any]:
    """The values that occur, or none if they cannot serve as labels."""
    try:
        return list(column.dropna().unique().tolist())
    except (TypeError, NotImplementedError):
        return []


def as_numbers(column: pd.Series, role: str) -> Array:
    """A column that has to be numeric."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = tidy(column)
    if column.dtype.kind in "fb":
        return column.to_numpy(float)
    refuse_numbers_as_text(column.name, column)
    raise DataError(
        f"{quote(column.name)} must hold numbers to serve as {role}, "
        f"but it holds {listing(column.dropna().unique())}."
    )


def refuse_numbers_as_text(name: Any, column: pd.Series, term: str = "") -> None:
    """``term`` is the whole factor, if that could be a category."""
    if column.dtype.kind in "fbmM":
        return
    distinct = [str(value) for value in column.dropna().unique()[:2000]]
    if isinstance(column.dtype, pd.CategoricalDtype) and (
        len(distinct) <= _MOST_NUMBERED_LEVELS
        or is_integer(as_integers(pd.Series(column.dtype.categories)))
    ):
        return
    real = [text for text in distinct if not _PLACEHOLDER.fullmatch(text)]
    with_units = len(real) > _MOST_NUMBERED_LEVELS
    numeric = sum(
        bool(_NUMBER_TEXT.fullmatch(text) or (with_units and _NUMBER_WITH_UNIT.fullmatch(text)))
        for text in real
    )
    if 2 * numeric <= len(real):
        return
    unreadable = pd.to_numeric(pd.Series(distinct), errors="coerce").isna()
    examples = [text for text, bad in zip(distinct, unreadable, strict=True) if bad] or distinct
    remedy = (
        "If they are Stata's value labels, pass convert_categoricals=False to read_stata."
        if isinstance(column.dtype, pd.CategoricalDtype)
        else "Read the file with the decimal=, thousands= or na_values= that it needs."
    )
    raise DataError(
        f"Column {quote(name)} holds numbers as text, such as {listing(examples, 3)}. {remedy} Or "
        "clean the column and use pd.to_numeric."
        + (f" If the values really are categories, write C({term})." if term else "")
    )
