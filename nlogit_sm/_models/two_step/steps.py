"""The parameters and probabilities of a chain of logits, and which step estimates what."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..._data.nests import Nest
from ..._data.sample import Sample
from ..._formula.design_info import DesignInfo
from ..._messages import Note, check_cells, check_flag, listing, quote
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._numerics.dual import Numbers, Quantity
from ..._numerics.network import Network, Topology
from ..._numerics.restrictions import Restrictions
from ..._parts.errors import NestParameter, ProbabilitiesAt
from ..._parts.identification import find_dependence, redundant, triangle_of, within_case_triangle
from ..._parts.lambdas import lambda_parameter
from ..._parts.mixing import Mixing
from ..._parts.specification import Specification
from ..._parts.tree import Tree, grow, level_names, tree_probabilities
from ..._parts.utility import LinearRows, LinearUtility, RowUtility
from ...exceptions import IdentificationError, SpecificationError
from ..nested.nested_errors import NestedErrors, read_tree


class StepErrors(NestedErrors):
    """A tree under RU1, with a lambda wherever a step has an inclusive value."""

    def __init__(
        self,
        design_info: DesignInfo,
        nests: Any,
        shared_lambda: bool = False,
        separate_lower: bool = False,
    ) -> None:
        self._design_info = design_info
        self.shared_lambda = check_flag("shared_lambda", shared_lambda)
        self.separate = check_flag("separate_lower", separate_lower)
        self.tree = _without_lone_members(read_tree(nests, design_info).root)
        self.padded = Tree(self.tree, design_info.alternatives)
        self.levels = level_names(self.padded.depth)
        if not self._proper_nests(0):
            raise SpecificationError(
                "Every nest has one member, so the lower step has nothing to choose. To give each "
                "alternative a scale, use NestedLogit(normalization='RU1')."
            )

    def _proper_nests(self, height: int) -> list[Nest]:
        pairs = zip(self.padded.nests, self.padded.heights, strict=True)
        return [nest for nest, own in pairs if own == height and nest and len(nest.members) > 1]

    def plan_for(self, sample: Sample) -> Any:
        if sample.outcome is None or sample.sets.n_cases == 1:
            self._refuse_too_few_cases(sample)
        return plan_steps(sample, self.padded, self._design_info.names, self.separate)

    def _refuse_too_few_cases(self, sample: Sample) -> None:
        names = self._design_info.names
        if len(find_dependence(within_case_triangle(sample)).kept) < len(names):
            raise IdentificationError(
                "The step that a term belongs to is read from how it varies, and these cases are "
                "too few to tell. Use more, or give NestedLogit the coefficients times lambda."
            )

    def adopt(self, plan: Any) -> None:
        self._plan, tree = plan, self.padded
        self._slots: dict[tuple[int, Any], int] = {}
        self._borrowers: dict[Any, Any] = {}
        self.nests, self.steps, names = list[NestParameter](), list[int](), list[str]()
        keys = node_keys(tree, self._design_info.alternatives)
        for node, key in sorted(enumerate(keys), key=lambda pair: -pair[1][0]):
            if (name := self._lambda_name(node, *key)) is None:
                continue
            if name not in names:
                names.append(name)
                self.steps.append(key[0] + 1)
            slot = self._slots[key] = names.index(name)
            nest, parent = tree.nests[node], tree.parents[node]
            is_proper = nest is not None and len(nest.members) > 1
            if is_proper or name == f"lambda:{key[1][1]}":
                above = None if parent < 0 else getattr(tree.nests[parent], "name", None)
                ratio_to = self._parameter_of(above)
                self.nests.append(NestParameter(key[1][1], slot, above, -1, is_proper, ratio_to))
        self.parameters = [lambda_parameter(name) for name in names]

    def _lambda_name(self, node: int, height: int, owner: tuple[str, Any]) -> str | None:
        """A lone alternative's utility enters the next step through the lambda of its level, or
        through its own if that level has several and the data can tell it."""
        proper, tree = self._proper_nests(height), self.padded
        is_proper = tree.nests[node] in proper
        if self.separate and not is_proper:
            return None
        if self.shared_lambda:
            return "lambda" if height == tree.depth - 2 else f"lambda:step{height + 2}"
        parent = tree.root if tree.parents[node] < 0 else tree.nests[tree.parents[node]]
        alt = tree.leaf_alt[np.argmax(tree.ancestors[height] == node)]
        slots = self._design_info.slots[:, alt]
        has_utility = any(
            step["map"][alt, slots[slots >= 0]].any() for step in self._plan[: height + 1]
        )
        is_apart = len(proper) > 1 and parent and len(parent.members) > 1 and has_utility
        if is_proper or (is_apart and alt not in self._plan[height].get("absorbed", ())):
            return f"lambda:{owner[1]}"
        if is_apart:
            self._borrowers[owner[1]] = proper[0].name
        return f"lambda:{proper[0].name}"

    def topology(self, tree: Tree | None = None, labels: Any = None) -> Topology:
        tree = tree or self.padded
        keys = node_keys(tree, labels or self._design_info.alternatives)
        slots = np.array([self._slots.get(key, -1) for key in keys], dtype=np.intp)
        return tree.topology({}, normalised=False)._replace(slot=slots)

    def on(self, sample: Sample) -> ProbabilitiesAt:
        named = {name: slot for (_, (kind, name)), slot in self._slots.items() if kind == "nest"}
        tree = Tree(grow(self.padded.root, sample, named)[0], sample.alternatives)
        labels = [sample.alternatives[j] for j in sample.like]
        return tree_probabilities(sample, tree, self.topology(tree, labels))

    def review(
        self, params: Array, converged: bool, sample: Sample, utility: Callable[[Sample], Array]
    ) -> list[Note]:
        text = "Each coefficient is on its own step's scale: below the top step, beta / lambda."
        if self._design_info.layout.has_offset:
            text += " The offset has the coefficient 1 in the lowest step, and so lambda above it."
        if self.padded.depth > 2:
            text += " An inner nest's lambda is a ratio to its parent's."
        if contrasts := [pair for step in self._plan for pair in step["contrasts"]]:
            shown = ", ".join(f"{quote(low)} from {quote(high)}" for low, high in contrasts[:6])
            text += (
                " Within a nest only differences count, and these are measured from a higher "
                f"step's: {shown}."
            )
        keys = node_keys(self.padded, self._design_info.alternatives)
        if lone := [
            owner[1] for height, owner in keys if height == 0 and (height, owner) not in self._slots
        ]:
            text += (
                f" {listing(lone)} has no lower step, so a change in its attributes has no effect "
                "unless a higher step has that term."
            )
        for label, nest in self._borrowers.items():
            text += (
                f" {quote(label)} has no lambda, since nothing of its own varies. The effect of a "
                f"change in its attributes is not identified, and is given lambda:{nest}."
            )
        return [Note(text), *super().review(params, converged, sample, utility)]

    def describe(self) -> list[tuple[str, str]]:
        lower = "separate" if self.separate else "pooled"
        return [
            ("Normalisation", f"by step, lower models {lower}"),
            ("Tree", self.padded.root.describe()),
        ]


class _StepUtility(LinearUtility):
    """Each alternative has its own copy of the design's coefficients."""

    measured_in = "by step"

    def on(self, sample: Sample) -> RowUtility:
        if any(new.like < 0 or (new.nest, new.lam) != (None, None) for new in sample.additions):
            raise SpecificationError(
                "In a sequential fit a new alternative can only be 'like' a fitted one, in its "
                "nest. For anything else, use to_fiml() first."
            )
        layout, size = sample.layout, len(self.coefficients)
        slots = np.where(layout.slots >= 0, layout.slots + size * sample.like, -1)
        own = replace(layout, slots=slots, n_coefficients=size * (sample.like.max() + 1))
        return LinearRows(replace(sample, layout=own))


