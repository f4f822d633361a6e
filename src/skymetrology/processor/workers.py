"""Choosing where tasks are done: in threads, in processes or on a cluster.

The result is the same in each case.
"""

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

# From this many photos on, processes are used. Threads start at once, but wait for one another
# whenever Python code runs. Processes never wait, but take seconds to start.
PHOTOS_FOR_PROCESSES = 100
# A process ends after this many seconds without work. Until then the next stage can reuse it.
IDLE_S = 30

_MEBIBYTE = 2**20
# Without these settings glibc returns each photo's arrays to the system, and fetching the memory
# again costs a worker a fifth of its time.
_KEEP_MEMORY = {
    "MALLOC_MMAP_THRESHOLD_": str(32 * _MEBIBYTE),
    "MALLOC_TRIM_THRESHOLD_": str(256 * _MEBIBYTE),
}


@contextmanager
def workplace(
    work: Callable[..., Any], workers: int | None, scheduler: str | None, photos: int
) -> Iterator[tuple[Callable[..., Any], int]]:
    """Give a function that does ``work`` on a worker, and how many calls of it to make at once.

    The function blocks until its result is there, so the caller makes those calls from threads.
    Processes get two calls each, so that the next task is ready when one ends.

    ``workers`` is None for one on each core. ``scheduler`` is the address of a Dask cluster, if
    any. ``photos`` is the size of the whole job.
    """
    count = workers or usable_cores()
    if scheduler:
        with on_cluster(scheduler, work) as place:
            yield place
    elif count > 1 and photos >= PHOTOS_FOR_PROCESSES:
        # Unlike multiprocessing, loky does not run the user's script again in each process.
        from loky import get_reusable_executor

        pool = get_reusable_executor(
            count,
            timeout=IDLE_S,
            initializer=_prepare_process,
            initargs=(os.getpid(),),
            env=_KEEP_MEMORY,
        )
        yield partial(_in_process, pool, pickle.dumps(work)), 2 * count
    else:
        yield work, count


def _prepare_process(parent: int) -> None:
    """Set up a new worker's garbage collector, and make it end with the process ``parent``."""

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    gc.set_threshold(COLLECT_EVERY)
    # The command waits for its workers to end, so spare them the last collection of garbage.
    atexit.register(gc.freeze)
    if os.name == "posix":
        # On these systems, a killed run's worker would wait for ever to hand over its result.
        threading.Thread(target=end_with_parent, daemon=True).start()


def _in_process(pool: Executor, work: bytes, *arguments: Any) -> Any:
    """Call the pickled function ``work`` in one of the pool's processes, and wait for it."""
    try:
        return pool.submit(_call, work, arguments).result()
    except BrokenExecutor:
        raise JobError(
            "A worker died, perhaps for lack of memory. Run again with fewer --workers to continue."
        ) from None


def _call(work: bytes, arguments: tuple[Any, ...]) -> Any:
    """Do one task in a worker's process, with the numerical libraries kept to one thread."""
    with single_threaded():
        return _unpacked(work)(*arguments)


@lru_cache(maxsize=1)
def _unpacked(work: bytes) -> Any:
    """Unpickle a stage's function once in each process, and not for each task."""
    return pickle.loads(work)
