"""Resampling whole cases, people or clusters."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._data.sampling_design import SamplingDesign
from .._kernels.arrays import Array
from .._limits import DRAWS, check_limit
from .._messages import Note, check_alpha, check_count, warn
from .._report import as_plain_html
from ..exceptions import DataError
from .fitted import FittedModel
from .refits import Refit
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


def _replicate(refit: Refit, design: SamplingDesign, seed: np.random.SeedSequence) -> Array:
    return refit(design.resample(np.random.default_rng(seed)))


def bootstrap(
    fit: FittedModel,
    design: SamplingDesign,
    nrep: int,
    method: str,
    seed: Any,
    executor: Executor | None,
    progress: bool | None,
) -> Bootstrap:
    check_limit("replicates", check_count("nrep", nrep, 2), DRAWS, "A few thousand are enough.")
    work = partial(_replicate, Refit.of(fit, method), design)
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
    is_free = ~(fit.estimate.fixed | fit.estimate.on_bound) & (fit.fit_options.shares is None)
    is_still = (replicates.std() <= 1e-9 * (replicates.abs().max() + 1e-6)).to_numpy()
    if design.n_draws <= fit.estimate.n_free and (is_still & is_free).any():
        raise DataError(
            f"Every resample of the {design.describe()} that can be fitted gives the same "
            "estimate, so they say nothing of its error. Resample more, and smaller, draws."
        )
    if failed:
        text = (
            f"{failed} of {nrep} resamples had no maximum and are left out, so the spread is "
            "understated."
        )
        warn([Note(text, ConvergenceWarning)])
    return Bootstrap(replicates.mean(), replicates.std(), replicates)
