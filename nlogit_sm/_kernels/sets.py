"""The one data layout: available rows only, each case's rows together."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .arrays import Array, offsets_of, ranges
from .groups import Groups

# Small enough that a block's working arrays stay in cache, large enough to hide call overhead.
BLOCK_ROWS = 60_000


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
