"""The one data layout: available rows only, in runs such as those of a case or of a nest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np
from scipy import sparse

from . import dual
from .arrays import Array, offsets_of, ranges, run_starts
from .dual import Dual, Numbers

# Small enough that a block's working arrays stay in cache, large enough to hide call overhead.
BLOCK_ROWS = 60_000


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

    def total(self, per_member: Numbers) -> Numbers:
        return dual.linear(self._total, per_member)

    def _total(self, per_member: Array) -> Array:
        if per_member.size != len(per_member):
            return dual.times(self._sum, per_member)
        total = np.bincount(self.parent, per_member.ravel(), len(self.starts))
        return total.reshape(-1, *per_member.shape[1:])

    def spread(self, per_group: Numbers) -> Numbers:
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

    def softmax(self, x: Numbers) -> tuple[Numbers, ...]:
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
            return cast("tuple[Numbers, ...]", (log_share, share, top + log_total))
        if share.size == len(share):
            mean = dual.times(self.summing(share.ravel()), x.tangent)
        else:
            mean = self.total(x.tangent * share[:, None])
        change = self.spread(mean)
        np.subtract(x.tangent, change, out=change)
        shares = Dual(log_share, change), Dual(share, change * share[:, None])
        return cast("tuple[Numbers, ...]", (*shares, Dual(top + log_total, mean)))


@dataclass(frozen=True, eq=False)
class ChoiceSets:
    """Case i owns rows ``offsets[i]:offsets[i + 1]``, and ``alt`` is each row's alternative."""

    offsets: Array
    alt: Array

    @property
    def n_cases(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_rows(self) -> int:
        return len(self.alt)

    @property
    def starts(self) -> Array:
        return self.offsets[:-1]

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.offsets)

    @cached_property
    def case(self) -> Array:
        return np.repeat(np.arange(self.n_cases), self.sizes)

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.starts, self.case)

    @property
    def position(self) -> Array:
        """Each row's place within its case."""
        return np.arange(self.n_rows) - self.spread(self.starts)

    def total(self, per_row: Array) -> Array:
        return np.add.reduceat(per_row, self.starts, axis=0)

    def spread(self, per_case: Array) -> Array:
        return np.repeat(per_case, self.sizes, axis=0)

    def differences(self, per_row: Array) -> Array:
        """Each row less the first of its case, so that whatever cancels is exactly zero."""
        return per_row - self.spread(per_row[self.starts])

    @property
    def has_repeats(self) -> bool:
        """Whether an alternative stands twice in a case, as after sampling with replacement."""
        return bool(((self.alt[1:] == self.alt[:-1]) & (self.case[1:] == self.case[:-1])).any())

    @property
    def first_copies(self) -> Array:
        """The rows that do not repeat the alternative before them."""
        return run_starts(self.case * (self.alt.max() + 1) + self.alt)

    def take(self, cases: Array | slice) -> tuple[ChoiceSets, Array | slice]:
        """The given cases, and the rows they came from."""
        rows: Array | slice
        if isinstance(cases, slice):
            offsets = self.offsets[cases.start : cases.stop + 1]
            rows = slice(offsets[0], offsets[-1])
            return ChoiceSets(offsets - offsets[0], self.alt[rows]), rows
        rows = ranges(self.starts[cases], self.sizes[cases])
        return ChoiceSets(offsets_of(self.sizes[cases]), self.alt[rows]), rows

    def blocks(self, rows: int = BLOCK_ROWS) -> list[slice]:
        """Runs of whole cases with about this many rows, the same for any number of threads."""
        marks = np.linspace(0, self.n_rows, -(-self.n_rows // max(rows, 1)) + 1)
        cuts = np.unique(np.searchsorted(self.offsets, np.ceil(marks).astype(np.intp))).tolist()
        return [slice(start, stop) for start, stop in pairwise(cuts)]
