"""The numbers that a model works on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import check_cells
from .._numerics.arrays import Array, offsets_of
from .._numerics.choice_sets import ChoiceSets
from .._numerics.design_matrix import Design, Layout
from .._numerics.trait_design import TraitDesign, Traits
from ..exceptions import DataError
from .labels import renumber

NO_OUTCOME = (
    "This needs the observed choices, and the formula has no outcome. Name one on the left of ~. "
    "Without it, with_params(values) gives results to predict from, and simulate(values) draws "
    "choices."
)


class Addition(NamedTuple):
    """An alternative that the fit never saw, and what it borrows from those it did."""

    label: Any
    like: int = -1
    nest: Any = None
    lam: float | None = None


@dataclass(frozen=True, eq=False)
class Sample:
    """Choice sets with their variables, outcome and weights.

    ``alternatives`` are the fitted ones, then the ``additions``. ``person`` numbers the units that
    share simulation draws, in an order that does not depend on the order of the rows.
    """

    sets: ChoiceSets
    stored: Array  # the columns that are not among the ``traits``
    layout: Layout
    alternatives: tuple[Any, ...]
    case_labels: pd.Index
    source: Array
    outcome: Array | None = None
    freq_weights: Array | None = None
    sampling_weights: Array | None = None
    person: Array | None = None
    additions: tuple[Addition, ...] = ()
    frame: pd.DataFrame | None = None  # what ``source`` refers to, for a utility function
    # Some columns and their values in a scenario. They replace those of ``values`` in whatever is
    # taken from this sample, which spares a copy of the whole.
    edits: tuple[Array, Array] | None = None
    correction: Array | None = None  # for the sampling: added to log probabilities in the fit
    segment: Array | None = None  # by case, where a figure is wanted for each group
    n_segments: int = 1
    traits: Traits | None = None  # the columns that are stored by case
    held: Array | None = None  # by row, what the unobserved quality is worked out from

    @property
    def n_columns(self) -> int:
        return self.stored.shape[1] + (0 if self.traits is None else len(self.traits.columns))

    @property
    def values(self) -> Array:
        """Every column by row. That repeats any traits, so ask it of a block only."""
        return self.stored if self.traits is None else self._unedited(np.arange(self.n_columns))

    def with_values(self, values: Array, **changes: Any) -> Sample:
        return replace(self, stored=values, traits=None, **changes)

    def with_coefficients(self, kept: Array) -> Sample:
        """With the others at 0."""
        slots = renumber(kept, self.layout.n_coefficients)[self.layout.slots]
        return replace(self, layout=Layout(slots, len(kept), self.layout.has_offset))

    @property
    def stored_columns(self) -> Array:
        every = np.arange(self.n_columns)
        return every if self.traits is None else np.delete(every, self.traits.columns)

    def _unedited(self, which: Array) -> Array:
        if self.traits is None:
            return self.stored[:, which]
        values, is_trait = (
            np.empty((self.sets.n_rows, len(which))),
            np.isin(which, self.traits.columns),
        )
        own = self.traits.columns.searchsorted(which[is_trait])
        values[:, is_trait] = self.sets.spread(self.traits.values[:, own])
        values[:, ~is_trait] = self.stored[:, self.stored_columns.searchsorted(which[~is_trait])]
        return values

    @property
    def design(self) -> Design:
        if self.traits is None:
            return self.design_of(self.stored)
        return TraitDesign.of(self.stored, self.traits, self.sets, self.layout)

    def design_of(self, values: Array) -> Design:
        return Design(values, self.sets.alt, self.layout)

    @property
    def observed(self) -> Array:
        if self.outcome is None:
            raise DataError(NO_OUTCOME)
        return self.outcome

    @property
    def people(self) -> Array:
        return np.arange(self.sets.n_cases) if self.person is None else self.person

    @property
    def segments(self) -> Array:
        return np.zeros(self.sets.n_cases, np.intp) if self.segment is None else self.segment

    @property
    def cell(self) -> Array:
        """Each row's place in a table of segments by alternatives."""
        if self.segment is None:
            return self.sets.alt
        return self.sets.spread(self.segment) * len(self.alternatives) + self.sets.alt

    @property
    def n_cells(self) -> int:
        return self.n_segments * len(self.alternatives)

    @property
    def segment_weights(self) -> Array:
        return np.bincount(self.segments, self.weight, self.n_segments)

    def columns(self, which: Array) -> Array:
        """Some columns of the values, with any edits."""
        which = np.arange(self.n_columns)[which]
        values = self._unedited(which)
        if self.edits is not None:
            _, mine, edited = np.intersect1d(which, self.edits[0], return_indices=True)
            values[:, mine] = self.edits[1][:, edited]
        return values

    @cached_property
    def weight(self) -> Array:
        """The weight of each case, of both kinds together."""
        weight = np.ones(self.sets.n_cases) if self.freq_weights is None else self.freq_weights
        return weight if self.sampling_weights is None else weight * self.sampling_weights

    @property
    def frequency(self) -> Array:
        """How many real cases each one stands for."""
        return (self.weight > 0) * (1.0 if self.freq_weights is None else self.freq_weights)

    @property
    def weighted_outcome(self) -> Array:
        if self.freq_weights is None and self.sampling_weights is None:
            return self.observed
        return self.observed * self.sets.spread(self.weight)

    @property
    def like(self) -> Array:
        """For each alternative, the fitted one whose parameters it has, or -1."""
        fitted = range(len(self.alternatives) - len(self.additions))
        return np.array([*fitted, *(addition.like for addition in self.additions)])

    def take(self, cases: Array | slice) -> Sample:
        sets, rows = self.sets.take(cases)
        return self.select(sets, cases, rows)

    def keep_rows(self, keep: Array) -> Sample:
        """Without the other rows, and without the cases that this leaves empty."""
        sizes = np.bincount(self.sets.case[keep], minlength=self.sets.n_cases)
        cases, rows = np.flatnonzero(sizes), np.flatnonzero(keep)
        return self.select(ChoiceSets(offsets_of(sizes[cases]), self.sets.alt[rows]), cases, rows)

    def select(self, sets: ChoiceSets, cases: Array | slice, rows: Array | slice) -> Sample:
        def pick(array: Array | None, which: Array | slice) -> Array | None:
            return None if array is None else array[which]

        part = replace(
            self,
            sets=sets,
            stored=self.stored[rows] if isinstance(rows, slice) else self.stored.take(rows, axis=0),
            traits=self.traits and self.traits._replace(values=self.traits.values[cases]),
            edits=None,
            case_labels=self.case_labels[cases],
            source=self.source[rows],
            outcome=pick(self.outcome, rows),
            correction=pick(self.correction, rows),
            held=pick(self.held, rows),
            freq_weights=pick(self.freq_weights, cases),
            sampling_weights=pick(self.sampling_weights, cases),
            person=pick(self.person, cases),
            segment=pick(self.segment, cases),
        )
        if self.edits is None:
            return part
        values = part.values.copy()
        values[:, self.edits[0]] = self.edits[1][rows]
        return part.with_values(values)

    def blocks(self) -> list[Sample]:
        return [self.take(cases) for cases in self.sets.blocks()]

    def blocks_of_people(self, person: Array, blocks: list[slice]) -> list[Sample]:
        """Whole people in the order of their numbers, cut about where these blocks end."""
        ordered = self.take(np.argsort(person, kind="stable"))
        ends = offsets_of(np.bincount(person))
        stops = [cases.stop for cases in blocks]
        cuts = np.unique([0, *ends[np.searchsorted(ends, stops)]])
        return [ordered.take(slice(*pair)) for pair in pairwise(cuts)]

    def weighted_cases(self) -> Sample:
        """Without the cases of zero weight."""
        return self if self.weight.all() else self.take(np.flatnonzero(self.weight))

    def one_choice_each(self) -> tuple[Sample, Array]:
        """A copy of a case for each of its chosen rows, or one without a choice, and those rows."""
        sets, is_kept = self.sets, self.observed != 0
        is_kept[sets.starts] |= sets.total(self.observed) == 0
        rows = np.flatnonzero(is_kept)
        cases = sets.case[rows]
        check_cells("the counted choices", int(sets.sizes[cases].sum()), self.n_columns)
        single, outcome = self.take(cases), np.zeros(sets.sizes[cases].sum())
        outcome[single.sets.starts + sets.position[rows]] = self.observed[rows] != 0
        return replace(single, outcome=outcome), rows

    def thinned(self, rows: int) -> Sample:
        """Cases spread through the sample, with about this many rows in all."""
        n_cases = self.sets.n_cases
        wanted = max(n_cases * rows // self.sets.n_rows, 1)
        if wanted >= n_cases:
            return self
        # A golden-ratio stride cannot fall in step with a repeating experimental design.
        spots = (np.arange(wanted) * 0.6180339887498949) % 1
        return self.take(np.unique((spots * n_cases).astype(int)))
