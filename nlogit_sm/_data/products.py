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
    return (np.bincount(sample.sets.alt, np.nan_to_num(price) != 0) > 0)[sample.sets.alt]


class Products:
    """Each pair of a market and an alternative on the ``counted`` rows, in that order."""

    def __init__(self, sample: Sample, market: Array, counted: Array | None = None) -> None:
        """``market`` is by case."""
        self._sample, size = sample, len(sample.alternatives)
        cell = sample.sets.spread(market) * size + sample.sets.alt
        rows = np.arange(len(cell)) if counted is None else np.flatnonzero(counted)
        self.of_row = np.full(len(cell), -1)
        if (np.diff(cells := cell[rows]) > 0).all():
            self.first_rows, self.of_row[rows] = rows, np.arange(len(rows))
        else:
            cells, first, self.of_row[rows] = np.unique(
                cells, return_index=True, return_inverse=True
            )
            self.first_rows = rows[first]
        self.cells, (self.market, self.alt) = cells, np.divmod(cells, size)

    def __len__(self) -> int:
        return len(self.cells)

    def differing(self, per_row: Array) -> Array:
        """The rows that do not have their product's first value."""
        first = per_row[self.first_rows][self.of_row]
        return np.flatnonzero((per_row != first) & (self.of_row >= 0))

    def values(self, choice_data: ChoiceData, name: Any, role: str) -> pd.Series:
        """A column that must have one value for each product."""
        sample = self._sample
        column = choice_data.table.resolve(role, name).take(sample.source)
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
        prices = as_numbers(self.values(choice_data, name, "price"), "a price")
        if not (is_known := np.isfinite(prices)).all():
            label = self._sample.alternatives[self.alt[is_known.argmin()]]
            raise DataError(f"{quote(name)} is blank on some rows of {quote(label)}. Fill them in.")
        return prices
