"""What a formula from R or Stata would mean otherwise here, and how to write it."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._data.table import Table, tidy
from .._messages import Note, quote
from ..exceptions import SpecificationError
from .factors import Factor
from .parse import operands, parse_terms, split_outside_brackets

_R_FUNCTIONS = {
    "factor": "C(x)",
    "as.factor": "C(x)",
    "relevel": "C(x, Treatment('level'))",
    "poly": "x + I(x**2)",
    "ifelse": "np.where(condition, a, b)",
    "pmax": "np.maximum(x, 0)",
    "pmin": "np.minimum(x, 0)",
    "ln": "np.log(x)",
    "ns": "cr(x, df=3, constraints='center')",
    "is.na": "x.isna()",
    "as.numeric": "I(1.0 * x)",
    "offset": "the model's option offset='x'",
}

_HINTS = {
    r"\)\s*\^": "For all pairs write (a + b)**2, and for a square I((a + b)**2).",
    r"\*\*\s*\d*\.\d": "A power goes inside I(), as in I(x**0.5).",
    r"#": "Stata's a#b is a:b here, a##b is a*b, and c.x#c.x is I(x**2).",
    r"%\s*in\s*%": "R's x %in% c(1, 2) is x.isin([1, 2]) here.",
    r"%%": "R's %% is % here, inside I().",
    r"!(?!=)": "R's !x is I(x == 0) here.",
    r"\b(TRUE|FALSE)\b": "Write True and False.",
    r"(^|[~+|])\s*\.\s*($|[-+|])": "There is no . for all other columns: list them.",
    r"[~+|]\s*\w+ +\w+": "Terms are joined by +.",
}

_CALL = re.compile(r"(?<![\w.])([A-Za-z][\w.]*)\s*\(")

_STATA_PREFIX = re.compile(r"(?<![\w.])(c|i|i?b(\d+))\.(\w+)")

_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")


def hints(formula: str, table: Table, namespace: Mapping[str, Any]) -> str:
    """For a formula that has failed."""
    text, found = _QUOTED.sub("''", formula), []
    for name in _CALL.findall(text):
        own = _R_FUNCTIONS.get(
            name, f"np.{name}(x)" if isinstance(vars(np).get(name), np.ufunc) else ""
        )
        if own and name != "abs" and not callable(namespace.get(name)):
            found.append(f"In place of {name}(), use {own}.")
    for prefix, base, name in _STATA_PREFIX.findall(text):
        if table.find(name) is not None and not isinstance(namespace.get(prefix), pd.DataFrame):
            own = (
                name if prefix == "c" else f"C({name}, Treatment({base}))" if base else f"C({name})"
            )
            found.append(f"Stata's {prefix}.{name} is {own} here.")
    found += [hint for pattern, hint in _HINTS.items() if re.search(pattern, text)]
    return " ".join(dict.fromkeys(found))


def check_operators(factor: Factor, table: Table) -> Iterator[Note]:
    """Python reads ^, & and | as operations on bits, and adds booleans by "or"."""
    code = factor.expression or factor.code
    for node in () if factor.is_column else ast.walk(ast.parse(code, mode="eval")):
        if isinstance(node, ast.Compare):
            for side in (node.left, *node.comparators):
                if _is(side, ast.BitAnd, ast.BitOr) and not _is_bracketed(code, side):
                    raise SpecificationError(
                        f"In {quote(factor.code)}, Python applies & and | before it compares. Put "
                        "each comparison in brackets, as in I((age > 30) & (age < 50))."
                    )
        if problem := _other_meaning(node, factor, table):
            yield Note(f"In {quote(factor.code)}, {problem}", SpecificationWarning)


def _other_meaning(node: ast.AST, factor: Factor, table: Table) -> str:
    if isinstance(node, ast.UnaryOp) and _may_be_boolean(node.operand):
        value = _value(node.operand, factor, table)
        if isinstance(node.op, ast.USub) and value.dtype == bool:
            return "minus turns True into False, and not into -1. Write -1 * in its place."
        if isinstance(node.op, ast.Invert) and value.dtype.kind == "f" and value.ndim:
            return "~ turns 0 into -1, and 1 into -2. For 'not', write (x == 0)."
    if not isinstance(node, ast.BinOp):
        return ""
    sides = node.left, node.right
    if _is(node, ast.BitOr) and ast.unparse(node.left) == "1":
        raise SpecificationError(
            f"({factor.code}) is no random effect here. Use MixedLogit, with random= and panel=."
        )
    is_on_bits = _is(node, ast.BitAnd, ast.BitOr)
    if not _is(node, ast.BitXor) and not (
        (is_on_bits or _is(node, ast.Add)) and all(map(_may_be_boolean, sides))
    ):
        return ""
    left, right = (_value(side, factor, table) for side in sides)
    are_flags = _is_flag(left) and _is_flag(right)
    if _is(node, ast.BitXor) and not are_flags:
        raise SpecificationError(
            f"In {quote(factor.code)}, ^ is Python's exclusive or, and not a power. Write ** "
            "inside I(), as in I(age**2)."
        )
    if _is(node, ast.Add) and left.dtype == right.dtype == bool and (left & right).any():
        return (
            "True + True is True, and not 2. To count them, write 1 * before the first; for either "
            "of them, write |."
        )
    if is_on_bits and not are_flags and left.ndim and right.ndim:
        return "& and | work on the bits of numbers. For 'and', write (a != 0) & (b != 0)."
    return ""


def _is(node: ast.AST, *operators: type) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, operators)


def _is_bracketed(code: str, node: ast.expr) -> bool:
    text = code.encode()
    before, after = text[: node.col_offset].rstrip(), text[node.end_col_offset :].lstrip()
    return before.endswith(b"(") and after.startswith(b")")


def _may_be_boolean(node: ast.expr) -> bool:
    is_arithmetic = _is(node, ast.Sub, ast.Mult, ast.Div, ast.Pow)
    return not (is_arithmetic or isinstance(node, ast.Constant))


def _value(node: ast.expr, factor: Factor, table: Table) -> np.ndarray:
    names = {name: tidy(table.column(column)) for name, column in factor.inputs.items()}
    known = {"np": np, "I": lambda x: x, "Q": names.get, **factor.environment, **names}
    try:
        with np.errstate(all="ignore"):
            return np.asarray(eval(ast.unparse(node), known))
    except Exception:  # it needs patsy's names or integers, and passes as a flag
        return np.asarray(0)


def _is_flag(values: np.ndarray) -> bool:
    return bool(pd.Series(values.ravel()).dropna().isin([0, 1]).all())


def check_terms(text: str, factors: Mapping[str, Factor], table: Table) -> Iterator[Note]:
    """Outside I(), arithmetic signs combine terms, and may do nothing at all."""
    tokens, terms = operands(text), parse_terms(text)
    for at in reversed(range(len(tokens) - 2)):
        if tokens[at : at + 3 : 2] == ["(", ")"]:
            tokens[at : at + 3] = [tokens[at + 1]]

    def is_repeated(at: int) -> bool:
        """Whether the product that this sign continues has its right side already."""
        right = tokens[at + 1]
        while at > 0 and tokens[at] in ("*", ":"):
            if tokens[at - 1] == right:
                return True
            at -= 2
        return False

    def is_idle(at: int) -> bool:
        return parse_terms(" ".join([*tokens[:at], *tokens[at + 2 :]])) == terms

    def is_measure(token: str) -> bool:
        factor = factors.get(parse_terms(token)[1][0][0]) if token[0].isalpha() else None
        if factor is None or factor.levels is not None or factor.is_among:
            return False
        return not (factor.is_column and _is_flag(table.column(*factor.inputs.values()).to_numpy()))

    for at in range(1, len(tokens) - 1):
        (left, sign, right), problem = tokens[at - 1 : at + 2], ""
        is_whole = right[0].isalpha() and tokens[at + 2 : at + 3] in ([], ["+"], ["-"], [")"])
        name = "(...)" if left == ")" else left
        if sign == "**" and right != "1" and is_idle(at):
            problem = f"is {name} itself. For its power, write I({name}**{right})"
        elif is_repeated(at):
            problem = f"has {right} only once. For its square, write I({right}**2)"
        elif sign == "-" and is_whole and is_idle(at):
            problem = (
                f"removes the term {right}, which is not there. For a difference, write "
                f"I({name} - {right}); for a range of variables, list them with +"
            )
        elif sign == "/" and (left == ")" or is_measure(left)) and is_measure(right):
            problem = (
                f"adds an interaction, and does not divide. For a ratio, write I({name} / {right})"
            )
        if problem:
            yield Note(f"In a formula, {name} {sign} {right} {problem}.", SpecificationWarning)


def check_constants(formula: str) -> Iterator[Note]:
    """With several parts, R's mlogit reads the constants from the second alone."""
    parts = split_outside_brackets(split_outside_brackets(formula, "~")[-1], "|")
    keeps = [parse_terms(part)[0] for part in parts]
    if len(keeps) > 1 and keeps[1] and not all(keeps):
        yield Note(
            "The 0 or -1 in the formula removes the constants. R's mlogit keeps them unless it "
            "stands after the first bar. To keep them here, leave it out, or write 1 for an empty "
            "part."
        )
