"""The log likelihood of a network, with its exact score and Hessian.

Values go up the tree, and the log likelihood's derivative with respect to each W comes down. The
Hessian is then two weighted Gram matrices a level, and a row and column for each lambda.
docs/architecture.md lists the terms.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from . import dual
from .arrays import (
    Array,
    Matrix,
    add_entries,
    dense,
    gram,
    n_pairs,
    pair_places,
    pair_rows,
    run_starts,
    scale_rows,
    sum_by,
)
from .choice_sets import Groups
from .design_matrix import Design
from .likelihood import Evaluation
from .network import Level, Network, Shares


class _Derivatives(NamedTuple):
    """One level's own derivatives, with the levels above held linear."""

    by_child: Array  # dL / dW_c
    by_lambda: Array  # dL / d lambda
    curvature: Array  # multiplies the covariance of the children's gradients
    cross: Array  # d2L / dW_c d lambda
    second: Array  # d2L / d lambda2
    slope: Array  # dW_n / d lambda


def _downward(
    network: Network, shares: list[Shares], counts: list[tuple[Array, Array]], order: int
) -> list[_Derivatives]:
    result: list[_Derivatives] = []
    above = unused = np.zeros(1)
    for level, share, (y, y_node) in zip(
        network.levels[::-1], shares[::-1], counts[::-1], strict=True
    ):
        log_q, q, inclusive, lam = map(dual.value_of, share)
        cross = second = unused
        if network.divides(level):
            entropy = -level.total(q * log_q)
            own = level.total(y * log_q)
            curvature = (above - y_node / lam) / lam
            inverse = level.spread(1 / lam)
            by_child = y * inverse + level.spread(curvature * lam) * q
            by_lambda = curvature * lam * entropy - own / lam
            if order == 2:
                centred = log_q + level.spread(entropy)
                tilt = q * centred
                cross = (level.spread(y_node) * q - y) * inverse**2
                cross -= level.spread(curvature) * tilt
                second = curvature * level.total(tilt * centred)
                second += 2 * (own + y_node * entropy) / lam**2
            slope = entropy
        else:
            curvature = lam * above - y_node
            by_child = y + level.spread(curvature) * q
            by_lambda, slope = above * inclusive, inclusive
            if order == 2 and level.nest is not None:
                cross, second = level.spread(above) * q, np.zeros(len(lam))
        result.append(_Derivatives(by_child, by_lambda, curvature, cross, second, slope))
        above = by_child
    return result[::-1]


def _count(
    network: Network, per_leaf: Array, only_level: int | None = None
) -> list[tuple[Array, Array]]:
    """The outcome summed to each level's children and nodes."""
    counts = []
    for height, level in enumerate(network.levels):
        pair = per_leaf, level.total(per_leaf)
        counts.append(pair if only_level in (None, height) else (0 * pair[0], 0 * pair[1]))
        per_leaf = pair[1]
    return counts


def weighted_gradient(
    network: Network, shares: list[Shares], weight: Array, n_lambdas: int
) -> tuple[Array, Array]:
    """Of the weighted sum of the leaves' log probabilities, with a column for each point.

    It is by leaf utility, and by (case, lambda).
    """
    local = _downward(network, shares, _count(network, weight), 1)
    n_cases, n_points = network.sets.n_cases, shares[0].q.shape[1]
    by_lambda = np.zeros((n_cases * n_lambdas, n_points))
    for level, own in zip(network.levels[:-1], local, strict=False):
        slots = network.topology.slot[level.nest]
        if len(nodes := np.flatnonzero(slots >= 0)):
            cells = level.case[nodes] * n_lambdas + slots[nodes]
            by_lambda += sum_by(own.by_lambda[nodes], cells, len(by_lambda))
    return local[0].by_child, by_lambda.reshape(n_cases, n_lambdas, n_points)


