"""Copying and serialising, so that a saved file depends on no library's internals.

Anything that is not a scalar becomes a tuple that starts with a tag. What cannot be saved is
refused at once. What cannot be rebuilt on loading becomes a stand-in that fails only when used.
"""

from __future__ import annotations

import builtins
import contextlib
import functools
import importlib
import importlib.util
import io
import marshal
import pickle
import sys
import sysconfig
import threading
import types
from collections.abc import Callable
from functools import reduce
from typing import Any

import cloudpickle
import numpy as np

from .exceptions import SpecificationError

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")

_PACKAGE = __name__.partition(".")[0]

_CACHED_FUNCTION = type(functools.cache(len))

# cloudpickle's list of modules to copy is global.
_REGISTRY = threading.RLock()

_SCALARS = (type(None), bool, int, float, str, bytes)


def is_installed(module_name: str | None) -> bool:
    """Whether another process can be expected to import this module."""
    name = module_name or "__main__"
    if name == "__main__" or name not in sys.modules:
        return False
    path = getattr(sys.modules[name], "__file__", None)
    return (
        path is None
        or name.partition(".")[0] == _PACKAGE
        or path.startswith(_STANDARD_LIBRARY)
        or "site-packages" in path
        or "dist-packages" in path
    )


def _is_exported(cls: type) -> bool:
    return getattr(sys.modules[_PACKAGE], cls.__name__, None) is cls


class _Pickler(cloudpickle.Pickler):
    """Takes what the user's own modules define by value, as cloudpickle does for a script."""

    def __init__(self) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, protocol=4)
        self._registered: list[types.ModuleType] = []
        self.has_code = False

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            self.has_code = True
        elif isinstance(value, type) and _is_exported(value):
            return getattr, (sys.modules[_PACKAGE], value.__name__)  # its own module may move
        elif isinstance(value, types.ModuleType):
            self._take_by_value(value.__name__)
        elif isinstance(value, (types.FunctionType, type)):
            self._take_by_value(value.__module__)
        elif isinstance(value, _CACHED_FUNCTION) and not is_installed(value.__module__):
            return functools.cache, (value.__wrapped__,)  # it would go by its name alone
        return super().reducer_override(value)

    def _take_by_value(self, name: str | None) -> None:
        is_listed = name in cloudpickle.list_registry_pickle_by_value()
        if name in sys.modules and name != "__main__" and not (is_installed(name) or is_listed):
            cloudpickle.register_pickle_by_value(sys.modules[name])
            self._registered.append(sys.modules[name])

    def dumps(self, value: Any) -> bytes:
        with _REGISTRY:
            try:
                self.dump(value)
            finally:
                while self._registered:
                    cloudpickle.unregister_pickle_by_value(self._registered.pop())
        return self._file.getvalue()


def serialise(value: Any) -> tuple[bytes, bool]:
    """The pickle, and whether it holds bytecode, which only this version of Python can run."""
    pickler = _Pickler()
    return pickler.dumps(value), pickler.has_code


class _Copier(_Pickler):
    """Leaves in place what cannot be copied, and the user's classes, which a copy would rewrite."""

    def __init__(self, visit: Callable[[Any], None] | None = None) -> None:
        super().__init__()
        self.shared: list[Any] = []
        self._visit = visit

    def persistent_id(self, value: Any) -> int | None:
        if self._visit is not None:
            self._visit(value)
        if isinstance(value, type):
            if is_installed(value.__module__) or self._visit is not None:
                return None
        elif self._can_copy(value):
            return None
        self.shared.append(value)
        return len(self.shared) - 1

    def _can_copy(self, value: Any) -> bool:
        if isinstance(value, io.IOBase):
            return False
        plain = (str, bytes, int, float, list, tuple, dict, set, types.FunctionType)
        if isinstance(value, plain) or type(value) in self.dispatch_table:
            return True
        try:
            value.__reduce_ex__(4)
        except Exception:  # a user's object may refuse in any way
            return False
        return True


def snapshot(value: Any) -> tuple[Any, bool]:
    """A copy that later changes to the script cannot reach, and whether all of it is a copy."""
    copier = _Copier()

    class Loader(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return copier.shared[place]

    try:
        return Loader(io.BytesIO(copier.dumps(value))).load(), not copier.shared
    except Exception:  # as above
        return value, False


def holds(value: Any, is_wanted: Callable[[Any], bool]) -> bool:
    """Whether saving the value would save some object of this kind."""
    found = []
    _Copier(lambda part: found.append(True) if is_wanted(part) else None).dumps(value)
    return bool(found)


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
