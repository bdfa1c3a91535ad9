"""How the features change with a raw variable, taken through the formula."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._data.sample import Sample
from ..._messages import Note, listing, quote, unknown, warn
from ..._numerics.arrays import Array, offsets_of, sum_by
from ..._numerics.choice_sets import ChoiceSets
from ..._parts.predictor import Predictor
from ...exceptions import SpecificationError
from ..fitted import FittedModel
from ..populations.near_misses import variable_meant
from ..populations.population import Population
from ..populations.variable_kinds import POOLING_REMEDY, Kinds, pooled_terms, warn_of_pooled_terms

_STEP = 1e-5


class Change(NamedTuple):
    """Values for some of the features, on every row, each times ``scale`` if that is given."""

    columns: Array
    values: Array
    scale: Array | None = None

    def direction(self, block: Predictor) -> Array:
        """On a block's rows, with 0 for the other features."""
        direction = np.zeros((block.sample.sets.n_rows, block.sample.n_columns))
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


class Jump(NamedTuple):
    """A discrete change, and in words what it starts from."""

    label: str
    origin: Change
    end: Change
    reference: str


class Sensitivity:
    """Changes of the features on a population's rows, or for its "mean" or "median" cases."""

    def __init__(self, fit: FittedModel, population: Population, centre: str | None = None) -> None:
        self._fit, self._design_info, self._rows = fit, fit.spec.design_info, population.sample
        self._variables = self._design_info.variables(population.choice_data)
        is_fitted = fit.loaded is not None and population.choice_data.table is fit.choice_data.table
        is_fitted = is_fitted and population.sample.sets is fit.sample.sets
        self.kinds = Kinds(fit, population.observed, self._variables if is_fitted else None)
        self._held: dict[Any, Array] = {}
        self._centre, self.sample = centre, population.sample
        if centre and self._design_info.has_outside:
            raise SpecificationError(
                "There is no average market, since each has its own products and qualities. Pick "
                "one with case=, or take the mean over several."
            )
        if centre:
            self._held = {
                name: self._centres(self.column(name).to_numpy(float))[self._rows.cell]
                for name in self._design_info.features.variables
                if self.kinds[name].has_mean
            }
            warn_of_pooled_terms(fit, self._held)
            self.sample = self._average_cases()

    def check(self, name: Any, others: Sequence[str] = ()) -> None:
        """``others`` are further names that the caller would have taken."""
        known = [*self._design_info.features.variables, *others]
        if not pd.api.types.is_hashable(name) or name not in self._design_info.features.variables:
            raise SpecificationError(
                f"{unknown('variable', name, dict.fromkeys(known))} "
                + (
                    variable_meant(self._design_info, name)
                    or "Name a column of the data that the model uses, not a term."
                )
            )

    def column(self, name: Any) -> pd.Series:
        return self._variables.column(name)

    def is_linear(self, name: Any) -> bool:
        """Whether each feature is proportional to the variable."""
        factor, *others = self._design_info.features.factors_of(name)
        return factor.is_column and factor.levels is None and not others

    def can_move(self, name: Any) -> bool:
        return all(factor.levels != () for factor in self._design_info.features.factors_of(name))

    def is_discrete(self, name: Any, dummy: bool = True) -> bool:
        """Whether its effect is a jump. ``dummy`` says so for a 0/1 variable."""
        kind = self.kinds[name]
        return not kind.is_numeric or (dummy if kind.is_dummy else kind.levels is not None)

    def jumps(self, name: Any) -> Iterator[Jump]:
        """From the reference to each other level. The dummies that a dummy excludes stay at 0."""
        (reference, start), *others = self.kinds.levels(name)
        is_dummy, zeros, origin = self.kinds[name].is_dummy, {}, {name: start}
        if pooled_terms(self._fit, [name]):
            raise _rows_interact(name)
        if is_dummy:
            rivals, doubtful, cover_all = self.kinds.rivals(name)
            zeros = dict.fromkeys(rivals, 0)
            origin = {**zeros, **dict.fromkeys(rivals[: int(cover_all)], 1), name: start}
            reference = f"{rivals[0]} = 1" if cover_all else str(int(start))
            if rivals:
                others_at = "otherwise at 0" if cover_all else "at 0"
                reference += f", with {', '.join(map(str, rivals))} {others_at}"
            if doubtful:
                text = (
                    f"{quote(name)} is never 1 beside {listing(doubtful)}, which may be chance. It "
                    "is changed alone. If they are levels of one category, make them one column."
                )
                warn([Note(text, EstimationWarning)])
        for level, value in others:
            label = str(name) if is_dummy and value else f"{name}[{level}]"
            yield Jump(label, self._set(origin), self._set({**zeros, name: value}), reference)

    def in_logs(self, name: Any) -> Change:
        """The derivative with respect to the log of the variable."""
        derivative = self.derivative(name)
        values = self._held.get(name, self.column(name).to_numpy(float))
        return derivative._replace(scale=self._collapse(values))

    def either_side(self, name: Any) -> tuple[Change, Change]:
        """With a count one higher, and one lower."""
        if pooled_terms(self._fit, [name]):
            raise _rows_interact(name)
        at = self._held.get(name, self.column(name).to_numpy(float))
        with contextlib.suppress(SpecificationError):
            above, below = (self._values(name, at + step) for step in (1, -1))
            if np.isfinite(above - below).all():
                return self._change(name, above), self._change(name, below)
        raise SpecificationError(
            f"count=True moves {quote(name)} by 1 each way, where one of its terms does not exist. "
            f"Leave it out of variables=, and use scenario(shift={{{quote(name)}: 1}})."
        )

    def _set(self, levels: Mapping[Any, Any]) -> Change:
        filled = {}
        for name, level in levels.items():
            dtype = self.column(name).dtype
            is_kept = dtype.kind in "fb" or level in getattr(dtype, "categories", ())
            filled[name] = pd.Series(
                level, range(self._rows.sets.n_rows), dtype if is_kept else object
            ).array
        columns = self._design_info.features.columns_of(levels)
        values = self._variables.values({**self._held, **filled}, columns)
        return Change(columns, self._collapse(values))

    def _change(self, name: Any, values: Array) -> Change:
        return Change(self._design_info.features.columns_of([name]), self._collapse(values))

    def _values(self, name: Any, per_row: Array) -> Array:
        """Of the features that read the variable."""
        columns = self._design_info.features.columns_of([name])
        return self._variables.values({**self._held, name: per_row}, columns)

    def derivative(self, name: Any) -> Change:
        """Each row's features differentiated with respect to that row's value of the variable."""
        self.check(name)
        kind = self.kinds[name]
        if not kind.is_numeric:
            raise SpecificationError(
                f"{quote(name)} is categorical, so it has no derivative. get_margeff() gives its "
                "discrete changes."
            )
        if not kind.has_slope:
            text = (
                f"{quote(name)} enters only through the thresholds of {listing(kind.steps)}, so "
                f"its derivative is 0 whatever its effect. Compare shares at two values, as in "
                f"scenario(at={{{quote(name)}: 1}}, replace={{{quote(name)}: 2}})."
            )
            warn([Note(text, EstimationWarning)])
        if self.is_linear(name):
            features, n_rows = self._design_info.features, self._rows.sets.n_rows
            columns = features.columns_of([name])
            if all(len(features.columns[i].pieces) == 1 for i in columns):
                return self._change(name, np.broadcast_to(1.0, (n_rows, len(columns))))
            return self._change(name, self._values(name, np.ones(n_rows)))
        observed = np.nan_to_num(self.column(name).to_numpy(float), posinf=0.0, neginf=0.0)
        at, size = self._held.get(name, self.column(name).to_numpy(float)), np.abs(observed)
        # Set values have no spread but their rounding error.
        spread = (observed.std() if np.ptp(observed) else size.max()) or 1.0
        step = np.maximum(
            np.clip(_STEP * np.abs(at), 1e-3 * _STEP * spread, _STEP * spread), 1e-13 * np.abs(at)
        )
        self._refuse_if_rows_interact(name, observed)
        # A spline or a square root may not exist beyond these values, or on one side of a set one.
        low, high = observed.min(), observed.max()
        *ranges, last = [(low, high)] if low < high else [(low, np.inf), (-np.inf, high)]
        for own_step, ends in [(step, (-np.inf, np.inf)), *((step / 10, each) for each in ranges)]:
            with contextlib.suppress(SpecificationError):
                if np.isfinite(slope := self._difference(name, at, own_step, *ends)).all():
                    return self._change(name, slope)
        return self._change(name, self._difference(name, at, step / 10, *last))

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
            if self.kinds[name].is_case_level
            else rng.random(sets.n_rows) < 0.5
        )
        original = self.column(name).to_numpy(float)
        changed = np.where(moved, original + 1e-3 * (observed.mean() - original), original)
        columns = self._design_info.features.columns_of([name])
        if pooled_terms(self._fit, [name]) or not np.allclose(
            self._variables.values({name: changed}, columns)[~moved],
            self._rows.columns(columns)[~moved],
            rtol=1e-12,
            atol=0,
        ):
            raise _rows_interact(name)

    def _centres(self, per_row: Array) -> Array:
        """By segment and alternative, over the cases that offer it. A trait has one."""
        rows, sets, centre = self._rows, self._rows.sets, _CENTRES[str(self._centre)]
        if not sets.differences(per_row).any():
            found = centre(per_row[sets.starts], rows.segments, rows.n_segments, rows.weight)
            return found.repeat(len(rows.alternatives))
        weight = sets.spread(rows.weight) * np.isfinite(per_row)
        return centre(np.nan_to_num(per_row), rows.cell, rows.n_cells, weight)

    def _collapse(self, per_row: Array) -> Array:
        if not self._centre:
            return per_row
        return np.apply_along_axis(self._centres, 0, per_row)[self._average_cells[0]]

    @cached_property
    def _average_cells(self) -> tuple[Array, Array]:
        """Each row's cell and case. There is a case for each segment and censored group."""
        rows, design_info = self._rows, self._design_info
        labels, group = rows.alternatives, np.zeros(len(rows.alternatives), dtype=int)
        for number, members in enumerate(
            design_info.groups.values() if design_info.censored else ()
        ):
            group[[label in members for label in labels]] = number
        cells = np.flatnonzero(np.bincount(rows.cell, rows.sets.spread(rows.weight)))
        case = cells // len(labels) * len(labels) + group[cells % len(labels)]
        order = np.argsort(case, kind="stable")
        return cells[order], pd.factorize(case[order])[0]

    def _average_cases(self) -> Sample:
        rows, features, (cells, case) = self._rows, self._design_info.features, self._average_cells
        example = np.zeros(rows.n_cells, dtype=int)
        example[rows.cell] = np.arange(rows.sets.n_rows)
        for name in features.variables if features.is_raw else ():
            codes = pd.factorize(self.column(name))[0]
            if not self.kinds[name].is_numeric and (codes != codes[example][rows.cell]).any():
                raise SpecificationError(
                    f"The utility reads {quote(name)}, whose levels have no mean, so there is no "
                    "average case. Take the mean over the cases instead."
                )
        segment, alt = np.divmod(cells, len(rows.alternatives))
        sets = ChoiceSets(offsets_of(np.bincount(case)), alt)
        return rows.with_values(
            self._collapse(self._variables.values(self._held)),
            sets=sets,
            edits=None,
            case_labels=pd.Index(["mean"] * sets.n_cases),
            source=rows.source[example[cells]],
            outcome=None,
            correction=None,
            held=None if rows.held is None else self._collapse(rows.held),
            freq_weights=None,
            person=None if rows.person is None else np.zeros(sets.n_cases, dtype=int),
            segment=None if rows.segment is None else segment[sets.starts],
        )


def _rows_interact(name: Any) -> SpecificationError:
    return SpecificationError(
        f"A term makes one row's utility depend on other rows' {quote(name)} (a mean, say), so it "
        f"has no row-by-row derivative or change. {POOLING_REMEDY}"
    )


def _means(values: Array, group: Array, size: int, weight: Array) -> Array:
    weights = np.bincount(group, weight, size)
    return sum_by(values, group, size, weight) / np.where(weights > 0, weights, 1.0)


def _medians(values: Array, group: Array, size: int, weight: Array) -> Array:
    """As if each value were repeated by its weight, so an even split gives the midpoint."""
    order = np.flatnonzero(weight)
    order = order[np.lexsort((values[order], group[order]))]
    totals = np.bincount(group, weight, size)
    reached = np.cumsum(weight[order] / totals[group[order]])
    halves = np.cumsum(totals > 0) - 0.5
    places = reached.searchsorted([halves - 1e-9, halves + 1e-9]).clip(max=len(order) - 1)
    return values[order][places].mean(axis=0) * (totals > 0)


_CENTRES = {"mean": _means, "median": _medians}
