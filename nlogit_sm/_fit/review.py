"""What to tell the user of where a search ended, and of how far that depends on the draws."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    HessianInversionWarning,
)

from .._data.sampling_design import SamplingDesign
from .._messages import Note, count, listing
from .._numerics.arrays import Array, dense
from .._numerics.likelihood import Likelihood
from .._parts.specification import Specification
from .estimate import SAME_PEAK, Covariance, Estimate
from .surface import Surface

# A standard error this many times a parameter's natural size means that the data do not fix it.
_RIDGE = 5.0

# A robust error this small against the plain one is rounding error.
_NO_ERROR = 1e-6


def review(
    estimate: Estimate,
    names: Sequence[str],
    sizes: Array,
    moving: Array,
    design: SamplingDesign,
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
        yield from _review_maxima(np.array(estimate.maxima), design.mean_sampling_weight, n_starts)


def _review_maxima(maxima: Array, weight: float, n_starts: int) -> Iterator[Note]:
    """Lower peaks are only a remark if the model's own starts keep finding one far above them."""
    ordered = np.sort(maxima / weight)[::-1]
    distinct = ordered[np.append(True, -np.diff(ordered) > SAME_PEAK)[: len(ordered)]]
    if len(distinct) < 2:
        return
    reached = int((ordered > distinct[1]).sum())
    is_clear = n_starts == 1 and reached >= 3 and distinct[0] - distinct[1] > 2
    yield Note(
        f"The starts reached several local maxima (log likelihoods "
        f"{listing((distinct * weight).round(3))}). The best, which {reached} of {len(ordered)} "
        "reached, is shown; raise n_starts to look for a better one. local_maxima lists them.",
        None if is_clear else EstimationWarning,
    )


def with_honest_errors(
    estimate: Estimate, names: Sequence[str], design: SamplingDesign
) -> Estimate:
    """Without the errors that the sample cannot give, and with remarks on any that are in doubt.

    The scores sum to 0 at the estimates, so too few draws show no scatter at all.
    """
    (factor, unknown), notes = estimate.covariance, list(estimate.notes)
    uses_scores = design.cov_type != "nonrobust"
    is_short, lost = uses_scores and design.n_draws <= estimate.n_free, np.zeros(len(names), bool)
    if uses_scores and estimate.plain_factor is not None:
        errors, plain = (np.linalg.norm(f, axis=1) for f in (factor, estimate.plain_factor))
        has_none = design.n_draws < 2 or (is_short and not design.is_robust)
        lost = (plain > 0) & ~unknown & ((errors < _NO_ERROR * plain) | has_none)
    remedy = "Use more cases, or fewer parameters."
    if design.draw == "cluster":
        remedy = "Cluster at a finer level."
    elif design.has_counts:
        remedy = "If the outcome counts independent choices, pass cov_type='nonrobust'."
    if lost.any():
        text = (
            f"The standard errors of {listing(np.array(names)[lost].tolist(), 8)} are NaN. "
            f"cov_type={design.cov_type!r} takes them from the scatter between independent draws, "
            f"and the model leaves none in {design.describe()}. {remedy}"
        )
        notes.append(Note(text, EstimationWarning))
    elif is_short:
        text = (
            f"With {design.describe()} for {estimate.n_free} parameters the covariance is "
            f"singular and the errors are unreliable. {remedy}"
        )
        notes.append(Note(text, EstimationWarning))
    weighted = design.weight > 0
    spread = np.ptp(design.weight[weighted] / design.frequency[weighted])
    if not design.is_robust and spread > 1e-9 * design.mean_sampling_weight:
        text = (
            f"cov_type={design.cov_type!r} is not valid under sampling weights (it treats them "
            "as frequencies with mean 1). Leave cov_type out for the sandwich."
        )
        notes.append(Note(text, EstimationWarning))
    return replace(estimate, covariance=Covariance(factor, unknown | lost), notes=notes)


def fresh_likelihoods(surface: Surface, spec: Specification) -> Iterator[Likelihood]:
    """On other draws. Their errors add up over people, so a large sample needs few sets."""
    for step in range(1, min(300 // len(np.unique(surface.sample.people)) + 1, 7) + 1):
        if (other := spec.reseeded(step)) is not None:
            yield surface.with_spec(other).likelihood


def over_fresh_draws(
    likelihoods: Iterable[Likelihood], estimate: Estimate, point: Array, along: Array
) -> tuple[float, Array]:
    """The standard deviations of the log likelihood and of the estimates across sets of draws.

    The first likelihood is the fit's. ``point`` and ``along`` are the estimates and the factor of
    their covariance, in its parameters. One Newton step from there stands in for each refit.
    """
    (factor, unknown), information = estimate.covariance, estimate.information
    values, scores = [], []
    for likelihood in likelihoods:
        if information is None:
            information = -along.T @ likelihood.evaluate(point, 2).hessian @ along
        scores.append(dense(likelihood.scores(point)) @ along)
        values.append(likelihood.contributions(point))
    moves = np.full((len(values), 1, len(point)), np.nan)
    if information is not None and not (unknown & ~estimate.on_bound).any():
        moves = np.array(scores) @ (np.linalg.pinv(information) @ factor.T)
    # A climb that has exploited its own draws shows as a gap between the totals.
    totals = np.sum(values, axis=1)
    spread = np.sqrt(np.var(values, axis=0, ddof=1).sum())
    exploited = (totals[0] - totals[1:].mean()) / 4
    return float(max(spread, exploited)), np.sqrt(np.var(moves, axis=0, ddof=1).sum(axis=0))
