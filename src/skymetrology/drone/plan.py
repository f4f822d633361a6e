"""The mission model: what the planner makes, and the simulator and the mission writers read.

A `Plan` of a flight holds sorties, one for each battery. A `Sortie` is a chain of waypoints, at
each of which the aircraft comes to rest. Pictures are taken either at a `Waypoint`, or on the way
to it along a `Run`.

Positions are east, north and up in metres in the site frame, and angles are in radians.

A home is a take-off point. The safety gate is the planner's last step, which checks every route and
refuses an unsafe one.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

import numpy as np
import shapely
from typing_extensions import TypeVar

from skymetrology.checks import Check, quality_summary
from skymetrology.files.campaign import Campaign, FlightCampaign
from skymetrology.files.output import Columns
from skymetrology.findings.base import Findings
from skymetrology.findings.flight import CaptureCost, CaptureRefused, Flying, Safety
from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Field

if TYPE_CHECKING:
    import xarray as xr

    from skymetrology.files.tables.accounts import Account

# The least distance in metres between consecutive waypoints. Litchi refuses less than 0.6 m.
LEAST_SPACING = 0.62
# The seconds to wait at a waypoint without a photo. With no hold, an autopilot cuts the corner.
CORNER_HOLD = 1.0
# The lowest speed in m/s that a DJI mission accepts.
SLOWEST_DJI = 1.0
# How early or late a sortie may start. The checks for concentrated sunlight cover this margin.
START_TOLERANCE = timedelta(minutes=10)
# The velocity of an aircraft that hovers.
AT_REST = np.zeros(3)
F = TypeVar("F", bound=Findings, default=Findings, covariant=True)


class Shot(NamedTuple):
    """A photo to take: where the lens is, how it is aimed, and which mirrors it is for."""

    position: Array  # (3,) of the lens
    yaw: float  # clockwise from north
    pitch: float  # up from the horizon, so that −π/2 looks straight down
    group: str  # the name of the group of mirrors that it measures
    distance: float = 100.0  # metres to the mirrors, from which the motion blur follows
    is_tie: bool = False  # taken from afar, only to tie the mirrors' outlines together
    velocity: Array = AT_REST  # (3,) m/s


@dataclass(frozen=True)
class Run:
    """A straight leg from rest to rest, along which the camera takes pictures without stopping.

    "Run" is the aerial survey trade's word for one flight line. The camera keeps its aim all along
    it, and either films or is triggered by the distance flown.
    """

    aim: Shot  # the position and the camera's angles at the start
    end: Array  # (3,)
    speed: float  # m/s, as commanded
    spacing: float  # metres between pictures
    peak: float  # m/s, the highest speed reached; a short run may not reach the commanded one
    ramp: float  # seconds to reach the peak speed, and again to stop from it
    # The pictures that the method needs, each with its seconds from the start.
    pictures: tuple[tuple[float, Shot], ...] = ()

    @property
    def length(self) -> float:
        """The distance from start to end, in metres."""
        return math.dist(self.aim.position, self.end)

    @property
    def seconds(self) -> float:
        """The duration. Each ramp averages half the peak speed, so the two add one ramp's time."""
        return self.length / self.peak + self.ramp

    def at(self, seconds: Array) -> tuple[Array, Array]:
        """Return the positions and velocities (moment, 3) at these seconds from the start.

        A "start" is a motion that accelerates to the peak speed and then keeps it. The run is one
        start minus a second one, which begins when the braking does. After a share u of the ramp,
        a start has reached 3u² − 2u³ of the peak speed. The integral of that is the distance
        covered: ramp · (u³ − u⁴/2) times the peak speed.
        """
        since_braking = seconds - self.length / self.peak
        elapsed = np.stack([seconds, since_braking])
        u = (elapsed / self.ramp).clip(0, 1)
        # Both are in units of the peak speed, with a row for each of the two starts.
        distances = self.ramp * (u**3 - u**4 / 2) + (elapsed - self.ramp).clip(0)
        speeds = 3 * u**2 - 2 * u**3

        peak_velocity = (self.end - self.aim.position) * self.peak / self.length
        positions = self.aim.position + np.outer(distances[0] - distances[1], peak_velocity)
        velocities = np.outer(speeds[0] - speeds[1], peak_velocity)
        return positions, velocities


class Waypoint(NamedTuple):
    """A corner of the route, where the aircraft comes to rest."""

    position: Array  # (3,)
    time: datetime  # of the arrival, plus the hover
    speed: float  # m/s on the way here
    shot: Shot | None = None  # the photo that is taken here
    hover: float = 0.0  # seconds from the arrival to the photo, or to starting the camera for a run
    run: Run | None = None  # the leg that leads here, if pictures are taken along it

    @property
    def aim(self) -> Shot | None:
        """The camera's aim, if it takes pictures here or on the way here, and otherwise None."""
        return self.run.aim if self.run else self.shot

    @property
    def photos(self) -> list[tuple[datetime, Shot]]:
        """The pictures that the method needs from here or the way here, with their times."""
        if not self.run:
            return [(self.time, self.shot)] if self.shot else []
        start = self.time - timedelta(0, self.hover + self.run.seconds)
        return [(start + timedelta(0, seconds), shot) for seconds, shot in self.run.pictures]


