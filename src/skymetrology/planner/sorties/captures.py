"""Flight time against accuracy for each way of capturing: at stops, on the move, or on video.

The campaign is planned again for the ways that it did not choose. Only figures come of those other
plans, never a mission.

A sortie is one flight on one battery. Over troughs, a stretch is the part of a row that one picture
covers, and a pass flies across a strip of stretches side by side. Over heliostats, tie photos show
a group of them from afar.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any, get_args

import numpy as np

from skymetrology.drone.mavlink import item_counts
from skymetrology.drone.plan import FlightPlan, Sortie, Waypoint
from skymetrology.errors import InputError, JobError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.sections.aircraft import nominal_camera
from skymetrology.files.sections.common import CameraSection, Capture
from skymetrology.findings.flight import CaptureCost, CaptureRefused
from skymetrology.findings.heliostat import HeliostatPlan
from skymetrology.findings.trough_shape import TroughPlan
from skymetrology.numeric import Array, by_label, dot
from skymetrology.planner.sorties.recording import USUAL_VIDEO, has_usable_telemetry

# The most heliostats, or stretches of a trough's row, to plan the other ways for. More take longer
# to plan than the comparison is worth.
MOST_SAMPLED = 150
# The least length of a sample along the rows, in modules. A shorter one has too few low passes to
# tell an error of the lens's centre from a delay of the recorded positions.
LEAST_MODULES = 8
# The azimuth and elevation in degrees of a stowed heliostat that throws no light.
FACE_DOWN = (180.0, -90.0)


def with_captures(plan: FlightPlan, planner: Callable[[FlightCampaign], FlightPlan]) -> FlightPlan:
    """Return the plan with the cost of each way of capturing, or why that way is refused.

    ``planner`` plans a campaign of the same method. For a large field, the other ways are planned
    for a sample of the mirrors and scaled up.
    """
    campaign = plan.campaign
    if not plan.sorties or campaign.why_stops_are_needed:
        return plan
    sample = _sample(plan)
    ways: list[CaptureCost | CaptureRefused] = []
    for capture in get_args(Capture):
        other = plan
        if capture != plan.flight.capture:
            try:
                other = planner(_changed(campaign, capture, sample))
            except (InputError, JobError) as error:
                problem = str(error).removeprefix(f"{campaign.path}: ")
                ways.append(CaptureRefused(capture=capture, problem=problem))
                continue
        if not has_usable_telemetry(other.campaign):
            problem = "This aircraft's video is not known to carry its poses."
            ways.append(CaptureRefused(capture=capture, problem=problem))
        elif sample and other is not plan:
            ways.append(_scaled(plan, other))
        else:
            ways.append(_cost(other))
    return replace(plan, captures=ways)


def _sample(plan: FlightPlan) -> tuple[str, ...]:
    """Return the ids of the mirrors to plan the other ways for, or none if all can be planned."""
    is_heliostat = plan.campaign.method == "heliostat"
    chosen = _heliostat_sample(plan) if is_heliostat else _trough_sample(plan)
    return tuple(plan.field.ids[index] for index in chosen)


def _heliostat_sample(plan: FlightPlan) -> list[int]:
    """Return the indices of a compact patch of the measured heliostats, or none if they are few.

    They are halved across their longer side again and again. The two halves are kept in turn, so
    that the patch does not end in a corner of the field.
    """
    groups = plan.tables["orientations.csv"]["group"]
    members: Array = np.flatnonzero([bool(group) for group in groups])
    halvings = math.ceil(math.log2(max(len(members) / MOST_SAMPLED, 1)))
    if not halvings:
        return []
    for number in range(halvings):
        places = plan.field.pivots[members, :2]
        longer_axis = np.ptp(places, axis=0).argmax()
        halves = np.array_split(members[np.argsort(places[:, longer_axis])], 2)
        members = halves[number % 2]
    return list(members)


def _trough_sample(plan: FlightPlan) -> list[int]:
    """Return the indices of the modules at one end of all rows, or none if the field is small.

    The sample spans the field's whole width, so that the passes across the rows keep their length.
    """
    groups = [group or "" for group in plan.tables["modules.csv"]["group"]]
    names, numbers = np.unique(groups, return_inverse=True)
    stretches = [modules for name, modules in zip(names, by_label(numbers), strict=True) if name]
    if len(stretches) <= MOST_SAMPLED:
        return []
    row_axis = plan.field.object_to_site[stretches[0][0], :, 1]
    along = dot(plan.field.pivots, row_axis)
    middles = np.array([along[modules].mean() for modules in stretches]).round()
    # Each of these three is a place along the rows that the sample must reach.
    enough_stretches = np.sort(middles)[MOST_SAMPLED - 1]
    second_strip = np.unique(middles)[:2].max()  # a lone strip would be flown twice
    enough_modules = middles.min() + (LEAST_MODULES - 0.5) * plan.field.mirror.size[1]
    is_sampled = middles <= max(enough_stretches, second_strip, enough_modules)
    return list(np.concatenate(list(compress(stretches, is_sampled))))


def _changed(campaign: FlightCampaign, capture: Capture, sample: tuple[str, ...]) -> FlightCampaign:
    """Return the campaign with another way of capturing, and limited to the sample if there is one.

    A sample's hour is arbitrary, so the idle heliostats' light, which is slow to check, is left
    out.
    """
    flight = campaign.required_flight
    flight_changes: dict[str, Any] = {"capture": capture}
    if sample:
        flight_changes |= {"measure": sample, "measure_table": None, "skip": ()}
    changes: dict[str, Any] = {"flight": flight.model_copy(update=flight_changes)}
    if (capture == "video") != flight.is_video:
        # [camera] describes either the photos or the video, so the other needs a stand-in.
        nominal = nominal_camera(flight.aircraft, capture)
        if nominal:
            changes["camera"] = CameraSection(**nominal)
        elif capture == "video":
            changes["camera"] = _filming(campaign.camera)
    if sample and campaign.heliostat:
        changes["heliostat"] = campaign.heliostat.model_copy(update={"stow_deg": FACE_DOWN})
        changes["operation"] = None
    return campaign.model_copy(update=changes)


def _filming(camera: CameraSection) -> CameraSection:
    """Return a photo camera as it films. One of more than 4K is taken to film its width in 4K."""
    scale = USUAL_VIDEO[0] / camera.width_px
    if scale >= 1:
        return camera
    width = round(scale * camera.width_px)
    height = min(round(scale * camera.height_px), USUAL_VIDEO[1])
    changes = {
        "width_px": width,
        "height_px": height,
        "fx_px": scale * camera.fx_px,
        "fy_px": scale * camera.fy_px,
        "cx_px": width / 2,
        "cy_px": height / 2,
    }
    return camera.model_copy(update=changes)


def _cost(plan: FlightPlan) -> CaptureCost:
    """Return a plan's flight time, storage and expected uncertainty."""
    findings, camera = plan.findings, plan.campaign.camera
    assert isinstance(findings, HeliostatPlan | TroughPlan)
    return CaptureCost(
        capture=plan.flight.capture,
        picture_px=[camera.width_px, camera.height_px],
        flight_minutes=plan.flight.flight_minutes,
        sorties=len(plan.sorties),
        uncertainty_mrad=(
            findings.expected.sdx_uncertainty_mrad
            if isinstance(findings, TroughPlan)
            else findings.normal_uncertainty_mrad
        ),
        storage_gb=plan.flight.storage_gb,
        is_estimate=False,
    )


