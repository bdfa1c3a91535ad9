"""What each person's own choices say about that person's tastes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._data.labels import encode
from .._fitting.likelihood import Posterior, posteriors
from .._kernels.arrays import Array
from .._parts.mixing import Mixture
from ..exceptions import SpecificationError
from .fitted import FittedModel


def people_index(fit: FittedModel) -> pd.Index:
    """The members of the panel, or else the cases, in order of appearance."""
    sample, keys = fit.sample, fit.spec.design_info.keys
    if keys.panel is None:
        return sample.case_labels.rename(keys.case)
    return encode(fit.choice_data.by_case(keys.panel))[1].rename(keys.panel)


def conditional_means(fit: FittedModel) -> pd.DataFrame:
    mixing = fit.spec.mixing
    if not isinstance(mixing, Mixture):
        raise SpecificationError(
            "Everybody has the same coefficients in this model. Give it random=, or fit a "
            "LatentClassLogit."
        )

    def means(found: Posterior) -> Array:
        tables = found.tastes.own.values() or found.tastes.shared[mixing.varying()]
        return np.column_stack([(table * found.weight).sum(axis=1) for table in tables])

    table = posteriors(fit.estimator.surface_at(fit.params).spec, fit.sample, fit.params, means)
    return pd.DataFrame(table, people_index(fit), list(mixing.terms))
