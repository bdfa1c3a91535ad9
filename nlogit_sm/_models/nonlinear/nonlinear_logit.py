"""The logit with a utility written in Python."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

from numpy.typing import ArrayLike

from ..._types import (
    Column,
    Distributions,
    Frame,
    Labels,
    Namespace,
    Nests,
    Self,
    Unpack,
    UtilityCallable,
)
from ..common.choice_model import ChoiceModel
from ..common.presets import SharedOptions, with_shared


class NonlinearLogit(ChoiceModel):
    r"""A logit whose utility is any Python function v of named parameters.

    .. math:: V_j = v(x_j; \theta), \qquad P_j = \frac{e^{V_j}}{\sum_k e^{V_k}}.

    In ``from_formula``, the formula is only the outcome: ``"choice"``, or ``"~"`` for none.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`, with `exog` holding the function's variables.
    endogenous, instruments, market : optional
        Refused: a control function needs a formula and one likelihood.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
    utility : callable
        ``utility(params, data)`` returns a number for each row. ``params`` is a dict, and ``data``
        a long DataFrame of available rows. A row's utility must depend on that row alone.
    start_params : dict
        Names the parameters, and gives their starting values.
    variables : list, optional
        The columns that the function reads. By default they are found by watching one call.
    nests, shared_lambda : optional
        As in `NestedLogit`, under RU2.
    scale_formula : str, optional
        As in `MultinomialLogit`.
    random, correlated, panel, draws, integration, seed, sequence : optional
        As in `MixedLogit`.

    References
    ----------
    Hensher, D. A., Greene, W. H. and Li, Z. (2011). Embedding risk attitude and decision weights in
    non-linear logit to accommodate time variability in the value of expected travel time savings.
    *Transportation Research Part B*.

    Examples
    --------
    Cost enters with a power that is estimated.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> def utility(params, data):
    ...     cost = (data["gc"] / 100) ** params["power"]
    ...     return params["cost"] * cost + params["wait"] * data["ttme"]
    >>> start = {"cost": -1, "power": 1, "wait": 0}
    >>> results = nl.NonlinearLogit.from_formula(
    ...     "choice", travel, utility=utility, start_params=start, **keys
    ... ).fit()
    >>> results.params.round(2)
    cost    -2.17
    power    0.54
    wait    -0.01
    dtype: float64
    """

    _title = "Nonlinear logit"
    _needs = ("utility", "start_params")

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        utility: UtilityCallable | None = None,
        start_params: Mapping[str, float] | None = None,
        variables: Labels = None,
        nests: Nests | None = None,
        shared_lambda: bool = False,
        scale_formula: str | None = None,
        random: Distributions | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Column = None,
        draws: int | None = None,
        integration: Literal["adaptive", "plain"] = "adaptive",
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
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
        utility: UtilityCallable | None = None,
        start_params: Mapping[str, float] | None = None,
        variables: Labels = None,
        nests: Nests | None = None,
        shared_lambda: bool = False,
        scale_formula: str | None = None,
        random: Distributions | None = None,
        correlated: bool | Sequence[str] = False,
        panel: Column = None,
        draws: int | None = None,
        integration: Literal["adaptive", "plain"] = "adaptive",
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula. `NonlinearLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))
