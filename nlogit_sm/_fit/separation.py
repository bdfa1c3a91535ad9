"""Proving that a logit likelihood has no finite maximum, and naming the cause."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from .._data.sample import Sample
from .._messages import count, listing
from .._numerics.arrays import Array, run_starts
from .._numerics.restrictions import Restrictions
from .._parts.logit_errors import centred_values
from ..exceptions import SeparationError

_TIE = 1e-7

_ROWS_PER_ROUND = 500


def refuse_unchosen(sample: Sample) -> None:
    """For a model with a full set of constants."""
    n_alternatives = len(sample.alternatives)
    offered = np.bincount(sample.sets.alt, minlength=n_alternatives) > 0
    totals = np.bincount(sample.sets.alt, sample.weighted_outcome, n_alternatives)
    if unchosen := [sample.alternatives[j] for j in np.flatnonzero(offered & (totals == 0))]:
        raise SeparationError(
            f"Nobody chose {listing(unchosen)}, so the constants have no finite maximum. Drop the "
            "rows of what was never chosen, or remove the constants (choice ~ 0 + ...)."
        )


def refuse_separation(
    sample: Sample,
    units: Array,
    restrictions: Restrictions,
    names: Sequence[str],
    to_params: Array | None,
) -> None:
    """Raise if some direction never lowers a chosen row against another, and sometimes raises it.

    ``to_params`` turns a direction in the sample's coefficients into one in the named parameters.
    """
    sample = sample.weighted_cases()
    search = _Search(sample, units, restrictions)
    direction = search.solve(np.ones(len(units), dtype=bool))
    if direction is None:
        return
    # Name as few terms as will do.
    for term in np.argsort(np.abs(direction))[:50]:
        allowed = direction != 0
        if allowed[term] and allowed.sum() > 1:
            allowed[term] = False
            smaller = search.solve(allowed)
            direction = direction if smaller is None else smaller
    ruled_out = search.margins(direction) > _TIE
    decided = sample.case_labels[sample.sets.case[ruled_out]].unique()  # a case may have stages
    singled_out = _singled_out(sample, sample.design.times(direction * units))
    if to_params is not None:
        direction = to_params @ (direction * units)
    totals = np.bincount(sample.sets.alt, sample.observed, len(sample.alternatives))
    unchosen = [sample.alternatives[j] for j in np.flatnonzero(totals == 0)]
    raise SeparationError(
        "The likelihood has no finite maximum (complete or quasi-complete separation): "
        f"{listing([names[i] for i in np.flatnonzero(direction).tolist()], 12)} can rule out "
        f"alternatives perfectly in {count(len(decided), 'case')} "
        f"({listing(decided)}) and never predicts wrongly, so the estimate "
        "would be infinite. Remove the term, merge rare categories, or limit it with bounds= or "
        "fit_constrained." + (f" Nobody chose {listing(unchosen)}." if unchosen else singled_out)
    )


def _singled_out(sample: Sample, utility: Array) -> str:
    """If the direction only sets a few alternatives apart from the rest, a sentence on them."""
    sets, moves = sample.sets, np.zeros(len(sample.alternatives))
    # A worst choice has its variables negated.
    moves[sets.alt] = utility = np.abs(utility).round(6)
    if (moves[sets.alt] != utility).any() or not np.ptp(moves):
        return ""
    levels, counts = np.unique(moves, return_counts=True)
    apart = [sample.alternatives[j] for j in np.flatnonzero(moves != levels[counts.argmax()])]
    return f" It is {listing(apart)} that always wins or always loses."


class _Search:
    """A linear programme with a constraint for each row, added only once it is violated."""

    def __init__(self, sample: Sample, units: Array, restrictions: Restrictions) -> None:
        self._units, self._restrictions = units, restrictions.through(np.diag(units))
        self._design = replace(sample, values=centred_values(sample)).design
        self._chosen = sample.observed > 0
        chosen_rows = np.flatnonzero(self._chosen)
        self._leader = sample.sets.spread(chosen_rows[run_starts(sample.sets.case[chosen_rows])])
        times = np.bincount(self._leader, minlength=sample.sets.n_rows) - 1.0
        self._goal = self._design.total(times, len(units)) * units / sample.sets.n_rows
        self._rows = self._restrictions.above

    def margins(self, direction: Array) -> Array:
        utility = self._design.times(direction * self._units)
        return utility[self._leader] - utility

    def solve(self, allowed: Array) -> Array | None:
        equal = self._restrictions.equal
        for _ in range(200):
            answer = optimize.linprog(
                -self._goal / max(np.abs(self._goal).max(), 1e-300),
                -self._rows,
                np.zeros(len(self._rows)),
                equal,
                np.zeros(len(equal)),
                np.column_stack([-1.0 * allowed, allowed]),
                options={"primal_feasibility_tolerance": 1e-9},
            )
            if not answer.success:
                return None
            direction = np.where(np.abs(answer.x) > 1e-9, answer.x, 0.0)
            margins = self.margins(direction)
            # Rows chosen in one case must stay level with each other.
            breach = np.where(self._chosen, np.abs(margins), -margins)
            worst = np.argsort(-breach)[:_ROWS_PER_ROUND]
            worst = worst[breach[worst] > _TIE]
            if not len(worst):
                return direction if margins.max() > 1e3 * _TIE else None
            rows = (
                self._design.take(self._leader[worst]).matrix() - self._design.take(worst).matrix()
            )
            self._rows = np.vstack(
                [self._rows, rows * self._units * -np.sign(margins[worst, None])]
            )
        return None