def _scaled(plan: FlightPlan, sampled: FlightPlan) -> CaptureCost:
    """Return the cost of a plan for a sample, scaled up to all the mirrors of ``plan``.

    The time at work and the mission items grow with the number of mirrors. Each sortie spends as
    long on its way out and back as those of ``plan`` do.
    """
    flight = sampled.campaign.required_flight
    cost = _cost(sampled)
    scale = len(plan.prediction["group"]) / len(sampled.prediction["group"])
    work_minutes = scale * _minutes_at_work(sampled.sorties)
    all_transits = plan.flight.flight_minutes - _minutes_at_work(plan.sorties)
    transit_minutes = all_transits / len(plan.sorties)
    usable_minutes = flight.longest_sortie.total_seconds() / 60
    items = scale * sum(sum(item_counts(sortie.waypoints, flight)) for sortie in sampled.sorties)

    by_battery = work_minutes / (usable_minutes - transit_minutes)
    by_memory = items / flight.max_mission_items
    sorties = math.ceil(max(by_battery, by_memory))
    estimates = {
        "flight_minutes": round(work_minutes + sorties * transit_minutes, 0),
        "sorties": sorties,
        "storage_gb": round(scale * cost.storage_gb, 1),
        "is_estimate": True,
    }
    return cost.model_copy(update=estimates)


def _minutes_at_work(sorties: Sequence[Sortie]) -> float:
    """Return the minutes from each sortie's first picture to its last, summed.

    The legs to and from tie photos are left out, since a sample has more than its share of them.
    """
    seconds = 0.0
    for sortie in sorties:
        at_work = [waypoint for waypoint in sortie.waypoints if waypoint.aim]
        first = at_work[0]
        seconds += first.run.seconds if first.run else first.hover
        seconds += sum(
            (after.time - before.time).total_seconds()
            for before, after in pairwise(at_work)
            if not (_is_tie(before) or _is_tie(after))
        )
    return seconds / 60


def _is_tie(waypoint: Waypoint) -> bool:
    return waypoint.aim is not None and waypoint.aim.is_tie
