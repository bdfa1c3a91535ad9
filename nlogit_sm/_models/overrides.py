"""What statsmodels lets a user set on a model, and a fit here would otherwise skip in silence."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._kernels.arrays import Array
from ..exceptions import SpecificationError

_METHODS = ("loglike", "nloglike", "loglikeobs", "nloglikeobs", "score", "score_obs", "hessian")


def refuse_fixed_params(model: Any) -> None:
    if getattr(model, "fixed_params", None) is not None:
        raise SpecificationError(
            "fit() does not read fixed_params. Use fit_constrained, as in "
            "fit_constrained('cost = -1')."
        )


def refuse_another_likelihood(model: Any, base: type, params: Array) -> None:
    """An override that gives the same values, as one that only logs does, is harmless."""
    for name in _METHODS:
        own, built_in = getattr(model, name), getattr(base, name)
        if getattr(own, "__func__", None) is built_in:
            continue
        for point in (params, 0.9 * params):
            theirs, ours = np.asarray(own(point)), np.asarray(built_in(model, point))
            noise = 1e-4 * max(np.abs(np.nan_to_num(ours)).max(), 1.0) * ("loglike" not in name)
            if theirs.shape != ours.shape or not np.allclose(theirs, ours, 1e-10, noise, True):
                raise SpecificationError(
                    f"{type(model).__name__} has its own {name}, which fit() cannot use: the "
                    "search, the errors and every analysis come from the model's parts. To change "
                    "the model, give ChoiceModel your own errors= or utility=."
                )
