"""The same conditions on market shares, where a tree gives them without any matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._parts.market_errors import MarketSpecification, branches
from ..._parts.predictor import Predictor
from .demand import Demand
from .offers import Offers

_ACCELERATED, _MOST_STEPS = 100, 1_500


class TreeDemand(Demand):
    """With b the slope of utility in price, and m the markups, product j's condition is

        1 + b (m / lambda - the sum over levels of gain * M) = 0,

    where M is the sum of its firm's markups in its nest there, each times its share of that nest.
    """

    def __init__(self, spec: MarketSpecification, offers: Offers, owner: Array) -> None:
        super().__init__(spec, offers, owner)
        self._network = network = spec.errors.network(offers.sample)
        self._product = network.to_leaves(offers.of_row)
        self._leaf = np.empty(len(owner) + 1, np.intp)
        self._leaf[self._product] = np.arange(len(self._product))
        self._leaf = self._leaf[:-1]
        # Products whose prices are not set have a firm of their own, whose markups stay 0.
        firm, n_firms = np.append(owner + 1, 0)[self._product], owner.max(initial=0) + 2
        nests = network.along_paths([level.parent for level in network.levels])
        self._groups = [pd.factorize(nest * n_firms + firm)[0] for nest in nests]
        self._known: tuple[Array, Array, Array] | None = None

    def _branches(self, params: Array, price: Array) -> tuple[list[Any], Array]:
        """By leaf, with the slope of utility."""
        offers, network = self.offers, self._network
        tastes = params[offers.change.columns]
        if self._known is None or self._known[0] is not params:
            utility = dual.value_of(Predictor(self.spec, offers.sample, params).utility)[:, 0]
            self._known = (
                params,
                network.to_leaves(utility),
                network.to_leaves(offers.change.values @ tastes),
            )
        _, utility, slope = self._known
        if offers.is_linear:
            utility = utility + slope * self._on_leaves(price - offers.price)
        else:
            values, slopes = offers.features(self.spec.design_info, price)
            utility = utility + network.to_leaves(
                (values - offers.sample.columns(offers.change.columns)) @ tastes
            )
            slope = network.to_leaves(slopes @ tastes)
        shares = network.upward(utility, self.spec.error_params(params))
        return branches(network, shares, special.expit(dual.value_of(shares[-1].inclusive))), slope

    def _on_leaves(self, per_product: Array) -> Array:
        return np.append(per_product, 0.0).take(self._product)

    def shares(self, params: Array, price: Array) -> Array:
        return self._branches(params, price)[0][-1].within.take(self._leaf)

    def markups(self, params: Array, price: Array) -> tuple[Array, Array]:
        """A markup is a + g times the terms of the levels above, which are solved from below."""
        found, slope = self._branches(params, price)
        inverse = sum(gain for _, gain in found)
        g = np.broadcast_to(1 / inverse, slope.shape)
        a = -g / slope
        for (within, gain), group in zip(found, self._groups, strict=True):
            first, second = (np.bincount(group, within * x).take(group) for x in (a, g))
            g = g / (1 - gain * second)
            a = a + g * gain * first
        own = slope * sum(gain * (1 - within) for within, gain in found)
        return a.take(self._leaf), own.take(self._leaf)

    def _best_replies(self, params: Array, price: Array, cost: Array) -> Array:
        """Morrow and Skerlos's (2011) map: the condition solved for the product's own markup."""
        found, slope = self._branches(params, price)
        markup, total = self._on_leaves(price - cost), -1 / slope
        for (within, gain), group in zip(found, self._groups, strict=True):
            total += gain * np.bincount(group, within * markup).take(group)
        return cost + (total / sum(gain for _, gain in found)).take(self._leaf)

    def equilibrium(self, params: Array, cost: Array, start: Array) -> Array:
        """With Anderson's acceleration in each market, and then damped if any is left."""
        offers, price, last = self.offers, start, None
        gap = np.full(offers.n_markets, np.inf)
        for step in range(_MOST_STEPS):
            reply = self._best_replies(params, price, cost)
            left = reply - price
            before, gap = gap, self.gap(left, price, cost)
            is_open = (gap > self.tolerance) & (np.isfinite(gap) | (step <= _ACCELERATED))
            if not is_open.any():
                break
            ahead = reply if step < _ACCELERATED else price + left / 2
            if step == _ACCELERATED:
                ahead = np.where(np.isfinite(gap)[offers.market], ahead, start)
            elif step < _ACCELERATED and last is not None:
                change = left - last[0]
                weight = offers.total(left * change) / offers.total(change * change)
                weight = np.where(gap < before, np.nan_to_num(weight).clip(-10, 0.9), 0.0)
                ahead = reply - weight.take(offers.market) * (reply - last[1])
            price, last = np.where(is_open.take(offers.market), ahead, price), (left, reply)
        return price