def weighted_curvature(
    network: Network, shares: list[Shares], weight: Array, jacobian: Array, first: int
) -> tuple[Array, Array]:
    """Of the same sum under RU2: its slope by leaf utility, and Hessian by (case, pair, point).

    ``jacobian`` is that of the utilities by (leaf, variable, point), and they are taken to be
    linear. The lambdas are the variables from ``first`` on.
    """
    local = _downward(network, shares, _count(network, weight), 2)
    n_cases, size, n_points = network.sets.n_cases, jacobian.shape[1], shares[0].q.shape[1]
    hessian, places = np.zeros((n_cases, n_pairs(size), n_points)), pair_places(size)
    children = jacobian
    for level, share, own in zip(network.levels, shares, local, strict=True):
        q, case = dual.value_of(share.q), level.spread(level.case)
        mean = level.total(q[:, None] * children)
        gaps = children - level.spread(mean)
        weighted = (level.spread(own.curvature) * q)[:, None] * gaps
        by_case = Groups(run_starts(case), case)
        for i, row in pair_rows(size):
            hessian[:, row] += by_case.total(weighted[:, i : i + 1] * gaps[:, : i + 1])
        if level.nest is None:
            break
        slots, cross = network.topology.slot[level.nest], level.total(own.cross[:, None] * children)
        children = mean
        for slot in np.unique(slots[slots >= 0]):
            nodes, k = np.flatnonzero(slots == slot), first + slot
            terms = cross[nodes]
            terms[:, k] += terms[:, k] + own.second[nodes]
            totals = sum_by(terms.reshape(len(nodes), -1), level.case[nodes], n_cases)
            hessian[:, places[k]] += totals.reshape(n_cases, size, n_points)
            children[nodes, k] += own.slope[nodes]
    return local[0].by_child, hessian


class LeafDesign(NamedTuple):
    """A design by row that answers by leaf, so that its values need no copy in the tree's order."""

    design: Design
    network: Network

    def utility(self, params: Array) -> Array:
        return self.network.to_leaves(self.design.utility(params))

    def total(self, weight: Array, width: int) -> Array:
        return self.design.total(self.network.to_rows(weight), width)

    def sum_by(self, group: Array, n_groups: int, weight: Array, width: int) -> Matrix:
        to_rows = self.network.to_rows
        return self.design.sum_by(to_rows(group), n_groups, to_rows(weight), width)

    def gram(self, weight: Array, width: int) -> Array:
        return self.design.gram(self.network.to_rows(weight), width)


