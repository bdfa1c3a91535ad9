"""Which step of a sequential nested logit estimates which part of the utility."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.sample import Sample
from .._estimation.collinearity import find_dependence, redundant, triangle_of
from .._kernels.arrays import Array
from .._kernels.network import Network
from .._limits import check_cells
from .._parts.tree import Tree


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
    terms, own = (
        columns - columns[level.starts][level.parent]
        for columns in (
            apply_map(design, alt, steps[height + 1]["map"]),
            utility[:, None] * (alt[:, None] == lone),
        )
    )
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
