"""The distributions of random terms: their correlations, and points that stand for everyone."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._numerics.arrays import Array
from ..._numerics.draws import Draws
from ..._numerics.likelihood import jacobian

GREATEST_CORRELATION = 0.999

# Nodes in each dimension, by the number of dimensions. With more, quasi-random points serve.
_NODES = {1: 48, 2: 24, 3: 12}

_MANY_POINTS = 2**13

# Standardised, as far out as each distribution goes or as makes no difference.
_EXTREMES = {"normal": 1e9, "lognormal": 20.0, "uniform": np.sqrt(3), "triangular": np.sqrt(6)}


def _triangular(uniform: Array) -> Array:
    return np.copysign(1 - np.sqrt(2 * np.minimum(uniform, 1 - uniform)), uniform - 0.5)


# Each has mean 0 and standard deviation 1.
STANDARD = {
    "normal": special.ndtri,
    "lognormal": special.ndtri,
    "uniform": lambda uniform: np.sqrt(12) * (uniform - 0.5),
    "triangular": lambda uniform: np.sqrt(6) * _triangular(uniform),
}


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


def _rule(name: str, number: int) -> tuple[Array, Array]:
    if name in ("normal", "lognormal"):
        return special.roots_hermitenorm(number)
    if name == "uniform":
        nodes, weights = special.roots_legendre(number)
        return np.sqrt(3) * nodes, weights
    nodes, weights = special.roots_legendre(number // 2)
    half, weights = np.sqrt(6) * (nodes + 1) / 2, weights * (1 - nodes)
    return np.append(-half, half), np.append(weights, weights)


def standard_points(names: Sequence[str], purpose: str) -> tuple[Array, Array]:
    """By (dimension, point), and their weights, for "moments", "percentiles" or "extremes"."""
    if purpose == "extremes":
        signs = (
            itertools.product((-1, 1), repeat=len(names))
            if len(names) < 10
            else np.vstack([np.eye(len(names)), -np.eye(len(names))])
        )
        points = (np.array(list(signs)) * [_EXTREMES[name] for name in names]).T
        return points, np.full(points.shape[1], 1 / points.shape[1])
    if purpose == "moments" and len(names) in _NODES:
        rules = [_rule(name, _NODES[len(names)]) for name in names]
        points, weights = (
            np.array(np.meshgrid(*parts, indexing="ij")).reshape(len(names), -1)
            for parts in zip(*rules, strict=True)
        )
        return points, weights.prod(axis=0) / weights.prod(axis=0).sum()
    draws = Draws(_MANY_POINTS, len(names), 0, "sobol")
    uniform = draws.uniform(np.zeros((1, len(names)), dtype=np.uint32))[0]
    points = np.array([STANDARD[name](row) for name, row in zip(names, uniform, strict=True)])
    return points, np.full(_MANY_POINTS, 1 / _MANY_POINTS)