class NetworkBlock:
    """The likelihood of weighted outcomes on a network.

    ``design`` and ``offset`` are by leaf and ``outcome`` is by row. With ``only_level`` it is the
    likelihood of the choices made at that level alone.
    """

    def __init__(
        self,
        network: Network,
        design: Design | LeafDesign,
        outcome: Array,
        offset: Array | float = 0.0,
        only_level: int | None = None,
    ) -> None:
        self._network, self._design, self._outcome = network, design, outcome
        self._offset = offset
        self._fixed_counts = (
            None if network.overlapping else _count(network, network.to_leaves(outcome), only_level)
        )

    def _upward(self, params: Array) -> tuple[list[Shares], list[tuple[Array, Array]]]:
        network = self._network
        shares = network.upward(self._design.utility(params) + self._offset, params)
        # Where nests overlap, a choice is split among its leaves by their posterior probability.
        counts = self._fixed_counts or _count(
            network, network.to_leaves(self._outcome) * network.row_log_prob(shares)[1]
        )
        return shares, counts

    def contributions(self, params: Array) -> Array:
        network = self._network
        shares, counts = self._upward(params)
        if network.overlapping:
            return network.sets.total(self._outcome * network.row_log_prob(shares)[0])
        total = np.zeros(network.sets.n_cases)
        for level, share, (chosen, _) in zip(network.levels, shares, counts, strict=True):
            total += np.bincount(level.case, level.total(chosen * share.log_q), len(total))
        return total

    def evaluate(self, params: Array, order: int) -> Evaluation:
        shares, counts = self._upward(params)
        if self._network.overlapping:
            value = float(self._outcome @ self._network.row_log_prob(shares)[0])
        else:
            value = sum(
                float(np.dot(y, dual.value_of(share.log_q)))
                for share, (y, _) in zip(shares, counts, strict=True)
            )
        if order == 0:
            return Evaluation(value)
        width = len(params)
        local = _downward(self._network, shares, counts, order)
        gradient = self._design.total(local[0].by_child, width)
        for height, level, nodes, slots in self._nests():
            gradient += np.bincount(slots, local[height].by_lambda[nodes], width)
            if level.attributes is not None:
                gradient += local[height + 1].by_child @ level.attributes
        if order == 1:
            return Evaluation(value, gradient)
        return Evaluation(value, gradient, self._hessian(shares, local, counts[0][0], width))

    def scores(self, params: Array) -> Matrix:
        network, width = self._network, len(params)
        n_cases = network.sets.n_cases
        local = _downward(self._network, *self._upward(params), order=1)
        scores = self._design.sum_by(network.leaf_case, n_cases, local[0].by_child, width)
        for height, level, nodes, slots in self._nests():
            cells, group = np.unique(level.case[nodes] * width + slots, return_inverse=True)
            amounts = np.bincount(group, local[height].by_lambda[nodes], len(cells))
            scores = add_entries(scores, cells // width, cells % width, amounts)
            if level.attributes is not None:
                weight = local[height + 1].by_child
                scores = dense(scores) + sum_by(level.attributes, level.case, n_cases, weight)
        return scores

    def _nests(self) -> Iterator[tuple[int, Level, Array, Array]]:
        """Each level below the top, with its nodes whose lambda is estimated and their slots."""
        for height, level in enumerate(self._network.levels[:-1]):
            slots = self._network.topology.slot.take(level.nest)  # type: ignore[arg-type]
            nodes = np.flatnonzero(slots >= 0)
            yield height, level, nodes, slots.take(nodes)

    def _hessian(
        self, shares: list[Shares], local: list[_Derivatives], chosen: Array, width: int
    ) -> Array:
        network = self._network
        hessian = np.zeros((width, width))
        nests = self._nests()
        mixing = _PathCovariance(network, chosen, width)
        children: Design | LeafDesign | _Gradients = self._design
        carried: Array | float = 0.0
        for level, share, own in zip(network.levels, shares, local, strict=True):
            mean = children.sum_by(level.parent, len(level.starts), dual.value_of(share.q), width)
            hessian += children.gram(level.spread(own.curvature) * share.q - carried, width)
            if network.divides(level) and level.attributes is None:
                # The nodes' gradients are these means but for a slope, so one product serves both.
                carried, tilt = own.curvature, own.curvature * own.slope
                own = own._replace(
                    cross=own.cross + level.spread(tilt) * share.q,
                    second=own.second + tilt * own.slope,
                )
            else:
                hessian, carried = hessian - gram(mean, own.curvature), 0.0
            mixing.add_level(level, share, own.slope, children, mean)
            if level.nest is None:
                break
            _, _, nodes, slots = next(nests)
            # Fixed lambdas are summed into a spare last row.
            group = level.spread(network.topology.slot.take(level.nest) % (width + 1))
            cross, used = (
                children.sum_by(group, width + 1, own.cross, width),
                np.flatnonzero(np.bincount(slots)),
            )
            cross = dense(cross[used])
            hessian[used] += cross
            hessian[:, used] += cross.T
            hessian[used, used] += np.bincount(slots, own.second[nodes])[used]
            if not network.topology.normalised:
                mean = scale_rows(mean, dual.value_of(share.lam))
            if level.attributes is not None:
                mean = dense(mean) + level.attributes
            children = _Gradients(add_entries(mean, nodes, slots, own.slope[nodes]))
        return hessian + mixing.covariance()


class _Gradients(NamedTuple):
    """The gradient of each node's W, with the operations that a Design offers for leaves."""

    rows: Matrix

    def sum_by(self, group: Array, n_groups: int, weight: Array, width: int) -> Matrix:
        return sum_by(self.rows, group, n_groups, weight)

    def gram(self, weight: Array, width: int) -> Array:
        return gram(self.rows, weight)


class _PathCovariance:
    """The Hessian's extra term where a chosen alternative can be reached by several paths."""

    def __init__(self, network: Network, chosen: Array, width: int) -> None:
        self._network = network
        if network.overlapping:
            self._leaves = self._items = np.flatnonzero(chosen)
            self._weight = chosen[self._leaves]
            self._paths = np.zeros((len(self._leaves), width))

    def add_level(
        self,
        level: Level,
        share: Shares,
        entropy: Array,
        children: Design | LeafDesign | _Gradients,
        mean: Matrix,
    ) -> None:
        if not self._network.overlapping:
            return
        items, nodes = self._items, level.parent[self._items]
        if isinstance(children, Design):
            step = children.take(items).matrix(self._paths.shape[1])
        else:
            assert isinstance(children, _Gradients)
            step = dense(children.rows[items])
        step -= dense(mean[nodes])
        if level.nest is not None:
            slots = self._network.topology.slot[level.nest[nodes]]
            free = np.flatnonzero(slots >= 0)
            step[free, slots[free]] -= (share.log_q[items] + entropy[nodes])[free]
            step /= dual.value_of(share.lam)[nodes, None]
        self._paths += step
        self._items = nodes

    def covariance(self) -> Array | float:
        if self._network.row is None or not self._network.overlapping:
            return 0.0
        rows, row = np.unique(self._network.row[self._leaves], return_inverse=True)
        share = self._weight / np.bincount(row, self._weight)[row]
        mean = sum_by(self._paths, row, len(rows), share)
        return gram(self._paths - mean[row], self._weight)
