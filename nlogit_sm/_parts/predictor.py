"""What a model predicts, as means over the support points of its tastes, or as draws."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._data.sample import Sample
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Quantity
from .._numerics.threads import map_blocks, sum_blocks
from ..exceptions import SpecificationError
from .errors import Probabilities
from .mixing import Mixture, Tastes
from .specification import Specification

# The most numbers that one working array holds, with its derivatives.
_CELLS = 500_000

_Result = TypeVar("_Result")


class Predictor:
    """One block of cases at some parameters. Dual parameters give dual results.

    ``span`` is where the block's cases stand in the whole sample.
    """

    def __init__(
        self,
        spec: Specification,
        sample: Sample,
        params: Quantity,
        span: slice | None = None,
        tastes: Tastes | None = None,
    ) -> None:
        self.spec, self.params, self.span = spec, params, span or slice(0, sample.sets.n_cases)
        self.sample = sample if span is None else sample.take(span)
        self.rows = slice(*sample.sets.offsets[[self.span.start, self.span.stop]])
        self._utility, self._tastes = spec.utility.on(self.sample), tastes

    @cached_property
    def tastes(self) -> Tastes:
        return self._tastes or self.spec.mixing.tastes(
            self.spec.taste_params(self.params), self.sample
        )

    def at(self, tastes: Tastes) -> Predictor:
        return Predictor(self.spec, self.sample, self.params, tastes=tastes)

    def in_scenario(self, sample: Sample) -> Predictor:
        """The same cases and tastes, with other rows or values."""
        return Predictor(self.spec, sample, self.params, tastes=self.tastes)

    def of_population(self, coefficients: list[int], purpose: str) -> Predictor:
        """At points that give the "mean", "moments", "percentiles" or "extremes" of these."""
        if purpose == "mean":
            return self.at_mean_tastes()
        own = self.spec.taste_params(self.params)
        return self.at(self.spec.mixing.population(own, self.sample, coefficients, purpose))

    def at_mean_tastes(self) -> Predictor:
        return self.at(
            self.spec.mixing.mean_tastes(self.spec.taste_params(self.params), self.sample)
        )

    @cached_property
    def utility(self) -> Quantity:
        utility = self.sample.design.plus_offset(self._utility.value(self.tastes))
        return self.spec.with_quality(utility, self.sample, self.params, self.utility_slope)

    def utility_slope(self, direction: Array) -> Quantity:
        slope = self._utility.slope(self.tastes, direction)
        return self.sample.design_of(direction).plus_offset(slope)

    @cached_property
    def by_point(self) -> Probabilities:
        components = self.tastes.components
        at = self.spec.errors.on(components.for_errors(self.sample) if components else self.sample)
        return at(self.utility, self.spec.error_params(self.params))

    @cached_property
    def _case_weights(self) -> Quantity:
        weight = dual.exp(self.tastes.log_weight)
        return weight if weight.shape == (1, 1) else dual.take(weight, self.tastes.person)

    @cached_property
    def weights(self) -> Quantity:
        """Of each point, by row or for all rows."""
        weight = self._case_weights
        return weight if weight.shape == (1, 1) else self.sample.sets.groups.spread(weight)

    def mean(self, by_point: Quantity, by_case: bool = False) -> Quantity:
        if by_point.shape[1] == 1:
            return dual.sum_columns(by_point)
        weight = self._case_weights if by_case else self.weights
        if weight.shape == (1, 1):
            return dual.sum_columns(by_point) * dual.sum_columns(weight)
        return dual.sum_columns(by_point * weight)

    @cached_property
    def prob(self) -> Quantity:
        return self.mean(self.by_point.prob)

    def prob_in_sample(self) -> Quantity:
        """Given how the sample was drawn, as the likelihood has it."""
        if (correction := self.sample.correction) is None:
            return self.prob
        return self.sample.sets.groups.softmax(self.log_prob() + correction)[1]

    def log_prob(self, level: int = 0) -> Quantity:
        """Of each row, or of its nest at some level."""
        found = self.by_point
        log_prob = found.log_prob_of_nest(level) if level else found.log_prob
        is_one_point = log_prob.shape[1] == 1
        return self.mean(log_prob) if is_one_point else dual.log(self.mean(dual.exp(log_prob)))

    def posterior(self, level: int = 0) -> Quantity:
        """Each point's part of a row's probability, or of its nest's."""
        found = self.by_point
        if self.utility.shape[1] == 1:
            return np.ones((self.sample.sets.n_rows, 1))
        prob = dual.exp(found.log_prob_of_nest(level)) if level else found.prob
        scale = 1 / (dual.as_column(self.mean(prob)) + 1e-150)
        return prob * (scale * self.weights)

    def weight_slope(self, direction: Array) -> Quantity | None:
        """How the log weights on each row move with the variables."""
        own = self.spec.taste_params(self.params)
        slope = self.spec.mixing.weight_slope(own, self.sample, direction)
        return None if slope is None else self.sample.sets.groups.spread(slope)


