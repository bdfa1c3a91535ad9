"""Tests of the independence of irrelevant alternatives, all made on the MNL of a fit's utility."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.labels import as_list, label_index, natural_rank
from ..._data.sample import Sample
from ..._data.sampling_design import SamplingDesign
from ..._fit.estimate import Estimate
from ..._fit.estimator import Estimator
from ..._fit.fit_options import FitOptions
from ..._messages import DRAWS, check_cells, check_count, check_limit, check_option, listing
from ..._numerics.arrays import Array, dense
from ..._numerics.restrictions import Restrictions, free_directions
from ..._parts.errors import Errors
from ..._parts.identification import find_dependence, within_case_triangle
from ..._parts.predictor import Predictor, by_row
from ..._parts.specification import Specification
from ..._parts.utility import LinearUtility
from ...exceptions import IdentificationError, SpecificationError
from ..fitted import FittedModel
from .chi_squared import FEW_CLUSTERS, NO_LOGIT_OF_A_FUNCTION, ChiSquaredTest, hotelling

# Eigenvalues of a difference of covariances, relative to the larger covariance.
_RANK = 1e-8

_SMALL_SAMPLE = 1000


class _Logit(NamedTuple):
    estimator: Estimator
    estimate: Estimate

    def influence(self) -> Array:
        """Each case's weighted effect on the estimates."""
        params = self.estimate.params
        scores = dense(self.estimator.likelihood(params).scores(params))
        return scores @ self.estimate.covariance.factor @ self.estimate.covariance.factor.T


def _first_choices(fit: FittedModel, sample: Sample) -> Sample:
    """With weights as frequencies, a fit's covariance is its inverse Hessian."""
    if fit.spec.design_info.features.is_raw:
        raise SpecificationError(NO_LOGIT_OF_A_FUNCTION)
    chosen = fit.spec.logit_errors.first_choices(sample)
    return replace(sample, outcome=chosen, freq_weights=sample.weight, sampling_weights=None)


def _restrictions(fit: FittedModel) -> Restrictions:
    """The user's constraints on the utility. A bound that holds an estimate is one of them."""
    held = fit.spec.for_everyone(fit.fit_options.restrictions.binding(fit.params))
    own, is_whole = fit.spec.on_coefficients(held)
    on_design = fit.spec.utility.on_design(own)
    if on_design is None or not is_whole:
        raise SpecificationError(
            "The constraints of this fit are not linear ones in the MNL, on which the test is "
            "made. Fit that MNL yourself, and test it."
        )
    return on_design


def _fit_logit(
    fit: FittedModel, sample: Sample, restrictions: Restrictions, names: list[str] | None = None
) -> _Logit:
    spec = Specification(fit.spec.design_info, utility=LinearUtility(fit.spec.design_info, names))
    estimator = Estimator(spec, sample)
    return _Logit(estimator, estimator.estimate(FitOptions(restrictions)))


class _Reduced:
    """The model without some alternatives, in the coefficients that it still identifies.

    Those are ``weights @ params``, whichever alternative was the base.
    """

    def __init__(self, fit: FittedModel, sample: Sample, drop: Any) -> None:
        self.labels = as_list(drop)
        self._dropped = fit.spec.design_info.positions(self.labels, sample.alternatives)
        if not self._dropped or len(sample.alternatives) - len(set(self._dropped)) < 2:
            raise SpecificationError(
                "drop must name at least one alternative and leave at least two."
            )
        self._fit, restrictions = fit, _restrictions(fit)
        rows = self._rows(sample)[0]
        if not rows.sets.n_cases or rows.sets.sizes.max() < 2:
            raise IdentificationError(
                f"Without {listing(self.labels)}, no case has a choice left to make."
            )
        self._kept, self.weights = find_dependence(within_case_triangle(rows.weighted_cases()))
        if not len(self._kept):
            raise IdentificationError(
                f"Without {listing(self.labels)}, no coefficient is identified."
            )
        # The constraints confine the reduced coefficients to the image of the free directions.
        origin = restrictions.nearest(
            np.zeros(self.weights.shape[1]), np.ones(self.weights.shape[1])
        )
        equal = np.zeros((0, len(self._kept)))
        if restrictions:
            equal = free_directions((self.weights @ free_directions(restrictions.equal)).T).T
        self._restrictions = Restrictions.equalities(equal, equal @ self.weights @ origin)

    def _rows(self, sample: Sample) -> tuple[Sample, Array]:
        sets = sample.sets
        keep = ~np.isin(sets.alt, self._dropped)
        cases = np.bincount(sets.case, keep * sample.observed) > 0
        return sample.keep_rows(keep & sets.spread(cases)), np.flatnonzero(cases)

    def fit(self, sample: Sample) -> tuple[_Logit, Array]:
        """The reduced fit, and the cases that it uses."""
        rows, cases = self._rows(sample)
        rows = rows.with_coefficients(self._kept)
        names = [self._fit.spec.design_info.names[i] for i in self._kept]
        return _fit_logit(self._fit, rows, self._restrictions, names), cases


