"""Which files in a folder are a command's own, and which names it may therefore take."""

import stat
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from skymetrology.errors import InputError, listing
from skymetrology.files.ownership.manifest import Digests, digest_of, read_manifest
from skymetrology.files.ownership.released import vouched_for


class Holdings:
    """What one command has written into a folder in earlier runs. It only reads."""

    def __init__(self, folder: Path, command: str, inputs: Iterable[Path] = ()) -> None:
        self.folder, self.command = folder, command
        self._inputs = {path.resolve() for path in inputs}
        self._digest_by_state: dict[
            tuple[str, int, int, int], str
        ] = {}  # so that a large result is read once
        manifest = read_manifest(folder)
        self.others = {other: files for other, files in manifest.items() if other != command}
        self.written: Digests = (
            manifest[command] if command in manifest else self._without_manifest()
        )
        self._by_folded_name = {name.casefold(): name for name in self.written}

    def _without_manifest(self) -> Digests:
        unlisted = (
            name for name in vouched_for(self.folder, self.command) if not self._other_owner(name)
        )
        digests = {name: self.digest(name) for name in unlisted}
        return {name: [digest] for name, digest in digests.items() if digest}

    def _other_owner(self, name: str) -> str | None:
        return next((command for command, files in self.others.items() if name in files), None)

    def digest(self, name: str) -> str | None:
        """Return the digest of what the file holds now. A link, a folder and a missing file have none."""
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
        return bool(self._inputs) and (self.folder / name).resolve() in self._inputs

    def is_own(self, name: str) -> bool:
        """Return whether the file is there, was written by this command, and has not been changed since."""
        return name in self.written and self.digest(name) in self.written[name]

    def is_present(self, name: str) -> bool:
        """Return whether anything is in this name's way. That may be a file where its subfolder would be."""
        try:
            (self.folder / name).lstat()
        except FileNotFoundError:
            return False
        except NotADirectoryError:
            return True
        return True

    def require_free(self, names: Iterable[str]) -> None:
        """Raise InputError unless each of these names is unused, or holds a file that the command may replace."""
        taken: dict[str, list[str]] = defaultdict(list)
        for name in names:
            if self.is_present(name) and (objection := self._objection(name)):
                taken[objection].append(name)
        if taken:
            reasons = "".join(
                f"\n  {listing(names)}: {objection}" for objection, names in taken.items()
            )
            raise InputError(
                f"{self.folder}: nothing was written, since `{self.command}` would replace what is"
                f" not its own:{reasons}\nChoose another folder or name for the output, or move"
                " these files away."
            )

    def _objection(self, name: str) -> str | None:
        if self.is_input(name):
            return "it is an input"
        name = self._as_written(name)
        if self.is_own(name):
            return None
        if name in self.written:
            return "it was changed after it was written"
        if other := self._other_owner(name):
            return f"it belongs to `{other}`"
        return "there is no record that this command wrote it"

    def _as_written(self, name: str) -> str:
        """Return the earlier spelling of a name, on a file system that ignores case."""
        earlier = self._by_folded_name.get(name.casefold(), name)
        if (
            name in self.written
            or earlier == name
            or not (self.digest(earlier) and self.digest(name))
        ):
            return name
        return earlier if (self.folder / earlier).samefile(self.folder / name) else name
