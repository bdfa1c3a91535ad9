"""Turning state into built-in types, so that a saved file depends on no library's internals.

Anything that is not a scalar becomes a tuple that starts with a tag. What cannot be rebuilt on
loading, such as a class from the user's script, becomes a stand-in that fails only when used.
"""

from __future__ import annotations

import builtins
import dis
import importlib
import importlib.util
import marshal
import pickle
import sys
import sysconfig
import types
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from .exceptions import SpecificationError

_SCALARS = (type(None), bool, int, float, str, bytes)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class _Unavailable:
    def __init__(self, name: str, packed: Any) -> None:
        self._name, self.packed = name, packed

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise SpecificationError(
            f"The model uses {self._name}, which could not be restored from the saved file. Define "
            "or install it, then load the file again."
        )

    __getitem__ = __call__


def pack(value: Any, _within: tuple[Any, ...] = ()) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufUS" and value.itemsize <= 8:
        return value.item()
    if type(value) in _SCALARS:
        return value
    if type(value) in (list, tuple):
        return (type(value).__name__, [pack(item, _within) for item in value])
    if type(value) is dict:
        return ("dict", [(pack(k, _within), pack(v, _within)) for k, v in value.items()])
    if isinstance(value, (np.ndarray, np.generic)):
        return _pack_array(np.asarray(value))
    if isinstance(value, types.ModuleType):
        return ("named", value.__name__, "")
    if isinstance(value, types.FunctionType):
        return _pack_function(value, _within)
    if isinstance(value, _Unavailable):
        return value.packed
    try:
        return ("pickle", type(value).__name__, pickle.dumps(value, protocol=4))
    except Exception:  # a user's object may refuse in any way
        return ("pickle", type(value).__name__, b"")


def _pack_array(array: np.ndarray) -> tuple[Any, ...]:
    if array.dtype == object:
        return ("objects", array.shape, [pack(item) for item in array.ravel()])
    if array.dtype == np.longdouble:  # its layout differs between machines
        array = array.astype(float)
    return ("array", array.dtype.str, array.shape, array.tobytes())


def _pack_function(function: types.FunctionType, within: tuple[Any, ...]) -> tuple[Any, ...]:
    """A library's function goes by name. The user's goes with its code and what that uses."""
    named = ("named", function.__module__, function.__qualname__)
    is_library = function.__code__.co_filename.startswith(_LIBRARY_FOLDERS)
    if is_library and "<" not in function.__qualname__ and function.__module__ != "__main__":
        return named
    if function in within:
        return ("itself",) if function is within[-1] else named
    scope = function.__globals__
    parts = (
        {name: scope[name] for name in _global_names(function.__code__) if name in scope},
        [cell.cell_contents for cell in function.__closure__ or ()],
        function.__defaults__,
        function.__kwdefaults__,
        dict(vars(function)),
    )
    code = marshal.dumps(function.__code__.replace(co_filename="<saved>"))
    return ("function", named, importlib.util.MAGIC_NUMBER, code, pack(parts, (*within, function)))


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from (i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def unpack(packed: Any, _function: Any = None) -> Any:
    if not isinstance(packed, tuple):
        return packed
    tag, *body = packed
    if tag in ("list", "tuple"):
        return getattr(builtins, tag)(unpack(item, _function) for item in body[0])
    if tag == "dict":
        return {unpack(key): unpack(value, _function) for key, value in body[0]}
    if tag == "array":
        return np.frombuffer(body[2], body[0]).reshape(body[1]).copy()
    if tag == "objects":
        return np.fromiter(map(unpack, body[1]), object, len(body[1])).reshape(body[0])
    if tag == "itself":
        return _function
    if tag == "function":
        return _unpack_function(packed)
    try:
        if tag == "pickle":
            return pickle.loads(body[1])
        return reduce(getattr, filter(None, body[1].split(".")), importlib.import_module(body[0]))
    except Exception:  # so may a user's object, on its way back
        return _Unavailable(body[0] if tag == "pickle" else body[1] or body[0], packed)


def _unpack_function(packed: tuple[Any, ...]) -> Any:
    _, named, magic, code, parts = packed
    if magic != importlib.util.MAGIC_NUMBER:
        # Another Python version cannot run this code, so look for the function by its name.
        found = unpack(named)
        if isinstance(found, _Unavailable):
            name = named[2].rpartition(".")[2]
            return getattr(sys.modules["__main__"], name, _Unavailable(name, packed))
        return found
    code = marshal.loads(code)
    cells = tuple(types.CellType() for _ in code.co_freevars)
    function = types.FunctionType(
        code, {"__builtins__": builtins, "__name__": named[1]}, closure=cells
    )
    scope, contents, function.__defaults__, function.__kwdefaults__, attributes = unpack(
        parts, function
    )
    function.__globals__.update(scope)
    vars(function).update(attributes)
    for cell, value in zip(cells, contents, strict=True):
        cell.cell_contents = value
    return function
