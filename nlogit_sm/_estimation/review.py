"""What to tell the user about where a search ended."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    HessianInversionWarning,
)

from .._kernels.arrays import Array
from .._messages import Note, count, listing
from .covariance import ROBUST_TYPES, Sampling
from .estimate import Estimate

# A standard error this many times a parameter's natural size means that the data do not fix it.
_RIDGE = 5.0


def review(
    estimate: Estimate,
    names: Sequence[str],
    sizes: Array,
    moving: Array,
    sampling: Sampling,
    n_starts: int | None,
) -> Iterator[Note]:
    """``sizes`` are natural sizes (inf for none), and ``moving`` is the last step, relatively.

    ``n_starts`` is None if the search has already reported on its peaks.
    """

    def named(mask: Array) -> str:
        return listing([names[i] for i in np.flatnonzero(mask).tolist()], 8)

    if not estimate.converged:
        cause = {
            "maxiter": "it reached maxiter. Raise it, or pass start_params=results.params",
            "flat": "the likelihood is flat or curves upwards here. Fix or remove a parameter",
            "drift": "the likelihood rises without end, so there is no finite maximum. Bound or "
            "remove a parameter",
            "stalled": "no step improves on this point. Try start_params, n_starts or bounds",
        }[estimate.status]
        text = f"The fit did not converge after {count(estimate.iterations, 'iteration')}: {cause}."
        if moving.max(initial=0) > 0:
            text += f" Moving most: {named(moving >= moving.max() / 3)}."
        yield Note(text + " Do not report these estimates.", ConvergenceWarning)
    if estimate.on_bound.any():
        yield Note(
            f"On a bound: {named(estimate.on_bound)}. An estimate there has no standard error "
            "(NaN), and the other errors treat it as fixed. Widen the bound if you set it, or "
            "simplify the model.",
            EstimationWarning,
        )
    if (singular := estimate.covariance.unknown & ~estimate.on_bound).any():
        yield Note(
            f"The standard errors of {named(singular)} are NaN, because the information matrix is "
            "singular or not positive definite here. If the search has ended, these parameters are "
            "not identified: fix or remove one.",
            HessianInversionWarning,
        )
    errors = np.nan_to_num(estimate.covariance.errors())
    if (loose := errors > _RIDGE * sizes).any():
        factor = estimate.covariance.factor
        together = np.abs(factor @ factor[loose].T) > 0.95 * errors[:, None] * errors[loose]
        yield Note(
            f"The likelihood is a nearly flat ridge: {named(together.any(axis=1))} can move far "
            "with almost no loss of fit, so their values mean little. Simplify the model, or fix "
            "one.",
            EstimationWarning,
        )
    if n_starts is not None:
        yield from _review_maxima(
            np.array(estimate.maxima), sampling.mean_sampling_weight, n_starts
        )
    yield from review_sampling(sampling, estimate.n_free)


def _review_maxima(maxima: Array, weight: float, n_starts: int) -> Iterator[Note]:
    """Lower peaks are only a remark if the model's own starts keep finding one far above them."""
    ordered = np.sort(maxima / weight)[::-1]
    distinct = ordered[np.append(True, -np.diff(ordered) > 2e-3)[: len(ordered)]]
    if len(distinct) < 2:
        return
    reached = int((ordered > distinct[1]).sum())
    is_clear = n_starts == 1 and reached >= 3 and distinct[0] - distinct[1] > 2
    yield Note(
        f"The starts reached several local maxima (log likelihoods "
        f"{listing((distinct * weight).round(3))}). The best, which {reached} of {len(ordered)} "
        "reached, is shown; raise n_starts to look for a better one.",
        None if is_clear else EstimationWarning,
    )


def review_sampling(sampling: Sampling, n_free: int) -> Iterator[Note]:
    if sampling.cluster is not None and sampling.n_clusters <= n_free:
        yield Note(
            f"With {sampling.n_clusters} clusters for {n_free} parameters the covariance is "
            "singular and the errors are unreliable. Cluster at a finer level.",
            EstimationWarning,
        )
    weighted = sampling.weight > 0
    if (
        sampling.cov_type not in ROBUST_TYPES
        and np.ptp(sampling.weight[weighted] / sampling.frequency[weighted])
        > 1e-9 * sampling.mean_sampling_weight
    ):
        yield Note(
            f"cov_type={sampling.cov_type!r} is not valid under sampling weights (it treats them "
            "as frequencies with mean 1). Leave cov_type out for the sandwich.",
            EstimationWarning,
        )
