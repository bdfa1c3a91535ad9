"""How the features change with a raw variable, taken through the formula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._fitting.predictor import Predictor
from .._formula.design_info import ChoiceData, DesignInfo
from .._kernels.arrays import Array, offsets_of, sum_by
from .._kernels.sets import ChoiceSets
from .._messages import quote, unknown
from ..exceptions import SpecificationError

_STEP = 1e-5
_PROBED_CASES = 200


class Change(NamedTuple):
    """Values for some of the features, on every row, each times ``scale`` if that is given."""

    columns: Array
    values: Array
    scale: Array | None = None

    def direction(self, block: Predictor) -> Array:
        """On a block's rows, with 0 for the other features."""
        direction = np.zeros(block.sample.values.shape)
        direction[:, self.columns] = self.values[block.rows]
        if self.scale is not None:
            scale = np.nan_to_num(self.scale[block.rows], posinf=0.0, neginf=0.0)
            direction[:, self.columns] *= scale[:, None]
        return direction

    def values_on(self, block: Predictor) -> Array:
        """On a block's rows, with the other features as they are."""
        values = block.sample.values.copy()
        values[:, self.columns] = self.values[block.rows]
        return values


class Sensitivity:
    """Changes of the features on a sample's rows or, ``at_means``, for its average case."""

    def __init__(
        self, design_info: DesignInfo, choice_data: ChoiceData, at_means: bool = False
    ) -> None:
        self._design_info, self._rows = design_info, choice_data.sample
        self._variables = design_info.variables(choice_data)
        self._held: dict[Any, Array] = {}
        self._columns: dict[Any, pd.Series] = {}
        self._at_means = at_means
        self.sample = choice_data.sample
        if at_means:
            self._held = {
                name: self._means(self.column(name).to_numpy(float))[self._rows.sets.alt]
                for name in design_info.features.variables
                if self.is_numeric(name) and not (self.is_dummy(name) or self._is_code(name))
            }
            self.sample = self._average_case()

    def _is_code(self, name: Any) -> bool:
        """Whether these are whole numbers that the terms only compare, as in ``I(zone == 2)``."""
        values, columns = (
            self.column(name).to_numpy(),
            self._design_info.features.columns_of([name]),
        )
        if all(f.is_column for f in self._factors(name)) or (np.nan_to_num(values) % 1).any():
            return False
        try:
            near, far = (
                self._variables.some_values(columns, {name: values + step}) for step in (1e-3, 2e-3)
            )
        except SpecificationError:
            return False
        return np.array_equal(near, far)

    def check(self, name: Any, others: Sequence[str] = ()) -> None:
        """``others`` are further names that the caller would have taken."""
        known = [*self._design_info.features.variables, *others]
        if not pd.api.types.is_hashable(name) or name not in self._design_info.features.variables:
            raise SpecificationError(
                f"{unknown('variable', name, dict.fromkeys(known))} Name a "
                "column of the data that the model uses, not a term."
            )

    def column(self, name: Any) -> pd.Series:
        if name not in self._columns:
            self._columns[name] = self._variables.column(name)
        return self._columns[name]

    def _factors(self, name: Any) -> list[Any]:
        return [f for f in self._design_info.features.factors.values() if name in f.inputs.values()]

    def is_numeric(self, name: Any) -> bool:
        """Whether the model takes values between the observed ones."""
        as_levels = any(
            f.levels not in (None, (False, True)) or any(f.inputs[n] == name for n in f.integers)
            for f in self._factors(name)
        )
        return self.column(name).dtype.kind == "f" and not as_levels

    def can_move(self, name: Any) -> bool:
        return all(factor.levels != () for factor in self._factors(name))

    def is_dummy(self, name: Any) -> bool:
        column = self._variables.column(name, blank_fillers=True)
        if not column.head(_PROBED_CASES).dropna().isin([0, 1]).all():
            return False
        return bool(column.dropna().isin([0, 1]).all() and column.nunique() == 2)

    def is_case_level(self, name: Any) -> bool:
        column = self.column(name)
        few, rows = self._rows.sets.take(slice(0, min(self._rows.sets.n_cases, _PROBED_CASES)))
        if few.differences(pd.factorize(column.iloc[rows])[0]).any():
            return False
        # Codes compare any labels and gaps, but hashing a long column of numbers is slow.
        is_plain = column.dtype.kind == "f" and np.isfinite(column.to_numpy()).all()
        return self._is_case_level(column.to_numpy() if is_plain else pd.factorize(column)[0])

    def _is_case_level(self, per_row: Array) -> bool:
        return not self._rows.sets.differences(per_row).any()

    def levels(self, name: Any) -> list[Any]:
        """The values of a discrete variable, the reference first."""
        seen = self._variables.column(name, blank_fillers=True).dropna().unique().tolist()
        coded = next(
            (f.levels for f in self._factors(name) if f.levels and set(f.levels) >= set(seen)), None
        )
        return [level for level in coded if level in seen] if coded else sorted(seen, key=str)

    def in_logs(self, name: Any) -> Change:
        """The derivative with respect to the log of the variable."""
        derivative = self.derivative(name)
        values = self._held.get(name, self.column(name).to_numpy(float))
        return derivative._replace(scale=self._collapse(values))

    def with_level(self, name: Any, level: Any) -> Change:
        column = self.column(name)
        filled = np.full(
            len(column), level, dtype=column.dtype if column.dtype.kind in "fb" else object
        )
        return self._change(name, self._values(name, filled))

    def _change(self, name: Any, values: Array) -> Change:
        return Change(self._design_info.features.columns_of([name]), self._collapse(values))

    def _values(self, name: Any, per_row: Array) -> Array:
        """Of the features that read the variable."""
        columns = self._design_info.features.columns_of([name])
        return self._variables.some_values(columns, {**self._held, name: per_row})

    def derivative(self, name: Any) -> Change:
        """Each row's features differentiated with respect to that row's value of the variable."""
        self.check(name)
        if not self.is_numeric(name):
            raise SpecificationError(
                f"{quote(name)} is categorical, so it has no derivative. get_margeff() gives its "
                "discrete changes."
            )
        factor, *others = self._factors(name)
        if factor.is_column and factor.levels is None and not others:
            # Each feature is proportional to the variable.
            features, n_rows = self._design_info.features, self._rows.sets.n_rows
            columns = features.columns_of([name])
            if all(len(features.columns[i].pieces) == 1 for i in columns):
                return self._change(name, np.broadcast_to(1.0, (n_rows, len(columns))))
            return self._change(name, self._values(name, np.ones(n_rows)))
        observed = np.nan_to_num(self.column(name).to_numpy(float), posinf=0.0, neginf=0.0)
        at, size = self._held.get(name, self.column(name).to_numpy(float)), np.abs(observed)
        spread = observed.std() or size.max() or 1.0
        step = np.maximum(
            np.clip(_STEP * np.abs(at), 1e-3 * _STEP * spread, _STEP * spread), 1e-13 * np.abs(at)
        )
        self._refuse_if_rows_interact(name, observed)
        try:
            slope = self._difference(name, at, step, -np.inf, np.inf)
        except SpecificationError:
            slope = np.array(np.nan)
        if not np.isfinite(slope).all():
            # A spline or a square root may not exist beyond the observed values.
            slope = self._difference(name, at, step / 10, observed.min(), observed.max())
        return self._change(name, slope)

    def _difference(self, name: Any, at: Array, step: Array, low: float, high: float) -> Array:
        """Slopes just left and right of the point, so that a threshold on it is no slope."""
        rise, run = np.zeros(1), np.zeros(1)
        for multiple, sign in ((2, 1), (1, -1), (-1, 1), (-2, -1)):
            moved = np.clip(at + multiple * step, low, high)
            rise, run = rise + sign * self._values(name, moved), run + sign * (moved - at)
        return rise / np.where(run > 0, run, np.inf)[:, None]

    def _refuse_if_rows_interact(self, name: Any, observed: Array) -> None:
        sets, rng = self._rows.sets, np.random.default_rng(0)
        moved = (
            sets.spread(rng.random(sets.n_cases) < 0.5)
            if self.is_case_level(name)
            else rng.random(sets.n_rows) < 0.5
        )
        original = self.column(name).to_numpy(float)
        changed = np.where(moved, original + 1e-3 * (observed.mean() - original), original)
        columns = self._design_info.features.columns_of([name])
        if not np.allclose(
            self._variables.some_values(columns, {name: changed})[~moved],
            self._rows.values[:, columns][~moved],
            rtol=1e-12,
            atol=0,
        ):
            raise SpecificationError(
                f"A term makes one row's utility depend on other rows' {quote(name)} (a mean, "
                "say), so it has no row-by-row derivative. Use center() or standardize(), or "
                "store the term as a column."
            )

    def _means(self, per_row: Array) -> Array:
        """By alternative, over the cases that offer it. A case-level variable has one mean."""
        rows, size = self._rows, len(self._rows.alternatives)
        if self._is_case_level(per_row):
            return np.full(size, np.average(per_row[rows.sets.starts], weights=rows.weight))
        weight = rows.sets.spread(rows.weight) * np.isfinite(per_row)
        totals = np.bincount(rows.sets.alt, weight, size)
        return sum_by(np.nan_to_num(per_row), rows.sets.alt, size, weight) / np.where(
            totals > 0, totals, 1.0
        )

    def _collapse(self, per_row: Array) -> Array:
        if not self._at_means:
            return per_row
        return np.apply_along_axis(self._means, 0, per_row)[self._average_sets().alt]

    def _average_sets(self) -> ChoiceSets:
        labels, design_info = self._rows.alternatives, self._design_info
        groups = design_info.groups.values() if design_info.censored else [labels]
        members = [[j for j, label in enumerate(labels) if label in group] for group in groups]
        members = [group for group in members if group]
        return ChoiceSets(
            offsets_of(np.array([len(group) for group in members])), np.concatenate(members)
        )

    def _average_case(self) -> Sample:
        sets, rows = self._average_sets(), self._rows
        example = np.zeros(len(rows.alternatives), dtype=int)
        example[rows.sets.alt] = np.arange(rows.sets.n_rows)
        for name in (
            self._design_info.features.variables if self._design_info.features.is_raw else ()
        ):
            codes = pd.factorize(self.column(name))[0]
            if not self.is_numeric(name) and (codes != codes[example][rows.sets.alt]).any():
                raise SpecificationError(
                    f"The utility reads {quote(name)}, whose levels have no mean, so there is no "
                    "average case. Take the mean over the cases instead."
                )
        return replace(
            self._rows,
            sets=sets,
            values=self._collapse(self._variables.values(self._held)),
            case_labels=pd.Index(["mean"] * sets.n_cases),
            source=rows.source[example[sets.alt]],
            outcome=None,
            freq_weights=None,
            sampling_weights=None,
            person=None if self._rows.person is None else np.zeros(sets.n_cases, dtype=int),
        )
