"""What each person's own choices say about that person's tastes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._data.labels import encode
from .._fitting.likelihood import Posterior, posteriors
from .._kernels.arrays import Array
from ..exceptions import SpecificationError
from .fitted import FittedModel, share_interval


def people_index(fit: FittedModel) -> pd.Index:
    """The members of the panel, or else the cases, in order of appearance."""
    sample, keys = fit.sample, fit.spec.design_info.keys
    if keys.panel is None:
        return sample.case_labels.rename(keys.case)
    return encode(fit.choice_data.by_case(keys.panel))[1].rename(keys.panel)


def conditional_means(fit: FittedModel) -> pd.DataFrame:
    mixing = fit.spec.mixing
    if not mixing.is_mixture:
        raise SpecificationError(
            "Everybody has the same coefficients in this model. Give it random=, or fit a "
            "LatentClassLogit."
        )

    def means(found: Posterior) -> Array:
        tables = found.tastes.own.values() or found.tastes.shared[mixing.varying()]
        return np.column_stack([(table * found.weight).sum(axis=1) for table in tables])

    table = posteriors(fit.estimator.surface_at(fit.params).spec, fit.sample, fit.params, means)
    names = mixing.terms or [mixing.coefficients[k] for k in mixing.varying()]
    return pd.DataFrame(table, people_index(fit), list(names))


def class_probabilities(fit: FittedModel) -> pd.DataFrame:
    table = posteriors(fit.spec, fit.sample, fit.params, lambda found: found.weight)
    return pd.DataFrame(table, people_index(fit), list(fit.spec.mixing.classes))


def shares_of_classes(fit: FittedModel) -> tuple[list[str], Array, Array] | None:
    """Their names, shares and standard errors."""
    spec = fit.spec
    if not spec.mixing.classes:
        return None
    found = fit.delta_method(
        lambda params: spec.mixing.shares(spec.taste_params(params), fit.sample)
    )
    return list(spec.mixing.classes), *found


def class_shares(
    names: list[str], value: Array, error: Array, alpha: float, df: float
) -> pd.DataFrame:
    lower, upper = share_interval(value, error, alpha, df)
    return pd.DataFrame(
        {"estimate": value, "std_err": error, "lower": lower, "upper": upper}, names
    )
