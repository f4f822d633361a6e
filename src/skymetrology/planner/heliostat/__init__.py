"""Planning a heliostat measurement."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.drone.plan import FlightPlan
from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.layouts.heliostats import heliostat_columns, read_parked
from skymetrology.files.layouts.selection import selected
from skymetrology.files.output import Columns
from skymetrology.files.results import concatenated, variable
from skymetrology.findings.heliostat import GroupEntry, HeliostatPlan, Reflexes
from skymetrology.numeric import Array, by_label
from skymetrology.optics.reflection import (
    allowed_camera_error,
    reflex_radius,
    worst_case_normal_error,
)
from skymetrology.planner.covariance import Errors, predicted_errors
from skymetrology.planner.heliostat.checks import (
    accuracy_check,
    coverage_check,
    daylight_check,
    resolution_check,
    waiting_checks,
)
from skymetrology.planner.heliostat.groups import Group, Grouping
from skymetrology.planner.heliostat.meeting import Sight
from skymetrology.planner.heliostat.prediction import (
    REFLEX_ERROR_PX,
    block_of,
    normal_uncertainty,
    predicted_reflexes,
)
from skymetrology.planner.heliostat.strips import strips_for
from skymetrology.planner.heliostat.ties import tie_interval
from skymetrology.planner.sorties.recording import capture_checks, picture_softness
from skymetrology.planner.sorties.schedule import Schedule, empty_schedule
from skymetrology.planner.sorties.summary import flying, turn_columns
from skymetrology.plant.heliostat import coverage
from skymetrology.plant.mirror import Field

MOST_EXAMPLES = 20  # groups whose worst heliostat's reflexes the summary lists; a whole plant's would fill megabytes
LIKE_FACETS = (
    1 / 200
)  # per metre of focal length; from 100 m, reflexes then move within a third alike


def plan(campaign: FlightCampaign) -> FlightPlan[HeliostatPlan]:
    design, leds = campaign.required_heliostat, required(campaign, campaign.leds, "[[leds]]")
    field, is_listed = read_parked(campaign)
    sight = Sight(field.mirror, design, campaign.camera.build(), leds)
    grouping, empty = (
        Grouping(campaign, field, sight, tie_interval(campaign)),
        empty_schedule(campaign),
    )

    groups, schedule, in_strips = _grouped(grouping, empty, selected(campaign, field.ids))
    suns = [_suns_of_pattern(schedule, group) for group in groups]
    prediction, findings = _predicted(grouping, schedule, groups, suns)
    field, angles = _commanded(field, is_listed, groups)

    tables = {
        "orientations.csv": {**angles, **turn_columns(schedule, field.ids, prediction["group"])}
    }
    checks = [
        *capture_checks(campaign, schedule.sorties),
        daylight_check(campaign, suns[0]),
        resolution_check(sight, groups),
        coverage_check(prediction),
        accuracy_check(campaign, groups, findings.normal_uncertainty_mrad),
        *waiting_checks(schedule, in_strips),
    ]
    flight = flying(campaign, schedule)
    return FlightPlan(
        campaign, tables, prediction, findings, field, schedule.sorties, flight, checks=checks
    )


def _grouped(
    grouping: Grouping, schedule: Schedule, measured: Array
) -> tuple[list[Group], Schedule, bool]:
    """Home by home, and kind by kind. Also tells whether any are filmed in strips."""
    groups, in_strips, field = list[Group](), False, grouping.field
    for home, own in schedule.shares(field.pivots[measured]).items():
        schedule = schedule.moved_to(home)
        for alike in _kinds(field, measured[own]):
            rules = replace(
                grouping, sight=replace(grouping.sight, mirror=field.select(alike).mirror)
            )
            strips = strips_for(rules, schedule, alike)
            more, schedule = (strips or rules).schedule(schedule, alike, len(groups))
            groups, in_strips = groups + more, in_strips or strips is not None
    return groups, schedule, in_strips


def _kinds(field: Field, members: Array) -> list[Array]:
    """Those that may share a group: of one design, and with facets that magnify a reflex about alike."""
    if not (makes := field.makes):
        return [members]
    curvatures = np.unique(makes.powers[members, 1] // LIKE_FACETS, return_inverse=True)[1]
    return [members[own] for own in by_label(makes.designs[members] * len(members) + curvatures)]


def _suns_of_pattern(schedule: Schedule, group: Group) -> Array:
    times = [time for time, shot in schedule.photos_by_group[group.name] if not shot.is_tie]
    return schedule.site.sun(times[::10] + times[-1:])


def _commanded(parked: Field, is_listed: Array, groups: list[Group]) -> tuple[Field, Columns]:
    """The field as it will stand, and as the operator's table, in which stowed heliostats have no angles."""
    known = np.where(is_listed[:, None, None], parked.object_to_site, np.nan)
    for group in groups:
        known[group.members] = group.field.object_to_site
    standing = replace(
        parked, object_to_site=np.where(np.isnan(known), parked.object_to_site, known)
    )
    return standing, heliostat_columns(replace(parked, object_to_site=known))


