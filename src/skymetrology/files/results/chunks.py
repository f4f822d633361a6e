"""One object's map, packed as `result.nc` holds it, so that any worker can do the packing and nobody does it twice."""

import zlib

import numpy as np

from skymetrology.numeric import Array


def pack_map(values: Array) -> bytes:
    """Pack a map as HDF5's shuffle and gzip filters would. One that is all NaN is empty, and reads as NaN."""
    if np.isnan(values).all():
        return b""
    shuffled = (
        np.ascontiguousarray(values).ravel().view(np.uint8).reshape(-1, values.itemsize).T.tobytes()
    )
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # measured values repeat nothing but runs
    return packer.compress(shuffled) + packer.flush()


def unpack_map(chunk: bytes, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if not chunk:
        return np.full(shape, np.nan, dtype)
    shuffled = np.frombuffer(zlib.decompress(chunk), np.uint8).reshape(dtype.itemsize, -1)
    return np.stack(list(shuffled), -1).view(dtype).reshape(shape)


def rounded(values: Array, step: float) -> Array:
    """Round to 32 bits and to a step that is a power of two. The digits beyond it become zeros, which take no room."""
    return np.asarray(np.rint(values.astype(np.float32) * np.float32(1 / step)) * np.float32(step))
