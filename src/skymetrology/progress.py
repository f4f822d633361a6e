"""Long loops: run on all cores, and shown as progress when the command line asks for it."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from itertools import islice
from typing import Any, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Display = Callable[[Iterable[Any], str, int], Iterable[Any]]

COLLECT_EVERY = 100_000  # new objects; at Python's 700, searching for garbage takes a quarter of the imports' time
AHEAD = 8  # items per worker; enough that a slow one does not leave the others idle

display: ContextVar[Display | None] = ContextVar("display", default=None)


def track(items: Iterable[Item], description: str, total: int, few: int = 0) -> Iterable[Item]:
    """The same items, counted on the current display if there is one, and if they are more than ``few``."""
    show = display.get()
    return show(items, description, total) if show and total > few else items


def usable_cores() -> int:
    """Fewer than the machine has where a batch system or a container holds the program to some."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(
    work: Callable[[Item], Outcome], items: Sequence[Item], description: str, workers: int | None = None
) -> Iterator[Outcome]:
    """``work`` for each item, in order, on threads. Only a few outcomes ever wait to be taken."""
    count = workers or usable_cores()
    pool = ThreadPoolExecutor(count)

    def outcomes() -> Iterator[Outcome]:
        futures = (pool.submit(copy_context().run, work, item) for item in items)
        ahead = deque(islice(futures, AHEAD * count))
        while ahead:
            ahead.extend(islice(futures, 1))
            yield ahead.popleft().result()

    try:
        yield from track(outcomes(), description, len(items))
    finally:
        pool.shutdown(cancel_futures=True)
