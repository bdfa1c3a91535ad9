"""What is asked of a fit, read from the user's arguments."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._data.choice_data import ChoiceData, read_clusters
from .._data.products import read_markets
from .._data.sample import Sample
from .._data.sampling_design import SamplingDesign
from .._messages import (
    check_count,
    check_flag,
    check_keywords,
    check_option,
    listing,
    quote,
    unknown,
)
from .._names import by_names, spelt, split_at_names
from .._numerics.arrays import Array, lies_within
from .._numerics.restrictions import Restrictions
from .._parts.specification import Specification
from .._types import Bounds, Params
from ..exceptions import SpecificationError
from .estimate import COV_TYPES
from .other_methods import METHODS

_FIT_KEYWORDS = "start_params method maxiter disp cov_type cov_kwds bounds n_starts seed threads"

# The nearest spelling to "robust" would be its opposite.
_OTHER_PROGRAMS_COV_TYPES = {"robust": "HC0", "sandwich": "HC0", "oim": "nonrobust", "bhhh": "opg"}

# A lambda or scale of exactly 0 has no likelihood, so a bound there stands just above it.
_SMALLEST_SCALE = 1e-4

PEAK_COLUMNS = ("llf", "starts")


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The record of a fit, from which every refit is made. It outlives the data.

    ``start`` may have NaN where the model should choose.
    """

    restrictions: Restrictions
    cov_type: str = "nonrobust"
    cluster: Array | None = None  # by case
    use_correction: bool = True
    start: Array | None = None
    method: str = "newton"
    maxiter: int | None = None
    n_starts: int = 1
    seed: int = 0
    method_options: Mapping[str, Any] = field(default_factory=dict)
    report: Callable[[int, float, Array], None] | None = None
    use_t: bool | None = None  # by default, with few clusters
    tolerance: float | None = None  # of a climb that is only one of several
    # The shares that the constants were then made to match, and on whom if not on the sample.
    shares: Array | None = None
    market: pd.DataFrame | None = None

    def again(self, held: Restrictions | None = None, **search: Any) -> FitOptions:
        """For another search of the same problem, with plain errors and more restrictions."""
        restrictions = self.restrictions if held is None else self.restrictions + held
        return FitOptions(restrictions, seed=self.seed, **search)

    def design_for(self, spec: Specification, sample: Sample) -> SamplingDesign:
        design = replace(spec.sampling_design(sample), use_correction=self.use_correction)
        return replace(design, cov_type=self.cov_type, cluster=self.cluster)


def read_fit_options(
    spec: Specification,
    choice_data: ChoiceData,
    start: Params | None,
    method: str,
    maxiter: int | None,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    bounds: Bounds | None,
    n_starts: int,
    seed: int,
    others: Mapping[str, Any],
) -> FitOptions:
    names, others = spec.names, dict(others)
    restrictions = read_fit_bounds(spec, bounds)
    if "_constraints" in others:
        restrictions += read_equalities(others.pop("_constraints"), names)
    spec.warn_of_logs(
        np.vstack([restrictions.equal, restrictions.above]),
        np.append(restrictions.target, restrictions.floor),
    )
    method = check_option("method", method, METHODS)
    check_keywords(f"fit(method={method!r})", others, (*METHODS[method], *_FIT_KEYWORDS.split()))
    if "seed" in METHODS[method]:
        others["seed"] = check_count("seed", seed, 0)
    point = None if start is None else read_params(start, names, np.full(len(names), np.nan))
    if point is not None and np.isinf(point).any():
        raise SpecificationError("start_params must be finite.")
    if spec.design_info.control is not None:
        cov_type, cov_kwds = _for_two_stages(spec, choice_data, cov_type, cov_kwds)
    elif cov_type is None:
        cov_type = "nonrobust" if choice_data.sample.sampling_weights is None else "HC0"
    cov_type, cov_kwds = read_cov_type(cov_type, cov_kwds, COV_TYPES)
    return FitOptions(
        restrictions,
        cov_type,
        read_clusters(choice_data, cov_kwds["groups"]) if cov_type == "cluster" else None,
        check_flag("use_correction", cov_kwds.get("use_correction", True)),
        point,
        method,
        None if maxiter is None else check_count("maxiter", maxiter, 0),
        check_count("n_starts", n_starts),
        check_count("seed", seed, 0),
        others,
    )


