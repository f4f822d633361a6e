"""A file for HDF5 to write to, since that library crashes the program if a write fails."""

import io
from pathlib import Path
from typing import Any


class ForgivingFile(io.FileIO):
    """A file that hides a failure to write, as on a full disk, and raises it only on closing.

    After a failure, whatever is written is kept in memory, so that HDF5 can read it back and finish
    in good order. The caller should therefore stop writing soon once ``failure`` is set.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        # Each piece that did not reach the disk, with its offset in the file.
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        """Write all the bytes, or else keep them in memory. Either way, report them as written."""
        start = self.tell()
        content = bytes(data)
        written = 0
        try:
            while not self.failure and written < len(content):
                super().write(content[written:])
                written = self.tell() - start
        except OSError as error:
            self.failure = error
        if self.failure:
            self._unwritten.append((start, content))
        self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        """Read from the disk, and lay the pieces that are kept in memory over the result."""
        start = self.tell()
        target = memoryview(buffer)
        count = super().readinto(target) or 0
        for offset, content in self._unwritten:
            # The piece and the wanted range overlap between these offsets in the file.
            low = max(offset, start)
            high = min(offset + len(content), start + len(target))
            if low < high:
                target[low - start : high - start] = content[low - offset : high - offset]
                count = max(count, high - start)
        return count

    def truncate(self, size: int | None = None) -> int:
        """Set the file's size, and keep any failure for later."""
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def close(self) -> None:
        """Close the file, and raise the failure if there was one."""
        super().close()
        failure = self.failure
        if failure:
            self.failure = None  # so that closing again does not raise again
            raise failure
