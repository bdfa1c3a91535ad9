"""Finding each person's posterior, so that the draws can be centred on it."""

from __future__ import annotations

import numpy as np

from .._data.sample import Sample
from .._kernels.arrays import Array
from .._kernels.centring import Centres
from .._parts.random_coefficients import RandomCoefficients
from .likelihood import Posterior, posteriors
from .specification import Specification

_MOST_PASSES, _MOST_DRAWS = 25, 512


def centre_draws(
    spec: Specification,
    sample: Sample,
    params: Array,
    number: int,
    centres: Centres | None = None,
    only_off: bool = False,
) -> Centres:
    """Each pass moves the centres of those people whose draws were still far off."""
    mixing = spec.mixing
    assert isinstance(mixing, RandomCoefficients)
    centres = centres or Centres.plain(sample.people.max() + 1, len(mixing.terms))
    centres, passes = Centres(*(part.copy() for part in centres)), 0
    is_off = np.ones(len(centres.tail), dtype=bool)

    def move(found: Posterior) -> Array:
        people, points = found.tastes.draws.people, found.tastes.draws.normal
        moved, effective = centres.take(people).moved(points, found.weight)
        is_off[people] = effective < 0.25 * 0.9 ** min(passes, 12)
        moves = is_off[people] | (not only_off or passes > 0)
        for whole, part in zip(centres, moved, strict=True):
            whole[people[moves]] = part[moves]
        return effective

    while is_off.any() and passes < _MOST_PASSES and sample.sets.n_cases:
        # Other draws than the climb's, so that the centres do not fit its noise.
        count = max(min(number, _MOST_DRAWS), 256 if only_off and passes else 64)
        own = mixing.centred(count, centres).reseeded(100 + passes)
        posteriors(spec.with_parts(mixing=own), sample, params, move)
        sample, passes = sample.take(np.flatnonzero(is_off[sample.people])), passes + 1
    return centres


def on_centred_draws(spec: Specification, sample: Sample, params: Array) -> Specification:
    """The model with the support points that suit these people's choices."""
    if not isinstance(mixing := spec.mixing, RandomCoefficients):
        return spec
    number = mixing.draws.number
    return spec.with_parts(
        mixing=mixing.centred(number, centre_draws(spec, sample, params, number))
    )
