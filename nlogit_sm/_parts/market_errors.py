"""The nested logit of a market: nests by row, an outside good, and utility from observed shares."""

from __future__ import annotations

import itertools
import operator
from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from .._data.labels import as_list
from .._data.sample import Sample
from .._formula.quality import ObservedShares
from .._messages import Note, check_flag, quote
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.choice_sets import ChoiceSets
from .._numerics.dual import Quantity
from .._numerics.network import Network, Shares, Topology
from ..exceptions import IdentificationError, SpecificationError
from .errors import Errors, NestParameter, Probabilities, ProbabilitiesAt
from .lambdas import inconsistent_lambdas, lambda_parameter
from .part import Derived, Plan
from .specification import Specification
from .tree import TreeProbabilities, level_names

OUTSIDE = "outside"

NO_LIKELIHOOD = (
    "MarketLogit is a regression on inverted shares, so it has no likelihood, which this needs. "
    "Use t_test, wald_test or nlcom for the parameters, and first_stage() or overid_test() for "
    "the instruments."
)


class MarketErrors(Errors):
    """A product may change nest between markets, so the tree's leaves are the paths of nests."""

    def __init__(self, shares: ObservedShares, shared_lambda: bool = True) -> None:
        self._shares, depth = shares, len(shares.nests)
        self._is_shared = check_flag("shared_lambda", shared_lambda)
        self.levels = level_names(depth + 1)
        self._nodes = list(dict.fromkeys(p[: k + 1] for k in range(depth) for p in shares.paths))
        number = {node: i for i, node in enumerate(self._nodes)}
        ancestors = [[number[path[: k + 1]] for path in shares.paths] for k in range(depth)]
        self._ancestors = np.array(ancestors, np.intp).reshape(
            depth, len(shares.paths)
        )  # top first

    def plan_for(self, sample: Sample) -> Array:
        """Which nests ever have two members. Only they can have a lambda of their own."""
        path, _, within, _ = self._shares.split(np.asarray(sample.held))
        has_pair = np.zeros(len(self._nodes), dtype=bool)
        for name, nodes, log_share in zip(
            self._shares.nests, self._ancestors, within.T, strict=True
        ):
            has_pair[nodes[np.bincount(path, log_share != 0, len(nodes)) > 0]] = True
            if not has_pair[nodes].any():
                raise IdentificationError(
                    f"No nest of {quote(name)} has two members in any market, so it has no lambda. "
                    "List the nests from the top down, or leave that column out."
                )
        return has_pair

    def adopt(self, plan: Plan) -> None:
        labels = Counter(str(node[-1]) for node in self._nodes)
        slots: dict[tuple[Any, ...], int] = {(): -1}
        nests: dict[Any, NestParameter] = {}
        for node, has_pair in zip(self._nodes, cast(Array, plan), strict=True):
            above = slots[node[:-1]]
            if not (has_pair or self._is_shared):
                slots[node] = above  # it has no effect of its own
                continue
            name = node[-1] if labels[str(node[-1])] == 1 else ":".join(map(str, node))
            name = self._shares.nests[len(node) - 1] if self._is_shared else name
            parent = list(nests)[above] if above >= 0 else None
            slots[node] = nests.setdefault(
                name, NestParameter(name, len(nests), parent, above)
            ).slot
        self.nests, self._slot = (
            list(nests.values()),
            np.array([slots[n] for n in self._nodes], np.intp),
        )
        self.parameters = [lambda_parameter(f"lambda:{name}") for name in nests]

    @property
    def slots(self) -> Array:
        """By level from the top and by path, the place of the lambda, or -1 for the root's."""
        return self._slot[self._ancestors]

    def network(self, sample: Sample) -> Network:
        """Over the inside goods."""
        path = np.asarray(sample.held)[:, 0].astype(np.intp)
        for j, new in enumerate(sample.additions, len(sample.alternatives) - len(sample.additions)):
            if new.lam is not None:
                raise SpecificationError(
                    "A new product joins a fitted nest, so it takes no 'lambda'."
                )
            if new.nest is not None:
                path[sample.sets.alt == j] = self._shares.path_of([tuple(as_list(new.nest))])
        leaves = np.arange(len(self._shares.paths))
        topology = Topology(leaves, self._ancestors[::-1], self._slot, np.ones(len(self._slot)))
        return Network(ChoiceSets(sample.sets.offsets, path), topology)

    def on(self, sample: Sample) -> ProbabilitiesAt:
        return partial(MarketProbabilities, self.network(sample), sample)

    def review_values(self, params: Array) -> list[Note]:
        remedy = (
            "Try other nests, or instruments that move the share within a nest, such as the "
            "number of its products."
        )
        return inconsistent_lambdas(self, params, remedy)

    def describe(self) -> list[tuple[str, str]]:
        return [("Nests", ", then ".join(map(str, self._shares.nests)))] if self.nests else []

    def derived(self, params: Array) -> list[Derived]:
        names = [f"sigma:{nest.nest}" for nest in self.nests]
        return (
            [Derived("The same as sigma = 1 - lambda", names, lambda own: 1 - own)] if names else []
        )


