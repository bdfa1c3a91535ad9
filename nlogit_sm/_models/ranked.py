"""Rankings and best-worst choices, each as several logit choices by one case."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data.sample import Sample
from .._formula.design_info import DesignInfo
from .._messages import check_cells, check_flag
from .._numerics import dual
from .._numerics.arrays import Array, offsets_of, ranges, run_starts, sum_by
from .._numerics.choice_sets import ChoiceSets, Groups
from .._numerics.likelihood import BlockSum, Likelihood, Regrouped
from .._numerics.network import Network, Topology
from .._numerics.network_likelihood import NetworkBlock
from .._parts.errors import Errors, LogLikelihood, LogLikelihoodAt, Probabilities
from .._parts.logit_errors import Logit, centred, places
from .._parts.part import Parameter
from .._types import Column, Distributions, Frame, Namespace, Self, Unpack
from .common.choice_model import ChoiceModel
from .common.presets import DataOptions, Options, pick, with_shared

_STEP = 0.25  # in log t, where the trapezoid rule for a tie then gives about eleven digits

_LOG_TIMES = np.arange(-26.0, 4.5, _STEP)


class RankOrderedLogit(ChoiceModel):
    r"""The rank-ordered, or exploded, logit: a choice of the best, then of the best of the rest.

    With the alternatives numbered by rank, and the first R of the J ranked,

    .. math:: L = \prod_{r=1}^{R} \frac{e^{V_r}}{\sum_{k=r}^{J} e^{V_k}}.

    The outcome is a rank, 1 for the best. Unranked rows are NaN, and count as worse than every
    ranked one. Predictions are for the first choice.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    endogenous, instruments, market : optional
        A control function, as in `ChoiceModel`.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
    ties : {"refuse", "exact"}
        ``"exact"`` sums over the orders of up to 12 alternatives that share a rank.
    unranked : number or str, optional
        A code that means the same as NaN.
    scale_formula : str, optional
        As in `MultinomialLogit`.
    random, correlated, panel, draws, integration, seed, sequence : optional
        As in `MixedLogit`.

    References
    ----------
    Beggs, S., Cardell, S. and Hausman, J. (1981). Assessing the potential demand for electric cars.
    *Journal of Econometrics*, 17(1), 1-19.

    Examples
    --------
    Simulated rankings of four products, with the coefficient -1 on price.

    >>> import numpy as np, pandas as pd, nlogit_sm as nl
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"case": np.arange(2000) // 4, "price": rng.uniform(1, 4, 2000)})
    >>> utility = rng.gumbel(size=2000) - data["price"]
    >>> data["rank"] = utility.groupby(data["case"]).rank(ascending=False)
    >>> nl.RankOrderedLogit.from_formula("rank ~ price", data, case="case").fit().params.round(2)
    price   -1.05
    dtype: float64
    """

    _title = "Rank-ordered logit"
    _outcomes = ("rank",)

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        scale_formula: str | None = None,
        random: Distributions | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Column = None,
        draws: int | None = None,
        integration: Literal["adaptive", "plain"] = "adaptive",
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        ties: Literal["refuse", "exact"] = "refuse",
        unranked: float | str | None = None,
        outcome: Literal["rank"] = "rank",
        **kwargs: Unpack[DataOptions],
    ) -> None:
        self._build(with_shared(locals(), **kwargs))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        scale_formula: str | None = None,
        random: Distributions | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Column = None,
        draws: int | None = None,
        integration: Literal["adaptive", "plain"] = "adaptive",
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        ties: Literal["refuse", "exact"] = "refuse",
        unranked: float | str | None = None,
        outcome: Literal["rank"] = "rank",
        eval_env: Namespace | None = None,
        **kwargs: Unpack[DataOptions],
    ) -> Self:
        """Make the model from a formula. `RankOrderedLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return Ranking(design_info.ties)


class BestWorstLogit(ChoiceModel):
    r"""The best-worst logit: a choice of the best b, and then of the worst w on negated utility.

    .. math::

        L = \frac{e^{V_b}}{\sum_k e^{V_k}} \cdot \frac{e^{-s V_w}}{\sum_{k \ne b} e^{-s V_k}}.

    The scale s is estimated as ``scale:worst``. The outcome is 1 for the best, -1 for the worst
    and else 0. Predictions are for the best.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    endogenous, instruments, market : optional
        A control function, as in `ChoiceModel`.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
    remove_best : bool
        Whether the worst is chosen from the rest, as by default, or from all the alternatives.
    scale_formula : str, optional
        As in `MultinomialLogit`.
    random, correlated, panel, draws, integration, seed, sequence : optional
        As in `MixedLogit`.

    References
    ----------
    Marley, A. A. J. and Louviere, J. J. (2005). Some probabilistic models of best, worst, and
    best-worst choices. *Journal of Mathematical Psychology*, 49(6), 464-480.

    Examples
    --------
    Simulated answers about four products, with the coefficient -1 on price and s = 0.5.

    >>> import numpy as np, pandas as pd, nlogit_sm as nl
    >>> price = np.random.default_rng(0).uniform(1, 4, 4000)
    >>> data = pd.DataFrame({"case": np.arange(4000) // 4, "price": price})
    >>> design = nl.BestWorstLogit.from_formula("~ price", data, case="case")
    >>> data["mark"] = design.simulate({"price": -1, "scale:worst": 0.5}, seed=0)
    >>> nl.BestWorstLogit.from_formula("mark ~ price", data, case="case").fit().params.round(2)
    price         -1.03
    scale:worst    0.61
    dtype: float64
    """

    _title = "Best-worst logit"
    _outcomes = ("best-worst",)

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        remove_best: bool = True,
        scale_formula: str | None = None,
        random: Distributions | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Column = None,
        draws: int | None = None,
        integration: Literal["adaptive", "plain"] = "adaptive",
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        outcome: Literal["best-worst"] = "best-worst",
        **kwargs: Unpack[DataOptions],
    ) -> None:
        self._build(with_shared(locals(), **kwargs))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        remove_best: bool = True,
        scale_formula: str | None = None,
        random: Distributions | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Column = None,
        draws: int | None = None,
        integration: Literal["adaptive", "plain"] = "adaptive",
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        outcome: Literal["best-worst"] = "best-worst",
        eval_env: Namespace | None = None,
        **kwargs: Unpack[DataOptions],
    ) -> Self:
        """Make the model from a formula. `BestWorstLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return BestWorst(**pick(options, "remove_best"))


