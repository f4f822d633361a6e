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
Display = Callable[[Iterable[Any], str, int], Iterable[Any]]

COLLECT_EVERY = 100_000  # new objects; at Python's 700, searching for garbage takes a quarter of the imports' time
AHEAD = 8  # items per worker; enough that a slow one does not leave the others idle

display: ContextVar[Display | None] = ContextVar("display", default=None)
announcer: ContextVar[Callable[[str], None] | None] = ContextVar("announcer", default=None)


@dataclass(frozen=True)
class Steps:
    """An item that counts as several steps of the progress, such as a run of frames."""

    count: int


def with_steps_done(items: Iterable[Item]) -> Iterator[tuple[int, Item]]:
    """Yield each item with the number of steps that were done before it. Displays count by this."""
    done = 0
    for item in items:
        yield done, item
        done += item.count if isinstance(item, Steps) else 1


def announce(text: str) -> None:
    """Tell the user what is about to happen, if anybody is watching."""
    if tell := announcer.get():
        tell(text)


def track(items: Iterable[Item], description: str, total: int, few: int = 0) -> Iterable[Item]:
    """The same items, counted on the current display if there is one, and if they are more than ``few``."""
    show = display.get()
    return show(items, description, total) if show and total > few else items


def duration_text(seconds: float) -> str:
    """Round a duration as a person would say it."""
    if seconds < 90:
        return f"{max(5, 5 * round(seconds / 5))} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"


def usable_cores() -> int:
    """Fewer than the machine has where a batch system or a container holds the program to some."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(
    work: Callable[[Item], Outcome],
    items: Sequence[Item],
    description: str,
    workers: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Iterator[Outcome]:
    """Yield the outcome of ``work`` for each item, in order, from threads. Only a few ever wait to be taken.

    The progress counts the items, or else their ``sizes``, such as the frames in each.
    """
    count = workers or usable_cores()
    pool = ThreadPoolExecutor(count)

    def outcomes() -> Iterator[Outcome]:
        futures = (pool.submit(copy_context().run, work, item) for item in items)
        ahead = deque(islice(futures, AHEAD * count))
        while ahead:
            ahead.extend(islice(futures, 1))
            yield ahead.popleft().result()

    sizes = sizes or [1] * len(items)
    try:
        for _, outcome in zip(
            track(map(Steps, sizes), description, sum(sizes)), outcomes(), strict=True
        ):
            yield outcome
    finally:
        pool.shutdown(cancel_futures=True)
