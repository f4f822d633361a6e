"""Planning a flux measurement: where to put the camera, and what to do in which order.

The camera reads the flux from the light that the receiver's black tubes reflect. Through gaps
between the tubes it also sees the white shield behind them, which is overexposed wherever a group
of heliostats lights it. The best place for the camera sees the least of that.

A group is a set of heliostats whose light comes from about one direction, and a panel is the part
of the receiver that one camera sees. Each step of the run sheet takes one picture, a frame. By
night, a spotlight at each group's place sweeps the tubes ("scan" frames), which gives their
reflectance, and then lights the shield ("shield"), which gives its own strength. By day, one
group's focus moves across the radiometers ("shift"), which gives the flux per grey value. Then the
groups go off one by one ("defocus"), which gives each one's part. A background frame has all groups
off.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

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

# One group's focus is moved to so many places, between these multiples of the outermost
# radiometer's offset. That compares the radiometers with the camera.
SHIFTS = 5
SHIFT_RANGE = (-0.5, 1.5)
# With so many, one radiometer can contradict another.
LEAST_RADIOMETERS = 2
# A pixel that is so many times as bright as the tubes saturates at an exposure that suits them.
SHIELD_OVER_TUBE = 3.0

# A prediction bends the tubes at random so many times, and traces so many rays over the panel.
TRIALS = 6
RAYS = 20_000
# The rays reach this share of the panel's width and height from its middle, short of its rim.
RAY_REACH = 0.48
# Every gap adds this much of its area, lit or not, for the stray light behind the tubes.
STRAY_LIGHT_WEIGHT = 0.05

# In a trial frame, a pixel is taken for a tube if it has this share of the brightness at this
# quantile. Darker ones are gaps and background.
LEAST_TUBE_SHARE = 0.1
BRIGHT_QUANTILE = 0.95
# A dark gap still counts as a part of the panel if so many of it fit into the picture's width.
GAPS_PER_WIDTH = 20


def plan(campaign: FluxCampaign) -> Plan[FluxPlan]:
    """Return the run sheet of a flux measurement, and the camera's candidate places, best first.

    A receiver of several panels gets one plan for each, joined. Raises `InputError` for a candidate
    that can be judged neither by its frames nor by its position.
    """
    options = campaign.flux
    if options.panels:
        plans = {name: plan(panel) for name, panel in panel_campaigns(campaign).items()}
        return _joined(campaign, plans)
    receiver = required(campaign, campaign.receiver, "[receiver]").build()
    groups = [group.name for group in required(campaign, options.groups, "[[flux.groups]]")]
    shares = np.array([_overexposed(campaign, receiver, place) for place in options.candidates])
    ranking = []
    for index in np.argsort(shares, kind="stable"):
        place = options.candidates[index]
        source = "trial frames" if place.frames else "prediction"
        share = round(float(shares[index]), 5)
        ranking.append(Candidate(name=place.name, overexposed_share=share, source=source))
    overexposed = variable("candidate", shares, "1", "of the panel, mean over the groups")
    names = [place.name for place in options.candidates]
    prediction = xr.Dataset({"overexposed_share": overexposed}, {"candidate": names})
    tables = {"run-sheet.csv": _run_sheet(campaign, receiver)}
    findings = FluxPlan(groups=groups, candidates=ranking)
    checks = [_radiometer_check(len(options.radiometers))]
    return Plan(campaign, tables, prediction, findings, checks=checks)


def _radiometer_check(count: int) -> Check:
    """Ask whether there are enough radiometers to check K, the flux per grey value."""
    if count >= LEAST_RADIOMETERS:
        message = f"The {count} radiometers will check each other's K."
        return Check("radiometer-count", "passed", message, value=count, limit=LEAST_RADIOMETERS)
    message = "With fewer than two radiometers, nothing checks K. Mount three or more."
    return Check(
        "radiometer-count",
        "note",
        message,
        ("flux.radiometers",),
        value=count,
        limit=LEAST_RADIOMETERS,
    )


def _joined(campaign: FluxCampaign, panels: dict[str, Plan[FluxPlan]]) -> Plan[FluxPlan]:
    """Return one plan of those of the panels, with each step and candidate named for its panel."""
    sheet: dict[str, list[Any]] = {"panel": []}
    ranking = []
    checks = []
    for name, panel in panels.items():
        steps = panel.tables["run-sheet.csv"]
        sheet["panel"] += [name for _ in steps["step"]]
        for heading, values in steps.items():
            sheet.setdefault(heading, []).extend(values)
        for place in panel.findings.candidates:
            ranking.append(place.model_copy(update={"name": f"{name}: {place.name}"}))
        checks += [check.within(name) for check in panel.checks]
    findings = FluxPlan(candidates=ranking)
    return Plan(campaign, {"run-sheet.csv": sheet}, xr.Dataset(), findings, checks=checks)


def _overexposed(campaign: FluxCampaign, receiver: Receiver, candidate: CandidateSection) -> float:
    """Return the share of the panel that is overexposed from a place, as the groups' mean.

    It is measured in the candidate's trial frames if it has any, and else predicted by ray tracing.
    """
    if candidate.frames:
        return _in_trial_frames(campaign, candidate.frames, candidate.name)
    directions = [group.direction for group in campaign.flux.groups if group.direction is not None]
    if not candidate.position_m or not directions:
        raise InputError(
            f"{campaign.path}: candidate '{candidate.name}' needs frames, or position_m and the"
            " groups' azimuth_deg."
        )
    random = np.random.default_rng(0)
    shares = []
    for _ in range(TRIALS):
        tubes = BentTubes.at_random(receiver, campaign.flux.faults.bend_m, random)
        on_unit_panel = random.uniform(-RAY_REACH, RAY_REACH, (RAYS, 3))
        on_panel = on_unit_panel * (receiver.width, 0, receiver.height)
        camera = np.broadcast_to(candidate.position_m, on_panel.shape)
        surfaces, points, normals = tubes.first_hit(camera, unit(on_panel - camera))
        is_gap = surfaces == SHIELD
        for light in directions:
            # A gap glares if the group's light falls on the very shield that the camera sees.
            glares = tubes.sunlit(points[is_gap], normals[is_gap], light) > 0
            shares.append(glares.sum() / RAYS + STRAY_LIGHT_WEIGHT * is_gap.mean())
    return float(np.mean(shares))


def _in_trial_frames(campaign: FluxCampaign, table: Path, place: str) -> float:
    """Return the share of the panel that outshines its tubes in the scan frames of a table.

    That needs neither the exposure nor the lamp's strength.
    """
    scans = with_role(read_frames(table, campaign.site.timezone), "scan")
    reader = FrameReader(required(campaign, campaign.camera, "[camera]"))
    shares = []
    for group in dict.fromkeys(frame.group for frame in scans):
        light = reader.brightest(with_role(scans, "scan", group), WHOLE, {})
        if light is None:
            continue
        is_known = np.isfinite(light)
        bright = np.quantile(light[is_known], BRIGHT_QUANTILE)
        is_tube = is_known & (light > LEAST_TUBE_SHARE * bright)
        is_panel = _panel_mask(is_tube)
        if is_panel.any():
            tube_level = np.median(light[is_panel & is_tube])
            shares.append((light[is_panel] > SHIELD_OVER_TUBE * tube_level).mean())
    if not shares:
        raise InputError(
            f"{table}: no scan frame shows a lit panel. Add trial scans for '{place}'."
        )
    return float(np.mean(shares))


def _panel_mask(is_tube: Array) -> Array:
    """Return the panel's pixels: the upright tubes with the gaps between them, less a rim."""
    size = is_tube.shape[1] // GAPS_PER_WIDTH
    if size % 2 == 0:
        size += 1  # a kernel needs a middle pixel
    across = np.ones((1, size), np.uint8)
    closed = cv2.morphologyEx(is_tube.astype(np.uint8), cv2.MORPH_CLOSE, across)
    return np.asarray(cv2.erode(closed, np.ones((size, size), np.uint8)) > 0)


