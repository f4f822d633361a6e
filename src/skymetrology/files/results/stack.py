"""The variables of a whole field, gathered a few objects at a time. Their maps wait on disk, not in memory."""

import io
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import IO, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from skymetrology.files.output import Output, explained
from skymetrology.files.results.chunks import pack_map, unpack_map
from skymetrology.numeric import Array


class Stack:
    """All variables have the objects as their first dimension. ``blank`` holds one object, which stands for all
    that are not put.

    The maps go to nameless files in ``scratch``, which vanish however the program ends, or else stay in memory.
    """

    def __init__(
        self, blank: Mapping[str, xr.Variable], count: int, scratch: Output | None
    ) -> None:
        self._blank = blank
        self._values: dict[str, Any] = {
            name: (
                _Maps(one.values[0], count, scratch)
                if is_map(one)
                else np.repeat(_widened(one.values), count, 0)
            )
            for name, one in blank.items()
        }

    def put(self, objects: Sequence[int], variables: Mapping[str, xr.Variable]) -> None:
        for name, one in variables.items():
            for index, values in zip(objects, one.values, strict=True):
                self._values[name][index] = values

    def put_packed(self, name: str, index: int, read: Callable[[], bytes]) -> None:
        """Take one object's map from wherever it lies packed already. ``read`` fetches it when it is needed."""
        self._values[name].readers[index] = read

    def variables(self) -> dict[str, xr.Variable]:
        """A map is read when it is asked for, so select objects before taking `values`."""
        return {
            name: xr.Variable(one.dims, _wrapped(self._values[name]), one.attrs)
            for name, one in self._blank.items()
        }


def spooled(arrays: Iterable[Array], scratch: Output | None) -> Array:
    """Like `np.array`, but mapped from a nameless file in ``scratch``, so that it may be larger than the memory."""
    if not scratch:
        return np.array(list(arrays))
    with explained(scratch.folder):
        scratch.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=scratch.folder) as file:
            for one in arrays:
                file.write(one.tobytes())
            file.flush()
            return np.asarray(np.memmap(file, one.dtype, "r+")).reshape(-1, *one.shape)


def is_map(variable: xr.Variable | xr.DataArray) -> bool:
    """Whether it holds a map for each object, or for each of a receiver's frames."""
    return variable.dims[1:] == ("y", "x") or variable.dims == ("frame", "z", "x")


def packed_map(variable: xr.Variable, index: int) -> bytes:
    """Return one object's map as `pack_map` makes it. Those of a whole `Stack` are packed already."""
    lazy = variable._data
    if isinstance(lazy, indexing.LazilyIndexedArray) and isinstance(lazy.array, _Maps):
        is_in_order = all(
            isinstance(key, slice) and key.step in (None, 1) for key in lazy.key.tuple
        )
        if is_in_order and lazy.shape == lazy.array.shape:
            return lazy.array.chunk(index)
    return pack_map(variable[index].values)


def _widened(values: Array) -> Array:
    return (
        values.astype(object) if values.dtype.kind == "U" else values
    )  # or a longer text would be cut


def _wrapped(values: Any) -> Any:
    if isinstance(values, _Maps):
        return indexing.LazilyIndexedArray(values)
    return values.astype(str) if values.dtype == object else values


class _Maps(BackendArray):
    def __init__(self, blank: Array, count: int, scratch: Output | None) -> None:
        self.shape, self.dtype = (count, *blank.shape), blank.dtype
        self._blank, self._folder = blank, scratch.folder if scratch else None
        self._blank_chunk = pack_map(blank)
        self.readers: dict[int, Callable[[], bytes]] = {}  # of each object's packed map
        self._lock = threading.Lock()
        self._file: IO[bytes] = io.BytesIO()
        if self._folder:
            with explained(self._folder):
                self._folder.mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115 (it lives as long)
            weakref.finalize(self, self._file.close)

    def __setitem__(self, index: int, values: Array) -> None:
        rest = memoryview(pack_map(values.astype(self.dtype)))
        with self._lock, explained(self._folder):
            start = self._file.seek(0, io.SEEK_END)
            self.readers[index] = partial(_read_span, self._file, self._lock, start, len(rest))
            while rest:  # on a disk that fills up, a write falls short before it fails
                rest = rest[self._file.write(rest) :]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> Array:
        objects = np.arange(self.shape[0])[key[0]]
        maps = np.empty((objects.size, *self._blank[key[1:]].shape), self.dtype)
        for place, index in enumerate(np.ravel(objects)):
            maps[place] = self._one(int(index))[key[1:]]
        return maps.reshape(objects.shape + maps.shape[1:])

    def _one(self, index: int) -> Array:
        return (
            unpack_map(self.chunk(index), self._blank.shape, self.dtype)
            if index in self.readers
            else self._blank
        )

    def chunk(self, index: int) -> bytes:
        return self.readers[index]() if index in self.readers else self._blank_chunk


def _read_span(file: IO[bytes], lock: threading.Lock, start: int, size: int) -> bytes:
    with lock:
        file.seek(start)
        return file.read(size)
