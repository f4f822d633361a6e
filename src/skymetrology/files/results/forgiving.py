"""A file for HDF5 to write to. That library crashes the whole program if a write fails, as on a full disk."""

import io
from pathlib import Path
from typing import Any


class ForgivingFile(io.FileIO):
    """Holds what cannot be written in memory, and raises the error only on closing. Stop soon once `failure` is set."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, content = self.tell(), bytes(data)
        try:
            while not self.failure and (done := self.tell() - start) < len(content):
                super().write(content[done:])
        except OSError as error:
            self.failure = error
        if self.failure:
            self._unwritten.append((start, content))
        self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start, target = self.tell(), memoryview(buffer)
        count = super().readinto(target) or 0
        for place, content in self._unwritten:
            if (low := max(place, start)) < (
                high := min(place + len(content), start + len(target))
            ):
                target[low - start : high - start] = content[low - place : high - place]
                count = max(count, high - start)
        return count

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def close(self) -> None:
        super().close()
        if failure := self.failure:
            self.failure = None
            raise failure
