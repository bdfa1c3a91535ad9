"""The models that a fit is measured against: constants only, and equal shares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from .._data.sample import Sample
from .._estimation.collinearity import depends_on_alternative_only
from .._estimation.restrictions import Restrictions
from .._fitting.likelihood import likelihood_of
from .._fitting.specification import Specification
from .._kernels.arrays import Array
from .._kernels.design import Layout
from .._kernels.likelihood import Likelihood
from .._parts.utility import LinearUtility
from . import design_effects
from .fitted import FittedModel

# With fewer choices than this for each constant, the constants would mostly fit noise.
_CHOICES_PER_CONSTANT = 20


def labels_seldom_repeat(spec: Specification, sample: Sample) -> bool:
    if spec.design_info.keys.alt is None:
        return True
    size, sets = len(sample.alternatives), sample.sets
    if 2 * sets.sizes.mean() > size or _constants(spec, sample).any():
        return False
    return spec.sampling_design(sample).n_choices < _CHOICES_PER_CONSTANT * (size - 1)


def _with_constants(spec: Specification, sample: Sample) -> Likelihood:
    size = len(sample.alternatives)
    slots, values = np.arange(size)[None, :], np.ones((sample.sets.n_rows, 1))
    if has_offset := sample.layout.has_offset:
        slots = np.vstack([slots, np.full(size, -1)])
        values = np.column_stack([values, sample.design.offset])
    constants = replace(sample, values=values, layout=Layout(slots, size, has_offset))
    utility = LinearUtility(spec.design_info, [str(j) for j in range(size)])
    return likelihood_of(
        Specification(spec.design_info, spec.logit_errors, utility), constants, np.ones(size)
    )


def equal_shares_loglike(fit: FittedModel) -> float:
    layout = replace(fit.sample.layout, has_offset=False)
    return _without_constants(fit.spec, replace(fit.sample, layout=layout, correction=None))


def _without_constants(spec: Specification, sample: Sample) -> float:
    return _with_constants(spec, sample).evaluate(np.zeros(len(spec.alternatives))).value


def null_loglike(fit: FittedModel) -> float:
    """The logit's maximum with a constant for each alternative, and any offset."""
    spec, sample = fit.spec, fit.sample
    if labels_seldom_repeat(spec, sample):
        return _without_constants(spec, sample)
    chosen = spec.logit_errors.first_choices(sample) * sample.sets.spread(sample.weight)
    totals = np.bincount(sample.sets.alt, chosen, len(sample.alternatives))
    shares = np.where(totals > 0, totals, totals[totals > 0].min()) / totals.sum()
    if spec.design_info.kind in ("choice", "counts"):
        is_shifted = sample.layout.has_offset or sample.correction is not None
        if (sample.sets.sizes == len(totals)).all() and not is_shifted:
            return float(totals @ np.log(shares))
        # At the supremum, an alternative that nobody chose has probability 0.
        sample = sample.keep_rows(totals[sample.sets.alt] > 0)
    likelihood, units = _with_constants(spec, sample), shares**-0.5

    def loss(point: Array) -> tuple[float, Array]:
        value, gradient, _ = likelihood.evaluate(np.log(shares) + units * point, 1)
        return -value / totals.sum(), -gradient * units / totals.sum()

    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 2000}
    best = optimize.minimize(loss, 0 * units, jac=True, method="L-BFGS-B", options=options)
    return float(-best.fun * totals.sum())


def _constants(spec: Specification, sample: Sample) -> Array:
    """Which of the design's coefficients are constants, if there is a full set of them."""
    design_info = spec.design_info
    groups = design_info.groups.values() if design_info.censored else [spec.alternatives]
    n_groups = sum(not set(members).isdisjoint(spec.alternatives) for members in groups)
    constants = depends_on_alternative_only(sample)
    return constants & (constants.sum() >= len(spec.alternatives) - n_groups)


def n_null_parameters(spec: Specification, sample: Sample, restrictions: Restrictions) -> int:
    """The number of constants, if there is a full set and no constraint holds them."""
    constants = _constants(spec, sample)
    own = np.isin(spec.names, np.array(spec.design_info.names, str)[constants])
    return 0 if restrictions.equal[:, own].any() else int(constants.sum())


def design_effects_against_null(fit: FittedModel) -> Array | None:
    is_needed = fit.design.has_counts or fit.estimate.n_clusters
    if not is_needed or (inverse := design_effects.inverse_information(fit)) is None:
        return None
    spec = fit.spec
    constants = np.array(spec.design_info.names, str)[_constants(spec, fit.sample)]
    rows = np.eye(len(spec.names))[~np.isin(spec.names, constants)]
    return design_effects.of_hypothesis(fit, inverse, rows, 0)


def null_is_nested(fit: FittedModel) -> bool:
    """Whether the gain over the null model is chi-squared."""
    spec, restrictions = fit.spec, fit.fit_options.restrictions
    constants = _constants(spec, fit.sample)
    if not (
        (constants.any() or labels_seldom_repeat(spec, fit.sample))
        and fit.is_at_maximum
        and isinstance(spec.utility, LinearUtility)
        and spec.contains(spec.logit())
        and not spec.mixing.irregularity(spec.logit().mixing)
        and not spec.is_log.any()
        and not (fit.design.has_sampling_weights or fit.design.has_shares)
    ):
        return False
    implied = spec.on_coefficients(restrictions, at_null=True)[0]
    if implied.equal[:, constants].any() or implied.above[:, constants].any():
        return False
    return implied.allow(np.zeros(len(constants)))
