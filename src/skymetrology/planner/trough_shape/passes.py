"""Straight, level passes across many trough rows, flown without stopping.

A stretch (a `Station`) is the part of a row that one picture covers, and a strip is a set of
stretches side by side. One pass crosses the optical axis of each stretch of its strip, which sweeps
the tube's image over the mirror. Between those sweeps it takes the oblique pictures that locate the
tubes. Angles are in radians; an elevation counts from the horizon on the rows' right.

A run is one straight leg from rest to rest, along which the camera takes pictures. Where the
aircraft cannot fly slowly enough for them, a pass consists of several runs to and fro.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skymetrology.drone.mavlink import ACCEPTANCE_RADIUS
from skymetrology.drone.plan import Run
from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array, by_label, length
from skymetrology.planner.sorties.legs import Step
from skymetrology.planner.sorties.runs import Pace, pace_for, run_between
from skymetrology.planner.stations import LEVEL, Station, alike_angles
from skymetrology.planner.trough_shape.rows import FLATTEST_SIGHT, Turning, turned_to
from skymetrology.planner.trough_shape.sweeps import (
    NEAR_ZENITH,
    OBLIQUE_ANGLES,
    Sweep,
    aimed_across,
    locates_tubes,
    shift_allowance,
    sweep_over,
)
from skymetrology.plant.frames import UP
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough, module_angles

# Metres between rows. Over a wider gap, stopping the camera and flying at full speed is quicker.
WIDEST_GAP = 100.0
# An allowance for the gimbal's error, so that both rims stay in an oblique picture.
PITCH_MARGIN = np.radians(1.0)
# Nearer to the optical axis than this, pictures hardly show the tube's height.
LEAST_OBLIQUE = np.radians(10.0)
# With less oblique pictures, a module's turn and its tube outweigh all other errors.
GOOD_OBLIQUE = np.radians(20.0)
# The module lengths that a picture must cover along the axis: one, and most of another to overlap
# the next pass.
LEAST_VIEW = 1.75
# The most of a battery that one pass may take, since a sortie cannot end within a run.
BATTERY_SHARE = 0.25
# Metres by which a stretch may jut out beyond the first of its strip, where that alone is as long
# as the strip may be.
JUTTING = LEVEL / 10


class View(NamedTuple):
    """How the camera sees the rows in all passes."""

    height: float  # metres above the axes
    span: float  # metres of a row that one pass measures
    sideways: bool  # whether the picture's long side lies across the rows


@dataclass(frozen=True)
class Pass:
    """The photos or runs of one flight across a strip, and the sweep of each stretch under it."""

    steps: Sequence[Step]
    sweeps: list[Sweep]


@dataclass(frozen=True)
class _Rows:
    """The stretches under one pass, in its upright plane. Places count in metres to the right."""

    names: list[str]
    across: Array  # (stretch,): the places of their axes
    below: Array  # (stretch,): metres under the pass
    right: Array  # (3,): the level direction across the rows, in the site frame
    turning: Turning

    def elevations_of(self, cameras: Array) -> Array:
        """Return the elevations (camera, stretch) of cameras that are so far to the right."""
        return np.asarray(np.arctan2(self.below, cameras[:, None] - self.across))

    def ends(self, offsets: Array) -> Array:
        """Return the pass's left and right end, so that it sees each row at all these angles.

        The angles count from the row's optical axis, however that turns.
        """
        elevations = self.turning.extremes[:, None] + offsets
        elevations = elevations.clip(FLATTEST_SIGHT, np.pi - FLATTEST_SIGHT).ravel()
        wanted = self.across[:, None] + self.below[:, None] / np.tan(elevations)
        return np.array([wanted.min(), wanted.max()])

    def swept_at(self, ends: Array) -> Array:
        """Return each stretch's elevation at the moment when the camera crosses its optical axis.

        The camera is taken to fly from the first of the ``ends`` to the second at an even speed.
        """
        crossings = self.across + self.below / np.tan(self.turning.middle)
        shares = (crossings - ends[0]) / (ends[1] - ends[0])
        return self.turning.at(shares * self.turning.duration)

    def needing(
        self,
        places: Array,
        seconds: Array,
        *,
        since: float,
        half_range: float,
        sides: Array,
        spacing: float,
    ) -> Array:
        """Return the name of the stretch that needs each picture of a run, or "" if none does.

        That is the stretch whose sweep it lies in, within ``half_range`` of the optical axis, or
        else one that wants an oblique picture at one of the angles ``sides``. The run begins
        ``since`` seconds after the pass, and takes its pictures at these ``places`` and
        ``seconds``, ``spacing`` metres apart.
        """
        elevations = self.elevations_of(places @ self.right)
        off_axis = elevations - self.turning.at(since + seconds)[:, None]  # (picture, stretch)
        needed_by = np.full(len(places), -1)  # that picks the "" after the names
        for stretch, angles in enumerate(off_axis.T):
            nearest_pictures = np.abs(angles[:, None] - sides).argmin(0)
            needed_by[nearest_pictures] = stretch

        # A camera at the height h lies at x = h / tan e, so a step dx turns it by dx · sin²e / h.
        angle_step = spacing * np.sin(elevations) ** 2 / self.below
        is_in_a_sweep = (np.abs(off_axis) <= half_range + angle_step / 2).any(1)
        needed_by = np.where(is_in_a_sweep, np.abs(off_axis).argmin(1), needed_by)
        return np.asarray(np.array([*self.names, ""])[needed_by])


def is_sideways(campaign: FlightCampaign, trough: Trough, field: Field, height: float) -> bool:
    """Return whether to lay the picture's long side across the rows.

    That takes more passes, but sees the tubes more obliquely. The camera can turn so only while it
    looks straight down.
    """
    if not locates_tubes(campaign):
        return False
    camera = campaign.camera
    is_too_narrow = _widest_oblique(campaign, trough, height, sideways=False) < GOOD_OBLIQUE
    is_landscape = camera.width_px > camera.height_px
    short_side_metres = height * camera.height_px / camera.fy_px
    covers_a_module = short_side_metres >= LEAST_VIEW * trough.mirror.size[1]
    _, elevations = module_angles(field.object_to_site)
    faces_zenith = np.abs(elevations - np.pi / 2).max() <= NEAR_ZENITH
    return bool(is_too_narrow and is_landscape and covers_a_module and faces_zenith)


def strips_of(stations: Sequence[Station], span: float) -> Iterator[list[Station]]:
    """Yield the strips of stretches that one pass each can cover, each from left to right.

    The stretches of a strip face the same way, lie within ``span`` metres along their axes, and
    have no wide gap or step in height between them.
    """
    for alike in by_label(alike_angles(np.array([station.to_site for station in stations]))):
        parallel = [stations[index] for index in alike]
        centres = np.array([station.centre for station in parallel])
        across, along, up = (centres @ _frame(parallel[0])).T
        lengths = np.array([station.length for station in parallel])
        starts = along - lengths / 2
        ends = along + lengths / 2
        remaining = np.argsort(starts, kind="stable")
        while len(remaining):
            first = remaining[0]
            fits = ends[remaining] <= starts[first] + max(span, lengths[first] + JUTTING)
            beside = remaining[fits]
            left_to_right = beside[np.argsort(across[beside], kind="stable")]
            for strip in _split_at_gaps(left_to_right.tolist(), across, up):
                yield [parallel[index] for index in strip]
            remaining = remaining[~fits]


def _split_at_gaps(indices: list[int], across: Array, up: Array) -> Iterator[list[int]]:
    """Yield the indices in parts, divided at each wide gap and where heights differ too much."""
    strip: list[int] = []
    for index in indices:
        if strip:
            is_far = across[index] - across[strip[-1]] > WIDEST_GAP
            is_uneven = np.ptp(up[[*strip, index]]) > LEVEL
            if is_far or is_uneven:
                yield strip
                strip = []
        strip.append(index)
    yield strip


def pass_over(
    campaign: FlightCampaign,
    trough: Trough,
    strip: Sequence[Station],
    *,
    view: View,
    backward: bool,
    turning: Turning,
    here: Array,
) -> Pass:
    """Return a pass across the strip, from the end that is nearer to ``here``.

    It begins and ends far enough out to cross every row's optical axis, however that turns.
    ``backward`` turns the camera's heading by 180°, but only where it may look straight down.
    """
    # The angles from each optical axis at which pictures are wanted, and the pace that gives them.
    options = campaign.required_trough.passes
    elevation = turning.middle
    typical = sweep_over(trough, turned_to(strip[0], elevation), view.height, options)
    half_range = typical.reach[1] + shift_allowance(campaign, typical.distance)
    pace = pace_for(campaign, typical.spacing / np.sin(elevation), typical.distance)
    widest = _widest_oblique(campaign, trough, typical.distance, view.sideways)
    oblique_photos = options.oblique_photos if locates_tubes(campaign) else 0
    oblique = _oblique_angles(widest, half_range, oblique_photos)
    sides = np.append(oblique, -oblique)  # the oblique angles on both sides of the optical axis
    sides = sides[np.sin(elevation + sides) > np.sin(FLATTEST_SIGHT)]

    # The line of flight lies over the strip's middle, and runs on a little beyond the last picture.
    frame = _frame(strip[0])
    across, along, up = (np.array([station.centre for station in strip]) @ frame).T
    half_lengths = np.array([station.length for station in strip]) / 2
    line_along = ((along - half_lengths).min() + (along + half_lengths).max()) / 2
    line_up = (up.min() + up.max()) / 2 + view.height
    line_origin = frame @ (0.0, line_along, line_up)
    names = [station.name for station in strip]
    rows = _Rows(names, across, below=line_up - up, right=frame[:, 0], turning=turning)
    ends = rows.ends(np.append([half_range, -half_range], sides))
    ends += np.array([-1, 1]) * (pace.spacing + ACCEPTANCE_RADIUS)
    ends = ends[np.argsort(length(line_origin + ends[:, None] * rows.right - here))]
    corners = line_origin + _staggered(ends, pace)[:, None] * rows.right

    # The camera keeps one aim for all runs.
    aim = aimed_across(strip[0], corners[0], elevation, view.height)
    if abs(elevation - np.pi / 2) <= NEAR_ZENITH:
        turn = np.pi if backward else 0.0
        if view.sideways:
            turn += np.pi / 2
        aim = aim._replace(yaw=(aim.yaw + turn) % math.tau, pitch=-np.pi / 2)
    runs = []
    for number, (start, end) in enumerate(pairwise(corners)):
        since = turning.duration * number / pace.repeats
        groups = partial(
            rows.needing, since=since, half_range=half_range, sides=sides, spacing=pace.spacing
        )
        runs.append(run_between(campaign, aim._replace(position=start), end, pace, groups))

    # A stretch that lies further from the camera's aim than this is outside the picture.
    in_view = _half_view(campaign, view.sideways) - PITCH_MARGIN
    seen_from = np.sort(rows.elevations_of(ends), axis=0)
    seen_from = seen_from.clip(elevation - in_view, elevation + in_view)
    swept_at = rows.swept_at(ends)
    sweeps = []
    for number, station in enumerate(strip):
        least, most = (seen_from[:, number] - swept_at[number]).tolist()
        sweep = replace(
            typical,
            station=turned_to(station, swept_at[number]),
            spacing=pace.gap * np.sin(elevation),
            oblique=tuple(oblique.tolist()),
            along=float(line_along - along[number]),
            reach=(least, most),
        )
        sweeps.append(sweep)
    return Pass(runs, sweeps)


def is_too_long(campaign: FlightCampaign, flown: Pass) -> bool:
    """Return whether a pass's runs take more than their share of a battery."""
    seconds = sum(step.seconds for step in flown.steps if isinstance(step, Run))
    return seconds > BATTERY_SHARE * campaign.required_flight.longest_sortie.total_seconds()


