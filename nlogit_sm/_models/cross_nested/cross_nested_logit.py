"""Models whose nests overlap."""

from __future__ import annotations

from collections.abc import Mapping

from numpy.typing import ArrayLike

from ..._formula.design_info import DesignInfo
from ..._parts.errors import Errors
from ..._types import Column, Frame, Label, Namespace, Nests, Self, Unpack
from ..common.choice_model import ChoiceModel
from ..common.presets import Options, SharedOptions, pick, with_shared
from .cross_nested_estimator import CrossNestedEstimator
from .overlapping_errors import CrossNested, PairedCombinatorial


class CrossNestedLogit(ChoiceModel):
    r"""The cross-nested, or generalised nested, logit, in which nests may overlap.

    Alternative j belongs to nest m with the allocation :math:`\alpha_{jm}`, and

    .. math::

        G = \sum_m \Big(\sum_j (\alpha_{jm} e^{V_j})^{1/\lambda_m}\Big)^{\lambda_m}, \qquad
        P_j = \frac{\partial \log G}{\partial V_j}.

    Each alternative's allocations sum to 1. They are estimated as ``alpha:<alt>:<nest>`` for each
    of its nests but the last.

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
        ``{name: [alternatives]}``, which may overlap.
    allocation : dict, optional
        ``{"train": {"existing": 0.5}}``, or ``{"existing": {"train": 0.5}}``, fixes shares. What is
        left goes to the alternative's other nests, and is estimated if there are several.
    shared_lambda : bool
        One parameter ``lambda`` in place of each ``lambda:<nest>``.
    scale_formula : str, optional
        As in `MultinomialLogit`.

    References
    ----------
    Wen, C.-H. and Koppelman, F. S. (2001). The generalized nested logit model. *Transportation
    Research Part B*, 35, 627-641.

    Examples
    --------
    The bus is half a road vehicle, and half public transport.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> nests = {"road": ["bus", "car"], "public": ["train", "bus"]}
    >>> options = dict(allocation={"bus": {"road": 0.5}}, shared_lambda=True)
    >>> results = nl.CrossNestedLogit.from_formula(
    ...     "choice ~ gc + ttme", travel, nests=nests, **options, **keys
    ... ).fit()
    >>> results.params.round(2)
    Intercept:air      4.75
    Intercept:train    3.42
    Intercept:bus      3.02
    gc                -0.02
    ttme              -0.08
    lambda             0.63
    dtype: float64
    """

    _title = "Cross-nested logit"
    _needs = ("nests",)
    _nests_overlap = True
    _estimator_type = CrossNestedEstimator

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        nests: Nests | None = None,
        allocation: Mapping[Label, float | Mapping[Label, float]] | None = None,
        shared_lambda: bool = False,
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
        allocation: Mapping[Label, float | Mapping[Label, float]] | None = None,
        shared_lambda: bool = False,
        scale_formula: str | None = None,
        sampling_correction: Column = None,
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula. `CrossNestedLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return CrossNested(design_info, **pick(options, "nests", "allocation", "shared_lambda"))


class PairedCombinatorialLogit(ChoiceModel):
    r"""The paired combinatorial logit, which has a nest for every pair of alternatives.

    It is the `CrossNestedLogit` with equal allocations :math:`\alpha = 1 / (J - 1)`:

    .. math::

        G = \sum_{j < k} \Big((\alpha e^{V_j})^{1/\lambda_{jk}}
            + (\alpha e^{V_k})^{1/\lambda_{jk}}\Big)^{\lambda_{jk}}, \qquad
        P_j = \frac{\partial \log G}{\partial V_j}.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    endogenous, instruments, market : optional
        A control function, as in `ChoiceModel`.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
    shared_lambda : bool
        One parameter ``lambda`` in place of each ``lambda:<a>:<b>``.
    scale_formula : str, optional
        As in `MultinomialLogit`.

    References
    ----------
    Koppelman, F. S. and Wen, C.-H. (2000). The paired combinatorial logit model: properties,
    estimation and application. *Transportation Research Part B*, 34, 75-89.

    Examples
    --------
    With 210 cases the lambdas are hard to estimate, so this fit holds one value for all pairs.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> model = nl.PairedCombinatorialLogit.from_formula(
    ...     "choice ~ gc + ttme", travel, shared_lambda=True, **keys
    ... )
    >>> model.fit_constrained("lambda = 0.5").params.round(2)
    Intercept:air      3.38
    Intercept:train    2.33
    Intercept:bus      1.78
    gc                -0.01
    ttme              -0.06
    lambda             0.50
    dtype: float64
    """

    _title = "Paired combinatorial logit"
    _estimator_type = CrossNestedEstimator

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        shared_lambda: bool = False,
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
        shared_lambda: bool = False,
        scale_formula: str | None = None,
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula. `PairedCombinatorialLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return PairedCombinatorial(design_info, **pick(options, "shared_lambda"))
