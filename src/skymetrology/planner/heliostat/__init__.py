"""Planning a heliostat measurement.

LEDs sit beside the camera, and each "reflex", an LED's image in a mirror, gives the mirror's normal
at that point. A group of heliostats is commanded so that their axes meet at one point in the air.
One small pattern of photos round that meeting point then moves the reflexes over all of them.

Tie photos picture a group from far apart, to find how the layout lies against GNSS. On video, a
large field is flown in strips: rows of groups, between which the camera keeps running.
"""

from collections import Counter
from dataclasses import replace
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
from skymetrology.planner.heliostat.groups import Group, Grouping, suns_spanning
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

# The most groups for which the summary lists the reflexes of the worst heliostat. A whole plant's
# would fill megabytes.
MOST_EXAMPLES = 20
# Facets whose powers 1/f differ by less than this, per metre, may share a group. From 100 m, their
# reflexes then move alike to within a third.
LIKE_FACETS = 1 / 200


def plan(campaign: FlightCampaign) -> FlightPlan[HeliostatPlan]:
    """Return the sorties, the heliostats' commands and the expected accuracy for a campaign.

    The commands are in the table orientations.csv. Raises `InputError` for missing inputs, and
    `JobError` if a heliostat cannot be measured safely.
    """
    design = campaign.required_heliostat
    leds = required(campaign, campaign.leds, "[[leds]]")
    parked, is_listed = read_parked(campaign)
    sight = Sight(parked.mirror, design, campaign.camera.build(), leds)
    grouping = Grouping(campaign, parked, sight, tie_interval(campaign))
    schedule = empty_schedule(campaign)

    groups, schedule, in_strips = _grouped(grouping, schedule, selected(campaign, parked.ids))
    suns = [_suns_of_pattern(schedule, group) for group in groups]
    prediction, findings = _predicted(grouping, schedule, groups, suns)
    field, angles = _commanded(parked, is_listed, groups)

    turns = turn_columns(schedule, field.ids, prediction["group"])
    tables = {"orientations.csv": {**angles, **turns}}
    checks = [
        *capture_checks(campaign, schedule.sorties),
        daylight_check(campaign, suns[0]),
        resolution_check(sight, groups),
        coverage_check(prediction),
        accuracy_check(campaign, groups, findings.normal_uncertainty_mrad),
        *waiting_checks(schedule, in_strips),
    ]
    return FlightPlan(
        campaign,
        tables,
        prediction,
        findings,
        field=field,
        sorties=schedule.sorties,
        flying=flying(campaign, schedule),
        checks=checks,
    )


def _grouped(
    grouping: Grouping, schedule: Schedule, measured: Array
) -> tuple[list[Group], Schedule, bool]:
    """Divide the heliostats of these indices into groups, home by home and kind by kind.

    Return the groups, the schedule that flies them, and whether any are filmed in strips.
    """
    field = grouping.field
    groups: list[Group] = []
    in_strips = False
    for home, of_home in schedule.indices_by_home(field.pivots[measured]).items():
        schedule = schedule.moved_to(home)
        for alike in _kinds(field, measured[of_home]):
            sight = replace(grouping.sight, mirror=field.select(alike).mirror)
            of_kind = replace(grouping, sight=sight)
            strips = strips_for(of_kind, schedule, alike)
            added, schedule = (strips or of_kind).schedule(schedule, alike, len(groups))
            groups += added
            in_strips |= strips is not None
    return groups, schedule, in_strips


