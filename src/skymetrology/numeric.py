"""The array type, the compiler decorator and a few statistics that every layer uses."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Self, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A normal distribution's standard deviation over its median absolute deviation (MAD).
MAD_TO_SIGMA = 1.4826
Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function, **options: Any) -> Function:
    """Compile a function with numba, cached on disk and free of the GIL."""
    import numba

    from skymetrology.kernel_cache import keep_on_disk

    kernel = numba.njit(nogil=True, error_model="numpy", **options)(function)
    keep_on_disk(kernel)
    return cast(Function, kernel)


def compiled_inner(function: Function) -> Function:
    """Compile a function of an inner loop, which must allocate nothing and meet no NaN.

    It is inlined, with fast maths. It also does without reference counting, so that passing a tuple
    of arrays from call to call costs nothing.
    """
    return compiled(function, fastmath=True, _nrt=False, forceinline=True)


def length(vectors: Array) -> Array:
    """Return the Euclidean length of vectors that lie along the last axis."""
    return np.asarray(np.sqrt(dot(vectors, vectors)))


def dot(a: Array, b: Array) -> Array:
    """Return the scalar product along the last axis. The other axes broadcast."""
    return np.asarray(np.einsum("...i,...i->...", a, b))


def unit(vectors: Array) -> Array:
    """Return vectors that lie along the last axis, scaled to length 1."""
    return np.asarray(vectors / length(vectors)[..., None])


def finite_mean(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return the mean of the finite values. Where there are none it is NaN, with no warning."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(known, values, 0.0).sum(axis, dtype=float) / known.sum(axis))


def rms(values: Array) -> float:
    """Return the root mean square of the finite values, or NaN if there are none."""
    return float(np.sqrt(finite_mean(np.square(values))))


def robust_spread(values: Array) -> float:
    """Estimate the standard deviation about zero from the median absolute value.

    Outliers hardly move it. It is NaN if there are no values, or if any of them is NaN.
    """
    if not values.size:
        return float("nan")
    # numpy sorts several times as fast as it takes a median. NaN sorts last.
    ordered = np.sort(np.abs(values), axis=None)
    if np.isnan(ordered[-1]):
        return float("nan")
    lower_middle = ordered[(values.size - 1) // 2]
    upper_middle = ordered[values.size // 2]
    return MAD_TO_SIGMA * float(lower_middle + upper_middle) / 2


def by_label(labels: Array) -> list[Array]:
    """Group indices by their label: return an array of them for each label, in rising order."""
    if not len(labels):
        return []
    order = np.argsort(labels, kind="stable")
    label_changes = labels[order[1:]] != labels[order[:-1]]
    return np.split(order, np.flatnonzero(label_changes) + 1)


@dataclass(frozen=True)
class Rows:
    """The base of a dataclass that is a table: each field is an array with an entry per row.

    Indexing it with a mask, indices or a slice selects those rows in every field.
    """

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, keep: Array | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[keep] for column in fields(self)))

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        """Return one table with the rows of all these, in order."""
        columns = []
        for column in fields(cls):
            pieces = [getattr(part, column.name) for part in parts]
            columns.append(np.concatenate(pieces))
        return cls(*columns)
