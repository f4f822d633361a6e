"""Rehearsing a flux measurement: every frame and every log that the run sheet asks for.

By night, a spotlight that stands at each group of heliostats in turn lights the receiver, which
shows how the tubes answer to light from there. By day, each group's focus is shifted across the
radiometers, and then the groups are defocused one by one.

A *group* is a set of heliostats whose light comes from about one direction, and its *spot* is its
focus on the receiver. The *run sheet* is the plan's list of steps, with one frame and one *role*
for each. By night, the "scan" frames follow the lamp over the tubes, and a "shield" frame shows it
on the white wall behind them. By day there are "shift" frames, "defocus" frames, and backgrounds in
which no group shines.
"""

from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from skymetrology.drone.plan import Plan
from skymetrology.errors import InputError
from skymetrology.files.campaign import FluxCampaign, required
from skymetrology.files.output import Output, rows_of
from skymetrology.files.photos.metadata import PHOTO_PREFIX
from skymetrology.files.results import result_dataset, variable
from skymetrology.files.sections.flux import FluxCameraSection, FluxSection
from skymetrology.findings.flux import FluxPlan
from skymetrology.numeric import Array
from skymetrology.plant.receiver import BentTubes
from skymetrology.progress import track
from skymetrology.simulator.campaigns import write_simulated
from skymetrology.simulator.flux.conditions import Conditions, Spot
from skymetrology.simulator.flux.imaging import (
    SHIELD_REFLECTANCE,
    TUBE_REFLECTANCE,
    ReceiverImage,
    frame_png,
    receiver_image,
)

# When the night's work and the day's begin.
NIGHT = datetime(2027, 4, 9, 21, tzinfo=UTC)
DAY = datetime(2027, 4, 10, 11, tzinfo=UTC)
FRAME_INTERVAL = timedelta(seconds=40)
# The time that it takes to carry the lamp to the next group.
LAMP_MOVE = timedelta(minutes=15)

# The direct normal irradiance (DNI) swings about its usual value by this much, with a period of 2π
# times these seconds. The spots' peaks hold at the usual value.
USUAL_DNI = 850
DNI_SWING = 20
DNI_SECONDS = 170
# The daylight on the receiver without any heliostat, in W/m².
AMBIENT = 500.0
# The lamp's flux from each group lies between these powers of ten, in W/m².
LAMP_DECADES = (1, 2)
# In shares of the spotlight's width: how far from its aim the beam ends, and how wide the rim is
# over which it fades.
BEAM_EDGE = 0.9
BEAM_FADE = 0.4

# The exposure makes white this multiple of the expected brightness: of the tubes by day, of the
# tubes by night, and of the shield by night. A single group by day gets a further factor.
DAY_HEADROOM = 1.8
NIGHT_HEADROOM = 3.2
SHIELD_HEADROOM = 1.6
SINGLE_GROUP_HEADROOM = 1.3

# The logs have a row every so many seconds, from this long before the day's first frame.
LOG_INTERVAL = 2.0
LOG_LEAD = 18
# What a radiometer reads without concentrated light, and the noise of its rows and of the DNI's.
IDLE_W_M2 = 150.0
RADIOMETER_NOISE_W_M2 = 12
DNI_NOISE_W_M2 = 1.0

# The radiometers' shared gain, the `Conditions` and the spots' lobes each draw from a stream of
# random numbers of their own. All else draws from the generator of the bare seed.
_GAIN_STREAM = 1
_CONDITIONS_STREAM = 2
_LOBES_STREAM = 3


class _Aiming(NamedTuple):
    """What the heliostats do during one frame by day."""

    groups: list[str]  # those that shine on the receiver
    shift: float  # metres by which their aim is moved along x


