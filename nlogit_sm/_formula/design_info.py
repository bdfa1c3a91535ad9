"""How a model turns a table into a sample, at the fit and for every prediction after it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._data.choice_data import ChoiceData
from .._data.labels import label_index, natural_rank, position, refuse_lookalikes, sort_labels
from .._data.layouts import ONE_PROFILE, single_rows
from .._data.nests import Nest
from .._data.rows import Keys, Rows, case_groups
from .._data.sample import Addition, Sample
from .._data.table import Table
from .._data.wide import WideShape, WideTable
from .._messages import Note, check_parameters, listing, near_match, quote
from .._numerics.arrays import Array
from .._numerics.choice_sets import ChoiceSets
from .._numerics.design_matrix import Layout
from ..exceptions import DataError, SpecificationError
from .data_checks import check_data, each_column
from .factors import Factor
from .features import Among, Features, FormulaColumn
from .quality import ControlFunction, Quality
from .variables import Variables


@dataclass(eq=False)
class DesignInfo:
    """The fields from ``alternatives`` on are learnt from the estimation data."""

    keys: Keys
    outcome: Factor
    kind: str
    features: Features
    missing: str
    base: Any = None
    simulated: bool = False
    from_arrays: bool = False
    censored: bool = False  # whether each case chooses inside one of the groups
    ties: bool = False  # whether ranks may be shared
    unranked: Any = None
    groups: dict[Any, list[Any]] = field(default_factory=dict)
    wide: WideShape | None = None  # if the data has one row for each case
    market: Any = None  # the column within which cases face the same offers
    alternatives: tuple[Any, ...] = ()
    named: list[Any] = field(default_factory=list)  # also those that are never available
    names: list[str] = field(default_factory=list)
    slots: Array = field(default_factory=lambda: np.zeros((0, 0), dtype=int))
    quality: Quality | None = None

    @property
    def control(self) -> ControlFunction | None:
        return self.quality if isinstance(self.quality, ControlFunction) else None

    @property
    def has_outside(self) -> bool:
        """Whether each case is a market, whose outside good has no row."""
        return self.features.has_outside

    @property
    def layout(self) -> Layout:
        return Layout(self.slots, len(self.names), "offset" in self.features.parts)

    @property
    def _columns(self) -> list[FormulaColumn]:
        """The column of each coefficient."""
        columns, alternatives = np.nonzero(self.slots >= 0)
        column = np.zeros(len(self.names), dtype=int)
        column[self.slots[columns, alternatives]] = columns
        return [self.features.columns[c] for c in column]

    @property
    def terms(self) -> list[str]:
        """The term of each coefficient."""
        return [column.term for column in self._columns]

    @property
    def reads_no_variable(self) -> Array:
        """Which coefficients are constants by the formula alone."""
        factors = self.features.factors
        inputs = (
            {name for code, _ in column.pieces for name in factors[code].inputs.values()}
            for column in self._columns
        )
        return np.array([names <= {self.keys.alt} for names in inputs], dtype=bool)

    @property
    def outcome_name(self) -> str:
        return self.outcome.code

    def describe(self) -> list[tuple[str, str]]:
        groups = Nest(None, tuple(Nest(name, tuple(m)) for name, m in self.groups.items()))
        offset = (
            self.features.columns[-1].name[len("offset(") : -1] if self.layout.has_offset else None
        )
        lines = {
            "Choice within": groups.describe() if self.censored else None,
            "Offset": offset,
            "Sampling correction": self.keys.sampling_correction,
        }
        lines["Market"] = self.market
        own = [(label, str(text)) for label, text in lines.items() if text is not None]
        return own + ([] if self.quality is None else self.quality.describe())

    def table_of(
        self, data: Any, additions: Sequence[Addition] = (), available: Any = None
    ) -> Table:
        """Of a frame that is laid out as the estimation data was."""
        table = Table(data)
        if self.wide is None:
            return table
        shape = self.wide if available is None else replace(self.wide, available=available)
        new = [(each.label, self.alternatives[each.like]) for each in additions]
        return WideTable(table, shape.plus(table, new), self.keys, self.features.variables)

    def rows_of(self, table: Table, keys: Keys) -> Rows:
        return Rows(
            table, keys, self.missing, self.keys.sampling_correction is not None, self.has_outside
        )

    def positions(
        self, names: Sequence[Any], labels: Sequence[Any], additions: Sequence[Addition] = ()
    ) -> list[int]:
        """Of these alternatives, and of the members of these nests."""
        among, found = self.among(np.arange(len(labels)), labels, additions), list[int]()
        for name in names:
            kind = "alternative or nest" if self.groups else "alternative"
            place = position(name, [*labels, *self.groups], kind)
            found += [place] if place < len(labels) else np.flatnonzero(among(name)).tolist()
        return found

    def learn(self, rows: Rows, with_outcome: bool = True) -> ChoiceData:
        """Read the estimation data, or the cases of a model whose parameters will be given."""
        self.named = list(dict.fromkeys(rows.named_alternatives()))
        self._narrow(rows, with_outcome)
        self.alternatives = tuple(rows.alternatives())
        needs_two = not self.has_outside  # a lone product still competes with the outside good
        if (
            len(self.alternatives) < 2
            and rows.live.any()
            and self.keys.alt is not None
            and needs_two
        ):
            raise DataError(
                f"{quote(self.keys.alt)} has only the alternative {listing(self.alternatives)}. "
                f"{ONE_PROFILE}"
            )
        if needs_two and len(rows.case_labels) == (rows.case >= 0).sum():
            raise single_rows(self.keys.case)
        choice_data = self._finish(rows, (), learn=True)
        if needs_two and choice_data.sample.sets.sizes.max() < 2:
            raise single_rows(self.keys.case)
        doubts = check_data(choice_data.sample, rows.table, self.keys, self.features)
        return choice_data._replace(notes=[*choice_data.notes, *doubts])

    def read(
        self,
        table: Table,
        keys: Keys | None = None,
        additions: Sequence[Addition] = (),
        with_outcome: bool | None = None,
        held: Array | None = None,
    ) -> ChoiceData:
        """Read data to predict on. Only a censored model looks for the outcome.

        ``held`` is by row of the table, if that is known already.
        """
        table = table if self.quality is None else self.quality.prepared(table)
        rows = self.rows_of(table, keys or self.keys)
        if with_outcome is None:
            with_outcome = self.censored and self.has_outcome(table)
        self._narrow(rows, with_outcome, additions)
        known = {*self.alternatives, *(addition.label for addition in additions)}
        unseen = [label for label in rows.alternatives() if label not in known]
        for label in unseen:
            self._refuse_unseen(label)
        if unseen and self.groups:
            text = (
                f"The unseen alternative {listing(unseen)} is taken to be in no nest. To put it "
                "in one, use scenario(data, add=...)."
            )
            rows.notes.append(Note(text, SpecificationWarning))
        found = self._finish(rows, (*additions, *map(Addition, unseen)), learn=False)
        return self.with_quality(found, None if held is None else held[found.sample.source])

    def with_quality(self, choice_data: ChoiceData, held: Array | None = None) -> ChoiceData:
        if self.quality is None:
            return choice_data
        held = self.quality.look_up(self, choice_data) if held is None else held
        return self.quality.fill(self, choice_data, held)

    def among(self, alt: Array, labels: Sequence[Any], additions: Sequence[Addition] = ()) -> Among:
        groups = {name: list(members) for name, members in self.groups.items()}
        aliases = {new.label: self.alternatives[new.like] for new in additions if new.like >= 0}
        for new in additions:
            beside = groups.get(new.nest) or [aliases.get(new.label, new.label)]
            for members in groups.values():
                if set(beside) <= set(members):
                    members.append(new.label)
        return Among(alt, labels, groups, self.named, aliases)

    def variables(self, choice_data: ChoiceData) -> Variables:
        sample = choice_data.sample
        among = partial(self.among, labels=sample.alternatives, additions=sample.additions)
        return Variables(self.features, choice_data.table, sample.source, sample.sets.alt, among)

    def has_outcome(self, table: Table) -> bool:
        return all(table.find(name) is not None for name in self.outcome.inputs.values())

    def outcome_of(
        self, table: Table, among: Among | None = None, learn: bool = False
    ) -> pd.Series:
        outcome = self.outcome.as_outcome(table.given, among, learn)
        if isinstance(table, WideTable):
            return pd.Series(table.shape.chosen(outcome), name=outcome.name)
        if self.unranked is not None:
            outcome = outcome.astype(object).mask((outcome == self.unranked).fillna(False))
            outcome = pd.to_numeric(outcome, errors="coerce").astype(object).combine_first(outcome)
        return outcome

    def as_choices(self, table: WideTable, flags: Array) -> pd.Series:
        """From a flag for each case and alternative to the outcome as wide data has it."""
        shape, chosen = table.shape, np.where(np.isnan(flags[:, 0]), -1, flags.argmax(axis=1))
        labels = shape.codes
        if (
            self.has_outcome(table)
            and self.outcome.as_outcome(table.given).isin(shape.labels).any()
        ):
            labels = shape.labels
        choices = pd.Series(pd.Categorical.from_codes(chosen, label_index(labels)))
        # Categories keep the order of the alternatives, and so the base.
        if labels == sort_labels(labels) or all(isinstance(each, int) for each in labels):
            choices = pd.Series(np.asarray(choices))
        return choices.set_axis(table.given.frame.index).rename(self.outcome_name)

    def _narrow(self, rows: Rows, with_outcome: bool, additions: Sequence[Addition] = ()) -> None:
        among = self.among(rows.alt, rows.alt_labels.tolist(), additions)
        if with_outcome:
            rows.read_outcome(
                self.outcome_of(rows.table, among, not self.alternatives), self.kind, self.ties
            )
        if self.censored:
            group = np.array([among(name).astype(bool) for name in self.groups]).argmax(axis=0)
            by_alt = np.zeros(len(rows.alt_labels) + 1, dtype=int)
            by_alt[rows.alt] = group
            loose = rows.live & (rows.alt >= 0) & (among(*self.groups) == 0)
            if loose.any():
                raise SpecificationError(
                    f"within= leaves out {listing(rows.alt_labels[np.unique(rows.alt[loose])])}. "
                    "Put every alternative in a group."
                )
            rows.censor(by_alt[:-1])
        rows.drop_missing(self.features.gaps(rows.table, among), self.features.traits)

    def _finish(self, rows: Rows, additions: tuple[Addition, ...], learn: bool) -> ChoiceData:
        alternatives = (*self.alternatives, *(addition.label for addition in additions))
        sets, source = rows.sort(alternatives)
        among = partial(self.among, labels=alternatives, additions=additions)
        variables = Variables(self.features, rows.table, source, sets.alt, among)
        values, traits, cancelling = (
            variables.learn(sets) if learn else (*variables.stored(sets), [])
        )
        if cancelling:
            text = (
                f"The columns for {listing([':'.join(term) for term in cancelling])} alone would "
                "cancel within every case, and were left out. The interactions remain, each "
                "against its reference level."
            )
            rows.notes.append(Note(text))
        if learn:
            self._assign_coefficients()
        like = [addition.like for addition in additions]
        generic = np.where(
            np.isin(np.arange(len(self.slots)), self.layout.generic), self.slots[:, 0], -1
        )
        slots = np.column_stack(
            [self.slots, *(generic if j < 0 else self.slots[:, j] for j in like)]
        )
        sample = Sample(
            sets,
            values,
            replace(self.layout, slots=slots),
            alternatives,
            rows.case_labels,
            source,
            rows.outcome,
            rows.weights(rows.keys.freq_weights, sets, source),
            rows.weights(rows.keys.weights, sets, source),
            self._people(rows, sets, source),
            additions,
            self.frame_for_utility(rows.table),
            correction=rows.correction(sets, source),
            traits=traits,
        )
        self._refuse_non_finite(sample, rows)
        return ChoiceData(sample, rows.table, np.flatnonzero(rows.void), rows.notes, rows.keys)

    def frame_for_utility(self, table: Table) -> pd.DataFrame | None:
        if not self.features.is_raw:
            return None
        endog = list(self.outcome.inputs.values()) if self.from_arrays else []
        return table.long_frame().drop(columns=endog, errors="ignore")

    def _people(self, rows: Rows, sets: ChoiceSets, source: Array) -> Array | None:
        if rows.keys.panel is None:
            return natural_rank(rows.case_labels) if self.simulated else None
        column = rows.table.column(rows.keys.panel).take(source)
        codes, labels = case_groups(column, sets, rows.case_labels, "panel")
        return natural_rank(labels)[codes]

    def _assign_coefficients(self) -> None:
        everyone = range(len(self.alternatives))
        if self.base is None:
            self.base = self.alternatives[0]
        elif self.base in self.named and self.base not in self.alternatives:
            raise SpecificationError(
                f"The base {quote(self.base)} is never available. Choose another."
            )
        self.base = self.alternatives[position(self.base, self.alternatives, "base alternative")]
        bases = {self.base}
        if self.censored:
            # No case compares two groups, so each needs its own base.
            for members in self.groups.values():
                if self.base not in members:
                    bases.update([label for label in self.alternatives if label in members][:1])
        others = [j for j in everyone if self.alternatives[j] not in bases]
        takers = {"constant": others, "case": others, "alternative": list(everyone)}
        columns = self.features.columns
        check_parameters(sum(len(takers.get(column.part, [0])) for column in columns))
        self.slots = np.full((len(columns), len(everyone)), -1)
        self.names = []
        for slots, column in zip(self.slots, columns, strict=True):
            if column.part == "generic":
                slots[:] = len(self.names)
                self.names.append(column.name)
            for j in takers.get(column.part, ()):
                slots[j] = len(self.names)
                self.names.append(f"{column.name}:{self.alternatives[j]}")

    def _refuse_unseen(self, label: Any) -> None:
        needs = [self.features.columns[c].name for c in self.layout.specific]
        hint = near_match(label, self.alternatives)
        if needs:
            raise DataError(
                f"The unseen alternative {quote(label)} needs its own coefficient for "
                f"{listing(needs)}.{hint} To lend it those of a fitted alternative, use "
                "scenario(data, "
                f"add={{{quote(label)}: {{'like': {quote(self.alternatives[0])}}}}})."
            )
        refuse_lookalikes(self.keys.alt, [*self.alternatives, label])

    def _refuse_non_finite(self, sample: Sample, rows: Rows) -> None:
        sets, traits = sample.sets, sample.traits
        with np.errstate(all="ignore"):
            if np.isfinite(sample.stored.sum() + (traits.values.sum() if traits else 0.0)):
                return
        for column, value, is_by_row in each_column(sample, self.features):
            bad = ~np.isfinite(value if is_by_row else sets.spread(value))
            labels = [*self.alternatives, "a new alternative"]
            where = [labels[j] for j in np.unique(np.minimum(sets.alt[bad], len(labels) - 1))]
            rows.complain(
                np.bincount(sets.case, bad) > 0,
                f"infinite or undefined values of {quote(column.name)} (for {listing(where)})",
                "Look for a log of 0 or of a negative number, or a division by 0. Change the "
                "term, or limit it to the other alternatives with :among(...).",
            )
