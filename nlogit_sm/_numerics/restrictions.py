"""Linear constraints and bounds on the parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..exceptions import SpecificationError
from .arrays import Array

_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Restrictions:
    """``equal @ params = target`` and ``above @ params >= floor``."""

    equal: Array
    target: Array
    above: Array
    floor: Array

    @classmethod
    def none(cls, n_params: int) -> Restrictions:
        return cls(np.zeros((0, n_params)), np.zeros(0), np.zeros((0, n_params)), np.zeros(0))

    @classmethod
    def box(cls, lower: Array, upper: Array) -> Restrictions:
        low, high = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        rows = np.zeros((len(low) + len(high), len(lower)))
        rows[np.arange(len(rows)), np.append(low, high)] = np.repeat([1, -1], [len(low), len(high)])
        return replace(cls.none(len(lower)), above=rows, floor=np.append(lower[low], -upper[high]))

    @classmethod
    def equalities(cls, equal: Array, target: Array) -> Restrictions:
        return replace(cls.none(equal.shape[1]), equal=equal, target=target)

    def __bool__(self) -> bool:
        return bool(len(self.target) or len(self.floor))

    def __add__(self, other: Restrictions) -> Restrictions:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Restrictions(*map(np.concatenate, pairs))

    def beside(self, other: Restrictions) -> Restrictions:
        """On these parameters and then the other's."""
        sizes = self.equal.shape[1], other.equal.shape[1]
        if not self and not other:
            return Restrictions.none(sum(sizes))
        first, second = np.eye(sizes[0], sum(sizes)), np.eye(sizes[1], sum(sizes), sizes[0])
        return self.through(first) + other.through(second)

    def through(self, matrix: Array) -> Restrictions:
        """The same restrictions on x, where params = matrix @ x."""
        return replace(self, equal=self.equal @ matrix, above=self.above @ matrix)

    def only(self, kept: Array, others: Array | None = None) -> Restrictions:
        """On some parameters alone, with the rest at ``others``.

        A row that needs a value that is not given, or is NaN, is left out.
        """
        fixed = np.full((~kept).sum(), np.nan) if others is None else others

        def cut(rows: Array, level: Array) -> tuple[Array, Array]:
            usable = ~rows[:, ~kept][:, np.isnan(fixed)].any(axis=1)
            return rows[usable][:, kept], (level - rows[:, ~kept] @ np.nan_to_num(fixed))[usable]

        return Restrictions(*cut(self.equal, self.target), *cut(self.above, self.floor))

    def touches(self, params: Array) -> bool:
        return bool(self.equal[:, params].any() or self.above[:, params].any())

    def without(self, params: Array) -> Restrictions:
        """Less the rows that involve these parameters."""
        equal, above = (~rows[:, params].any(axis=1) for rows in (self.equal, self.above))
        return Restrictions(
            self.equal[equal], self.target[equal], self.above[above], self.floor[above]
        )

    def slack(self, params: Array) -> Array:
        """The room left by each bound, with rounding error set to exactly 0."""
        slack = self.above @ params - self.floor
        noise = _ROUNDING * (np.abs(self.above) @ np.abs(params) + np.abs(self.floor))
        return np.where(np.abs(slack) <= noise, 0.0, slack)

    def binding(self, params: Array) -> Restrictions:
        """The equalities, with the bounds that this point lies on as more of them."""
        is_on = self.slack(params) == 0
        return Restrictions.equalities(
            np.vstack([self.equal, self.above[is_on]]), np.append(self.target, self.floor[is_on])
        )

    def allow(self, params: Array) -> bool:
        """Whether the point meets them all, as far as it is known: NaN meets none."""
        if self.touches(unknown := np.isnan(params)):
            return False
        params = np.where(unknown, 0.0, params)
        noise = 1e-6 * (np.abs(self.equal) @ np.abs(params) + np.abs(self.target)) + 1e-9
        is_equal = np.abs(self.equal @ params - self.target) <= noise
        return bool(is_equal.all() and (self.slack(params) >= -1e-9).all())

    def nearest(self, params: Array, units: Array) -> Array:
        """A nearby point that meets every restriction, by alternating projections."""
        if not self:
            return params
        rows, lengths = _unit_rows(self.equal * units)
        inverse = units[:, None] * np.linalg.pinv(rows, rcond=_ROUNDING) / lengths
        for _ in range(2000):
            for _ in range(2):  # the second pass removes the first one's rounding error
                params = params + inverse @ (self.target - self.equal @ params)
            size = np.abs(self.equal) @ (np.abs(params) + units) + np.abs(self.target)
            if (np.abs(self.equal @ params - self.target) > 1e-9 * size).any():
                break
            slack = self.slack(params)
            if (slack >= 0).all():
                return params
            row = self.above[slack.argmin()] * units
            if not row.any():
                break
            params = params - slack.min() * units * row / (row @ row)
        raise SpecificationError(
            "The constraints and bounds contradict each other or the model's own limits."
        )


def _unit_rows(rows: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1.0
    return rows / lengths[:, None], lengths


def free_directions(rows: Array) -> Array:
    """A basis of the moves that keep ``rows @ x`` as it is. A fixed parameter's row is 0."""
    n_params = rows.shape[1]
    if not len(rows):
        return np.eye(n_params)
    _, triangle, order = linalg.qr(_unit_rows(rows)[0], mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > _ROUNDING).sum())
    basis = np.zeros((n_params, n_params - rank))
    basis[order[rank:]] = np.eye(n_params - rank)
    if 0 < rank < n_params:
        follow = -linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
        basis[order[:rank]] = np.where(np.abs(follow) < 1e-14, 0.0, follow)
    return basis
