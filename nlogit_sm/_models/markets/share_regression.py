"""The regression on inverted shares, from its columns to an estimate."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

from ..._data.choice_data import ChoiceData
from ..._data.sample import Sample
from ..._fit.estimate import Covariance, Estimate
from ..._fit.estimator import Estimator, Objections
from ..._fit.fit_options import FitOptions
from ..._fit.instrumental import InstrumentedRegression, Scatter, weak_instrument_notes
from ..._fit.surface import Surface
from ..._formula.instruments import instrument_values
from ..._formula.quality import ObservedShares
from ..._messages import Note, as_term, count, listing, quote
from ..._numerics.arrays import Array, lies_within
from ..._numerics.fixed_effects import FixedEffects
from ..._numerics.restrictions import Restrictions, free_directions
from ..._numerics.threads import map_blocks
from ..._parts.market_errors import NO_LIKELIHOOD, MarketSpecification
from ..._parts.specification import Specification
from ...exceptions import DataError, IdentificationError, SpecificationError
from .inversion import read_groups

_ABSORBED = 1e-9  # of a column's own size


class WithoutLikelihood(Estimator):
    """What the analyses find where they look for a likelihood."""

    objections = Objections(*[NO_LIKELIHOOD] * 4)

    def __init__(self, spec: Specification, sample: Sample) -> None:
        self.spec, self.sample = spec, sample

    def surface_at(self, params: Array) -> Surface:
        raise SpecificationError(NO_LIKELIHOOD)

    def estimate(self, options: FitOptions) -> Estimate:
        raise SpecificationError(NO_LIKELIHOOD)


class ShareRegression:
    """log(s / s0) less the log shares within nests, on the terms and on minus those log shares.

    The latter's coefficients are then the lambdas themselves.
    """

    def __init__(self, spec: MarketSpecification, choice_data: ChoiceData) -> None:
        self._spec, self._data, self.notes = spec, choice_data, list[Note]()
        self._shares = shares = cast(ObservedShares, spec.design_info.quality)
        sample, names, features = choice_data.sample, spec.names, spec.design_info.features
        is_endogenous = np.full(len(names), shares.instruments is not None)
        is_endogenous[: sample.n_columns] = False
        is_endogenous[features.columns_of(shares.endogenous)] = True
        self._order = np.argsort(is_endogenous, kind="stable")
        excluded, values = self._instruments()
        exogenous, endogenous = (
            [names[j] for j in np.flatnonzero(m)] for m in (~is_endogenous, is_endogenous)
        )
        columns = np.empty((len(names) + len(excluded) + 1, sample.sets.n_rows))
        columns[len(exogenous) : len(exogenous) + len(excluded)] = values.T
        self.is_used = ~np.isnan(values.sum(axis=1))
        del values
        self._fill(columns, np.argsort(self._order) + len(excluded) * is_endogenous)
        if not self.is_used.all():
            columns = columns[:, self._without_gaps()]
        self._effects = [self.groups("effect", name) for name in shares.absorbed]
        labels = [*exogenous, *excluded, *endogenous]
        self.n_absorbed, swept = self._sweep(columns)
        if lost := [
            labels[i] for i in swept if not len(exogenous) <= i < len(exogenous) + len(excluded)
        ]:
            raise IdentificationError(
                f"The effects of {listing(shares.absorbed)} absorb {listing(lost, 8)}, which does "
                "not vary apart from them. Leave it out of the model, or absorb fewer effects."
            )
        self.regression = InstrumentedRegression(
            columns, exogenous, excluded, endogenous, self.n_absorbed
        )
        kept = self.regression.dependence.kept
        if len(kept) < len(names):
            weights, ordered = self.regression.dependence.weights, [*exogenous, *endogenous]
            first = next(j for j in range(len(names)) if j not in kept)
            rivals = [ordered[k] for k in kept[weights[:, first] != 0]]
            cause = f"is a combination of {listing(rivals, 8)}" if rivals else "is 0 on every row"
            raise IdentificationError(
                f"{quote(ordered[first])} {cause}, so it has no estimate. Leave it out."
            )
        remedy = "Add a shifter of cost, or sums over other products such as rivals(x, firm)."
        if shares.nests:
            remedy += f" Each lambda needs one too, such as others(1, {as_term(shares.nests[0])})."
        self.notes += self.regression.check_identified(remedy)
        if shares.instruments is None and shares.nests:
            text = (
                "Without instruments this is OLS, though a share within a nest is always "
                "endogenous. Lambda is then too small, often by far."
            )
            self.notes.append(Note(text))
        elif shares.instruments is not None and not endogenous:
            raise SpecificationError(
                "instruments= has no effect without endogenous= or nests=. Name the price in "
                "endogenous=."
            )

    def _instruments(self) -> tuple[list[str], Array]:
        sample, given = self._data.sample, self._shares.instruments
        if given is None:
            return [], np.zeros((sample.sets.n_rows, 0))
        learnt, values = instrument_values(
            given, self._spec.design_info, self._data, slice(None), sample.sets.case
        )
        return [column.name for column in learnt.columns], values

    def _fill(self, columns: Array, places: Array) -> None:
        path, log_odds, within, terms = self._shares.split(self._shares.table)
        columns[places[: terms.shape[1]]], columns[-1] = terms.T, log_odds
        lambdas = places[terms.shape[1] :]
        columns[lambdas] = 0.0
        for slots, log_share in zip(self._spec.errors.slots, within.T, strict=True):
            for slot in np.unique(slots[slots >= 0]):
                own = log_share * (slots == slot).take(path)
                columns[lambdas[slot]] -= own
                columns[-1] -= own

    def _without_gaps(self) -> Array:
        sample, missing = self._data.sample, self._spec.design_info.missing
        markets = listing(sample.case_labels[np.unique(sample.sets.case[~self.is_used])])
        text = f"An instrument is missing on {count((~self.is_used).sum(), 'row')}"
        if missing == "raise" or not self.is_used.any():
            raise DataError(f"{text}, in the markets {markets}. Fill it in.")
        text += (
            f", in the markets {markets}. Those rows are left out of the regression, and stay in "
            "their markets."
        )
        self.notes.append(Note(text, ValueWarning, markets))
        return self.is_used

    def groups(self, role: str, given: Any) -> Array:
        codes = read_groups(self._data, role, given)
        return codes if self.is_used.all() else pd.factorize(codes[self.is_used])[0]

    def _sweep(self, columns: Array) -> tuple[int, list[int]]:
        """The number of effects, and the columns that they leave nothing of, which become 0."""
        if not self._effects:
            return 0, []
        effects = FixedEffects(self._effects)
        rank = effects.rank

        def is_lost(column: Array) -> bool:
            before = np.linalg.norm(column)
            effects.sweep(column)
            return bool(np.linalg.norm(column) <= _ABSORBED * before)

        try:
            lost = np.flatnonzero(map_blocks(is_lost, list(columns))[:-1]).tolist()
        except ArithmeticError:
            raise IdentificationError(
                f"The effects of {listing(self._shares.absorbed)} are too loosely connected to "
                "sweep out. Absorb fewer, and put the smallest in the formula as C(x)."
            ) from None
        columns[lost] = 0.0
        return rank, lost

    def scatter(self, cov_type: str, groups: Any, use_correction: bool) -> Scatter:
        """Effects that lie within clusters do not count, since the clusters already cost theirs."""
        if groups is None:
            return Scatter(cov_type, n_absorbed=self.n_absorbed)
        cluster = self.groups("cluster", groups)
        if not cluster.any():
            raise DataError("Cluster errors need at least two clusters, and all rows are in one.")
        counted = [codes for codes in self._effects if not lies_within(codes, cluster)]
        n_absorbed = self.n_absorbed
        if len(counted) < len(self._effects):
            n_absorbed = FixedEffects(counted).rank if counted else 1
        return Scatter(cov_type, cluster, use_correction, n_absorbed)

    def estimate(
        self, scatter: Scatter, held: Restrictions, gmm: bool, centred: bool
    ) -> tuple[Estimate, dict[str, Any]]:
        """With the facts that the results keep."""
        spec, regression, size = self._spec, self.regression, len(self._order)
        back, ordered = np.argsort(self._order), held.through(np.eye(size)[:, self._order])
        found = regression.solve(scatter, ordered, gmm=gmm, centred=gmm and centred)
        free = free_directions(held.equal)
        params, fixed = found.params[back], np.linalg.norm(free, axis=1) < 1e-12
        tests = regression.first_stage(scatter)
        notes = [
            *self.notes,
            *weak_instrument_notes(regression.endogenous, tests),
            *spec.errors.review_values(spec.error_params(params)),
        ]
        if 0 < scatter.n_clusters <= free.shape[1]:
            text = (
                f"With {scatter.n_clusters} clusters for {free.shape[1]} parameters the covariance "
                "is singular and the errors are unreliable. Cluster at a finer level."
            )
            notes.append(Note(text, EstimationWarning))
        estimate = Estimate(
            params=params,
            covariance=Covariance(found.factor[back] * ~fixed[:, None], np.zeros(size, dtype=bool)),
            llf=np.nan,
            gradient=np.zeros(size),
            status="maximum",
            iterations=0,
            n_free=free.shape[1],
            fixed=fixed,
            on_bound=np.zeros(size, dtype=bool),
            notes=notes,
            maxima=[],
            n_clusters=scatter.n_clusters,
        )
        # log(s / s0) itself, which is the outcome with every lambda's column put back.
        lambdas = np.where(self._order >= len(spec.design_info.names), 1.0, 0.0)
        outcome = regression.residuals(lambdas)
        outcome = outcome - outcome.mean() if regression.has_constant else outcome
        return estimate, {
            "nobs": float(regression.n_rows),
            "n_absorbed": self.n_absorbed,
            "rsquared": 1 - found.squares / float(outcome @ outcome),
            "overid": (found.overid, len(regression.kept) - free.shape[1]),
            "first_stage": (regression.endogenous, tests) if regression.endogenous else None,
        }

    def residuals(self, params: Array) -> Array:
        """By row of the sample, and NaN where an instrument is missing."""
        found = np.full(len(self.is_used), np.nan)
        found[self.is_used] = self.regression.residuals(params[self._order])
        return found
