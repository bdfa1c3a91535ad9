"""The logit with unequal error scales."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .._fitting.specification import Specification
from .._formula.design_info import DesignInfo
from .._parts.heteroscedastic import Heteroscedastic
from .._types import Frame, Namespace, Self, Unpack
from .base import ChoiceModel
from .presets import Options, pick
from .shared_options import SharedOptions, with_shared


class HeteroscedasticLogit(ChoiceModel):
    r"""The heteroscedastic extreme value model, with a scale for each alternative's error.

    With independent standard Gumbel errors :math:`\epsilon`, utility is

    .. math:: U_j = V_j + s_j \, e^{w'\delta} \, \epsilon_j.

    The parameters are ``scale:<alt>`` for s, which is 1 for the base, and ``scale:<term>`` for
    :math:`\delta`. A larger scale means more unexplained variation.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    scale_formula : str, optional
        The terms w, such as ``"hinc + C(wave)"``. It has no constant, and needs `from_formula`.
    laguerre : int, optional
        Use a Gauss-Laguerre rule of this many points, to replicate other programs. The default
        integral is good to 1e-6 in probability.

    References
    ----------
    Bhat, C. R. (1995). A heteroscedastic extreme value model of intercity travel mode choice.
    *Transportation Research Part B*, 29(6), 471-483.

    Examples
    --------
    Air has a scale of its own, and the ground modes keep the base's.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> model = nl.HeteroscedasticLogit.from_formula("choice ~ gc + ttme", travel, **keys)
    >>> model.fit_constrained("scale:train = 1, scale:bus = 1").params.round(2)
    Intercept:air      6.25
    Intercept:train    5.16
    Intercept:bus      4.27
    gc                -0.03
    ttme              -0.12
    scale:air          2.09
    scale:train        1.00
    scale:bus          1.00
    dtype: float64
    """

    _title = "Heteroscedastic extreme value logit"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        scale_formula: str | None = None,
        laguerre: int | None = None,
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
        scale_formula: str | None = None,
        laguerre: int | None = None,
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from long data. `HeteroscedasticLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _specify(self, design_info: DesignInfo, options: Options) -> Specification:
        """Its errors apply a scale formula themselves, since it may differ between alternatives."""
        return Specification(design_info, Heteroscedastic(design_info, **pick(options, "laguerre")))
