"""Estimating a sequential nested logit step by step, with corrected errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import HessianInversionWarning

from ..._data.sample import Sample
from ..._data.sampling_design import SamplingDesign
from ..._fit.estimate import Covariance, Estimate, Peak, covariance
from ..._fit.estimator import Estimator, Objections
from ..._fit.fit_options import FitOptions
from ..._messages import Note, listing
from ..._numerics.arrays import Array, dense, offsets_of
from ..._numerics.choice_sets import ChoiceSets
from ..._numerics.design_matrix import Design, Layout
from ..._numerics.likelihood import BlockSum, Likelihood
from ..._numerics.network import Network
from ..._numerics.network_likelihood import NetworkBlock
from ..._parts.identification import Conditioning, refuse_unchosen
from ..._parts.logit_errors import centred, equal_shares_loglike
from ..._parts.specification import Specification
from ..._parts.utility import LinearUtility
from ...exceptions import IdentificationError, SpecificationError
from ..nested.nested_errors import functional_form_note
from .steps import Sequential, apply_map, first_leaves, node_keys


class _Step(NamedTuple):
    own: Array  # marks the parameters that it estimates
    estimator: Estimator
    estimate: Estimate


class StepEstimator(Estimator):
    """Each step is a logit, fitted with the steps below it held at their estimates."""

    spec: Sequential
    objections = Objections(
        lr_test="two-step estimates do not maximise the likelihood. Use to_fiml() first.",
        against_logit="two-step estimates do not maximise this likelihood. Use "
        "to_fiml().lr_test(), or test lambda = 1.",
        profile="Two-step estimates do not maximise the likelihood, so it has no profile through "
        "them. Use to_fiml() first.",
        sandwich="these estimates come from several steps",
    )

    def __init__(
        self, spec: Sequential, sample: Sample, conditioning: Conditioning | None = None
    ) -> None:
        self.spec, self.sample = spec, sample
        self.conditioning = conditioning or spec.utility.condition(sample, ())

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self._step_likelihoods([None])[0]

    def likelihood(self, params: Array) -> Likelihood:
        return self._likelihood

    def point(self, fit_options: FitOptions) -> tuple[Array, bool]:
        params, steps = self._run(fit_options)
        return params, all(step.estimate.converged for step in steps)

    def _run(self, fit_options: FitOptions) -> tuple[Array, list[_Step]]:
        spec, restrictions = self.spec, fit_options.restrictions
        for row in np.vstack([restrictions.equal, restrictions.above]):
            if len(set(spec.step[row != 0])) > 1:
                raise SpecificationError(
                    "A constraint ties "
                    f"{listing([spec.names[i] for i in np.flatnonzero(row)])}, which different "
                    "steps estimate. Constrain one step at a time, or use NestedLogit."
                )
        if spec.utility.has_constants and not restrictions:
            refuse_unchosen(self.sample.weighted_cases())
        plain = replace(fit_options, cov_type="nonrobust", cluster=None, n_starts=1)
        params, steps = np.zeros(len(spec.names)), []
        for height in np.unique(spec.step):
            own = spec.step == height
            estimator = self._step(height, params)
            start = None if plain.start is None else plain.start[own]
            options = replace(plain, restrictions=restrictions.only(own), start=start)
            estimate = estimator.estimate(options)
            params[own] = estimate.params
            steps.append(_Step(own, estimator, estimate))
        return params, steps

    def _step(self, height: int, params: Array) -> Estimator:
        names = [self.spec.names[i] for i in np.flatnonzero(self.spec.step == height)]
        logit = Specification(
            self.spec.design_info, utility=LinearUtility(self.spec.design_info, names)
        )
        sample = self.step_sample(height, params)
        # As frequencies, the weights give the same estimates and a plain Hessian to check against.
        sample = replace(sample, freq_weights=sample.weight, sampling_weights=None)
        try:
            return Estimator(logit, sample)
        except IdentificationError as error:
            text = f"Step {height + 1} is not identified. {error}"
            remedy = " A lambda needs a lower-step variable that moves its nest's inclusive value."
            raise IdentificationError(text + remedy if height else text) from None

    def _estimate(self, fit_options: FitOptions, design: SamplingDesign) -> Estimate:
        params, steps = self._run(fit_options)

        def joined(part: Callable[[Estimate], Array]) -> Array:
            order = np.concatenate([np.flatnonzero(step.own) for step in steps])
            return np.concatenate([part(step.estimate) for step in steps])[np.argsort(order)]

        unknown, fixed = joined(lambda e: e.covariance.unknown), joined(lambda e: e.fixed)
        found = [step.estimate for step in steps]
        notes = [*self.conditioning.notes, *(note for each in found for note in each.notes)]
        factors = self._factors(params, steps, design)
        if factors is None:
            factors, unknown = [np.zeros((len(params), 0))] * 3, ~fixed
            text = (
                "The standard errors are NaN, because a variable's offset is so large against its "
                "spread that the correction loses its digits. Subtract the offset with center()."
            )
            notes.append(Note(text, HessianInversionWarning))
        notes += functional_form_note(self.sample)
        estimate = Estimate(
            params=params,
            covariance=Covariance(factors[0], unknown),
            llf=sum(each.llf for each in found) + self._loglike_without_parameters(params),
            gradient=joined(lambda e: e.gradient),
            status=next((each.status for each in found if not each.converged), "maximum"),
            iterations=sum(each.iterations for each in found),
            n_free=sum(each.n_free for each in found),
            fixed=fixed,
            on_bound=joined(lambda e: e.on_bound),
            notes=notes,
            maxima=[],
            n_clusters=design.n_clusters,
            plain_factor=factors[2],
            uncorrected=Covariance(factors[1], unknown),
        )
        estimate.notes.extend(self.review_parts(estimate))
        # Each step is concave, so there is no other.
        return replace(estimate, peaks=[Peak(estimate.llf, 1, params)] * estimate.converged)

    def _loglike_without_parameters(self, params: Array) -> float:
        """Of the steps that have nothing to estimate, and so give equal shares."""
        heights = set(range(self.spec.errors.padded.depth)) - set(self.spec.step.tolist())
        samples = (self.step_sample(height, params) for height in heights)
        return sum(map(equal_shares_loglike, samples))

    def _factors(
        self, params: Array, steps: list[_Step], design: SamplingDesign
    ) -> list[Array] | None:
        """Of the corrected, naive and plain covariance, or None if rounding has spoilt them."""
        spec, size = self.spec, len(params)
        to_params, columns = np.eye(size), []
        for own, estimator, estimate in steps:
            # A step's coefficients precede its lambdas, so they can be conditioned on their own.
            first = np.flatnonzero(own[: len(spec.mixing.parameters)])
            to_params[np.ix_(first, first)] = estimator.surface.to_params(np.eye(own.sum()))[
                : len(first), : len(first)
            ]
            columns.append(np.eye(size)[:, own] @ estimate.covariance.factor)
        point, basis = (linalg.solve_triangular(to_params, x) for x in (params, np.hstack(columns)))
        parts = self._step_likelihoods(np.unique(spec.step).tolist(), to_params)
        pairs = [(step.own, part) for step, part in zip(steps, parts, strict=True)]
        slope = np.sum(
            [part.evaluate(point, 2).hessian * own[:, None] for own, part in pairs], axis=0
        )
        diagonal = slope * (spec.step[:, None] == spec.step)
        # In this basis each step's own information should be the identity.
        if not np.allclose(-basis.T @ diagonal @ basis, np.eye(basis.shape[1]), rtol=0, atol=1e-4):
            return None

        @cache
        def scores() -> Array:
            return np.sum([dense(part.scores(point)) * own for own, part in pairs], axis=0)

        corrected, naive = (
            covariance(matrix, scores, design, basis, 1e-12, spec.step)
            for matrix in (slope, diagonal)
        )
        return [to_params @ factor for factor in (corrected.factor, naive.factor, naive.plain)]

    def _lay_out(
        self, sample: Sample, to_params: Array | None = None
    ) -> tuple[Network, list[Array]]:
        """The network with each step's columns on it, and those columns by step."""
        topology = self.spec.errors.topology().after(len(self.spec.mixing.parameters))
        network = Network(sample.sets, topology)
        cancels = topology.level_cancels and not self.spec.errors.separate
        design = network.to_leaves((centred(sample) if cancels else sample).design.matrix())
        alt = network.to_leaves(sample.sets.alt)
        columns = []
        for height, leaves in enumerate(first_leaves(network)):
            padded = np.zeros((len(leaves), len(self.spec.names)))
            padded[:, self.spec.coefficients_of(height)] = apply_map(
                design[leaves], alt[leaves], self.spec.steps[height]["map"]
            )
            columns.append(padded if to_params is None else padded @ to_params)
        for level, attributes in zip(network.levels, columns[1:], strict=False):
            level.attributes = attributes
        return network, columns

    def _leaf_design(self, columns: Array) -> Design:
        lowest = self.spec.coefficients_of(0)
        return Design(
            columns[:, lowest],
            np.zeros(len(columns), np.intp),
            Layout(lowest[:, None], len(self.spec.names)),
        )

    def _step_likelihoods(
        self, heights: list[int | None], to_params: Array | None = None
    ) -> list[Likelihood]:
        """Each step's own likelihood, or their sum for None, as functions of all the parameters.

        ``to_params`` gives these from the working parameters that the likelihoods then take.
        """
        blocks: list[list[NetworkBlock]] = [[] for _ in heights]
        for part in self.sample.blocks():
            network, columns = self._lay_out(part, to_params)
            design = self._leaf_design(columns[0])
            offset = network.to_leaves(part.design.offset)
            for own, height in zip(blocks, heights, strict=True):
                own.append(NetworkBlock(network, design, part.weighted_outcome, offset, height))
        return [BlockSum(own) for own in blocks]

    def step_sample(self, height: int, params: Array) -> Sample:
        """One step's logit: a choice set for each chosen node, given the steps below."""
        sample = self.sample
        network, columns = self._lay_out(sample)
        level, own = network.levels[height], np.flatnonzero(self.spec.step == height)
        values, chosen = columns[height], network.to_leaves(sample.observed)
        for lower in network.levels[:height]:
            chosen = lower.total(chosen)
        leaves = first_leaves(network)[height]
        alt, labels = network.to_leaves(sample.sets.alt), sample.alternatives
        offset = network.to_leaves(sample.design.offset)
        if height:
            alt = network.topology.ancestors[height - 1][network.leaf[leaves]]
            labels = tuple(
                key[1][1] for key in node_keys(self.spec.errors.padded, self.spec.alternatives)
            )
            slots = network.topology.slot[alt]
            inclusive = network.upward(columns[0] @ params + offset, params)[height - 1].inclusive
            values = values.copy()
            values[slots >= 0, slots[slots >= 0]] = inclusive[slots >= 0]
        values, layout = values[:, own], Layout.all_generic(len(own), len(labels))
        if sample.layout.has_offset and not height:
            values = np.column_stack([values, offset])
            layout = Layout(np.vstack([layout.slots, np.full(len(labels), -1)]), len(own), True)
        by_node = sample.take(level.case)
        every_node = by_node.with_values(
            values,
            sets=ChoiceSets(offsets_of(np.bincount(level.parent)), alt),
            layout=layout,
            alternatives=labels,
            source=network.to_leaves(sample.source)[leaves],
            outcome=chosen,
        )
        return every_node.take(np.flatnonzero(level.total(chosen)))
