"""Array types, and sums that work alike on dense and sparse matrices."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

Array = NDArray[Any]

Matrix: TypeAlias = Array | sparse.csr_array  # sparse where most entries would be zero


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def sparse_if_thin(matrix: Array) -> Matrix:
    """As a sparse matrix, if that would make its products faster."""
    is_thin = matrix.size > 10_000 and 50 * np.count_nonzero(matrix) < matrix.size
    return sparse.csr_array(matrix) if is_thin else matrix


def in_basis(matrix: Array, basis: Array) -> Array:
    """``basis.T @ matrix @ basis``. With few restrictions, a basis is nearly diagonal."""
    thin = sparse_if_thin(basis)
    return thin.T @ matrix @ thin


def sum_by(matrix: Matrix, group: Array, n_groups: int, weight: Array | None = None) -> Matrix:
    """Add up the weighted rows of each group."""
    n = len(group)
    weight = np.ones(n) if weight is None else weight
    if matrix.ndim == 1:
        return np.bincount(group, weight * matrix, n_groups)
    return sparse.csc_array((weight, group, np.arange(n + 1)), shape=(n_groups, n)) @ matrix


def scale_rows(matrix: Matrix, weight: Array) -> Matrix:
    if sparse.issparse(matrix):
        matrix = sparse.csc_array(matrix)
        scaled = matrix.data * weight[matrix.indices]
        return sparse.csc_array((scaled, matrix.indices, matrix.indptr), shape=matrix.shape)
    return np.einsum("ij,i->ij", matrix, weight)


def gram(matrix: Matrix, weight: Array) -> Array:
    """The weighted sum of each row's outer product with itself."""
    if not sparse.issparse(matrix):
        # Unlike np.dot, @ keeps Python's lock when its result is small, which stalls the threads.
        return np.dot(scale_rows(matrix, weight).T, matrix)
    # The few full columns go through BLAS. A sparse product of the rest would take twice as long.
    matrix, (n_rows, width) = sparse.csr_array(matrix), matrix.shape
    is_full = np.bincount(matrix.indices, minlength=width) > n_rows / 8
    full, rest = np.flatnonzero(is_full), np.flatnonzero(~is_full)
    thin, half = matrix[:, rest], np.zeros(width**2)
    sizes, columns = np.diff(thin.indptr), rest[thin.indices]
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        entries = thin.indptr[rows] + np.arange(size)[:, None]
        column, value = columns.take(entries), thin.data.take(entries)
        for i, weighted in enumerate(value * weight[rows]):
            products = weighted * value[i:]
            products[0] /= 2
            np.add.at(half, (column[i] * width + column[i:]).ravel(), products.ravel())
    result = half.reshape(width, width) + half.reshape(width, width).T
    result[:, full] = matrix.T @ scale_rows(matrix[:, full].toarray(), weight)
    result[full] = result[:, full].T
    return result


def add_entries(matrix: Matrix, rows: Array, columns: Array, amounts: Array) -> Matrix:
    """Add to distinct cells, in place if the matrix is dense."""
    if sparse.issparse(matrix):
        return matrix + sparse.csr_array((amounts, (rows, columns)), shape=matrix.shape)
    matrix[rows, columns] += amounts
    return matrix


def stack(parts: list[Matrix]) -> Matrix:
    if any(sparse.issparse(part) for part in parts):
        return sparse.csr_array(sparse.vstack([sparse.csr_array(part) for part in parts]))
    return np.concatenate(parts)


def offsets_of(sizes: Array) -> Array:
    offsets = np.zeros(len(sizes) + 1, dtype=np.intp)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def ranges(starts: Array, sizes: Array) -> Array:
    """The runs start, start + 1, ... of the given sizes, end to end."""
    offsets = offsets_of(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


def run_starts(key: Array) -> Array:
    """Where each run of equal keys begins."""
    return np.flatnonzero(np.concatenate([[True], key[1:] != key[:-1]]))


def run_numbers(starts: Array, n_items: int, dtype: DTypeLike = np.intp) -> Array:
    """The run that each item is in."""
    return np.repeat(np.arange(len(starts), dtype=dtype), np.diff(starts, append=n_items))


def first_of_each(group: Array) -> Array:
    """Where each group first occurs, in the order of the groups' numbers."""
    return np.unique(group, return_index=True)[1]


def log_total(log_terms: Array) -> tuple[Array, Array]:
    """The log of the sum along the last axis, and each term's share of it."""
    top = log_terms.max(axis=-1, keepdims=True)
    shares = np.exp(log_terms - top)
    total = shares.sum(axis=-1, keepdims=True)
    return (top + np.log(total))[..., 0], shares / total


@cache
def pair_places(size: int) -> Array:
    """Where each cell of a symmetric matrix stands if its lower triangle is listed by rows."""
    high, low = np.maximum.outer(*[np.arange(size)] * 2), np.minimum.outer(*[np.arange(size)] * 2)
    return high * (high + 1) // 2 + low


def pair_rows(size: int) -> Iterator[tuple[int, slice]]:
    """Each row of such a triangle, and its places."""
    return ((i, slice(i * (i + 1) // 2, (i + 1) * (i + 2) // 2)) for i in range(size))


def n_pairs(size: int) -> int:
    return size * (size + 1) // 2


def pair_products(first: Array, second: Array) -> Array:
    """That triangle of the outer products along the middle one of three axes."""
    result = np.empty((len(first), n_pairs(first.shape[1]), first.shape[2]))
    for i, places in pair_rows(first.shape[1]):
        np.multiply(first[:, i : i + 1], second[:, : i + 1], out=result[:, places])
    return result


def lies_within(codes: Array, cluster: Array) -> bool:
    """Whether each group of the first kind is inside one of the second."""
    one = np.zeros(codes.max() + 1, cluster.dtype)
    one[codes] = cluster
    return bool((one[codes] == cluster).all())
