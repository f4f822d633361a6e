"""How every command writes: it replaces or removes only what it can prove that it wrote, unchanged since.

A run locks its folder, and writes into a hidden work folder within it. Only when all is written, and every name has
been found free, are the earlier run's files moved out and the new ones moved in. So the folder never holds files of
two runs, and nothing is copied. During that exchange the manifest lists both sets, so that the next run can clear up
after one that was killed.
"""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from skymetrology.files.output import Output, explained
from skymetrology.files.ownership.exchange import NEW_FILES, Exchange, carry_out
from skymetrology.files.ownership.holdings import Holdings
from skymetrology.files.ownership.manifest import WORK_FOLDER, digest_of
from skymetrology.progress import track

LOCK = ".skymetrology.lock"


class Claim(Output):
    """One run's hold on an output folder. What it writes appears there when the block of `claimed` has ended."""

    def __init__(self, holdings: Holdings, held: ExitStack, is_recorded: bool) -> None:
        super().__init__(holdings.folder)
        self.holdings = holdings
        self._held, self._is_recorded = held, is_recorded
        self._staged: dict[str, str] = {}  # the digests of the new files, by name
        self._spared: set[str] = set()
        self._parts: list[Claim] = []
        self._aside: Path | None = None

    @contextmanager
    def file(self, name: str) -> Iterator[Path]:
        path = self.folder / NEW_FILES / name
        with explained(self.folder / name):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield path
            self._staged[name] = digest_of(path)

    @property
    def digests(self) -> dict[str, str]:
        """The SHA-256 of each file that this run has written so far, by name."""
        return dict(self._staged)

    def set_aside(self, target: Path) -> None:
        """Let the earlier run's files move to this new folder, except those in subfolders."""
        self._aside = target

    def spare(self, names: Iterable[str]) -> None:
        """Let these files of an earlier run stay, although this run does not write them."""
        self._spared.update(names)

    def part(self, subfolder: str, inputs: Iterable[Path]) -> "Claim":
        """Claim a subfolder that is also an output folder by itself. Its files appear together with this one's."""
        part = _hold(
            self.folder / subfolder, self.holdings.command, inputs, self._held, self._is_recorded
        )
        self._parts.append(part)
        return part

    def _publish(self) -> list[Path]:
        """Exchange the earlier run's files for the new ones. Returns the paths of those that were taken out."""
        claims = [self, *self._parts]
        exchanges = [
            Exchange(one.holdings, one._staged, one._spared, one._is_recorded, one._aside)
            for one in claims
        ]
        return carry_out(exchanges)


@contextmanager
def claimed(
    folder: Path,
    command: str,
    inputs: Iterable[Path] = (),
    names: Iterable[str] = (),
    *,
    is_recorded: bool = True,
) -> Iterator[Claim]:
    """Hold a folder for one run of a command, waiting for any other run that holds it.

    The ``names`` that are known beforehand are checked at once, and all others at the end. ``inputs`` are never
    replaced or removed. If the block fails, the folder stays as it was. Files that are not ``is_recorded`` become the
    user's at once: no later run replaces or removes them.
    """
    with ExitStack() as held:
        claim = _hold(folder, command, inputs, held, is_recorded)
        claim.holdings.require_free(names)
        yield claim
        taken_out = claim._publish()
    subfolders = {parent for path in taken_out for parent in path.relative_to(folder).parents[:-1]}
    _remove_if_empty(folder / subfolder for subfolder in subfolders)


@contextmanager
def claimed_file(path: Path, command: str, inputs: Iterable[Path] = ()) -> Iterator[Claim]:
    """Hold a folder for a command whose output is one file. Its files of other names are not stale, and stay."""
    with claimed(path.parent, command, inputs, [path.name]) as claim:
        claim.spare(name for name in claim.holdings.written if name != path.name)
        yield claim


def _hold(
    folder: Path, command: str, inputs: Iterable[Path], held: ExitStack, is_recorded: bool
) -> Claim:
    """Lock the folder and empty its work folder. When ``held`` is closed, no trace of either is left."""
    Output(folder).check()
    absent = [path for path in (folder, *folder.parents) if not path.exists()]
    held.callback(_remove_if_empty, absent)
    held.enter_context(_locked(folder))
    shutil.rmtree(folder / WORK_FOLDER, ignore_errors=True)  # of a run that was killed
    held.callback(shutil.rmtree, folder / WORK_FOLDER, ignore_errors=True)
    return Claim(Holdings(folder, command, inputs), held, is_recorded)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold the operating system's lock, which ends with the process however that ends."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / LOCK)
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            for _ in track([folder], f"Waiting for another run that writes to {folder}", 1):
                lock.acquire()
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses, and there the library removes the file
            (
                folder / LOCK
            ).unlink()  # a waiting run notices that its file is gone, and makes a new one
        lock.release()


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in sorted(folders, key=lambda path: len(path.parts), reverse=True):
        with suppress(OSError):
            folder.rmdir()
