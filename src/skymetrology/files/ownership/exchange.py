"""Exchanging an earlier run's files for a new run's, so that a folder never holds some of each."""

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
# These go first and come last, so that a folder that holds one of them is complete.
SEALS = ("summary.json", "campaign.toml", "comparison.nc")

Move = tuple[Path, Path]


class Exchange:
    """What becomes of each file in one folder. Making it raises InputError if a new file's name is taken."""

    def __init__(
        self,
        holdings: Holdings,
        staged: Mapping[str, str],
        spared: Collection[str],
        is_recorded: bool,
        aside: Path | None,
    ) -> None:
        """``staged`` holds the digests of the new files, which wait in the work folder.

        The earlier run's files are discarded, unless there is a folder to set them ``aside`` in.
        """
        self._aside = aside
        self._holdings, self._is_recorded = holdings, is_recorded
        self._folder = holdings.folder
        self._kept: Digests = {}
        self._outgoing: Digests = {}
        self._changed: list[str] = []
        for name, digests in holdings.written.items():
            if not holdings.is_own(name):
                if holdings.is_present(name) and name not in staged:
                    self._changed.append(name)
            elif name in spared or holdings.is_input(name):
                self._kept[name] = digests
            else:
                self._outgoing[name] = digests
        # A file that is not ours to replace, but already holds the very bytes, is left alone and does not become ours.
        self._incoming: Digests = {
            name: [digest]
            for name, digest in staged.items()
            if name in self._outgoing or holdings.digest(name) != digest
        }
        holdings.require_free(self._incoming)

    def announce(self) -> None:
        """List the old and the new files alike, since a run that is killed from now on may leave either."""
        both = self._kept | self._outgoing
        for name, digests in self._incoming.items():
            both[name] = sorted({*both.get(name, ()), *digests})
        self._record(both)

    def outward(self) -> list[Move]:
        names = sorted(self._outgoing, key=lambda name: name not in SEALS)
        return [(self._folder / name, self._way_out(name)) for name in names]

    def _way_out(self, name: str) -> Path:
        if self._aside and "/" not in name:
            return self._aside / name
        return self._folder / OLD_FILES / name

    def inward(self) -> list[Move]:
        names = sorted(self._incoming, key=lambda name: name in SEALS)
        return [(self._folder / NEW_FILES / name, self._folder / name) for name in names]

    def conclude(self) -> None:
        self._record(self._kept | self._incoming)
        if self._changed:
            message = (
                f"{self._folder}: an earlier run's {listing(self._changed)} stayed, having been"
                " changed since. It is no part of the new output, so move it away before it is"
                " taken for that."
            )
            record(Check("changed-file-left", "note", message, tuple(self._changed)))

    def _record(self, files: Digests) -> None:
        holdings = self._holdings
        if not self._is_recorded:
            return
        others = {  # the user may have deleted another command's file, and so freed its name
            command: {
                name: digests for name, digests in theirs.items() if name not in self._incoming
            }
            for command, theirs in holdings.others.items()
        }
        write_manifest(holdings.folder, others | {holdings.command: files})


def carry_out(exchanges: Sequence[Exchange]) -> list[Path]:
    """Exchange the files of a folder and then of its subfolders as one. Returns the paths that were taken out."""
    for exchange in exchanges:
        exchange.announce()
    outward = [move for exchange in exchanges for move in exchange.outward()]
    inward = [move for exchange in reversed(exchanges) for move in exchange.inward()]
    _move_all([*outward, *inward])
    for exchange in exchanges:
        exchange.conclude()
    return [source for source, _ in outward]


def _move_all(moves: list[Move]) -> None:
    """Make all the moves or none. On Windows, one fails whenever a spreadsheet has its file open."""
    done: list[Move] = []
    made: set[Path] = set()
    try:
        for source, target in moves:
            with explained(source if WORK_FOLDER in target.parts else target):
                if target.parent not in made:
                    target.parent.mkdir(parents=True, exist_ok=True)
                    made.add(target.parent)
                shutil.move(
                    source, target
                )  # it renames, unless a subfolder is a link to another disk
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            shutil.move(target, source)
        raise