class Sequential(Specification):
    """The parameters are each step's coefficients, lowest step first, then the lambdas."""

    errors: StepErrors

    def __init__(self, design_info: DesignInfo, errors: StepErrors) -> None:
        utility = _StepUtility(design_info)
        super().__init__(design_info, errors, utility)

    def adopt(self, plan: dict[str, Any]) -> Specification:
        self.steps = plan["errors"]
        self.mixing = Mixing([name for step in self.steps for name in step["names"]])
        super().adopt(plan)
        heights = [height for height, step in enumerate(self.steps) for _ in step["names"]]
        self.step = np.array(heights + self.errors.steps)
        return self

    def logit(self) -> Specification:
        return Specification(self.design_info)

    def on_coefficients(
        self, restrictions: Restrictions, *, at_null: bool = False
    ) -> tuple[Restrictions, bool]:
        """The steps are on other scales, so only a restriction against 0 holds in a logit too.

        It must be on coefficients that are the logit's own, and not contrasts within a nest.
        """
        maps = np.concatenate([step["map"] for step in self.steps], axis=2)
        reads = maps.any(axis=0)
        is_own = (
            (maps == 1).all(axis=0) & (reads.sum(axis=0) == 1) & (reads.sum(axis=1) == 1)[:, None]
        )
        given = restrictions.only(self.is_mixing)
        kept = given.without(~is_own.any(axis=0))
        equal, above = kept.equal[kept.target == 0], kept.above[kept.floor == 0]
        found = Restrictions(equal, np.zeros(len(equal)), above, np.zeros(len(above)))
        is_whole = len(equal) + len(above) == len(given.equal) + len(given.above)
        return found.through(1.0 * is_own.T), is_whole

    def coefficients_of(self, height: int) -> Array:
        return np.flatnonzero(self.step[: len(self.mixing.parameters)] == height)

    def taste_params(self, params: Numbers) -> Numbers:
        """By alternative, the design's coefficients on the scale of the lowest step."""
        topology, size = self.errors.topology(), len(self.design_info.names)
        lambdas, leaf = topology.lambdas(self.error_params(params)), np.argsort(topology.leaf_alt)
        scale: Quantity = np.ones(1)
        parts = []
        for height, step in enumerate(self.steps):
            if height:
                scale = scale * lambdas[topology.ancestors[height - 1, leaf].repeat(size)]
            own = params[self.coefficients_of(height)]
            parts.append(dual.times(step["map"].reshape(len(leaf) * size, len(own)), own) / scale)
        return cast(Numbers, dual.total(parts))


