"""Estimating a sequential nested logit step by step, with errors corrected for the earlier steps."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from statsmodels.tools.sm_exceptions import HessianInversionWarning

from .._data.sample import Sample
from .._estimation.collinearity import Conditioning, condition
from .._estimation.covariance import Covariance, covariance
from .._estimation.estimate import Estimate, Request
from .._estimation.review import review_sampling
from .._estimation.separation import refuse_unchosen
from .._kernels.arrays import Array, dense
from .._kernels.likelihood import Likelihood
from .._messages import Note, listing
from ..exceptions import IdentificationError, SpecificationError
from .multinomial import Multinomial
from .objective import Objective
from .sequential import Sequential


class StepObjective(Objective):
    family: Sequential

    def __init__(self, family: Sequential, sample: Sample) -> None:
        self.family, self.sample = family, sample
        self._conditioning: Conditioning = condition(sample, family.recipe.names)

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.family.likelihood(self.sample, np.zeros(0))

    def point(self, request: Request) -> tuple[Array, bool]:
        params, steps = self._run(request)
        return params, all(step.converged for _, step in steps)

    def _run(self, request: Request) -> tuple[Array, list[tuple[Array, Estimate]]]:
        family, restrictions = self.family, request.restrictions
        for row in np.vstack([restrictions.equal, restrictions.above]):
            if len(set(family.step[row != 0])) > 1:
                raise SpecificationError(
                    f"A constraint ties {listing([family.names[i] for i in np.flatnonzero(row)])}, which "
                    "different steps estimate. Constrain one step at a time, or use NestedLogit."
                )
        if family.has_constants and not restrictions:
            refuse_unchosen(self.sample.weighted_cases())
        params, steps = np.zeros(len(family.names)), []
        for height in np.unique(family.step):
            own = family.step == height
            estimate = self._step(height, params).estimate(
                replace(
                    request,
                    restrictions=restrictions.only(own),
                    start=None if request.start is None else request.start[own],
                    cov_type="nonrobust",
                    cluster=None,
                    n_starts=1,
                )
            )
            params[own] = estimate.params
            steps.append((own, estimate))
        return params, steps

    def _step(self, height: int, params: Array) -> Objective:
        logit = Multinomial(self.family.recipe)
        logit.coefficients = [
            self.family.names[i] for i in np.flatnonzero(self.family.step == height)
        ]
        logit.has_constants = False
        sample = self.family.step_sample(self.sample, height, params)
        # As frequencies, the weights give the same estimates and a plain Hessian to check against.
        sample = replace(sample, freq_weights=sample.weight, sampling_weights=None)
        try:
            return Objective(logit, sample)
        except IdentificationError as error:
            remedy = (
                " A lambda needs a lower-step variable that moves its nest's inclusive value."
                * bool(height)
            )
            raise IdentificationError(
                f"Step {height + 1} is not identified. {error}{remedy}"
            ) from None

    def estimate(self, request: Request) -> Estimate:
        family, sampling = self.family, self.sampling(request)
        params, steps = self._run(request)
        size = len(params)
        slope, gradient = np.zeros((size, size)), np.zeros(size)
        unknown, fixed, on_bound = np.zeros((3, size), dtype=bool)
        basis = np.zeros((size, 0))
        parts = family.step_likelihoods(self.sample, np.unique(family.step).tolist())
        for (own, step), part in zip(steps, parts, strict=True):
            slope[own] = part.evaluate(params, 2).hessian[own]
            gradient[own], unknown[own] = step.gradient, step.covariance.unknown
            fixed[own], on_bound[own] = step.fixed, step.on_bound
            directions = np.zeros((size, step.covariance.factor.shape[1]))
            directions[own] = step.covariance.factor
            basis = np.hstack([basis, directions])

        def scores() -> Array:
            pairs = zip(steps, parts, strict=True)
            return cast(Array, sum(dense(part.scores(params)) * own for (own, _), part in pairs))

        notes = [*self._conditioning.notes, *(note for _, step in steps for note in step.notes)]
        diagonal = slope * (family.step[:, None] == family.step)
        # In this basis each step's own information is the identity, unless rounding has spoilt it.
        if not np.allclose(-basis.T @ diagonal @ basis, np.eye(basis.shape[1]), rtol=0, atol=1e-4):
            basis, unknown = basis[:, :0], ~fixed
            text = (
                "The standard errors are NaN, because a variable's offset is so large against its "
                "spread that the correction loses its digits. Subtract the offset with center()."
            )
            notes.append(Note(text, HessianInversionWarning))
        corrected, naive = (
            Covariance(covariance(matrix, scores, sampling, basis, 1e-12, family.step)[0], unknown)
            for matrix in (slope, diagonal)
        )
        statuses = [step.status for _, step in steps if not step.converged]
        estimate = Estimate(
            params=params,
            covariance=corrected,
            llf=self.likelihood.evaluate(params).value,
            gradient=gradient,
            status=statuses[0] if statuses else "maximum",
            iterations=sum(step.iterations for _, step in steps),
            n_free=sum(step.n_free for _, step in steps),
            fixed=fixed,
            on_bound=on_bound,
            notes=[
                *notes,
                *review_sampling(sampling, size),
                *family.doubt_functional_form(self.sample),
            ],
            maxima=[],
            n_clusters=sampling.n_clusters,
            uncorrected=naive,
        )
        estimate.notes.extend(family.review(estimate, self.sample))
        return estimate
