"""Rehearsing a flux measurement: every frame and log of the run sheet, on bent tubes before a white shield."""

from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import groupby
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
from skymetrology.files.sections.flux import FluxCameraSection, FluxSection
from skymetrology.findings.flux import FluxPlan
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.plant.receiver import SHIELD, BentTubes
from skymetrology.progress import track
from skymetrology.simulator.campaigns import write_simulated

NIGHT, DAY = datetime(2027, 4, 9, 21, tzinfo=UTC), datetime(2027, 4, 10, 11, tzinfo=UTC)
FRAME_INTERVAL = timedelta(seconds=40)
LAMP_MOVE = timedelta(minutes=15)  # to carry the lamp to the next group
DAYLIGHT_SLOPE = 0.05  # standard deviation of the ambient light's change over the panel's height
LOBES = 4  # of a group's focus
LOBE_SCATTER, LOBE_SIZES = 0.3, (0.7, 1.2)  # their places and sizes, over the focus's size
SUBPIXELS = 4  # across the tubes
BAND_RAYS = (
    30_000  # traced at once; few enough for the processor's cache, and for any size of frame
)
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
    """One group's focus. Its heliostats do not aim quite alike, so it is no single Gaussian."""

    peak: float
    centres: Array  # (lobe, xz)
    sizes: Array  # (lobe, xz)

    def at(self, x: Array | float, z: Array | float) -> Array:
        flux = np.zeros(np.broadcast(x, z).shape)
        for centre, size in zip(self.centres, self.sizes, strict=True):
            across, up = (x - centre[0]) / size[0], (z - centre[1]) / size[1]
            flux += np.exp(-(across**2 + up**2) / 2)
        return self.peak * flux / len(self.centres)


@dataclass(frozen=True)
class Conditions:
    """How a real night and day differ from those that the method assumes."""

    lamp_drifts: dict[
        str, float
    ]  # by group: the logarithm's change from a scan's start to its shield frame
    shields: dict[str, float]  # by group: the shield's brightness over a Lambertian one's
    responses: dict[str, float]  # by group: how the radiometers answer to its direction
    camera_drift: float  # the change of the gain's logarithm in an hour
    daylight_slope: float  # the change of the ambient light's logarithm up the panel

    @classmethod
    def drawn(cls, options: FluxSection, random: np.random.Generator) -> "Conditions":
        faults, names = options.faults, [group.name for group in options.groups]
        departures = faults.shield_error * random.normal(size=len(names)).clip(-2, 2)
        shields = [group.shield_factor for group in options.groups] * (1 + departures)
        # Radiometers are calibrated square on, and read oblique light a little too high or too low.
        obliquities = [
            0.0 if group.direction is None else 1 - group.direction[1] for group in options.groups
        ]
        responses = 1 + random.normal(0, faults.cosine_error) * np.array(obliquities)
        return cls(
            lamp_drifts=dict(
                zip(names, random.normal(0, faults.lamp_drift, len(names)), strict=True)
            ),
            shields=dict(zip(names, shields, strict=True)),
            responses=dict(zip(names, responses, strict=True)),
            camera_drift=random.normal(0, faults.camera_drift),
            daylight_slope=random.normal(0, DAYLIGHT_SLOPE),
        )

    def gain(self, since_start: timedelta) -> float:
        """Return the camera's gain so long after the start of the night's or the day's work."""
        return float(np.exp(self.camera_drift * since_start / timedelta(hours=1)))


def _spot(
    peak: float, panel_size: Array, random: np.random.Generator, lobe_random: np.random.Generator
) -> Spot:
    peak *= random.uniform(0.4, 1.3)
    centre = random.normal(0, 0.1, 2) * panel_size
    size = random.uniform(0.9, 1.3, 2) * panel_size * (1, 0.33)
    centres = centre + size * lobe_random.normal(0, LOBE_SCATTER, (LOBES, 2))
    return Spot(peak, centres, size * lobe_random.uniform(*LOBE_SIZES, (LOBES, 2)))


def _night_schedule(sheet: list[dict[str, Any]]) -> dict[int, tuple[datetime, float]]:
    """Return each night step's time, and how far it is through its group's work, from 0 to 1."""
    schedule, time = {}, NIGHT
    for _, steps in groupby(
        (step for step in sheet if step["when"] == "night"), lambda step: step["group"]
    ):
        numbers = [step["step"] for step in steps]
        for number, progress in zip(numbers, np.linspace(0, 1, len(numbers)), strict=True):
            time += FRAME_INTERVAL
            schedule[number] = time, float(progress)
        time += LAMP_MOVE
    return schedule


