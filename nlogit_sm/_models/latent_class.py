"""The latent class logit."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.people import class_probabilities, class_shares
from .._formula.design_info import DesignInfo
from .._parts.latent_classes import LatentClasses
from .._parts.mixing import Mixing
from .._results.results import ChoiceResults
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


class LatentClassResults(ChoiceResults):
    """A latent class logit, which also gives the classes' shares and each person's class."""

    def class_shares(self, alpha: float = 0.05) -> pd.DataFrame:
        """The share of people in each class.

        Returns
        -------
        DataFrame
            A row for each class, with ``estimate``, ``std_err``, ``lower`` and ``upper``. The
            interval is made on the logit scale, to stay within 0 and 1.
        """
        names, shares, errors = self._fact("class_shares")
        return class_shares(names, shares, errors, alpha, self._fit.df)

    def class_probabilities(self) -> pd.DataFrame:
        """The probability of each class, given a person's traits and own choices.

        Returns
        -------
        DataFrame
            A row for each member of the panel, or each case, and a column for each class.
        """
        return class_probabilities(self._fit)


class LatentClassLogit(ChoiceModel):
    r"""A logit in which each person belongs to one of a few classes (Greene and Hensher, 2003).

    A person with traits z is in class c with probability proportional to :math:`e^{z'\gamma_c}`,
    and then makes every choice with that class's coefficients. These are named
    ``<coefficient>:class1``, and gamma ``membership:<term>:class2``, with class 1 as the base.
    Classes are numbered by falling share, unless a constraint, bound or start names them.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    classes : int
        How many there are.
    panel : column name or array, optional
        The person, who is in the same class in all of that person's cases.
    membership : str, optional
        A formula of the person's traits, such as ``"male + income"``. It always has a constant.
    common : list, optional
        The terms or coefficients that all classes share.
    nests, shared_lambda : optional
        As in `NestedLogit`. All classes have the same lambdas.
    wtp_space, scale_formula : str, optional
        As in `MultinomialLogit`.

    Examples
    --------
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> options = dict(classes=2, membership="hinc")
    >>> model = nl.LatentClassLogit.from_formula(
    ...     "choice ~ gc + ttme", travel, **options, **keys
    ... )
    >>> model.exog_names[-2:]
    ['membership:Intercept:class2', 'membership:hinc:class2']
    """

    _title = "Latent class logit"
    _results_type = LatentClassResults
    _numbers_people = True

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column,
        alt: Column = None,
        classes: int = 2,
        panel: Column = None,
        membership: str | None = None,
        common: str | Sequence[str] = (),
        nests: Nests | None = None,
        shared_lambda: bool = False,
        wtp_space: str | None = None,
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
        classes: int = 2,
        panel: Column = None,
        membership: str | None = None,
        common: str | Sequence[str] = (),
        nests: Nests | None = None,
        shared_lambda: bool = False,
        wtp_space: str | None = None,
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
        """Make the model from long data. `LatentClassLogit` describes the options."""
        return cls._from_formula(locals())

    def _mixing(self, design_info: DesignInfo, coefficients: list[str], options: Options) -> Mixing:
        return LatentClasses(design_info, coefficients, **pick(options, "classes", "common"))
