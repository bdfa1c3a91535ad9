"""How a person's draws move with the parameters, and what that adds to the derivatives.

The coefficients before any exponential are u = W s, where s is a standard draw z and then a 1. If a
person's choices pin u down, a draw that stays at z leaves the peak at the least step, and the
Hessian is a noisy difference of large terms. A draw that stays at u fails where the choices say
little. So a draw goes to the z that minimises

    |z - z0|^2 + (u - u0)' H (u - u0),

where z0 and u0 are its values when it was centred, and H is the posterior covariance of the score
by u. The map is affine, and its Jacobian and the normal density enter the draw's weight. So the
integral is the same for any H, and the derivatives are exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Array, pair_places


class Cells(NamedTuple):
    """Where the parameters stand in W."""

    column: Array  # by parameter
    source: Array  # by parameter: the dimension of its draw, or the last for the multiplier 1
    random: Array  # by dimension: its column
    is_normal: Array  # by dimension. Other draws stay where they are.


class Moments(NamedTuple):
    """For each person, posterior means over the draws as they were centred, s0."""

    slope: Array  # of g s0', with g the score by u
    squares: Array  # of s0 s0'
    scores: Array = np.zeros(0)  # of f f', with f a draw's score by the parameters
    curvature: Array = np.zeros(0)  # of each pair of the Hessian by u, times each pair of s0


class Still:
    """Draws that stay at z."""

    log_jacobian: Array | float = 0.0
    jacobian_slope: Array | float = 0.0

    def __init__(self, cells: Cells) -> None:
        self._cells = cells

    def move(self, standard: Array) -> tuple[Array, Array | float]:
        """The draws by (person, dimension, draw), and the change in their log density."""
        return standard, 0.0

    def scores(self, slope: Array, standard: Array, moved: Array) -> Array:
        """By (person, parameter, draw), without the Jacobian's."""
        return slope[:, self._cells.column] * standard[:, self._cells.source]

    def mean_score(self, moments: Moments) -> Array:
        return moments.slope[:, self._cells.column, self._cells.source]

    def mean_hessian(self, moments: Moments, weight: Array) -> Array:
        """Of the draws' log likelihoods, summed over people."""
        (size, n_sources), (column, source) = moments.slope.shape[1:], self._cells[:2]
        cells = (
            pair_places(size)[np.ix_(column, column)],
            pair_places(n_sources)[np.ix_(source, source)],
        )
        return np.tensordot(weight, moments.curvature, 1)[cells]


