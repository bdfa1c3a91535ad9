"""Sweeping fixed effects out of columns, without their dummies."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .arrays import Array, offsets_of

# With more levels than this beside the largest effect's, conjugate gradients take over.
_MOST_SOLVED = 1_200
_DEPENDENT, _TOLERANCE = 1e-11, 1e-13
_DENSE_CELLS = 1_000_000


class FixedEffects:
    """The effect with most levels goes by its means, and the rest by their normal equations.

    Each effect numbers its levels from 0, with none left out.
    """

    def __init__(self, effects: Sequence[Array]) -> None:
        self._effects = sorted(effects, key=lambda codes: -codes.max())
        self._first, *self._others = self._effects
        self._counts = np.bincount(self._first)
        self._offsets = offsets_of(np.array([codes.max() + 1 for codes in self._others], int))

    @cached_property
    def _with_first(self) -> sparse.csr_array:
        """How many rows each level of the first effect shares with each of the others'."""
        return sparse.csr_array(sparse.hstack([_together(self._first, o) for o in self._others]))

    @cached_property
    def _among_others(self) -> sparse.csr_array:
        blocks = [
            [
                sparse.diags(1.0 * np.bincount(a)) if a is b else _together(a, b)
                for b in self._others
            ]
            for a in self._others
        ]
        return sparse.csr_array(sparse.bmat(blocks))

    @cached_property
    def _root(self) -> Array:
        """Times its transpose, the pseudo-inverse of the others' normal equations."""
        normal, shared = self._among_others.toarray(), self._with_first
        scale, step = np.sqrt(np.diag(normal)), max(_DENSE_CELLS // len(normal), 1)
        for start in range(0, len(self._counts), step):
            rows = slice(start, start + step)
            part = shared[rows].toarray() / np.sqrt(self._counts[rows, None])
            normal -= part.T @ part
        eigenvalues, vectors = np.linalg.eigh(normal / scale / scale[:, None])
        kept = eigenvalues > _DEPENDENT
        return vectors[:, kept] / np.sqrt(eigenvalues[kept]) / scale[:, None]

    @property
    def rank(self) -> int:
        """Beyond two effects with very many levels, only redundancies of pairs are found."""
        if not self._others:
            return len(self._counts)
        if self._offsets[-1] <= _MOST_SOLVED:
            return len(self._counts) + self._root.shape[1]
        redundant = np.zeros(len(self._effects), dtype=int)
        for (_, a), (i, b) in itertools.combinations(enumerate(self._effects), 2):
            together = _together(a, b)
            graph = sparse.bmat([[None, together], [together.T, None]])
            redundant[i] = max(redundant[i], csgraph.connected_components(graph)[0])
        return int(len(self._counts) + self._offsets[-1] - redundant.sum())

    def sweep(self, column: Array) -> None:
        """In place. It raises ArithmeticError if the effects cannot be solved for."""
        column -= (np.bincount(self._first, column) / self._counts).take(self._first)
        if not self._others:
            return
        totals = np.concatenate([np.bincount(codes, column) for codes in self._others])
        if self._offsets[-1] <= _MOST_SOLVED:
            levels = self._root @ (totals @ self._root)
        else:
            levels = self._by_conjugate_gradients(totals, float(column @ column))
        column += (self._with_first @ levels / self._counts).take(self._first)
        for start, codes in zip(self._offsets, self._others, strict=False):
            column -= levels[start:].take(codes)

    def _by_conjugate_gradients(self, totals: Array, size: float) -> Array:
        """SciPy's stops by the norm of the totals, which is mere noise for a column without any."""
        among, shared, scale = self._among_others, self._with_first, self._among_others.diagonal()
        levels, left = np.zeros(len(totals)), totals.copy()
        direction, progress = left / scale, left @ (left / scale)
        for _ in range(10 * len(totals)):
            if progress <= _TOLERANCE**2 * size:
                return levels
            image = among @ direction - shared.T @ (shared @ direction / self._counts)
            step = progress / (direction @ image)
            levels, left = levels + step * direction, left - step * image
            last, progress = progress, left @ (left / scale)
            direction = left / scale + progress / last * direction
        raise ArithmeticError("The fixed effects did not converge.")


def _together(first: Array, second: Array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(first)), (first, second)))
