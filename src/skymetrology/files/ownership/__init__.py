"""How every command writes its output, without ever destroying a file of the user's.

A command replaces or removes only files that it can prove it wrote, and that are unchanged since.
The proof is the manifest, a hidden list of each file's digest, which is its SHA-256.

A run locks its folder, and writes into a hidden work folder within it. Only when all is written,
and every name has been found free, are the earlier run's files moved out and the new ones moved in.
So the folder never holds files of two runs, and nothing is copied. During that exchange the
manifest lists both sets, so that the next run can clear up after one that was killed.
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
    """One run's exclusive right to write to an output folder. Get one from `claimed`.

    Its files wait in the work folder, and appear in the output folder when the `with` block of
    `claimed` has ended.
    """

    def __init__(self, holdings: Holdings, cleanup: ExitStack, is_recorded: bool) -> None:
        super().__init__(holdings.folder)
        self.holdings = holdings
        self._cleanup = cleanup
        self._is_recorded = is_recorded
        self._new_digests: dict[str, str] = {}
        self._spared: set[str] = set()
        self._subfolder_claims: list[Claim] = []
        self._aside: Path | None = None

    @contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """Yield the path in the work folder at which to write the file ``name``."""
        path = self.folder / NEW_FILES / name
        with explained(self.folder / name):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield path
            self._new_digests[name] = digest_of(path)

    @property
    def digests(self) -> dict[str, str]:
        """The SHA-256 of each file that this run has written so far, by name."""
        return dict(self._new_digests)

    def set_aside(self, target: Path) -> None:
        """Move the earlier run's files to this new folder, except for those in subfolders.

        They move at the end of the run, instead of being discarded.
        """
        self._aside = target

    def spare(self, names: Iterable[str]) -> None:
        """Let these files of an earlier run stay, although this run does not write them."""
        self._spared.update(names)

    def part(self, subfolder: str, inputs: Iterable[Path]) -> "Claim":
        """Claim a subfolder that is an output folder too. Its files appear with this folder's."""
        claim = _claim_folder(
            self.folder / subfolder, self.holdings.command, inputs, self._cleanup, self._is_recorded
        )
        self._subfolder_claims.append(claim)
        return claim

    def _publish(self) -> list[Path]:
        """Exchange the earlier run's files for the new ones. Return the paths that were cleared."""
        exchanges = [
            Exchange(
                claim.holdings,
                staged=claim._new_digests,
                spared=claim._spared,
                is_recorded=claim._is_recorded,
                aside=claim._aside,
            )
            for claim in (self, *self._subfolder_claims)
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
    """Claim a folder for one run of a command, after waiting for any other run that has it.

    The files that are written through the claim appear when the block ends. If the block fails, the
    folder stays as it was.

    Args:
        folder: The output folder, which need not exist yet.
        command: The command's name, under which the manifest lists its files.
        inputs: Files that must never be replaced or removed.
        names: Names that the run is sure to write. Whether they are free is checked at once, so
            that a long run does not fail at its end, when all other names are checked.
        is_recorded: If false, the files are left out of the manifest. They become the user's, and
            no later run replaces or removes them.
    """
    with ExitStack() as cleanup:
        claim = _claim_folder(folder, command, inputs, cleanup, is_recorded)
        claim.holdings.require_free(names)
        yield claim
        cleared = claim._publish()
    subfolders: set[Path] = set()
    for path in cleared:
        subfolders.update(path.relative_to(folder).parents[:-1])  # the last is the folder itself
    _remove_if_empty(folder / subfolder for subfolder in subfolders)


@contextmanager
def claimed_file(path: Path, command: str, inputs: Iterable[Path] = ()) -> Iterator[Claim]:
    """Claim a folder to write one file. The command's earlier files of other names stay."""
    with claimed(path.parent, command, inputs, [path.name]) as claim:
        claim.spare(name for name in claim.holdings.written if name != path.name)
        yield claim


def _claim_folder(
    folder: Path, command: str, inputs: Iterable[Path], cleanup: ExitStack, is_recorded: bool
) -> Claim:
    """Lock a folder and empty its work folder. Closing ``cleanup`` removes every trace of both."""
    Output(folder).check()
    folders_to_create = [path for path in (folder, *folder.parents) if not path.exists()]
    cleanup.callback(_remove_if_empty, folders_to_create)
    cleanup.enter_context(_locked(folder))
    shutil.rmtree(folder / WORK_FOLDER, ignore_errors=True)  # a killed run may have left one
    cleanup.callback(shutil.rmtree, folder / WORK_FOLDER, ignore_errors=True)
    return Claim(Holdings(folder, command, inputs), cleanup, is_recorded)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold the operating system's lock on a folder. It ends with the process, however that ends."""
    from filelock import FileLock, Timeout

    lock_file = folder / LOCK
    lock = FileLock(lock_file)
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            # A progress bar of one step tells the user why nothing happens.
            for _ in track([folder], f"Waiting for another run that writes to {folder}", 1):
                lock.acquire()
    try:
        yield
    finally:
        # Removing the lock file is safe, since a waiting run notices that and makes a new one.
        # Windows refuses to remove it while it is locked, and there the library does so on release.
        with suppress(OSError):
            lock_file.unlink()
        lock.release()


def _remove_if_empty(folders: Iterable[Path]) -> None:
    """Remove those of the folders that are empty, the deepest first."""
    for folder in sorted(folders, key=lambda path: len(path.parts), reverse=True):
        with suppress(OSError):
            folder.rmdir()
