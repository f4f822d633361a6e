"""What the readers of the different logs share."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.photos.metadata import GPS_AHEAD_OF_UTC
from skymetrology.files.photos.positions import LARGEST_GEOID
from skymetrology.numeric import Array

GPS_EPOCH = datetime(1980, 1, 6, tzinfo=UTC)
# Samples that lie more microseconds apart than this are not interpolated. Autopilots log their
# motion at least once a second, so data are missing there.
LONGEST_GAP = 1.1e6

# One exposure: its time in seconds, and the fields of `Photo` that the log gives for it.
Entry = tuple[float, dict[str, Any]]
Offset = tuple[float, float, float]  # forward, right and down, in metres
NO_OFFSET = (0.0, 0.0, 0.0)


class Fields(dict[str, Any]):
    """The fields of one kind of record. A missing one is blamed on the firmware, not on damage."""

    def __init__(self, path: Path, kind: str, fields: Mapping[str, Any]) -> None:
        super().__init__(fields)
        self._path = path
        self._kind = kind

    def __missing__(self, key: str) -> NoReturn:
        raise InputError(
            f"{self._path}: its {self._kind} records have no field {key}, so the firmware that"
            " wrote it is too old, or newer than this program knows. Update the older of the two,"
            " or give the photos' positions in a photo log."
        )


def antenna_offset(parameters: Mapping[str, float], patterns: Iterable[str]) -> Offset:
    """Return the antenna's place in the aircraft, as the autopilot's parameters give it.

    If they are set, the autopilot logs the position of the aircraft's origin, not the antenna's.
    ``patterns`` are the names that releases have used, with {} for the axis.
    """
    for pattern in patterns:
        forward, right, down = (float(parameters.get(pattern.format(axis), 0.0)) for axis in "XYZ")
        if forward or right or down:
            return forward, right, down
    return NO_OFFSET


def gps_seconds(week: float, seconds: float) -> float:
    """Convert a GPS week and the seconds within it to UTC, in seconds since 1970."""
    return (GPS_EPOCH + timedelta(weeks=week, seconds=seconds) - GPS_AHEAD_OF_UTC).timestamp()


def sampled(times: Array, values: Array, moment: float) -> Array | None:
    """Interpolate ``values`` (time, n) to a moment. Return None if the log has a gap there.

    ``times`` rise, and they and the ``moment`` are in microseconds.
    """
    after = int(np.searchsorted(times, moment))
    before = after if after < len(times) and times[after] == moment else after - 1
    if before < 0 or after == len(times) or times[after] - times[before] > LONGEST_GAP:
        return None
    share = (moment - float(times[before])) / max(float(times[after] - times[before]), 1.0)
    value: Array = (1 - share) * values[before] + share * values[after]
    return value if np.isfinite(value).all() else None


def geoid_height(samples: Array) -> float | None:
    """Return the height of sea level above the ellipsoid from a receiver's reports of it.

    A receiver that does not know it reports 0 or nonsense. If all reports are such, return None.
    """
    known = samples[(samples != 0) & (np.abs(samples) < LARGEST_GEOID)]
    return float(np.median(known)) if len(known) else None


def autopilot_fix(
    place: tuple[float, float, float],
    geoid: float | None,
    above_home: float | None,
    home: tuple[float, float] | None,
    velocity: Array | None,
) -> dict[str, Any]:
    """Return the fields of `Photo` for a position that an autopilot logged.

    ``place`` is latitude, longitude and the height above sea level. ``geoid`` is the height of sea
    level above the ellipsoid, and ``velocity`` is north, east and down in m/s. None is unknown.
    """
    latitude, longitude, above_sea = place
    fields = {
        "latitude_deg": latitude,
        "longitude_deg": longitude,
        "height_m": above_sea + (geoid or 0.0),
        "ellipsoidal": geoid is not None,
        "relative_height_m": above_home,
        "home_deg": home,
        "rtk": None,
        "position_from_log": True,
        "position_uncertainty_m": None,
        "height_uncertainty_m": None,
    }
    if velocity is None:
        return fields
    north, east, down = velocity.tolist()
    return fields | {"velocity_m_s": (east, north, -down)}
