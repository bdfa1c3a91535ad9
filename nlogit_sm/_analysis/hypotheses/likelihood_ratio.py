"""Likelihood ratio tests."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._data.labels import natural_rank
from ..._data.sampling_design import ROBUST_TYPES
from ..._fit.estimate import Estimate
from ..._fit.estimator import Estimator
from ..._fit.fit_options import FitOptions
from ..._messages import listing
from ..._numerics.arrays import Array, dense, first_of_each, sum_by
from ..._numerics.restrictions import free_directions
from ..._parts.specification import Specification
from ...exceptions import SpecificationError
from ..fitted import FittedModel
from ..goodness import refuse_different_samples
from .chi_squared import (
    NO_LOGIT_OF_A_FUNCTION,
    ChiSquaredTest,
    effects_of_hypothesis,
    inverse_information,
    rao_scott,
)
from .nesting import is_nested

_NAME = "Likelihood ratio test"

_USE_WALD = " Refit with cov_type='HC0' for an adjusted test, or use wald_test."


class Contender(NamedTuple):
    """A fit, with the facts about its sample that outlast remove_data()."""

    fit: FittedModel
    fingerprint: int
    not_a_likelihood: str
    n_choices: float
    inverse_information: Array | None


def _adds_to_the_logit(spec: Specification) -> bool:
    return len(spec.parameters) > len(spec.utility.coefficients)


def for_summary(fit: FittedModel) -> tuple[Any, ...] | None:
    """The test against the MNL as plain data, for a model that contains the MNL."""
    spec = fit.spec
    has_test = spec.contains(spec.logit()) or fit.objections.against_logit
    if not has_test or not (_adds_to_the_logit(spec) or spec.errors.parameters):
        return None
    return against_logit(fit)._arguments()


def against_logit(fit: FittedModel) -> ChiSquaredTest:
    spec, restrictions, null = fit.spec, fit.fit_options.restrictions, fit.spec.logit()
    if not _adds_to_the_logit(spec) and not spec.errors.parameters and null.contains(spec):
        raise SpecificationError(
            "This model is already a multinomial logit, so there is no default to test against. "
            "Pass restricted=, or see llr for the test against the constants alone."
            if spec.design_info.names
            else NO_LOGIT_OF_A_FUNCTION
        )
    implied, is_whole = spec.on_coefficients(restrictions, at_null=True)
    reason = spec.mixing.irregularity(null.mixing)
    if fit.objections.against_logit:
        reason = fit.objections.against_logit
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
    if spec.mixing.irregularity(null.mixing):
        reason += _compare_bic(fit.estimate, logit, fit.design.n_choices)
    remarks = _caveats(spec, null)
    is_added = spec.locations < 0
    at_null = np.where(is_added & ~np.isnan(spec.nulls), spec.nulls, fit.params)
    bounds = restrictions + spec.limits() if not any(remarks) else restrictions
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
    test = _test(
        f"the multinomial logit of the same utility (log likelihood {logit.llf:.5f}) is enough.",
        fit,
        logit.llf,
        fit.estimate.n_free - logit.n_free,
        reason,
        remarks,
    )
    inverse = inverse_information(fit) if test.valid else None
    rows = np.eye(len(is_added))[is_added]
    return _adjusted(test, fit, fit.design.why_not_a_likelihood, inverse, lambda: rows)


def _caveats(big: Specification, small: Specification) -> list[str]:
    """Those of each part that has lost some parameter other than a coefficient."""
    return [
        part.null_caveat
        for part in big.parts.values()
        if any(p.coefficient is None and p.name not in small.names for p in part.parameters)
    ]


def between(larger: Contender, smaller: Contender) -> ChiSquaredTest:
    refuse_different_samples(larger.fingerprint, smaller.fingerprint)
    big, small = larger.fit, smaller.fit
    df = big.estimate.n_free - small.estimate.n_free
    if df <= 0:
        raise SpecificationError(
            "The restricted model must have fewer free parameters, but it has "
            f"{small.estimate.n_free} against {big.estimate.n_free}. Call lr_test on the larger "
            "one; compare equals by AIC."
        )
    reason = ""
    if small.estimate.n_clusters and not big.estimate.n_clusters:
        reason = "only the restricted fit has cluster errors. Give the larger one the same."
    elif objection := big.objections.lr_test or small.objections.lr_test:
        reason = objection
    elif not small.estimate.converged:
        reason = "the restricted fit is not at a maximum."
    elif irregularity := big.spec.mixing.irregularity(small.spec.mixing):
        reason = irregularity + _compare_bic(big.estimate, small.estimate, larger.n_choices)
    elif not is_nested(big, small):
        reason = (
            "the restricted model is not a special case of the larger one, as far as can be told. "
            "Compare their AIC or BIC."
        )
    dropped = [name for name in big.spec.names if name not in small.spec.names]
    null = "the restricted model is enough" + (
        f" (it has no {listing(dropped)})." if dropped else "."
    )
    test = _test(null, big, small.estimate.llf, df, reason, _caveats(big.spec, small.spec))
    not_a_likelihood = larger.not_a_likelihood or smaller.not_a_likelihood
    return _adjusted(
        test, big, not_a_likelihood, larger.inverse_information, lambda: _tested(big, small)
    )


def _tested(big: FittedModel, small: FittedModel) -> Array | None:
    """The combinations of the larger model's parameters that the smaller one fixes."""
    names, own = big.spec.names, small.spec.names
    identity = np.eye(len(names))
    if set(own) <= set(names):
        held = small.fit_options.restrictions.equal @ identity[[names.index(n) for n in own]]
        return np.vstack([held, identity[~np.isin(names, own)]])
    if big.loaded is None or small.loaded is None:
        return None
    # Near the null, the smaller model's scores are combinations of the larger one's.
    theirs, ours = (_scores_by_person(fit, big) for fit in (small, big))
    free = free_directions(small.fit_options.restrictions.equal)
    sizes = np.maximum(np.linalg.norm(ours, axis=0), 1e-300)
    moves = np.linalg.lstsq(ours / sizes, theirs @ free, rcond=None)[0]
    return free_directions(moves.T).T * sizes


