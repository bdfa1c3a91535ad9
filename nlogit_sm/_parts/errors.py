"""The error structure: how the utilities of a case become probabilities."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.nests import Nest
from .._data.sample import Sample
from .._messages import Note, quote
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Quantity
from .._numerics.likelihood import Likelihood
from .._numerics.newton import SearchResult
from .._types import Label
from ..exceptions import DataError, SpecificationError
from .part import Part


class Substitution(NamedTuple):
    """d log P_k / dV_j, for rows j and k of a case, as a sum of products.

    It is ``own[j, k]``, which is diagonal, plus the sum of ``factors[f][j] * weights[f][j, k]``.
    The factors are by row, and the matrices by alternative. So a mean over cases is a Gram product.
    """

    own: Quantity
    factors: list[Quantity]
    weights: list[Quantity]
    multiplier: Quantity | None = None  # by row j, of the whole


class LogLikelihood(NamedTuple):
    """By case, and its derivatives by each row's utility and by (case, parameter)."""

    value: Array
    by_utility: Array = np.zeros(0)
    by_parameter: Array = np.zeros(0)


class Probabilities(ABC):
    """The choices on one sample, at given utilities. Results have a column for each point.

    Level 0 is the alternative, level 1 its nest, and so on up to the whole case.
    """

    def __init__(self, sample: Sample, utility: Quantity, params: Quantity) -> None:
        self.sample, self.utility, self.params = sample, utility, params

    @property
    def plain(self) -> tuple[Array, Array]:
        """The utility and the parameters, without any derivatives."""
        return dual.value_of(self.utility), dual.value_of(self.params)

    @property
    @abstractmethod
    def log_prob(self) -> Quantity: ...

    @cached_property
    def prob(self) -> Quantity:
        return dual.exp(self.log_prob)

    def log_prob_of_nest(self, level: int) -> Quantity:
        """For each row. Without nests, the case is the nest."""
        return 0 * self.log_prob

    @abstractmethod
    def logsum(self) -> Quantity:
        """Each case's expected maximum utility, up to a constant."""

    def mean_error(self) -> Quantity | float:
        """What the log-sum lacks of the expected maximum utility."""
        return np.euler_gamma

    def inclusive(self) -> Quantity:
        return self.sample.sets.groups.spread(self.logsum())

    def root_scale(self) -> Quantity | float:
        """What turns each row's utility into the units of the log-sum."""
        return 1.0

    @abstractmethod
    def slope(self, change: Quantity, direction: Array, level: int = 0) -> Quantity:
        """How each row's log probability at a level moves with the utilities.

        They move by ``change``, as the values of the variables move in ``direction``.
        """

    def substitution(self, direction: Array, level: int = 0) -> Substitution | None:
        """The slopes in a form that sums fast, if there is one."""
        return None

    @abstractmethod
    def gradient(self, weight: Array) -> tuple[Array, Array]:
        """Of each case's weighted log probabilities: by utility, and by (case, parameter)."""


ProbabilitiesAt = Callable[[Quantity, Quantity], Probabilities]  # from utility and parameters

LogLikelihoodAt = Callable[[Array, Array, bool], LogLikelihood]  # and whether to differentiate

# From utility, parameters, utility's Jacobian by (row, variable, point) and the place of the first
# parameter among the variables: the derivative by utility, and the Hessian by (case, pair, point).
CurvatureAt = Callable[[Array, Array, Array, int], tuple[Array, Array]]