def _spans(
    spec: Specification, sample: Sample, params: Quantity, n_points: int | None = None
) -> list[slice]:
    width = (n_points or spec.mixing.n_points) * (dual.n_directions(params) + 1)
    return spec.utility.blocks(sample, min(spec.errors.block_rows, _CELLS // width))


def map_predictors(
    spec: Specification,
    sample: Sample,
    params: Quantity,
    work: Callable[[Predictor], _Result],
    n_points: int | None = None,
) -> list[_Result]:
    spans = _spans(spec, sample, params, n_points)
    return map_blocks(lambda span: work(Predictor(spec, sample, params, span)), spans)


def sum_predictors(
    spec: Specification, sample: Sample, params: Quantity, work: Callable[[Predictor], _Result]
) -> _Result:
    spans = _spans(spec, sample, params)
    return sum_blocks(lambda span: work(Predictor(spec, sample, params, span)), spans)


def by_row(
    spec: Specification, sample: Sample, params: Quantity, work: Callable[[Predictor], Quantity]
) -> Array:
    result = np.empty(sample.sets.n_rows)

    def fill(block: Predictor) -> None:
        result[block.rows] = dual.value_of(work(block))

    map_predictors(spec, sample, params, fill)
    return result


def refuse_without_probabilities(spec: Specification, sample: Sample, params: Array) -> None:
    with np.errstate(all="ignore"):
        prob = dual.value_of(Predictor(spec, sample, params, _spans(spec, sample, params)[0]).prob)
    if not np.isfinite(prob).any():
        raise SpecificationError("The model has no probabilities at these parameters.")


def simulate(spec: Specification, sample: Sample, params: Array, rng: np.random.Generator) -> Array:
    """Each person gets tastes, and then makes as many choices as were observed."""
    if sample.outcome is None and (spec.design_info.kind == "counts" or spec.design_info.censored):
        raise SpecificationError(
            "The outcome says how many choices each case makes, or within which group, so this "
            "model needs one to simulate. Give the formula any outcome that has those right."
        )
    tastes = spec.mixing.draw(spec.taste_params(params), sample, rng)
    refuse_without_probabilities(spec, sample, params)
    found = Predictor(spec, sample, params, tastes=tastes).by_point
    if spec.design_info.kind != "counts":
        return spec.logit_errors.simulate(found, rng)
    if (sample.observed % 1).any():
        raise SpecificationError(
            "Shares cannot be simulated, since the number of choices behind them is unknown. "
            "Use counts as the outcome, or predict() for the expected shares."
        )
    sets, prob = sample.sets, dual.value_of(found.prob)[:, 0]
    if isinstance(spec.mixing, Mixture) and spec.mixing.has_choosers:  # each has their own tastes
        prob = by_row(spec, sample, params, lambda block: dual.exp(block.log_prob()))
    totals, outcome = sets.total(sample.observed).astype(np.int64), np.zeros(sets.n_rows)
    for size in np.unique(sets.sizes):
        cases = np.flatnonzero(sets.sizes == size)
        rows = sets.starts[cases, None] + np.arange(size)
        outcome[rows] = rng.multinomial(
            totals[cases], prob[rows] / prob[rows].sum(1, keepdims=True)
        )
    return outcome
