"""Predictions on the rows of a frame."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._data.choice_data import ChoiceData
from .._data.labels import encode, label_index
from .._data.sample import Sample
from .._messages import Note, check_option, quote, warn
from .._numerics import dual
from .._numerics.arrays import Array
from .._numerics.dual import Quantity
from .._parts.chain_rule import blocks_of_people, posterior
from .._parts.mixing import Mixture
from .._parts.predictor import Predictor, by_row, sum_predictors
from .._parts.specification import Specification
from .._progress import shows_progress
from .._report import Displayed, Report
from .._report import Table as ReportTable
from ..exceptions import DataError, SpecificationError
from .effects.responses import by_alternative, cell_index, ratio
from .fitted import EstimationData, FittedModel, require, share_interval, wald_interval
from .populations.population import Population, labelled, new_table, of_cases, of_changed_frame
from .populations.population_options import PopulationOptions

WHICH = ("prob", "utility", "conditional", "nest", "logsum", "inclusive")

_STATSMODELS_NAMES = {"mean": "prob", "linear": "utility"}


def check_which(which: Any) -> str:
    which = check_option("which", which, (*WHICH, *_STATSMODELS_NAMES))
    return _STATSMODELS_NAMES.get(which, which)


def data_to_predict(
    spec: Specification,
    loaded: EstimationData | None,
    data: Any,
    which: str,
    overrides: Mapping[str, Any],
) -> ChoiceData:
    design_info = spec.design_info
    # Within groups, all but the probability of the choice itself exists for every group.
    every_group = design_info.censored and which not in ("prob", "nest")
    if data is None and not overrides and not every_group:
        return require(loaded).choice_data
    frame = require(loaded).choice_data.table.given.frame if data is None else data
    table, keys = new_table(design_info, loaded, frame, overrides)
    choice_data = design_info.read(table, keys, with_outcome=False if every_group else None)
    if data is not None:
        warn(choice_data.notes)
    return choice_data


def _on_rows(block: Predictor, which: str) -> Quantity:
    if which == "prob":
        return block.prob
    if which == "conditional":
        return dual.exp(block.log_prob() - block.log_prob(1))
    if which == "nest":
        return dual.exp(block.log_prob(1))
    if which == "logsum":
        return block.sample.sets.groups.spread(block.mean(block.by_point.logsum(), by_case=True))
    if which == "inclusive":
        return block.mean(block.by_point.inclusive())
    typical = block.at_mean_tastes()
    return typical.mean(typical.utility)


def per_row(spec: Specification, choice_data: ChoiceData, params: Array, which: str) -> Array:
    return by_row(spec, choice_data.sample, params, lambda block: _on_rows(block, which))


def given_history(
    spec: Specification, new: ChoiceData, history: ChoiceData, params: Array, which: str
) -> Array:
    """With tastes weighted by the likelihood of each person's history, or NaN without one."""
    sample, panel = new.sample, history.keys.panel
    result = np.full(sample.sets.n_rows, np.nan)

    def members(data: ChoiceData) -> pd.Index:
        codes, labels = encode(data.by_case(panel))
        return labels[codes]

    ids = pd.Series(history.sample.people, members(history))
    known = ids[~ids.index.duplicated()].reindex(members(new), fill_value=-1).to_numpy()
    if (known < 0).all():
        text = f"Nobody in {quote(panel)} has a history, so these are the population's predictions."
        warn([Note(text, ValueWarning)])
    for block in blocks_of_people(spec, history.sample):
        person = pd.Index(pd.unique(block.people)).get_indexer(known)
        if len(cases := np.flatnonzero(person >= 0)):
            (tastes, weight), part = posterior(spec, block, params), sample.take(cases)
            own = replace(tastes, person=person[cases], log_weight=np.log(weight + 1e-300))
            found = Predictor(spec, part, params, tastes=own.of_its_people())
            values = found.mean(found.utility) if which == "utility" else _on_rows(found, which)
            result[sample.sets.take(cases)[1]] = values
    return result


def read_history(
    spec: Specification, loaded: EstimationData | None, given: Any, overrides: Mapping[str, Any]
) -> ChoiceData:
    if not isinstance(spec.mixing, Mixture) or spec.design_info.keys.panel is None:
        raise SpecificationError(
            "given= needs a mixed or latent class model with panel=. In any other, earlier choices "
            "say nothing about later ones."
        )
    table, keys = new_table(spec.design_info, loaded, given, overrides)
    if keys.panel is None:
        raise DataError(f"In given: {table.absence(spec.design_info.keys.panel)}")
    history = spec.design_info.read(table, keys, with_outcome=True)
    warn(history.notes)
    return history


