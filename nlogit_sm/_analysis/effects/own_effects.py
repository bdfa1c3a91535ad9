"""Each product's response to its own variable, where a table of all pairs would be too large."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import pandas as pd

from ..._data.labels import label_index
from ..._data.sample import Sample
from ..._formula.design_info import DesignInfo
from ..._messages import check_option, quote
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._numerics.dual import Quantity
from ..._parts.market_errors import OUTSIDE, MarketProbabilities
from ..._parts.predictor import Predictor, map_predictors
from ..._report import Displayed, Report, Table
from ...exceptions import SpecificationError
from ..fitted import FittedModel
from ..populations.population import Population, labelled
from .sensitivity import Change, Sensitivity

_MOST_PRODUCTS = 100
_Work = Callable[[Predictor, MarketProbabilities], Quantity]


def has_many_products(fit: FittedModel) -> bool:
    return fit.spec.design_info.has_outside and len(fit.spec.alternatives) > _MOST_PRODUCTS


def product_index(
    design_info: DesignInfo, sample: Sample, markets: pd.Index, market: Array, alt: Array
) -> pd.MultiIndex:
    keys = design_info.market or design_info.keys.case, design_info.keys.alt
    names = [
        name if isinstance(name, str) and not name.startswith("<") else usual
        for name, usual in zip(keys, ("market", "product"), strict=True)
    ]
    return pd.MultiIndex(
        [markets, label_index(sample.alternatives)],
        [market, alt],
        names=names,
        verify_integrity=False,
    )


def _by_product(
    fit: FittedModel, populations: Sequence[Population], works: Sequence[_Work], errors: bool
) -> pd.Series:
    def one(sample: Sample, work: _Work) -> pd.Series:
        def function(params: Quantity) -> Quantity:
            def on_block(block: Predictor) -> Quantity:
                return dual.flatten(work(block, cast(MarketProbabilities, block.by_point)))

            return dual.concatenate(map_predictors(fit.spec, sample, params, on_block))

        values = (
            fit.delta_method(function, sample.sets.n_rows)[1] if errors else function(fit.params)
        )
        index = product_index(
            fit.spec.design_info, sample, sample.case_labels, sample.sets.case, sample.sets.alt
        )
        return pd.Series(dual.value_of(values), index)

    first = populations[0].sample
    tables = [one(each.sample, work) for each, work in zip(populations, works, strict=True)]
    return labelled(populations, tables, first.sets.spread(first.segments))


def _derivative(fit: FittedModel, population: Population, variable: Any) -> Change:
    changes = Sensitivity(fit, population)
    change = changes.in_logs(variable)
    if changes.kinds[variable].is_case_level:
        raise SpecificationError(
            f"{quote(variable)} belongs to the market, so it has no own effect. Pick a "
            "market with case=."
        )
    return change


class OwnElasticities(Displayed):
    """Each product's elasticity to its own variable, on market shares of many products.

    Attributes
    ----------
    mean, bse : Series
        The elasticities and their standard errors, by market and product.
    """

    def __init__(
        self, fit: FittedModel, populations: Sequence[Population], variable: Any, average: str
    ) -> None:
        check_option("average", average, ("mean", "weighted"))
        self._fit, self._populations, self._variable = fit, populations, variable
        self._changes = [_derivative(fit, each, variable) for each in populations]
        self.mean = self._figures(errors=False).rename("elasticity")

    def _figures(self, errors: bool) -> pd.Series:
        def along(change: Change) -> _Work:
            return lambda block, found: (
                found.own_slope() * block.utility_slope(change.direction(block))
            )

        return _by_product(self._fit, self._populations, list(map(along, self._changes)), errors)

    @cached_property
    def bse(self) -> pd.Series:
        return self._figures(errors=True).rename("std_err")

    @property
    def decomposition(self) -> pd.DataFrame:
        raise SpecificationError(
            "The decomposition is for pairs of products. Pick a market with case=."
        )

    def summary(self) -> Report:
        """Their spread over all products."""
        spread = self.mean.describe().drop("count")
        table = Table([[f"{x:.3f}" for x in spread]], "r" * len(spread), list(spread.index))
        notes = [
            f"Over {len(self.mean):,} products in their markets, of which "
            f"{(self.mean.abs() < 1).sum():,} are inelastic. .mean and .bse have each.",
            "For cross elasticities, pick a market with case=.",
        ]
        return Report(f"Own elasticities with respect to {self._variable}", [table], notes)


def diversion_to_outside(
    fit: FittedModel, populations: Sequence[Population], variable: Any, errors: bool
) -> pd.DataFrame:
    def work(block: Predictor, found: MarketProbabilities) -> Quantity:
        if variable is None:
            return (found.outside_without_each() - found.outside) / found.prob
        return found.outside / found.own_slope()

    if variable is not None:
        _derivative(fit, populations[0], variable)
    return _by_product(fit, populations, [work] * len(populations), errors).to_frame(OUTSIDE)
