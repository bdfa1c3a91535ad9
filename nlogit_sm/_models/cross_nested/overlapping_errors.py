"""Overlapping nests: the cross-nested and the paired combinatorial logit.

An alternative has a leaf in each of its nests, with utility V + log(alpha). The kernel sees each
estimated log(alpha) as one more coefficient, and the chain rule does the rest.
"""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._data.nests import Nest, complete, groups_of, read_nests
from ..._data.sample import Sample
from ..._formula.design_info import DesignInfo
from ..._messages import check_flag, check_limit, check_parameters, listing, quote, unknown
from ..._numerics import dual
from ..._numerics.arrays import Array, sum_by
from ..._numerics.choice_sets import BLOCK_ROWS
from ..._numerics.design_matrix import Design
from ..._numerics.dual import Quantity
from ..._numerics.likelihood import BlockSum, Likelihood, Reparameterised
from ..._numerics.network import Network, Topology
from ..._numerics.network_likelihood import NetworkBlock, weighted_gradient
from ..._numerics.newton import SearchResult
from ..._numerics.restrictions import Restrictions
from ..._parts.errors import Errors, NestParameter, Probabilities, ProbabilitiesAt
from ..._parts.lambdas import SECTION, lambda_parameter
from ..._parts.logit_errors import centred, is_logit
from ..._parts.part import Parameter
from ...exceptions import IdentificationError, SpecificationError
from ..nested.nested_errors import Nested, NestedErrors

# log(0) has no derivative, so an estimated allocation stops here.
_LEAST_ALLOCATION = 1e-6

# With overlapping nests the likelihood often peaks at lambda = 0, where it has no derivatives.
_LEAST_LAMBDA = 0.01

_MOST_PAIRED, _MOST_MATCHINGS = 100, 10_000

# A peak is taken to be the only one if its standard errors are all below this.
_SHARP, _RIVALS = 0.05, 16