def _null(fit: FittedModel, labels: list[Any]) -> str:
    where = " in the MNL of this utility" if fit.spec.names != fit.spec.design_info.names else ""
    return f"IIA holds{where}: dropping {listing(labels)} leaves the other odds as they are."


def hausman_mcfadden(
    fit: FittedModel, drop: Any, method: str, bootstrap: int | None = None, seed: Any = 0
) -> ChiSquaredTest | pd.DataFrame:
    method = check_option("method", method, ("classic", "robust"))
    design = fit.design.itemised() if method == "robust" else fit.design
    sample = _first_choices(fit, design.sample)
    full = _fit_logit(fit, sample, _restrictions(fit))
    if bootstrap is not None:
        check_limit("replicates", check_count("bootstrap", bootstrap), DRAWS, "499 are enough.")
        if why := fit.design.why_not_independent:
            raise SpecificationError(f"The bootstrap does not apply: {why} Use method='robust'.")

    def run(labels: Any) -> ChiSquaredTest:
        reduced = _Reduced(fit, sample, labels)
        test = _hausman(fit, design, sample, full, reduced, method)
        if bootstrap is not None:
            return _with_simulated_pvalue(test, fit, design, full, reduced, method, bootstrap, seed)
        if design.n_choices < _SMALL_SAMPLE and not fit.design.why_not_independent:
            test.remarks.append(
                "In a sample this small the chi-squared p-value tends to be too low. Pass "
                "bootstrap=499 for one from simulated choices."
            )
        return test

    return _dropping(sample, drop, run)


def _dropping(
    sample: Sample, drop: Any, run: Callable[[Any], ChiSquaredTest]
) -> ChiSquaredTest | pd.DataFrame:
    """One test or, without ``drop``, a row for each alternative."""
    if drop is not None:
        return run(drop)
    if len(sample.alternatives) < 3:
        raise SpecificationError("IIA can be tested only with three or more alternatives.")
    rows = []
    for label in sample.alternatives:
        try:
            test = run([label])
        except IdentificationError as error:
            test = ChiSquaredTest("", "", np.nan, 0, str(error))
        rows.append({**test.to_series(), "reason": test.reason.partition(".")[0]})
    return pd.DataFrame(rows, label_index(sample.alternatives, "dropped"))


