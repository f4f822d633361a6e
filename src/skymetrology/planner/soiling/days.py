"""Schedule a soiling measurement day by day, with the camera on the sun's side of the mirrors.

A measurement that outlasts the sun or the shift goes on on the next working day, after a new
calibration flight.
"""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import compress, groupby
from typing import NamedTuple

import numpy as np

from skymetrology.drone.plan import Shot
from skymetrology.errors import Places
from skymetrology.files.sections.soiling import RouteSection
from skymetrology.numeric import Array, by_label
from skymetrology.optics.dust_layer import LEAST_MIE_RATIO, LOWEST_SUN
from skymetrology.planner.safety.failsafe import why_unsafe
from skymetrology.planner.safety.problems import START_KEY, UnsafeError, problem_with_keys
from skymetrology.planner.soiling.calibration import calibration_shots
from skymetrology.planner.soiling.checks import GOOD_ENOUGH
from skymetrology.planner.soiling.coverage import (
    CALIBRATION,
    MEASUREMENT,
    SUN_IN_MIRROR,
    Coverage,
    sphere,
)
from skymetrology.planner.sorties.schedule import Schedule, Task
from skymetrology.plant.frames import azimuth_elevation

# The camera's place relative to the mirrors is chosen among this many directions.
TRIED_DIRECTIONS = 150
# A meander sees a mirror from directions about the chosen one. They scatter by the root of this,
# which is 10°.
MEANDER_VARIANCE = 0.03
# A cell counts as measured if this share of those directions shows it at a usable angle.
WELL_SEEN = 0.3
# A view with the sun's image in it is worth this share of another, since glare spoils a part of it.
GLINT_WORTH = 0.5
# Below this cosine of the angle of view, a cell has few pixels and counts for less.
FULL_WORTH_COSINE = 0.6
# The chosen direction keeps this many metres from the ceiling and from the mirrors' clearance.
HEIGHT_MARGIN = 1
# After this time the direction is chosen anew, to follow the sun.
AIM_LASTS = timedelta(minutes=30)
# No start is suggested under a sun lower than this, which would soon be too low to measure.
LOWEST_STARTING_SUN = np.sin(np.radians(15))
# The next working day is looked for this far ahead.
LONGEST_BREAK = timedelta(weeks=2)


class _Aim(NamedTuple):
    """Where the camera stays relative to the place that it looks at, and how good that is."""

    offset: Array  # (enu,) in metres, from that place to the camera
    share: float  # of a mirror that a meander then measures


class _Line(NamedTuple):
    """One line of the meander, or the part of it that is flown from one home."""

    home: int
    targets: Array  # (photo, enu): the places that the camera looks at


class _LateError(UnsafeError):
    """The day's work must end here."""

    def __init__(self, text: str) -> None:
        super().__init__(problem_with_keys(text, START_KEY))


def _best_aim(
    coverage: Coverage, schedule: Schedule, index: int, distance: float, sun: Array
) -> _Aim:
    """Return the safe direction from which a meander's photos measure most of mirror ``index``."""
    directions = sphere(TRIED_DIRECTIONS)
    offsets = distance * directions
    centre = coverage.mirrors.parked.pivots[index]
    standing = coverage.mirrors.standing(index, sun)
    is_usable, lines = coverage.usable(standing, centre + offsets, LEAST_MIE_RATIO["refined"])

    has_glint = lines.theta.min(1, keepdims=True) <= SUN_IN_MIRROR
    worth = is_usable * np.where(has_glint, GLINT_WORTH, 1.0)  # (direction, point)
    worth = worth * np.minimum(lines.mu_camera / FULL_WORTH_COSINE, 1)
    # Average the worth over nearby directions, with Gaussian weights: cos α − 1 is about −α²/2.
    nearness = np.exp((directions @ directions.T - 1) / MEANDER_VARIANCE)
    worth_nearby = nearness @ worth / nearness.sum(1, keepdims=True)
    shares = np.minimum(worth_nearby / WELL_SEEN, 1).mean(1)

    airspace = schedule.airspace
    rises = offsets[:, 2]
    least_rise = airspace.mirror_radius + airspace.flight.clearance_m + HEIGHT_MARGIN
    is_under_ceiling = centre[2] + rises < schedule.ceiling - HEIGHT_MARGIN
    is_out_of_beams = airspace.light.during(sun[None]).are_clear(centre + offsets)
    is_safe = is_under_ceiling & (rises > least_rise) & is_out_of_beams
    shares = np.where(is_safe, shares, 0.0)
    return _Aim(offsets[shares.argmax()], float(shares.max()))


