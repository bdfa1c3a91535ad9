"""Measures of fit against the null models, and the facts about a sample that a summary shows."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from .._data.sample import Sample
from .._data.sampling_design import SamplingDesign
from .._fit.review import fresh_likelihoods, over_fresh_draws
from .._messages import check_cells, count
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.design_matrix import Layout
from .._numerics.likelihood import Likelihood
from .._numerics.restrictions import Restrictions
from .._parts.chain_rule import likelihood_of
from .._parts.identification import depends_on_alternative_only
from .._parts.predictor import Predictor, by_row
from .._parts.specification import Specification
from .._parts.utility import LinearUtility
from ..exceptions import DataError
from .fitted import FittedModel
from .hypotheses.chi_squared import effects_of_hypothesis, inverse_information

# With fewer choices than this for each constant, the constants would mostly fit noise.
_CHOICES_PER_CONSTANT = 20


def _most_likely(block: Predictor) -> Array:
    """1 on the rows of each case's most probable alternative. A tie is shared."""
    sets = block.sample.sets
    # An alternative that was sampled twice has the chance of both of its rows.
    starts = sets.first_copies
    copies = np.diff(starts, append=sets.n_rows)
    prob = np.add.reduceat(dual.value_of(block.prob_in_sample()), starts).repeat(copies)
    best = prob >= sets.spread(np.maximum.reduceat(prob, sets.starts)) * (1 - 1e-12)
    return best / sets.spread(sets.total(best / copies.repeat(copies)))


def _weighted_choices(spec: Specification, sample: Sample) -> Array:
    return spec.logit_errors.first_choices(sample) * sample.sets.spread(sample.weight)


def hit_rate(spec: Specification, sample: Sample, params: Array) -> float:
    chosen = _weighted_choices(spec, sample)
    return float(chosen @ by_row(spec, sample, params, _most_likely) / chosen.sum())


def prediction_table(fit: FittedModel) -> Array:
    sets, size = fit.sample.sets, len(fit.sample.alternatives)
    check_cells("the prediction table", size, size)
    best = by_row(fit.spec, fit.sample, fit.params, _most_likely)
    once = np.zeros(sets.n_rows)
    once[sets.first_copies] = 1.0
    chosen, predicted = (
        sparse.csr_array((values, sets.alt, sets.offsets), shape=(sets.n_cases, size))
        for values in (_weighted_choices(fit.spec, fit.sample), best * once)
    )
    return (chosen.T @ predicted).toarray()


def set_sizes(design: SamplingDesign) -> tuple[int, float, int]:
    """The least, mean and greatest number of alternatives in a case."""
    sizes = design.sample.sets.sizes
    counted = sizes[design.sample.weight > 0]
    return int(counted.min()), float(np.average(sizes, weights=design.choices)), int(counted.max())


def _hashed(values: Array) -> Array:
    return pd.util.hash_array(values, categorize=False)


def row_hashes(sample: Sample) -> Array:
    """Of each row's case, weight and alternative."""
    cases = _hashed(np.array([str(label) for label in sample.case_labels], dtype=object))
    alts = _hashed(np.array([str(label) for label in sample.alternatives], dtype=object))
    cases = _hashed(cases + _hashed(sample.weight))
    return _hashed(sample.sets.spread(cases) + alts[sample.sets.alt])


def fingerprint(sample: Sample) -> int:
    """Equal for the same cases, choice sets, outcomes and weights, in any order."""
    sample = sample.weighted_cases()
    rows = row_hashes(sample)
    rows = rows if sample.correction is None else rows + _hashed(sample.correction + 0.0)
    rows = rows if sample.outcome is None else rows + _hashed(sample.outcome + 0.0)
    return int(_hashed(rows).sum(dtype=np.uint64))


def refuse_different_samples(first: FittedModel, second: FittedModel) -> None:
    if first.fact("fingerprint") != second.fact("fingerprint"):
        raise DataError(
            "The two results come from different samples (cases, choice sets, outcomes or "
            "weights), so their likelihoods cannot be compared. If one dropped cases for missing "
            "values, fit both on the same cases, with the same ids or index."
        )


def simulation_error(fit: FittedModel) -> tuple[float, Array] | None:
    if fit.estimate.integration is not None:
        return fit.estimate.integration["error"]
    if fit.estimate.is_given or fit.spec.reseeded(1) is None:
        return None
    surface = fit.estimator.surface_at(fit.params)
    likelihoods = chain([surface.likelihood], fresh_likelihoods(surface, surface.spec))
    return over_fresh_draws(likelihoods, fit.estimate, fit.params, fit.estimate.covariance.factor)


def data_notes(fit: FittedModel, anonymous: bool = False) -> list[str]:
    sample = fit.sample
    notes = [note.anonymous if anonymous else note.text for note in fit.choice_data.notes]
    if fit.estimate.is_given or fit.spec.design_info.has_outside:
        return notes
    if labels_seldom_repeat(fit.spec, sample):
        notes.append(
            "The null model is equal shares: the alternatives' labels repeat too seldom for each "
            "to have a constant."
        )
    if captive := int(sample.frequency @ (sample.sets.sizes == 1)):
        notes.append(
            f"Counted, though they say nothing about the parameters: {count(captive, 'case')} "
            "with one alternative."
        )
    design = fit.design
    if design.has_shares and not design.is_robust:
        notes.append(
            "The errors take each case's total as its number of choices. For shares, use "
            "cov_type='HC0'."
        )
    if design.n_choices != sample.frequency.sum():
        notes.append(
            f"The cases hold {count(design.n_choices, 'choice')}, which BIC counts. Errors, tests "
            f"and resamples rest on {design.describe()}, taken as independent."
        )
    return notes


