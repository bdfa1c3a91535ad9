"""Parameter names as people type them, with other spaces or quotes."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

from ._messages import quote, unknown
from .exceptions import SpecificationError

_TOKEN = re.compile(r"\w+|\S")


def _pattern(name: str) -> str:
    pattern, last = "", ""
    for token in _TOKEN.findall(name):
        if last:
            pattern += r"\s+" if re.fullmatch(r"\w+", last[-1] + token[0]) else r"\s*"
        pattern, last = pattern + ("['\"]" if token in "'\"" else re.escape(token)), token
    return pattern


def _tokens(name: str) -> list[str]:
    return _TOKEN.findall(name.replace('"', "'"))


def spelt(given: Any, names: Collection[str]) -> Any:
    """The one name that differs from this only by spaces and quotes, or else what was given."""
    if not isinstance(given, str) or given in names:
        return given
    tokens = _tokens(given)
    alike = [name for name in names if _tokens(name) == tokens]
    return alike[0] if len(alike) == 1 else given


def read_name(given: Any, names: Collection[str], where: str = "", kind: str = "parameter") -> str:
    """``where`` is the option that holds it."""
    if not isinstance(name := spelt(given, names), str) or name not in names:
        raise SpecificationError(f"In {where}: " * bool(where) + unknown(kind, given, names))
    return name


def by_names(
    given: Mapping[Any, Any], names: Collection[str], where: str = "", kind: str = "parameter"
) -> dict[str, Any]:
    known, found = dict.fromkeys(names), dict[str, Any]()
    for key, value in given.items():
        if (name := read_name(key, known, where, kind)) in found:
            raise SpecificationError(f"{quote(name)} is given twice.")
        found[name] = value
    return found


def split_at_names(text: str, names: Collection[str]) -> list[str]:
    """What stands between the names, and the names, in turn. The longest name wins."""
    letters = set(_tokens(text))
    present = sorted((n for n in names if letters.issuperset(_tokens(n))), key=len, reverse=True)
    if not present:
        return [text]
    pieces = re.split(rf"(?<![\w.:])({'|'.join(map(_pattern, present))})(?![\w.:\[]|\s*\()", text)
    pieces[1::2] = [read_name(name, names) for name in pieces[1::2]]
    return pieces
