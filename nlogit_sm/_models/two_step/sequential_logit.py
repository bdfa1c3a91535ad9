"""The nested logit in steps, and its results."""

from __future__ import annotations

import copy
import warnings
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._analysis.fitted import require
from ..._fit.fit_options import FitOptions, read_constraints
from ..._formula.design_info import DesignInfo
from ..._messages import Note, check_option, warn
from ..._numerics import dual
from ..._numerics.choice_sets import BLOCK_ROWS
from ..._parts.predictor import Predictor
from ..._results import state
from ..._results.choice_results import ChoiceResults
from ..._types import Constraints, Frame, Namespace, Nests, Self, Unpack
from ...exceptions import SpecificationError
from ..common.choice_model import ChoiceModel
from ..common.presets import Options, SharedOptions, pick, with_shared
from ..logit import CensoredLogit, MultinomialLogit
from ..nested.nested_logit import NestedLogit
from .step_estimator import StepEstimator
from .steps import Sequential, StepErrors


class SequentialResults(ChoiceResults):
    """A sequential nested logit, whose standard errors are corrected for the earlier steps.

    Examples
    --------
    The correction raises the errors of the upper step.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> nests = {"ground": ["train", "bus", "car"]}
    >>> steps = nl.SequentialNestedLogit.from_formula(
    ...     "choice ~ gc + ttme", travel, nests=nests, **keys
    ... ).fit()
    >>> (steps.bse / steps.bse_uncorrected).round(2)
    Intercept:train    1.00
    Intercept:bus      1.00
    gc                 1.00
    ttme               1.00
    Intercept:air      1.67
    lambda:ground      1.51
    dtype: float64
    """

    @property
    def bse_uncorrected(self) -> pd.Series:
        """Standard errors that take each step's inclusive values as known."""
        return self._series((self._estimate.uncorrected or self._estimate.covariance).errors())

    @cached_property
    def steps(self) -> list[ChoiceResults]:
        """Each step's own logit, lowest first, with errors that ignore the steps below."""
        self._fit.refuse_if_given("steps")
        return [self._step(height) for height in np.unique(self.model._spec.step)]

    @property
    def lower(self) -> ChoiceResults:
        """The choice within the lowest nests."""
        if 0 not in self.model._spec.step:
            raise SpecificationError(
                "The lower step has no parameters, since nothing varies inside the nests."
            )
        return self.steps[0]

    @property
    def upper(self) -> ChoiceResults:
        """The choice at the root."""
        return self.steps[-1]

    def _step(self, height: int) -> ChoiceResults:
        spec, fit_options, params = self.model._spec, self._fit_options, self._estimate.params
        sample = cast(StepEstimator, self._fit.estimator).step_sample(height, params)
        own = spec.step == height
        sets = sample.sets
        case = sample.case_labels if sample.case_labels.is_unique else pd.RangeIndex(sets.n_cases)
        frequencies, weights = (
            None if each is None else sets.spread(each)
            for each in (sample.freq_weights, sample.sampling_weights)
        )
        labels = pd.Index(sample.alternatives, tupleize_cols=False)
        # A nest may have the name of an alternative outside it.
        if not labels[np.unique(sets.alt)].is_unique:
            labels = pd.Index([f"{x} ({i})" for i, x in enumerate(labels)])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the sequential fit has given them
            model = (MultinomialLogit if height == spec.errors.padded.depth - 1 else CensoredLogit)(
                pd.Series(sample.outcome, name=self.model.endog_names),
                pd.DataFrame(sample.values[:, : own.sum()], columns=np.array(spec.names)[own]),
                case=case[sets.case],
                alt=labels[sets.alt],
                outcome=spec.design_info.kind,
                offset=sample.design.offset if sample.layout.has_offset else None,
                freq_weights=frequencies,
                weights=weights,
            )
        cluster = fit_options.cluster
        if cluster is not None:
            cluster = cluster[self._fit.sample.case_labels.get_indexer(sample.case_labels)]
        errors = fit_options.cov_type, cluster, fit_options.use_correction
        options = FitOptions(fit_options.restrictions.only(own), *errors, params[own], maxiter=0)
        return ChoiceResults(model, options, require(model._loaded).estimator.estimate(options))

    def to_fiml(
        self, normalization: str = "RU2", constraints: Constraints | None = None, **options: Any
    ) -> ChoiceResults:
        """The `NestedLogit` of the same formula and tree, started from these estimates.

        Parameters
        ----------
        normalization : {"RU2", "RU1"}
            As in `NestedLogit`.
        constraints : optional
            As in ``fit_constrained``. The steps' own are on other scales, and are not carried over.
        **options
            For ``fit``. The covariance type is this fit's unless given.

        Returns
        -------
        ChoiceResults
            The fit by full-information maximum likelihood (FIML).

        Examples
        --------
        >>> steps.to_fiml().params.round(3)
        Intercept:air      3.463
        Intercept:train    2.770
        Intercept:bus      2.269
        gc                -0.015
        ttme              -0.063
        lambda:ground      0.545
        dtype: float64
        """
        spec, sample, params = self.model._spec, self._fit.sample, self._estimate.params
        normalised = check_option("normalization", normalization, ("RU2", "RU1")) == "RU2"
        shared = spec.errors.shared_lambda and spec.errors.padded.depth == 2
        model = NestedLogit._like(
            self.model,
            nests=spec.errors.tree.as_mapping(),
            normalization=normalization,
            shared_lambda=shared,
        )
        part = sample.thinned(BLOCK_ROWS)
        block, lambdas = Predictor(spec, part, params), spec.error_params(params)
        utility = block.mean(block.utility * (block.by_point.root_scale() if normalised else 1.0))
        design = part.sets.differences(part.design.matrix())
        lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        target = part.sets.differences(dual.value_of(utility))
        coefficients = np.linalg.lstsq(design / lengths, target, rcond=None)[0] / lengths
        start = dict(zip(spec.design_info.names, coefficients, strict=True))
        ties: dict[int, list[str]] = {}
        for nest in spec.errors.nests:
            if (name := "lambda" if shared else f"lambda:{nest.nest}") in model.exog_names:
                start[name] = nest.on_root_scale(lambdas) if normalised else lambdas[nest.slot]
                ties.setdefault(nest.slot, []).append(name)
        if self._fit_options.restrictions and constraints is None and "bounds" not in options:
            text = "The steps' constraints and bounds are not carried over. Pass them to to_fiml."
            warn([Note(text, SpecificationWarning)])
        if "cov_type" not in options:
            options["cov_type"] = self.cov_type
            options.setdefault("cov_kwds", self.cov_kwds)
        options.setdefault("use_t", self._fit_options.use_t)
        options.setdefault("start_params", start)
        pairs = [f"{a} = {b}" for a, *rest in ties.values() for b in rest if a != b]
        equal = [read_constraints(pair, model.exog_names) for pair in pairs]
        equal += [] if constraints is None else [read_constraints(constraints, model.exog_names)]
        if not equal:
            return model.fit(**options)
        rows, values = map(np.concatenate, zip(*equal, strict=True))
        return model.fit_constrained((rows, values), **options)

    def remove_data(self) -> None:
        """Drop the data from these results and from each step's.

        Examples
        --------
        >>> light = steps.model.fit()
        >>> light.remove_data()
        >>> light.upper.params.equals(steps.upper.params)
        True
        """
        if not self._estimate.is_given:
            self.steps = [copy.copy(step) for step in self.steps]
            for step in self.steps:
                step.remove_data()
        super().remove_data()

    def _state(self) -> state.State:
        # With the data, the steps can be rebuilt.
        steps = [] if self.model._loaded or self._estimate.is_given else self.steps
        saved = [(type(step.model) is CensoredLogit, step._state()) for step in steps]
        return {**super()._state(), "steps": saved}

    @classmethod
    def _from_state(cls, model: Any, saved: state.State) -> ChoiceResults:
        results = super()._from_state(model, saved)
        for is_lower, step in saved["steps"]:
            own = (CensoredLogit if is_lower else MultinomialLogit)._from_state(step["model"])
            vars(results).setdefault("steps", []).append(ChoiceResults._from_state(own, step))
        return results