def camera_switches(runs: Sequence[Run | None], is_video: bool) -> list[tuple[bool, Run | None]]:
    """Return for each waypoint whether the camera stops there, and the run for which it starts.

    ``runs`` holds the run that leads to each waypoint, or None. A video goes on through a corner
    between two runs. A distance trigger starts anew, since it counts along a straight line.
    """
    switches: list[tuple[bool, Run | None]] = []
    for arriving, leaving in pairwise([*runs, None]):
        if is_video and arriving and leaving:
            switches.append((False, None))
        else:
            switches.append((arriving is not None, leaving))
    return switches


@dataclass(frozen=True)
class Sortie:
    """One battery's flight in straight legs, with a vertical take-off and landing at home.

    The first and the last waypoint are on the ground.
    """

    waypoints: tuple[Waypoint, ...]
    # Metres above home. A failsafe climbs to this height, if it is lower, and flies straight home.
    return_height: float
    home: int = 1  # which of the campaign's take-off points it uses, counted from 1
    drone: int = 1  # which of the campaign's drones flies it, counted from 1

    @property
    def take_off(self) -> datetime:
        """The time of the take-off."""
        return self.waypoints[0].time

    @property
    def landing(self) -> datetime:
        """The time of the landing."""
        return self.waypoints[-1].time

    @cached_property
    def area(self) -> shapely.Geometry:
        """The ground under the route and under every straight way home: its convex hull."""
        return shapely.multipoints(self.route[:, :2]).convex_hull

    @cached_property
    def route(self) -> Array:
        """The waypoints' positions (waypoint, 3)."""
        return np.array([waypoint.position for waypoint in self.waypoints])

    @cached_property
    def photos(self) -> list[tuple[datetime, Shot]]:
        """The pictures that the method needs, with their times. A run takes more between them."""
        return [photo for waypoint in self.waypoints for photo in waypoint.photos]

    @property
    def runs(self) -> list[Run]:
        """The legs along which pictures are taken in motion."""
        return [waypoint.run for waypoint in self.waypoints if waypoint.run]

    @cached_property
    def groups(self) -> list[str]:
        """The names of the groups of mirrors that are measured, in the order of flight."""
        return list(dict.fromkeys(shot.group for _, shot in self.photos))

    @property
    def seconds(self) -> float:
        """The time from take-off to landing."""
        return (self.landing - self.take_off).total_seconds()

    @property
    def length(self) -> float:
        """The length of the route, in metres."""
        return float(length(np.diff(self.route, axis=0)).sum())


@dataclass(frozen=True)
class Plan(Generic[F]):
    """A checked plan. `summary` and `prediction` are public; the other attributes may change.

    `summary` is the content of `summary.json`. `prediction` is a dataset of the coverage and the
    accuracy to expect, in which each variable states its units.
    """

    campaign: Campaign
    tables: Mapping[str, Columns]  # by file name
    prediction: "xr.Dataset"
    findings: F  # the part of the summary that is particular to the method
    _: KW_ONLY
    checks: Sequence[Check] = ()
    accounts: Sequence["Account"] = ()  # how each input table was understood

    @property
    def warnings(self) -> list[str]:
        """The messages of the checks that have something to say, the gravest first."""
        return list(quality_summary(self.checks)["warnings"])

    @cached_property
    def summary(self) -> Mapping[str, Any]:
        """The content of `summary.json`."""
        return {
            "method": self.campaign.method,
            **self.findings.summary(),
            **quality_summary(self.checks),
            **self._flight_summary(),
            "tables": [account.summary() for account in self.accounts],
        }

    def _flight_summary(self) -> dict[str, Any]:
        """Return the summary's keys that describe the flight. Only a `FlightPlan` has any."""
        return {}


@dataclass(frozen=True)
class FlightPlan(Plan[F]):
    """The plan of a method that photographs a field of mirrors, usually from a drone."""

    campaign: FlightCampaign
    field: Field  # the whole layout, as it is to be commanded
    sorties: tuple[Sortie, ...]
    flying: Flying | None = None  # the flight's figures; None if photos are taken from the ground
    safety: Safety | None = None  # set by `planner.safety.gate` once it has passed the routes
    # What the job would cost with each way of taking pictures, or why that way is not possible.
    captures: Sequence[CaptureCost | CaptureRefused] = ()

    @property
    def flight(self) -> Flying:
        """The flight's figures, for callers that know that this plan is flown."""
        assert self.flying
        return self.flying

    @property
    def cleared(self) -> Safety:
        """The safety gate's findings. Asking for them fails if it has not passed the plan."""
        assert self.safety, "no route may be shown or written before the gate has passed it"
        return self.safety

    def _flight_summary(self) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        if self.flying:
            keys.update(self.flying.summary())
        if self.safety:
            keys.update(self.safety.summary())
        if self.captures:
            keys["captures"] = [capture.summary() for capture in self.captures]
        return keys

    @property
    def photos(self) -> list[tuple[datetime, Shot]]:
        """The pictures that the method needs from all sorties, with their times."""
        return [photo for sortie in self.sorties for photo in sortie.photos]


def sortie_names(count: int, prefix: str = "sortie") -> list[str]:
    """Return "sortie-01" and so on, padded so that a ground station lists them in order."""
    digits = max(2, len(str(count)))
    return [f"{prefix}-{number:0{digits}}" for number in range(1, count + 1)]
