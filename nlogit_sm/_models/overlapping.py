"""Models whose nests overlap."""

from __future__ import annotations

from collections.abc import Mapping

from numpy.typing import ArrayLike

from .._formula.design_info import DesignInfo
from .._parts.cross_nested import CrossNested, PairedCombinatorial
from .._parts.errors import Errors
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
from .presets import Options, pick


class CrossNestedLogit(ChoiceModel):
    r"""The cross-nested, or generalised nested, logit (Wen and Koppelman, 2001).

    Its generating function is
    :math:`G = \sum_m (\sum_j (\alpha_{jm} e^{V_j})^{1/\lambda_m})^{\lambda_m}`, where each
    alternative's allocations :math:`\alpha` sum to 1. They are estimated as ``alpha:<alt>:<nest>``
    for each of its nests but the last.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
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

    Examples
    --------
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> options = dict(nests={"ground": ["train", "bus", "car"], "fast": ["air", "train"]})
    >>> model = nl.CrossNestedLogit.from_formula(
    ...     "choice ~ gc + ttme", travel, **options, **keys
    ... )
    >>> model.exog_names[-3:]
    ['lambda:ground', 'lambda:fast', 'alpha:train:ground']
    """

    _title = "Cross-nested logit"
    _needs = ("nests",)
    _nests_overlap = True

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column,
        alt: Column = None,
        nests: Nests | None = None,
        allocation: Mapping[Label, float | Mapping[Label, float]] | None = None,
        shared_lambda: bool = False,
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
        nests: Nests | None = None,
        allocation: Mapping[Label, float | Mapping[Label, float]] | None = None,
        shared_lambda: bool = False,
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
        """Make the model from long data. `CrossNestedLogit` describes the options."""
        return cls._from_formula(locals())

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return CrossNested(design_info, **pick(options, "nests", "allocation", "shared_lambda"))


class PairedCombinatorialLogit(ChoiceModel):
    """A nest for every pair of alternatives, with equal allocations (Koppelman and Wen, 2000).

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    shared_lambda : bool
        One parameter ``lambda`` in place of each ``lambda:<a>:<b>``.
    scale_formula : str, optional
        As in `MultinomialLogit`.

    Examples
    --------
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> options = dict(shared_lambda=True)
    >>> model = nl.PairedCombinatorialLogit.from_formula(
    ...     "choice ~ gc + ttme", travel, **options, **keys
    ... )
    >>> model.exog_names[-3:]
    ['gc', 'ttme', 'lambda']
    """

    _title = "Paired combinatorial logit"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column,
        alt: Column = None,
        shared_lambda: bool = False,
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
        shared_lambda: bool = False,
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
        """Make the model from long data. `PairedCombinatorialLogit` describes the options."""
        return cls._from_formula(locals())

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return PairedCombinatorial(design_info, **pick(options, "shared_lambda"))
