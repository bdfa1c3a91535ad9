"""Resampling whole cases, people or clusters."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._data.labels import natural_rank
from .._data.sample import Sample
from .._estimation.estimate import FitOptions
from .._fitting.estimator import Estimator
from .._fitting.specification import Specification
from .._kernels.arrays import Array
from .._limits import DRAWS, check_limit
from .._messages import Note, check_alpha, check_count, warn
from .._report import as_plain_html
from ..exceptions import DataError, IdentificationError
from .fitted import FittedModel
from .tasks import run_all


class Bootstrap(NamedTuple):
    """Unpacks as statsmodels' ``mean, std, replicates``. A failed replicate is a row of NaN."""

    mean: pd.Series
    std: pd.Series
    replicates: pd.DataFrame

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals."""
        ends = [check_alpha(alpha) / 2, 1 - alpha / 2]
        return self.replicates.quantile(ends).T.set_axis(["lower", "upper"], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, standard deviation and percentile interval of each parameter."""
        return pd.DataFrame({"mean": self.mean, "std": self.std}).join(self.conf_int(alpha))

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.replicates)} replicates\n{self.summary_frame()}"

    def _repr_html_(self) -> str:
        return as_plain_html(self.summary_frame().to_html())


@dataclass(frozen=True)
class _Replicate:
    """A resample is a set of frequency weights, so that no rows are copied twice."""

    estimator_type: type[Estimator]
    spec: Specification
    sample: Sample
    fit_options: FitOptions
    unit: Array  # what each case is drawn with
    frequency: Array  # how many real units each stands for
    within: Array  # the frequency that a case keeps inside its unit

    def __call__(self, seed: np.random.SeedSequence) -> Array:
        total = self.frequency.sum()
        times = np.random.default_rng(seed).multinomial(round(total), self.frequency / total)
        sample = replace(self.sample, freq_weights=times[self.unit] * self.within).weighted_cases()
        return refit(self.estimator_type, self.spec, sample, self.fit_options)


def refit(
    estimator_type: type[Estimator], spec: Specification, sample: Sample, options: FitOptions
) -> Array:
    """The estimates on another sample, or NaN if there is no maximum."""
    try:
        params, converged = estimator_type(spec, sample).point(options)
    except IdentificationError:
        converged = False
    return params if converged else np.full(len(spec.names), np.nan)


def bootstrap(
    fit: FittedModel,
    nrep: int,
    method: str,
    cluster: Array | None,
    seed: Any,
    executor: Executor | None,
    progress: bool | None,
) -> Bootstrap:
    check_limit("replicates", check_count("nrep", nrep, 2), DRAWS, "A few thousand are enough.")
    sample = fit.sample
    fit_options = FitOptions(
        fit.fit_options.restrictions, cluster=cluster, start=fit.params, method=method
    )
    sampling = fit.estimator.sampling(fit_options)
    owner = fit.spec.mixing.people(sample)
    unit = np.arange(sample.sets.n_cases) if owner is None else owner
    frequency, within = sampling.frequency, np.ones(len(unit))
    if cluster is not None:
        unit, within = cluster, sample.frequency
        frequency = (np.bincount(cluster, sample.weight) > 0).astype(float)
    # Number the units by their labels, so that a seed means the same for any row order.
    first = np.full(len(frequency), len(unit))
    np.minimum.at(first, unit, natural_rank(sample.case_labels))
    order = np.argsort(first)
    work = _Replicate(
        type(fit.estimator),
        fit.spec,
        sample,
        fit_options,
        np.argsort(order)[unit],
        frequency[order],
        within,
    )
    entropy = np.random.default_rng(seed).integers(2**63)
    rows = run_all(
        "Bootstrap", work, np.random.SeedSequence(int(entropy)).spawn(nrep), executor, progress
    )
    replicates = pd.DataFrame(rows, columns=fit.spec.names)
    failed = int(replicates.iloc[:, 0].isna().sum())
    if failed > nrep - 2:
        raise DataError(
            f"{failed} of {nrep} resamples had no maximum. The sample is too small for this "
            "model's bootstrap."
        )
    if failed:
        text = (
            f"{failed} of {nrep} resamples had no maximum and are left out, so the spread is "
            "understated."
        )
        warn([Note(text, ConvergenceWarning)])
    return Bootstrap(replicates.mean(), replicates.std(), replicates)
