"""A model without its data: a utility, an error structure and a mixing distribution."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._data.sample import Sample
from .._data.sampling_design import SamplingDesign
from .._formula.design_info import DesignInfo
from .._messages import Note, check_parameters, listing, warn
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Numbers, Quantity
from .._numerics.restrictions import Restrictions
from .._types import Label
from ..exceptions import SpecificationError
from .errors import Errors
from .logit_errors import Logit
from .mixing import Mixing, Mixture
from .part import Derived, Parameter, Part, Plan, SimulatedPart
from .utility import LinearUtility, Utility


class Specification:
    """The parameters are those of the mixing, which set the coefficients, then of the errors."""

    def __init__(
        self,
        design_info: DesignInfo,
        errors: Errors | None = None,
        utility: Utility | None = None,
        mixing: Mixing | None = None,
    ) -> None:
        self.design_info, self.errors = design_info, errors or Logit()
        self.utility = utility or LinearUtility(design_info)
        self.mixing = mixing or Mixing(self.utility.coefficients)
        self.plan: dict[str, Plan] = {}

    @property
    def parts(self) -> dict[str, Part]:
        return {"mixing": self.mixing, "errors": self.errors}

    def plan_for(self, sample: Sample) -> dict[str, Plan]:
        return {role: part.plan_for(sample) for role, part in self.parts.items()}

    def adopt(self, plan: dict[str, Plan]) -> Specification:
        self.plan = plan
        for role, part in self.parts.items():
            part.adopt(plan.get(role))
        names = pd.Index(self.names)
        check_parameters(len(names))
        if not len(names):
            raise SpecificationError(
                "The model has no parameters. Add a term or keep the constants."
            )
        if names.has_duplicates:
            raise SpecificationError(
                f"Two parameters are named {listing(names[names.duplicated()].unique())}. Use a "
                "term in one part of the formula only, and give columns and nests distinct names."
            )
        return self

    def with_parts(self, **parts: Part | DesignInfo) -> Specification:
        twin = copy.copy(self)
        vars(twin).update(parts)
        for cached in ("parameters", "locations"):
            vars(twin).pop(cached, None)
        return twin

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [*self.mixing.parameters, *self.errors.parameters]

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def alternatives(self) -> tuple[Label, ...]:
        return self.design_info.alternatives

    def slots(self, role: str) -> slice:
        """Where a part's parameters stand."""
        size = len(self.mixing.parameters)
        return slice(size) if role == "mixing" else slice(size, size + len(self.errors.parameters))

    @property
    def is_mixing(self) -> Array:
        """Which parameters belong to the mixing distribution."""
        return np.arange(len(self.parameters)) < len(self.mixing.parameters)

    @property
    def is_on_design(self) -> bool:
        """Whether the parameters are the design's coefficients themselves, and then the errors'."""
        return isinstance(self.utility, LinearUtility) and not isinstance(self.mixing, Mixture)

    def taste_params(self, params: Numbers) -> Numbers:
        return cast(Numbers, params[self.slots("mixing")])

    def error_params(self, params: Numbers) -> Numbers:
        return cast(Numbers, params[self.slots("errors")])

    def with_quality(
        self,
        utility: Quantity,
        sample: Sample,
        params: Quantity,
        slope: Callable[[Array], Quantity],
    ) -> Quantity:
        """``params`` may go on to a change in a first stage's coefficients, which moves a control.

        ``slope`` is that of utility along a direction in the values.
        """
        control, change = self.design_info.control, params[len(self.parameters) :]
        if control is None or not len(change):
            return utility
        regressors = control.split(np.asarray(sample.held))[2]
        for i, column in enumerate(control.columns(self.design_info.features)):
            direction = np.zeros((sample.sets.n_rows, sample.n_columns))
            direction[:, column] = 1.0
            own = change[np.arange(i, len(change), len(control.names))]
            utility = utility - slope(direction) * dual.as_column(dual.times(regressors, own))
        return utility

    @cached_property
    def locations(self) -> Array:
        """For each parameter, the coefficient whose location it is, or -1."""
        return np.array(
            [-1 if p.coefficient is None else p.coefficient for p in self.parameters], int
        )

    @property
    def nulls(self) -> Array:
        """Each parameter's value when it has no effect, or NaN if there is no one value."""
        return np.array([np.nan if p.null is None else p.null for p in self.parameters], float)

    @property
    def is_log(self) -> Array:
        """Which parameters are the logs of lognormal coefficients."""
        return np.array([parameter.link == "log" for parameter in self.parameters], dtype=bool)

    @property
    def tested_values(self) -> Array:
        """What a table tests each parameter against. No value of a log means no effect."""
        return np.where(self.is_log, np.nan, np.nan_to_num(self.nulls))

    def warn_of_logs(self, rows: Array, values: Array) -> None:
        """For a hypothesis, constraint or bound that puts a log at 0, as if that removed it."""
        is_alone = (np.count_nonzero(rows, axis=1) == 1) & (values == 0)
        if (logs := rows[is_alone].any(axis=0) & self.is_log).any():
            text = (
                f"{listing(np.array(self.names)[logs].tolist())} is the mean of the log of a "
                "lognormal coefficient. At 0 the coefficient's median is 1, and not 0."
            )
            warn([Note(text, SpecificationWarning)])

    @property
    def is_scale(self) -> Array:
        return np.array([parameter.is_scale for parameter in self.parameters], dtype=bool)

    @property
    def is_spread(self) -> Array:
        """The standard deviations of random terms."""
        return self.is_scale & self.is_mixing

    @property
    def grows_with_scale(self) -> Array:
        """The parameters that double if the errors do. A utility function's are not known."""
        price, names = self.utility.price, self.utility.coefficients
        grows = range(len(self.design_info.names)) if price is None else [price]
        is_component = self.is_spread & ~np.isin(self.names, [f"sd:{n}" for n in names])
        own = np.array([parameter.units_of in grows for parameter in self.parameters])
        return own | (is_component & (price is None))

    def sizes(self, of_coefficients: Array) -> Array:
        """The typical size of every parameter."""
        own = [1.0 if p.units_of is None else of_coefficients[p.units_of] for p in self.parameters]
        return np.multiply([parameter.size for parameter in self.parameters], own)

    def limits(self) -> Restrictions:
        """Bounds that belong to the model."""
        limits = self.mixing.limits().beside(self.errors.limits())
        if (price := self.utility.price) is None:
            return limits
        is_positive = [p.coefficient == price and p.link != "log" for p in self.parameters]
        lower = np.where(is_positive, 0.0, -np.inf)
        return limits + Restrictions.box(lower, np.full(len(lower), np.inf))

    def sampling_design(self, sample: Sample) -> SamplingDesign:
        """Before a fit says how to cluster."""
        return SamplingDesign(
            sample,
            has_first_stage=self.design_info.control is not None,
            person=self.mixing.people(sample),
            has_counts=self.design_info.kind == "counts" and sample.outcome is not None,
        )

    @property
    def logit_errors(self) -> Logit:
        """The plain logit for the same kind of outcome."""
        errors = self.errors.unscaled
        return errors.plain() if isinstance(errors, Logit) else Logit()

    def is_logit_on_stages(self, sample: Sample) -> bool:
        return isinstance(self.errors, Logit) and self.errors.is_logit_on_stages(sample)

    def logit(self) -> Specification:
        """The same utility, with logit errors and one taste for all."""
        return Specification(self.design_info, self.logit_errors, self.utility)

    def contains(self, other: Specification) -> bool:
        """Whether the other's errors and mixing are known to be special cases of these."""
        if isinstance(other.mixing, Mixture) and not self.utility.is_like(other.utility):
            return False
        return self.errors.contains(other.errors) and self.mixing.contains(other.mixing)

    def on_coefficients(
        self, restrictions: Restrictions, *, at_null: bool = False
    ) -> tuple[Restrictions, bool]:
        """What the restrictions ask of a logit's coefficients, and whether that is all of it.

        A row that involves another parameter is left out, unless that is taken ``at_null``.
        """
        locations = self.locations
        is_location, size = locations >= 0, len(self.utility.coefficients)
        if not restrictions:
            return Restrictions.none(size), True
        own = restrictions.only(is_location, self.nulls[~is_location] if at_null else None)
        is_log = self.is_log[is_location]
        equal, target, above, floor = (
            part
            for rows, level in ((own.equal, own.target), (own.above, own.floor))
            for part in _out_of_logs(rows, level, is_log)
        )
        is_whole = len(target) + len(floor) == len(own.target) + len(own.floor)
        merge = 1.0 * (locations[is_location, None] == np.arange(size))
        return Restrictions(equal, target, above, floor).through(merge), is_whole

    def for_everyone(self, restrictions: Restrictions) -> Restrictions:
        """Less those on a latent class's coefficients, unless every class has the same."""
        locations = self.locations
        copies = np.where(locations < 0, 1, np.bincount(locations + 1)[locations + 1])
        if copies.max() == 1:
            return restrictions
        merge = locations[:, None] == np.arange(locations.max() + 1)

        def shared(rows: Array, level: Array) -> tuple[Array, Array]:
            merged = np.column_stack([rows @ merge, level])
            times = (merged[:, None] == merged).all(axis=2).sum(axis=1)
            kept = times >= ((rows != 0) * copies).max(axis=1)
            return rows[kept], level[kept]

        equal, target = shared(restrictions.equal, restrictions.target)
        return Restrictions(equal, target, *shared(restrictions.above, restrictions.floor))

    def reseeded(self, step: int) -> Specification | None:
        """The same model on other draws, or None if it is not simulated."""
        parts = {
            role: other
            for role, part in self.parts.items()
            if isinstance(part, SimulatedPart) and (other := part.reseeded(step))
        }
        return self.with_parts(**parts) if parts else None

    def remarks(self, sample: Sample) -> list[Note]:
        if self.design_info.kind == "counts" and self.mixing.people(sample) is not None:
            text = (
                "With panel=, a case's counts are the repeated choices of one person, with one set "
                "of tastes. If they come from many people, as a market's do, leave panel out, and "
                "cluster by it with cov_type='cluster'."
            )
            return [Note(text, SpecificationWarning)]
        if sample.correction is None:
            return []
        text = (
            "The sampling correction enters the fit only. For shares, effects and surplus, give "
            "the people and their full choice sets as population=."
        )
        if not self.errors.nests:
            return [Note(text)]
        text += (
            " With nests the correction is right for a choice-based sample, but not for sampled "
            "alternatives, whose log-sums are incomplete."
        )
        return [Note(text, SpecificationWarning if sample.sets.has_repeats else None)]

    def describe(self) -> list[tuple[str, str]]:
        sources = self.design_info, self.utility, self.mixing, self.errors
        return [line for source in sources for line in source.describe()]

    def derived(self, params: Array) -> Iterator[Derived]:
        """As functions of all the parameters."""
        for role, part in self.parts.items():
            for each in part.derived(params[self.slots(role)]):
                yield each._replace(function=partial(_of_slots, each.function, self.slots(role)))


def _of_slots(function: Callable[[Array], Array], slots: slice, params: Array) -> Array:
    return function(params[slots])


def _out_of_logs(rows: Array, level: Array, is_log: Array) -> tuple[Array, Array]:
    """Rows on logs of coefficients as rows on the coefficients, less any that are not linear."""
    kept = []
    for row, value in zip(rows, level, strict=True):
        used = np.flatnonzero(row)
        if not is_log[used].any():
            kept.append([*row, value])
        elif len(used) == 1:
            sign = np.sign(row[used[0]])
            kept.append([*np.sign(row), sign * np.exp(value / row[used[0]])])
        elif len(used) == 2 and is_log[used].all() and row.sum() == 0:
            kept.append([*np.where(row < 0, -np.exp(value / row.max()), np.sign(row)), 0.0])
    table = np.array(kept).reshape(len(kept), rows.shape[1] + 1)
    return table[:, :-1], table[:, -1]
