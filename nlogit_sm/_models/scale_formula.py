"""Errors that are multiplied by exp(w'delta), for the terms w of a scale formula."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np

from .._data.sample import Sample
from .._formula.design_info import DesignInfo
from .._messages import Note, listing, quote
from .._numerics import dual
from .._numerics.arrays import Array, pair_rows
from .._numerics.dual import Quantity
from .._numerics.newton import SearchResult
from .._numerics.restrictions import Restrictions
from .._parts.errors import (
    CurvatureAt,
    Errors,
    LogLikelihood,
    LogLikelihoodAt,
    Probabilities,
    ProbabilitiesAt,
    Substitution,
)
from .._parts.identification import redundant
from .._parts.part import Derived, Parameter, Plan
from ..exceptions import DataError, IdentificationError

_PROBED_ROWS = 6_000


class ScaleTerms:
    def __init__(self, design_info: DesignInfo) -> None:
        self._columns = design_info.features.last_columns("scale")
        self.names = [design_info.features.columns[i].name for i in self._columns]

    def of(self, values: Array) -> Array:
        return values[:, self._columns]

    def spreads(self, sample: Sample) -> Array:
        if sample.outcome is None:  # nothing will be estimated
            return np.ones(len(self.names))
        values = self.of(sample.weighted_cases().values)
        if lost := redundant(np.ones(len(values)), values, self.names):
            raise IdentificationError(
                f"In scale_formula, {listing(lost)} is constant or collinear with the terms "
                "before it, so it only rescales utility. Remove it."
            )
        return values.std(axis=0)

    def parameters(self, spreads: Array, section: str) -> list[Parameter]:
        return [
            Parameter(f"scale:{name}", null=0.0, size=1 / spread, section=section)
            for name, spread in zip(self.names, spreads, strict=True)
        ]

    def multipliers(self, first: int) -> list[Derived]:
        """``first`` is where its parameters begin."""
        title = "Multipliers of utility, exp(-scale)"
        names = [f"multiplier:{name}" for name in self.names]
        return [Derived(title, names, lambda params: np.exp(-params[first:]))] if names else []

    def contains(self, other: ScaleTerms) -> bool:
        return set(other.names) <= set(self.names)


class ScaledErrors(Errors):
    """The same as dividing utility by that factor. Its parameters follow the inner errors'."""

    def __init__(self, design_info: DesignInfo, inner: Errors) -> None:
        self.inner, self.terms = inner, ScaleTerms(design_info)
        self.levels, self.nests, self.tree = inner.levels, inner.nests, inner.tree
        self.level_cancels, self.can_thin = inner.level_cancels, inner.can_thin
        self.block_rows = inner.block_rows

    @property
    def unscaled(self) -> Errors:
        return self.inner

    @property
    def n_inner(self) -> int:
        return len(self.inner.parameters)

    def plan_for(self, sample: Sample) -> Mapping[str, object]:
        gaps = sample.sets.differences(self.terms.of(sample.values))
        for name, varies in zip(self.terms.names, (gaps != 0).T, strict=True):
            if varies.any():
                raise DataError(
                    f"The scale term {quote(name)} varies within the cases "
                    f"{listing(sample.case_labels[np.unique(sample.sets.case[varies])])}. Here a "
                    "case has one scale. For scales that differ between alternatives, use "
                    "HeteroscedasticLogit."
                )
        return {"inner": self.inner.plan_for(sample), "spreads": self.terms.spreads(sample)}

    def adopt(self, plan: Plan) -> None:
        plan = cast(Mapping[str, Array], plan)
        self.inner.adopt(plan["inner"])
        section = "Log scale of the errors (z tests = 0)"
        self.parameters = [*self.inner.parameters, *self.terms.parameters(plan["spreads"], section)]

    def multiplier(self, sample: Sample, params: Quantity) -> Quantity:
        """Of each row's utility."""
        return dual.exp(-self.log_scale(sample.values, params))

    def log_scale(self, values: Array, params: Quantity) -> Quantity:
        return dual.times(self.terms.of(values), dual.as_column(params[self.n_inner :]))

    def mean_log_scale(self, params: Quantity, centre: Array) -> Quantity:
        return dual.times(centre[None], params[self.n_inner :])

    def _chain(
        self, sample: Sample, scaled: Array, multiplier: Array, by_scaled: Array, by_inner: Array
    ) -> tuple[Array, Array]:
        sets = sample.sets
        by_log_scale = -sets.groups.total(by_scaled * scaled)
        by_terms = self.terms.of(sample.values[sets.starts])[:, :, None] * by_log_scale[:, None]
        return by_scaled * multiplier, np.concatenate([by_inner, by_terms], axis=1)

    def on(self, sample: Sample) -> ProbabilitiesAt:
        return partial(_ScaledProbabilities, self, self.inner.on(sample), sample)

    def loglike_on(self, sample: Sample) -> LogLikelihoodAt:
        inner = self.inner.loglike_on(sample)

        def loglike(utility: Array, params: Array, with_gradient: bool) -> LogLikelihood:
            multiplier = dual.value_of(self.multiplier(sample, params))
            value, *slopes = inner(
                scaled := utility * multiplier, params[: self.n_inner], with_gradient
            )
            if not with_gradient:
                return LogLikelihood(value)
            return LogLikelihood(value, *self._chain(sample, scaled, multiplier, *slopes))

        return loglike

    def curvature_on(self, sample: Sample) -> CurvatureAt | None:
        if (inner := self.inner.curvature_on(sample)) is None:
            return None
        terms, sets = self.terms.of(sample.values), sample.sets

        def at(utility: Array, params: Array, jacobian: Array, first: int) -> tuple[Array, Array]:
            multiplier, own = dual.value_of(self.multiplier(sample, params)), first + self.n_inner
            scaled = utility * multiplier
            slopes = np.empty((*jacobian.shape[:2], scaled.shape[1]))
            slopes[:, :own] = jacobian[:, :own] * multiplier[:, None]
            slopes[:, own:] = -terms[:, :, None] * scaled[:, None]
            by_scaled, hessian = inner(scaled, params[: self.n_inner], slopes, first)
            # A scale term multiplies every slope, its own too.
            score = sets.groups.total(by_scaled[:, None] * slopes)
            for i, row in list(pair_rows(slopes.shape[1]))[own:]:
                hessian[:, row] -= terms[sets.starts, i - own, None, None] * score[:, : i + 1]
            return by_scaled * multiplier, hessian

        return at

    def _extended(self, starts: Iterator[tuple[float, Array]]) -> Iterator[tuple[float, Array]]:
        own = [parameter.start for parameter in self.parameters[self.n_inner :]]
        return ((multiplier, np.append(point, own)) for multiplier, point in starts)

    def starts(self) -> Iterator[tuple[float, Array]]:
        return self._extended(self.inner.starts())

    def rival_starts(
        self, found: SearchResult, own: slice, has_constants: bool
    ) -> Iterator[tuple[float, Array]]:
        inner = slice(own.start, own.start + self.n_inner)
        return self._extended(self.inner.rival_starts(found, inner, has_constants))

    def null_caveat(self, removed: Sequence[Parameter]) -> str:
        inner = [parameter for parameter in removed if parameter in self.inner.parameters]
        return self.inner.null_caveat(inner) if inner else ""

    def review_values(self, params: Array) -> list[Note]:
        return self.inner.review_values(params[: self.n_inner])

    def review(
        self, params: Array, converged: bool, sample: Sample, utility: Callable[[Sample], Array]
    ) -> list[Note]:
        return self.inner.review(params[: self.n_inner], converged, sample, utility)

    def describe(self) -> list[tuple[str, str]]:
        return self.inner.describe()

    def contains(self, other: Errors) -> bool:
        if isinstance(other, ScaledErrors):
            return self.terms.contains(other.terms) and self.inner.contains(other.inner)
        return self.inner.contains(other)

    def limits(self) -> Restrictions:
        return self.inner.limits().beside(Restrictions.none(len(self.terms.names)))

    def check_identified(
        self, sample: Sample, sizes: Array, held: Array, names: list[str]
    ) -> list[Note]:
        """A term's effect on utility must not be one that the coefficients can have as well."""
        size = sample.layout.n_coefficients
        end = size + self.n_inner
        inner_held = held[~held[:, end:].any(axis=1), :end]
        notes = self.inner.check_identified(sample, sizes[:end], inner_held, names[:end])
        sample = sample.weighted_cases()
        if len(held):
            return notes
        point = np.random.default_rng(0).uniform(0.5, 1, size) * sizes[:size]
        for part in (sample.thinned(_PROBED_ROWS), sample):
            design = part.sets.differences(part.design.matrix())
            utility = part.sets.differences(part.design.utility(point))
            effects = self.terms.of(part.values) * utility[:, None]
            if not (lost := redundant(design, effects, self.terms.names)):
                return notes
        raise IdentificationError(
            f"The scale term {listing(lost)} is not identified: every coefficient can already "
            "change with it, so a change of scale fits no differently. Give those cases at least "
            "one coefficient in common, or remove the term from scale_formula."
        )

    def derived(self, params: Array) -> list[Derived]:
        return self.terms.multipliers(self.n_inner)


