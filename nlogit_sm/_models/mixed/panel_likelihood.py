"""The simulated likelihood of a mixed logit, with its exact score and Hessian.

For each draw, a person's coefficient on a column is the sum of that column's parameters, each times
1 or a draw, or is the exponential of that sum. The errors' parameters are further columns.
In willingness-to-pay space, utility is the price's coefficient times (the other terms less price).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._data.sample import Sample
from ..._messages import check_cells
from ..._numerics.arrays import (
    Array,
    log_total,
    n_pairs,
    offsets_of,
    pair_places,
    pair_products,
    ranges,
)
from ..._numerics.draws import Draws, Points
from ..._numerics.likelihood import Evaluation
from ..._parts.mixing import Kernel, PointTerms
from .centring import Centres
from .distributions import STANDARD
from .transport import Cells, Moments, Still

# The most numbers that one working array holds, so that memory does not grow with the draws.
_CELLS = 400_000

_BATCH = 128  # draws that a block of people should be able to take at once

LARGEST_LOG = 150.0  # its square still fits in a float

_NOTHING = np.zeros(0)

# Draws are kept between evaluations while they take under about 200 MB, and else made again.
_KEPT_DRAWS = 25_000_000


@dataclass(frozen=True, eq=False)
class RandomTerms:
    cells: Cells
    exponential: Array  # by column of utility
    distributions: tuple[str, ...]  # by dimension
    draws: Draws
    centres: Centres | None = None
    price: int | None = None  # its column, in willingness-to-pay space
    n_params: int = 0  # of the errors

    def points(self, people: Array, draws: slice = slice(None)) -> Points:
        """These people's draws, where they were centred."""
        uniform = self.draws.uniform(self.draws.shifts(people), draws)
        if self.centres is None:
            return Points(self.standard(uniform), _NOTHING, 0.0)
        centres, first = self.centres.take(people), draws.start or 0
        normal, log_weight = centres.place(special.ndtri(uniform), first, self.draws.number)
        standard = np.ones((len(people), len(self.distributions) + 1, normal.shape[2]))
        standard[:, :-1] = normal
        for dimension in np.flatnonzero(~self.cells.is_normal):
            quantile = STANDARD[self.distributions[dimension]]
            standard[:, dimension] = quantile(special.ndtr(normal[:, dimension]))
        return Points(standard, normal, log_weight)

    def standard(self, uniform: Array) -> Array:
        """By person, dimension and draw, with a last dimension of ones."""
        result = np.ones((len(uniform), len(self.distributions) + 1, uniform.shape[2]))
        for dimension, name in enumerate(self.distributions):
            result[:, dimension] = STANDARD[name](uniform[:, dimension])
        return result

    def loadings(self, params: Array) -> Array:
        """By column and multiplier."""
        loadings = np.zeros((len(self.exponential) + self.n_params, len(self.distributions) + 1))
        loadings[self.cells.column, self.cells.source] = params
        return loadings

    def at(self, kernel: Kernel, loadings: Array, standard: Array, order: int) -> PointTerms:
        """With derivatives by each column's sum, before any exponential."""
        size, logs = len(self.exponential), np.flatnonzero(self.exponential).tolist()
        coefficients = loadings[:size] @ standard
        for k in logs:
            np.exp(np.minimum(coefficients[:, k], LARGEST_LOG), out=coefficients[:, k])
        if self.price is None:
            terms = kernel.at(coefficients, loadings[size:, -1], order)
        else:
            terms = _in_money(kernel, coefficients, loadings[size:, -1], self.price, order)
        for k in logs if order else ():
            _rescale(terms, k, coefficients[:, k])
            if order == 2:
                terms.curvature[:, n_pairs(k + 1) - 1] += terms.slope[:, k]
        return terms


def _rescale(terms: PointTerms, column: int, factor: Array) -> None:
    terms.slope[:, column] *= factor
    if terms.curvature.size:
        places = pair_places(terms.slope.shape[1])[column]
        for place in (*places, places[column]):
            terms.curvature[:, place] *= factor


def _in_money(
    kernel: Kernel, coefficients: Array, params: Array, price: int, order: int
) -> PointTerms:
    scale, values, size = coefficients[:, price], coefficients.copy(), coefficients.shape[1]
    values[:, price] = -1.0
    terms = kernel.at(values * scale[:, None], params, order)
    if not order:
        return terms
    _, slope, curvature = terms
    places, others = pair_places(slope.shape[1]), [k for k in range(size) if k != price]
    if order == 2:
        along = np.einsum("pjkr,pkr->pjr", curvature[:, places[:, :size]], values)
        along[:, price] = np.einsum("pkr,pkr->pr", along[:, :size], values)
        curvature[:, places[price]] = along
    slope[:, price], by_effect = np.einsum("pkr,pkr->pr", slope[:, :size], values), slope[:, others]
    for k in others:
        _rescale(terms, k, scale)
    if order == 2:
        curvature[:, places[price, others]] += by_effect
    return terms


class _Integral(NamedTuple):
    """The log likelihood and score by person, and the weighted sum of the Hessians."""

    value: Array
    score: Array = _NOTHING
    hessian: Array = _NOTHING


