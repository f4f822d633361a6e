"""Running one stage of the processor: its tasks are done side by side, saved, and timed.

The stages are frames, poses, edges, maps and figures. Each reads only what earlier ones have saved. A task whose
outcome is in the store is not done again. So a run that was stopped continues, and a changed key repeats only what
depends on it.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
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
NUMERICAL = (ArithmeticError, ValueError)  # numpy's LinAlgError is a ValueError


@dataclass(frozen=True)
class Outcome(Generic[Summary]):
    """What a task returns: a small summary for the coordinating process, and packed parts for later stages."""

    summary: Summary
    parts: Sequence[bytes] = ()


@dataclass(frozen=True)
class Failure:
    """The summary of a task whose equations had no solution. The other tasks go on."""

    reason: str


@dataclass
class StageTime:
    """What one stage of a run has cost."""

    tasks: int = 0
    reused: int = 0  # of those tasks, from the store
    seconds: float = 0.0  # on the clock
    cpu_seconds: float = 0.0  # of all workers


@dataclass
class Job:
    """Where one run of the processor keeps and computes its outcomes. None of this changes a result."""

    store: Store = field(default_factory=lambda: Store(None))
    workers: int | None = None
    scheduler: str | None = None
    writes_map_files: bool = False
    pictures: int = 0  # of the campaign, which decides whether processes are worth starting
    times: dict[str, StageTime] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        """Return the content of `stages.json`."""
        stages = {name: asdict(spent) for name, spent in self.times.items()}
        for spent in stages.values():
            spent.update(
                seconds=round(spent["seconds"], 2), cpu_seconds=round(spent["cpu_seconds"], 2)
            )
        return {"format": 1, "stages": stages}

    @property
    def scratch(self) -> Output | None:
        """The folder for nameless files that are too large for the memory."""
        return self.store.folder


_job: ContextVar[Job | None] = ContextVar("job", default=None)


def current_job() -> Job:
    return _job.get() or Job()


@contextmanager
def running(job: Job) -> Iterator[None]:
    earlier = _job.set(job)
    try:
        with single_threaded():
            yield
    finally:
        _job.reset(earlier)


def run_stage(
    stage: StageName,
    work: Callable[..., Outcome[Summary]],
    tasks: Sequence[tuple[Any, ...]],
    description: str,
    sizes: Sequence[int] | None = None,
) -> Iterator[Saved[Summary | Failure]]:
    """Yield the saved outcome of ``work(*task)`` for each task in turn.

    ``work`` and the tasks must hold everything that the outcome depends on, and nothing else, since they make its key.
    The progress counts the tasks, or their ``sizes``.
    """
    if not tasks:
        return
    job = current_job()
    settings = fingerprint(work)
    spent = job.times.setdefault(stage, StageTime())
    start = time.monotonic()
    with workplace(partial(_attempt, work), job.workers, job.scheduler, job.pictures) as (
        call,
        at_once,
    ):

        def once(task: tuple[Any, ...]) -> tuple[Saved[Any], float | None]:
            key = fingerprint(settings, task)
            if saved := job.store.find(key):
                return saved, None
            content, cpu_seconds = call(*task)
            return job.store.put(key, content), cpu_seconds

        for saved, cpu_seconds in in_parallel(once, tasks, description, at_once, sizes):
            spent.tasks += 1
            spent.reused += cpu_seconds is None
            spent.cpu_seconds += cpu_seconds or 0.0
            spent.seconds += time.monotonic() - start
            start = time.monotonic()
            yield saved


def _attempt(work: Callable[..., Outcome[Any]], *task: Any) -> tuple[bytes, float]:
    """Do one task, and return its entry for the store with the CPU time that it took."""
    start = time.thread_time()
    try:
        outcome = work(*task)
    except NUMERICAL as error:
        outcome = Outcome(Failure(f"the evaluation of its photos failed ({error})"))
    return entry_bytes(outcome.summary, outcome.parts), time.thread_time() - start
