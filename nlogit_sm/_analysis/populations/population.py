"""Who a figure is about: cases with their choice sets, weights and segments.

An analysis takes a population, and never reads the fit's sample.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._data.choice_data import ChoiceData, read_segments, read_weights
from ..._data.labels import label_index
from ..._data.outcomes import read_amounts
from ..._data.rows import Keys
from ..._data.sample import Addition, Sample
from ..._data.table import Table
from ..._data.wide import AVAILABLE
from ..._formula.data_checks import stray_values
from ..._formula.design_info import DesignInfo
from ..._messages import Note, check_keywords, listing, quote, warn
from ..._numerics.arrays import Array
from ...exceptions import DataError, SpecificationError
from ..fitted import EstimationData, FittedModel, in_order
from .variable_kinds import warn_of_pooled_terms

# A factor of the cases' weights: the column that holds it, if any, and its values.
WeightFactor = tuple[Any, Array]

_OVERRIDES = ("case", "alt", "available", "panel")


@dataclass(frozen=True, eq=False)
class Population:
    """A case's weight is the product of its frequency, its sampling weight and its market size."""

    choice_data: ChoiceData
    observed: ChoiceData  # before any variable was set or moved
    factors: Mapping[str, WeightFactor] = field(default_factory=dict)
    segments: Sequence[pd.Index] = ()  # their labels, by column of by=
    at: Mapping[Any, Any] | None = None  # the variables that are set for everyone
    setting: Mapping[Any, Any] = field(default_factory=dict)  # those that came from a list
    notes: Sequence[Note] = ()  # on how a scenario's cases differ from its base's

    @classmethod
    def weighted(cls, choice_data: ChoiceData, factors: Mapping[str, WeightFactor]) -> Population:
        weight = np.prod([values for _, values in factors.values()], axis=0) if factors else None
        if weight is not None and not weight.any():
            raise DataError("Every case has the weight 0, so there is no mean.")
        sample = replace(choice_data.sample, freq_weights=weight, sampling_weights=None)
        choice_data = choice_data._replace(sample=sample)
        return cls(choice_data, choice_data, factors)

    @property
    def sample(self) -> Sample:
        return self.choice_data.sample

    def with_sample(self, sample: Sample) -> Population:
        return replace(self, choice_data=self.choice_data._replace(sample=sample))

    def take(self, cases: Array) -> Population:
        factors = {role: (name, values[cases]) for role, (name, values) in self.factors.items()}
        return replace(self.with_sample(self.sample.take(cases)), factors=factors)

    def split(self, by: Any) -> Population:
        if by is None:
            return self
        segment, labels = read_segments(self.choice_data, by)
        sample = replace(self.sample, segment=segment, n_segments=len(labels[0]))
        return replace(self.with_sample(sample), segments=labels)

    def for_each_segment(self, index: pd.Index) -> pd.Index:
        return index[np.tile(np.arange(len(index)), self.sample.n_segments)]


