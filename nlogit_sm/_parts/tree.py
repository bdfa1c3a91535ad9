"""Probabilities on a tree of logit nodes, with any new alternatives in it.

The formula itself is ``Network.upward`` in _numerics/network.py.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from .._data.nests import Nest
from .._data.sample import Sample
from .._messages import quote, unknown
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Quantity
from .._numerics.network import Network, Topology
from .._numerics.network_likelihood import weighted_gradient
from .._types import Label
from ..exceptions import SpecificationError
from .errors import Probabilities, ProbabilitiesAt, Substitution

_LEVEL_NAMES = ("choice", "branch", "limb", "trunk")


def level_names(depth: int) -> tuple[str, ...]:
    return tuple(_LEVEL_NAMES[i] if i < 4 else f"level{i + 1}" for i in range(depth))


class Tree:
    """Short paths are padded below with one-member nests, so that all leaves are at one depth."""

    def __init__(self, root: Nest, alternatives: Sequence[Label]) -> None:
        self.root, self.depth = root, root.depth()
        self.nests: list[Nest | None] = []  # None for padding
        self.parents: list[int] = []  # -1 for the root
        self.heights: list[int] = []
        code = {label: j for j, label in enumerate(alternatives)}
        leaves = list(self._descend(root, ()))
        self.leaf_alt = np.array([code[label] for label, _ in leaves])
        self.ancestors = np.array([path[::-1] for _, path in leaves], dtype=np.intp).T
        real = np.array([nest is not None for nest in self.nests], dtype=bool)
        # The level at which each leaf is chosen within its own nest.
        self.own_level = (~real[self.ancestors]).sum(axis=0)

    def _add(self, nest: Nest | None, path: tuple[int, ...]) -> tuple[int, ...]:
        self.nests.append(nest)
        self.parents.append(path[-1] if path else -1)
        self.heights.append(self.depth - 2 - len(path))
        return (*path, len(self.nests) - 1)

    def _descend(
        self, nest: Nest, path: tuple[int, ...]
    ) -> Iterator[tuple[Label, tuple[int, ...]]]:
        for member in nest.members:
            if isinstance(member, Nest):
                yield from self._descend(member, self._add(member, path))
                continue
            padded = path
            while len(padded) < self.depth - 1:
                padded = self._add(None, padded)
            yield member, padded

    def topology(
        self,
        slots: Mapping[Label, int],
        normalised: bool = True,
        fixed: Mapping[Label, float] | None = None,
    ) -> Topology:
        """``slots`` and ``fixed`` give lambdas by nest name; any other lambda is 1."""
        slot = [-1 if nest is None else slots.get(nest.name, -1) for nest in self.nests]
        value = [1.0 if nest is None else (fixed or {}).get(nest.name, 1.0) for nest in self.nests]
        return Topology(
            self.leaf_alt, self.ancestors, np.array(slot, np.intp), np.array(value), normalised
        )


def grow(root: Nest, sample: Sample, slots: Mapping[Label, int]) -> tuple[Nest, dict[Label, float]]:
    """The tree with a sample's new alternatives in it, and the lambdas that they bring."""
    fixed: dict[Label, float] = {}
    for new in sample.additions:
        nests = {nest.name: nest for nest, _ in root.walk()}
        sibling = sample.alternatives[new.like] if new.like >= 0 else None
        # The nests whose lambda is settled, and is not the one that this alternative brings.
        taken = [] if new.lam is None else [*slots, *(n for n in fixed if fixed[n] != new.lam)]
        name = new.nest
        if name is None and new.like >= 0:
            homes = (n.name for n in nests.values() if sibling in n.members)
            name = next((home for home in homes if home not in taken), None)
        if new.lam is not None and name not in nests:
            name = f"{sibling} and {new.label}" if name is None else name
            home = next(n for n in (root, *nests.values()) if sibling in n.members or new.like < 0)
            pair = Nest(name, (sibling, new.label) if new.like >= 0 else (new.label,))
            root = _with_members(
                root, home.name, (*(m for m in home.members if m != sibling), pair)
            )
        elif name is not None and name not in nests:
            raise SpecificationError(f"{unknown('nest', name, nests)} A new nest needs a 'lambda'.")
        else:
            root = _with_members(root, name, (*nests.get(name, root).members, new.label))
        if name in taken:
            raise SpecificationError(
                f"Nest {quote(name)} already has a lambda. Leave 'lambda' out, or name a new "
                "'nest' to hold the pair inside it."
            )
        if new.lam is not None:
            fixed[name] = new.lam
        elif name is not None and name not in slots and name not in fixed:
            raise SpecificationError(
                f"Nest {quote(name)} had one member, so it has no lambda. Give one with the new "
                "alternative, as in {'like': ..., 'lambda': 0.5}."
            )
    return root, fixed


