"""The results' answers to what firms earn, and to how they would set their prices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._analysis.pricing.markups import markups
from .._analysis.pricing.merger import Merger
from .._analysis.pricing.offers import PricingOptions
from .._progress import shows_progress
from .._types import Additions, Changes, Column, Frame, Label, Labels
from .inference import LikelihoodResults


class ResultsWithPricing(LikelihoodResults):
    """Firms choose the prices of their products at once, and marginal costs are constant."""

    @shows_progress("Markups")
    def markups(
        self,
        price: Label = "price",
        firm: Column | Mapping[Any, Any] = "firm",
        *,
        market: Column = None,
        case: Labels = None,
        errors: bool = True,
        population: Frame | None = None,
        weights: Column = None,
    ) -> pd.DataFrame:
        """The markups and marginal costs at which the prices are a Bertrand equilibrium.

        Parameters
        ----------
        price : column name
            It may enter any terms. An alternative with a blank or 0 throughout has no price.
        firm : column name, array or dict
            The owner of each row, or in a dict of each alternative. A product without one keeps its
            price, and has no row.
        market : column name, optional
            For individual choices, the column within which all face the same prices. By default,
            that of a control function, or else one market.
        case : label or list, optional
            The markets that are wanted. By default, all.
        errors : bool
            False leaves the standard errors NaN, which saves time.
        population, weights
            Who buys, as in `get_prediction`.

        Returns
        -------
        DataFrame
            By market and product: ``price``; ``markup``, the price less the ``marginal_cost``;
            ``lerner``, the markup over the price; and ``std_err``, of the markup and of the cost.

        Examples
        --------
        >>> demand.markups("price", "firm", case=1).head(3).round(2)
                        price  markup  marginal_cost  lerner  std_err
        market product
        1      A1        4.10    0.77           3.33    0.19     0.02
               A2        3.36    0.65           2.71    0.19     0.02
               A3        3.28    0.77           2.51    0.23     0.02
        """
        return markups(
            self._fit, PricingOptions(price, firm, market, case, population, weights, errors)
        )

    @shows_progress("Merger")
    def merger(
        self,
        mergers: Mapping[Any, Any] | Column = None,
        price: Label = "price",
        firm: Column | Mapping[Any, Any] = "firm",
        *,
        market: Column = None,
        case: Labels = None,
        cost_scale: float | Mapping[Any, float] | None = None,
        data: Frame | None = None,
        replace: Changes | None = None,
        scale: Changes | None = None,
        shift: Changes | None = None,
        remove: Labels = None,
        add: Additions | None = None,
        errors: bool = True,
        population: Frame | None = None,
        weights: Column = None,
    ) -> Merger:
        """The new equilibrium after a merger, or another change, at the costs of `markups`.

        Parameters
        ----------
        mergers : dict or column name, optional
            ``{"A": "B"}`` means that firm A joins B. A column gives each product's new owner, as
            for a divestiture.
        price, firm, market, case, errors, population, weights
            As in `markups`.
        cost_scale : float or dict, optional
            Multiplies the merging firms' marginal costs, so 0.95 saves 5%, in every market, also
            where only one of them sells. A dict names firms as they were before.
        data, replace, scale, shift, remove, add
            As in `scenario`, on top of the merger. A new product has the quality, firm and cost of
            the one that it is ``"like"``, unless it has its own ``"firm"`` or ``"cost"``.

        Returns
        -------
        Merger
            With the tables ``products``, ``markets`` and ``overall``. Each equilibrium is checked
            against the first-order conditions, and a market without one is named in a warning.

        References
        ----------
        Morrow, W. R. and Skerlos, S. J. (2011). Fixed-point approaches to computing Bertrand-Nash
        equilibrium prices under mixed-logit demand. *Operations Research*, 59(2), 328-345.

        Examples
        --------
        >>> demand.merger({"A": "B"}, "price", "firm").overall.round(4)
                        estimate  std_err   lower   upper
        price_rise        0.0347   0.0010  0.0328  0.0367
        surplus_change   -0.0258   0.0008 -0.0273 -0.0243
        profit_change     0.0126   0.0006  0.0114  0.0137
        """
        options = PricingOptions(price, firm, market, case, population, weights, errors)
        edits = {"replace": replace, "scale": scale, "shift": shift}
        return Merger(self._fit, options, mergers, cost_scale, data, edits, remove, add)
