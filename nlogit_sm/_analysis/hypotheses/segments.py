"""The test that segments of the sample share their parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ..._data.choice_data import ChoiceData, read_segments
from ..._data.sample import Sample
from ..._data.sampling_design import SamplingDesign
from ..._fit.estimate import Estimate, covariance_factor
from ..._fit.estimator import Estimator
from ..._fit.fit_options import FitOptions
from ..._formula.design_info import DesignInfo
from ..._messages import Note, check_cells, check_limit, listing, quote, warn
from ..._numerics.arrays import Array, dense, lies_within, offsets_of
from ..._numerics.restrictions import Restrictions, free_directions
from ..._numerics.threads import use_threads
from ..._parts.identification import Dependence, find_dependence, within_case_triangle
from ..._parts.specification import Specification
from ..._report import Report, Table
from ...exceptions import DataError, IdentificationError, SpecificationError
from ..fitted import FittedModel
from .chi_squared import ChiSquaredTest, need_adjustment
from .likelihood_ratio import adjusted, ratio_test

Fitter = Callable[[Estimator], tuple[FitOptions, Estimate]]
# Makes the model on some cases, and gives its fit and its results.
FitTo = Callable[[DesignInfo, ChoiceData, Fitter], tuple[FittedModel, Any]]

_MOST_SEGMENTS = 1_000


class SegmentTest(ChiSquaredTest):
    """A `ChiSquaredTest` that all segments share their parameters.

    Attributes
    ----------
    fits : dict
        Each segment's results, under its value of ``by``. `compare` takes it as it is.
    """

    def __init__(self, test: ChiSquaredTest, fits: dict[Any, Any]) -> None:
        super().__init__("Likelihood ratio test of the segments", *test._arguments()[1:])
        self.fits = fits

    def summary(self) -> Report:
        """The test, and each segment's size and fit."""
        report, header = super().summary(), ["segment", "cases", "parameters", "log likelihood"]
        rows = [
            [str(label), f"{fit.nobs:,}", str(fit.df_modelwc), f"{fit.llf:.3f}"]
            for label, fit in self.fits.items()
        ]
        report.tables.append(Table(rows, "lrrr", header))
        return report


class _Segment(NamedTuple):
    cases: Array
    fit: FittedModel
    results: Any
    from_pooled: Array  # times the pooled parameters, it gives this segment's


def segment_test(fit: FittedModel, by: Any, fit_to: FitTo) -> SegmentTest:
    fit.refuse_if_given("maximum to test")
    if fit.objections.lr_test:
        raise SpecificationError(f"The segments cannot be tested: {fit.objections.lr_test}")
    code, levels = read_segments(fit.choice_data, by)
    _refuse_split_people(fit.design, code)
    labels = (
        levels[0].tolist()
        if len(levels) == 1
        else list(zip(*(x.tolist() for x in levels), strict=True))
    )
    present = np.flatnonzero(np.bincount(code, fit.sample.weight))
    if len(present) < 2:
        raise DataError(
            f"Every case is in the segment {quote(labels[present[0]])}, so there is no other."
        )
    check_limit("segments", len(present), _MOST_SEGMENTS, "Group the values, as with pd.cut.")
    segments = {}
    for number in present:
        prefix = f"In the segment {quote(labels[number])}: "
        try:
            with use_threads(None):
                segment = _fit_segment(fit, np.flatnonzero(code == number), fit_to)
        except (DataError, SpecificationError, IdentificationError) as error:
            raise type(error)(f"{prefix}{error}") from None
        warn(note._replace(text=prefix + note.text) for note in segment.fit.estimate.notes)
        segments[labels[number]] = segment
    test = _test(fit, segments)
    return SegmentTest(test, {label: each.results for label, each in segments.items()})


def _refuse_split_people(design: SamplingDesign, code: Array) -> None:
    person = design.person
    if person is not None and not lies_within(person, code):
        raise DataError(
            "The segments split a panel member's cases, which share their tastes. Segment by a "
            "trait of the person, or interact this one with the terms and use lr_test."
        )


def _identified(spec: Specification, sample: Sample, restrictions: Restrictions) -> Dependence:
    """The coefficients to keep. The others can be 0 only if that loses nothing."""
    size = len(spec.utility.coefficients)
    every = Dependence(np.arange(size), np.eye(size))
    if spec.design_info.features.is_raw or spec.mixing.classes or not spec.errors.level_cancels:
        return every
    stages = spec.logit_errors.stages(sample.weighted_cases())[0]
    found = find_dependence(within_case_triangle(stages))
    lost = np.delete(every.kept, found.kept)
    involved = [*lost, *found.kept[found.weights[:, lost].any(axis=1)]]
    is_special = not {*spec.mixing.varying(), spec.utility.price}.isdisjoint(involved)
    if is_special or restrictions.touches(np.isin(spec.locations, involved)):
        raise IdentificationError(
            f"{listing(np.array(spec.utility.coefficients)[lost])} is not identified here, and "
            "cannot be left out, since a constraint, bound, random term or price rests on it."
        )
    return found


