"""The bootstrap and cross-validation, which refit from the record of a fit on any executor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._data.sample import Sample
from .._data.sampling_design import SamplingDesign
from .._fit.estimator import Estimator
from .._fit.fit_options import FitOptions
from .._fit.two_stages import first_stage_again, holds_markets
from .._messages import DRAWS, Note, check_alpha, check_count, check_limit, listing, warn
from .._numerics.arrays import Array
from .._numerics.threads import use_threads
from .._parts.specification import Specification
from .._progress import Progress
from .._report import as_plain_html
from ..exceptions import DataError, IdentificationError, SpecificationError
from .fitted import FittedModel
from .goodness import hit_rate
from .recalibration import Recalibration

# Each batch carries a copy of the data to its worker, so there are few of them.
_BATCHES = 50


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
    work = partial(_replicate, Refit.of(fit, method).of_both_stages(design), design)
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


def _fit_without(refit: Refit, design: SamplingDesign, held_out: Array) -> Array:
    return refit(design.split(held_out)[1])


def cross_validate(
    fit: FittedModel, design: SamplingDesign, folds: int, seed: Any, executor: Executor | None
) -> pd.DataFrame:
    refit = Refit.of(fit)
    if check_count("folds", folds, 2) > design.n_draws:
        raise SpecificationError(
            f"folds={folds} is more than the {design.describe()} to share out."
        )
    dealt = design.deal(folds, np.random.default_rng(seed))
    work, rows = partial(_fit_without, refit, design), []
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


@dataclass(frozen=True)
class Refit:
    """All that led from the data to the estimates, in a form that a worker can be sent."""

    estimator_type: type[Estimator]
    spec: Specification
    options: FitOptions
    recalibration: Recalibration | None
    frequency: pd.Series | None = None  # of each case before resampling, to repeat a first stage

    @classmethod
    def of(cls, fit: FittedModel, method: str = "newton") -> Refit:
        fit.refuse_if_given("estimator to repeat on other samples")
        options = fit.fit_options.again(start=fit.params, method=method)
        return cls(type(fit.estimator), fit.spec, options, Recalibration.recorded(fit))

    def of_both_stages(self, design: SamplingDesign) -> Refit:
        control, sample = self.spec.design_info.control, design.sample
        if control is None:
            return self
        if design.draw == "chooser" or not holds_markets(control, sample, design.unit):
            raise SpecificationError(
                "A bootstrap repeats the first stage too, so it must draw whole markets. Pass as "
                "groups= the market, or a column above it."
            )
        each = sample.frequency if design.draw == "cluster" else np.maximum(sample.frequency, 1)
        return replace(self, frequency=pd.Series(each, sample.case_labels))

    def __call__(self, sample: Sample) -> Array:
        """The estimates on another sample, or NaN if there is no maximum."""
        design_info, change = self.spec.design_info, np.zeros(0)
        if design_info.control is not None and self.frequency is not None:
            copies = sample.frequency / self.frequency.reindex(sample.case_labels).to_numpy()
            change = first_stage_again(design_info.control, sample, copies)
            sample = design_info.control.moved(design_info.features, sample, change)
        try:
            params, converged = self.estimator_type(self.spec, sample).point(self.options)
        except IdentificationError:
            converged = False
        if converged and self.recalibration is not None:
            try:
                return self.recalibration(np.append(params, change))[: len(params)]
            except SpecificationError:
                converged = False
        return params if converged else np.full(len(self.spec.names), np.nan)


def _run_batch(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    # The executor supplies the parallelism.
    with use_threads(1):
        return [work(item) for item in items]


def run_all(
    title: str,
    work: Callable[[Any], Any],
    items: Sequence[Any],
    executor: Executor | None,
    progress: bool | None,
) -> list[Any]:
    """The results in the order of the items."""
    if executor is not None and not isinstance(executor, Executor):
        raise SpecificationError(
            "executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor()."
        )
    with Progress(title, progress) as bar:
        if executor is None:
            results = []
            with use_threads(None):
                for item in items:
                    results.append(work(item))
                    bar.update(f"{len(results)} of {len(items)}")
            return results
        size = -(-len(items) // _BATCHES)
        futures = [
            executor.submit(_run_batch, work, items[i : i + size])
            for i in range(0, len(items), size)
        ]
        try:
            done = 0
            for future in as_completed(futures):
                done += len(future.result())
                bar.update(f"{done} of {len(items)}")
        finally:
            for future in futures:
                future.cancel()
        return [result for future in futures for result in future.result()]