def node_keys(tree: Tree, labels: Any) -> list[tuple[int, tuple[str, Any]]]:
    """For each node: its height, and its nest's name or, for padding, its one alternative."""
    keys = []
    for node, (nest, height) in enumerate(zip(tree.nests, tree.heights, strict=True)):
        alt = tree.leaf_alt[np.argmax(tree.ancestors[height] == node)]
        keys.append((height, ("alternative", labels[alt]) if nest is None else ("nest", nest.name)))
    return keys


def _without_lone_members(nest: Nest) -> Nest:
    """One member leaves nothing to choose. Only a named branch of the root stays, for its name."""
    members = []
    for member in nest.members:
        while isinstance(member, Nest) and len(member.members) == 1:
            if nest.name is None and not isinstance(member.members[0], Nest):
                break
            member = member.members[0]
        members.append(_without_lone_members(member) if isinstance(member, Nest) else member)
    return Nest(nest.name, tuple(members))


def first_leaves(network: Network) -> list[Array]:
    """For each level, a leaf under each of its children."""
    leaves = [np.arange(len(network.leaf))]
    for level in network.levels[:-1]:
        leaves.append(leaves[-1][level.starts])
    return leaves


def apply_map(design: Array, alt: Array, by_alternative: Array) -> Array:
    """Each row of the design times its own alternative's matrix."""
    result = np.zeros((len(alt), by_alternative.shape[2]))
    for j in np.unique(alt):
        result[alt == j] = design[alt == j] @ by_alternative[j]
    return result