def _fit_segment(pooled: FittedModel, cases: Array, fit_to: FitTo) -> _Segment:
    spec, options, choice_data = pooled.spec, pooled.fit_options, pooled.choice_data.of_cases(cases)
    kept, weights = _identified(spec, choice_data.sample, options.restrictions)
    names = np.array(spec.design_info.names, dtype=object)
    sample, design_info, notes = choice_data.sample, spec.design_info, []
    is_kept, from_pooled = np.isin(spec.locations, [*kept, -1]), np.eye(len(spec.names))
    if not is_kept.all():
        sample = sample.with_coefficients(kept)
        design_info = replace(design_info, names=names[kept].tolist(), slots=sample.layout.slots)
        from_pooled[kept, : len(names)] = weights
        lost = listing(np.delete(names, kept), 8)
        notes = [Note(f"This segment cannot identify {lost}, which is left out.")]
    sample = replace(sample, frame=design_info.frame_for_utility(choice_data.table))
    from_pooled = from_pooled[is_kept]
    own = replace(
        options,
        restrictions=options.restrictions.only(is_kept),
        cluster=None if options.cluster is None else options.cluster[cases],
        start=None,
        maxiter=None,
        shares=None,
        market=None,
    )

    def fitter(estimator: Estimator) -> tuple[FitOptions, Estimate]:
        """The pooled estimates are a point of this model, so no lower peak is its maximum."""
        found, start = estimator.estimate(own), from_pooled @ pooled.params
        if not found.converged or found.llf < estimator.likelihood(start).evaluate(start).value:
            again = estimator.estimate(replace(own, start=start, n_starts=1))
            found = again if again.converged or not found.converged else found
        return own, found

    choice_data = choice_data._replace(sample=sample, notes=notes)
    return _Segment(cases, *fit_to(design_info, choice_data, fitter), from_pooled)


def _test(pooled: FittedModel, segments: dict[Any, _Segment]) -> ChiSquaredTest:
    """The segments together are one larger model, of which the pooled one is a special case."""
    parts = list(segments.values())
    estimates = [part.fit.estimate for part in parts]
    llf, n_free = sum(e.llf for e in estimates), sum(e.n_free for e in estimates)
    whole = replace(pooled, estimate=replace(pooled.estimate, llf=llf))
    reason, remarks = "", []
    if failed := [label for label, part in segments.items() if not part.fit.estimate.converged]:
        reason = f"the fit to the segment {listing(failed)} is not at a maximum."
    if any(each.on_bound.any() for each in (pooled.estimate, *estimates)):
        remarks.append("An estimate is on a bound, so the p-value is conservative.")
    null, df = (
        f"the {len(parts)} segments share their parameters.",
        n_free - pooled.estimate.n_free,
    )
    test = ratio_test(null, whole, pooled.estimate.llf, df, reason, remarks, pooled)
    inverse = factor = None
    if test.valid and need_adjustment(pooled) and all(part.fit.has_covariance for part in parts):
        inverse = linalg.block_diag(*(part.fit.inverse_information for part in parts))
        factor = _robust_factor(pooled.design, parts, n_free)

    def tested() -> Array:
        sizes = pooled.estimator.surface.sizes
        units = np.concatenate([np.abs(part.from_pooled) @ sizes for part in parts])
        free = free_directions(pooled.fit_options.restrictions.equal * sizes)
        moves = np.vstack([part.from_pooled for part in parts]) * sizes @ free / units[:, None]
        return free_directions(moves.T).T / units

    return adjusted(
        test, whole, pooled.design.why_not_a_likelihood, inverse, tested, pooled, factor
    )


def _robust_factor(design: SamplingDesign, parts: list[_Segment], n_free: int) -> Array:
    """Of the covariance of all the segments' estimates, since a cluster may span several."""
    owner = np.arange(design.sample.sets.n_cases) if design.person is None else design.person
    sizes = offsets_of(np.array([len(part.fit.params) for part in parts]))
    check_cells("the segments' scores", owner.max() + 1, sizes[-1])
    influence = np.zeros((owner.max() + 1, sizes[-1]))
    for (cases, fit, *_), columns in zip(parts, map(slice, sizes, sizes[1:]), strict=True):
        scores = dense(fit.estimator.likelihood(fit.params).scores(fit.params))
        influence[pd.unique(owner[cases]), columns] = scores @ fit.inverse_information
    return covariance_factor(design.meat(influence, n_free))
