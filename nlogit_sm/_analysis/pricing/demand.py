"""The first-order conditions of Bertrand pricing, for the demand of any model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..._data.sample import Sample
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._parts.predictor import Predictor, by_row, sum_predictors
from ..._parts.specification import Specification
from ..effects.responses import Move, Responses, by_alternative
from ..effects.sensitivity import Change
from .offers import Offers

_MOST_STEPS, _MOST_HALVINGS, _SINGULAR = 100, 12, 1e11


class Demand(ABC):
    """For some markets' offers. Everything is by product, and ``owner`` numbers their firms."""

    def __init__(self, spec: Specification, offers: Offers, owner: Array) -> None:
        self.spec, self.offers, self.owner = spec, offers, owner
        # Derivatives by differences have fewer digits.
        self.tolerance = 1e-11 if offers.is_linear else 1e-9

    def sample_at(self, price: Array) -> tuple[Sample, Change]:
        offers = self.offers
        values, slopes = offers.features(self.spec.design_info, price)
        return replace(
            offers.sample, edits=(offers.change.columns, values)
        ), offers.change._replace(values=slopes)

    def shares(self, params: Array, price: Array) -> Array:
        offers, sample = self.offers, self.sample_at(price)[0]
        prob = by_row(self.spec, sample, params, lambda block: block.prob) * sample.sets.spread(
            sample.weight
        )
        return (
            np.bincount(offers.of_row + 1, prob, len(price) + 1)[1:]
            / sample.segment_weights[offers.market]
        )

    @abstractmethod
    def markups(self, params: Array, price: Array) -> tuple[Array, Array]:
        """Those at which these prices are best, and the slope of each product's own demand."""

    @abstractmethod
    def equilibrium(self, params: Array, cost: Array, start: Array) -> Array:
        """The prices at which a search ended. `is_equilibrium` says where they are one."""

    def gap(self, residual: Array, price: Array, cost: Array) -> Array:
        """By market, the size of the residuals against the markups. It is infinite if unknown."""
        scale = np.abs(price - cost) + 1e-4 * np.abs(price)
        return np.nan_to_num(
            np.sqrt(self.offers.total((residual / scale) ** 2)), nan=np.inf, posinf=np.inf
        )

    def is_equilibrium(self, params: Array, price: Array, cost: Array) -> Array:
        markup, slope = self.markups(params, price)
        return (self.gap(cost + markup - price, price, cost) <= 1e-7) & (
            self.offers.total(~(slope < 0)) == 0
        )


class SummedDemand(Demand):
    """Slopes are summed over each market's cases, and the conditions solved by Newton's method."""

    _inverse: Array | None = None  # of the last Jacobian, which serves until it gains too little

    def markups(self, params: Array, price: Array) -> tuple[Array, Array]:
        offers, (sample, change) = self.offers, self.sample_at(price)
        move, size = Move(sample, False, change), len(sample.alternatives)

        def work(block: Predictor) -> Array:
            counts = by_alternative(
                block.prob * block.sample.sets.spread(block.sample.weight), block.sample
            )
            return np.append(
                dual.value_of(counts), dual.value_of(Responses(block, True).total(move))
            )

        counts, slopes = np.split(sum_predictors(self.spec, sample, params, work), [sample.n_cells])
        slopes, place = slopes.reshape(-1, size, size), (offers.market, offers.alt)
        own, owner = slopes[offers.market, offers.alt, offers.alt], self._table(self.owner + 1.0)
        # Each row is divided by its own slope, so that small products keep their digits.
        matrix = np.where((owner[:, :, None] == owner[:, None]) & (owner[:, None] > 0), slopes, 0.0)
        matrix *= self._table(1 / own)[:, :, None]
        matrix[:, np.arange(size), np.arange(size)] = 1.0
        target = self._table(-counts.reshape(-1, size)[place] / own)
        return (_inverses(matrix) @ target[:, :, None])[offers.market, offers.alt, 0], own

    def _table(self, per_product: Array) -> Array:
        table = np.zeros((self.offers.n_markets, len(self.offers.sample.alternatives)))
        table[self.offers.market, self.offers.alt] = per_product
        return table

    def equilibrium(self, params: Array, cost: Array, start: Array) -> Array:
        offers, price = self.offers, start

        def residual(at: Array) -> Array:
            return cost + self.markups(params, at)[0] - at

        left = residual(price)
        gap, is_stuck, is_fresh = (
            self.gap(left, start, cost),
            np.zeros(offers.n_markets, bool),
            False,
        )
        for _ in range(_MOST_STEPS):
            if not (is_open := (gap > self.tolerance) & ~is_stuck).any():
                break
            if self._inverse is None:
                columns = []
                for j in range(len(offers.sample.alternatives)):
                    step = 1e-6 * (np.abs(price - cost) + 1e-2 * np.abs(price)) * (offers.alt == j)
                    moved = residual(price + step) if step.any() else left
                    length = offers.total(step)[offers.market]
                    columns.append(self._table(np.where(length > 0, (left - moved) / length, 0.0)))
                idle = self._table(np.ones(len(price))) == 0
                jacobian = np.stack(columns, axis=2) + idle[:, :, None] * np.eye(len(columns))
                self._inverse, is_fresh = _inverses(jacobian), True
            step = np.nan_to_num(
                (self._inverse @ self._table(left)[:, :, None])[offers.market, offers.alt, 0]
            )
            before, is_trying = gap, is_open
            for _ in range(_MOST_HALVINGS if is_fresh else 1):
                trial = price + step * is_trying[offers.market]
                found = residual(trial)
                new = self.gap(found, start, cost)
                is_better = is_trying & (new < gap)
                rows = is_better[offers.market]
                price, left = np.where(rows, trial, price), np.where(rows, found, left)
                gap, is_trying, step = (
                    np.where(is_better, new, gap),
                    is_trying & ~is_better,
                    step / 2,
                )
                if not is_trying.any():
                    break
            is_stuck |= is_trying & is_fresh
            if (is_open & ~is_stuck & (gap > np.maximum(0.2 * before, self.tolerance))).any():
                self._inverse = None
            is_fresh = False
        return price


def _inverses(matrices: Array) -> Array:
    """NaN for one that is singular."""
    is_usable = np.isfinite(matrices.sum(axis=(1, 2)))
    is_usable[is_usable] = (
        np.linalg.cond(matrices[is_usable]) < _SINGULAR if is_usable.any() else False
    )
    found = np.full(matrices.shape, np.nan)
    found[is_usable] = np.linalg.inv(matrices[is_usable])
    return found
