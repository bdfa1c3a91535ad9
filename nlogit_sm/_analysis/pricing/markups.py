"""Markups and marginal costs at the observed prices, and the errors of any pricing figure."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._fit.estimate import covariance_factor
from ..._formula.quality import ObservedShares
from ..._messages import Note, check_flag, count, quote, warn
from ..._numerics.arrays import Array
from ..._numerics.threads import map_blocks, use_threads
from ..._parts.market_errors import MarketSpecification
from ..._report import WideFrame
from ...exceptions import SpecificationError
from ..effects.own_effects import product_index
from ..fitted import FittedModel
from .demand import Demand, SummedDemand
from .offers import Offers, PricingOptions
from .tree_demand import TreeDemand

_BLOCK_ROWS, _TABLE_CELLS = 25_000, 200_000
_STEP = 1e-4  # the greatest relative move of a parameter


def demand_for(fit: FittedModel, offers: Offers, owner: Array) -> Demand:
    if isinstance(fit.spec, MarketSpecification):
        return TreeDemand(fit.spec, offers, owner)
    return SummedDemand(fit.spec, offers, owner)


def on_blocks(
    fit: FittedModel, offers: Offers, work: Callable[[slice], Sequence[Array]]
) -> list[Array]:
    """Each of the results for all markets. Sums over cases have their own threads."""
    if fit.spec.design_info.has_outside:
        parts = map_blocks(work, offers.blocks(_BLOCK_ROWS, offers.n_markets))
    else:
        most = max(_TABLE_CELLS // len(offers.sample.alternatives) ** 2, 1)
        with use_threads(None), np.errstate(all="ignore"):
            parts = [work(markets) for markets in offers.blocks(4 * _BLOCK_ROWS, most)]
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


class Steps:
    """Small moves of the estimates, whose effects on a figure add up to its variance."""

    def __init__(self, fit: FittedModel, sides: Sequence[Offers], is_wanted: bool) -> None:
        self.params, factor = fit.joint
        self._is_known = check_flag("errors", is_wanted) and fit.has_covariance
        if self._is_known and isinstance(quality := fit.spec.design_info.quality, ObservedShares):
            # Quality makes up for any coefficient whose term is as it was observed.
            matters = ~fit.spec.is_mixing
            matters[sides[0].change.columns] = True
            for sample in (offers.sample for offers in sides):
                if sample.stored is fit.sample.stored and sample.edits is None:
                    continue
                observed = quality.split(np.asarray(sample.held))[3]
                matters[: sample.n_columns] |= (
                    sample.columns(np.arange(sample.n_columns)) != observed
                ).any(axis=0)
            factor = covariance_factor(factor @ factor.T * matters * matters[:, None])
        sizes = np.maximum(np.abs(self.params), np.linalg.norm(factor, axis=1))
        reach = (np.abs(factor) / np.where(sizes > 0, sizes, 1.0)[:, None]).max(axis=0)
        self._moves = [
            (_STEP / r, f) for r, f in zip(reach, factor.T, strict=True) if r and self._is_known
        ]

    def slopes(self, value: Array, function: Callable[[Array, Array], Array]) -> Array:
        """A column for each move. The function gets parameters, and a guess of its result there."""
        found = [value * (0.0 if self._is_known else np.nan)]
        for length, direction in self._moves:
            up = function(self.params + length * direction, value)
            down = function(self.params - length * direction, 2 * value - up)
            found.append((up - down) / (2 * length) + found[0])
        return np.column_stack(found[1:] or found)


def check_markups(offers: Offers, markets: pd.Index, markup: Array, slope: Array) -> None:
    def first(rows: Array) -> str:
        j = rows.argmax()
        return (
            f"{quote(offers.sample.alternatives[offers.alt[j]])} in the market "
            f"{quote(markets[offers.market[j]])}"
        )

    if (rises := slope >= 0).any():
        raise SpecificationError(
            f"Demand does not fall with {quote(offers.name)} for {count(rises.sum(), 'product')}, "
            f"such as {first(rises)}, so no price is best. Look for a price coefficient above 0, "
            "as when the price is endogenous and lacks instruments, or a lambda under 0."
        )
    if (is_unknown := ~np.isfinite(markup)).any():
        raise SpecificationError(
            f"No markup makes the price of {first(is_unknown)} the best. A firm that owns every "
            "alternative loses no sales by raising all its prices: the model needs an outside good."
        )
    if number := int((markup > offers.price).sum()):
        text = (
            f"{number:,} of {len(markup):,} marginal costs are negative, such as that of "
            f"{first(markup > offers.price)}. They are used as they are. Demand is too inelastic "
            "for Bertrand pricing there: check the instruments, the nests and the market size."
        )
        warn([Note(text, EstimationWarning)])


def labels_of(fit: FittedModel, offers: Offers, markets: pd.Index, market: Any) -> pd.MultiIndex:
    index = product_index(fit.spec.design_info, offers.sample, markets, offers.market, offers.alt)
    return index.set_names(market, level=0) if isinstance(market, str) else index


def markups(fit: FittedModel, options: PricingOptions) -> pd.DataFrame:
    population, markets = options.read(fit)
    offers = Offers.read(fit, population, options.price, options.firm)
    steps = Steps(fit, [offers], options.errors)

    def work(block: slice) -> tuple[Array, ...]:
        part = offers.take(block)
        demand = demand_for(fit, part, part.owner)
        markup, slope = demand.markups(steps.params, part.price)
        slopes = steps.slopes(markup, lambda params, _: demand.markups(params, part.price)[0])
        return markup, slope, np.linalg.norm(slopes, axis=1)

    markup, slope, error = on_blocks(fit, offers, work)
    check_markups(offers, markets, markup, slope)
    price = offers.price
    columns = {"price": price, "markup": markup, "marginal_cost": price - markup}
    columns.update(
        lerner=np.divide(markup, price, out=np.nan * price, where=price != 0), std_err=error
    )
    return WideFrame(columns, labels_of(fit, offers, markets, options.market), copy=False)
