"""What every flight plan says of its sorties. A sortie is one flight on one battery.

A home is a take-off point. The way of capturing is a stop for each photo, photos on the move, or
video. The safety gate is the check of all routes that every plan must pass.
"""

from skymetrology.files.sections.common import Capture
from skymetrology.findings.base import Findings


class SortieEntry(Findings):
    """One sortie in a plan's summary."""

    file: str  # the name of its mission
    start: str  # the take-off, in ISO 8601
    drone: int  # drones and homes are numbered from 1
    home: int
    minutes: float
    length_m: int
    photos: int  # the pictures that the method needs
    storage_gb: float  # for all that the camera writes
    return_height_m: float  # above home, for the automatic return
    groups: list[str]  # the names of the sets of mirrors that it measures


class Shift(Findings):
    """One drone's stay at one home on one day, with the times that the crew's clocks show."""

    day: str
    drone: int
    home: int
    start: str
    end: str
    sorties: list[str]
    flight_minutes: float


class Flying(Findings):
    """A plan's totals, its shifts and sorties, and how near its routes come to each limit."""

    capture: Capture
    photos: int
    storage_gb: float
    flight_minutes: float
    days: int
    drones: int
    shifts: list[Shift]
    highest_above_home_m: float
    closest_approach_m: dict[str, float]  # to the "mirrors", and to each obstacle by its name
    closest_to_fence_m: float | None  # None without a fence
    closest_between_drones_m: float | None  # None if no two are in the air together
    start_tolerance_minutes: float  # how early or late a sortie may take off
    sorties: list[SortieEntry]


class Safety(Findings):
    """What the crew must know of a plan that has passed the safety gate, in whole sentences."""

    safety_warnings: list[str]  # the risks that no route can avoid
    mirrors_assumed: list[str]  # how the mirrors must stand for the sunlight checks to hold


class CaptureCost(Findings):
    """What the campaign would take with this way of capturing."""

    capture: Capture
    picture_px: list[int]
    flight_minutes: float
    sorties: int
    uncertainty_mrad: float
    storage_gb: float
    is_estimate: bool  # whether it was scaled up from a part of the field


class CaptureRefused(Findings):
    """A way of capturing with which the campaign cannot be planned, and why."""

    capture: Capture
    problem: str


def needs_retake(problem: str | None) -> bool:
    """Return whether a planned photo with this problem belongs in a mission of retakes.

    One whose whole sortie was not flown does not, since that sortie's mission still serves.
    """
    return problem not in (None, "not flown")
