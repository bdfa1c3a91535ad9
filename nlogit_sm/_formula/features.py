"""The columns that a formula makes from a table.

patsy decides how terms are coded and named. The columns are multiplied out here, because
patsy's own builder loops over rows in Python and its designs cannot be saved.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import patsy

from .._data.labels import as_list
from .._data.table import Table, is_missing
from .._messages import check_cells, check_parameters, listing, quote, unknown
from .._numerics.arrays import Array
from .._numerics.threads import map_blocks
from ..exceptions import DataError, SpecificationError
from .factors import CaseScope, Factor, Scope
from .parse import Term

_CACHED_ROWS = 8_192
_THREAD_ROWS = 16 * _CACHED_ROWS


class FormulaColumn(NamedTuple):
    """A product of pieces. Each is a factor and either its column or a value for each level."""

    name: str
    part: str
    term: str
    pieces: tuple[tuple[str, int | Array], ...]


class Among:
    """``among(...)`` for one set of rows. ``aliases`` gives a new alternative's original."""

    def __init__(
        self,
        alt: Array,
        labels: Sequence[Any],
        groups: Mapping[Any, Sequence[Any]],
        known: Sequence[Any],
        aliases: Mapping[Any, Any] | None = None,
    ) -> None:
        self._alt, self._labels, self._groups = alt, labels, groups
        self._known, self._aliases = [*known, *labels], aliases or {}

    def __call__(self, *names: Any) -> Array:
        wanted = [name for item in names for name in as_list(item)]
        if not wanted:
            raise SpecificationError("among() needs the names of alternatives or nests.")
        members = {member for name in wanted for member in self._members(name)}
        inside = [
            label in members or (self._aliases.get(label) in wanted and label in self._aliases)
            for label in self._labels
        ]
        return np.array([*inside, False], dtype=float).take(self._alt)

    def _members(self, name: Any) -> Sequence[Any]:
        if name not in self._groups:
            if name not in self._known:
                choices = dict.fromkeys([*self._known, *self._groups])
                raise SpecificationError(
                    f"In among(): {unknown('alternative or nest', name, choices)}"
                )
            return [name]
        if name in self._known and set(self._groups[name]) - set(self._aliases) != {name}:
            raise SpecificationError(
                f"among({quote(name)}) is ambiguous: it names an alternative and a nest. Rename "
                "the nest."
            )
        return self._groups[name]


