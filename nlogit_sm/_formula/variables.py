"""Evaluating the features on a sample's rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.labels import renumber
from .._data.table import Table, exact, tidy
from .._numerics.arrays import Array, run_starts
from .._numerics.choice_sets import ChoiceSets
from .._numerics.trait_design import Traits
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
        return per_row if self._places is None else per_row.take(self._places)

    @cached_property
    def _places(self) -> Array | None:
        """Where each row of the table stands in the sample, if they differ in order."""
        if self._order is None:
            return None
        places = np.empty(self._n_rows, dtype=self._order.dtype)
        places[self._order] = np.arange(self._n_rows, dtype=places.dtype)
        return places

    def column(self, name: Any, blank_fillers: bool = False) -> pd.Series:
        """A variable in the sample's order. A filler is on a row that ``among`` leaves out."""
        if name not in self._scope.columns:  # a trait is repeated only while it is in use
            return self._read(name, blank_fillers)
        if (name, blank_fillers) not in self._columns:
            self._columns[name, blank_fillers] = self._read(name, blank_fillers)
        return self._columns[name, blank_fillers]

    def _read(self, name: Any, blank_fillers: bool) -> pd.Series:
        features, scope = self._features, self._scope.repeating([name])
        factors = features.factors_of(name)
        masks = [features.rows_used(factor.code, scope) for factor in factors]
        used = None if not masks or any(m is None for m in masks) else np.any(np.array(masks), 0)
        if used is not None and not any(f.has_text_levels for f in factors):
            scope = factors[0].without_text_fillers(
                scope.repeating(factors[0].inputs.values()), used
            )
        column = (exact if any(f.needs_integers(name) for f in factors) else tidy)(
            scope.columns[name]
        )
        if blank_fillers and used is not None:
            column = (column.astype(object) if column.dtype.kind in "iu" else column).where(used)
        return column if self._order is None else column.take(self._order).reset_index(drop=True)

    def _changed(self, changed: Mapping[Any, Any]) -> Scope:
        own = {name: pd.Series(self._unsorted(rows), name=name) for name, rows in changed.items()}
        scope = self._scope._replace(columns={**self._scope.columns, **own})
        if (by_case := scope.by_case) is None:
            return scope
        first, traits = run_starts(by_case.owner), dict(by_case.scope.columns)
        for name in own.keys() & traits.keys():
            traits[name] = own[name].take(first).reset_index(drop=True)
            if not traits[name].take(by_case.owner).reset_index(drop=True).equals(own[name]):
                return scope.repeating(traits)._replace(by_case=None)  # it is a trait no longer
        return scope._replace(
            by_case=by_case._replace(scope=by_case.scope._replace(columns=traits))
        )

    def _sorted(self, values: Array) -> Array:
        return values if self._order is None else values.take(self._order, axis=0)

    def learn(self, sets: ChoiceSets) -> tuple[Array, Traits | None, list[Term]]:
        """Fix the columns. Returns them as ``stored``, and the terms that are left out."""

        def is_trait(value: Array) -> bool:
            if len(value) < self._n_rows:
                return True
            first = slice(*sets.offsets[:2])
            few = value[first if self._order is None else self._order[first]]
            return bool((few == few[0]).all() and not sets.differences(self._sorted(value)).any())

        factors, cancelling = self._features.learn(self._scope, is_trait)
        return *self.stored(sets, factors), cancelling

    def stored(
        self, sets: ChoiceSets, factors: Mapping[str, Array] | None = None
    ) -> tuple[Array, Traits | None]:
        """The columns as a sample keeps them: by row, and by case."""
        features, scope = self._features, self._scope
        factors = features.evaluate(scope) if factors is None else factors
        own = features.trait_columns(scope)
        if scope.by_case is None or not len(own):
            return features.multiply(factors, scope, self._places), None
        by_row = features.only(np.delete(np.arange(len(features.columns)), own))
        by_case = features.only(own).multiply(factors, scope.by_case.scope)
        if sets.n_cases > len(by_case):  # a censored model has split them
            by_case = by_case[self._sorted(scope.by_case.owner)[sets.starts]]
        return by_row.multiply(factors, scope, self._places), Traits(own, by_case)

    def values(self, changed: Mapping[Any, Any], columns: Array | None = None) -> Array:
        """All or some of the features in the sample's order, with some variables replaced."""
        features = self._features if columns is None else self._features.only(columns)
        scope = self._changed(changed)
        return features.multiply(features.evaluate(scope), scope, self._places)

    def factor_values(self, code: str, changed: Mapping[Any, Any]) -> Array:
        """One factor's numbers or level codes, with a row for each of the sample's."""
        scope, features = self._changed(changed), self._features
        values = features.factors[code].evaluate(*features.scope_of(code, scope))
        if scope.by_case is not None and code in scope.by_case.codes:
            values = values[scope.by_case.owner]
        return self._sorted(values).reshape(self._n_rows, -1)

    def pooled_inputs(self, code: str, group: Array) -> list[Any]:
        """The variables of which a factor takes a statistic across groups of rows.

        It tries the groups with the least and greatest values, which lie either side of any.
        """
        factor, group = self._features.factors[code], self._unsorted(group)
        scope, used = self._features.scope_of(code, self._scope)
        if (by_case := self._scope.by_case) and code in by_case.codes:
            group = group[run_starts(by_case.owner)]
        whole = np.nan_to_num(factor.evaluate(scope, used)).reshape(len(group), -1)
        counts = np.ones(len(group), dtype=bool) if used is None else used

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
            every = np.arange(len(group))
            copied = scope.columns[name].iloc[np.where(group == group[row], every, row)]
            return changes(row, every, {name: copied})

        names, rows = list(factor.inputs.values()), np.flatnonzero(counts)
        numbers = [c for name in names if (c := tidy(scope.columns[name])).dtype.kind == "f"]
        ranked = np.nan_to_num(np.column_stack([whole[:, 0], *numbers])[rows])
        tried = np.unique(rows[[*ranked.argmin(axis=0), *ranked.argmax(axis=0)]])
        ends = [row for row in tried if changes(row, np.flatnonzero(group == group[row]), {})]
        return [n for n in names if any(len(names) == 1 or is_pooled(n, row) for row in ends)]
