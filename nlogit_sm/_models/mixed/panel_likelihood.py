"""The simulated likelihood of a mixed logit on panels, with its exact score and Hessian.

A person's coefficient on column k is, for each draw, b_k = sum of params[p] * multiplier[p] over
the parameters of that column, or the exponential of that sum. A multiplier is 1 or a draw.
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
from ..._numerics.arrays import Array, offsets_of, ranges
from ..._numerics.draws import Draws, Points
from ..._numerics.likelihood import Evaluation
from .centring import Centres
from .distributions import STANDARD

# The most numbers that one working array holds, so that memory does not grow with the draws.
CELLS = 150_000

LARGEST_LOG = 150.0  # its square still fits in a float

_NOTHING = np.zeros(0)

# Draws are kept between evaluations while they take under about 200 MB, and else made again.
_KEPT_DRAWS = 25_000_000

Columns = Callable[[Sample], Array]


@dataclass(frozen=True, eq=False)
class RandomTerms:
    column: Array  # by parameter
    source: Array  # by parameter: the dimension of its draw, or -1 for the multiplier 1
    exponential: Array  # by column
    distributions: tuple[str, ...]  # by dimension
    draws: Draws
    centres: Centres | None = None
    price: int | None = None  # its column, in willingness-to-pay space

    def points(self, people: Array, draws: slice = slice(None)) -> Points:
        """These people's draws."""
        uniform = self.draws.uniform(self.draws.shifts(people), draws)
        if self.centres is None:
            return Points(people, self.standard(uniform), _NOTHING, 0.0)
        normal, log_weight = self.centres.take(people).place(special.ndtri(uniform))
        standard = np.ones((len(people), len(self.distributions) + 1, normal.shape[2]))
        standard[:, :-1] = normal
        for dimension, name in enumerate(self.distributions):
            if STANDARD[name] is not special.ndtri:
                standard[:, dimension] = STANDARD[name](special.ndtr(normal[:, dimension]))
        return Points(people, standard, normal, log_weight)

    def standard(self, uniform: Array) -> Array:
        """By person, dimension and draw, with a last dimension of ones."""
        result = np.ones((len(uniform), len(self.distributions) + 1, uniform.shape[2]))
        for dimension, name in enumerate(self.distributions):
            result[:, dimension] = STANDARD[name](uniform[:, dimension])
        return result

    def coefficients(self, params: Array, standard: Array) -> Array:
        """By person, column and draw."""
        loadings = np.zeros((len(self.exponential), len(self.distributions) + 1))
        loadings[self.column, self.source] = params
        result = loadings @ standard
        result[:, self.exponential] = np.exp(np.minimum(result[:, self.exponential], LARGEST_LOG))
        return result

    def in_money(self, coefficients: Array) -> tuple[Array, Array]:
        """The utility of a unit of money, and each column's value in money."""
        values = coefficients.copy()
        values[:, self.price] = -1.0
        return coefficients[:, self.price][:, None], values

    def effects(self, coefficients: Array) -> Array:
        """What multiplies each column in utility."""
        return coefficients if self.price is None else np.multiply(*self.in_money(coefficients))


class _Sums(NamedTuple):
    """For each person, over some draws: the log of the summed likelihood, and posterior means."""

    log_total: Array
    first: Array
    second: Array


