"""Intervals from the profile likelihood."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._messages import Note, quote, warn
from ..._numerics.arrays import Array
from ..._numerics.restrictions import Restrictions
from ..._numerics.threads import use_threads
from ..._progress import Progress
from ...exceptions import IdentificationError, SpecificationError
from ..fitted import FittedModel, critical_value
from .chi_squared import inverse_information

_SMALLEST_SCALE = 1e-3

_MOST_DOUBLINGS = 10


class _RefitError(Exception):
    pass


def refuse_without_a_profile(fit: FittedModel) -> None:
    fit.refuse_if_given("profile likelihood")
    if fit.objections.profile:
        raise SpecificationError(fit.objections.profile)
    if fit.estimate.status == "recalibrated":
        raise SpecificationError(
            "Recalibrated results are not at the maximum, so they have no profile. Take that of "
            "the fit that they came from."
        )


def profile_intervals(fit: FittedModel, names: list[str], alpha: float) -> pd.DataFrame:
    refuse_without_a_profile(fit)
    if not fit.estimate.converged:
        raise SpecificationError("A profile starts from a maximum, and this fit is not at one.")
    if (drops := accepted_drops(fit, alpha)) is None:
        if fit.design.is_robust:
            raise SpecificationError("A profile needs this fit's robust errors, which are NaN.")
        raise SpecificationError(
            f"A profile needs cov_type='HC0' or 'cluster' here: {fit.design.why_not_a_likelihood}"
        )
    rows = []
    with Progress("Profile intervals") as progress, use_threads(None):
        for name in names:
            progress.update(name)
            j = fit.spec.names.index(name)
            rows.append([_end(fit, j, side, np.sqrt(2 * drops[j])) for side in (-1, 1)])
    return pd.DataFrame(rows, names, [0, 1], dtype=float)


def accepted_drops(fit: FittedModel, alpha: float) -> Array | None:
    """For each parameter, how far the log likelihood may fall within its interval, if known."""
    stretch = np.ones(len(fit.params))
    if (inverse := inverse_information(fit)) is not None:
        stretch = _design_effects(fit, np.diag(inverse))
    elif fit.design.why_not_a_likelihood:
        return None
    return stretch * critical_value(alpha, fit.df) ** 2 / 2


def _design_effects(fit: FittedModel, plain: Array) -> Array:
    """An estimate on a bound has none of its own, and takes the mean."""
    effects = fit.estimate.covariance.errors() ** 2 / np.where(plain > 0, plain, np.nan)
    return np.where(np.isnan(effects), np.nanmean(effects), effects)


def _limit(fit: FittedModel, j: int, side: int) -> float:
    """How far the bounds and constraints let a parameter go."""
    limits, direction = fit.fit_options.restrictions + fit.spec.limits(), np.zeros(len(fit.params))
    direction[j] = -side
    found = optimize.linprog(
        direction, -limits.above, -limits.floor, limits.equal, limits.target, bounds=(None, None)
    )
    return float(found.x[j]) if found.status == 0 else side * np.inf


def _end(fit: FittedModel, j: int, side: int, height: float) -> float:
    """Where the root of twice the drop in log likelihood reaches this height."""
    estimate, centre, name = fit.estimate, fit.params[j], fit.spec.names[j]
    if estimate.fixed[j]:
        return float(centre)
    limit = shown_limit = _limit(fit, j, side)
    nears_zero = fit.spec.is_scale[j] and np.sign(centre) == -side
    if nears_zero and np.isinf(limit):
        limit, shown_limit = np.clip(centre, -_SMALLEST_SCALE, _SMALLEST_SCALE), 0.0
    error, factor = estimate.covariance.errors()[j], estimate.covariance.factor
    step = error if error > 0 else 0.1 * fit.estimator.surface.sizes[j]
    noise = 0.5 * fit.sample.weight.mean() if estimate.integration else 1e-6 * abs(estimate.llf)
    path = {centre: fit.params}

    @cache
    def excess(value: float) -> float:
        if value == centre:
            return -height
        nearest = min(path, key=lambda known: abs(known - value))
        start = path[nearest]
        if nearest == centre and error > 0:
            guess = start + factor @ factor[j] * (value - centre) / error**2
            start = np.where(fit.spec.is_scale & (np.sign(guess) != np.sign(start)), start, guess)
        held = Restrictions.equalities(np.eye(len(start))[[j]], np.array([value]))
        for point in (start, None):
            options = fit.fit_options.again(held, start=point)
            try:
                refit = fit.estimator.estimate(options)
            except (SpecificationError, IdentificationError):
                continue
            if refit.llf > estimate.llf + noise:
                raise _RefitError(f"at {value:.4g} found a higher point. Refit with more n_starts")
            if refit.converged:
                path[value] = refit.params
                return float(np.sqrt(2 * max(estimate.llf - refit.llf, 0)) - height)
        raise _RefitError(f"at {value:.4g} has no maximum")

    try:
        inner, reach = centre, step * critical_value(0.05)
        for _ in range(_MOST_DOUBLINGS):
            stops = [centre + side * reach, limit]
            if nears_zero and abs(inner) > 0.02:
                stops.append(inner / 3)  # 0 is approached with care
            outer = min(stops) if side > 0 else max(stops)
            if excess(outer) > 0:
                tolerance = step * (1e-2 if estimate.integration else 1e-6)
                return float(optimize.brentq(excess, inner, outer, xtol=tolerance))
            if outer == limit:
                return shown_limit
            inner, reach = outer, 2 * reach
        raise _RefitError(f"at {outer:.4g} is still not rejected, so there may be no such end")
    except _RefitError as failure:
        end = "upper" if side > 0 else "lower"
        text = f"The {end} end for {quote(name)} is NaN: the refit {failure}."
        warn([Note(text, ConvergenceWarning)])
        return np.nan
