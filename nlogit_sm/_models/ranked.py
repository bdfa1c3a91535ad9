"""Models of rankings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from numpy.typing import ArrayLike

from .._formula.design_info import DesignInfo
from .._parts.errors import Errors
from .._parts.ranked import BestWorst, Ranking
from .._types import Column, Distributions, Frame, Namespace, Self, Unpack
from .base import ChoiceModel
from .presets import Options, pick
from .shared_options import DataOptions, with_shared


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
    def from_formula(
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
        """Make the model from long data. `RankOrderedLogit` describes the options."""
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
    >>> data["mark"] = np.tile([1, -1, 0, 0], 1000)  # a placeholder
    >>> design = nl.BestWorstLogit.from_formula("mark ~ price", data, case="case")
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
    def from_formula(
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
        """Make the model from long data. `BestWorstLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return BestWorst(**pick(options, "remove_best"))
