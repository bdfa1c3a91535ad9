"""A few classes of people, each with its own coefficients."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._data.labels import as_list
from ..._data.sample import Sample
from ..._formula.design_info import DesignInfo
from ..._messages import (
    Note,
    check_cells,
    check_count,
    check_parameters,
    count,
    listing,
    quote,
)
from ..._names import read_name
from ..._numerics import dual
from ..._numerics.arrays import Array, first_of_each, run_starts
from ..._numerics.dual import Quantity
from ..._numerics.likelihood import BlockSum, Likelihood, LinearMap, ParameterMap, Reparameterised
from ..._numerics.restrictions import Restrictions
from ..._parts.identification import redundant
from ..._parts.mixing import Choices, Mixing, Mixture, Tastes
from ..._parts.part import Parameter, Plan
from ...exceptions import DataError, IdentificationError, SpecificationError
from .class_likelihood import (
    ClassBlock,
    KernelWithinClasses,
    LogitWithinClasses,
    MoneyMap,
    WithinClasses,
)

_KERNEL_ROWS = 5_000  # any errors but the logit's take a Hessian for each case

_EMPTY_SHARE, _EMPTY_PEOPLE = 0.005, 1.5
# In utility, for one standard deviation of the variable.
_TWIN_GAP, _RUN_OFF = 0.02, 12.0


class LatentClasses(Mixture):
    """Membership is a logit on the person's traits, with the first class as its base."""

    def __init__(
        self,
        design_info: DesignInfo,
        coefficients: Sequence[str],
        classes: int = 2,
        common: Any = (),
    ) -> None:
        super().__init__(design_info, coefficients)
        self.classes = [f"class{i + 1}" for i in range(check_count("classes", classes))]
        check_parameters(len(self.classes))
        self._is_common = _read_common(common, design_info)
        if self._is_common.all():
            raise SpecificationError(
                "Every coefficient is in common=, so the classes do not differ. Leave some out."
            )
        self._columns = design_info.features.last_columns("membership")
        self._traits = ["Intercept", *(design_info.features.columns[i].name for i in self._columns)]
        specific, shared = np.flatnonzero(~self._is_common), np.flatnonzero(self._is_common)
        self.terms = [self.coefficients[k] for k in specific]
        n_classes, n_traits = len(self.classes), len(self._traits)
        self.slots = np.empty((len(coefficients), n_classes), dtype=int)
        self.slots[specific] = np.arange(n_classes * len(specific)).reshape(n_classes, -1).T
        self.slots[shared] = n_classes * len(specific) + np.arange(len(shared))[:, None]
        self._trait_slots = np.full((n_traits, n_classes), -1)
        first = self.slots.max() + 1
        self._trait_slots[:, 1:] = (
            first + np.arange(n_traits * (n_classes - 1)).reshape(-1, n_traits).T
        )

    def plan_for(self, sample: Sample) -> Array:
        """The spread of each trait."""
        super().plan_for(sample)
        sample = self.choosers(sample.weighted_cases())[0].weighted_cases()
        person, traits = self._person(sample), sample.values[:, self._columns]
        by_row = sample.sets.spread(person)
        first = traits[first_of_each(by_row)]
        for name, varies in zip(self._traits[1:], (traits != first[by_row]).T, strict=True):
            if varies.any():
                raise DataError(
                    f"The membership trait {quote(name)} varies within a person, in the cases "
                    f"{listing(sample.case_labels[np.unique(sample.sets.case[varies])])}. A person "
                    "stays in one class: use a trait that is the same on all of that person's "
                    "rows, such as its mean or first value, or move it to the utility."
                )
        if sample.outcome is None:  # nothing will be estimated
            return np.ones(len(self._traits))
        if lost := redundant(np.ones(len(first)), first, self._traits[1:]):
            raise IdentificationError(
                f"In membership, {listing(lost)} is constant or collinear with the terms before "
                "it. Remove it."
            )
        n_params = max(self.slots.max(), self._trait_slots.max()) + 1
        n_people = sample.frequency[first_of_each(person)].sum()
        n_choices = float(sample.frequency @ np.maximum(sample.sets.total(sample.observed), 1))
        if 2 * len(self.classes) > n_people or 2 * n_params > n_choices:
            raise IdentificationError(
                f"classes={len(self.classes)} is more than the data can hold: it takes "
                f"{n_params:,} parameters, from {count(n_choices, 'choice')} by {n_people:,.0f} "
                "people. Use fewer classes, or share some coefficients with common=."
            )
        return np.append(1.0, first.std(axis=0))

    def adopt(self, plan: Plan) -> None:
        plan = cast(Array, plan)
        self._spreads, records = plan, {}
        for (k, c), slot in np.ndenumerate(self.slots):
            name, is_common = self.coefficients[k], self._is_common[k]
            records[slot] = Parameter(
                name if is_common else f"{name}:{self.classes[c]}",
                null=0.0,
                section="Common to all classes" if is_common else f"Class {c + 1}",
                coefficient=k,
                units_of=k,
            )
        for (m, c), slot in np.ndenumerate(self._trait_slots[:, 1:]):
            name = f"membership:{self._traits[m]}:{self.classes[c + 1]}"
            records[slot] = Parameter(
                name, size=1 / float(plan[m]), section="Membership, against class 1"
            )
        self.parameters = [records[slot] for slot in range(len(records))]

    @property
    def n_points(self) -> int:
        return len(self.classes)

    def varying(self) -> list[int]:
        return np.flatnonzero(~self._is_common).tolist()

    def _person(self, sample: Sample) -> Array:
        person = self.people(sample)
        return np.arange(sample.sets.n_cases) if person is None else person

    def _traits_of(self, values: Array, rows: Array, constant: float = 1.0) -> Array:
        return np.column_stack([np.full(len(rows), constant), values[rows][:, self._columns]])

    def _odds(self, params: Quantity, traits: Array) -> Quantity:
        return dual.times(
            traits, dual.table(dual.concatenate([params, np.zeros(1)]), self._trait_slots)
        )

    def _tastes(self, params: Quantity, sample: Sample, person: Array) -> Tastes:
        rows = sample.sets.starts[first_of_each(person)]
        odds = self._odds(params, self._traits_of(sample.values, rows))
        odds = odds - dual.value_of(odds).max(axis=1, keepdims=True)
        log_weight = odds - dual.as_column(dual.log(dual.sum_columns(dual.exp(odds))))
        return Tastes(dual.table(params, self.slots), person, {}, log_weight)

    def tastes(self, params: Quantity, sample: Sample) -> Tastes:
        return self._tastes(params, sample, np.arange(sample.sets.n_cases))

    def tastes_to_fit(self, params: Array, sample: Sample) -> Tastes:
        return self._tastes(params, sample, self._person(sample))

    def draw(self, params: Array, sample: Sample, rng: np.random.Generator) -> Tastes:
        prior = self.tastes_to_fit(params, sample)
        odds = dual.value_of(prior.log_weight) + rng.gumbel(size=prior.log_weight.shape)
        own = dict(enumerate(params[self.slots][:, odds.argmax(axis=1), None]))
        return Tastes(np.zeros((len(own), 1)), prior.person, own)

    def weight_slope(self, params: Quantity, sample: Sample, direction: Array) -> Quantity | None:
        moved = self._traits_of(direction, sample.sets.starts, 0.0)
        if not moved.any():
            return None
        change, prior = self._odds(params, moved), dual.exp(self.tastes(params, sample).log_weight)
        return change - dual.as_column(dual.dot_columns(change, prior))

    def shares(self, params: Quantity, sample: Sample) -> Quantity:
        """Means over people."""
        person = self._person(sample)
        weight = sample.weight[first_of_each(person)]
        prior = dual.exp(self._tastes(params, sample, person).log_weight)
        return dual.flatten(dual.times(weight[None] / weight.sum(), prior))

    def mapping(self, price: int | None) -> ParameterMap:
        """From the parameters to the blocks'."""
        if price is None:
            return LinearMap(np.eye(len(self.parameters)))
        return MoneyMap(self.slots, price)

    def blocks(self, choices: Choices) -> list[tuple[ClassBlock, Array]]:
        """Each with the ids of its people."""
        sample, blocks, slots, trait_slots = choices.sample, [], self.slots, self._trait_slots
        check_cells("the latent class design", sample.sets.n_rows, len(self.coefficients))
        if choices.price is not None:
            trait_slots = np.where(trait_slots < 0, -1, trait_slots + slots.size - slots.max() - 1)
            slots = np.arange(slots.size).reshape(slots.shape)
        cuts = sample.sets.blocks() if choices.kernel is None else sample.sets.blocks(_KERNEL_ROWS)
        for part in sample.blocks_of_people(self._person(sample), cuts):
            person = self._person(part)
            first = run_starts(person)
            within: WithinClasses = (
                LogitWithinClasses(part, person, slots)
                if choices.kernel is None
                else KernelWithinClasses(
                    choices.kernel(part, person, None), len(first), slots, choices.n_params
                )
            )
            traits = self._traits_of(part.values, part.sets.starts[first])
            blocks.append(
                (ClassBlock(within, traits, part.weight[first], trait_slots), part.people[first])
            )
        return blocks

    def likelihood(self, choices: Choices) -> Likelihood:
        blocks, price = BlockSum([block for block, _ in self.blocks(choices)]), choices.price
        return blocks if price is None else Reparameterised(blocks, self.mapping(price))

    def relabelled(self, params: Array, sample: Sample, restrictions: Restrictions) -> Array:
        """By falling share, unless the restrictions treat the classes differently."""
        order = np.argsort(-dual.value_of(self.shares(params, sample)), kind="stable")
        moved = np.arange(len(params))
        moved[self.slots] = self.slots[:, order]
        is_membership = np.isin(np.arange(len(params)), self._trait_slots)

        def rows(columns: Array) -> set[tuple[float, ...]]:
            pairs = (
                (restrictions.equal, restrictions.target),
                (restrictions.above, restrictions.floor),
            )
            return {
                (i, *row[columns], b)
                for i, pair in enumerate(pairs)
                for row, b in zip(*pair, strict=True)
            }

        if restrictions.touches(is_membership) or rows(moved) != rows(np.arange(len(params))):
            return params
        odds, params = np.append(params, 0.0)[self._trait_slots[:, order]], params[moved]
        params[self._trait_slots[:, 1:]] = odds[:, 1:] - odds[:, :1]
        return params

    def contains(self, other: Mixing) -> bool:
        if not isinstance(other, LatentClasses):
            return not isinstance(other, Mixture)
        mine, theirs = ({each.coefficients[k] for k in each.varying()} for each in (self, other))
        return (
            (other.panel, other.classes) == (self.panel, self.classes[: len(other.classes)])
            and set(other._traits) <= set(self._traits)
            and theirs <= mine
        )

    def irregularity(self, other: Mixing) -> str:
        if isinstance(other, Mixture) and not isinstance(other, LatentClasses):
            return ""
        text = (
            "the test for the number of classes is not chi-squared, since a class that vanishes "
            "leaves its coefficients unidentified. Choose the number by BIC."
        )
        return text if other.n_points != self.n_points else ""

    def review(
        self, params: Array, converged: bool, sample: Sample, utility: Callable[[Sample], Array]
    ) -> list[Note]:
        sample = self.choosers(sample)[0]
        shares, texts = dual.value_of(self.shares(params, sample)), []
        n_people = sample.frequency[first_of_each(self._person(sample))].sum()
        is_empty = (shares < _EMPTY_SHARE) | (shares * n_people < _EMPTY_PEOPLE)
        if is_empty.any():
            texts.append(
                f"The class {listing(np.array(self.classes)[is_empty])} is nearly empty, with a "
                f"share of {shares.min():.2g}. Use fewer classes."
            )
        return [Note(text, EstimationWarning) for text in texts]

    def review_effects(self, params: Array, price: int | None, units: Array) -> list[Note]:
        """Remarks on how far each coefficient moves utility in each class."""
        texts, effects = [], params[self.slots]
        if price is not None:
            effects = self.mapping(price)(params)[: effects.size].reshape(effects.shape)
        effects = effects / units[:, None]
        for a, b in itertools.combinations(range(len(self.classes)), 2):
            if np.abs(effects[:, a] - effects[:, b]).max() < _TWIN_GAP:
                texts.append(
                    f"{quote(self.classes[a])} and {quote(self.classes[b])} are twins: their "
                    "coefficients are the same, so their shares mean nothing. Use fewer classes."
                )
        far = np.unique(self.slots[np.abs(effects) > _RUN_OFF]).tolist()
        traits = np.append(params, 0.0)[self._trait_slots[1:]] * self._spreads[1:, None]
        far += self._trait_slots[1:][np.abs(traits) > _RUN_OFF / 2].tolist()
        if far:
            texts.append(
                f"A coefficient has run off ({listing([self.names[slot] for slot in far], 8)}): "
                "within its class it predicts almost without error, so its size and standard "
                "error mean little. "
                "Use fewer classes, put the term in common=, or bound it."
            )
        return [Note(text, EstimationWarning) for text in texts]

    def describe(self) -> list[tuple[str, str]]:
        lines = {"Classes": len(self.classes), "Panel": self.panel}
        return [(label, str(value)) for label, value in lines.items() if value is not None]


def _read_common(given: Any, design_info: DesignInfo) -> Array:
    """A name is that of a coefficient, or of a term with all of its coefficients."""
    names, terms = np.array(design_info.names), np.array(design_info.terms)
    is_common = np.zeros(len(names), dtype=bool)
    known = dict.fromkeys([*design_info.terms, *design_info.names])
    for name in [] if given is None else as_list(given):
        name = read_name(name, known, "common", "term or coefficient")
        is_common |= (names == name) | (terms == name)
    return is_common