def on_index(choice_data: ChoiceData, values: Array, which: str, name: str | None = None) -> Any:
    """An unavailable row has probability 0, and no utility."""
    return choice_data.on_index(
        values, 0.0 if which in ("prob", "conditional") else np.nan, name or which
    )


def predict_for(
    fit: FittedModel,
    exog: Any,
    which: str,
    average: bool,
    options: PopulationOptions,
    overrides: Mapping[str, Any],
) -> Prediction:
    if exog is not None and options.population is not None:
        raise SpecificationError("exog and population= both say whom to predict for. Pass one.")
    if not average and (options.by is not None or options.weights is not None):
        raise SpecificationError("by= and weights= say how to take means, so pass average=True.")
    frame = options.population if exog is None else exog
    is_split = fit.spec.design_info.censored and which not in ("prob", "nest")
    if average and exog is None and not overrides and not is_split:
        return Prediction(fit, options.read(fit), which, average)
    choice_data = data_to_predict(fit.spec, fit.loaded, frame, which, overrides)
    base = Population(choice_data, choice_data)
    if average and options.population is None:
        base = of_changed_frame(fit, choice_data, options.weights)
    elif average:
        base = of_cases(fit, choice_data, None, options.weights)
    return Prediction(fit, options.settings_of(fit, base), which, average)


class Prediction(Displayed):
    """Predictions with delta-method errors.

    Attributes
    ----------
    predicted, se : Series
        On the frame's index or, for ``average=True``, by alternative. ``at=`` and ``by=`` add
        outer levels. If the data has one row for each case, they are DataFrames with a column for
        each alternative.
    """

    def __init__(
        self, fit: FittedModel, populations: Sequence[Population], which: str, average: bool
    ) -> None:
        self._fit, self._populations, self._which, self._average = fit, populations, which, average
        values = (
            dual.value_of(self._means(each.sample, fit.params))
            if average
            else per_row(fit.spec, each.choice_data, fit.params, which)
            for each in populations
        )
        self.predicted = self._label(values, which)

    def _means(self, sample: Sample, params: Quantity) -> Quantity:
        def work(block: Predictor) -> Quantity:
            weight = block.sample.sets.spread(block.sample.weight)
            parts = _on_rows(block, self._which) * weight, weight
            return dual.concatenate([by_alternative(part, block.sample) for part in parts])

        sums, size = sum_predictors(self._fit.spec, sample, params, work), sample.n_cells
        everyone = sample.segment_weights.repeat(len(sample.alternatives))
        return ratio(sums[:size], everyone if self._which == "prob" else sums[size:])

    def _label(self, parts: Iterable[Array], name: str) -> Any:
        tables = []
        for each, values in zip(self._populations, parts, strict=True):
            if self._average:
                index = each.for_each_segment(label_index(each.sample.alternatives))
                tables.append(pd.Series(values, index, name=name))
            else:
                tables.append(on_index(each.choice_data, values, self._which, name))
        return labelled(self._populations, tables)

    @cached_property
    @shows_progress("Standard errors of the predictions")
    def se(self) -> Any:
        return self._label((self._errors(each.sample) for each in self._populations), "se")

    def _errors(self, sample: Sample) -> Array:
        fit = self._fit
        if self._average:
            return fit.delta_method(partial(self._means, sample), sample.n_cells)[1]

        def variance(block: Predictor) -> Array:
            return (dual.tangent_of(_on_rows(block, self._which)) ** 2).sum(axis=1)

        total = np.full(sample.sets.n_rows, 0.0 if fit.has_covariance else np.nan)
        for params in fit.directions() if fit.has_covariance else ():
            total += by_row(fit.spec, sample, params, variance)
        return np.sqrt(total, out=total)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals. Those of probabilities are made on the logit scale, to stay within 0 and 1."""
        value, error = np.ravel(self.predicted), np.ravel(self.se)
        is_share = self._which in ("prob", "conditional", "nest")
        bounds = (share_interval if is_share else wald_interval)(value, error, alpha, self._fit.df)
        index = self.predicted.index if self.predicted.ndim == 1 else cell_index(self.predicted)
        return pd.DataFrame(np.column_stack(bounds), index, ["ci_lower", "ci_upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``."""
        frame = self.conf_int(alpha)
        frame.insert(0, "se", np.ravel(self.se))
        frame.insert(0, "predicted", np.ravel(self.predicted))
        return frame

    def summary(self) -> Report:
        """The first rows of the summary frame."""
        frame = self.summary_frame()
        more = f"The first 20 of {len(frame):,} rows; summary_frame() has all."
        table = ReportTable.of_frame(frame.head(20), errors="se")
        return Report(f"Prediction: {self._which}", [table], [more] if len(frame) > 20 else [])