def _frame(station: Station) -> Array:
    """Return a matrix whose columns point to the stretch's right, along its axis, and up."""
    return np.column_stack([station.right, station.to_site[:, 1], UP])


def _half_view(campaign: FlightCampaign, sideways: bool) -> float:
    """Return the angle from the picture's middle to its nearer edge, across the rows."""
    camera = campaign.camera.build()
    if sideways:
        centre, size, focal = camera.cx, camera.width, camera.fx
    else:
        centre, size, focal = camera.cy, camera.height, camera.fy
    return float(np.arctan(min(centre, size - centre) / focal))


def _widest_oblique(
    campaign: FlightCampaign, trough: Trough, distance: float, sideways: bool
) -> float:
    """Return the greatest angle from the optical axis at which oblique pictures can be taken.

    The camera keeps its aim, so they end where a rim leaves the frame.
    """
    rim = np.arctan(trough.mirror.bounds[1, 0] / distance)
    return float(min(_half_view(campaign, sideways) - rim - PITCH_MARGIN, OBLIQUE_ANGLES[1]))


def _oblique_angles(widest: float, half_range: float, count: int) -> Array:
    """Return the angles of one side's oblique pictures, or none if the view leaves no room.

    They begin outside the sweep, and span at most the same ratio as `OBLIQUE_ANGLES`.
    """
    in_proportion = widest * OBLIQUE_ANGLES[0] / OBLIQUE_ANGLES[1]
    least = max(LEAST_OBLIQUE, half_range + PITCH_MARGIN, in_proportion)
    return np.linspace(least, widest, count if widest > least else 0)


def _staggered(ends: Array, pace: Pace) -> Array:
    """Return the corners of runs to and fro between two ends, in metres to the right.

    A run's pictures fall at whole spacings from its start. So run k of n starts k/n of a spacing
    off the first one's grid, beyond its end of the line, and its pictures fall between the others'.
    """
    # All is counted in spacings from the first end, toward the other.
    far_end = np.ceil(abs(ends[1] - ends[0]) / pace.spacing)
    corners = [0.0]
    for run in range(1, pace.repeats):
        phase = run / pace.repeats
        corners.append(far_end + phase if run % 2 else phase - 1)
    # No run begins at the last corner, so it lies half a spacing off the first run's grid.
    corners.append(far_end - 0.5 if pace.repeats % 2 else -0.5)
    direction = np.sign(ends[1] - ends[0])
    return np.asarray(ends[0] + direction * pace.spacing * np.array(corners))