class CrossNested(NestedErrors):
    levels = ("choice", "branch")
    _section = "Nest parameters (z tests lambda = 1, and alpha = 0)"

    def __init__(
        self,
        design_info: DesignInfo,
        nests: Any,
        allocation: Any = None,
        shared_lambda: bool = False,
    ) -> None:
        self._labels = design_info.alternatives
        self._root = complete(
            read_nests(nests, design_info.named, overlap=True, flat=True), self._labels
        )
        if len(self._root.members) == 1:
            raise IdentificationError(
                f"Nest {quote(self._root.members[0].name)} holds every alternative, so its lambda "
                "cannot be identified. Add another nest, or use MultinomialLogit."
            )
        self._arrange(read_allocation(allocation, self._root, design_info.named), shared_lambda)

    def _arrange(self, fixed: Mapping[tuple[Any, Any], float], shared_lambda: bool) -> None:
        self._shared = check_flag("shared_lambda", shared_lambda)
        nests = [m if isinstance(m, Nest) else Nest(None, (m,)) for m in self._root.members]
        nests = [
            n._replace(members=tuple(a for a in n.members if fixed.get((a, n.name)) != 0))
            for n in nests
        ]
        self._nests = nests = [nest for nest in nests if nest.members]
        self.nests, self._slot = list[NestParameter](), np.full(len(nests), -1)
        self.parameters = own = list[Parameter]()
        for i, nest in enumerate(nests):
            if len(nest.members) > 1:
                if not (self._shared and own):
                    name = "lambda" if self._shared else f"lambda:{nest.name}"
                    own.append(lambda_parameter(name, _LEAST_LAMBDA, self._section))
                self._slot[i] = len(own) - 1
                self.nests.append(NestParameter(nest.name, len(own) - 1, has_pairs=False))
        self._n_lambdas = len(own)
        self._leaves = [(label, i) for i, nest in enumerate(nests) for label in nest.members]
        share = np.array([fixed.get((label, nests[i].name), np.nan) for label, i in self._leaves])
        self._splits = []  # an alternative's estimated leaves, their total, and their first slot
        for label in self._labels:
            leaves = np.flatnonzero([pair[0] == label for pair in self._leaves])
            free, left = leaves[np.isnan(share[leaves])], 1 - np.nansum(share[leaves])
            if left < -1e-9 or (left > 1e-9) != bool(len(free)):
                raise SpecificationError(
                    f"The allocations of {quote(label)} must sum to 1, with something left for "
                    f"any nest that is not given, but those given sum to {1 - left:g}."
                )
            if len(free) == 1:
                share[free] = left
            elif len(free):
                self._splits.append((free, left, len(own)))
                for leaf in free[:-1]:
                    name = f"alpha:{label}:{nests[self._leaves[leaf][1]].name}"
                    own.append(Parameter(name, left / len(free), section=self._section))
        check_parameters(len(own))
        self._estimated = np.flatnonzero(np.isnan(share))
        self._log_fixed = np.log(np.nan_to_num(share, nan=1.0))
        rows, offset = np.zeros((len(share), len(own))), np.zeros(len(share))
        for free, left, first in self._splits:
            slots = first + np.arange(len(free) - 1)
            rows[free[:-1], slots], rows[free[-1], slots], offset[free[-1]] = 1.0, -1.0, left
        self._allocations = LogAllocations(rows[self._estimated], offset[self._estimated])
        self.block_rows = BLOCK_ROWS * len(self._labels) // len(self._leaves)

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

    def exact_likelihood(self, sample: Sample) -> Likelihood:
        size, (topology, copied) = sample.layout.n_coefficients, self._topology(sample)
        own = np.full(len(self._leaves), -1)
        own[self._estimated] = size + len(self.parameters) + np.arange(len(self._estimated))
        slots = np.vstack([own[copied], sample.layout.slots[:, topology.leaf_alt]])
        layout, blocks = replace(sample.layout, slots=slots), []
        for part in map(sample.take, sample.sets.blocks(self.block_rows)):
            network = Network(part.sets, topology.after(size))
            values = np.column_stack(
                [np.ones(len(network.leaf)), network.to_leaves(centred(part).values)]
            )
            design, offset = Design(values, network.leaf, layout), self._log_fixed[copied]
            blocks.append(
                NetworkBlock(network, design, part.weighted_outcome, offset[network.leaf])
            )
        rows = np.pad(self._allocations.rows, ((0, 0), (size, 0)))
        return Reparameterised(BlockSum(blocks), replace(self._allocations, rows=rows))

    def shares(self, params: Quantity) -> Quantity:
        """The allocation of each fitted leaf, and then 1 for a new alternative on its own."""
        fixed, rows = np.exp(np.append(self._log_fixed, 0.0)), self.share_slopes
        fixed[self._estimated] = self._allocations.offset
        return dual.times(rows, params) + fixed

    @cached_property
    def share_slopes(self) -> Array:
        rows = np.zeros((len(self._leaves) + 1, len(self.parameters)))
        rows[self._estimated] = self._allocations.rows
        return rows

    def on(self, sample: Sample) -> ProbabilitiesAt:
        topology, copied = self._topology(sample)
        network = Network(sample.sets, topology)
        return partial(_OverlapProbabilities, self, network, copied[network.leaf], sample)

    def null_caveat(self, removed: Sequence[Parameter]) -> str:
        text = "Allocations are not identified under the MNL, so the p-value is approximate."
        return text if self._splits else ""

    def contains(self, other: Errors) -> bool:
        if isinstance(other, CrossNested):
            same_nests = sorted(map(_key, self._nests)) == sorted(map(_key, other._nests))
            fewer_lambdas = other._n_lambdas <= 1 or not self._shared
            return same_nests and fewer_lambdas and self._fixed_shares() <= other._fixed_shares()
        if isinstance(other, Nested) and len(other.levels) == 2 and other.normalization == "RU2":
            return is_logit(other) or self._can_become(other)
        return is_logit(other)

    def _fixed_shares(self) -> set[tuple[Any, ...]]:
        return {
            (label, tuple(_key(self._nests[nest])), round(self._log_fixed[leaf], 9))
            for leaf, (label, nest) in enumerate(self._leaves)
            if leaf not in self._estimated
        }

    def _can_become(self, tree: Nested) -> bool:
        """Whether each of the tree's nests can have one of these to itself, with whole members."""
        theirs = list(tree.nest_sets())
        loose = set(self._labels).difference(*theirs)
        if self._shared and len(tree.parameters) > 1:
            return False
        homes = [[i for i, n in enumerate(self._nests) if s <= set(n.members)] for s in theirs]
        for chosen in itertools.islice(itertools.product(*homes), _MOST_MATCHINGS):
            if len(set(chosen)) < len(chosen):
                continue
            spare = [i for i in range(len(self._nests)) if i not in chosen]
            if self._shared:  # a spare nest has the lambda too, so it can hold only one of them
                spare = [i for i in spare if len(loose.intersection(self._nests[i].members)) < 2]
            allowed = dict.fromkeys(loose, spare)
            allowed.update(
                {a: [i] for members, i in zip(theirs, chosen, strict=True) for a in members}
            )
            if all(self._can_lie_within(label, nests) for label, nests in allowed.items()):
                return True
        return False

    def _can_lie_within(self, label: Any, nests: list[int]) -> bool:
        leaves = [
            (leaf, nest in nests) for leaf, (a, nest) in enumerate(self._leaves) if a == label
        ]
        free = [is_inside for leaf, is_inside in leaves if leaf in self._estimated]
        fixed = [is_inside for leaf, is_inside in leaves if leaf not in self._estimated]
        return all(fixed) and (any(free) or not free)

    def limits(self) -> Restrictions:
        rows, offset = self._allocations.rows, self._allocations.offset
        shares = replace(
            Restrictions.none(len(self.parameters)), above=rows, floor=_LEAST_ALLOCATION - offset
        )
        return shares + super().limits()

    def starts(self) -> Iterator[tuple[float, Array]]:
        # At lambda = 1 the allocations have no effect, so the search starts below it.
        for lam in (0.7, 0.35, 1.5):
            point = [
                lam if parameter.is_scale else parameter.start for parameter in self.parameters
            ]
            yield np.sqrt(min(lam, 1)), np.array(point)

    def rival_starts(
        self, found: SearchResult, own: slice, has_constants: bool
    ) -> Iterator[tuple[float, Array]]:
        """Peaks differ in which nest is tight and which holds a shared member, so try many ways."""
        if not self.parameters or self._is_sharp(found, own):
            return
        rng = np.random.default_rng(0)
        spread = np.geomspace(0.05, 5, _RIVALS)
        for lambdas in np.array([rng.permutation(spread) for _ in range(self._n_lambdas)]).T:
            shares = [
                left * (0.9 * rng.dirichlet(np.full(len(free), 0.4)) + 0.1 / len(free))[:-1]
                for free, left, _ in self._splits
            ]
            yield min(np.sqrt(np.median(lambdas)), 1.0), np.concatenate([lambdas, *shares])

    def _is_sharp(self, found: SearchResult, own: slice) -> bool:
        if not found.converged or found.active.any() or found.params[own].max() > 1:
            return False
        variances = np.diag(np.linalg.pinv(-found.evaluation.hessian))[own]
        return bool((np.abs(variances) < _SHARP**2).all())

    def _ordinary_point(self, rng: np.random.Generator) -> Array:
        even = np.array([parameter.start for parameter in self.parameters[self._n_lambdas :]])
        return np.append(
            rng.uniform(0.3, 0.7, self._n_lambdas), even * rng.uniform(0.1, 1, len(even))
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


def _key(nest: Nest) -> list[str]:
    return sorted(map(str, nest.members))


class PairedCombinatorial(CrossNested):
    _section = SECTION

    def __init__(self, design_info: DesignInfo, shared_lambda: bool = False) -> None:
        self._labels = labels = design_info.alternatives
        if len(labels) < 3:
            raise IdentificationError(
                "With two alternatives the one pair holds everything. Use MultinomialLogit."
            )
        remedy = "Use CrossNestedLogit with the nests that matter."
        check_limit("alternatives in pairs", len(labels), _MOST_PAIRED, remedy)
        self._root = Nest(
            None, tuple(Nest(f"{a}:{b}", (a, b)) for a, b in itertools.combinations(labels, 2))
        )
        fixed = {
            (label, pair.name): 1 / (len(labels) - 1)
            for pair in self._root.members
            for label in pair.members
        }
        self._arrange(fixed, shared_lambda)

    def describe(self) -> list[tuple[str, str]]:
        return [("Nests", "every pair of alternatives, with equal allocations")]


class _OverlapProbabilities(Probabilities):
    """``copied`` is the fitted leaf whose allocation each leaf has."""

    def __init__(
        self,
        errors: CrossNested,
        network: Network,
        copied: Array,
        sample: Sample,
        utility: Quantity,
        params: Quantity,
    ) -> None:
        super().__init__(sample, utility, params)
        self._errors, self._network, self._copied = errors, network, copied
        self._allocations = errors.shares(params)
        is_outside = np.where(dual.value_of(self._allocations) < 0, np.nan, 0.0)
        offset = dual.as_column((dual.log(self._allocations) + is_outside)[copied])
        self._shares = network.upward(network.to_leaves(utility) + offset, params)
        self._log_prob, self._part = network.row_log_prob(self._shares)

    @property
    def log_prob(self) -> Quantity:
        return self._log_prob

    def log_prob_of_nest(self, level: int) -> Quantity:
        """That one of the alternative's nests is chosen."""
        network = self._network
        nests = dual.log(network.to_rows(network.levels[0].spread(self._shares[1].q)))
        return nests if level == 1 else 0 * nests

    def logsum(self) -> Quantity:
        return self._shares[-1].inclusive

    def inclusive(self) -> Quantity:
        raise SpecificationError(
            "With overlapping nests a row has no single inclusive value. Use which='logsum'."
        )

    def slope(self, change: Quantity, direction: Array, level: int = 0) -> Quantity:
        network = self._network
        slopes = network.slopes(self._shares, network.to_leaves(change))
        return network.to_rows(self._part * sum(slopes[level:], 0 * slopes[0]))

    def gradient(self, weight: Array) -> tuple[Array, Array]:
        network, n_cases = self._network, self.sample.sets.n_cases
        by_leaf, by_parameter = weighted_gradient(
            network, self._shares, network.to_leaves(weight) * self._part, len(self.params)
        )
        slopes = (
            self._errors.share_slopes
            / np.maximum(dual.value_of(self._allocations), 1e-300)[:, None]
        )
        for i in np.flatnonzero(slopes.any(axis=0)):
            by_parameter[:, i] += sum_by(
                by_leaf, network.leaf_case, n_cases, slopes[self._copied, i]
            )
        return network.to_rows(by_leaf), by_parameter


@dataclass(frozen=True, eq=False)
class LogAllocations:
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


def read_allocation(given: Any, root: Nest, known: list[Any]) -> dict[tuple[Any, Any], float]:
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
        is_pair = isinstance(key, tuple) and len(key) == 2
        if not (is_pair and isinstance(share, numbers.Real) and 0 <= float(share) <= 1):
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
