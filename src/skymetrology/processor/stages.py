"""Running one stage of the processor: its tasks are done side by side, saved, and timed.

Each stage reads only what earlier ones have saved:

- *frames* measures each picture;
- *poses* adjusts the poses of cameras and mirrors together;
- *edges* finds the edges of the absorber's image in a trough's mirrors;
- *maps* gives the maps of each mirror;
- *figures* derives a trough's figures of merit from its maps.

A task whose outcome is in the store is not done again. So a run that was stopped continues, and a
changed key of the campaign repeats only what depends on it.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, Literal, TypeVar

from skymetrology.files.output import Output
from skymetrology.processor.fingerprints import fingerprint
from skymetrology.processor.store import Saved, Store, entry_bytes
from skymetrology.processor.workers import workplace
from skymetrology.progress import in_parallel
from skymetrology.threads import single_threaded

Summary = TypeVar("Summary")
StageName = Literal["frames", "poses", "edges", "maps", "figures"]
# The errors of equations that have no solution. They fail one task, and not the run. numpy's
# LinAlgError is a ValueError.
NUMERICAL = (ArithmeticError, ValueError)


@dataclass(frozen=True)
class Outcome(Generic[Summary]):
    """What a task returns."""

    summary: Summary  # small, since the coordinating process holds those of all tasks
    parts: Sequence[bytes] = ()  # large, for later stages; see `store.packed`


@dataclass(frozen=True)
class Failure:
    """The summary of a task whose equations had no solution. The other tasks go on."""

    reason: str


@dataclass
class StageTime:
    """What one stage of a run has cost."""

    tasks: int = 0
    reused: int = 0  # how many of those tasks came from the store
    seconds: float = 0.0  # on the clock
    cpu_seconds: float = 0.0  # of all workers together


@dataclass
class Job:
    """Where one run of the processor computes and keeps its outcomes. It changes no result."""

    store: Store = field(default_factory=lambda: Store(None))
    workers: int | None = None  # None for as many as there are cores
    scheduler: str | None = None  # the address of a Dask cluster
    writes_map_files: bool = False  # whether the run writes a file for each mirror
    pictures: int = 0  # how many the campaign has; it decides whether processes are worth starting
    times: dict[str, StageTime] = field(default_factory=dict)  # by stage

    def summary(self) -> dict[str, Any]:
        """Return the content of `stages.json`, which tells what each stage has cost."""
        stages = {}
        for name, spent in self.times.items():
            stages[name] = {
                "tasks": spent.tasks,
                "reused": spent.reused,
                "seconds": round(spent.seconds, 2),
                "cpu_seconds": round(spent.cpu_seconds, 2),
            }
        return {"format": 1, "stages": stages}

    @property
    def scratch(self) -> Output | None:
        """The folder for temporary data that is too large for the memory, if the run has one."""
        return self.store.folder


_job: ContextVar[Job | None] = ContextVar("job", default=None)


def current_job() -> Job:
    """Return the job that is `running`, or else a fresh one that keeps everything in memory."""
    return _job.get() or Job()


@contextmanager
def running(job: Job) -> Iterator[None]:
    """Make this the current job. Libraries keep to one thread, since the tasks fill the cores."""
    token = _job.set(job)
    try:
        with single_threaded():
            yield
    finally:
        _job.reset(token)


def run_stage(
    stage: StageName,
    work: Callable[..., Outcome[Summary]],
    tasks: Sequence[tuple[Any, ...]],
    description: str,
    sizes: Sequence[int] | None = None,
) -> Iterator[Saved[Summary | Failure]]:
    """Yield the saved outcome of ``work(*task)`` for each task, in the order of the tasks.

    ``work`` and a task together make the outcome's key in the store. So they must hold everything
    that it depends on, and should hold nothing else.

    Args:
        stage: The name under which the time is booked.
        work: Does one task. It may be sent to another process, so it must be picklable.
        tasks: The arguments of each call.
        description: The label of the progress bar.
        sizes: How much each task counts in the progress bar; by default, one.
    """
    if not tasks:
        return
    job = current_job()
    work_key = fingerprint(work)
    spent = job.times.setdefault(stage, StageTime())
    start = time.monotonic()
    attempt = partial(_attempt, work)
    with workplace(attempt, job.workers, job.scheduler, job.pictures) as (call, calls_at_once):

        def find_or_do(task: tuple[Any, ...]) -> tuple[Saved[Any], float | None]:
            """Return a task's outcome, and its CPU seconds or None if it was in the store."""
            key = fingerprint(work_key, task)
            stored = job.store.find(key)
            if stored:
                return stored, None
            content, cpu_seconds = call(*task)
            return job.store.put(key, content), cpu_seconds

        for saved, cpu_seconds in in_parallel(find_or_do, tasks, description, calls_at_once, sizes):
            spent.tasks += 1
            if cpu_seconds is None:
                spent.reused += 1
            else:
                spent.cpu_seconds += cpu_seconds
            spent.seconds += time.monotonic() - start
            start = time.monotonic()
            yield saved


def _attempt(work: Callable[..., Outcome[Any]], *task: Any) -> tuple[bytes, float]:
    """Do one task, and return its entry for the store with the CPU seconds that it took."""
    start = time.thread_time()
    try:
        outcome = work(*task)
    except NUMERICAL as error:
        outcome = Outcome(Failure(f"the evaluation of its photos failed ({error})"))
    return entry_bytes(outcome.summary, outcome.parts), time.thread_time() - start
