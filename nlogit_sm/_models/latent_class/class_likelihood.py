"""The likelihood of latent classes, with its exact score and Hessian."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..._data.sample import Sample
from ..._numerics.arrays import Array, gram, log_total, pair_places, run_starts
from ..._numerics.choice_sets import Groups
from ..._numerics.likelihood import Evaluation
from ..._parts.mixing import Kernel


class ClassTerms(NamedTuple):
    """One class's score by (person, slot), and its Hessian summed with a weight for each person."""

    slots: Array
    score: Array
    hessian: Callable[[Array], Array]


class WithinClasses(Protocol):
    def at(self, params: Array, order: int) -> tuple[Array, Iterator[ClassTerms]]:
        """Log likelihoods by (person, class), and each class's derivatives."""


class LogitWithinClasses:
    """``slots`` has the parameter of each (column, class). A person's cases are neighbours."""

    def __init__(self, sample: Sample, person: Array, slots: Array) -> None:
        self._design, self._offset = (
            sample.sets.differences(sample.design.matrix()),
            sample.design.offset,
        )
        self._outcome, self._slots = sample.observed, slots
        self._cases, self._people = sample.sets.groups, Groups(run_starts(person), person)
        self._choices = self._cases.total(self._outcome)
        self._chosen = self._people.total(self._cases.total(self._outcome[:, None] * self._design))

    def at(self, params: Array, order: int) -> tuple[Array, Iterator[ClassTerms]]:
        probs, loglikes = [], []
        for utility in params[self._slots].T @ self._design.T + self._offset:
            log_prob, prob, _ = self._cases.softmax(utility)
            probs.append(prob)
            loglikes.append(self._people.total(self._cases.total(self._outcome * log_prob)))
        return np.column_stack(loglikes), map(self._terms, self._slots.T, probs)

    def _terms(self, slots: Array, prob: Array) -> ClassTerms:
        means = self._cases.summing(prob) @ self._design

        def hessian(weight: Array) -> Array:
            by_case = self._people.spread(weight) * self._choices
            return gram(means, by_case) - gram(self._design, self._cases.spread(by_case) * prob)

        score = self._chosen - self._people.total(self._choices[:, None] * means)
        return ClassTerms(slots, score, hessian)


class KernelWithinClasses(NamedTuple):
    """With errors that have parameters, which are the last and are common to all classes."""

    kernel: Kernel
    n_people: int
    slots: Array
    n_params: int

    def at(self, params: Array, order: int) -> tuple[Array, Iterator[ClassTerms]]:
        own = np.arange(len(params) - self.n_params, len(params))
        coefficients = np.broadcast_to(params[self.slots], (self.n_people, *self.slots.shape))
        found = self.kernel.at(coefficients, params[own], order)

        def terms(c: int) -> ClassTerms:
            slots = np.append(self.slots[:, c], own)
            places = pair_places(len(slots))
            return ClassTerms(
                slots, found.slope[:, :, c], lambda w: (w @ found.curvature[:, :, c])[places]
            )

        return found.value, map(terms, range(self.slots.shape[1]))


@dataclass(eq=False)
class ClassBlock:
    """Whole people. ``trait_slots`` has the parameter of each (trait, class), -1 for the base."""

    within: WithinClasses
    traits: Array
    weight: Array
    trait_slots: Array

    def _posterior(self, params: Array, loglikes: Array) -> tuple[Array, Array, Array]:
        """By person: the prior, the log likelihood and the posterior."""
        odds = self.traits @ np.append(params, 0.0)[self.trait_slots]
        total, prior = log_total(odds)
        value, posterior = log_total(loglikes + odds - total[:, None])
        return prior, np.minimum(value, 0.0), posterior

    def derivatives(
        self, params: Array, order: int, given: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """Each person's value and score, and the two terms of the Hessian.

        The first is its value if classes were observed, as EM takes it. The second is the
        information lost by not observing them. ``given`` replaces the posterior.
        """
        loglikes, classes = self.within.at(params, order)
        prior, value, posterior = self._posterior(params, loglikes)
        posterior, size = posterior if given is None else given, len(params)
        scores = np.zeros((len(value), size + 1))
        complete, lost = np.zeros((2, size + 1, size + 1))
        by_trait = self.traits[:, :, None] * prior[:, None]
        for c, (slots, score, hessian) in enumerate(classes):
            own = np.zeros((len(value), size + 1))
            own[:, slots] = score
            own[:, self.trait_slots] = -by_trait
            own[:, self.trait_slots[:, c]] += self.traits
            scores += posterior[:, c, None] * own
            if order == 2:
                weight = self.weight * posterior[:, c]
                complete[np.ix_(slots, slots)] += hessian(weight)
                lost += gram(own, weight)
        if order == 2:
            lost -= gram(scores, self.weight)
            free = self.trait_slots[:, 1:]
            cells = np.ix_(free.ravel(), free.ravel())
            complete[cells] += gram(by_trait[:, :, 1:].reshape(len(value), -1), self.weight)
            for slots, share in zip(free.T, prior.T[1:], strict=True):
                complete[np.ix_(slots, slots)] -= gram(self.traits, self.weight * share)
        scores = self.weight[:, None] * scores[:, :-1]
        return self.weight * value, scores, complete[:-1, :-1], lost[:-1, :-1]

    def contributions(self, params: Array) -> Array:
        return self.weight * self._posterior(params, self.within.at(params, 0)[0])[1]

    def scores(self, params: Array) -> Array:
        return self.derivatives(params, 1)[1]

    def evaluate(self, params: Array, order: int) -> Evaluation:
        if not order:
            return Evaluation(self.contributions(params).sum())
        values, scores, complete, lost = self.derivatives(params, order)
        found = Evaluation(values.sum(), scores.sum(axis=0))
        return found._replace(hessian=complete + lost) if order == 2 else found


@dataclass(frozen=True)
class MoneyMap:
    """From parameters in willingness-to-pay space to each class's coefficients, then the rest.

    ``slots`` has the parameter of each (column, class). The price's multiplies the others.
    """

    slots: Array
    price: int

    def _values(self, params: Array) -> Array:
        values = params[self.slots]
        values[self.price] = -1.0
        return values

    def __call__(self, params: Array) -> Array:
        coefficients = self._values(params) * params[self.slots[self.price]]
        return np.append(coefficients, params[self.slots.max() + 1 :])

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """For each coefficient: its own parameter, its class's scale, and whether they differ."""
        own, scale = self.slots.ravel(), np.tile(self.slots[self.price], len(self.slots))
        return own, scale, own != scale

    def jacobian(self, params: Array) -> Array:
        (own, scale, is_value), first = self._pairs, self.slots.max() + 1
        slope, rows = np.zeros((len(own), len(params))), np.arange(len(own))
        slope[rows, own] = params[scale] * is_value
        slope[rows, scale] += self._values(params).ravel()
        return np.vstack([slope, np.eye(len(params))[first:]])

    def curvature(self, params: Array, gradient: Array) -> Array:
        (own, scale, is_value), cross = self._pairs, np.zeros((len(params), len(params)))
        np.add.at(cross, (own, scale), gradient[: len(own)] * is_value)
        return cross + cross.T