def read_cov_type(
    cov_type: Any, cov_kwds: Any, known: Sequence[str]
) -> tuple[str, Mapping[str, Any]]:
    if meant := _OTHER_PROGRAMS_COV_TYPES.get(str(cov_type).casefold()):
        raise SpecificationError(f"cov_type={cov_type!r} is called {meant!r} here.")
    cov_type, cov_kwds = check_option("cov_type", cov_type, known), cov_kwds or {}
    if not isinstance(cov_kwds, Mapping):
        raise SpecificationError("cov_kwds must be a dict, as in {'groups': 'household'}.")
    check_keywords("cov_kwds", cov_kwds, ("groups", "use_correction"))
    if (cov_type == "cluster") != (cov_kwds.get("groups") is not None) or (
        cov_kwds and cov_type != "cluster"
    ):
        raise SpecificationError(
            "cov_type='cluster' and cov_kwds={'groups': column or array} go together."
        )
    return cov_type, cov_kwds


def _for_two_stages(
    spec: Specification, choice_data: ChoiceData, cov_type: Any, cov_kwds: Any
) -> tuple[Any, Any]:
    """By default they are clustered by market, unless a panel's members cross markets."""
    if str(cov_type).casefold() in ("nonrobust", "opg"):
        raise SpecificationError(
            f"cov_type={cov_type!r} would take the control as known, and its intervals cover far "
            "too seldom. Leave it out: the errors then allow for the first stage."
        )
    if cov_type is not None:
        return cov_type, cov_kwds
    market, person = (
        read_markets(choice_data, spec.design_info.market)[0],
        spec.mixing.people(choice_data.sample),
    )
    if not market.any() or (person is not None and not lies_within(person, market)):
        return "HC0", cov_kwds
    return "cluster", {"groups": spec.design_info.market, **(cov_kwds or {})}


def read_fit_bounds(spec: Specification, bounds: Bounds | None) -> Restrictions:
    lower, upper = read_bounds(bounds, spec.names)
    divides = np.array([p.is_scale and p.lower != 0 for p in spec.parameters], dtype=bool)
    lower[(lower == 0) & (upper > _SMALLEST_SCALE) & divides] = _SMALLEST_SCALE
    pinned = np.flatnonzero(lower == upper)
    fixed = Restrictions.equalities((pinned[:, None] == np.arange(len(lower))) * 1.0, lower[pinned])
    lower[pinned], upper[pinned] = -np.inf, np.inf
    return Restrictions.box(lower, upper) + fixed


def by_name(given: Any, names: Sequence[str]) -> Any:
    """Labelled rows of weights in the parameters' order, with 0 for those left out."""
    labels = given.columns if isinstance(given, pd.DataFrame) else getattr(given, "index", None)
    if isinstance(given, list) and all(isinstance(row, pd.Series) for row in given):
        return [by_name(row, names) for row in given]
    if not isinstance(labels, pd.Index) or pd.api.types.is_integer_dtype(labels):
        return given
    if not labels.isin(names).any() and len(labels) == len(names):
        return given  # its labels are not names, so its order counts
    if len(strangers := labels[~labels.isin(names)]):
        raise SpecificationError(unknown("parameter", strangers[0], names))
    if labels.has_duplicates:
        raise SpecificationError(f"{quote(labels[labels.duplicated()][0])} has two weights.")
    table = pd.DataFrame(np.atleast_2d(given), columns=labels).reindex(columns=names, fill_value=0)
    return table.to_numpy(float).reshape(*given.shape[:-1], -1)