class Stages:
    """Choice sets made of a sample's rows. ``is_worst`` marks rows whose utility is negated."""

    def __init__(
        self,
        sample: Sample,
        owner: Array,
        sizes: Array,
        rows: Array,
        outcome: Array,
        is_worst: Array | None = None,
        tie: Array | None = None,
    ) -> None:
        """Stages with one number in ``tie`` are those of alternatives that share a rank."""
        self.tied = np.zeros(0, int) if tie is None else np.flatnonzero(np.bincount(tie)[tie] > 1)
        self._tie = tie
        check_cells("the exploded rankings", len(rows), sample.values.shape[1])
        self._sample, self.owner, self._rows, self._outcome = sample, owner, rows, outcome
        self._sets = ChoiceSets(offsets_of(sizes), sample.sets.alt[rows])
        self._is_worst = np.zeros(len(rows), dtype=bool) if is_worst is None else is_worst

    def as_sample(self) -> tuple[Sample, Array]:
        """Each stage has the weights and the person of its owner."""
        staged = self._sample.select(self._sets, self.owner, self._rows)
        staged.values[self._is_worst] *= -1
        return replace(staged, outcome=self._outcome), self.owner

    def loglike(self, utility: Array, params: Array, with_gradient: bool) -> LogLikelihood:
        """``params`` has the scale of the worst choice, if that is estimated."""
        groups, outcome = self._sets.groups, self._outcome[:, None]
        n_rows, n_cases = len(utility), self._sample.sets.n_cases
        factor = np.where(self._is_worst, -params[0] if len(params) else -1.0, 1.0)[:, None]
        utility = utility[self._rows]
        scaled, leads = factor * utility, self._sets.starts[self.tied]
        scaled[leads] = -1e300
        log_prob, prob, logsum = groups.softmax(scaled)
        by_stage, slopes = groups.total(outcome * log_prob), None
        if self._tie is not None and len(leads):
            tie = pd.factorize(self._tie[self.tied])[0]
            ties, slopes = Groups(run_starts(tie), tie), np.ones_like(by_stage)
            by_tie, slopes[self.tied] = log_prob_of_ties(utility[leads] - logsum[self.tied], ties)
            by_stage[self.tied] = (by_tie / np.bincount(tie)[:, None])[tie]
        value = sum_by(by_stage, self.owner, n_cases)
        if not with_gradient:
            return LogLikelihood(value)
        residual = outcome - prob if slopes is None else (outcome - prob) * groups.spread(slopes)
        by_scale = np.zeros((n_cases, len(params), utility.shape[1]))
        if len(params):
            owner = self.owner[self._sets.case]
            by_scale[:, 0] = sum_by(residual * utility, owner, n_cases, -1.0 * self._is_worst)
        return LogLikelihood(value, sum_by(residual, self._rows, n_rows, factor[:, 0]), by_scale)


