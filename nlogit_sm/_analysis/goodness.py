"""Measures of fit, and the plain facts about a sample that a summary shows."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.sample import Sample
from .._estimation.collinearity import depends_on_alternative_only
from .._estimation.covariance import ROBUST_TYPES
from .._families.base import Family
from .._kernels.arrays import Array
from .._limits import check_cells
from .._messages import count
from .fitted import FittedModel


def _most_likely(fit: FittedModel) -> Array:
    """1 on each case's most probable row. A tie is shared, so that row order does not matter."""
    sets = fit.sample.sets
    log_prob = fit.family.log_prob(fit.params, fit.sample)
    best = log_prob >= sets.spread(np.maximum.reduceat(log_prob, sets.starts)) - 1e-12
    return best / sets.spread(np.bincount(sets.case, best))


def weighted_choices(fit: FittedModel) -> Array:
    return fit.family.first_choices(fit.sample) * fit.sample.sets.spread(fit.sample.weight)


def hit_rate(fit: FittedModel) -> float:
    chosen = weighted_choices(fit)
    return float(chosen @ _most_likely(fit) / chosen.sum())


def prediction_table(fit: FittedModel) -> Array:
    sets, size = fit.sample.sets, len(fit.sample.alternatives)
    check_cells("the prediction table", size, size)
    predicted = sparse.csr_array(
        (_most_likely(fit), sets.alt, sets.offsets), shape=(sets.n_cases, size)
    )
    chosen = sparse.csr_array(
        (weighted_choices(fit), sets.alt, sets.offsets), shape=(sets.n_cases, size)
    )
    return (chosen.T @ predicted).toarray()


def set_sizes(sample: Sample) -> tuple[int, float, int]:
    """The least, mean and greatest number of alternatives in a case."""
    sizes = sample.sets.sizes[sample.weight > 0]
    return (
        int(sizes.min()),
        float(np.average(sample.sets.sizes, weights=sample.frequency)),
        int(sizes.max()),
    )


def n_null_parameters(family: Family, sample: Sample, equal: Array | None = None) -> int:
    """The number of constants if the constants-only model is a special case of this one, else 0."""
    design_info = family.design_info
    if not family.linear:
        return 0
    constants = depends_on_alternative_only(sample)
    n_groups = (
        sum(bool(set(m) & set(design_info.alternatives)) for m in design_info.groups.values())
        if design_info.censored
        else 1
    )
    if constants.sum() < len(design_info.alternatives) - n_groups:
        return 0
    own = np.isin(family.names, np.array(design_info.names)[constants])
    is_constrained = equal is not None and equal[:, own].any()
    return 0 if is_constrained else int(constants.sum())


def fingerprint(sample: Sample) -> int:
    """Equal for the same cases, choice sets, outcomes and weights, in any order."""
    sample = sample.weighted_cases()

    def hashed(values: Array) -> Array:
        return pd.util.hash_array(values, categorize=False)

    cases = hashed(np.array([str(label) for label in sample.case_labels], dtype=object))
    alts = hashed(np.array([str(label) for label in sample.alternatives], dtype=object))
    rows = hashed(sample.sets.spread(hashed(cases + hashed(sample.weight))) + alts[sample.sets.alt])
    return int(hashed(rows + hashed(sample.observed + 0.0)).sum(dtype=np.uint64))


def simulation_error(fit: FittedModel, replications: int = 8) -> tuple[float, Array] | None:
    """The standard deviations of the log likelihood and of the estimates across sets of draws.

    One Newton step from the estimates stands in for each refit.
    """
    families = [fit.family.with_seed(seed) for seed in range(1, replications + 1)]
    if families[0] is None:
        return None
    estimator = fit.estimator
    evaluations = [
        type(estimator)(family, fit.sample).likelihood.evaluate(fit.params, 1)
        for family in families
        if family
    ]
    basis = fit.estimate.covariance.factor
    moves = np.full((replications, len(fit.params)), np.nan)
    if fit.has_covariance:
        information = -basis.T @ estimator.likelihood.evaluate(fit.params, 2).hessian @ basis
        gradients = np.array([evaluation.gradient for evaluation in evaluations])
        moves = gradients @ basis @ np.linalg.pinv(information) @ basis.T
    return float(np.std([e.value for e in evaluations], ddof=1)), moves.std(axis=0, ddof=1)


def data_notes(fit: FittedModel) -> list[str]:
    sample, notes = fit.sample, [note.text for note in fit.choice_data.notes]
    if captive := int(sample.frequency @ (sample.sets.sizes == 1)):
        notes.append(
            f"Counted, though they say nothing about the parameters: {count(captive, 'case')} "
            "with one alternative."
        )
    if (
        fit.family.design_info.kind == "counts"
        and (sample.observed % 1).any()
        and fit.fit_options.cov_type not in ROBUST_TYPES
    ):
        notes.append(
            "The errors take each case's total as its number of choices. For shares, use "
            "cov_type='HC0'."
        )
    return notes
