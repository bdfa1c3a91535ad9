"""Cross-validation over whole cases, people or clusters."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._data.labels import natural_rank
from .._data.sample import Sample
from .._estimation.estimate import FitOptions
from .._fitting.estimator import Estimator
from .._fitting.specification import Specification
from .._kernels.arrays import Array
from .._messages import Note, check_count, listing, warn
from ..exceptions import SpecificationError
from .bootstrap import refit
from .fitted import EstimationData, FittedModel
from .goodness import hit_rate
from .tasks import run_all


def _fit_without(
    estimator_type: type[Estimator],
    spec: Specification,
    sample: Sample,
    options: FitOptions,
    held_out: Array,
) -> Array:
    return refit(estimator_type, spec, sample.take(np.flatnonzero(~held_out)), options)


def _folds(fit: FittedModel, cluster: Array | None, folds: int, seed: Any) -> Array:
    """Each case's, which does not depend on the order of the rows."""
    sample, rank = fit.sample, natural_rank(fit.sample.case_labels)
    fit.estimator.sampling(FitOptions(fit.fit_options.restrictions, cluster=cluster))
    unit = sample.people if cluster is None else cluster
    first = pd.Series(rank).groupby(unit).transform("min").to_numpy()
    units = np.unique(first[sample.weight > 0])
    if check_count("folds", folds, 2) > len(units):
        raise SpecificationError(
            f"folds={folds} is more than the {len(units)} cases, people or clusters to share out."
        )
    fold = np.full(len(rank), -1)
    fold[units] = np.random.default_rng(seed).permutation(len(units)) % folds
    return fold[first]


def cross_validate(
    fit: FittedModel, cluster: Array | None, folds: int, seed: Any, executor: Executor | None
) -> pd.DataFrame:
    fold, estimator_type = _folds(fit, cluster, folds, seed), type(fit.estimator)
    masks = [fold == number for number in range(folds)]
    options = FitOptions(fit.fit_options.restrictions, start=fit.params)
    work = partial(_fit_without, estimator_type, fit.spec, fit.sample, options)
    rows = []
    for mask, params in zip(
        masks, run_all("Cross-validation", work, masks, executor, None), strict=True
    ):
        sample, llf, hits = fit.sample.take(np.flatnonzero(mask)), np.nan, np.nan
        if converged := not np.isnan(params).any():
            estimator = estimator_type(fit.spec, sample, fit.estimator.conditioning)
            data = EstimationData(fit.choice_data._replace(sample=sample), estimator)
            llf = estimator.likelihood(params).evaluate(params).value
            hits = hit_rate(
                replace(fit, loaded=data, estimate=replace(fit.estimate, params=params))
            )
        rows.append((sample.frequency.sum(), llf, hits, converged))
    index = pd.RangeIndex(1, folds + 1, name="fold")
    table = pd.DataFrame(rows, index, ["nobs", "llf", "hit_rate", "converged"])
    if failed := table.index[~table["converged"]].tolist():
        text = (
            f"The fit without the fold {listing(failed)} had no maximum, so its row is NaN. "
            "A total over the other folds cannot be compared with another model's."
        )
        warn([Note(text, ConvergenceWarning)])
    return table
