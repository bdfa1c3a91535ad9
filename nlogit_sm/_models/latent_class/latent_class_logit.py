"""The latent class logit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, cast

import pandas as pd
from numpy.typing import ArrayLike

from ..._analysis.fitted import FittedModel, share_interval
from ..._analysis.parameter_tables import people_index
from ..._formula.design_info import DesignInfo
from ..._numerics.arrays import Array
from ..._parts.chain_rule import posteriors
from ..._parts.mixing import Mixing
from ..._results.choice_results import ChoiceResults
from ..._results.inference import FACTS
from ..._types import Column, Frame, Namespace, Nests, Self, Unpack
from ..common.choice_model import ChoiceModel
from ..common.presets import Options, SharedOptions, pick, with_shared
from .class_estimator import LatentClassEstimator
from .class_tastes import LatentClasses


def _class_shares(fit: FittedModel) -> tuple[list[str], Array, Array]:
    """Their names, shares and standard errors."""
    classes, own = cast(LatentClasses, fit.spec.mixing), fit.spec.taste_params
    people = classes.choosers(fit.sample)[0]
    return list(classes.classes), *fit.delta_method(lambda p: classes.shares(own(p), people))


class LatentClassResults(ChoiceResults):
    """A latent class logit, which also gives the classes' shares and each person's class.

    Examples
    --------
    Of 300 simulated people, 200 have the price coefficient -2 and the rest -0.5.

    >>> import numpy as np, pandas as pd, nlogit_sm as nl
    >>> rng, row = np.random.default_rng(0), np.arange(9000)
    >>> data = pd.DataFrame({"id": row // 30, "case": row // 3, "price": rng.uniform(1, 4, 9000)})
    >>> utility = np.where(data["id"] < 200, -2, -0.5) * data["price"] + rng.gumbel(size=9000)
    >>> data["choice"] = utility == utility.groupby(data["case"]).transform("max")
    >>> latent = nl.LatentClassLogit.from_formula(
    ...     "choice ~ price", data, case="case", panel="id", classes=2
    ... ).fit()
    """

    _learners: ClassVar = {**FACTS, "class_shares": _class_shares}

    def _further_figures(self) -> dict[str, tuple[list[str], Array, Array]]:
        return {"Class shares": self._fact("class_shares")}

    def class_shares(self, alpha: float = 0.05) -> pd.DataFrame:
        """The share of people in each class.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            A row for each class, with ``estimate``, ``std_err``, ``lower`` and ``upper``. The
            interval is made on the logit scale, to stay within 0 and 1.

        Examples
        --------
        >>> latent.class_shares().round(2)
                estimate  std_err  lower  upper
        class1      0.66     0.04   0.57   0.74
        class2      0.34     0.04   0.26   0.43
        """
        names, shares, errors = self._fact("class_shares")
        lower, upper = share_interval(shares, errors, alpha, self._fit.df)
        columns = {"estimate": shares, "std_err": errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, names)

    def class_probabilities(self) -> pd.DataFrame:
        """The probability of each class, given a person's traits and own choices.

        Returns
        -------
        DataFrame
            A row for each member of the panel, or each case, and a column for each class.

        Examples
        --------
        >>> latent.class_probabilities().head(3).round(2)
            class1  class2
        id
        0     0.55    0.45
        1     0.98    0.02
        2     0.99    0.01
        """
        fit = self._fit
        table = posteriors(fit.spec, fit.sample, fit.params, lambda found: found.weight)
        return pd.DataFrame(table, people_index(fit), list(fit.spec.mixing.classes))


class LatentClassLogit(ChoiceModel[LatentClassResults]):
    r"""The latent class logit, in which each person belongs to one of a few classes of tastes.

    A person with traits z is in class c with the probability :math:`\pi_c`, and makes every choice
    t with that class's coefficients. The likelihood of the chosen alternatives :math:`y_t` is

    .. math::

        L = \sum_c \pi_c \prod_t \frac{e^{x_{t y_t}'\beta_c}}{\sum_k e^{x_{tk}'\beta_c}}, \qquad
        \pi_c \propto e^{z'\gamma_c}.

    The coefficients are named ``<coefficient>:class1``, and :math:`\gamma` is
    ``membership:<term>:class2``, with class 1 as the base. Classes are numbered by falling share,
    unless a constraint, bound or start names them. ``fit`` returns `LatentClassResults`.

    Parameters
    ----------
    endog, exog, case, alt, base, available, freq_weights, weights, offset, missing, outcome
        As in `ChoiceModel`.
    endogenous, instruments, market : optional
        A control function, as in `ChoiceModel`.
    varying, alternatives : optional
        As in `ChoiceModel`, for single choices with one row for each case.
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

    References
    ----------
    Greene, W. H. and Hensher, D. A. (2003). A latent class model for discrete choice analysis:
    contrasts with mixed logit. *Transportation Research Part B*, 37(8), 681-698.

    Examples
    --------
    Of 300 simulated people, 200 have the price coefficient -2 and the rest -0.5.

    >>> import numpy as np, pandas as pd, nlogit_sm as nl
    >>> rng, row = np.random.default_rng(0), np.arange(9000)
    >>> data = pd.DataFrame({"id": row // 30, "case": row // 3, "price": rng.uniform(1, 4, 9000)})
    >>> utility = np.where(data["id"] < 200, -2, -0.5) * data["price"] + rng.gumbel(size=9000)
    >>> data["choice"] = utility == utility.groupby(data["case"]).transform("max")
    >>> latent = nl.LatentClassLogit.from_formula(
    ...     "choice ~ price", data, case="case", panel="id", classes=2
    ... ).fit()
    >>> latent.params.round(2)
    price:class1                  -2.03
    price:class2                  -0.55
    membership:Intercept:class2   -0.68
    dtype: float64
    """

    _title = "Latent class logit"
    _estimator_type = LatentClassEstimator
    _results_type = LatentClassResults
    _numbers_people = True

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        classes: int = 2,
        panel: Column = None,
        membership: str | None = None,
        common: str | Sequence[str] = (),
        nests: Nests | None = None,
        shared_lambda: bool = False,
        wtp_space: str | None = None,
        scale_formula: str | None = None,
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
        classes: int = 2,
        panel: Column = None,
        membership: str | None = None,
        common: str | Sequence[str] = (),
        nests: Nests | None = None,
        shared_lambda: bool = False,
        wtp_space: str | None = None,
        scale_formula: str | None = None,
        eval_env: Namespace | None = None,
        **kwargs: Unpack[SharedOptions],
    ) -> Self:
        """Make the model from a formula. `LatentClassLogit` describes the options."""
        return cls._from_formula(with_shared(locals(), **kwargs))

    def _mixing(self, design_info: DesignInfo, coefficients: list[str], options: Options) -> Mixing:
        return LatentClasses(design_info, coefficients, **pick(options, "classes", "common"))
