"""The logit and the nested logit of market shares."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from ..._analysis.fitted import require
from ..._data.choice_data import ChoiceData
from ..._data.labels import as_list
from ..._fit.fit_options import FitOptions, read_cov_type, read_equalities
from ..._formula.design_info import DesignInfo
from ..._formula.instruments import read_endogenous
from ..._formula.quality import ObservedShares
from ..._messages import check_flag, check_keywords, check_option, warn
from ..._numerics.restrictions import Restrictions
from ..._numerics.threads import use_threads
from ..._parts.market_errors import NO_LIKELIHOOD, MarketErrors, MarketSpecification
from ..._parts.specification import Specification
from ..._progress import Progress
from ..._types import Column, Constraints, Frame, Labels, Namespace, Params, Seed, Self
from ...exceptions import SpecificationError
from ..common.methods import LikelihoodMethods
from ..common.model_inputs import Inputs
from ..common.presets import Options
from .inversion import invert_shares
from .market_results import MarketResults
from .share_regression import ShareRegression, WithoutLikelihood

_COV_TYPES = ("HC0", "HC1", "cluster", "nonrobust")
_INSTEAD = {
    "weights": "Each market and product counts once in the regression. size= weights the figures.",
    "random": "For random coefficients on market shares, use pyblp.",
    "market": "The market is case=.",
    "base": "The base is the outside good, which has no row.",
}


class MarketLogit(LikelihoodMethods[MarketResults]):
    r"""The logit and the nested logit of market shares, with instruments for the price.

    A product's share s, and the share :math:`s_0` of those who buy none, give the regression

    .. math:: \log \frac{s_j}{s_0} = x_j'\beta + \sum_l (1 - \lambda_l) \log s_{j|l} + \xi_j,

    where :math:`s_{j|l}` is the share, within the product's nest at level l, of the member that
    holds it. The residual :math:`\xi` is the product's unobserved quality. It stays as it is in
    every elasticity, scenario and merger. `from_formula` makes the model.

    Parameters
    ----------
    endog, exog
        Set by `from_formula`.
    case, alt : column name, list of them or array
        The market and the product. The outside good has no row.
    nests : column name or list, optional
        The columns that say which nest a product is in, from the top down.
    shared_lambda : bool
        One ``lambda:<column>`` for each level, or else ``lambda:<nest>`` for each nest. They are on
        the root's scale, as under RU2.
    absorb : column name or list, optional
        Fixed effects to sweep out, which take up the intercept. An inner list of columns makes one
        effect of their combinations.
    endogenous : column name or list, optional
        Every term in these is instrumented. So is each share within a nest.
    instruments : str or list, optional
        A formula of the excluded instruments. ``others(x, *groups)`` sums x over the market's
        other products in the same groups, and ``rivals(x, firm, *groups)`` over those of other
        firms. With ``distance="quadratic"`` they sum squared differences in x, and with
        ``"local"`` they count those under one standard deviation. Without any, the fit is OLS.
    size : column name or number, optional
        The potential buyers. The outcome is then a quantity, and figures weight markets by size.
    missing : {"drop", "raise"}
        A missing share or term drops its whole market. A missing instrument leaves only its row
        out of the regression.
    **kwargs
        Refused, with the nearest option.

    References
    ----------
    Berry, S. T. (1994). Estimating discrete-choice models of product differentiation. *RAND
    Journal of Economics*, 25(2), 242-262.

    Verboven, F. (1996). International price discrimination in the European car market. *RAND
    Journal of Economics*, 27(2), 240-268.

    Examples
    --------
    The examples of the methods use this model.

    >>> import nlogit_sm as nl
    >>> products = nl.datasets.simulated_markets()
    >>> model = nl.MarketLogit.from_formula(
    ...     "share ~ price + x", products, case="market", alt="product", nests="segment",
    ...     endogenous="price", instruments="w + others(1, segment) + others(x, segment)",
    ... )
    >>> model.fit().params.round(2)
    Intercept         1.11
    price            -1.02
    x                 0.96
    lambda:segment    0.58
    dtype: float64
    """

    _title = "Market logit"
    _outcomes = ("shares",)
    _results_type = MarketResults
    _estimator_type = WithoutLikelihood
    _spec: MarketSpecification

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame,
        *,
        case: Column = None,
        alt: Column = None,
        nests: Labels = None,
        shared_lambda: bool = True,
        absorb: Labels = None,
        endogenous: Labels = None,
        instruments: str | Sequence[str] | None = None,
        size: Column | float = None,
        missing: Literal["drop", "raise"] = "drop",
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
        case: Column = None,
        alt: Column = None,
        nests: Labels = None,
        shared_lambda: bool = True,
        absorb: Labels = None,
        endogenous: Labels = None,
        instruments: str | Sequence[str] | None = None,
        size: Column | float = None,
        missing: Literal["drop", "raise"] = "drop",
        eval_env: Namespace | None = None,
        **kwargs: object,
    ) -> Self:
        """Make the model from ``"share ~ terms"``. `MarketLogit` describes the options."""
        return cls._from_formula(locals())

    def _check_options(self, options: Options, others: Options) -> None:
        for option in others.keys() & _INSTEAD.keys():
            raise SpecificationError(f"MarketLogit takes no {option}=. {_INSTEAD[option]}")
        check_keywords("MarketLogit", others, self._signature())
        if options.get("case") is None or options.get("alt") is None:
            raise SpecificationError(
                "MarketLogit needs case= for the market, and alt= for the product."
            )
        if isinstance(options.get("nests"), Mapping):
            raise SpecificationError(
                "A product may change nest between markets, so nests= takes columns here, from the "
                "top down: nests=['segment', 'origin']."
            )
        if options.get("nests") is None and "shared_lambda" in options:
            raise SpecificationError("MarketLogit: shared_lambda= has no effect without nests=.")
        check_option("missing", options.get("missing", "drop"), ("drop", "raise"))

    def _read(self, inputs: Inputs, formula: str | None) -> None:
        if formula is None or inputs.outcome is None or len(inputs.features.parts) > 1:
            raise SpecificationError(
                "MarketLogit is made by from_formula, with the share on the left and one part on "
                "the right: 'share ~ price + x'. For each product's constant, pass absorb=."
            )
        super()._read(inputs, formula)

    def _prepared(self, inputs: Inputs) -> Inputs:
        table, features, options = inputs.table, inputs.features, dict(inputs.options)
        nests, absorb = (
            as_list(options.pop(name, None)) if options.get(name) is not None else []
            for name in ("nests", "absorb")
        )
        options["absorb"] = [table.attach("absorb", each) for each in absorb]
        for name in (*nests, *options["absorb"]):
            table.column(name)  # a slip is named here
        size = options.get("size")
        if isinstance(size, numbers.Real) and table.find(size) is None:
            size = pd.Series(size, table.frame.index, float)
        options.update(
            nest_columns=nests,
            freq_weights=table.attach("size", size),
            endogenous=read_endogenous(options.get("endogenous"), features, inputs.instruments),
        )
        has_base = features.constants or bool(absorb)
        features = replace(
            features,
            has_outside=True,
            constants=features.constants and not absorb,
            keeps_levels=not has_base,
        )
        return inputs._replace(features=features, options=options)

    def _with_quality(
        self, design_info: DesignInfo, choice_data: ChoiceData, inputs: Inputs
    ) -> ChoiceData:
        sample, options = choice_data.sample, inputs.options
        table, paths = invert_shares(choice_data, options["nest_columns"], design_info.outcome_name)
        design_info.quality = ObservedShares(
            markets=sample.case_labels,
            products=sample.alternatives,
            cells=sample.sets.case * len(sample.alternatives) + sample.sets.alt,
            table=table,
            endogenous=options["endogenous"],
            instruments=inputs.instruments,
            nests=options["nest_columns"],
            paths=paths,
            absorbed=options["absorb"],
        )
        return design_info.with_quality(choice_data, table)

    def _specify(self, design_info: DesignInfo, options: Options) -> Specification:
        assert isinstance(design_info.quality, ObservedShares)
        errors = MarketErrors(design_info.quality, options.get("shared_lambda", True))
        return MarketSpecification(design_info, errors)

    def _regression(self) -> ShareRegression:
        """It is made anew for each fit, since it is as large as the data."""
        return ShareRegression(self._spec, require(self._loaded).choice_data)

    @property
    def nobs(self) -> float:
        """The number of rows."""
        return require(self._loaded).choice_data.sample.sets.n_rows

    @property
    def df_model(self) -> int:
        """The parameters, less any intercept."""
        return self.nparams - self.k_constant

    def simulate(self, params: Params, seed: Seed = None) -> pd.Series:
        """Not available: the model does not say how unobserved quality is distributed."""
        raise SpecificationError(NO_LIKELIHOOD)

    def with_params(self, params: Params, cov_params: ArrayLike | None = None) -> MarketResults:
        """Results at given values, with the quality that makes them fit these shares.

        One market is enough, as for a merger from a published demand. The arguments are those of
        `ChoiceModel.with_params`.

        Examples
        --------
        >>> given = model.with_params({"Intercept": 1, "price": -1, "x": 1, "lambda:segment": 0.6})
        >>> round(float(given.markups()["lerner"].mean()), 3)
        0.217
        """
        return super().with_params(params, cov_params)

    def fit(  # type: ignore[override]
        self,
        method: Literal["2sls", "gmm"] = "2sls",
        *,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        center_moments: bool = True,
        use_t: bool | None = None,
        threads: int | None = None,
        disp: bool | None = None,
        **kwargs: object,
    ) -> MarketResults:
        """Run the regression.

        Parameters
        ----------
        method : {"2sls", "gmm"}
            Two-stage least squares, which is OLS without instruments; or two-step GMM, whose
            weights come from the residuals of 2SLS under `cov_type`.
        cov_type : {"HC0", "HC1", "cluster", "nonrobust"}
            ``"HC0"`` has no small-sample factor. ``"HC1"`` and ``"nonrobust"`` have n / (n - k),
            where k counts the parameters and the absorbed effects. Clusters have
            G / (G - 1) (n - 1) / (n - k), and their k leaves out effects that lie within clusters.
        cov_kwds : dict, optional
            For clusters: ``groups``, a column name or array, and ``use_correction``.
        center_moments : bool
            Whether GMM's weights come from centred moments, as in pyblp.
        use_t, threads, disp
            As in `ChoiceModel.fit`.
        **kwargs
            Refused, with the nearest option.

        Returns
        -------
        MarketResults

        Examples
        --------
        >>> model.fit(cov_type="cluster", cov_kwds={"groups": "market"}).bse.round(3)
        Intercept         0.089
        price             0.035
        x                 0.037
        lambda:segment    0.022
        dtype: float64
        """
        held = Restrictions.none(self.nparams)
        if "_constraints" in kwargs:
            held = read_equalities(kwargs.pop("_constraints"), self.exog_names)
        check_keywords(
            "MarketLogit.fit",
            kwargs,
            ("method", "cov_type", "cov_kwds", "center_moments", "use_t", "threads"),
        )
        kind = check_option("method", method, ("2sls", "gmm"))
        cov_type, cov_kwds = read_cov_type(
            "HC0" if cov_type is None else cov_type, cov_kwds, _COV_TYPES
        )
        corrects = check_flag("use_correction", cov_kwds.get("use_correction", True))
        centred = check_flag("center_moments", center_moments)
        use_t = None if use_t is None else check_flag("use_t", use_t)
        with use_threads(threads), Progress("MarketLogit", None if disp is None else bool(disp)):
            regression = self._regression()
            scatter = regression.scatter(cov_type, cov_kwds.get("groups"), corrects)
            estimate, facts = regression.estimate(scatter, held, kind == "gmm", centred)
        warn(estimate.notes)
        kind = kind if facts["first_stage"] else "ols"
        options = FitOptions(held, cov_type, use_correction=corrects, method=kind, use_t=use_t)
        results = MarketResults(self, options, estimate)
        results._facts.update(facts)
        return results

    def fit_constrained(self, constraints: Constraints, **options: Any) -> MarketResults:  # type: ignore[override]
        """Run the regression under linear constraints, which are written as for ``t_test``.

        Examples
        --------
        >>> model.fit_constrained("lambda:segment = 0.5").params.round(2)
        Intercept         0.95
        price            -0.92
        x                 0.86
        lambda:segment    0.50
        dtype: float64
        """
        return self.fit(_constraints=constraints, **options)
