"""The nested logit by full-information maximum likelihood."""

from __future__ import annotations

from typing import Literal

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


class NestedLogit(ChoiceModel):
    r"""The nested logit, for a tree of any depth.

    A nest n has the value :math:`W_n = \lambda_n \log \sum_c \exp(W_c / \lambda_n)` over its
    members c under RU2, and :math:`W_n = \lambda_n \log \sum_c \exp(W_c)` under RU1. A member's
    probability within the nest is its share of that sum (McFadden, 1978; Hensher and Greene, 2002).

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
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

    Examples
    --------
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> options = dict(nests={"ground": ["train", "bus", "car"]})
    >>> model = nl.NestedLogit.from_formula(
    ...     "choice ~ gc + ttme", travel, **options, **keys
    ... )
    >>> model.exog_names[-3:]
    ['gc', 'ttme', 'lambda:ground']
    """

    _title = "Nested logit"
    _needs = ("nests",)

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column,
        alt: Column = None,
        nests: Nests | None = None,
        normalization: Literal["RU2", "RU1"] = "RU2",
        shared_lambda: bool = False,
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
        nests: Nests | None = None,
        normalization: Literal["RU2", "RU1"] = "RU2",
        shared_lambda: bool = False,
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
        """Make the model from long data. `NestedLogit` describes the options."""
        return cls._from_formula(locals())
