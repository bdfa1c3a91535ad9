"""The multinomial logit, which every model starts from and is measured against."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from .._data.sample import Sample
from .._kernels.arrays import Array
from .._kernels.design import Design, Layout
from .._kernels.likelihood import BlockSum
from .._kernels.network import Network, Topology
from .._kernels.network_likelihood import NetworkBlock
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
    design = Design(network.to_leaves(values), network.to_leaves(sample.sets.alt), sample.layout)
    return NetworkBlock(network, design, sample.weighted_outcome)


def tree_likelihood(sample: Sample, topology: Topology, owner: Array | None = None) -> BlockSum:
    # Each block fills a whole Hessian, so a model with very many parameters needs fewer blocks.
    cuts = sample.sets.blocks(max(BLOCK_ROWS, sample.layout.n_coefficients**2 // 8))
    blocks = map_blocks(lambda cases: tree_block(sample.take(cases), topology), cuts)
    return BlockSum(blocks, owner)


def logit_likelihood(sample: Sample, owner: Array | None = None) -> BlockSum:
    return tree_likelihood(sample, Topology.flat(len(sample.alternatives)), owner)


def equal_shares_loglike(sample: Sample) -> float:
    return float(-sample.sets.total(sample.weighted_outcome) @ np.log(sample.sets.sizes))


def constants_only_loglike(sample: Sample) -> float:
    """The maximum with a constant for each alternative, on the same choice sets."""
    totals = np.bincount(sample.sets.alt, sample.weighted_outcome, len(sample.alternatives))
    chosen = totals > 0
    log_shares = np.log(np.where(chosen, totals, 1.0) / totals.sum())
    if (sample.sets.sizes == len(totals)).all():
        return float(totals @ log_shares)
    # At the supremum, an alternative that nobody chose has probability 0.
    layout = Layout(np.arange(len(totals))[None, :], len(totals))
    constants = replace(sample, values=np.ones((sample.sets.n_rows, 1)), layout=layout)
    likelihood = logit_likelihood(constants.keep_rows(chosen[sample.sets.alt]))
    units = np.exp(-log_shares / 2)

    def loss(point: Array) -> tuple[float, Array]:
        value, gradient, _ = likelihood.evaluate(log_shares + units * point, 1)
        return -value / totals.sum(), -gradient * units / totals.sum()

    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 2000}
    best = optimize.minimize(
        loss, np.zeros(len(totals)), jac=True, method="L-BFGS-B", options=options
    )
    return float(-best.fun * totals.sum())
