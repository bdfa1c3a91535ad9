"""Turning state into built-in types, so that a saved file depends on no library's internals.

Anything that is not a scalar becomes a tuple that starts with a tag. What cannot be saved is
refused at once. What cannot be rebuilt on loading becomes a stand-in that fails only when used.
"""

from __future__ import annotations

import builtins
import contextlib
import importlib
import importlib.util
import marshal
import pickle
import sys
import types
from functools import reduce
from typing import Any

import numpy as np

from ._user_objects import is_installed, serialise
from .exceptions import SpecificationError

_SCALARS = (type(None), bool, int, float, str, bytes)


class _Unavailable:
    def __init__(self, name: str, packed: Any) -> None:
        self._name, self.packed = name, packed

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise SpecificationError(
            f"The model uses {self._name}, which could not be restored from the saved file. Define "
            "or install it, then load the file again."
        )

    __getitem__ = __call__

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self()


def pack(value: Any, name: Any = None) -> Any:
    """``name`` is what the user calls the value, for the message if it cannot be saved."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufUS" and value.itemsize <= 8:
        return value.item()
    if type(value) in _SCALARS:
        return value
    if type(value) in (list, tuple):
        return (type(value).__name__, [pack(item, name) for item in value])
    if type(value) is dict:
        return ("dict", [(pack(key), pack(item, key)) for key, item in value.items()])
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return _pack_array(np.asarray(value), name)
    if isinstance(value, types.ModuleType) and is_installed(value.__name__):
        return ("named", value.__name__, "")
    if isinstance(value, _Unavailable):
        return value.packed
    return _pack_object(value, str(name or type(value).__name__))


def _pack_array(array: np.ndarray, name: Any) -> tuple[Any, ...]:
    if array.dtype == object:
        return ("objects", array.shape, [pack(item, name) for item in array.ravel()])
    if array.dtype.kind not in "biufcmMUS":
        return _pack_object(array, str(name))
    if array.dtype == np.longdouble:  # its layout differs between machines
        array = array.astype(float)
    return ("array", array.dtype.str, array.shape, array.tobytes())


def _pack_object(value: Any, name: str) -> tuple[Any, ...]:
    try:
        content, has_code = serialise(value)
    except Exception as error:  # a user's object may refuse in any way
        raise SpecificationError(
            f"The model uses {name!r}, which cannot be saved: {error}. Rewrite it without that "
            "object, or store its result as a column of the data."
        ) from error
    if not has_code:
        return ("pickle", name, content)
    own_name = getattr(value, "__name__", name)
    module = str(getattr(value, "__module__", "__main__"))
    return ("code", ("named", module, own_name), importlib.util.MAGIC_NUMBER, content)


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
    if tag in ("code", "function"):
        return _unpack_code(packed)
    try:
        if tag == "pickle":
            return pickle.loads(body[1])
        return reduce(getattr, filter(None, body[1].split(".")), importlib.import_module(body[0]))
    except Exception:  # so may a user's object, on its way back
        return _Unavailable(body[0] if tag == "pickle" else body[1] or body[0], packed)


def _unpack_code(packed: tuple[Any, ...]) -> Any:
    tag, named, magic, content, *parts = packed
    if magic == importlib.util.MAGIC_NUMBER:
        if tag == "function":
            return _format_1_function(named[1], content, *parts)
        with contextlib.suppress(Exception):
            return pickle.loads(content)
    # This Python cannot run the code, so look for the object by its name.
    found = unpack(named)
    if isinstance(found, _Unavailable):
        name = named[2].rpartition(".")[2]
        return getattr(sys.modules["__main__"], name, _Unavailable(name, packed))
    return found


def _format_1_function(module: str, content: bytes, parts: Any) -> Any:
    code = marshal.loads(content)
    cells = tuple(types.CellType() for _ in code.co_freevars)
    function = types.FunctionType(
        code, {"__builtins__": builtins, "__name__": module}, closure=cells
    )
    scope, contents, function.__defaults__, function.__kwdefaults__, attributes = unpack(
        parts, function
    )
    function.__globals__.update(scope)
    vars(function).update(attributes)
    for cell, value in zip(cells, contents, strict=True):
        cell.cell_contents = value
    return function
