"""A user's tree as the kernel's topology, and the probabilities that follow from it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._data.nests import Nest
from .._data.sample import Sample
from .._kernels.arrays import Array
from .._kernels.network import Network, Shares, Topology
from .._messages import quote, unknown
from ..exceptions import SpecificationError
from .base import Predictor

_LEVEL_NAMES = ("choice", "branch", "limb", "trunk")


def level_names(depth: int) -> tuple[str, ...]:
    return tuple(_LEVEL_NAMES[i] if i < 4 else f"level{i + 1}" for i in range(depth))


class Tree:
    """Short paths are padded below with one-member nests, so that all leaves are at one depth."""

    def __init__(self, root: Nest, alternatives: Sequence[Any]) -> None:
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

    def _descend(self, nest: Nest, path: tuple[int, ...]) -> Iterator[tuple[Any, tuple[int, ...]]]:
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
        slots: Mapping[Any, int],
        normalised: bool = True,
        fixed: Mapping[Any, float] | None = None,
    ) -> Topology:
        """``slots`` and ``fixed`` give lambdas by nest name; any other lambda is 1."""
        slot = [-1 if nest is None else slots.get(nest.name, -1) for nest in self.nests]
        value = [1.0 if nest is None else (fixed or {}).get(nest.name, 1.0) for nest in self.nests]
        return Topology(
            self.leaf_alt, self.ancestors, np.array(slot, np.intp), np.array(value), normalised
        )


def grow(root: Nest, sample: Sample, slots: Mapping[Any, int]) -> tuple[Nest, dict[Any, float]]:
    """The tree with a sample's new alternatives in it, and the lambdas that they bring."""
    fixed: dict[Any, float] = {}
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


def _with_members(nest: Nest, name: Any, members: tuple[Any, ...]) -> Nest:
    if nest.name == name:
        return Nest(name, members)
    return Nest(
        nest.name,
        tuple(_with_members(m, name, members) if isinstance(m, Nest) else m for m in nest.members),
    )


class TreePredictor(Predictor):
    """Probabilities on a tree, split by its levels."""

    def __init__(self, sample: Sample, tree: Tree, topology: Topology) -> None:
        super().__init__(sample)
        self._network = Network(sample.sets, topology)
        own_level = tree.own_level.take(self._network.leaf)
        # An alternative in no nest counts as a nest of its own.
        self._own_level = np.where(own_level == tree.depth - 1, 0, own_level)
        self._leaves = np.arange(len(own_level))

    def _upward(self, params: Array, values: Array) -> list[Shares]:
        return self._network.upward(self._network.to_leaves(self.utility(params, values)), params)

    def log_prob(self, params: Array, values: Array) -> Array:
        return self._network.row_log_prob(self._upward(params, values))[0]

    def logsum(self, params: Array, values: Array) -> Array:
        return self._upward(params, values)[-1].inclusive

    def root_scale(self, params: Array) -> Array | float:
        topology = self._network.topology
        if topology.normalised:
            return 1.0
        scale = topology.lambdas(params)[topology.ancestors].prod(axis=0)
        return self._network.to_rows(scale[self._network.leaf])

    def _at_own_level(self, per_child: list[Array]) -> Array:
        return self._network.to_rows(
            self._network.along_paths(per_child)[self._own_level, self._leaves]
        )

    def log_conditional(self, params: Array, values: Array) -> Array:
        return self._at_own_level([level.log_q for level in self._upward(params, values)])

    def inclusive(self, params: Array, values: Array) -> Array:
        pairs = zip(self._network.levels, self._upward(params, values), strict=True)
        return self._at_own_level([level.spread(share.inclusive) for level, share in pairs])

    def slopes(self, params: Array, values: Array, directions: Iterable[Array]) -> Iterator[Array]:
        network, shares = self._network, self._upward(params, values)
        raised = np.flatnonzero(self._own_level)
        for direction in directions:
            slopes = network.slopes(
                shares, network.to_leaves(self.utility_slope(params, values, direction))
            )
            # The first row is always the choice within the alternative's own nest.
            slopes[0, raised] = slopes[self._own_level[raised], raised]
            slopes[self._own_level[raised], raised] = 0.0
            yield np.array([network.to_rows(level) for level in slopes])
