"""From the end of a search to estimates, their covariance and remarks on them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._data.sample import Sample
from .._data.sampling_design import SamplingDesign
from .._messages import Note
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.likelihood import Likelihood, jacobian
from .._numerics.newton import Problem, Report, SearchResult
from .._parts.identification import Conditioning
from .._parts.part import SimulatedPart
from .._parts.predictor import Predictor
from .._parts.specification import Specification
from .estimate import Covariance, Estimate, Peak, covariance, distinct_peaks
from .fit_options import FitOptions
from .review import review, with_honest_errors
from .search import Search, best_of
from .surface import Surface

Map = Callable[[Array], Array]


class Objections(NamedTuple):
    """Why an estimator's results cannot have what rests on a maximum of the likelihood."""

    lr_test: str = ""
    against_logit: str = ""
    profile: str = ""
    sandwich: str = ""


class Estimator:
    """Maximum likelihood for one model on one sample. A family may have its own subclass."""

    search_type: ClassVar[type[Search]] = Search
    objections: ClassVar[Objections] = Objections()

    def __init__(
        self, spec: Specification, sample: Sample, conditioning: Conditioning | None = None
    ) -> None:
        self.spec, self.sample = spec, sample
        self.surface = Surface(spec, sample, conditioning)
        self.conditioning = self.surface.conditioning

    @cached_property
    def _estimates(self) -> WeakKeyDictionary[Estimate, None]:
        """Those of the results that are still in use, oldest first."""
        return WeakKeyDictionary()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_estimates"}

    def remember(self, estimate: Estimate) -> None:
        """Take note of a finished fit, for the model's methods that get its parameters alone."""
        self._estimates[estimate] = None

    def estimate_at(self, params: Array) -> Estimate | None:
        return next((e for e in list(self._estimates) if np.array_equal(e.params, params)), None)

    def for_estimate(self, estimate: Estimate) -> Estimator:
        """One that no other fit can affect."""
        return self

    def on(self, sample: Sample) -> Estimator:
        """Of other cases or weights, to evaluate the likelihood there."""
        return type(self)(self.spec, sample, self.conditioning)

    def surface_at(self, params: Array) -> Surface:
        return self.surface

    def likelihood(self, params: Array) -> Likelihood:
        """The likelihood to evaluate at these parameters, or near them."""
        return self.surface_at(params).likelihood

    @staticmethod
    def for_posteriors(spec: Specification, sample: Sample, params: Array) -> Specification:
        """The model with the support points that suit these people's choices."""
        return spec

    def estimate(self, options: FitOptions) -> Estimate:
        design = options.design_for(self.spec, self.sample)
        if design.cov_type == "opg" and design.draw == "chooser":
            return self.on(design.itemised().sample).estimate(options)
        return with_honest_errors(self._estimate(options, design), self.spec.names, design)

    def _estimate(self, options: FitOptions, design: SamplingDesign) -> Estimate:
        surface, own_options, to_reported = self._search_form(options)
        search = self.search_type(surface, own_options)
        found = search.run()
        best = self._with_final_hessian(surface, best_of(found))
        peaks = [
            Peak(
                end.evaluation.value,
                starts,
                (to_reported or np.copy)(surface.to_params(end.params)),
            )
            for end, starts in search.peaks(found)
            if end.converged
        ]
        estimate = _at_the_peak(surface, search.problem, best, design)
        estimate = replace(
            estimate,
            maxima=[each.evaluation.value for each in found if each.converged],
            peaks=distinct_peaks(peaks, design.mean_sampling_weight),
        )
        if to_reported is not None:
            estimate = _transformed(estimate, to_reported, surface.sizes)
        moving = np.abs(best.last_step) / (np.abs(best.params) + 0.01 * surface.sizes)
        sizes = np.where(self.spec.locations < 0, self.surface.sizes, np.inf)
        notes = [
            *surface.conditioning.notes,
            *search.notes,
            *self.spec.remarks(self.sample),
            *review(estimate, self.spec.names, sizes, moving, design, search.reviews_maxima),
            *self.review_parts(estimate),
        ]
        return replace(estimate, notes=notes)

    def _with_final_hessian(self, surface: Surface, best: SearchResult) -> SearchResult:
        return best

    def point(self, options: FitOptions) -> tuple[Array, bool]:
        """The estimates without their covariance, and whether they are a maximum."""
        surface, own_options, to_reported = self._search_form(options)
        best = best_of(self.search_type(surface, own_options).run())
        params = surface.to_params(best.params)
        return params if to_reported is None else to_reported(params), best.converged

    def _search_form(self, options: FitOptions) -> tuple[Surface, FitOptions, Map | None]:
        """A part's own form serves unless the user's restrictions or partial start refer to it."""
        spec, restrictions, start = self.spec, options.restrictions, options.start
        for role, part in spec.parts.items():
            if not isinstance(part, SimulatedPart) or options.maxiter == 0:
                continue
            form = part.search_form()
            own = np.zeros(len(spec.parameters), dtype=bool)
            own[spec.slots(role)] = True
            changed = own & (spec.locations < 0)
            if form is None or restrictions.touches(changed):
                continue
            if (
                start is not None
                and np.isnan(start[changed]).any()
                and not np.isnan(start[changed]).all()
            ):
                continue
            to_reported = _on_slots(form.to_reported, own)
            if start is not None and not np.isnan(start[changed]).any():
                start = _on_slots(form.from_reported, own)(start)
                if not np.isfinite(start[changed]).all():
                    break
            own_report = options.report and partial(_report_as, options.report, to_reported)
            surface = self.surface.with_spec(spec.with_parts(**{role: form.part}))
            return surface, replace(options, start=start, report=own_report), to_reported
        return self.surface, options, None

    def review_parts(self, estimate: Estimate) -> list[Note]:
        spec, params = self.spec, estimate.params

        def utility(sample: Sample) -> Array:
            block = Predictor(spec, sample, params).at_mean_tastes()
            return dual.value_of(block.mean(block.utility))

        notes = []
        for role, part in spec.parts.items():
            notes += part.review(params[spec.slots(role)], estimate.converged, self.sample, utility)
        return notes


