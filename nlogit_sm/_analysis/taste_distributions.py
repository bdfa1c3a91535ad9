"""How the coefficients are spread over the population."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Quantity
from ..exceptions import SpecificationError
from .fitted import FittedModel, Uncertainty, in_order, share_interval
from .parameter_functions import ParameterFunction
from .percentiles import across_classes, percentiles_by_group, read_percentiles, standard_deviation


def random_coefficients(fit: FittedModel, percentiles: Any, how: Uncertainty) -> pd.DataFrame:
    mixing, (levels, labels) = fit.spec.mixing, read_percentiles(percentiles)
    if not (varying := mixing.varying()):
        raise SpecificationError(
            "Everybody has the same coefficients in this model. Give it random=, or fit a "
            "LatentClassLogit."
        )
    if mixing.classes:
        table = _of_classes(fit, levels, how)
    else:
        own = fit.spec.taste_params
        table = ParameterFunction(fit, lambda p: mixing.describe_tastes(own(p), levels)).intervals(
            how
        )
    size, statistics = len(varying), pd.Index(["mean", "sd", *labels, "share_positive"])
    if how.is_delta:
        share, error = table[["estimate", "std_err"]].to_numpy()[-size:].T
        ends = np.column_stack(share_interval(share, error, how.alpha, fit.df))
        table.iloc[-size:, 2:] = ends + 0 * error[:, None]
    coefficient, statistic = np.divmod(np.arange(len(table)), len(statistics))
    names = pd.Index(mixing.coefficients, name="coefficient")[varying]
    index = in_order([names[coefficient], statistics.rename("statistic")[statistic]])
    return table.iloc[statistic * size + coefficient].set_axis(index)


def _of_classes(fit: FittedModel, levels: Array, how: Uncertainty) -> pd.DataFrame:
    """Each statistic in turn, for every coefficient."""
    mixing, own = fit.spec.mixing, fit.spec.taste_params
    people, varying = mixing.choosers(fit.sample)[0], mixing.varying()
    anyone = people.take(slice(0, 1))

    def support(params: Quantity) -> Iterator[tuple[Quantity, Quantity]]:
        table, shares = (
            mixing.tastes(own(params), anyone).shared,
            mixing.shares(own(params), people),
        )
        for k in varying:
            values = dual.flatten(table[k : k + 1])
            order = np.argsort(dual.value_of(values))
            yield values[order], shares[order]

    def statistics(params: Quantity) -> Quantity:
        points, every = list(support(params)), np.zeros(len(mixing.classes), dtype=int)

        def mean(value: Quantity, share: Quantity) -> Quantity:
            return dual.times(np.ones((1, len(every))), value * share)

        means, spreads, positive = [], [], []
        for value, share in points:
            means.append(centre := mean(value, share))
            gap = value - centre[every]
            spreads.append(standard_deviation(centre, mean(gap * gap, share)))
            is_positive = dual.value_of(value) > 0
            positive.append(np.ones(1) if is_positive.all() else mean(1.0 * is_positive, share))
        each = np.broadcast_to(levels, (len(varying), len(levels)))
        found = percentiles_by_group(lambda _: points, each, params)
        return dual.concatenate([*means, *spreads, found, *positive])

    table = fit.intervals(statistics, how)
    if how.is_delta and len(levels):
        ends = across_classes(fit, support, levels, how.alpha)
        table.iloc[2 * len(varying) : -len(varying), 2:] = ends
    return table
