"""The log likelihood of any utility, errors and mixing, by the chain rule through the three."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._numerics import dual
from .._numerics.arrays import Array, log_total, sum_by
from .._numerics.likelihood import BlockSum, Differenced, Evaluation, Likelihood
from .._numerics.threads import map_blocks
from .errors import CurvatureAt
from .logit_errors import centred
from .mixing import Choices, ErrorComponents, Mixture, PointTerms, Tastes
from .specification import Specification
from .utility import LinearRows, own_columns

# The most numbers that one working array holds.
_CELLS = 150_000


def likelihood_of(spec: Specification, sample: Sample, sizes: Array) -> Likelihood:
    """With an exact Hessian where the parts have one, and else with differences of the score."""
    if isinstance(spec.mixing, Mixture):
        choices = choices_of(spec, sample)
        likelihood = spec.mixing.likelihood(choices)
        if choices.kernel is None or _curvature_on(spec, sample.take(slice(0, 1))) is not None:
            return likelihood
    else:
        can = spec.is_on_design and (sample.correction is None or spec.is_logit_on_stages(sample))
        if can and (exact := spec.errors.exact_likelihood(sample)) is not None:
            return exact
        likelihood = BlockSum([_Block(spec, part) for part in blocks_of_people(spec, sample)])
    return Differenced(likelihood, lambda params: spec.utility.score_steps(params, sizes))


def choices_of(spec: Specification, sample: Sample) -> Choices:
    if spec.is_logit_on_stages(sample) and not spec.design_info.features.is_raw:
        return Choices(*spec.logit_errors.stages(sample), spec.utility.price)
    n_params = len(spec.errors.parameters)
    return Choices(sample, None, spec.utility.price, n_params, partial(_PartsKernel, spec))


def _curvature_on(spec: Specification, sample: Sample) -> CurvatureAt | None:
    """A user's utility function has no design to take it along."""
    return None if spec.design_info.features.is_raw else spec.errors.curvature_on(sample)


def blocks_of_people(spec: Specification, sample: Sample) -> list[Sample]:
    """Whole people, in order of appearance."""
    rows = min(spec.errors.block_rows, _CELLS // spec.mixing.n_points)
    person, blocks = spec.mixing.people(sample), spec.utility.blocks(sample, rows)
    if person is None:
        return list(map(sample.take, blocks))
    return sample.blocks_of_people(person, blocks)


class Posterior(NamedTuple):
    """By person: the support points, and their weights given the choices."""

    tastes: Tastes
    weight: Array


def posteriors(
    spec: Specification, sample: Sample, params: Array, work: Callable[[Posterior], Array]
) -> Array:
    """What ``work`` makes of each block of people, with a row for each in order of appearance.

    A case of counts gets the mean over its choosers.
    """
    choosers, case = spec.mixing.choosers(sample)
    parts = blocks_of_people(spec, choosers)
    table = np.concatenate(map_blocks(lambda part: work(posterior(spec, part, params)), parts))
    if case is None:
        return table
    counts = sample.observed[sample.one_choice_each()[1]]
    return sum_by(table, case, sample.sets.n_cases, counts / np.bincount(case, counts)[case])


def posterior(spec: Specification, block: Sample, params: Array) -> Posterior:
    block = _without_levels(spec, block)
    tastes = spec.mixing.tastes_to_fit(spec.taste_params(params), block)
    utility = dual.value_of(block.design.plus_offset(spec.utility.on(block).value(tastes)))
    by_case = spec.errors.loglike_on(block)(utility, spec.error_params(params), False).value
    by_point = sum_by(by_case, tastes.person, tastes.n_people) + tastes.log_weight
    return Posterior(tastes, log_total(by_point)[1])


def _without_levels(spec: Specification, sample: Sample) -> Sample:
    return centred(sample) if spec.errors.level_cancels else sample


class _Block:
    """Some cases, all with the same tastes."""

    def __init__(self, spec: Specification, sample: Sample) -> None:
        self._spec, self._sample = spec, _without_levels(spec, sample)
        self._utility = spec.utility.on(self._sample)
        self._loglike = spec.errors.loglike_on(self._sample)

    def _by_case(self, params: Array, with_scores: bool) -> tuple[Array, Array]:
        spec, sample = self._spec, self._sample
        tastes = spec.mixing.tastes(spec.taste_params(params), sample)
        utility = dual.value_of(sample.design.plus_offset(self._utility.value(tastes)))
        found = self._loglike(utility, spec.error_params(params), with_scores)
        value = sample.weight * np.minimum(found.value[:, 0], 0.0)
        if not with_scores:
            return value, np.zeros(0)
        by_taste = self._utility.gradient(tastes, found.by_utility).shared
        return value, sample.weight[:, None] * np.hstack([by_taste, found.by_parameter[:, :, 0]])

    def contributions(self, params: Array) -> Array:
        return self._by_case(params, False)[0]

    def scores(self, params: Array) -> Array:
        return self._by_case(params, True)[1]

    def evaluate(self, params: Array, order: int) -> Evaluation:
        values, scores = self._by_case(params, order > 0)
        return Evaluation(values.sum(), scores.sum(axis=0) if order else scores)


class _PartsKernel:
    """For any errors. The mixture has already taken coefficients out of money."""

    def __init__(
        self, spec: Specification, sample: Sample, person: Array, components: ErrorComponents | None
    ) -> None:
        self._sample = sample = _without_levels(spec, sample)
        self._person, self._components = person, components
        self._size, is_raw = len(spec.utility.coefficients), spec.design_info.features.is_raw
        # A user's function gets a number, and not an array, for a coefficient that is fixed.
        self._varying = spec.mixing.varying() if is_raw else None
        self._utility = spec.utility.on(sample) if is_raw else LinearRows(sample)
        self._loglike = spec.errors.loglike_on(sample)
        self._curvature = _curvature_on(spec, sample)

    def at(self, coefficients: Array, params: Array, order: int) -> PointTerms:
        (n_people, size), sample = coefficients.shape[:2], self._sample
        own = {k: coefficients[:, k] for k in self._varying or range(size)}
        shared = np.array([[0.0 if k in own else coefficients[0, k, 0]] for k in range(self._size)])
        tastes = Tastes(shared.reshape(-1, 1), self._person, own, components=self._components)
        utility = dual.value_of(sample.design.plus_offset(self._utility.value(tastes)))
        found = self._loglike(utility, params, order > 0)

        def by_person(by_case: Array) -> Array:
            total = sum_by(by_case.reshape(len(by_case), -1), self._person, n_people)
            return total.reshape(n_people, *by_case.shape[1:])

        terms = PointTerms(by_person(found.value))
        if order:
            slopes = self._utility.gradient(tastes, found.by_utility).own
            by_taste = np.stack([slopes[k] for k in range(size)], axis=1)
            terms = terms._replace(slope=np.hstack([by_taste, by_person(found.by_parameter)]))
        if order == 2 and self._curvature is not None:
            jacobian = np.zeros((len(utility), size + len(params), 1))
            jacobian[:, :size, 0] = np.column_stack(list(own_columns(sample, tastes)))
            by_case = self._curvature(utility, params, jacobian, size)[1]
            terms = terms._replace(curvature=by_person(by_case))
        return terms
