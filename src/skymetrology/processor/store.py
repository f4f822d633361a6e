"""The saved outcomes of the processor's stages, so that no work is done twice.

An entry's key is a digest of everything that its outcome depends on: the task's arguments, the
bytes of its photos, the keys of the earlier outcomes that it reads, and the source of the code that
does the work. So an entry is never stale, only unused. A run that has finished evicts the entries
that it did not use.

An entry holds a small *summary*, which the coordinating process reads, and large *parts*, which it
only passes on as bytes.
"""

import dataclasses
import hashlib
import io
import pickle
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, Generic, TypeVar
from zoneinfo import ZoneInfo

import xarray as xr

from skymetrology.errors import JobError
from skymetrology.files.output import Output

Value = TypeVar("Value")
Summary = TypeVar("Summary")

# A results folder may come from someone else, and a pickle can call any function. So loading may
# build only these types, and the dataclasses and named tuples of these modules.
_DATA_TYPES = {
    "datetime": {"date", "datetime", "timedelta", "timezone"},
    "numpy": {"dtype", "ndarray"},
    "numpy._core.multiarray": {"_reconstruct", "scalar"},
    "numpy._core.numeric": {"_frombuffer"},
    "pathlib": {"PosixPath", "WindowsPath"},
    "pathlib._local": {"PosixPath", "WindowsPath"},
    "xarray.core.variable": {"Variable"},
    "zoneinfo": {"ZoneInfo"},
}
_DATA_MODULES = (
    "skymetrology.checks",
    "skymetrology.files.photos.metadata",
    "skymetrology.plant.",
    "skymetrology.processor.",
)
_DIGEST_SIZE = hashlib.sha256().digest_size
_LENGTH_SIZE = 8  # the bytes that give the length of an entry's header
_KEY = re.compile(r"[0-9a-f]{64}")


def packed(value: Any) -> bytes:
    """Serialise plain data, arrays, and the dataclasses of the processor and the plant."""
    buffer = io.BytesIO()
    pickler = pickle.Pickler(buffer, protocol=5)
    # The usual pickles of these two call functions that `unpacked` does not allow.
    pickler.dispatch_table = {ZoneInfo: _reduce_zone, xr.Variable: _reduce_variable}
    pickler.dump(value)
    return buffer.getvalue()


def _reduce_zone(zone: ZoneInfo) -> tuple[Any, ...]:
    return ZoneInfo, (zone.key,)


def _reduce_variable(variable: xr.Variable) -> tuple[Any, ...]:
    return xr.Variable, (variable.dims, variable.values, dict(variable.attrs))


def unpacked(data: bytes) -> Any:
    """Return the value that `packed` serialised. Anything but data raises `UnpicklingError`."""
    return _DataUnpickler(io.BytesIO(data)).load()


class _DataUnpickler(pickle.Unpickler):
    """An unpickler that finds only the types in `_DATA_TYPES`, and records of `_DATA_MODULES`."""

    def find_class(self, module: str, name: str) -> Any:
        if name in _DATA_TYPES.get(module, ()):
            return super().find_class(module, name)
        # A record is a dataclass or a named tuple. Only the latter has `_fields`.
        if module.startswith(_DATA_MODULES) and module != __name__:
            kind = None
            with suppress(ImportError):  # a fresh worker may not have needed that module yet
                kind = getattr(import_module(module), name, None)
            is_record = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
            if is_record and isinstance(kind, type) and kind.__module__ == module:
                return kind
        raise pickle.UnpicklingError(f"{module}.{name} is not data")