def _kinds(field: Field, members: Array) -> list[Array]:
    """Divide heliostats' indices into the sets that may share a group.

    Those are of one design, and have facets that magnify a reflex about alike.
    """
    makes = field.makes  # each heliostat's design and powers, if the field mixes several
    if not makes:
        return [members]
    facet_powers = makes.powers[members, 1]
    _, curvature_classes = np.unique(facet_powers // LIKE_FACETS, return_inverse=True)
    kinds = makes.designs[members] * len(members) + curvature_classes  # one number for each pair
    return [members[of_kind] for of_kind in by_label(kinds)]


def _suns_of_pattern(schedule: Schedule, group: Group) -> Array:
    """Return directions to the sun (moment, 3) that span the time of a group's pattern."""
    times = [time for time, shot in schedule.photos_by_group[group.name] if not shot.is_tie]
    return suns_spanning(schedule, times)


def _commanded(parked: Field, is_listed: Array, groups: list[Group]) -> tuple[Field, Columns]:
    """Return the field as it will be commanded, and the operator's table of its angles.

    ``is_listed`` marks the heliostats whose angles the layout gives. One that is neither listed so
    nor measured has no angles in the table.
    """
    known = np.where(is_listed[:, None, None], parked.object_to_site, np.nan)
    for group in groups:
        known[group.members] = group.field.object_to_site
    known_or_stowed = np.where(np.isnan(known), parked.object_to_site, known)
    field = replace(parked, object_to_site=known_or_stowed)
    return field, heliostat_columns(replace(parked, object_to_site=known))


def _predicted(
    grouping: Grouping, schedule: Schedule, groups: list[Group], suns: list[Array]
) -> tuple[xr.Dataset, HeliostatPlan]:
    """Return each heliostat's prediction and the summary. ``suns`` holds those of each group."""
    blocks = []
    for group, sun in zip(groups, suns, strict=True):
        is_dark = sun[:, 2].mean() < 0
        blocks.append(block_of(group, schedule.photos_by_group[group.name], is_dark))
    errors = predicted_errors(grouping.campaign, blocks, grouping.sight.design.layout_uncertainty_m)
    tables, entries = [], []
    for group, sun, group_errors in zip(groups, suns, errors, strict=True):
        photos = len(schedule.photos_by_group[group.name])
        table, entry = _predicted_for_group(grouping, group, sun, group_errors, photos)
        tables.append(table)
        entries.append(entry)

    members = np.concatenate([group.members for group in groups])
    layout_order = members.argsort()
    variables = {name: values[layout_order] for name, values in concatenated(tables).items()}
    ids = grouping.field.select(members[layout_order]).ids
    prediction = xr.Dataset(variables, {"heliostat": list(ids)})
    findings = HeliostatPlan(
        heliostats=len(members),
        coverage=dict(Counter(prediction["coverage_grade"].values.tolist())),
        normal_uncertainty_mrad=round(float(prediction["normal_uncertainty"].median()), 3),
        groups=_with_few_examples(entries),
    )
    return prediction, findings


def _with_few_examples(entries: list[GroupEntry]) -> list[GroupEntry]:
    """Return the groups' entries with only those examples kept that have the fewest reflexes."""

    def reflex_count(entry: GroupEntry) -> int:
        return len(entry.example.reflexes_m) if entry.example else 0

    worst = {entry.name for entry in sorted(entries, key=reflex_count)[:MOST_EXAMPLES]}
    return [
        entry if entry.name in worst else entry.model_copy(update={"example": None})
        for entry in entries
    ]


def _predicted_for_group(
    grouping: Grouping, group: Group, suns: Array, errors: Errors, photos: int
) -> tuple[dict[str, Any], GroupEntry]:
    """Return the variables of a group's heliostats, and the group's entry in the summary.

    ``suns`` (moment, 3) are those during its pattern, and ``photos`` counts its tie photos too.
    """
    campaign, sight, mirror = grouping.campaign, grouping.sight, group.field.mirror
    focal_px = sight.camera.fx
    distance = float(group.distances.mean())
    softness = picture_softness(campaign)
    led_radius = max(led.radius_m for led in sight.leds)
    radius = float(reflex_radius(distance, mirror.facet_focal_length, led_radius))
    led_offsets = np.array([led.offset_m for led in sight.leds])
    # A reflex counts only if it lies whole on its facet, with a pixel to spare.
    reflexes = predicted_reflexes(group, led_offsets, edge_margin=radius + distance / focal_px)
    samples_per_cell = sight.design.evaluation.samples_per_cell
    coverages = [coverage(mirror, places, samples_per_cell) for places in reflexes]
    shares, grades = zip(*coverages, strict=True)
    counts: Array = np.array([len(places) for places in reflexes])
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

    # The error budget for the briefing, in metres and radians.
    reflex_error = REFLEX_ERROR_PX * softness * distance / focal_px
    gnss_error = campaign.required_flight.position_uncertainty_m
    single_reflex_error = worst_case_normal_error(reflex_error, gnss_error, distance)
    mean_reflex_error = reflex_error / max(float(np.median(counts)), 1) ** 0.5
    target = sight.design.pattern.target_mrad / 1e3
    allowed_error = allowed_camera_error(target, mean_reflex_error, distance)
    worst = counts.argmin()
    entry = GroupEntry(
        name=group.name,
        heliostats=len(counts),
        photos=photos,
        tie_photos=photos - len(group.shots),
        meeting_point_m=group.meeting_point.round(2).tolist(),
        distance_m=round(distance, 1),
        glint_angle_deg=round(float(np.degrees(grouping.glint_angle(group, suns)))),
        reflex_width_px=round(2 * radius * focal_px / distance, 1),
        reflex_error_mm=round(1e3 * reflex_error, 1),
        one_reflex_worst_case_mrad=round(1e3 * single_reflex_error, 2),
        camera_error_mm=round(1e3 * errors.across, 1),
        allowed_camera_error_mm=round(1e3 * allowed_error, 1),
        example=Reflexes(id=group.field.ids[worst], reflexes_m=reflexes[worst].round(2).tolist()),
    )
    return table, entry
