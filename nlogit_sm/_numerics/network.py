"""The kernel of the nested family: a tree of log-sum-exp nodes, worked a level at a time.

A node n with children c has, under RU2 (``normalised``) and RU1,

    RU2:  I = log sum exp(W_c / lambda)     RU1:  I = log sum exp(W_c)     both:  W_n = lambda I

and q_c is child c's share of the sum. A probability is the product of the q on its path.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import dual
from .arrays import Array, offsets_of, ranges, run_numbers, run_starts
from .choice_sets import ChoiceSets, Groups
from .dual import Numbers, Quantity


class Topology(NamedTuple):
    """A tree with all leaves at one depth, listed so that each nest's leaves are together."""

    leaf_alt: Array
    ancestors: Array  # (levels below the root, leaves): the nest above each leaf, lowest first
    slot: Array  # by nest: its lambda's place in the parameters, or -1 if it is fixed
    fixed: Array  # by nest: its lambda if it is fixed
    normalised: bool = True

    @property
    def level_cancels(self) -> bool:
        """Whether a constant added to all of a case's utilities leaves its probabilities alone."""
        return self.normalised or all(np.ptp(self.slot[nests]) == 0 for nests in self.ancestors)

    def lambdas(self, params: Quantity) -> Quantity:
        own = np.where(self.slot >= 0, self.slot, len(params) + np.arange(len(self.slot)))
        return dual.concatenate([params, self.fixed])[own]

    def after(self, n_params: int) -> Topology:
        """With this many other parameters before the lambdas."""
        return self._replace(slot=np.where(self.slot >= 0, self.slot + n_params, -1))

    @classmethod
    def flat(cls, n_alternatives: int) -> Topology:
        none = np.zeros(0, dtype=np.intp)
        return cls(np.arange(n_alternatives), np.zeros((0, n_alternatives), np.intp), none, none)


@dataclass(eq=False)
class Level(Groups):
    """The nodes that exist at one height, as groups of children. The top has one for each case."""

    case: Array
    nest: Array | None = None  # None at the top, where lambda is 1
    attributes: Array | None = None  # node variables by parameter, added to W; RU1 only


class Shares(NamedTuple):
    """One level after the upward pass."""

    log_q: Quantity
    q: Quantity
    inclusive: Quantity
    lam: Quantity


class Network:
    """A topology laid over choice sets. Nests with no available member do not exist."""

    def __init__(self, sets: ChoiceSets, topology: Topology) -> None:
        self.sets, self.topology = sets, topology
        self.row, self.leaf, case = _leaves(sets, topology.leaf_alt)
        self.levels: list[Level] = []
        leaf = self.leaf
        for ancestors in topology.ancestors:
            nest = ancestors.take(leaf)
            starts = run_starts(case * len(topology.slot) + nest)
            parent = run_numbers(starts, len(case))
            case, leaf = case.take(starts), leaf.take(starts)
            self.levels.append(Level(starts, parent, case, nest.take(starts)))
        self.levels.append(Level(run_starts(case), case, np.arange(sets.n_cases)))

    @property
    def overlapping(self) -> bool:
        return len(self.leaf) > self.sets.n_rows

    @property
    def leaf_case(self) -> Array:
        return self.levels[0].spread(self.levels[0].case)

    def to_leaves(self, per_row: Numbers) -> Numbers:
        return per_row if self.row is None else dual.take(per_row, self.row)

    def to_rows(self, per_leaf: Numbers) -> Numbers:
        if self.row is None:
            return per_leaf
        per_leaf = dual.take(per_leaf, self._leaves_by_row)
        return self._rows.total(per_leaf) if self.overlapping else per_leaf

    @cached_property
    def _leaves_by_row(self) -> Array:
        return np.argsort(self.to_leaves(np.arange(self.sets.n_rows)), kind="stable")

    @cached_property
    def _rows(self) -> Groups:
        row = self.to_leaves(np.arange(self.sets.n_rows))[self._leaves_by_row]
        return Groups(run_starts(row), row)

    def upward(self, utility: Quantity, params: Quantity) -> list[Shares]:
        """``utility`` is by leaf, and may have a column for each point of a mixture."""
        lambdas, one = self.topology.lambdas(params), np.ones(1)
        if utility.ndim == 2:
            lambdas, one = dual.as_column(lambdas), one[:, None]
        result = []
        for level in self.levels:
            lam = one if level.nest is None else dual.take(lambdas, level.nest)
            if self.divides(level):
                utility = utility / level.spread(lam)
            log_q, q, inclusive = level.softmax(utility)
            result.append(Shares(log_q, q, inclusive, lam))
            if level.nest is not None:
                utility = lam * result[-1].inclusive
            if level.attributes is not None:
                utility += level.attributes @ params
        return result

    def divides(self, level: Level) -> bool:
        return self.topology.normalised and level.nest is not None

    def along_paths(self, per_child: Sequence[Numbers]) -> list[Numbers]:
        """For each level and leaf, that level's value on the leaf's path to the root."""
        result, item = [per_child[0]], self.levels[0].parent
        for level, values in zip(self.levels[1:], per_child[1:], strict=False):
            result.append(dual.take(values, item))
            item = level.parent.take(item)
        return result

    def leaf_log_prob(self, shares: list[Shares]) -> Quantity:
        log_p = shares[-1].log_q
        for level, share in zip(self.levels[-2::-1], shares[-2::-1], strict=True):
            log_p = level.spread(log_p) + share.log_q
        return log_p

    def row_log_prob(self, shares: list[Shares]) -> tuple[Quantity, Quantity | float]:
        """Each row's log probability, and the part of its probability that each leaf carries."""
        log_p = self.leaf_log_prob(shares)
        if not self.overlapping:
            return self.to_rows(log_p), 1.0
        _, part, total = self._rows.softmax(dual.take(log_p, self._leaves_by_row))
        np.minimum(dual.value_of(total), 0.0, out=dual.value_of(total))
        return total, dual.take(part, self._leaves_in_tree_order)

    @cached_property
    def _leaves_in_tree_order(self) -> Array:
        return np.argsort(self._leaves_by_row)

    def slopes(self, shares: list[Shares], change: Quantity) -> list[Quantity]:
        """How each level's log q on each leaf's path responds to a change in leaf utilities."""
        result = []
        for level, share in zip(self.levels, shares, strict=True):
            if self.divides(level):
                change = change / level.spread(share.lam)
            mean = level.total(share.q * change)
            result.append(change - level.spread(mean))
            change = share.lam * mean
        return self.along_paths(result)


def _leaves(sets: ChoiceSets, leaf_alt: Array) -> tuple[Array | None, Array, Array]:
    """Row (None if they are the rows themselves), topology leaf and case, in tree order."""
    copies = np.bincount(leaf_alt)
    by_alt = np.argsort(leaf_alt, kind="stable")
    if len(leaf_alt) == len(copies) and copies.all():
        leaf = by_alt.take(sets.alt)
        key = sets.case * len(leaf_alt) + leaf
        if (key[1:] > key[:-1]).all():
            return None, leaf, sets.case
        order = np.argsort(key, kind="stable")
        return order, leaf.take(order), sets.case
    row = np.repeat(np.arange(sets.n_rows), copies[sets.alt])
    leaf = by_alt[ranges(offsets_of(copies)[sets.alt], copies[sets.alt])]
    order = np.argsort(sets.case[row] * len(leaf_alt) + leaf, kind="stable")
    return row[order], leaf[order], sets.case[row]
