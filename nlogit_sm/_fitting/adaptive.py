"""Maximum simulated likelihood with draws that are centred on each person's posterior.

The draws stay fixed during a climb, so that the derivatives are exact, and move between climbs.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import PrecisionWarning

from .._data.sample import Sample
from .._estimation.estimate import Estimate, FitOptions
from .._kernels.arrays import Array
from .._kernels.centring import Centres
from .._messages import Note
from .._parts.random_coefficients import RandomCoefficients
from ..exceptions import SpecificationError
from .estimator import Estimator
from .likelihood import Posterior, posteriors
from .search import Search
from .simulation_error import over_fresh_draws
from .specification import Specification
from .surface import Surface

# A third of what is promised: 0.5 in the log likelihood, and a fifth of a standard error.
_LOGLIKE_ERROR, _ESTIMATE_ERROR = 0.5 / 3, 0.2 / 3
# Draws are added up to this number, and while the rows times the draws stay below the second.
_MOST_DRAWS, _MOST_WORK = 8_192, 160_000_000
_EARLY_DRAWS, _EARLY_STEPS, _EARLY_TOLERANCE = 128, 12, 1e-5
_MOST_ROUNDS, _MOST_PASSES, _MOST_ANCHORS = 20, 25, 16
# A climb that gains less than this has stayed where its draws were centred.
_SETTLED = 1.5
_NEAR = 0.01  # in typical sizes


class AdaptiveEstimator(Estimator):
    """Near an earlier fit the likelihood keeps that fit's draws. Elsewhere it centres new ones."""

    def __init__(self, spec: Specification, sample: Sample) -> None:
        super().__init__(spec, sample)
        assert isinstance(spec.mixing, RandomCoefficients)
        self._mixing = spec.mixing
        self._anchors: list[tuple[Array, int, Centres]] = []
        self._last: tuple[Array, Surface] | None = None

    def remember(self, estimate: Estimate) -> None:
        if (state := estimate.integration) and state["centres"] is not None:
            anchor = estimate.params, state["draws"], Centres(*state["centres"])
            self._anchors, self._last = [anchor, *self._anchors[:_MOST_ANCHORS]], None

    def _distance(self, first: Array, second: Array) -> float:
        return float(np.max(np.abs(first - second) / (self.surface.sizes + np.abs(second))))

    def _anchor_near(self, params: Array) -> tuple[int, Centres] | None:
        found = min(self._anchors, key=lambda a: self._distance(params, a[0]), default=None)
        return found[1:] if found and self._distance(params, found[0]) < _NEAR else None

    def surface_at(self, params: Array) -> Surface:
        last, anchor = self._last, self._anchor_near(params)
        if last is None or self._distance(params, last[0]) >= (1e-12 if anchor else _NEAR):
            number = self._mixing.draws.number
            on = self._on(*anchor) if anchor else self._on(number, self._centred(params, number))
            last = self._last = params.copy(), on.surface
        return last[1]

    def _on(self, number: int, centres: Centres) -> Estimator:
        """An ordinary estimator on these draws."""
        spec = self.spec.with_parts(mixing=self._mixing.centred(number, centres))
        return Estimator(spec, self.sample, self.surface.conditioning)

    def _centred(self, params: Array, number: int, centres: Centres | None = None) -> Centres:
        """Each pass moves the centres of those people whose draws were still far off."""
        sample, mixing = self.sample, self._mixing
        centres = centres or Centres.plain(sample.people.max() + 1, len(mixing.terms))
        centres, passes = Centres(*(part.copy() for part in centres)), 0
        is_off = np.ones(len(centres.tail), dtype=bool)

        def move(found: Posterior) -> Array:
            people, points = found.tastes.draws.people, found.tastes.draws.normal
            moved, effective = centres.take(people).moved(points, found.weight)
            for whole, part in zip(centres, moved, strict=True):
                whole[people] = part
            is_off[people] = effective < 0.25 * 0.9 ** min(passes, 12)
            return effective

        while is_off.any() and passes < _MOST_PASSES and sample.sets.n_cases:
            # Other draws than the climb's, so that the centres do not fit its noise.
            own = mixing.centred(max(number, 64), centres).reseeded(100 + passes)
            posteriors(self.spec.with_parts(mixing=own), sample, params, move)
            sample, passes = sample.take(np.flatnonzero(is_off[sample.people])), passes + 1
        return centres

    def _gain(self, on: Estimator, before: Array, value: float) -> float:
        return (value - on.likelihood(before).evaluate(before).value) / self.sample.weight.mean()

    def _approach(self, params: Array, options: FitOptions) -> tuple[float, Array, Centres]:
        """Short climbs on few draws, until one stays where it started."""
        number = min(self._mixing.draws.number, _EARLY_DRAWS)
        early = FitOptions(
            options.restrictions,
            maxiter=_EARLY_STEPS,
            report=options.report,
            tolerance=_EARLY_TOLERANCE,
        )
        centres, best = None, None
        for _ in range(_MOST_ROUNDS):
            centres = self._centred(params, number, centres)
            on = self._on(number, centres)
            before = on.likelihood(params).evaluate(params).value
            if best is not None and before < best[0] + _SETTLED * self.sample.weight.mean():
                return max(best, (before, params, centres), key=lambda each: each[0])
            best = before, params, centres
            params = self._lifted(on.point(replace(early, start=params))[0], options)
            if self._gain(on, best[1], on.likelihood(params).evaluate(params).value) < 4 * _SETTLED:
                return before, params, centres
        assert best is not None
        return best

    def _lifted(self, params: Array, options: FitOptions) -> Array:
        """A spread of 0 is always level, so few draws can make a false peak of it."""
        sizes = self.surface.sizes
        is_spread = self.spec.is_scale & (np.arange(len(params)) < len(self._mixing.parameters))
        lifted = np.where(is_spread, np.maximum(params, 0.1 * sizes), params)
        return (options.restrictions + self.spec.limits()).nearest(lifted, sizes)

    def _start(self, options: FitOptions) -> tuple[Array, int, Centres]:
        given, number = options.start, self._mixing.draws.number
        if given is not None and options.n_starts == 1 and (anchor := self._anchor_near(given)):
            return given, *anchor
        starts = Search(self.surface, options).starting_points()
        if not np.isfinite(
            self.surface.likelihood.evaluate(starts[0]).value if given is not None else 0
        ):
            raise SpecificationError(
                "The log likelihood is not finite at the starting values. Check start_params and "
                "the constraints."
            )
        if options.maxiter is not None and options.maxiter < _EARLY_STEPS:
            return starts[0], number, self._centred(starts[0], number)
        _, params, centres = max(
            (self._approach(start, options) for start in starts), key=lambda each: each[0]
        )
        return params, number, self._centred(params, number, centres)

    def point(self, options: FitOptions) -> tuple[Array, bool]:
        params, number, centres = self._start(options)
        return self._on(number, centres).point(replace(options, start=params, n_starts=1))

    def estimate(self, options: FitOptions) -> Estimate:
        params, number, centres = self._start(options)
        most = max(
            min(_MOST_DRAWS, 2 ** int(np.log2(_MOST_WORK / self.sample.sets.n_rows))), number
        )
        weight, iterations = self.sampling(options).mean_sampling_weight, 0
        for rounds_left in reversed(range(_MOST_ROUNDS // 2)):
            on = self._on(number, centres)
            estimate = on.estimate(replace(options, start=params, n_starts=1, tolerance=1e-10))
            iterations += estimate.iterations
            is_over = not rounds_left or estimate.status == "maxiter" or options.maxiter == 0
            has_moved = self._gain(on, params, estimate.llf) > 2 * _SETTLED
            if is_over or not has_moved or not estimate.converged:
                error = over_fresh_draws(on.surface, estimate)
                excess = max(
                    error[0] / weight / _LOGLIKE_ERROR,
                    relative_error(estimate, error) / _ESTIMATE_ERROR,
                )
                if (
                    is_over
                    or excess <= 1
                    or number >= most
                    or self._mixing.has_own_number
                    or estimate.status == "drift"
                ):
                    break
                # The error falls a little faster than the root of the number of draws.
                number = min(number * 2 ** int(np.ceil(np.log2(min(excess, 4) ** 1.5))), most)
            params = estimate.params
            centres = self._centred(params, min(number, 1024), centres)
        state: dict[str, Any] = {"draws": number, "centres": tuple(centres), "error": error}
        notes = estimate.notes + [_too_few_draws(estimate, error, number)] * bool(excess > 1)
        return replace(estimate, iterations=iterations, integration=state, notes=notes)


def relative_error(estimate: Estimate, error: tuple[float, Array]) -> float:
    """The greatest simulation error of an estimate, in standard errors."""
    errors = estimate.covariance.errors()
    return float(np.nan_to_num(error[1] / np.where(errors > 0, errors, np.nan)).max())


def _too_few_draws(estimate: Estimate, error: tuple[float, Array], number: int) -> Note:
    return Note(
        f"With {number:,} draws the simulation error is {error[0]:.2g} in the log likelihood, and "
        f"up to {relative_error(estimate, error):.2g} standard errors in the estimates. So the "
        "fit may be off by more than 0.5 in the first, or by more than a fifth of a standard "
        f"error. Refit with draws={4 * number} and start_params=results.params.",
        PrecisionWarning,
    )
