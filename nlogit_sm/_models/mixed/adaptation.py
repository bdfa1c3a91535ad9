"""Passes over the people that find where to centre their draws."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np

from ..._data.sample import Sample
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._numerics.threads import map_blocks
from ..._parts.chain_rule import choices_of
from ..._parts.specification import Specification
from .centring import PATCHES, Centres, pull_of
from .panel_likelihood import PanelBlock
from .random_coefficients import RandomCoefficients

_MOST_PASSES, _MOST_CENTRING_DRAWS = 25, 512


class _Passes:
    def __init__(self, spec: Specification, params: Array, start: Centres) -> None:
        self._spec, self.mixing = spec, cast(RandomCoefficients, spec.mixing).centred(1, start)
        terms = self.mixing.kernel_terms(n_params=len(spec.errors.parameters))
        self.point = dual.value_of(self.mixing.loadings(params))
        self.cells, self.loadings = terms.cells, terms.loadings(self.point)

    def blocks(self, sample: Sample, centres: Centres, number: int, step: int) -> list[PanelBlock]:
        """On other draws than the climb's, so that the centres do not fit its noise."""
        mixing = self.mixing.centred(number, centres).reseeded(100 + step)
        return mixing.blocks(choices_of(self._spec, sample))[0]


def centre_draws(
    spec: Specification,
    sample: Sample,
    params: Array,
    number: int,
    start: Centres | None = None,
    only_off: bool = False,
) -> Centres:
    """Each pass moves the centres of those people whose draws were still far off."""
    mixing = cast(RandomCoefficients, spec.mixing)
    start = start or Centres.plain(sample.people.max() + 1, len(mixing.terms))
    if mixing.has_choosers:
        # Together they have the population's tastes, and on shared draws their errors cancel.
        return start
    passes = _Passes(spec, params, start)
    centres = start.without_patches().carried(passes.cells, passes.loadings)
    is_off = np.ones(len(centres.tail), dtype=bool)

    def move(step: int, block: PanelBlock) -> None:
        people, (points, weight, _, slope) = block.people, block.posterior(passes.point)
        moved, effective = centres.take(people).moved(points, weight)
        pull = pull_of(slope, weight, passes.cells, passes.loadings)
        moved = moved._replace(pull=pull * (moved.tail > 0)[:, None, None])
        is_off[people] = effective < 0.25 * 0.9 ** min(step, 12)
        moves = is_off[people] | (not only_off or step > 0)
        centres.put(people[moves], moved.take(moves))

    for step in range(_MOST_PASSES):
        count = max(min(number, _MOST_CENTRING_DRAWS), 256 if only_off and step else 64)
        map_blocks(partial(move, step), passes.blocks(sample, centres, count, step))
        if not len(cases := np.flatnonzero(is_off[sample.people])):
            break
        sample = sample.take(cases)
    return centres


def fit_patches(
    spec: Specification, sample: Sample, params: Array, numbers: Sequence[int], start: Centres
) -> Centres:
    """A step of EM on each of these numbers of draws."""
    passes = _Passes(spec, params, start)
    centres = start.carried(passes.cells, passes.loadings)
    roots = np.repeat(centres.root[:, None], PATCHES, axis=1)
    means = np.repeat(centres.mean[:, None], PATCHES, axis=1)

    def move(before: Centres, after: Centres, block: PanelBlock) -> None:
        points, weight, loglike, slope = block.posterior(passes.point)
        moved = before.take(block.people).patched(points, weight, loglike)
        pull = pull_of(slope, weight, passes.cells, passes.loadings)
        after.put(block.people, moved._replace(pull=pull))

    for step, number in enumerate(numbers):
        before, centres = centres, centres._replace(patch_mean=means, patch_root=roots)
        map_blocks(partial(move, before, centres), passes.blocks(sample, before, number, step))
    return centres