def shares_by_start(
    coverage: Coverage, schedule: Schedule, index: int, route: RouteSection
) -> dict[str, float]:
    """Return the share of a mirror that a meander measures, for each half hour of the first day."""
    midnight = schedule.start.replace(hour=0, minute=0, second=0)
    times = [midnight + timedelta(minutes=minutes) for minutes in range(0, 24 * 60, 30)]
    shares = {}
    for time, sun in zip(times, schedule.site.sun(times), strict=True):
        if sun[2] > LOWEST_STARTING_SUN:
            aim = _best_aim(coverage, schedule, index, route.distance_m, sun)
            shares[f"{time:%H:%M}"] = round(aim.share, 3)
    return shares


@dataclass(frozen=True)
class DailyRoutes:
    """Adds each day's calibration flight and lines of the measurement to a schedule."""

    coverage: Coverage
    calibration_mirror: int  # its index in the field
    route: RouteSection
    calibrates: bool  # False where a stored calibration replaces that flight

    def day_by_day(self, schedule: Schedule, target_lines: list[Array]) -> tuple[Schedule, int]:
        """Return the schedule with all the lines, and the number of photos left out as unsafe.

        Each of the ``target_lines`` is (photo, enu): the places that the camera looks at.
        """
        _require_sun(schedule)
        pivot = self.coverage.mirrors.parked.pivots[[self.calibration_mirror]]
        targets_of_home = schedule.indices_by_home(
            pivot
        )  # has one key: the home that serves this mirror
        (calibration_home,) = targets_of_home
        lines = _lines_by_home(schedule, target_lines, calibration_home)
        first_aim = self._aim(schedule, schedule.start)

        def first_home(lines: list[_Line]) -> int:
            return calibration_home if self.calibrates else lines[0].home

        schedule, lines = self._one_day(schedule.moved_to(first_home(lines)), lines)
        while lines:
            schedule, lines = self._next_day(schedule, first_home(lines), lines)

        targets = np.concatenate(target_lines)
        if MEASUREMENT not in schedule.photos_by_group:
            problem = why_unsafe(schedule.airspace, targets + first_aim.offset)
            text = (
                "no point of the meander is safe, which another [soiling.route] distance_m may"
                f" help. At one of them, {problem}"
            )
            raise UnsafeError(problem.reworded(text, Places(keys=("soiling.route.distance_m",))))
        return schedule, len(targets) - len(schedule.photos_by_group[MEASUREMENT])

    def _aim(self, schedule: Schedule, time: datetime) -> _Aim:
        """Return the best aim at this time. The calibration mirror stands for all mirrors."""
        (sun,) = schedule.site.sun([time])
        return _best_aim(
            self.coverage, schedule, self.calibration_mirror, self.route.distance_m, sun
        )

    def _one_day(self, schedule: Schedule, lines: list[_Line]) -> tuple[Schedule, list[_Line]]:
        """Add a calibration and the lines that fit into the day. Also return the lines left.

        Raises `UnsafeError` if not even the first line fits.
        """
        day = schedule.site.solar_day(schedule.start)
        if self.calibrates:
            shots = calibration_shots(self.coverage, schedule, self.calibration_mirror, self.route)
            schedule = schedule.extended(Task(shots))

        aimed_at = None
        best_share = 0.0
        for lines_done, line in enumerate(lines):
            at_line = schedule.moved_to(line.home)
            try:
                if aimed_at is None or at_line.now - aimed_at > AIM_LASTS:
                    aimed_at = at_line.now
                    aim = self._aim(at_line, aimed_at)
                    best_share = max(best_share, aim.share)
                    if aim.share <= GOOD_ENOUGH * best_share:
                        raise _LateError(
                            f"at {aimed_at:%H:%M} no safe position sees the mirrors near the sun"
                        )
                with_line = at_line.extended(Task(self._shots(line, aim), optional=True))
                _require_same_day(with_line, day)
            except _LateError:
                if lines_done:
                    return schedule, lines[lines_done:]
                raise
            schedule = with_line
        return schedule, []

    def _shots(self, line: _Line, aim: _Aim) -> list[Shot]:
        """Return a line's photos, which all have the same gimbal angles."""
        yaw, pitch = map(float, azimuth_elevation(-aim.offset))
        positions = line.targets + aim.offset
        return [Shot(place, yaw, pitch, MEASUREMENT, self.route.distance_m) for place in positions]

    def _next_day(
        self, schedule: Schedule, home: int, lines: list[_Line]
    ) -> tuple[Schedule, list[_Line]]:
        """Go on on the next working day, as early as the sun suits and a flight is possible.

        Returns the schedule and the lines that are still left after that day.
        """
        day, times = _next_working_day(schedule)
        is_sun_up = schedule.site.sun(times)[:, 2] > LOWEST_SUN
        shares = {time: self._aim(schedule, time).share for time in compress(times, is_sun_up)}
        good_enough = GOOD_ENOUGH * max(shares.values(), default=0)
        good_times = [time for time, share in shares.items() if share > 0 and share >= good_enough]
        poor_times = [time for time, share in shares.items() if 0 < share < good_enough]

        problem = problem_with_keys(
            "the sun does not suit any of its working hours", "flight.working_hours"
        )
        for time in [*good_times, *poor_times]:
            try:
                return self._one_day(schedule.opened(time, home), lines)
            except UnsafeError as error:
                problem = error.problem
        raise UnsafeError(problem.reworded(f"on {day}, {problem}"))


