"""Copying and serialising the functions and objects that a model takes from the user's script."""

from __future__ import annotations

import functools
import io
import pickle
import sys
import sysconfig
import threading
import types
from collections.abc import Callable
from typing import Any

import cloudpickle

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_PACKAGE = __name__.partition(".")[0]
_CACHED_FUNCTION = type(functools.cache(len))
# cloudpickle's list of modules to copy is global.
_REGISTRY = threading.RLock()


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
