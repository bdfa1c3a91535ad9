"""How far a fit on centred draws depends on those draws, and whether that is too far."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np
from statsmodels.tools.sm_exceptions import PrecisionWarning

from ..._data.sampling_design import SamplingDesign
from ..._fit.estimate import Estimate
from ..._fit.review import fresh_likelihoods, over_fresh_draws
from ..._fit.surface import Surface
from ..._messages import Note, listing
from ..._numerics.arrays import Array, first_of_each
from ..._numerics.draws import DEFAULT_DRAWS
from ..._numerics.dual import Dual
from ..._numerics.likelihood import Likelihood
from .random_coefficients import RandomCoefficients

# A third of what is promised: 0.5 in the log likelihood, a fifth of a standard error in the
# estimates, and a tenth of itself in a standard error.
_LOGLIKE_ERROR, _ESTIMATE_ERROR, _ERROR_ERROR = 0.5 / 3, 0.2 / 3, 0.1 / 3

_MOST_HESSIANS = 3

_FUNNEL_ERROR, _LEAST_PATCHED = 0.015, 128  # in a log likelihood on the default draws, and draws


class Accuracy:
    """``surface`` is the fit's, and ``fresh`` the mixing whose draws it is measured against."""

    def __init__(
        self,
        surface: Surface,
        estimate: Estimate,
        fresh: RandomCoefficients,
        design: SamplingDesign,
    ) -> None:
        self._estimate, self._design, self._spec = estimate, design, surface.spec
        # In the Cholesky factor, where a singular correlation matrix is no edge.
        mixing = cast(RandomCoefficients, surface.spec.mixing)
        loadings = cast(Dual, mixing.loadings(Dual(estimate.params, estimate.covariance.factor)))
        self._point, self._along = loadings.value, loadings.tangent
        people = surface.working_sample
        self._size = float(np.linalg.norm(people.weight[first_of_each(people.people)]))
        self._is_correlated = mixing.factored() is not mixing
        own = surface.with_spec(surface.spec.with_parts(mixing=mixing.factored()))
        self._own = (own if self._is_correlated else surface).likelihood
        self._others = list(fresh_likelihoods(own, own.spec.with_parts(mixing=fresh.factored())))
        if self._own.exact_hessian:  # the values and scores then come with it
            self._others[0].evaluate(self._point, 2)
        likelihoods = self._own, *self._others
        self.error = over_fresh_draws(likelihoods, estimate, self._point, self._along)

    def has_funnels(self, number: int) -> bool:
        """Whether a person's error is too large for a posterior that is nearly normal."""
        of_one_person = self.error[0] / self._size * np.sqrt(number / DEFAULT_DRAWS)
        # Where a needle is likely and the draws fall short anyway, less evidence will do.
        is_likely = self._spec.is_log.any() and self.excess > 1
        least = _FUNNEL_ERROR / 4 if is_likely else _FUNNEL_ERROR
        return bool(of_one_person > least and number >= _LEAST_PATCHED)

    @property
    def _of_estimates(self) -> float:
        """The greatest, in standard errors."""
        errors = self._estimate.covariance.errors()
        return float(np.nan_to_num(self.error[1] / np.where(errors > 0, errors, np.nan)).max())

    def _information(self, likelihood: Likelihood) -> Array:
        return -self._along.T @ likelihood.evaluate(self._point, 2).hessian @ self._along

    @cached_property
    def _of_errors(self) -> Array:
        """For each standard error, as a share of it."""
        estimate, (factor, unknown) = self._estimate, self._estimate.covariance
        has_error, information = ~unknown & factor.any(axis=1), cast(Array, estimate.information)
        result = np.zeros(len(factor))
        if not has_error.any():
            return result
        own = self._information(self._own) if self._is_correlated else information
        weights = factor[has_error] @ np.linalg.pinv(information)
        # A sandwich has the Hessian twice, and else an error has its root.
        other = factor[has_error] if self._design.is_robust else weights / 2
        variance = (factor * factor)[has_error].sum(axis=1)
        if not self._design.is_robust:
            variance = (weights * factor[has_error]).sum(axis=1)
        gaps = []
        for likelihood in self._others[:_MOST_HESSIANS]:
            change = self._information(likelihood) - own
            gaps.append((weights @ change * other).sum(axis=1) / variance)
            result[has_error] = np.sqrt(np.mean(np.square(gaps), axis=0) / 2)
            if result.max() < _ERROR_ERROR / 2:
                break
        # The error of a small spread goes as one over the spread, and so shares its noise.
        is_spread = has_error & self._spec.is_spread & (estimate.params > 0)
        shifts = self.error[1][is_spread] / estimate.params[is_spread]
        result[is_spread] = np.hypot(result[is_spread], shifts)
        return np.nan_to_num(result)

    @property
    def _excess_of_fit(self) -> float:
        loglike = self.error[0] / self._design.mean_sampling_weight
        return max(loglike / _LOGLIKE_ERROR, self._of_estimates / _ESTIMATE_ERROR)

    @property
    def excess(self) -> float:
        """By what factor the worst error is too large."""
        excess = self._excess_of_fit
        return excess if excess > 1 else max(excess, self._of_errors.max() / _ERROR_ERROR)

    def notes(self, number: int) -> list[Note]:
        texts = []
        if self._excess_of_fit > 1:
            texts.append(
                f"the simulation error is {self.error[0]:.2g} in the log likelihood, and up to "
                f"{self._of_estimates:.2g} standard errors in the estimates. So the fit may be off "
                "by more than 0.5 in the first, or by more than a fifth of a standard error."
            )
        if (is_off := self._of_errors > _ERROR_ERROR).any():
            names = listing(np.array(self._spec.names)[is_off].tolist(), 8)
            texts.append(
                f"the standard errors of {names} change by up to {self._of_errors.max():.0%} "
                "between sets of draws, so they may be off by more than 10%."
            )
        remedy = f"Make the model with draws={4 * number}, and fit it from results.params."
        text = f"With {number:,} draws {' Also, '.join(texts)} {remedy}"
        return [Note(text, PrecisionWarning)] if texts else []