def _lines_by_home(schedule: Schedule, target_lines: list[Array], first_home: int) -> list[_Line]:
    """Divide the lines among the homes, and put those of ``first_home`` first."""
    targets = np.concatenate(target_lines)
    lengths = [len(line) for line in target_lines]
    line_of_target = np.repeat(np.arange(len(target_lines)), lengths)
    targets_of_home = schedule.indices_by_home(targets)
    lines = []
    for home in sorted(targets_of_home, key=lambda home: home != first_home):
        served = targets_of_home[home]
        for of_line in by_label(line_of_target[served]):
            lines.append(_Line(home, targets[served[of_line]]))
    return lines


def _next_working_day(schedule: Schedule) -> tuple[date, list[datetime]]:
    """Return the next day that has a shift, and the times in it at which a flight could start."""
    today = schedule.site.solar_day(schedule.now)
    this_hour = schedule.now.replace(minute=0, second=0, microsecond=0)
    ahead = (this_hour + step * AIM_LASTS for step in range(LONGEST_BREAK // AIM_LASTS))
    by_day = groupby(map(schedule.shifts.earliest, ahead), schedule.site.solar_day)
    day, times = next((day, times) for day, times in by_day if day > today)
    return day, list(dict.fromkeys(times))


def _require_same_day(schedule: Schedule, day: date) -> None:
    """End the day if the schedule has run past its shift, or past its sun."""
    if schedule.site.solar_day(schedule.now) != day:
        raise _LateError(
            "no line of the meander fits in the day's shift; widen [flight] working_hours"
        )
    (sun,) = schedule.site.sun([schedule.now])
    if sun[2] < LOWEST_SUN:
        raise _LateError(f"at {schedule.now:%H:%M} the sun is less than 10° high")


def _require_sun(schedule: Schedule) -> None:
    """Refuse a start at which the dust scatters no sunlight, before any other cause is blamed."""
    (sun,) = schedule.site.sun([schedule.start])
    elevation = float(np.degrees(np.arcsin(sun[2])))
    if elevation < 0:
        raise _LateError(
            f"it is dark at [flight] start, with the sun {-elevation:.0f}° below the horizon"
        )


def calibration_age(schedule: Schedule) -> timedelta:
    """Return the longest time from a day's calibration to one of that day's photos."""
    photos = schedule.photos_by_group
    solar_day = schedule.site.solar_day
    calibrated_at = {solar_day(time): time for time, _ in photos.get(CALIBRATION, ())}
    return max(time - calibrated_at.get(solar_day(time), time) for time, _ in photos[MEASUREMENT])