def _respelt(given: Any, names: Sequence[str]) -> Any:
    if isinstance(given, str):
        return "".join(split_at_names(given, names))
    if isinstance(given, Mapping):
        return {spelt(name, names): value for name, value in given.items()}
    is_text = isinstance(given, (list, tuple)) and all(isinstance(each, str) for each in given)
    return [_respelt(each, names) for each in given] if is_text else given


def read_constraints(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of R params = q, from anything that ``t_test`` takes."""
    given = _respelt(given, names)
    is_pair = isinstance(given, tuple) and len(given) == 2
    given = (by_name(given[0], names), given[1]) if is_pair else by_name(given, names)
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError, KeyError) as error:
        # Stata needs such a nest's lambda constrained, so its users try the same here.
        absent = set(re.findall(r"lambda:\w+", str(given))) - set(names)
        hint = " Under RU2 a nest with one member has no lambda." if absent else ""
        if re.search("Can't (multiply|divide)", str(error)):
            hint = " They must be linear. To test a ratio or a product, use results.nlcom()."
        raise SpecificationError(
            f"Cannot read the constraints: {error}\nThe parameters are {listing(names, 30)}.{hint}"
        ) from None
    return np.asarray(parsed.coefs, float), np.asarray(parsed.constants, float).ravel()


def read_equalities(given: Any, names: Sequence[str]) -> Restrictions:
    if isinstance(given, pd.Series) and len(given) < len(names):
        raise SpecificationError(
            "A Series could be the values to fix, or the weights of one constraint. For values "
            "pass its .to_dict(); for weights, write the constraint out."
        )
    return Restrictions.equalities(*read_constraints(given, names))


def read_bounds(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Lower and upper bounds, from a map by name or prefix, or from a pair for each parameter."""
    lower, upper = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    if given is None:
        return lower, upper
    if isinstance(given, (pd.Series, pd.DataFrame)) and given.index.isin(names).any():
        given = dict(zip(given.index, given.to_numpy(), strict=True))
    if not isinstance(given, Mapping):
        if not pd.api.types.is_list_like(given) or len(given) != len(names):
            raise SpecificationError(
                "bounds must map names to pairs, as in {'lambda': (0, 1)}, or hold a pair for each "
                f"of the {len(names)} parameters."
            )
        given = dict(zip(names, given, strict=True))
    given = {spelt(key, names): pair for key, pair in given.items()}
    # Prefixes go first, so that a full name overrides them.
    for key in sorted(given, key=lambda key: key in names):
        chosen = [i for i, name in enumerate(names) if name == key] or [
            i for i, name in enumerate(names) if name.startswith(f"{key}:")
        ]
        if not chosen:
            raise SpecificationError(f"In bounds: {unknown('parameter', key, names)}")
        try:
            low, high = given[key]
            low = -np.inf if low is None else float(low)
            high = np.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low <= high:
            raise SpecificationError(
                f"The bounds of {quote(key)} must be (lower, upper), with None for no bound, "
                f"not {given[key]!r}."
            )
        lower[chosen], upper[chosen] = low, high
    return lower, upper


def read_params(given: Any, names: Sequence[str], default: Array | None = None) -> Array:
    """Parameters by position or by name. ``default`` fills in the names left out."""
    if isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(given.index):
        given = given.to_dict()
    if isinstance(given, Mapping):
        if set(given).difference(names) == set(PEAK_COLUMNS):  # a row of local_maxima
            given = {name: given[name] for name in given if name not in PEAK_COLUMNS}
        given = by_names(given, names)
        absent = [name for name in names if name not in given]
        if absent and default is None:
            raise SpecificationError(f"No value is given for {listing(absent)}.")
        given = [given.get(name, np.nan) for name in names]
    try:
        params = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise SpecificationError(
            "The parameters must be numbers, by name or by position. From results, pass .params."
        ) from None
    if params.shape != (len(names),):
        raise SpecificationError(
            f"The model has {len(names)} parameters ({listing(names, 30)}), but the values given "
            f"have shape {params.shape}."
        )
    return params if default is None else np.where(np.isnan(params), default, params)
