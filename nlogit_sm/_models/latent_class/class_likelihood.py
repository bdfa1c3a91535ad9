"""The likelihood of a latent class logit, with its exact Hessian and the curvature for EM."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numerics.arrays import Array, gram, log_total
from ..._numerics.choice_sets import Groups
from ..._numerics.likelihood import Evaluation


@dataclass(eq=False)
class ClassBlock:
    """Whole people, each with neighbouring cases.

    ``slots`` has the parameter of each (column, class), and ``trait_slots`` that of each
    (trait, class), with -1 for the base class.
    """

    design: Array
    outcome: Array
    cases: Groups  # of rows
    people: Groups  # of cases
    traits: Array
    weight: Array
    slots: Array
    trait_slots: Array
    offset: Array | float = 0.0

    @cached_property
    def _choices(self) -> Array:
        return self.cases.total(self.outcome)

    @cached_property
    def _chosen(self) -> Array:
        return self.people.total(self.cases.total(self.outcome[:, None] * self.design))

    def _posterior(self, params: Array) -> tuple[Array, Array, Array, Array]:
        """Probabilities by (class, row), then by person the prior, log likelihood and posterior."""
        probs, loglikes = [], []
        for utility in params[self.slots].T @ self.design.T + self.offset:
            log_prob, prob, _ = self.cases.softmax(utility)
            probs.append(prob)
            loglikes.append(self.people.total(self.cases.total(self.outcome * log_prob)))
        odds = self.traits @ np.append(params, 0.0)[self.trait_slots]
        total, prior = log_total(odds)
        value, posterior = log_total(np.column_stack(loglikes) + odds - total[:, None])
        return np.array(probs), prior, np.minimum(value, 0.0), posterior

    def derivatives(
        self, params: Array, order: int, given: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """Each person's value and score, and the two terms of the Hessian.

        The first is its value if classes were observed, as EM takes it. The second is the
        information lost by not observing them. ``given`` replaces the posterior.
        """
        probs, prior, value, posterior = self._posterior(params)
        posterior, size = posterior if given is None else given, len(params)
        scores, complete, lost = (
            np.zeros((len(value), size + 1)),
            *np.zeros((2, size + 1, size + 1)),
        )
        by_trait = self.traits[:, :, None] * prior[:, None]
        for c, prob in enumerate(probs):
            means, slots = self.cases.summing(prob) @ self.design, self.slots[:, c]
            own = np.zeros((len(value), size + 1))
            own[:, slots] = self._chosen - self.people.total(self._choices[:, None] * means)
            own[:, self.trait_slots] = -by_trait
            own[:, self.trait_slots[:, c]] += self.traits
            scores += posterior[:, c, None] * own
            if order == 2:
                weight = self.weight * posterior[:, c]
                by_case = self.people.spread(weight) * self._choices
                information = gram(self.design, self.cases.spread(by_case) * prob)
                complete[np.ix_(slots, slots)] -= information - gram(means, by_case)
                lost += gram(own, weight)
        if order == 2:
            lost -= gram(scores, self.weight)
            free = self.trait_slots[:, 1:]
            cells = np.ix_(free.ravel(), free.ravel())
            complete[cells] += gram(by_trait[:, :, 1:].reshape(len(value), -1), self.weight)
            for slots, share in zip(free.T, prior.T[1:], strict=True):
                complete[np.ix_(slots, slots)] -= gram(self.traits, self.weight * share)
        return (
            self.weight * value,
            self.weight[:, None] * scores[:, :-1],
            complete[:-1, :-1],
            lost[:-1, :-1],
        )

    def contributions(self, params: Array) -> Array:
        return self.weight * self._posterior(params)[2]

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
    """From parameters in willingness-to-pay space to each class's coefficients, then membership.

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
