"""Errors that are correlated within the nests of a tree."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._data.nests import complete, read_nests
from .._data.sample import Sample
from .._estimation.logit import tree_likelihood
from .._estimation.newton import SearchResult
from .._formula.design_info import DesignInfo
from .._kernels.arrays import Array
from .._kernels.likelihood import Likelihood
from .._messages import Note, check_flag, check_option, quote
from ..exceptions import IdentificationError, SpecificationError
from .errors import Errors, NestParameter, ProbabilitiesAt
from .lambdas import NestedErrors, lambda_parameter
from .logit import is_logit
from .tree import Tree, grow, level_names
from .tree_probabilities import tree_probabilities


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

    def review(
        self, params: Array, converged: bool, sample: Sample, utility: Callable[[Sample], Array]
    ) -> list[Note]:
        notes = super().review(params, converged, sample, utility)
        if self.shared_lambda and not self.relative_lambdas and self._tree.depth > 2:
            text = "With one lambda under RU2, a nest inside another has no effect of its own."
            notes.append(Note(text))
        return notes

    def describe(self) -> list[tuple[str, str]]:
        return [("Normalisation", self.normalization), ("Tree", self.root.describe())]