class _Step(NamedTuple):
    """A row of the run sheet. The names are its headings, and the places are on the receiver."""

    when: str
    role: str  # of the frame to take
    group: str | None = None
    aim_x_m: float | None = None  # of the spotlight
    aim_z_m: float | None = None
    shift_m: float | None = None  # of the group's focus


def _run_sheet(campaign: FluxCampaign, receiver: Receiver) -> dict[str, list[Any]]:
    """Return the columns of the numbered steps, first those of the night and then of the day."""
    steps = [*_night_steps(campaign, receiver), *_day_steps(campaign, receiver)]
    sheet: dict[str, list[Any]] = {"step": list(range(1, len(steps) + 1))}
    for heading in _Step._fields:
        sheet[heading] = [getattr(step, heading) for step in steps]
    return sheet


def _night_steps(campaign: FluxCampaign, receiver: Receiver) -> Iterator[_Step]:
    """Yield for each group a spotlight's scan over the receiver, and a frame of the shield."""
    options, patch = campaign.flux, campaign.flux.shield_patch_m
    size = np.array([receiver.width, receiver.height])
    aims = patterns.meander(size, options.spotlight_width_m / 2, least=1).round(2).tolist()
    shield_x = round(sum(patch.x) / 2, 2) if patch else None
    shield_z = round(sum(patch.z) / 2, 2) if patch else None
    for group in options.groups:
        for x, z, _ in aims:
            yield _Step("night", "scan", group.name, aim_x_m=x, aim_z_m=z)
        yield _Step("night", "shield", group.name, aim_x_m=shield_x, aim_z_m=shield_z)


def _day_steps(campaign: FluxCampaign, receiver: Receiver) -> Iterator[_Step]:
    """Yield the shifts of one group's focus, and then the defocusing of one group after another."""
    options = campaign.flux
    # The group that faces the receiver most squarely lights the tubes most evenly. So it
    # calibrates, and goes off first, while the differences are large.
    squarest_first = sorted(options.groups, key=lambda group: abs(group.azimuth_deg or 0))
    offsets = [radiometer.x_m for radiometer in options.radiometers]
    outermost = max(offsets, key=abs, default=receiver.width)
    yield _Step("day", "shift_background")
    for shift in np.linspace(*SHIFT_RANGE, SHIFTS) * outermost:
        yield _Step("day", "shift", squarest_first[0].name, shift_m=round(shift, 2))
    yield _Step("day", "defocus_background")
    for group in squarest_first:
        yield _Step("day", "defocus", group.name)
    yield _Step("day", "defocus_background")
