"""Likelihood ratio tests, and whether one fit is a special case of another."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._data.labels import natural_rank
from ..._data.sample import Sample
from ..._data.sampling_design import ROBUST_TYPES
from ..._fit.estimate import Estimate
from ..._fit.estimator import Estimator
from ..._fit.fit_options import FitOptions
from ..._messages import listing
from ..._numerics import dual
from ..._numerics.arrays import Array, dense, first_of_each, sum_by
from ..._numerics.restrictions import free_directions
from ..._parts.errors import Errors
from ..._parts.mixing import Tastes
from ..._parts.part import Parameter
from ..._parts.predictor import Predictor
from ..._parts.specification import Specification
from ..._parts.utility import LinearUtility
from ...exceptions import SpecificationError
from ..fitted import FittedModel
from ..goodness import refuse_different_samples, row_hashes
from .chi_squared import (
    NO_LOGIT_OF_A_FUNCTION,
    ChiSquaredTest,
    effects_of_hypothesis,
    inverse_information,
    rao_scott,
)

_NAME = "Likelihood ratio test"
_USE_WALD = " Refit with cov_type='HC0' for an adjusted test, or use wald_test."
_PROBED_ROWS = 50_000


def _adds_to_the_logit(spec: Specification) -> bool:
    return len(spec.parameters) > len(spec.utility.coefficients)


def for_summary(fit: FittedModel) -> tuple[Any, ...] | None:
    """The test against the MNL as plain data, for a model that contains the MNL."""
    spec = fit.spec
    has_test = spec.contains(spec.logit()) or fit.objections.against_logit
    if (
        fit.estimate.is_given
        or not has_test
        or not (_adds_to_the_logit(spec) or spec.errors.parameters)
    ):
        return None
    return against_logit(fit)._arguments()


def against_logit(fit: FittedModel) -> ChiSquaredTest:
    fit.refuse_if_given("maximum to test against the MNL's")
    spec, restrictions, null = fit.spec, fit.fit_options.restrictions, fit.spec.logit()
    if not _adds_to_the_logit(spec) and not spec.errors.parameters and null.contains(spec):
        raise SpecificationError(
            "This model is already a multinomial logit, so there is no default to test against. "
            "Pass restricted=, or see llr for the test against the constants alone."
            if spec.design_info.names
            else NO_LOGIT_OF_A_FUNCTION
        )
    implied, is_whole = spec.on_coefficients(restrictions, at_null=True)
    reason = spec.mixing.irregularity(null.mixing)
    if fit.objections.against_logit:
        reason = fit.objections.against_logit
    elif not spec.contains(null):
        reason = "the MNL is not a special case of this model. Compare their AIC or BIC."
    elif not is_whole:
        reason = "a constraint on the log of a coefficient is not a linear one in the MNL."
    estimator = Estimator(null, fit.sample)
    try:
        logit = estimator.estimate(FitOptions(implied))
    except SpecificationError:
        reason = (
            reason or "the constraints or bounds rule out the MNL, so it is not a special case."
        )
        logit = estimator.estimate(FitOptions(spec.on_coefficients(restrictions)[0]))
    if spec.mixing.irregularity(null.mixing):
        reason += _compare_bic(fit.estimate, logit, fit.design.n_choices)
    remarks = _caveats(spec, ~np.isin(spec.names, null.names))
    is_added = spec.locations < 0
    at_null = np.where(is_added & ~np.isnan(spec.nulls), spec.nulls, fit.params)
    bounds = restrictions + spec.limits() if not any(remarks) else restrictions
    is_on_null = bounds.above[:, is_added & ~np.isnan(spec.nulls)].any(axis=1)
    if not reason and (bounds.slack(at_null)[is_on_null] == 0).any():
        text = "The null lies on a bound, so the p-value is too large, by up to half for one df."
        remarks.append(text)
    claim = f"the multinomial logit of the same utility (log likelihood {logit.llf:.5f}) is enough."
    test = ratio_test(claim, fit, logit.llf, fit.estimate.n_free - logit.n_free, reason, remarks)
    inverse = inverse_information(fit) if test.valid else None
    rows = np.eye(len(is_added))[is_added]
    return adjusted(test, fit, fit.design.why_not_a_likelihood, inverse, lambda: rows)


def _caveats(big: Specification, tested: Array) -> list[str]:
    """Those of each part, for its ``tested`` parameters other than coefficients."""
    caveats = []
    for role, part in big.parts.items():
        pairs = zip(part.parameters, tested[big.slots(role)], strict=True)
        if lost := [p for p, is_tested in pairs if is_tested and p.coefficient is None]:
            caveats.append(part.null_caveat(lost))
    return caveats


def between(big: FittedModel, small: FittedModel) -> ChiSquaredTest:
    for fit in (big, small):
        fit.refuse_if_given("maximum to test")
    refuse_different_samples(big, small)
    df = big.estimate.n_free - small.estimate.n_free
    if df <= 0:
        raise SpecificationError(
            "The restricted model must have fewer free parameters, but it has "
            f"{small.estimate.n_free} against {big.estimate.n_free}. Call lr_test on the larger "
            "one; compare equals by AIC."
        )
    reason = ""
    if small.estimate.n_clusters and not big.estimate.n_clusters:
        reason = "only the restricted fit has cluster errors. Give the larger one the same."
    elif objection := big.objections.lr_test or small.objections.lr_test:
        reason = objection
    elif not small.estimate.converged:
        reason = "the restricted fit is not at a maximum."
    elif irregularity := big.spec.mixing.irregularity(small.spec.mixing):
        reason = irregularity + _compare_bic(big.estimate, small.estimate, big.fact("n_choices"))
    elif not is_nested(big, small):
        reason = (
            "the restricted model is not a special case of the larger one, as far as can be told. "
            "Compare their AIC or BIC."
        )
    dropped = [name for name in big.spec.names if name not in small.spec.names]
    null = "the restricted model is enough" + (
        f" (it has no {listing(dropped)})." if dropped else "."
    )
    is_held = small.estimate.fixed & (small.params == small.spec.nulls)
    kept = np.array(small.spec.names)[~is_held]
    remarks = _caveats(big.spec, ~np.isin(big.spec.names, kept) & ~big.estimate.fixed)
    test = ratio_test(null, big, small.estimate.llf, df, reason, remarks, small)
    not_a_likelihood = big.fact("not_a_likelihood") or small.fact("not_a_likelihood")
    inverse = big.fact("inverse_information")
    return adjusted(test, big, not_a_likelihood, inverse, lambda: _tested(big, small), small)


def _tested(big: FittedModel, small: FittedModel) -> Array | None:
    """The combinations of the larger model's parameters that the smaller one fixes."""
    names, own = big.spec.names, small.spec.names
    identity = np.eye(len(names))
    if set(own) <= set(names):
        held = small.fit_options.restrictions.equal @ identity[[names.index(n) for n in own]]
        return np.vstack([held, identity[~np.isin(names, own)]])
    if big.loaded is None or small.loaded is None:
        return None
    # Near the null, the smaller model's scores are combinations of the larger one's.
    theirs, ours = (_scores_by_person(fit, big) for fit in (small, big))
    free = free_directions(small.fit_options.restrictions.equal)
    sizes = np.maximum(np.linalg.norm(ours, axis=0), 1e-300)
    moves = np.linalg.lstsq(ours / sizes, theirs @ free, rcond=None)[0]
    return free_directions(moves.T).T * sizes


