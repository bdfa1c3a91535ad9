"""From the rows of a table to checked choice sets."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._messages import Note, as_term, count, listing, quote, warn
from .._numerics.arrays import Array, offsets_of
from .._numerics.choice_sets import ChoiceSets
from ..exceptions import DataError
from . import outcomes
from .labels import encode, lookalikes, refuse_lookalikes, renumber, rounded_ids, used_levels
from .table import Table, as_numbers, is_missing

MISSING_OPTIONS = ("drop", "raise", "drop_alternative")


class Keys(NamedTuple):
    """The columns that give a table its structure."""

    case: Any
    alt: Any
    available: Any = None
    freq_weights: Any = None
    weights: Any = None
    panel: Any = None
    sampling_correction: Any = None


class Rows:
    """Narrows a table to its usable rows, then sorts them by case and alternative.

    ``live`` marks the rows still in play, and ``void`` those that have no prediction.
    """

    def __init__(
        self, table: Table, keys: Keys, missing: str, repeats: bool = False, markets: bool = False
    ) -> None:
        self._noun = "market" if markets else "case"
        self.table, self.keys, self._missing, self._repeats = table, keys, missing, repeats
        self.case, self.case_labels = encode(table.column(keys.case))
        self._alt_column = self._numbered() if keys.alt is None else table.column(keys.alt)
        self.alt, self.alt_labels = encode(self._alt_column)
        self.outcome: Array | None = None
        self.notes: list[Note] = []
        self._kind, self._ties = "choice", False
        self._uncensored: Array | None = None
        self._gaps: dict[Any, Array] = {}
        self.live = np.ones(len(table), dtype=bool)
        self.void = np.zeros(len(table), dtype=bool)
        if keys.available is not None:
            flags = outcomes.read_flags(table.column(keys.available), "availability")
            self.live = flags != 0
            self._gaps[keys.available] = np.isnan(flags)
        self._set_aside_rows_without_a_case()
        self._gaps[keys.alt] = self.alt < 0
        for name in (keys.freq_weights, keys.weights, keys.panel, keys.sampling_correction):
            if name is not None:
                self._gaps[name] = is_missing(table.column(name))
        refuse_lookalikes(keys.alt, self.alt_labels[self._is_offered()])

    def _numbered(self) -> pd.Series:
        """Unlabelled rows count from 1 within their case."""
        return (pd.Series(self.case).groupby(self.case).cumcount() + 1).where(self.case >= 0)

    def _is_offered(self) -> Array:
        """Whether each alternative has a live row."""
        if self.live.all():  # each label came from some row
            return np.ones(len(self.alt_labels), dtype=bool)
        is_offered = np.zeros(len(self.alt_labels) + 1, dtype=bool)
        is_offered[self.alt[self.live]] = True
        return is_offered[:-1]

    def _set_aside_rows_without_a_case(self) -> None:
        suspects = np.flatnonzero((self.case < 0) | (self.alt < 0))
        if not len(suspects):
            return
        blank = self.table.blank_rows(suspects)
        strays = suspects[~blank & self.live[suspects] & (self.case[suspects] < 0)]
        if len(strays):
            index = self.table.given.frame.index[np.unique(self.table.given_row(strays))]
            raise DataError(
                f"The case id {quote(self.keys.case)} is missing on {count(len(index), 'row')} "
                f"(index {listing(index)}), so their cases are unknown. "
                "Fill it in (.ffill() if it is written once per case), or remove these rows."
            )
        empty = suspects[blank | (self.case[suspects] < 0)]
        self.live[empty], self.void[empty] = False, True

    def _cases_of(self, rows: Array) -> Array:
        cases = np.zeros(len(self.case_labels) + 1, dtype=bool)
        cases[self.case[rows]] = True
        return cases[:-1]

    def _rows_of(self, cases: Array) -> Array:
        return np.append(cases, False)[self.case]

    def complain(self, cases: Array, problem: str, remedy: str) -> None:
        refuse_cases(self._noun, self.keys.case, self.case_labels, cases, problem, remedy)

    def complain_of_rows(self, rows: Array, problem: str, remedy: str) -> None:
        self.complain(self._cases_of(rows), problem, remedy)

    def read_outcome(self, column: pd.Series, kind: str, ties: bool = False) -> None:
        self._kind, self._ties = kind, ties
        if kind == "choice":
            outcome = outcomes.read_choice(column, self.case, self.alt, self.alt_labels, self.live)
        else:
            outcome = outcomes.read_amounts(column, kind, self.live, ties)
        gaps = np.isnan(outcome)
        self.outcome = np.where(gaps, 0.0, outcome) if gaps.any() else outcome
        if kind == "rank":
            gaps = self._rows_of(~self._cases_of(self.live & ~gaps))
        self._gaps[column.name] = self._gaps.get(column.name, False) | gaps
        if not self.live.all():
            self.complain_of_rows(
                ~self.live & ~self.void & (self.outcome != 0),
                "a chosen alternative that is unavailable",
                f"Correct {quote(self.keys.available)} or the outcome, or drop these cases.",
            )

    def censor(self, group_of_alt: Array) -> None:
        """Keep each case to the groups it chose from; with no outcome, to each group in turn."""
        group = np.append(group_of_alt, -1)[self.alt]
        n_groups = group_of_alt.max() + 1
        if self.outcome is None:
            known = self.case >= 0
            split = self.case[known] * n_groups + np.maximum(group[known], 0)
            self.case[known], pairs = pd.factorize(split)
            self.case_labels = self.case_labels[pairs // n_groups]
            return
        chosen = self.live & (self.outcome > 0) & (group >= 0)
        own = np.full(len(self.case_labels) + 1, -1)
        own[self.case[chosen]] = group[chosen]
        self.complain_of_rows(
            chosen & (own[self.case] != group),
            "choices in more than one group of within=",
            "Give the choices in each group their own case id.",
        )
        self._uncensored = self.live.copy()
        self.live &= (own[self.case] == group) | (own[self.case] < 0) | (group < 0)

    def drop_missing(self, variables: Mapping[Any, Array], traits: Collection[Any]) -> None:
        """Apply the missing-value option. Only gaps in ``variables`` can spare the case."""
        structural, attribute = (
            {name: mask & self.live for name, mask in gaps.items() if (mask & self.live).any()}
            for gaps in (self._gaps, variables)
        )
        if not structural and not attribute:
            return
        names = listing({**attribute, **structural})
        every = np.any([*structural.values(), *attribute.values()], axis=0)
        once = [name for name, blank in {**attribute, **structural}.items() if self._is_once(blank)]
        advice = [
            f"{quote(name)} is written once in each case. If it belongs to the case, fill it down: "
            f"data[{quote(name)}] = data.groupby({self._case_columns})[{quote(name)}]"
            ".transform('first')."
            for name in once[:3]
            if name in self.table.names
        ]
        others = {n: blank for n, blank in attribute.items() if not (n in once and n in traits)}
        lacking = " ".join([*advice, self._attributes_that_some_lack(others)]).strip()
        if self._missing == "raise":
            remedy = lacking or "Fill them in, or pass missing='drop' to leave these cases out."
            self.complain_of_rows(every, f"missing values in {names}", remedy)
        fatal = every
        if self._missing == "drop_alternative":
            fatal = np.any([np.zeros_like(every), *structural.values()], axis=0)
            if self.outcome is not None:
                fatal = fatal | (every & (self.outcome != 0))
        cases = self._cases_of(fatal) | (
            self._cases_of(every) & ~self._cases_of(self.live & ~every)
        )
        rows = self._rows_of(cases)
        if cases.any():
            text = (
                f"Dropped {count(cases.sum(), self._noun)} with missing values in {names}: "
                f"{quote(self.keys.case)} = {listing(self.case_labels[cases])}."
            )
            if self._noun == "market":
                text += " To count such a product in the outside good, remove its row."
            elif self._missing == "drop" and attribute and not lacking:
                text += " If a blank means unavailable, pass missing='drop_alternative'."
            text = f"{text} {lacking}".strip()
            self.notes.append(Note(text, ValueWarning, listing(self.case_labels[cases])))
        if spared := int((every & ~rows).sum()):
            text = f"Treated {count(spared, 'row')} with missing values in {names} as unavailable."
            self.notes.append(Note(text, ValueWarning))
        self.void |= rows
        self.live &= ~rows & ~every
        if not self.live.any():
            text = f"Every case has missing values in {names}, so none is left. {lacking}"
            raise DataError(text.strip())

    @property
    def _case_columns(self) -> str:
        case = self.keys.case
        return repr(list(case)) if isinstance(case, tuple) else quote(case)

    def _is_once(self, blank: Array) -> bool:
        filled = np.bincount(self.case[self.live & ~blank], minlength=len(self.case_labels))
        return bool(filled.max() == 1 and 2 * filled.sum() > self._cases_of(self.live).sum())

    def _attributes_that_some_lack(self, gaps: Mapping[Any, Array]) -> str:
        """Advice on the variables that are blank wherever some alternative is offered."""
        known = self.live & (self.alt >= 0)
        offers = np.bincount(self.alt[known], minlength=len(self.alt_labels))
        advice = []
        for name, blank in gaps.items():
            filled = np.bincount(self.alt[known & ~blank], minlength=len(offers)) > 0
            lacks = (offers > 1) & ~filled
            if lacks.any() and filled.any():
                advice.append(
                    f"{quote(name)} is blank on every row of {listing(self.alt_labels[lacks])}. If "
                    "it does not exist there, limit each of its terms to the others, as in "
                    f"{as_term(name)}:among({listing(self.alt_labels[filled], 100)})."
                )
        return " ".join(advice[:3])

    def alternatives(self) -> list[Any]:
        """Those in use, in an order that does not depend on which group the first case chose."""
        listed = self.live if self._uncensored is None else self._uncensored & ~self.void
        # The codes are in order of first appearance, so only a part of the rows needs a search.
        codes = np.arange(len(self.alt_labels)) if listed.all() else self.alt[listed]
        used = used_levels(self._alt_column, codes, self.alt_labels)
        return self.alt_labels[used[self._is_offered()[used]]].tolist()

    def named_alternatives(self) -> list[Any]:
        """Every alternative that the table mentions, available or not."""
        dtype = self._alt_column.dtype
        return [*self.alt_labels.tolist(), *getattr(dtype, "categories", ())]

    def sort(self, alternatives: Sequence[Any]) -> tuple[ChoiceSets, Array]:
        """The choice sets, and the table row of each of their rows. Cases are renumbered."""
        if not self.live.any():
            raise DataError(f"No row is available: {quote(self.keys.available)} is 0 throughout.")
        code = {label: i for i, label in enumerate(alternatives)}
        recode = np.array([*(code.get(label, -1) for label in self.alt_labels), -1])
        source = np.flatnonzero(self.live)
        is_recoded = (recode[:-1] != np.arange(len(recode) - 1)).any()
        case, alt = self.case, recode.take(self.alt) if is_recoded else self.alt
        if len(source) < len(self.live):
            if self.outcome is not None:
                mentioned = self._cases_of(~self.void)
                remedy = "Check the availability, or drop these cases."
                self.complain(
                    mentioned & ~self._cases_of(source), "no available alternative", remedy
                )
            kept = pd.unique(self.case[source])
            self.case = renumber(kept, len(self.case_labels))[self.case]
            self.case_labels = self.case_labels[kept]
            case, alt = self.case[source], alt[source]
        key = case * len(alternatives)
        key += alt
        if not (is_sorted := (key[1:] > key[:-1]).all()):
            order = self._order(key, alternatives)
            source = order if len(source) == len(self.live) else source.take(order)
            # Small codes stay in cache while they are shuffled.
            alt = alt.astype(np.min_scalar_type(len(alternatives))).take(order).astype(np.intp)
        sets = ChoiceSets(offsets_of(np.bincount(case)), alt)
        if self.outcome is not None:
            if not is_sorted or len(source) < len(self.live):
                self.outcome = self.outcome.take(source)
            outcomes.check_outcome(self._kind, self.outcome, sets, self.complain, self._ties)
        return sets, source

    def _order(self, key: Array, alternatives: Sequence[Any]) -> Array:
        n_alternatives = len(alternatives)
        cells = len(self.case_labels) * n_alternatives
        if cells <= 4 * len(key):
            # Nearly full choice sets are placed in linear time.
            place: Array = np.full(cells, -1, dtype=np.int32 if len(key) < 2**31 else np.intp)
            place[key] = np.arange(len(key), dtype=place.dtype)
            order = place[place >= 0]
            if len(order) == len(key):
                return order
        order = np.argsort(key, kind="stable")
        ordered = key[order]
        repeats = ordered[1:][ordered[1:] == ordered[:-1]]
        if len(repeats) and self._noun == "market":
            self.complain(
                np.bincount(repeats // n_alternatives, minlength=len(self.case_labels)) > 0,
                f"a product twice (such as {quote(alternatives[repeats[0] % n_alternatives])})",
                "Add up its rows, give each version its own id, or list all the columns that "
                "make a market, as in case=['country', 'year'].",
            )
        if len(repeats) and not self._repeats:
            self.complain(
                np.bincount(repeats // n_alternatives, minlength=len(self.case_labels)) > 0,
                "a repeated alternative (such as "
                f"{quote(alternatives[repeats[0] % n_alternatives])})",
                "If a person chooses several times, give each choice its own case id. If the "
                "alternatives were sampled with replacement, keep the rows and pass "
                "sampling_correction=. Remove the duplicate rows only if they are slips.",
            )
        return order

    def correction(self, sets: ChoiceSets, source: Array) -> Array | None:
        if (name := self.keys.sampling_correction) is None:
            return None
        per_row = as_numbers(self.table.column(name).take(source), "a sampling correction")
        self.complain(
            np.bincount(sets.case, np.isinf(per_row)) > 0,
            f"an infinite sampling correction in {quote(name)}",
            "Look for the log of a sampling probability of 0.",
        )
        return per_row

    def weights(self, name: Any, sets: ChoiceSets, source: Array) -> Array | None:
        if name is None:
            return None
        per_row = as_numbers(self.table.column(name).take(source), "weights")
        if self._noun == "market":
            is_bad = (sets.differences(per_row) != 0) | ~(np.isfinite(per_row) & (per_row > 0))
            self.complain(
                np.bincount(sets.case, is_bad) > 0,
                f"a size {quote(name)} that is not one positive number",
                "It is the number of potential buyers: repeat it on each of the market's rows.",
            )
            return per_row[sets.starts]
        self.complain(
            np.bincount(sets.case, (per_row < 0) | np.isinf(per_row)) > 0,
            f"a negative or infinite weight in {quote(name)}",
            "Weights must be finite and at least 0.",
        )
        self.complain(
            np.bincount(sets.case, sets.differences(per_row) != 0) > 0,
            f"a weight {quote(name)} that varies within the case",
            "A weight belongs to the whole case: repeat it on each row.",
        )
        if not per_row.any():
            raise DataError(f"Every weight in {quote(name)} is 0.")
        return per_row[sets.starts]


def case_groups(
    column: pd.Series, sets: ChoiceSets, case_labels: pd.Index, role: str
) -> tuple[Array, pd.Index]:
    """Each case's cluster or panel member, from a column that is in the order of the sets."""
    codes, labels = encode(column)
    for bad, problem, remedy in (
        (codes < 0, "is missing in", "Fill it in, or leave these cases out."),
        (
            sets.differences(codes) != 0,
            "varies within",
            f"Each case must lie wholly in one {role}.",
        ),
    ):
        if bad.any():
            cases = case_labels[np.unique(sets.case[bad])]
            raise DataError(
                f"The {role} {quote(column.name)} {problem} {count(len(cases), 'case')}: "
                f"{listing(cases)}. {remedy}"
            )
    warn(rounded_ids(column.name, labels))
    if labels.dtype.kind not in "iuf":
        # Generated ids may rightly differ by case alone, so only spaces count here.
        stripped = [str(label).strip() for label in labels.tolist()]
        if len(set(stripped)) < len(stripped):
            refuse_lookalikes(column.name, labels[pd.Index(stripped).duplicated(keep=False)])
    return codes[sets.starts], labels


def refuse_cases(
    noun: str, name: Any, labels: pd.Index, cases: Array, problem: str, remedy: str
) -> None:
    """Raise if any case is marked."""
    if not (number := int(cases.sum())):
        return
    text = (
        f"{count(number, noun)} {'has' if number == 1 else 'have'} {problem}: "
        f"{quote(name)} = {listing(labels[cases])}. {remedy}"
    )
    if labels.dtype.kind not in "iuf" and (pair := lookalikes(labels)):
        text += f" The ids {listing(pair)} differ only by case or spaces, which may be the cause."
    raise DataError(" ".join([text, *(note.text for note in rounded_ids(name, labels))]))
