"""Errors whose probabilities are integrals, worked out for each row against its rivals."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from .._data.sample import Sample
from .._kernels import dual
from .._kernels.arrays import Array
from .._kernels.dual import Dual, Quantity
from .._kernels.integrals import Integral, Slopes, integrate
from .errors import Errors, LogLikelihood, LogLikelihoodAt, Probabilities


class IntegratedErrors(Errors):
    @abstractmethod
    def integral(self, sample: Sample) -> Integral: ...

    def rival_order(self, sample: Sample) -> Array | None:
        return None

    def loglike_on(self, sample: Sample) -> LogLikelihoodAt:
        """Only the chosen rows need their integrals."""
        sets, outcome = sample.sets, sample.observed[:, None]
        chosen, integral, order = (
            np.flatnonzero(outcome),
            self.integral(sample),
            self.rival_order(sample),
        )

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
        found = self._integrate(dual.value_of(self.utility), dual.value_of(self.params), is_dual)
        if not is_dual:
            return found.log_prob[:, None]
        change = self._over_rivals(found.by_utility, self.utility)
        change = change + dual.as_column(dual.times(found.by_parameter, self.params))
        return Dual(found.log_prob[:, None], change.tangent)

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
        return _gradient(self.sample, self._integrate(self.utility, self.params), weight)
