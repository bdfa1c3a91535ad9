"""The multinomial logit, which every model starts from and is measured against."""

from __future__ import annotations

import numpy as np

from .._data.sample import Sample
from .._kernels.arrays import Array
from .._kernels.likelihood import BlockSum
from .._kernels.network import Network, Topology
from .._kernels.network_likelihood import LeafDesign, NetworkBlock
from .._kernels.sets import BLOCK_ROWS
from .._kernels.threads import map_blocks

_PROBED_CASES, _HARMLESS_LEVEL = 50, 30.0


def centred_values(sample: Sample) -> Array:
    """With each case's level taken out of the generic columns, so that offsets cost no digits."""
    generic = sample.layout.generic
    probe, rows = sample.sets.take(slice(0, min(sample.sets.n_cases, _PROBED_CASES)))
    spread = np.abs(probe.differences(sample.values[rows])).mean(axis=0)
    level = sample.values[sample.sets.starts]
    if (np.abs(level).max(axis=0) <= _HARMLESS_LEVEL * spread)[generic].all():
        return sample.values  # a copy would cost memory and gain nothing
    level[:, np.setdiff1d(np.arange(level.shape[1]), generic)] = 0.0
    centred = sample.sets.spread(level)
    return np.subtract(sample.values, centred, out=centred)


def tree_block(sample: Sample, topology: Topology) -> NetworkBlock:
    network = Network(sample.sets, topology)
    values = centred_values(sample) if topology.level_cancels else sample.values
    design = LeafDesign(sample.design_of(values), network)
    # Only in a flat tree is a sampling correction a shift of utility.
    shift = 0.0 if sample.correction is None else network.to_leaves(sample.correction)
    return NetworkBlock(network, design, sample.weighted_outcome, shift)


def tree_likelihood(sample: Sample, topology: Topology, owner: Array | None = None) -> BlockSum:
    # Each block fills a whole Hessian, so a model with very many parameters needs fewer blocks.
    cuts = sample.sets.blocks(max(BLOCK_ROWS, sample.layout.n_coefficients**2 // 8))
    blocks = map_blocks(lambda cases: tree_block(sample.take(cases), topology), cuts)
    return BlockSum(blocks, owner)


def logit_likelihood(sample: Sample, owner: Array | None = None) -> BlockSum:
    return tree_likelihood(sample, Topology.flat(len(sample.alternatives)), owner)


def equal_shares_loglike(sample: Sample) -> float:
    return float(-sample.sets.total(sample.weighted_outcome) @ np.log(sample.sets.sizes))
