"""Dual numbers: arrays that carry their derivatives along some directions in the parameters.

Code written with these functions gives a value for plain arrays, and the value with its exact
derivatives for a ``Dual``. That is how the analyses get their standard errors in one pass.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import TypeAlias, TypeVar, cast

import numpy as np
from scipy import sparse

from .arrays import Array, Matrix

# The directions are measured in standard errors, so this step does not depend on units.
_STEP = 1e-4


class Dual:
    """``tangent`` has the shape of ``value``, with the directions as a second axis.

    Arrays in one expression must have the same number of axes, or be plain numbers.
    """

    __array_ufunc__ = None  # makes NumPy leave array + Dual to this class

    def __init__(self, value: Array, tangent: Array) -> None:
        self.value = value
        shape = (len(value), tangent.shape[1], *value.shape[1:])
        self.tangent = tangent if tangent.shape == shape else np.broadcast_to(tangent, shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def ndim(self) -> int:
        return self.value.ndim

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: Array | slice) -> Dual:
        if isinstance(rows, slice):
            return Dual(self.value[rows], self.tangent[rows])
        return Dual(self.value.take(rows, axis=0), self.tangent.take(rows, axis=0))

    def __neg__(self) -> Dual:
        return Dual(-self.value, -self.tangent)

    def __add__(self, other: Quantity | float) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.tangent + other.tangent)
        return Dual(self.value + other, self.tangent)

    def __sub__(self, other: Quantity | float) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value - other.value, self.tangent - other.tangent)
        return Dual(self.value - other, self.tangent)

    def __mul__(self, other: Quantity | float) -> Dual:
        if not isinstance(other, Dual):
            return Dual(self.value * other, self.tangent * _each_direction(other))
        tangent = self.tangent * other.value[:, None]
        tangent += other.tangent * self.value[:, None]
        return Dual(self.value * other.value, tangent)

    def __truediv__(self, other: Quantity | float) -> Dual:
        return self * (1 / other)

    def __rsub__(self, other: Quantity | float) -> Dual:
        return -self + other

    def __rtruediv__(self, other: Array | float) -> Dual:
        inverse = other / self.value
        return Dual(inverse, self.tangent * -(inverse / self.value)[:, None])

    __radd__, __rmul__ = __add__, __mul__


Quantity: TypeAlias = Array | Dual

Numbers = TypeVar("Numbers", bound=Quantity)  # what goes in plain comes out plain


def _each_direction(factor: Array | float) -> Array | float:
    return factor[:, None] if isinstance(factor, np.ndarray) and factor.ndim else factor


def value_of(x: Quantity) -> Array:
    return x.value if isinstance(x, Dual) else x


def tangent_of(x: Quantity) -> Array:
    """Of a result of dual parameters."""
    return cast(Dual, x).tangent


def n_directions(x: Quantity) -> int:
    return x.tangent.shape[1] if isinstance(x, Dual) else 0


def chain(x: Numbers, value: Array, slope: Callable[[], Array]) -> Numbers:
    """An elementwise function of x that has this value and this derivative."""
    found = Dual(value, x.tangent * slope()[:, None]) if isinstance(x, Dual) else value
    return cast(Numbers, found)


def exp(x: Numbers) -> Numbers:
    value = np.exp(value_of(x))
    return chain(x, value, lambda: value)


def log(x: Numbers) -> Numbers:
    value = np.maximum(value_of(x), 1e-300)
    return chain(x, np.log(value), lambda: 1 / value)


def linear(function: Callable[[Array], Array], x: Numbers) -> Numbers:
    """A linear map that acts on the first axis or the last, and leaves any other alone."""
    found = Dual(function(x.value), function(x.tangent)) if isinstance(x, Dual) else function(x)
    return cast(Numbers, found)


def total(parts: Iterable[Numbers]) -> Numbers:
    return reduce(operator.add, parts)


def times(matrix: Matrix, x: Numbers) -> Numbers:
    """A dense or sparse matrix times x, along the first axis of x."""

    def product(part: Array) -> Array:
        flat = part.reshape(len(part), int(np.prod(part.shape[1:])))
        return (matrix @ flat).reshape(matrix.shape[0], *part.shape[1:])

    return linear(product, x)


def take(x: Numbers, rows: Array) -> Numbers:
    return linear(lambda part: part.take(rows, axis=0), x)


def table(x: Numbers, slots: Array) -> Numbers:
    """A matrix of the entries of a vector."""
    return linear(lambda part: np.moveaxis(part[slots], 1, -1), x)


def as_column(x: Numbers) -> Numbers:
    return linear(lambda part: part[..., None], x)


def sum_columns(x: Numbers) -> Numbers:
    return linear(lambda part: part[..., 0] if part.shape[-1] == 1 else part.sum(axis=-1), x)


def dot_columns(x: Quantity, y: Quantity) -> Quantity:
    """The same as ``sum_columns(x * y)``, without the product's tangent in memory."""
    if x.shape != y.shape or x.shape[1] == 1:
        return sum_columns(x * y)
    value = np.einsum("ir,ir->i", value_of(x), value_of(y))
    pairs = ((a, value_of(b)) for a, b in ((x, y), (y, x)) if isinstance(a, Dual))
    tangents = [(a.tangent @ b[:, :, None])[:, :, 0] for a, b in pairs]
    return Dual(value, np.sum(tangents, axis=0)) if tangents else value


def concatenate(parts: Sequence[Quantity]) -> Quantity:
    values, size = [value_of(part) for part in parts], max(map(n_directions, parts))
    if not any(isinstance(part, Dual) for part in parts):
        return np.concatenate(values)
    tangents = [
        part.tangent if isinstance(part, Dual) else np.zeros((len(part), size, *part.shape[1:]))
        for part in parts
    ]
    return Dual(np.concatenate(values), np.concatenate(tangents))


def flatten(x: Quantity) -> Quantity:
    """A matrix as one long vector, row after row."""
    if not isinstance(x, Dual):
        return x.ravel()
    return Dual(x.value.ravel(), x.tangent.transpose(0, 2, 1).reshape(x.value.size, -1))


def by_differences(function: Callable[..., Array], *inputs: Quantity) -> Quantity:
    """A function that knows only plain arrays, with central differences for its derivatives."""
    value = function(*map(value_of, inputs))
    if not (size := max(map(n_directions, inputs))):
        return value

    def moved(x: Quantity, direction: int, step: float) -> Array:
        return x.value + step * x.tangent[:, direction] if isinstance(x, Dual) else x

    slopes = []
    for i in range(size):
        up, down = (function(*(moved(x, i, step) for x in inputs)) for step in (_STEP, -_STEP))
        slopes.append((up - down) / (2 * _STEP))
    return Dual(value, np.stack(slopes, axis=1))


def sum_by_cell(amounts: Numbers, cell: Array, n_cells: int) -> Numbers:
    n = len(cell)
    return times(sparse.csc_array((np.ones(n), cell, np.arange(n + 1)), (n_cells, n)), amounts)
