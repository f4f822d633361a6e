"""Long work in a separate process, so that the page stays alive and the work can be stopped."""

import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from skymetrology import progress
from skymetrology.errors import NOWHERE, PlacedError, Places

# A job reports its progress at most this often, in seconds. The page redraws no faster.
REPORT_EVERY_S = 0.2


class Refusal(NamedTuple):
    """Why a job was not done, and what the map should mark."""

    message: str
    places: Places = NOWHERE


class Job:
    """A piece of work that runs in a separate process from the moment it is made.

    Call `poll` regularly. Once it `is_over`, it has either an `outcome` or an `error`.
    """

    def __init__(self, title: str, work: Callable[[], Any]) -> None:
        self.title = title
        self.stage = title  # what it is doing now
        self.share: float | None = None  # how much of that stage is done, from 0 to 1
        self.started = time.monotonic()
        self.is_over = False
        self.warnings: list[str] = []
        self.outcome: Any = None
        self.error: Refusal | None = None
        context = multiprocessing.get_context("spawn")
        self._messages, sender = context.Pipe(duplex=False)
        self._process = context.Process(target=_run, args=(work, sender))
        self._process.start()
        sender.close()  # so that `poll` meets the pipe's end if the process dies

    def poll(self) -> None:
        """Take in the messages that the process has sent since the last call, without waiting."""
        try:
            while not self.is_over and self._messages.poll():
                match self._messages.recv():
                    case "progress", stage, share:
                        self.stage, self.share = stage or self.title, share
                    case "warning", text:
                        self.warnings.append(text)
                    case "over", outcome, error:
                        self.outcome, self.error, self.is_over = outcome, error, True
        except (EOFError, OSError):
            self.error = Refusal(f"{self.title} ended unexpectedly. The terminal says why.")
            self.is_over = True

    def cancel(self) -> None:
        """Kill the process and its workers. No file is left half written, as writes are atomic."""
        if sys.platform != "win32" and self._process.pid:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.join()


def _run(work: Callable[[], Any], messages: Connection) -> None:
    """Do the work in the job's process, and send its progress, warnings and outcome to `Job`."""

    def show(items: Iterable[Any], description: str, total: int) -> Iterator[Any]:
        """Stand in for the console's progress bar: pass the items on, and report the share done."""
        last = 0.0
        for done, item in progress.with_steps_done(items):
            if time.monotonic() > last + REPORT_EVERY_S:
                messages.send(("progress", description, done / max(total, 1)))
                last = time.monotonic()
            yield item
        messages.send(("progress", None, None))

    if sys.platform != "win32":
        os.setsid()  # a new process group, so that `cancel` reaches its workers and not the server
    progress.display.set(show)
    warnings.showwarning = lambda message, *_, **__: messages.send(("warning", str(message)))
    try:
        messages.send(("over", work(), None))
    except PlacedError as error:
        messages.send(("over", None, Refusal(str(error), error.places)))
    except OSError as error:
        messages.send(("over", None, Refusal(str(error))))
