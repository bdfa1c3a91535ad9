"""Data with one row for each case, seen as a row for each case and alternative."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable, is_list_like

from .._messages import listing, quote, unknown
from .._numerics.arrays import Array, ranges
from ..exceptions import DataError, SpecificationError
from .labels import as_list, encode, label_index
from .outcomes import read_flags
from .rows import Keys
from .table import Table, exact, is_integer

WideColumns = str | Sequence[Any] | Mapping[Any, Any]
AVAILABLE = "<available>"


@dataclass(frozen=True, eq=False)
class WideShape:
    """Where a wide frame has each alternative's columns. The outcome holds codes or labels."""

    codes: list[Any]
    labels: list[Any]
    varying: Mapping[Any, WideColumns]
    available: WideColumns | None = None
    has_ids: bool = False  # whether a column identifies the cases, and not the index

    @classmethod
    def read(cls, alternatives: Any, varying: Any, available: Any = None) -> WideShape:
        codes = as_list(alternatives)
        labels = list(alternatives.values()) if isinstance(alternatives, Mapping) else codes
        if len(set(labels)) != len(labels) or len(labels) < 2:
            raise SpecificationError(
                f"alternatives must be two or more distinct labels: {labels!r}."
            )
        return cls(codes, labels, check_varying(varying), available)

    def columns(self, table: Table, name: Any, spec: WideColumns) -> Mapping[Any, Any]:
        """By alternative. A pattern takes the labels or the codes, whichever finds more."""
        columns = wide_columns(name, spec, self.labels)
        if isinstance(spec, str) and None in map(table.find, columns.values()):
            by_code = wide_columns(name, spec, self.codes).values()
            coded = dict(zip(self.labels, by_code, strict=True))
            columns = max(
                columns, coded, key=lambda c: sum(table.find(n) is not None for n in c.values())
            )
        _refuse_gaps_in_a_pattern(table, name, spec, columns)
        return columns

    def stack(
        self, table: Table, columns: Mapping[Any, Any], default: float = np.nan, flags: str = ""
    ) -> pd.Series:
        """By case and then alternative. ``flags`` is the role of a column of yes and no."""
        parts = [
            table.column(columns[label])
            if label in columns
            else pd.Series(np.full(len(table), default))
            for label in self.labels
        ]
        if any(is_integer(part) and is_integer(exact(part)) for part in parts):
            parts = [part.astype(object) for part in parts]  # beside NaN, long ids become floats
        if flags:
            parts = [pd.Series(read_flags(part, flags)) for part in parts]
        order = np.arange(len(parts) * len(table)).reshape(len(parts), -1).T.ravel()
        return pd.concat(parts, ignore_index=True).take(order).reset_index(drop=True)

    def chosen(self, column: pd.Series) -> Array:
        """By case and then alternative, 1 where it was chosen, or NaN if the choice is missing."""
        codes, labels = encode(column)
        if not labels.isin(self.codes).all():
            # Stata's value labels replace the codes that have one.
            own = dict(zip(self.labels, self.codes, strict=True))
            labels = pd.Index([own.get(label, label) for label in labels])
        for label in labels:
            if label not in self.codes:
                raise DataError(
                    f"In {quote(column.name)}: {unknown('alternative', label, self.codes)} Drop "
                    "these rows, or pass alternatives as a map from code to name."
                )
        flags = np.full((len(labels) + 1, len(self.codes)), np.nan)
        flags[:-1] = np.eye(len(self.codes))[[self.codes.index(label) for label in labels]]
        return flags[codes].ravel()

    def plus(self, table: Table, additions: Sequence[tuple[Any, Any]]) -> WideShape:
        """With each new alternative that has a column here. It borrows the rest from another."""
        specs = {**self.varying, None: self.available}
        patterns = {name: spec for name, spec in specs.items() if isinstance(spec, str)}

        def own(name: Any, label: Any) -> Any:
            return (
                table.find(patterns[name].replace("{alt}", str(label)))
                if name in patterns
                else None
            )

        new = [
            (label, like)
            for label, like in additions
            if label not in self.labels and any(own(name, label) for name in patterns)
        ]
        if not new:
            return self
        found: dict[Any, Any] = {}
        for name, spec in specs.items():
            if spec is not None:
                old = self.columns(table, name, spec)
                more = {label: own(name, label) or old.get(like) for label, like in new}
                found[name] = {**old, **{k: column for k, column in more.items() if column}}
        labels, available = [label for label, _ in new], found.pop(None, None)
        return WideShape(self.codes + labels, self.labels + labels, found, available, self.has_ids)


