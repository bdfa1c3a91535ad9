"""A sample with its table, and what belongs to a whole case: its cluster, segment or weight."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import Note, quote
from .._numerics.arrays import Array, first_of_each
from ..exceptions import DataError
from .labels import renumber, sort_labels
from .rows import Keys, case_groups
from .sample import Sample
from .table import Table, as_numbers


class ChoiceData(NamedTuple):
    """A sample, with the table it came from and the rows there that have no prediction."""

    sample: Sample
    table: Table
    void: Array
    notes: list[Note]
    keys: Keys

    def by_case(self, name: Any) -> pd.Series:
        """A column's value on the first row of each case."""
        return self.table.column(name).take(self.sample.source[self.sample.sets.starts])

    @property
    def _has_the_tables_rows(self) -> bool:
        source = self.sample.source
        return len(source) == len(self.table) and bool((source[1:] > source[:-1]).all())

    def on_rows(self, column: pd.Series) -> pd.Series:
        """A column of the table on the sample's rows, without a copy if they are the same."""
        return column if self._has_the_tables_rows else column.take(self.sample.source)

    def of_cases(self, cases: Array) -> ChoiceData:
        """With the table's rows of these cases alone, and their values as they were read."""
        sample, table = self.sample.take(cases), self.table
        is_kept = sample.case_labels.get_indexer(table.column(self.keys.case)) >= 0
        is_kept[sample.source] = True
        rows = np.flatnonzero(is_kept)
        place, table = renumber(rows, len(table)), table.take(np.unique(table.given_row(rows)))
        void = place[self.void[is_kept[self.void]]]
        sample = replace(sample, source=place[sample.source])
        return ChoiceData(sample, table, void, [], self.keys)

    def on_index(self, per_row: Array, unavailable: float, name: str) -> Any:
        values, source = per_row, self.sample.source
        if not self._has_the_tables_rows:
            values = np.full(len(self.table), unavailable, dtype=float)
            values[self.void] = np.nan
            values[source] = per_row
        return self.table.on_index(values, name)


def read_clusters(choice_data: ChoiceData, groups: Any) -> Array:
    """A code for each case."""
    sample = choice_data.sample
    column = _on_rows(choice_data, "groups", groups)
    return case_groups(column, sample.sets, sample.case_labels, "cluster")[0]


def read_segments(choice_data: ChoiceData, by: Any) -> tuple[Array, list[pd.Index]]:
    """Each case's segment, numbered in the order of their labels, and those labels by column."""
    sample, table = choice_data.sample, choice_data.table
    is_several = isinstance(by, list) and any(map(table.fits, by))
    columns, segment = [], np.zeros(sample.sets.n_cases, dtype=np.intp)
    for given in by if is_several or _names_columns(table, by) else [by]:
        column = _on_rows(choice_data, "by", given)
        codes, labels = case_groups(column, sample.sets, sample.case_labels, "segment")
        is_ordered = isinstance(column.dtype, pd.CategoricalDtype)
        order = pd.Index(column.dtype.categories if is_ordered else sort_labels(labels.tolist()))
        rank = order.get_indexer(labels)[codes]
        segment = pd.factorize(segment * len(order) + rank, sort=True)[0]
        columns.append((labels.set_names([column.name]), codes))
    first = first_of_each(segment)
    return segment, [labels[codes[first]] for labels, codes in columns]


def read_weights(choice_data: ChoiceData, given: Any) -> Array:
    sample = choice_data.sample
    if isinstance(given, numbers.Real) and choice_data.table.find(given) is None:
        column = pd.Series(np.full(sample.sets.n_rows, given), name="weights")
    else:
        column = _on_rows(choice_data, "weights", given)
    per_row = as_numbers(column, "weights")
    if not (np.isfinite(per_row) & (per_row >= 0)).all() or sample.sets.differences(per_row).any():
        raise DataError(
            f"The weights {quote(column.name)} must be finite, at least 0, and the same down each "
            "case."
        )
    return per_row[sample.sets.starts]


def _names_columns(table: Table, given: Any) -> bool:
    """And is not a label for each of a few cases."""
    return table.lists_columns(given) and any(name in table.names for name in given)


def _on_rows(choice_data: ChoiceData, role: str, given: Any) -> pd.Series:
    """In the sample's order, from a column name or from an array by row or by case."""
    sample, table = choice_data.sample, choice_data.table
    is_flat = pd.api.types.is_list_like(given) and np.ndim(given) == 1
    is_short = is_flat and not _names_columns(table, given) and not table.fits(given)
    if is_short and (column := _by_case(choice_data, role, given)) is not None:
        return column.rename(role).take(sample.sets.case)
    return table.resolve(role, given).take(sample.source)


def _by_case(choice_data: ChoiceData, role: str, groups: Any) -> pd.Series | None:
    """In the order of the cases, if every likely reading of the array comes to the same."""
    labels, table, case = choice_data.sample.case_labels, choice_data.table, choice_data.keys.case
    if len(groups) == len(table.given):
        return None
    column = groups if isinstance(groups, pd.Series) else pd.Series(np.asarray(groups))
    readings = []
    if column is groups and column.index.is_unique and labels.isin(column.index).all():
        readings.append(column.reindex(labels))
        # An unnamed index of integers may number the entries, or the frame's rows.
        if column.index.name == case or column.index.dtype.kind not in "iu":
            return readings[0]
    if len(column) == len(labels):
        readings.append(column)
        if column.index.equals(pd.RangeIndex(len(column))):
            order = getattr(table.column(case).dtype, "categories", None)
            order = pd.Index(sort_labels(labels)) if order is None else order[order.isin(labels)]
            readings.append(column.take(order.get_indexer(labels)))
    # The names of clusters do not matter.
    meanings = {tuple(pd.factorize(each)[0] if role == "groups" else each) for each in readings}
    if len(meanings) > 1:
        raise DataError(
            f"{role} has one entry for each case, but its order is not clear: the cases do not "
            "appear in sorted order. Pass a column name, an array with an entry for each row, or "
            f"a Series indexed by case, such as data.groupby({case!r})['group'].first()."
        )
    return readings[0] if readings else None
