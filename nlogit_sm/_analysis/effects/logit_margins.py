"""The margins of a multinomial logit's traits, whose errors have a closed form."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._numerics import dual
from ..._numerics.arrays import Array, log_total
from ..._numerics.dual import Dual, Quantity
from ..._numerics.threads import sum_blocks
from ..._parts.logit_errors import Logit
from ..._parts.specification import Specification
from .responses import Move

_MOST_ALTERNATIVES, _BLOCK_CELLS = 30, 150_000


def has_closed_form(spec: Specification, moves: Sequence[Move]) -> bool:
    """Dual numbers would carry a direction for each trait and alternative through every row."""
    sample, size = moves[0].sample, len(moves[0].sample.alternatives)
    is_logit = type(spec.errors) is Logit and spec.is_on_design and spec.design_info.quality is None
    is_table = sample.sets.n_rows == sample.sets.n_cases * size and size <= _MOST_ALTERNATIVES
    is_plain = sample.n_segments == 1 and not sample.additions and not sample.layout.has_offset
    are_slopes = all(
        move.case_level and move.origin is None and move.change.scale is None for move in moves
    )
    return is_logit and is_table and is_plain and are_slopes


def mean_margins(moves: Sequence[Move], params: Quantity) -> Quantity:
    """With c the slopes of utility, the effect on k is P_k (c_k - the mean of c under P)."""
    whole, point = moves[0].sample, dual.value_of(params)
    size, padded, width = len(whole.alternatives), np.append(point, 0.0), len(point)

    def work(cases: slice) -> Array:
        sample, rows = whole.take(cases), slice(cases.start * size, cases.stop * size)
        design, found = sample.design, np.zeros((len(moves), size, width + 2))
        prob = log_total(design.utility(point).reshape(-1, size))[1].T.copy()
        weighted = prob * sample.weight
        for own, move in zip(found, moves, strict=True):
            slots = sample.layout.slots[move.change.columns]
            directions = move.change.values[rows].T.reshape(len(slots), -1, size).transpose(0, 2, 1)
            effect = prob * (directions * padded[slots][:, :, None]).sum(axis=0)
            effect -= prob * effect.sum(axis=0)
            own[:, 0] = np.dot(effect, sample.weight)
            if not isinstance(params, Dual):
                continue
            # The derivatives of each effect by each utility, and then by each slope.
            by_utility = -weighted[:, None] * effect
            by_utility += by_utility.transpose(1, 0, 2).copy()
            by_utility[np.arange(size), np.arange(size)] += effect * sample.weight
            own[:, 1:-1] = design.totals(by_utility.T.reshape(-1, size), width)
            for places, direction in zip(slots, directions, strict=True):
                by_slope = np.diag((weighted * direction).sum(axis=1)) - np.dot(
                    prob * direction, weighted.T
                )
                np.add.at(own[:, 1:].T, places, by_slope)
        return found.reshape(-1, width + 2)

    means = sum_blocks(work, whole.sets.blocks(_BLOCK_CELLS // size)) / whole.weight.sum()
    return (
        Dual(means[:, 0], means[:, 1:-1] @ params.tangent)
        if isinstance(params, Dual)
        else means[:, 0]
    )