class WideTable(Table):
    """``frame`` has only what differs within a case. Any other column is repeated when it is read.

    Of the varying columns, only those that are ``needed`` must be there. By default all are.
    """

    is_wide = True

    def __init__(
        self, cases: Table, shape: WideShape, keys: Keys, needed: Collection[Any] | None = None
    ) -> None:
        self._cases, self.shape, self._keys, self._needed = cases, shape, keys, needed
        size = self._size = len(shape.labels)
        alt = np.tile(np.arange(size, dtype=np.min_scalar_type(-size)), len(cases))
        columns = {keys.alt: pd.Categorical.from_codes(alt, label_index(shape.labels))}
        if shape.has_ids:
            unique_ids(cases.column(keys.case))
        else:
            columns[keys.case] = _row_labels(cases.frame.index).repeat(size)
        if shape.available is not None:
            own = shape.columns(cases, "available", shape.available)
            columns[AVAILABLE] = shape.stack(cases, own, 1, "availability")
        for name, spec in shape.varying.items():
            try:
                columns[name] = shape.stack(cases, shape.columns(cases, name, spec))
            except DataError:
                if needed is None or name in needed:
                    raise
        self.frame = pd.DataFrame(columns, copy=False)

    @property
    def given(self) -> Table:
        return self._cases

    def holder_of(self, name: Any) -> Table:
        return self if is_hashable(name) and name in self.frame.columns else self._cases

    def given_row(self, rows: Array) -> Array:
        return rows // self._size

    def long_frame(self, rows: Array | slice = slice(None)) -> pd.DataFrame:
        own, cases = self.frame.iloc[rows], self._cases
        given = self.given_row(own.index.to_numpy())
        names = [n for n in cases.names if n not in own.columns and cases.names.count(n) == 1]
        traits = {name: cases.column(name).array.take(given) for name in names}
        return pd.concat([own, pd.DataFrame(traits, own.index)], axis=1)

    def take(self, given_rows: Array) -> Table:
        part = WideTable(self._cases.take(given_rows), self.shape, self._keys, self._needed)
        rows = ranges(given_rows * self._size, np.full(len(given_rows), self._size))
        part.frame = self.frame.take(rows).reset_index(drop=True)
        return part

    def on_index(self, values: Array, name: str) -> pd.DataFrame:
        table, labels = values.reshape(-1, self._size), label_index(self.shape.labels)
        return pd.DataFrame(table, self._cases.frame.index, labels, copy=False)

    def came_from(self, data: Any) -> bool:
        return self._cases.came_from(data)

    @property
    def names(self) -> list[Any]:
        return [*(n for n in self._cases.names if n not in self.frame.columns), *self.frame.columns]

    def find(self, name: Any) -> Any:
        return name if self.holder_of(name) is self else self._cases.find(name)

    def column(self, name: Any) -> pd.Series:
        if self.holder_of(name) is self:
            return self.frame[name]
        if self._cases.find(name) is None and not isinstance(name, tuple):
            raise DataError(self.absence(name))
        return self._repeated(self._cases.column(name))

    def _repeated(self, by_case: pd.Series) -> pd.Series:
        return pd.Series(by_case.array.repeat(self._size), name=by_case.name, copy=False)

    def absence(self, name: Any) -> str:
        text, labels = self._cases.absence(name), self.shape.labels
        patterns = (
            p
            for sign in (".", "_", "", " ")
            for p in (f"{name}{sign}{{alt}}", f"{{alt}}{sign}{name}")
        )
        for pattern in patterns:
            if sum(self.find(pattern.replace("{alt}", str(j))) is not None for j in labels) > 1:
                return (
                    f"{text} For a variable with a column for each alternative, pass "
                    f"varying={{{quote(name)}: {pattern!r}}}."
                )
        return text + (
            f" varying= has {listing(self.shape.varying)}." if self.shape.varying else ""
        )

    def fits(self, values: Any) -> bool:
        return self._cases.fits(values)

    def lists_columns(self, given: Any) -> bool:
        return self._cases.lists_columns(given)

    def resolve(self, role: str, given: Any) -> pd.Series:
        if not is_list_like(given) or self.lists_columns(given):
            return super().resolve(role, given)
        return self._repeated(self._cases.resolve(role, self._by_id(given)))

    def attach(self, role: str, given: Any, name: str | None = None) -> Any:
        if not is_list_like(given) or self.lists_columns(given):
            return super().attach(role, given, name)
        return self._cases.attach(role, self._by_id(given), name)

    def _by_id(self, given: Any) -> Any:
        """A Series on the cases' ids follows those, and not the frame's index."""
        case = self._keys.case
        if self.shape.has_ids and isinstance(given, pd.Series) and given.index.name == case:
            return given.reindex(self._cases.column(case)).array
        return given

    def blank_rows(self, among: Array) -> Array:
        return self._cases.blank_rows(self.given_row(among))


