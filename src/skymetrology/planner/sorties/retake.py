"""Which planned photos are missing or poor, and a mission to take them again while on site.

A sortie is one flight on one battery, and a run is a straight leg along which the camera takes
pictures without stopping. A group is a set of mirrors that are measured together. A planned
picture's partner is the taken one that serves for it.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from itertools import compress, groupby
from pathlib import Path
from typing import Any, get_args

import numpy as np

from skymetrology.checks import Check, record
from skymetrology.drone.plan import FlightPlan, Sortie, Waypoint, sortie_names
from skymetrology.errors import InputError, JobError, Places, UnusablePhotoError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.photos.listing import campaign_photos, picture_faults
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.photos.positions import recorded_position
from skymetrology.files.sections.common import Weekday
from skymetrology.files.times import with_zone
from skymetrology.files.videos.container import is_video
from skymetrology.findings.flight import needs_retake
from skymetrology.numeric import Array
from skymetrology.planner.safety.gate import commanded_groups
from skymetrology.planner.safety.problems import START_KEY, Problem, UnsafeError
from skymetrology.planner.sorties.matching import (
    NO_PARTNER,
    Taken,
    partners_at_stops,
    partners_on_the_move,
)
from skymetrology.planner.sorties.schedule import Schedule, Task, empty_schedule
from skymetrology.planner.trough_shape.rows import as_at_zenith
from skymetrology.planner.trough_shape.scheduling import flown_over

# Among the campaign keys that a refusal names, this stands for the retake's take-off.
RETAKE_START = "retake.start"
# A flight may lie shifted against its plan by these metres, plus so many standard deviations of the
# site's origin.
LEAST_SHIFT = 1.0
SHIFT_SIGMAS = 4


def review(plan: FlightPlan) -> list[dict[str, Any]]:
    """Compare the campaign's photos with its plan, and return a row for each planned picture.

    A row has its ``sortie``, its number ``photo``, ``east_m`` and ``north_m`` in the site frame,
    the ``file`` that was taken there, and the ``problem``. The last two may be None.
    """
    taken = _taken(plan.campaign)
    partners = _matched(plan, taken) if taken.photos else np.full(len(plan.photos), NO_PARTNER)
    rows: list[dict[str, Any]] = []
    for name, sortie in zip(sortie_names(len(plan.sorties)), plan.sorties, strict=True):
        of_sortie = partners[len(rows) : len(rows) + len(sortie.photos)]
        absence = "missing" if (of_sortie != NO_PARTNER).any() else "not flown"
        for index, (_, shot) in enumerate(sortie.photos):
            partner = of_sortie[index]
            is_found = partner != NO_PARTNER
            row = {
                "sortie": name,
                "photo": index + 1,
                "east_m": round(float(shot.position[0]), 2),
                "north_m": round(float(shot.position[1]), 2),
                "file": taken.photos[partner].name if is_found else None,
                "problem": taken.faults[partner] if is_found else absence,
            }
            rows.append(row)
    return rows


def _taken(campaign: FlightCampaign) -> Taken:
    """Read the position and the faults of each of the campaign's photos that has a position."""
    photos, places, sigmas = [], [], []
    calibration = campaign.soiling and campaign.soiling.calibration_folder
    for folder in (None, calibration) if calibration else (None,):
        found, skipped = campaign_photos(campaign, folder)
        for name, why in skipped.items():
            # A skipped video may lack only its subtitles, which hold its positions, and so need no
            # second flight. In a frame's name, the part before the "#" is its video's.
            if is_video(Path(name.partition("#")[0])):
                record(Check("video-skipped", "note", f"{name}: {why}.", (name,)))
        for photo in found:
            with suppress(UnusablePhotoError):
                position, sigma = recorded_position(photo, campaign)
                photos.append(photo)
                places.append(position)
                sigmas.append(sigma.max())
    faults = [
        fault or _weak_fix(photo, campaign.method)
        for photo, fault in zip(photos, picture_faults(photos), strict=True)
    ]
    return Taken(photos, np.array(places), np.array(sigmas), faults)


def _follows_the_sun(plan: FlightPlan) -> bool:
    """Return whether the plan follows tracking troughs, so that each place suits one minute."""
    return plan.campaign.method == "trough-shape" and plan.campaign.is_tracking


