"""Measures of fit, and the plain facts about a sample that a summary shows."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.sample import Sample
from .._estimation.covariance import ROBUST_TYPES
from .._fitting.predictor import Predictor, by_row
from .._fitting.simulation_error import over_fresh_draws
from .._kernels.arrays import Array
from .._limits import check_cells
from .._messages import count
from ..exceptions import DataError
from .fitted import FittedModel
from .null_model import labels_seldom_repeat


def _most_likely(block: Predictor) -> Array:
    """1 on each case's most probable row. A tie is shared, so that row order does not matter."""
    sets, log_prob = block.sample.sets, block.log_prob()
    best = log_prob >= sets.spread(np.maximum.reduceat(log_prob, sets.starts)) - 1e-12
    return best / sets.spread(np.bincount(sets.case, best))


def weighted_choices(fit: FittedModel) -> Array:
    sample = fit.sample
    return fit.spec.errors.first_choices(sample) * sample.sets.spread(sample.weight)


def hit_rate(fit: FittedModel) -> float:
    chosen = weighted_choices(fit)
    return float(chosen @ by_row(fit.spec, fit.sample, fit.params, _most_likely) / chosen.sum())


def prediction_table(fit: FittedModel) -> Array:
    sets, size = fit.sample.sets, len(fit.sample.alternatives)
    check_cells("the prediction table", size, size)
    predicted = sparse.csr_array(
        (by_row(fit.spec, fit.sample, fit.params, _most_likely), sets.alt, sets.offsets),
        shape=(sets.n_cases, size),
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


def fingerprint(sample: Sample) -> int:
    """Equal for the same cases, choice sets, outcomes and weights, in any order."""
    sample = sample.weighted_cases()

    def hashed(values: Array) -> Array:
        return pd.util.hash_array(values, categorize=False)

    cases = hashed(np.array([str(label) for label in sample.case_labels], dtype=object))
    alts = hashed(np.array([str(label) for label in sample.alternatives], dtype=object))
    rows = hashed(sample.sets.spread(hashed(cases + hashed(sample.weight))) + alts[sample.sets.alt])
    rows = rows if sample.correction is None else rows + hashed(sample.correction + 0.0)
    return int(hashed(rows + hashed(sample.observed + 0.0)).sum(dtype=np.uint64))


def refuse_different_samples(first: int, second: int) -> None:
    """These are the fingerprints of two fits."""
    if first != second:
        raise DataError(
            "The two results come from different samples (cases, choice sets, outcomes or "
            "weights), so their likelihoods cannot be compared. If one dropped cases for missing "
            "values, fit both on the same cases."
        )


def simulation_error(fit: FittedModel) -> tuple[float, Array] | None:
    if fit.estimate.integration is not None:
        return fit.estimate.integration["error"]
    if fit.spec.reseeded(1) is None:
        return None
    return over_fresh_draws(fit.estimator.surface_at(fit.params), fit.estimate)


def data_notes(fit: FittedModel, anonymous: bool = False) -> list[str]:
    sample, notes = (
        fit.sample,
        [note.anonymous if anonymous else note.text for note in fit.choice_data.notes],
    )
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
    if (
        fit.spec.design_info.kind == "counts"
        and (sample.observed % 1).any()
        and fit.fit_options.cov_type not in ROBUST_TYPES
    ):
        notes.append(
            "The errors take each case's total as its number of choices. For shares, use "
            "cov_type='HC0'."
        )
    return notes
