"""Errors that are correlated within nests, with the starts and checks of their lambdas.

The probabilities are ``Network.upward`` in _numerics/network.py, on the tree that is built here.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._data.nests import complete, read_nests
from ..._data.sample import Sample
from ..._formula.design_info import DesignInfo
from ..._messages import Note, check_flag, check_option, listing, quote
from ..._numerics import dual
from ..._numerics.arrays import Array, in_basis
from ..._numerics.likelihood import Likelihood
from ..._numerics.newton import SearchResult, clear_root
from ..._numerics.restrictions import free_directions
from ..._parts.errors import CurvatureAt, Errors, NestParameter, ProbabilitiesAt
from ..._parts.lambdas import inconsistent_lambdas, lambda_parameter
from ..._parts.logit_errors import is_logit, tree_curvature, tree_likelihood
from ..._parts.tree import Tree, grow, level_names, tree_probabilities
from ..._types import Label
from ...exceptions import IdentificationError, SpecificationError

_PROBED_ROWS = 3_000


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
            likelihood = self.exact_likelihood(
                replace(part, outcome=dual.value_of(prob)[:, 0], correction=None)
            )
            assert likelihood is not None
            hessian = likelihood.evaluate(point, 2).hessian
            information = -in_basis(hessian * sizes * sizes[:, None], basis)
            scale = np.sqrt(np.maximum(np.diag(information), 1e-6 * np.diag(information).max()))
            if clear_root(information := information / scale / scale[:, None]) is not None:
                return functional_form_note(sample)
            eigenvalues, vectors = np.linalg.eigh(information)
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

    def review_values(self, params: Array) -> list[Note]:
        remedy = "Try other nests (search_nests), or bounds={'lambda': (0, 1)}."
        return inconsistent_lambdas(self, params, remedy)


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


def read_tree(nests: Any, design_info: DesignInfo) -> Tree:
    root = complete(read_nests(nests, design_info.named), design_info.alternatives)
    if len(root.members) == 1:
        raise IdentificationError(
            f"Nest {quote(root.members[0].name)} holds every alternative, so its lambda only "
            "rescales utility and cannot be identified. Leave some alternatives out of it, or "
            "use MultinomialLogit."
        )
    return Tree(root, design_info.alternatives)


class Nested(NestedErrors):
    def __init__(
        self,
        design_info: DesignInfo,
        nests: Any,
        normalization: str = "RU2",
        shared_lambda: bool = False,
    ) -> None:
        self.normalization = check_option("normalization", normalization, ("RU2", "RU1"))
        self.relative_lambdas = self.normalization == "RU1"
        self.shared_lambda = check_flag("shared_lambda", shared_lambda)
        self._tree = read_tree(nests, design_info)
        self.tree = self.root = self._tree.root
        self.levels = level_names(self._tree.depth)
        self._slots: dict[Any, int] = {}
        self.nests, self.parameters = list[NestParameter](), []
        above: dict[Any, tuple[Any, int]] = {None: (None, -1)}
        for nest, parent in self.root.walk():
            above[nest.name] = above[parent.name]
            if len(nest.members) == 1 and not self.relative_lambdas:
                continue
            if not (self.shared_lambda and self.parameters):
                name = "lambda" if self.shared_lambda else f"lambda:{nest.name}"
                self.parameters.append(lambda_parameter(name))
            slot = self._slots[nest.name] = len(self.parameters) - 1
            parent_name, ceiling = above[parent.name]
            own = NestParameter(nest.name, slot, parent_name, ceiling, len(nest.members) > 1)
            if self.relative_lambdas:
                own = own._replace(parent_slot=-1, ratio_to=self._parameter_of(parent_name))
            self.nests.append(own)
            above[nest.name] = nest.name, slot
        self._topology = self._tree.topology(self._slots, not self.relative_lambdas)
        self.level_cancels = self._topology.level_cancels

    def exact_likelihood(self, sample: Sample) -> Likelihood:
        return tree_likelihood(sample, self._topology.after(sample.layout.n_coefficients))

    def curvature_on(self, sample: Sample) -> CurvatureAt | None:
        return None if self.relative_lambdas else tree_curvature(sample, self._topology)

    def on(self, sample: Sample) -> ProbabilitiesAt:
        root, fixed = grow(self.root, sample, self._slots)
        if fixed and self.relative_lambdas:
            raise SpecificationError("A new nest with its own 'lambda' needs a fit under RU2.")
        tree = Tree(root, sample.alternatives) if sample.additions else self._tree
        topology = tree.topology(self._slots, not self.relative_lambdas, fixed)
        return tree_probabilities(sample, tree, topology)

    def contains(self, other: Errors) -> bool:
        if is_logit(other) or not isinstance(other, Nested):
            return is_logit(other)
        same_scale = self.normalization == other.normalization or other._is_both_forms
        mine, theirs = self.nest_sets(), other.nest_sets()
        if self.shared_lambda:
            return same_scale and len(other.parameters) == 1 and theirs == mine
        return same_scale and theirs <= mine

    @property
    def _is_both_forms(self) -> bool:
        """With one lambda over every alternative, RU1 and RU2 differ only in scale."""
        covered = set().union(*self.nest_sets()) == set(self.root.alternatives())
        return len(self.parameters) == 1 and self._tree.depth == 2 and covered

    def nest_sets(self) -> set[frozenset[Any]]:
        """The alternatives of each nest that has a lambda."""
        nests = (nest for nest, _ in self.root.walk() if nest.name in self._slots)
        return {frozenset(nest.alternatives()) for nest in nests}

    def starts(self) -> Iterator[tuple[float, Array]]:
        yield from super().starts()
        # A lambda that runs off to infinity may have its maximum on the other side.
        yield 1.0, np.full(len(self.parameters), -2.0)

    def rival_starts(
        self, found: SearchResult, own: slice, has_constants: bool
    ) -> Iterator[tuple[float, Array]]:
        """Without constants a lambda can act as its nest's, which makes a second peak."""
        if self.parameters and (not has_constants or (found.params[own] <= 0).any()):
            for lam in (0.4, 8.0):
                yield min(lam, 1.0), np.full(len(self.parameters), lam)

    def review_values(self, params: Array) -> list[Note]:
        notes = super().review_values(params)
        if self.shared_lambda and not self.relative_lambdas and self._tree.depth > 2:
            text = "With one lambda under RU2, a nest inside another has no effect of its own."
            notes.append(Note(text))
        return notes

    def describe(self) -> list[tuple[str, str]]:
        return [("Normalisation", self.normalization), ("Tree", self.root.describe())]
