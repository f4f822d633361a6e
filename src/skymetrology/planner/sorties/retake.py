"""Still on site: which planned photos are missing or poor, and a mission to take them again."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import compress, groupby
from pathlib import Path
from typing import Any, get_args

import numpy as np
from scipy.spatial import KDTree

from skymetrology.checks import Check, record
from skymetrology.drone.plan import FlightPlan, Sortie, sortie_names
from skymetrology.errors import InputError, JobError, Places, UnusablePhotoError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.photos.listing import campaign_photos, picture_faults
from skymetrology.files.photos.metadata import GIMBAL_ANGLES, Photo, own_values
from skymetrology.files.photos.positions import recorded_position
from skymetrology.files.sections.common import Weekday
from skymetrology.files.times import with_zone
from skymetrology.files.videos.container import is_video
from skymetrology.findings.flight import needs_retake
from skymetrology.numeric import Array, length
from skymetrology.planner.safety.gate import commanded_groups
from skymetrology.planner.safety.problems import START_KEY, Problem, UnsafeError
from skymetrology.planner.sorties.schedule import Schedule, Task, empty_schedule
from skymetrology.planner.trough_shape.rows import as_at_zenith
from skymetrology.planner.trough_shape.scheduling import flown_over
from skymetrology.plant.frames import camera_to_site

RETAKE_START = "retake.start"  # among a refusal's keys, it stands for the retake's take-off
NEAR_ENOUGH = 0.5  # metres from its waypoint, plus three standard deviations of its position
OFF_TRACK = 1.0  # the same on the move, where the wind pushes the aircraft about
LEAST_SHARE = 0.75  # of the pictures planned for a pass over a group; a slow card leaves fewer, without any wide gap
LATEST = 0.2  # seconds by which a recorded position may be early or late
HEADING_LEVER = 3.0  # metres; a compass error of 5° then counts as 0.3 m, and a turn about as 6 m
SHIFT_COST = 0.01  # of two shifts that fit a part of a pattern alike, the smaller is the likelier


@dataclass(frozen=True)
class Taken:
    """The photos and frames that have a position."""

    photos: list[Photo]
    places: Array
    sigmas: Array
    faults: list[str | None]

    @property
    def poor(self) -> Array:
        return np.array([bool(fault) for fault in self.faults])


def review(plan: FlightPlan) -> list[dict[str, Any]]:
    """For each planned photo: its sortie, number and place, the nearest file, and what is wrong, or None."""
    taken, names = _taken(plan.campaign), sortie_names(len(plan.sorties))
    rows = [
        (names[n], k)
        for n, sortie in enumerate(plan.sorties)
        for k in range(1, len(sortie.photos) + 1)
    ]
    partners = _matched(plan, taken) if taken.photos else [-1] * len(rows)
    started = {sortie for (sortie, _), partner in zip(rows, partners, strict=True) if partner >= 0}
    return [
        {
            "sortie": sortie,
            "photo": number,
            "east_m": round(float(shot.position[0]), 2),
            "north_m": round(float(shot.position[1]), 2),
            "file": taken.photos[partner].name if partner >= 0 else None,
            "problem": (
                taken.faults[partner]
                if partner >= 0
                else "missing"
                if sortie in started
                else "not flown"
            ),
        }
        for (sortie, number), (_, shot), partner in zip(rows, plan.photos, partners, strict=True)
    ]


def _taken(campaign: FlightCampaign) -> Taken:
    photos, places, sigmas = [], [], []
    calibration = campaign.soiling and campaign.soiling.calibration_folder
    for folder in (None, calibration) if calibration else (None,):
        found, skipped = campaign_photos(campaign, folder)
        for name, why in skipped.items():
            if is_video(
                Path(name.partition("#")[0])
            ):  # it may need only its subtitles, and no second flight
                record(Check("video-skipped", "note", f"{name}: {why}.", (name,)))
        for photo in found:
            with suppress(UnusablePhotoError):
                position, sigma = recorded_position(photo, campaign)
                photos.append(photo)
                places.append(position)
                sigmas.append(sigma.max())
    faults = [
        why or _weak_fix(one, campaign.method)
        for one, why in zip(photos, picture_faults(photos), strict=True)
    ]
    return Taken(photos, np.array(places), np.array(sigmas), faults)


def _follows_the_sun(plan: FlightPlan) -> bool:
    """Return whether the places of the plan's pictures hold only for their own minute."""
    return plan.campaign.method == "trough-shape" and plan.campaign.is_tracking


def _matched(plan: FlightPlan, taken: Taken) -> Array:
    """Return each planned picture's partner among the taken ones, or −1."""
    planned = np.array([shot.position for _, shot in plan.photos])
    if _follows_the_sun(plan):
        site = plan.campaign.site.build()
        planned = as_at_zenith(site, plan.field, planned, [time for time, _ in plan.photos])
        taken = replace(
            taken,
            places=as_at_zenith(
                site, plan.field, taken.places, _times(plan.campaign, taken.photos)
            ),
        )
    match = _on_the_move if any(sortie.runs for sortie in plan.sorties) else _at_stops
    return match(plan, planned, taken, 1 + 4 * plan.campaign.site.origin_uncertainty_m)