def check_varying(varying: Any) -> Mapping[Any, WideColumns]:
    if varying is not None and not isinstance(varying, Mapping):
        name = [*as_list(varying), "cost"][0]
        raise SpecificationError(
            f"varying must map each long column to its wide ones, as in {{{name!r}: "
            f"'{name}.{{alt}}'}}, where {{alt}} stands for each alternative."
        )
    return varying or {}


def filled_with(table: Table, pattern: str, field: str) -> set[str]:
    """What stands for the field in the names of the columns that match."""
    regex = re.escape(pattern).replace(re.escape(field), "(.+)")
    return {found[1] for name in table.names if (found := re.fullmatch(regex, str(name)))}


def unique_ids(column: pd.Series) -> pd.Index:
    ids = pd.Index(column).rename(None)
    if len(repeated := ids[ids.duplicated() & ids.notna()].unique()):
        raise DataError(
            f"{quote(column.name)} repeats ({listing(repeated)}), so it cannot identify cases. "
            "Leave case= out; the column is kept for use as a panel or cluster."
        )
    return ids


def _row_labels(index: pd.Index) -> Any:
    """The index, if it tells the rows apart, and else their positions."""
    if index.nlevels > 1:
        index = pd.Index(map(str, index))
    if index.dtype.kind in "iu" and index.is_unique and not index.hasnans:
        return index.array
    codes, labels = encode(pd.Series(index))
    is_usable = len(labels) == len(index)
    return pd.Categorical.from_codes(codes, labels) if is_usable else np.arange(len(index))


def wide_columns(name: Any, spec: WideColumns, labels: list[Any]) -> Mapping[Any, Any]:
    if isinstance(spec, pd.Series) and not isinstance(spec.index, pd.RangeIndex):
        spec = spec.to_dict()
    if isinstance(spec, (set, frozenset)):
        raise SpecificationError(
            f"{quote(name)} has a set of columns, which has no order. List them."
        )
    if isinstance(spec, Mapping):
        for label in spec:
            if label not in labels:
                raise SpecificationError(
                    f"In {quote(name)}: {unknown('alternative', label, labels)}"
                )
        return spec
    if pd.api.types.is_list_like(spec):
        if len(spec) != len(labels):
            raise SpecificationError(
                f"{quote(name)} lists {len(spec)} columns for {len(labels)} alternatives. Give one "
                "for each, or a map from alternative to column."
            )
        return dict(zip(labels, spec, strict=True))
    if not isinstance(spec, str) or "{alt}" not in spec:
        raise SpecificationError(
            f"{quote(name)} needs a pattern with {{alt}} in it, such as '{name}.{{alt}}', or a map "
            f"from alternative to column, not {spec!r}."
        )
    return {label: spec.replace("{alt}", str(label)) for label in labels}


def _refuse_gaps_in_a_pattern(
    table: Table, name: Any, spec: WideColumns, columns: Mapping[Any, Any]
) -> None:
    found = {label: column for label, column in columns.items() if table.find(column) is not None}
    if isinstance(spec, str) and 0 < len(found) < len(columns):
        absent = next(column for label, column in columns.items() if label not in found)
        raise DataError(
            f"{table.absence(absent)} If that alternative has no {name}, give a map that leaves it "
            f"out in place of the pattern: {found!r}."
        )
