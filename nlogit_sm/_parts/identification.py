"""Refusing a design that is collinear or separated, and conditioning one that nearly is."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from statsmodels.tools.sm_exceptions import CollinearityWarning

from .._data.sample import Sample
from .._messages import Note, check_cells, count, listing, quote
from .._numerics.arrays import Array, run_starts
from .._numerics.choice_sets import BLOCK_ROWS
from .._numerics.design_matrix import Layout
from .._numerics.restrictions import Restrictions
from ..exceptions import IdentificationError, SeparationError
from .logit_errors import centred, logit_likelihood

# Each is the length of a column's residual on those before it, over its own length.
_COMFORTABLE = 1e-3
_SUSPICIOUS = 1e-5
_DEPENDENT = 1e-11
_PROBED_ROWS = 6_000
_TIE = 1e-7
_ROWS_PER_ROUND = 500
_NEARLY_COLLINEAR = "a design with nearly collinear terms"


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The working coefficients are ``matrix @ params``. None stands for the identity."""

    units: Array
    matrix: Array | None = None
    notes: tuple[Note, ...] = ()
    of_traits: Array | None = None  # if the matrix is this one on each alternative's traits

    def apply(self, sample: Sample) -> Sample:
        if self.matrix is None:
            return sample
        if self.of_traits is not None and (traits := sample.traits) is not None:
            values = linalg.solve_triangular(self.of_traits, traits.values.T, trans="T").T
            return replace(sample, traits=traits._replace(values=np.ascontiguousarray(values)))
        columns = linalg.solve_triangular(self.matrix, sample.design.matrix().T, trans="T").T
        idle = np.flatnonzero((sample.layout.slots < 0).all(axis=1))
        slots = Layout.all_generic(len(self.units), len(sample.alternatives)).slots
        layout = Layout(
            np.vstack([slots, sample.layout.slots[idle]]), len(self.units), sample.layout.has_offset
        )
        return sample.with_values(np.column_stack([columns, sample.values[:, idle]]), layout=layout)


class Dependence(NamedTuple):
    """Every column equals ``columns[:, kept] @ weights``."""

    kept: Array
    weights: Array


