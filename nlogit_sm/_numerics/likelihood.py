"""A log likelihood as a sum over blocks, and changes of its parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .arrays import Array, Matrix, stack, sum_by
from .threads import map_blocks, sum_blocks

_NOTHING = np.zeros(0)

_LARGE_BLOCK = 2_000_000


class Evaluation(NamedTuple):
    """A value and its derivatives up to the order asked for; the rest are empty."""

    value: float
    gradient: Array = _NOTHING
    hessian: Array = _NOTHING

    def plus(self, other: Evaluation) -> Evaluation:
        return Evaluation(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )


class Block(Protocol):
    """Some independent observations, with their weights applied."""

    def evaluate(self, params: Array, order: int) -> Evaluation: ...

    def contributions(self, params: Array) -> Array: ...

    def scores(self, params: Array) -> Matrix: ...


class Likelihood(ABC):
    """What the optimiser and the covariance routine need."""

    exact_hessian = True

    @abstractmethod
    def evaluate(self, params: Array, order: int = 0) -> Evaluation: ...

    @abstractmethod
    def contributions(self, params: Array) -> Array:
        """The weighted log likelihood of each independent observation."""

    @abstractmethod
    def scores(self, params: Array) -> Matrix:
        """The gradient of each contribution, a row each."""


class BlockSum(Likelihood):
    """Blocks summed in order."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = blocks
        # glibc hands freed memory back to the system until it has seen one large block come and
        # go. Without this, a mid-sized fit spends a quarter of its time faulting pages back in.
        np.empty(_LARGE_BLOCK)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        total = sum_blocks(
            lambda block: block.evaluate(params, order), self._blocks, Evaluation.plus
        )
        return total._replace(value=float(total.value))

    def contributions(self, params: Array) -> Array:
        return np.concatenate(map_blocks(lambda block: block.contributions(params), self._blocks))

    def scores(self, params: Array) -> Matrix:
        return stack(map_blocks(lambda block: block.scores(params), self._blocks))


class Differenced(Likelihood):
    """With a Hessian from differences of the score, given ``steps`` for any point."""

    exact_hessian = False

    def __init__(self, inner: Likelihood, steps: Callable[[Array], Array]) -> None:
        self._inner, self._steps = inner, steps

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        here = self._inner.evaluate(params, min(order, 1))
        if order < 2:
            return here
        steps = self._steps(params)
        hessian = jacobian(lambda point: self._inner.evaluate(point, 1).gradient, params, steps)
        return here._replace(hessian=(hessian + hessian.T) / 2)

    def contributions(self, params: Array) -> Array:
        return self._inner.contributions(params)

    def scores(self, params: Array) -> Matrix:
        return self._inner.scores(params)


class Regrouped(Likelihood):
    """``owner`` says which observation each of the inner likelihood's belongs to."""

    def __init__(self, inner: Likelihood, owner: Array) -> None:
        self._inner, self._owner, self.exact_hessian = inner, owner, inner.exact_hessian

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        return self._inner.evaluate(params, order)

    def contributions(self, params: Array) -> Array:
        return np.bincount(self._owner, self._inner.contributions(params))

    def scores(self, params: Array) -> Matrix:
        return sum_by(self._inner.scores(params), self._owner, self._owner.max() + 1)


class ParameterMap(Protocol):
    """A smooth map from the reported parameters to a kernel's."""

    def __call__(self, params: Array) -> Array:
        """The kernel's parameters, with NaN where the point is not admissible."""

    def jacobian(self, params: Array) -> Array: ...

    def curvature(self, params: Array, gradient: Array) -> Array:
        """The map's second derivatives, weighted by the kernel's gradient."""


@dataclass(frozen=True)
class LinearMap:
    matrix: Array

    def __call__(self, params: Array) -> Array:
        return self.matrix @ params

    def jacobian(self, params: Array) -> Array:
        return self.matrix

    def curvature(self, params: Array, gradient: Array) -> Array:
        return np.zeros((len(params), len(params)))


class Reparameterised(Likelihood):
    """The chain rule."""

    def __init__(self, inner: Likelihood, mapping: ParameterMap) -> None:
        self._inner, self._map = inner, mapping
        self.exact_hessian = inner.exact_hessian

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        mapped = self._map(params)
        if not np.isfinite(mapped).all():
            return impossible(len(params))
        value, gradient, hessian = self._inner.evaluate(mapped, order)
        if order == 0:
            return Evaluation(value)
        slope = self._map.jacobian(params)
        with np.errstate(all="ignore"):
            if order == 2:
                hessian = slope.T @ hessian @ slope + self._map.curvature(params, gradient)
            return Evaluation(value, gradient @ slope, hessian)

    def contributions(self, params: Array) -> Array:
        return self._inner.contributions(self._map(params))

    def scores(self, params: Array) -> Matrix:
        return self._inner.scores(self._map(params)) @ self._map.jacobian(params)


def impossible(n_params: int) -> Evaluation:
    """The evaluation at a point outside the model."""
    return Evaluation(-np.inf, np.full(n_params, np.nan), np.full((n_params, n_params), np.nan))


def jacobian(function: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """Central differences, with the parameter on the last axis.

    statsmodels has this too, but the kernels do not import it.
    """
    columns = [
        (function(point + move) - function(point - move)) / (2 * step)
        for move, step in zip(np.diag(steps), steps, strict=True)
    ]
    return np.stack(columns, axis=-1)