def plan_steps(
    sample: Sample, tree: Tree, names: list[str], separate: bool
) -> list[dict[str, Any]]:
    """For each step, lowest first: its coefficients' names, and by alternative the matrix that
    turns the design into its columns.

    A step keeps the columns that vary independently within its nests. What those leave of the
    other columns is constant within the nests, and goes up.
    """
    n_alternatives = len(sample.alternatives)
    check_cells(
        "the sequential model's design",
        max(sample.sets.n_rows, n_alternatives * len(names)),
        len(names),
    )
    network = Network(sample.sets, tree.topology({}))
    design = network.to_leaves(sample.design.matrix())
    alt = network.to_leaves(sample.sets.alt)
    noise = 1e-13 * np.abs(design).max(axis=0)
    own = {names[slot] for slot in sample.layout.slots[sample.layout.specific].ravel() if slot >= 0}
    remaining = np.tile(np.eye(len(names)), (n_alternatives, 1, 1))
    steps = []
    for height, (level, leaves) in enumerate(
        zip(network.levels[:-1], first_leaves(network), strict=False)
    ):
        columns = apply_map(design[leaves], alt[leaves], remaining)
        within = columns - columns[level.starts][level.parent]
        within[np.abs(within) <= noise] = 0.0
        step: dict[str, Any] = {"names": [], "map": remaining[:, :, :0], "contrasts": []}
        for suffix, members in _groups(tree, height, separate):
            triangle = triangle_of([within[members[alt[leaves]]]], len(names))
            # Taken from the last, the first alternative of a nest becomes its reference.
            kept, weights = find_dependence(triangle, _order(names, own))
            weights = np.where(
                np.abs(weights - weights.round()) < 1e-9 * np.abs(weights), weights.round(), weights
            )
            taken = remaining[:, :, kept] * members[:, None, None]
            remaining = remaining - taken @ weights
            labels = [names[i] if names[i] in own else names[i] + suffix for i in kept]
            step["names"] += labels
            step["map"] = np.concatenate([step["map"], taken], axis=2)
            step["contrasts"] += [
                (labels[row], names[column])
                for row, column in np.argwhere(weights)
                if column != kept[row]
            ]
        steps.append(step)
        left = (np.abs(apply_map(design[leaves], alt[leaves], remaining)) > noise).any(axis=0)
        remaining, noise = remaining[:, :, left], noise[left]
        names = [name for name, is_left in zip(names, left, strict=True) if is_left]
    steps.append({"names": names, "map": remaining, "contrasts": []})
    for height, step in enumerate(steps[:-1]):
        step["absorbed"] = _absorbed(network, design, alt, steps, height, tree)
    return steps


def _absorbed(
    network: Network,
    design: Array,
    alt: Array,
    steps: list[dict[str, Any]],
    height: int,
    tree: Tree,
) -> list[int]:
    """The lone alternatives whose utility so far tells the next step nothing that its terms do not.

    An outside option is one: its attributes are 0, or the same for everyone.
    """
    level, leaves = network.levels[height + 1], first_leaves(network)[height + 1]
    design, alt, nodes = design[leaves], alt[leaves], tree.ancestors[height]
    lone = tree.leaf_alt[np.bincount(nodes)[nodes] == 1]
    below = np.hstack([apply_map(design, alt, step["map"]) for step in steps[: height + 1]])
    sizes = np.abs(below).max(axis=0, initial=1e-300)
    utility = below / sizes @ np.random.default_rng(0).uniform(0.5, 1, len(sizes))
    terms = apply_map(design, alt, steps[height + 1]["map"])
    own = utility[:, None] * (alt[:, None] == lone)
    terms, own = (columns - columns[level.starts][level.parent] for columns in (terms, own))
    return list(map(int, redundant(terms, own, list(map(str, lone)))))


def _order(names: list[str], specific: set[str]) -> list[int]:
    own = [i for i, name in enumerate(names) if name in specific]
    constants = [i for i in own if names[i].startswith("Intercept:")]
    rest = [i for i in own if i not in constants]
    return [*constants[::-1], *(i for i in range(len(names)) if i not in own), *rest[::-1]]


def _groups(tree: Tree, height: int, separate: bool) -> list[tuple[str, Array]]:
    """The models at one level: a suffix for their names, and which alternatives they cover."""
    nest_of = np.empty(len(tree.leaf_alt), dtype=int)
    nest_of[tree.leaf_alt] = tree.ancestors[height]
    if not separate:
        return [("", nest_of >= 0)]
    return [
        (f":{nest.name}", nest_of == node)
        for node, nest in enumerate(tree.nests)
        if nest is not None and tree.heights[node] == height and len(nest.members) > 1
    ]