def _hausman(
    fit: FittedModel,
    design: SamplingDesign,
    sample: Sample,
    full: _Logit,
    reduced: _Reduced,
    method: str,
) -> ChiSquaredTest:
    small, cases = reduced.fit(sample)
    # In these coordinates the reduced fit's own covariance is the identity, whatever the units.
    factor = small.estimate.covariance.factor
    lengths = np.linalg.norm(factor, axis=1)
    lengths[lengths == 0] = 1.0
    whiten = np.linalg.pinv(factor / lengths[:, None]) / lengths
    gap = whiten @ (small.estimate.params - reduced.weights @ full.estimate.params)
    reason, remarks = "", []
    if method == "classic":
        efficient = whiten @ reduced.weights @ full.estimate.covariance.factor
        variance = np.eye(len(gap)) - efficient @ efficient.T
        why = fit.design.why_not_independent
        reason = why and f"{why} Use method='robust'."
    else:
        influence = -full.influence() @ (whiten @ reduced.weights).T
        influence[cases] += small.influence() @ whiten.T
        variance = design.variance_of_total(influence)
    eigenvalues, vectors = np.linalg.eigh(variance)
    used = np.abs(eigenvalues) > _RANK * max(
        np.abs(eigenvalues).max(initial=0), 1e-4 if method == "classic" else 1e-12
    )
    statistic = ((gap @ vectors[:, used]) ** 2 / eigenvalues[used]).sum()
    if not (small.estimate.converged and full.estimate.converged):
        reason = "one of the two fits is not at a maximum."
    elif not used.any() or (np.abs(gap) < 1e-7).all():
        reason = (
            "the two fits are the same by construction, as when the utility has constants only."
        )
    elif statistic < 0:
        reason = reason or (
            "the statistic is negative. The estimated difference of the two covariances is not "
            "positive definite, which happens in finite samples and under misspecification, so "
            "it is no evidence for IIA. Use method='robust', which cannot be negative."
        )
    elif (eigenvalues[used] < 0).any():
        remarks.append(
            "The difference of the covariances is not positive definite; method='robust' avoids "
            "that."
        )
    name = "Hausman-McFadden test" + (" (robust)" if method == "robust" else "")
    df, n_clusters = int(used.sum()), design.n_groups * (method == "robust")
    if method == "robust":
        reason = reason or design.why_too_few(df)
    reference, remark = hotelling(statistic, df, n_clusters)
    null = _null(fit, reduced.labels)
    return ChiSquaredTest(name, null, statistic, df, reason, [*remarks, remark], reference)


def _with_simulated_pvalue(
    test: ChiSquaredTest,
    fit: FittedModel,
    design: SamplingDesign,
    full: _Logit,
    reduced: _Reduced,
    method: str,
    replicates: int,
    seed: Any,
) -> ChiSquaredTest:
    """The statistic's rank among those of choices drawn from the fitted MNL."""
    if not (test.valid or test.statistic < 0):
        return test
    # In the order of the labels, so that a seed means the same for any row order.
    order = np.argsort(natural_rank(design.sample.case_labels))
    copies = np.rint(design.frequency[order]).astype(int)
    check_cells("the simulated samples", int(copies.sum()), fit.sample.n_columns)
    sample = replace(full.estimator.sample.take(order.repeat(copies)), freq_weights=None)
    sets, rng, params = sample.sets, np.random.default_rng(seed), full.estimate.params
    shift = 0.0 if sample.correction is None else sample.correction
    prob = np.zeros((sets.n_cases, sets.sizes.max()))
    # Right-aligned, since NumPy gives any rounding error to the last column.
    cell = sets.case, sets.position - sets.spread(sets.sizes)
    prob[cell] = sets.groups.softmax(sample.design.utility(params) + shift)[1]
    totals, found = np.rint(sets.total(sample.observed)).astype(int), []
    singly, restrictions = SamplingDesign(sample), _restrictions(fit)
    for _ in range(replicates):
        drawn = replace(sample, outcome=1.0 * rng.multinomial(totals, prob)[cell])
        with contextlib.suppress(IdentificationError):
            again = _hausman(
                fit, singly, drawn, _fit_logit(fit, drawn, restrictions), reduced, method
            )
            if again.valid or again.statistic < 0:
                found.append(again.statistic)
    failed = replicates - len(found)
    remarks = [
        f"The p-value is from {len(found):,} samples simulated under the fitted MNL."
        + (f" {failed:,} more had no maximum, and are left out." if failed else "")
    ]
    reason = "most simulated samples had no maximum." if 2 * failed > replicates else ""
    pvalue = (1 + int((np.array(found) >= test.statistic).sum())) / (1 + len(found))
    given = test.name, test.null, test.statistic, test.df
    return ChiSquaredTest(*given, reason, remarks, simulated_pvalue=pvalue)


