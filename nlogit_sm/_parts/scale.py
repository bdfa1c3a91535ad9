"""The terms w of a scale formula, by which the errors are multiplied by exp(w'delta)."""

from __future__ import annotations

import numpy as np

from .._data.sample import Sample
from .._estimation.collinearity import redundant
from .._formula.design_info import DesignInfo
from .._kernels.arrays import Array
from .._messages import listing
from ..exceptions import IdentificationError
from .parameters import Derived, Parameter


class ScaleTerms:
    def __init__(self, design_info: DesignInfo) -> None:
        self._columns = design_info.features.last_columns("scale")
        self.names = [design_info.features.columns[i].name for i in self._columns]

    def of(self, values: Array) -> Array:
        return values[:, self._columns]

    def spreads(self, sample: Sample) -> Array:
        values = self.of(sample.weighted_cases().values)
        if lost := redundant(np.ones(len(values)), values, self.names):
            raise IdentificationError(
                f"In scale_formula, {listing(lost)} is constant or collinear with the terms "
                "before it, so it only rescales utility. Remove it."
            )
        return values.std(axis=0)

    def parameters(self, spreads: Array, section: str) -> list[Parameter]:
        return [
            Parameter(f"scale:{name}", null=0.0, size=1 / spread, section=section)
            for name, spread in zip(self.names, spreads, strict=True)
        ]

    def multipliers(self, first: int) -> list[Derived]:
        """``first`` is where its parameters begin."""
        title = "Multipliers of utility, exp(-scale)"
        names = [f"multiplier:{name}" for name in self.names]
        return [Derived(title, names, lambda params: np.exp(-params[first:]))] * bool(names)

    def contains(self, other: ScaleTerms) -> bool:
        return set(other.names) <= set(self.names)
