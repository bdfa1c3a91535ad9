"""The public base of every model, which also takes parts that the user writes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

from numpy.typing import ArrayLike

from .._parts.custom import ErrorStructure
from .._results.results import ChoiceResults
from .._types import (
    Column,
    Distributions,
    Frame,
    Label,
    Labels,
    Missing,
    Namespace,
    Outcome,
    Self,
    UtilityCallable,
)
from .methods import LikelihoodMethods


class ChoiceModel(LikelihoodMethods[ChoiceResults]):
    """The base of every model here, and a model of your own errors or utility.

    `from_formula` is the usual way in. It takes long data: a row for each case and alternative.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and a finished design, to which no constants are added.
    case, alt : column name, index level or array
        The choice situation of each row, and its alternative. A list of names makes one case id.
        Without ``alt`` a case's rows are numbered from 1, and there are no constants.
    errors : ErrorStructure, optional
        How utilities become probabilities. By default, as in the multinomial logit.
    utility, start_params, variables : optional
        A utility function in place of the formula's right side, as in `NonlinearLogit`.
    scale_formula : str, optional
        As in `MultinomialLogit`.
    random, correlated, panel, draws, integration, seed, sequence : optional
        As in `MixedLogit`.
    base : label, optional
        The alternative with no constant. By default, the first.
    available : column name or array, optional
        0 on a row means the same as leaving the row out.
    freq_weights, weights : column name or array, optional
        Numbers of identical cases, and sampling weights. The latter make ``"HC0"`` the default
        covariance.
    offset : column name, optional
        Added to utility with the coefficient 1, in the fit and in every prediction.
    missing : {"drop", "raise", "drop_alternative"}
        What a missing value does: drop its case, raise, or make its row unavailable.
    outcome : {"choice", "counts"}
        Whether each case makes one choice, or holds quantities or shares.
    **kwargs
        Refused, with the nearest option. In `from_formula`, a subclass's own options.

    Examples
    --------
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> options = dict(scale_formula="psize")
    >>> model = nl.ChoiceModel.from_formula(
    ...     "choice ~ gc + ttme", travel, **options, **keys
    ... )
    >>> model.exog_names[-3:]
    ['gc', 'ttme', 'scale:psize']
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column,
        alt: Column = None,
        errors: ErrorStructure | None = None,
        utility: UtilityCallable | None = None,
        start_params: Mapping[str, float] | None = None,
        variables: Labels = None,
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
        errors: ErrorStructure | None = None,
        utility: UtilityCallable | None = None,
        start_params: Mapping[str, float] | None = None,
        variables: Labels = None,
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
        outcome: Outcome = "choice",
        eval_env: Namespace | None = None,
        **kwargs: object,
    ) -> Self:
        """Make the model from long data. `ChoiceModel` describes the options."""
        return cls._from_formula(locals())
