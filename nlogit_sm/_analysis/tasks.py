"""Running many fits, here or on any ``concurrent.futures`` executor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any

from .._kernels.threads import use_threads
from .._progress import Progress
from ..exceptions import SpecificationError

# Each batch carries a copy of the data to its worker, so there are few of them.
_BATCHES = 50


def _run_batch(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    # The executor supplies the parallelism.
    with use_threads(1):
        return [work(item) for item in items]


def run_all(
    title: str,
    work: Callable[[Any], Any],
    items: Sequence[Any],
    executor: Executor | None,
    progress: bool | None,
) -> list[Any]:
    """The results in the order of the items."""
    if executor is not None and not isinstance(executor, Executor):
        raise SpecificationError(
            "executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor()."
        )
    with Progress(title, progress) as bar:
        if executor is None:
            results = []
            with use_threads(None):
                for item in items:
                    results.append(work(item))
                    bar.update(f"{len(results)} of {len(items)}")
            return results
        size = -(-len(items) // _BATCHES)
        futures = [
            executor.submit(_run_batch, work, items[i : i + size])
            for i in range(0, len(items), size)
        ]
        try:
            done = 0
            for future in as_completed(futures):
                done += len(future.result())
                bar.update(f"{done} of {len(items)}")
        finally:
            for future in futures:
                future.cancel()
        return [result for future in futures for result in future.result()]