def labelled(
    populations: Sequence[Population], tables: Sequence[Any], segment: Array | None = None
) -> Any:
    """One frame or Series, under a level for each list of at= and each column of by=.

    A population's table has as many rows for each segment in turn, unless ``segment`` says whose
    each row is.
    """
    first = populations[0]
    whole: Any = pd.concat(tables) if len(tables) > 1 else tables[0]
    if not first.setting and not first.segments:
        return whole
    sizes, n_segments = [len(table) for table in tables], first.sample.n_segments
    runs = [np.arange(n_segments).repeat(n // n_segments) for n in sizes]
    rows = np.concatenate(runs if segment is None else [segment] * len(tables))
    settings = (
        label_index((each.setting[name] for each in populations), name) for name in first.setting
    )
    levels = [
        *(level.repeat(sizes) for level in settings),
        *(level[rows] for level in first.segments),
        *map(whole.index.get_level_values, range(whole.index.nlevels)),
    ]
    return whole.set_axis(in_order(levels))


def new_table(
    design_info: DesignInfo,
    loaded: EstimationData | None,
    data: Any,
    overrides: Mapping[str, Any],
    additions: Sequence[Addition] = (),
) -> tuple[Table, Keys]:
    """New data with the columns that give it structure. Weights are left to the caller."""
    check_keywords("predict", overrides, _OVERRIDES)
    if (
        isinstance(data, (np.ndarray, list))
        and getattr(getattr(data, "dtype", None), "names", None) is None
    ):
        names = design_info.features.variables
        if not design_info.from_arrays or np.ndim(data) != 2 or np.shape(data)[1] != len(names):
            raise DataError(
                f"Pass a DataFrame with the columns {names}, or for an array model that many "
                "columns."
            )
        data = pd.DataFrame(np.asarray(data), columns=names)
    keys: dict[str, Any] = {}
    if design_info.wide is not None:
        if "case" in overrides or "alt" in overrides:
            raise SpecificationError(
                "This model was made from one row for each case, so it takes such rows here too, "
                "without case= or alt=."
            )
        own = design_info.keys
        is_limited = own.available is not None or overrides.get("available") is not None
        keys = {"case": own.case, "alt": own.alt, "available": AVAILABLE if is_limited else None}
    table = design_info.table_of(data, additions, overrides.get("available"))
    for role in (role for role in _OVERRIDES if role not in keys):
        name = getattr(design_info.keys, role)
        if role in overrides:
            name = table.attach(role, overrides[role])
        elif role == "panel" and name is not None and table.find(name) is None:
            name = None  # the probabilities of one case do not depend on its panel
        elif name == f"<{role}>" and table.find(name) is None:
            name = table.attach(role, _fitted_array(role, table, loaded))
        keys[role] = name
    return table, Keys(**keys)


def _fitted_array(role: str, table: Table, loaded: EstimationData | None) -> Any:
    fitted = None if loaded is None else loaded.choice_data.table.given
    if fitted is None or not fitted.frame.index.equals(table.given.frame.index):
        raise DataError(
            f"The model was given {role}= as an array, and the new data has other rows. "
            f"Pass {role}= for them too, or give the frame a column named '<{role}>'."
        )
    return fitted.column(f"<{role}>").array


def of_the_fit(fit: FittedModel, weights: Any = None) -> Population:
    choice_data, sample = fit.choice_data, fit.sample
    _refuse_split_cases(sample)
    given = {"freq_weights": sample.freq_weights, "weights": sample.sampling_weights}
    keys = choice_data.keys._asdict()
    factors = {role: (keys[role], values) for role, values in given.items() if values is not None}
    if weights is not None:
        factors["weights"] = _given_weights(fit, choice_data, weights)
    if fit.design.has_counts:
        factors["size"] = None, sample.sets.total(sample.observed)
    return Population.weighted(choice_data, factors)


def warn_if_sampled(fit: FittedModel, weights: Any = None) -> None:
    """For a figure on the estimation sample that depends on who is in it, and on their sets."""
    sample = fit.sample
    if sample.correction is None:
        return
    if sample.sets.has_repeats or (sample.sets.sizes < len(sample.alternatives)).any():
        text = (
            "This figure is for the estimation sample, which has a sampling correction. If "
            "alternatives were sampled, pass the full choice sets as population=. If people were "
            "sampled by their choice, pass the sample as population=, with the inverse of each "
            "one's rate as weights=."
        )
        warn([Note(text, ValueWarning)])
    elif weights is None:
        text = (
            "This figure is for the estimation sample, whose people were sampled by their choice. "
            "For the population, pass the inverse of each one's rate as weights=."
        )
        warn([Note(text, ValueWarning)])


def read_cases(
    fit: FittedModel, frame: Any, additions: Sequence[Addition] = (), wants_outcome: bool = False
) -> ChoiceData:
    design_info = fit.spec.design_info
    table, keys = new_table(design_info, fit.loaded, frame, {}, additions)
    reads_outcome = (
        wants_outcome and design_info.kind != "counts" and design_info.has_outcome(table)
    )
    choice_data = design_info.read(table, keys, additions, reads_outcome or None)
    _refuse_split_cases(choice_data.sample)
    warn(choice_data.notes)
    return choice_data


def _refuse_split_cases(sample: Sample) -> None:
    if sample.outcome is None and not sample.case_labels.is_unique:
        raise DataError(
            "With within=, the data needs the outcome, which says each case's group. Or give each "
            "case the rows of one group only."
        )


def of_frame(
    fit: FittedModel, frame: Any, weights: Any = None, wants_outcome: bool = False
) -> Population:
    """It has the fit's weights only if these are the fit's own cases, and not just its ids."""
    design_info, choice_data = fit.spec.design_info, read_cases(fit, frame, (), wants_outcome)
    warn(stray_values(choice_data.sample, choice_data.table, design_info.features))
    keys, lender = design_info.keys, None
    is_weighted = (keys.freq_weights, keys.weights) != (None, None) or design_info.kind == "counts"
    if is_weighted and fit.loaded is not None and _is_part_of(choice_data.sample, fit.sample):
        lender = of_the_fit(fit)
    return of_cases(fit, choice_data, lender, weights)


def of_changed_frame(fit: FittedModel, choice_data: ChoiceData, weights: Any = None) -> Population:
    """Weights that it lacks come from the fit's cases of the same ids."""
    if fit.loaded is None:
        return of_cases(fit, choice_data, None, weights)
    own = of_the_fit(fit)
    found = of_cases(fit, choice_data, own, weights)
    lent = [
        name
        for role, (name, _) in own.factors.items()
        if name is not None and choice_data.table.find(name) is None
        if role != "weights" or weights is None
    ]
    if lent and not _shares_a_variable(found.sample, own.sample):
        text = (
            f"The frame has no {listing(lent)}, so each case is weighted as the estimation case of "
            "its id, though their variables differ. If these are other people, add that column."
        )
        warn([Note(text, ValueWarning)])
    return found


def row_matches(sample: Sample, other: Sample) -> Array:
    """The other's first row of the same case and alternative, or -1."""
    size = max(len(each.alternatives) for each in (sample, other))
    keys, first = np.unique(other.sets.case * size + other.sets.alt, return_index=True)
    known = other.case_labels.get_indexer(sample.case_labels)
    place = pd.Index(keys).get_indexer(sample.sets.spread(known) * size + sample.sets.alt)
    return np.append(first, -1)[place]


def _shares_a_variable(sample: Sample, other: Sample) -> bool:
    rows = row_matches(sample, other)
    ours, theirs = sample.values[rows >= 0], other.values[rows[rows >= 0]]
    varies = pd.DataFrame(theirs).groupby(sample.sets.alt[rows >= 0]).std().max() > 0
    return not varies.any() or bool((np.isclose(ours, theirs).all(axis=0) & varies).any())


def _is_part_of(sample: Sample, whole: Sample) -> bool:
    known = whole.case_labels.get_indexer(sample.case_labels)
    if (known < 0).any():
        return False
    sets, rows = whole.sets.take(known)
    is_alike = np.array_equal(sets.alt, sample.sets.alt)
    return is_alike and np.allclose(whole.values[rows], sample.values, rtol=1e-9, atol=0)


def of_cases(
    fit: FittedModel, choice_data: ChoiceData, lender: Population | None, weights: Any = None
) -> Population:
    """Weights come from the data's own columns, and else from the lender's cases of those ids."""
    design_info, table = fit.spec.design_info, choice_data.table
    warn_of_pooled_terms(fit)
    known = np.full(choice_data.sample.sets.n_cases, -1)
    names = {role: getattr(design_info.keys, role) for role in ("freq_weights", "weights")}
    names = {role: name for role, name in names.items() if name is not None}
    if lender is not None:
        known = lender.sample.case_labels.get_indexer(choice_data.sample.case_labels)
        names = {role: name for role, (name, _) in lender.factors.items() if role != "size"}
    factors: dict[str, WeightFactor] = {}
    for role, name in names.items():
        if role == "weights" and weights is not None:
            continue
        if name is not None and table.find(name) is not None:
            factors[role] = name, read_weights(choice_data, name)
        elif lender is not None and (known >= 0).all():
            factors[role] = name, lender.factors[role][1][known]
        elif lender is not None and name is None:  # weights= gave a number or an array
            if np.ptp(values := lender.factors[role][1]):
                raise DataError("The new cases have no weights. Give weights= as a column's name.")
            factors[role] = name, np.full(len(known), values[0])
        elif weights is None:
            raise DataError(
                f"The figure is weighted, and the new cases have no weights. {table.absence(name)} "
                "Add that column, or pass weights=, where 1 counts each case once."
            )
    if weights is not None:
        factors["weights"] = _given_weights(fit, choice_data, weights)
    if design_info.kind == "counts":
        lender = lender if lender is not None and "size" in lender.factors else None
        counts, sizes = _market_sizes(design_info, choice_data, lender, known, weights is None)
        choice_data = choice_data._replace(sample=replace(choice_data.sample, outcome=counts))
        factors["size"] = None, sizes
    return Population.weighted(choice_data, factors)


def _given_weights(fit: FittedModel, choice_data: ChoiceData, weights: Any) -> WeightFactor:
    name = choice_data.table.find(weights) if np.ndim(weights) == 0 else None
    if name is not None and name == fit.spec.design_info.keys.freq_weights:
        text = (
            f"{quote(name)} holds the fit's frequencies, which this figure has already. As "
            "weights= it counts twice: leave that out."
        )
        warn([Note(text, ValueWarning)])
    return name, read_weights(choice_data, weights)


def _market_sizes(
    design_info: DesignInfo,
    choice_data: ChoiceData,
    lender: Population | None,
    known: Array,
    are_needed: bool,
) -> tuple[Array, Array]:
    """The counts by row, and the sizes by case.

    A market keeps the lender's size if its counts are the same, whatever rows it gained or lost.
    """
    sample, table = choice_data.sample, choice_data.table
    counts, sizes = np.full(len(table), np.nan), np.full(len(known), np.nan)
    if lender is not None:
        sizes = np.append(lender.factors["size"][1], np.nan)[known]
    if design_info.has_outcome(table):
        offered = np.isin(np.arange(len(table)), sample.source)
        counts = read_amounts(design_info.outcome_of(table), "counts", offered)
        case = sample.case_labels.get_indexer(table.column(choice_data.keys.case))
        given = (case >= 0) & ~np.isnan(counts)
        is_new = np.bincount(case[given], minlength=len(known)) > 0
        if lender is not None:
            is_new &= (known < 0) | _differ(lender.sample, sample, counts[sample.source], known)
        sizes = np.where(is_new, np.bincount(case[given], counts[given], len(known)), sizes)
    if np.isnan(sizes).all():
        text = (
            f"The new cases have no {quote(design_info.outcome_name)} to give their market "
            "sizes, so each counts once. Add that column, or pass the sizes as weights=."
        )
        if are_needed and (lender is None or np.ptp(lender.factors["size"][1]) > 1e-6):
            warn([Note(text, ValueWarning)])
        sizes = np.ones(len(known))
    if np.isnan(sizes).any():
        raise DataError(
            f"Some new cases have no {quote(design_info.outcome_name)} to give their market sizes, "
            "while others have a size. Give every case its counts."
        )
    return counts[sample.source], sizes


def _differ(base: Sample, sample: Sample, counts: Array, known: Array) -> Array:
    """Which cases have another count than in the base, on an alternative that both offer."""
    size = max(len(each.alternatives) for each in (base, sample))
    theirs = (
        pd.Series(base.observed).groupby(base.sets.case * size + base.sets.alt).sum(min_count=1)
    )
    gap = counts - theirs.reindex(sample.sets.spread(known) * size + sample.sets.alt).to_numpy()
    return np.bincount(sample.sets.case, np.abs(gap) > 0) > 0
