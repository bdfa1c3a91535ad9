"""How a sample was drawn: what one independent draw is, and how many each stands for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._messages import count
from .._numerics.arrays import Array, Matrix, dense, first_of_each, gram, lies_within, sum_by
from ..exceptions import DataError
from .labels import natural_rank
from .sample import Sample

ROBUST_TYPES = ("HC0", "HC1", "cluster")

# Up to this many draws are dealt out one by one. The second is NumPy's limit for exact halves.
_MOST_DEALT, _MOST_HALVED = 10**7, 10**9


@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """Every error, test, criterion, fold and resample asks this what is independent.

    An *observation* is a term of the log likelihood: a case, or a person in a panel. A *draw* is
    what was sampled independently. A *unit* is the data of a draw, and of any identical copies
    that a frequency or a count stands for.
    """

    sample: Sample
    cov_type: str = "nonrobust"
    cluster: Array | None = None  # by case
    use_correction: bool = True
    person: Array | None = None  # by case, in order of appearance
    has_counts: bool = False
    has_first_stage: bool = False

    def __post_init__(self) -> None:
        if self.cluster is None:
            return
        if self.person is not None and not lies_within(self.person, self.cluster):
            raise DataError(
                "The clusters split a panel member's cases. Cluster by the panel or above it."
            )
        if self.n_clusters < 2:
            raise DataError("Cluster errors need at least two clusters, and all cases are in one.")

    @cached_property
    def _first(self) -> Array | slice:
        return slice(None) if self.person is None else first_of_each(self.person)

    @property
    def frequency(self) -> Array:
        """How many real observations each stands for."""
        return self.sample.frequency[self._first]

    @property
    def weight(self) -> Array:
        """Each observation's whole weight, its frequency included."""
        return self.sample.weight[self._first]

    @property
    def mean_sampling_weight(self) -> float:
        if self._has_choosers:
            return self.mean_choice_weight
        return float(self.weight.sum() / self.frequency.sum())

    @property
    def choice_weights(self) -> Array:
        """The weighted number of choices in each case."""
        weights = self.sample.sampling_weights
        return self.choices if weights is None else self.choices * weights

    @property
    def mean_choice_weight(self) -> float:
        """By which a weighted log likelihood is divided, to be on the scale of its penalty."""
        return float(self.choice_weights.sum() / self.n_choices)

    @property
    def has_sampling_weights(self) -> bool:
        weights = self.sample.sampling_weights
        return weights is not None and bool((weights[self.sample.weight > 0] != 1).any())

    @cached_property
    def has_shares(self) -> bool:
        return self.has_counts and bool((self.sample.observed % 1).any())

    @cached_property
    def choices(self) -> Array:
        """How many choices each case stands for. Shares do not say, and count as one."""
        sample = self.sample
        is_counted = self.has_counts and not self.has_shares
        return sample.frequency * (sample.sets.total(sample.observed) if is_counted else 1.0)

    @property
    def n_choices(self) -> float:
        """The size of the sample, for BIC."""
        return float(self.choices.sum())

    @property
    def _has_choosers(self) -> bool:
        """Whether the likelihood takes the several choices of a case to be independent."""
        return self.person is None and bool((self.choices > self.sample.frequency).any())

    @property
    def is_robust(self) -> bool:
        return self.cov_type in ROBUST_TYPES

    @cached_property
    def draw(self) -> str:
        """Robust errors let the choosers of one case, such as a market, move together."""
        if self.cluster is not None:
            return "cluster"
        if self.person is not None:
            return "person"
        return "chooser" if self._has_choosers and not self.is_robust else "case"

    @property
    def unit(self) -> Array:
        """Each case's or, where choosers are drawn, each row's."""
        sets = self.sample.sets
        groups = self.person if self.cluster is None else self.cluster
        size = sets.n_rows if self.draw == "chooser" else sets.n_cases
        return np.arange(size) if groups is None else groups

    @cached_property
    def copies(self) -> Array:
        """How many draws each unit stands for."""
        if self.cluster is not None:
            return 1.0 * (np.bincount(self.cluster, self.sample.weight) > 0)
        if self.draw == "chooser":
            return self.sample.sets.spread(self.frequency) * self.sample.observed
        return self.frequency

    @property
    def n_draws(self) -> float:
        return float(self.copies.sum())

    @property
    def n_clusters(self) -> int:
        return 0 if self.cluster is None else round(self.n_draws)

    @property
    def n_groups(self) -> int:
        """The number of draws if each has several choices, and else 0."""
        is_single = self.draw == "chooser" or (self.draw == "case" and not self._has_choosers)
        return 0 if is_single else round(self.n_draws)

    def why_too_few(self, n_tested: int) -> str:
        """For a test whose variance comes from the scatter between draws."""
        if self.n_draws > n_tested + 1:
            return ""
        return (
            f"with {self.describe()}, there are too few to test {count(n_tested, 'coefficient')}."
        )

    def describe(self) -> str:
        return count(self.n_draws, "panel member" if self.draw == "person" else self.draw)

    @property
    def why_not_a_likelihood(self) -> str:
        """Why differences of the log likelihood are not chi-squared, clusters apart."""
        if self.has_sampling_weights:
            return (
                "under sampling weights this is a pseudo-likelihood, so the statistic is not "
                "chi-squared."
            )
        if self.has_first_stage:
            return "the control was itself estimated, so the statistic is not chi-squared."
        if self.has_shares:
            return (
                "shares do not say how many choices were made, so the statistic has no known scale."
            )
        if self.draw == "case" and self._has_choosers:
            return "it takes a case's choosers to be independent, which your robust errors do not."
        return ""

    @property
    def why_not_independent(self) -> str:
        """Why a test on the MNL's own likelihood does not hold, or nothing."""
        if self.draw == "cluster":
            return "it takes cases to be independent, which your cluster errors do not."
        if self.draw == "person":
            return "it takes cases to be independent, which one person's are not."
        return self.why_not_a_likelihood

    def itemised(self) -> SamplingDesign:
        """With a case for each unit of choosers, if they are the draws."""
        if self.draw != "chooser":
            return self
        sample, (single, rows) = self.sample, self.sample.one_choice_each()
        pairs = zip(single.case_labels, sample.sets.alt[rows], strict=True)
        labels = pd.Index([str((case, sample.alternatives[j])) for case, j in pairs])
        single = replace(single, freq_weights=self.copies[rows], case_labels=labels)
        return replace(self, sample=single.weighted_cases())

    def meat(self, scores: Matrix, n_free: int) -> Array:
        """The variance of the total score, from the weighted score of each observation."""
        if self.cluster is None:
            meat, n = gram(scores, _inverse(self.frequency)), self.frequency.sum()
            return meat * (n / max(n - n_free, 1) if self.cov_type == "HC1" else 1.0)
        totals = sum_by(scores, self.cluster[self._first], len(self.copies))
        n, groups = self.n_choices if self._has_choosers else self.frequency.sum(), self.n_clusters
        correction = groups / (groups - 1) * (n - 1) / max(n - n_free, 1)
        return dense(totals.T @ totals) * (correction if self.use_correction else 1.0)

    def outer_product(self, scores: Matrix) -> Array:
        """An estimate of minus the Hessian."""
        return gram(scores, _inverse(self.weight))

    def variance_of_total(self, per_case: Array, *, is_centred: bool = False) -> Array:
        """Of weighted terms whose mean is 0. Groups, and centring, cost a degree of freedom."""
        if self.draw == "chooser":  # their terms are known only as each case's total
            return replace(self, cov_type="HC0").variance_of_total(per_case, is_centred=is_centred)
        variance = gram(sum_by(per_case, self.unit, len(self.copies)), _inverse(self.copies))
        n = self.n_draws
        return variance * (n / max(n - 1, 1) if is_centred or self.n_groups else 1.0)

    @cached_property
    def _order(self) -> Array:
        """The units by their labels, so that a seed means the same for any row order."""
        sample, rank = self.sample, natural_rank(self.sample.case_labels)
        if self.draw == "chooser":
            alternatives = natural_rank(list(sample.alternatives))
            return np.lexsort((alternatives[sample.sets.alt], sample.sets.spread(rank)))
        first = np.full(len(self.copies), len(rank))
        np.minimum.at(first, self.unit, rank)
        return np.argsort(first)

    def _with_copies(self, ordered: Array) -> Sample:
        """The sample with so many copies of each unit, in the order of their labels.

        They become frequencies or counts, so that no rows are copied twice.
        """
        sample, copies = self.sample, np.empty(len(ordered))
        copies[self._order] = ordered
        if self.draw == "chooser":
            is_left = 1.0 * (sample.sets.total(copies) > 0)
            return replace(sample, outcome=copies, freq_weights=is_left).weighted_cases()
        within = sample.frequency if self.draw == "cluster" else 1.0
        return replace(sample, freq_weights=copies[self.unit] * within).weighted_cases()

    def resample(self, rng: np.random.Generator) -> Sample:
        copies = self.copies[self._order]
        return self._with_copies(rng.multinomial(round(copies.sum()), copies / copies.sum()))

    @property
    def _whole_copies(self) -> Array:
        return np.ceil(self.copies[self._order]).astype(np.int64)

    def split(self, taken: Array) -> tuple[Sample, Sample]:
        """So many of each unit's whole copies, and the rest."""
        copies, whole = self.copies[self._order], self._whole_copies
        each = copies / np.maximum(whole, 1)
        return self._with_copies(each * taken), self._with_copies(each * (whole - taken))

    def halves(self, rng: np.random.Generator) -> tuple[Sample, Sample]:
        whole = self._whole_copies
        if whole.sum() >= _MOST_HALVED:
            return self.split(rng.binomial(whole, 0.5))
        return self.split(rng.multivariate_hypergeometric(whole, whole.sum() // 2))

    def deal(self, folds: int, rng: np.random.Generator) -> list[Array]:
        """For each fold, what ``split`` takes."""
        whole = self._whole_copies
        if whole.sum() > _MOST_DEALT:
            return list(rng.multinomial(whole, np.full(folds, 1 / folds)).T)
        unit, fold = np.arange(len(whole)).repeat(whole), rng.permutation(whole.sum()) % folds
        return [np.bincount(unit[fold == number], minlength=len(whole)) for number in range(folds)]


def _inverse(weight: Array) -> Array:
    return (weight > 0) / np.where(weight > 0, weight, 1.0)
