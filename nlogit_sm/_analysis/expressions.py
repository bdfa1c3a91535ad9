"""Arithmetic on the parameters, read from text. None of the text is ever run as code."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import numpy as np
from scipy import special

from .._messages import quote, unknown
from .._names import read_name, split_at_names
from .._numerics.arrays import Array
from ..exceptions import SpecificationError

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}

_FUNCTIONS = {
    "exp": np.exp,
    "log": np.log,
    "ln": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "normal": special.ndtr,
    "invnormal": special.ndtri,
    "logit": special.logit,
    "invlogit": special.expit,
}

_WORD = re.compile(r"(?<![\w.])[^\W\d][\w.:]*(?![\w.:])(\s*\()?")


class Expression:
    """A tree of numbers, parameters, the signs of arithmetic and a few functions."""

    def __init__(self, node: ast.expr, names: Sequence[str]) -> None:
        self._node, self._names = node, names

    @classmethod
    def read(cls, text: str, names: Sequence[str]) -> Expression:
        pieces, places = _pieces(text, names), {name: i for i, name in enumerate(names)}
        pieces[::2] = [_arithmetic(piece, text, names) for piece in pieces[::2]]
        pieces[1::2] = [f" p{places[name]} " for name in pieces[1::2]]
        try:
            tree = ast.parse(" ".join("".join(pieces).split()), mode="eval")
            found = cls(tree.body, names)
            with np.errstate(all="ignore"):
                found(np.ones(len(names)))
        except (SyntaxError, KeyError, ValueError, OverflowError, RecursionError, MemoryError):
            raise _unreadable(text) from None
        return found

    def __call__(self, params: Array) -> Array:
        return np.array([_value(self._node, params)])

    def __str__(self) -> str:
        return re.sub(r"\bp(\d+)\b", lambda m: self._names[int(m[1])], ast.unparse(self._node))

    def divisors(self) -> list[Expression]:
        """Those that hold a parameter, each once."""
        nodes = (n.right for n in ast.walk(self._node) if _is(n, ast.Div) and _slots(n.right))
        return [Expression(n, self._names) for n in {ast.dump(n): n for n in nodes}.values()]

    @property
    def is_ratio(self) -> bool:
        """Whether it is linear in the inverse of its one divisor."""
        return len(self.divisors()) == 1 and _degree(self._node) == 1

    def outside_exp(self) -> list[int]:
        """The parameters that it takes as they are."""
        return _slots(self._node, skip="exp")


def _pieces(text: str, names: Sequence[str]) -> list[str]:
    """Arithmetic and names in turn."""
    if len(parts := text.split("`")) % 2 == 0:
        raise SpecificationError(f"In {quote(text)}, a backtick is not closed.")
    pieces: list[str] = []
    for i, part in enumerate(parts):
        if i % 2:
            pieces.append(read_name(part, names, quote(text)))
            continue
        pieces += (own := split_at_names(re.sub(r"(?<![\w.])_b\[", "[", part), names))
        for name in own[1::2]:
            _refuse_if_ambiguous(name, names)
    return pieces


def _refuse_if_ambiguous(name: str, names: Sequence[str]) -> None:
    """The term np.log(x) has a coefficient, and that of x has a log."""
    if name.isidentifier():
        return
    try:
        has_parameters = _slots(Expression.read(name, [n for n in names if n != name])._node)
    except SpecificationError:
        return
    if has_parameters:
        raise SpecificationError(
            f"{quote(name)} is a parameter, and also arithmetic on others. Put the one that you "
            f"mean in backticks, as in `{name}`."
        )


def _arithmetic(piece: str, text: str, names: Sequence[str]) -> str:
    """In Python's signs. Stata writes a power as ^, and a parameter as _b[name]."""
    piece = re.sub(r"(?<![\w.])(np|numpy|math)\.", "", piece)
    for word in _WORD.finditer(piece):
        if not word[1]:
            raise SpecificationError(f"In {quote(text)}: {unknown('parameter', word[0], names)}")
        if (function := word[0][: -len(word[1])]) not in _FUNCTIONS:
            raise SpecificationError(
                f"In {quote(text)}: {unknown('function', function, _FUNCTIONS)} If it starts the "
                "name of a parameter, check that name, and put it in backticks."
            )
    if not re.fullmatch(r"[\w\s.+\-−*/^()\[\]]*", piece):
        raise _unreadable(text)
    return piece.translate({ord(a): b for a, b in zip("^[]−", ["**", *"()-"], strict=True)})


def _unreadable(text: str) -> SpecificationError:
    hint = "For anything else, pass a Python function of the parameters."
    if "=" in text:
        hint = "The test is against 0, so for a / b = 1 write a / b - 1."
    elif "," in text:
        hint = "For several, pass a list or a dict."
    return SpecificationError(
        f"Cannot read {quote(text[:200])}. It may hold parameters, numbers, + - * / **, brackets, "
        f"and {', '.join(_FUNCTIONS)}. {hint}"
    )


def _value(node: ast.expr, params: Array) -> Any:
    """Anything that is not arithmetic is a KeyError."""
    match node:
        case ast.Name(id=name):
            return params[int(name[1:])]
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.UnaryOp(op=sign, operand=operand):
            return _OPERATORS[type(sign)](_value(operand, params))
        case ast.BinOp(left=left, op=sign, right=right):
            return _OPERATORS[type(sign)](_value(left, params), _value(right, params))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            return _FUNCTIONS[name](_value(argument, params))
    raise KeyError(type(node))


def _is(node: ast.AST, *signs: type) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, signs)


def _slots(node: ast.AST, skip: str = "") -> list[int]:
    if isinstance(node, ast.Call):
        return [] if ast.unparse(node.func) == skip else _slots(node.args[0], skip)
    if isinstance(node, ast.Name):
        return [int(node.id[1:])]
    return [slot for child in ast.iter_child_nodes(node) for slot in _slots(child, skip)]


def _degree(node: ast.AST) -> float:
    """In the inverse of the divisors, or infinite if one is inside a function or a power."""
    if _is(node, ast.Div):
        return _degree(node.left) + (np.inf if _degree(node.right) else bool(_slots(node.right)))
    degrees = [_degree(child) for child in ast.iter_child_nodes(node)]
    if _is(node, ast.Mult):
        return sum(degrees)
    is_linear = isinstance(node, ast.UnaryOp) or _is(node, ast.Add, ast.Sub)
    return max(degrees) if is_linear else np.inf if any(degrees) else 0
