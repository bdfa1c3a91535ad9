"""The heteroscedastic extreme value model (Bhat, 1995).

With U_j = V_j + theta_j e_j and standard Gumbel e, the probability of the first alternative is

    P = E exp(-sum over rivals j of exp((V_j - V_0 - theta_0 e) / theta_j))
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .arrays import Array
from .integrals import Slopes, log_total

_NODES = 112
_TAIL = 26.0


def _grid(utility: Array, scale: Array) -> tuple[Array, Array]:
    """Nodes and log weights for an integral over the level of the greatest utility.

    The integrand vanishes below the lower end, and an alternative of scale theta shapes it only
    within a few theta of there. So steps that grow geometrically resolve every scale alike.
    """
    small, large = scale.min(axis=1, keepdims=True), scale.max(axis=1, keepdims=True)
    lower = (utility - scale * np.log(40 + 3 * large / scale)).max(axis=1, keepdims=True)
    span = np.arcsinh((_TAIL + np.log(43.0 * utility.shape[1])) * large / (2 * small))
    steps = span * np.arange(_NODES) / (_NODES - 1)
    return lower + 2 * small * np.sinh(steps), np.log(
        2 * small * np.cosh(steps) * span / (_NODES - 1)
    )


@dataclass(frozen=True, eq=False)
class ExtremeValueIntegral:
    """The parameters are a scale for each alternative with a ``slot``, then a coefficient for each
    of the ``covariates`` in the log scale. Both are by row, and the slot -1 means the scale 1."""

    n_scales: int
    slot: Array
    covariates: Array
    laguerre: int | None = None

    def nodes(self, size: int) -> int:
        return self.laguerre or _NODES

    def scales(self, params: Array, rows: Array) -> Array:
        own, shared = np.split(params, [self.n_scales])
        own = np.append(np.where(own > 0, own, np.nan), 1.0)
        return own[self.slot[rows]] * np.exp(self.covariates[rows] @ shared)

    def __call__(self, params: Array, utility: Array, rows: Array, slopes: bool) -> Slopes:
        scale, utility = self.scales(params, rows), utility[rows] - utility[rows[:, :1]]
        if self.laguerre:
            roots, weights = special.roots_laguerre(self.laguerre)
            error, log_weight = -np.log(roots)[None], np.log(weights)
        else:
            level, log_weight = _grid(utility, scale)
            error = level / scale[:, :1]
            log_weight += -error - np.exp(-error) - np.log(scale[:, :1])
        exponent = (utility[:, 1:, None] - (scale[:, :1] * error)[:, None]) / scale[:, 1:, None]
        hazard = np.exp(np.minimum(exponent, 600.0))
        log_prob, share = log_total(log_weight - hazard.sum(axis=1))
        if not slopes:
            return Slopes(log_prob)
        hazard *= share[:, None]
        by_rival = -hazard.sum(axis=2) / scale[:, 1:]
        by_own_scale = ((hazard * error[:, None]).sum(axis=2) / scale[:, 1:]).sum(axis=1) * scale[
            :, 0
        ]
        by_log_scale = np.column_stack([by_own_scale, (hazard * exponent).sum(axis=2)])
        by_scale = np.zeros((len(rows), self.n_scales + 1))
        np.add.at(by_scale, (np.arange(len(rows))[:, None], self.slot[rows]), by_log_scale)
        by_scale = by_scale[:, :-1] / params[: self.n_scales]
        by_covariate = np.einsum("ij,ijk->ik", by_log_scale, self.covariates[rows])
        return Slopes(
            log_prob,
            np.column_stack([-by_rival.sum(axis=1), by_rival]),
            np.hstack([by_scale, by_covariate]),
            by_log_scale,
        )

    def expected_maximum(self, params: Array, utility: Array, rows: Array) -> Array:
        """Less Euler's constant, so that equal scales of 1 give the log-sum."""
        scale, first = self.scales(params, rows), utility[rows[:, 0]]
        utility = utility[rows] - first[:, None]
        level, log_weight = _grid(utility, scale)
        hazard = np.exp((utility[:, :, None] - level[:, None]) / scale[:, :, None])
        density = np.exp(log_weight - hazard.sum(axis=1)) * (hazard / scale[:, :, None]).sum(axis=1)
        # The errors are not centred, so each has the mean theta times Euler's constant.
        return first + (level * density).sum(axis=1) / density.sum(axis=1) - np.euler_gamma
