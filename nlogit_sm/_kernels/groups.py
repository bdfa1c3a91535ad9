"""Sums and shares within runs of neighbouring rows, such as the rows of a case or of a nest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from . import dual
from .arrays import Array
from .dual import Dual, Quantity


@dataclass(eq=False)
class Groups:
    """Quantities have a row for each member, and may have a column for each point of a mixture."""

    starts: Array  # each group's first member
    parent: Array  # each member's group

    def summing(self, weight: Array) -> sparse.csr_array:
        offsets = np.append(self.starts, len(weight))
        shape = len(self.starts), len(weight)
        return sparse.csr_array((weight, np.arange(len(weight)), offsets), shape=shape)

    @cached_property
    def _sum(self) -> sparse.csr_array:
        return self.summing(np.ones(len(self.parent)))

    @cached_property
    def _sizes(self) -> Array:
        return np.diff(self.starts, append=len(self.parent))

    def total(self, per_member: Quantity) -> Quantity:
        if isinstance(per_member, Dual):
            return Dual(self.total(per_member.value), self.total(per_member.tangent))
        if per_member.size != len(per_member):
            return dual.times(self._sum, per_member)
        total = np.bincount(self.parent, per_member.ravel(), len(self.starts))
        return total.reshape(-1, *per_member.shape[1:])

    def spread(self, per_group: Quantity) -> Quantity:
        return dual.take(per_group, self.parent)

    def greatest(self, values: Array) -> Array:
        if values.size == len(values):
            return np.maximum.reduceat(values.ravel(), self.starts).reshape(-1, *values.shape[1:])
        # reduceat is slow across columns.
        top = values.take(self.starts, axis=0)
        for place in range(1, self._sizes.max()):
            rows = self.starts + np.minimum(place, self._sizes - 1)
            np.maximum(top, values.take(rows, axis=0), out=top)
        return top

    def softmax(self, x: Quantity) -> tuple[Quantity, Quantity, Quantity]:
        """Within each group: log shares, shares, and the log of the sum of exponentials."""
        values = dual.value_of(x)
        top = self.greatest(values)
        log_share = values - self.spread(top)
        share = np.exp(log_share)
        total = self.total(share)
        log_total = np.log(total)
        share /= self.spread(total)
        log_share -= self.spread(log_total)
        if not isinstance(x, Dual):
            return log_share, share, top + log_total
        if share.size == len(share):
            mean = dual.times(self.summing(share.ravel()), x.tangent)
        else:
            mean = self.total(x.tangent * share[:, None])
        change = self.spread(mean)
        np.subtract(x.tangent, change, out=change)
        return (
            Dual(log_share, change),
            Dual(share, change * share[:, None]),
            Dual(top + log_total, mean),
        )