class MarketSpecification(Specification):
    errors: MarketErrors

    def with_quality(
        self,
        utility: Quantity,
        sample: Sample,
        params: Quantity,
        slope: Callable[[Array], Quantity],
    ) -> Quantity:
        """V = log(s / s0) - sum of (1 - lambda) log(share within) + (X - X observed) beta."""
        shares = cast(ObservedShares, self.design_info.quality)
        path, log_odds, within, observed = shares.split(np.asarray(sample.held))
        quality = log_odds - dual.times(observed, self.taste_params(params))
        sigma = dual.concatenate([1 - self.error_params(params), np.zeros(1)])
        for slots, log_share in zip(self.errors.slots, within.T, strict=True):
            quality = quality - sigma[slots[path]] * log_share
        return utility + dual.as_column(quality)


class Branch(NamedTuple):
    """One level above each product, from its own nest up to the whole market."""

    within: Quantity  # the product's share of it
    gain: Quantity  # 1 / lambda there, less that of the level above


def branches(network: Network, shares: list[Shares], inside: Quantity) -> list[Branch]:
    """By leaf. ``inside`` is each market's share of the inside goods.

    d log s_j / d V_k is the sum of all gains if k is j, less gain times k's share for each level
    that holds both.
    """
    within = list(itertools.accumulate(network.along_paths([s.q for s in shares]), operator.mul))
    within[-1] = within[-1] * dual.take(inside, network.leaf_case)
    lambdas = [level.spread(s.lam) for level, s in zip(network.levels[:-1], shares, strict=False)]
    inverses: list[Any] = [1 / lam for lam in network.along_paths(lambdas)] if lambdas else []
    one = np.ones((1,) * inside.ndim)
    gains = [a - b for a, b in itertools.pairwise([*inverses, one, 0 * one])]
    return [Branch(*pair) for pair in zip(within, gains, strict=True)]


class MarketProbabilities(Probabilities):
    """The tree of the inside goods, under one more choice between it and the outside good."""

    def __init__(
        self, network: Network, sample: Sample, utility: Quantity, params: Quantity
    ) -> None:
        super().__init__(sample, utility, params)
        self._network, self._markets = network, sample.sets.groups
        own_height = np.zeros(len(network.topology.leaf_alt), dtype=int)
        self._tree = TreeProbabilities(network, own_height, sample, utility, params)
        inclusive = dual.value_of(self._tree.logsum())
        total = np.logaddexp(0, inclusive)
        self._logsum = dual.chain(self._tree.logsum(), total, lambda: np.exp(inclusive - total))
        self._log_inside = self._tree.logsum() - self._logsum

    @cached_property
    def log_prob(self) -> Quantity:
        return self._tree.log_prob + self._markets.spread(self._log_inside)

    def log_prob_of_nest(self, level: int) -> Quantity:
        if len(self._network.levels) == 1:
            return 0 * self.log_prob
        return self._tree.log_prob_of_nest(level) + self._markets.spread(self._log_inside)

    def logsum(self) -> Quantity:
        return self._logsum

    def inclusive(self) -> Quantity:
        return super().inclusive() if len(self._network.levels) == 1 else self._tree.inclusive()

    @property
    def outside(self) -> Quantity:
        """By row, its market's."""
        return self._markets.spread(dual.exp(-self._logsum))

    def slope(self, change: Quantity, direction: Array, level: int = 0) -> Quantity:
        inside = self._markets.spread(self._markets.total(self._tree.prob * change))
        return self._tree.slope(change, direction, level) + self.outside * inside

    def own_slope(self) -> Quantity:
        """Of each row's log probability, by its own utility."""
        found = branches(self._network, self._tree.shares, dual.exp(self._log_inside))
        return self._network.to_rows(dual.total(gain * (1 - within) for within, gain in found))

    def outside_without_each(self) -> Quantity:
        """For each row, the outside good's share if that product alone is removed."""
        network, shares = self._network, self._tree.shares
        q = network.along_paths([share.q for share in shares])
        lambdas = [
            level.spread(s.lam) for level, s in zip(network.levels[:-1], shares, strict=False)
        ]
        lambdas = network.along_paths([*lambdas, np.ones((len(shares[-1].q), 1))])
        left = 1 - q[0]  # the part of a nest's sum that remains
        for own, below, above in zip(q[1:], lambdas, lambdas[1:], strict=False):
            is_left = dual.value_of(left) > 0
            left = 1 - own * (1 - dual.exp(dual.log(left + ~is_left) * below / above) * is_left)
        return self.outside / (self.outside + (1 - self.outside) * network.to_rows(left))

    def gradient(self, weight: Array) -> tuple[Array, Array]:
        raise SpecificationError(NO_LIKELIHOOD)
