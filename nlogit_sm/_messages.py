"""Checks on arguments and sizes, and the wording that errors, warnings and notes share."""

from __future__ import annotations

import difflib
import inspect
import keyword
import numbers
import os
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .exceptions import LimitError, SpecificationError

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_Class = TypeVar("_Class", bound=type)
PARAMETERS = 5_000
DRAWS = 1_000_000
CELLS = 1_000_000_000
PROBIT_ALTERNATIVES = 50
LAGUERRE_POINTS = 150
TIE = 12
TREES = 5_000


class Note(NamedTuple):
    """A remark that stays on the summary. One with a category is also a warning."""

    text: str
    category: type[Warning] | None = None
    cases: str = ""  # the part of the text that identifies cases

    @property
    def anonymous(self) -> str:
        pattern = rf"(cases|=) {re.escape(self.cases)}(?=[,.])"
        return re.sub(pattern, r"\1 (ids removed)", self.text) if self.cases else self.text


def warn(notes: Iterable[Note]) -> None:
    """Issue the notes that are warnings, pointing at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    for note in notes:
        if note.category is not None:
            warnings.warn(note.text, note.category, stacklevel=level)


def quote(item: Any) -> str:
    return repr(item.item() if isinstance(item, np.generic) else item)


def as_term(name: Any) -> str:
    """A column as a formula must name it."""
    is_plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain else f"Q({quote(name)})"


def listing(items: Collection[Any], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(quote(item) for item in islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def count(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def near_match(wanted: Any, known: Iterable[Any]) -> str:
    """A sentence that suggests the nearest known name, or nothing."""
    folded = {str(name).strip().casefold(): name for name in known}
    text = str(wanted).strip().casefold()
    # difflib rates two swapped letters poorly.
    swapped = [name for name in folded if sorted(name) == sorted(text)]
    close = [text] if text in folded else swapped or difflib.get_close_matches(text, folded, n=1)
    return f" Did you mean {quote(folded[close[0]])}?" if close else ""


def unknown(kind: str, wanted: Any, known: Collection[Any]) -> str:
    hint = near_match(wanted, known)
    return f"Unknown {kind} {quote(wanted)}.{hint} Choose from {listing(known, 20)}."


def check_option(name: str, value: Any, allowed: Collection[Any]) -> Any:
    """The allowed value that was meant; text may be in any case."""
    for option in allowed:
        if isinstance(option, str):
            if isinstance(value, str) and value.casefold() == option.casefold():
                return option
        elif (value is None or np.isscalar(value)) and value == option:
            return option
    raise SpecificationError(unknown(f"{name} value", value, allowed))


def check_flag(name: str, value: Any) -> bool:
    return bool(check_option(name, value, (True, False)))


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SpecificationError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def check_alpha(alpha: Any) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise SpecificationError(
            f"alpha must lie between 0 and 1 (0.05 gives 95% intervals), not {alpha!r}."
        )
    return float(alpha)


def check_keywords(caller: str, given: Mapping[str, Any], allowed: Collection[str]) -> None:
    for name in given:
        if name not in allowed:
            raise SpecificationError(f"{caller}: {unknown('keyword', name, allowed)}")


def names_its_methods(cls: _Class) -> _Class:
    """Python's own errors then name this public class, and not the private base with the code."""
    for name, member in inspect.getmembers(cls, inspect.isroutine):
        function: Any = getattr(member, "__func__", member)
        if str(getattr(function, "__module__", "")).startswith(f"{__package__}."):
            for each in (function, inspect.unwrap(function)):
                each.__module__, each.__qualname__ = cls.__module__, f"{cls.__name__}.{name}"
    return cls


def check_limit(what: str, asked: int, limit: int, remedy: str) -> None:
    if asked > limit:
        raise LimitError(f"This asks for {asked:,} {what}, and the limit is {limit:,}. {remedy}")


def check_parameters(asked: int) -> None:
    check_limit(
        "parameters",
        asked,
        PARAMETERS,
        "Look for an id or a number used as a categorical term; with very many alternatives, "
        "remove their constants (choice ~ 0 + ...).",
    )


def check_cells(what: str, rows: int, columns: int) -> None:
    what = f"numbers in {what} ({rows:,} by {columns:,})"
    check_limit(what, rows * columns, CELLS, "Use fewer terms, alternatives or cases.")
