"""What every part of a model declares: its parameters, and what it has to say about them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._data.sample import Sample
from .._messages import Note
from .._numerics.arrays import Array
from .._numerics.restrictions import Restrictions


@dataclass(frozen=True)
class Parameter:
    """A parameter of a model of your own. See `ErrorStructure`.

    Parameters
    ----------
    name : str
        Its name in ``params`` and in the summary.
    start : float
        Where the search starts.
    null : float, optional
        The value at which the parameter has no effect, such as 1 for a nest's lambda. The summary
        tests it against this value, or else against 0.
    lower, upper : float, optional
        The least and the greatest value for which the model exists.
    size : float
        The size of a change that matters. It sets the steps of the search.

    Examples
    --------
    >>> import nlogit_sm as nl
    >>> nl.Parameter("rho", start=0.9, null=1, lower=0.01).null
    1
    """

    name: str
    start: float = 0.0
    null: float | None = None
    lower: float = -np.inf
    upper: float = np.inf
    size: float = 1.0
    _: KW_ONLY
    # The rest serves the built-in parts.
    is_scale: bool = False  # it approaches 0 by halves, and may run off to infinity
    section: str = ""  # the heading of its table in the summary
    coefficient: int | None = None  # the coefficient of the utility whose location it is
    link: str = "identity"  # or "log", if it is the log of that coefficient
    units_of: int | None = None  # the coefficient whose typical size multiplies ``size``


# What a part keeps from the estimation sample. It is saved, so it holds plain data only.
Plan: TypeAlias = "Array | Mapping[str, object] | Sequence[Mapping[str, object]] | None"


class Derived(NamedTuple):
    """Quantities that the summary adds, as a function of the part's own parameters."""

    title: str
    names: list[str]
    function: Callable[[Array], Array]
    replaces: str = ""  # the section of parameters that it stands in for


class SearchForm(NamedTuple):
    """The same part in parameters whose limits are easier to search within."""

    part: Part
    to_reported: Callable[[Array], Array]
    from_reported: Callable[[Array], Array]


class Part:
    """Its methods take the values of its own ``parameters``, in their order."""

    parameters: Sequence[Parameter] = ()

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def plan_for(self, sample: Sample) -> Plan:
        """Check the estimation sample, and return any plain data that the part keeps from it."""
        return None

    def adopt(self, plan: Plan) -> None:
        """Take what ``plan_for`` returned, now or in a saved model."""

    def limits(self) -> Restrictions:
        lower, upper = np.array([(p.lower, p.upper) for p in self.parameters]).reshape(-1, 2).T
        return Restrictions.box(lower, upper)

    def null_caveat(self, removed: Sequence[Parameter]) -> str:
        """Why a test that removes these parameters is not exactly chi-squared, if so."""
        return ""

    def review_values(self, params: Array) -> list[Note]:
        """Remarks that hold for given values too."""
        return []

    def review(
        self, params: Array, converged: bool, sample: Sample, utility: Callable[[Sample], Array]
    ) -> list[Note]:
        """Remarks on a finished fit. ``utility`` gives that of any sample at the estimates."""
        return self.review_values(params)

    def describe(self) -> list[tuple[str, str]]:
        """Lines for the summary."""
        return []

    def derived(self, params: Array) -> list[Derived]:
        return []


class SimulatedPart(Part, ABC):
    """A part whose integral may take draws, and whose covariance has a curved boundary."""

    @abstractmethod
    def reseeded(self, step: int) -> SimulatedPart | None:
        """The same part on other draws, or None if it needs none."""

    @abstractmethod
    def search_form(self) -> SearchForm | None: ...
