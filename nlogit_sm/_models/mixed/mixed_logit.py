"""The mixed logit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from numpy.typing import ArrayLike

from ..._types import Column, Distributions, Frame, Namespace, Nests, Self, Unpack
from ...exceptions import SpecificationError
from ..common.choice_model import ChoiceModel
from ..common.presets import Options, SharedOptions, is_simulated, with_shared


class MixedLogit(ChoiceModel):
    r"""The mixed logit, whose coefficients are random between people.

    A person draws :math:`\beta` once from the density f, and makes each choice t by a logit. The
    likelihood of the chosen alternatives :math:`y_t` is

    .. math::

        L = \int \prod_t \frac{e^{x_{t y_t}'\beta}}{\sum_k e^{x_{tk}'\beta}} \, f(\beta) \, d\beta.

    The integral is simulated, and the fit estimates the means and spreads of f. Without ``panel``,
    each counted choice is another person's.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    endogenous, instruments, market : optional
        A control function, as in `ChoiceModel`.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
    random : dict, optional
        From a coefficient's name to ``"normal"``, ``"lognormal"``, ``"uniform"`` or
        ``"triangular"``. The coefficient is then the mean, and ``sd:<name>`` the standard
        deviation. For a lognormal, which is positive, both are those of its log.
    error_components : dict, optional
        ``{name: [alternatives]}``. Each adds one normal error to its alternatives' utilities.
    correlated : bool or list
        Estimate ``corr:<a>:<b>`` among the random coefficients, or among the terms listed.
    panel : column name or array, optional
        The person, whose random terms are the same in all of that person's cases.
    draws : int, optional
        For each person. By default 512, and more if the simulation error is too large.
    integration : {"adaptive", "plain"}
        Whether the draws are centred on each person's posterior, or are the population's. Plain
        draws are what other programs use, and need far more for the same accuracy.
    seed : int
        Sets the draws.
    sequence : {"sobol", "halton"}
        The quasi-random points behind them.
    nests, shared_lambda : optional
        As in `NestedLogit`, under RU2.
    wtp_space, scale_formula : str, optional
        As in `MultinomialLogit`.

    References
    ----------
    Revelt, D. and Train, K. (1998). Mixed logit with repeated choices: households' choices of
    appliance efficiency level. *Review of Economics and Statistics*, 80(4), 647-657.

    Train, K. and Weeks, M. (2005). Discrete choice models in preference space and
    willingness-to-pay space. In *Applications of Simulation Methods in Environmental and Resource
    Economics*, 1-16. Springer.

    Train, K. E. (2009). *Discrete Choice Methods with Simulation*, second edition, chapter 6.
    Cambridge University Press.

    Examples
    --------
    People differ in how much they mind waiting. With several choices each, add ``panel=``.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> results = nl.MixedLogit.from_formula(
    ...     "choice ~ gc + ttme", travel, random={"ttme": "normal"}, **keys
    ... ).fit()
    >>> results.params[["gc", "ttme", "sd:ttme"]].round(2)
    gc        -0.03
    ttme      -0.19
    sd:ttme    0.12
    dtype: float64
    """

    _title = "Mixed logit"
    _numbers_people = True

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        random: Distributions | None = None,
        error_components: Nests | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Column = None,
        draws: int | None = None,
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        integration: Literal["adaptive", "plain"] = "adaptive",
        nests: Nests | None = None,
        shared_lambda: bool = False,
        wtp_space: str | None = None,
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
        random: Distributions | None = None,
        error_components: Nests | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Column = None,
        draws: int | None = None,
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        integration: Literal["adaptive", "plain"] = "adaptive",
        nests: Nests | None = None,
        shared_lambda: bool = False,
        wtp_space: str | None = None,
        scale_formula: str | None = None,
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula. `MixedLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _check_options(self, options: Options, others: Options) -> None:
        if not others and not is_simulated(options):
            raise SpecificationError(
                "MixedLogit needs random={'term': 'normal'} or "
                "error_components={'name': [alternatives]}."
            )
        super()._check_options(options, others)
