"""The multinomial probit."""

from __future__ import annotations

from typing import Literal

from numpy.typing import ArrayLike

from .._formula.design_info import DesignInfo
from .._parts.errors import Errors
from .._parts.probit import Probit
from .._types import Frame, Label, Namespace, Self, Unpack
from .base import ChoiceModel
from .presets import Options, pick
from .shared_options import SharedOptions, with_shared


class MultinomialProbit(ChoiceModel):
    r"""The multinomial probit, whose errors are jointly normal.

    .. math::

        \epsilon \sim N(0, \Sigma), \qquad
        P_j = \Pr(V_j + \epsilon_j > V_k + \epsilon_k \text{ for all } k \ne j).

    The integral is taken by the recursion of Geweke, Hajivassiliou and Keane (GHK). Only the
    covariance of the errors' differences is identified, so part of :math:`\Sigma` is fixed.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    covariance : {"full", "heteroscedastic", "independent", "cholesky"}
        In the first three, `base` has sd 1 and no correlation, and `scale_alt` has sd 1; the
        parameters are ``sd:<alt>`` and ``corr:<a>:<b>``. ``"cholesky"`` estimates ``chol:<a>:<b>``,
        the factor of the covariance of the differences from the base, which can be any.
    scale_alt : label, optional
        By default, the last alternative that is not the base.
    draws : int, optional
        By default, choice sets of up to four use quadrature, and larger ones 512 draws.
    seed, sequence : optional
        As in `MixedLogit`.

    References
    ----------
    Train, K. E. (2009). *Discrete Choice Methods with Simulation*, second edition, chapter 5.
    Cambridge University Press.

    Examples
    --------
    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> results = nl.MultinomialProbit.from_formula(
    ...     "choice ~ gc + ttme", travel, covariance="heteroscedastic", **keys
    ... ).fit()
    >>> results.params.round(2)
    Intercept:air      5.14
    Intercept:train    4.51
    Intercept:bus      3.81
    gc                -0.03
    ttme              -0.10
    sd:air             3.50
    sd:train           1.78
    dtype: float64
    """

    _title = "Multinomial probit"
    _numbers_people = True

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        covariance: Literal["full", "heteroscedastic", "independent", "cholesky"] = "full",
        scale_alt: Label = None,
        draws: int | None = None,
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
        covariance: Literal["full", "heteroscedastic", "independent", "cholesky"] = "full",
        scale_alt: Label = None,
        draws: int | None = None,
        seed: int = 0,
        sequence: Literal["sobol", "halton"] = "sobol",
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from long data. `MultinomialProbit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _errors(self, design_info: DesignInfo, options: Options) -> Errors:
        return Probit(
            design_info, **pick(options, "covariance", "scale_alt", "draws", "seed", "sequence")
        )