def simulate(plan: Plan[FluxPlan], output: Output, seed: int) -> xr.Dataset:
    campaign, random = plan.campaign, np.random.default_rng(seed)
    assert isinstance(campaign, FluxCampaign)
    if campaign.flux.panels:
        raise InputError(
            f"{campaign.path}: this joins several panels. Simulate each panel's own campaign."
        )
    options, camera = campaign.flux, required(campaign, campaign.camera, "[camera]")
    receiver = required(campaign, campaign.receiver, "[receiver]").build()
    tubes = BentTubes.at_random(receiver, options.faults.bend_m, random)
    conditions = Conditions.drawn(options, np.random.default_rng([seed, 2]))
    stage = _stage(campaign, camera, tubes, conditions.shields, random)
    size, lobe_random = (
        np.array([receiver.width, receiver.height]),
        np.random.default_rng([seed, 3]),
    )
    spots = {
        name: _spot(options.faults.peak_w_m2, size, random, lobe_random) for name in stage.by_group
    }
    lamps = {name: 10 ** random.uniform(1, 2) for name in stage.by_group}
    heights = stage.z / receiver.height
    daylight = AMBIENT * stage.ambient * np.exp(conditions.daylight_slope * heights)

    sheet = rows_of(plan.tables["run-sheet.csv"])
    night = _night_schedule(sheet)
    table: dict[str, list[Any]] = {
        key: [] for key in ("file", "role", "group", "time", "exposure_s", "shift_m")
    }
    on, peaks = list(spots), [spot.peak for spot in spots.values()]
    shining: list[tuple[list[str], float]] = []
    for step in track(sheet, "Rendering frames", len(sheet)):
        role, group, by_day = step["role"], step["group"], step["when"] == "day"
        if by_day:
            time = DAY + len(shining) * FRAME_INTERVAL
            groups, shift = (
                {"shift": [group], "defocus": on.copy()}.get(role, []),
                step["shift_m"] or 0.0,
            )
            shining.append((groups, shift))
            on = [name for name in on if role != "defocus" or name != group]
            concentrated = sum(
                stage.by_group[g] * spots[g].at(stage.x - shift, stage.z) for g in groups
            )
            light = (daylight + _dni(time) / 850 * concentrated) * conditions.gain(time - DAY)
            full = TUBE * 1.8 * (max(peaks) * 1.3 if role.startswith("shift") else sum(peaks))
        else:
            time, progress = night[step["step"]]
            aim_x, aim_z = step["aim_x_m"] or 0.0, step["aim_z_m"] or 0.0
            off_axis = np.hypot(stage.x - aim_x, stage.z - aim_z) / options.spotlight_width_m
            unevenness = (
                conditions.lamp_drifts[group] * progress + options.faults.scan_gradient * heights
            )
            lamp = lamps[group] * np.exp(unevenness) * np.clip((0.9 - off_axis) / 0.4, 0, 1)
            light = lamp * stage.by_group[group] * conditions.gain(time - NIGHT)
            full = lamps[group] * (
                WHITE_SHIELD * 1.6 * conditions.shields[group] if role == "shield" else TUBE * 3.2
            )
        exposure, name = float(f"{1 / full:.3g}"), f"frames/{PHOTO_PREFIX}{step['step']:04}.png"
        output.write(
            name,
            _frame(
                light * exposure, camera, (0.0, 0.0) if by_day else options.faults.drift_px, random
            ),
        )
        for key, value in zip(
            table, (name, role, group, time, exposure, step["shift_m"]), strict=True
        ):
            table[key].append(value)
    output.write_csv("frames.csv", table)
    shared = float(
        np.exp(np.random.default_rng([seed, 1]).normal(0, options.radiometer_uncertainty))
    )
    sensed = {
        name: replace(spot, peak=spot.peak * conditions.responses[name])
        for name, spot in spots.items()
    }
    _write_logs(campaign, output, sensed, shining, shared, random)
    changes = {
        "flux.frames": "frames.csv",
        "flux.radiometer_log": "radiometers.csv",
        "weather.file": "weather.csv",
    }
    write_simulated(
        campaign, output, changes, hidden=("flux.faults", "flux.candidates", "flux.calibration")
    )

    x, z, first = (
        receiver.x,
        receiver.z(options.rows),
        table["time"][table["role"].index("defocus")],
    )
    by_group = _dni(first) / 850 * np.array([spot.at(x, z[:, None]) for spot in spots.values()])
    gaps = variable(
        "z x",
        1e3 * np.pad(tubes.gaps(z), ((0, 0), (0, 1)), constant_values=np.nan),
        "mm",
        "to the right",
    )
    variables = {
        "flux": variable("z x", by_group.sum(0), "W/m2", "incident"),
        "group_flux": variable("group z x", by_group, "W/m2", "each group's part of flux"),
        "gap_width": gaps,
    }
    summary = {"seed": seed, "radiometer_gain": shared, "faults": asdict(conditions)}
    return result_dataset("flux", variables, {"x": x, "z": z, "group": list(spots)}, summary)


