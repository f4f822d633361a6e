"""Gathering the variables of a whole field without holding its maps in memory.

An object is a trough module or a heliostat. A map has a grid of cells for each object, so a plant's
maps can be larger than the memory. They wait on disk, compressed, until they are asked for.
"""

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
    """The variables of ``count`` objects, which are filled in a few objects at a time.

    Every variable has the objects as its first dimension. ``blank`` holds the variables of one
    object, whose values stand for every object that is never put. The maps go to nameless files in
    the folder ``scratch``, which vanish however the program ends. Without it they stay in memory.
    """

    def __init__(
        self, blank: Mapping[str, xr.Variable], count: int, scratch: Output | None
    ) -> None:
        self._blank = blank
        self._values: dict[str, Any] = {}
        for name, variable in blank.items():
            if is_map(variable):
                self._values[name] = _PackedMaps(variable.values[0], count, scratch)
            else:
                self._values[name] = np.repeat(_with_free_length(variable.values), count, axis=0)

    def put(self, objects: Sequence[int], variables: Mapping[str, xr.Variable]) -> None:
        """Store the variables of some objects. ``objects`` gives their indices in the field."""
        for name, variable in variables.items():
            for index, values in zip(objects, variable.values, strict=True):
                self._values[name][index] = values

    def put_packed(self, name: str, index: int, read: Callable[[], bytes]) -> None:
        """Take an object's map that is packed elsewhere. ``read`` fetches it when it is needed."""
        self._values[name].readers[index] = read

    def variables(self) -> dict[str, xr.Variable]:
        """Return the whole field's variables.

        A map is unpacked when it is asked for, so select objects before taking its `values`.
        """
        return {
            name: xr.Variable(variable.dims, _for_xarray(self._values[name]), variable.attrs)
            for name, variable in self._blank.items()
        }


def spooled(arrays: Iterable[Array], scratch: Output | None) -> Array:
    """Stack arrays of one shape into an array that may be larger than the memory.

    It is mapped from a nameless file in the folder ``scratch``. Without that, it is in memory.
    """
    if not scratch:
        return np.array(list(arrays))
    with explained(scratch.folder):
        scratch.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=scratch.folder) as file:
            for array in arrays:
                file.write(array.tobytes())
            file.flush()
            # The last array gives the type and the shape of all. The mapping outlives the file.
            return np.asarray(np.memmap(file, array.dtype, "r+")).reshape(-1, *array.shape)


def is_map(variable: xr.Variable | xr.DataArray) -> bool:
    """Return whether a variable holds a map for each object, or for each frame of a receiver."""
    return variable.dims[1:] == ("y", "x") or variable.dims == ("frame", "z", "x")


def packed_map(variable: xr.Variable, index: int) -> bytes:
    """Return one object's map as `pack_map` compresses it.

    If the variable comes from a `Stack`, and has been neither cut nor reordered, the bytes that the
    stack holds are returned without unpacking and packing them again.
    """
    lazy = variable._data
    if isinstance(lazy, indexing.LazilyIndexedArray) and isinstance(lazy.array, _PackedMaps):
        is_in_order = all(
            isinstance(key, slice) and key.step in (None, 1) for key in lazy.key.tuple
        )
        if is_in_order and lazy.shape == lazy.array.shape:
            return lazy.array.chunk(index)
    return pack_map(variable[index].values)


def _with_free_length(values: Array) -> Array:
    """Return texts as Python objects, since an array of strings would cut longer ones short."""
    return values.astype(object) if values.dtype.kind == "U" else values


def _for_xarray(values: Any) -> Any:
    """Return a stack's values as a variable takes them: maps lazily, and texts as strings again."""
    if isinstance(values, _PackedMaps):
        return indexing.LazilyIndexedArray(values)
    return values.astype(str) if values.dtype == object else values


class _PackedMaps(BackendArray):
    """An array (object, row, column) for xarray, which keeps each object's map compressed.

    ``readers`` holds, by an object's index, the function that fetches its packed map. An object
    without one has the ``blank`` map.
    """

    def __init__(self, blank: Array, count: int, scratch: Output | None) -> None:
        self.shape = (count, *blank.shape)
        self.dtype = blank.dtype
        self.readers: dict[int, Callable[[], bytes]] = {}
        self._blank = blank
        self._blank_chunk = pack_map(blank)
        self._folder = scratch.folder if scratch else None
        self._lock = threading.Lock()
        self._file: IO[bytes] = io.BytesIO()
        if self._folder:
            with explained(self._folder):
                self._folder.mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            # The file stays open for as long as this array lives.
            weakref.finalize(self, self._file.close)

    def __setitem__(self, index: int, values: Array) -> None:
        """Pack one object's map, and append it to the file."""
        unwritten = memoryview(pack_map(values.astype(self.dtype)))
        with self._lock, explained(self._folder):
            start = self._file.seek(0, io.SEEK_END)
            self.readers[index] = partial(_read_span, self._file, self._lock, start, len(unwritten))
            while unwritten:  # on a disk that fills up, a write falls short before it fails
                written = self._file.write(unwritten)
                unwritten = unwritten[written:]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> Array:
        """Return the part of the array that a NumPy index selects, unpacking one map at a time."""
        objects = np.arange(self.shape[0])[key[0]]
        cells = key[1:]
        maps = np.empty((objects.size, *self._blank[cells].shape), self.dtype)
        for position, index in enumerate(np.ravel(objects)):
            maps[position] = self._unpacked(int(index))[cells]
        return maps.reshape(objects.shape + maps.shape[1:])

    def _unpacked(self, index: int) -> Array:
        if index not in self.readers:
            return self._blank
        return unpack_map(self.chunk(index), self._blank.shape, self.dtype)

    def chunk(self, index: int) -> bytes:
        """Return one object's map, still packed."""
        return self.readers[index]() if index in self.readers else self._blank_chunk


def _read_span(file: IO[bytes], lock: threading.Lock, start: int, size: int) -> bytes:
    """Read ``size`` bytes from the offset ``start`` of a file that several threads share."""
    with lock:
        file.seek(start)
        return file.read(size)
