"""Models of rankings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from numpy.typing import ArrayLike

from .._formula.design_info import DesignInfo
from .._parts.errors import Errors
from .._parts.ranked import BestWorst, Ranking
from .._types import (
    Column,
    Distributions,
    Frame,
    Label,
    Missing,
    Namespace,
    Self,
)
from .base import ChoiceModel
from .presets import Options, pick


class RankOrderedLogit(ChoiceModel):
    """A ranking as a logit choice of the best, then of the best of the rest, and so on.

    The outcome is a rank, 1 for the best. Unranked rows are NaN, and count as worse than every
    ranked one. Predictions are for the first choice (Beggs, Cardell and Hausman, 1981).

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    ties : {"refuse", "exact"}
        ``"exact"`` sums over the orders of up to 12 alternatives that share a rank.
    unranked : number or str, optional
        A code that means the same as NaN.
    scale_formula : str, optional
        As in `MultinomialLogit`.
    random, correlated, panel, draws, integration, seed, sequence : optional
        As in `MixedLogit`.

    Examples
    --------
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> first_only = travel.assign(rank=travel["choice"].replace(0, float("nan")))
    >>> model = nl.RankOrderedLogit.from_formula(
    ...     "rank ~ gc + ttme", first_only, **keys
    ... )
    >>> model.exog_names[-2:]
    ['gc', 'ttme']
    """

    _title = "Rank-ordered logit"
    _outcomes = ("rank",)

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column,
        alt: Column = None,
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
        base: Label = None,
        available: Column = None,
        freq_weights: Column = None,
        weights: Column = None,
        offset: Column = None,
        missing: Missing = "drop",
        outcome: Literal["rank"] = "rank",
        **kwargs: object,
    ) -> None:
        self._build(locals())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        case: Column,
        alt: Column = None,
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
        base: Label = None,
        available: Column = None,
        freq_weights: Column = None,
        weights: Column = None,
        offset: Column = None,
        missing: Missing = "drop",
        outcome: Literal["rank"] = "rank",
        eval_env: Namespace | None = None,
        **kwargs: object,
    ) -> Self:
        """Make the model from long data. `RankOrderedLogit` describes the options."""
        return cls._from_formula(locals())

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return Ranking(design_info.ties)


class BestWorstLogit(ChoiceModel):
    """A logit choice of the best, and one of the worst on utility times minus ``scale:worst``.

    The outcome is 1 for the best, -1 for the worst and else 0. Predictions are for the best.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    remove_best : bool
        Whether the worst is chosen from the rest, as by default, or from all the alternatives.
    scale_formula : str, optional
        As in `MultinomialLogit`.
    random, correlated, panel, draws, integration, seed, sequence : optional
        As in `MixedLogit`.

    Examples
    --------
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> order = (travel["choice"] - travel["gc"] / 1000).groupby(travel["individual"])
    >>> marks = order.rank(method="first").map({4: 1, 1: -1}).fillna(0)  # a made-up worst
    >>> model = nl.BestWorstLogit.from_formula(
    ...     "mark ~ ttme", travel.assign(mark=marks), **keys
    ... )
    >>> model.exog_names[-2:]
    ['ttme', 'scale:worst']
    """

    _title = "Best-worst logit"
    _outcomes = ("best-worst",)

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column,
        alt: Column = None,
        remove_best: bool = True,
        scale_formula: str | None = None,
        random: Distributions | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Column = None,
        draws: int | None = None,
        integration: Literal["adaptive", "plain"] = "adaptive",
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        base: Label = None,
        available: Column = None,
        freq_weights: Column = None,
        weights: Column = None,
        offset: Column = None,
        missing: Missing = "drop",
        outcome: Literal["best-worst"] = "best-worst",
        **kwargs: object,
    ) -> None:
        self._build(locals())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        case: Column,
        alt: Column = None,
        remove_best: bool = True,
        scale_formula: str | None = None,
        random: Distributions | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Column = None,
        draws: int | None = None,
        integration: Literal["adaptive", "plain"] = "adaptive",
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        base: Label = None,
        available: Column = None,
        freq_weights: Column = None,
        weights: Column = None,
        offset: Column = None,
        missing: Missing = "drop",
        outcome: Literal["best-worst"] = "best-worst",
        eval_env: Namespace | None = None,
        **kwargs: object,
    ) -> Self:
        """Make the model from long data. `BestWorstLogit` describes the options."""
        return cls._from_formula(locals())

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return BestWorst(**pick(options, "remove_best"))
