"""The nested logit in steps."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .._fitting.sequential import Sequential, StepErrors
from .._fitting.step_estimator import StepEstimator
from .._formula.design_info import DesignInfo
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
from .sequential_results import SequentialResults


class SequentialNestedLogit(ChoiceModel):
    """The nested logit as a chain of logits, from the lowest nests up (McFadden, 1978).

    Whatever does not vary inside the nests goes to a higher step. Each coefficient is on the scale
    of its own step, so the lower ones are RU2's beta / lambda.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    nests : dict
        As in `NestedLogit`.
    shared_lambda : bool
        One lambda for each step, in place of one for each nest.
    separate_lower : bool
        Give each nest its own lower coefficients, named ``<term>:<nest>``.

    Notes
    -----
    ``loglike`` is the sum of the steps' log likelihoods. The steps do not maximise it jointly, so
    ``score`` is not zero at the estimates.

    Examples
    --------
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> options = dict(nests={"ground": ["train", "bus", "car"]})
    >>> model = nl.SequentialNestedLogit.from_formula(
    ...     "choice ~ gc + ttme", travel, **options, **keys
    ... )
    >>> model.exog_names[-3:]
    ['ttme', 'Intercept:air', 'lambda:ground']
    """

    _title = "Sequential nested logit"
    _needs = ("nests",)
    _estimator_type = StepEstimator
    _results_type = SequentialResults

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column,
        alt: Column = None,
        nests: Nests | None = None,
        shared_lambda: bool = False,
        separate_lower: bool = False,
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
        shared_lambda: bool = False,
        separate_lower: bool = False,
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
        """Make the model from long data. `SequentialNestedLogit` describes the options."""
        return cls._from_formula(locals())

    def _specify(self, design_info: DesignInfo, options: Options) -> Sequential:
        own = pick(options, "nests", "shared_lambda", "separate_lower")
        return Sequential(design_info, StepErrors(design_info, **own))
