"""Rehearsing a flux measurement: every frame and log of the run sheet, on bent tubes before a white shield."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import cv2
import numpy as np
import xarray as xr

from skymetrology.drone.plan import Plan
from skymetrology.errors import InputError
from skymetrology.files.campaign import FluxCampaign, required
from skymetrology.files.output import Output, rows_of
from skymetrology.files.photos.images import encoded
from skymetrology.files.photos.metadata import PHOTO_PREFIX
from skymetrology.files.results import result_dataset, variable
from skymetrology.files.sections.flux import FluxCameraSection
from skymetrology.findings.flux import FluxPlan
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.plant.receiver import SHIELD, BentTubes
from skymetrology.progress import track
from skymetrology.simulator.campaigns import write_simulated

NIGHT, DAY = datetime(2027, 4, 9, 21, tzinfo=UTC), datetime(2027, 4, 10, 11, tzinfo=UTC)
FRAME_INTERVAL = timedelta(seconds=40)
SUBPIXELS = 4  # across the tubes
BAND_RAYS = 30_000  # traced at once; few enough for the processor's cache, and for any size of frame
TUBE, WHITE_SHIELD, AMBIENT = 0.035, 0.88, 500.0
PAINT_PATCHES = 12  # along a tube, each with its own reflectance
ROLL = 0.01  # a camera is never quite level
IDLE_W_M2 = 150.0
BLOOM = 0.02  # of the light above white that spills into neighbouring pixels


@dataclass(frozen=True)
class Stage:
    """What each pixel shows, per W/m² on the plane."""

    x: Array
    z: Array
    ambient: Array
    by_group: dict[str, Array]


@dataclass(frozen=True)
class Spot:
    peak: float
    centre: Array
    size: Array

    def at(self, x: Array | float, z: Array | float) -> Array:
        across, up = (x - self.centre[0]) / self.size[0], (z - self.centre[1]) / self.size[1]
        return np.asarray(self.peak * np.exp(-(across**2 + up**2) / 2))


def simulate(plan: Plan[FluxPlan], output: Output, seed: int) -> xr.Dataset:
    campaign, random = plan.campaign, np.random.default_rng(seed)
    assert isinstance(campaign, FluxCampaign)
    if campaign.flux.panels:
        raise InputError(f"{campaign.path}: this joins several panels. Simulate each panel's own campaign.")
    options, camera = campaign.flux, required(campaign, campaign.camera, "[camera]")
    receiver = required(campaign, campaign.receiver, "[receiver]").build()
    tubes = BentTubes.at_random(receiver, options.faults.bend_m, random)
    stage, size = _stage(campaign, camera, tubes, random), np.array([receiver.width, receiver.height])
    spots = {
        name: Spot(
            options.faults.peak_w_m2 * random.uniform(0.4, 1.3),
            random.normal(0, 0.1, 2) * size,
            random.uniform(0.9, 1.3, 2) * size * (1, 0.33),
        )
        for name in stage.by_group
    }
    lamps = {name: 10 ** random.uniform(1, 2) for name in stage.by_group}
    sheet = rows_of(plan.tables["run-sheet.csv"])
    table: dict[str, list[Any]] = {key: [] for key in ("file", "role", "group", "time", "exposure_s", "shift_m")}
    on, peaks = list(spots), [spot.peak for spot in spots.values()]
    shining: list[tuple[list[str], float]] = []
    for step in track(sheet, "Rendering frames", len(sheet)):
        role, group, by_day = step["role"], step["group"], step["when"] == "day"
        time = DAY + len(shining) * FRAME_INTERVAL if by_day else NIGHT + step["step"] * FRAME_INTERVAL
        if by_day:
            groups, shift = {"shift": [group], "defocus": on.copy()}.get(role, []), step["shift_m"] or 0.0
            shining.append((groups, shift))
            on = [name for name in on if role != "defocus" or name != group]
            concentrated = sum(stage.by_group[g] * spots[g].at(stage.x - shift, stage.z) for g in groups)
            light = AMBIENT * stage.ambient + _dni(time) / 850 * concentrated
            full = TUBE * 1.8 * (max(peaks) * 1.3 if role.startswith("shift") else sum(peaks))
        else:
            aim_x, aim_z = step["aim_x_m"] or 0.0, step["aim_z_m"] or 0.0
            off_axis = np.hypot(stage.x - aim_x, stage.z - aim_z) / options.spotlight_width_m
            light = lamps[group] * stage.by_group[group] * np.clip((0.9 - off_axis) / 0.4, 0, 1)
            full = lamps[group] * (WHITE_SHIELD * 1.6 if role == "shield" else TUBE * 3.2)
        exposure, name = float(f"{1 / full:.3g}"), f"frames/{PHOTO_PREFIX}{step['step']:04}.png"
        output.write(name, _frame(light * exposure, camera, (0.0, 0.0) if by_day else options.faults.drift_px, random))
        for key, value in zip(table, (name, role, group, time, exposure, step["shift_m"]), strict=True):
            table[key].append(value)
    output.write_csv("frames.csv", table)
    shared = float(np.exp(np.random.default_rng([seed, 1]).normal(0, options.radiometer_uncertainty)))
    _write_logs(campaign, output, spots, shining, shared, random)
    changes = {"flux.frames": "frames.csv", "flux.radiometer_log": "radiometers.csv", "weather.file": "weather.csv"}
    write_simulated(campaign, output, changes, hidden=("flux.faults", "flux.candidates", "flux.calibration"))

    x, z, first = receiver.x, receiver.z(options.rows), table["time"][table["role"].index("defocus")]
    flux = _dni(first) / 850 * sum(spot.at(x, z[:, None]) for spot in spots.values())
    gaps = variable("z x", 1e3 * np.pad(tubes.gaps(z), ((0, 0), (0, 1)), constant_values=np.nan), "mm", "to the right")
    variables = {"flux": variable("z x", flux, "W/m2", "incident"), "gap_width": gaps}
    return result_dataset("flux", variables, {"x": x, "z": z}, {"seed": seed, "radiometer_gain": shared})


def _dni(time: datetime) -> float:
    return float(850 + 20 * np.sin((time - DAY).total_seconds() / 170))


def _stage(campaign: FluxCampaign, camera: FluxCameraSection, tubes: BentTubes, random: np.random.Generator) -> Stage:
    receiver, lens = tubes.receiver, np.array(required(campaign, camera.position_m, "[camera] position_m"))
    lights = {}
    for group in campaign.flux.groups:
        if group.direction is None:
            raise InputError(f"{campaign.path}: group '{group.name}' needs azimuth_deg to be simulated. Add it.")
        lights[group.name] = group.direction
    forward = unit(-lens)
    right = unit(np.array([-forward[1], forward[0], 0]))
    up = np.cross(forward, right) * np.sign(np.cross(forward, right)[2])
    focal = length(lens) * min(0.62 * camera.width_px / receiver.width, 0.62 * camera.height_px / receiver.height)
    u = ((np.arange(camera.width_px * SUBPIXELS) + 0.5) / SUBPIXELS - camera.width_px / 2) / focal
    rows = (camera.height_px / 2 - (np.arange(camera.height_px) + 0.5))[:, None] / focal
    paint, bands = 1 + 0.08 * random.normal(size=(receiver.tubes, PAINT_PATCHES)), []
    for v in np.array_split(rows, min(len(rows), len(rows) * len(u) // BAND_RAYS + 1)):
        rays = unit(forward + (u + ROLL * v)[..., None] * right + (v - ROLL * u)[..., None] * up)
        layers = _seen(tubes, paint, lights.values(), lens, rays.reshape(-1, 3))
        bands.append(layers.reshape(len(layers), len(v), -1, SUBPIXELS).mean(3).astype(np.float32))
    x, z, ambient, *lit = np.concatenate(bands, 1)
    return Stage(x, z, ambient, dict(zip(lights, lit, strict=True)))


def _seen(tubes: BentTubes, paint: Array, lights: Iterable[Array], lens: Array, rays: Array) -> Array:
    """For each ray, the layers of a `Stage` in its order."""
    which, points, normals = tubes.first_hit(np.broadcast_to(lens, rays.shape), rays)
    patch = ((points[:, 2] / tubes.receiver.height + 0.5) * PAINT_PATCHES).astype(int).clip(0, PAINT_PATCHES - 1)
    reflectance = np.where(which == SHIELD, WHITE_SHIELD, TUBE * paint[which, patch])
    on_plane = lens - (lens[1] / rays[:, 1:2]) * rays
    layers = [on_plane[:, 0], on_plane[:, 2], reflectance]
    for light in lights:
        gloss = 1 + 0.6 * (which != SHIELD) * np.maximum(dot(unit(light - rays), normals), 0) ** 12
        layers.append(reflectance * (gloss * tubes.sunlit(points, normals, light) + 0.03 * (which == SHIELD)))
    return np.array(layers)


def _frame(light: Array, camera: FluxCameraSection, drift: tuple[float, float], random: np.random.Generator) -> bytes:
    """``light`` is in shares of white."""
    white, move = camera.white_level or 4095.0, np.array([[1, 0, drift[0]], [0, 1, drift[1]]])
    light = cv2.GaussianBlur(light.astype(np.float32), (0, 0), 0.55)
    light = np.maximum(cv2.warpAffine(light, move, light.shape[::-1], borderMode=cv2.BORDER_REPLICATE), 0)
    light = light + BLOOM * cv2.GaussianBlur(np.clip(light - 1, 0, 5), (0, 0), 1.2)
    counts = camera.black_level + (white - camera.black_level) * random.normal(light, 0.006 * np.sqrt(light + 0.005))
    return encoded(".png", counts.round().clip(0, white).astype(np.uint8 if white < 256 else np.uint16))


def _write_logs(
    campaign: FluxCampaign,
    output: Output,
    spots: dict[str, Spot],
    shining: list[tuple[list[str], float]],
    shared_gain: float,
    random: np.random.Generator,
) -> None:
    seconds = np.arange(-18, len(shining) * FRAME_INTERVAL.total_seconds() - 20, 2.0)
    times = [DAY + timedelta(seconds=second) for second in seconds]
    dni, states = np.array(list(map(_dni, times))), np.round(seconds / FRAME_INTERVAL.total_seconds()).astype(int)
    output.write_csv("weather.csv", {"time": times, "dni_w_m2": random.normal(dni, 1.0).round(1)})
    log: dict[str, Any] = {"time": times}
    for one in campaign.flux.radiometers:
        flux = np.array([sum(spots[name].at(one.x_m - shift, one.z_m) for name in groups) for groups, shift in shining])
        gain = shared_gain * random.normal(1, campaign.flux.faults.radiometer_error)
        log[f"{one.name}_w_m2"] = random.normal(IDLE_W_M2 + gain * flux[states] * dni / 850, 12).round()
    output.write_csv("radiometers.csv", log)
