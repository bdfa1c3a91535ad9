"""Likelihoods in which a probability is an integral over one row against its case's others."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .arrays import Array
from .sets import ChoiceSets

# The most numbers that one working array holds.
CELLS = 100_000


class Slopes(NamedTuple):
    """A row's log probability, and its derivatives by its case's rows and by the parameters."""

    log_prob: Array
    by_utility: Array = np.zeros(0)
    by_parameter: Array = np.zeros(0)
    by_log_scale: Array | None = None  # of each row's error, where rows have their own


class Integral(Protocol):
    """Each line of ``rows`` has a row, and then its rivals."""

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


def integrate(
    sets: ChoiceSets,
    targets: Array,
    integral: Integral,
    params: Array,
    utility: Array,
    slopes: bool,
    order: Array | None = None,
) -> Slopes:
    """By row, with zeros for those that are not targets. A rival is found by its place."""
    log_prob = np.zeros(sets.n_rows)
    by_utility, by_log_scale = np.zeros((2, sets.n_rows, sets.sizes.max() if slopes else 0))
    by_parameter = np.zeros((sets.n_rows, len(params)))
    for rows in with_rivals(sets, targets, integral, order):
        found, own = integral(params, utility, rows, slopes), rows[:, 0]
        log_prob[own] = np.minimum(found.log_prob, 0.0)  # a rule may overshoot a probability of 1
        if slopes:
            cells = own[:, None], rows - sets.starts[sets.case[own], None]
            by_utility[cells], by_parameter[own] = found.by_utility, found.by_parameter
            by_log_scale[cells] = 0.0 if found.by_log_scale is None else found.by_log_scale
    return Slopes(log_prob, by_utility, by_parameter, by_log_scale)


def log_total(log_terms: Array) -> tuple[Array, Array]:
    """The log of the sum along the last axis, and each term's share of it."""
    top = log_terms.max(axis=-1, keepdims=True)
    shares = np.exp(log_terms - top)
    total = shares.sum(axis=-1, keepdims=True)
    return (top + np.log(total))[..., 0], shares / total
