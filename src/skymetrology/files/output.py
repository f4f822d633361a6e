"""Writing files whole, and tables and JSON in the one way that all results share."""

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

Columns = Mapping[str, Iterable[Any]]
ABANDONED_S = 3600
LONGEST_NAME = 200  # bytes; file systems take 255, and a suffix follows
_WINDOWS_DEVICE = r"(?:con|prn|aux|nul|com\d|lpt\d)"


@dataclass(frozen=True)
class Output:
    """A folder to write to. A reader sees each file either whole or not at all.

    It replaces whatever has the name, so it suits only caches and names that are known to be free. A command's output
    goes through `files.ownership.claimed`.
    """

    folder: Path

    def check(self) -> None:
        if self.folder.is_file():
            raise InputError(f"{self.folder} is a file. Give a folder for the output.")

    @contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """A scratch path that becomes ``name`` once the block has finished."""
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
        with self.file(name) as path:
            path.write_bytes(content.encode() if isinstance(content, str) else content)

    def write_json(self, name: str, content: Any) -> None:
        self.write(name, to_json(content) + "\n")

    def write_csv(self, name: str, columns: Columns) -> None:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(
            [_cell(value) for value in row] for row in zip(*columns.values(), strict=True)
        )
        self.write(name, text.getvalue())

    def remove_abandoned(self) -> None:
        """Delete the scratch files of runs that were killed. Those of a run that is still writing are young."""
        for path in self.folder.glob("." + "[0-9a-f]" * 32 + ".part"):
            with suppress(OSError):
                if time.time() - path.stat().st_mtime > ABANDONED_S:
                    path.unlink()


@contextmanager
def explained(target: Path | None) -> Iterator[None]:
    """Turns a failure to write into an error with a remedy."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise JobError(
            f"{target}: cannot be written ({cause}). Free some space or use another folder."
        ) from None


def rows_of(columns: Columns) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def to_json(content: Any, compact: bool = False) -> str:
    """Strict JSON: NaN becomes null, times ISO 8601."""
    return json.dumps(
        _plain(content), indent=None if compact else 1, ensure_ascii=False, allow_nan=False
    )


def file_names(ids: Sequence[str]) -> list[str]:
    """Users' ids made safe as parts of file names on any system, and distinct also where that ignores case."""
    unsafe = re.compile(rf"[^\w-]|^(?={_WINDOWS_DEVICE}$).", re.IGNORECASE)
    names = [unsafe.sub(lambda match: f"%{ord(match[0]):02X}", text) for text in ids]
    uses = Counter(name.casefold() for name in names)
    return [
        (
            name
            if uses[name.casefold()] == 1 and len(name.encode()) <= LONGEST_NAME
            else f"{name[: LONGEST_NAME // 5]}~{hashlib.sha256(text.encode()).hexdigest()[:16]}"
        )
        for name, text in zip(names, ids, strict=True)
    ]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, datetime):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> Any:
    value = _plain(value)
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value  # a spreadsheet would run it as a formula
    return f"{value:.12g}" if isinstance(value, float) else value