class _ScaledProbabilities(Probabilities):
    def __init__(
        self,
        errors: ScaledErrors,
        inner: ProbabilitiesAt,
        sample: Sample,
        utility: Quantity,
        params: Quantity,
    ) -> None:
        super().__init__(sample, utility, params)
        self._errors, self._multiplier = errors, errors.multiplier(sample, params)
        self._inner = inner(utility * self._multiplier, params[: errors.n_inner])

    @property
    def log_prob(self) -> Quantity:
        return self._inner.log_prob

    def log_prob_of_nest(self, level: int) -> Quantity:
        return self._inner.log_prob_of_nest(level)

    def logsum(self) -> Quantity:
        """In units of utility. A larger error also has a larger mean."""
        multiplier = self._multiplier[self.sample.sets.starts]
        mean = self._inner.mean_error()
        return (self._inner.logsum() + mean) / multiplier - mean

    def inclusive(self) -> Quantity:
        return self._inner.inclusive()

    def root_scale(self) -> Quantity | float:
        return self._inner.root_scale()

    def slope(self, change: Quantity, direction: Array, level: int = 0) -> Quantity:
        if self._errors.terms.of(direction).any():
            change = change - self.utility * self._errors.log_scale(direction, self.params)
        return self._inner.slope(change * self._multiplier, direction, level)

    def substitution(self, direction: Array, level: int = 0) -> Substitution | None:
        found = self._inner.substitution(direction, level)
        if found is None or self._errors.terms.of(direction).any():
            return None
        return found._replace(multiplier=self._multiplier)

    def gradient(self, weight: Array) -> tuple[Array, Array]:
        scaled, multiplier = self._inner.plain[0], dual.value_of(self._multiplier)
        return self._errors._chain(self.sample, scaled, multiplier, *self._inner.gradient(weight))
