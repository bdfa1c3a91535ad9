"""The multinomial probit."""

from __future__ import annotations

from .._families.probit import Probit
from .base import ChoiceModel


class MultinomialProbit(ChoiceModel):
    """Utilities with jointly normal errors, by the GHK recursion (Train, 2009, chapter 5).

    Parameters
    ----------
    endog, exog, case, alt, **options
        As in `MultinomialLogit`.
    covariance : {"full", "heteroscedastic", "independent", "cholesky"}
        In the first three, `base` has sd 1 and no correlation, and `scale_alt` has sd 1; the
        parameters are ``sd:<alt>`` and ``corr:<a>:<b>``. ``"cholesky"`` estimates ``chol:<a>:<b>``,
        the factor of the covariance of the differences from the base, which can be any.
    scale_alt : label, optional
        By default, the last alternative that is not the base.
    draws : int, optional
        By default, choice sets of up to four use quadrature, and larger ones 512 draws.
    seed : int
    sequence : {"sobol", "halton"}
    """

    _family_type = Probit
    _simulated = True
