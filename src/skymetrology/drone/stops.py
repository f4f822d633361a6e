"""A sortie's airborne waypoints in latitude and longitude, rounded as mission files hold them.

Every mission format is written from these stops, so that all formats describe the same flight.

A sortie is one battery's flight from its take-off point, home. A run is a straight leg along which
the camera takes pictures without stopping. A "mere corner" is a waypoint at which the camera
neither takes a photo nor starts for a run.
"""

import math
from typing import NamedTuple

import numpy as np

from skymetrology.drone.plan import Run, Sortie, camera_switches
from skymetrology.plant.site import Site


class Stop(NamedTuple):
    """A waypoint in the air, and what the camera does there."""

    latitude: float  # degrees, WGS 84
    longitude: float  # degrees, WGS 84
    height: float  # metres above home
    speed: float  # m/s on the way here
    yaw: float  # degrees clockwise from north, from 0 to 360
    pitch: float  # degrees up from the horizon
    hover: float | None  # seconds before the photo or the run; None at a mere corner
    ends_run: bool = False  # whether the camera stops here
    # If the camera starts here for a run: the horizontal distance between its pictures, in metres.
    spacing: float | None = None

    @property
    def is_photo(self) -> bool:
        """Whether a single photo is taken here."""
        return self.hover is not None and self.spacing is None


def stops_of(sortie: Sortie, site: Site, is_video: bool) -> list[Stop]:
    """Return a sortie's stops, from the top of the take-off to the top of the landing.

    A mere corner has the aim of the next photo, so that the aircraft turns on the way. After the
    last photo, the aircraft keeps that photo's aim.
    """
    geodetic = site.to_geodetic(sortie.route)
    heights = (geodetic[:, 2] - geodetic[0, 2]).round(2)
    places = np.column_stack([geodetic[:, :2].round(7), heights]).tolist()
    switches = camera_switches([waypoint.run for waypoint in sortie.waypoints], is_video)
    airborne = list(zip(sortie.waypoints, places, switches, strict=True))[1:-1]  # not home

    stops = []
    _, aim = sortie.photos[-1]
    # Going backward hands each photo's aim on to the corners before it.
    for waypoint, (latitude, longitude, height), (ends_run, next_run) in reversed(airborne):
        aim = waypoint.aim or aim
        stop = Stop(
            latitude=latitude,
            longitude=longitude,
            height=height,
            speed=waypoint.speed,
            yaw=round(math.degrees(aim.yaw) % 360, 1) % 360,  # rounding may give 360 again
            pitch=math.degrees(aim.pitch),
            hover=waypoint.hover if waypoint.shot or next_run else None,
            ends_run=ends_run,
            spacing=_horizontal_spacing(next_run) if next_run else None,
        )
        stops.append(stop)
    return stops[::-1]


def _horizontal_spacing(run: Run) -> float:
    """Return the metres over the ground between a run's pictures, which a trigger counts."""
    horizontal_length = math.dist(run.aim.position[:2], run.end[:2])
    return round(run.spacing * horizontal_length / run.length, 4)
