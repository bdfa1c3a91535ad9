"""The likelihood of a logit, or of one level of nests, where every case has all alternatives.

The rows then form a table with a line for each alternative. Every sum over a nest is a sum of a few
long lines, with no gathering. The terms are those of network_likelihood.py.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .arrays import Array, Matrix, run_starts
from .design_matrix import Design
from .likelihood import Block, Evaluation
from .network import Topology
from .trait_design import TraitDesign

_MOST_TERMS, _COPIED_CASES = 300, 512


class Columns(NamedTuple):
    """A design with the cases on its last axis, and the alternatives in the order of the tree."""

    attributes: Array  # by generic column and alternative
    traits: list[Array]  # the columns that are the same throughout each case
    slots: Array  # of the attributes, and then of each alternative's traits; -1 for none
    offset: Array | None


def as_lines(per_row: Array, order: Array) -> Array:
    return per_row.reshape(-1, len(order)).T[order]


def table_columns(design: Design, topology: Topology, n_cases: int) -> Columns | None:
    """Or None, if this is not such a table."""
    layout, order, size = design.layout, topology.leaf_alt, len(topology.leaf_alt)
    traits, slots = [], [layout.slots[layout.specific]]
    if isinstance(design, TraitDesign):
        traits, slots = [*design.traits.T], [design.slots, *slots]
    own = np.vstack(slots)[:, order].T
    is_plain = (
        len(topology.ancestors) <= 1 and topology.normalised and size == layout.slots.shape[1]
    )
    if not is_plain or max(own.size, size) > _MOST_TERMS:
        return None
    values = design.values.reshape(n_cases, size, design.values.shape[1])
    if (design.alt.reshape(n_cases, size) != np.arange(size)).any():
        return None  # a sampled set may repeat an alternative
    for column in layout.specific:
        traits.append(values[:, 0, column].copy())
        if (values[:, :, column] != traits[-1][:, None]).any():
            return None
    attributes = np.empty((len(layout.generic), size, n_cases))
    for start in range(0, n_cases if len(attributes) else 0, _COPIED_CASES):
        part = slice(start, start + _COPIED_CASES)
        attributes[:, :, part] = values[part].T[layout.generic[:, None], order]
    offset = as_lines(design.offset, order) if layout.has_offset else None
    return Columns(attributes, traits, np.append(layout.generic_slots, own), offset)


class TableBlock:
    """``general`` makes the same block as a network, for what is asked by case."""

    def __init__(
        self, columns: Columns, topology: Topology, outcome: Array, general: Callable[[], Block]
    ) -> None:
        self._columns, self._topology, self._general = columns, topology, general
        self._y = as_lines(outcome, topology.leaf_alt)
        self._is_flat = not len(topology.ancestors)
        nest = np.zeros(len(self._y), np.intp) if self._is_flat else topology.ancestors[0]
        starts = run_starts(nest)
        self._nests = nest[starts]
        self._members = [slice(*pair) for pair in pairwise([*starts, len(nest)])]
        self._y_nest = self._by_nest(self._y)
        self._y_case = self._y_nest.sum(axis=0)

    def _by_nest(self, lines: Array) -> Array:
        totals = np.empty((len(self._members), lines.shape[1]))
        for total, members in zip(totals, self._members, strict=True):
            lines[members].sum(axis=0, out=total)
        return totals

    def contributions(self, params: Array) -> Array:
        return self._general().contributions(params)

    def scores(self, params: Array) -> Matrix:
        return self._general().scores(params)

    def _utility(self, params: Array, traits: Array) -> Array:
        attributes, _, slots, offset = self._columns
        own, shape = np.append(params, 0.0)[slots], self._y.shape
        utility = np.dot(own[len(attributes) :].reshape(shape[0], len(traits)), traits)
        if len(attributes):
            utility += np.dot(
                own[: len(attributes)], attributes.reshape(len(attributes), -1)
            ).reshape(shape)
        return utility if offset is None else np.add(utility, offset, out=utility)

    def evaluate(self, params: Array, order: int) -> Evaluation:
        y, y_nest, y_case, nests = self._y, self._y_nest, self._y_case, self._members
        lam = (
            np.ones((1, 1))
            if self._is_flat
            else np.asarray(self._topology.lambdas(params))[self._nests, None]
        )
        # A lasting copy would double the memory that the traits take.
        traits = np.array(self._columns.traits).reshape(-1, len(y_case))
        log_q, q, inclusive = (
            self._utility(params, traits),
            np.empty(y.shape),
            np.empty(y_nest.shape),
        )
        for i, members in enumerate(nests):
            if lam[i] != 1:
                log_q[members] *= 1 / lam[i]
            inclusive[i] = _softmax(log_q[members], q[members])
        own = np.array([np.vdot(y[members], log_q[members]) for members in nests])
        share: Array = np.ones((1, 1))
        value = own.sum()
        if not self._is_flat:
            log_share, share = lam * inclusive, np.empty(y_nest.shape)
            _softmax(log_share, share)
            value += np.vdot(y_nest, log_share)
        if order == 0:
            return Evaluation(float(value))
        expected = y_case * share
        curvature = (y_nest - expected - y_nest / lam) / lam
        by_utility, tilt = np.empty(y.shape), curvature * lam
        for i, members in enumerate(nests):
            np.multiply(q[members], tilt[i], out=by_utility[members])
            by_utility[members] += y[members] if lam[i] == 1 else y[members] * (1 / lam[i])
        gradient, slots, entropy = [self._total(traits, by_utility)], self._columns.slots, share
        if not self._is_flat:
            entropy = -self._by_nest(q * log_q)
            gradient.append(np.einsum("gi,gi->g", tilt, entropy) - own / lam[:, 0])
            slots = np.append(slots, self._topology.slot[self._nests])
        # A term without a parameter is summed into a spare last place.
        width = len(params) + 1
        slots = slots % width
        score = np.bincount(slots, np.concatenate(gradient), width)[:-1]
        if order == 1:
            return Evaluation(float(value), score)
        terms = np.zeros((len(slots), len(slots)))
        means = self._within_nests(terms, traits, q, curvature, share, entropy, expected)
        terms += _gram(means, y_case)
        if not self._is_flat:
            self._add_lambdas(terms, traits, lam, log_q, q, entropy, curvature, own)
        hessian = np.bincount((slots[:, None] * width + slots).ravel(), terms.ravel(), width**2)
        return Evaluation(float(value), score, hessian.reshape(width, width)[:-1, :-1])

    def _total(self, traits: Array, weight: Array, members: slice = slice(None)) -> Array:
        """Of each term over these alternatives, whose lines the weight has."""
        attributes = self._columns.attributes
        by_trait = np.zeros((len(self._y), len(traits)))
        by_trait[members] = np.dot(weight, traits.T)
        return np.append(
            np.dot(attributes[:, members].reshape(len(attributes), weight.size), weight.ravel()),
            by_trait,
        )

    def _within_nests(
        self,
        terms: Array,
        traits: Array,
        q: Array,
        curvature: Array,
        share: Array,
        entropy: Array,
        expected: Array,
    ) -> Array:
        """Adds each nest's covariance, and its own term of the root's. Returns the root's means."""
        attributes = self._columns.attributes
        n_generic, n_traits, n_cases = len(attributes), len(traits), q.shape[1]
        generic, means = np.arange(n_generic), np.zeros((len(terms), n_cases))
        for i, members in enumerate(self._members):
            x, start = attributes[:, members], n_generic + members.start * n_traits
            own = np.arange(start, n_generic + members.stop * n_traits)
            weight = q[members] * curvature[i]
            weighted, cells = x * weight, weight.size
            terms[:n_generic, :n_generic] += np.dot(
                weighted.reshape(n_generic, cells), x.reshape(n_generic, cells).T
            )
            cross = np.dot(weighted.reshape(-1, n_cases), traits.T).reshape(n_generic, len(own))
            terms[:n_generic, own] += cross
            terms[own, :n_generic] += cross.T
            for places, line in zip(own.reshape(len(weight), n_traits), weight, strict=True):
                terms[places[:, None], places] += np.dot(traits * line, traits.T)
            lines = means if self._is_flat else np.empty((n_generic + len(own) + 1, n_cases))
            np.einsum("kji,ji->ki", x, q[members], out=lines[:n_generic])
            np.multiply(
                q[members, None],
                traits,
                out=lines[n_generic : n_generic + len(own)].reshape(len(weight), n_traits, n_cases),
            )
            if not self._is_flat:
                lines[-1], places = entropy[i], np.r_[generic, own, i - len(self._members)]
                terms[places[:, None], places] -= np.dot(
                    lines * (curvature[i] + expected[i]), lines.T
                )
                lines *= share[i]
                means[:n_generic] += lines[:n_generic]
                means[places[n_generic:]] = lines[n_generic:]
        return means

    def _add_lambdas(
        self,
        terms: Array,
        traits: Array,
        lam: Array,
        log_q: Array,
        q: Array,
        entropy: Array,
        curvature: Array,
        own: Array,
    ) -> None:
        """With what the nests' terms took too much, by counting the entropy under ``curvature``."""
        size = len(self._columns.slots)
        for i, members in enumerate(self._members):
            y_nest, lines, inverse = self._y_nest[i], log_q[members], 1 / lam[i, 0] ** 2
            tilt = q[members] * curvature[i]
            cross = (y_nest * q[members] - self._y[members]) * inverse
            tilt *= lines
            cross -= tilt
            total = self._total(traits, cross, members)
            terms[size + i, :size] += total
            terms[:size, size + i] += total
            terms[size + i, size + i] += (
                np.vdot(tilt, lines) + 2 * (own[i] + np.dot(y_nest, entropy[i])) * inverse
            )


def _softmax(values: Array, shares: Array) -> Array:
    """Down the lines. The values become log shares, and it returns the log of the sum."""
    top = values.max(axis=0)
    values -= top
    total = np.exp(values, out=shares).sum(axis=0)
    shares *= 1 / total
    values -= np.log(total, out=total)
    return np.add(top, total, out=total)


def _gram(lines: Array, weight: Array) -> Array:
    """The lines are spoilt. A product with its own transpose takes half the work."""
    if (weight != 1).any():
        lines *= np.sqrt(weight)
    return np.dot(lines, lines.T)
