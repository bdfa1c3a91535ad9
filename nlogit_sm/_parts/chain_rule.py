"""The log likelihood of any utility, errors and mixing, by the chain rule through the three."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._numerics import dual
from .._numerics.arrays import Array, first_of_each, log_total, sum_by
from .._numerics.likelihood import BlockSum, Evaluation, Likelihood
from .._numerics.threads import map_blocks
from .errors import LogLikelihood
from .logit_errors import centred_values
from .mixing import Mixture, Tastes
from .specification import Specification

# The most numbers that one working array holds.
_CELLS = 150_000


def likelihood_of(spec: Specification, sample: Sample, sizes: Array) -> Likelihood:
    """With an exact Hessian where a part has one, and else with differences of the score."""
    if (exact := _exact_likelihood(spec, sample)) is not None:
        return exact
    blocks = [_Block(spec, part) for part in blocks_of_people(spec, sample)]
    return BlockSum(blocks, steps=lambda params: spec.utility.score_steps(params, sizes))


def _exact_likelihood(spec: Specification, sample: Sample) -> Likelihood | None:
    """Each kernel is for one combination of parts, and needs a design."""
    is_logit = spec.is_logit_on_stages(sample)
    if isinstance(spec.mixing, Mixture) and is_logit and not spec.design_info.features.is_raw:
        return spec.mixing.logit_likelihood(*spec.logit_errors.stages(sample), spec.utility.price)
    can = spec.is_on_design and (is_logit or sample.correction is None)
    return spec.errors.exact_likelihood(sample) if can else None


def blocks_of_people(spec: Specification, sample: Sample) -> list[Sample]:
    """Whole people, in order of appearance."""
    rows = min(spec.errors.block_rows, _CELLS // spec.mixing.n_points)
    person, blocks = spec.mixing.people(sample), spec.utility.blocks(sample, rows)
    if person is None:
        return list(map(sample.take, blocks))
    return sample.blocks_of_people(person, blocks)


class Posterior(NamedTuple):
    """By person: the support points, their weights given the choices, and the log likelihood."""

    tastes: Tastes
    weight: Array
    loglike: Array


def posteriors(
    spec: Specification, sample: Sample, params: Array, work: Callable[[Posterior], Array]
) -> Array:
    """What ``work`` makes of each block of people, with a row for each in order of appearance."""
    parts = blocks_of_people(spec, sample)
    return np.concatenate(map_blocks(lambda part: work(posterior(spec, part, params)), parts))


def posterior(spec: Specification, block: Sample, params: Array) -> Posterior:
    return _Block(spec, block).integrate(params)[0]


class _Block:
    """Some people. Each one's likelihood is a weighted sum over the support points."""

    def __init__(self, spec: Specification, sample: Sample) -> None:
        if spec.errors.level_cancels:
            sample = replace(sample, values=centred_values(sample))
        self._spec, self._sample = spec, sample
        self._utility, self._loglike = spec.utility.on(sample), spec.errors.loglike_on(sample)
        person = spec.mixing.people(sample)
        first = slice(None) if person is None else first_of_each(person)
        self._weight = sample.weight[first]

    def integrate(
        self, params: Array, with_scores: bool = False
    ) -> tuple[Posterior, LogLikelihood]:
        spec = self._spec
        tastes = spec.mixing.tastes_to_fit(spec.taste_params(params), self._sample)
        utility = dual.value_of(self._sample.design.plus_offset(self._utility.value(tastes)))
        found = self._loglike(utility, spec.error_params(params), with_scores)
        by_point = sum_by(found.value, tastes.person, tastes.n_people) + tastes.log_weight
        value, weight = log_total(by_point)
        return Posterior(tastes, weight, np.minimum(value, 0.0)), found

    def _by_person(self, params: Array, with_scores: bool) -> tuple[Array, Array]:
        spec, sample = self._spec, self._sample
        (tastes, posterior, value), found = self.integrate(params, with_scores)
        own, person, n_people = spec.taste_params(params), tastes.person, tastes.n_people
        if not with_scores:
            return self._weight * value, np.zeros(0)
        by_utility = found.by_utility * posterior[person[sample.sets.case]]
        by_taste = self._utility.gradient(tastes, by_utility)
        by_errors = np.einsum("ikr,ir->ik", found.by_parameter, posterior[person])
        by_mixing = spec.mixing.gradient(own, sample, tastes, by_taste, posterior)
        scores = np.hstack([by_mixing, sum_by(by_errors, person, n_people)])
        return self._weight * value, self._weight[:, None] * scores

    def contributions(self, params: Array) -> Array:
        return self._by_person(params, False)[0]

    def scores(self, params: Array) -> Array:
        return self._by_person(params, True)[1]

    def evaluate(self, params: Array, order: int) -> Evaluation:
        values, scores = self._by_person(params, order > 0)
        return Evaluation(values.sum(), scores.sum(axis=0) if order else scores)