def _upper(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def triangle_of(blocks: Iterable[Array], width: int) -> Array:
    """R of the QR factorisation of the stacked blocks. A Gram matrix would lose half the digits."""
    triangle: Array = np.zeros((0, width))
    for block in blocks:
        triangle = _upper(np.vstack([triangle, block])) if width else triangle
    return np.vstack([triangle, np.zeros((width - len(triangle), width))])


def within_case_triangle(sample: Sample) -> Array:
    width = sample.layout.n_coefficients
    parts = map(
        sample.take, sample.sets.blocks(max(min(BLOCK_ROWS, 4_000_000 // (width + 1)), width))
    )
    return triangle_of((part.sets.differences(part.design.matrix()) for part in parts), width)


def find_dependence(triangle: Array, order: Iterable[int] | None = None) -> Dependence:
    """Keep each column, taken in this order, that those kept before it do not explain."""
    width = triangle.shape[1]
    lengths = np.linalg.norm(triangle, axis=0)
    basis, kept = np.zeros((width, len(triangle))), list[int]()
    for column in range(width) if order is None else order:
        residual = triangle[:, column]
        for _ in range(2):
            residual = residual - (basis[: len(kept)] @ residual) @ basis[: len(kept)]
        if np.linalg.norm(residual) > _DEPENDENT * lengths[column]:
            basis[len(kept)] = residual / np.linalg.norm(residual)
            kept.append(column)
    weights = np.zeros((0, width))
    if kept:
        projected = basis[: len(kept)] @ triangle
        weights = linalg.solve_triangular(projected[:, kept], projected)
        weights[np.abs(weights) * lengths[kept, None] <= 1e-9 * lengths] = 0.0
        weights[:, kept] = np.eye(len(kept))
    order = np.argsort(kept)
    return Dependence(np.array(kept, dtype=int)[order], weights[order])


def redundant(earlier: Array, columns: Array, names: Sequence[str]) -> list[str]:
    """The names of the columns that the ``earlier`` ones, and those before them, explain."""
    both = np.column_stack([earlier, columns])
    kept = find_dependence(triangle_of([both], both.shape[1])).kept
    return [name for i, name in enumerate(names, both.shape[1] - len(names)) if i not in kept]


def condition(
    sample: Sample, names: Sequence[str], untouched: Sequence[int] = (), terms: Sequence[str] = ()
) -> Conditioning:
    """Check the design. The ``untouched`` columns are never recombined with others."""
    sample = sample.weighted_cases()
    thinned = sample.thinned(max(_PROBED_ROWS, 30 * len(names)))
    # A design that has full rank on some cases has it on all.
    for part in (thinned, sample)[: 1 + (thinned is not sample)]:
        n_cases = part.sets.n_cases
        evenly = part.sets.spread(1 / part.sets.sizes)
        unweighted = replace(part, outcome=evenly, freq_weights=None, sampling_weights=None)
        plain = replace(unweighted, correction=None, layout=replace(part.layout, has_offset=False))
        gram = -logit_likelihood(plain).evaluate(np.zeros(len(names)), 2).hessian
        spread = np.sqrt(np.maximum(np.diag(gram), 0) / n_cases)
        size = np.sqrt(np.diag(part.design.gram(evenly, len(names))) / n_cases)
        constant = spread <= 1e-14 * size
        if not len(names):
            return Conditioning(spread)
        if not constant.any():
            root, failed = linalg.lapack.dpotrf(gram / spread / spread[:, None] / n_cases)
            if not failed and np.diag(root).min() > _COMFORTABLE:
                return Conditioning(1 / spread)
    if constant.any():
        first = int(constant.argmax())
        name, term = names[first], (terms or names)[first]
        raise IdentificationError(_explain_constant(sample, first, name, term, size[first] == 0))
    if sample.traits is None:
        check_cells(_NEARLY_COLLINEAR, sample.sets.n_rows, len(names))
    triangle = within_case_triangle(sample)
    kept, weights = find_dependence(triangle)
    if len(kept) < len(names):
        column = np.setdiff1d(np.arange(len(names)), kept)[0]
        involved = [*kept[weights[:, column] != 0], column]
        raise IdentificationError(_explain_collinear(sample, involved, names))
    triangle /= np.sqrt(sample.sets.n_rows)
    whole = _orthogonalise(triangle, sample, names, untouched)
    if on_traits := _orthogonalise_traits(triangle, sample, untouched):
        return replace(on_traits, notes=whole.notes)
    check_cells(_NEARLY_COLLINEAR, sample.sets.n_rows, len(names))
    return whole


def _orthogonalise_traits(
    triangle: Array, sample: Sample, untouched: Sequence[int]
) -> Conditioning | None:
    """Where that is enough, since they can then stay stored by case."""
    if (traits := sample.traits) is None:
        return None
    slots, matrix = sample.layout.slots[traits.columns], np.eye(len(triangle))
    of_traits, is_alike = np.eye(len(slots)), ((slots >= 0) == (slots[:1] >= 0)).all(axis=1)
    own = np.flatnonzero(is_alike & ~np.isin(slots, untouched).any(axis=1))
    if len(own) < 2 or (slots[0] < 0).all():
        return None
    root = _upper(traits.values[:, own])
    of_traits[np.ix_(own, own)] = root = root / np.diag(root)[:, None]
    for each in slots[own][:, slots[0] >= 0].T:
        matrix[np.ix_(each, each)] = root
    working = _upper(linalg.solve_triangular(matrix, triangle.T, trans="T").T)
    spread = np.linalg.norm(working, axis=0)
    if (np.abs(np.diag(working)) <= _COMFORTABLE * spread).any():
        return None
    return Conditioning(1 / spread, matrix, of_traits=of_traits)


def _orthogonalise(
    triangle: Array, sample: Sample, names: Sequence[str], untouched: Sequence[int]
) -> Conditioning:
    free = np.setdiff1d(np.arange(len(names)), untouched)
    root = _upper(triangle[:, free]) if len(free) else np.zeros((0, 0))
    matrix, spread = np.eye(len(names)), np.linalg.norm(triangle, axis=0)
    matrix[free[:, None], free] = root / np.diag(root)[:, None]
    lengths, spread[free] = spread.copy(), np.abs(np.diag(root))
    # Nearness to the constants is only a large offset, which does no harm.
    varying = ~depends_on_alternative_only(sample)
    unexplained = _upper(triangle[:, np.argsort(varying, kind="stable")])
    own = unexplained[(~varying).sum() :, (~varying).sum() :]
    weak = np.abs(np.diag(own)) < _SUSPICIOUS * np.linalg.norm(own, axis=0)
    notes: tuple[Note, ...] = ()
    if weak.any():
        last = int(weak.argmax())
        share = (
            linalg.solve_triangular(own[:last, :last], own[:last, last]) * lengths[varying][:last]
        )
        involved = np.flatnonzero(varying)[
            [*np.flatnonzero(np.abs(share) > 1e-3 * np.abs(share).max()), last]
        ]
        text = (
            f"The terms {listing([names[i] for i in involved], 12)} are collinear to five digits, "
            "so their separate coefficients may reflect only rounding. Remove or centre one."
        )
        notes = (Note(text, CollinearityWarning),)
    return Conditioning(1 / spread, matrix, notes)


def depends_on_alternative_only(sample: Sample) -> Array:
    """Which coefficients are constants, in whatever form they were written."""
    layout, alt = sample.layout, sample.sets.alt
    result = np.zeros(layout.n_coefficients, dtype=bool)
    typical = np.zeros(len(sample.alternatives))
    if (traits := sample.traits) is not None:
        slots = layout.slots[traits.columns[(traits.values == traits.values[0]).all(axis=0)]]
        result[slots[slots >= 0]] = True
    for slots, values in zip(layout.slots[sample.stored_columns], sample.stored.T, strict=True):
        for rows in (slice(BLOCK_ROWS), slice(None)):
            typical[alt[rows]] = values[rows]
            fixed = (typical[alt[rows]] == values[rows]).all()
            if not fixed:
                break
        result[slots[slots >= 0]] = fixed
    return result


def _explain_collinear(sample: Sample, involved: list[int], names: Sequence[str]) -> str:
    text = (
        f"The terms {listing([names[i] for i in involved], 12)} are collinear: within every case, "
        "one is a linear combination of the others. Remove one of them."
    )
    if depends_on_alternative_only(sample)[involved].all():
        return (
            f"{text} A term that depends only on the alternative repeats the constants, which 0 + "
            "removes."
        )
    design = sample.thinned(_PROBED_ROWS).design.matrix()[:, involved]
    if (np.count_nonzero(design, axis=1) <= 1).all():
        return (
            f"{text} If they split a case-level variable x by alternative, write it after the "
            "first bar, or as x:among(...), which leaves out a base."
        )
    return text


def _explain_constant(
    sample: Sample, coefficient: int, name: str, term: str, all_zero: bool
) -> str:
    if all_zero:
        return (
            f"{quote(name)} is 0 on every available row, so it has no coefficient to estimate. "
            "Remove it, or name the alternatives where the variable matters (x:among('a') + "
            "x:among('b'))."
        )
    if sample.layout.column_of(coefficient) not in sample.layout.generic:
        return (
            f"{quote(name)} is nonzero only in cases that have no other alternative, so it cannot "
            "be estimated. Drop those cases."
        )
    return (
        f"{quote(name)} is the same for every alternative of a case, so it cancels out of every "
        f"probability. Put it after the first bar (choice ~ ... | {term}) or limit it to some "
        f"alternatives ({term}:among({quote(sample.alternatives[0])}))."
    )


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
        self._design = centred(sample).design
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
