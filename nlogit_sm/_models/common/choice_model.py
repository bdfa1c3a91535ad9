"""The public base of every model, which also takes parts that the user writes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

from numpy.typing import ArrayLike

from ..._messages import names_its_methods
from ..._types import Column, Distributions, Frame, Labels, Namespace, Self, Unpack, UtilityCallable
from ..own_errors import ErrorStructure
from .methods import LikelihoodMethods, Results
from .presets import SharedOptions, with_shared


@names_its_methods
class ChoiceModel(LikelihoodMethods[Results]):
    r"""The base of every model here, and a model of your own errors or utility.

    Each case picks the alternative j with the highest utility

    .. math:: U_j = V_j + \epsilon_j, \qquad V_j = x_j'\beta.

    The models differ in the distribution of the errors :math:`\epsilon`, in the form of V, and in
    whether :math:`\beta` varies between people. `from_formula` is the usual way to make one. It
    takes long data, with a row for each case and alternative. Without `case`, it takes one row for
    each case, whose outcome holds the chosen alternative.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and a finished design, to which no constants are added.
    case, alt : column name, index level or array
        The choice situation of each row, and its alternative. A list of names makes one case id.
        Without ``alt`` a case's rows are numbered from 1, and there are no constants.
    varying : dict, optional
        With one row for each case, the columns of each variable that differs between alternatives,
        as in `wide_to_long`: ``{"cost": "cost.{alt}"}``. Without it, the terms of a formula that
        has no bar are traits, as in statsmodels' ``MNLogit``.
    alternatives : sequence or dict, optional
        With one row for each case, the alternatives in order, or a map from the outcome's codes to
        their names. By default, the outcome's categories or sorted values.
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
        0 on a row means the same as leaving the row out. With one row for each case, a pattern,
        list or map of columns, as in `wide_to_long`.
    freq_weights, weights : column name or array, optional
        Numbers of identical cases, and sampling weights. The latter make ``"HC0"`` the default
        covariance.
    offset : column name, optional
        Added to utility with the coefficient 1, in the fit and in every prediction.
    missing : {"drop", "raise", "drop_alternative"}
        What a missing value does: drop its case, raise, or make its row unavailable.
    outcome : {"choice", "counts"}
        Whether each case makes one choice, or holds quantities or shares.
    endogenous, instruments, market : optional
        These add a control function: the columns that are endogenous, a formula of the excluded
        instruments as in `MarketLogit`, and the column within which all cases face the same
        offers. Each first stage's residual enters utility as ``control:<column>``. Errors are then
        clustered by market, and allow for the first stage.
    **kwargs
        Refused, with the nearest option. In `from_formula`, a subclass's own options.

    References
    ----------
    Train, K. E. (2009). *Discrete Choice Methods with Simulation*, second edition, chapter 2.
    Cambridge University Press.

    Examples
    --------
    Without options it is the multinomial logit. `ErrorStructure` shows errors of your own, and the
    examples of the methods use this model.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> model = nl.ChoiceModel.from_formula("choice ~ gc + ttme", travel, **keys)
    >>> model.exog_names
    ['Intercept:air', 'Intercept:train', 'Intercept:bus', 'gc', 'ttme']
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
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
        **kwargs: Unpack[SharedOptions],
    ) -> None:
        self._build(with_shared(locals(), **kwargs))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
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
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula and a frame. `ChoiceModel` describes the other options.

        Parameters
        ----------
        formula : str
            ``"outcome ~ generic | case-specific | alternative-specific"``, with the last two parts
            optional. A generic term has one coefficient, a case-specific term one for each
            alternative but the base, and an alternative-specific term one for each alternative.
            Constants are added unless the formula has ``0 +``. Without its outcome, as in
            ``"~ cost | income"``, the model serves `with_params` and `simulate`.
        data : DataFrame
            pandas or polars, with a row for each case and alternative, in any order. Without
            ``case``, with one row for each case.
        subset : array_like, optional
            A boolean for each row, or labels of the index, that picks the rows to use.
        eval_env : mapping, optional
            The functions and objects that the formula may name. By default, the caller's.

        Examples
        --------
        >>> wider = nl.ChoiceModel.from_formula("choice ~ 0 + gc | hinc", travel, **keys)
        >>> wider.exog_names
        ['gc', 'hinc:air', 'hinc:train', 'hinc:bus']
        """
        return cls._from_formula(with_shared(locals(), **kwargs))
