"""The nested logit by full-information maximum likelihood."""

from __future__ import annotations

from typing import Literal

from numpy.typing import ArrayLike

from ..._types import Column, Frame, Namespace, Nests, Self, Unpack
from ..common.choice_model import ChoiceModel
from ..common.presets import SharedOptions, with_shared
from .nested_estimator import NestedEstimator


class NestedLogit(ChoiceModel):
    r"""The nested logit by full-information maximum likelihood, for a tree of any depth.

    An alternative's value W is its utility V. Under RU2, a nest n and its members c have

    .. math::

        W_n = \lambda_n \log \sum_c e^{W_c / \lambda_n}, \qquad
        P(c \mid n) = \frac{e^{W_c / \lambda_n}}{\sum_d e^{W_d / \lambda_n}}.

    RU1 leaves out the division by :math:`\lambda_n`. The root has :math:`\lambda = 1`, and an
    alternative's probability is the product of those on its path. A lambda of 1 gives the
    multinomial logit, and a smaller one makes the nest's members closer substitutes.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    endogenous, instruments, market : optional
        A control function, as in `ChoiceModel`.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
    sampling_correction : column name or array, optional
        As in `MultinomialLogit`. With nests it is right for a choice-based sample only.
    nests : dict
        ``{"motor": ["car", {"public": ["bus", "train"]}], "active": ["bike", "walk"]}``. An
        alternative in no nest hangs from the root.
    normalization : {"RU2", "RU1"}
        Under RU2 every lambda is on the root's scale, and a nest with one member has none. Under
        RU1 each is relative to its parent's, and every nest has one.
    shared_lambda : bool
        One parameter ``lambda`` in place of each ``lambda:<nest>``.
    wtp_space, scale_formula : str, optional
        As in `MultinomialLogit`.

    Notes
    -----
    In the source, this formula is ``Network.upward`` in ``_numerics/network.py``.

    References
    ----------
    McFadden, D. (1978). Modelling the choice of residential location. In A. Karlqvist and others
    (eds.), *Spatial Interaction Theory and Planning Models*, 75-96. North-Holland.

    Hensher, D. A. and Greene, W. H. (2002). Specification and estimation of the nested logit model:
    alternative normalisations. *Transportation Research Part B*, 36(1), 1-17.

    Heiss, F. (2002). Structural choice analysis with nested logit models. *The Stata Journal*,
    2(3), 227-252.

    Examples
    --------
    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> nests = {"ground": ["train", "bus", "car"]}
    >>> model = nl.NestedLogit.from_formula("choice ~ gc + ttme", travel, nests=nests, **keys)
    >>> model.fit().params.round(3)
    Intercept:air      3.463
    Intercept:train    2.770
    Intercept:bus      2.269
    gc                -0.015
    ttme              -0.063
    lambda:ground      0.545
    dtype: float64
    """

    _title = "Nested logit"
    _needs = ("nests",)
    _estimator_type = NestedEstimator

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        nests: Nests | None = None,
        normalization: Literal["RU2", "RU1"] = "RU2",
        shared_lambda: bool = False,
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
        nests: Nests | None = None,
        normalization: Literal["RU2", "RU1"] = "RU2",
        shared_lambda: bool = False,
        wtp_space: str | None = None,
        scale_formula: str | None = None,
        sampling_correction: Column = None,
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula. `NestedLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))
