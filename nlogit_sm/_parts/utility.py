"""The systematic utility of each row, and its derivatives by the coefficients and by the data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from .._data.sample import Sample
from .._formula.design_info import DesignInfo
from .._numerics import dual
from .._numerics.arrays import Array, dense
from .._numerics.design_matrix import Design
from .._numerics.dual import Quantity
from .._numerics.restrictions import Restrictions
from .identification import Conditioning, condition
from .mixing import TasteGradient, Tastes

# A utility matches another if it leaves this share of its variation unexplained.
MATCHED = 1e-6


class RowUtility(ABC):
    """A utility on the rows of one sample. Results have a column for each support point."""

    @abstractmethod
    def value(self, tastes: Tastes) -> Quantity: ...

    @abstractmethod
    def slope(self, tastes: Tastes, direction: Array) -> Quantity:
        """The derivative as each row's values move in this direction."""

    @abstractmethod
    def gradient(self, tastes: Tastes, by_utility: Array) -> TasteGradient:
        """The chain rule, from a derivative by each row's utility."""


class Utility(ABC):
    """The mixing distribution declares the parameters behind its ``coefficients``."""

    coefficients: list[str]
    has_constants = False
    measured_in = ""  # the units of the coefficients, if they are not those of utility
    price: int | None = None  # in willingness-to-pay space, the coefficient that scales the others

    @abstractmethod
    def on(self, sample: Sample) -> RowUtility: ...

    @abstractmethod
    def condition(self, sample: Sample, untouched: Sequence[int]) -> Conditioning:
        """Check that the coefficients are identified, and find their typical sizes."""

    @abstractmethod
    def start(self, logit: Array) -> Array:
        """Coefficients to start from, given those of the multinomial logit on the design."""

    def behind(self, sample: Sample, columns: Array, rows: Array) -> list[int]:
        """The coefficients that marginal utility on these rows can owe to these columns."""
        slots = np.unique(sample.layout.slots[np.ix_(columns, np.unique(sample.sets.alt[rows]))])
        return slots[slots >= 0].tolist()

    def sizes(self, conditioning: Conditioning, sample: Sample) -> Array:
        return conditioning.units

    def on_design(self, restrictions: Restrictions) -> Restrictions | None:
        """Restrictions on its coefficients as restrictions on the design's, if they are such."""
        return restrictions

    def score_steps(self, params: Array, sizes: Array) -> Array:
        """For a Hessian by differences of the score."""
        return 1e-5 * (sizes + np.abs(params))

    def is_like(self, other: Utility) -> bool:
        """Whether coefficients of one name mean the same in both."""
        return type(other) is type(self)

    def blocks(self, sample: Sample, rows: int) -> list[slice]:
        return sample.sets.blocks(rows)

    def describe(self) -> list[tuple[str, str]]:
        return []

    def match(self, sample: Sample, target: Array, start: Array, sizes: Array) -> Array | None:
        """The coefficients that give the same differences within cases as the target, if any do."""
        from scipy import optimize

        rows, person, sets = self.on(sample), np.arange(sample.sets.n_cases), sample.sets
        target = target - sample.design.offset

        def gap(point: Array) -> Array:
            utility = dual.value_of(rows.value(Tastes((point * sizes)[:, None], person)))[:, 0]
            return np.nan_to_num(
                sets.differences(utility - target), nan=1e6, posinf=1e6, neginf=1e6
            )

        best = optimize.least_squares(
            gap, start / sizes, xtol=1e-12, ftol=1e-10, gtol=None, max_nfev=60
        )
        is_matched = np.linalg.norm(best.fun) <= MATCHED * np.linalg.norm(sets.differences(target))
        return best.x * sizes if is_matched else None


class LinearUtility(Utility):
    def __init__(self, design_info: DesignInfo, names: Sequence[str] | None = None) -> None:
        """``names`` are those of a design that was made from the formula's."""
        self.coefficients = list(design_info.names if names is None else names)
        self._terms = design_info.terms if names is None else []
        self.has_constants = names is None and design_info.features.constants

    def on(self, sample: Sample) -> RowUtility:
        return LinearRows(sample)

    def condition(self, sample: Sample, untouched: Sequence[int]) -> Conditioning:
        return condition(sample, self.coefficients, untouched, self._terms)

    def start(self, logit: Array) -> Array:
        return logit

    def match(self, sample: Sample, target: Array, start: Array, sizes: Array) -> Array | None:
        design = sample.sets.differences(sample.design.matrix())
        target = sample.sets.differences(target - sample.design.utility(0 * start))
        lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        point = np.linalg.lstsq(design / lengths, target, rcond=1e-13)[0] / lengths
        is_matched = np.linalg.norm(design @ point - target) <= MATCHED * np.linalg.norm(target)
        return point if is_matched else None


class LinearRows(RowUtility):
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._by_person: sparse.csr_array | None = None

    def value(self, tastes: Tastes) -> Quantity:
        own = self._own_columns(tastes) if tastes.own else None
        return _product(self._sample.design, tastes, own)

    def slope(self, tastes: Tastes, direction: Array) -> Quantity:
        design = self._sample.design_of(direction)
        size = len(tastes.shared)
        columns = {k: design.column(k) for k in tastes.own if k < size}
        columns = {k: column for k, column in columns.items() if column.any()}
        own = {k: tastes.own[k] for k in columns}
        matrix = by_person(self._sample, tastes, list(columns.values())) if own else None
        return _product(design, Tastes(tastes.shared, tastes.person, own), matrix)

    def _own_columns(self, tastes: Tastes) -> sparse.csr_array:
        if self._by_person is None:
            columns = list(own_columns(self._sample, tastes))
            self._by_person = by_person(self._sample, tastes, columns)
        return self._by_person

    def gradient(self, tastes: Tastes, by_utility: Array) -> TasteGradient:
        person, size = tastes.person[self._sample.sets.case], len(tastes.shared)
        shared = self._sample.design.sum_by(person, tastes.n_people, by_utility.sum(axis=1), size)
        own = {}
        if tastes.own:
            stacked = self._own_columns(tastes).T @ by_utility
            own = dict(zip(tastes.own, np.split(stacked, len(tastes.own)), strict=True))
        return TasteGradient(dense(shared), own)


def own_columns(sample: Sample, tastes: Tastes) -> Iterator[Array]:
    size = len(tastes.shared)
    for key in tastes.own:
        if key < size:
            yield sample.design.column(key)
        else:
            assert tastes.components is not None
            yield tastes.components.members(sample)[sample.sets.alt, key - size]


def by_person(sample: Sample, tastes: Tastes, columns: list[Array]) -> sparse.csr_array:
    """Times people's own coefficients, one below the other, this gives each row's utility."""
    n_rows, n_people = sample.sets.n_rows, tastes.n_people
    cells = tastes.person[sample.sets.case, None] + n_people * np.arange(len(columns))
    matrix = sparse.csr_array(
        (np.column_stack(columns).ravel(), cells.ravel(), len(columns) * np.arange(n_rows + 1)),
        shape=(n_rows, n_people * len(columns)),
    )
    matrix.eliminate_zeros()
    return matrix


def _product(design: Design, tastes: Tastes, own: sparse.csr_array | None) -> Quantity:
    shared = dual.linear(design.times, tastes.shared)
    if own is None:
        return shared
    return dual.times(own, dual.concatenate(list(tastes.own.values()))) + shared
