"""The results' tests of the specification."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._analysis.hypotheses import iia, likelihood_ratio
from .._analysis.hypotheses.added_terms import score_test_of_terms
from .._analysis.hypotheses.chi_squared import ChiSquaredTest
from .._analysis.hypotheses.segments import SegmentTest, segment_test
from .._numerics.arrays import Array
from .._progress import shows_progress
from .._types import Column, Labels, Namespace, Nests, Seed
from ..exceptions import SpecificationError
from .inference import LikelihoodResults


class ResultsWithTests(LikelihoodResults):
    """Against restricted models, wider ones, and the independence of irrelevant alternatives."""

    @shows_progress("Likelihood ratio test")
    def lr_test(self, restricted: ResultsWithTests | None = None) -> ChiSquaredTest:
        """The likelihood ratio test against a restricted fit to the same sample.

        Parameters
        ----------
        restricted : results, optional
            By default, the MNL of the same utility, under the same constraints.

        Returns
        -------
        ChiSquaredTest
            Its degrees of freedom are the difference in free parameters. Under clusters or sampling
            weights its p-value has Rao and Scott's adjustment. It is marked not valid for two-step
            estimates, and if the models are not nested.

        Examples
        --------
        >>> test = results.lr_test()
        >>> round(test.statistic, 2), test.df, round(test.pvalue, 3)
        (3.69, 1, 0.055)
        """
        if restricted is None:
            facts = self._fact("against_logit")
            return ChiSquaredTest(*facts) if facts else likelihood_ratio.against_logit(self._fit)
        if not isinstance(restricted, ResultsWithTests):
            raise SpecificationError(
                "restricted must be the results of a fit, as from model.fit()."
            )
        one, other = (each.model._spec.design_info.control for each in (self, restricted))
        if one and other and not one.has_controls_of(other):
            raise SpecificationError(
                "The two fits have different first stages, and so different controls: a term that "
                "is left out of utility leaves the first stage too. Restrict the larger model "
                "with fit_constrained, as in fit_constrained('x = 0')."
            )
        return likelihood_ratio.between(self._fit, restricted._fit)

    @shows_progress("Test of the segments")
    def segment_test(self, by: Column) -> SegmentTest:
        """The likelihood ratio test that all segments share their parameters.

        Each segment is fitted on its own, with this fit's constraints, bounds and kind of errors.
        A coefficient that a segment cannot identify, such as that of the segment's own dummy, is
        left out there.

        Parameters
        ----------
        by : column name, list of them or array
            A trait of the case. Each of its values is a segment.

        Returns
        -------
        SegmentTest
            A test like `lr_test`'s, with each segment's results in ``fits``. A difference in the
            scale of the errors alone also rejects: see ``scale_formula``.

        Examples
        --------
        >>> test = mnl.segment_test(travel["psize"] > 1)
        >>> round(test.statistic, 1), test.df, round(test.pvalue, 3)
        (33.2, 8, 0.0)
        >>> test.fits[True]
        <MultinomialLogit results: 96 cases, log likelihood -80.00359>
        """
        self._fit.refuse_if_controlled("This test")
        return segment_test(self._fit, by, self.model._fitted_to)

    @shows_progress("Hausman-McFadden test")
    def hausman_mcfadden(
        self,
        drop: Labels = None,
        method: str = "classic",
        *,
        bootstrap: int | None = None,
        seed: Seed = 0,
    ) -> ChiSquaredTest | pd.DataFrame:
        """Test IIA by refitting the MNL without some alternatives and those who chose them.

        Parameters
        ----------
        drop : label or list, optional
            By default each alternative is dropped in turn.
        method : {"classic", "robust"}
            ``"classic"`` takes the difference of the two covariances (Hausman and McFadden, 1984),
            and can be negative. ``"robust"`` takes the joint sandwich of both fits, and cannot.
            Only the latter holds under clusters, panels or sampling weights.
        bootstrap : int, optional
            The number of samples to simulate under the fitted MNL, such as 499. The p-value is then
            the statistic's rank among theirs, which is right in small samples of independent cases.
        seed : int or Generator
            For the bootstrap.

        Returns
        -------
        ChiSquaredTest or DataFrame
            A small p-value rejects the independence of irrelevant alternatives (IIA). Without
            `drop`, a row for each dropped alternative has ``statistic``, ``df``, ``pvalue``,
            ``valid``, and the ``reason`` if it is not.

        References
        ----------
        Hausman, J. and McFadden, D. (1984). Specification tests for the multinomial logit model.
        *Econometrica*, 52(5), 1219-1240.

        Examples
        --------
        >>> round(mnl.hausman_mcfadden(drop="air").statistic, 1)
        34.4
        >>> mnl.hausman_mcfadden(method="robust")[["statistic", "df", "pvalue"]].round(3)
                 statistic  df  pvalue
        dropped
        air         28.498   6    0.00
        train       30.100   6    0.00
        bus         28.519   6    0.00
        car         16.769   6    0.01
        """
        self._fit.refuse_if_controlled("This test")
        return iia.hausman_mcfadden(self._fit, drop, method, bootstrap, seed)

    @shows_progress("Small-Hsiao test")
    def small_hsiao(self, drop: Labels = None, seed: Seed = 0) -> ChiSquaredTest | pd.DataFrame:
        """Test IIA on a random split of the sample.

        Parameters
        ----------
        drop : label or list, optional
            The alternatives or nests to leave out. By default each alternative in turn, on one
            split.
        seed : int or Generator
            Sets the split.

        Returns
        -------
        ChiSquaredTest or DataFrame
            A small p-value rejects IIA. Without `drop`, a table as from `hausman_mcfadden`.

        References
        ----------
        Small, K. A. and Hsiao, C. (1985). Multinomial logit specification tests. *International
        Economic Review*, 26(3), 619-627.

        Examples
        --------
        >>> test = mnl.small_hsiao("air", seed=0)
        >>> test.df, test.valid
        (6, True)
        """
        self._fit.refuse_if_controlled("This test")
        return iia.small_hsiao(self._fit, drop, seed)

    @shows_progress("Score test")
    def score_test(
        self,
        nests: Nests | None = None,
        shared_lambda: bool = False,
        *,
        add: str | None = None,
        eval_env: Namespace | None = None,
    ) -> ChiSquaredTest:
        """Test for nests or for more terms, without fitting the larger model.

        It uses the sandwich if the fit's errors are robust.

        Parameters
        ----------
        nests, shared_lambda
            As in `NestedLogit`. This tests the MNL against that RU2 nested logit.
        add : str
            Terms such as ``"x2 + x3"`` or ``"1 | income"``. This tests that their coefficients are
            0 in this model.
        eval_env : optional
            As in ``from_formula``.

        Returns
        -------
        ChiSquaredTest
            With ``statistic``, ``df``, ``pvalue`` and ``valid``. A small p-value favours the
            larger model.

        Examples
        --------
        >>> round(mnl.score_test(nests).pvalue, 3)
        0.07
        >>> round(results.score_test(add="1 | psize").statistic, 1)
        24.4
        """
        self._fit.refuse_if_controlled("This test")
        if (nests is None) == (add is None):
            raise SpecificationError("score_test takes either nests= or add=.")
        if add is None:
            return iia.score_test(self._fit, self.model._errors_with_nests(nests, shared_lambda))
        return score_test_of_terms(self._fit, self.model._estimator_with_terms(add, eval_env))

    def first_stage(self) -> pd.DataFrame:
        """How strongly the excluded instruments move each endogenous variable.

        Returns
        -------
        DataFrame
            A row for each, with the classical ``f``, and ``f_robust``, the Wald statistic over the
            number of instruments. ``f_conditional`` is Sanderson and Windmeijer's classical F,
            given the other endogenous variables. That is the one to read: under 10 is weak.

        References
        ----------
        Sanderson, E. and Windmeijer, F. (2016). A weak instrument F-test in linear IV models with
        multiple endogenous variables. *Journal of Econometrics*, 190(2), 212-221.

        Examples
        --------
        >>> demand.first_stage().round(1)
                             f  f_robust  f_conditional
        price           1710.7    1661.3          557.3
        lambda:segment  1669.5    1699.1          554.3
        """
        if not (found := self._first_stage()):
            raise SpecificationError(
                "This fit has no first stage. It needs a model with endogenous= and instruments=."
            )
        return pd.DataFrame(found[1], list(found[0]), ["f", "f_robust", "f_conditional"], copy=True)

    def _first_stage(self) -> tuple[list[Any], Array] | None:
        control = self.model._spec.design_info.control
        return control and (control.endogenous, control.tests)
