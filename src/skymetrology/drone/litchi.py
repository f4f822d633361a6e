"""The waypoint CSV of Litchi, an app that flies missions on DJI's consumer drones.

A sortie is one battery's flight, and a stop is one of its waypoints in the air. A run is a straight
leg along which the camera films, or takes photos at even distances.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pymap3d

from skymetrology.drone.plan import CORNER_HOLD
from skymetrology.drone.stops import Stop
from skymetrology.files.sections.common import FlightSection
from skymetrology.numeric import Array, length

# Litchi takes this many waypoints in a mission, and every row has room for this many actions.
MOST_WAYPOINTS = 99
ACTIONS = 15
# In metres. Litchi takes 1,999 m and 30 km, and may measure them on another figure of the Earth.
LONGEST_LEG = 1980.0
LONGEST_MISSION = 29_700.0

# An action is a type and a parameter. To stay takes milliseconds, and to tilt takes degrees.
_STAY = 0
_TILT = 5
_PHOTO = "1,0"
_START_VIDEO = "2,0"
_STOP_VIDEO = "3,0"
_NO_ACTION = "-1,0"
_NO_INTERVAL = -1

_HEADER = [
    "latitude",
    "longitude",
    "altitude(m)",
    "heading(deg)",
    "curvesize(m)",
    "rotationdir",
    "gimbalmode",
    "gimbalpitchangle",
    *(f"action{part}{number}" for number in range(1, ACTIONS + 1) for part in ("type", "param")),
    "altitudemode",
    "speed(m/s)",
    "poi_latitude",
    "poi_longitude",
    "poi_altitude(m)",
    "poi_altitudemode",
    "photo_timeinterval",
    "photo_distinterval",
]


def litchi_parts(stops: Sequence[Stop], flight: FlightSection) -> list[str]:
    """Return a sortie as CSV texts, in as many parts as Litchi's limits require.

    Each later part starts at the waypoint where the one before it ends, without repeating its
    actions.
    """
    stops = _with_short_legs(stops)
    legs = _leg_lengths(stops)
    parts = []
    first = 0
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
    """Return the row of the stop with this number, with the columns of `_HEADER`."""
    stop = stops[number]
    actions = [] if is_first else _actions(stop, flight)
    actions += [_NO_ACTION] * (ACTIONS - len(actions))
    # Litchi applies a row's speed and photo interval to the leg that leaves the waypoint.
    interval = _NO_INTERVAL if flight.is_video or stop.spacing is None else stop.spacing
    onward_speed = stops[min(number + 1, len(stops) - 1)].speed
    # After the heading come a curve of 0.2 m, and zeros for the sense of rotation and the gimbal,
    # which the actions tilt instead. The zero before the speed counts heights from the take-off
    # point. The zeros after it leave out the point of interest.
    return (
        f"{stop.latitude:.7f},{stop.longitude:.7f},{stop.height},{stop.yaw},0.2,0,0,0,"
        f"{','.join(actions)},0,{onward_speed},0,0,0,0,{_NO_INTERVAL},{interval}"
    )


def _leg_lengths(stops: Sequence[Stop]) -> Array:
    """Return the distance in metres from each stop to the next."""
    geodetic = np.array([(stop.latitude, stop.longitude, stop.height) for stop in stops])
    latitudes, longitudes, heights = geodetic.T
    places = np.column_stack(pymap3d.geodetic2ecef(latitudes, longitudes, heights))
    return length(np.diff(places, axis=0))


def _with_short_legs(stops: Sequence[Stop]) -> list[Stop]:
    """Return the stops, with extra corners spread evenly along each leg that is too long.

    The camera does nothing at such a corner, except that a distance trigger goes on through it.
    """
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
    """Return a stop's actions: tilt the gimbal, let it settle, start the camera, and hold."""
    if stop.hover is None:  # no photo is taken here, and no run starts
        return [_STOP_VIDEO] if stop.ends_run and flight.is_video else []
    hold_seconds = flight.hold_after_photo if stop.is_photo else CORNER_HOLD
    return [
        f"{_TILT},{round(stop.pitch)}",
        f"{_STAY},{round(1e3 * stop.hover)}",
        _START_VIDEO if flight.is_video else _PHOTO,
        f"{_STAY},{round(1e3 * hold_seconds)}",
    ]
