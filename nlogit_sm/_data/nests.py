"""Reading the user's nests and groups of alternatives."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pandas.api.types import is_hashable

from .._messages import listing, quote, unknown
from ..exceptions import SpecificationError
from .labels import as_list


class Nest(NamedTuple):
    """Members are alternatives' labels and other nests."""

    name: Any
    members: tuple[Any, ...]

    def alternatives(self) -> list[Any]:
        return [
            label
            for member in self.members
            for label in (member.alternatives() if isinstance(member, Nest) else [member])
        ]

    def walk(self) -> Iterator[tuple[Nest, Nest]]:
        """Every nest below this one with its parent, parents first."""
        for member in self.members:
            if isinstance(member, Nest):
                yield member, self
                yield from member.walk()

    def depth(self) -> int:
        return 1 + max((m.depth() for m in self.members if isinstance(m, Nest)), default=0)

    def as_mapping(self) -> dict[Any, list[Any]]:
        """The nests directly below this one, written as a user would."""
        return {m.name: m._written() for m in self.members if isinstance(m, Nest)}

    def _written(self) -> list[Any]:
        return [{m.name: m._written()} if isinstance(m, Nest) else m for m in self.members]

    def describe(self) -> str:
        parts = (
            f"{m.name} ({m.describe()})" if isinstance(m, Nest) else str(m) for m in self.members
        )
        return ", ".join(parts)


def read_nests(
    given: Any,
    known: Collection[Any],
    option: str = "nests",
    *,
    overlap: bool = False,
    flat: bool = False,
) -> Nest:
    """The root of the user's tree, checked against the alternatives that the data names."""
    if not isinstance(given, Mapping) or not given:
        raise SpecificationError(
            f"{option} must map each name to its alternatives, as in "
            f"{{'ground': ['train', 'bus']}}, not {given!r}."
        )
    root = Nest(None, tuple(_read_nest(name, members, known) for name, members in given.items()))
    if flat and root.depth() > 2:
        raise SpecificationError(f"{option} takes lists of alternatives, not groups inside groups.")
    names: set[str] = set()
    home: dict[Any, Any] = {}
    for nest, _ in root.walk():
        if str(nest.name) in names:
            raise SpecificationError(f"Two nests are named {quote(nest.name)}. Rename one.")
        names.add(str(nest.name))
        for member in nest.members:
            if isinstance(member, Nest):
                continue
            if member in home and (not overlap or home[member] == nest.name):
                raise SpecificationError(
                    f"Alternative {quote(member)} is repeated in {option}, in "
                    f"{listing(dict.fromkeys([home[member], nest.name]))}. List it once; for "
                    "nests that overlap, use CrossNestedLogit."
                )
            home[member] = nest.name
    return root


def _read_nest(name: Any, given: Any, known: Collection[Any]) -> Nest:
    items = [given] if isinstance(given, Mapping) else as_list(given)
    members: list[Any] = []
    for item in sorted(items, key=str) if isinstance(given, (set, frozenset)) else items:
        if isinstance(item, Mapping):
            members.extend(_read_nest(key, inner, known) for key, inner in item.items())
        elif not is_hashable(item):
            raise SpecificationError(
                f"Nest {quote(name)} holds {item!r}. Name an inner nest: {{'inner': {item!r}}}."
            )
        elif item not in known:
            raise SpecificationError(
                f"In {quote(name)}: {unknown('alternative', item, dict.fromkeys(known))}"
            )
        else:
            members.append(item.item() if isinstance(item, np.generic) else item)
    if not members:
        raise SpecificationError(f"Nest {quote(name)} is empty. Give it members or remove it.")
    return Nest(name, tuple(members))


def prune(nest: Nest, alternatives: Sequence[Any]) -> Nest:
    """Without alternatives that are never available, and without the nests that leaves empty."""
    own = {label: label for label in alternatives}
    members = [
        prune(member, alternatives) if isinstance(member, Nest) else own[member]
        for member in nest.members
        if isinstance(member, Nest) or member in own
    ]
    return Nest(nest.name, tuple(m for m in members if not isinstance(m, Nest) or m.members))


def complete(root: Nest, alternatives: Sequence[Any]) -> Nest:
    """Pruned, with the alternatives that are in no nest hanging from the root."""
    root = prune(root, alternatives)
    nested = set(root.alternatives())
    return Nest(None, (*root.members, *(label for label in alternatives if label not in nested)))


def groups_of(root: Nest) -> dict[Any, list[Any]]:
    return {nest.name: nest.alternatives() for nest, _ in root.walk()}
