"""The multinomial probit."""

from __future__ import annotations

from typing import Literal

from numpy.typing import ArrayLike

from .._formula.design_info import DesignInfo
from .._parts.errors import Errors
from .._parts.probit import Probit
from .._types import (
    Column,
    Frame,
    Label,
    Missing,
    Namespace,
    Outcome,
    Self,
)
from .base import ChoiceModel
from .presets import Options, pick


class MultinomialProbit(ChoiceModel):
    """Utilities with jointly normal errors, by the GHK recursion (Train, 2009, chapter 5).

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    covariance : {"full", "heteroscedastic", "independent", "cholesky"}
        In the first three, `base` has sd 1 and no correlation, and `scale_alt` has sd 1; the
        parameters are ``sd:<alt>`` and ``corr:<a>:<b>``. ``"cholesky"`` estimates ``chol:<a>:<b>``,
        the factor of the covariance of the differences from the base, which can be any.
    scale_alt : label, optional
        By default, the last alternative that is not the base.
    draws : int, optional
        By default, choice sets of up to four use quadrature, and larger ones 512 draws.
    seed : int
    sequence : {"sobol", "halton"}

    Examples
    --------
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> options = dict(covariance="heteroscedastic")
    >>> model = nl.MultinomialProbit.from_formula(
    ...     "choice ~ gc + ttme", travel, **options, **keys
    ... )
    >>> model.exog_names[-3:]
    ['ttme', 'sd:air', 'sd:train']
    """

    _title = "Multinomial probit"
    _numbers_people = True

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column,
        alt: Column = None,
        covariance: Literal["full", "heteroscedastic", "independent", "cholesky"] = "full",
        scale_alt: Label = None,
        draws: int | None = None,
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        base: Label = None,
        available: Column = None,
        freq_weights: Column = None,
        weights: Column = None,
        offset: Column = None,
        missing: Missing = "drop",
        outcome: Outcome = "choice",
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
        covariance: Literal["full", "heteroscedastic", "independent", "cholesky"] = "full",
        scale_alt: Label = None,
        draws: int | None = None,
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        base: Label = None,
        available: Column = None,
        freq_weights: Column = None,
        weights: Column = None,
        offset: Column = None,
        missing: Missing = "drop",
        outcome: Outcome = "choice",
        eval_env: Namespace | None = None,
        **kwargs: object,
    ) -> Self:
        """Make the model from long data. `MultinomialProbit` describes the options."""
        return cls._from_formula(locals())

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return Probit(
            design_info, **pick(options, "covariance", "scale_alt", "draws", "seed", "sequence")
        )
