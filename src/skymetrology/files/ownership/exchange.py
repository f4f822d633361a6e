"""Exchanging an earlier run's files for a new run's, so that a folder never holds some of each.

A run is one execution of a command. It writes its files into a hidden work folder within the output
folder, and they wait there for the exchange. The manifest is the folder's list of which command
wrote which file, with each file's digest (its SHA-256).
"""

import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from skymetrology.checks import Check, record
from skymetrology.errors import listing
from skymetrology.files.output import explained
from skymetrology.files.ownership.holdings import Holdings
from skymetrology.files.ownership.manifest import WORK_FOLDER, Digests, write_manifest

NEW_FILES = f"{WORK_FOLDER}/new"
OLD_FILES = f"{WORK_FOLDER}/old"
# These files leave first and arrive last, so that a folder which holds one of them is complete.
COMPLETION_MARKERS = ("summary.json", "campaign.toml", "comparison.nc")

# A file's path, and the path to move it to.
Move = tuple[Path, Path]


class Exchange:
    """The plan for one folder: which earlier files stay, which leave, and which new ones arrive.

    Making it changes nothing on the disk, but raises an `InputError` if a new file's name is taken.

    Args:
        holdings: What the command wrote into the folder earlier.
        staged: The digests of the new files by name. These files wait in the work folder.
        spared: The names of earlier files that are to stay.
        is_recorded: Whether to list the new files in the manifest.
        aside: A folder to which the earlier files move. With None they are discarded.
    """

    def __init__(
        self,
        holdings: Holdings,
        staged: Mapping[str, str],
        spared: Collection[str],
        is_recorded: bool,
        aside: Path | None,
    ) -> None:
        self._holdings = holdings
        self._folder = holdings.folder
        self._is_recorded = is_recorded
        self._aside = aside
        self._kept: Digests = {}
        self._outgoing: Digests = {}
        self._changed_by_user: list[str] = []
        for name, digests in holdings.written.items():
            if not holdings.is_unchanged_output(name):
                if holdings.is_present(name) and name not in staged:
                    self._changed_by_user.append(name)
            elif name in spared or holdings.is_input(name):
                self._kept[name] = digests
            else:
                self._outgoing[name] = digests
        # A file that is not ours to replace, but already holds the very bytes, is left alone and
        # does not become ours.
        self._incoming: Digests = {
            name: [digest]
            for name, digest in staged.items()
            if name in self._outgoing or holdings.digest(name) != digest
        }
        holdings.require_free(self._incoming)

    def announce(self) -> None:
        """List both old and new files in the manifest, since a killed run may now leave either."""
        both = self._kept | self._outgoing
        for name, digests in self._incoming.items():
            both[name] = sorted({*both.get(name, ()), *digests})
        self._write_manifest(both)

    def outward(self) -> list[Move]:
        """Return the moves that take the earlier files out, the completion markers first."""
        names = sorted(self._outgoing, key=lambda name: name not in COMPLETION_MARKERS)
        return [(self._folder / name, self._destination_of_old(name)) for name in names]

    def _destination_of_old(self, name: str) -> Path:
        """Return where an earlier file goes: aside, or into the work folder to be deleted with it.

        Files in subfolders are never set aside.
        """
        if self._aside and "/" not in name:
            return self._aside / name
        return self._folder / OLD_FILES / name

    def inward(self) -> list[Move]:
        """Return the moves that bring the new files in, the completion markers last."""
        names = sorted(self._incoming, key=lambda name: name in COMPLETION_MARKERS)
        return [(self._folder / NEW_FILES / name, self._folder / name) for name in names]

    def conclude(self) -> None:
        """List the files that are now there, and tell the user of changed ones that had to stay."""
        self._write_manifest(self._kept | self._incoming)
        if self._changed_by_user:
            message = (
                f"{self._folder}: an earlier run's {listing(self._changed_by_user)} stayed, having "
                "been changed since. It is no part of the new output, so move it away before it is "
                "taken for that."
            )
            record(Check("changed-file-left", "note", message, tuple(self._changed_by_user)))

    def _write_manifest(self, files: Digests) -> None:
        """Write the manifest with ``files`` as this command's, if its files are to be recorded."""
        if not self._is_recorded:
            return
        manifest = {}
        for command, its_files in self._holdings.others.items():
            # The user may have deleted another command's file, and so freed its name for this one.
            manifest[command] = {
                name: digests for name, digests in its_files.items() if name not in self._incoming
            }
        manifest[self._holdings.command] = files
        write_manifest(self._folder, manifest)


def carry_out(exchanges: Sequence[Exchange]) -> list[Path]:
    """Make the exchanges of a folder and its subfolders as one. Return the paths that were cleared.

    The first is the outer folder's. Its files leave first and arrive last, so that it never looks
    complete while a subfolder is not.
    """
    for exchange in exchanges:
        exchange.announce()
    outward = [move for exchange in exchanges for move in exchange.outward()]
    inward = [move for exchange in reversed(exchanges) for move in exchange.inward()]
    _move_all([*outward, *inward])
    for exchange in exchanges:
        exchange.conclude()
    return [source for source, _ in outward]


def _move_all(moves: list[Move]) -> None:
    """Make all the moves or none. On Windows, one fails if a spreadsheet has its file open."""
    done: list[Move] = []
    created_folders: set[Path] = set()
    try:
        for source, target in moves:
            path_known_to_user = source if WORK_FOLDER in target.parts else target
            with explained(path_known_to_user):
                if target.parent not in created_folders:
                    target.parent.mkdir(parents=True, exist_ok=True)
                    created_folders.add(target.parent)
                # This only renames, unless a subfolder is a link to another disk.
                shutil.move(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            shutil.move(target, source)
        raise