class Transport(Still):
    """``pull`` has the random terms' rows of each person's H, and ``anchor`` is W when centred.

    With L the loadings on normal draws, N = (I + L'HL)^-1, rho = N (L'g - z) and e = u - u0, a
    draw's score for the cell (a, m) of W is (g - H L rho)_a s_m - rho_m (H e)_a.
    """

    def __init__(self, cells: Cells, loadings: Array, anchor: Array, pull: Array) -> None:
        super().__init__(cells)
        size, own = len(cells.random), pull[:, :, cells.random]
        root, before = (each[cells.random, :size] * cells.is_normal for each in (loadings, anchor))
        self._root, self._pull, self._own = root, pull, own
        precision, mixed = (np.eye(size) + root.T @ own @ each for each in (root, before))
        self.covariance = _inverse(precision)  # N
        self._response = self.covariance @ root.T @ pull  # N L'H
        self.map = np.tile(np.eye(size + 1), (len(pull), 1, 1))  # from s0 to s
        self.map[:, :size] -= self._response @ (loadings - anchor)
        self._strain = pull @ (loadings @ self.map - anchor)  # from s0 to H e
        self.log_jacobian = np.linalg.slogdet(mixed)[1] - np.linalg.slogdet(precision)[1]
        # The loadings on normal draws, with each one's term and dimension.
        self._slots = np.flatnonzero(np.append(cells.is_normal, False)[cells.source])
        self._term = (cells.column[self._slots, None] == cells.random).argmax(axis=1)
        self._dimension = cells.source[self._slots]
        self._from_before = own @ before @ _inverse(mixed)
        self._from_now = own @ root @ self.covariance
        self.jacobian_slope = np.zeros((len(pull), len(cells.column)))
        slopes = self._from_before - 2 * self._from_now
        self.jacobian_slope[:, self._slots] = slopes[:, self._term, self._dimension]

    def move(self, standard: Array) -> tuple[Array, Array]:
        moved = self.map @ standard
        before, after = (np.einsum("pdr,pdr->pr", each, each) for each in (standard, moved))
        return moved, 0.5 * (before - after)

    def _net(self, slope: Array, moved: Array) -> tuple[Array, Array]:
        """g - H L rho, and rho. Both are linear, so they serve for moments too."""
        gap = self._root.T @ slope[:, self._cells.random]
        gap -= moved[:, :-1]
        rho = (self.covariance * self._cells.is_normal) @ gap
        return slope - self._response.transpose(0, 2, 1) @ gap, rho

    def scores(self, slope: Array, standard: Array, moved: Array) -> Array:
        net, rho = self._net(slope, moved)
        scores, strain = super().scores(net, moved, moved), self._strain @ standard
        scores[:, self._slots] -= rho[:, self._dimension] * strain[:, self._term]
        return scores

    def mean_score(self, moments: Moments) -> Array:
        net, rho = self._net(moments.slope, self.map @ moments.squares)
        score = (net @ self.map.transpose(0, 2, 1))[:, self._cells.column, self._cells.source]
        strained = rho @ self._strain.transpose(0, 2, 1)
        score[:, self._slots] -= strained[:, self._dimension, self._term]
        return score

    def _velocities(self) -> tuple[Array, Array]:
        """By (person, parameter), the maps from s0 to the derivatives of z and of u."""
        column, source, random, _ = self._cells
        multiplier = self.map[:, source]
        of_z = -self._response.transpose(0, 2, 1)[:, column, :, None] * multiplier[:, :, None]
        strain = self._strain[:, self._term, None]
        of_z[:, self._slots] -= self.covariance[:, self._dimension, :, None] * strain
        of_u = np.zeros((*of_z.shape[:2], self._pull.shape[2], of_z.shape[3]))
        of_u[:, :, random] = self._root @ of_z
        of_u[:, np.arange(len(column)), column] += multiplier
        return of_z, of_u

    def mean_hessian(self, moments: Moments, weight: Array) -> Array:
        (of_z, of_u), (n, size, n_sources) = self._velocities(), moments.slope.shape
        slots, term, dimension = self._slots, self._term, self._dimension
        pairs = pair_places(size)[:, None, :, None], pair_places(n_sources)[None, :, None, :]
        curvature = moments.curvature[:, pairs[0], pairs[1]].reshape(n, size * n_sources, -1)
        flat_u, flat_z, spread = (
            each.reshape(*of_u.shape[:2], -1)
            for each in (of_u, of_z, of_z @ moments.squares[:, None])
        )
        hessian = flat_u @ curvature @ flat_u.transpose(0, 2, 1) - spread @ flat_z.transpose(
            0, 2, 1
        )
        net, rho = self._net(moments.slope, self.map @ moments.squares)
        pulled = self._pull[:, None] @ of_u
        cross = np.einsum("plk,pqlk->plq", net[:, self._cells.column[slots]], of_z[:, :, dimension])
        cross -= np.einsum("plk,pqlk->plq", rho[:, dimension], pulled[:, :, term])
        hessian[:, slots] += cross
        hessian[:, :, slots] += cross.transpose(0, 2, 1)
        hessian[:, slots[:, None], slots] += self._jacobian_curvature()
        return np.tensordot(weight, hessian, 1)

    def _jacobian_curvature(self) -> Array:
        term, dimension = self._term, self._dimension
        before, now = (x[:, term[:, None], dimension] for x in (self._from_before, self._from_now))
        rest = (self._own - self._from_now @ self._root.T @ self._own)[:, term[:, None], term]
        own = rest * self.covariance[:, dimension[:, None], dimension]
        return 2 * (now * now.transpose(0, 2, 1) - own) - before * before.transpose(0, 2, 1)


def _inverse(matrices: Array) -> Array:
    """NaN at a trial point so far out that one is singular, which the search then rejects."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.nan * matrices
