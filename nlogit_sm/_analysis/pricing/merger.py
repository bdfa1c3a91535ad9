"""The Bertrand equilibrium after a change of owners, costs or products."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, ValueWarning

from ..._messages import Note, count, listing, quote, warn
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._report import Displayed, Report, Table, WideFrame
from ...exceptions import DataError, SpecificationError
from ..fitted import FittedModel, wald_interval
from ..populations.edits import Edits, in_scenario
from ..populations.population import Population
from ..populations.some_cases import rows_of_cases
from ..welfare.surplus import total_gain, value_of_money
from .markups import Steps, check_markups, demand_for, labels_of, on_blocks
from .offers import Offers, PricingOptions
from .ownership import Ownership, read_ownership, split_additions

_FIGURES = ("price_rise", "surplus_change", "profit_change")
_MOST_SHOWN = 10


class Merger(Displayed):
    """Prices, shares and welfare in the new equilibrium.

    Attributes
    ----------
    products : DataFrame
        By market and product: ``firm`` and ``new_firm``; ``price``, ``new_price`` and
        ``new_price_se``; ``share`` and ``new_share``; and ``marginal_cost`` after any saving. A
        product that is not on sale has no price, and the share 0.
    markets : DataFrame
        ``price_rise`` is the unweighted mean of the relative rises of the merging firms' products,
        or of all if none merge. ``surplus_change`` and ``profit_change``, which is of all firms,
        are per potential buyer, in the units of the price. Each has its ``_se``. ``hhi`` and
        ``new_hhi`` are of the firms' shares of their total sales, from 0 to 10,000. A market that
        has not ``converged`` has NaN.
    overall : DataFrame
        The means of those three figures over the markets, by their sizes, with ``estimate``,
        ``std_err``, ``lower`` and ``upper`` at 95%.
    """

    def __init__(
        self,
        fit: FittedModel,
        options: PricingOptions,
        mergers: Any,
        cost_scale: Any,
        data: Any,
        edits: Edits,
        remove: Any,
        add: Any,
    ) -> None:
        base, markets = options.read(fit)
        before = Offers.read(fit, base, options.price, options.firm)
        add, entrants = split_additions(add)
        if isinstance(mergers, pd.Series) and not before.choice_data.table.given.fits(mergers):
            mergers = mergers.to_dict()
        if (data is not None or add is not None) and any(map(_is_by_row, (mergers, options.firm))):
            raise SpecificationError(
                "With data= or add=, the owners must be a column of the frame, and not an array."
            )
        after = _changed(fit, base, before, options, data, edits, remove, add)
        owners = read_ownership(before, after, mergers, cost_scale, entrants)
        _warn_of_set_prices(before, after, owners.old)
        steps = Steps(fit, [before, after], options.errors)

        def observed(block: slice) -> tuple[Array, ...]:
            part = before.take(block)
            demand = demand_for(fit, part, owners.before[before.products_of(block)])
            return *demand.markups(steps.params, part.price), demand.shares(
                steps.params, part.price
            )

        markup, slope, share = on_blocks(fit, before, observed)
        check_markups(before, markets, markup, slope)
        enters = _paying_rows(fit, base, options.price)
        cost = owners.costs(before.price - markup, slice(0, None), slice(None))
        if ((cost < 0) & (owners.cost_scale < 1)).any():
            text = (
                "cost_scale raises a negative cost towards 0, so for those products it "
                "is no saving."
            )
            warn([Note(text, EstimationWarning)])
        found = on_blocks(
            fit, after, lambda block: _Block(fit, before, after, owners, enters, block).solve(steps)
        )
        price, price_se, new_share, figures, slopes, converged = found
        if not converged.all():
            text = (
                f"No equilibrium was found in {count((~converged).sum(), 'market')}, whose figures "
                f"are NaN: {listing(markets[~converged])}. Prices may rise without end there, as "
                "when demand is inelastic in log price, or a firm comes to own every alternative."
            )
            warn([Note(text, ConvergenceWarning)])
        columns = {}
        for i, name in enumerate(_FIGURES):
            columns[name], columns[f"{name}_se"] = (
                figures[:, i],
                np.linalg.norm(slopes[:, i], axis=1),
            )
        columns.update(
            hhi=_hhi(before, owners.before, share),
            new_hhi=_hhi(after, owners.after, new_share),
            converged=converged,
        )
        index = labels_of(fit, after, markets, options.market)
        self.markets = WideFrame(columns, markets.set_names([index.names[0]]))
        self.overall = _overall(fit, figures, slopes, base.sample.segment_weights)
        old = {"firm": owners.firms[owners.before].array, "price": before.price, "share": share}
        new = {
            "new_firm": owners.firms[owners.after].array,
            "new_price": price,
            "new_price_se": price_se,
            "new_share": new_share,
            "marginal_cost": cost,
        }
        table = _side_by_side(before, after, old, new, index)
        self.products = table[
            [
                "firm",
                "new_firm",
                "price",
                "new_price",
                "new_price_se",
                "share",
                "new_share",
                "marginal_cost",
            ]
        ]

    def summary(self) -> Report:
        """The means over the markets, and the first few markets."""
        shown = self.markets[[*_FIGURES, "hhi", "new_hhi"]].head(_MOST_SHOWN)
        cells = {
            name: column.map("{:.0f}".format if "hhi" in str(name) else "{:.5f}".format)
            for name, column in shown.items()
        }
        more = f", the first {_MOST_SHOWN} of {len(self.markets):,}" * (
            len(self.markets) > _MOST_SHOWN
        )
        tables = [
            Table.of_frame(self.overall, "Means over the markets", errors="std_err"),
            Table.of_frame(pd.DataFrame(cells), f"By market{more}"),
        ]
        notes = ["price_rise is a fraction. Surplus and profit are per potential buyer."]
        if len(failed := self.markets.index[~self.markets["converged"]]):
            notes.append(
                f"No equilibrium was found in {listing(failed)}, which the means leave out."
            )
        return Report("Merger simulation", tables, notes)


class _Block:
    """Some markets. Costs are recovered anew at each value of the parameters."""

    def __init__(
        self,
        fit: FittedModel,
        before: Offers,
        after: Offers,
        owners: Ownership,
        enters: Array | None,
        markets: slice,
    ) -> None:
        self._spec, self._owners = fit.spec, owners
        self._places = old, new = before.products_of(markets), after.products_of(markets)
        self._before = demand_for(fit, before.take(markets), owners.before[old])
        self._after = demand_for(fit, after.take(markets), owners.after[new])
        self._enters = None if enters is None else enters[before.rows_of(markets)]
        self._is_counted = (owners.old[new] >= 0) & (
            owners.is_merging[new] | ~owners.is_merging.any()
        )
        self._old_price = before.price[owners.old[new]]

    def _figures(self, params: Array, start: Array) -> tuple[Array, Array, Array, Array]:
        """The prices, their costs and shares, and a row of figures for each market."""
        before, after = self._before.offers, self._after.offers
        markup = self._before.markups(params, before.price)[0]
        cost = self._owners.costs(before.price - markup, *self._places)
        price = self._after.equilibrium(params, cost, start)
        share = self._after.shares(params, price)
        profit = after.total(share * (price - cost)) - before.total(
            self._before.shares(params, before.price) * markup
        )
        rise = after.total(
            np.where(self._is_counted, price / self._old_price - 1, 0.0)
        ) / after.total(self._is_counted)
        surplus = np.full(len(rise), np.nan)
        if self._enters is not None:
            changed = self._after.sample_at(price)[0]
            total = total_gain(
                self._spec, before.sample, changed, None, before.change, self._enters, params
            )
            surplus = dual.value_of(total) / changed.segment_weights
        return price, cost, share, np.column_stack([rise, surplus, profit])

    def solve(self, steps: Steps) -> tuple[Array, ...]:
        offers = self._after.offers
        price, cost, share, figures = self._figures(steps.params, offers.price)
        converged = self._after.is_equilibrium(steps.params, price, cost)
        spoilt = np.where(converged, 0.0, np.nan)
        price, share = (each + spoilt[offers.market] for each in (price, share))

        def stacked(params: Array, guess: Array) -> Array:
            found = self._figures(params, guess[: len(price)])
            return np.append(found[0], found[3])

        figures += spoilt[:, None]
        slopes = steps.slopes(np.append(price, figures), stacked)
        by_market = slopes[len(price) :].reshape(*figures.shape, -1)
        return (
            price,
            np.linalg.norm(slopes[: len(price)], axis=1),
            share,
            figures,
            by_market,
            converged,
        )


def _changed(
    fit: FittedModel,
    base: Population,
    before: Offers,
    options: PricingOptions,
    data: Any,
    edits: Edits,
    remove: Any,
    add: Any,
) -> Offers:
    if all(each is None for each in (data, remove, add, *edits.values())):
        return before
    labels = base.sample.case_labels
    changed = in_scenario(
        fit, base, rows_of_cases(fit.spec.design_info, data, labels), edits, remove, add
    )
    order = changed.sample.case_labels.get_indexer(labels)
    if (order < 0).any():
        raise DataError(
            "A merger compares each case with itself, and the change leaves out "
            f"{listing(labels[order < 0])}."
        )
    sample = replace(
        changed.sample.take(order), segment=base.sample.segment, n_segments=base.sample.n_segments
    )
    return Offers.read(fit, changed.with_sample(sample), options.price, options.firm)


def _is_by_row(given: Any) -> bool:
    return pd.api.types.is_list_like(given) and not isinstance(given, Mapping)


def _warn_of_set_prices(before: Offers, after: Offers, old: Array) -> None:
    if after is not before and (after.price != before.price[old])[old >= 0].any():
        text = (
            f"The firms set {quote(before.name)} anew, so a change in it only starts their search. "
            "For a change in cost use cost_scale=, and for a price that is given use scenario()."
        )
        warn([Note(text, ValueWarning)])


def _paying_rows(fit: FittedModel, base: Population, price: Any) -> Array | None:
    """Or None, with a warning, if surplus has no money value."""
    try:
        return value_of_money(fit, base, price).slope != 0
    except (SpecificationError, DataError) as error:
        warn([Note(f"surplus_change is NaN. {error}", EstimationWarning)])
        return None


def _hhi(offers: Offers, owner: Array, share: Array) -> Array:
    firm, cells = pd.factorize(offers.market * (owner.max() + 1) + owner)
    squares = np.bincount(
        cells // (owner.max() + 1), np.bincount(firm, share) ** 2, offers.n_markets
    )
    total = offers.total(share)
    return 10_000 * squares / np.where(total > 0, total, np.nan) ** 2


def _overall(fit: FittedModel, figures: Array, slopes: Array, sizes: Array) -> pd.DataFrame:
    is_known = np.isfinite(figures)
    weight = is_known * sizes[:, None]
    weight = weight / np.where(is_known.any(axis=0), weight.sum(axis=0), np.nan)
    value = (np.nan_to_num(figures) * weight).sum(axis=0)
    error = np.linalg.norm(
        (np.where(is_known[:, :, None], slopes, 0.0) * weight[:, :, None]).sum(axis=0), axis=1
    )
    lower, upper = wald_interval(value, error, 0.05, fit.df)
    return pd.DataFrame(
        {"estimate": value, "std_err": error, "lower": lower, "upper": upper}, list(_FIGURES)
    )


def _side_by_side(
    before: Offers,
    after: Offers,
    old: Mapping[str, Any],
    new: Mapping[str, Any],
    index: pd.MultiIndex,
) -> pd.DataFrame:
    if after is before:
        return WideFrame({**old, **new}, index)
    size = len(after.sample.alternatives)
    cells = [each.market * size + each.alt for each in (before, after)]
    every = np.union1d(*cells)
    sides = [
        pd.DataFrame(dict(columns), own).reindex(every)
        for columns, own in zip((old, new), cells, strict=True)
    ]
    for side, own, name in zip(sides, cells, ("share", "new_share"), strict=True):
        side.loc[~np.isin(every, own), name] = 0.0
    return WideFrame(
        pd.concat(sides, axis=1).set_axis(index.set_codes(list(np.divmod(every, size))))
    )
