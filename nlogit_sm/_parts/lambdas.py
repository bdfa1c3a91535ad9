"""What the error structures with nest parameters share: their starts and their checks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

from .._data.sample import Sample
from .._estimation.restrictions import free_directions
from .._kernels.arrays import Array
from .._messages import Note, listing, quote
from .._types import Label
from ..exceptions import IdentificationError
from .errors import Errors, NestParameter
from .parameters import Parameter

_PROBED_ROWS = 3_000
SECTION = "Nest parameters (z tests lambda = 1)"


def lambda_parameter(name: str, lower: float = -np.inf, section: str = SECTION) -> Parameter:
    return Parameter(name, 1.0, 1.0, lower, is_scale=True, section=section)


class NestedErrors(Errors):
    def _parameter_of(self, name: Label) -> NestParameter | None:
        return next((nest for nest in self.nests if nest.nest == name), None)

    def starts(self) -> Iterator[tuple[float, Array]]:
        # Scaling the coefficients with lambda keeps the choice within each nest as it was.
        for lam in (1.0, 0.4, 3.0):
            yield min(lam, 1.0), np.full(len(self.parameters), lam)

    def check_identified(
        self, sample: Sample, sizes: Array, held: Array, names: list[str]
    ) -> list[Note]:
        """The expected information must have full rank at a point that is in no way special."""
        basis, size = free_directions(held * sizes), sample.layout.n_coefficients
        if not basis[size:].any():
            return []
        sample = sample.weighted_cases()
        thinned = sample.thinned(max(_PROBED_ROWS, 30 * len(sizes)))
        rng = np.random.default_rng(0)
        for part in (thinned, thinned, sample):
            signed = rng.uniform(0.5, 1, size) * rng.choice([-1, 1], size) / np.sqrt(max(size, 1))
            point = np.append(signed * sizes[:size], self._ordinary_point(rng))
            prob = self.on(part)(part.design.utility(point)[:, None], point[size:]).prob
            likelihood = self.exact_likelihood(replace(part, outcome=prob[:, 0], correction=None))
            assert likelihood is not None
            hessian = likelihood.evaluate(point, 2).hessian
            information = -basis.T @ (hessian * sizes * sizes[:, None]) @ basis
            scale = np.sqrt(np.maximum(np.diag(information), 1e-6 * np.diag(information).max()))
            eigenvalues, vectors = np.linalg.eigh(information / scale / scale[:, None])
            if not (flat := eigenvalues < 1e-10).any():
                return functional_form_note(sample)
        involved = np.abs(basis @ vectors[:, flat]).max(axis=1) > 1e-3
        if not (own := [n for n, hit in zip(names[size:], involved[size:], strict=True) if hit]):
            return []
        raise IdentificationError(
            f"{listing(own, 8)} cannot be identified: other values fit exactly as well. A "
            "lambda needs cases that offer two members of its nest and something outside it, and "
            "a variable that moves the nest's members apart from case to case. Add such a "
            "variable, change the nests, or fix one value with "
            f"fit_constrained({quote(own[-1] + ' = 1')})."
        )

    def _ordinary_point(self, rng: np.random.Generator) -> Array:
        return rng.uniform(0.6, 0.9, len(self.parameters))

    def review(
        self, params: Array, converged: bool, sample: Sample, utility: Callable[[Sample], Array]
    ) -> list[Note]:
        faults = dict[int, str]()
        for nest in self.nests:
            if nest.agrees_with_utility_maximisation(params):
                continue
            fault = f"{self.names[nest.slot]} = {params[nest.slot]:.4g} is "
            if not nest._replace(parent_slot=-1).agrees_with_utility_maximisation(params):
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


def functional_form_note(sample: Sample) -> list[Note]:
    sample = sample.thinned(_PROBED_ROWS)
    is_full = (sample.sets.sizes == len(sample.alternatives)).all() and not sample.sets.has_repeats
    if not is_full or _has_attribute(sample):
        return []
    text = (
        "No variable differs between the alternatives of a case, so lambda is identified by "
        "functional form alone and says little about substitution. Add an attribute of the "
        "alternatives, such as a price, or use MultinomialLogit."
    )
    return [Note(text, SpecificationWarning)]


def _has_attribute(sample: Sample) -> bool:
    """Whether some column is more than a case's value times a pattern over the alternatives."""
    full = sample.values.reshape(sample.sets.n_cases, len(sample.alternatives), -1)
    return any(np.linalg.matrix_rank(table - table[0]) > 1 for table in np.moveaxis(full, 2, 0))
