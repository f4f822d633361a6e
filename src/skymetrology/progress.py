"""Long loops: run on all cores, and shown as progress when the command line asks for it."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Display = Callable[[Iterable[Any], str, int], Iterable[Any]]

display: ContextVar[Display | None] = ContextVar("display", default=None)


def track(items: Iterable[Item], description: str, total: int) -> Iterable[Item]:
    """The same items, counted on the current display if there is one."""
    show = display.get()
    return show(items, description, total) if show else items


def in_parallel(
    work: Callable[[Item], Outcome], items: Sequence[Item], description: str, workers: int | None = None
) -> Iterator[Outcome]:
    """``work`` for each item, in order. Threads suffice: decoding and the compiled kernels release the GIL."""
    pool = ThreadPoolExecutor(workers or os.cpu_count())
    try:
        yield from track(pool.map(work, items), description, len(items))
    finally:
        pool.shutdown(cancel_futures=True)