def _scores_by_person(fit: FittedModel, big: FittedModel) -> Array:
    """In the order of the labels, for the cases or the people of the larger model."""
    scores = dense(fit.estimator.likelihood(fit.params).scores(fit.params))
    own, theirs = (each.spec.mixing.people(each.sample) for each in (fit, big))
    unit = natural_rank(big.sample.case_labels) if theirs is None else theirs
    unit = unit[big.sample.case_labels.get_indexer(fit.sample.case_labels)]
    first = slice(None) if own is None else first_of_each(own)
    return sum_by(scores, unit[first], unit.max() + 1)


def adjusted(
    test: ChiSquaredTest,
    fit: FittedModel,
    not_a_likelihood: str,
    inverse: Array | None,
    tested: Callable[[], Array | None],
    other: FittedModel | None = None,
    factor: Array | None = None,
) -> ChiSquaredTest:
    """With the reference distribution that clusters or sampling weights call for."""
    n_clusters = fit.estimate.n_clusters
    if not test.valid or not (n_clusters or not_a_likelihood):
        return test
    effects, given = None, (test.name, test.null, test.statistic, test.df)
    if inverse is not None and (rows := tested()) is not None:
        factor = fit.estimate.covariance.factor if factor is None else factor
        effects = effects_of_hypothesis(factor, inverse, rows, test.df)
    if effects is None and inverse is not None and test.statistic < 1e-6 + _noise(fit, other):
        return test  # what is tested is on its bound
    if effects is None:
        reason = not_a_likelihood + _USE_WALD
        if fit.fit_options.cov_type in ROBUST_TYPES:
            reason = "its adjustment needs the data, and standard errors for the tested parameters."
        return ChiSquaredTest(*given, reason, test.remarks)
    reference = rao_scott(effects, n_clusters)
    remark = (
        f"The statistic is the plain one. The p-value has Rao and Scott's adjustment for "
        f"{'clusters' if n_clusters else 'the robust errors'}, with a mean design effect of "
        f"{effects.mean():.3g}: it refers {reference.describe(test.statistic)}."
    )
    return ChiSquaredTest(*given, "", [*test.remarks, remark], reference)


