"""Long loops: run on all cores, and shown as progress when the command line asks for it."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
# A display takes items, a description and the total of steps. It yields the items as it counts
# them.
Display = Callable[[Iterable[Any], str, int], Iterable[Any]]

# The garbage collector runs after this many new objects. At Python's default of 700, it takes a
# quarter of the imports' time.
COLLECT_EVERY = 100_000
# This many items are queued for each worker. With fewer, one slow item leaves the other workers
# idle. With more, finished outcomes pile up in memory.
AHEAD = 8

# A duration is given in the next larger unit from this many seconds, or minutes.
NEXT_UNIT_FROM = 90

# The command line and the map set these. Without them, nothing is shown.
display: ContextVar[Display | None] = ContextVar("display", default=None)
announcer: ContextVar[Callable[[str], None] | None] = ContextVar("announcer", default=None)


@dataclass(frozen=True)
class Steps:
    """An item that counts as several steps of the progress, such as a stretch of video frames."""

    count: int


def with_steps_done(items: Iterable[Item]) -> Iterator[tuple[int, Item]]:
    """Yield pairs of the number of steps done so far and the next item, for a display to show."""
    done = 0
    for item in items:
        yield done, item
        done += item.count if isinstance(item, Steps) else 1


def announce(text: str) -> None:
    """Tell the user what is about to happen, if anybody is watching."""
    tell = announcer.get()
    if tell:
        tell(text)


def track(items: Iterable[Item], description: str, total: int, few: int = 0) -> Iterable[Item]:
    """Return the items, so that iterating over them advances the current progress display.

    Nothing is shown if there is no display, or if the ``total`` of steps is at most ``few``.
    """
    show = display.get()
    return show(items, description, total) if show and total > few else items


def duration_text(seconds: float) -> str:
    """Round a duration as a person would say it."""
    if seconds < NEXT_UNIT_FROM:
        return f"{max(5, 5 * round(seconds / 5))} s"
    if seconds < NEXT_UNIT_FROM * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def usable_cores() -> int:
    """Return how many cores this process may use, which a batch system may have limited."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(
    work: Callable[[Item], Outcome],
    items: Sequence[Item],
    description: str,
    workers: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Iterator[Outcome]:
    """Call ``work`` on each item in a pool of threads, and yield the outcomes in order.

    The pool works only a few items ahead of the caller, which bounds the memory. The progress
    counts the items, or else their ``sizes``, such as the number of frames in each.
    """
    thread_count = workers or usable_cores()
    pool = ThreadPoolExecutor(thread_count)

    def outcomes() -> Iterator[Outcome]:
        futures = (pool.submit(copy_context().run, work, item) for item in items)
        pending = deque(islice(futures, AHEAD * thread_count))
        while pending:
            pending.extend(islice(futures, 1))
            yield pending.popleft().result()

    sizes = sizes or [1] * len(items)
    try:
        progress = track(map(Steps, sizes), description, sum(sizes))
        for _, outcome in zip(progress, outcomes(), strict=True):
            yield outcome
    finally:
        pool.shutdown(cancel_futures=True)
