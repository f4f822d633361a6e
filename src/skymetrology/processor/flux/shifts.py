"""Find K, the flux per grey value, from the shift frames and the radiometers' log.

In the shift frames, one group's focus is moved step by step across the radiometers and the panel.

A *group* is a set of heliostats whose light comes from about one direction. Its *scan* shows the
panel lit by a lamp from that place, and the *defocus series* gives its light by day. The *shading*
is how the brightness varies across a round tube, which shows where the light comes from. A ``mask``
marks the samples that are fit to measure.
"""

from dataclasses import replace

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import required
from skymetrology.files.readings.weather import read_radiometers
from skymetrology.numeric import Array
from skymetrology.processor.flux.artefacts import cell_means
from skymetrology.processor.flux.radiometers import (
    CalibrationFactor,
    calibration_factor,
    left_out_check,
)
from skymetrology.processor.flux.readings import (
    LEAST_ANSWER,
    Readings,
    examine_places,
    examine_times,
    require_coverage,
)
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import PanelContext
from skymetrology.processor.flux.scans import Scan
from skymetrology.processor.flux.shading import likeliest_group, profiles, shading_misfit
from skymetrology.processor.flux.sweep import Sweep

# With a doubt of one of these codes, the frames are no fair test of the radiometers.
_UNSOUND_FRAMES = ("defocus-order", "scan-groups", "shift-group", "shift-frames")


def read_sweep(
    context: PanelContext,
    panel: Panel,
    mask: Array,
    *,
    scans: dict[str, Scan],
    day_light: dict[str, Array],
    reflectance: dict[str, Array],
) -> Sweep:
    """Read the shift frames as maps of the focus, and check that they are of the listed group.

    ``day_light`` holds each group's samples from the defocus series, whose shading the frames are
    compared with. ``reflectance`` holds each group's map (row, tube).
    """
    read = context.reader.read
    window = panel.window
    frames = context.required_frames("shift")
    groups = list(dict.fromkeys(frame.group for frame in frames))
    if len(groups) > 1:
        raise InputError(
            f"{context.table}: the shift frames are of the groups {listing(groups)}. Keep those of"
            " one."
        )
    group = groups[0]
    dni = context.dni(frames)
    backgrounds = context.required_frames("shift_background")
    ambient = np.mean([read(frame, window) for frame in backgrounds], axis=0)
    drifted = panel.moved(panel.drift_of(ambient, window))

    greys = []
    frame_profiles = []
    for frame in frames:
        with np.errstate(invalid="ignore"):
            light = read(frame, window) - ambient
        # The shading is taken before aligning, which would bring it closer to the listed group's.
        frame_profiles.append(profiles(drifted.resample(light, window), mask))
        aligned, _ = drifted.aligned(light, window, scans[group].light, mask)
        greys.append(cell_means(aligned.resample(light, window), mask))

    if not context.has_doubt("defocus-order", "scan-groups"):
        shading = np.sum(frame_profiles, axis=0)
        misfits = {
            name: shading_misfit(shading, profiles(samples, mask))
            for name, samples in day_light.items()
        }
        context.checks.append(_group_check(context, group, likeliest_group(group, misfits)))
    return Sweep(
        frames=frames,
        shifts=np.array([frame.shift for frame in frames]),
        dni=dni,
        greys=np.array(greys) / reflectance[group] / dni[:, None, None],
        x=context.receiver.x,
        z=context.receiver.z(panel.rows),
    )


def _group_check(context: PanelContext, listed: str, seen: str) -> Check:
    """Check that the group whose shading the shift frames show is the listed one."""
    if seen == listed:
        message = "The shift frames do not shade the tubes like another group."
        return Check("shift-group", "passed", message)
    message = (
        f"{context.table.name}: the shift frames are listed for group {listed}, but shade the tubes"
        f" as group {seen} does in the defocus series. Correct the group of the shift frames, or of"
        " the defocus frames."
    )
    return Check("shift-group", "doubt", message, (listed, seen))


def k_from_shifts(
    context: PanelContext, sweep: Sweep, daylight_slope: float
) -> tuple[CalibrationFactor, Readings]:
    """Return K, and the radiometers' readings with any correction of their clock and places.

    ``daylight_slope`` is the change of ln K over the panel's height that would make the daylight on
    it even, or NaN if that is not known. The checks are added to the context.
    """
    readings, empty_checks = _logged_readings(context, sweep)
    frames_are_sound = not context.has_doubt(*_UNSOUND_FRAMES)
    if readings.radiometers and frames_are_sound:
        readings, clock_check = examine_times(context, readings)
        context.checks.append(clock_check)

    # Only with the clock corrected does it show which radiometers do not respond.
    readings, dead_checks = _without_dead_radiometers(readings)
    if readings.radiometers and frames_are_sound:
        readings, place_checks = examine_places(context, readings)
        context.checks += place_checks

    pairs = {}
    heights = {}
    for radiometer in readings.radiometers:
        pairs[radiometer.name] = readings.pairs(radiometer)
        heights[radiometer.name] = radiometer.z_m / context.receiver.height
    k = calibration_factor(
        pairs,
        unused=[*empty_checks, *dead_checks],
        heights=heights,
        daylight_slope=daylight_slope,
        lamp_uncertainty=context.campaign.flux.lamp_uncertainty,
    )
    context.checks += k.checks
    return k, readings


def _logged_readings(context: PanelContext, sweep: Sweep) -> tuple[Readings, list[Check]]:
    """Return the readings of the radiometers that the log holds, and a note on each other one."""
    campaign = context.campaign
    idle_frames = context.required_frames("shift_background")
    radiometers = required(campaign, campaign.flux.radiometers, "[flux] radiometers")
    names = [radiometer.name for radiometer in radiometers]
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(
            f"{campaign.path}: [flux] radiometers has {listing(repeated)} twice. Name each once."
        )
    path = required(campaign, campaign.flux.radiometer_log, "[flux] radiometer_log")
    log = read_radiometers(path, names, campaign.site.timezone)

    logged = []
    checks = []
    for radiometer in radiometers:
        if np.isnan(log.columns[f"{radiometer.name}_w_m2"]).all():
            checks.append(left_out_check(radiometer.name, "note", "its column is empty."))
        else:
            require_coverage(log, radiometer.name, [*sweep.frames, *idle_frames])
            logged.append(radiometer)
    return Readings(log, tuple(logged), sweep, idle_frames), checks


def _without_dead_radiometers(readings: Readings) -> tuple[Readings, list[Check]]:
    """Return the readings of the radiometers that respond to light, and a doubt on each other."""
    responding = []
    checks = []
    for radiometer in readings.radiometers:
        rise = readings.rises(radiometer.name).max()
        if rise >= LEAST_ANSWER:
            responding.append(radiometer)
        else:
            reason = (
                f"it rises by only {rise:z.0f} W/m² in the light. Check its wiring, its unit and"
                " the log's clock."
            )
            checks.append(left_out_check(radiometer.name, "doubt", reason))
    return replace(readings, radiometers=tuple(responding)), checks