def _scores_by_person(fit: FittedModel, big: FittedModel) -> Array:
    """In the order of the labels, for the cases or the people of the larger model."""
    scores = dense(fit.estimator.likelihood(fit.params).scores(fit.params))
    own, theirs = (each.spec.mixing.people(each.sample) for each in (fit, big))
    unit = natural_rank(big.sample.case_labels) if theirs is None else theirs
    unit = unit[big.sample.case_labels.get_indexer(fit.sample.case_labels)]
    first = slice(None) if own is None else first_of_each(own)
    return sum_by(scores, unit[first], unit.max() + 1)


def _adjusted(
    test: ChiSquaredTest,
    fit: FittedModel,
    not_a_likelihood: str,
    inverse: Array | None,
    tested: Callable[[], Array | None],
) -> ChiSquaredTest:
    """With the reference distribution that clusters or sampling weights call for."""
    n_clusters = fit.estimate.n_clusters
    if not test.valid or not (n_clusters or not_a_likelihood):
        return test
    effects, given = None, (test.name, test.null, test.statistic, test.df)
    if inverse is not None and (rows := tested()) is not None:
        effects = effects_of_hypothesis(fit, inverse, rows, test.df)
    if effects is None and test.statistic < 1e-6 and inverse is not None:
        return test
    if effects is None:
        reason = not_a_likelihood + _USE_WALD
        if fit.fit_options.cov_type in ROBUST_TYPES:
            reason = "its adjustment needs the data, and standard errors for the tested parameters."
        return ChiSquaredTest(*given, reason, test.remarks)
    reference = rao_scott(effects, n_clusters)
    remark = (
        f"The statistic is the plain one. The p-value has Rao and Scott's adjustment for "
        f"{'clusters' if n_clusters else 'the robust errors'}, with a mean design effect of "
        f"{effects.mean():.3g}: it refers {reference.describe(test.statistic)}."
    )
    return ChiSquaredTest(*given, "", [*test.remarks, remark], reference)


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


def _compare_bic(big: Estimate, small: Estimate, n_choices: float) -> str:
    first, second = (np.log(n_choices) * each.n_free - 2 * each.llf for each in (big, small))
    return f" The lower BIC is better: {first:.3f} here, and {second:.3f} for the restricted model."
