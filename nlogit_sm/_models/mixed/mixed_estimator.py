"""Maximum simulated likelihood, on plain draws or on draws centred on each person's posterior.

A climb keeps one set of centred draws, so that the derivatives are exact. They are then checked on
fresh ones, and are centred anew, patched or added to until the fit is accurate enough.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._data.sample import Sample
from ..._fit.estimate import Estimate, Peak
from ..._fit.estimator import Estimator
from ..._fit.fit_options import FitOptions
from ..._fit.surface import Surface
from ..._messages import Note
from ..._numerics.arrays import Array, Matrix
from ..._numerics.draws import DEFAULT_DRAWS
from ..._numerics.likelihood import Evaluation, Likelihood
from ..._numerics.newton import come_near
from ..._parts.identification import Conditioning
from ..._parts.specification import Specification
from .accuracy import Accuracy
from .adaptation import centre_draws, fit_patches
from .centring import Centres
from .mixed_search import MixedSearch
from .random_coefficients import RandomCoefficients

_PATCH_DRAWS = 2048, 1024, 1024, 2048  # for each step of EM

# Draws are added up to this number, and while the rows times the draws stay below the second.
_MOST_DRAWS, _MOST_WORK = 8_192, 160_000_000

_EARLY_DRAWS, _LATE_DRAWS, _FEW_STEPS = 128, 256, 12

_EARLY_NOISE, _LATE_NOISE = 1.0, 0.1

_MOST_ROUNDS, _MOST_ANCHORS = 8, 16

# A climb that gains less than the first has stayed where its draws were centred. After one that
# gains the second, they are too far behind to be carried.
_SETTLED, _FAR = 0.5, 5.0


_NEAR = 0.01  # in typical sizes
_SAME_PLACE = 0.75  # in standard errors


class MixedEstimator(Estimator):
    """On the draws that the specification has."""

    search_type = MixedSearch

    @staticmethod
    def for_posteriors(spec: Specification, sample: Sample, params: Array) -> Specification:
        mixing = cast(RandomCoefficients, spec.mixing)
        centres = centre_draws(spec, sample, params, mixing.draws.number)
        return spec.with_parts(mixing=mixing.centred(mixing.draws.number, centres))


class _Following(Likelihood):
    """A likelihood that is made anew for each point at which it is asked."""

    def __init__(self, make: Callable[[Array], Likelihood], params: Array) -> None:
        self._make, self._last = make, (params, make(params))
        self.exact_hessian = self._last[1].exact_hessian

    def _at(self, params: Array) -> Likelihood:
        if not np.allclose(params, self._last[0], rtol=1e-9):
            self._last = params, self._make(params)
        return self._last[1]

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        return self._at(params).evaluate(params, order)

    def contributions(self, params: Array) -> Array:
        return self._at(params).contributions(params)

    def scores(self, params: Array) -> Matrix:
        return self._at(params).scores(params)


class AdaptiveEstimator(MixedEstimator):
    """Near an earlier fit the likelihood keeps that fit's draws. Elsewhere it centres new ones."""

    def __init__(
        self, spec: Specification, sample: Sample, conditioning: Conditioning | None = None
    ) -> None:
        super().__init__(spec, sample, conditioning)
        assert isinstance(spec.mixing, RandomCoefficients)
        self._mixing = spec.mixing
        self._recent: deque[Estimate] = deque(maxlen=_MOST_ANCHORS)  # kept beyond their results
        self._last: tuple[Array, Surface] | None = None

    def remember(self, estimate: Estimate) -> None:
        super().remember(estimate)
        self._recent.append(estimate)
        self._last = None

    def for_estimate(self, estimate: Estimate) -> Estimator:
        own = self.on(self.sample)
        own.remember(estimate)
        return own

    def _distance(self, first: Array, second: Array) -> float:
        return float(np.max(np.abs(first - second) / (self.surface.sizes + np.abs(second))))

    def _anchor_near(self, params: Array) -> tuple[int, Centres] | None:
        anchors = [
            (self._distance(params, estimate.params), state)
            for estimate in list(self._estimates)
            if (state := estimate.integration) and state["centres"] is not None
        ]
        distance, state = min(anchors, key=lambda anchor: anchor[0], default=(np.inf, {}))
        if distance >= _NEAR:
            return None
        number, centres = state["draws"], Centres(*state["centres"])
        n_columns = len(self._mixing.kernel_terms().exponential) + len(self.spec.errors.parameters)
        if centres.anchor is not None and len(centres.anchor) != n_columns:
            # The fit of a model with fewer terms, as in a score test.
            still = centres._replace(pull=None, anchor=None)
            centres = (
                self._patched(params, still)
                if still.has_patches
                else self._centred(params, number, still)
            )
        return number, centres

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
        return MixedEstimator(spec, self.sample, self.conditioning)

    def _centred(
        self, params: Array, number: int, centres: Centres | None = None, only_off: bool = False
    ) -> Centres:
        """In the working parameters, as the likelihood is."""
        sample, working = self.surface.working_sample, self.surface.to_working(params)
        return centre_draws(self.spec, sample, working, number, centres, only_off)

    def _approach(
        self, start: Array, options: FitOptions, number: int, noise: float
    ) -> tuple[float, Array, Centres | None]:
        """Steps on draws that are centred anew at every point.

        One set of draws follows the posteriors only so far.
        """
        form = self._search_form(replace(options, start=start, maxiter=None))
        surface, own_options, to_reported = form[0], form[1], form[2] or (lambda params: params)
        mixing, report = surface.spec.mixing, own_options.report
        assert isinstance(mixing, RandomCoefficients) and own_options.start is not None

        centres: Centres | None = None

        def likelihood_at(working: Array) -> Likelihood:
            nonlocal centres
            params = to_reported(surface.to_params(working))
            if np.isfinite(params).all():
                centres = self._centred(params, number, centres)
            own = mixing if centres is None else mixing.centred(number, centres)
            return surface.with_spec(surface.spec.with_parts(mixing=own)).working_likelihood

        working = surface.to_working(own_options.start)
        problem = surface.problem(own_options.restrictions, _Following(likelihood_at, working))
        working, value = come_near(
            problem,
            working,
            noise * self.spec.sampling_design(self.sample).mean_sampling_weight,
            report and (lambda step, value, point: report(step, value, surface.to_params(point))),
        )
        return value, self._lifted(to_reported(surface.to_params(working)), options), centres

    def _lifted(self, params: Array, options: FitOptions) -> Array:
        """A spread of 0 is always level, so few draws can make a false peak of it."""
        sizes = self.surface.sizes
        lifted = np.where(self.spec.is_spread, np.maximum(params, 0.1 * sizes), params)
        return (options.restrictions + self.spec.limits()).nearest(lifted, sizes)

    def _start(self, options: FitOptions) -> tuple[Array, int, Centres, list[Array]]:
        """The best point, with its draws, and where any other starts led."""
        given, number = options.start, self._mixing.draws.number
        if given is not None and options.n_starts == 1 and (anchor := self._anchor_near(given)):
            return given, *anchor, []
        starts = MixedSearch(self.surface, options).starting_points()
        if options.maxiter is not None and options.maxiter < _FEW_STEPS:
            return starts[0], number, self._centred(starts[0], number), []
        few = min(number, _EARLY_DRAWS)
        ends = [self._approach(start, options, few, _EARLY_NOISE) for start in starts]
        (_, params, centres), *others = sorted(ends, key=lambda end: -end[0])
        return params, number, self._pivoted(params, number, centres), [end[1] for end in others]

    def _with_peaks(self, estimate: Estimate, others: list[Array], options: FitOptions) -> Estimate:
        """Heights differ by the noise of the draws, so peaks are told apart by their places."""
        peaks = [Peak(estimate.llf, 1, estimate.params)] * estimate.converged
        errors = np.nan_to_num(estimate.covariance.errors())
        reach, number = _SAME_PLACE * errors + _NEAR * self.surface.sizes, self._mixing.draws.number
        for start in others:
            on = self._on(number, self._pivoted(start, number, None))
            params, converged = on.point(options.again(start=start, tolerance=1e-6))
            same = [i for i, p in enumerate(peaks) if (np.abs(p.params - params) <= reach).all()]
            if same:
                peaks[same[0]] = peaks[same[0]]._replace(starts=peaks[same[0]].starts + 1)
            elif converged:
                peaks.append(Peak(on.likelihood(params).evaluate(params).value, 1, params))
        peaks.sort(key=lambda peak: -peak.llf)
        weight, notes = self.spec.sampling_design(self.sample).mean_sampling_weight, estimate.notes
        if peaks and peaks[0].llf > estimate.llf + _SETTLED * weight:
            text = (
                f"Another start reached a higher maximum (log likelihood {peaks[0].llf:.3f}). "
                "Refit with start_params=results.local_maxima.iloc[1]."
            )
            notes = [*notes, Note(text, EstimationWarning)]
        return replace(estimate, peaks=peaks, notes=notes)

    def _pivoted(self, params: Array, number: int, centres: Centres | None) -> Centres:
        """For the factor that suits these correlations."""
        if (order := self._mixing.pivots(params, self.surface.sizes)) is not None:
            centres = Centres.plain(self.surface.working_sample.people.max() + 1, len(order), order)
            centres = self._centred(params, _EARLY_DRAWS, centres)
        return self._centred(params, number, centres)

    def point(self, options: FitOptions) -> tuple[Array, bool]:
        params, number, centres, _ = self._start(options)
        return self._on(number, centres).point(replace(options, start=params, n_starts=1))

    def estimate(self, options: FitOptions) -> Estimate:
        params, number, centres, others = self._start(options)
        design, iterations, is_second_try = options.design_for(self.spec, self.sample), 0, False
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            on = self._on(number, centres)
            estimate = on.estimate(replace(options, start=params, n_starts=1, tolerance=1e-9))
            iterations += estimate.iterations
            mended = centres
            if not centres.has_patches:
                mended = self._centred(estimate.params, 0, centres, only_off=True)
            accuracy = Accuracy(on.surface, estimate, self._mixing.centred(number, mended), design)
            can_patch = not (centres.has_patches or self._mixing.has_choosers)
            needs_patches = can_patch and accuracy.has_funnels(number)
            is_cut_short = estimate.status in ("maxiter", "drift") or options.maxiter == 0
            if (accuracy.excess <= 1 and not needs_patches) or is_cut_short or not rounds_left:
                break
            gain = estimate.llf - on.likelihood(params).evaluate(params).value
            gain, params = gain / design.mean_sampling_weight, estimate.params
            is_second_try = gain > _SETTLED and not is_second_try
            more = self._more_draws(number, accuracy.excess, needs_patches)
            if not (is_second_try or needs_patches or more > number):
                break
            number = more if needs_patches or not is_second_try else number
            if gain > _FAR or not estimate.converged:
                few = min(number, _LATE_DRAWS)
                _, params, moved = self._approach(params, options, few, _LATE_NOISE)
                mended = self._pivoted(params, number, moved)
            elif not centres.has_patches:
                mended = self._centred(params, number, mended)
            centres = (
                self._patched(params, mended) if needs_patches or centres.has_patches else mended
            )
        state: dict[str, Any] = {
            "draws": number,
            "centres": tuple(centres),
            "error": accuracy.error,
        }
        notes = estimate.notes + accuracy.notes(number)
        estimate = replace(estimate, iterations=iterations, integration=state, notes=notes)
        return self._with_peaks(estimate, others, options)

    @property
    def _most_draws(self) -> int:
        affordable = 2 ** int(np.log2(_MOST_WORK / self.surface.working_sample.sets.n_rows))
        return max(min(_MOST_DRAWS, affordable), self._mixing.draws.number)

    def _more_draws(self, number: int, excess: float, with_patches: bool) -> int:
        """The error falls a little faster than their root, and patches cut it to about a third."""
        if self._mixing.has_own_number:
            return number
        excess = np.clip(excess / 3, 1, 3) if with_patches else min(excess, 4)
        return max(min(number * 2 ** int(np.ceil(np.log2(excess**1.2))), self._most_draws), number)

    def _patched(self, params: Array, centres: Centres) -> Centres:
        steps = _PATCH_DRAWS[-1:] if centres.has_patches else _PATCH_DRAWS
        sample, working = self.surface.working_sample, self.surface.to_working(params)
        numbers = [min(number, 2 * max(self._most_draws, DEFAULT_DRAWS)) for number in steps]
        return fit_patches(self.spec, sample, working, numbers, centres)
