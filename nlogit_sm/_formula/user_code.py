"""What a term takes from the user's script, and checks on what that code returns."""

from __future__ import annotations

import ast
import builtins
import inspect
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._data.table import Table, as_integers, tidy
from .._messages import quote
from .._numerics.arrays import Array
from .._portable import is_installed
from ..exceptions import DataError, SpecificationError

_ALWAYS_KNOWN = {"among", "np", *patsy.builtins.__all__}

_LOOKUPS = ("map", "isin", "replace")

Conversion = Callable[[pd.Series], pd.Series]


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names a formula may use: by default, those of the first caller outside the package."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env is not None and not isinstance(eval_env, int):
        raise SpecificationError("eval_env must be a mapping, a patsy EvalEnvironment or a depth.")
    package = __name__.partition(".")[0]
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
    for _ in range(eval_env or 0):
        frame = frame and frame.f_back
    return {} if frame is None or eval_env == -1 else {**frame.f_globals, **frame.f_locals}


class Binding(ast.NodeTransformer):
    """A term's ``inputs`` (names to columns) and ``environment`` (names to the script's objects).

    A part that reads the script alone, such as ``df.income.mean()``, is worked out once and takes a
    name in ``expression``. So the model keeps that value, and not the frame behind it.
    """

    def __init__(self, code: str, table: Table, namespace: Mapping[str, Any]) -> None:
        self._table, tree = table, _parse(code, table)
        self.inputs: dict[str, Any] = {}
        self._script: dict[str, Any] = {}
        for name, is_called in _names(tree):
            self._look_up(name, is_called, code, namespace)
        self._tables = {id(node) for node in _lookup_tables(tree)}
        self.environment: dict[str, Any] = {}
        before = ast.dump(tree)
        tree = self.visit(tree)
        self.expression = code if ast.dump(tree) == before else ast.unparse(tree)
        for name, _ in _names(tree):
            if name in self._script and name not in self.inputs:
                self._keep(name, name, self._script[name], False)

    def _look_up(self, name: str, is_called: bool, code: str, namespace: Mapping[str, Any]) -> None:
        """The table comes before the caller."""
        table = self._table
        if not is_called and (column := table.find(name)) is not None:
            self.inputs[name] = column
        elif name in namespace and _can_serve(namespace[name], is_called, bare=name == code):
            self._script[name] = namespace[name]
        elif name == code or not (name in _ALWAYS_KNOWN or hasattr(builtins, name)):
            if is_called:
                raise SpecificationError(f"The formula calls {quote(name)}, which is not defined.")
            # Python reads R's cost.air as an attribute of cost.
            dotted = [n for n in table.names if str(n).startswith(f"{name}.") and n in code]
            if dotted:
                raise DataError(f"Write a column name that has a dot as Q({quote(dotted[0])}).")
            raise DataError(table.absence(name))

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Name) and node.id in self._script:
            if id(node) not in self._tables:
                self._keep(node.id, node.id, self._script[node.id], True)
            return node
        if not isinstance(node, ast.expr) or not self._reads_the_script_alone(node):
            return self.generic_visit(node)
        text = ast.unparse(node)
        try:
            with np.errstate(all="ignore"):
                value = eval(text, {"np": np, **self._script})
        except Exception:  # patsy reports it, when the whole term is evaluated
            return self.generic_visit(node)
        if self._is_by_row(value) and self._works_row_by_row(node):
            return self.generic_visit(node)
        name = f"_script{len(self.inputs) + len(self.environment)}"
        if (column := self._own_column(node)) is not None:
            self.inputs[name] = column
        else:
            self._keep(name, text, value, id(node) not in self._tables)
        return ast.Name(name, ast.Load())

    def _reads_the_script_alone(self, node: ast.expr) -> bool:
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        values = [self._script[name] for name in names if name in self._script]
        return (
            names <= {*self._script, "np", "len", "min", "max", "sum", "float", "int"}
            and not names & {*self.inputs, *patsy.builtins.__all__}
            and not any(hasattr(value, "__patsy_stateful_transform__") for value in values)
            and not all(map(_is_library, values))
        )

    def _works_row_by_row(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Call):
            return ast.unparse(node.func).partition(".")[0] in ("np", "numpy")
        return isinstance(node, (ast.BinOp, ast.UnaryOp, ast.Compare))

    def _own_column(self, node: ast.expr) -> Any:
        """``df.x`` is the column x if df is the model's own frame, so new data supplies its own."""
        if not isinstance(node, (ast.Attribute, ast.Subscript)):
            return None
        if not self._table.came_from(self._script.get(getattr(node.value, "id", ""))):
            return None
        name = node.attr if isinstance(node, ast.Attribute) else getattr(node.slice, "value", None)
        is_method = isinstance(node, ast.Attribute) and hasattr(pd.DataFrame, node.attr)
        return self._table.find(name) if isinstance(name, str) and not is_method else None

    def _is_by_row(self, value: Any) -> bool:
        return self._table.fits(value) and np.ndim(value) == 1

    def _keep(self, name: str, text: str, value: Any, may_be_by_row: bool) -> None:
        if name in self.inputs or name in self.environment:
            return
        if (may_be_by_row or not name.isidentifier()) and self._is_by_row(value):
            self.inputs[name] = self._table.attach(text, value, text)
        else:
            self.environment[name] = value