class Ranking(Logit):
    def __init__(self, allows_ties: bool = False) -> None:
        self._allows_ties = allows_ties

    def first_choices(self, sample: Sample) -> Array:
        rank = np.where(sample.observed > 0, sample.observed, np.inf)
        first = (rank == sample.sets.spread(np.minimum.reduceat(rank, sample.sets.starts))) * 1.0
        return first / sample.sets.spread(sample.sets.total(first))

    def _stages(self, sample: Sample) -> Stages:
        """Each ranked row is chosen from itself and all that are ranked below it."""
        sets, rank = sample.sets, np.where(sample.observed > 0, sample.observed, np.inf)
        order = np.lexsort((rank, sets.case))
        rank, position = rank[order], sets.position
        leads = (rank < sets.spread(rank[sets.offsets[1:] - 1])) | (position == 0)
        tie = np.cumsum((position == 0) | (rank != np.roll(rank, 1))) - 1
        below = np.cumsum(np.bincount(tie))[tie[leads]]
        sizes = sets.offsets[1:][sets.case[leads]] - below + 1
        check_cells("the exploded rankings", int(sizes.sum()), sample.values.shape[1])
        outcome = np.zeros(sizes.sum())
        outcome[offsets_of(sizes)[:-1]] = 1.0
        rows = ranges(below - 1, sizes)
        rows[outcome > 0] = np.flatnonzero(leads)
        return Stages(sample, sets.case[leads], sizes, order[rows], outcome, tie=tie[leads])

    def is_logit_on_stages(self, sample: Sample) -> bool:
        return not (self._allows_ties and len(self._stages(sample).tied))

    def exact_likelihood(self, sample: Sample) -> Likelihood | None:
        return super().exact_likelihood(sample) if self.is_logit_on_stages(sample) else None

    def stages(self, sample: Sample) -> tuple[Sample, Array]:
        return self._stages(sample).as_sample()

    def loglike_on(self, sample: Sample) -> LogLikelihoodAt:
        return self._stages(sample).loglike

    def contains(self, other: Errors) -> bool:
        return isinstance(other, Ranking)

    def simulate(self, found: Probabilities, rng: np.random.Generator) -> Array:
        """As many ranks as each case has in the data, or all."""
        sample = found.sample
        rank = places(
            dual.value_of(found.log_prob)[:, 0] + rng.gumbel(size=sample.sets.n_rows), sample
        )
        if sample.outcome is None:
            return rank
        depth = sample.sets.spread(np.bincount(sample.sets.case, sample.observed > 0))
        return np.where(rank <= depth, rank, np.nan)