def _with_members(nest: Nest, name: Label, members: tuple[Label, ...]) -> Nest:
    if nest.name == name:
        return Nest(name, members)
    return Nest(
        nest.name,
        tuple(_with_members(m, name, members) if isinstance(m, Nest) else m for m in nest.members),
    )


def tree_probabilities(sample: Sample, tree: Tree, topology: Topology) -> ProbabilitiesAt:
    # An alternative in no nest counts as a nest of its own.
    own_height = np.where(tree.own_level == tree.depth - 1, 0, tree.own_level)
    return partial(TreeProbabilities, Network(sample.sets, topology), own_height, sample)


class TreeProbabilities(Probabilities):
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
        self.shares = network.upward(network.to_leaves(utility), params)

    @cached_property
    def log_prob(self) -> Quantity:
        return self._network.row_log_prob(self.shares)[0]

    @cached_property
    def prob(self) -> Quantity:
        return self.shares[0].q if len(self.shares) == 1 else dual.exp(self.log_prob)

    def _lowest_height(self, level: int) -> Array:
        """For each leaf of the topology, the first choice on the way up from that level."""
        return np.maximum(level, self._own_height + 1) * bool(level)

    def _from_level_up(self, by_height: list[Quantity], level: int) -> Quantity:
        if level:
            lowest = self._lowest_height(level)[self._network.leaf, None]
            by_height = [values * (height >= lowest) for height, values in enumerate(by_height)]
        return self._network.to_rows(dual.total(by_height))

    def log_prob_of_nest(self, level: int) -> Quantity:
        paths = self._network.along_paths([share.log_q for share in self.shares])
        return self._from_level_up(paths, level)

    def logsum(self) -> Quantity:
        return self.shares[-1].inclusive

    def inclusive(self) -> Quantity:
        network, own = self._network, self._own_height[self._network.leaf, None]
        pairs = zip(network.levels, self.shares, strict=True)
        paths = network.along_paths([level.spread(share.inclusive) for level, share in pairs])
        return network.to_rows(dual.total(x * (own == height) for height, x in enumerate(paths)))

    def root_scale(self) -> Quantity | float:
        topology = self._network.topology
        if topology.normalised:
            return 1.0
        lambdas = topology.lambdas(self.params)
        scale: Quantity = np.ones(len(topology.leaf_alt))
        for nests in topology.ancestors:
            scale = scale * lambdas[nests]
        return dual.as_column(self._network.to_rows(scale[self._network.leaf]))

    def slope(self, change: Quantity, direction: Array, level: int = 0) -> Quantity:
        network = self._network
        return self._from_level_up(network.slopes(self.shares, network.to_leaves(change)), level)

    @cached_property
    def _within(self) -> list[Quantity]:
        """For each height, a row's probability given the node above it there."""
        paths = self._network.along_paths([share.q for share in self.shares])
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
        gain: Quantity = ones
        together, terms = np.eye(size), list[Quantity]([np.zeros((1, 1))])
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
            network, self.shares, network.to_leaves(weight), len(self.params)
        )
        return network.to_rows(by_leaf), by_lambda
