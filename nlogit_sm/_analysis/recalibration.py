"""Constants that match given shares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.tools.sm_exceptions import ValueWarning

from .._data.labels import position
from .._data.sample import Sample
from .._fit.estimate import Estimate
from .._fit.fit_options import FitOptions
from .._messages import Note, listing, warn
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Dual, Quantity
from .._parts.identification import depends_on_alternative_only
from .._parts.specification import Specification
from ..exceptions import SpecificationError
from .fitted import FittedModel, loglike_at, require
from .populations.population import Population, of_changed_frame, of_the_fit, read_cases
from .scenarios import count_function


@dataclass(frozen=True)
class Recalibration:
    """Moves the constants of any estimates until the market's predicted shares are the target."""

    spec: Specification
    market: Sample
    target: Array
    shifts: Array  # how the parameters move with each constant

    @classmethod
    def recorded(cls, fit: FittedModel) -> Recalibration | None:
        options = fit.fit_options
        if options.shares is not None:
            market = _market(fit, options.market).sample
            return cls(fit.spec, market, options.shares, _shifts(fit))
        if fit.estimate.status == "recalibrated":
            raise SpecificationError(
                "These results were saved without the shares that they were recalibrated to, so a "
                "refit cannot repeat that. Call recalibrate on them again first."
            )
        return None

    def gap(self, params: Quantity) -> Quantity:
        counts = count_function(self.spec, self.market)(params)
        log_ratio = dual.log(counts[: len(self.target)] / self.target)
        return log_ratio[1:] - log_ratio[:1]

    def __call__(self, params: Array) -> Array:
        """They may go on to a change in a first stage."""
        shifts = np.pad(self.shifts, ((0, len(params) - len(self.shifts)), (0, 0)))
        solution = optimize.least_squares(
            lambda moves: self.gap(params + shifts @ moves),
            np.zeros(self.shifts.shape[1]),
            method="lm",
            xtol=1e-14,
            ftol=1e-14,
            gtol=1e-14,
        )
        if np.abs(solution.fun).max() > 1e-8:
            raise SpecificationError(
                "No constants give these shares. An alternative's share cannot exceed that of the "
                "cases that offer it, nor fall below that of the cases with no other choice."
            )
        return params + shifts @ solution.x


def recalibrate(fit: FittedModel, shares: Any, data: Any) -> tuple[FitOptions, Estimate]:
    target, market = _read_shares(shares, fit.spec.alternatives), _market(fit, data)
    if data is None and fit.sample.correction is not None:
        text = (
            "The constants now match these shares on the estimation sample, which has a sampling "
            "correction. To match them in the population, pass people who represent it, with "
            "their full choice sets, as data=."
        )
        warn([Note(text, ValueWarning)])
    move = Recalibration(fit.spec, market.sample, target, _shifts(fit))
    params = move(fit.params)
    # The constants now follow from the other estimates, and so does their uncertainty.
    factor = fit.estimate.covariance.factor.copy()
    if factor.size:
        joint, directions = fit.joint
        joint = np.append(params, joint[len(params) :])
        own = dual.tangent_of(move.gap(Dual(params, move.shifts)))
        others = dual.tangent_of(move.gap(Dual(joint, directions)))
        factor -= move.shifts @ np.linalg.solve(own, others)
    value, gradient = loglike_at(require(fit.loaded), params, fit.estimate)
    note = Note(
        "The constants were recalibrated to given shares, which are taken as exact. This is not "
        "the maximum."
    )
    frame = None if data is None else market.choice_data.table.given.frame
    return replace(fit.fit_options, shares=target, market=frame), replace(
        fit.estimate,
        params=params,
        covariance=fit.estimate.covariance._replace(factor=factor),
        llf=value,
        gradient=gradient,
        status="given" if fit.estimate.is_given else "recalibrated",
        notes=list(dict.fromkeys([*fit.estimate.notes, note])),
        uncorrected=None,
        information=None,
        peaks=(),
    )


def _market(fit: FittedModel, data: Any) -> Population:
    return of_the_fit(fit) if data is None else of_changed_frame(fit, read_cases(fit, data))


def _shifts(fit: FittedModel) -> Array:
    """A class's constants move together, by one shift for each alternative."""
    spec = fit.spec
    is_constant = depends_on_alternative_only(fit.sample)
    if fit.estimate.is_given and not spec.design_info.from_arrays:
        is_constant &= spec.design_info.reads_no_variable  # in a few cases, nothing else may vary
    constants = np.array(spec.design_info.names, str)[is_constant]
    located = np.array([*spec.mixing.coefficients, ""])[spec.locations]
    shifts = 1.0 * (located[:, None] == constants)
    shifts = shifts[:, shifts.any(axis=0)]
    if shifts.shape[1] != len(spec.alternatives) - 1:
        raise SpecificationError(
            "Matching shares needs a constant for every alternative but the base."
        )
    return shifts


def _read_shares(shares: Any, labels: tuple[Any, ...]) -> Array:
    if isinstance(shares, (Mapping, pd.Series)):
        given = {labels[position(label, labels)]: share for label, share in shares.items()}
        if absent := [label for label in labels if label not in given]:
            raise SpecificationError(f"No share is given for {listing(absent)}.")
        shares = [given[label] for label in labels]
    target = np.asarray(shares, dtype=float)
    if target.shape != (len(labels),) or not (target > 0).all() or abs(target.sum() - 1) > 1e-6:
        raise SpecificationError(
            f"Give a positive share for each of {listing(labels, 12)}, as fractions that sum to 1."
        )
    return target
