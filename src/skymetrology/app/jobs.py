"""Long work in a process of its own, so that the page stays alive and the work can be stopped at any point."""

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

REPORT_EVERY_S = 0.2


class Refusal(NamedTuple):
    """Why a job was not done, and what the map should mark."""

    message: str
    places: Places = NOWHERE


class Job:
    """`poll` takes in its news. Once it `is_over`, it has an `outcome` or an `error`."""

    def __init__(self, title: str, work: Callable[[], Any]) -> None:
        self.title, self.stage, self.is_over, self.started = title, title, False, time.monotonic()
        self.share: float | None = None
        self.warnings: list[str] = []
        self.outcome: Any = None
        self.error: Refusal | None = None
        context = multiprocessing.get_context("spawn")
        self._news, sender = context.Pipe(duplex=False)
        self._process = context.Process(target=_run, args=(work, sender))
        self._process.start()
        sender.close()

    def poll(self) -> None:
        try:
            while not self.is_over and self._news.poll():
                match self._news.recv():
                    case "progress", stage, share:
                        self.stage, self.share = stage or self.title, share
                    case "warning", text:
                        self.warnings.append(text)
                    case "over", outcome, error:
                        self.outcome, self.error, self.is_over = outcome, error, True
        except (EOFError, OSError):
            self.error, self.is_over = (
                Refusal(f"{self.title} ended unexpectedly. The terminal says why."),
                True,
            )

    def cancel(self) -> None:
        """Ends its workers too. Files are written atomically, so none is left in part."""
        if sys.platform != "win32" and self._process.pid:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.join()


def _run(work: Callable[[], Any], news: Connection) -> None:
    def show(items: Iterable[Any], description: str, total: int) -> Iterator[Any]:
        last = 0.0
        for done, item in progress.with_steps_done(items):
            if time.monotonic() > last + REPORT_EVERY_S:
                news.send(("progress", description, done / max(total, 1)))
                last = time.monotonic()
            yield item
        news.send(("progress", None, None))

    if sys.platform != "win32":
        os.setsid()
    progress.display.set(show)
    warnings.showwarning = lambda message, *_, **__: news.send(("warning", str(message)))
    try:
        news.send(("over", work(), None))
    except PlacedError as error:
        news.send(("over", None, Refusal(str(error), error.places)))
    except OSError as error:
        news.send(("over", None, Refusal(str(error))))
