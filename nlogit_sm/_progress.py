"""Progress on standard error: one line that is redrawn, or in a log file a few lines."""

from __future__ import annotations

import functools
import os
import sys
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

_QUIET_SECONDS = 5.0

_REDRAW_SECONDS = 0.2

_ENVIRONMENT_VARIABLE = "NLOGIT_SM_PROGRESS"

_Arguments = ParamSpec("_Arguments")

_Result = TypeVar("_Result")


class Progress:
    """Shown always (True), never (False), or once a run has proved long (None).

    Inside another, it stays silent and the outer one goes on.
    """

    def __init__(self, title: str, show: bool | None = None) -> None:
        if show is None and os.environ.get(_ENVIRONMENT_VARIABLE) == "0":
            show = False
        self._title, self._started, self._text, self._drawn = title, time.monotonic(), "", ""
        self._due = _QUIET_SECONDS if show is None else 0.0 if show else float("inf")
        is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        self._redraws = is_notebook or getattr(sys.stderr, "isatty", bool)()

    def update(self, text: str | None = None) -> None:
        self._text = self._text if text is None else text
        elapsed = time.monotonic() - self._started
        if elapsed >= self._due and _current.get() is self:
            longer = max(3 * elapsed, _QUIET_SECONDS)
            self._due = elapsed + _REDRAW_SECONDS if self._redraws else longer
            self._draw("" if self._redraws else "\n")

    def _draw(self, end: str) -> None:
        elapsed = time.monotonic() - self._started
        line = f"{self._title}: {self._text or 'working'}, {elapsed:.0f} s"
        shown = "\r" + line.ljust(len(self._drawn)) if self._redraws else line
        self._drawn = line
        print(shown, end=end, file=sys.stderr, flush=True)

    def __enter__(self) -> Progress:
        self._token = _current.set(_current.get() or self)
        return self

    def __exit__(self, error: object, *details: object) -> None:
        _current.reset(self._token)
        if self._drawn:
            self._text = self._text or ("stopped" if error else "done")
            self._draw("\n")


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


def tick() -> None:
    """Let the call under way show that it is still working."""
    if (progress := _current.get()) is not None:
        progress.update()


def shows_progress(
    title: str,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @functools.wraps(function)
        def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            with Progress(title):
                return function(*args, **kwargs)

        return run

    return decorate
