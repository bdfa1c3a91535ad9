"""Fieller's interval for a ratio, which holds however weak the denominator is."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._kernels import dual
from .._kernels.dual import Quantity
from .._messages import Note, quote, warn
from ..exceptions import SpecificationError
from .fitted import FittedModel, Function, Uncertainty, critical_value
from .money_values import Cost

_WEAK_Z = 3.0


def money_intervals(
    fit: FittedModel, ratio: Function, cost: Cost, how: Uncertainty
) -> pd.DataFrame:
    """The intervals of amounts of money, by any method that suits a ratio."""
    if how.method_among("delta", "fieller", "krinsky-robb") == "fieller":
        return _fieller_intervals(fit, ratio, cost, how.alpha)
    return fit.intervals(ratio, how)


def warn_of_a_weak_cost(
    fit: FittedModel, cost: Cost, how: Uncertainty, *, has_fieller: bool = True
) -> None:
    if not how.is_delta:
        return
    value, error = fit.delta_method(cost.weakest_slope)
    if (weak := np.abs(value) < _WEAK_Z * error).any():
        least = np.abs(value[weak] / error[weak]).min()
        better = "fieller" if has_fieller and cost.is_one_number else "krinsky-robb"
        text = (
            f"The effect of {quote(cost.name)} is only {least:.2g} standard errors from 0, so the "
            f"delta interval of a ratio with it can cover too seldom. Use method={better!r}."
        )
        warn([Note(text, EstimationWarning)])


def _fieller_intervals(fit: FittedModel, ratio: Function, cost: Cost, alpha: float) -> pd.DataFrame:
    """The values w for which the numerator less w times the denominator is not significant."""
    if not cost.is_one_number:
        raise SpecificationError(
            f"Fieller's interval needs one denominator, but the effect of {quote(cost.name)} "
            "differs between people or rows. Use method='krinsky-robb'."
        )

    def relative(params: Quantity) -> Quantity:
        """The ratio, the denominator as a multiple of its estimate, and their sum."""
        money, value = cost.weakest_slope(params)[:1], ratio(params)
        money = (money / dual.value_of(money))[np.zeros(len(value), int)]
        return dual.concatenate([value, money, value + money])

    values, errors = fit.delta_method(relative)
    value, (own, money, both) = values.reshape(3, -1)[0], errors.reshape(3, -1) ** 2
    # With w = value + d, the set is a d^2 + 2 b d - c <= 0.
    square = critical_value(alpha, fit.df) ** 2
    a, b, c = 1 - square * money, square * (both - own - money) / 2, square * own
    with np.errstate(all="ignore"):
        root = np.sqrt(b * b + a * c)
        low, high = np.sort([value + (-b - root) / a, value + (-b + root) / a], axis=0)
    is_open = a <= 0
    ends = {"lower": np.where(is_open, -np.inf, low), "upper": np.where(is_open, np.inf, high)}
    table = pd.DataFrame({"estimate": value, "std_err": np.sqrt(own), **ends})
    if is_open.any():
        table["excluded_from"], table["excluded_to"] = low, high
        text = (
            f"The effect of {quote(cost.name)} is not significant, so the interval is unbounded. "
            "It holds every value but any between excluded_from and excluded_to."
        )
        warn([Note(text, EstimationWarning)])
    return table
