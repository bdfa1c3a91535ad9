"""Utility in willingness-to-pay space: V = b (w'x - price), with w in units of money."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.sample import Sample
from .._formula.design_info import DesignInfo
from .._messages import listing, quote, unknown
from .._names import spelt
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Quantity
from .._numerics.restrictions import Restrictions
from .._parts.identification import Conditioning, condition
from .._parts.mixing import TasteGradient, Tastes
from .._parts.utility import LinearRows, RowUtility, Utility
from ..exceptions import SpecificationError


class MoneyMetricUtility(Utility):
    measured_in = "money"
    price: int

    def __init__(self, design_info: DesignInfo, price: Any) -> None:
        features, layout = design_info.features, design_info.layout
        self.coefficients, self.has_constants = list(design_info.names), features.constants
        self._terms = design_info.terms
        generic = [self.coefficients[slot] for slot in layout.generic_slots]
        if not isinstance(price := spelt(price, generic), str) or price not in generic:
            raise SpecificationError(
                f"In wtp_space: {unknown('term', price, generic)} The price must be a term of the "
                "formula's first part, with one coefficient."
            )
        self.price = self.coefficients.index(price)
        column = layout.column_of(self.price)
        factors = [features.factors[code] for code, _ in features.columns[column].pieces]
        variables = {name for factor in factors for name in factor.inputs.values()}
        others = [
            features.columns[i].name
            for i in features.columns_of(variables)
            if i != column and (layout.slots[i] >= 0).any()
        ]
        if others and len(variables) == 1:
            raise SpecificationError(
                f"The price {quote(price)} also enters {listing(others)}, so utility has no one "
                "money metric. Keep it in one term, or leave wtp_space out and use results.wtp()."
            )

    def on(self, sample: Sample) -> RowUtility:
        return _MoneyMetricRows(sample, self.price)

    def on_design(self, restrictions: Restrictions) -> Restrictions | None:
        """A value is a coefficient over minus the price's, so its restrictions stay linear."""
        found = []
        for rows, level in (
            (restrictions.equal, restrictions.target),
            (restrictions.above, restrictions.floor),
        ):
            on_price = rows[:, self.price] != 0
            if np.count_nonzero(rows[on_price]) > on_price.sum():
                return None
            rows = rows.copy()
            rows[:, self.price] = np.where(on_price, -rows[:, self.price], level)
            found += [rows, level * on_price]
        return Restrictions(*found)

    def condition(self, sample: Sample, untouched: Sequence[int]) -> Conditioning:
        return condition(sample, self.coefficients, range(len(self.coefficients)), self._terms)

    def sizes(self, conditioning: Conditioning, sample: Sample) -> Array:
        sizes = conditioning.units / conditioning.units[self.price]
        sizes[self.price] = conditioning.units[self.price]
        return sizes

    def start(self, logit: Array) -> Array:
        if logit[self.price] >= 0:
            name = self.coefficients[self.price]
            raise SpecificationError(
                f"wtp_space needs a price that lowers utility, but the MNL gives {quote(name)} the "
                f"coefficient {logit[self.price]:.3g}. If it is the price's negative, use the "
                "price itself; otherwise check that column, or leave wtp_space out."
            )
        scale = -logit[self.price]
        return np.where(np.arange(len(logit)) == self.price, scale, logit / scale)

    def behind(self, sample: Sample, columns: Array, rows: Array) -> list[int]:
        return [k for k in super().behind(sample, columns, rows) if k != self.price]

    def is_like(self, other: Utility) -> bool:
        return isinstance(other, MoneyMetricUtility) and other.describe() == self.describe()

    def describe(self) -> list[tuple[str, str]]:
        price = self.coefficients[self.price]
        text = f"{price} is b in V = b (w'x - {price}), and the other coefficients are in money"
        return [("Willingness-to-pay space", text)]


class _MoneyMetricRows(RowUtility):
    def __init__(self, sample: Sample, price: int) -> None:
        self._sample, self._price, self._in_money = sample, price, LinearRows(sample)

    def _scale(self, tastes: Tastes) -> Quantity:
        scale = tastes.coefficient(self._price)
        return self._sample.sets.groups.spread(scale) if self._price in tastes.own else scale

    def value(self, tastes: Tastes) -> Quantity:
        return self._scale(tastes) * self._in_money.value(tastes.pinned(self._price, -1.0))

    def slope(self, tastes: Tastes, direction: Array) -> Quantity:
        return self._scale(tastes) * self._in_money.slope(
            tastes.pinned(self._price, -1.0), direction
        )

    def gradient(self, tastes: Tastes, by_utility: Array) -> TasteGradient:
        """For one taste. A mixture takes its own coefficients out of money."""
        pinned = tastes.pinned(self._price, -1.0)
        found = self._in_money.gradient(pinned, by_utility * self._scale(tastes))
        by_scale = (by_utility * self._in_money.value(pinned))[:, 0]
        found.shared[:, self._price] = self._sample.sets.total(dual.value_of(by_scale))
        return found
