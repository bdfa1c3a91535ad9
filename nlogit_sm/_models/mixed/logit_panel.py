"""The logit of some people's choices at many coefficients at once, on padded arrays."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._data.sample import Sample
from ..._numerics.arrays import Array, n_pairs, pair_products, pair_rows, ranges
from ..._parts.mixing import PointTerms

_SAFE_UTILITY = 600.0  # a sum of such exponentials fits in a float

# With up to this many alternatives, information is summed over their pairs, which is quicker.
_FEW_ALTERNATIVES = 5


class LogitPanel:
    """Each case's other alternatives, less the chosen one, by (person, case, alternative).

    ``design`` has a row for each of the sample's, and ``person`` rises with the cases.
    """

    def __init__(self, sample: Sample, person: Array, design: Array) -> None:
        single, chosen = sample.one_choice_each()
        sets, cases = single.sets, sample.sets.case[chosen]
        who, rows = person[cases], ranges(sample.sets.starts[cases], sets.sizes)
        when = ranges(np.zeros(who[-1] + 1, np.intp), np.bincount(who))
        is_other = rows != (chosen_row := sets.spread(chosen))
        place = sets.position - (rows > chosen_row)
        cell = tuple(index[is_other] for index in (sets.spread(who), sets.spread(when), place))
        rows, chosen_row = rows[is_other], chosen_row[is_other]
        self._shape = who[-1] + 1, when.max() + 1, max(sets.sizes.max() - 1, 1)
        self._design, shift = (
            np.zeros((*self._shape, design.shape[1])),
            np.full(self._shape, -np.inf),
        )
        self._design[cell] = design[rows] - design[chosen_row]
        shift[cell] = sample.design.offset[rows] - sample.design.offset[chosen_row]
        self._shift = shift[..., None] if shift.any() else None
        self._counts = np.zeros(self._shape[:2])
        self._counts[who, when] = sample.observed[chosen]

    def _across(self, by_row: Array) -> Array:
        """From (person, case, row, column) to (person, column, row), times minus the counts."""
        weighted = by_row * -self._counts[:, :, None, None]
        return np.ascontiguousarray(_flat(weighted).transpose(0, 2, 1))

    @cached_property
    def _slopes(self) -> Array:
        return self._across(self._design)

    def at(self, coefficients: Array, params: Array, order: int) -> PointTerms:
        odds = (_flat(self._design) @ coefficients).reshape(*self._shape, -1)
        if self._shift is not None:
            odds += self._shift
        top: Array | float = 0.0
        if not odds.max() < _SAFE_UTILITY:
            top = np.maximum(odds.max(axis=2), 0.0)
            odds -= np.expand_dims(top, 2)
        np.exp(odds, out=odds)
        total = odds.sum(axis=2)
        total += (own := np.exp(-top))
        log_total = np.log(total) + top if np.ndim(top) else np.log(total)
        value = -(self._counts[:, None] @ log_total)[:, 0]
        if not order:
            return PointTerms(value)
        inverse = np.reciprocal(total, out=total)
        prob = np.multiply(odds, inverse[:, :, None], out=odds)
        slope = self._slopes @ _flat(prob)
        if order == 1:
            return PointTerms(value, slope)
        if self._shape[2] < _FEW_ALTERNATIVES:
            return PointTerms(value, slope, self._over_pairs(prob, own * inverse))
        return PointTerms(value, slope, self._about_means(prob))

    def _over_pairs(self, prob: Array, chosen: Array) -> Array:
        """A covariance is the sum over pairs of p_j p_k times the square of their difference."""
        others, design = self._shape[2], self._design
        products = np.empty((*self._shape[:2], n_pairs(others), prob.shape[3]))
        gaps = np.empty((*products.shape[:3], design.shape[3]))
        for j, row in pair_rows(others):
            before, last = slice(row.start, row.stop - 1), row.stop - 1
            np.multiply(prob[:, :, j : j + 1], prob[:, :, :j], out=products[:, :, before])
            np.multiply(prob[:, :, j], chosen, out=products[:, :, last])
            gaps[:, :, before] = design[:, :, j : j + 1] - design[:, :, :j]
            gaps[:, :, last] = design[:, :, j]
        return pair_products(self._across(gaps), _flat(gaps).transpose(0, 2, 1)) @ _flat(products)

    def _about_means(self, prob: Array) -> Array:
        size, columns = self._design.shape[3], _flat(self._design).transpose(0, 2, 1)
        mean = self._design.transpose(0, 1, 3, 2) @ prob
        mean *= np.sqrt(self._counts)[:, :, None, None]
        result = np.empty((len(prob), n_pairs(size), prob.shape[3]))
        for i, row in pair_rows(size):
            result[:, row] = (self._slopes[:, i : i + 1] * columns[:, : i + 1]) @ _flat(prob)
            result[:, row] += np.einsum("ptkr,ptr->pkr", mean[:, :, : i + 1], mean[:, :, i])
        return result


def _flat(by_case: Array) -> Array:
    """With all of a person's rows on one axis."""
    return by_case.reshape(len(by_case), -1, by_case.shape[3])
