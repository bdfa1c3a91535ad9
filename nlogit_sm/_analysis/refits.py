"""Fitting again from the record of a fit, so that no refit can forget a piece of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.sample import Sample
from .._estimation.estimate import FitOptions
from .._estimation.restrictions import Restrictions
from .._fitting.estimator import Estimator
from .._fitting.specification import Specification
from .._kernels.arrays import Array
from ..exceptions import IdentificationError, SpecificationError
from .fitted import FittedModel
from .recalibration import Recalibration


@dataclass(frozen=True)
class Refit:
    """All that led from the data to the estimates, in a form that a worker can be sent."""

    estimator_type: type[Estimator]
    spec: Specification
    options: FitOptions
    recalibration: Recalibration | None

    @classmethod
    def of(cls, fit: FittedModel, method: str = "newton") -> Refit:
        options = fit.fit_options.again(start=fit.params, method=method)
        return cls(type(fit.estimator), fit.spec, options, Recalibration.recorded(fit))

    def __call__(self, sample: Sample) -> Array:
        """The estimates on another sample, or NaN if there is no maximum."""
        try:
            params, converged = self.estimator_type(self.spec, sample).point(self.options)
        except IdentificationError:
            converged = False
        if converged and self.recalibration is not None:
            try:
                return self.recalibration(params)
            except SpecificationError:
                converged = False
        return params if converged else np.full(len(self.spec.names), np.nan)


def carried_over(
    source: Specification, given: Restrictions, target: Specification
) -> tuple[Restrictions, list[str]]:
    """A fit's restrictions on another model of its utility, which has no mixing.

    Also the parameters whose restrictions are lost. A bound on every lambda holds for any lambda.
    """
    names, identity = target.names, np.eye(len(target.names))
    on_utility, is_whole = source.on_coefficients(source.for_everyone(given))
    is_location, is_lambda = source.locations >= 0, _is_lambda(source)
    is_kept = np.isin(source.names, names) & ~is_location & ~is_lambda
    kept = [names.index(name) for name in np.array(source.names)[is_kept]]
    found = on_utility.through(identity[: len(target.utility.coefficients)])
    found += given.only(is_kept).through(identity[kept])
    bounds = given.only(is_lambda)
    is_single = np.count_nonzero(bounds.above, axis=1) == 1
    pairs = list(zip(bounds.above[is_single].sum(axis=1), bounds.floor[is_single], strict=True))
    common = [pair for pair in dict.fromkeys(pairs) if pairs.count(pair) == is_lambda.sum()]
    for sign, floor in common:
        rows = sign * identity[_is_lambda(target)]
        found += Restrictions(identity[:0], np.zeros(0), rows, np.full(len(rows), floor))
    rows = np.vstack([given.equal, given.above]) != 0
    is_carried = ~rows[:, ~is_kept].any(axis=1) | (~rows[:, ~is_location].any(axis=1) & is_whole)
    if len(common) * is_lambda.sum() == len(bounds.floor) and not len(bounds.target):
        is_carried |= ~rows[:, ~is_lambda].any(axis=1)
    return found, np.array(source.names)[rows[~is_carried].any(axis=0)].tolist()


def _is_lambda(spec: Specification) -> Array:
    slots = [len(spec.mixing.parameters) + nest.slot for nest in spec.errors.nests]
    return np.isin(np.arange(len(spec.names)), slots)
