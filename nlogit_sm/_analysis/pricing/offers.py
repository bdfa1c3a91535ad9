"""Markets as their firms see them: who sells what, at which price, and to whom."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._data.choice_data import ChoiceData
from ..._data.labels import encode, position, refuse_lookalikes
from ..._data.products import Products, has_price, read_markets
from ..._data.sample import Sample
from ..._data.table import as_numbers
from ..._formula.design_info import DesignInfo
from ..._messages import Note, listing, quote, warn
from ..._numerics.arrays import Array, offsets_of
from ..._numerics.choice_sets import ChoiceSets
from ...exceptions import DataError, SpecificationError
from ..effects.sensitivity import Change, Sensitivity
from ..fitted import FittedModel
from ..populations.population import Population
from ..populations.population_options import PopulationOptions
from ..populations.some_cases import find_cases

_STEP = 1e-5


class PricingOptions(NamedTuple):
    price: Any
    firm: Any
    market: Any
    case: Any
    population: Any
    weights: Any
    errors: bool

    def read(self, fit: FittedModel) -> tuple[Population, pd.Index]:
        """The cases market by market, with their markets as segments, and the markets' labels."""
        design_info = fit.spec.design_info
        is_own = pd.api.types.is_hashable(self.market) and self.market in (
            None,
            design_info.keys.case,
        )
        if design_info.has_outside and not is_own:
            raise SpecificationError(
                "The markets are the fit's own, so leave market= out. case= picks some."
            )
        base = PopulationOptions(self.population, self.weights).read(fit, needs="pairs")[0]
        sample, market = base.sample, design_info.market if self.market is None else self.market
        if design_info.has_outside:
            codes, labels = np.arange(sample.sets.n_cases), sample.case_labels
        elif market is None:
            codes, labels = np.zeros(sample.sets.n_cases, np.intp), pd.Index(["all"])
        else:
            codes, labels = read_markets(base.choice_data, market)
        is_kept = sample.weight > 0
        if self.case is not None:
            is_kept &= np.isin(codes, find_cases(labels, self.case, "market"))
        if not len(cases := np.flatnonzero(is_kept)):
            raise DataError("Every case in these markets has the weight 0.")
        if not is_kept.all() or (np.diff(codes) < 0).any():
            base = base.take(cases := cases[np.argsort(codes[cases], kind="stable")])
        segment, used = pd.factorize(codes[cases])
        return base.with_sample(
            replace(base.sample, segment=segment, n_segments=len(used))
        ), labels[used]


@dataclass(frozen=True, eq=False)
class Offers:
    """Products are those whose prices the firms set, market by market. The rest keep theirs."""

    choice_data: ChoiceData  # its cases are in the order of their markets, which are its segments
    name: Any  # of the price
    of_row: Array  # each row's product, or -1
    market: Array
    alt: Array
    price: Array
    firm: pd.Series
    owner: Array  # the firms, numbered
    change: Change  # of the features, with the price
    is_linear: bool

    @classmethod
    def read(cls, fit: FittedModel, population: Population, name: Any, firm: Any) -> Offers:
        choice_data, sample = population.choice_data, population.sample
        changes = Sensitivity(fit, population)
        change = changes.derivative(name)
        column = fit.spec.design_info.variables(choice_data).column(name, blank_fillers=True)
        products = Products(
            sample, sample.segments, has_price(sample, as_numbers(column, "a price"))
        )
        if isinstance(firm, Mapping):
            owners = np.full(len(sample.alternatives), None, dtype=object)
            for label, owner in firm.items():
                owners[position(label, sample.alternatives)] = owner
            firms = pd.Series(owners[products.alt])
        else:
            firms = products.values(choice_data, firm, "firm")
        codes, names = encode(firms)
        refuse_lookalikes(firms.name, names)
        if (is_blank := codes < 0).all():
            raise DataError(
                f"No product has both a price {quote(name)} and a firm, so no price is set."
            )
        if is_blank.any():
            _warn_of_gaps(fit, sample, products.alt, is_blank)
            firms, codes = firms[~is_blank], codes[~is_blank]
            products = Products(
                sample, sample.segments, np.append(~is_blank, False)[products.of_row]
            )
        prices = products.prices(choice_data, name)
        own = products.of_row, products.market, products.alt, prices, firms, codes
        return cls(choice_data, name, *own, change, changes.is_linear(name))

    @property
    def sample(self) -> Sample:
        return self.choice_data.sample

    @property
    def n_markets(self) -> int:
        return self.sample.n_segments

    def products_of(self, markets: slice) -> slice:
        return slice(*self.market.searchsorted([markets.start, markets.stop]))

    def rows_of(self, markets: slice) -> slice:
        cases = self.sample.segments.searchsorted([markets.start, markets.stop])
        return slice(*self.sample.sets.offsets[cases])

    def take(self, markets: slice) -> Offers:
        sample, own, rows = self.sample, self.products_of(markets), self.rows_of(markets)
        sample = sample.take(slice(*sample.segments.searchsorted([markets.start, markets.stop])))
        sample = replace(
            sample, segment=sample.segments - markets.start, n_segments=markets.stop - markets.start
        )
        return replace(
            self,
            choice_data=self.choice_data._replace(sample=sample),
            of_row=np.maximum(self.of_row[rows] - own.start, -1),
            market=self.market[own] - markets.start,
            alt=self.alt[own],
            price=self.price[own],
            firm=self.firm.iloc[own],
            owner=self.owner[own],
            change=self.change._replace(values=self.change.values[rows]),
        )

    def blocks(self, rows: int, most: int) -> list[slice]:
        """Runs of at most so many markets, with about this many rows."""
        sizes = np.bincount(self.sample.segments, self.sample.sets.sizes).astype(np.intp)
        runs = ChoiceSets(offsets_of(sizes), self.sample.sets.alt).blocks(rows)
        return [
            slice(i, min(i + most, run.stop))
            for run in runs
            for i in range(run.start, run.stop, most)
        ]

    def total(self, per_product: Array) -> Array:
        return np.bincount(self.market, per_product, self.n_markets)

    def by_row(self, per_product: Array) -> Array:
        """With 0 on the other rows."""
        return np.append(per_product, 0.0).take(self.of_row)

    def features(self, design_info: DesignInfo, price: Array) -> tuple[Array, Array]:
        """Those that read the price, at these prices; and their derivatives."""
        columns, slopes, rise = (
            self.change.columns,
            self.change.values,
            self.by_row(price - self.price),
        )
        if self.is_linear:
            return self.sample.columns(columns) + slopes * rise[:, None], slopes
        variables = design_info.variables(self.choice_data)
        at, step = (
            variables.column(self.name).to_numpy(float) + rise,
            _STEP * self.by_row(np.abs(price)),
        )
        below, values, above = (
            variables.values({self.name: at + k * step}, columns) for k in (-1, 0, 1)
        )
        return values, np.where(step[:, None] > 0, (above - below) / (2 * step[:, None]), slopes)


def _warn_of_gaps(fit: FittedModel, sample: Sample, alt: Array, is_blank: Array) -> None:
    """An alternative that never has a firm, such as one's own car, is meant to have none."""
    is_slip = is_blank & (fit.spec.design_info.has_outside | np.isin(alt, alt[~is_blank]))
    if is_slip.any():
        labels = [sample.alternatives[j] for j in np.unique(alt[is_slip])]
        text = (
            f"The firm of {listing(labels)} is blank in some markets, where it keeps its price "
            "and has no markup."
        )
        warn([Note(text, ValueWarning)])
