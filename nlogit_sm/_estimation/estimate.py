"""What is asked of a fit, and what it finds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .._kernels.arrays import Array
from .._messages import Note
from .covariance import Covariance
from .restrictions import Restrictions


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The record of a fit, from which every refit is made. It outlives the data.

    ``start`` may have NaN where the model should choose.
    """

    restrictions: Restrictions
    cov_type: str = "nonrobust"
    cluster: Array | None = None  # by case
    use_correction: bool = True
    start: Array | None = None
    method: str = "newton"
    maxiter: int | None = None
    n_starts: int = 1
    seed: int = 0
    method_options: Mapping[str, Any] = field(default_factory=dict)
    report: Callable[[int, float, Array], None] | None = None
    use_t: bool | None = None  # by default, with few clusters
    tolerance: float | None = None  # of a climb that is only one of several
    # The shares that the constants were then made to match, and on whom if not on the sample.
    shares: Array | None = None
    market: pd.DataFrame | None = None

    def again(self, held: Restrictions | None = None, **search: Any) -> FitOptions:
        """For another search of the same problem, with plain errors and more restrictions."""
        restrictions = self.restrictions if held is None else self.restrictions + held
        return FitOptions(restrictions, seed=self.seed, **search)


@dataclass(frozen=True, eq=False)
class Estimate:
    params: Array
    covariance: Covariance
    llf: float
    gradient: Array
    status: str
    iterations: int
    n_free: int
    fixed: Array
    on_bound: Array
    notes: list[Note]
    maxima: list[float]  # the log likelihood that each start reached
    n_clusters: int = 0
    uncorrected: Covariance | None = None
    information: Array | None = None  # minus the Hessian, along the covariance's factor
    # With adaptive draws: their number, each person's centre, and the simulation error.
    integration: dict[str, Any] | None = None
    plain_factor: Array | None = None  # to judge robust errors against; it is not saved

    @property
    def converged(self) -> bool:
        return self.status == "maximum"
