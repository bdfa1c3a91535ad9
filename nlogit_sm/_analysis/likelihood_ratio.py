"""Likelihood ratio tests."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._estimation.estimate import Estimate, FitOptions
from .._fitting.estimator import Estimator
from .._fitting.specification import Specification
from .._messages import listing
from ..exceptions import DataError, SpecificationError
from .fitted import FittedModel
from .hypothesis import ChiSquaredTest, cluster_remark, why_not_a_likelihood
from .nesting import is_nested

_NAME = "Likelihood ratio test"
_USE_WALD = " Use wald_test instead."


class Contender(NamedTuple):
    """A fit, with the facts about its sample that outlast remove_data()."""

    fit: FittedModel
    fingerprint: int
    not_a_likelihood: str
    nobs: float


def _adds_to_the_logit(spec: Specification) -> bool:
    return len(spec.parameters) > len(spec.utility.coefficients)


def for_summary(fit: FittedModel) -> tuple[Any, ...] | None:
    """The test against the MNL as plain data, for a model that contains the MNL."""
    spec = fit.spec
    has_test = spec.contains(spec.logit()) or not spec.maximises_likelihood
    if not has_test or not (_adds_to_the_logit(spec) or spec.errors.parameters):
        return None
    test = against_logit(fit)
    return test.name, test.null, test.statistic, test.df, test.reason, test.remarks


def against_logit(fit: FittedModel) -> ChiSquaredTest:
    spec, restrictions, null = fit.spec, fit.fit_options.restrictions, fit.spec.logit()
    if not _adds_to_the_logit(spec) and not spec.errors.parameters and null.contains(spec):
        raise SpecificationError(
            "This model is already a multinomial logit, so there is no default to test against. "
            "Pass restricted=, or see llr for the test against the constants alone."
            if spec.utility.has_design
            else "A nonlinear utility has no MNL of the same design to compare with. Fit the "
            "restricted model yourself, and pass it to lr_test."
        )
    implied, is_whole = spec.on_coefficients(restrictions, at_null=True)
    reason = spec.irregularity(null)
    if not spec.maximises_likelihood:
        reason = (
            "two-step estimates do not maximise this likelihood. Use to_fiml().lr_test(), or "
            "test lambda = 1."
        )
    elif not spec.contains(null):
        reason = "the MNL is not a special case of this model. Compare their AIC or BIC."
    elif not is_whole:
        reason = "a constraint on the log of a coefficient is not a linear one in the MNL."
    estimator = Estimator(null, fit.sample)
    try:
        logit = estimator.estimate(FitOptions(implied))
    except SpecificationError:
        reason = (
            reason or "the constraints or bounds rule out the MNL, so it is not a special case."
        )
        logit = estimator.estimate(FitOptions(spec.on_coefficients(restrictions)[0]))
    if spec.irregularity(null):
        reason += _compare_bic(fit.estimate, logit, fit.sample.frequency.sum())
    remarks = [*_caveats(spec, null), cluster_remark(fit)]
    is_added = spec.locations < 0
    at_null = np.where(is_added & ~np.isnan(spec.nulls), spec.nulls, fit.params)
    bounds = restrictions + spec.limits() if not any(remarks[:-1]) else restrictions
    if (
        not reason
        and (
            bounds.slack(at_null)[bounds.above[:, is_added & ~np.isnan(spec.nulls)].any(axis=1)]
            == 0
        ).any()
    ):
        remarks.append(
            "The null lies on a bound, so the p-value is too large, by up to half for one df."
        )
    not_a_likelihood = why_not_a_likelihood(fit)
    return _test(
        f"the multinomial logit of the same utility (log likelihood {logit.llf:.5f}) is enough.",
        fit,
        logit.llf,
        fit.estimate.n_free - logit.n_free,
        reason or (not_a_likelihood and not_a_likelihood + _USE_WALD),
        remarks,
    )


def _caveats(big: Specification, small: Specification) -> list[str]:
    """Those of each part that has lost some parameter other than a coefficient."""
    return [
        part.null_caveat
        for part in big.parts.values()
        if any(p.coefficient is None and p.name not in small.names for p in part.parameters)
    ]


def between(larger: Contender, smaller: Contender) -> ChiSquaredTest:
    if larger.fingerprint != smaller.fingerprint:
        raise DataError(
            "The two results come from different samples (cases, choice sets, outcomes or "
            "weights), so their likelihoods cannot be compared. If one dropped cases for missing "
            "values, fit both on the same cases."
        )
    big, small = larger.fit, smaller.fit
    df = big.estimate.n_free - small.estimate.n_free
    if df <= 0:
        raise SpecificationError(
            "The restricted model must have fewer free parameters, but it has "
            f"{small.estimate.n_free} against {big.estimate.n_free}. Call lr_test on the larger "
            "one; compare equals by AIC."
        )
    reason = ""
    if not_a_likelihood := larger.not_a_likelihood or smaller.not_a_likelihood:
        reason = not_a_likelihood + _USE_WALD
    elif not (big.spec.maximises_likelihood and small.spec.maximises_likelihood):
        reason = "two-step estimates do not maximise the likelihood. Use to_fiml() first."
    elif not small.estimate.converged:
        reason = "the restricted fit is not at a maximum."
    elif irregularity := big.spec.irregularity(small.spec):
        reason = irregularity + _compare_bic(big.estimate, small.estimate, larger.nobs)
    elif not is_nested(big, small):
        reason = (
            "the restricted model is not a special case of the larger one, as far as can be told. "
            "Compare their AIC or BIC."
        )
    dropped = [name for name in big.spec.names if name not in small.spec.names]
    null = "the restricted model is enough" + (
        f" (it has no {listing(dropped)})." if dropped else "."
    )
    remarks = [*_caveats(big.spec, small.spec), cluster_remark(big)]
    return _test(null, big, small.estimate.llf, df, reason, remarks)


def _test(
    null: str, fit: FittedModel, restricted: float, df: int, reason: str, remarks: list[str]
) -> ChiSquaredTest:
    statistic = 2 * (fit.estimate.llf - restricted)
    if abs(statistic) < 1e-11 * abs(restricted):
        statistic = 0.0
    if not reason and df <= 0:
        reason = "the model has no free parameter beyond the restricted one's."
    elif not reason and not fit.estimate.converged:
        reason = "the fit is not at a maximum."
    elif not reason and statistic < 0:
        reason = (
            "the restricted model fits better, so the larger one is at a local maximum. Raise "
            "n_starts."
        )
    return ChiSquaredTest(_NAME, null, statistic, df, reason, remarks)


def _compare_bic(big: Estimate, small: Estimate, nobs: float) -> str:
    first, second = (np.log(nobs) * each.n_free - 2 * each.llf for each in (big, small))
    return f" The lower BIC is better: {first:.3f} here, and {second:.3f} for the restricted model."
