"""Planning a soiling measurement: a calibration route on a sphere, then a meander with a fixed gimbal.

A meander that outlasts the sun or the shift goes on on the next working day, after a calibration of its own.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property, partial
from itertools import compress, groupby
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from skymetrology.drone.plan import FlightPlan, Shot
from skymetrology.errors import InputError, Places
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.selection import selected
from skymetrology.files.readings.soiling import cleaned_cells, read_collectors, read_dust
from skymetrology.files.results import variable
from skymetrology.files.sections.soiling import RouteSection
from skymetrology.findings.soiling import SoilingPlan
from skymetrology.numeric import Array, by_label, length, unit
from skymetrology.optics.dust_layer import GLINT_ANGLE, LEAST_MIE_RATIO, LOWEST_SUN
from skymetrology.optics.mie import Dust
from skymetrology.planner import patterns
from skymetrology.planner.safety.failsafe import safe_places, why_unsafe
from skymetrology.planner.safety.problems import ANOTHER_START, START_KEY, Problem, UnsafeError, of_keys
from skymetrology.planner.soiling.checks import (
    GOOD_ENOUGH,
    LEAST_CALIBRATION_PHOTOS,
    LEAST_CALIBRATION_SHARE,
    soiling_checks,
)
from skymetrology.planner.sorties.schedule import MANY, Schedule, Task, empty_schedule
from skymetrology.planner.sorties.summary import flying
from skymetrology.plant.camera import Camera
from skymetrology.plant.frames import azimuth_elevation, camera_to_site, direction
from skymetrology.plant.mirror import Field
from skymetrology.plant.sightlines import Mirrors, Sightlines
from skymetrology.progress import track

CALIBRATION, MEASUREMENT = "calibration", "measurement"
CALIBRATION_MIE_RATIO = 8.0
LOWEST_ELEVATION = np.radians(25.0)
SUN_IN_MIRROR = np.radians(4.0)  # nearer, the sun's own image may blind the camera
TELLING_ANGLE = np.radians(45.0)  # further from the sun a photo says little, though it may pass the Mie ratio
LEAST_FACING = 0.3  # cosine, on every cell. Beyond it a trough's rim hides its outline, and the photo cannot be placed
WELL_SEEN = 0.3  # of the meander's photos near a cell, that must show it usably
LEAST_VIEWS = 2
AIM_LASTS = timedelta(minutes=30)  # then the meander turns after the sun
DELAYS_MINUTES = (0, 15, 30, 60, 120)
SAME_SUN = timedelta(minutes=4)  # in which the sun moves by a degree; such photos are judged together
MOST_POINTS = 1_000_000  # of the meander over the field's bounds
SKY_BIN = np.radians(6.0)
SAMPLED_MIRRORS = 12  # for the late starts of a large field


@dataclass(frozen=True)
class Coverage:
    """Which cells of a mirror a camera can measure."""

    collectors: Mirrors
    dust: Dust

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        mirror = self.collectors.parked.mirror
        points, facets = mirror.facet_points(np.array([-0.6, 0.0, 0.6]))
        return points.reshape(-1, 3), facets.ravel()

    def usable(self, index: int, positions: Array, sun: Array, least_ratio: float) -> tuple[Array, Sightlines]:
        """(position, cell), and the sightlines."""
        field, (points, facets) = self.collectors.at(sun), self.cells
        lenses = field.to_object(index, positions)[:, None]
        lines = self.collectors.sightlines(field, index, points, facets, lenses, sun)
        clear = self.collectors.clear(field, index, points, facets, lenses, sun, margin=0.03)
        bright = self.dust.at(lines.theta) > least_ratio * self.dust.at(lines.theta_back)
        clear &= lines.mu_camera.min(1, keepdims=True) > LEAST_FACING
        return clear & bright & (lines.theta > GLINT_ANGLE) & (lines.theta < TELLING_ANGLE) & (sun[2] > 0), lines

    def shares(self, index: int, positions: Array, sun: Array) -> Array:
        """Of the mirror above the calibration's Mie ratio, from each position; 0 where the sun glints."""
        usable, lines = self.usable(index, positions, sun, CALIBRATION_MIE_RATIO)
        return np.asarray(usable.mean(1) * (lines.theta.min(1) > SUN_IN_MIRROR))