@dataclass(frozen=True)
class _Lighting:
    """The light on the receiver's image, by day and by night."""

    options: FluxSection
    image: ReceiverImage
    heights: Array  # (row, column): the image's z, as a share of the panel's height
    conditions: Conditions
    spots: dict[str, Spot]  # by group
    lamps: dict[str, float]  # by group: the spotlight's flux on the receiver, in W/m²

    def by_day(self, role: str, aiming: _Aiming, time: datetime) -> tuple[Array, float]:
        """Return the light (row, column) in a frame by day, and the light that is to be white."""
        image = self.image
        daylight = AMBIENT * image.ambient * np.exp(self.conditions.daylight_slope * self.heights)
        concentrated = sum(
            image.by_group[group] * self.spots[group].at(image.x - aiming.shift, image.z)
            for group in aiming.groups
        )
        light = daylight + _dni(time) / USUAL_DNI * concentrated

        peaks = [spot.peak for spot in self.spots.values()]
        flux = max(peaks) * SINGLE_GROUP_HEADROOM if role.startswith("shift") else sum(peaks)
        return light * self.conditions.gain(time - DAY), TUBE_REFLECTANCE * DAY_HEADROOM * flux

    def by_night(
        self, step: dict[str, Any], time: datetime, progress: float
    ) -> tuple[Array, float]:
        """Return the light (row, column) in a frame by night, and the light that is to be white.

        ``progress`` runs from 0 to 1 through the group's frames, while the lamp drifts.
        """
        image, group = self.image, step["group"]
        aim_x, aim_z = step["aim_x_m"] or 0.0, step["aim_z_m"] or 0.0
        off_axis = np.hypot(image.x - aim_x, image.z - aim_z) / self.options.spotlight_width_m
        beam = np.clip((BEAM_EDGE - off_axis) / BEAM_FADE, 0, 1)
        drift = self.conditions.lamp_drifts[group] * progress
        gradient = self.options.faults.scan_gradient * self.heights
        flux = self.lamps[group] * np.exp(drift + gradient) * beam
        light = flux * image.by_group[group] * self.conditions.gain(time - NIGHT)

        if step["role"] == "shield":
            white_response = SHIELD_REFLECTANCE * SHIELD_HEADROOM * self.conditions.shields[group]
        else:
            white_response = TUBE_REFLECTANCE * NIGHT_HEADROOM
        return light, self.lamps[group] * white_response


def simulate(plan: Plan[FluxPlan], output: Output, seed: int) -> xr.Dataset:
    """Write the frames, the logs and the campaign into ``output``, and return the truth.

    The truth is the incident flux (z, x) in W/m² at the first defocus frame, each group's part of
    it, and the gaps between the tubes.
    """
    campaign = plan.campaign
    assert isinstance(campaign, FluxCampaign)
    options = campaign.flux
    if options.panels:
        raise InputError(
            f"{campaign.path}: this joins several panels. Simulate each panel's own campaign."
        )
    camera = required(campaign, campaign.camera, "[camera]")
    receiver = required(campaign, campaign.receiver, "[receiver]").build()

    random = np.random.default_rng(seed)
    tubes = BentTubes.at_random(receiver, options.faults.bend_m, random)
    conditions = Conditions.drawn(options, np.random.default_rng([seed, _CONDITIONS_STREAM]))
    image = receiver_image(campaign, camera, tubes, conditions.shields, random)
    panel_size = np.array([receiver.width, receiver.height])
    lobe_random = np.random.default_rng([seed, _LOBES_STREAM])
    spots = {
        group: Spot.drawn(options.faults.peak_w_m2, panel_size, random, lobe_random)
        for group in image.by_group
    }
    lighting = _Lighting(
        options=options,
        image=image,
        heights=image.z / receiver.height,
        conditions=conditions,
        spots=spots,
        lamps={group: 10 ** random.uniform(*LAMP_DECADES) for group in image.by_group},
    )

    sheet = rows_of(plan.tables["run-sheet.csv"])
    day = _day_schedule(sheet, list(spots))
    frames = _write_frames(sheet, day, lighting, camera, output=output, random=random)
    output.write_csv("frames.csv", frames)
    gain_random = np.random.default_rng([seed, _GAIN_STREAM])
    shared_gain = float(np.exp(gain_random.normal(0, options.radiometer_uncertainty)))
    aimings = [aiming for _, aiming in day.values()]
    _write_logs(lighting, aimings, shared_gain, output, random)
    changes = {
        "flux.frames": "frames.csv",
        "flux.radiometer_log": "radiometers.csv",
        "weather.file": "weather.csv",
    }
    hidden = ("flux.faults", "flux.candidates", "flux.calibration")
    write_simulated(campaign, output, changes, hidden)

    x = receiver.x
    z = receiver.z(options.rows)
    all_in_focus = frames["time"][frames["role"].index("defocus")]
    under_usual_dni = np.array([spot.at(x, z[:, None]) for spot in spots.values()])
    by_group = _dni(all_in_focus) / USUAL_DNI * under_usual_dni
    gaps = np.pad(tubes.gaps(z), ((0, 0), (0, 1)), constant_values=np.nan)  # the last tube has none
    variables = {
        "flux": variable("z x", by_group.sum(0), "W/m2", "incident"),
        "group_flux": variable("group z x", by_group, "W/m2", "each group's part of flux"),
        "gap_width": variable("z x", 1e3 * gaps, "mm", "to the right"),
    }
    summary = {"seed": seed, "radiometer_gain": shared_gain, "faults": asdict(conditions)}
    return result_dataset("flux", variables, {"x": x, "z": z, "group": list(spots)}, summary)


