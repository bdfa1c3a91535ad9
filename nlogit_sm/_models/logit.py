"""The multinomial logit, on full and on censored choice sets."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .._types import (
    Column,
    Frame,
    Label,
    Missing,
    Namespace,
    Nests,
    Outcome,
    Self,
)
from .base import ChoiceModel


class MultinomialLogit(ChoiceModel):
    r"""McFadden's (1974) conditional logit, :math:`P_j = e^{V_j} / \sum_k e^{V_k}`.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    sampling_correction : column name or array, optional
        Added to each log probability in the fit alone, for sampled alternatives (minus the log of
        the chance of a draw) and choice-based samples. An alternative may then repeat in a case.
    wtp_space : str, optional
        The price's term. Utility is then b (w'x - price): the price's coefficient is b, which is
        positive, and every other coefficient is a willingness to pay.
    scale_formula : str, optional
        Traits w of the case, such as ``"C(survey)"``. The errors are multiplied by exp(w'delta),
        and delta is estimated as ``scale:<term>``.

    Examples
    --------
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> model = nl.MultinomialLogit.from_formula(
    ...     "choice ~ gc + ttme | hinc", travel, **keys
    ... )
    >>> model.exog_names[-4:]
    ['ttme', 'hinc:air', 'hinc:train', 'hinc:bus']
    """

    _title = "Multinomial logit"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column,
        alt: Column = None,
        wtp_space: str | None = None,
        scale_formula: str | None = None,
        sampling_correction: Column = None,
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
        wtp_space: str | None = None,
        scale_formula: str | None = None,
        sampling_correction: Column = None,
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
        """Make the model from long data. `MultinomialLogit` describes the options."""
        return cls._from_formula(locals())


class CensoredLogit(ChoiceModel):
    """The logit on choice sets that are limited by availability or to a group.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    within : dict, optional
        ``{name: [alternatives]}``, covering every alternative. Each case chooses inside the group
        of its own choice, as in the lower step of a nested logit. Each group has its own base.
    scale_formula : str, optional
        As in `MultinomialLogit`.

    Notes
    -----
    With `within`, predicted probabilities are 0 outside the chosen group. On data without the
    outcome they are conditional on each group in turn. ``which="logsum"`` always gives each row
    the inclusive value of its own group.

    Examples
    --------
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> options = dict(within={"private": ["air", "car"], "public": ["train", "bus"]})
    >>> model = nl.CensoredLogit.from_formula(
    ...     "choice ~ gc + ttme", travel, **options, **keys
    ... )
    >>> model.exog_names[-4:]
    ['Intercept:air', 'Intercept:bus', 'gc', 'ttme']
    """

    _title = "Logit on censored choice sets"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column,
        alt: Column = None,
        within: Nests | None = None,
        scale_formula: str | None = None,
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
        within: Nests | None = None,
        scale_formula: str | None = None,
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
        """Make the model from long data. `CensoredLogit` describes the options."""
        return cls._from_formula(locals())
