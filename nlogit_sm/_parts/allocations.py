"""The shares in which an alternative belongs to its nests."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.nests import Nest, groups_of
from .._kernels.arrays import Array
from .._messages import listing, quote, unknown
from ..exceptions import SpecificationError


@dataclass(frozen=True, eq=False)
class LogAllocations:
    """Appends the logs of the estimated allocations, ``rows @ params + offset``."""

    rows: Array
    offset: Array

    def shares(self, params: Array) -> Array:
        return self.rows @ params + self.offset

    def __call__(self, params: Array) -> Array:
        shares = self.shares(params)
        return np.append(params, np.log(np.where(shares >= 0, np.maximum(shares, 1e-300), np.nan)))

    def jacobian(self, params: Array) -> Array:
        return np.vstack([np.eye(len(params)), self.rows / self.shares(params)[:, None]])

    def curvature(self, params: Array, gradient: Array) -> Array:
        return -(self.rows.T * gradient[len(params) :] / self.shares(params) ** 2) @ self.rows


def read_allocation(given: Any, root: Nest, known: list[Any]) -> dict[tuple[Any, Any], float]:
    """By (alternative, nest), from nested dicts in either order or ``{(alt, nest): share}``."""
    if given is None:
        return {}
    form = "allocation must look like {'train': {'existing': 0.5}}, with shares from 0 to 1."
    if not isinstance(given, Mapping):
        raise SpecificationError(form)
    shares = {}
    for key, value in given.items():
        if not isinstance(value, Mapping):
            shares[key] = value
        elif key not in known and key in groups_of(root):
            shares.update({(label, key): share for label, share in value.items()})
        else:
            shares.update({(key, nest): share for nest, share in value.items()})
    for key, share in shares.items():
        if not (
            isinstance(key, tuple)
            and len(key) == 2
            and isinstance(share, numbers.Real)
            and 0 <= float(share) <= 1
        ):
            raise SpecificationError(form)
        homes = [nest.name for nest, _ in root.walk() if key[0] in nest.members]
        if key[0] not in known:
            raise SpecificationError(
                f"In allocation: {unknown('alternative', key[0], known)} {form}"
            )
        if key[1] not in homes:
            raise SpecificationError(
                f"In allocation: {quote(key[0])} is not in the nest {quote(key[1])}, but in "
                f"{listing(homes) or 'none'}."
            )
    return shares
