"""Litchi's waypoint CSV."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pymap3d

from skymetrology.drone.plan import CORNER_HOLD
from skymetrology.drone.stops import Stop
from skymetrology.files.sections.common import FlightSection
from skymetrology.numeric import Array, length

MOST_WAYPOINTS, ACTIONS = 99, 15
# In metres. Litchi takes 1,999 m and 30 km, and may measure them on another figure of the Earth.
LONGEST_LEG, LONGEST_MISSION = 1980.0, 29_700.0
_STAY, _TILT = 0, 5
_PHOTO, _START_VIDEO, _STOP_VIDEO, _NO_ACTION = "1,0", "2,0", "3,0", "-1,0"
_HEADER = [
    *("latitude", "longitude", "altitude(m)", "heading(deg)"),
    *("curvesize(m)", "rotationdir", "gimbalmode", "gimbalpitchangle"),
    *(f"action{part}{number}" for number in range(1, ACTIONS + 1) for part in ("type", "param")),
    *(
        "altitudemode",
        "speed(m/s)",
        "poi_latitude",
        "poi_longitude",
        "poi_altitude(m)",
        "poi_altitudemode",
    ),
    *("photo_timeinterval", "photo_distinterval"),
]


def litchi_parts(stops: Sequence[Stop], flight: FlightSection) -> list[str]:
    """One text per part. Each later part starts, without an action, where the one before it ends."""
    stops = _with_short_legs(stops)
    legs = _leg_lengths(stops)
    parts, first = [], 0
    while first < len(legs):
        flown = legs[first : first + MOST_WAYPOINTS - 1].cumsum()
        last = first + int((flown <= LONGEST_MISSION).sum())
        rows = [
            _row(stops, number, flight, is_first=number == first)
            for number in range(first, last + 1)
        ]
        parts.append("\n".join([",".join(_HEADER), *rows]) + "\n")
        first = last
    return parts


def _row(stops: Sequence[Stop], number: int, flight: FlightSection, is_first: bool) -> str:
    stop = stops[number]
    actions = [] if is_first else _actions(stop, flight)
    actions += [_NO_ACTION] * (ACTIONS - len(actions))
    interval = (
        -1 if flight.is_video or stop.spacing is None else stop.spacing
    )  # up to the next waypoint
    onward = stops[min(number + 1, len(stops) - 1)].speed
    return (
        f"{stop.latitude:.7f},{stop.longitude:.7f},{stop.height},{stop.yaw},0.2,0,0,0,"
        f"{','.join(actions)},0,{onward},0,0,0,0,-1,{interval}"
    )


def _leg_lengths(stops: Sequence[Stop]) -> Array:
    latitudes, longitudes, heights = np.array(
        [(stop.latitude, stop.longitude, stop.height) for stop in stops]
    ).T
    places = np.column_stack(pymap3d.geodetic2ecef(latitudes, longitudes, heights))
    return length(np.diff(places, axis=0))


def _with_short_legs(stops: Sequence[Stop]) -> list[Stop]:
    """Return the stops, with mere corners evenly along each leg that is too long. A trigger goes on through them."""
    pieces = np.ceil(_leg_lengths(stops) / LONGEST_LEG).astype(int).tolist()
    divided = [stops[0]]
    for (start, end), count in zip(pairwise(stops), pieces, strict=True):
        for number in range(1, count):
            share = number / count
            eastward = math.remainder(end.longitude - start.longitude, 360)
            corner = end._replace(
                latitude=start.latitude + share * (end.latitude - start.latitude),
                longitude=math.remainder(start.longitude + share * eastward, 360),
                height=round(start.height + share * (end.height - start.height), 2),
                hover=None,
                ends_run=False,
                spacing=start.spacing,
            )
            divided.append(corner)
        divided.append(end)
    return divided


def _actions(stop: Stop, flight: FlightSection) -> list[str]:
    if stop.hover is None:
        return [_STOP_VIDEO] * (stop.ends_run and flight.is_video)
    hold = f"{_STAY},{round(1e3 * (flight.hold_after_photo if stop.is_photo else CORNER_HOLD))}"
    camera = _START_VIDEO if flight.is_video else _PHOTO
    return [f"{_TILT},{round(stop.pitch)}", f"{_STAY},{round(1e3 * stop.hover)}", camera, hold]
