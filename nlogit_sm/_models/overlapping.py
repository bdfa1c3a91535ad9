"""Models whose nests overlap."""

from __future__ import annotations

from .._families.cross_nested import CrossNested, PairedCombinatorial
from .base import ChoiceModel
from .nested import TreeModel


class CrossNestedLogit(TreeModel):
    r"""The cross-nested, or generalised nested, logit (Wen and Koppelman, 2001).

    Its generating function is
    :math:`G = \sum_m (\sum_j (\alpha_{jm} e^{V_j})^{1/\lambda_m})^{\lambda_m}`, where each
    alternative's allocations :math:`\alpha` sum to 1. They are estimated as ``alpha:<alt>:<nest>``
    for each of its nests but the last.

    Parameters
    ----------
    endog, exog, case, alt, **options
        As in `MultinomialLogit`.
    nests : dict
        ``{name: [alternatives]}``, which may overlap.
    allocation : dict, optional
        ``{"train": {"existing": 0.5}}``, or ``{"existing": {"train": 0.5}}``, fixes shares. What is
        left goes to the alternative's other nests, and is estimated if there are several.
    shared_lambda : bool
        One parameter ``lambda`` in place of each ``lambda:<nest>``.
    """

    _family_type = CrossNested


class PairedCombinatorialLogit(ChoiceModel):
    """A nest for every pair of alternatives, with equal allocations (Koppelman and Wen, 2000).

    Parameters
    ----------
    endog, exog, case, alt, **options
        As in `MultinomialLogit`.
    shared_lambda : bool
        One parameter ``lambda`` in place of each ``lambda:<a>:<b>``.
    """

    _family_type = PairedCombinatorial
