"""Overlapping nests: the cross-nested and the paired combinatorial logit.

An alternative has a leaf in each of its nests, with utility V + log(alpha). The kernel sees each
estimated log(alpha) as one more coefficient, and the chain rule does the rest.
"""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.nests import Nest, complete, groups_of, read_nests
from .._data.sample import Sample
from .._estimation.logit import centred_values
from .._estimation.restrictions import Restrictions
from .._formula.design_info import DesignInfo
from .._kernels.arrays import Array
from .._kernels.design import Design, Layout
from .._kernels.likelihood import BlockSum, Likelihood, Reparameterised
from .._kernels.network import Network, Shares, Topology
from .._kernels.network_likelihood import NetworkBlock
from .._kernels.sets import BLOCK_ROWS
from .._limits import check_limit, check_parameters
from .._messages import check_flag, listing, quote, unknown
from ..exceptions import IdentificationError, SpecificationError
from .base import Family, Predictor
from .lambdas import LambdaFamily, NestParameter
from .nested import Nested

# log(0) has no derivative, so an estimated allocation stops here.
_LEAST_ALLOCATION = 1e-6
# With overlapping nests the likelihood often peaks at lambda = 0, where it has no derivatives.
_LEAST_LAMBDA = 0.01
_MOST_PAIRED = 100


@dataclass(frozen=True, eq=False)
class _LogAllocations:
    """Appends the logs of the estimated allocations, ``rows @ params + offset``."""

    rows: Array
    offset: Array

    def shares(self, params: Array) -> Array:
        return self.rows @ params + self.offset

    def __call__(self, params: Array) -> Array:
        shares = self.shares(params)
        return np.append(params, np.log(np.where(shares >= 0, np.maximum(shares, 1e-300), np.nan)))

    def jacobian(self, params: Array) -> Array:
        return np.vstack([np.eye(len(params)), self.rows / self.shares(params)[:, None]])

    def curvature(self, params: Array, gradient: Array) -> Array:
        return -(self.rows.T * gradient[len(params) :] / self.shares(params) ** 2) @ self.rows


