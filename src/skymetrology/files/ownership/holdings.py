"""Which files in a folder a command wrote itself, and which names it may therefore take.

A name is a file's path within the folder. A digest is the SHA-256 of a file's content. The manifest
is the folder's hidden list of the names and digests of each command's files.
"""

import stat
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from skymetrology.errors import InputError, listing
from skymetrology.files.ownership.manifest import Digests, digest_of, read_manifest
from skymetrology.files.ownership.released import vouched_for


class Holdings:
    """What one command has written into a folder in earlier runs. Nothing here changes the disk.

    Attributes:
        folder: The output folder.
        command: The command's name.
        written: The recorded digests of this command's files, by name.
        others: The same for each other command.
    """

    def __init__(self, folder: Path, command: str, inputs: Iterable[Path] = ()) -> None:
        self.folder = folder
        self.command = command
        self._inputs = {path.resolve() for path in inputs}
        # A digest is kept while the file's size and times stay, so that a large file is read once.
        self._digest_by_state: dict[tuple[str, int, int, int], str] = {}
        manifest = read_manifest(folder)
        self.others = {other: files for other, files in manifest.items() if other != command}
        self.written: Digests = (
            manifest[command] if command in manifest else self._written_without_manifest()
        )
        self._by_folded_name = {name.casefold(): name for name in self.written}

    def _written_without_manifest(self) -> Digests:
        """Return the present digests of the files that a release without manifests wrote here."""
        written = {}
        for name in vouched_for(self.folder, self.command):
            digest = None if self._other_owner(name) else self.digest(name)
            if digest:
                written[name] = [digest]
        return written

    def _other_owner(self, name: str) -> str | None:
        """Return the other command under which the manifest lists a name, if there is one."""
        return next((command for command, files in self.others.items() if name in files), None)

    def digest(self, name: str) -> str | None:
        """Return the digest of what a file holds now, or None for a link, a folder or no file."""
        path = self.folder / name
        try:
            status = path.lstat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        state = (name, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        if state not in self._digest_by_state:
            self._digest_by_state[state] = digest_of(path)
        return self._digest_by_state[state]

    def is_input(self, name: str) -> bool:
        """Return whether a name leads to one of this run's input files."""
        return bool(self._inputs) and (self.folder / name).resolve() in self._inputs

    def is_unchanged_output(self, name: str) -> bool:
        """Return whether a file is there, was written by this command, and is unchanged since."""
        return name in self.written and self.digest(name) in self.written[name]

    def is_present(self, name: str) -> bool:
        """Return whether anything has this name, or a file stands where its subfolder would be."""
        try:
            (self.folder / name).lstat()
        except FileNotFoundError:
            return False
        except NotADirectoryError:
            return True
        return True

    def require_free(self, names: Iterable[str]) -> None:
        """Raise an `InputError` unless each name is unused, or its file may be replaced."""
        names_by_objection: dict[str, list[str]] = defaultdict(list)
        for name in names:
            objection = self._objection(name) if self.is_present(name) else None
            if objection:
                names_by_objection[objection].append(name)
        if names_by_objection:
            reasons = "".join(
                f"\n  {listing(taken)}: {objection}"
                for objection, taken in names_by_objection.items()
            )
            raise InputError(
                f"{self.folder}: nothing was written, since `{self.command}` would replace what is"
                f" not its own:{reasons}\nChoose another folder or name for the output, or move"
                " these files away."
            )

    def _objection(self, name: str) -> str | None:
        """Return why an existing file must not be replaced, or None if it may be."""
        if self.is_input(name):
            return "it is an input"
        name = self._as_written(name)
        if self.is_unchanged_output(name):
            return None
        if name in self.written:
            return "it was changed after it was written"
        other = self._other_owner(name)
        if other:
            return f"it belongs to `{other}`"
        return "there is no record that this command wrote it"

    def _as_written(self, name: str) -> str:
        """Return the spelling under which a file was recorded, if the file system ignores case."""
        earlier = self._by_folded_name.get(name.casefold(), name)
        if name in self.written or earlier == name:
            return name
        both_are_files = self.digest(earlier) and self.digest(name)
        is_same_file = both_are_files and (self.folder / earlier).samefile(self.folder / name)
        return earlier if is_same_file else name
