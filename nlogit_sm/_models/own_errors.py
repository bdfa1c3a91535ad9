"""An error structure that the user writes, with differences for its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from scipy import special

from .._data.sample import Sample
from .._formula.user_code import changed_since_the_fit
from .._messages import check_cells
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Quantity
from .._numerics.likelihood import jacobian
from .._parts.errors import Errors, Probabilities, ProbabilitiesAt
from .._parts.logit_errors import is_logit
from .._parts.part import Parameter, Plan
from .._portable import pack, unpack
from ..exceptions import SpecificationError
from .nonlinear.utility_function import Parameters

_STEP, _TOLERANCE = 1e-4, 1e-6

_MOST_SETS, _HOPELESS = 100, -40.0


class ErrorStructure:
    """The base of an error structure of your own, for `ChoiceModel`.

    Write `parameters` and `probabilities`, and for consumer surplus `logsum`. The package takes the
    derivatives. Both calculations get ``utility``, an array with a row for each case and a column
    for each alternative, in which an unavailable alternative has ``-inf``. They also get
    ``params``, a dict of your own parameters by name. A row must depend on that row alone.

    If every parameter's ``null`` gives the multinomial logit, ``lr_test`` tests against it.

    Examples
    --------
    A logit in which a share of people choose at random:

    >>> import numpy as np, nlogit_sm as nl
    >>> class Lapses(nl.ErrorStructure):
    ...     def parameters(self, alternatives):
    ...         return [nl.Parameter("lapse", start=0.05, null=0, lower=0, upper=1)]
    ...     def probabilities(self, utility, params):
    ...         weight = np.exp(utility - utility.max(axis=1, keepdims=True))
    ...         offered = np.isfinite(utility)
    ...         logit = weight / weight.sum(axis=1, keepdims=True)
    ...         guess = offered / offered.sum(axis=1, keepdims=True)
    ...         return (1 - params["lapse"]) * logit + params["lapse"] * guess

    On choices simulated from it, the fit comes close to the truth:

    >>> price = np.random.default_rng(0).uniform(1, 4, 9000)
    >>> data = {"case": np.arange(9000) // 3, "price": price, "choice": [1, 0, 0] * 3000}
    >>> def make(data):
    ...     return nl.ChoiceModel.from_formula("choice ~ price", data, case="case", errors=Lapses())
    >>> data["choice"] = make(data).simulate({"price": -3, "lapse": 0.2}, seed=0)
    >>> make(data).fit().params.round(1)
    price   -3.4
    lapse    0.2
    dtype: float64
    """

    def parameters(self, alternatives: Sequence[Any]) -> Sequence[Parameter]:
        """Its parameters. ``alternatives`` are the labels of the columns of ``utility``."""
        return []

    def probabilities(self, utility: Array, params: Mapping[str, float]) -> Array:
        """An array of the shape of ``utility``, whose rows sum to 1."""
        raise SpecificationError(f"{type(self).__name__} needs a probabilities method.")

    def logsum(self, utility: Array, params: Mapping[str, float]) -> Array:
        """Each case's expected maximum utility, up to a constant that is the same for every set.

        Under a scale formula, the errors are taken to have the mean of a Gumbel.
        """
        raise SpecificationError(
            f"{type(self).__name__} has no logsum method, so the expected maximum utility and "
            "consumer surplus are not known."
        )


class CustomErrors(Errors):
    level_cancels, can_thin = False, False

    def __init__(self, structure: ErrorStructure, alternatives: Sequence[Any]) -> None:
        if not isinstance(structure, ErrorStructure):
            raise SpecificationError(
                f"errors must be an instance of a subclass of ErrorStructure, not {structure!r}."
            )
        self.structure, self._labels = structure, tuple(alternatives)
        declared = list(structure.parameters(list(alternatives)))
        if not all(isinstance(parameter, Parameter) for parameter in declared):
            raise SpecificationError("parameters() must return a list of nlogit_sm.Parameter.")
        nulls = ", ".join(f"{p.name} = {p.null or 0:g}" for p in declared)
        section = f"Parameters of the errors (z tests {nulls})"
        self.parameters = [replace(parameter, section=section) for parameter in declared]
        self.block_rows = max(200_000 // len(alternatives), 1)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "structure": pack(self.structure, "errors")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, structure=unpack(state["structure"]))

    def call(self, method: Callable[..., Array], table: Array, params: Array) -> Array:
        with np.errstate(all="ignore"):
            named = Parameters(zip(self.names, params, strict=True))
            return np.asarray(method(table.copy(), named), dtype=float)

    @cached_property
    def _trial_utilities(self) -> Array:
        return 2 * np.sin(np.arange(20 * len(self._labels)) ** 2.0).reshape(20, -1)

    def plan_for(self, sample: Sample) -> Array:
        few = sample.thinned(500)
        table = np.full((few.sets.n_cases, len(self._labels)), -np.inf)
        table[few.sets.case, few.sets.alt] = np.random.default_rng(0).normal(size=few.sets.n_rows)
        self.check_probabilities(table, next(self.starts())[1])
        return self._trial()

    def adopt(self, plan: Plan) -> None:
        self._first_trial = cast(Array, plan)

    def _trial(self) -> Array:
        start = next(self.starts())[1]
        return self.call(self.structure.probabilities, self._trial_utilities, start + 1e-3)

    def _check_totals(self, table: Array, params: Array) -> Array:
        prob, name = self.call(self.structure.probabilities, table, params), self._name
        if prob.shape != table.shape:
            raise SpecificationError(
                f"{name}.probabilities must return an array of the shape of utility, "
                f"{table.shape}, but its shape is {prob.shape}."
            )
        totals = np.where(np.isfinite(table), prob, 0.0).sum(axis=1)
        worst = totals[np.argmax(np.abs(totals - 1))]
        if not abs(worst - 1) < _TOLERANCE or (prob < 0).any():
            raise SpecificationError(
                f"{name}.probabilities must be at least 0 and sum to 1 over each case's available "
                f"alternatives, but some sum to {worst:.6g}. An "
                "unavailable alternative has the utility -inf, and must get 0."
            )
        return prob

    def check_probabilities(self, table: Array, params: Array) -> None:
        prob, name = self._check_totals(table, params), self._name
        alone = self.call(self.structure.probabilities, table[:1], params)
        if not np.allclose(alone[np.isfinite(table[:1])], prob[:1][np.isfinite(table[:1])]):
            raise SpecificationError(f"{name}.probabilities must work out each row on its own.")

    @property
    def _name(self) -> str:
        return type(self.structure).__name__

    def _on_sets(self, offered: Array) -> Array:
        """Trial utilities, on each of these choice sets."""
        offered = np.unique(offered, axis=0)
        offered = offered[:: len(offered) // _MOST_SETS + 1].repeat(4, axis=0)
        return np.where(offered, np.resize(self._trial_utilities, offered.shape), -np.inf)

    def refuse_short_sets(self, offered: Array, params: Array) -> None:
        """Probabilities failed on these sets. If they hold on full ones, the code is at fault."""
        prob = self.call(self.structure.probabilities, self._trial_utilities, params)
        if np.allclose(prob.sum(axis=1), 1, rtol=0, atol=_TOLERANCE) and (prob >= 0).all():
            self._check_totals(self._on_sets(offered), params)

    def check_logsum(self, offered: Array, params: Array) -> None:
        """By the Williams-Daly-Zachary theorem, its derivatives are the probabilities."""
        size = len(self._labels)
        table = np.vstack([self._trial_utilities, self._on_sets(offered)])
        slopes = jacobian(
            lambda shift: self.call(self.structure.logsum, table + shift, params).ravel(),
            np.zeros(size),
            np.full(size, _STEP),
        )
        prob = self.call(self.structure.probabilities, table, params)
        is_offered = np.isfinite(table)
        if slopes.shape != prob.shape or not np.allclose(slopes, prob * is_offered, 0, 1e-4):
            raise SpecificationError(
                f"{self._name}.logsum is not the expected maximum utility of its probabilities: "
                "its derivative by each utility must be that alternative's probability, also where "
                "an unavailable alternative has the utility -inf."
            )
        # If a hopeless alternative is as good as absent, the constant cannot depend on the set.
        hopeless = np.where(is_offered, table, _HOPELESS)
        is_alike = np.isclose(
            self.call(self.structure.probabilities, hopeless, params), prob * is_offered
        )
        gap = np.subtract(*(self.call(self.structure.logsum, t, params) for t in (hopeless, table)))
        if (np.abs(gap.ravel()[is_alike.all(axis=1)]) > 1e-4).any():
            raise SpecificationError(
                f"{self._name}.logsum has a constant that depends on the choice set, so removing "
                "an alternative that nobody would choose changes it."
            )

    def lone_logsum(self, params: Quantity) -> Quantity:
        """At utility 0: the mean over the alternatives, each alone or else far ahead."""

        def constant(params: Array) -> Array:
            alone, ahead = (
                self.call(
                    self.structure.logsum, np.where(np.eye(len(self._labels)), 0, low), params
                )
                for low in (-np.inf, _HOPELESS)
            )
            return np.full((1, 1), np.where(np.isfinite(alone), alone, ahead).mean())

        return dual.by_differences(constant, params)

    def on(self, sample: Sample) -> ProbabilitiesAt:
        if not np.allclose(self._trial(), self._first_trial, rtol=1e-9, atol=0, equal_nan=True):
            raise changed_since_the_fit(self._name)
        if sample.additions:
            raise SpecificationError(
                f"{self._name} does not say how a new alternative's errors relate to the others."
            )
        return partial(_CustomProbabilities, self, sample)

    def contains(self, other: Errors) -> bool:
        if isinstance(other, CustomErrors):
            is_alike = (other.names, other._labels) == (self.names, self._labels)
            return is_alike and np.allclose(self._first_trial, other._first_trial)
        null = np.array([p.start if p.null is None else p.null for p in self.parameters], float)
        prob = self.call(self.structure.probabilities, self._trial_utilities, null)
        logit = special.softmax(self._trial_utilities, axis=1)
        return is_logit(other) and np.allclose(prob, logit, rtol=0, atol=_TOLERANCE)

    def null_caveat(self, removed: Sequence[Parameter]) -> str:
        if all(p.null is not None for p in self.parameters):
            return ""
        return "A parameter has no effect under the MNL, so the p-value is approximate."

    def describe(self) -> list[tuple[str, str]]:
        return [("Errors", self._name)]


class _CustomProbabilities(Probabilities):
    def __init__(
        self, errors: CustomErrors, sample: Sample, utility: Quantity, params: Quantity
    ) -> None:
        super().__init__(sample, utility, params)
        self._errors, self._sets = errors, sample.sets

    def _table(self, utility: Array) -> Array:
        """A row for each case and point."""
        sets, size = self._sets, len(self.sample.alternatives)
        check_cells("the table of utilities", sets.n_cases * utility.shape[1], size)
        table = np.full((sets.n_cases, utility.shape[1], size), -np.inf)
        table[sets.case, :, sets.alt] = utility
        return table.reshape(-1, size)

    @cached_property
    def _offered(self) -> Array:
        return np.isfinite(self._table(np.zeros((self._sets.n_rows, 1))))

    def _log_prob(self, utility: Array, params: Array) -> Array:
        prob = self._errors.call(self._errors.structure.probabilities, self._table(utility), params)
        prob = prob.reshape(self._sets.n_cases, utility.shape[1], -1)
        prob = prob[self._sets.case, :, self._sets.alt]
        # A point where they are no distribution is outside the model.
        is_valid = np.abs(self._sets.total(prob) - 1) < _TOLERANCE
        if not is_valid.all():
            self._errors.refuse_short_sets(self._offered[~is_valid.all(axis=1)], params)
        with np.errstate(all="ignore"):
            log_prob = np.log(np.where(prob == 0, 1e-300, np.minimum(prob, 1.0)))
        return np.where(self._sets.spread(is_valid), log_prob, np.nan)

    @cached_property
    def log_prob(self) -> Quantity:
        return dual.by_differences(self._log_prob, self.utility, self.params)

    def logsum(self) -> Quantity:
        errors = self._errors
        errors.check_logsum(self._offered, dual.value_of(self.params))

        def logsum(utility: Array, params: Array) -> Array:
            found = errors.call(errors.structure.logsum, self._table(utility), params)
            return found.reshape(self._sets.n_cases, -1)

        return dual.by_differences(logsum, self.utility, self.params)

    def mean_error(self) -> Quantity:
        return np.euler_gamma - self._errors.lone_logsum(self.params)

    def _slope(self, utility: Array, params: Array, change: Array) -> Array:
        size = self._sets.groups.greatest(np.abs(change))
        step = self._sets.spread(_STEP / np.where(size > 0, size, 1.0))
        up, down = (self._log_prob(utility + sign * step * change, params) for sign in (1, -1))
        return (up - down) / (2 * step)

    def slope(self, change: Quantity, direction: Array, level: int = 0) -> Quantity:
        if level:
            return 0 * change
        return dual.by_differences(self._slope, self.utility, self.params, change)

    def gradient(self, weight: Array) -> tuple[Array, Array]:
        sets, (utility, params) = self._sets, self.plain
        by_utility, position = np.zeros(utility.shape), sets.position
        for place in range(sets.sizes.max()):
            moves = position == place
            slope = sets.total(weight * self._slope(utility, params, 1.0 * moves[:, None]))
            by_utility[moves] = slope[sets.case[moves]]
        by_parameter = np.zeros((sets.n_cases, len(params), utility.shape[1]))
        for i, parameter in enumerate(self._errors.parameters):
            # One-sided at a limit, beyond which the model may not exist.
            step = 0.1 * _STEP * (parameter.size + abs(params[i]))
            ends = max(params[i] - step, parameter.lower), min(params[i] + step, parameter.upper)
            low, high = (
                self._log_prob(utility, np.where(np.arange(len(params)) == i, end, params))
                for end in ends
            )
            by_parameter[:, i] = sets.total(weight * (high - low)) / (ends[1] - ends[0])
        return by_utility, by_parameter
