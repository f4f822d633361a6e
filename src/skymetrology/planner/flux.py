"""Planning a flux measurement: where to put the camera, and what to do in which order."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.drone.plan import Plan
from skymetrology.errors import InputError
from skymetrology.files.campaign import FluxCampaign, panel_campaigns, required
from skymetrology.files.readings.flux_frames import WHOLE, FrameReader, read_frames, with_role
from skymetrology.files.results import variable
from skymetrology.files.sections.flux import CandidateSection
from skymetrology.findings.flux import Candidate, FluxPlan
from skymetrology.numeric import Array, unit
from skymetrology.planner import patterns
from skymetrology.plant.receiver import SHIELD, BentTubes, Receiver

SHIFTS = 5
LEAST_RADIOMETERS = 2  # so that one can contradict another
SHIELD_OVER_TUBE = (
    3.0  # brighter than this many tubes, a pixel saturates at an exposure that suits the tubes
)
TRIALS, RAYS = 6, 20_000  # of random bending, and over the panel in each


def plan(campaign: FluxCampaign) -> Plan[FluxPlan]:
    if campaign.flux.panels:
        return _joined(
            campaign, {name: plan(one) for name, one in panel_campaigns(campaign).items()}
        )
    options, receiver = campaign.flux, required(campaign, campaign.receiver, "[receiver]").build()
    groups = [group.name for group in required(campaign, options.groups, "[[flux.groups]]")]
    shares = [_overexposed(campaign, receiver, candidate) for candidate in options.candidates]
    ranking = []
    for share, one in sorted(
        zip(shares, options.candidates, strict=True), key=lambda pair: pair[0]
    ):
        source = "trial frames" if one.frames else "prediction"
        ranking.append(Candidate(name=one.name, overexposed_share=round(share, 5), source=source))
    prediction = xr.Dataset(
        {
            "overexposed_share": variable(
                "candidate", np.array(shares), "1", "of the panel, mean over the groups"
            )
        },
        {"candidate": [candidate.name for candidate in options.candidates]},
    )
    tables, findings = (
        {"run-sheet.csv": _run_sheet(campaign, receiver)},
        FluxPlan(groups=groups, candidates=ranking),
    )
    return Plan(
        campaign, tables, prediction, findings, checks=[_radiometer_check(len(options.radiometers))]
    )


def _radiometer_check(count: int) -> Check:
    if count >= LEAST_RADIOMETERS:
        message = f"The {count} radiometers will check each other's K."
        return Check("radiometer-count", "passed", message, (), count, LEAST_RADIOMETERS)
    message = "With fewer than two radiometers, nothing checks K. Mount three or more."
    return Check(
        "radiometer-count", "note", message, ("flux.radiometers",), count, LEAST_RADIOMETERS
    )


def _joined(campaign: FluxCampaign, panels: dict[str, Plan[FluxPlan]]) -> Plan[FluxPlan]:
    sheets = {name: plan.tables["run-sheet.csv"] for name, plan in panels.items()}
    sheet = {"panel": [name for name, own in sheets.items() for _ in own["step"]]}
    sheet |= {
        key: [value for own in sheets.values() for value in own[key]]
        for key in next(iter(sheets.values()))
    }
    ranking = [
        one.model_copy(update={"name": f"{name}: {one.name}"})
        for name, plan in panels.items()
        for one in plan.findings.candidates
    ]
    checks = [check.within(name) for name, plan in panels.items() for check in plan.checks]
    return Plan(
        campaign,
        {"run-sheet.csv": sheet},
        xr.Dataset(),
        FluxPlan(candidates=ranking),
        checks=checks,
    )


def _overexposed(campaign: FluxCampaign, receiver: Receiver, candidate: CandidateSection) -> float:
    if candidate.frames:
        return _in_trial_frames(campaign, candidate.frames, candidate.name)
    directions = [group.direction for group in campaign.flux.groups if group.direction is not None]
    if not candidate.position_m or not directions:
        raise InputError(
            f"{campaign.path}: candidate '{candidate.name}' needs frames, or position_m and the"
            " groups' azimuth_deg."
        )
    random, shares = np.random.default_rng(0), []
    for _ in range(TRIALS):
        tubes = BentTubes.at_random(receiver, campaign.flux.faults.bend_m, random)
        on_plane = random.uniform(-0.48, 0.48, (RAYS, 3)) * (receiver.width, 0, receiver.height)
        start = np.broadcast_to(candidate.position_m, on_plane.shape)
        which, points, normals = tubes.first_hit(start, unit(on_plane - start))
        gap = which == SHIELD
        # A gap glares if the lamp lights the very shield that the camera sees. Light behind the tubes adds a little.
        for light in directions:
            shares.append(
                (tubes.sunlit(points[gap], normals[gap], light) > 0).sum() / RAYS
                + 0.05 * gap.mean()
            )
    return float(np.mean(shares))


def _in_trial_frames(campaign: FluxCampaign, table: Path, place: str) -> float:
    """The share of the panel that outshines its tubes, which needs neither the exposure nor the lamp's strength."""
    scans = with_role(read_frames(table, campaign.site.timezone), "scan")
    reader, shares = FrameReader(required(campaign, campaign.camera, "[camera]")), []
    for group in dict.fromkeys(frame.group for frame in scans):
        if (light := reader.brightest(with_role(scans, "scan", group), WHOLE, {})) is None:
            continue
        tubes = np.isfinite(light) & (light > 0.1 * np.quantile(light[np.isfinite(light)], 0.95))
        size = light.shape[1] // 20 | 1
        closed = cv2.morphologyEx(
            tubes.astype(np.uint8), cv2.MORPH_CLOSE, np.ones((1, size), np.uint8)
        )
        if (panel := cv2.erode(closed, np.ones((size, size), np.uint8)) > 0).any():
            shares.append(
                (light[panel] > SHIELD_OVER_TUBE * np.median(light[panel & tubes])).mean()
            )
    if not shares:
        raise InputError(
            f"{table}: no scan frame shows a lit panel. Add trial scans for '{place}'."
        )
    return float(np.mean(shares))


