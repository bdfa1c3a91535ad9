"""A progress line on standard error."""

from __future__ import annotations

import sys
import time

_QUIET_SECONDS = 5.0
_REDRAW_SECONDS = 0.2


class Progress:
    """Shown always (True), never (False), or once a run has proved long (None)."""

    def __init__(self, title: str, show: bool | None) -> None:
        self._title = title
        self._due = {True: 0.0, False: float("inf"), None: time.monotonic() + _QUIET_SECONDS}[show]
        self._text = ""
        self._drawn = 0

    def update(self, text: str) -> None:
        self._text = text
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _REDRAW_SECONDS
            self._draw("")

    def _draw(self, end: str) -> None:
        line = f"{self._title}: {self._text}".ljust(self._drawn)
        self._drawn = len(line)
        print("\r" + line, end=end, file=sys.stderr, flush=True)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *error: object) -> None:
        if self._drawn:
            self._draw("\n")
