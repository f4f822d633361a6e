"""A sortie's airborne waypoints in geographic terms. Every mission format is written from these, so all agree."""

import math
from typing import NamedTuple

import numpy as np

from skymetrology.drone.plan import Sortie
from skymetrology.plant.site import Site


class Stop(NamedTuple):
    latitude: float
    longitude: float
    height: float  # above home
    speed: float  # on the way to it
    yaw: float | None = None  # degrees in 0..360; given where a photo is taken
    pitch: float | None = None


def stops_of(sortie: Sortie, site: Site) -> list[Stop]:
    """From the top of the take-off to the top of the landing."""
    geodetic = site.to_geodetic(sortie.route)
    places = np.column_stack([geodetic[:, :2].round(7), (geodetic[:, 2] - geodetic[0, 2]).round(2)]).tolist()
    stops = []
    for waypoint, (latitude, longitude, height) in zip(sortie.waypoints[1:-1], places[1:-1], strict=True):
        shot = waypoint.shot
        angles = (round(math.degrees(shot.yaw), 1) % 360, round(math.degrees(shot.pitch), 1)) if shot else ()
        stops.append(Stop(latitude, longitude, height, waypoint.speed, *angles))
    return stops
