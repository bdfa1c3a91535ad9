"""The nested logit, by full-information maximum likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.nests import complete, read_nests
from .._data.sample import Sample
from .._estimation.collinearity import Conditioning
from .._estimation.estimate import Estimate
from .._estimation.logit import tree_likelihood
from .._estimation.newton import SearchResult
from .._formula.design_info import DesignInfo
from .._kernels.arrays import Array
from .._kernels.likelihood import Likelihood
from .._messages import Note, check_flag, check_option, quote
from ..exceptions import IdentificationError, SpecificationError
from .base import Family, Predictor
from .lambdas import LambdaFamily, NestParameter
from .tree import Tree, TreePredictor, grow, level_names

_PROBED_ROWS, _FURTHEST_ORIGIN = 3_000, 300.0


def read_tree(nests: Any, design_info: DesignInfo) -> Tree:
    root = complete(read_nests(nests, design_info.named), design_info.alternatives)
    if len(root.members) == 1:
        raise IdentificationError(
            f"Nest {quote(root.members[0].name)} holds every alternative, so its lambda only "
            "rescales utility and cannot be identified. Leave some alternatives out of it, or "
            "use MultinomialLogit."
        )
    return Tree(root, design_info.alternatives)


class Nested(LambdaFamily):
    title = "Nested logit"

    def __init__(
        self,
        design_info: DesignInfo,
        *,
        nests: Any,
        normalization: str = "RU2",
        shared_lambda: bool = False,
    ) -> None:
        super().__init__(design_info)
        self.normalization = check_option("normalization", normalization, ("RU2", "RU1"))
        self._normalised = self.normalization == "RU2"
        self.relative_lambdas = not self._normalised
        self.shared_lambda = check_flag("shared_lambda", shared_lambda)
        self.tree = read_tree(nests, design_info)
        self.levels = level_names(self.tree.depth)
        self._slots: dict[Any, int] = {}
        self.nest_parameters = []
        above: dict[Any, tuple[Any, int]] = {None: (None, -1)}
        for nest, parent in self.tree.root.walk():
            above[nest.name] = above[parent.name]
            if self._normalised and len(nest.members) == 1:
                continue
            if not (self.shared_lambda and self.extras):
                self.extras.append("lambda" if self.shared_lambda else f"lambda:{nest.name}")
            slot = self._slots[nest.name] = len(self.names) - 1
            # An RU1 lambda is already relative to its parent's.
            name, ceiling = above[parent.name]
            self.nest_parameters.append(
                NestParameter(
                    nest.name,
                    slot,
                    name,
                    ceiling if self._normalised else -1,
                    len(nest.members) == 1,
                )
            )
            above[nest.name] = nest.name, slot

    def condition(self, sample: Sample) -> Conditioning:
        conditioning = super().condition(sample)
        if not self.tree.topology(self._slots, self._normalised).level_cancels:
            layout, few = sample.layout, sample.thinned(_PROBED_ROWS)
            level = np.abs(few.values.mean(axis=0))[layout.generic]
            if (far := level * conditioning.units[layout.generic_slots] > _FURTHEST_ORIGIN).any():
                name = self.coefficients[layout.generic_slots[far.argmax()]]
                raise SpecificationError(
                    f"Under RU1 the level of {quote(name)} does not cancel, and its offset is too "
                    f"large against its spread to estimate with. Write center({name}), or use RU2."
                )
        return conditioning

    def likelihood(self, sample: Sample, units: Array) -> Likelihood:
        return tree_likelihood(sample, self.tree.topology(self._slots, self._normalised))

    def predictor(self, sample: Sample) -> Predictor:
        root, fixed = grow(self.tree.root, sample, self._slots)
        if fixed and not self._normalised:
            raise SpecificationError("A new nest with its own 'lambda' needs a fit under RU2.")
        tree = Tree(root, sample.alternatives) if sample.additions else self.tree
        return TreePredictor(sample, tree, tree.topology(self._slots, self._normalised, fixed))

    def contains(self, other: Family) -> bool:
        if not isinstance(other, Nested) or not other.extras:
            return not other.extras
        same_scale = self.normalization == other.normalization or other._is_both_forms
        fewer_lambdas = other.shared_lambda or not self.shared_lambda
        mine, theirs = self.nest_sets(), other.nest_sets()
        return (
            same_scale
            and fewer_lambdas
            and (theirs == mine if self.shared_lambda else theirs <= mine)
        )

    @property
    def _is_both_forms(self) -> bool:
        """With one lambda over every alternative, RU1 and RU2 differ only in scale."""
        covered = set().union(*self.nest_sets()) == set(self.alternatives)
        return len(self.extras) == 1 and self.tree.depth == 2 and covered

    def nest_sets(self) -> set[frozenset[Any]]:
        """The alternatives of each nest that has a lambda."""
        return {
            frozenset(n.alternatives()) for n, _ in self.tree.root.walk() if n.name in self._slots
        }

    def starts(self, logit: Array, sample: Sample, units: Array) -> Iterator[Array]:
        yield from super().starts(logit, sample, units)
        # A lambda that runs off to infinity may have its maximum on the other side.
        yield np.append(logit, np.full(len(self.extras), -2.0))

    def rival_starts(self, first: Array, found: SearchResult, units: Array) -> Iterator[Array]:
        """Without constants a lambda can act as its nest's, which makes a second peak."""
        size = len(self.coefficients)
        if self.extras and (not self.has_constants or (found.params[size:] <= 0).any()):
            for lam in (0.4, 8.0):
                yield np.append(first[:size] * min(lam, 1.0), np.full(len(self.extras), lam))

    def review(self, estimate: Estimate, sample: Sample) -> list[Note]:
        notes = super().review(estimate, sample)
        if self.shared_lambda and self._normalised and self.tree.depth > 2:
            text = "With one lambda under RU2, a nest inside another has no effect of its own."
            notes.append(Note(text))
        return notes

    def describe(self) -> list[tuple[str, str]]:
        return [("Normalisation", self.normalization), ("Tree", self.tree.root.describe())]
