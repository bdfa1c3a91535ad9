"""Rankings and best-worst choices, each as several logit choices by one case."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._data.sample import Sample
from .._estimation.logit import centred_values, logit_likelihood
from .._formula.design_info import DesignInfo
from .._kernels.arrays import Array, offsets_of, ranges
from .._kernels.likelihood import BlockSum, Likelihood
from .._kernels.network import Network, Topology
from .._kernels.network_likelihood import NetworkBlock
from .._kernels.sets import ChoiceSets
from .._limits import check_cells
from .._messages import check_flag
from .base import Family, places
from .multinomial import Multinomial


def _restage(sample: Sample, owner: Array, sizes: Array, rows: Array, outcome: Array) -> Sample:
    """New choice sets from the sample's rows, each with the weights of its owner."""
    weights = {name: getattr(sample, name) for name in ("freq_weights", "sampling_weights")}
    return replace(
        sample,
        sets=ChoiceSets(offsets_of(sizes), sample.sets.alt[rows]),
        values=sample.values[rows],
        case_labels=sample.case_labels[owner],
        source=sample.source[rows],
        outcome=outcome,
        **{name: weight[owner] for name, weight in weights.items() if weight is not None},
    )


class RankOrdered(Multinomial):
    title = "Rank-ordered logit"

    def first_choices(self, sample: Sample) -> Array:
        rank = np.where(sample.observed > 0, sample.observed, np.inf)
        return (rank == sample.sets.spread(np.minimum.reduceat(rank, sample.sets.starts))) * 1.0

    def _explode(self, sample: Sample) -> tuple[Sample, Array]:
        """Each ranked row is chosen from itself and all that come after it."""
        sets, rank = sample.sets, np.where(sample.observed > 0, sample.observed, np.inf)
        order = np.lexsort((rank, sets.case))
        rank, position = rank[order], sets.position
        leads = (rank < sets.spread(rank[sets.offsets[1:] - 1])) | (position == 0)
        sizes = (sets.spread(sets.sizes) - position)[leads]
        check_cells("the exploded rankings", int(sizes.sum()), sample.values.shape[1])
        outcome = np.zeros(sizes.sum())
        outcome[offsets_of(sizes)[:-1]] = 1.0
        owner = sets.case[leads]
        return _restage(
            sample, owner, sizes, order[ranges(np.flatnonzero(leads), sizes)], outcome
        ), owner

    def stages(self, sample: Sample) -> Sample:
        return self._explode(sample)[0]

    def likelihood(self, sample: Sample, units: Array) -> Likelihood:
        return logit_likelihood(*self._explode(sample))

    def draw_outcome(self, log_prob: Array, sample: Sample, rng: np.random.Generator) -> Array:
        """As many ranks as each case has in the data."""
        rank = places(log_prob + rng.gumbel(size=len(log_prob)), sample)
        depth = sample.sets.spread(np.bincount(sample.sets.case, sample.observed > 0))
        return np.where(rank <= depth, rank, np.nan)


class BestWorst(Multinomial):
    title = "Best-worst logit"
    extras_title = "Scale of the worst choice (z tests scale = 1)"

    def __init__(self, design_info: DesignInfo, *, remove_best: bool = True) -> None:
        super().__init__(design_info)
        self._remove_best = check_flag("remove_best", remove_best)
        self.extras = ["scale:worst"]
        # The constants of an alternative that is never best may still be finite.
        self.has_constants = False

    def first_choices(self, sample: Sample) -> Array:
        return (sample.observed == 1) * 1.0

    def _two_blocks(self, sample: Sample) -> tuple[Sample, Array]:
        """Each case's best choice, then each case's worst with the variables negated."""
        sets, marks = sample.sets, sample.observed
        later = np.flatnonzero((marks != 1) | (not self._remove_best))
        rows, owner = np.append(np.arange(sets.n_rows), later), np.tile(np.arange(sets.n_cases), 2)
        sizes = np.append(sets.sizes, np.bincount(sets.case[later], minlength=sets.n_cases))
        blocks = _restage(
            sample, owner, sizes, rows, np.append(marks == 1, marks[later] == -1) * 1.0
        )
        blocks.values[sets.n_rows :] *= -1
        return blocks, owner

    def stages(self, sample: Sample) -> Sample:
        return self._two_blocks(sample)[0]

    def likelihood(self, sample: Sample, units: Array) -> Likelihood:
        # An RU1 nest of one row multiplies that row's utility by its lambda.
        stages, owner = self._two_blocks(sample)
        size, blocks = len(self.alternatives), []
        for first, slot in ((0, -1), (sample.sets.n_cases, len(self.coefficients))):
            topology = Topology(
                np.arange(size), np.arange(size)[None], np.full(size, slot), np.ones(size), False
            )
            for part in stages.take(slice(first, first + sample.sets.n_cases)).blocks():
                blocks.append(
                    NetworkBlock(
                        Network(part.sets, topology),
                        part.design_of(centred_values(part)),
                        part.weighted_outcome,
                    )
                )
        return BlockSum(blocks, owner)

    def contains(self, other: Family) -> bool:
        return other.describe() == self.describe()

    def describe(self) -> list[tuple[str, str]]:
        return [
            ("Worst chosen from", "all but the best" if self._remove_best else "all alternatives")
        ]

    def simulate(self, params: Array, sample: Sample, rng: np.random.Generator) -> Array:
        """The outcome cannot mark one row as both, so the worst is always drawn from the rest."""
        utility = sample.design.utility(params)
        best = places(utility + rng.gumbel(size=len(utility)), sample) == 1
        worst = (
            places(
                np.where(best, -np.inf, rng.gumbel(size=len(utility)) - params[-1] * utility),
                sample,
            )
            == 1
        )
        return best * 1.0 - worst
