"""Compressing one object's map exactly as `result.nc` stores it.

An object is a trough module or a heliostat, and a map is a grid of values over its mirror. In the
file, each map is one HDF5 chunk. Since the packing is done here and not by HDF5, it can run in
parallel, and its bytes go into the file as they are.
"""

import zlib

import numpy as np

from skymetrology.numeric import Array


def pack_map(values: Array) -> bytes:
    """Compress a map as HDF5's shuffle and gzip filters would.

    A map that is all NaN gives no bytes. It is not stored, and so reads back as NaN.
    """
    if np.isnan(values).all():
        return b""
    # Shuffling puts the first bytes of all values together, then the second ones, and so on.
    flat = np.ascontiguousarray(values).ravel()
    bytes_of_values = flat.view(np.uint8).reshape(-1, values.itemsize)
    shuffled = bytes_of_values.T.tobytes()
    # Measured values repeat no patterns, so it is enough to look for runs of one byte.
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    return packer.compress(shuffled) + packer.flush()


def unpack_map(chunk: bytes, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return the map of this shape and type that `pack_map` compressed."""
    if not chunk:
        return np.full(shape, np.nan, dtype)
    shuffled = np.frombuffer(zlib.decompress(chunk), np.uint8).reshape(dtype.itemsize, -1)
    bytes_of_values = np.stack(list(shuffled), axis=-1)
    return bytes_of_values.view(dtype).reshape(shape)


def rounded(values: Array, step: float) -> Array:
    """Round values to 32 bits, and to a ``step`` that must be a power of two.

    The bits below that step become zeros, which take no room once they are compressed.
    """
    steps = np.rint(values.astype(np.float32) * np.float32(1 / step))
    return np.asarray(steps * np.float32(step))