def labels_seldom_repeat(spec: Specification, sample: Sample) -> bool:
    if spec.design_info.keys.alt is None:
        return True
    size, sets = len(sample.alternatives), sample.sets
    if 2 * sets.sizes.mean() > size or _constants(spec, sample).any():
        return False
    return spec.sampling_design(sample).n_choices < _CHOICES_PER_CONSTANT * (size - 1)


def _with_constants(spec: Specification, sample: Sample) -> Likelihood:
    size = len(sample.alternatives)
    slots, values = np.arange(size)[None, :], np.ones((sample.sets.n_rows, 1))
    if has_offset := sample.layout.has_offset:
        slots = np.vstack([slots, np.full(size, -1)])
        values = np.column_stack([values, sample.design.offset])
    constants = sample.with_values(values, layout=Layout(slots, size, has_offset))
    utility = LinearUtility(spec.design_info, [str(j) for j in range(size)])
    return likelihood_of(
        Specification(spec.design_info, spec.logit_errors, utility), constants, np.ones(size)
    )


def equal_shares_loglike(fit: FittedModel) -> float:
    layout = replace(fit.sample.layout, has_offset=False)
    return _without_constants(fit.spec, replace(fit.sample, layout=layout, correction=None))


def _without_constants(spec: Specification, sample: Sample) -> float:
    return _with_constants(spec, sample).evaluate(np.zeros(len(spec.alternatives))).value


def null_loglike(fit: FittedModel) -> float:
    """The logit's maximum with a constant for each alternative, and any offset."""
    spec, sample = fit.spec, fit.sample
    if labels_seldom_repeat(spec, sample):
        return _without_constants(spec, sample)
    chosen = spec.logit_errors.first_choices(sample) * sample.sets.spread(sample.weight)
    totals = np.bincount(sample.sets.alt, chosen, len(sample.alternatives))
    shares = np.where(totals > 0, totals, totals[totals > 0].min()) / totals.sum()
    if spec.design_info.kind in ("choice", "counts"):
        is_shifted = sample.layout.has_offset or sample.correction is not None
        if (sample.sets.sizes == len(totals)).all() and not is_shifted:
            return float(totals @ np.log(shares))
        # At the supremum, an alternative that nobody chose has probability 0.
        sample = sample.keep_rows(totals[sample.sets.alt] > 0)
    likelihood, units = _with_constants(spec, sample), shares**-0.5

    def loss(point: Array) -> tuple[float, Array]:
        value, gradient, _ = likelihood.evaluate(np.log(shares) + units * point, 1)
        return -value / totals.sum(), -gradient * units / totals.sum()

    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 2000}
    best = optimize.minimize(loss, 0 * units, jac=True, method="L-BFGS-B", options=options)
    return float(-best.fun * totals.sum())


def _constants(spec: Specification, sample: Sample) -> Array:
    """Which of the design's coefficients are constants, if there is a full set of them."""
    design_info = spec.design_info
    groups = design_info.groups.values() if design_info.censored else [spec.alternatives]
    n_groups = sum(not set(members).isdisjoint(spec.alternatives) for members in groups)
    constants = depends_on_alternative_only(sample)
    return constants & (constants.sum() >= len(spec.alternatives) - n_groups)


def n_null_parameters(spec: Specification, sample: Sample, restrictions: Restrictions) -> int:
    """The number of constants, if there is a full set and no constraint holds them."""
    constants = _constants(spec, sample)
    own = np.isin(spec.names, np.array(spec.design_info.names, str)[constants])
    return 0 if restrictions.equal[:, own].any() else int(constants.sum())


def design_effects_against_null(fit: FittedModel) -> Array | None:
    is_needed = fit.design.has_counts or fit.estimate.n_clusters
    if not is_needed or (inverse := inverse_information(fit)) is None:
        return None
    spec = fit.spec
    constants = np.array(spec.design_info.names, str)[_constants(spec, fit.sample)]
    rows = np.eye(len(spec.names))[~np.isin(spec.names, constants)]
    return effects_of_hypothesis(fit.estimate.covariance.factor, inverse, rows, 0)


def null_is_nested(fit: FittedModel) -> bool:
    """Whether the gain over the null model is chi-squared."""
    spec, restrictions = fit.spec, fit.fit_options.restrictions
    constants = _constants(spec, fit.sample)
    if not (
        (constants.any() or labels_seldom_repeat(spec, fit.sample))
        and fit.is_at_maximum
        and isinstance(spec.utility, LinearUtility)
        and spec.contains(spec.logit())
        and not spec.mixing.irregularity(spec.logit().mixing)
        and not spec.is_log.any()
        and not (fit.design.has_sampling_weights or fit.design.has_shares)
    ):
        return False
    implied = spec.on_coefficients(restrictions, at_null=True)[0]
    if implied.equal[:, constants].any() or implied.above[:, constants].any():
        return False
    return implied.allow(np.zeros(len(constants)))