def ratio_test(
    null: str,
    fit: FittedModel,
    restricted: float,
    df: int,
    reason: str,
    remarks: list[str],
    other: FittedModel | None = None,
) -> ChiSquaredTest:
    statistic = 2 * (fit.estimate.llf - restricted)
    if abs(statistic) < 1e-11 * abs(restricted):
        statistic = 0.0
    if not reason and statistic < 0 and -statistic < _noise(fit, other):
        statistic = 0.0
        remarks = [
            *remarks,
            "The restricted model fits better by simulation noise alone, so the statistic is 0.",
        ]
    if not reason and df <= 0:
        reason = "the model has no free parameter beyond the restricted one's."
    elif not reason and not fit.estimate.converged:
        reason = "the fit is not at a maximum."
    elif not reason and statistic < 0:
        reason = (
            "the restricted model fits better, so the larger one is at a local maximum. Raise "
            "n_starts."
        )
    return ChiSquaredTest(_NAME, null, statistic, df, reason, remarks)


def _noise(*fits: FittedModel | None) -> float:
    """How far from 0 simulation alone can put the statistic."""
    errors = [error[0] for fit in fits if fit and (error := fit.fact("simulation_error"))]
    return 2 * 3 * float(np.linalg.norm(errors))


def _compare_bic(big: Estimate, small: Estimate, n_choices: float) -> str:
    first, second = (np.log(n_choices) * each.n_free - 2 * each.llf for each in (big, small))
    return f" The lower BIC is better: {first:.3f} here, and {second:.3f} for the restricted model."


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
    return np.sum(
        [row_hashes(part) / 2.0**64 @ part.values for part in sample.blocks()], 0
    ).tolist()


def _prints(fit: FittedModel, *parts: str) -> dict[tuple[str, str], float]:
    """NaN where a file without its data does not have them."""
    columns = fit.spec.design_info.features.columns
    if not any(column.part in parts for column in columns):
        return {}
    prints = fit.fact("column_prints") or [np.nan] * len(columns)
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
    values = fit.params.copy()
    values[fit.spec.is_log] = np.exp(values[fit.spec.is_log])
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