class PanelBlock:
    """Some people. ``weight`` is by person, and ``batch`` draws are taken at once."""

    def __init__(
        self,
        terms: RandomTerms,
        kernel: Kernel,
        people: Array,
        weight: Array,
        batch: int,
        keep_draws: bool,
    ) -> None:
        self._terms, self._kernel, self.people, self._weight = terms, kernel, people, weight
        self._batch, self._keep_draws = batch, keep_draws
        self._last: tuple[Array, int, _Integral] | None = None

    def _fresh_draws(self) -> Iterator[Points]:
        for start in range(0, self._terms.draws.number, self._batch):
            yield self._terms.points(self.people, slice(start, start + self._batch))

    @cached_property
    def _kept_draws(self) -> list[Points]:
        return [points._replace(normal=_NOTHING) for points in self._fresh_draws()]

    def posterior(self, params: Array) -> tuple[Array, Array, Array, Array]:
        """The centred draws, their posterior weights, log likelihoods and scores by column."""
        loadings, parts = self._terms.loadings(params), []
        for standard, normal, log_weight in self._fresh_draws():
            value, slope, _ = self._terms.at(self._kernel, loadings, standard, 1)
            parts.append((normal, log_weight, value, slope))
        normal, log_weight, value, slope = (
            np.concatenate(x, axis=-1) for x in zip(*parts, strict=True)
        )
        return normal, log_total(value + log_weight)[1], value, slope

    def _integral(self, params: Array, order: int) -> _Integral:
        """Values, scores and the Hessian are often asked for in turn, at one point."""
        last = self._last
        if last is None or last[1] < order or not np.array_equal(last[0], params):
            last = self._last = params.copy(), order, self._integrate(params, order)
        return last[2]

    def _integrate(self, params: Array, order: int) -> _Integral:
        terms, loadings = self._terms, self._terms.loadings(params)
        transport = Still(terms.cells)
        if terms.centres is not None:
            transport = terms.centres.take(self.people).transport(terms.cells, loadings)
        total: Array = np.full(len(self.people), -np.inf)
        means: list[Array] = []
        for standard, _, log_weight in (
            self._kept_draws if self._keep_draws else self._fresh_draws()
        ):
            moved, log_density = transport.move(standard)
            value, slope, curvature = terms.at(self._kernel, loadings, moved, order)
            mass, posterior = log_total(value + (log_weight + log_density))
            total, found = np.logaddexp(total, mass), []
            if order:
                weighted = standard * posterior[:, None]
                found = [each @ weighted.transpose(0, 2, 1) for each in (slope, standard)]
            if order == 2:
                scores = transport.scores(slope, standard, moved)
                found.append((scores * posterior[:, None]) @ scores.transpose(0, 2, 1))
                found.append(curvature @ pair_products(weighted, standard).transpose(0, 2, 1))
            share = np.exp(mass - total)[:, None, None]
            means = (
                [a + share * (b - a) for a, b in zip(means, found, strict=True)] if means else found
            )
        # Importance weights average 1 only on the whole, so a certain choice can overshoot.
        value = np.minimum(total + transport.log_jacobian - np.log(terms.draws.number), 0.0)
        if not order:
            return _Integral(value)
        moments, weight, hessian = Moments(*means), self._weight, _NOTHING
        score = transport.mean_score(moments)
        if order == 2:
            hessian = np.tensordot(weight, moments.scores, 1) - (score.T * weight) @ score
            hessian += transport.mean_hessian(moments, weight)
        return _Integral(value, score + transport.jacobian_slope, hessian)

    def contributions(self, params: Array) -> Array:
        return self._weight * self._integral(params, 0).value

    def scores(self, params: Array) -> Array:
        return self._weight[:, None] * self._integral(params, 1).score

    def evaluate(self, params: Array, order: int) -> Evaluation:
        (value, score, hessian), weight = self._integral(params, order), self._weight
        gradient = weight @ score if order else _NOTHING
        return Evaluation(
            float(weight @ value), gradient, hessian.copy() if order == 2 else _NOTHING
        )


def panel_blocks(
    sample: Sample, person: Array, terms: RandomTerms, kernel: Callable[[Sample, Array], Kernel]
) -> tuple[list[PanelBlock], Array]:
    """People of like size side by side, and the order that this puts them in.

    ``person`` numbers each case's person from 0.
    """
    sets, counts, draws = sample.sets, np.bincount(person), terms.draws
    check_cells("the mixed logit's design", sets.n_rows, len(terms.exponential))
    by_person, first = np.argsort(person, kind="stable"), offsets_of(counts)[:-1]
    widths = np.maximum.reduceat(sets.sizes[by_person], first)
    order, size = np.lexsort((widths, counts)), len(terms.exponential) + terms.n_params
    # The numbers that one draw of a person takes in the largest working array.
    load = np.maximum(
        counts * np.maximum(widths, size), max(n_pairs(size), len(terms.cells.column))
    )
    keep_draws = len(counts) * draws.number * (draws.dimensions + 2) <= _KEPT_DRAWS
    cuts = np.cumsum(load[order]) * min(draws.number, _BATCH) // _CELLS
    blocks = []
    for people in np.split(order, np.flatnonzero(np.diff(cuts)) + 1):
        part = sample.take(by_person[ranges(first[people], counts[people])])
        who, starts = (
            np.repeat(np.arange(len(people)), counts[people]),
            offsets_of(counts[people])[:-1],
        )
        batch = 2 ** max(round(np.log2(_CELLS / (len(people) * load[people].max()))), 4)
        own = kernel(part, who), part.people[starts], part.weight[starts]
        blocks.append(PanelBlock(terms, *own, batch, keep_draws))
    return blocks, order
