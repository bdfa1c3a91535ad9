"""Maximum simulated likelihood, on plain draws or on draws centred on each person's posterior.

Centred draws stay fixed during a climb, so that the derivatives are exact, and move between climbs.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
from statsmodels.tools.sm_exceptions import PrecisionWarning

from ..._data.sample import Sample
from ..._fit.estimate import Estimate
from ..._fit.estimator import Estimator
from ..._fit.fit_options import FitOptions
from ..._fit.review import over_fresh_draws
from ..._fit.search import UNDEFINED_START, Search
from ..._fit.surface import Surface
from ..._messages import Note
from ..._numerics.arrays import Array, Matrix
from ..._numerics.draws import Points
from ..._numerics.likelihood import Evaluation, Likelihood
from ..._numerics.newton import Problem, SearchResult, come_near, maximise
from ..._numerics.restrictions import Restrictions
from ..._parts.chain_rule import Posterior, likelihood_of, posteriors
from ..._parts.identification import Conditioning
from ..._parts.mixing import Mixing
from ..._parts.specification import Specification
from ...exceptions import SpecificationError
from .centring import Centres
from .random_coefficients import RandomCoefficients

_MOST_PASSES, _MOST_CENTRING_DRAWS = 25, 512

_ROUGH_ITERATIONS, _ROUGH_NOISE = 40, 3.0

# A third of what is promised: 0.5 in the log likelihood, and a fifth of a standard error.
_LOGLIKE_ERROR, _ESTIMATE_ERROR = 0.5 / 3, 0.2 / 3

# Draws are added up to this number, and while the rows times the draws stay below the second.
_MOST_DRAWS, _MOST_WORK = 8_192, 160_000_000

_EARLY_DRAWS, _LATE_DRAWS, _FEW_STEPS = 128, 1024, 12

_EARLY_NOISE, _LATE_NOISE = 1.0, 0.1

_MOST_ROUNDS, _MOST_ANCHORS = 8, 16

# A climb that gains less than this has stayed where its draws were centred.
_SETTLED = 0.3

_NARROW, _FINE_DRAWS = 0.08, 32_768  # a posterior's least standard deviation, and its draws

_NEAR = 0.01  # in typical sizes


def centre_draws(
    spec: Specification,
    sample: Sample,
    params: Array,
    number: int,
    centres: Centres | None = None,
    only_off: bool = False,
) -> Centres:
    """Each pass moves the centres of those people whose draws were still far off."""
    mixing = spec.mixing
    assert isinstance(mixing, RandomCoefficients)
    centres = centres or Centres.plain(sample.people.max() + 1, len(mixing.terms))
    centres, passes = Centres(*(part.copy() for part in centres)), 0
    is_off = np.ones(len(centres.tail), dtype=bool)

    def move(found: Posterior) -> Array:
        people, _, points, _ = cast(Points, found.tastes.points)
        moved, effective = centres.take(people).moved(points, found.weight)
        is_off[people] = effective < 0.25 * 0.9 ** min(passes, 12)
        moves = is_off[people] | (not only_off or passes > 0)
        for whole, part in zip(centres, moved, strict=True):
            whole[people[moves]] = part[moves]
        return effective

    while is_off.any() and passes < _MOST_PASSES and sample.sets.n_cases:
        # Other draws than the climb's, so that the centres do not fit its noise.
        count = max(min(number, _MOST_CENTRING_DRAWS), 256 if only_off and passes else 64)
        own = mixing.centred(count, centres).reseeded(100 + passes)
        posteriors(spec.with_parts(mixing=own), sample, params, move)
        sample, passes = sample.take(np.flatnonzero(is_off[sample.people])), passes + 1
    return centres


class MixedSearch(Search):
    _can_thin = False

    @property
    def _mixing(self) -> RandomCoefficients:
        return cast(RandomCoefficients, self._spec.mixing)

    def starting_points(self) -> list[Array]:
        """The first start and any random ones, in the reported parameters."""
        problem, rng = self.problem, np.random.default_rng(self._options.seed)
        first = problem.restrictions.nearest(self._checked(self._starts()).point, problem.units)
        is_given = self._options.start is not None
        if is_given and not np.isfinite(problem.likelihood.evaluate(first).value):
            raise SpecificationError(UNDEFINED_START)
        others = (self._scatter(first, rng) for _ in range(self._options.n_starts - 1))
        return [self._surface.to_params(point) for point in (first, *others)]

    def _check_identified(self) -> None:
        self._mixing.check_identified(self.problem.restrictions.only(self._spec.is_mixing))
        super()._check_identified()

    def _taste_starts(self, coefficients: Array) -> Iterator[Array]:
        sizes = self._spec.taste_params(self._surface.sizes)
        return self._mixing.starts(coefficients, sizes, self._rough_climb)

    def _rough_climb(self, mixing: Mixing, start: Array, sizes: Array) -> Array | None:
        rough, sample = self._spec.logit().with_parts(mixing=mixing), self._surface.working_sample
        likelihood, size = likelihood_of(rough, sample, sizes), len(start)
        free = Problem(likelihood, sizes, np.zeros(size, bool), Restrictions.none(size))
        if self._mixing.adapts:
            return come_near(free, start, _ROUGH_NOISE * sample.weight.mean())[0]
        found = maximise(free, start, _ROUGH_ITERATIONS)
        return found.params if found.converged else None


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


class _OnCentres(MixedEstimator):
    """Draws that stay where they are. The narrowest posteriors make the Hessian's noise."""

    def __init__(self, adaptive: AdaptiveEstimator, mixing: RandomCoefficients, centres: Centres):
        spec = adaptive.spec.with_parts(mixing=mixing)
        super().__init__(spec, adaptive.sample, adaptive.surface.conditioning)
        self._centres = centres

    def _with_final_hessian(self, surface: Surface, best: SearchResult) -> SearchResult:
        mixing, sample = surface.spec.mixing, self.sample
        assert isinstance(mixing, RandomCoefficients)
        width = np.linalg.svd(self._centres.root, compute_uv=False)[:, -1]
        people = np.argsort(width)[: len(width) // 100 + 1]
        cases = np.flatnonzero(np.isin(sample.people, people[width[people] < _NARROW]))
        if not len(cases) or not best.converged:
            return best
        # A Hessian by differences costs two scores for each parameter.
        number = _FINE_DRAWS if surface.working_likelihood.exact_hessian else _FINE_DRAWS // 8
        finer = mixing.centred(max(mixing.draws.number, number), self._centres)
        own, fine = (
            Surface(spec, sample.take(cases), surface.conditioning)
            .working_likelihood.evaluate(best.params, 2)
            .hessian
            for spec in (surface.spec, surface.spec.with_parts(mixing=finer))
        )
        hessian = best.evaluation.hessian + fine - own
        return best._replace(evaluation=best.evaluation._replace(hessian=hessian))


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
        return (state["draws"], Centres(*state["centres"])) if distance < _NEAR else None

    def surface_at(self, params: Array) -> Surface:
        last, anchor = self._last, self._anchor_near(params)
        if last is None or self._distance(params, last[0]) >= (1e-12 if anchor else _NEAR):
            number = self._mixing.draws.number
            on = (
                self._on(*anchor)
                if anchor
                else self._on(number, centre_draws(self.spec, self.sample, params, number))
            )
            last = self._last = params.copy(), on.surface
        return last[1]

    def _on(self, number: int, centres: Centres) -> Estimator:
        """An ordinary estimator on these draws."""
        return _OnCentres(self, self._mixing.centred(number, centres), centres)

    def _approach(
        self, start: Array, options: FitOptions, number: int, noise: float, centres: Centres | None
    ) -> tuple[float, Array, Centres | None]:
        """Steps on draws that are centred anew at every point.

        On fixed draws one person with a narrow posterior holds the parameters where they are.
        """
        form = self._search_form(replace(options, start=start, maxiter=None))
        surface, own_options, to_reported = form[0], form[1], form[2] or (lambda params: params)
        mixing, report = surface.spec.mixing, own_options.report
        assert isinstance(mixing, RandomCoefficients) and own_options.start is not None

        def likelihood_at(working: Array) -> Likelihood:
            nonlocal centres
            params = to_reported(surface.to_params(working))
            if np.isfinite(params).all():
                centres = centre_draws(self.spec, self.sample, params, number, centres)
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
        is_spread = self.spec.is_scale & self.spec.is_mixing
        lifted = np.where(is_spread, np.maximum(params, 0.1 * sizes), params)
        return (options.restrictions + self.spec.limits()).nearest(lifted, sizes)

    def _start(self, options: FitOptions) -> tuple[Array, int, Centres]:
        given, number = options.start, self._mixing.draws.number
        if given is not None and options.n_starts == 1 and (anchor := self._anchor_near(given)):
            return given, *anchor
        starts = MixedSearch(self.surface, options).starting_points()
        if options.maxiter is not None and options.maxiter < _FEW_STEPS:
            return starts[0], number, centre_draws(self.spec, self.sample, starts[0], number)
        few = min(number, _EARLY_DRAWS)
        ends = [self._approach(start, options, few, _EARLY_NOISE, None) for start in starts]
        _, params, centres = max(ends, key=lambda end: end[0])
        return params, number, centre_draws(self.spec, self.sample, params, number, centres)

    def point(self, options: FitOptions) -> tuple[Array, bool]:
        params, number, centres = self._start(options)
        return self._on(number, centres).point(replace(options, start=params, n_starts=1))

    def estimate(self, options: FitOptions) -> Estimate:
        params, number, centres = self._start(options)
        most = max(
            min(_MOST_DRAWS, 2 ** int(np.log2(_MOST_WORK / self.sample.sets.n_rows))), number
        )
        weight = options.design_for(self.spec, self.sample).mean_sampling_weight
        iterations, is_second_try = 0, False
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            on = self._on(number, centres)
            estimate = on.estimate(replace(options, start=params, n_starts=1, tolerance=1e-9))
            iterations += estimate.iterations
            mended = centre_draws(
                self.spec, self.sample, estimate.params, 0, centres, only_off=True
            )
            error = over_fresh_draws(on.surface, estimate, self._on(number, mended).spec)
            excess = max(
                error[0] / weight / _LOGLIKE_ERROR,
                relative_error(estimate, error) / _ESTIMATE_ERROR,
            )
            is_cut_short = estimate.status in ("maxiter", "drift") or options.maxiter == 0
            if excess <= 1 or is_cut_short or not rounds_left:
                break
            gain = (estimate.llf - on.likelihood(params).evaluate(params).value) / weight
            is_second_try = gain > _SETTLED and not is_second_try
            if not is_second_try:
                if number >= most or self._mixing.has_own_number:
                    break
                # The error falls a little faster than the root of the number of draws.
                number = min(number * 2 ** int(np.ceil(np.log2(min(excess, 4) ** 1.2))), most)
            few = min(number, _LATE_DRAWS)
            params = self._approach(estimate.params, options, few, _LATE_NOISE, mended)[1]
            centres = centre_draws(self.spec, self.sample, params, number, mended)
        state: dict[str, Any] = {"draws": number, "centres": tuple(centres), "error": error}
        notes = estimate.notes + ([_too_few_draws(estimate, error, number)] if excess > 1 else [])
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
        f"error. Make the model with draws={4 * number}, and fit it from results.params.",
        PrecisionWarning,
    )