class PanelBlock:
    """People side by side, padded to (people, cases, alternatives).

    ``design`` has the columns last, ``offered`` marks real rows, and ``weight`` is by person.
    """

    def __init__(
        self,
        mixing: RandomTerms,
        design: Array,
        outcome: Array,
        offered: Array,
        people: Array,
        weight: Array,
        keep_draws: bool = False,
        offset: Array | float = 0.0,
    ) -> None:
        self._mixing, self._weight, self._keep_draws = mixing, weight, keep_draws
        self._shape = outcome.shape
        self._design = design.reshape(len(design), -1, design.shape[-1])
        self._chosen = np.einsum("ptj,ptjk->pk", outcome, design)
        self._choices = outcome.sum(axis=2)
        # A padded case keeps one row, so that its sum is not empty. It has no choices.
        offered = offered | (
            ~offered.any(axis=2, keepdims=True) & (np.arange(offered.shape[2]) == 0)
        )
        shift = np.where(offered, offset, -np.inf)
        self._shift = shift[..., None] if shift.any() else None
        counts = outcome.reshape(len(outcome), -1)
        picks = np.argsort(counts == 0, axis=1, kind="stable")[:, : (counts != 0).sum(axis=1).max()]
        self._counts = np.take_along_axis(counts, picks, axis=1)
        self._picks = np.arange(len(picks))[:, None], np.where(self._counts != 0, picks, 0)
        self._people = people

    def _fresh_draws(self) -> Iterator[tuple[Array, Array | float]]:
        mixing, (n, cases, size) = self._mixing, self._shape
        batch = max(CELLS // (n * cases * max(size, len(mixing.exponential))), 16)
        for start in range(0, mixing.draws.number, batch):
            points = mixing.points(self._people, slice(start, start + batch))
            yield points.standard, points.log_weight

    @cached_property
    def _kept_draws(self) -> list[tuple[Array, Array | float]]:
        return list(self._fresh_draws())

    def _logits(self, params: Array) -> Iterator[tuple[Array, ...]]:
        """By batch: standard draws, coefficients, probabilities and log likelihoods."""
        for standard, log_weight in self._kept_draws if self._keep_draws else self._fresh_draws():
            coefficients = self._mixing.coefficients(params, standard)
            prob = (self._design @ self._mixing.effects(coefficients)).reshape(*self._shape, -1)
            if self._shift is not None:
                prob += self._shift
            top = prob.max(axis=2)
            prob -= top[:, :, None]
            # Taken after the top, so that huge utilities cannot cancel to a positive number.
            flat = prob.reshape(len(prob), -1, prob.shape[-1])
            log_like = np.einsum("pc,pcr->pr", self._counts, flat[self._picks])
            np.exp(prob, out=prob)
            total = prob.sum(axis=2)
            prob *= (1 / total)[:, :, None]
            np.log(total, out=total)
            log_like -= (self._choices[:, None] @ total)[:, 0]
            yield standard, coefficients, prob, log_like + log_weight

    def _integrate(self, params: Array, order: int) -> _Sums:
        total = None
        for standard, coefficients, prob, log_like in self._logits(params):
            top = log_like.max(axis=1, keepdims=True)
            posterior = np.exp(log_like - top)
            mass = posterior.sum(axis=1, keepdims=True)
            posterior /= mass
            first = second = _NOTHING
            if order:
                first, second = self._derivatives(standard, coefficients, prob, posterior, order)
            part = _Sums((top + np.log(mass))[:, 0], first, second)
            total = part if total is None else _merge(total, part)
        assert total is not None
        # Importance weights average 1 only on the whole, so a certain choice can overshoot.
        log_total = np.minimum(total.log_total - np.log(self._mixing.draws.number), 0.0)
        return total._replace(log_total=log_total)

    def _derivatives(
        self, standard: Array, coefficients: Array, prob: Array, posterior: Array, order: int
    ) -> tuple[Array, Array]:
        """Posterior means of each draw's score s, and of its Hessian plus s s'."""
        mixing, (n, cases, size) = self._mixing, self._shape
        column, design = mixing.column, self._design
        choices = np.repeat(self._choices, size, axis=1)[:, None]
        flat, across = prob.reshape(n, cases * size, -1), design.transpose(0, 2, 1)
        by_column = self._chosen[:, :, None] - (across * choices) @ flat
        multiplier = standard[:, mixing.source]
        curved = np.flatnonzero(mixing.exponential[column])
        slope = multiplier.copy() if len(curved) else multiplier
        slope[:, curved] *= coefficients[:, column[curved]]
        by_coefficient = by_column
        if mixing.price is not None:
            scale, values = mixing.in_money(coefficients)
            by_coefficient = by_column * scale
            by_coefficient[:, mixing.price] = (by_column * values).sum(axis=1)
        score = by_coefficient[:, column] * slope
        weighted = score * posterior[:, None]
        if order == 1:
            return weighted.sum(axis=2), _NOTHING
        second = weighted @ score.transpose(0, 2, 1)
        for p in curved:
            same = np.flatnonzero(column == column[p])
            second[:, p, same] += np.einsum("pr,pqr->pq", weighted[:, p], multiplier[:, same])
        if mixing.price is not None:
            # The price's coefficient moves the whole utility, and each other one its own column.
            utility = (design @ values).reshape(prob.shape)
            utility -= (prob * utility).sum(axis=2, keepdims=True)
            covariance = (across * choices) @ (prob * utility).reshape(flat.shape)
            cross, own = by_column - scale * covariance, column == mixing.price
            cross[:, mixing.price] = -0.5 * (covariance * values).sum(axis=1)  # it is added twice
            terms = (slope[:, own] * posterior[:, None]) @ (cross[:, column] * slope).swapaxes(1, 2)
            second[:, own] += terms
            second[:, :, own] += terms.swapaxes(1, 2)
            slope = slope * scale * ~own[:, None]
        # Each draw's logit information, for each pair of columns with i >= j.
        mean = design.reshape(n, cases, size, -1).transpose(0, 1, 3, 2) @ prob
        mean *= np.sqrt(self._choices)[:, :, None, None]
        for i in range(design.shape[2]):
            information = (across[:, : i + 1] * (across[:, i : i + 1] * choices)) @ flat
            information -= np.einsum("ptkr,ptr->pkr", mean[:, :, : i + 1], mean[:, :, i])
            own, lower = np.flatnonzero(column == i), np.flatnonzero(column <= i)
            terms = (slope[:, own] * posterior[:, None]) @ (
                information[:, column[lower]] * slope[:, lower]
            ).transpose(0, 2, 1)
            second[:, own[:, None], lower] -= terms
            below = column[lower] < i
            second[:, lower[below], own[:, None]] -= terms[:, :, below]
        return weighted.sum(axis=2), second

    def contributions(self, params: Array) -> Array:
        return self._weight * self._integrate(params, 0).log_total

    def scores(self, params: Array) -> Array:
        return self._weight[:, None] * self._integrate(params, 1).first

    def evaluate(self, params: Array, order: int) -> Evaluation:
        value, score, second = self._integrate(params, order)
        weight = self._weight
        hessian = (
            np.tensordot(weight, second, 1) - (score.T * weight) @ score if order == 2 else _NOTHING
        )
        return Evaluation(float(weight @ value), weight @ score if order else _NOTHING, hessian)


def _merge(one: _Sums, other: _Sums) -> _Sums:
    log_total = np.logaddexp(one.log_total, other.log_total)
    share = np.exp(other.log_total - log_total)
    means = (
        a + ((b - a).T * share).T if a.size else a for a, b in zip(one[1:], other[1:], strict=True)
    )
    return _Sums(log_total, *means)


class _Group(NamedTuple):
    """Some people's cases, and where each row goes in the padded arrays."""

    part: Sample
    cell: tuple[Array, Array, Array]
    shape: tuple[int, int, int]


class Panels:
    """``person`` numbers each case's person from 0, and None makes each case its own."""

    def __init__(self, sample: Sample, person: Array | None, mixing: RandomTerms) -> None:
        sets = sample.sets
        person = np.arange(sets.n_cases) if person is None else person
        check_cells("the mixed logit's design", sets.n_rows, len(mixing.exponential))
        counts = np.bincount(person)
        by_person, first = np.argsort(person, kind="stable"), offsets_of(counts)[:-1]
        widths = np.maximum.reduceat(sets.sizes[by_person], first)
        self.owner = np.lexsort((widths, counts))
        self._mixing = mixing
        self._keep_draws = (
            len(counts) * mixing.draws.number * (mixing.draws.dimensions + 1) <= _KEPT_DRAWS
        )
        self._groups = []
        for people in self._batches(counts * np.maximum(widths, len(mixing.exponential))):
            cases = by_person[ranges(first[people], counts[people])]
            part = sample.take(cases)
            who = np.repeat(np.arange(len(people)), counts[people])
            when = ranges(0 * people, counts[people])
            cell = part.sets.spread(who), part.sets.spread(when), part.sets.position
            self._groups.append(
                _Group(part, cell, (len(people), counts[people].max(), widths[people].max()))
            )

    def _batches(self, sizes: Array) -> Iterator[Array]:
        load = np.cumsum(sizes[self.owner]) * min(self._mixing.draws.number, 1024) // CELLS
        yield from np.split(self.owner, np.flatnonzero(np.diff(load)) + 1)

    def blocks(self, columns: Columns) -> list[PanelBlock]:
        return [self._block(group, columns, self._keep_draws) for group in self._groups]

    def _block(self, group: _Group, columns: Columns, keep_draws: bool) -> PanelBlock:
        part, values = group.part, columns(group.part)
        design = np.zeros((*group.shape, values.shape[1]))
        outcome, offered = np.zeros(group.shape), np.zeros(group.shape, dtype=bool)
        design[group.cell], outcome[group.cell], offered[group.cell] = values, part.observed, True
        offset = np.zeros(group.shape)
        offset[group.cell] = part.design.offset
        first = np.flatnonzero(group.cell[1][part.sets.starts] == 0)
        terms, people, weight = self._mixing, part.people[first], part.weight[first]
        return PanelBlock(terms, design, outcome, offered, people, weight, keep_draws, offset)
