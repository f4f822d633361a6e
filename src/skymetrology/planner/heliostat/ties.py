"""Tie legs: photos of a group from far apart, which stand in for a survey tied to GNSS.

One small pattern cannot tell a shift of the GNSS frame from a turn of the group. Once outlines join
photos from far apart into one block, the differences of their GNSS positions fix its turn, and the
shift cancels.

A group is a set of heliostats that face one point in the air, and its pattern is the photos round
that point. Outlines are the mirrors' edges in the photos, and a block is a set of photos that are
adjusted together. DJI writes a video's positions into its subtitles, rounded and a little late.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise, product

import numpy as np

from skymetrology.drone.plan import Run, Shot
from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.planner.heliostat.meeting import BELOW_CEILING
from skymetrology.planner.patterns import aimed_shots
from skymetrology.planner.safety.airspace import Airspace
from skymetrology.planner.safety.failsafe import clear_heights
from skymetrology.planner.sorties.legs import Step
from skymetrology.planner.sorties.runs import Pace, run_between
from skymetrology.plant.frames import azimuth_elevation, direction
from skymetrology.plant.mirror import Field

PHOTOS_PER_LEG = 12
# The indices, among those photos' places, at which a video is taken instead, in the order of
# flight. The ends tell the most, and on the way back GNSS has drifted anew.
FILMED_PLACES = [0, 1, 10, 11, 10, 1, 0]
# At each, the drone flies this far in metres and back, askew to the grid to which subtitles round
# their positions.
SWEEP = 5.6 * direction(np.radians(35.0), 0.0)
# That gives three frames a second, each with another rounding error.
SWEEP_PACE = Pace(speed=2.0, spacing=0.66, repeats=1)
# A leg's length in distances of the pattern: 110 m at 70 m, or less where there is no room.
LENGTHS = (1.6, 1.0)
# The share of a leg's length that must lie across the line of sight.
LEAST_PARALLAX = 0.65
# One leg lies below the group's axis and one above it, by the first of these angles that has room.
LOW_TILTS = np.radians([-20.0, -15.0, -10.0, 0.0])
HIGH_TILTS = np.radians([35.0, 25.0, 15.0, 0.0])
# The elevations of a leg from the group. Lower, mirrors hide each other; higher, the aircraft spins
# to aim.
SIGHT_ELEVATIONS = np.radians([20.0, 85.0])
# This share of the mirrors must be seen within this angle of their normals. Flatter outlines are
# poorly measured.
MOST_MIRRORS = 0.75
WIDEST_VIEW = np.radians(60.0)
# The usual time between tie legs. A base station or a lens may change within a day, and this costs
# a few per cent of the flying.
INTERVAL = timedelta(hours=2)
# Metres. A layout whose shift against GNSS is known so well needs no legs, which find it no better.
TIED_ENOUGH = 0.005
# Metres. A larger shift moves the LEDs' images too far from where a dark photo is searched.
TIED_FOR_NIGHT = 0.1

# The legs that are tried: their middle's swing from the group's axis, and their heading from it.
_SWINGS, _HEADINGS = np.radians(list(product((0, -35, 35), range(0, 360, 30)))).T


def tie_interval(campaign: FlightCampaign) -> timedelta | None:
    """Return the time after one group's tie legs until another gets some, or None for no legs.

    With a time of zero, every group gets them.
    """
    choice = campaign.required_heliostat.pattern.tie_legs
    if choice == "auto":
        return INTERVAL if campaign.site.origin_uncertainty_m > TIED_ENOUGH else None
    return timedelta() if choice == "always" else None


def tie_legs(
    campaign: FlightCampaign, field: Field, pattern: Sequence[Shot], airspace: Airspace, here: Array
) -> tuple[list[Step], list[Step]]:
    """Return a low leg on the way from ``here`` to a pattern, and a high one on the way home.

    ``field`` holds the group's heliostats as commanded. A leg that finds no room is empty.
    """
    middle = field.origins.mean(0)
    first, last = pattern[0].position, pattern[-1].position
    axis = (first + last) / 2 - middle
    return_height = next(clear_heights(airspace, np.array([first, last])), None)
    airspace = replace(airspace, return_height=return_height)

    def best_leg(tilts: Array, start: Array, end: Array) -> list[Step]:
        """Return the first safe leg: long before short, then by tilt, then by its detour."""
        for size, tilt in product(LENGTHS, tilts):
            legs = _candidates(field, axis, tilt, size, airspace.ceiling - BELOW_CEILING)
            detours = length(legs[:, 0] - start) + length(end - legs[:, -1])
            for places in legs[np.argsort(detours, kind="stable")]:
                if _is_allowed(airspace, places):
                    return _steps(campaign, aimed_shots(places, middle, pattern[0].group))
        return []

    return best_leg(LOW_TILTS, here, first), best_leg(HIGH_TILTS, last, airspace.home)


def _is_allowed(airspace: Airspace, places: Array) -> bool:
    """Return whether a tie leg through these places (photo, 3) breaks no limit as it is flown."""
    if airspace.flight.is_video:
        places = _swept(places[FILMED_PLACES]).reshape(-1, 3)
    return airspace.allows(places)


def _steps(campaign: FlightCampaign, aims: Sequence[Shot]) -> list[Step]:
    """Return the steps of a tie leg: a photo with each aim, or on video sweeps about a few."""
    shots = [aim._replace(is_tie=True) for aim in aims]
    if not campaign.required_flight.is_video:
        return list(shots)
    return [run for number in FILMED_PLACES for run in _sweeps(campaign, shots[number])]


def _swept(places: Array) -> Array:
    """Return the corners (..., 3, 3) of a short sweep there and back about each place (..., 3)."""
    return np.asarray(places[..., None, :] + np.outer((-0.5, 0.5, -0.5), SWEEP))


def _sweeps(campaign: FlightCampaign, aim: Shot) -> Iterator[Run]:
    """Yield the two runs of a sweep about the place of ``aim``, with their frames marked as ties.

    A subtitle's rounding averages out only on the move, and its lateness only there and back.
    """
    for start, end in pairwise(_swept(aim.position)):
        run = run_between(campaign, aim._replace(position=start), end, SWEEP_PACE)
        ties = tuple((second, shot._replace(is_tie=True)) for second, shot in run.pictures)
        yield replace(run, pictures=ties)


def _candidates(field: Field, axis: Array, tilt: float, size: float, highest: float) -> Array:
    """Return level legs (leg, photo, 3) from which a group is seen well.

    ``axis`` leads from the group's middle to its pattern. The legs lie ``tilt`` radians above that,
    are ``size`` times as long, and stay below the height ``highest``.
    """
    middle = field.origins.mean(0)
    azimuth, elevation = azimuth_elevation(axis)
    outward = direction(azimuth + _SWINGS, elevation + tilt)
    along = direction(azimuth + _HEADINGS, 0.0)
    distance = np.minimum(length(axis), (highest - middle[2]) / outward[:, 2:])
    steps = size * length(axis) * np.linspace(-0.5, 0.5, PHOTOS_PER_LEG)
    offsets = (distance * outward)[:, None] + steps[:, None] * along[:, None]

    _, elevations = azimuth_elevation(offsets)
    is_good = ((elevations > SIGHT_ELEVATIONS[0]) & (elevations < SIGHT_ELEVATIONS[1])).all(1)
    is_good &= length(np.cross(outward, along)) > LEAST_PARALLAX
    to_ends = unit(middle + offsets[:, [0, -1], None] - field.origins)  # (leg, end, mirror, 3)
    faces_end = dot(to_ends, field.normals) > np.cos(WIDEST_VIEW)
    is_good &= (faces_end.mean(2) >= MOST_MIRRORS).all(1)
    return np.asarray(middle + offsets[is_good])