def _is_library(value: Any) -> bool:
    return isinstance(value, types.ModuleType) and is_installed(value.__name__)


def _can_serve(value: Any, is_called: bool, bare: bool) -> bool:
    if is_called:
        return callable(value)
    # A missing column gc must not resolve to the module gc.
    return not bare or np.ndim(value) > 0


def _parse(code: str, table: Table) -> ast.Expression:
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        # patsy has changed the spaces.
        names = (n for n in table.names if "".join(str(n).split()) in "".join(code.split()))
        name = max((str(n) for n in names if not str(n).isidentifier()), key=len, default="a name")
        raise SpecificationError(
            f"Cannot read {code!r} in the formula. Write a column name that has spaces or "
            f"punctuation as Q({name!r})."
        ) from None
    if any(isinstance(node, (ast.Lambda, ast.comprehension)) for node in ast.walk(tree)):
        raise SpecificationError(
            f"patsy takes no lambda or comprehension, as in {code!r}. Call a function instead."
        )
    return tree


def _lookup_tables(tree: ast.AST) -> Iterator[ast.AST]:
    """These are not variables, even if they are as long as the data."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Subscript):
            yield node.value
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _LOOKUPS:
            yield from node.args


def _names(tree: ast.AST) -> Iterator[tuple[str, bool]]:
    """Each name that the code takes from outside, and whether it is called."""
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {id(call.func) for call in calls}
    for node in nodes:
        if isinstance(node, ast.Name):
            yield node.id, id(node) in called
    for call in calls:
        if getattr(call.func, "id", None) == "Q" and call.args:
            argument = call.args[0]
            if isinstance(argument, ast.Constant):
                yield argument.value, False  # type: ignore[misc]


def same_values(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return False
    if first.dtype.kind in "fb" and second.dtype.kind in "fb":
        return bool(np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True))
    return pd.Series(first.ravel(), dtype=object).equals(pd.Series(second.ravel(), dtype=object))


def align_result(result: Any, index: pd.Index, backwards: Callable[[], Any], what: str) -> Any:
    """A Series or frame in the order of the rows that the code was given.

    Labels 0, 1, 2... may be the rows' own, sorted by pandas, or a fresh numbering. The result for
    the rows given ``backwards`` tells which: only a fresh numbering turns round with them.
    """
    if result.index.equals(index):
        return result
    if result.index.equals(pd.RangeIndex(len(index))):
        other = np.asarray(backwards())
        if same_values(np.asarray(result), other[::-1]):
            return result
    has_labels = result.index.is_unique and result.index.nlevels == index.nlevels
    if has_labels and index.is_unique and index.isin(result.index).all():
        return result.reindex(index)
    if len(result) != len(index) or result.index.equals(pd.RangeIndex(len(index))):
        return result  # by position; the caller checks the length
    raise SpecificationError(
        f"{what} returns rows under another index, so they may be out of order. Compute it as a "
        "column of the frame first."
    )


def changed_since_the_fit(what: str) -> SpecificationError:
    return SpecificationError(
        f"{what!r} no longer gives the values that the model was made with, because something that "
        "it uses has changed. Change that back, or make the model again."
    )


def needed_as_integers(
    names: Sequence[Any], attempt: Callable[[Mapping[Any, Conversion]], Array | None]
) -> tuple[Any, ...]:
    """Which of these columns of integers the code must get as such.

    Floats serve wherever they give the same, since they have derivatives and do not overflow.
    ``attempt`` runs the code with each column converted, and gives None if it fails.
    """
    if not names:
        return ()
    integers: dict[Any, Conversion] = dict.fromkeys(names, as_integers)
    whole, floating = attempt(integers), attempt(dict.fromkeys(names, tidy))
    if whole is None or same_values(whole, floating):
        return ()
    if floating is not None and floating.dtype.kind in "fb" and whole.dtype.kind in "fb":
        unbounded = attempt(dict.fromkeys(names, lambda column: column.astype(object)))
        if not same_values(whole, unbounded):
            return ()  # the integers overflowed
    for name in names:
        if same_values(whole, attempt({**integers, name: tidy})):
            integers[name] = tidy
    return tuple(name for name in names if integers[name] is as_integers)