class NestParameter(NamedTuple):
    """A nest's lambda, and the parent's that it may not exceed (-1 for the root's, which is 1)."""

    nest: Label
    slot: int
    parent: Label = None
    parent_slot: int = -1
    has_pairs: bool = True  # whether 1 - lambda squared is the correlation of two members
    ratio_to: NestParameter | None = None  # the parent, if this lambda is relative to its own

    def on_root_scale(self, params: Array) -> float:
        """The lambda that sets the correlation of errors in the nest."""
        above = 1.0 if self.ratio_to is None else self.ratio_to.on_root_scale(params)
        return float(params[self.slot]) * above

    def agrees_with_utility_maximisation(self, params: Array) -> bool:
        ceiling = 1.0 if self.parent_slot < 0 else min(1.0, params[self.parent_slot])
        return bool(0 < params[self.slot] <= ceiling + 1e-9)


class Errors(Part, ABC):
    levels: tuple[str, ...] = ("choice",)  # names for the levels below the case
    level_cancels = True  # whether a constant added to a case's utilities changes nothing
    nests: Sequence[NestParameter] = ()
    tree: Nest | None = None
    block_rows = 60_000
    can_thin = True  # whether a fit to some of the cases is a good start for all

    @abstractmethod
    def on(self, sample: Sample) -> ProbabilitiesAt: ...

    @property
    def unscaled(self) -> Errors:
        """Without the factor of any scale formula."""
        return self

    def contains(self, other: Errors) -> bool:
        """Whether the other errors are known to be a special case of these."""
        return False

    def loglike_on(self, sample: Sample) -> LogLikelihoodAt:
        at, outcome = self.on(sample), sample.observed[:, None]

        def loglike(utility: Array, params: Array, with_gradient: bool) -> LogLikelihood:
            found = at(utility, params)
            groups, log_prob, weight = sample.sets.groups, dual.value_of(found.log_prob), outcome
            if sample.correction is not None:
                log_prob, prob, _ = groups.softmax(log_prob + sample.correction[:, None])
                weight = outcome - prob * groups.spread(groups.total(outcome))
            value = groups.total(np.where(outcome != 0, log_prob, 0.0) * outcome)
            return LogLikelihood(value, *(found.gradient(weight) if with_gradient else ()))

        return loglike

    def curvature_on(self, sample: Sample) -> CurvatureAt | None:
        """What gives a mixture an exact Hessian."""
        return None

    def exact_likelihood(self, sample: Sample) -> Likelihood | None:
        """For a linear utility and no mixing, a likelihood that has an exact Hessian."""
        return None

    def mean_log_scale(self, params: Quantity, centre: Array) -> Quantity:
        """In an array of one number, where the terms of a scale formula are at ``centre``."""
        return np.zeros(1)

    def covariance_of_differences(self, params: Array) -> Array | None:
        """From the base's error, for the other alternatives in order, if the model estimates it."""
        return None

    def starts(self) -> Iterator[tuple[float, Array]]:
        """A multiplier for the logit's utility, and its own parameters.

        A later start is tried only if those before it fail.
        """
        yield 1.0, np.array([parameter.start for parameter in self.parameters])

    def rival_starts(
        self, found: SearchResult, own: slice, has_constants: bool
    ) -> Iterator[tuple[float, Array]]:
        """Starts worth trying although one has found a maximum. ``own`` are its parameters."""
        yield from ()

    def check_identified(
        self, sample: Sample, sizes: Array, held: Array, names: list[str]
    ) -> list[Note]:
        """Raise if its parameters cannot be estimated on this design, and remark on any doubt.

        The arguments cover the design's coefficients and then its own. ``held @ params`` is fixed.
        """
        return []


def refuse_new_nests(sample: Sample, needs: str | None) -> None:
    """For errors without a tree. ``needs`` is what a new alternative must borrow, if anything."""
    for new in sample.additions:
        if new.nest is not None or new.lam is not None:
            raise SpecificationError(
                "This model has no nests, so a new alternative takes only 'like'."
            )
        if needs and new.like < 0:
            raise DataError(
                f"The unseen alternative {quote(new.label)} needs {needs}. To lend it that of a "
                "fitted one, use scenario(data, "
                f"add={{{quote(new.label)}: {{'like': {quote(sample.alternatives[0])}}}}})."
            )
