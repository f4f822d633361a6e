"""Writing files so that nobody sees half of one, and the CSV and JSON that all results share."""

import csv
import hashlib
import io
import json
import math
import re
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from skymetrology.errors import InputError, JobError

# A table to write: each column's values by its heading.
Columns = Mapping[str, Iterable[Any]]
# A scratch file that has not changed for this many seconds belongs to a run that was killed.
ABANDONED_S = 3600
# File systems take names of 255 bytes. An id may use this many, which leaves room for a suffix.
LONGEST_NAME = 200
# A name that must be shortened keeps this many characters, of up to four bytes each.
_KEPT_CHARACTERS = 40
# Anything but letters, digits, _ and - is unsafe in a file's name. The first letter of a name that
# Windows reserves, such as "con" or "lpt1", matches too, since escaping it makes the name usable.
_UNSAFE = re.compile(r"[^\w-]|^(?=(?:con|prn|aux|nul|com\d|lpt\d)$).", re.IGNORECASE)


@dataclass(frozen=True)
class Output:
    """A folder to write to. A reader sees each file either whole or not at all.

    It replaces any file of the same name, so it suits only caches and names that are known to be
    free. A command's output goes through `files.ownership.claimed`, which protects others' files.
    """

    folder: Path

    def check(self) -> None:
        """Refuse a folder's path that names a file."""
        if self.folder.is_file():
            raise InputError(f"{self.folder} is a file. Give a folder for the output.")

    @contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """Yield a scratch path to write to, and rename it to ``name`` if the block succeeds."""
        target = self.folder / name
        scratch = target.with_name(f".{uuid.uuid4().hex}.part")
        with explained(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                yield scratch
                scratch.replace(target)
            finally:
                scratch.unlink(missing_ok=True)

    def write(self, name: str, content: str | bytes) -> None:
        """Write a file of bytes, or of text in UTF-8."""
        with self.file(name) as path:
            path.write_bytes(content.encode() if isinstance(content, str) else content)

    def write_json(self, name: str, content: Any) -> None:
        """Write a JSON file, converting the values as `to_json` does."""
        self.write(name, to_json(content) + "\n")

    def write_csv(self, name: str, columns: Columns) -> None:
        """Write a CSV file with a header. NaN and None become empty cells."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        rows = zip(*columns.values(), strict=True)
        writer.writerows(map(_csv_cell, row) for row in rows)
        self.write(name, text.getvalue())

    def remove_abandoned(self) -> None:
        """Delete the scratch files of killed runs, but not the young ones of a run at work."""
        # `file` names each scratch file with the 32 hexadecimal digits of a UUID.
        for path in self.folder.glob("." + "[0-9a-f]" * 32 + ".part"):
            with suppress(OSError):
                if time.time() - path.stat().st_mtime > ABANDONED_S:
                    path.unlink()


@contextmanager
def explained(target: Path | None) -> Iterator[None]:
    """Turn a failure to write ``target`` within the block into a `JobError` with a remedy."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise JobError(
            f"{target}: cannot be written ({cause}). Free some space or use another folder."
        ) from None


def rows_of(columns: Columns) -> list[dict[str, Any]]:
    """Return a table's rows, each as its values by heading."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def to_json(content: Any, compact: bool = False) -> str:
    """Return strict JSON, in which arrays are lists, NaN is null, and times are in ISO 8601."""
    return json.dumps(
        _plain(content), indent=None if compact else 1, ensure_ascii=False, allow_nan=False
    )


def file_names(ids: Sequence[str]) -> list[str]:
    """Return, for each id, a part of a file name that is safe on any system.

    Unsafe characters are written as % and their code. A name that is too long, or that differs from
    another only in case, is shortened and gets a hash of its id.
    """
    escaped = [_UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", text) for text in ids]
    uses = Counter(name.casefold() for name in escaped)
    names = []
    for name, text in zip(escaped, ids, strict=True):
        if uses[name.casefold()] == 1 and len(name.encode()) <= LONGEST_NAME:
            names.append(name)
        else:
            digest = hashlib.sha256(text.encode()).hexdigest()[:16]
            names.append(f"{name[:_KEPT_CHARACTERS]}~{digest}")
    return names


def _plain(value: Any) -> Any:
    """Return a value, and all that it holds, in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, datetime):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _csv_cell(value: Any) -> Any:
    """Return a value as it is written into a CSV file."""
    value = _plain(value)
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value  # a spreadsheet would run it as a formula
    return f"{value:.12g}" if isinstance(value, float) else value
