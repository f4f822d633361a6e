"""A sortie's airborne waypoints in geographic terms. Every mission format is written from these, so all agree."""

import math
from typing import NamedTuple

import numpy as np

from skymetrology.drone.plan import Sortie, camera_switches
from skymetrology.plant.site import Site


class Stop(NamedTuple):
    latitude: float
    longitude: float
    height: float  # above home
    speed: float  # on the way to it
    yaw: float  # degrees in 0..360
    pitch: float
    hover: float | None  # seconds before the photo or the run; None at a mere corner
    ends_run: bool = False  # the camera stops here
    spacing: float | None = (
        None  # the camera starts here, for a run with these level metres between its pictures
    )

    @property
    def is_photo(self) -> bool:
        return self.hover is not None and self.spacing is None


def stops_of(sortie: Sortie, site: Site, is_video: bool) -> list[Stop]:
    """From the top of the take-off to the top of the landing.

    A corner has the aim of the next photo, so that the aircraft turns on the way; after the last, it keeps its aim.
    """
    geodetic = site.to_geodetic(sortie.route)
    places = np.column_stack(
        [geodetic[:, :2].round(7), (geodetic[:, 2] - geodetic[0, 2]).round(2)]
    ).tolist()
    stops, aim = [], sortie.photos[-1][1]
    switches = camera_switches([waypoint.run for waypoint in sortie.waypoints], is_video)
    for waypoint, place, (ends_run, run) in list(
        zip(sortie.waypoints, places, switches, strict=True)
    )[-2:0:-1]:
        aim = waypoint.aim or aim
        angles = round(math.degrees(aim.yaw) % 360, 1) % 360, math.degrees(aim.pitch)
        hover = waypoint.hover if waypoint.shot or run else None
        spacing = (
            round(run.spacing * math.dist(run.aim.position[:2], run.end[:2]) / run.length, 4)
            if run
            else None
        )
        stops.append(
            Stop(place[0], place[1], place[2], waypoint.speed, *angles, hover, ends_run, spacing)
        )
    return stops[::-1]
