"""Measures of fit, and the plain facts about a sample that a summary shows."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.sample import Sample
from .._data.sampling_design import SamplingDesign
from .._fitting.predictor import Predictor, by_row
from .._fitting.simulation_error import over_fresh_draws
from .._fitting.specification import Specification
from .._kernels.arrays import Array, run_starts
from .._limits import check_cells
from .._messages import count
from ..exceptions import DataError
from .fitted import FittedModel
from .null_model import labels_seldom_repeat


def _most_likely(block: Predictor) -> Array:
    """1 on the rows of each case's most probable alternative. A tie is shared."""
    sets = block.sample.sets
    # An alternative that was sampled twice has the chance of both of its rows.
    starts = run_starts(sets.case * len(block.sample.alternatives) + sets.alt)
    copies = np.diff(starts, append=sets.n_rows)
    prob = np.add.reduceat(block.prob_in_sample(), starts).repeat(copies)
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
    once[run_starts(sets.case * size + sets.alt)] = 1.0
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
    return int(_hashed(rows + _hashed(sample.observed + 0.0)).sum(dtype=np.uint64))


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
