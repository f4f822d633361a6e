"""Running the work on photos and blocks on a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from skymetrology.errors import InputError, JobError
from skymetrology.threads import single_threaded

PATIENCE_S = 10


@contextmanager
def on_cluster(address: str, work: Callable[..., Any]) -> Iterator[tuple[Callable[..., Any], int]]:
    """A stand-in for ``work`` that runs it on a worker, and how many calls at once keep the cluster busy.

    The scheduler hands a lost worker's tasks to another.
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
        # Sent once, and as a task, so that it survives a worker's loss.
        shared = client.submit(_prepared, _Opaque((work,)), pure=False)

        def remote(*arguments: Any) -> Any:
            try:
                return client.submit(_call, shared, _Opaque(arguments), pure=False).result()
            except (dask.KilledWorker, dask.CancelledError) as error:
                raise JobError(
                    f"The cluster failed ({error}). Run the same command again to continue."
                ) from None

        yield remote, 2 * sum(client.nthreads().values())


class _Opaque:
    """Keeps Dask from taking dataclasses apart in its search for futures."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments


def _prepared(given: _Opaque) -> Any:
    return given.arguments[0]


def _call(work: Callable[..., Any], given: _Opaque) -> Any:
    for source in getattr(given.arguments[0], "sources", ()):
        if not source.path.is_file():
            raise JobError(
                f"A worker cannot read {source.path}. Mount the photos under the same path"
                " everywhere."
            )
    with single_threaded():
        return work(*given.arguments)
