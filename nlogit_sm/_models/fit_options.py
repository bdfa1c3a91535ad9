"""Checking the arguments of ``fit``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.case_columns import read_clusters
from .._estimation.covariance import COV_TYPES
from .._estimation.estimate import FitOptions
from .._estimation.other_methods import METHODS
from .._estimation.restrictions import Restrictions, read_bounds, read_constraints, read_params
from .._fitting.specification import Specification
from .._formula.design_info import ChoiceData
from .._messages import check_count, check_flag, check_keywords, check_option
from ..exceptions import SpecificationError

_FIT_KEYWORDS = (
    "start_params",
    "method",
    "maxiter",
    "disp",
    "cov_type",
    "cov_kwds",
    "bounds",
    "n_starts",
    "seed",
    "threads",
)
# The nearest spelling to "robust" would be its opposite.
_OTHER_PROGRAMS_COV_TYPES = {"robust": "HC0", "sandwich": "HC0", "oim": "nonrobust", "bhhh": "opg"}
# A lambda or scale of exactly 0 has no likelihood, so a bound there stands just above it.
_SMALLEST_SCALE = 1e-4


def read_fit_options(
    spec: Specification,
    choice_data: ChoiceData,
    start: Any,
    method: str,
    maxiter: int | None,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    bounds: Any,
    n_starts: int,
    seed: int,
    others: Mapping[str, Any],
) -> FitOptions:
    names, others = spec.names, dict(others)
    restrictions = read_fit_bounds(spec, bounds)
    if "_constraints" in others:
        constraints = others.pop("_constraints")
        if isinstance(constraints, pd.Series) and len(constraints) < len(names):
            raise SpecificationError(
                "A Series could be the values to fix, or the weights of one constraint. For values "
                "pass its .to_dict(); for weights, write the constraint out."
            )
        restrictions += Restrictions.equalities(*read_constraints(constraints, names))
    spec.warn_of_logs(
        np.vstack([restrictions.equal, restrictions.above]),
        np.append(restrictions.target, restrictions.floor),
    )
    method = check_option("method", method, METHODS)
    check_keywords(f"fit(method={method!r})", others, (*METHODS[method], *_FIT_KEYWORDS))
    if "seed" in METHODS[method]:
        others["seed"] = check_count("seed", seed, 0)
    if start is not None:
        start = read_params(start, names, np.full(len(names), np.nan))
        if np.isinf(start).any():
            raise SpecificationError("start_params must be finite.")
    if cov_type is None:
        cov_type = "nonrobust" if choice_data.sample.sampling_weights is None else "HC0"
    if meant := _OTHER_PROGRAMS_COV_TYPES.get(str(cov_type).casefold()):
        raise SpecificationError(f"cov_type={cov_type!r} is called {meant!r} here.")
    cov_type, cov_kwds = check_option("cov_type", cov_type, COV_TYPES), cov_kwds or {}
    if not isinstance(cov_kwds, Mapping):
        raise SpecificationError("cov_kwds must be a dict, as in {'groups': 'household'}.")
    check_keywords("cov_kwds", cov_kwds, ("groups", "use_correction"))
    if (cov_type == "cluster") != (cov_kwds.get("groups") is not None) or (
        cov_kwds and cov_type != "cluster"
    ):
        raise SpecificationError(
            "cov_type='cluster' and cov_kwds={'groups': column or array} go together."
        )
    return FitOptions(
        restrictions,
        cov_type,
        read_clusters(choice_data, cov_kwds["groups"]) if cov_type == "cluster" else None,
        check_flag("use_correction", cov_kwds.get("use_correction", True)),
        start,
        method,
        None if maxiter is None else check_count("maxiter", maxiter, 0),
        check_count("n_starts", n_starts),
        check_count("seed", seed, 0),
        others,
    )


def read_fit_bounds(spec: Specification, bounds: Any) -> Restrictions:
    lower, upper = read_bounds(bounds, spec.names)
    divides = np.array([p.is_scale and p.lower != 0 for p in spec.parameters], dtype=bool)
    lower[(lower == 0) & (upper > _SMALLEST_SCALE) & divides] = _SMALLEST_SCALE
    pinned = np.flatnonzero(lower == upper)
    fixed = Restrictions.equalities((pinned[:, None] == np.arange(len(lower))) * 1.0, lower[pinned])
    lower[pinned], upper[pinned] = -np.inf, np.inf
    return Restrictions.box(lower, upper) + fixed
