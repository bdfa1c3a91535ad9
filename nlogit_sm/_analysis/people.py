"""What each person's own choices say about that person's tastes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._data.labels import encode
from .._fitting.likelihood import Posterior, posteriors
from .._kernels.arrays import Array
from .fitted import FittedModel


def people_index(fit: FittedModel) -> pd.Index:
    """The members of the panel, or else the cases, in order of appearance."""
    sample, keys = fit.sample, fit.spec.design_info.keys
    if keys.panel is None:
        return sample.case_labels.rename(keys.case)
    column = fit.choice_data.table.column(keys.panel).take(sample.source[sample.sets.starts])
    return encode(column)[1].rename(keys.panel)


def conditional_means(fit: FittedModel) -> pd.DataFrame:
    def means(found: Posterior) -> Array:
        return np.column_stack(
            [(own * found.weight).sum(axis=1) for own in found.tastes.own.values()]
        )

    table = posteriors(fit.spec, fit.sample, fit.params, means)
    return pd.DataFrame(table, people_index(fit), list(fit.spec.mixing.terms))
