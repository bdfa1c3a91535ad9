"""Likelihood ratio tests."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._estimation.collinearity import find_dependence, triangle_of
from .._estimation.estimate import FitOptions
from .._families.estimator import Estimator
from .._families.multinomial import Multinomial
from .._messages import listing
from ..exceptions import DataError, SpecificationError
from .fitted import FittedModel
from .hypothesis import ChiSquaredTest, cluster_remark, why_not_a_likelihood

_NAME = "Likelihood ratio test"
_USE_WALD = " Use wald_test instead."


class Contender(NamedTuple):
    """A fit, with the two facts about its sample that outlast remove_data()."""

    fit: FittedModel
    fingerprint: int
    not_a_likelihood: str


def require_linear(fit: FittedModel) -> None:
    if not fit.family.linear:
        raise SpecificationError(
            "A nonlinear utility has no MNL of the same design to compare with. Fit the restricted "
            "model yourself, and pass it to lr_test."
        )


def for_summary(fit: FittedModel) -> tuple[Any, ...] | None:
    """The test against the MNL as plain data, for a model that contains the MNL."""
    if not fit.family.extras or fit.family.logit_extras is None:
        return None
    test = against_logit(fit)
    return test.name, test.null, test.statistic, test.df, test.reason, test.remarks


def against_logit(fit: FittedModel) -> ChiSquaredTest:
    family, restrictions, not_a_likelihood = (
        fit.family,
        fit.fit_options.restrictions,
        why_not_a_likelihood(fit),
    )
    require_linear(fit)
    if not family.extras:
        raise SpecificationError(
            "This model is already a multinomial logit, so there is no default to test against. "
            "Pass restricted=, or see llr for the test against the constants alone."
        )
    null, reason = family.logit_extras, ""
    is_coefficient = np.arange(len(family.names)) < len(family.coefficients)
    if not family.maximises_likelihood:
        reason = (
            "two-step estimates do not maximise this likelihood. Use to_fiml().lr_test(), or "
            "test lambda = 1."
        )
        implied = FitOptions(restrictions.none(len(family.design_info.names)))
    else:
        implied = FitOptions(restrictions.only(is_coefficient, null))
    if null is None:
        reason = "the MNL is not a special case of this model. Compare their AIC or BIC."
    estimator = Estimator(Multinomial(family.design_info), family.stages(fit.sample))
    try:
        logit = estimator.estimate(implied)
    except SpecificationError:
        reason = "the constraints or bounds rule out the MNL, so it is not a special case."
        logit = estimator.estimate(FitOptions(restrictions.only(is_coefficient)))
    remarks = [family.null_caveat, cluster_remark(fit)]
    if null is not None and family.maximises_likelihood:
        at_null = np.append(
            logit.params, np.where(np.isnan(null), fit.params[~is_coefficient], null)
        )
        if (
            restrictions.slack(at_null)[restrictions.above[:, ~is_coefficient].any(axis=1)] == 0
        ).any():
            remarks.append(
                "The null lies on a bound, so the p-value is too large, by up to half for one df."
            )
    return _test(
        f"the multinomial logit of the same utility (log likelihood {logit.llf:.5f}) is enough.",
        fit,
        logit.llf,
        fit.estimate.n_free - logit.n_free,
        reason or (not_a_likelihood and not_a_likelihood + _USE_WALD),
        remarks,
    )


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
    elif not (big.family.maximises_likelihood and small.family.maximises_likelihood):
        reason = "two-step estimates do not maximise the likelihood. Use to_fiml() first."
    elif not small.estimate.converged:
        reason = "the restricted fit is not at a maximum."
    elif not (big.family.contains(small.family) and _spans(big, small) and _obeys(big, small)):
        reason = (
            "the restricted model is not a special case of the larger one. Compare their AIC or "
            "BIC."
        )
    dropped = [name for name in big.family.names if name not in small.family.names]
    null = "the restricted model is enough" + (
        f" (it has no {listing(dropped)})." if dropped else "."
    )
    caveat = big.family.null_caveat if big.family.extras != small.family.extras else ""
    return _test(null, big, small.estimate.llf, df, reason, [caveat, cluster_remark(big)])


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


def _obeys(big: FittedModel, small: FittedModel) -> bool:
    """Whether the smaller fit meets the larger one's constraints, as far as their names tell."""
    family, restrictions = big.family, big.fit_options.restrictions
    if not set(small.family.coefficients) <= set(family.coefficients):
        return True
    null = (
        np.full(len(family.extras), np.nan)
        if family.logit_extras is None or small.family.extras
        else family.logit_extras
    )
    point = pd.Series(np.append(np.zeros(len(family.coefficients)), null), family.names)
    point.update(pd.Series(small.params, small.family.names))
    known = restrictions.only(np.zeros(len(point), dtype=bool), point.to_numpy())
    return bool(np.allclose(known.target, 0, atol=1e-8) and (known.floor <= 1e-8).all())


def _spans(big: FittedModel, small: FittedModel) -> bool:
    """Whether every utility of the smaller model is one of the larger model's."""
    own = small.family.design_info.names
    used = ~(small.estimate.fixed & (small.params == 0))[: len(own)]
    if set(np.array(own)[used]) <= set(big.family.design_info.names):
        return True
    if (
        big.loaded is None
        or small.loaded is None
        or not (big.family.linear and small.family.linear)
    ):
        return True  # there is nothing to tell by
    first, second = big.sample.weighted_cases(), small.sample.weighted_cases()
    order = _row_labels(second).get_indexer(_row_labels(first))
    both = np.hstack([first.design.matrix(), second.design.matrix()[order][:, used]])
    kept = find_dependence(triangle_of([first.sets.differences(both)], both.shape[1])).kept
    return bool(kept.max() < first.layout.n_coefficients)


def _row_labels(sample: Sample) -> pd.MultiIndex:
    alternatives = np.array([str(label) for label in sample.alternatives])
    return pd.MultiIndex.from_arrays(
        [sample.case_labels.astype(str)[sample.sets.case], alternatives[sample.sets.alt]]
    )
