"""Hours against accuracy for each way of capturing. Only figures come of these other plans, never a mission."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any, get_args

import numpy as np

from skymetrology.drone.mavlink import item_counts
from skymetrology.drone.plan import FlightPlan, Sortie
from skymetrology.errors import InputError, JobError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.sections.aircraft import nominal_camera
from skymetrology.files.sections.common import CameraSection, Capture
from skymetrology.findings.flight import CaptureCost, CaptureRefused
from skymetrology.findings.heliostat import HeliostatPlan
from skymetrology.findings.trough_shape import TroughPlan
from skymetrology.numeric import Array, by_label, dot
from skymetrology.planner.sorties.recording import USUAL_VIDEO, has_usable_telemetry

MOST_SAMPLED = 150  # heliostats, or stretches of a trough's row; more take longer to plan than the comparison is worth
LEAST_MODULES = 8  # of a sample, along the rows; fewer detail passes would not tell the lens's centre from the delay
FACE_DOWN = (180.0, -90.0)


def with_captures(plan: FlightPlan, planner: Callable[[FlightCampaign], FlightPlan]) -> FlightPlan:
    """The plan, with that comparison. For a large field, the other ways are scaled from a sample."""
    campaign = plan.campaign
    if not plan.sorties or campaign.needs_stops:
        return plan
    sample, ways = _sample(plan), list[CaptureCost | CaptureRefused]()
    for capture in get_args(Capture):
        try:
            other = (
                plan
                if capture == plan.flight.capture
                else planner(_changed(campaign, capture, sample))
            )
        except (InputError, JobError) as error:
            ways.append(
                CaptureRefused(
                    capture=capture, problem=str(error).removeprefix(f"{campaign.path}: ")
                )
            )
            continue
        if has_usable_telemetry(other.campaign):
            ways.append(_scaled(plan, other) if sample and other is not plan else _cost(other))
        else:
            ways.append(
                CaptureRefused(
                    capture=capture,
                    problem="This aircraft's video is not known to carry its poses.",
                )
            )
    return replace(plan, captures=ways)


def _sample(plan: FlightPlan) -> tuple[str, ...]:
    """A patch of heliostats, or troughs over the field's whole width, so that passes keep their length. Or none."""
    ids = np.array(plan.field.ids)
    if plan.campaign.method == "heliostat":
        members: Array = np.flatnonzero(
            [bool(group) for group in plan.tables["orientations.csv"]["group"]]
        )
        halvings = math.ceil(math.log2(max(len(members) / MOST_SAMPLED, 1)))
        for number in range(halvings):
            places = plan.field.pivots[members, :2]
            members = np.array_split(
                members[np.argsort(places[:, np.ptp(places, axis=0).argmax()])], 2
            )[number % 2]
        return tuple(ids[members].tolist()) if halvings else ()
    names, numbers = np.unique(
        [group or "" for group in plan.tables["modules.csv"]["group"]], return_inverse=True
    )
    stretches = [own for name, own in zip(names, by_label(numbers), strict=True) if name]
    along = dot(plan.field.pivots, plan.field.object_to_site[stretches[0][0], :, 1])
    middles = np.array([along[own].mean() for own in stretches]).round()
    if len(stretches) <= MOST_SAMPLED:
        return ()
    last = max(
        np.sort(middles)[MOST_SAMPLED - 1], np.unique(middles)[:2].max()
    )  # a lone strip would be flown twice
    last = max(last, middles.min() + (LEAST_MODULES - 0.5) * plan.field.mirror.size[1])
    return tuple(ids[np.concatenate(list(compress(stretches, middles <= last)))].tolist())


def _changed(campaign: FlightCampaign, capture: Capture, sample: tuple[str, ...]) -> FlightCampaign:
    """A sample's hour is arbitrary, so the idle heliostats' light, which is slow to check, is left out of it."""
    flight = campaign.required_flight
    part: dict[str, Any] = {"measure": sample, "measure_table": None, "skip": ()} if sample else {}
    changes: dict[str, Any] = {"flight": flight.model_copy(update={"capture": capture, **part})}
    if (capture == "video") != flight.is_video:
        nominal = nominal_camera(flight.aircraft, capture)
        own = campaign.camera if flight.is_video else _filming(campaign.camera)
        changes["camera"] = CameraSection(**nominal) if nominal else own
    if sample and campaign.heliostat:
        changes |= {
            "heliostat": campaign.heliostat.model_copy(update={"stow_deg": FACE_DOWN}),
            "operation": None,
        }
    return campaign.model_copy(update=changes)


def _filming(camera: CameraSection) -> CameraSection:
    """A camera of more than 4K is taken to film its whole width in 4K."""
    scale = min(1.0, USUAL_VIDEO[0] / camera.width_px)
    width, height = (
        round(scale * camera.width_px),
        min(round(scale * camera.height_px), USUAL_VIDEO[1]),
    )
    lens = {
        "fx_px": scale * camera.fx_px,
        "fy_px": scale * camera.fy_px,
        "cx_px": width / 2,
        "cy_px": height / 2,
    }
    return (
        camera.model_copy(update={"width_px": width, "height_px": height, **lens})
        if scale < 1
        else camera
    )


def _cost(plan: FlightPlan) -> CaptureCost:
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


def _scaled(plan: FlightPlan, other: FlightPlan) -> CaptureCost:
    """The work of ``other`` on a sample grows with the mirrors, and each sortie has the transits of the plan's."""
    flight, cost = other.campaign.required_flight, _cost(other)
    times = len(plan.prediction["group"]) / len(other.prediction["group"])
    work = times * _minutes_at_work(other.sorties)
    transit = (plan.flight.flight_minutes - _minutes_at_work(plan.sorties)) / len(plan.sorties)
    items = times * sum(sum(item_counts(sortie.waypoints, flight)) for sortie in other.sorties)
    usable = flight.longest_sortie.total_seconds() / 60
    sorties = math.ceil(max(work / (usable - transit), items / flight.max_mission_items))
    minutes, storage = round(work + sorties * transit, 0), round(times * cost.storage_gb, 1)
    return cost.model_copy(
        update={
            "flight_minutes": minutes,
            "sorties": sorties,
            "storage_gb": storage,
            "is_estimate": True,
        }
    )


def _minutes_at_work(sorties: Sequence[Sortie]) -> float:
    """From each sortie's first picture to its last, without the tie legs, of which a sample has more than its share."""
    seconds = 0.0
    for sortie in sorties:
        busy = [(waypoint, waypoint.aim.is_tie) for waypoint in sortie.waypoints if waypoint.aim]
        seconds += run.seconds if (run := busy[0][0].run) else busy[0][0].hover
        seconds += sum(
            (b.time - a.time).total_seconds()
            for (a, one), (b, two) in pairwise(busy)
            if not (one or two)
        )
    return seconds / 60
