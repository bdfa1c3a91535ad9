"""A model's likelihood on one sample, in parameters that are well conditioned."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg

from .._data.sample import Sample
from .._numerics.arrays import Array
from .._numerics.likelihood import Likelihood, LinearMap, Regrouped, Reparameterised
from .._numerics.newton import Problem
from .._numerics.restrictions import Restrictions, free_directions
from .._parts.chain_rule import likelihood_of
from .._parts.identification import Conditioning
from .._parts.specification import Specification


class Surface:
    """The working parameters differ from the reported only if the design is ill-conditioned."""

    def __init__(
        self, spec: Specification, sample: Sample, conditioning: Conditioning | None = None
    ) -> None:
        self.spec, self.sample = spec, sample
        if conditioning is None:
            conditioning = spec.utility.condition(
                spec.logit_errors.stages(sample)[0], spec.mixing.varying()
            )
        self.conditioning = conditioning
        self.working_sample, self._owner = spec.mixing.choosers(conditioning.apply(sample))
        self._to_working = self._to_params = None
        if conditioning.matrix is not None:
            slots = np.flatnonzero(spec.locations >= 0)
            slots = slots[~np.isin(spec.locations[slots], spec.mixing.varying())]
            self._to_working = np.eye(len(spec.parameters))
            columns = spec.locations[slots]
            self._to_working[np.ix_(slots, slots)] = conditioning.matrix[np.ix_(columns, columns)]
            self._to_params = linalg.solve_triangular(
                self._to_working, np.eye(len(spec.parameters))
            )

    @cached_property
    def sizes(self) -> Array:
        return self.spec.sizes(self.spec.utility.sizes(self.conditioning, self.working_sample))

    def with_spec(self, spec: Specification) -> Surface:
        return Surface(spec, self.sample, self.conditioning)

    @cached_property
    def working_likelihood(self) -> Likelihood:
        likelihood = likelihood_of(self.spec, self.working_sample, self.sizes)
        return likelihood if self._owner is None else Regrouped(likelihood, self._owner)

    @cached_property
    def likelihood(self) -> Likelihood:
        """In the reported parameters."""
        if self._to_working is None:
            return self.working_likelihood
        return Reparameterised(self.working_likelihood, LinearMap(self._to_working))

    def to_params(self, working: Array) -> Array:
        return working if self._to_params is None else self._to_params @ working

    def to_working(self, params: Array) -> Array:
        return params if self._to_working is None else self._to_working @ params

    def reported_gradient(self, gradient: Array) -> Array:
        return gradient if self._to_working is None else gradient @ self._to_working

    def problem(self, restrictions: Restrictions, likelihood: Likelihood | None = None) -> Problem:
        restrictions = restrictions + self.spec.limits()
        if self._to_params is not None:
            restrictions = restrictions.through(self._to_params)
        return Problem(
            likelihood or self.working_likelihood, self.sizes, self.spec.is_scale, restrictions
        )

    def basis(self, held: Array) -> Array:
        """The working directions that keep ``held @ working`` as it is."""
        return self.sizes[:, None] * free_directions(held * self.sizes)

    def moves(self, directions: Array, threshold: float = 1e-9) -> Array:
        """Which reported parameters change along some of these working directions."""
        lengths = np.linalg.norm(directions / self.sizes[:, None], axis=0)
        sizes = self.sizes if self._to_params is None else np.abs(self._to_params) @ self.sizes
        return (np.abs(self.to_params(directions)) > threshold * sizes[:, None] * lengths).any(
            axis=1
        )
