"""The chance that some alternatives all beat the rest, in any order, under Gumbel errors.

With a_i the odds of each against the rest together, it is the integral over t > 0 of
exp(-t) prod_i (1 - exp(-a_i t)). In log t the trapezoid rule gives about eleven digits.
"""

from __future__ import annotations

import numpy as np

from .arrays import Array
from .groups import Groups

_STEP = 0.25
_LOG_TIMES = np.arange(-26.0, 4.5, _STEP)


def log_prob_of_ties(log_odds: Array, ties: Groups) -> tuple[Array, Array]:
    """By tie, and its derivative by each member's log odds. Both have a column for each point."""
    odds = np.exp(np.clip(log_odds, -600.0, 40.0))
    # Against the integrand at t = 1, none of its values overflows.
    at_one, total, slopes = -np.expm1(-odds), 0.0 * ties.total(odds), 0.0 * odds
    for time in np.exp(_LOG_TIMES):
        x = odds * time
        arrived = -np.expm1(-x)
        height = np.exp(ties.total(np.log(arrived / at_one)) + np.log(time) - time)
        total += height
        slopes += ties.spread(height) * x * (1 - arrived) / arrived
    value = np.log(_STEP * total) + ties.total(np.log(at_one))
    return value, slopes / ties.spread(total)
