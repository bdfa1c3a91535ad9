"""Whether one fitted model is a special case of another. Where that is not known, it is not."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._data.sample import Sample
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._parts.errors import Errors
from ..._parts.mixing import Tastes
from ..._parts.part import Parameter
from ..._parts.predictor import Predictor
from ..._parts.utility import LinearUtility
from ..fitted import FittedModel
from ..goodness import row_hashes

_PROBED_ROWS = 50_000


def is_nested(big: FittedModel, small: FittedModel) -> bool:
    """Each part must nest the other's, and the smaller fit must meet the larger's restrictions."""
    if not big.spec.contains(small.spec) or (coefficients := _coefficients(big, small)) is None:
        return False
    if not _has_the_same_columns(big, small, ("scale", "membership")):
        return False
    point = _as_a_point_of(big, small, coefficients)
    is_known = not np.isnan(point[big.spec.is_log]).any()
    return is_known and big.fit_options.restrictions.allow(point)


def column_prints(fit: FittedModel) -> list[float]:
    """For each column, a number that tells its values from others, whatever the order of rows."""
    sample = fit.sample.weighted_cases()
    return (row_hashes(sample) / 2.0**64 @ sample.values).tolist()


def _prints(fit: FittedModel, *parts: str) -> dict[tuple[str, str], float]:
    """NaN where a file without its data does not have them."""
    columns = fit.spec.design_info.features.columns
    if not any(column.part in parts for column in columns):
        return {}
    prints = fit.fact("column_prints", column_prints) or [np.nan] * len(columns)
    return {(c.part, c.name): x for c, x in zip(columns, prints, strict=True) if c.part in parts}


def _agree(first: float, second: float) -> bool:
    return bool(np.isnan(first + second) or np.isclose(first, second, rtol=1e-9, atol=0))


def _has_the_same_columns(big: FittedModel, small: FittedModel, parts: tuple[str, ...]) -> bool:
    """Whether a name means the same values in both."""
    if not (theirs := _prints(small, *parts)):
        return True
    ours = _prints(big, *parts)
    return all(_agree(ours[key], theirs[key]) for key in ours.keys() & theirs.keys())


def _by_name(big: FittedModel, small: FittedModel, theirs: pd.Series) -> Array | None:
    """Without the data. The smaller model's offset may be the larger's, or one of its terms."""
    parts = ("generic", "case", "alternative", "raw")
    if not big.spec.utility.is_like(small.spec.utility) or not _has_the_same_columns(
        big, small, parts
    ):
        return None
    found = theirs.reindex(big.spec.utility.coefficients, fill_value=0.0)
    is_linear = isinstance(big.spec.utility, LinearUtility)
    terms = {n: x for (_, n), x in _prints(big, "generic").items() if is_linear}
    ours, other = (_prints(fit, "offset") for fit in (big, small))
    if ours and other and _agree(*ours.values(), *other.values()):
        is_known = not np.isnan([*ours.values(), *other.values()]).any()
        return found.to_numpy() if is_known or ours.keys() == other.keys() else None
    for sign, offset in ((-1, ours), (1, other)):
        for value in offset.values():
            same = [n for n, x in terms.items() if _agree(x, value) and not np.isnan(x + value)]
            if not same:
                return None
            found[same[0]] += sign
    return found.to_numpy()


def _typical_coefficients(fit: FittedModel) -> Array:
    """Each at its location: for a lognormal its median, and over classes their sum."""
    values = np.array(
        [
            np.exp(v) if p.link == "log" else v
            for p, v in zip(fit.spec.parameters, fit.params, strict=True)
        ]
    )
    locations = fit.spec.locations
    return np.bincount(locations + 1, values, len(fit.spec.utility.coefficients) + 1)[1:]


def _coefficients(big: FittedModel, small: FittedModel) -> Array | None:
    """Those of the larger utility that give the smaller fit's, if any do.

    An estimate is in no way special, so a utility that can match it can match the whole model.
    """
    theirs = pd.Series(_typical_coefficients(small), small.spec.utility.coefficients)
    names = big.spec.utility.coefficients
    by_name = set(theirs.index[theirs != 0]) <= set(names)
    if big.loaded is None or small.loaded is None:
        return _by_name(big, small, theirs) if by_name else None
    sample, other = big.sample.weighted_cases(), small.sample.weighted_cases()
    tastes = Tastes(theirs.to_numpy()[:, None], np.arange(other.sets.n_cases))
    target = np.empty(small.sample.source.max() + 1)
    utility = Predictor(small.spec, other, small.params, tastes=tastes).utility
    target[other.source] = dual.value_of(utility)[:, 0]
    if by_name and sample.layout.n_coefficients:
        few = sample.thinned(_PROBED_ROWS)
        sample = few if few.design.matrix().any(axis=0).all() else sample
    rows = _row_labels(other).get_indexer(_row_labels(sample))
    surface, start = big.estimator.surface, pd.Series(_typical_coefficients(big), names)
    sizes = big.spec.utility.sizes(surface.conditioning, surface.working_sample)
    # The smaller fit's own values are the answer if the two utilities are one function.
    for guess in (theirs.reindex(names).fillna(start), start):
        found = big.spec.utility.match(sample, target[other.source[rows]], guess.to_numpy(), sizes)
        if found is not None:
            return np.where(np.abs(found) < 1e-7 * sizes, 0.0, found)
    return None


def _as_a_point_of(big: FittedModel, small: FittedModel, coefficients: Array) -> Array:
    """The larger model's parameters at the smaller fit, with NaN for those that are not known."""
    theirs, point = dict(zip(small.spec.names, small.params, strict=True)), []
    for role, part in big.spec.parts.items():
        own = {p.name for p in small.spec.parts[role].parameters if p.coefficient is None}
        is_subset = own <= set(part.names)
        for parameter in part.parameters:
            name, prefix = parameter.name, parameter.name.partition(":")[0]
            if (
                parameter.coefficient is not None
                and name in theirs
                and name not in big.spec.utility.coefficients
            ):
                point.append(theirs[name])
            elif parameter.coefficient is not None:
                value = coefficients[parameter.coefficient]
                is_log = parameter.link == "log"
                point.append(np.log(value if value > 0 else np.nan) if is_log else value)
            elif name in own or prefix in own:
                point.append(theirs.get(name, theirs.get(prefix)))
            else:
                point.append(
                    _absent_value(big.spec.errors, parameter, theirs) if is_subset else None
                )
    return np.array(point, dtype=float)


def _absent_value(errors: Errors, parameter: Parameter, others: dict[str, float]) -> float | None:
    """Its value in a special case that has only the others. An inner nest has its parent's."""
    for nest in errors.nests:
        if errors.parameters[nest.slot] is parameter and nest.parent_slot not in (-1, nest.slot):
            parent = errors.parameters[nest.parent_slot]
            return others.get(parent.name, _absent_value(errors, parent, others))
    return parameter.null


def _row_labels(sample: Sample) -> pd.MultiIndex:
    alternatives = np.array([str(label) for label in sample.alternatives])
    sets = sample.sets
    copy = pd.Series(sets.alt).groupby([sets.case, sets.alt]).cumcount()
    return pd.MultiIndex.from_arrays(
        [sample.case_labels.astype(str)[sets.case], alternatives[sets.alt], copy]
    )
