"""Where the work on photos and blocks is done: in threads, in processes or on a cluster. The result is the same."""

import atexit
import gc
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

from skymetrology.errors import JobError
from skymetrology.processor.cluster import on_cluster
from skymetrology.progress import COLLECT_EVERY, usable_cores
from skymetrology.threads import single_threaded

# Threads start at once but wait for one another whenever Python runs. Processes never wait, but take seconds to start.
PHOTOS_FOR_PROCESSES = 100
IDLE_S = 30  # after which a process ends
# Or glibc returns each photo's arrays to the system, and fetching them again costs a worker a fifth of its time.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(256 << 20)}


@contextmanager
def workplace(
    work: Callable[..., Any], workers: int | None, scheduler: str | None, photos: int
) -> Iterator[tuple[Callable[..., Any], int]]:
    """A stand-in for ``work`` on a flight of so many photos, and how many calls at once keep the workers busy."""
    count = workers or usable_cores()
    if scheduler:
        with on_cluster(scheduler, work) as place:
            yield place
    elif count > 1 and photos >= PHOTOS_FOR_PROCESSES:
        from loky import (
            get_reusable_executor,
        )  # unlike multiprocessing, it does not run the user's script again

        pool = get_reusable_executor(
            count, timeout=IDLE_S, initializer=_start, initargs=(os.getpid(),), env=_KEEP_MEMORY
        )
        yield partial(_in_process, pool, pickle.dumps(work)), 2 * count
    else:
        yield work, count


def _start(parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    gc.set_threshold(COLLECT_EVERY)
    atexit.register(gc.freeze)  # as in the command line, whose end waits for this one
    if (
        os.name == "posix"
    ):  # there, the worker of a killed run would wait for ever to hand over its result
        threading.Thread(target=end_with_parent, daemon=True).start()


def _in_process(pool: Executor, work: bytes, *arguments: Any) -> Any:
    try:
        return pool.submit(_call, work, arguments).result()
    except BrokenExecutor:
        raise JobError(
            "A worker died, perhaps for lack of memory. Run again with fewer --workers to continue."
        ) from None


def _call(work: bytes, arguments: tuple[Any, ...]) -> Any:
    with single_threaded():
        return _unpacked(work)(*arguments)


@lru_cache(maxsize=1)
def _unpacked(work: bytes) -> Any:
    return pickle.loads(work)
