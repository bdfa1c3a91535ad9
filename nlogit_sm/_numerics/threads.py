"""Threads over blocks of cases, with BLAS held to one thread meanwhile."""

from __future__ import annotations

import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import ContextVar
from functools import cache, reduce
from typing import Any, TypeVar

import numpy as np

from .._messages import check_count
from .._progress import tick

_Item = TypeVar("_Item")

_Result = TypeVar("_Result")

_ENVIRONMENT_VARIABLE = "NLOGIT_SM_THREADS"

_MOST_BY_DEFAULT = 8

_requested: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def use_threads(number: int | None) -> Iterator[None]:
    """Use this many threads for the calls inside; None leaves the choice as it is."""
    token = _requested.set(_requested.get() if number is None else check_count("threads", number))
    try:
        with _single_blas:
            yield
    finally:
        _requested.reset(token)


def _thread_count() -> int:
    if requested := _requested.get():
        return requested
    if text := os.environ.get(_ENVIRONMENT_VARIABLE):
        return check_count(_ENVIRONMENT_VARIABLE, int(text) if text.isdigit() else text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_BY_DEFAULT)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _SingleBlasThread:
    """Counts its users, so that overlapping fits restore the setting that the first one found."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_single_blas = _SingleBlasThread()


def map_blocks(work: Callable[[_Item], _Result], blocks: Sequence[_Item]) -> list[_Result]:
    return list(_in_order(work, blocks))


def sum_blocks(
    work: Callable[[_Item], _Result],
    blocks: Sequence[_Item],
    add: Callable[[_Result, _Result], _Result] = operator.add,
) -> _Result:
    """Only a few results exist at a time."""
    with closing(_in_order(work, blocks)) as results, np.errstate(all="ignore"):
        return reduce(add, results)


def _in_order(work: Callable[[_Item], _Result], blocks: Sequence[_Item]) -> Generator[_Result]:
    """Results in the order of the blocks, so that sums do not depend on the threads."""

    def quietly(block: _Item) -> _Result:
        # Trial points may overflow; callers test the result for finiteness.
        with np.errstate(all="ignore"):
            return work(block)

    workers = min(_thread_count(), len(blocks))
    with _single_blas:
        if workers <= 1:
            for block in blocks:
                yield quietly(block)
                tick()
            return
        with ThreadPoolExecutor(workers) as pool:
            # A short queue bounds memory, and lets Ctrl-C stop after the blocks under way.
            queue: deque[Future[_Result]] = deque()
            for block in blocks:
                queue.append(pool.submit(quietly, block))
                if len(queue) > 2 * workers:
                    yield queue.popleft().result()
                    tick()
            while queue:
                tick()
                yield queue.popleft().result()