class CrossNested(LambdaFamily):
    title = "Cross-nested logit"
    extras_title = "Nest parameters (z tests lambda = 1, and alpha = 0)"
    levels = ("choice", "branch")
    overlapping = True

    def __init__(
        self,
        design_info: DesignInfo,
        *,
        nests: Any,
        allocation: Any = None,
        shared_lambda: bool = False,
    ) -> None:
        super().__init__(design_info)
        self._root = complete(
            read_nests(nests, design_info.named, overlap=True, flat=True), self.alternatives
        )
        if len(self._root.members) == 1:
            raise IdentificationError(
                f"Nest {quote(self._root.members[0].name)} holds every alternative, so its lambda "
                "cannot be identified. Add another nest, or use MultinomialLogit."
            )
        fixed = _read_allocation(allocation, self._root, design_info.named)
        self._arrange(fixed, check_flag("shared_lambda", shared_lambda))

    def _arrange(self, fixed: Mapping[tuple[Any, Any], float], shared_lambda: bool) -> None:
        nests = [m if isinstance(m, Nest) else Nest(None, (m,)) for m in self._root.members]
        nests = [
            n._replace(members=tuple(a for a in n.members if fixed.get((a, n.name)) != 0))
            for n in nests
        ]
        self._nests = nests = [nest for nest in nests if nest.members]
        self.nest_parameters, self._slot = [], np.full(len(nests), -1)
        for i, nest in enumerate(nests):
            if len(nest.members) > 1:
                if not (shared_lambda and self.extras):
                    self.extras.append("lambda" if shared_lambda else f"lambda:{nest.name}")
                self._slot[i] = len(self.names) - 1
                self.nest_parameters.append(NestParameter(nest.name, len(self.names) - 1))
        self._n_lambdas = len(self.extras)
        self._leaves = [(label, i) for i, nest in enumerate(nests) for label in nest.members]
        share = np.array([fixed.get((label, nests[i].name), np.nan) for label, i in self._leaves])
        groups = []
        for label in self.alternatives:
            own = np.array(
                [leaf for leaf, pair in enumerate(self._leaves) if pair[0] == label], dtype=int
            )
            free, left = own[np.isnan(share[own])], 1 - np.nansum(share[own])
            if left < -1e-9 or (left > 1e-9) != bool(len(free)):
                raise SpecificationError(
                    f"The allocations of {quote(label)} must sum to 1, with something left for "
                    f"any nest that is not given, but those given sum to {1 - left:g}."
                )
            if len(free) == 1:
                share[free] = left
            elif len(free):
                groups.append((free, left, len(self.names)))
                self.extras += [
                    f"alpha:{label}:{nests[self._leaves[leaf][1]].name}" for leaf in free[:-1]
                ]
        check_parameters(len(self.names))
        self._estimated = np.flatnonzero(np.isnan(share))
        self._log_fixed = np.log(np.nan_to_num(share, nan=1.0))
        rows, offset = np.zeros((len(share), len(self.names))), np.zeros(len(share))
        self._even = np.zeros(len(self.names))
        for free, left, first in groups:
            slots = first + np.arange(len(free) - 1)
            rows[free[:-1], slots], rows[free[-1], slots], offset[free[-1]] = 1.0, -1.0, left
            self._even[slots] = left / len(free)
        self._even = self._even[len(self.coefficients) + self._n_lambdas :]
        self._allocations = _LogAllocations(rows[self._estimated], offset[self._estimated])

    def _topology(self, sample: Sample) -> tuple[Topology, Array]:
        """With the fitted leaf that each leaf copies, or -1 for a new alternative on its own."""
        code = {label: j for j, label in enumerate(sample.alternatives)}
        leaves = [(nest, code[label], leaf) for leaf, (label, nest) in enumerate(self._leaves)]
        names, slots = [nest.name for nest in self._nests], list(self._slot)
        for new in sample.additions:
            if new.lam is not None:
                raise SpecificationError(
                    "With overlapping nests a new alternative can only join fitted nests."
                )
            if new.nest is not None and new.nest not in names:
                raise SpecificationError(
                    unknown("nest", new.nest, [n for n in names if n is not None])
                )
            if new.nest is not None:
                leaves.append((names.index(new.nest), code[new.label], -1))
            elif new.like >= 0:
                leaves += [
                    (nest, code[new.label], leaf) for nest, alt, leaf in leaves if alt == new.like
                ]
            else:
                leaves.append((len(slots), code[new.label], -1))
                slots.append(-1)
        nest, alt, copied = np.array(sorted(leaves)).T
        return Topology(alt, nest[None], np.array(slots), np.ones(len(slots))), copied

    def likelihood(self, sample: Sample, units: Array) -> Likelihood:
        topology, copied = self._topology(sample)
        own = np.full(len(self._leaves), -1)
        own[self._estimated] = len(self.names) + np.arange(len(self._estimated))
        layout = Layout(
            np.vstack([sample.layout.slots[:, topology.leaf_alt], own[copied]]),
            sample.layout.n_coefficients,
        )
        blocks = []
        for cases in sample.sets.blocks(BLOCK_ROWS * len(self.alternatives) // len(self._leaves)):
            part = sample.take(cases)
            network = Network(part.sets, topology)
            values = np.column_stack(
                [network.to_leaves(centred_values(part)), np.ones(len(network.leaf))]
            )
            offset = self._log_fixed[copied][network.leaf]
            blocks.append(
                NetworkBlock(
                    network, Design(values, network.leaf, layout), part.weighted_outcome, offset
                )
            )
        return Reparameterised(BlockSum(blocks), self._allocations)

    def log_allocations(self, params: Array) -> Array:
        result = np.append(self._log_fixed, 0.0)
        result[self._estimated] = self._allocations(params)[len(params) :]
        return result

    def predictor(self, sample: Sample) -> Predictor:
        return _OverlapPredictor(sample, self, *self._topology(sample))

    @property
    def positive(self) -> Array:
        return np.arange(len(self.extras)) < self._n_lambdas

    @property
    def tested_against(self) -> Array:
        return self.positive * 1.0

    @property
    def logit_extras(self) -> Array:
        return np.where(self.positive, 1.0, np.nan)

    @property
    def null_caveat(self) -> str:
        return (
            "Allocations are not identified under the MNL, so the p-value is approximate."
            * bool(len(self._even))
        )

    def contains(self, other: Family) -> bool:
        if not isinstance(other, (Nested, CrossNested)) or (
            isinstance(other, Nested) and other.normalization == "RU1"
        ):
            return not other.extras
        return all(any(theirs <= mine for mine in self.nest_sets()) for theirs in other.nest_sets())

    def nest_sets(self) -> set[frozenset[Any]]:
        return {frozenset(nest.members) for nest in self._nests if len(nest.members) > 1}

    def limits(self) -> Restrictions:
        rows, offset = self._allocations.rows, self._allocations.offset
        shares = replace(
            Restrictions.none(len(self.names)), above=rows, floor=_LEAST_ALLOCATION - offset
        )
        return shares + self.box(_LEAST_LAMBDA)

    def starts(self, logit: Array, sample: Sample, units: Array) -> Iterator[Array]:
        # At lambda = 1 the allocations have no effect, so the search starts below it.
        for lam in (0.7, 0.35, 1.5):
            yield np.concatenate(
                [logit * np.sqrt(min(lam, 1)), np.full(self._n_lambdas, lam), self._even]
            )

    def _ordinary_extras(self, rng: np.random.Generator) -> Array:
        return np.append(
            rng.uniform(0.3, 0.7, self._n_lambdas),
            self._even * rng.uniform(0.1, 1, len(self._even)),
        )

    def describe(self) -> list[tuple[str, str]]:
        given = [
            f"{label} in {self._nests[nest].name} {np.exp(log_share):.4g}"
            for (label, nest), log_share in zip(self._leaves, self._log_fixed, strict=True)
            if log_share
        ]
        return [
            ("Nests", self._root.describe()),
            *([("Fixed allocations", ", ".join(given))] if given else []),
        ]


class PairedCombinatorial(CrossNested):
    title = "Paired combinatorial logit"
    extras_title = LambdaFamily.extras_title

    def __init__(self, design_info: DesignInfo, *, shared_lambda: bool = False) -> None:
        LambdaFamily.__init__(self, design_info)
        labels = self.alternatives
        if len(labels) < 3:
            raise IdentificationError(
                "With two alternatives the one pair holds everything. Use MultinomialLogit."
            )
        check_limit(
            "alternatives in pairs",
            len(labels),
            _MOST_PAIRED,
            "Use CrossNestedLogit with the nests that matter.",
        )
        self._root = Nest(
            None, tuple(Nest(f"{a}:{b}", (a, b)) for a, b in itertools.combinations(labels, 2))
        )
        fixed = {
            (label, pair.name): 1 / (len(labels) - 1)
            for pair in self._root.members
            for label in pair.members
        }
        self._arrange(fixed, check_flag("shared_lambda", shared_lambda))

    def describe(self) -> list[tuple[str, str]]:
        return [("Nests", "every pair of alternatives, with equal allocations")]


def _read_allocation(given: Any, root: Nest, known: list[Any]) -> dict[tuple[Any, Any], float]:
    """By (alternative, nest), from nested dicts in either order or ``{(alt, nest): share}``."""
    if given is None:
        return {}
    form = "allocation must look like {'train': {'existing': 0.5}}, with shares from 0 to 1."
    if not isinstance(given, Mapping):
        raise SpecificationError(form)
    shares = {}
    for key, value in given.items():
        if not isinstance(value, Mapping):
            shares[key] = value
        elif key not in known and key in groups_of(root):
            shares.update({(label, key): share for label, share in value.items()})
        else:
            shares.update({(key, nest): share for nest, share in value.items()})
    for key, share in shares.items():
        if not (
            isinstance(key, tuple)
            and len(key) == 2
            and isinstance(share, numbers.Real)
            and 0 <= float(share) <= 1
        ):
            raise SpecificationError(form)
        homes = [nest.name for nest, _ in root.walk() if key[0] in nest.members]
        if key[0] not in known:
            raise SpecificationError(
                f"In allocation: {unknown('alternative', key[0], known)} {form}"
            )
        if key[1] not in homes:
            raise SpecificationError(
                f"In allocation: {quote(key[0])} is not in the nest {quote(key[1])}, but in "
                f"{listing(homes) or 'none'}."
            )
    return shares


class _OverlapPredictor(Predictor):
    def __init__(
        self, sample: Sample, family: CrossNested, topology: Topology, copied: Array
    ) -> None:
        super().__init__(sample)
        self._family, self._network = family, Network(sample.sets, topology)
        self._copied = copied[self._network.leaf]

    def _upward(self, params: Array, values: Array) -> list[Shares]:
        utility = self._network.to_leaves(self.utility(params, values))
        return self._network.upward(
            utility + self._family.log_allocations(params)[self._copied], params
        )

    def log_prob(self, params: Array, values: Array) -> Array:
        return self._network.row_log_prob(self._upward(params, values))[0]

    def logsum(self, params: Array, values: Array) -> Array:
        return self._upward(params, values)[-1].inclusive

    def log_conditional(self, params: Array, values: Array) -> Array:
        """Given that one of the alternative's nests is chosen."""
        network, shares = self._network, self._upward(params, values)
        nests = network.to_rows(network.levels[0].spread(shares[1].q))
        return network.row_log_prob(shares)[0] - np.log(nests)

    def inclusive(self, params: Array, values: Array) -> Array:
        raise SpecificationError(
            "With overlapping nests a row has no single inclusive value. Use which='logsum'."
        )

    def slopes(self, params: Array, values: Array, directions: Iterable[Array]) -> Iterator[Array]:
        network, shares = self._network, self._upward(params, values)
        part = network.row_log_prob(shares)[1]
        for direction in directions:
            slopes = network.slopes(shares, network.to_leaves(self.utility(params, direction)))
            yield np.array([network.to_rows(part * level) for level in slopes])
