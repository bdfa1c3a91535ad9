"""The results' values in money."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from .._analysis import surplus, willingness
from .._analysis.fitted import Uncertainty
from .._analysis.population_options import PopulationOptions
from .._analysis.wtp_distribution import wtp_distribution
from .._data.labels import as_list
from .._progress import shows_progress
from .._types import Additions, Changes, Column, Frame, Label, Labels, Seed, Settings
from ..exceptions import SpecificationError
from .inference import LikelihoodResults


class ResultsWithWelfare(LikelihoodResults):
    """Willingness to pay and consumer surplus."""

    @shows_progress("Willingness to pay")
    def wtp(
        self,
        variable: Labels,
        cost: Label,
        *,
        population: Frame | None = None,
        weights: Column = None,
        by: Column = None,
        at: Settings | None = None,
        shift: Changes | None = None,
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Willingness to pay for one more unit, -(dV/dx) / (dV/dcost).

        It is negative for something disliked, so the value of time saved is its opposite.

        Parameters
        ----------
        variable : column name, coefficient name or list
            A coefficient, such as ``"Intercept:car"``, gives the value of that constant or level.
        cost : column name
            The result is in its units.
        population, weights, by, at, shift
            Who the figure is about, as in `get_prediction`.
        alpha, method, draws, seed
            As in `scenario`. ``method="fieller"`` stays right when the cost coefficient is weak.
            Its interval may be unbounded, less a gap from ``excluded_from`` to ``excluded_to``.

        Returns
        -------
        DataFrame
            The mean over cases and tastes as ``estimate``, ``std_err``, ``lower`` and ``upper``.
            A variable has one row, or one for each alternative if the ratio differs between them.
            With `by`, the rows are the segments, under a level for the variables if there are
            several.

        Examples
        --------
        A minute less of waiting is worth 5.77 dollars of generalised cost.

        >>> results.wtp("ttme", cost="gc").round(2)
              estimate  std_err  lower  upper
        ttme     -5.77      2.2 -10.09  -1.45
        """
        options = PopulationOptions(population, weights, by, at, shift)
        populations = options.read(self._fit, needs="rows")
        how = Uncertainty(alpha, method, draws, seed)
        return willingness.willingness_to_pay(self._fit, populations, as_list(variable), cost, how)

    @shows_progress("Willingness to pay")
    def wtp_distribution(
        self,
        variable: Label,
        cost: Label,
        *,
        percentiles: Sequence[float] = (5, 25, 50, 75, 95),
        population: Frame | None = None,
        weights: Column = None,
        by: Column = None,
        at: Settings | None = None,
        shift: Changes | None = None,
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """How willingness to pay is spread over the population's tastes and traits.

        Parameters
        ----------
        variable, cost
            As in `wtp`.
        alpha, method, draws, seed
            As in `scenario`.
        percentiles : sequence
            Each between 0 and 100.
        population, weights, by, at, shift
            Who the figure is about, as in `get_prediction`.

        Returns
        -------
        DataFrame
            Rows ``mean``, ``sd`` and each percentile; columns as in `wtp`. A moment that does not
            exist is NaN, with a warning and a ``reason``. Several levels or alternatives add an
            outer index.

        Notes
        -----
        Where several random terms enter, percentiles come from 8,192 quasi-random points. With
        latent classes, a percentile's ``std_err`` is that of the class at which it falls. Its
        interval also covers any other class that the error in the shares could put there.

        Examples
        --------
        >>> random = {"ttme": "normal"}
        >>> mixed = nl.MixedLogit.from_formula("choice ~ gc + ttme", travel, random=random, **keys)
        >>> mixed.fit().wtp_distribution("ttme", cost="gc", percentiles=[25, 75]).estimate.round()
        mean    -7.0
        sd       4.0
        25%    -10.0
        75%     -4.0
        Name: estimate, dtype: float64
        """
        options = PopulationOptions(population, weights, by, at, shift)
        populations = options.read(self._fit, needs="rows")
        how = Uncertainty(alpha, method, draws, seed)
        return wtp_distribution(self._fit, populations, variable, cost, percentiles, how)

    @shows_progress("Consumer surplus")
    def consumer_surplus(
        self,
        data: Frame | None = None,
        cost: Label = None,
        *,
        scale: Changes | None = None,
        remove: Labels = None,
        replace: Changes | None = None,
        shift: Changes | None = None,
        add: Additions | None = None,
        population: Frame | None = None,
        weights: Column = None,
        by: Column = None,
        at: Settings | None = None,
        alpha: float = 0.05,
        method: str = "delta",
        draws: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """The gain from a scenario: the change in the log-sum over the marginal utility of money.

        Parameters
        ----------
        data, scale, remove, replace, shift, add, population, weights, by, at
            As in `scenario`. The cases of `data` must be those of the base.
        alpha, method, draws, seed
            As in `wtp`.
        cost : column name
            The result is in its units.

        Returns
        -------
        DataFrame
            Rows ``mean`` (per choice) and ``total``; columns as in `wtp`.

        References
        ----------
        Small, K. A. and Rosen, H. S. (1981). Applied welfare economics with discrete choice models.
        *Econometrica*, 49(1), 105-130.

        Examples
        --------
        >>> results.consumer_surplus(cost="gc", remove="bus").round(1)
               estimate  std_err   lower  upper
        mean      -11.4      4.5   -20.2   -2.5
        total   -2388.5    946.7 -4244.0 -533.0
        """
        if cost is None:
            raise SpecificationError(
                "consumer_surplus needs cost=, the variable that gives utility its money value."
            )
        edits = {"replace": replace, "scale": scale, "shift": shift}
        pair = PopulationOptions(population, weights, by, at).read_pair(
            self._fit, data, edits, remove, add
        )
        how = Uncertainty(alpha, method, draws, seed)
        return surplus.consumer_surplus(self._fit, *pair, cost, how)