def _run_sheet(campaign: FluxCampaign, receiver: Receiver) -> dict[str, list[Any]]:
    options, patch = campaign.flux, campaign.flux.shield_patch_m
    rows: list[tuple[Any, ...]] = []
    aims: Array = patterns.meander(
        np.array([receiver.width, receiver.height]), options.spotlight_width_m / 2, least=1
    )
    on_shield = [round(sum(side) / 2, 2) for side in (patch.x, patch.z)] if patch else [None, None]
    for group in options.groups:
        rows += [("night", "scan", group.name, x, z, None) for x, z, _ in aims.round(2).tolist()]
        rows.append(("night", "shield", group.name, *on_shield, None))
    # The squarest group lights the tubes most evenly, so it calibrates, and goes off while the differences are large.
    order = [
        group.name
        for group in sorted(options.groups, key=lambda group: abs(group.azimuth_deg or 0))
    ]
    reach = max((one.x_m for one in options.radiometers), key=abs, default=receiver.width)
    shifts = [
        ("shift", order[0], round(shift, 2)) for shift in np.linspace(-0.5, 1.5, SHIFTS) * reach
    ]
    dark = ("defocus_background", None, None)
    by_day = [
        ("shift_background", None, None),
        *shifts,
        dark,
        *(("defocus", name, None) for name in order),
        dark,
    ]
    rows += [("day", role, name, None, None, shift) for role, name, shift in by_day]
    columns = zip(
        ("when", "role", "group", "aim_x_m", "aim_z_m", "shift_m"),
        zip(*rows, strict=True),
        strict=True,
    )
    return {
        "step": list(range(1, len(rows) + 1)),
        **{name: list(values) for name, values in columns},
    }
