"""Evaluating the features on a sample's rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.labels import renumber
from .._data.table import Table, exact, tidy
from .._numerics.arrays import Array
from .._numerics.choice_sets import ChoiceSets
from .factors import Scope
from .features import Among, Features
from .parse import Term


class Variables:
    """The raw variables behind a sample's rows, and the values that follow from changing them.

    The formula sees rows in the table's order, as it would in statsmodels.
    """

    def __init__(
        self,
        features: Features,
        table: Table,
        source: Array,
        alt: Array,
        among: Callable[[Array], Among],
    ) -> None:
        self._features, self._n_rows = features, len(source)
        self._order: Array | None = None
        self._columns: dict[tuple[Any, bool], pd.Series] = {}
        rows = source
        if not (source[1:] > source[:-1]).all():
            used = np.zeros(len(table), dtype=bool)
            used[source] = True
            rows = np.flatnonzero(used)
            self._order = source if len(rows) == len(table) else renumber(rows, len(table))[source]
        # Undoing the sort misses the cache on every row, so it is done only if among() is used.
        uses_among = any("among" in code for code in features.factors)
        self._scope = features.read(
            table, rows, among(self._unsorted(alt) if uses_among else alt[:0])
        )

    def _unsorted(self, per_row: Array) -> Array:
        if self._order is None:
            return per_row
        return per_row.take(self._places)

    @cached_property
    def _places(self) -> Array:
        """Where each row of the table stands in the sample."""
        places = np.empty(self._n_rows, dtype=np.intp)
        places[self._order] = np.arange(self._n_rows)
        return places

    def column(self, name: Any, blank_fillers: bool = False) -> pd.Series:
        """A variable in the sample's order. A filler is on a row that ``among`` leaves out."""
        if (name, blank_fillers) not in self._columns:
            self._columns[name, blank_fillers] = self._read(name, blank_fillers)
        return self._columns[name, blank_fillers]

    def _read(self, name: Any, blank_fillers: bool) -> pd.Series:
        features, scope = self._features, self._scope
        factors = features.factors_of(name)
        masks = [features.rows_used(factor.code, scope) for factor in factors]
        used = None if not masks or any(m is None for m in masks) else np.any(np.array(masks), 0)
        if used is not None and not any(f.has_text_levels for f in factors):
            scope = factors[0].without_text_fillers(scope, used)
        column = (exact if any(f.needs_integers(name) for f in factors) else tidy)(
            scope.columns[name]
        )
        if blank_fillers and used is not None:
            column = (column.astype(object) if column.dtype.kind in "iu" else column).where(used)
        return column if self._order is None else column.take(self._order).reset_index(drop=True)

    def _changed(self, changed: Mapping[Any, Any]) -> Scope:
        own = {name: pd.Series(self._unsorted(rows), name=name) for name, rows in changed.items()}
        return self._scope._replace(columns={**self._scope.columns, **own})

    def _sorted(self, values: Array) -> Array:
        return values if self._order is None else values.take(self._order, axis=0)

    def learn(self, sets: ChoiceSets) -> tuple[Array, list[Term]]:
        """Fix the columns. Returns their values, and the terms left out because they cancel."""

        def is_trait(value: Array) -> bool:
            first = slice(*sets.offsets[:2])
            few = value[first if self._order is None else self._order[first]]
            return bool((few == few[0]).all() and not sets.differences(self._sorted(value)).any())

        factors, cancelling = self._features.learn(self._scope, is_trait)
        return self._sorted(self._features.multiply(factors, self._n_rows)), cancelling

    def values(self, changed: Mapping[Any, Any] | None = None) -> Array:
        """The features in the sample's order, with some variables replaced."""
        factors = self._features.evaluate(self._changed(changed or {}))
        return self._sorted(self._features.multiply(factors, self._n_rows))

    def some_values(self, columns: Array, changed: Mapping[Any, Any]) -> Array:
        """As ``values``, for these columns alone."""
        features = self._features.only(columns)
        factors = features.evaluate(self._changed(changed))
        return self._sorted(features.multiply(factors, self._n_rows))

    def factor_values(self, code: str, changed: Mapping[Any, Any]) -> Array:
        """One factor's numbers or level codes, with a row for each of the sample's."""
        scope, features = self._changed(changed), self._features
        values = features.factors[code].evaluate(scope, features.rows_used(code, scope))
        return self._sorted(values).reshape(self._n_rows, -1)

    def pooled_inputs(self, code: str, group: Array) -> list[Any]:
        """The variables of which a factor takes a statistic across groups of rows.

        It tries the groups with the least and greatest values, which lie either side of any.
        """
        factor, scope, group = self._features.factors[code], self._scope, self._unsorted(group)
        used = self._features.rows_used(code, scope)
        whole = np.nan_to_num(factor.evaluate(scope, used)).reshape(self._n_rows, -1)
        counts = np.ones(self._n_rows, dtype=bool) if used is None else used

        def changes(row: int, shown: Array, columns: Mapping[Any, pd.Series]) -> bool:
            own = scope._replace(columns={**scope.columns, **columns}).take(shown)
            try:
                found = factor.evaluate(own, None if used is None else used[shown])
            except ValueError:  # such as the quantiles of one value
                return True
            rows = (counts & (group == group[row]))[shown]
            found = np.nan_to_num(found).reshape(len(shown), -1)
            return not np.allclose(found[rows], whole[shown[rows]], rtol=1e-9, atol=1e-12)

        def is_pooled(name: Any, row: int) -> bool:
            every = np.arange(self._n_rows)
            copied = scope.columns[name].iloc[np.where(group == group[row], every, row)]
            return changes(row, every, {name: copied})

        names, rows = list(factor.inputs.values()), np.flatnonzero(counts)
        numbers = [c for name in names if (c := tidy(scope.columns[name])).dtype.kind == "f"]
        ranked = np.nan_to_num(np.column_stack([whole[:, 0], *numbers])[rows])
        tried = np.unique(rows[[*ranked.argmin(axis=0), *ranked.argmax(axis=0)]])
        ends = [row for row in tried if changes(row, np.flatnonzero(group == group[row]), {})]
        return [n for n in names if any(len(names) == 1 or is_pooled(n, row) for row in ends)]
