"""The products of each market, where many cases face the same ones."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._messages import listing, quote
from .._numerics.arrays import Array
from ..exceptions import DataError
from .choice_data import ChoiceData
from .rows import case_groups
from .sample import Sample
from .table import as_numbers


def read_markets(choice_data: ChoiceData, market: Any) -> tuple[Array, pd.Index]:
    """Each case's, and their labels."""
    sample = choice_data.sample
    column = choice_data.table.resolve("market", market).take(sample.source)
    return case_groups(column, sample.sets, sample.case_labels, "market")


def has_price(sample: Sample, price: Array) -> Array:
    """By row. An alternative has none if it is blank or 0 throughout, as "none of these" is."""
    is_given = (price > 0) | (price < 0)
    if is_given.all():
        return is_given
    return (np.bincount(sample.sets.alt, is_given) > 0)[sample.sets.alt]


class Products:
    """Each pair of a market and an alternative on the ``counted`` rows, in that order."""

    def __init__(self, sample: Sample, market: Array, counted: Array | None = None) -> None:
        """``market`` is by case."""
        self._sample, size = sample, len(sample.alternatives)
        self.market, self.alt = sample.sets.spread(market), sample.sets.alt
        self.cells = sample.sets.spread(market * size)
        self.cells += self.alt
        is_sorted = (self.cells[1:] > self.cells[:-1]).all()
        self._are_rows = bool(is_sorted and (counted is None or counted.all()))
        self.first_rows = self.of_row = np.arange(len(self.alt))
        if not self._are_rows:
            rows = self.first_rows if counted is None else np.flatnonzero(counted)
            self.of_row = np.full(len(self.alt), -1)
            self.cells, first, self.of_row[rows] = np.unique(
                self.cells[rows], return_index=True, return_inverse=True
            )
            self.first_rows, (self.market, self.alt) = rows[first], np.divmod(self.cells, size)

    def __len__(self) -> int:
        return len(self.cells)

    def differing(self, per_row: Array) -> Array:
        """The rows that do not have their product's first value."""
        first = per_row[self.first_rows][self.of_row]
        return np.flatnonzero((per_row != first) & (self.of_row >= 0))

    def values(self, choice_data: ChoiceData, name: Any, role: str) -> pd.Series:
        """A column that must have one value for each product."""
        sample = self._sample
        column = choice_data.on_rows(choice_data.table.resolve(role, name))
        if self._are_rows:
            return column
        if len(self) < (self.of_row >= 0).sum() and len(
            rows := self.differing(pd.factorize(column)[0])
        ):
            cases = sample.sets.case[[self.first_rows[self.of_row[rows[0]]], rows[0]]]
            raise DataError(
                f"The {role} {quote(column.name)} of "
                f"{quote(sample.alternatives[sample.sets.alt[rows[0]]])} "
                f"differs between the cases {listing(sample.case_labels[cases])}, which share a "
                "market. Pass as market= the column within which everyone faces the same offers, "
                "which may be the case itself."
            )
        return column.take(self.first_rows)

    def prices(self, choice_data: ChoiceData, name: Any) -> Array:
        # A copy, since it goes into tables that the user may edit.
        prices = as_numbers(self.values(choice_data, name, "price"), "a price").copy()
        if not (is_known := np.isfinite(prices)).all():
            label = self._sample.alternatives[self.alt[is_known.argmin()]]
            raise DataError(f"{quote(name)} is blank on some rows of {quote(label)}. Fill them in.")
        return prices
