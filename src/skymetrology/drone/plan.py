"""The mission model: what the planner makes, and what the simulator, the mission files and the report read."""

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

LEAST_SPACING = 0.62  # metres between consecutive waypoints; Litchi refuses less than 0.6
CORNER_HOLD = 1.0  # seconds where no photo is taken; without a hold, an autopilot cuts the corner
SLOWEST_DJI = 1.0  # m/s; it takes no lower speed
START_TOLERANCE = timedelta(
    minutes=10
)  # how early or late a sortie may start for the sunlight checks to hold
AT_REST = np.zeros(3)
F = TypeVar("F", bound=Findings, default=Findings, covariant=True)


class Shot(NamedTuple):
    """A photo to take: the lens's place in the site, the gimbal's angles, and the group that it measures."""

    position: Array
    yaw: float
    pitch: float
    group: str
    distance: float = 100.0  # to the mirrors, for the motion blur
    is_tie: bool = False  # taken from afar for the outlines only
    velocity: Array = AT_REST


@dataclass(frozen=True)
class Run:
    """A straight leg from rest to rest, along which the camera keeps its aim and films or fires by itself."""

    aim: Shot  # at the start
    end: Array
    speed: float  # as commanded
    spacing: float  # metres between pictures
    peak: float  # the speed that it reaches
    ramp: float  # seconds to reach that, and to stop again
    pictures: tuple[
        tuple[float, Shot], ...
    ] = ()  # those that the method needs, by their seconds from the start

    @property
    def length(self) -> float:
        return math.dist(self.aim.position, self.end)

    @property
    def seconds(self) -> float:
        return self.length / self.peak + self.ramp

    def at(self, seconds: Array) -> tuple[Array, Array]:
        """Positions and velocities (moment, 3). Over a share u of a ramp, the speed changes by 3u² − 2u³ of all."""
        since = np.stack(
            [seconds, seconds - self.length / self.peak]
        )  # stopping is starting backward, later
        u = (since / self.ramp).clip(0, 1)
        gone, pace = (
            self.ramp * (u**3 - u**4 / 2) + (since - self.ramp).clip(0),
            3 * u**2 - 2 * u**3,
        )
        cruise = (self.end - self.aim.position) * self.peak / self.length
        return self.aim.position + np.outer(gone[0] - gone[1], cruise), np.outer(
            pace[0] - pace[1], cruise
        )


class Waypoint(NamedTuple):
    """A corner of the route, where the aircraft comes to rest. ``time`` is that of the arrival plus the hover."""

    position: Array
    time: datetime
    speed: float  # on the way to it
    shot: Shot | None = None
    hover: float = 0.0  # seconds from the arrival to the photo, or to starting the camera for a run
    run: Run | None = None  # on the way to it

    @property
    def aim(self) -> Shot | None:
        """The camera's, if it is at work here or on the way here."""
        return self.run.aim if self.run else self.shot

    @property
    def photos(self) -> list[tuple[datetime, Shot]]:
        if not self.run:
            return [(self.time, self.shot)] if self.shot else []
        start = self.time - timedelta(0, self.hover + self.run.seconds)
        return [(start + timedelta(0, seconds), shot) for seconds, shot in self.run.pictures]


def camera_switches(runs: Sequence[Run | None], is_video: bool) -> list[tuple[bool, Run | None]]:
    """For waypoints that these runs lead to: whether the camera stops there, and the run that it then starts for.

    A video goes on through a corner between two runs. A trigger starts anew, since it counts distance in a line.
    """
    return [
        (False, None) if is_video and before and after else (before is not None, after)
        for before, after in pairwise([*runs, None])
    ]


@dataclass(frozen=True)
class Sortie:
    """One battery's flight in straight legs. It starts and ends on the ground at home, vertically."""

    waypoints: tuple[Waypoint, ...]
    return_height: (
        float  # metres above home, to which a failsafe climbs, if it is lower, to fly straight home
    )
    home: int = 1  # its number among the campaign's
    drone: int = 1

    @property
    def take_off(self) -> datetime:
        return self.waypoints[0].time

    @property
    def landing(self) -> datetime:
        return self.waypoints[-1].time

    @cached_property
    def area(self) -> shapely.Geometry:
        """Holds the ground under the route and under every straight way home from it."""
        return shapely.multipoints(self.route[:, :2]).convex_hull

    @cached_property
    def route(self) -> Array:
        return np.array([waypoint.position for waypoint in self.waypoints])

    @cached_property
    def photos(self) -> list[tuple[datetime, Shot]]:
        """The pictures that the method needs. A run takes others between them."""
        return [photo for waypoint in self.waypoints for photo in waypoint.photos]

    @property
    def runs(self) -> list[Run]:
        return [waypoint.run for waypoint in self.waypoints if waypoint.run]

    @cached_property
    def groups(self) -> list[str]:
        """Those that it measures, in order."""
        return list(dict.fromkeys(shot.group for _, shot in self.photos))

    @property
    def seconds(self) -> float:
        return (self.landing - self.take_off).total_seconds()

    @property
    def length(self) -> float:
        return float(length(np.diff(self.route, axis=0)).sum())


@dataclass(frozen=True)
class Plan(Generic[F]):
    """A checked plan. `summary` and `prediction` are public; the other attributes may change."""

    campaign: Campaign
    tables: Mapping[str, Columns]  # by file name
    prediction: "xr.Dataset"
    findings: F  # the method's own
    _: KW_ONLY
    checks: Sequence[Check] = ()
    accounts: Sequence["Account"] = ()  # of the tables that were read

    @property
    def warnings(self) -> list[str]:
        """The messages of the checks that have something to say, the gravest first."""
        return list(quality_summary(self.checks)["warnings"])

    @cached_property
    def summary(self) -> Mapping[str, Any]:
        """The content of `summary.json`."""
        own = {
            "method": self.campaign.method,
            **self.findings.summary(),
            **quality_summary(self.checks),
        }
        return (
            own | self._of_flight() | {"tables": [account.summary() for account in self.accounts]}
        )

    def _of_flight(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class FlightPlan(Plan[F]):
    campaign: FlightCampaign
    field: Field  # the whole layout, as it is to be commanded
    sorties: tuple[Sortie, ...]
    flying: Flying | None = None  # None where the photos are taken from the ground
    safety: Safety | None = None  # from the gate
    captures: Sequence[CaptureCost | CaptureRefused] = ()

    @property
    def flight(self) -> Flying:
        assert self.flying
        return self.flying

    @property
    def cleared(self) -> Safety:
        assert self.safety, "no route may be shown or written before the gate has passed it"
        return self.safety

    def _of_flight(self) -> dict[str, Any]:
        keys = {
            key: value
            for part in (self.flying, self.safety)
            if part
            for key, value in part.summary().items()
        }
        return keys | (
            {"captures": [way.summary() for way in self.captures]} if self.captures else {}
        )

    @property
    def photos(self) -> list[tuple[datetime, Shot]]:
        return [photo for sortie in self.sorties for photo in sortie.photos]


def sortie_names(count: int, prefix: str = "sortie") -> list[str]:
    """All of one length, so that a ground station lists them in the order of flight."""
    return [f"{prefix}-{number:0{max(2, len(str(count)))}}" for number in range(1, count + 1)]
