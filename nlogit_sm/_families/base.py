"""The contract between a model and everything that is written once for all models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._estimation.collinearity import Conditioning, condition
from .._estimation.estimate import Estimate
from .._estimation.newton import SearchResult
from .._estimation.restrictions import Restrictions
from .._formula.design_info import DesignInfo
from .._kernels.arrays import Array
from .._kernels.likelihood import Likelihood
from .._kernels.threads import map_blocks
from .._limits import check_parameters
from .._messages import Note, listing, quote
from ..exceptions import DataError, SpecificationError

_UTILITY_STEP = 1e-4


class Predictor(ABC):
    """Probabilities on one block of cases, for any parameters and any values of the variables."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @abstractmethod
    def log_prob(self, params: Array, values: Array) -> Array: ...

    @abstractmethod
    def logsum(self, params: Array, values: Array) -> Array:
        """Each case's expected maximum utility, up to a constant."""

    def utility(self, params: Array, values: Array) -> Array:
        return self.sample.design_of(values).utility(params)

    def utility_slope(self, params: Array, values: Array, direction: Array) -> Array:
        return self.utility(params, direction)

    def root_scale(self, params: Array) -> Array | float:
        """What turns each row's utility into the units of the log-sum."""
        return 1.0

    def log_conditional(self, params: Array, values: Array) -> Array:
        """The log probability within the alternative's own nest, or without nests its case."""
        return self.log_prob(params, values)

    def inclusive(self, params: Array, values: Array) -> Array:
        return self.sample.sets.spread(self.logsum(params, values))

    def slopes(self, params: Array, values: Array, directions: Iterable[Array]) -> Iterator[Array]:
        """The derivative of the log probabilities as the values move in each direction.

        It has a row for each level of the family's tree. This default takes central differences.
        """
        sets = self.sample.sets
        spread = np.abs(sets.differences(values)).mean(axis=0)
        spread = np.where(spread > 0, spread, np.abs(values).mean(axis=0) + 1e-300)
        for direction in directions:
            size = np.maximum.reduceat(np.max(np.abs(direction) / spread, axis=1), sets.starts)
            step = sets.spread(_UTILITY_STEP / np.where(size > 0, size, 1.0))
            move = step[:, None] * direction
            change = self.log_prob(params, values + move) - self.log_prob(params, values - move)
            yield (change / (2 * step))[None]


