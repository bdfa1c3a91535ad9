"""Points that stand for the whole population of a few random terms."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._kernels.arrays import Array
from .._kernels.draws import Draws
from .._kernels.mixture import STANDARD

# Nodes in each dimension, by the number of dimensions. With more, quasi-random points serve.
_NODES = {1: 48, 2: 24, 3: 12}
_MANY_POINTS = 2**13
# Standardised, as far out as each distribution goes or as makes no difference.
_EXTREMES = {"normal": 1e9, "lognormal": 20.0, "uniform": np.sqrt(3), "triangular": np.sqrt(6)}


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
