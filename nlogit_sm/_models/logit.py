"""The multinomial logit, on full and on censored choice sets.

Every model builds on its probabilities, so they are in _parts/logit_errors.py.
"""

from __future__ import annotations

from numpy.typing import ArrayLike

from .._types import Column, Frame, Namespace, Nests, Self, Unpack
from .common.choice_model import ChoiceModel
from .common.presets import SharedOptions, with_shared


class MultinomialLogit(ChoiceModel):
    r"""The multinomial logit (MNL), which is also called the conditional logit.

    With independent Gumbel errors and :math:`V_j = x_j'\beta`, the probability of j is

    .. math:: P_j = \frac{e^{V_j}}{\sum_k e^{V_k}},

    where k runs over the case's available alternatives.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    endogenous, instruments, market : optional
        A control function, as in `ChoiceModel`.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
    sampling_correction : column name or array, optional
        Added to each log probability in the fit alone, for sampled alternatives (minus the log of
        the chance of a draw) and choice-based samples. An alternative may then repeat in a case.
    wtp_space : str, optional
        The price's term. Utility is then b (w'x - price): the price's coefficient is b, which is
        positive, and every other coefficient is a willingness to pay.
    scale_formula : str, optional
        Traits w of the case, such as ``"C(survey)"``. The errors are multiplied by exp(w'delta),
        and delta is estimated as ``scale:<term>``.

    References
    ----------
    McFadden, D. (1974). Conditional logit analysis of qualitative choice behavior. In P. Zarembka
    (ed.), *Frontiers in Econometrics*, 105-142. Academic Press.

    Train, K. E. (2009). *Discrete Choice Methods with Simulation*, second edition, chapter 3.
    Cambridge University Press.

    Examples
    --------
    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> formula = "choice ~ gc + ttme | hinc"
    >>> results = nl.MultinomialLogit.from_formula(formula, travel, **keys).fit()
    >>> results.params.round(3)
    Intercept:air      5.875
    Intercept:train    5.550
    Intercept:bus      4.130
    gc                -0.011
    ttme              -0.095
    hinc:air          -0.005
    hinc:train        -0.057
    hinc:bus          -0.029
    dtype: float64
    """

    _title = "Multinomial logit"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        wtp_space: str | None = None,
        scale_formula: str | None = None,
        sampling_correction: Column = None,
        **kwargs: Unpack[SharedOptions],
    ) -> None:
        self._build(with_shared(locals(), **kwargs))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        wtp_space: str | None = None,
        scale_formula: str | None = None,
        sampling_correction: Column = None,
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula. `MultinomialLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))


class CensoredLogit(ChoiceModel):
    r"""The logit on choice sets that are limited by availability or to a group.

    With C the available alternatives in the group that the case chose from,

    .. math:: P_j = \frac{e^{V_j}}{\sum_{k \in C} e^{V_k}} \quad \text{for } j \in C.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    endogenous, instruments, market : optional
        A control function, as in `ChoiceModel`.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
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

    References
    ----------
    McFadden, D. (1978). Modelling the choice of residential location. In A. Karlqvist and others
    (eds.), *Spatial Interaction Theory and Planning Models*, 75-96. North-Holland.

    Train, K. E. (2009). *Discrete Choice Methods with Simulation*, second edition, chapter 3.
    Cambridge University Press.

    Examples
    --------
    The choice of mode, given the choice between private and public. Train is the second base.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> groups = {"private": ["air", "car"], "public": ["train", "bus"]}
    >>> model = nl.CensoredLogit.from_formula("choice ~ gc + ttme", travel, within=groups, **keys)
    >>> model.fit().params.round(3)
    Intercept:air    4.210
    Intercept:bus   -0.710
    gc              -0.008
    ttme            -0.072
    dtype: float64
    """

    _title = "Logit on censored choice sets"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        within: Nests | None = None,
        scale_formula: str | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> None:
        self._build(with_shared(locals(), **kwargs))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        within: Nests | None = None,
        scale_formula: str | None = None,
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula. `CensoredLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))