def _predicted(
    grouping: Grouping, schedule: Schedule, groups: list[Group], suns: list[Array]
) -> tuple[xr.Dataset, HeliostatPlan]:
    photos = [schedule.photos_by_group[group.name] for group in groups]
    blocks = list(map(block_of, groups, photos, [sun[:, 2].mean() < 0 for sun in suns]))
    errors = predicted_errors(grouping.campaign, blocks, grouping.sight.design.layout_uncertainty_m)
    tables, entries = zip(
        *map(partial(_predict, grouping), groups, suns, errors, map(len, photos)), strict=True
    )
    members = np.concatenate([group.members for group in groups])
    variables = {name: one[members.argsort()] for name, one in concatenated(tables).items()}
    prediction = xr.Dataset(
        variables, {"heliostat": list(grouping.field.select(np.sort(members)).ids)}
    )
    worst = {
        entry.name
        for entry in sorted(entries, key=lambda one: len(one.example.reflexes_m))[:MOST_EXAMPLES]
    }
    return prediction, HeliostatPlan(
        heliostats=len(members),
        coverage=dict(Counter(prediction["coverage_grade"].values.tolist())),
        normal_uncertainty_mrad=round(float(prediction["normal_uncertainty"].median()), 3),
        groups=[
            one if one.name in worst else one.model_copy(update={"example": None})
            for one in entries
        ],
    )


def _predict(
    rules: Grouping, group: Group, suns: Array, errors: Errors, photos: int
) -> tuple[dict[str, Any], GroupEntry]:
    """The variables of the group's heliostats, and its entry in the summary. ``suns`` are those of its pattern."""
    campaign, design, mirror, focal_px = (
        rules.campaign,
        rules.sight.design,
        group.field.mirror,
        rules.sight.camera.fx,
    )
    distance, softness = float(group.distances.mean()), picture_softness(campaign)
    radius = float(
        reflex_radius(
            distance, mirror.facet_focal_length, max(led.radius_m for led in rules.sight.leds)
        )
    )
    offsets = np.array([led.offset_m for led in rules.sight.leds])
    reflexes = predicted_reflexes(group, offsets, edge_margin=radius + distance / focal_px)
    shares, grades = zip(
        *(coverage(mirror, xy, design.evaluation.samples_per_cell) for xy in reflexes), strict=True
    )
    counts: Array = np.array([len(xy) for xy in reflexes])
    gnss = campaign.required_flight.position_uncertainty_m
    uncertainty = 1e3 * normal_uncertainty(group, errors.across, counts, focal_px / softness)
    table = {
        "group": variable("heliostat", [group.name] * len(counts), "", "group"),
        "distance": variable("heliostat", group.distances, "m", "distance to the meeting point"),
        "reflexes": variable("heliostat", counts, "1", "predicted reflexes"),
        "coverage": variable(
            "heliostat", list(shares), "1", "share of the 5 x 5 cells that will be full"
        ),
        "coverage_grade": variable("heliostat", list(grades), "", "predicted coverage grade"),
        "normal_uncertainty": variable(
            "heliostat", uncertainty, "mrad", "predicted uncertainty, both axes"
        ),
    }
    reflex_error = REFLEX_ERROR_PX * softness * distance / focal_px
    mean_reflex_error = (
        reflex_error / max(float(np.median(counts)), 1) ** 0.5
    )  # over a heliostat's reflexes
    target = design.pattern.target_mrad / 1e3
    return table, GroupEntry(
        name=group.name,
        heliostats=len(counts),
        photos=photos,
        tie_photos=photos - len(group.shots),
        meeting_point_m=group.meeting_point.round(2).tolist(),
        distance_m=round(distance, 1),
        glint_angle_deg=round(float(np.degrees(rules.glint_angle(group, suns)))),
        reflex_width_px=round(2 * radius * focal_px / distance, 1),
        reflex_error_mm=round(1e3 * reflex_error, 1),
        one_reflex_worst_case_mrad=round(
            1e3 * worst_case_normal_error(reflex_error, gnss, distance), 2
        ),
        camera_error_mm=round(1e3 * errors.across, 1),
        allowed_camera_error_mm=round(
            1e3 * allowed_camera_error(target, mean_reflex_error, distance), 1
        ),
        example=Reflexes(
            id=group.field.ids[counts.argmin()],
            reflexes_m=reflexes[counts.argmin()].round(2).tolist(),
        ),
    )
