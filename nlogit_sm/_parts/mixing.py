"""The mixing distribution: the values that people's coefficients take, and their weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._formula.design_info import DesignInfo
from .._messages import listing
from .._numerics import dual
from .._numerics.arrays import Array, first_of_each
from .._numerics.dual import Quantity
from .._numerics.likelihood import Likelihood
from ..exceptions import DataError
from .part import Parameter, Part, Plan


class ErrorComponents(Protocol):
    def members(self, sample: Sample) -> Array:
        """By alternative, which components it has."""

    def for_errors(self, sample: Sample) -> Sample:
        """Without the nests of new alternatives that are components."""


@dataclass(frozen=True, eq=False)
class Tastes:
    """Coefficients at the support points of a mixture, with a column for each point.

    A coefficient is its row of ``shared``, plus its entry in ``own`` if it has one. That has a row
    for each person. A key past the coefficients is one of the ``components``.
    """

    shared: Quantity
    person: Array  # by case, numbered from 0
    own: Mapping[int, Quantity] = field(default_factory=dict)
    log_weight: Quantity = field(default_factory=lambda: np.zeros((1, 1)))  # by person, or for all
    components: ErrorComponents | None = None

    @property
    def n_people(self) -> int:
        return int(self.person.max()) + 1

    def coefficient(self, index: int) -> Quantity:
        """By case, or one row for all."""
        shared = self.shared[index : index + 1]
        return shared + dual.take(self.own[index], self.person) if index in self.own else shared

    def of_its_people(self) -> Tastes:
        """Without the people who have no case here."""
        people, person = np.unique(self.person, return_inverse=True)
        own = {key: rows[people] for key, rows in self.own.items()}
        return replace(self, person=person, own=own, log_weight=self.log_weight[people])

    def pinned(self, index: int, value: float) -> Tastes:
        is_pinned = (np.arange(len(self.shared)) == index)[:, None]
        own = {key: rows for key, rows in self.own.items() if key != index}
        return replace(self, shared=self.shared * ~is_pinned + value * is_pinned, own=own)


class TasteGradient(NamedTuple):
    """Derivatives by (person, coefficient), summed over the points, and by ``Tastes.own``."""

    shared: Array
    own: dict[int, Array]


class PointTerms(NamedTuple):
    """A log likelihood by (person, point), and its derivatives on an axis between those two.

    They are by the coefficients and then the errors' parameters. The second are by `pair_places`.
    """

    value: Array
    slope: Array = np.zeros(0)
    curvature: Array = np.zeros(0)


class Kernel(Protocol):
    """The choices of some people, at given coefficients."""

    def at(self, coefficients: Array, params: Array, order: int) -> PointTerms:
        """``coefficients`` are by (person, column, point), and ``params`` are the errors'."""


class Choices(NamedTuple):
    """What a mixture mixes."""

    sample: Sample
    owner: Array | None  # the case that makes each, if these are the stages of rankings
    price: int | None  # the coefficient that multiplies the others
    n_params: int = 0  # of the errors
    # For some cases, each one's person and any components. None is the logit on the design.
    kernel: Callable[[Sample, Array, ErrorComponents | None], Kernel] | None = None


class Mixing(Part):
    """Everybody has the same coefficients. Subclasses let them vary."""

    classes: Sequence[str] = ()  # the names of the support points, if tastes take no other values

    def __init__(self, coefficients: Sequence[str]) -> None:
        self.coefficients = list(coefficients)
        self.parameters = [
            Parameter(name, null=0.0, coefficient=i, units_of=i)
            for i, name in enumerate(coefficients)
        ]

    @property
    def n_points(self) -> int:
        return 1

    def people(self, sample: Sample) -> Array | None:
        """Each case's independent observation, in order of appearance, unless it is the case."""
        return None

    def choosers(self, sample: Sample) -> tuple[Sample, Array | None]:
        """With a case for each group that may have tastes of its own, and the case it came from."""
        return sample, None

    def tastes(self, params: Quantity, sample: Sample) -> Tastes:
        """Those of the population, whatever anyone chose."""
        return Tastes(dual.as_column(params), np.arange(sample.sets.n_cases))

    def tastes_to_fit(self, params: Array, sample: Sample) -> Tastes:
        """The points over which the likelihood integrates. People are in order of appearance."""
        return self.tastes(params, sample)

    def mean_tastes(self, params: Quantity, sample: Sample) -> Tastes:
        """As few points as give the exact mean of anything linear in the coefficients."""
        return self.tastes(params, sample)

    def population(
        self, params: Quantity, sample: Sample, coefficients: list[int], purpose: str
    ) -> Tastes:
        """Points that give these coefficients' "moments", "percentiles" or "extremes" exactly."""
        return self.tastes(params, sample)

    def draw(self, params: Array, sample: Sample, rng: np.random.Generator) -> Tastes:
        """One point for each person."""
        return self.tastes(params, sample)

    def weight_slope(self, params: Quantity, sample: Sample, direction: Array) -> Quantity | None:
        """How each case's log weights move with the values of the variables, if they do."""
        return None

    def varying(self) -> list[int]:
        """The coefficients that differ between people."""
        return []

    def shares(self, params: Quantity, sample: Sample) -> Quantity:
        """Of the people in each of the ``classes``."""
        return np.zeros(0)

    def describe_tastes(self, params: Array, levels: Array) -> Array:
        """Without classes: the varying coefficients' means, sds, quantiles and shares above 0."""
        return np.zeros(0)

    def irregularity(self, other: Mixing) -> str:
        """Why the likelihood ratio against a special case is not even roughly chi-squared."""
        return ""

    def contains(self, other: Mixing) -> bool:
        """Whether the other is known to be a special case of this one."""
        return not isinstance(other, Mixture)


class Mixture(Mixing, ABC):
    """Tastes differ between people, and a member of a panel keeps the same in every case."""

    terms: Sequence[str]  # the names of what each person has a value of

    def __init__(self, design_info: DesignInfo, coefficients: Sequence[str]) -> None:
        super().__init__(coefficients)
        self.panel = design_info.keys.panel
        self.has_choosers = design_info.kind == "counts" and self.panel is None

    def people(self, sample: Sample) -> Array | None:
        return None if self.panel is None else pd.factorize(sample.people)[0]

    def choosers(self, sample: Sample) -> tuple[Sample, Array | None]:
        """A market's counts come from many people, and not from one who chooses again and again."""
        if not self.has_choosers or sample.outcome is None:
            return sample, None
        single, rows = sample.one_choice_each()
        cases = sample.sets.case[rows]
        counts = sample.frequency[cases] * sample.observed[rows]
        return replace(single, freq_weights=counts), cases

    @abstractmethod
    def likelihood(self, choices: Choices) -> Likelihood:
        """Of its own parameters and then the errors'."""

    def plan_for(self, sample: Sample) -> Plan:
        if (owner := self.people(sample)) is None:
            return None
        first = first_of_each(owner)[owner]
        for weight in (sample.freq_weights, sample.sampling_weights):
            if weight is not None and (bad := weight != weight[first]).any():
                raise DataError(
                    "A weight varies within a member of the panel, in the cases "
                    f"{listing(sample.case_labels[bad])}. In a panel a weight belongs to the "
                    "person."
                )
        return None
