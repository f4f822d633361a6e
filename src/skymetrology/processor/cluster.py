"""Running a stage's tasks on a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from skymetrology.errors import InputError, JobError
from skymetrology.threads import single_threaded

# The seconds to wait for the scheduler, and for its first worker, before the user is told.
PATIENCE_S = 10


@contextmanager
def on_cluster(address: str, work: Callable[..., Any]) -> Iterator[tuple[Callable[..., Any], int]]:
    """Give a function that does ``work`` on the cluster, and how many calls of it to make at once.

    The function blocks until its result is there. If a worker is lost, the scheduler at ``address``
    hands its tasks to another. Each of the cluster's threads gets two calls, so that the next task
    is ready when one ends.
    """
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install it with: pip install "skymetrology[cluster]"'
        ) from None
    dask: Any = distributed  # its functions carry no annotations
    try:
        client = dask.Client(address, timeout=PATIENCE_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JobError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or omit --scheduler."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=PATIENCE_S)
        except TimeoutError:
            raise JobError(
                f"The scheduler at {address} has no workers. Start some: dask worker {address}"
            ) from None
        # The function is sent once. It goes as a task, which Dask repeats if its worker is lost.
        sent_work = client.submit(_unwrapped, _Opaque((work,)), pure=False)

        def remote(*arguments: Any) -> Any:
            try:
                return client.submit(_call, sent_work, _Opaque(arguments), pure=False).result()
            except (dask.KilledWorker, dask.CancelledError) as error:
                raise JobError(
                    f"The cluster failed ({error}). Run the same command again to continue."
                ) from None

        yield remote, 2 * sum(client.nthreads().values())


class _Opaque:
    """A wrapper that keeps Dask from taking dataclasses apart in its search for futures."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments


def _unwrapped(given: _Opaque) -> Any:
    """Return the one wrapped value. Run as a task, this leaves that value on the cluster."""
    return given.arguments[0]


def _call(work: Callable[..., Any], given: _Opaque) -> Any:
    """Do one task on a worker.

    A task that measures pictures names their files as its first argument's ``sources``. Those are
    first checked to be there, since the worker may be another machine.
    """
    for source in getattr(given.arguments[0], "sources", ()):
        if not source.path.is_file():
            raise JobError(
                f"A worker cannot read {source.path}. Mount the photos under the same path"
                " everywhere."
            )
    with single_threaded():
        return work(*given.arguments)
