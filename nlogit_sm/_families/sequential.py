"""The nested logit as a chain of logits, each with the inclusive values of the one below."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.nests import Nest
from .._data.sample import Sample
from .._estimation.estimate import Estimate
from .._estimation.logit import centred_values
from .._formula.design_info import DesignInfo
from .._kernels.arrays import Array, offsets_of
from .._kernels.design import Design, Layout
from .._kernels.likelihood import BlockSum, Likelihood
from .._kernels.network import Network, Topology
from .._kernels.network_likelihood import NetworkBlock
from .._kernels.sets import ChoiceSets
from .._messages import Note, check_flag, quote
from ..exceptions import SpecificationError
from .base import Predictor
from .lambdas import LambdaFamily, NestParameter
from .nested import read_tree
from .step_plan import apply_map, first_leaves, plan_steps
from .tree import Tree, TreePredictor, grow, level_names


class Sequential(LambdaFamily):
    """The parameters are each step's coefficients, lowest step first, then the lambdas."""

    title = "Sequential nested logit"
    maximises_likelihood = False
    relative_lambdas = True

    def __init__(
        self,
        design_info: DesignInfo,
        *,
        nests: Any,
        shared_lambda: bool = False,
        separate_lower: bool = False,
    ) -> None:
        super().__init__(design_info)
        self.shared_lambda = check_flag("shared_lambda", shared_lambda)
        self._separate = check_flag("separate_lower", separate_lower)
        self.tree = Tree(
            _without_lone_members(read_tree(nests, design_info).root), design_info.alternatives
        )
        self.levels = level_names(self.tree.depth)
        if not self._proper_nests(0):
            raise SpecificationError(
                "Every nest has one member, so the lower step has nothing to choose. To give each "
                "alternative a scale, use NestedLogit(normalization='RU1')."
            )

    def _proper_nests(self, height: int) -> list[Nest]:
        pairs = zip(self.tree.nests, self.tree.heights, strict=True)
        return [nest for nest, own in pairs if own == height and nest and len(nest.members) > 1]

    def plan_for(self, sample: Sample) -> Any:
        return plan_steps(sample, self.tree, self.design_info.names, self._separate)

    def adopt(self, plan: Any) -> None:
        self.plan = plan
        self.coefficients = [name for step in plan for name in step["names"]]
        steps = [height for height, step in enumerate(plan) for _ in step["names"]]
        self._slots: dict[tuple[int, Any], int] = {}
        self.nest_parameters = []
        for node, key in sorted(
            enumerate(_keys(self.tree, self.alternatives)), key=lambda pair: -pair[1][0]
        ):
            name = self._lambda_name(node, *key)
            if name is None:
                continue
            if name not in self.extras:
                self.extras.append(name)
                steps.append(key[0] + 1)
            slot = self._slots[key] = len(self.coefficients) + self.extras.index(name)
            nest, parent = self.tree.nests[node], self.tree.parents[node]
            is_proper = nest is not None and len(nest.members) > 1
            if is_proper or name == f"lambda:{key[1][1]}":
                above = None if parent < 0 else self.tree.nests[parent]
                self.nest_parameters.append(
                    NestParameter(key[1][1], slot, above and above.name, -1, not is_proper)
                )
        self.step = np.array(steps)

    def _lambda_name(self, node: int, height: int, owner: tuple[str, Any]) -> str | None:
        """A lone alternative's utility enters the next step through the lambda of its level, or
        through its own if that level has several."""
        proper, tree = self._proper_nests(height), self.tree
        is_proper = tree.nests[node] in proper
        if self._separate and not is_proper:
            return None
        if self.shared_lambda:
            return "lambda" if height == tree.depth - 2 else f"lambda:step{height + 2}"
        parent = tree.root if tree.parents[node] < 0 else tree.nests[tree.parents[node]]
        alt = tree.leaf_alt[np.argmax(tree.ancestors[height] == node)]
        slots = self.design_info.slots[:, alt]
        has_utility = any(
            step["map"][alt, slots[slots >= 0]].any() for step in self.plan[: height + 1]
        )
        if is_proper or (len(proper) > 1 and parent and len(parent.members) > 1 and has_utility):
            return f"lambda:{owner[1]}"
        return f"lambda:{proper[0].name}"

    def _topology(self, tree: Tree, labels: Any) -> Topology:
        slots = [self._slots.get(key, -1) for key in _keys(tree, labels)]
        return tree.topology({}, normalised=False)._replace(slot=np.array(slots, dtype=np.intp))

    def _lay_out(
        self, sample: Sample, to_params: Array | None = None
    ) -> tuple[Network, list[Array]]:
        """The network with each step's columns on it, and those columns by step."""
        topology = self._topology(self.tree, self.alternatives)
        network = Network(sample.sets, topology)
        cancels = topology.level_cancels and not self._separate
        design = network.to_leaves(
            sample.design_of(centred_values(sample) if cancels else sample.values).matrix()
        )
        alt = network.to_leaves(sample.sets.alt)
        columns = []
        for height, leaves in enumerate(first_leaves(network)):
            padded = np.zeros((len(leaves), len(self.names)))
            padded[:, self._coefficients_of(height)] = apply_map(
                design[leaves], alt[leaves], self.plan[height]["map"]
            )
            columns.append(padded if to_params is None else padded @ to_params)
        for level, attributes in zip(network.levels, columns[1:], strict=False):
            level.attributes = attributes
        return network, columns

    def _coefficients_of(self, height: int) -> Array:
        return np.flatnonzero(self.step[: len(self.coefficients)] == height)

    def _leaf_design(self, columns: Array) -> Design:
        lowest = self._coefficients_of(0)
        return Design(
            columns[:, lowest],
            np.zeros(len(columns), np.intp),
            Layout(lowest[:, None], len(self.names)),
        )

    def step_likelihoods(
        self, sample: Sample, heights: list[int | None], to_params: Array | None = None
    ) -> list[Likelihood]:
        """Each step's own likelihood, or their sum for None, as functions of all the parameters.

        ``to_params`` gives these from the working parameters that the likelihoods then take.
        """
        blocks: list[list[NetworkBlock]] = [[] for _ in heights]
        for part in sample.blocks():
            network, columns = self._lay_out(part, to_params)
            design = self._leaf_design(columns[0])
            for own, height in zip(blocks, heights, strict=True):
                own.append(NetworkBlock(network, design, part.weighted_outcome, only_level=height))
        return [BlockSum(own) for own in blocks]

    def likelihood(self, sample: Sample, units: Array) -> Likelihood:
        return self.step_likelihoods(sample, [None])[0]

    def step_sample(self, sample: Sample, height: int, params: Array) -> Sample:
        """One step's logit: a choice set for each chosen node, given the steps below."""
        network, columns = self._lay_out(sample)
        level, own = network.levels[height], np.flatnonzero(self.step == height)
        values, chosen = columns[height], network.to_leaves(sample.observed)
        for lower in network.levels[:height]:
            chosen = lower.total(chosen)
        leaves = first_leaves(network)[height]
        alt, labels = network.to_leaves(sample.sets.alt), sample.alternatives
        if height:
            alt = network.topology.ancestors[height - 1][network.leaf[leaves]]
            labels = tuple(key[1][1] for key in _keys(self.tree, self.alternatives))
            slots = network.topology.slot[alt]
            inclusive = network.upward(columns[0] @ params, params)[height - 1].inclusive
            values = values.copy()
            values[slots >= 0, slots[slots >= 0]] = inclusive[slots >= 0]
        by_node = sample.take(level.case)
        every_node = replace(
            by_node,
            sets=ChoiceSets(offsets_of(np.bincount(level.parent)), alt),
            values=values[:, own],
            layout=Layout.all_generic(len(own), len(labels)),
            alternatives=labels,
            source=network.to_leaves(sample.source)[leaves],
            outcome=chosen,
        )
        return every_node.take(np.flatnonzero(level.total(chosen)))

    def coefficient_table(self, params: Array) -> Array:
        """By alternative, the design's coefficients on the scale of the lowest step."""
        topology = self._topology(self.tree, self.alternatives)
        lambdas = np.ones((self.tree.depth, len(self.alternatives)))
        lambdas[1:, topology.leaf_alt] = topology.lambdas(params)[topology.ancestors]
        scales = lambdas.cumprod(axis=0)
        parts = [
            step["map"] @ params[self._coefficients_of(height)] / scales[height, :, None]
            for height, step in enumerate(self.plan)
        ]
        return np.sum(parts, axis=0)

    def predictor(self, sample: Sample) -> Predictor:
        if any(
            new.like < 0 or new.nest is not None or new.lam is not None for new in sample.additions
        ):
            raise SpecificationError(
                "In a sequential fit a new alternative can only be 'like' a fitted one, in its "
                "nest. For anything else, use to_fiml() first."
            )
        named = {name: slot for (_, (kind, name)), slot in self._slots.items() if kind == "nest"}
        tree = Tree(grow(self.tree.root, sample, named)[0], sample.alternatives)
        topology = self._topology(tree, [self.alternatives[j] for j in sample.like])
        return _SequentialPredictor(sample, tree, topology, self)

    def review(self, estimate: Estimate, sample: Sample) -> list[Note]:
        text = "Each coefficient is on its own step's scale: below the top step, beta / lambda."
        if self.tree.depth > 2:
            text += " An inner nest's lambda is a ratio to its parent's."
        if contrasts := [pair for step in self.plan for pair in step["contrasts"]]:
            shown = ", ".join(f"{quote(low)} from {quote(high)}" for low, high in contrasts[:6])
            text += (
                " Within a nest only differences count, and these are measured from a higher "
                f"step's: {shown}."
            )
        return [Note(text), *super().review(estimate, sample)]

    def describe(self) -> list[tuple[str, str]]:
        lower = "separate" if self._separate else "pooled"
        return [
            ("Normalisation", f"by step, lower models {lower}"),
            ("Tree", self.tree.root.describe()),
        ]


class _SequentialPredictor(TreePredictor):
    def __init__(self, sample: Sample, tree: Tree, topology: Topology, family: Sequential) -> None:
        super().__init__(sample, tree, topology)
        self._family = family

    def utility(self, params: Array, values: Array) -> Array:
        sample = self.sample
        table = np.pad(self._family.coefficient_table(params), ((0, 0), (0, 1)))
        by_column = table[sample.like[:, None], sample.layout.slots.T]
        return np.einsum("ij,ij->i", values, by_column[sample.sets.alt])


def _keys(tree: Tree, labels: Any) -> list[tuple[int, tuple[str, Any]]]:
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
