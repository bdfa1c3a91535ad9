"""The nested logit in steps."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .._fitting.sequential import Sequential, StepErrors
from .._fitting.step_estimator import StepEstimator
from .._formula.design_info import DesignInfo
from .._types import Frame, Namespace, Nests, Self, Unpack
from .base import ChoiceModel
from .presets import Options, pick
from .sequential_results import SequentialResults
from .shared_options import SharedOptions, with_shared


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
    def from_formula(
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
        """Make the model from long data. `SequentialNestedLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _specify(self, design_info: DesignInfo, options: Options) -> Sequential:
        own = pick(options, "nests", "shared_lambda", "separate_lower")
        return Sequential(design_info, StepErrors(design_info, **own))
