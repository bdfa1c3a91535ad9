"""Cross-validation over the sample's independent draws."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._data.sampling_design import SamplingDesign
from .._kernels.arrays import Array
from .._messages import Note, check_count, listing, warn
from ..exceptions import SpecificationError
from .fitted import FittedModel
from .goodness import hit_rate
from .refits import Refit
from .tasks import run_all


def _fit_without(refit: Refit, design: SamplingDesign, held_out: Array) -> Array:
    return refit(design.split(held_out)[1])


def cross_validate(
    fit: FittedModel, design: SamplingDesign, folds: int, seed: Any, executor: Executor | None
) -> pd.DataFrame:
    if check_count("folds", folds, 2) > design.n_draws:
        raise SpecificationError(
            f"folds={folds} is more than the {design.describe()} to share out."
        )
    dealt = design.deal(folds, np.random.default_rng(seed))
    work, rows = partial(_fit_without, Refit.of(fit), design), []
    estimates = run_all("Cross-validation", work, dealt, executor, None)
    for held_out, params in zip(dealt, estimates, strict=True):
        sample, llf, hits = design.split(held_out)[0], np.nan, np.nan
        if converged := not np.isnan(params).any():
            llf = fit.estimator.on(sample).likelihood(params).evaluate(params).value
            hits = hit_rate(fit.spec, sample, params)
        size = sample.observed if design.draw == "chooser" else sample.frequency
        rows.append((size.sum(), llf, hits, converged))
    index = pd.RangeIndex(1, folds + 1, name="fold")
    table = pd.DataFrame(rows, index, ["nobs", "llf", "hit_rate", "converged"])
    if failed := table.index[~table["converged"]].tolist():
        text = (
            f"The fit without the fold {listing(failed)} had no maximum, so its row is NaN. "
            "A total over the other folds cannot be compared with another model's."
        )
        warn([Note(text, ConvergenceWarning)])
    return table
