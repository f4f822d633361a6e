"""The array type, the compiler decorator and a few statistics that every layer uses."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Self, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
MAD_TO_SIGMA = 1.4826  # a normal distribution's standard deviation over its median absolute value
Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function, **options: Any) -> Function:
    """Compile with numba, cached on disk and free of the GIL."""
    import numba

    from skymetrology.kernel_cache import keep_on_disk

    keep_on_disk(kernel := numba.njit(nogil=True, error_model="numpy", **options)(function))
    return cast(Function, kernel)


def compiled_inner(function: Function) -> Function:
    """As `compiled`, for inner loops that allocate nothing and meet no NaN.

    Without reference counting, passing a tuple of arrays from call to call is free.
    """
    return compiled(function, fastmath=True, _nrt=False, forceinline=True)


def length(vectors: Array) -> Array:
    """Euclidean length along the last axis."""
    return np.asarray(np.sqrt(dot(vectors, vectors)))


def dot(a: Array, b: Array) -> Array:
    """Scalar product along the last axis; the other axes broadcast."""
    return np.asarray(np.einsum("...i,...i->...", a, b))


def unit(vectors: Array) -> Array:
    """The vectors along the last axis, scaled to length 1."""
    return np.asarray(vectors / length(vectors)[..., None])


def finite_mean(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Mean of the finite values; NaN, without a warning, where there are none."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(known, values, 0.0).sum(axis, dtype=float) / known.sum(axis))


def rms(values: Array) -> float:
    """Root mean square of the finite values; NaN if there are none."""
    return float(np.sqrt(finite_mean(np.square(values))))


def robust_spread(values: Array) -> float:
    """Standard deviation about zero from the median absolute value, which outliers hardly move."""
    if not values.size:
        return float("nan")
    ordered = np.sort(
        np.abs(values), axis=None
    )  # numpy sorts several times as fast as it takes a median
    if np.isnan(ordered[-1]):
        return float("nan")
    return MAD_TO_SIGMA * float(ordered[(values.size - 1) // 2] + ordered[values.size // 2]) / 2


def by_label(labels: Array) -> list[Array]:
    """For each distinct label in rising order, the indices that carry it."""
    order = np.argsort(labels, kind="stable")
    return (
        np.split(order, np.flatnonzero(labels[order[1:]] != labels[order[:-1]]) + 1)
        if len(labels)
        else []
    )


@dataclass(frozen=True)
class Rows:
    """A table: each field is an array with one entry for each row."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, keep: Array | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[keep] for column in fields(self)))

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        return cls(
            *(
                np.concatenate([getattr(part, column.name) for part in parts])
                for column in fields(cls)
            )
        )
