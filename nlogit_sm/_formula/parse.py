"""Splitting ``outcome ~ generic | case-specific | alternative-specific`` into patsy terms."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import Any, NamedTuple

import patsy

from ..exceptions import SpecificationError

_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|.""", re.S)

_SHAPE = "outcome ~ generic | case-specific | alternative-specific"

Term = tuple[str, ...]  # the code of each factor


class Formula(NamedTuple):
    outcome: str | None
    constants: bool
    parts: dict[str, list[Term]]


def parse_formula(text: Any) -> Formula:
    sides = split_outside_brackets(text, "~") if isinstance(text, str) else []
    parts = split_outside_brackets(sides[-1], "|") if sides else []
    if len(sides) != 2 or len(parts) > 3:
        raise SpecificationError(
            f"The formula must read '{_SHAPE}', with the last two parts optional, not {text!r}."
        )
    if not all(part.strip() for part in parts):
        raise SpecificationError(f"The formula {text!r} has an empty part. Write 1 to skip one.")
    parsed = [parse_terms(part) for part in parts]
    names = ("generic", "case", "alternative")
    return Formula(
        parse_outcome(sides[0]),
        all(constant for constant, _ in parsed),
        {name: terms for name, (_, terms) in zip(names, parsed, strict=False)},
    )


def parse_outcome(text: str) -> str | None:
    if not text.strip():
        return None
    terms = parse_terms(text)[1]
    if len(terms) != 1 or len(terms[0]) != 1:
        raise SpecificationError(f"The outcome must be one column, not {text.strip()!r}.")
    return terms[0][0]


def parse_terms(text: str) -> tuple[bool, list[Term]]:
    """Whether one part keeps the intercept, and its other terms."""
    has_intercept, terms = _parsed(text)
    return has_intercept, list(terms)


@lru_cache(256)  # the checks read a formula several times, and a simulation fits it many times
def _parsed(text: str) -> tuple[bool, tuple[Term, ...]]:
    try:
        # patsy cannot read a letter with a separate accent, which macOS may type.
        text = unicodedata.normalize("NFC", " ".join(text.splitlines()).strip())
        description = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise SpecificationError(f"Cannot read the formula: {error}") from None
    if description.lhs_termlist:
        raise SpecificationError(f"{text!r} must have no outcome on the left of ~.")
    terms = [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
    return () in terms, tuple(term for term in terms if term)


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Nor inside quotes."""
    pieces, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == separator and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += token
    return pieces


def operands(text: str) -> list[str]:
    """One part's factors, and the signs and brackets between them."""
    pieces, depth = [""], 0
    for token in _TOKEN.findall(text):
        is_grouping = token == ")" or (token == "(" and not pieces[-1].strip())
        if depth or not (is_grouping or token in "+-*/:"):
            depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
            pieces[-1] += token
        elif token == "*" and pieces[-2:] == ["*", ""]:
            pieces[-2] = "**"
        else:
            pieces += [token, ""]
    return [piece.strip() for piece in pieces if piece.strip()]