class SequentialNestedLogit(ChoiceModel[SequentialResults]):
    r"""The nested logit as a chain of logits, from the lowest nests up.

    With two levels, the first step fits the choice within each nest n, and the second the choice
    of nest, with the first step's inclusive value I as a variable:

    .. math::

        P(j \mid n) = \frac{e^{x_j'\gamma}}{e^{I_n}}, \qquad
        I_n = \log \sum_{k \in n} e^{x_k'\gamma}, \qquad
        P(n) \propto e^{z_n'\alpha + \lambda_n I_n}.

    Whatever does not vary inside the nests goes to a higher step, as z. Each coefficient is on the
    scale of its own step, so :math:`\gamma` is `NestedLogit`'s :math:`\beta / \lambda`. The
    standard errors allow for I being an estimate. ``fit`` returns `SequentialResults`.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    endogenous, instruments, market : optional
        Refused: a control function needs a formula and one likelihood.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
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

    References
    ----------
    McFadden, D. (1978). Modelling the choice of residential location. In A. Karlqvist and others
    (eds.), *Spatial Interaction Theory and Planning Models*, 75-96. North-Holland.

    Murphy, K. M. and Topel, R. H. (1985). Estimation and inference in two-step econometric models.
    *Journal of Business & Economic Statistics*, 3(4), 370-379.

    Examples
    --------
    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> nests = {"ground": ["train", "bus", "car"]}
    >>> steps = nl.SequentialNestedLogit.from_formula(
    ...     "choice ~ gc + ttme", travel, nests=nests, **keys
    ... ).fit()
    >>> steps.params.round(3)
    Intercept:train    4.464
    Intercept:bus      3.105
    gc                -0.064
    ttme              -0.070
    Intercept:air      0.245
    lambda:ground      0.205
    dtype: float64
    """

    _takes_controls = False
    _title = "Sequential nested logit"
    _needs = ("nests",)
    _estimator_type = StepEstimator
    _results_type = SequentialResults

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        nests: Nests | None = None,
        shared_lambda: bool = False,
        separate_lower: bool = False,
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
        shared_lambda: bool = False,
        separate_lower: bool = False,
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula. `SequentialNestedLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _specify(self, design_info: DesignInfo, options: Options) -> Sequential:
        own = pick(options, "nests", "shared_lambda", "separate_lower")
        return Sequential(design_info, StepErrors(design_info, **own))
