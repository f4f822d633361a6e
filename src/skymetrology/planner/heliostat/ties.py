"""Tie legs: photos of a group from far apart, which stand in for a survey tied to GNSS.

One small pattern cannot tell a shift of the GNSS frame from a turn of the group. Once outlines join photos from far
apart into one block, the differences of their GNSS positions fix its turn, and the shift cancels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise, product

import numpy as np

from skymetrology.drone.plan import Run, Shot
from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.planner.patterns import aimed_shots
from skymetrology.planner.safety.airspace import Airspace
from skymetrology.planner.safety.failsafe import clear_heights
from skymetrology.planner.sorties.legs import Step
from skymetrology.planner.sorties.runs import Pace, run_between
from skymetrology.plant.frames import azimuth_elevation, direction
from skymetrology.plant.mirror import Field

PHOTOS_PER_LEG = 12
FILMED_PLACES = [
    0,
    1,
    10,
    11,
    10,
    1,
    0,
]  # the ends tell the most, and on the way back GNSS has drifted anew
SWEEP = 5.6 * direction(
    np.radians(35.0), 0.0
)  # metres, askew to the grid to which subtitles round their positions
SWEEP_PACE = Pace(2.0, 0.66, 1)  # three frames a second, each with another rounding error
LENGTHS = (1.6, 1.0)  # of the pattern's distance: 110 m at 70 m, or less where there is no room
LEAST_PARALLAX = 0.65  # of a leg's length that must lie across the line of sight
# One leg lies below the group's axis and one above it, by the first of these angles that leaves room.
LOW_TILTS, HIGH_TILTS = np.radians([-20.0, -15.0, -10.0, 0.0]), np.radians([35.0, 25.0, 15.0, 0.0])
SIGHT_ELEVATIONS = np.radians(
    [20.0, 85.0]
)  # lower, mirrors hide each other; higher, the aircraft spins to aim
WIDEST_VIEW = np.radians(
    60.0
)  # from the normals of most mirrors; flatter outlines are poorly measured
MOST_MIRRORS = 0.75  # the share of a group that counts as most
INTERVAL = timedelta(
    hours=2
)  # a base or a lens may change within a day, and this costs a few per cent of the flying
TIED_ENOUGH = 0.005  # metres; the legs find the frame's shift no better than this
TIED_FOR_NIGHT = (
    0.1  # metres; a larger shift moves the reflexes too far from where a dark photo is searched
)

_SWINGS, _HEADINGS = np.radians(list(product((0, -35, 35), range(0, 360, 30)))).T


def tie_interval(campaign: FlightCampaign) -> timedelta | None:
    """The time after one group's tie legs from which the next group gets some, or None for no legs."""
    choice = campaign.required_heliostat.pattern.tie_legs
    if choice == "auto":
        return INTERVAL if campaign.site.origin_uncertainty_m > TIED_ENOUGH else None
    return timedelta() if choice == "always" else None


def tie_legs(
    campaign: FlightCampaign, field: Field, pattern: Sequence[Shot], airspace: Airspace, here: Array
) -> tuple[list[Step], list[Step]]:
    """A low leg on the way from ``here`` to the pattern, and a high one on the way home. Either may find no room."""
    middle, first, last = field.origins.mean(0), pattern[0].position, pattern[-1].position
    axis = (first + last) / 2 - middle
    airspace = replace(
        airspace, return_height=next(clear_heights(airspace, np.array([first, last])), None)
    )

    def leg(tilts: Array, start: Array, end: Array) -> list[Step]:
        for size, tilt in product(LENGTHS, tilts):
            legs = _candidates(field, axis, tilt, size, airspace.ceiling - 1)
            for places in legs[
                np.argsort(length(legs[:, 0] - start) + length(end - legs[:, -1]), kind="stable")
            ]:
                shots = [
                    shot._replace(is_tie=True)
                    for shot in aimed_shots(places, middle, pattern[0].group)
                ]
                if not airspace.flight.is_video and airspace.allows(places):
                    return list(shots)
                if airspace.flight.is_video and airspace.allows(
                    _swept(places[FILMED_PLACES]).reshape(-1, 3)
                ):
                    return [
                        run for number in FILMED_PLACES for run in _sweeps(campaign, shots[number])
                    ]
        return []

    return leg(LOW_TILTS, here, first), leg(HIGH_TILTS, last, airspace.home)


def _swept(places: Array) -> Array:
    """The corners (..., 3, 3) of a sweep about each place."""
    return np.asarray(places[..., None, :] + np.outer((-0.5, 0.5, -0.5), SWEEP))


def _sweeps(campaign: FlightCampaign, aim: Shot) -> Iterator[Run]:
    """A subtitle's rounding averages out only on the move, and its lateness only there and back."""
    for start, end in pairwise(_swept(aim.position)):
        run = run_between(campaign, aim._replace(position=start), end, SWEEP_PACE)
        yield replace(
            run,
            pictures=tuple((second, shot._replace(is_tie=True)) for second, shot in run.pictures),
        )


def _candidates(field: Field, axis: Array, tilt: float, size: float, highest: float) -> Array:
    """Level legs (leg, photo, 3) from which the group is seen well, about ``tilt`` above its ``axis``."""
    middle, (azimuth, elevation) = field.origins.mean(0), azimuth_elevation(axis)
    outward, along = (
        direction(azimuth + _SWINGS, elevation + tilt),
        direction(azimuth + _HEADINGS, 0.0),
    )
    distance = np.minimum(length(axis), (highest - middle[2]) / outward[:, 2:])
    steps = size * length(axis) * np.linspace(-0.5, 0.5, PHOTOS_PER_LEG)
    offsets = (distance * outward)[:, None] + steps[:, None] * along[:, None]
    elevations = azimuth_elevation(offsets)[1]
    good = ((elevations > SIGHT_ELEVATIONS[0]) & (elevations < SIGHT_ELEVATIONS[1])).all(1)
    good &= length(np.cross(outward, along)) > LEAST_PARALLAX
    facing = dot(unit(middle + offsets[:, [0, -1], None] - field.origins), field.normals) > np.cos(
        WIDEST_VIEW
    )
    return np.asarray(middle + offsets[good & (facing.mean(2) >= MOST_MIRRORS).all(1)])