class Family(ABC):
    """A model without its data. The parameters are the utility's coefficients, then the extras."""

    title = ""
    extras_title = ""
    levels: tuple[str, ...] = ("choice",)  # names for the rows of Predictor.slopes
    linear = True  # whether utility is the design times the coefficients
    maximises_likelihood = True
    can_thin = True  # whether a fit to some of the cases is a good start for all

    def __init__(self, design_info: DesignInfo) -> None:
        self.design_info = design_info
        self.coefficients = list(design_info.names)
        self.extras: list[str] = []
        self.has_constants = design_info.features.constants
        self.plan: Any = None

    def plan_for(self, sample: Sample) -> Any:
        """Plain data that the model's form takes from the estimation sample. It is saved."""
        return None

    def adopt(self, plan: Any) -> None:
        self.plan = plan

    @property
    def names(self) -> list[str]:
        return self.coefficients + self.extras

    @property
    def alternatives(self) -> tuple[Any, ...]:
        return self.design_info.alternatives

    def check_names(self) -> None:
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

    @abstractmethod
    def likelihood(self, sample: Sample, units: Array) -> Likelihood: ...

    @abstractmethod
    def predictor(self, sample: Sample) -> Predictor: ...

    def over_blocks(self, sample: Sample, work: Callable[[Predictor], Array]) -> Array:
        parts = map_blocks(
            lambda cases: work(self.predictor(sample.take(cases))), sample.sets.blocks()
        )
        return np.concatenate(parts)

    def log_prob(self, params: Array, sample: Sample) -> Array:
        return self.over_blocks(sample, lambda block: block.log_prob(params, block.sample.values))

    # What follows has defaults that suit a model of single choices with scale-like extras.

    def first_choices(self, sample: Sample) -> Array:
        """The outcome that the predicted probabilities refer to."""
        return sample.observed

    def stages(self, sample: Sample) -> Sample:
        """The data as the choices of a multinomial logit."""
        return sample

    def observations(self, sample: Sample) -> Array | None:
        """Each case's independent observation, if that is not the case itself."""
        return None

    @property
    def untouched(self) -> list[int]:
        """Coefficients whose columns the likelihood needs as they are."""
        return []

    @property
    def logit_extras(self) -> Array | None:
        """The extras at which this is the MNL (NaN for any value), or None if it never is."""
        return np.ones(len(self.extras))

    def random_among(self, direction: Array) -> list[str]:
        """The random coefficients that a change of the features acts through."""
        return []

    def contains(self, other: Family) -> bool:
        """Whether the other's error structure is a special case of this one's."""
        if not other.extras:
            return self.logit_extras is not None
        return type(other) is type(self) and other.describe() == self.describe()

    @property
    def null_caveat(self) -> str:
        """Why a test against the MNL is not exactly chi-squared, if it is not."""
        return ""

    @property
    def positive(self) -> Array:
        """The extras that are scales, and so should approach zero with care."""
        return np.ones(len(self.extras), dtype=bool)

    @property
    def divisors(self) -> Array:
        """The extras that cannot be exactly zero."""
        return self.positive

    @property
    def tested_against(self) -> Array:
        """The null value of each extra's z statistic."""
        return np.ones(len(self.extras))

    def condition(self, sample: Sample) -> Conditioning:
        """Check the design, and find the typical size of each coefficient."""
        return condition(self.stages(sample), self.coefficients, self.untouched)

    def units(self, of_design: Array) -> Array:
        """The typical size of every parameter."""
        return np.append(of_design, np.ones(len(self.extras)))

    def limits(self) -> Restrictions:
        """Bounds that belong to the model."""
        return Restrictions.none(len(self.names))

    def box(self, least_scale: float, widest_other: float = np.inf) -> Restrictions:
        """A floor under the positive extras, and a limit on the size of the other extras."""
        free = np.full(len(self.coefficients), np.inf)
        return Restrictions.box(
            np.append(-free, np.where(self.positive, least_scale, -widest_other)),
            np.append(free, np.where(self.positive, np.inf, widest_other)),
        )

    def starts(self, logit: Array, sample: Sample, units: Array) -> Iterator[Array]:
        """Starting values from the MNL's. A later one is tried only if those before it fail."""
        yield np.append(logit, np.ones(len(self.extras)))

    def check_identified(
        self, sample: Sample, units: Array, start: Array, restrictions: Restrictions
    ) -> list[Note]:
        """Raise if the extras cannot be estimated, and remark on any doubt."""
        return []

    def rival_starts(self, first: Array, found: SearchResult, units: Array) -> Iterator[Array]:
        """Starts that are worth trying although the ``first`` has ``found`` a maximum."""
        yield from ()

    def review(self, estimate: Estimate, sample: Sample) -> list[Note]:
        """Remarks on a finished fit."""
        return []

    def describe(self) -> list[tuple[str, str]]:
        """Lines for the summary."""
        return []

    def derived(self) -> tuple[str, list[str], Callable[[Array], Array]] | None:
        """A title, names and function for quantities that the summary adds, with their errors."""
        return None

    def with_seed(self, seed: int) -> Family | None:
        """The same model on other draws, or None if it is not simulated."""
        return None

    def simulate(self, params: Array, sample: Sample, rng: np.random.Generator) -> Array:
        return self.draw_outcome(self.log_prob(params, sample), sample, rng)

    def draw_outcome(self, log_prob: Array, sample: Sample, rng: np.random.Generator) -> Array:
        """One choice a case or, for counts, as many as were observed."""
        sets = sample.sets
        if self.design_info.kind != "counts":
            return (places(log_prob + rng.gumbel(size=sets.n_rows), sample) == 1).astype(float)
        prob, totals = np.exp(log_prob), sets.total(sample.observed)
        if (sample.observed % 1).any():
            raise SpecificationError(
                "Shares cannot be simulated, since the number of choices behind them is unknown. "
                "Use counts as the outcome, or predict() for the expected shares."
            )
        outcome = np.zeros(sets.n_rows)
        for size in np.unique(sets.sizes):
            cases = np.flatnonzero(sets.sizes == size)
            rows = sets.starts[cases, None] + np.arange(size)
            shares = prob[rows] / prob[rows].sum(axis=1, keepdims=True)
            outcome[rows] = rng.multinomial(totals[cases].astype(np.int64), shares)
        return outcome


def refuse_new_nests(sample: Sample, needs: str | None) -> None:
    """For a model without a tree. ``needs`` is what a new alternative must borrow, if anything."""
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


def places(utility: Array, sample: Sample) -> Array:
    """Each row's rank within its case, 1 for the highest utility."""
    place = np.empty(len(utility))
    place[np.lexsort((-utility, sample.sets.case))] = sample.sets.position + 1
    return place
