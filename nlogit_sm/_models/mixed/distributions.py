"""The distributions of random terms: their correlations, and points that stand for everyone."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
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


def _below_triangular(x: float) -> float:
    tail = max(1 - abs(x) / np.sqrt(6), 0.0) ** 2 / 2
    return tail if x < 0 else 1 - tail


# The inverses of those, for the symmetric ones.
SHARE_BELOW: dict[str, Callable[[float], float]] = {
    "normal": special.ndtr,
    "uniform": lambda x: np.clip(0.5 + x / np.sqrt(12), 0, 1),
    "triangular": _below_triangular,
}


@dataclass(frozen=True, eq=False)
class Loadings:
    """From standard deviations and correlations to the Cholesky factor that the kernel uses."""

    first: int  # the place of the first sd
    size: int  # the number of dimensions
    pairs: list[tuple[int, int]]  # the correlated ones, the lower index first
    order: Array | None = None  # in which the terms are factored, if not their own

    @property
    def _rank(self) -> Array:
        return np.arange(self.size) if self.order is None else np.argsort(self.order)

    @property
    def _own(self) -> slice:
        """The errors' parameters may follow."""
        return slice(self.first, self.first + self.size + len(self.pairs))

    def cells(self) -> tuple[Array, Array]:
        """The rows and columns of the factor's entries, in the order of the parameters."""
        pairs = np.array(self.pairs, dtype=int).reshape(-1, 2)
        earlier, later = np.take_along_axis(pairs, np.argsort(self._rank[pairs], axis=1), 1).T
        return np.append(np.arange(self.size), later), np.append(np.arange(self.size), earlier)

    def correlation(self, params: Array) -> Array:
        (rows, columns), below = self.cells(), np.zeros((self.size, self.size))
        below[rows[self.size :], columns[self.size :]] = params[self._own][self.size :]
        return below + below.T + np.eye(self.size)

    def _root(self, params: Array) -> tuple[Array, Array]:
        correlation, rank, order = self.correlation(params), self._rank, np.argsort(self._rank)
        try:
            root = np.linalg.cholesky(correlation[np.ix_(order, order)])
        except np.linalg.LinAlgError:
            return np.ones(self.size), correlation * np.nan
        return params[self.first : self.first + self.size], root[np.ix_(rank, rank)]

    def pivots(self, params: Array, sizes: Array) -> Array:
        """An order with any term that the others determine last. Elsewhere it leaves a ridge."""
        sd = (params / sizes)[self.first : self.first + self.size]
        order: list[int] = []
        rest = sd[:, None] * self.correlation(params) * sd
        for _ in range(self.size):
            order.append(k := max(set(range(self.size)) - set(order), key=np.diag(rest).item))
            rest = rest - np.outer(rest[k], rest[k]) / max(rest[k, k], 1e-12)
        return np.array(order)

    def __call__(self, params: Array) -> Array:
        sd, root = self._root(params)
        result = params.copy()
        result[self._own] = (sd[:, None] * root)[self.cells()]
        return result

    def jacobian(self, params: Array) -> Array:
        (sd, root), cells, result = self._root(params), self.cells(), np.eye(len(params))
        inverse = np.linalg.inv(root) if np.isfinite(root).all() else root
        slopes = [(np.arange(self.size) == i)[:, None] * root for i in range(self.size)]
        lower = (self._rank[:, None] > self._rank) + np.eye(self.size) / 2
        for a, b in self.pairs:
            inner = np.outer(inverse[:, a], inverse[:, b])
            slopes.append(sd[:, None] * (root @ ((inner + inner.T) * lower)))
        result[self._own, self._own] = np.column_stack([slope[cells] for slope in slopes])
        return result

    def curvature(self, params: Array, gradient: Array) -> Array:
        result, head = np.zeros((len(params), len(params))), params[: self.first]
        gradient = gradient[: self._own.stop]

        def slope(tail: Array) -> Array:
            return (gradient @ self.jacobian(np.append(head, tail)))[self.first :]

        tail = params[self._own]
        own = jacobian(
            slope,
            tail,
            np.where(np.arange(len(tail)) < self.size, 1e-6 * np.abs(tail) + 1e-12, 1e-6),
        )
        result[self._own, self._own] = (own + own.T) / 2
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