@dataclass(eq=False)
class Features:
    """The terms of each part of the formula and, once learnt, their columns."""

    factors: dict[str, Factor]
    parts: dict[str, list[Term]]
    constants: bool = False
    columns: list[FormulaColumn] = field(default_factory=list)
    keeps_levels: bool = False  # whether a category stands in for the constants
    has_outside: bool = (
        False  # whether a good that has no row has the utility 0, so nothing cancels
    )

    @classmethod
    def bind(
        cls,
        parts: dict[str, list[Term]],
        constants: bool,
        table: Table,
        namespace: Mapping[str, Any],
    ) -> Features:
        codes = dict.fromkeys(code for terms in parts.values() for term in terms for code in term)
        return cls({code: Factor.bind(code, table, namespace) for code in codes}, parts, constants)

    @classmethod
    def of_columns(cls, parts: Mapping[str, Sequence[Any]]) -> Features:
        factors = {str(name): Factor.of_column(name) for names in parts.values() for name in names}
        return cls(factors, {part: [(str(n),) for n in names] for part, names in parts.items()})

    @property
    def is_raw(self) -> bool:
        """Whether the columns are the variables of a utility function, and not terms."""
        return "raw" in self.parts

    @property
    def _raw(self) -> set[str]:
        return {code for (code,) in self.parts.get("raw", ())}

    def followed_by(self, other: Features) -> Features:
        """Raw columns take codes that no term can have, as a term may read the same column."""
        if not other.parts:
            return self
        factors = {f"<{code}>": replace(f, code=f"<{code}>") for code, f in self.factors.items()}
        parts: dict[str, list[Term]] = {"raw": [(code,) for code in factors], **other.parts}
        return Features({**factors, **other.factors}, parts)

    def plus(self, other: Features) -> Features:
        """With the other's terms too, and nothing learnt. The parts outside utility stay last."""
        parts = {
            part: list(dict.fromkeys([*self.parts.get(part, ()), *other.parts.get(part, ())]))
            for part in ("generic", "case", "alternative", *self.parts)
        }
        factors = {code: replace(f) for code, f in {**other.factors, **self.factors}.items()}
        return Features(factors, parts, self.constants, keeps_levels=self.keeps_levels)

    def with_offset(self, name: Any) -> Features:
        """As the last column."""
        factor = replace(Factor.of_column(name), code=f"offset({name})")
        factors = {**self.factors, factor.code: factor}
        parts: dict[str, list[Term]] = {**self.parts, "offset": [(factor.code,)]}
        return replace(self, factors=factors, parts=parts)

    def with_controls(self, names: Sequence[str]) -> Features:
        """These columns as the last generic terms."""
        factors = {name: Factor.of_column(name) for name in names}
        terms = [*self.parts.get("generic", ()), *((name,) for name in names)]
        return replace(
            self, factors={**self.factors, **factors}, parts={**self.parts, "generic": terms}
        )

    @property
    def variables(self) -> list[Any]:
        """The table's columns that the features read."""
        return list(dict.fromkeys(n for f in self.factors.values() for n in f.inputs.values()))

    @property
    def traits(self) -> set[Any]:
        """The variables of the parts that describe the case."""
        terms = (term for part in ("case", "membership") for term in self.parts.get(part, ()))
        return {n for term in terms for code in term for n in self.factors[code].inputs.values()}

    def factors_of(self, variable: Any) -> list[Factor]:
        return [factor for factor in self.factors.values() if variable in factor.inputs.values()]

    def raw_factors_of(self, variable: Any) -> list[Factor]:
        return [factor for factor in self.factors_of(variable) if factor.code in self._raw]

    def reference_of(self, factor: Factor) -> int:
        """The code of the level that treatment coding leaves out, or else of the first."""
        pieces = [dict(column.pieces).get(factor.code) for column in self.columns]
        coding = np.array([piece for piece in pieces if isinstance(piece, np.ndarray)])
        if factor.code in self._raw or not coding.size or not np.isin(coding, (0, 1)).all():
            return 0
        return int(coding.sum(axis=0).argmin())

    def columns_of(self, variables: Collection[Any]) -> Array:
        """The columns that read any of these variables."""
        codes = {
            c for c, f in self.factors.items() if any(n in variables for n in f.inputs.values())
        }
        return np.flatnonzero([not codes.isdisjoint(dict(c.pieces)) for c in self.columns])

    def last_columns(self, part: str) -> Array:
        """Those of a part outside utility, counted from the end, where conditioning leaves them."""
        return np.flatnonzero([column.part == part for column in self.columns]) - len(self.columns)

    def only(self, columns: Array) -> Features:
        kept = [self.columns[i] for i in columns]
        factors = {code: self.factors[code] for column in kept for code, _ in column.pieces}
        return replace(self, factors=factors, columns=kept)

    def read(self, table: Table, rows: Array, among: Among) -> Scope:
        """The variables on some rows, which are in increasing order."""
        if not table.is_wide:
            return _scope(table, rows, self.factors.values(), among)
        codes = frozenset(
            code
            for code, factor in self.factors.items()
            if code not in self._raw and "among" not in code and reads_traits_only(factor, table)
        )
        given = table.given_row(rows)
        is_first = np.diff(given, prepend=-1) > 0
        cases = _scope(table.given, given[is_first], map(self.factors.__getitem__, codes), None)
        others = (factor for code, factor in self.factors.items() if code not in codes)
        by_case = CaseScope(cases, is_first.cumsum() - 1, codes)
        return _scope(table, rows, others, among)._replace(by_case=by_case)

    def scope_of(self, code: str, scope: Scope) -> tuple[Scope, Array | None]:
        """The rows that a factor is evaluated on, and which of them are used."""
        used, by_case = self.rows_used(code, scope), scope.by_case
        if by_case is None or code not in by_case.codes:
            return scope, used
        return by_case.scope, None if used is None else np.bincount(by_case.owner, used) > 0

    def trait_columns(self, scope: Scope) -> Array:
        """Those that can be stored by case. A generic one cancels, and is refused later."""
        return np.flatnonzero(
            [
                scope.by_case is not None
                and column.part not in ("generic", "offset", "raw")
                and scope.by_case.codes.issuperset(dict(column.pieces))
                for column in self.columns
            ]
        )

    def gaps(self, table: Table, among: Among) -> dict[Any, Array]:
        """Missing values by variable, except on rows that ``among`` keeps out of its terms."""
        absent = {name: is_missing(table.holder_of(name).column(name)) for name in self.variables}
        gaps: dict[Any, Array] = {}
        for term in itertools.chain(*self.parts.values()):
            factors = [self.factors[code] for code in term]
            names = [n for f in factors if not f.handles_missing for n in f.inputs.values()]
            for name in filter(lambda name: absent[name].any(), names):
                limits = _among_masks(factors, Scope({}, among, table.frame.index))
                blank = absent[name].repeat(len(table) // len(absent[name]))
                gaps[name] = gaps.get(name, False) | np.all([blank, *limits], axis=0)
        return gaps

    def rows_used(self, code: str, scope: Scope) -> Array | None:
        """Those on which ``among`` lets a factor into some term, or None for all."""
        masks = []
        for term in itertools.chain(*self.parts.values()):
            if code in term and set(term) <= set(self.factors):
                limits = _among_masks([self.factors[c] for c in term if c != code], scope)
                if not limits:
                    return None
                masks.append(np.all(limits, axis=0))
        return np.any(masks, axis=0) if masks else None

    def _cancelling(self, is_trait: Callable[[str], bool]) -> list[Term]:
        """The parts of interactions that belong to the case alone, such as b in ``a * b``."""
        terms, found = self.parts.get("generic", []), list[Term]()
        for term in (term for term in terms if len(term) > 1):
            traits = [code for code in term if is_trait(code)]
            splits = all(self.factors[code].levels for code in term if code not in traits)
            for size in range(1, len(traits) + 1) if len(traits) < len(term) else ():
                parts = itertools.combinations(traits, size)
                found += [part for part in parts if splits or set(part) in map(set, terms)]
        return list(dict.fromkeys(found))

    def learn(
        self, scope: Scope, is_trait: Callable[[Array], bool]
    ) -> tuple[dict[str, Array], list[Term]]:
        """Fix the columns from the estimation rows.

        Returns the factors' values there, and the terms left out because they cancel in a case.
        """
        learnt = {
            code: (factor.as_raw(scope, learn=True), None)
            if code in self._raw
            else factor.learn(*self.scope_of(code, scope))
            for code, factor in self.factors.items()
        }
        contrasts = {code: contrast for code, (_, contrast) in learnt.items()}
        constant = FormulaColumn(
            "Intercept", "generic" if self.has_outside else "constant", "Intercept", ()
        )
        self.columns = [constant] if self.constants else []
        cancelling = [] if self.has_outside else self._cancelling(lambda c: is_trait(learnt[c][0]))
        for part, terms in self.parts.items():
            left_out = cancelling if part == "generic" else []
            terms = [term for term in terms if set(term) not in map(set, left_out)]
            self.columns += self._code_part(part, terms, contrasts, left_out)
        check_cells(
            "the design", len(scope.index), len(self.columns) - len(self.trait_columns(scope))
        )
        return {code: value for code, (value, _) in learnt.items()}, cancelling

    def is_attribute(self, variable: Any) -> bool:
        """Whether it makes a column alone that would cancel if it belonged to the case."""
        return any(
            column.part in ("generic", "alternative")
            and len(column.pieces) == 1
            and set((factor := self.factors[column.pieces[0][0]]).inputs.values()) == {variable}
            and "among" not in factor.code
            for column in self.columns
        )

    def evaluate(self, scope: Scope) -> dict[str, Array]:
        return {
            code: factor.as_raw(scope, learn=False)
            if code in self._raw
            else factor.evaluate(*self.scope_of(code, scope))
            for code, factor in self.factors.items()
        }

    def multiply(
        self, factors: Mapping[str, Array], scope: Scope, places: Array | None = None
    ) -> Array:
        """The matrix of columns, from the factors' values, with each row put in its place."""
        n_rows, by_case = len(scope.index), scope.by_case
        matrix = np.empty((n_rows, len(self.columns)))
        limits = {code for code, factor in self.factors.items() if factor.is_among}

        def fill(first: int) -> None:
            # Writing whole columns of a row-major matrix would miss the cache on every row.
            for start in range(first, min(first + _THREAD_ROWS, n_rows), _CACHED_ROWS):
                rows = slice(start, start + _CACHED_ROWS)
                lines = np.ones(matrix[rows].T.shape)
                for out, column in zip(lines, self.columns, strict=True):
                    for code, which in column.pieces:
                        own = by_case.owner[rows] if by_case and code in by_case.codes else rows
                        value = factors[code][own]
                        out *= (
                            value[:, which]
                            if isinstance(which, int)
                            else np.append(which, np.nan)[value]
                        )
                    for code in limits.intersection(code for code, _ in column.pieces):
                        out[factors[code][rows, 0] == 0] = 0.0
                if places is None:
                    matrix[rows] = lines.T
                elif len(lines):
                    _as_records(matrix).put(places[rows], _as_records(lines.T.copy()))

        map_blocks(fill, range(0, n_rows, _THREAD_ROWS))
        return matrix

    def _code_part(
        self, part: str, terms: list[Term], contrasts: Mapping[str, Any], left_out: list[Term]
    ) -> list[FormulaColumn]:
        if part == "offset":
            (code,), factor = terms[0], self.factors[terms[0][0]]
            if factor.levels is not None:
                raise DataError(f"The offset must hold numbers, not {listing(factor.levels)}.")
            return [FormulaColumn(code, part, code, ((code, 0),))]
        if part == "raw":
            levels = {code: self.factors[code].levels for (code,) in terms}
            return [
                FormulaColumn(
                    code, part, code, ((code, 0 if kept is None else np.arange(len(kept) + 1)),)
                )
                for code, kept in levels.items()
            ]
        if not terms:
            return []
        for term in terms:
            sizes = [
                len(self.factors[code].levels or ()) or self.factors[code].width for code in term
            ]
            check_parameters(int(np.prod(sizes, dtype=object)))
        has_base = not (self.keeps_levels and (part == "case" or self.has_outside))
        info = self._patsy_design([*left_out, *terms], contrasts, has_base)
        columns = []
        for term, subterms in info.term_codings.items():
            if frozenset(factor.name() for factor in term.factors) not in map(frozenset, terms):
                continue
            names = iter(info.column_names[info.term_slices[term]])
            for subterm in subterms:
                choices = [
                    [(f.name(), which) for which in subterm.contrast_matrices[f].matrix.T]
                    if f in subterm.contrast_matrices
                    else [(f.name(), which) for which in range(self.factors[f.name()].width)]
                    for f in subterm.factors
                ]
                # patsy lets the leftmost factor run fastest.
                for pieces in itertools.product(*choices[::-1]):
                    columns.append(FormulaColumn(next(names), part, term.name(), pieces[::-1]))
        return columns

    def _patsy_design(self, terms: list[Term], contrasts: Mapping[str, Any], has_base: bool) -> Any:
        """patsy's coding of the terms, from one row that stands in for the data."""
        stand_in = {
            code: np.zeros((1, factor.width))
            if factor.levels is None
            else patsy.builtins.C([factor.levels[0]], contrasts[code], factor.levels)
            for code, factor in self.factors.items()
            if code not in self._raw
        }
        # With these present, categorical terms lose their reference level, inside among() too.
        implied = [(), *(tuple(c for c in term if self.factors[c].is_among) for term in terms)]
        implied = implied if has_base else []
        every = [
            patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms + implied
        ]
        try:
            return patsy.design_matrix_builders(
                [list(dict.fromkeys(every))], lambda: iter([stand_in]), patsy.EvalEnvironment([])
            )[0]
        except patsy.PatsyError as error:
            raise SpecificationError(f"Cannot code the formula's terms: {error}") from None


def _among_masks(factors: Sequence[Factor], scope: Scope) -> list[Array]:
    """The rows that each ``among`` of these factors lets in."""
    return [f.raw(scope) != 0 for f in factors if f.is_among and not f.inputs]


def reads_traits_only(factor: Factor, table: Table) -> bool:
    names = factor.inputs.values()
    return bool(names) and all(table.holder_of(name) is not table for name in names)


def _scope(table: Table, rows: Array, factors: Iterable[Factor], among: Among | None) -> Scope:
    columns = {name: table.column(name) for f in factors for name in f.inputs.values()}
    index = table.frame.index
    if len(rows) < len(table):
        index = index[rows]
        columns = {name: c.take(rows).reset_index(drop=True) for name, c in columns.items()}
    return Scope(columns, among, index)


def _as_records(matrix: Array) -> Array:
    """Each row as one item, which NumPy moves twice as fast."""
    return matrix.view(f"V{matrix.shape[1] * matrix.itemsize}")
