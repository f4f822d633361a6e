"""What an aircraft wrote beside a video's frames, in its subtitles or in its metadata track."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.metadata import LEAST_ZOOM
from skymetrology.files.videos.telemetry import LEAST_SAMPLES, Telemetry
from skymetrology.numeric import Array

# A receiver renews its position less often than frames come, at the latest after this many seconds.
# A position that stands for longer was renewed to the same value.
SLOWEST_RENEWAL = 0.2
# The seconds between renewals, where the records are too sparse to show them.
USUAL_RENEWAL = 0.1
# The seconds by which two subtitles' times may be off, since they are whole milliseconds.
STAMP_ROUNDING = 0.002
# The finest step of a coordinate, in degrees. It is a tenth of a millimetre.
FINEST_DIGIT = 1e-9
# The coarsest step of a height, in metres. Heights in whole metres just show a steady flight.
COARSEST_HEIGHT_DIGIT = 0.1


@dataclass(frozen=True)
class Records:
    """One row for each subtitle or sample. Values are named as in `Photo`, and NaN if absent."""

    times: Array  # in seconds from the first frame; they never fall
    places: Array  # (row, 2): latitude and longitude
    heights: Mapping[str, Array]  # only the kinds that the aircraft records
    series: Mapping[str, Array]  # angles and the camera's settings
    constants: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def is_fixed(self) -> Array:
        """Whether each row has a position. Zeros stand for no fix."""
        is_on_earth = (np.abs(self.places) <= (90, 180)).all(1)
        return np.asarray(is_on_earth & self.places.any(1))

    @cached_property
    def usable_rows(self) -> Array:
        """The indices of the rows that have a position, all heights and a new time."""
        is_usable = self.is_fixed & (np.diff(self.times, prepend=-np.inf) > 0)
        for heights in self.heights.values():
            is_usable &= np.isfinite(heights)
        return np.flatnonzero(is_usable)

    @cached_property
    def coordinate_step(self) -> float:
        """The step in degrees to which the latitudes and longitudes are rounded."""
        return _last_digit(self.places[self.usable_rows])

    def lack(self, source: str) -> str | None:
        """Say why the records give no path, if so. ``source`` names where they were found."""
        if not self.is_fixed.any():
            return (
                f"the aircraft had no position to write into {source}. Wait for a GNSS fix before"
                " filming"
            )
        if not self.heights:
            return (
                f"this model records no height: {source} has only latitude and longitude. Film with"
                " another aircraft, or take photos"
            )
        if len(self.usable_rows) < LEAST_SAMPLES:
            return (
                f"{source} has fewer than {LEAST_SAMPLES} positions, which give no path. Film for"
                " longer"
            )
        return None

    def telemetry(self) -> Telemetry:
        """Return the rows with a new position as `Telemetry`. Call it only if `lack` is None."""
        rows = self.usable_rows
        first_height = next(iter(self.heights.values()))
        places = np.column_stack([self.places, first_height])
        renewed, times, time_sigma = _renewals(self.times[rows], places[rows])
        rows = rows[renewed]
        places = places[rows]
        height_step = min(_last_digit(places[:, 2]), COARSEST_HEIGHT_DIGIT)
        # The path has only the first kind of height. Each kind is that plus a constant.
        offsets = {
            key: float(np.median(values[rows] - places[:, 2]))
            for key, values in self.heights.items()
        }
        return Telemetry(
            times=times,
            places=places,
            height_keys=offsets,
            rounding=np.array([self.coordinate_step, self.coordinate_step, height_step]),
            timing=time_sigma,
            series={key: (times, values[rows]) for key, values in self.series.items()},
            constants=self.constants,
        )


def check_unzoomed(digital_zooms: Array) -> None:
    """Refuse a video that was cropped and enlarged. NaN and 0 stand for no zoom, like 1."""
    if (digital_zooms > LEAST_ZOOM).any():
        raise UnusablePhotoError(
            "the digital zoom was on, so [camera] does not describe it. Film again at 1×"
        )


def _last_digit(values: Array) -> float:
    """Return the coarsest step that all are multiples of, since some models pad with zeros."""
    for decimals in range(9):
        if np.allclose(values.round(decimals), values, rtol=0, atol=1e-11):
            return 10.0**-decimals
    return FINEST_DIGIT


def _renewals(starts: Array, places: Array) -> tuple[Array, Array, float]:
    """Find the rows in which the position is new, since each is repeated for several frames.

    ``starts`` are the rows' times in seconds. Return the indices of those rows, the times at which
    their positions were renewed, and the standard deviation of those times.
    """
    rows = np.arange(len(starts))
    step = float(np.median(np.diff(starts)))
    # The first row does not count as a change, since its position is of unknown age.
    changes = np.flatnonzero(np.diff(places, axis=0).any(1)) + 1
    if step > SLOWEST_RENEWAL / 2 or len(changes) < LEAST_SAMPLES:
        # The renewals cannot be seen, so all rows are kept. A position's age is spread evenly over
        # some span, and so has a standard deviation of that span / √12.
        return rows, starts, min(step, USUAL_RENEWAL) / np.sqrt(12)

    # Keep the rows that change. A hovering aircraft's position is renewed without changing, so
    # there keep one row in each period of renewal.
    changed_at = starts[changes]
    period = min(float(np.median(np.diff(changed_at))), SLOWEST_RENEWAL)
    next_change = np.searchsorted(changes, rows, "right")
    rows_since_change = rows - changes[np.maximum(next_change - 1, 0)]
    seconds_to_change = np.append(changed_at, starts[-1])[next_change] - starts
    is_hovering = seconds_to_change > SLOWEST_RENEWAL
    rows_per_period = max(round(period / step), 1)
    is_due = rows_since_change % rows_per_period == 0
    rows = np.flatnonzero((rows_since_change == 0) | (is_due & is_hovering))
    times = starts[rows]

    # A new position is written only with the next frame, and so waits for up to one step. Suppose
    # that the receiver renews it a whole number of times a second. Each change's wait is then, but
    # for a constant, its time less that of the receiver's tick.
    tick = 1 / round(1 / period)
    ticks_between = np.round(np.diff(changed_at, prepend=changed_at[0]) / tick)
    waits = changed_at - tick * np.cumsum(ticks_between)
    # If the waits span about one step, that was right, and their variation is taken off the times.
    if step / 2 < np.ptp(waits) < step + STAMP_ROUNDING:
        uneven_waits = waits - (waits.min() + waits.max()) / 2
        return rows, times - np.interp(times, changed_at, uneven_waits), STAMP_ROUNDING
    return rows, times, step / np.sqrt(12)
