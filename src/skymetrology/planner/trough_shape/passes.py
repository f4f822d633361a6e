"""Straight passes across many rows, flown without stopping. Each does the sweeps of all the stretches under it."""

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

WIDEST_GAP = 100.0  # metres between rows; over a wider one, stopping the camera and flying at full speed is quicker
PITCH_MARGIN = np.radians(
    1.0
)  # for the gimbal's error, so that both rims stay in an oblique picture
LEAST_OBLIQUE = np.radians(
    10.0
)  # nearer to the optical axis, pictures hardly show the tube's height
GOOD_OBLIQUE = np.radians(20.0)  # with less, a module's turn and its tube outweigh all other errors
LEAST_VIEW = (
    1.75  # module lengths along the axis: its own, and most of another to overlap the next pass
)
BATTERY_SHARE = 0.25  # the most for one pass, since a sortie cannot end within a run


class View(NamedTuple):
    """How the camera sees the rows in all passes."""

    height: float  # above the axes
    span: float  # the length of row that one pass measures
    sideways: bool  # whether the picture's long side lies across the rows


@dataclass(frozen=True)
class Pass:
    steps: Sequence[Step]
    sweeps: list[Sweep]


@dataclass(frozen=True)
class _Rows:
    """The stretches under one pass, in its upright plane."""

    names: list[str]
    across: Array  # (stretch,): metres to the right
    below: Array  # (stretch,): metres under the pass
    right: Array
    turning: Turning

    def elevations_of(self, cameras: Array) -> Array:
        """Return the elevations (camera, stretch) of cameras that are so far to the right."""
        return np.asarray(np.arctan2(self.below, cameras[:, None] - self.across))

    def ends(self, offsets: Array) -> Array:
        """Return the line's left and right end, between which all rows are seen at these angles from their axes."""
        elevations = self.turning.extremes[:, None] + offsets
        elevations = elevations.clip(FLATTEST_SIGHT, np.pi - FLATTEST_SIGHT).ravel()
        wanted = self.across[:, None] + self.below[:, None] / np.tan(elevations)
        return np.array([wanted.min(), wanted.max()])

    def swept_at(self, ends: Array) -> Array:
        """Return each stretch's elevation when a camera that flies from end to end crosses its axis."""
        crossings = self.across + self.below / np.tan(self.turning.middle)
        shares = (crossings - ends[0]) / (ends[1] - ends[0])
        return self.turning.at(shares * self.turning.duration)

    def needing(
        self, half: float, sides: Array, spacing: float, since: float, places: Array, seconds: Array
    ) -> Array:
        """Return the name of the stretch that needs each picture of a run, or "" where none does.

        That is the stretch whose sweep it lies in, within ``half`` of the optical axis, or else one
        that wants an oblique picture at one of the angles ``sides``. The run begins ``since``
        seconds after the pass, and takes its pictures at these ``places`` and ``seconds``.
        """
        elevations = self.elevations_of(places @ self.right)
        off_axis = elevations - self.turning.at(since + seconds)[:, None]  # (picture, stretch)
        owners = np.full(len(places), -1)
        for number, own in enumerate(off_axis.T):
            owners[np.abs(own[:, None] - sides).argmin(0)] = number

        step = (
            spacing * np.sin(elevations) ** 2 / self.below
        )  # the angle from one picture to the next
        is_in_a_sweep = (np.abs(off_axis) <= half + step / 2).any(1)
        owners = np.where(is_in_a_sweep, np.abs(off_axis).argmin(1), owners)
        return np.asarray(np.array([*self.names, ""])[owners])


def is_sideways(campaign: FlightCampaign, trough: Trough, field: Field, height: float) -> bool:
    """Whether to lay the picture's long side across the rows. That takes more passes, but sees them more obliquely."""
    camera = campaign.camera
    return bool(
        locates_tubes(campaign)
        and _widest_oblique(campaign, trough, height, sideways=False) < GOOD_OBLIQUE
        and camera.width_px > camera.height_px
        and height * camera.height_px / camera.fy_px >= LEAST_VIEW * trough.mirror.size[1]
        and np.abs(module_angles(field.object_to_site)[1] - np.pi / 2).max() <= NEAR_ZENITH
    )


def strips_of(stations: Sequence[Station], span: float) -> Iterator[list[Station]]:
    """Stretches side by side that one level line across them keeps within ``span``, each strip from left to right."""
    for alike in by_label(alike_angles(np.array([station.to_site for station in stations]))):
        first = stations[alike[0]]
        across, along, up = (np.array([stations[n].centre for n in alike]) @ _frame(first)).T
        half = np.array([stations[n].length for n in alike]) / 2
        left = np.argsort(along - half, kind="stable")
        while len(left):
            fits = (along + half)[left] <= (along - half)[left[0]] + max(
                span, 2 * half[left[0]] + LEVEL / 10
            )
            strip: list[int] = []
            for n in left[fits][np.argsort(across[left[fits]], kind="stable")].tolist():
                if strip and (
                    across[n] - across[strip[-1]] > WIDEST_GAP or np.ptp(up[[*strip, n]]) > LEVEL
                ):
                    yield [stations[index] for index in alike[strip]]
                    strip = []
                strip.append(n)
            yield [stations[index] for index in alike[strip]]
            left = left[~fits]


