"""Multinomial probit probabilities by the GHK recursion, with its exact derivatives.

The first alternative wins if L z < V_0 - V_rivals, where L L' is the covariance of the error
differences. Each z is drawn below its limit in turn, and the limits' probabilities multiply.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from ..._numerics.arrays import Array, log_total
from ..._numerics.draws import Draws
from ..common.integrals import CELLS, Slopes

_NOTHING = np.zeros(0)

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)

# Quadrature nodes in each dimension, for integrals of up to this many dimensions.
QUADRATURE = {0: 1, 1: 48, 2: 20}


@cache
def _quadrature(dimensions: int) -> tuple[Array, Array]:
    """Gauss-Legendre through a map that flattens the integrand's steep ends. Logs of both."""
    roots, weights = special.roots_legendre(QUADRATURE[dimensions])
    t = (roots + 1) / 2
    points, weights = t**3 * (10 - 15 * t + 6 * t**2), weights * (t * (1 - t)) ** 2
    index = np.indices((len(t),) * dimensions).reshape(dimensions, len(t) ** dimensions)
    return np.log(points)[index], np.log(weights / weights.sum())[index].sum(axis=0)


@dataclass(frozen=True, eq=False)
class ProbitIntegral:
    """``covariance`` gives the errors' covariance, and its derivative by each parameter.

    ``alt`` and ``person`` are by row. With ``quadrature``, draws serve only larger choice sets.
    """

    covariance: Callable[[Array], tuple[Array, Array]]
    alt: Array
    person: Array
    draws: Draws
    quadrature: bool

    def _is_exact(self, size: int) -> bool:
        return size == 2 or (self.quadrature and size - 2 in QUADRATURE)

    def nodes(self, size: int) -> int:
        return QUADRATURE[size - 2] ** (size - 2) if self._is_exact(size) else self.draws.number

    def _roots(self, params: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Each line's Cholesky factor, the differencing matrix, and dSigma / d parameter."""
        covariance, derivative = self.covariance(params)
        alt, size = self.alt[rows], rows.shape[1]
        difference = np.column_stack([-np.ones(size - 1), np.eye(size - 1)])
        try:
            root = np.linalg.cholesky(
                difference @ covariance[alt[:, :, None], alt[:, None]] @ difference.T
            )
        except np.linalg.LinAlgError:
            root = np.full((len(rows), size - 1, size - 1), np.nan)
        return root, difference, derivative

    def __call__(self, params: Array, utility: Array, rows: Array, slopes: bool) -> Slopes:
        root, difference, derivative = self._roots(params, rows)
        lead, size = utility[rows[:, :1]] - utility[rows[:, 1:]], rows.shape[1]
        if self._is_exact(size):
            log_points, log_weight = _quadrature(size - 2)
            parts = [_recursion(lead, root, log_points[None], log_weight, slopes)]
        else:
            shifts, number = self.draws.shifts(self.person[rows[:, 0]]), self.draws.number
            batch = max(CELLS // size, 1)
            cuts = (slice(i, i + batch) for i in range(0, number, batch))
            runs = (self.draws.uniform(shifts, cut) for cut in cuts)
            parts = [_recursion(lead, root, np.log(run), -np.log(number), slopes) for run in runs]
        log_prob, share = log_total(np.column_stack([part[0] for part in parts]))
        if not slopes:
            return Slopes(log_prob)
        by_lead = np.einsum("ip,pij->ij", share, [part[1] for part in parts])
        by_root = np.einsum("ip,pijk->ijk", share, [part[2] for part in parts])
        by_pair = difference.T @ _through_cholesky(root, by_root) @ difference
        alt, size = self.alt[rows], derivative.shape[1]
        by_covariance = np.zeros((len(rows), size, size))
        by_covariance[np.arange(len(rows))[:, None, None], alt[:, :, None], alt[:, None]] = by_pair
        by_parameter = by_covariance.reshape(len(rows), -1) @ derivative.reshape(-1, size * size).T
        return Slopes(log_prob, np.column_stack([by_lead.sum(axis=1), -by_lead]), by_parameter)


def _recursion(
    lead: Array, root: Array, log_points: Array, log_weight: Array | float, slopes: bool
) -> tuple[Array, Array, Array]:
    """The log of the weighted sum over points, and its derivatives by lead and by root."""
    n, size = lead.shape
    limits, log_masses, draws = [], [], list[Array]()
    for k in range(size):
        room = lead[:, k, None] - sum(root[:, k, j, None] * draws[j] for j in range(k))
        limits.append(room / root[:, k, k, None])
        log_masses.append(special.log_ndtr(limits[k]))
        if k < size - 1:
            draws.append(special.ndtri_exp(log_masses[k] + log_points[:, k]))
    log_prob, share = log_total(sum(log_masses, np.asarray(log_weight)))
    if not slopes:
        return log_prob, _NOTHING, _NOTHING
    by_lead, by_root = np.empty((n, size)), np.zeros((n, size, size))
    by_draw = [np.zeros(1)] * size
    for k in reversed(range(size)):
        log_density = -0.5 * limits[k] ** 2
        by_limit = share * np.exp(log_density - _LOG_ROOT_TWO_PI - log_masses[k])
        if k < size - 1:
            by_limit += by_draw[k] * np.exp(log_points[:, k] + log_density + 0.5 * draws[k] ** 2)
        by_room = by_limit / root[:, k, k, None]
        by_lead[:, k] = by_room.sum(axis=1)
        by_root[:, k, k] = -(by_room * limits[k]).sum(axis=1)
        for j in range(k):
            by_root[:, k, j] = -(by_room * draws[j]).sum(axis=1)
            by_draw[j] = by_draw[j] - by_room * root[:, k, j, None]
    return log_prob, by_lead, by_root


def _through_cholesky(root: Array, by_root: Array) -> Array:
    """From a derivative by L to one by L L' (Murray, 2016)."""
    if not np.isfinite(root).all():
        return root
    inner = np.tril(root.transpose(0, 2, 1) @ by_root)
    inner *= 1 - np.eye(root.shape[1]) / 2
    inverse = np.linalg.inv(root)
    return inverse.transpose(0, 2, 1) @ inner @ inverse