def _times(campaign: FlightCampaign, photos: Sequence[Photo]) -> list[datetime]:
    times = []
    for photo in photos:
        time = photo.gnss_time or photo.time
        if time is None or not (time.tzinfo or campaign.site.timezone):
            raise InputError(
                f"{photo.path}: it has no time with a zone, so where the tracking collectors stood"
                " is unknown. Give [site] timezone, or the times in a [photos] log."
            )
        times.append(with_zone(time, campaign.site.timezone))
    return times


def _at_stops(plan: FlightPlan, planned: Array, taken: Taken, most_shift: float) -> Array:
    return _partners(
        planned, taken.places + _shift(taken.places, planned, most_shift), taken.sigmas, taken.poor
    )


def _on_the_move(plan: FlightPlan, positions: Array, taken: Taken, most_shift: float) -> Array:
    """Pictures have no fixed places. Each planned one needs a good one near by, with the camera turned the same way.

    Only the ends of runs show a shift along them.
    """
    shots = [shot for _, shot in plan.photos]
    waypoints = [
        waypoint for sortie in plan.sorties for waypoint in sortie.waypoints if waypoint.photos
    ]
    counts = np.array([len(waypoint.photos) for waypoint in waypoints])
    ends = positions[np.column_stack([counts.cumsum() - counts, counts.cumsum() - 1]).ravel()]
    ends = ends[KDTree(taken.places).query(ends)[0] < most_shift]
    places = taken.places - (_shift(ends, taken.places, most_shift) if len(ends) else 0)
    lever = (
        0.0 if _follows_the_sun(plan) else HEADING_LEVER
    )  # at another hour the camera may face the other way
    recorded = _with_heading(
        places, np.radians(np.nan_to_num(own_values(taken.photos, *GIMBAL_ANGLES))), lever
    )
    planned = _with_heading(
        positions, np.array([(shot.yaw, shot.pitch, 0.0) for shot in shots]), lever
    )
    runs = [one.run for one in waypoints if one.run]
    reach = (
        OFF_TRACK
        + 3 * np.median(taken.sigmas)
        + max(run.spacing / 2 + LATEST * run.peak for run in runs)
    )
    partners = np.full(len(shots), -1)
    for among in (
        np.flatnonzero(taken.poor),
        good := np.flatnonzero(~taken.poor),
    ):  # a good one replaces a poor one
        distances, nearest = KDTree(recorded[among]).query(planned, distance_upper_bound=reach)
        partners[np.isfinite(distances)] = among[nearest[np.isfinite(distances)]]
    distances, nearest = KDTree(planned).query(recorded[good], distance_upper_bound=reach)
    sweeps = [f"{shot.group} {shot.yaw:.1f}" if lever else shot.group for shot in shots]
    groups = np.unique(sweeps, return_inverse=True)[1]
    wanted = np.bincount(groups)
    is_thin = (
        np.bincount(groups[nearest[np.isfinite(distances)]], minlength=len(wanted))
        < LEAST_SHARE * wanted
    )
    is_served = np.isin(np.arange(len(shots)), nearest)
    return np.where(is_thin[groups] & ~is_served & np.isin(partners, good), -1, partners)


def _with_heading(places: Array, angles: Array, lever: float) -> Array:
    """Each place and, so that a pass is not taken for the one back, a lever toward the right of its picture."""
    return np.hstack([places, lever * camera_to_site(*angles.T)[..., 0]])


def _weak_fix(photo: Photo, method: str) -> str | None:
    return "no RTK fix" if method != "soiling" and photo.rtk in ("float", "none") else None