def pass_over(
    campaign: FlightCampaign,
    trough: Trough,
    strip: Sequence[Station],
    view: View,
    backward: bool,
    turning: Turning,
    here: Array,
) -> Pass:
    """Return a pass across the strip, from the end that is nearer to ``here``.

    It begins and ends far enough out to cross every row's optical axis, however that turns. Only a
    camera that may look straight down can face ``backward``.
    """
    options, frame, elevation = campaign.required_trough.passes, _frame(strip[0]), turning.middle
    model = sweep_over(trough, turned_to(strip[0], elevation), view.height, options)
    half = model.reach[1] + shift_allowance(campaign, model.distance)
    pace = pace_for(campaign, model.spacing / np.sin(elevation), model.distance)
    widest = _widest_oblique(campaign, trough, model.distance, view.sideways)
    oblique = _oblique_angles(widest, half, options.oblique_photos * locates_tubes(campaign))
    sides = np.append(oblique, -oblique)
    sides = sides[np.sin(elevation + sides) > np.sin(FLATTEST_SIGHT)]

    across, along, up = (np.array([station.centre for station in strip]) @ frame).T
    halves = np.array([station.length for station in strip]) / 2
    line_along = ((along - halves).min() + (along + halves).max()) / 2
    line_up = (up.min() + up.max()) / 2 + view.height
    rows = _Rows([station.name for station in strip], across, line_up - up, frame[:, 0], turning)
    ends = rows.ends(np.append([half, -half], sides))
    ends += np.array([-1, 1]) * (pace.spacing + ACCEPTANCE_RADIUS)
    line = frame @ (0.0, line_along, line_up)
    ends = ends[np.argsort(length(line + ends[:, None] * rows.right - here))]
    corners = line + _staggered(ends, pace)[:, None] * rows.right

    aim = aimed_across(strip[0], corners[0], elevation, view.height)
    if abs(elevation - np.pi / 2) <= NEAR_ZENITH:
        turn = np.pi * (backward + view.sideways / 2)
        aim = aim._replace(yaw=(aim.yaw + turn) % math.tau, pitch=-np.pi / 2)
    runs = []
    for number, (start, end) in enumerate(pairwise(corners)):
        since = turning.duration * number / pace.repeats
        groups = partial(rows.needing, half, sides, pace.spacing, since)
        runs.append(run_between(campaign, aim._replace(position=start), end, pace, groups))

    # A band that lies further from the camera's aim than this is outside the picture.
    in_view = _half_view(campaign, view.sideways) - PITCH_MARGIN
    seen_from = np.sort(rows.elevations_of(ends), axis=0).clip(
        elevation - in_view, elevation + in_view
    )
    swept_at = rows.swept_at(ends)
    sweeps = []
    for number, station in enumerate(strip):
        least, most = (seen_from[:, number] - swept_at[number]).tolist()
        sweep = replace(
            model,
            station=turned_to(station, swept_at[number]),
            spacing=pace.gap * np.sin(elevation),
            oblique=tuple(oblique.tolist()),
            along=float(line_along - along[number]),
            reach=(least, most),
        )
        sweeps.append(sweep)
    return Pass(runs, sweeps)


def is_too_long(campaign: FlightCampaign, flown: Pass) -> bool:
    seconds = sum(step.seconds for step in flown.steps if isinstance(step, Run))
    return seconds > BATTERY_SHARE * campaign.required_flight.longest_sortie.total_seconds()


def _frame(station: Station) -> Array:
    """Columns: to the right, along the axis, and up."""
    return np.column_stack([station.right, station.to_site[:, 1], UP])


def _half_view(campaign: FlightCampaign, sideways: bool) -> float:
    """Return the angle from the picture's middle to its nearer edge, across the rows."""
    camera = campaign.camera.build()
    centre, size, focal = (
        (camera.cx, camera.width, camera.fx) if sideways else (camera.cy, camera.height, camera.fy)
    )
    return float(np.arctan(min(centre, size - centre) / focal))


def _widest_oblique(
    campaign: FlightCampaign, trough: Trough, distance: float, sideways: bool
) -> float:
    """From the optical axis. The camera keeps its aim, so oblique pictures end where a rim leaves the frame."""
    rim = np.arctan(trough.mirror.bounds[1, 0] / distance)
    return float(min(_half_view(campaign, sideways) - rim - PITCH_MARGIN, OBLIQUE_ANGLES[1]))


def _oblique_angles(widest: float, half: float, count: int) -> Array:
    least = max(LEAST_OBLIQUE, half + PITCH_MARGIN, widest * OBLIQUE_ANGLES[0] / OBLIQUE_ANGLES[1])
    return np.linspace(least, widest, count if widest > least else 0)


def _staggered(ends: Array, pace: Pace) -> Array:
    """Corners to and fro between both ends, each so far beyond that its run's pictures fall between the others'."""
    reach = np.ceil(abs(ends[1] - ends[0]) / pace.spacing)
    numbers = np.arange(pace.repeats + 1)
    phases = numbers / pace.repeats
    steps = np.where(numbers % 2, reach + phases, phases - (numbers > 0))
    steps[-1] = reach - 0.5 if pace.repeats % 2 else -0.5  # no run begins there
    return np.asarray(ends[0] + np.sign(ends[1] - ends[0]) * pace.spacing * steps)