class Part(Generic[Value]):
    """One large piece of a saved outcome, which is read only where it is needed.

    When it is sent to another process it takes its bytes along, so a cluster's workers need not see
    the output folder.
    """

    __slots__ = ("_source", "_span", "name")

    def __init__(self, name: str, source: Path | bytes, span: tuple[int, int]) -> None:
        """Point at the bytes from ``span[0]`` up to ``span[1]`` of a file, or of ``source``."""
        self.name = name  # it stands for the content in the keys of later stages
        self._source = source
        self._span = span

    def read(self) -> bytes:
        """Return the part's bytes, or raise `JobError` if its file is gone or cut short."""
        start, end = self._span
        if isinstance(self._source, bytes):
            return self._source[start:end]
        with suppress(OSError), self._source.open("rb") as file:
            file.seek(start)
            data = file.read(end - start)
            if len(data) == end - start:
                return data
        raise JobError(
            f"{self._source.parent} lost a file during the run. Run the same command again."
        )

    def load(self) -> Value:
        """Read the part, and return the value that was `packed` into it."""
        value: Value = unpacked(self.read())
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        data = self.read()
        return Part, (self.name, data, (0, len(data)))


@dataclass(frozen=True)
class Saved(Generic[Summary]):
    """One task's outcome, as the store holds it."""

    summary: Summary
    parts: list[Part[Any]]


def entry_bytes(summary: Any, parts: Sequence[bytes]) -> bytes:
    """Lay out an entry: a digest of the rest, the header's length, the header, and the parts.

    The header holds the summary and the size of each part.
    """
    header = packed((summary, [len(part) for part in parts]))
    body = b"".join([len(header).to_bytes(_LENGTH_SIZE), header, *parts])
    return hashlib.sha256(body).digest() + body


class Store:
    """The entries of one results folder. Without a folder, outcomes stay in memory only."""

    def __init__(self, folder: Output | None) -> None:
        self.folder = folder
        self._used: set[str] = set()

    def find(self, key: str) -> Saved[Any] | None:
        """Return the entry with this key, or None if it is absent or damaged."""
        if not self.folder:
            return None
        path = self.folder.folder / key
        with suppress(OSError, pickle.UnpicklingError):
            content = path.read_bytes()
            if _is_whole(content):
                self._used.add(key)
                return _saved(key, content, path)
        return None

    def put(self, key: str, content: bytes) -> Saved[Any]:
        """Save the content that `entry_bytes` gave under this key, and return the entry."""
        if not self.folder:
            return _saved(key, content, content)
        self.folder.write(key, content)
        self._used.add(key)
        return _saved(key, content, self.folder.folder / key)

    def size(self) -> int:
        """Return the bytes that the entries take on disk."""
        return sum(path.stat().st_size for path in self._entries())

    def evict_unused(self) -> None:
        """Remove the entries that this run has not used.

        A file is removed only if its digest proves that it is an unchanged entry.
        """
        if self.folder:
            self.folder.remove_abandoned()
        for path in self._entries():
            with suppress(OSError):
                if path.name not in self._used and _is_whole(path.read_bytes()):
                    path.unlink()

    def _entries(self) -> list[Path]:
        """Return the files that are named like keys. Earlier releases kept some in subfolders."""
        paths = self.folder.folder.rglob("*") if self.folder else ()
        return [path for path in paths if _KEY.fullmatch(path.name) and path.is_file()]


def _is_whole(content: bytes) -> bool:
    """Return whether an entry's content still matches the digest at its start."""
    return hashlib.sha256(memoryview(content)[_DIGEST_SIZE:]).digest() == content[:_DIGEST_SIZE]


def _saved(key: str, content: bytes, source: Path | bytes) -> Saved[Any]:
    """Read an entry's summary from its content, and point its parts at ``source``."""
    header_start = _DIGEST_SIZE + _LENGTH_SIZE
    header_end = header_start + int.from_bytes(content[_DIGEST_SIZE:header_start])
    summary, sizes = unpacked(content[header_start:header_end])
    spans = pairwise(accumulate(sizes, initial=header_end))
    parts: list[Part[Any]] = [
        Part(f"{key}/{number}", source, span) for number, span in enumerate(spans)
    ]
    return Saved(summary, parts)
