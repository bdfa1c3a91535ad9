"""Drawing outcomes from a model."""

from __future__ import annotations

import numpy as np

from .._data.sample import Sample
from .._kernels.arrays import Array
from ..exceptions import SpecificationError
from .predictor import Predictor
from .specification import Specification


def simulate(spec: Specification, sample: Sample, params: Array, rng: np.random.Generator) -> Array:
    """Each person gets tastes, and then makes as many choices as were observed."""
    tastes = spec.mixing.draw(spec.taste_params(params), sample, rng)
    with np.errstate(all="ignore"):
        found = Predictor(spec, sample, params, tastes=tastes).by_point
        if not np.isfinite(found.log_prob).any():
            raise SpecificationError("The model has no probabilities at these parameters.")
    if spec.design_info.kind != "counts":
        return spec.logit_errors.simulate(found, rng)
    if (sample.observed % 1).any():
        raise SpecificationError(
            "Shares cannot be simulated, since the number of choices behind them is unknown. "
            "Use counts as the outcome, or predict() for the expected shares."
        )
    sets, prob = sample.sets, found.prob[:, 0]
    totals, outcome = sets.total(sample.observed).astype(np.int64), np.zeros(sets.n_rows)
    for size in np.unique(sets.sizes):
        cases = np.flatnonzero(sets.sizes == size)
        rows = sets.starts[cases, None] + np.arange(size)
        outcome[rows] = rng.multinomial(
            totals[cases], prob[rows] / prob[rows].sum(1, keepdims=True)
        )
    return outcome