def _shift(points: Array, onto: Array, most: float) -> Array:
    """The layout may be shifted against GNSS by up to ``most``, and the whole flight with it.

    Patterns repeat, so every shift that puts one of a few ``points`` on one of ``onto`` is tried on the others.
    """
    tree, some = KDTree(onto), points[:: len(points) // 100 + 1]
    probes = some[:: len(some) // 5 + 1]
    shifts = np.vstack(
        [np.zeros(3), *(onto[tree.query_ball_point(probe, most)] - probe for probe in probes)]
    )
    misses = np.minimum(tree.query(some + shifts[:, None])[0], NEAR_ENOUGH).mean(1)
    shift = shifts[np.argmin(misses + SHIFT_COST * length(shifts))]
    for _ in range(3):
        shift = shift + np.median(
            onto[tree.query(points + shift)[1]] - points - shift, axis=0
        ).clip(-1, 1)
    return np.asarray(shift)


def _partners(planned: Array, places: Array, sigmas: Array, poor: Array) -> Array:
    """Each waypoint's photo or −1: good photos first, then the nearest."""
    taken = np.full(len(planned), -1)
    tree = KDTree(planned)
    distances, nearest = tree.query(places, list(range(1, min(4, len(planned)) + 1)))
    used = set()
    for _, distance, photo, waypoint in sorted(
        (poor[n], d, n, w)
        for n in range(len(places))
        for d, w in zip(distances[n], nearest[n], strict=True)
    ):
        is_near = distance < min(
            NEAR_ENOUGH + 3 * sigmas[photo], distances[photo, 0] + 2 * sigmas[photo] + 0.02
        )
        if is_near and taken[waypoint] < 0 and photo not in used:
            taken[waypoint] = photo
            used.add(photo)
    return taken


def retake_plan(plan: FlightPlan, findings: list[dict[str, Any]], start: datetime) -> FlightPlan:
    """Sorties from ``start`` for the photos with a problem, checked like any other, with the mirrors as before.

    A run is flown again whole. Tracking troughs have turned by then, so they get new passes.
    """
    try:
        start = with_zone(start, plan.campaign.site.timezone)
    except ValueError as error:
        raise InputError(
            f"{plan.campaign.path}: the start {error}.", Places(keys=(RETAKE_START,))
        ) from None
    any_time = {
        "working_hours": None,
        "working_days": get_args(Weekday),
        "drones": 1,
    }  # one crew, at its own time
    flight = plan.campaign.required_flight.model_copy(update={"start": start, **any_time})
    campaign = plan.campaign.model_copy(update={"flight": flight})
    is_needed = np.array([needs_retake(one["problem"]) for one in findings])
    again = _new_passes if _follows_the_sun(plan) else _same_places
    schedule = again(plan, campaign, is_needed)
    checks = list(_darkness_checks(plan, schedule))
    for check in checks:
        record(check)
    return replace(plan, campaign=campaign, sorties=schedule.sorties, checks=checks)


def _same_places(plan: FlightPlan, campaign: FlightCampaign, is_needed: Array) -> Schedule:
    planned = [(sortie.home, waypoint) for sortie in plan.sorties for waypoint in sortie.waypoints]
    owners = np.repeat(np.arange(len(planned)), [len(waypoint.photos) for _, waypoint in planned])
    again = [planned[n] for n in np.unique(owners[is_needed])]
    schedule, groups = empty_schedule(campaign), commanded_groups(plan)
    for (home, group), own in groupby(again, lambda one: (one[0], one[1].photos[0][1].group)):
        try:
            steps = [step for _, waypoint in own if (step := waypoint.run or waypoint.shot)]
            schedule = schedule.moved_to(home).extended(Task(steps, groups.get(group)))
        except UnsafeError as error:
            raise _refusal(error.problem, group, campaign.required_flight.start) from None
    return schedule


def _new_passes(plan: FlightPlan, campaign: FlightCampaign, is_needed: Array) -> Schedule:
    groups = {shot.group for _, shot in compress(plan.photos, is_needed)}
    chosen = np.flatnonzero([group in groups for group in plan.tables["modules.csv"]["group"]])
    if not len(chosen):
        return empty_schedule(campaign)
    try:
        return flown_over(campaign, campaign.required_trough.build(), plan.field, chosen).schedule
    except JobError as error:
        keys = tuple(RETAKE_START if key == START_KEY else key for key in error.places.keys)
        raise JobError(
            str(error).replace("[flight] start", "--start"), replace(error.places, keys=keys)
        ) from None


def _refusal(problem: Problem, group: str, start: datetime) -> JobError:
    """A retake has a start of its own, so the campaign's cannot mend it."""
    text = problem.text.replace("another [flight] start", "another --start")
    message = f"The photos of {group} cannot be taken again at {start:%H:%M %Z}: {text}."
    if problem.passes_with_time and text == problem.text:
        message += " Try another --start."
    keys = tuple(RETAKE_START if key == START_KEY else key for key in problem.places.keys)
    return JobError(message, replace(problem.places, keys=keys))


def _darkness_checks(plan: FlightPlan, retake: Schedule) -> Iterator[Check]:
    """Doubt a retake in the dark, unless it belongs to a flight over heliostats by night."""

    def is_dark(sorties: Sequence[Sortie]) -> bool:
        times = [time for sortie in sorties for time in (sortie.take_off, sortie.landing)]
        return bool(times) and retake.site.sun(times)[:, 2].min() < 0

    is_heliostat = plan.campaign.method == "heliostat"
    if not is_dark(retake.sorties) or (is_heliostat and is_dark(plan.sorties)):
        return
    harm = "will show no outlines, unlike the flight's" if is_heliostat else "will be useless"
    message = f"It is dark during the retake, so its photos {harm}. Choose a --start by daylight."
    yield Check("daylight", "doubt", message, (RETAKE_START,))
