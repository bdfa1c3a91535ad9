"""Each product's unobserved quality in each market, which stays as it is when a variable moves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._data.choice_data import ChoiceData
from .._data.labels import label_index
from .._data.products import Products, read_markets
from .._data.sample import Sample
from .._data.table import Table, is_missing
from .._messages import Note, listing, quote, unknown, warn
from .._numerics.arrays import Array
from ..exceptions import DataError
from .features import Features
from .instruments import instrument_values


@dataclass(frozen=True, eq=False)
class Quality(ABC):
    """It is learnt at the fit, and any later frame finds its rows by market and product."""

    markets: pd.Index
    products: tuple[Any, ...]
    cells: Array  # each row's market and product as one number, in rising order
    table: Array
    endogenous: list[Any]
    instruments: Features | None

    def rows_of(self, sample: Sample, markets: Any) -> Array:
        """Or -1. ``markets`` are by case. A new product has the row of the one that it is like."""
        if not len(self.cells):
            return np.full(sample.sets.n_rows, -1)
        like = [sample.alternatives[j if j >= 0 else own] for own, j in enumerate(sample.like)]
        product = label_index(self.products).get_indexer(label_index(like))[sample.sets.alt]
        market = sample.sets.spread(self.markets.get_indexer(markets))
        cell = np.where((market < 0) | (product < 0), -1, market * len(self.products) + product)
        rows = self.cells.searchsorted(cell).clip(max=len(self.cells) - 1)
        return np.where(self.cells[rows] == cell, rows, -1)

    @abstractmethod
    def look_up(self, design_info: Any, choice_data: ChoiceData) -> Array:
        """What ``Sample.held`` is on these rows."""

    def prepared(self, table: Table) -> Table:
        """With any column that the features read, and that ``fill`` will write."""
        return table

    def fill(self, design_info: Any, choice_data: ChoiceData, held: Array) -> ChoiceData:
        return choice_data._replace(sample=replace(choice_data.sample, held=held))

    def without_data(self) -> Quality:
        return replace(self, markets=self.markets[:0], cells=self.cells[:0], table=self.table[:0])

    def describe(self) -> list[tuple[str, str]]:
        if self.instruments is None:
            return []
        terms = [":".join(term) for term in self.instruments.parts["generic"]]
        lines = {
            "Endogenous": ", ".join(map(str, self.endogenous)),
            "Instruments": ", ".join(terms),
        }
        return [(label, text) for label, text in lines.items() if text]


@dataclass(frozen=True, eq=False)
class ObservedShares(Quality):
    """What inverts a market's shares at any parameters.

    A row has its nests now and as observed, log(s / s0), its log share within each level of nests
    from the top, and its observed terms.
    """

    nests: list[Any]  # columns, top first
    paths: list[tuple[Any, ...]]  # the combinations of nests that occur, each nest's together
    absorbed: list[Any]

    def split(self, held: Array) -> tuple[Array, Array, Array, Array]:
        """All but the first of those."""
        end = 3 + len(self.nests)
        return held[:, 1].astype(np.intp), held[:, 2], held[:, 3:end], held[:, end:]

    def look_up(self, design_info: Any, choice_data: ChoiceData) -> Array:
        sample, table = choice_data.sample, choice_data.table
        if not len(self.cells):
            raise DataError(
                "The unobserved qualities were removed with the data. To recover them from a frame "
                "of shares, make the model on it, and use with_params(params, cov_params)."
            )
        rows = self.rows_of(sample, sample.case_labels)
        if (rows < 0).any():
            first = (rows < 0).argmax()
            raise DataError(
                f"The product {quote(sample.alternatives[sample.sets.alt[first]])} in the market "
                f"{quote(sample.case_labels[sample.sets.case[first]])} was not in the fit, so its "
                "unobserved quality is not known. For a new product, name one of that market "
                "in add={'new': {'like': ...}}. For other markets, make the model on their shares, "
                "and use with_params(params, cov_params)."
            )
        held = self.table[rows]
        if self.nests and all(table.find(name) is not None for name in self.nests):
            columns = (table.column(name).take(sample.source).tolist() for name in self.nests)
            held[:, 0] = self.path_of(list(zip(*columns, strict=True)))
        return held

    def path_of(self, wanted: list[tuple[Any, ...]]) -> Array:
        codes = {path: code for code, path in enumerate(self.paths)}
        for path in set(wanted) - codes.keys():
            known = [each[0] if len(each) == 1 else each for each in self.paths]
            raise DataError(unknown("nest", path[0] if len(path) == 1 else path, known))
        return np.array([codes[path] for path in wanted])

    def describe(self) -> list[tuple[str, str]]:
        absorbed = [("Absorbed", ", ".join(map(str, self.absorbed)))] if self.absorbed else []
        return super().describe() + absorbed


@dataclass(frozen=True, eq=False)
class ControlFunction(Quality):
    """The residuals of a first stage. A row has its own number, those, and the regressors.

    The regressors are orthogonal, with a mean square of 1. All is 0 for a product without a price.
    """

    priced: list[Any]  # the alternatives in the first stage
    exogenous: list[str]  # the coefficients whose columns are among its regressors
    basis: Array  # from the raw regressors to the orthogonal
    coefficients: Array  # of the orthogonal regressors, a column for each endogenous variable
    tests: Array  # the F statistics

    @staticmethod
    def names_for(endogenous: list[Any]) -> list[str]:
        return [f"control:{name}" for name in endogenous]

    @property
    def names(self) -> list[str]:
        return self.names_for(self.endogenous)

    def split(self, held: Array) -> tuple[Array, Array, Array]:
        end = 1 + len(self.endogenous)
        return held[:, 0].astype(np.intp), held[:, 1:end], held[:, end:]

    def markets_of(self, numbers: Array) -> Array:
        """Of these rows of the first stage."""
        return self.cells[self.table[:, 0] >= 0][numbers] // len(self.products)

    def has_controls_of(self, other: ControlFunction) -> bool:
        ours, theirs = (np.sort(each.split(each.table)[1], axis=0) for each in (self, other))
        return ours.shape == theirs.shape and np.allclose(ours, theirs, 0, 1e-8 * ours.std())

    def prepared(self, table: Table) -> Table:
        return with_placeholders(table, self.names)

    def columns(self, features: Features) -> Array:
        return features.columns_of(self.names)

    def look_up(self, design_info: Any, choice_data: ChoiceData) -> Array:
        sample = choice_data.sample
        codes, labels = read_markets(choice_data, design_info.market)
        rows = self.rows_of(sample, labels[codes])
        if (rows >= 0).all():
            return self.table[rows]
        held = self._of_new_markets(design_info, choice_data, codes)
        new = labels[
            np.unique(codes[sample.sets.case[(rows < 0) & sample.sets.spread(sample.weight > 0)]])
        ]
        text = (
            f"These results have no controls for some products in the market {listing(new)}. They "
            "come from the first stage at this frame's prices, which must be the observed ones. "
            "To change a price, pass these rows as population= and use scale= or replace=."
        )
        warn([Note(text, ValueWarning)] if len(new) else [])
        held[rows >= 0] = self.table[rows[rows >= 0]]
        return held

    def _of_new_markets(self, design_info: Any, choice_data: ChoiceData, market: Array) -> Array:
        assert self.instruments is not None
        if any("local" in code and "distance" in code for code in self.instruments.factors):
            raise DataError(
                "distance='local' takes its reach from the fit's markets, so it gives no control "
                "in others. Store that instrument as a column."
            )
        sample = choice_data.sample
        labels = [sample.alternatives[j] if j >= 0 else None for j in sample.like]
        place = label_index(self.priced).get_indexer(label_index(labels))[sample.sets.alt]
        products = Products(sample, market, (place >= 0) | (sample.like < 0)[sample.sets.alt])
        _, raw = first_stage_columns(
            design_info, choice_data, products, self.instruments, self.exogenous, self.priced
        )
        regressors = raw @ self.basis
        prices = np.column_stack([products.prices(choice_data, name) for name in self.endogenous])
        rows = np.column_stack(
            [-np.ones(len(raw)), prices - regressors @ self.coefficients, regressors]
        )
        return np.vstack([rows, np.zeros(rows.shape[1])])[products.of_row]

    def fill(self, design_info: Any, choice_data: ChoiceData, held: Array) -> ChoiceData:
        sample, residuals = choice_data.sample, self.split(held)[1]
        by_row = np.zeros((len(choice_data.table), len(self.names)))
        by_row[sample.source] = residuals
        table = choice_data.table.with_columns(
            dict(pd.DataFrame(by_row, columns=self.names).items())
        )
        sample = self.with_residuals(design_info.features, replace(sample, held=held), residuals)
        return choice_data._replace(sample=sample, table=table)

    def with_residuals(self, features: Features, sample: Sample, residuals: Array) -> Sample:
        stored = sample.stored.copy()
        stored[:, sample.stored_columns.searchsorted(self.columns(features))] = residuals
        return replace(sample, stored=stored)

    def moved(self, features: Features, sample: Sample, change: Array) -> Sample:
        """With the first stage's coefficients changed by this much."""
        _, residuals, regressors = self.split(np.asarray(sample.held))
        return self.with_residuals(features, sample, residuals - regressors @ change)


