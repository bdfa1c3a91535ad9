"""Correlated random terms, as reported and as the mixture kernel takes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .likelihood import jacobian

GREATEST_CORRELATION = 0.999


@dataclass(frozen=True, eq=False)
class Loadings:
    """From standard deviations and correlations to the Cholesky factor that the kernel uses."""

    first: int  # the place of the first sd
    size: int  # the number of dimensions
    pairs: list[tuple[int, int]]  # the correlated ones, the lower index first

    def cells(self) -> tuple[Array, Array]:
        """The rows and columns of the factor's entries, in the order of the parameters."""
        lower, upper = np.array(self.pairs, dtype=int).reshape(-1, 2).T
        return np.append(np.arange(self.size), upper), np.append(np.arange(self.size), lower)

    def correlation(self, params: Array) -> Array:
        (rows, columns), below = self.cells(), np.zeros((self.size, self.size))
        below[rows[self.size :], columns[self.size :]] = params[self.first + self.size :]
        return below + below.T + np.eye(self.size)

    def _root(self, params: Array) -> tuple[Array, Array]:
        correlation = self.correlation(params)
        try:
            return params[self.first : self.first + self.size], np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            return np.ones(self.size), correlation * np.nan

    def __call__(self, params: Array) -> Array:
        sd, root = self._root(params)
        return np.append(params[: self.first], (sd[:, None] * root)[self.cells()])

    def jacobian(self, params: Array) -> Array:
        (sd, root), cells, result = self._root(params), self.cells(), np.eye(len(params))
        inverse = np.linalg.inv(root) if np.isfinite(root).all() else root
        slopes = [(np.arange(self.size) == i)[:, None] * root for i in range(self.size)]
        for a, b in self.pairs:
            inner = np.outer(inverse[:, a], inverse[:, b])
            slopes.append(
                sd[:, None] * (root @ (np.tril(inner + inner.T) * (1 - np.eye(self.size) / 2)))
            )
        result[self.first :, self.first :] = np.column_stack([slope[cells] for slope in slopes])
        return result

    def curvature(self, params: Array, gradient: Array) -> Array:
        result, head = np.zeros((len(params), len(params))), params[: self.first]

        def slope(tail: Array) -> Array:
            return (gradient @ self.jacobian(np.append(head, tail)))[self.first :]

        tail = params[self.first :]
        own = jacobian(
            slope,
            tail,
            np.where(np.arange(len(tail)) < self.size, 1e-6 * np.abs(tail) + 1e-12, 1e-6),
        )
        result[self.first :, self.first :] = (own + own.T) / 2
        return result

    def invert(self, loadings: Array, greatest: float = GREATEST_CORRELATION) -> Array:
        """The parameters for a factor, with the correlations pulled inside their limits."""
        root = np.zeros((self.size, self.size))
        root[self.cells()] = loadings[self.first :]
        sd = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
        correlation = greatest * (root / sd[:, None]) @ (root / sd[:, None]).T
        return np.concatenate([loadings[: self.first], sd, correlation[self.cells()][self.size :]])
