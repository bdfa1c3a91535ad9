"""The estimates in other forms: by nest as the literature has them, and by person."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._data.labels import encode, label_index
from .._numerics import dual
from .._numerics.arrays import Array
from .._parts.chain_rule import Posterior, posteriors
from .._parts.mixing import Mixture
from .._report import WideFrame
from ..exceptions import SpecificationError
from .fitted import FittedModel, z_test


def nest_parameters(fit: FittedModel) -> pd.DataFrame:
    errors, params = fit.spec.errors, fit.spec.error_params(fit.params)
    nests = errors.nests
    if not nests and errors.tree is None:
        raise SpecificationError(
            "This model has no nest parameters. Fit a NestedLogit, or try score_test(nests=)."
        )
    slots = [nest.slot for nest in nests]
    lam, error = params[slots], fit.spec.error_params(fit.estimate.covariance.errors())[slots]
    agrees = np.array([nest.agrees_with_utility_maximisation(params) for nest in nests], dtype=bool)
    on_root = np.array([nest.on_root_scale(params) for nest in nests])
    has_pairs = np.array([nest.has_pairs for nest in nests], dtype=bool)
    z, pvalue = z_test(lam - 1, error, fit.df)
    columns = {
        "lambda": lam,
        "std_err": error,
        "z": z,
        "pvalue": pvalue,
        "sigma": 1 - lam,
        "mu": 1 / np.where(lam == 0, np.nan, lam),
        "correlation": np.where(has_pairs & (on_root > 0) & (on_root <= 1), 1 - on_root**2, np.nan),
        "consistent": agrees,
    }
    return WideFrame(columns, label_index((nest.nest for nest in nests), "nest"))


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
        tables = found.tastes.own.values() or dual.value_of(found.tastes.shared)[mixing.varying()]
        return np.column_stack([(dual.value_of(t) * found.weight).sum(axis=1) for t in tables])

    table = posteriors(fit.estimator.surface_at(fit.params).spec, fit.sample, fit.params, means)
    return pd.DataFrame(table, people_index(fit), list(mixing.terms))