class BestWorst(Logit):
    needs_all_chosen = False  # the constant of an alternative that is never best may be finite

    def __init__(self, remove_best: bool = True, *, has_scale: bool = True) -> None:
        self._remove_best = check_flag("remove_best", remove_best)
        section = "Scale of the worst choice (z tests scale = 1)"
        scale = Parameter("scale:worst", 1.0, 1.0, is_scale=True, section=section)
        self.parameters = [scale] if has_scale else []

    def plain(self) -> Logit:
        return BestWorst(self._remove_best, has_scale=False)

    def first_choices(self, sample: Sample) -> Array:
        return (sample.observed == 1) * 1.0

    def _stages(self, sample: Sample) -> Stages:
        """Each case's best choice, then each case's worst."""
        sets, marks = sample.sets, sample.observed
        later = np.flatnonzero((marks != 1) | (not self._remove_best))
        rows, owner = np.append(np.arange(sets.n_rows), later), np.tile(np.arange(sets.n_cases), 2)
        sizes = np.append(sets.sizes, np.bincount(sets.case[later], minlength=sets.n_cases))
        outcome = np.append(marks == 1, marks[later] == -1) * 1.0
        return Stages(sample, owner, sizes, rows, outcome, np.arange(len(rows)) >= sets.n_rows)

    def stages(self, sample: Sample) -> tuple[Sample, Array]:
        return self._stages(sample).as_sample()

    def loglike_on(self, sample: Sample) -> LogLikelihoodAt:
        return self._stages(sample).loglike

    def is_logit_on_stages(self, sample: Sample) -> bool:
        return not self.parameters

    def exact_likelihood(self, sample: Sample) -> Likelihood | None:
        if not self.parameters:
            return super().exact_likelihood(sample)
        # An RU1 nest of one row multiplies that row's utility by its lambda.
        stages, owner = self.stages(sample)
        size, blocks = len(sample.alternatives), []
        for first, slot in ((0, -1), (sample.sets.n_cases, sample.layout.n_coefficients)):
            topology = Topology(
                np.arange(size), np.arange(size)[None], np.full(size, slot), np.ones(size), False
            )
            for part in stages.take(slice(first, first + sample.sets.n_cases)).blocks():
                design = centred(part).design
                blocks.append(
                    NetworkBlock(Network(part.sets, topology), design, part.weighted_outcome)
                )
        return Regrouped(BlockSum(blocks), owner)

    def contains(self, other: Errors) -> bool:
        return isinstance(other, BestWorst) and other._remove_best == self._remove_best

    def describe(self) -> list[tuple[str, str]]:
        return [
            ("Worst chosen from", "all but the best" if self._remove_best else "all alternatives")
        ]

    def simulate(self, found: Probabilities, rng: np.random.Generator) -> Array:
        """The outcome cannot mark one row as both, so the worst is always drawn from the rest."""
        sample, utility = found.sample, dual.value_of(found.log_prob)[:, 0]
        best = places(utility + rng.gumbel(size=len(utility)), sample) == 1
        dislike = rng.gumbel(size=len(utility)) - found.plain[1][0] * utility
        return best * 1.0 - (places(np.where(best, -np.inf, dislike), sample) == 1)


def log_prob_of_ties(log_odds: Array, ties: Groups) -> tuple[Array, Array]:
    """That its members all beat the rest in any order, and the derivative by their log odds.

    With a_i the odds of each against the rest together, it is the integral over t > 0 of
    exp(-t) prod_i (1 - exp(-a_i t)). Both results have a column for each point.
    """
    odds = np.exp(np.clip(log_odds, -600.0, 40.0))
    # Against the integrand at t = 1, none of its values overflows.
    at_one, total, slopes = -np.expm1(-odds), 0.0 * ties.total(odds), 0.0 * odds
    for time in np.exp(_LOG_TIMES):
        x = odds * time
        arrived = -np.expm1(-x)
        height = np.exp(ties.total(np.log(arrived / at_one)) + np.log(time) - time)
        total += height
        slopes += ties.spread(height) * x * (1 - arrived) / arrived
    value = np.log(_STEP * total) + ties.total(np.log(at_one))
    return value, slopes / ties.spread(total)
