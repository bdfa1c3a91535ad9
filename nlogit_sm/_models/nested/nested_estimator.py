"""Maximum likelihood for a tree, with the check that RU1 needs."""

from __future__ import annotations

import numpy as np

from ..._data.sample import Sample
from ..._fit.estimator import Estimator
from ..._messages import quote
from ..._parts.identification import Conditioning
from ..._parts.specification import Specification
from ...exceptions import SpecificationError

_PROBED_ROWS, _FURTHEST_ORIGIN = 3_000, 300.0


class NestedEstimator(Estimator):
    def __init__(
        self, spec: Specification, sample: Sample, conditioning: Conditioning | None = None
    ) -> None:
        super().__init__(spec, sample, conditioning)
        if conditioning is None and not spec.errors.level_cancels:
            self._refuse_a_far_origin()

    def _refuse_a_far_origin(self) -> None:
        layout, few = self.sample.layout, self.sample.thinned(_PROBED_ROWS)
        level = np.abs(few.values.mean(axis=0))[layout.generic]
        if (far := level * self.conditioning.units[layout.generic_slots] > _FURTHEST_ORIGIN).any():
            name = self.spec.utility.coefficients[layout.generic_slots[far.argmax()]]
            raise SpecificationError(
                f"Under RU1 the level of {quote(name)} does not cancel, and its offset is too "
                f"large against its spread to estimate with. Centre its variable, as in "
                f"center({name if name.isidentifier() else 'x'}), or use RU2."
            )