def _night_schedule(sheet: list[dict[str, Any]]) -> dict[int, tuple[datetime, float]]:
    """Return each night step's time, and how far it is through its group's work, from 0 to 1."""
    schedule = {}
    time = NIGHT
    night_steps = [step for step in sheet if step["when"] == "night"]
    for _, steps in groupby(night_steps, lambda step: step["group"]):
        numbers = [step["step"] for step in steps]
        for number, progress in zip(numbers, np.linspace(0, 1, len(numbers)), strict=True):
            time += FRAME_INTERVAL
            schedule[number] = time, float(progress)
        time += LAMP_MOVE
    return schedule


def _day_schedule(
    sheet: list[dict[str, Any]], groups: list[str]
) -> dict[int, tuple[datetime, _Aiming]]:
    """Return each day step's time, and what the heliostats do then.

    In a shift frame, only the step's group shines. A defocus frame has all groups that are still
    in focus, and the step's group leaves after it. In any other frame none shines.
    """
    schedule = {}
    in_focus = groups
    for count, step in enumerate(step for step in sheet if step["when"] == "day"):
        shining = []
        if step["role"] == "shift":
            shining = [step["group"]]
        elif step["role"] == "defocus":
            shining = in_focus
            in_focus = [group for group in in_focus if group != step["group"]]
        aiming = _Aiming(shining, shift=step["shift_m"] or 0.0)
        schedule[step["step"]] = DAY + count * FRAME_INTERVAL, aiming
    return schedule


def _write_frames(
    sheet: list[dict[str, Any]],
    day: dict[int, tuple[datetime, _Aiming]],
    lighting: _Lighting,
    camera: FluxCameraSection,
    output: Output,
    random: np.random.Generator,
) -> dict[str, list[Any]]:
    """Write a frame for each step of the run sheet, and return the table that lists them."""
    night = _night_schedule(sheet)
    files, times, exposures = [], [], []
    for step in track(sheet, "Rendering frames", len(sheet)):
        if step["when"] == "day":
            time, aiming = day[step["step"]]
            light, white = lighting.by_day(step["role"], aiming, time)
            drift_px = (0.0, 0.0)
        else:
            time, progress = night[step["step"]]
            light, white = lighting.by_night(step, time, progress)
            drift_px = lighting.options.faults.drift_px
        exposure = float(f"{1 / white:.3g}")  # to three digits, as someone would set it
        name = f"frames/{PHOTO_PREFIX}{step['step']:04}.png"
        output.write(name, frame_png(light * exposure, camera, drift_px, random))
        files.append(name)
        times.append(time)
        exposures.append(exposure)
    return {
        "file": files,
        "role": [step["role"] for step in sheet],
        "group": [step["group"] for step in sheet],
        "time": times,
        "exposure_s": exposures,
        "shift_m": [step["shift_m"] for step in sheet],
    }


def _dni(time: datetime) -> float:
    """Return the true direct normal irradiance at a time of the day, in W/m²."""
    return float(USUAL_DNI + DNI_SWING * np.sin((time - DAY).total_seconds() / DNI_SECONDS))


def _write_logs(
    lighting: _Lighting,
    aimings: list[_Aiming],
    shared_gain: float,
    output: Output,
    random: np.random.Generator,
) -> None:
    """Write the day's logs of the DNI and of the radiometers.

    Each of the ``aimings`` holds for half an interval before its frame and after it. All
    radiometers have the ``shared_gain``, and each has a further error of its gain.
    """
    interval = FRAME_INTERVAL.total_seconds()
    seconds = np.arange(-LOG_LEAD, (len(aimings) - 0.5) * interval, LOG_INTERVAL)
    nearest_frames = np.round(seconds / interval).astype(int)
    times = [DAY + timedelta(seconds=second) for second in seconds]
    dni = np.array([_dni(time) for time in times])
    logged_dni = random.normal(dni, DNI_NOISE_W_M2).round(1)
    output.write_csv("weather.csv", {"time": times, "dni_w_m2": logged_dni})

    sensed = {
        group: replace(spot, peak=spot.peak * lighting.conditions.responses[group])
        for group, spot in lighting.spots.items()
    }
    log: dict[str, Any] = {"time": times}
    for radiometer in lighting.options.radiometers:
        by_frame = [
            sum(sensed[group].at(radiometer.x_m - shift, radiometer.z_m) for group in groups)
            for groups, shift in aimings
        ]
        gain = shared_gain * random.normal(1, lighting.options.faults.radiometer_error)
        readings = IDLE_W_M2 + gain * np.array(by_frame)[nearest_frames] * dni / USUAL_DNI
        log[f"{radiometer.name}_w_m2"] = random.normal(readings, RADIOMETER_NOISE_W_M2).round()
    output.write_csv("radiometers.csv", log)
