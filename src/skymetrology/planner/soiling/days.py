"""Flying a soiling measurement day by day, with the gimbal on the sun's side of the mirrors.

A measurement that outlasts the sun or the shift goes on on the next working day, after a calibration of its own.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import compress, groupby
from typing import NamedTuple

import numpy as np

from skymetrology.drone.plan import Shot
from skymetrology.errors import Places
from skymetrology.files.sections.soiling import RouteSection
from skymetrology.numeric import Array, by_label
from skymetrology.optics.dust_layer import LEAST_MIE_RATIO, LOWEST_SUN
from skymetrology.planner.safety.failsafe import why_unsafe
from skymetrology.planner.safety.problems import START_KEY, UnsafeError, of_keys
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

WELL_SEEN = 0.3  # of the meander's photos near a cell, that must show it usably
AIM_LASTS = timedelta(minutes=30)  # then the meander turns after the sun


def _best_offset(
    coverage: Coverage, schedule: Schedule, index: int, distance: float, sun: Array
) -> tuple[Array, float]:
    """From a mirror to the middle of the meander whose photos together measure most of it, and that share."""
    directions, centre = sphere(150), coverage.mirrors.parked.pivots[index]
    usable, lines = coverage.usable(
        coverage.mirrors.standing(index, sun),
        centre + distance * directions,
        LEAST_MIE_RATIO["refined"],
    )
    is_blinding = lines.theta.min(1, keepdims=True) <= SUN_IN_MIRROR
    worth = usable * np.where(is_blinding, 0.5, 1.0) * np.minimum(lines.mu_camera / 0.6, 1)
    nearness = np.exp((directions @ directions.T - 1) / 0.03)
    shares = np.minimum(nearness @ worth / nearness.sum(1, keepdims=True) / WELL_SEEN, 1).mean(1)
    rise = distance * directions[:, 2]
    least = schedule.airspace.mirror_radius + schedule.airspace.flight.clearance_m + 1
    allowed = (centre[2] + rise < schedule.ceiling - 1) & (rise > least)
    light = schedule.airspace.light.during(sun[None])
    score = shares * allowed * light.are_clear(centre + distance * directions)
    return distance * directions[score.argmax()], float(score.max())


def shares_by_start(
    coverage: Coverage, schedule: Schedule, index: int, route: RouteSection
) -> dict[str, float]:
    """For each half hour with the sun over 15° high, the share of a mirror that a meander measures."""
    times = [
        schedule.start.replace(hour=0, minute=0, second=0) + timedelta(minutes=30 * n)
        for n in range(48)
    ]
    return {
        f"{time:%H:%M}": round(_best_offset(coverage, schedule, index, route.distance_m, sun)[1], 3)
        for time, sun in zip(times, schedule.site.sun(times), strict=True)
        if sun[2] > np.sin(np.radians(15))
    }


class _Line(NamedTuple):
    home: int
    targets: Array


@dataclass(frozen=True)
class Work:
    coverage: Coverage
    prepared: int  # the calibration mirror
    route: RouteSection
    calibrates: bool

    def day_by_day(self, schedule: Schedule, target_lines: list[Array]) -> tuple[Schedule, int]:
        """With the whole meander; and the number of its points that are left out as unsafe."""
        _require_sun(schedule)
        (home,) = schedule.shares(self.coverage.mirrors.parked.pivots[[self.prepared]])
        targets = np.concatenate(target_lines)
        line_of = np.repeat(np.arange(len(target_lines)), [len(line) for line in target_lines])
        lines = []
        for number, own in sorted(
            schedule.shares(targets).items(), key=lambda share: share[0] != home
        ):
            lines += [_Line(number, targets[own[run]]) for run in by_label(line_of[own])]
        offset = self._aim(schedule, schedule.start)[0]
        schedule, lines = self._one_day(
            schedule.moved_to(home if self.calibrates else lines[0].home), lines
        )
        while lines:
            schedule, lines = self._next_day(
                schedule, home if self.calibrates else lines[0].home, lines
            )
        if MEASUREMENT not in schedule.photos_by_group:
            problem = why_unsafe(schedule.airspace, targets + offset)
            text = (
                "no point of the meander is safe, which another [soiling.route] distance_m may"
                f" help. At one of them, {problem}"
            )
            raise UnsafeError(problem.reworded(text, Places(keys=("soiling.route.distance_m",))))
        return schedule, len(targets) - len(schedule.photos_by_group[MEASUREMENT])

    def _aim(self, schedule: Schedule, time: datetime) -> tuple[Array, float]:
        sun = schedule.site.sun([time])[0]
        return _best_offset(self.coverage, schedule, self.prepared, self.route.distance_m, sun)

    def _one_day(self, schedule: Schedule, lines: list[_Line]) -> tuple[Schedule, list[_Line]]:
        """With the calibration and at least one line; and the lines that are left."""
        day, aimed_at, best = schedule.site.solar_day(schedule.start), None, 0.0
        if self.calibrates:
            schedule = schedule.extended(
                Task(calibration_shots(self.coverage, schedule, self.prepared, self.route))
            )
        for done, line in enumerate(lines):
            moved = schedule.moved_to(line.home)
            try:
                if aimed_at is None or moved.now - aimed_at > AIM_LASTS:
                    offset, share = self._aim(moved, aimed_at := moved.now)
                    if share <= GOOD_ENOUGH * (best := max(best, share)):
                        raise _LateError(
                            f"at {aimed_at:%H:%M} no safe position sees the mirrors near the sun"
                        )
                yaw, pitch = map(float, azimuth_elevation(-offset))
                shots = [
                    Shot(place, yaw, pitch, MEASUREMENT, self.route.distance_m)
                    for place in line.targets + offset
                ]
                moved = moved.extended(Task(shots, optional=True))
                if moved.site.solar_day(moved.now) != day:
                    raise _LateError(
                        "no line of the meander fits in the day's shift; widen [flight]"
                        " working_hours"
                    )
                if moved.site.sun([moved.now])[0, 2] < LOWEST_SUN:
                    raise _LateError(f"at {moved.now:%H:%M} the sun is less than 10° high")
            except _LateError:
                if done:
                    return schedule, lines[done:]
                raise
            schedule = moved
        return schedule, []

    def _next_day(
        self, schedule: Schedule, home: int, lines: list[_Line]
    ) -> tuple[Schedule, list[_Line]]:
        """From the first time of the next working day at which the sun is good enough, and the flight is possible."""
        site, shifts = schedule.site, schedule.shifts
        today, first = (
            site.solar_day(schedule.now),
            schedule.now.replace(minute=0, second=0, microsecond=0),
        )
        ahead = (
            shifts.earliest(first + number * AIM_LASTS)
            for number in range(timedelta(weeks=2) // AIM_LASTS)
        )
        day, own = next(one for one in groupby(ahead, site.solar_day) if one[0] > today)
        times = list(dict.fromkeys(own))
        high = compress(times, site.sun(times)[:, 2] > LOWEST_SUN)
        shares = {time: self._aim(schedule, time)[1] for time in high}
        good_enough = GOOD_ENOUGH * max(shares.values(), default=0)
        problem = of_keys("the sun does not suit any of its working hours", "flight.working_hours")
        for time in sorted(filter(shares.get, shares), key=lambda time: shares[time] < good_enough):
            try:
                return self._one_day(schedule.opened(time, home), lines)
            except UnsafeError as error:
                problem = error.problem
        raise UnsafeError(problem.reworded(f"on {day}, {problem}"))


class _LateError(UnsafeError):
    """The day's work must end here."""

    def __init__(self, text: str) -> None:
        super().__init__(of_keys(text, START_KEY))


def _require_sun(schedule: Schedule) -> None:
    """Refuse a start at which the dust scatters no sunlight, before any other cause is blamed."""
    elevation = float(np.degrees(np.arcsin(schedule.site.sun([schedule.start])[0, 2])))
    if elevation < 0:
        raise _LateError(
            f"it is dark at [flight] start, with the sun {-elevation:.0f}° below the horizon"
        )


def calibration_age(schedule: Schedule) -> timedelta:
    """Return the longest time from a day's calibration to one of that day's photos."""
    photos = schedule.photos_by_group
    calibrated = {schedule.site.solar_day(time): time for time, _ in photos.get(CALIBRATION, ())}
    return max(
        time - calibrated.get(schedule.site.solar_day(time), time)
        for time, _ in photos[MEASUREMENT]
    )
