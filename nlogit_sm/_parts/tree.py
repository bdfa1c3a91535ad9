"""A user's tree as the kernel's topology, and with new alternatives in it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._data.nests import Nest
from .._data.sample import Sample
from .._kernels.network import Topology
from .._messages import quote, unknown
from ..exceptions import SpecificationError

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
