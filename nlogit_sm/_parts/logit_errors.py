"""The multinomial logit, which every model starts from and is measured against."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.nests import Nest
from .._data.sample import Sample
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.choice_sets import BLOCK_ROWS
from .._numerics.likelihood import Block, BlockSum, Likelihood, Regrouped
from .._numerics.network import Network, Topology
from .._numerics.network_likelihood import LeafDesign, NetworkBlock, weighted_curvature
from .._numerics.table_likelihood import TableBlock, table_columns
from .._numerics.threads import map_blocks
from .errors import CurvatureAt, Errors, Probabilities, ProbabilitiesAt
from .tree import Tree, grow, tree_probabilities

_PROBED_CASES, _HARMLESS_LEVEL = 50, 30.0


class Logit(Errors):
    """P_j = exp(V_j) / sum of exp(V_k), which is a tree without nests.

    Every model reads and draws its outcome as a logit does. Rankings are subclasses.
    """

    needs_all_chosen = True  # whether the constant of an alternative that nobody chose is infinite

    def on(self, sample: Sample) -> ProbabilitiesAt:
        fitted = sample.alternatives[: len(sample.alternatives) - len(sample.additions)]
        root, fixed = grow(Nest(None, fitted), sample, {})
        tree = Tree(root, sample.alternatives)
        return tree_probabilities(sample, tree, tree.topology({}, fixed=fixed))

    def plain(self) -> Logit:
        """Without parameters."""
        return self

    def stages(self, sample: Sample) -> tuple[Sample, Array | None]:
        """The data as the choices of a multinomial logit, and the case that makes each."""
        return sample, None

    def first_choices(self, sample: Sample) -> Array:
        """The outcome that the predicted probabilities refer to."""
        return sample.observed

    def simulate(self, found: Probabilities, rng: np.random.Generator) -> Array:
        """One choice a case."""
        noise = rng.gumbel(size=found.sample.sets.n_rows)
        noise += 0.0 if found.sample.correction is None else found.sample.correction
        return (places(dual.value_of(found.log_prob)[:, 0] + noise, found.sample) == 1).astype(
            float
        )

    def exact_likelihood(self, sample: Sample) -> Likelihood | None:
        return logit_likelihood(*self.stages(sample))

    def curvature_on(self, sample: Sample) -> CurvatureAt | None:
        is_one_choice = self.stages(sample)[1] is None
        flat = Topology.flat(len(sample.alternatives))
        return tree_curvature(sample, flat) if is_one_choice else None

    def is_logit_on_stages(self, sample: Sample) -> bool:
        return True

    def contains(self, other: Errors) -> bool:
        return is_logit(other)


def is_logit(errors: Errors) -> bool:
    """A tree without a lambda is one too."""
    return not errors.parameters and (type(errors) is Logit or errors.tree is not None)


def places(utility: Array, sample: Sample) -> Array:
    """Each row's rank within its case, 1 for the highest utility."""
    place = np.empty(len(utility))
    place[np.lexsort((-utility, sample.sets.case))] = sample.sets.position + 1
    return place


def centred(sample: Sample) -> Sample:
    """With each case's level taken out of the generic columns, so that offsets cost no digits."""
    values, is_generic = sample.stored, np.isin(sample.stored_columns, sample.layout.generic)
    probe, rows = sample.sets.take(slice(0, min(sample.sets.n_cases, _PROBED_CASES)))
    spread = np.abs(probe.differences(values[rows])).mean(axis=0)
    level = values.take(sample.sets.starts, axis=0)
    if (np.abs(level) <= np.where(is_generic, _HARMLESS_LEVEL * spread, np.inf)).all():
        return sample  # a copy would cost memory and gain nothing
    level[:, ~is_generic] = 0.0
    levels = sample.sets.spread(level)
    return replace(sample, stored=np.subtract(values, levels, out=levels))


def tree_block(sample: Sample, topology: Topology) -> NetworkBlock:
    network = Network(sample.sets, topology)
    design = LeafDesign((centred(sample) if topology.level_cancels else sample).design, network)
    # Only in a flat tree is a sampling correction a shift of utility.
    shift = 0.0 if sample.correction is None else network.to_leaves(sample.correction)
    return NetworkBlock(network, design, sample.weighted_outcome, shift)


def _fastest_block(sample: Sample, topology: Topology) -> Block:
    columns, n_cases = None, sample.sets.n_cases
    if sample.correction is None and sample.sets.n_rows == n_cases * len(topology.leaf_alt):
        columns = table_columns(centred(sample).design, topology, n_cases)
    if columns is None:
        return tree_block(sample, topology)
    return TableBlock(
        columns, topology, sample.weighted_outcome, partial(tree_block, sample, topology)
    )


def tree_likelihood(sample: Sample, topology: Topology) -> BlockSum:
    # Longer calls let the threads overlap. Each block fills a whole Hessian, so a model with very
    # many parameters needs still fewer blocks.
    cuts = sample.sets.blocks(max(2 * BLOCK_ROWS, sample.layout.n_coefficients**2 // 8))
    blocks = map_blocks(lambda cases: _fastest_block(sample.take(cases), topology), cuts)
    return BlockSum(blocks)


def tree_curvature(sample: Sample, topology: Topology) -> CurvatureAt:
    network = Network(sample.sets, topology)
    chosen = network.to_leaves(sample.observed[:, None])

    def at(utility: Array, params: Array, jacobian: Array, first: int) -> tuple[Array, Array]:
        shares, slopes = (
            network.upward(network.to_leaves(utility), params),
            network.to_leaves(jacobian),
        )
        by_leaf, hessian = weighted_curvature(network, shares, chosen, slopes, first)
        return network.to_rows(by_leaf), hessian

    return at


def logit_likelihood(sample: Sample, owner: Array | None = None) -> Likelihood:
    likelihood = tree_likelihood(sample, Topology.flat(len(sample.alternatives)))
    return likelihood if owner is None else Regrouped(likelihood, owner)


def equal_shares_loglike(sample: Sample) -> float:
    return float(-sample.sets.total(sample.weighted_outcome) @ np.log(sample.sets.sizes))