def _report_as(report: Report, to_reported: Map, step: int, value: float, params: Array) -> None:
    report(step, value, to_reported(params))


def _on_slots(function: Map, slots: Array) -> Map:
    def mapped(params: Array) -> Array:
        result = params.copy()
        result[slots] = function(params[slots])
        return result

    return mapped


def _at_the_peak(
    surface: Surface, problem: Problem, best: SearchResult, design: SamplingDesign
) -> Estimate:
    restrictions, hessian = problem.restrictions, best.evaluation.hessian
    free = surface.basis(restrictions.equal)
    basis = surface.basis(np.vstack([restrictions.equal, restrictions.above[best.active]]))
    factor, plain, flat = basis[:, :0], basis[:, :0], basis
    if hessian.size and np.isfinite(hessian).all():
        factor, plain, flat = covariance(
            hessian, lambda: problem.likelihood.scores(best.params), design, basis, problem.flat
        )
    fixed = ~surface.moves(free)
    on_bound = ~surface.moves(basis) & ~fixed
    information = -factor.T @ hessian @ factor if factor.size else np.zeros((0, 0))
    factor, plain = (surface.to_params(each) for each in (factor, plain))
    factor[fixed | on_bound] = plain[fixed | on_bound] = 0.0
    return Estimate(
        params=surface.to_params(best.params),
        covariance=Covariance(factor, surface.moves(flat, 1e-4) | on_bound),
        llf=best.evaluation.value,
        gradient=surface.reported_gradient(best.evaluation.gradient),
        status=best.status,
        iterations=best.iterations,
        n_free=free.shape[1],
        fixed=fixed,
        on_bound=on_bound,
        notes=[],
        maxima=[],
        n_clusters=design.n_clusters,
        plain_factor=plain,
        information=information,
    )


def _transformed(estimate: Estimate, to_reported: Map, sizes: Array) -> Estimate:
    """By the delta method. A bound in the search's form need not hold any reported parameter."""
    params, (factor, unknown) = estimate.params, estimate.covariance
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(jacobian(to_reported, params, 1e-7 * (sizes + np.abs(params))))
    on_bound = estimate.on_bound & ~(slopes @ factor).any(axis=1)
    singular = (slopes[:, unknown & ~estimate.on_bound] != 0).any(axis=1)
    return replace(
        estimate,
        params=to_reported(params),
        covariance=Covariance(slopes @ factor, singular | on_bound),
        plain_factor=slopes @ estimate.plain_factor,
        gradient=np.linalg.lstsq(slopes.T, estimate.gradient, rcond=None)[0],
        on_bound=on_bound,
    )
