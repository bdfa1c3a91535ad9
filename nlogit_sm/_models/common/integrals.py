"""Errors whose probabilities are integrals, worked out for each row against its rivals."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..._data.sample import Sample
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._numerics.choice_sets import ChoiceSets
from ..._numerics.dual import Dual, Quantity
from ..._parts.errors import Errors, LogLikelihood, LogLikelihoodAt, Probabilities

# The most numbers that one working array holds.
CELLS = 100_000


class IntegratedErrors(Errors):
    @abstractmethod
    def integral(self, sample: Sample) -> Integral: ...

    def rival_order(self, sample: Sample) -> Array | None:
        return None

    def loglike_on(self, sample: Sample) -> LogLikelihoodAt:
        """Only the chosen rows need their integrals."""
        sets, outcome = sample.sets, sample.observed[:, None]
        chosen = np.flatnonzero(outcome)
        integral = self.integral(sample)
        order = self.rival_order(sample)

        def loglike(utility: Array, params: Array, with_gradient: bool) -> LogLikelihood:
            found = integrate(sets, chosen, integral, params, utility[:, 0], with_gradient, order)
            value = sets.total(outcome * found.log_prob[:, None])
            return LogLikelihood(
                value, *(_gradient(sample, found, outcome) if with_gradient else ())
            )

        return loglike


def _gradient(sample: Sample, found: Slopes, weight: Array) -> tuple[Array, Array]:
    sets = sample.sets
    by_utility = sets.total(weight * found.by_utility)[sets.case, sets.position]
    return by_utility[:, None], sets.total(weight * found.by_parameter)[:, :, None]


class IntegratedProbabilities(Probabilities):
    """First derivatives are exact. Only those of a slope are differences."""

    def __init__(
        self, errors: IntegratedErrors, sample: Sample, utility: Quantity, params: Quantity
    ) -> None:
        super().__init__(sample, utility, params)
        self._errors, self._order = errors, errors.rival_order(sample)

    def _integrate(self, utility: Array, params: Array, slopes: bool = True) -> Slopes:
        sets, integral = self.sample.sets, self._errors.integral(self.sample)
        every = np.arange(sets.n_rows)
        return integrate(sets, every, integral, params, utility[:, 0], slopes, self._order)

    def _over_rivals(self, by_place: Quantity, per_row: Quantity) -> Quantity:
        """For each row, the sum over its case's rows of its derivative times their change."""
        sets = self.sample.sets
        places = np.minimum(np.arange(by_place.shape[1]), sets.spread(sets.sizes)[:, None] - 1)
        rivals = sets.spread(sets.starts)[:, None] + places
        changes = dual.linear(lambda part: np.moveaxis(part[..., 0][rivals], 1, -1), per_row)
        return dual.as_column(dual.sum_columns(by_place * changes))

    def _integrated_log_prob(self) -> Quantity:
        is_dual = isinstance(self.utility, Dual)
        found = self._integrate(*self.plain, is_dual)
        if not is_dual:
            return found.log_prob[:, None]
        change = self._over_rivals(found.by_utility, self.utility)
        change = change + dual.as_column(dual.times(found.by_parameter, self.params))
        return Dual(found.log_prob[:, None], dual.tangent_of(change))

    @cached_property
    def log_prob(self) -> Quantity:
        return self._integrated_log_prob()

    @cached_property
    def _derivatives(self) -> tuple[Quantity, Quantity]:
        """By the utility, and by the log scale, of each row of the same case."""

        def both(utility: Array, params: Array) -> Array:
            found = self._integrate(utility, params)
            return np.vstack([found.by_utility, np.asarray(found.by_log_scale)])

        stacked, n_rows = dual.by_differences(both, self.utility, self.params), len(self.utility)
        return stacked[:n_rows], stacked[n_rows:]

    def slope(self, change: Quantity, direction: Array, level: int = 0) -> Quantity:
        return 0 * change if level else self._over_rivals(self._derivatives[0], change)

    def gradient(self, weight: Array) -> tuple[Array, Array]:
        return _gradient(self.sample, self._integrate(*self.plain), weight)


class Slopes(NamedTuple):
    """A row's log probability, and its derivatives by its case's rows and by the parameters."""

    log_prob: Array
    by_utility: Array = np.zeros(0)
    by_parameter: Array = np.zeros(0)
    by_log_scale: Array | None = None  # of each row's error, where rows have their own


class Integral(Protocol):
    """Each line of ``rows`` has a row, and then its rivals."""

    def nodes(self, size: int) -> int: ...

    def __call__(self, params: Array, utility: Array, rows: Array, slopes: bool) -> Slopes: ...


def with_rivals(
    sets: ChoiceSets, targets: Array, integral: Integral, order: Array | None = None
) -> Iterator[Array]:
    """The target rows, each followed by its rivals, in batches of one size.

    ``order`` ranks the alternatives, for an integral that depends on the rivals' order.
    """
    sizes = sets.sizes[sets.case[targets]]
    for size in np.unique(sizes[sizes > 1]):
        own = targets[sizes == size]
        batch = max(CELLS // (size * integral.nodes(size)), 1)
        for start in range(0, len(own), batch):
            first = own[start : start + batch, None]
            rows = sets.starts[sets.case[first]] + np.arange(size)
            key = np.where(rows == first, -1, rows if order is None else order[sets.alt[rows]])
            yield np.take_along_axis(rows, key.argsort(axis=1), axis=1)


def integrate(
    sets: ChoiceSets,
    targets: Array,
    integral: Integral,
    params: Array,
    utility: Array,
    slopes: bool,
    order: Array | None = None,
) -> Slopes:
    """By row, with zeros for those that are not targets. A rival is found by its place."""
    log_prob = np.zeros(sets.n_rows)
    by_utility, by_log_scale = np.zeros((2, sets.n_rows, sets.sizes.max() if slopes else 0))
    by_parameter = np.zeros((sets.n_rows, len(params)))
    for rows in with_rivals(sets, targets, integral, order):
        found, own = integral(params, utility, rows, slopes), rows[:, 0]
        log_prob[own] = np.minimum(found.log_prob, 0.0)  # a rule may overshoot a probability of 1
        if slopes:
            cells = own[:, None], rows - sets.starts[sets.case[own], None]
            by_utility[cells], by_parameter[own] = found.by_utility, found.by_parameter
            by_log_scale[cells] = 0.0 if found.by_log_scale is None else found.by_log_scale
    return Slopes(log_prob, by_utility, by_parameter, by_log_scale)
