"""Intervals that suit a ratio whose denominator is not far from 0."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._messages import Note, warn
from .._numerics import dual
from .._numerics.dual import Quantity
from .fitted import FittedModel, Function, critical_value

_WEAK_Z = 3.0


def warn_of_a_weak_denominator(
    fit: FittedModel, denominator: Function, subject: str, better: str
) -> None:
    """``better`` is the method to use in place of the delta method."""
    value, error = fit.delta_method(denominator)
    if (weak := np.abs(value) < _WEAK_Z * error).any():
        least = np.abs(value[weak] / error[weak]).min()
        text = (
            f"{subject} is only {least:.2g} standard errors from 0, so the delta interval of a "
            f"ratio with it can cover too seldom. Use method={better!r}."
        )
        warn([Note(text, EstimationWarning)])


def fieller_intervals(
    fit: FittedModel, ratio: Function, denominator: Function, subject: str, alpha: float
) -> pd.DataFrame:
    """The values w for which the numerator less w times the denominator is not significant."""

    def relative(params: Quantity) -> Quantity:
        """The ratio, the denominator as a multiple of its estimate, and their sum."""
        money, value = denominator(params)[:1], ratio(params)
        money = (money / dual.value_of(money))[np.zeros(len(value), int)]
        return dual.concatenate([value, money, value + money])

    values, errors = fit.delta_method(relative)
    value, (own, money, both) = values.reshape(3, -1)[0], errors.reshape(3, -1) ** 2
    # With w = value + d, the set is a d^2 + 2 b d - c <= 0.
    square = critical_value(alpha, fit.df) ** 2
    a, b, c = 1 - square * money, square * (both - own - money) / 2, square * own
    with np.errstate(all="ignore"):
        root = np.sqrt(b * b + a * c)
        low, high = np.sort(value + (np.array([-root, root]) - b) / a, axis=0)
    is_open = a <= 0
    ends = {"lower": np.where(is_open, -np.inf, low), "upper": np.where(is_open, np.inf, high)}
    table = pd.DataFrame({"estimate": value, "std_err": np.sqrt(own), **ends})
    if is_open.any():
        table["excluded_from"], table["excluded_to"] = low, high
        text = (
            f"{subject} is not significant, so the interval is unbounded. "
            "It holds every value but any between excluded_from and excluded_to."
        )
        warn([Note(text, EstimationWarning)])
    return table