def _matched(plan: FlightPlan, taken: Taken) -> Array:
    """Return the index of the taken picture that serves each planned one, or `NO_PARTNER`."""
    planned = np.array([shot.position for _, shot in plan.photos])
    follows_the_sun = _follows_the_sun(plan)
    if follows_the_sun:
        # The flight may have been made at another hour, so places are compared in a frame that
        # turns with the troughs. The camera may then also have faced the other way.
        site = plan.campaign.site.build()
        planned = as_at_zenith(site, plan.field, planned, [time for time, _ in plan.photos])
        times = _times(plan.campaign, taken.photos)
        taken = replace(taken, places=as_at_zenith(site, plan.field, taken.places, times))
    most_shift = LEAST_SHIFT + SHIFT_SIGMAS * plan.campaign.site.origin_uncertainty_m
    if any(sortie.runs for sortie in plan.sorties):
        return partners_on_the_move(
            plan, planned, taken, most_shift, by_heading=not follows_the_sun
        )
    return partners_at_stops(planned, taken, most_shift)


def _times(campaign: FlightCampaign, photos: Sequence[Photo]) -> list[datetime]:
    """Return the photos' zone-aware times. Raises `InputError` if one has none."""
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


def _weak_fix(photo: Photo, method: str) -> str | None:
    """Return the fault of a photo without an RTK fix, or None. Soiling needs no such fix."""
    return "no RTK fix" if method != "soiling" and photo.rtk in ("float", "none") else None


def retake_plan(plan: FlightPlan, findings: list[dict[str, Any]], start: datetime) -> FlightPlan:
    """Return a plan from ``start`` for the photos in which `review` found a problem.

    The mirrors stand as before, and the sorties are checked like any other. A run is flown again
    whole. Tracking troughs have turned by then, so they get new passes.
    """
    try:
        start = with_zone(start, plan.campaign.site.timezone)
    except ValueError as error:
        raise InputError(
            f"{plan.campaign.path}: the start {error}.", Places(keys=(RETAKE_START,))
        ) from None
    # A retake is flown by one crew, whenever it chooses.
    any_time = {"working_hours": None, "working_days": get_args(Weekday), "drones": 1}
    flight = plan.campaign.required_flight.model_copy(update={"start": start, **any_time})
    campaign = plan.campaign.model_copy(update={"flight": flight})
    is_needed = np.array([needs_retake(row["problem"]) for row in findings])
    schedule_again = _new_passes if _follows_the_sun(plan) else _same_places
    schedule = schedule_again(plan, campaign, is_needed)
    checks = list(_darkness_checks(plan, schedule))
    for check in checks:
        record(check)
    return replace(plan, campaign=campaign, sorties=schedule.sorties, checks=checks)


def _same_places(plan: FlightPlan, campaign: FlightCampaign, is_needed: Array) -> Schedule:
    """Schedule once more each photo or run that holds a needed picture, from the same home."""

    def home_and_group(entry: tuple[int, Waypoint]) -> tuple[int, str]:
        home, waypoint = entry
        _, shot = waypoint.photos[0]
        return home, shot.group

    planned = [(sortie.home, waypoint) for sortie in plan.sorties for waypoint in sortie.waypoints]
    counts = [len(waypoint.photos) for _, waypoint in planned]
    waypoint_of_picture = np.repeat(np.arange(len(planned)), counts)
    needed = [planned[index] for index in np.unique(waypoint_of_picture[is_needed])]
    schedule = empty_schedule(campaign)
    groups = commanded_groups(plan)
    for (home, group), entries in groupby(needed, home_and_group):
        steps = [waypoint.run or waypoint.shot for _, waypoint in entries]
        task = Task([step for step in steps if step], commanded=groups.get(group))
        try:
            schedule = schedule.moved_to(home).extended(task)
        except UnsafeError as error:
            raise _refusal(error.problem, group, campaign.required_flight.start) from None
    return schedule


def _new_passes(plan: FlightPlan, campaign: FlightCampaign, is_needed: Array) -> Schedule:
    """Schedule new passes over the tracking troughs that have a needed picture."""
    groups = {shot.group for _, shot in compress(plan.photos, is_needed)}
    chosen = np.flatnonzero([group in groups for group in plan.tables["modules.csv"]["group"]])
    if not len(chosen):
        return empty_schedule(campaign)
    try:
        return flown_over(campaign, campaign.required_trough.build(), plan.field, chosen).schedule
    except JobError as error:
        message = str(error).replace("[flight] start", "--start")
        raise JobError(message, _naming_retake_start(error.places)) from None


def _refusal(problem: Problem, group: str, start: datetime) -> JobError:
    """Return the error for a group that cannot be flown again, naming --start as the remedy."""
    text = problem.text.replace("another [flight] start", "another --start")
    message = f"The photos of {group} cannot be taken again at {start:%H:%M %Z}: {text}."
    if problem.passes_with_time and text == problem.text:
        message += " Try another --start."
    return JobError(message, _naming_retake_start(problem.places))


def _naming_retake_start(places: Places) -> Places:
    """Return the places with the key of the retake's start in place of [flight] start.

    A change of [flight] start would not move the retake.
    """
    keys = tuple(RETAKE_START if key == START_KEY else key for key in places.keys)
    return replace(places, keys=keys)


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