def small_hsiao(fit: FittedModel, drop: Any, seed: Any) -> ChiSquaredTest | pd.DataFrame:
    sample = _first_choices(fit, fit.sample)
    halves = [_first_choices(fit, half) for half in fit.design.halves(np.random.default_rng(seed))]
    with _on_half_of_the_sample():
        a, b = (_fit_logit(fit, half, _restrictions(fit)).estimate for half in halves)
    mixed = np.sqrt(0.5) * a.params + (1 - np.sqrt(0.5)) * b.params

    def run(labels: Any) -> ChiSquaredTest:
        reduced = _Reduced(fit, sample, labels)
        with _on_half_of_the_sample():
            small = reduced.fit(halves[1])[0]
        at_mixed = small.estimator.surface.likelihood.evaluate(reduced.weights @ mixed).value
        why = fit.design.why_not_independent
        reason = why and f"{why} Use hausman_mcfadden(method='robust')."
        if not (a.converged and b.converged and small.estimate.converged):
            reason = "one of the fits to half of the sample is not at a maximum."
        remarks = ["The result depends on the random split: try several seeds."]
        null, statistic = _null(fit, reduced.labels), 2 * (small.estimate.llf - at_mixed)
        df = small.estimate.n_free
        return ChiSquaredTest("Small-Hsiao test", null, statistic, df, reason, remarks)

    return _dropping(sample, drop, run)


@contextlib.contextmanager
def _on_half_of_the_sample() -> Iterator[None]:
    try:
        yield
    except IdentificationError as error:
        raise IdentificationError(
            f"Half of the sample is too small for the Small-Hsiao test. {error}"
        ) from None


def score_test(fit: FittedModel, errors: Errors) -> ChiSquaredTest:
    sample, restrictions = _first_choices(fit, fit.sample), _restrictions(fit)
    logit = _fit_logit(fit, sample, restrictions).estimate
    if not errors.parameters:
        raise SpecificationError("Every nest has one member, so there is no lambda to test.")
    spec = Specification(fit.spec.design_info, errors)
    estimator, point = Estimator(spec, sample), np.append(logit.params, np.ones(len(errors.names)))
    totals = sample.sets.spread(sample.sets.total(sample.observed))
    expected = replace(
        sample, outcome=totals * by_row(spec, sample, point, Predictor.prob_in_sample)
    )
    information = -Estimator(spec, expected).likelihood(point).evaluate(point, 2).hessian
    # Remove from each lambda's score what estimating the coefficients would absorb.
    size, factor = len(logit.params), logit.covariance.factor
    absorbed = factor @ (factor.T @ information[:size, size:])
    scores = dense(estimator.likelihood(point).scores(point))
    efficient = scores[:, size:] - scores[:, :size] @ absorbed
    variance = information[size:, size:] - information[size:, :size] @ absorbed
    eigenvalues, vectors = np.linalg.eigh(variance)
    basis = vectors[:, eigenvalues > _RANK * np.diag(information)[size:].max()]
    if not basis.size:
        raise IdentificationError(
            f"{listing(errors.names)} cannot be identified with this utility, so it cannot be "
            "tested."
        )
    robust = fit.design.is_robust or bool(fit.design.why_not_independent)
    if robust:
        variance = fit.design.variance_of_total(efficient)
    total = efficient.sum(axis=0) @ basis
    statistic = total @ np.linalg.pinv(basis.T @ variance @ basis) @ total
    null = f"the MNL is enough: every lambda is 1 in the tree {errors.describe()[-1][1]}."
    reason = fit.design.why_too_few(basis.shape[1]) if robust else ""
    reason = reason if logit.converged else "the MNL is not at a maximum."
    if sample.sets.has_repeats:
        reason = "the alternatives were sampled, so the log-sums of the nests are incomplete."
    is_few = 0 < fit.estimate.n_clusters < FEW_CLUSTERS
    remark = "With few clusters this test rejects too seldom. Fit the nests, and use lr_test."
    remarks = [(remark if is_few else ""), *(note.text for note in spec.remarks(sample))]
    name = "Score test" + (" (robust)" if robust else "")
    return ChiSquaredTest(name, null, statistic, basis.shape[1], reason, remarks)