def _dni(time: datetime) -> float:
    return float(850 + 20 * np.sin((time - DAY).total_seconds() / 170))


def _stage(
    campaign: FluxCampaign,
    camera: FluxCameraSection,
    tubes: BentTubes,
    shields: dict[str, float],
    random: np.random.Generator,
) -> Stage:
    receiver, lens = (
        tubes.receiver,
        np.array(required(campaign, camera.position_m, "[camera] position_m")),
    )
    lights = {}
    for group in campaign.flux.groups:
        if group.direction is None:
            raise InputError(
                f"{campaign.path}: group '{group.name}' needs azimuth_deg to be simulated. Add it."
            )
        lights[group.name] = group.direction
    forward = unit(-lens)
    right = unit(np.array([-forward[1], forward[0], 0]))
    up = np.cross(forward, right) * np.sign(np.cross(forward, right)[2])
    focal = length(lens) * min(
        0.62 * camera.width_px / receiver.width, 0.62 * camera.height_px / receiver.height
    )
    u = ((np.arange(camera.width_px * SUBPIXELS) + 0.5) / SUBPIXELS - camera.width_px / 2) / focal
    rows = (camera.height_px / 2 - (np.arange(camera.height_px) + 0.5))[:, None] / focal
    paint, bands = 1 + 0.08 * random.normal(size=(receiver.tubes, PAINT_PATCHES)), []
    for v in np.array_split(rows, min(len(rows), len(rows) * len(u) // BAND_RAYS + 1)):
        rays = unit(forward + (u + ROLL * v)[..., None] * right + (v - ROLL * u)[..., None] * up)
        layers = _seen(tubes, paint, lights, shields, lens, rays.reshape(-1, 3))
        bands.append(layers.reshape(len(layers), len(v), -1, SUBPIXELS).mean(3).astype(np.float32))
    x, z, ambient, *lit = np.concatenate(bands, 1)
    return Stage(x, z, ambient, dict(zip(lights, lit, strict=True)))


def _seen(
    tubes: BentTubes,
    paint: Array,
    lights: dict[str, Array],
    shields: dict[str, float],
    lens: Array,
    rays: Array,
) -> Array:
    """For each ray, the layers of a `Stage` in its order."""
    which, points, normals = tubes.first_hit(np.broadcast_to(lens, rays.shape), rays)
    patch = (
        ((points[:, 2] / tubes.receiver.height + 0.5) * PAINT_PATCHES)
        .astype(int)
        .clip(0, PAINT_PATCHES - 1)
    )
    reflectance = np.where(which == SHIELD, WHITE_SHIELD, TUBE * paint[which, patch])
    on_plane = lens - (lens[1] / rays[:, 1:2]) * rays
    layers = [on_plane[:, 0], on_plane[:, 2], reflectance]
    for name, light in lights.items():
        tube_gloss = 1 + 0.6 * np.maximum(dot(unit(light - rays), normals), 0) ** 12
        gloss = np.where(which == SHIELD, shields[name], tube_gloss)
        layers.append(
            reflectance * (gloss * tubes.sunlit(points, normals, light) + 0.03 * (which == SHIELD))
        )
    return np.array(layers)


def _frame(
    light: Array, camera: FluxCameraSection, drift: tuple[float, float], random: np.random.Generator
) -> bytes:
    """``light`` is in shares of white."""
    white, move = camera.white_level or 4095.0, np.array([[1, 0, drift[0]], [0, 1, drift[1]]])
    light = cv2.GaussianBlur(light.astype(np.float32), (0, 0), 0.55)
    light = np.maximum(
        cv2.warpAffine(light, move, light.shape[::-1], borderMode=cv2.BORDER_REPLICATE), 0
    )
    light = light + BLOOM * cv2.GaussianBlur(np.clip(light - 1, 0, 5), (0, 0), 1.2)
    counts = camera.black_level + (white - camera.black_level) * random.normal(
        light, 0.006 * np.sqrt(light + 0.005)
    )
    return encoded(
        ".png", counts.round().clip(0, white).astype(np.uint8 if white < 256 else np.uint16)
    )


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
    dni, states = (
        np.array(list(map(_dni, times))),
        np.round(seconds / FRAME_INTERVAL.total_seconds()).astype(int),
    )
    output.write_csv("weather.csv", {"time": times, "dni_w_m2": random.normal(dni, 1.0).round(1)})
    log: dict[str, Any] = {"time": times}
    for one in campaign.flux.radiometers:
        flux = np.array(
            [
                sum(spots[name].at(one.x_m - shift, one.z_m) for name in groups)
                for groups, shift in shining
            ]
        )
        gain = shared_gain * random.normal(1, campaign.flux.faults.radiometer_error)
        log[f"{one.name}_w_m2"] = random.normal(
            IDLE_W_M2 + gain * flux[states] * dni / 850, 12
        ).round()
    output.write_csv("radiometers.csv", log)
