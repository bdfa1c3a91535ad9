"""Probabilities on a tree of logit nodes, and their derivatives."""

from __future__ import annotations

import itertools
import operator
from functools import cached_property, partial

import numpy as np

from .._data.sample import Sample
from .._kernels import dual
from .._kernels.arrays import Array
from .._kernels.dual import Quantity
from .._kernels.network import Network, Topology
from .._kernels.network_likelihood import weighted_gradient
from .errors import Probabilities, ProbabilitiesAt, Substitution
from .tree import Tree


def tree_probabilities(sample: Sample, tree: Tree, topology: Topology) -> ProbabilitiesAt:
    # An alternative in no nest counts as a nest of its own.
    own_height = np.where(tree.own_level == tree.depth - 1, 0, tree.own_level)
    return partial(_TreeProbabilities, Network(sample.sets, topology), own_height, sample)


class _TreeProbabilities(Probabilities):
    """``own_height`` is where each leaf of the topology is chosen within its own nest."""

    def __init__(
        self,
        network: Network,
        own_height: Array,
        sample: Sample,
        utility: Quantity,
        params: Quantity,
    ) -> None:
        super().__init__(sample, utility, params)
        self._network, self._own_height = network, own_height
        self._shares = network.upward(network.to_leaves(utility), params)

    @cached_property
    def log_prob(self) -> Quantity:
        return self._network.row_log_prob(self._shares)[0]

    @cached_property
    def prob(self) -> Quantity:
        return self._shares[0].q if len(self._shares) == 1 else dual.exp(self.log_prob)

    def _lowest_height(self, level: int) -> Array:
        """For each leaf of the topology, the first choice on the way up from that level."""
        return np.maximum(level, self._own_height + 1) * bool(level)

    def _from_level_up(self, by_height: list[Quantity], level: int) -> Quantity:
        if level:
            lowest = self._lowest_height(level)[self._network.leaf, None]
            by_height = [values * (height >= lowest) for height, values in enumerate(by_height)]
        return self._network.to_rows(sum(by_height[1:], by_height[0]))

    def log_prob_of_nest(self, level: int) -> Quantity:
        paths = self._network.along_paths([share.log_q for share in self._shares])
        return self._from_level_up(paths, level)

    def logsum(self) -> Quantity:
        return self._shares[-1].inclusive

    def inclusive(self) -> Quantity:
        network, own = self._network, self._own_height[self._network.leaf, None]
        pairs = zip(network.levels, self._shares, strict=True)
        paths = network.along_paths([level.spread(share.inclusive) for level, share in pairs])
        return network.to_rows(sum(values * (own == height) for height, values in enumerate(paths)))

    def root_scale(self) -> Quantity:
        topology = self._network.topology
        if topology.normalised:
            return 1.0
        lambdas, scale = topology.lambdas(self.params), np.ones(len(topology.leaf_alt))
        for nests in topology.ancestors:
            scale = scale * lambdas[nests]
        return dual.as_column(self._network.to_rows(scale[self._network.leaf]))

    def slope(self, change: Quantity, direction: Array, level: int = 0) -> Quantity:
        network = self._network
        return self._from_level_up(network.slopes(self._shares, network.to_leaves(change)), level)

    @cached_property
    def _within(self) -> list[Quantity]:
        """For each height, a row's probability given the node above it there."""
        paths = self._network.along_paths([share.q for share in self._shares])
        result = itertools.accumulate(paths[:-1], operator.mul)
        return [*map(self._network.to_rows, result), self.prob]

    def substitution(self, direction: Array, level: int = 0) -> Substitution:
        """A node's value responds to V_j by j's probability within it, times any RU1 lambdas.

        Each log q on k's path moves with the value of its child, less the mean over its node.
        """
        topology = self._network.topology
        leaf = np.argsort(topology.leaf_alt)
        size, lowest = len(leaf), self._lowest_height(level)[leaf]
        lambdas, ones = topology.lambdas(self.params), np.ones(size)
        gain, together, terms = ones, np.eye(size), [0.0]
        for height, nests in enumerate([*topology.ancestors[:, leaf], None]):
            lam = ones if nests is None else lambdas[nests]
            # Where j and k share a node, their lambdas up to it are the same.
            slope = gain / lam if topology.normalised else gain
            slope, counted = dual.as_column(slope), (height >= lowest)[None]
            terms[-1] = terms[-1] + slope * (together * counted)
            together = np.ones((size, size)) if nests is None else 1.0 * (nests[:, None] == nests)
            terms.append(-slope * (together * counted))
            gain = gain if topology.normalised else gain * lam
        return Substitution(terms[0], self._within, terms[1:])

    def gradient(self, weight: Array) -> tuple[Array, Array]:
        network = self._network
        by_leaf, by_lambda = weighted_gradient(
            network, self._shares, network.to_leaves(weight), len(self.params)
        )
        return network.to_rows(by_leaf), by_lambda
