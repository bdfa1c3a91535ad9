"""What kind of thing each variable is. The estimation data says, whoever a figure is about.

In a segment a dummy may have one value, and at a set price every alternative has the same.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._data.choice_data import ChoiceData
from ..._data.labels import sort_labels
from ..._data.table import distinct as distinct_values
from ..._formula.design_info import DesignInfo
from ..._formula.factors import Factor
from ..._formula.variables import Variables
from ..._messages import Note, listing, warn
from ..._numerics.arrays import Array, first_of_each, sum_by
from ..fitted import FittedModel

_PROBED_CASES, _MOST_BANDS, _MOST_KEPT_LEVELS = 200, 20, 50

# Two dummies that chance would have put together this often, and did not, exclude each other.
_TELLING_OVERLAP = 5.0

_LAST_WORD = re.compile(r"(?<=[_. \[])[^_. \[]*$|\d+$")

POOLING_REMEDY = "Use center() or standardize(), or store the term as a column."


class Kind(NamedTuple):
    is_case_level: bool
    is_numeric: bool  # whether the model takes values between the observed ones
    is_dummy: bool
    has_mean: bool  # whether an average case has its mean, and not a mix of its levels
    steps: list[str]  # the factors that only compare it, such as I(age > 50)
    has_slope: bool  # whether any other factor reads it
    levels: list[tuple[str, Any]] | None  # a name and a value for each, the reference first
    is_count: bool | None = None  # whether it is whole and never negative; older files lack it


class Rivals(NamedTuple):
    """The other dummies that are never 1 beside one."""

    certain: list[Any]
    doubtful: list[Any]  # too rare to tell
    cover_all: bool  # whether one of the certain ones, or this one, is always 1


class Kinds:
    """A fit keeps these as facts. A file that lacks them takes them from the ``fallback``."""

    def __init__(
        self, fit: FittedModel, fallback: ChoiceData, variables: Variables | None = None
    ) -> None:
        self._fit, self._fallback, self._variables = fit, fallback, variables
        kept = fit.facts if fit.loaded is not None or fit.facts.get("kinds") else {}
        self._kinds, self._facts = kept.setdefault("kinds", {}), kept

    @cached_property
    def _evidence(self) -> _Evidence:
        fit, design_info = self._fit, self._fit.spec.design_info
        choice_data = self._fallback if fit.loaded is None else fit.choice_data
        weight = choice_data.sample.weight if fit.loaded is None else fit.design.choices
        variables = self._variables or design_info.variables(choice_data)
        return _Evidence(design_info, choice_data, variables, weight)

    def __getitem__(self, name: Any) -> Kind:
        if name not in self._kinds:
            self._kinds[name] = tuple(self._evidence.kind(name))
        return Kind(*self._kinds[name])

    def levels(self, name: Any) -> list[tuple[str, Any]]:
        return self[name].levels or self._evidence.levels(name)

    def is_count(self, name: Any) -> bool:
        known = self[name].is_count
        return bool(self._evidence.kind(name).is_count if known is None else known)

    @property
    def _rivals(self) -> dict[Any, Any]:
        if self._facts.get("rivals") is None:
            self._facts["rivals"] = self._evidence.rivals()
        return self._facts["rivals"]

    def rivals(self, name: Any) -> Rivals:
        return Rivals(*self._rivals.get(name, ([], [], False)))

    def learn_all(self) -> None:
        """Before the data goes."""
        for name in self._fit.spec.design_info.features.variables:
            if self[name].is_dummy:
                self.rivals(name)


class _Evidence:
    def __init__(
        self, design_info: DesignInfo, choice_data: ChoiceData, variables: Variables, weight: Array
    ) -> None:
        self._features, self._variables = design_info.features, variables
        self._sets, self._weight = choice_data.sample.sets, weight

    def kind(self, name: Any) -> Kind:
        factors, column = self._features.factors_of(name), self._variables.column(name)
        is_float, is_dummy = column.dtype.kind == "f", self._is_dummy(name)
        steps = [f for f in factors if is_float and self._is_step(f, name)]
        has_slope = len(steps) < len(factors)
        as_levels = [
            f
            for f in factors
            if (f.levels not in (None, (False, True)) or f.needs_integers(name))
            and not (has_slope and f in steps)
        ]
        is_numeric = is_float and not as_levels
        is_code = is_numeric and not has_slope and not (np.nan_to_num(column.to_numpy()) % 1).any()
        levels = None if has_slope or is_dummy else self._bands(name, steps)
        if levels is None and (is_dummy or not is_numeric) and all(f.levels != () for f in factors):
            levels = self.levels(name)
            # Values that the formula does not hold already may be people's own.
            most = max(_MOST_KEPT_LEVELS, *(len(f.levels or ()) for f in factors))
            levels = levels if len(levels) <= most else None
        has_mean = is_numeric and not (is_dummy or is_code)
        codes = [factor.code for factor in steps]
        own = is_numeric, is_dummy, has_mean, codes, has_slope, levels
        return Kind(self._is_case_level(name), *own, has_mean and self._is_count(name))

    def _is_count(self, name: Any) -> bool:
        values = self._variables.column(name, blank_fillers=True).dropna().to_numpy()
        return all((v >= 0).all() and not (v % 1).any() for v in (values[:_PROBED_CASES], values))

    def _is_dummy(self, name: Any) -> bool:
        column = self._variables.column(name, blank_fillers=True)
        if not column.head(_PROBED_CASES).dropna().isin([0, 1]).all():
            return False
        return bool(column.dropna().isin([0, 1]).all() and column.nunique() == 2)

    def _is_case_level(self, name: Any) -> bool:
        if self._features.is_attribute(name):  # a few given cases may not show it
            return False
        column, sets = self._variables.column(name), self._sets
        few, rows = sets.take(slice(0, min(sets.n_cases, _PROBED_CASES)))
        try:
            if few.differences(pd.factorize(column.iloc[rows])[0]).any():
                return False
            # Codes compare any labels and gaps, but hashing a long column of numbers is slow.
            is_plain = column.dtype.kind == "f" and np.isfinite(column.to_numpy()).all()
            codes = column.to_numpy() if is_plain else pd.factorize(column)[0]
        except (TypeError, NotImplementedError):  # a column of lists
            return False
        return not sets.differences(codes).any()

    def _is_step(self, factor: Factor, name: Any) -> bool:
        """A slope moves some row in both of two small steps, and a threshold in one at most."""
        if factor.is_column or factor.needs_integers(name):
            return False
        values = self._variables.column(name).to_numpy()
        finite = values[np.isfinite(values)]
        step = 1e-6 * (finite.std() if len(finite) else 0.0) + 1e-12 * (1 + np.abs(values))
        try:
            near, middle, far = (
                np.nan_to_num(self._variables.factor_values(factor.code, {name: values + k * step}))
                for k in (1, 2, 3)
            )
        except ValueError:  # it takes the observed values only
            return False
        return not ((near != middle) & (middle != far)).any()

    def _bands(self, name: Any, steps: list[Factor]) -> list[tuple[str, Any]] | None:
        """The sets of values that the thresholds do not tell apart."""
        if any(set(factor.inputs.values()) != {name} for factor in steps):
            return None
        values = self._variables.column(name, blank_fillers=True).to_numpy()
        rows = np.flatnonzero(~np.isnan(values))
        distinct, first = np.unique(values[rows], return_index=True)
        found = np.hstack([self._variables.factor_values(f.code, {})[rows[first]] for f in steps])
        band = pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(found), index=False))[0]
        if not 2 <= band.max(initial=0) + 1 <= _MOST_BANDS:
            return None
        patterns = found[first_of_each(band)]
        codes = [self._features.reference_of(f) if f.levels else 0 for f in steps]
        is_reference = (patterns == np.repeat(codes, [f.width for f in steps])).all(axis=1)
        order = np.argsort(~is_reference, kind="stable")
        return [(_describe(distinct, band == k), distinct[band == k][0]) for k in order]

    def levels(self, name: Any) -> list[tuple[str, Any]]:
        """The values of a discrete variable, the one that the formula measures from first."""
        column = self._variables.column(name, blank_fillers=True)
        seen = set(distinct_values(column))
        coded = [f for f in self._features.factors_of(name) if f.levels and set(f.levels) >= seen]
        levels = sort_labels(seen)
        if coded and (known := coded[0].levels):
            reference = known[self._features.reference_of(coded[0])]
            levels = [level for level in dict.fromkeys([reference, *known]) if level in seen]
        return [(str(level), level) for level in levels]

    def rivals(self) -> dict[Any, tuple[list[Any], list[Any], bool]]:
        dummies = [name for name in self._features.variables if self._is_dummy(name)]
        traits = [name for name in dummies if self._is_case_level(name)]
        sets, attributes = self._sets, [name for name in dummies if name not in traits]
        return {
            **self._rivals_among(traits, sets.starts, 0 * sets.starts, blank_fillers=False),
            **self._rivals_among(attributes, np.arange(sets.n_rows), sets.alt, blank_fillers=True),
        }

    def _rivals_among(
        self, names: list[Any], rows: Array, alt: Array, blank_fillers: bool
    ) -> dict[Any, Any]:
        if len(names) < 2:
            return {}
        columns = (self._variables.column(name, blank_fillers).iloc[rows] for name in names)
        values = np.column_stack(
            [c.astype(object).to_numpy(float, na_value=np.nan) for c in columns]
        )
        weight, is_on = self._weight[self._sets.case[rows]], np.nan_to_num(values)
        together = is_on.T @ (is_on * weight[:, None])
        totals = sum_by(is_on, alt, alt.max() + 1, weight)
        by_chance = totals.T @ (totals / np.maximum(np.bincount(alt, weight), 1e-300)[:, None])
        stems = [_LAST_WORD.sub("", str(name)) for name in names]
        certain, doubtful = ([list[int]() for _ in names] for _ in range(2))
        for a, b in itertools.permutations(range(len(names)), 2):
            if not together[a, b] and by_chance[a, b]:
                is_sure = by_chance[a, b] >= _TELLING_OVERLAP or stems[a] == stems[b]
                (certain if is_sure else doubtful)[a].append(b)
        found = {}
        for a, name in enumerate(names):
            cover_all = bool(is_on[weight > 0][:, [a, *certain[a]]].any(axis=1).all())
            found[name] = *([names[b] for b in each[a]] for each in (certain, doubtful)), cover_all
        return found


def _describe(distinct: Array, inside: Array) -> str:
    own, is_a_run = distinct[inside], np.ptp(np.flatnonzero(inside)) + 1 == inside.sum()
    if is_a_run and len(own) > 1:
        return f"{own[0]:.4g} to {own[-1]:.4g}"
    return ", ".join(f"{value:.4g}" for value in own[:3]) + (", ..." if len(own) > 3 else "")


def find_pooled_terms(fit: FittedModel) -> dict[str, list[Any]]:
    """Terms that read other people's rows, as ``I(x > x.median())`` does, with those variables.

    patsy works them out afresh on each frame, so on other people or values they are another model.
    """
    design_info, sample = fit.spec.design_info, fit.sample
    factors = design_info.features.factors.values()
    if not (codes := [f.code for f in factors if not (f.is_column or f.is_among)]):
        return {}
    variables, person = design_info.variables(fit.choice_data), sample.sets.spread(sample.people)
    return {code: names for code in codes if (names := variables.pooled_inputs(code, person))}


def pooled_terms(fit: FittedModel, variables: Collection[Any] | None = None) -> list[str]:
    """All of them, or those that pool any of these variables."""
    features = fit.spec.design_info.features
    names = features.variables if variables is None else variables
    if all(factor.is_column for name in names for factor in features.factors_of(name)):
        return []
    found = fit.fact("pooled_terms")
    return [code for code, pooled in found.items() if any(name in pooled for name in names)]


def warn_of_pooled_terms(fit: FittedModel, variables: Collection[Any] | None = None) -> None:
    if codes := pooled_terms(fit, variables):
        text = (
            f"{listing(codes)} reads other cases too, as a mean or a median does. That is worked "
            f"out afresh on these cases and values, so it may not be the fit's. {POOLING_REMEDY}"
        )
        warn([Note(text, SpecificationWarning)])
