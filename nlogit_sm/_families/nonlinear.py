"""A logit whose utility is the user's own function of named parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._estimation.collinearity import Conditioning
from .._formula.design_info import DesignInfo
from .._formula.utility_function import UtilityFunction, frame_of
from .._kernels.arrays import Array, gram, log_softmax, sum_by
from .._kernels.likelihood import Evaluation, Likelihood, impossible, jacobian
from .._messages import listing
from ..exceptions import SpecificationError
from .base import Predictor, refuse_new_nests
from .multinomial import Multinomial

_FIRST_STEP, _SECOND_STEP = 1e-4, 1e-3


class Nonlinear(Multinomial):
    title = "Nonlinear logit"
    linear = False
    can_thin = False

    def __init__(self, design_info: DesignInfo, *, utility: Any, start_params: Any) -> None:
        super().__init__(design_info)
        self._function = utility
        if not isinstance(utility, UtilityFunction):
            self._function = UtilityFunction(utility, start_params, copy=False)
        self.coefficients = list(self._function.start)
        self._start = np.array(list(self._function.start.values()))

    def frame(self, sample: Sample, values: Array) -> tuple[pd.DataFrame, Array]:
        self._function.refuse_if_changed()
        frame = frame_of(sample, values, self.design_info.features, self.design_info.keys.alt)
        return frame, np.argsort(np.argsort(sample.source, kind="stable"))

    def utility(self, params: Array, frame: Any) -> Array:
        return self._function(dict(zip(self.coefficients, params, strict=True)), frame[0])[frame[1]]

    def condition(self, sample: Sample) -> Conditioning:
        """A parameter's unit is the change that moves utility differences by about 1."""
        frame, sets = self.frame(sample, sample.values), sample.sets
        utility = self.utility(self._start, frame)
        if not np.isfinite(utility).all():
            cases = sample.case_labels[np.unique(sets.case[~np.isfinite(utility)])]
            raise SpecificationError(
                "The utility is infinite or undefined at start_params, in the cases "
                f"{listing(cases)}."
            )
        steps = _FIRST_STEP * np.where(self._start == 0, 1e-3, np.abs(self._start))
        slopes = jacobian(
            lambda point: sets.differences(self.utility(point, frame)), self._start, steps
        )
        spread = np.sqrt(np.mean(np.nan_to_num(slopes) ** 2, axis=0))
        return Conditioning(
            np.where(spread > 1e-9, 1 / np.maximum(spread, 1e-9), np.abs(self._start) + 1.0)
        )

    def likelihood(self, sample: Sample, units: Array) -> Likelihood:
        frame = self.frame(sample, sample.values)
        return _NonlinearLikelihood(sample, lambda params: self.utility(params, frame), units)

    def starts(self, logit: Array, sample: Sample, units: Array) -> Iterator[Array]:
        yield self._start

    def predictor(self, sample: Sample) -> Predictor:
        refuse_new_nests(sample, None)
        return _NonlinearPredictor(sample, self)


class _NonlinearLikelihood(Likelihood):
    """The logit's derivatives are exact, and the function's are central differences."""

    exact_hessian = False

    def __init__(self, sample: Sample, utility: Callable[[Array], Array], units: Array) -> None:
        self._sets, self._outcome = sample.sets, sample.weighted_outcome
        self._choices = sample.sets.spread(sample.sets.total(self._outcome))
        self._utility, self._units = utility, units

    def _logit(self, params: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return log_softmax(self._utility(params), self._sets.starts, self._sets.case)[:2]

    def _steps(self, params: Array, size: float) -> Array:
        # A shape parameter can have a large unit at the start, and still bend the function near its
        # value.
        return size * np.minimum(
            self._units + np.abs(params), np.maximum(np.abs(params), 0.1 * self._units)
        )

    def _slopes(self, params: Array) -> Array:
        return jacobian(
            lambda point: self._sets.differences(self._utility(point)),
            params,
            self._steps(params, _FIRST_STEP),
        )

    def contributions(self, params: Array) -> Array:
        return self._sets.total(self._outcome * self._logit(params)[0])

    def scores(self, params: Array) -> Array:
        residual = self._outcome - self._choices * self._logit(params)[1]
        return sum_by(self._slopes(params), self._sets.case, self._sets.n_cases, residual)

    def evaluate(self, params: Array, order: int = 0) -> Evaluation:
        log_prob, prob = self._logit(params)
        if not np.isfinite(log_prob).all():
            return impossible(len(params))
        value = float(self._outcome @ log_prob)
        if not order:
            return Evaluation(value)
        residual, slopes = self._outcome - self._choices * prob, self._slopes(params)
        if order == 1:
            return Evaluation(value, residual @ slopes)
        centred = slopes - self._sets.spread(self._sets.total(prob[:, None] * slopes))
        bending = jacobian(
            lambda point: residual @ self._slopes(point), params, self._steps(params, _SECOND_STEP)
        )
        return Evaluation(
            value,
            residual @ slopes,
            (bending + bending.T) / 2 - gram(centred, self._choices * prob),
        )


class _NonlinearPredictor(Predictor):
    def __init__(self, sample: Sample, family: Nonlinear) -> None:
        super().__init__(sample)
        self._family = family

    def utility(self, params: Array, values: Array) -> Array:
        return self._family.utility(params, self._family.frame(self.sample, values))

    def utility_slope(self, params: Array, values: Array, direction: Array) -> Array:
        """One-sided where the function does not exist on both sides, as for a power at 0."""
        sizes = np.maximum(np.abs(values), 1e-3 * np.abs(values).mean(axis=0) + 1e-300)
        reach = np.max(np.abs(direction) / sizes, axis=1)
        step = _FIRST_STEP / np.where(reach > 0, reach, 1.0)
        low, here, high = (
            self.utility(params, values + sign * step[:, None] * direction) for sign in (-1, 0, 1)
        )
        return np.nanmean([here - low, high - here], axis=0) / step

    def slopes(self, params: Array, values: Array, directions: Iterable[Array]) -> Iterator[Array]:
        sets, prob = self.sample.sets, np.exp(self.log_prob(params, values))
        for direction in directions:
            change = self.utility_slope(params, values, direction)
            yield (change - sets.spread(sets.total(prob * change)))[None]

    def log_prob(self, params: Array, values: Array) -> Array:
        return log_softmax(
            self.utility(params, values), self.sample.sets.starts, self.sample.sets.case
        )[0]

    def logsum(self, params: Array, values: Array) -> Array:
        return log_softmax(
            self.utility(params, values), self.sample.sets.starts, self.sample.sets.case
        )[2]