def sphere(count: int = 400) -> Array:
    """Directions spread evenly over the cap above the lowest elevation."""
    up = np.linspace(np.sin(LOWEST_ELEVATION), 0.999, count)
    return direction(np.arange(count) * np.pi * (3 - np.sqrt(5)), np.arcsin(up))


def plan(campaign: FlightCampaign) -> FlightPlan[SoilingPlan]:
    options, collectors = campaign.required_soiling, read_collectors(campaign)
    field, schedule = collectors.parked, empty_schedule(campaign)
    prepared = next(iter(cleaned_cells(campaign, field, np.zeros((1, 2)), 0.0)), 0)
    work = _Work(Coverage(collectors, read_dust(options.dust)), prepared, options.route, not options.calibration)
    start, sun, measured = schedule.start, schedule.site.sun([schedule.start])[0], selected(campaign, field.ids)

    day = _day(work.coverage, schedule, prepared, options.route)
    best = max(day, key=day.__getitem__, default=None)
    try:
        schedule, left_out = work.day_by_day(schedule, _meander_targets(field.select(measured), options.route))
    except UnsafeError as error:
        advice = (
            f"The best start that day is {best}." if best else "The sun stays too low all day; choose another date."
        )
        raise error.refusal(f"The soiling flight cannot be planned: {error}. {advice}") from None

    seen = partial(_measured, work.coverage, schedule, campaign.camera.build(), LEAST_MIE_RATIO[options.model])
    shares, some = seen(measured, 0), measured[:: len(measured) // SAMPLED_MIRRORS + 1]
    findings = SoilingPlan(
        modules=len(measured),
        calibration_module=field.ids[prepared],
        calibration_shares=[
            round(float(work.coverage.shares(prepared, shot.position[None], schedule.site.sun([time])[0])[0]), 3)
            for time, shot in schedule.photos_by_group.get(CALIBRATION, ())
        ],
        measured_share=round(float(shares.mean()), 3),
        measured_share_if_late={str(late): round(float(seen(some, late).mean()), 3) for late in DELAYS_MINUTES},
        unsafe_points=left_out,
        best_start=best,
        share_by_start=day,
        sun=sun.round(4).tolist(),
    )
    prediction, flight, field = _prediction(work, measured, shares, sun), flying(campaign, schedule), collectors.at(sun)
    checks = list(soiling_checks(findings, prediction, start, _calibration_age(schedule)))
    return FlightPlan(campaign, {}, prediction, findings, field, schedule.sorties, flight, checks=checks)


def _prediction(work: "_Work", measured: Array, shares: Array, sun: Array) -> xr.Dataset:
    field, directions = work.coverage.collectors.parked, sphere(1500)
    on_sphere = work.coverage.shares(work.prepared, field.pivots[work.prepared] + work.route.radius_m * directions, sun)
    return xr.Dataset(
        {
            "measured_share": variable("module", shares, "1", "share of the mirror that will be measured"),
            "sphere_direction": variable("point enu", directions, "1", "from the calibration mirror"),
            "sphere_share": variable("point", on_sphere, "1", "share above a Mie ratio of 8; 0 at the glint"),
        },
        {"module": list(field.select(measured).ids)},
    )


def _calibration_shots(coverage: Coverage, schedule: Schedule, index: int, route: RouteSection) -> list[Shot]:
    centre, count = coverage.collectors.parked.pivots[index], route.calibration_photos
    if route.calibration == "spiral":
        steps = np.linspace(0, 1, count)
        elevations = np.radians(85) + (LOWEST_ELEVATION - np.radians(85)) * steps
        around = direction(2 * np.pi * np.sqrt(count / 2) * steps, elevations)
        return patterns.aimed_shots(centre + route.radius_m * around, centre, CALIBRATION)
    positions = centre + route.radius_m * sphere()
    suns = schedule.site.sun([schedule.now + half * timedelta(seconds=120 + 10 * count) for half in range(3)])
    good = np.min([coverage.shares(index, positions, sun) for sun in suns], axis=0) >= 1.1 * LEAST_CALIBRATION_SHARE
    if good.sum() < LEAST_CALIBRATION_PHOTOS:
        text = f"too few positions see enough of the calibration mirror near the sun; {ANOTHER_START}"
        raise UnsafeError(Problem(text, Places(mirrors=(coverage.collectors.parked.ids[index],), keys=(START_KEY,))))
    airspace, positions = schedule.airspace, positions[good]
    if (safe := safe_places(airspace, positions)).sum() < LEAST_CALIBRATION_PHOTOS:
        problem = why_unsafe(airspace, positions[~safe])
        text = (
            "too few calibration positions are safe, which another [soiling.route] radius_m may help. "
            f"At one of them, {problem}"
        )
        raise UnsafeError(problem.reworded(text, Places(keys=("soiling.route.radius_m",))))
    positions = positions[safe]
    # Choose greedily for new skies (Θ and elevation); the measurement's lie among those that these positions offer.
    usable, lines = coverage.usable(index, positions, suns[1], LEAST_MIE_RATIO["refined"])
    bins = (lines.theta // SKY_BIN * 100 + np.arcsin(lines.sky[..., 2].clip(0, 1)) // SKY_BIN).astype(int)
    kinds = bins.max() + 1
    offers = np.array([np.bincount(one[ok], minlength=kinds) > 0 for one, ok in zip(bins, usable, strict=True)])
    chosen: list[int] = []
    for _ in range(min(count, len(positions))):
        gain = offers @ 0.3 ** offers[chosen].sum(0)
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
    return patterns.aimed_shots(patterns.short_tour(positions[chosen], schedule.airspace.home), centre, CALIBRATION)


def _best_offset(
    coverage: Coverage, schedule: Schedule, index: int, distance: float, sun: Array
) -> tuple[Array, float]:
    """From a mirror to the middle of the meander whose photos together measure most of it, and that share."""
    directions, centre = sphere(150), coverage.collectors.parked.pivots[index]
    usable, lines = coverage.usable(index, centre + distance * directions, sun, LEAST_MIE_RATIO["refined"])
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


def _day(coverage: Coverage, schedule: Schedule, index: int, route: RouteSection) -> dict[str, float]:
    """For each half hour with the sun over 15° high, the share of a mirror that a meander measures."""
    times = [schedule.start.replace(hour=0, minute=0, second=0) + timedelta(minutes=30 * n) for n in range(48)]
    return {
        f"{time:%H:%M}": round(_best_offset(coverage, schedule, index, route.distance_m, sun)[1], 3)
        for time, sun in zip(times, schedule.site.sun(times), strict=True)
        if sun[2] > np.sin(np.radians(15))
    }


def _meander_targets(field: Field, route: RouteSection) -> Array:
    """The places among the mirrors that the meander's photos look at, line by line."""
    reach = np.abs(field.object_to_site[:, :2, :2]) @ field.mirror.size / 2
    low, high = (field.pivots[:, :2] - reach).min(0), (field.pivots[:, :2] + reach).max(0)
    if np.prod((high - low) / route.step_m) > MOST_POINTS:
        raise InputError(
            f"The meander over this field has more than the limit of {MOST_POINTS:,} points. "
            "Raise [soiling.route] step_m, or name a part in [flight] measure."
        )
    targets = patterns.meander(high - low + 1.5 * route.step_m, route.step_m, 3) + np.append((low + high) / 2, 0)
    distance, nearest = KDTree(field.pivots).query(targets[:, :2] @ np.eye(2, 3) + (0, 0, field.pivots[:, 2].mean()))
    targets[:, 2] = field.pivots[nearest, 2]
    return np.asarray(targets[distance < field.mirror.radius + 1.5 * route.step_m])


class _Line(NamedTuple):
    home: int
    targets: Array


@dataclass(frozen=True)
class _Work:
    coverage: Coverage
    prepared: int  # the calibration mirror
    route: RouteSection
    calibrates: bool

    def day_by_day(self, schedule: Schedule, targets: Array) -> tuple[Schedule, int]:
        """With the whole meander; and the number of its points that are left out as unsafe."""
        _require_sun(schedule)
        (home,) = schedule.shares(self.coverage.collectors.parked.pivots[[self.prepared]])
        lines = [
            _Line(number, line)
            for number, own in sorted(schedule.shares(targets).items(), key=lambda share: share[0] != home)
            for line in np.split(targets[own], np.flatnonzero(np.diff(targets[own, 1])) + 1)
        ]
        offset = self._aim(schedule, schedule.start)[0]
        schedule, lines = self._one_day(schedule.moved_to(home if self.calibrates else lines[0].home), lines)
        while lines:
            schedule, lines = self._next_day(schedule, home if self.calibrates else lines[0].home, lines)
        if MEASUREMENT not in schedule.photos_by_group:
            problem = why_unsafe(schedule.airspace, targets + offset)
            text = (
                "no point of the meander is safe, which another [soiling.route] distance_m may help. "
                f"At one of them, {problem}"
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
            schedule = schedule.extended(Task(_calibration_shots(self.coverage, schedule, self.prepared, self.route)))
        for done, line in enumerate(lines):
            moved = schedule.moved_to(line.home)
            try:
                if aimed_at is None or moved.now - aimed_at > AIM_LASTS:
                    offset, share = self._aim(moved, aimed_at := moved.now)
                    if share <= GOOD_ENOUGH * (best := max(best, share)):
                        raise _LateError(f"at {aimed_at:%H:%M} no safe position sees the mirrors near the sun")
                yaw, pitch = map(float, azimuth_elevation(-offset))
                shots = [Shot(place, yaw, pitch, MEASUREMENT, self.route.distance_m) for place in line.targets + offset]
                moved = moved.extended(Task(shots, optional=True))
                if moved.site.solar_day(moved.now) != day:
                    raise _LateError("no line of the meander fits in the day's shift; widen [flight] working_hours")
                if moved.site.sun([moved.now])[0, 2] < LOWEST_SUN:
                    raise _LateError(f"at {moved.now:%H:%M} the sun is less than 10° high")
            except _LateError:
                if done:
                    return schedule, lines[done:]
                raise
            schedule = moved
        return schedule, []

    def _next_day(self, schedule: Schedule, home: int, lines: list[_Line]) -> tuple[Schedule, list[_Line]]:
        """From the first time of the next working day at which the sun is good enough, and the flight is possible."""
        site, shifts = schedule.site, schedule.shifts
        today, first = site.solar_day(schedule.now), schedule.now.replace(minute=0, second=0, microsecond=0)
        ahead = (shifts.earliest(first + number * AIM_LASTS) for number in range(timedelta(weeks=2) // AIM_LASTS))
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
        raise _LateError(f"it is dark at [flight] start, with the sun {-elevation:.0f}° below the horizon")


def _calibration_age(schedule: Schedule) -> timedelta:
    """Return the longest time from a day's calibration to one of that day's photos."""
    photos = schedule.photos_by_group
    calibrated = {schedule.site.solar_day(time): time for time, _ in photos.get(CALIBRATION, ())}
    return max(time - calibrated.get(schedule.site.solar_day(time), time) for time, _ in photos[MEASUREMENT])


def _measured(
    coverage: Coverage, schedule: Schedule, camera: Camera, ratio: float, objects: Array, minutes_late: int
) -> Array:
    """The share of each object's cells that enough photos show at a usable angle."""
    planned, shots = zip(*schedule.photos_by_group[MEASUREMENT], strict=True)
    times = [time + timedelta(minutes=minutes_late) for time in planned]
    suns, positions = schedule.site.sun(times), np.array([shot.position for shot in shots])
    attitudes = camera_to_site([shot.yaw for shot in shots], [shot.pitch for shot in shots])
    spells = np.array([(time - times[0]) // SAME_SUN for time in times])
    field, shares = coverage.collectors.parked, []
    for index in track(objects, "Predicting the coverage", len(objects), MANY):
        views, near = np.zeros(len(coverage.cells[0])), np.argsort(length(positions - field.pivots[index]))[:150]
        for own in (near[run] for run in by_label(spells[near])):
            sun = unit(suns[own].sum(0))
            sight = coverage.collectors.at(sun).to_site(index, coverage.cells[0]) - positions[own, None]
            in_photo = camera.contains(camera.project(sight @ attitudes[own]), 0.04 * camera.fx)
            if (shown := in_photo.any(1)).any():
                views += (in_photo[shown] & coverage.usable(index, positions[own[shown]], sun, ratio)[0]).sum(0)
        shares.append((views >= LEAST_VIEWS).mean())
    return np.array(shares)
