"""Likelihoods in which a probability is an integral over one row against its case's others."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .arrays import Array, Matrix, dense
from .design import Design
from .likelihood import Evaluation
from .sets import ChoiceSets

# The most numbers that one working array holds.
CELLS = 100_000


class Slopes(NamedTuple):
    """A contest's log probability, and its derivatives by utility and by the model's extras."""

    log_prob: Array
    by_utility: Array
    by_extra: Array


class Integral(Protocol):
    """For ``rows``, a contest a line with the contestant first."""

    def nodes(self, size: int) -> int: ...

    def __call__(self, params: Array, utility: Array, rows: Array, slopes: bool) -> Slopes: ...


def with_rivals(
    sets: ChoiceSets, targets: Array, integral: Integral, order: Array | None = None
) -> Iterator[Array]:
    """The target rows, each followed by its rivals, in batches of one size.

    ``order`` ranks the alternatives, for an integral that depends on the rivals' order.
    """
    sizes = sets.sizes[sets.case[targets]]
    for size in np.unique(sizes[sizes > 1]):
        own = targets[sizes == size]
        batch = max(CELLS // (size * integral.nodes(size)), 1)
        for start in range(0, len(own), batch):
            first = own[start : start + batch, None]
            rows = sets.starts[sets.case[first]] + np.arange(size)
            key = np.where(rows == first, -1, rows if order is None else order[sets.alt[rows]])
            yield np.take_along_axis(rows, key.argsort(axis=1), axis=1)


def all_log_probs(
    sets: ChoiceSets, integral: Integral, params: Array, utility: Array, order: Array | None = None
) -> Array:
    log_prob = np.zeros(sets.n_rows)
    for rows in with_rivals(sets, np.arange(sets.n_rows), integral, order):
        log_prob[rows[:, 0]] = integral(params, utility, rows, False).log_prob
    return np.minimum(log_prob, 0.0)  # a rule may overshoot a probability of 1


class IntegralBlock:
    """It has no Hessian; the likelihood takes differences of the score."""

    def __init__(
        self,
        sets: ChoiceSets,
        design: Design,
        outcome: Array,
        integral: Integral,
        order: Array | None = None,
    ) -> None:
        self._sets, self._design, self._outcome, self._integral = sets, design, outcome, integral
        self._batches = list(with_rivals(sets, np.flatnonzero(outcome), integral, order))

    def _by_case(self, params: Array, slopes: bool) -> tuple[Array, Array, Array]:
        sets, utility = self._sets, self._design.utility(params)
        value, by_row = np.zeros(sets.n_cases), np.zeros(sets.n_rows)
        by_extra = np.zeros((sets.n_cases, len(params) - self._design.layout.n_coefficients))
        for rows in self._batches:
            found = self._integral(params, utility, rows, slopes)
            case, weight = sets.case[rows[:, 0]], self._outcome[rows[:, 0]]
            np.add.at(value, case, weight * np.minimum(found.log_prob, 0.0))
            if slopes:
                np.add.at(by_row, rows, weight[:, None] * found.by_utility)
                np.add.at(by_extra, case, weight[:, None] * found.by_extra)
        return value, by_row, by_extra

    def contributions(self, params: Array) -> Array:
        return self._by_case(params, False)[0]

    def evaluate(self, params: Array, order: int) -> Evaluation:
        value, by_row, by_extra = self._by_case(params, order > 0)
        if not order:
            return Evaluation(value.sum())
        by_coefficient = self._design.total(by_row, self._design.layout.n_coefficients)
        return Evaluation(value.sum(), np.append(by_coefficient, by_extra.sum(axis=0)))

    def scores(self, params: Array) -> Matrix:
        _, by_row, by_extra = self._by_case(params, True)
        sets, width = self._sets, self._design.layout.n_coefficients
        return np.hstack(
            [dense(self._design.sum_by(sets.case, sets.n_cases, by_row, width)), by_extra]
        )


def log_total(log_terms: Array) -> tuple[Array, Array]:
    """The log of the sum along the last axis, and each term's share of it."""
    top = log_terms.max(axis=-1, keepdims=True)
    shares = np.exp(log_terms - top)
    total = shares.sum(axis=-1, keepdims=True)
    return (top + np.log(total))[..., 0], shares / total