def with_placeholders(table: Table, names: list[str]) -> Table:
    return table.with_columns({name: pd.Series(np.zeros(len(table))) for name in names})


def first_stage_columns(
    design_info: Any,
    choice_data: ChoiceData,
    products: Products,
    instruments: Features,
    exogenous: list[str],
    priced: list[Any],
) -> tuple[Features, Array]:
    """By product: the constants, the exogenous terms and the instruments, which it may learn."""
    sample, rows = choice_data.sample, products.first_rows
    labels = label_index(sample.alternatives)[sample.like[products.alt]]
    constants = np.ones((len(rows), 1))
    if design_info.features.constants:
        constants = 1.0 * (
            label_index(priced).get_indexer(labels)[:, None] == np.arange(len(priced))
        )
    terms = [sample.design.column(design_info.names.index(name))[rows] for name in exogenous]
    for name in instruments.variables:
        is_blank = is_missing(choice_data.table.column(name).take(sample.source)) & (
            products.of_row >= 0
        )
        _refuse_gaps(sample, np.flatnonzero(is_blank))
        products.values(choice_data, name, "instrument")
    instruments, values = instrument_values(
        instruments, design_info, choice_data, rows, products.market
    )
    _refuse_gaps(sample, rows[np.isnan(values.sum(axis=1))])
    return instruments, np.column_stack([constants, *terms, values])


def _refuse_gaps(sample: Sample, rows: Array) -> None:
    if len(rows):
        product, case = sample.sets.alt[rows[0]], sample.sets.case[rows[0]]
        raise DataError(
            f"An instrument is missing for {quote(sample.alternatives[product])} in the case "
            f"{quote(sample.case_labels[case])}, so it has no control. Fill it in, or leave "
            "that market out."
        )
