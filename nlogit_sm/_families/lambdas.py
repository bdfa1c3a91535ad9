"""What the models with nest parameters share: their checks and their table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

from .._data.sample import Sample
from .._estimation.estimate import Estimate
from .._estimation.restrictions import Restrictions, free_directions
from .._kernels.arrays import Array
from .._messages import Note, listing, quote
from ..exceptions import IdentificationError
from .base import Family

_ROUNDING = 1e-9
_PROBED_ROWS = 3_000


class NestParameter(NamedTuple):
    """A nest's lambda, and the parent's that it may not exceed (-1 for the root's, which is 1)."""

    nest: Any
    slot: int
    parent: Any = None
    parent_slot: int = -1
    is_degenerate: bool = False

    def agrees_with_utility_maximisation(self, params: Array) -> bool:
        ceiling = 1.0 if self.parent_slot < 0 else min(1.0, params[self.parent_slot])
        return bool(0 < params[self.slot] <= ceiling + _ROUNDING)


class LambdaFamily(Family):
    extras_title = "Nest parameters (z tests lambda = 1)"
    nest_parameters: list[NestParameter]
    overlapping = False
    relative_lambdas = False  # whether each lambda is a ratio to its parent's

    def lambda_on_root_scale(self, nest: NestParameter, params: Array) -> float:
        """The lambda that sets the correlation of errors in the nest."""
        parents = [other for other in self.nest_parameters if other.nest == nest.parent]
        above = (
            self.lambda_on_root_scale(parents[0], params)
            if parents and self.relative_lambdas
            else 1.0
        )
        return float(params[nest.slot]) * above

    def starts(self, logit: Array, sample: Sample, units: Array) -> Iterator[Array]:
        # Scaling the coefficients with lambda keeps the choice within each nest as it was.
        for lam in (1.0, 0.4, 3.0):
            yield np.append(logit * min(lam, 1.0), np.full(len(self.extras), lam))

    def check_identified(
        self, sample: Sample, units: Array, start: Array, restrictions: Restrictions
    ) -> list[Note]:
        """The expected information must have full rank at a point that is in no way special."""
        basis = free_directions(restrictions.equal * units)
        if not basis[len(self.coefficients) :].any():
            return []
        sample = sample.weighted_cases()
        thinned = sample.thinned(max(_PROBED_ROWS, 30 * len(units)))
        rng = np.random.default_rng(0)
        for part in (thinned, thinned, sample):
            point = self._ordinary_point(units, rng)
            expected = replace(part, outcome=np.exp(self.log_prob(point, part)))
            hessian = self.likelihood(expected, units).evaluate(point, 2).hessian
            information = -basis.T @ (hessian * units * units[:, None]) @ basis
            scale = np.sqrt(np.maximum(np.diag(information), 1e-6 * np.diag(information).max()))
            eigenvalues, vectors = np.linalg.eigh(information / scale / scale[:, None])
            if not (flat := eigenvalues < 1e-10).any():
                return self.doubt_functional_form(sample)
        involved = np.abs(basis @ vectors[:, flat]).max(axis=1) > 1e-3
        extras = [
            name
            for name, hit in zip(self.names, involved, strict=True)
            if hit and name in self.extras
        ]
        if not extras:
            return []
        raise IdentificationError(
            f"{listing(extras, 8)} cannot be identified: other values fit exactly as well. A "
            "lambda needs cases that offer two members of its nest and something outside it, and "
            "a variable that moves the nest's members apart from case to case. Add such a "
            "variable, change the nests, or fix one value with "
            f"fit_constrained({quote(extras[-1] + ' = 1')})."
        )

    def _ordinary_point(self, units: Array, rng: np.random.Generator) -> Array:
        size = len(self.coefficients)
        coefficients = rng.uniform(0.5, 1, size) * rng.choice([-1, 1], size) / np.sqrt(max(size, 1))
        return np.append(coefficients * units[:size], self._ordinary_extras(rng))

    def _ordinary_extras(self, rng: np.random.Generator) -> Array:
        return rng.uniform(0.6, 0.9, len(self.extras))

    def doubt_functional_form(self, sample: Sample) -> list[Note]:
        sample = sample.thinned(_PROBED_ROWS)
        if (sample.sets.sizes < len(sample.alternatives)).any() or _has_attribute(sample):
            return []
        text = (
            "No variable differs between the alternatives of a case, so lambda is identified by "
            "functional form alone and says little about substitution. Add an attribute of the "
            "alternatives, such as a price, or use MultinomialLogit."
        )
        return [Note(text, SpecificationWarning)]

    def review(self, estimate: Estimate, sample: Sample) -> list[Note]:
        params, faults = estimate.params, dict[int, str]()
        for nest in self.nest_parameters:
            if nest.agrees_with_utility_maximisation(params):
                continue
            fault = f"{self.names[nest.slot]} = {params[nest.slot]:.4g} is "
            if not 0 < params[nest.slot] <= 1 + _ROUNDING:
                faults[nest.slot] = fault + "outside (0, 1]"
            elif 0 < params[nest.parent_slot] < params[nest.slot]:
                faults[nest.slot] = (
                    fault
                    + f"above its parent's ({quote(nest.parent)}, {params[nest.parent_slot]:.4g})"
                )
        if not faults:
            return []
        text = (
            f"{'; '.join(list(faults.values())[:8])}. The model then does not agree with utility "
            "maximisation for all values of the variables. Try other nests (search_nests), or "
            "bounds={'lambda': (0, 1)}."
        )
        if np.abs(params[list(faults)]).max() > 10:
            text += " A lambda this large is not credible: do not report this nesting."
        return [Note(text, EstimationWarning)]


def _has_attribute(sample: Sample) -> bool:
    """Whether some column is more than a case's value times a pattern over the alternatives."""
    full = sample.values.reshape(sample.sets.n_cases, len(sample.alternatives), -1)
    return any(np.linalg.matrix_rank(table - table[0]) > 1 for table in np.moveaxis(full, 2, 0))
