"""Who a figure is about: cases with their choice sets, weights and segments.

An analysis takes a population, and never reads the fit's sample.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._formula.design_info import ChoiceData
from .._kernels.arrays import Array
from .._messages import Note
from ..exceptions import DataError
from .case_columns import read_segments
from .fitted import in_order, label_index

# A factor of the cases' weights: the column that holds it, if any, and its values.
WeightFactor = tuple[Any, Array]


@dataclass(frozen=True, eq=False)
class Population:
    """A case's weight is the product of its frequency, its sampling weight and its market size."""

    choice_data: ChoiceData
    observed: ChoiceData  # before any variable was set or moved
    factors: Mapping[str, WeightFactor] = field(default_factory=dict)
    segments: Sequence[pd.Index] = ()  # their labels, by column of by=
    at: Mapping[Any, Any] | None = None  # the variables that are set for everyone
    setting: Mapping[Any, Any] = field(default_factory=dict)  # those that came from a list
    notes: Sequence[Note] = ()  # on how a scenario's cases differ from its base's

    @classmethod
    def weighted(cls, choice_data: ChoiceData, factors: Mapping[str, WeightFactor]) -> Population:
        weight = np.prod([values for _, values in factors.values()], axis=0) if factors else None
        if weight is not None and not weight.any():
            raise DataError("Every case has the weight 0, so there is no mean.")
        sample = replace(choice_data.sample, freq_weights=weight, sampling_weights=None)
        choice_data = choice_data._replace(sample=sample)
        return cls(choice_data, choice_data, factors)

    @property
    def sample(self) -> Sample:
        return self.choice_data.sample

    def with_sample(self, sample: Sample) -> Population:
        return replace(self, choice_data=self.choice_data._replace(sample=sample))

    def split(self, by: Any) -> Population:
        if by is None:
            return self
        segment, labels = read_segments(self.choice_data, by)
        sample = replace(self.sample, segment=segment, n_segments=len(labels[0]))
        return replace(self.with_sample(sample), segments=labels)

    def for_each_segment(self, index: pd.Index) -> pd.Index:
        return index[np.tile(np.arange(len(index)), self.sample.n_segments)]


def labelled(
    populations: Sequence[Population], tables: Sequence[Any], segment: Array | None = None
) -> Any:
    """One frame or Series, under a level for each list of at= and each column of by=.

    A population's table has as many rows for each segment in turn, unless ``segment`` says whose
    each row is.
    """
    first = populations[0]
    whole: Any = pd.concat(tables) if len(tables) > 1 else tables[0]
    if not first.setting and not first.segments:
        return whole
    sizes, n_segments = [len(table) for table in tables], first.sample.n_segments
    runs = [np.arange(n_segments).repeat(n // n_segments) for n in sizes]
    rows = np.concatenate(runs if segment is None else [segment] * len(tables))
    settings = (
        label_index((each.setting[name] for each in populations), name) for name in first.setting
    )
    levels = [
        *(level.repeat(sizes) for level in settings),
        *(level[rows] for level in first.segments),
        *map(whole.index.get_level_values, range(whole.index.nlevels)),
    ]
    return whole.set_axis(in_order(levels))
