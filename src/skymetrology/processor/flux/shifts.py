"""The shifts by day: a group's focus moves over the radiometers and the panel, which gives K."""

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import required
from skymetrology.files.readings.weather import read_radiometers
from skymetrology.numeric import Array
from skymetrology.processor.flux.artefacts import cell_means
from skymetrology.processor.flux.radiometers import Factor, calibration_factor, left_out
from skymetrology.processor.flux.readings import (
    LEAST_ANSWER,
    Readings,
    examine_places,
    examine_times,
    require_coverage,
)
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import Run
from skymetrology.processor.flux.scans import Scan
from skymetrology.processor.flux.shading import likeliest_group, profiles, shading_misfit
from skymetrology.processor.flux.sweep import Sweep


def read_sweep(
    run: Run,
    panel: Panel,
    scans: dict[str, Scan],
    greys: dict[str, Array],
    reflectance: dict[str, Array],
    mask: Array,
) -> Sweep:
    """Read the shift frames, and check their group against each group's light in the defocus series (``greys``)."""
    frames, window = run.with_role("shift"), panel.window
    groups = list(dict.fromkeys(frame.group for frame in frames))
    if len(groups) > 1:
        raise InputError(
            f"{run.table}: the shift frames are of the groups {listing(groups)}. Keep those of one."
        )
    group, dni = groups[0], run.dni(frames)
    ambient = np.mean(
        [run.reader.read(frame, window) for frame in run.with_role("shift_background")], axis=0
    )
    drifted = panel.moved(panel.drift_of(ambient, window))
    cells, shadings = [], []
    for frame in frames:
        with np.errstate(invalid="ignore"):
            light = run.reader.read(frame, window) - ambient
        shadings.append(profiles(drifted.resample(light, window), mask))
        aligned, _ = drifted.matched(light, window, scans[group].light, mask)
        cells.append(cell_means(aligned.resample(light, window), mask))

    shading = np.sum(shadings, axis=0)
    misfits = {name: shading_misfit(shading, profiles(grey, mask)) for name, grey in greys.items()}
    if not run.doubts("defocus-order", "scan-groups"):
        run.checks.append(_group_check(run, group, likeliest_group(group, misfits)))
    corrected = np.array(cells) / reflectance[group] / dni[:, None, None]
    shifts = np.array([frame.shift for frame in frames])
    return Sweep(frames, shifts, dni, corrected, run.receiver.x, run.receiver.z(corrected.shape[1]))


def _group_check(run: Run, listed: str, seen: str) -> Check:
    if seen == listed:
        return Check(
            "shift-group", "passed", "The shift frames do not shade the tubes like another group."
        )
    message = (
        f"{run.table.name}: the shift frames are listed for group {listed}, but shade the tubes as"
        f" group {seen} does in the defocus series. Correct the group of the shift frames, or of"
        " the defocus frames."
    )
    return Check("shift-group", "doubt", message, (listed, seen))


def shift_factor(run: Run, sweep: Sweep, daylight_slope: float) -> tuple[Factor, Readings]:
    """Pair the sweep with the radiometers' log, once the log's clock and the radiometers' places are examined.

    Also returns the log as it was read. For ``daylight_slope``, see `gradient.weighed_gradient`.
    """
    options, idle = run.campaign.flux, run.with_role("shift_background")
    radiometers = required(run.campaign, options.radiometers, "[flux] radiometers")
    names = [one.name for one in radiometers]
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(
            f"{run.campaign.path}: [flux] radiometers has {listing(repeated)} twice. Name each"
            " once."
        )
    path = required(run.campaign, options.radiometer_log, "[flux] radiometer_log")
    log = read_radiometers(path, names, run.campaign.site.timezone)

    logged, unused = [], []
    for one in radiometers:
        if np.isnan(log.columns[f"{one.name}_w_m2"]).all():
            unused.append(left_out(one.name, "note", "its column is empty."))
        else:
            require_coverage(log, one.name, [*sweep.frames, *idle])
            logged.append(one)
    readings = Readings(log, tuple(logged), sweep, idle)
    frames_are_sound = not run.doubts("defocus-order", "scan-groups", "shift-group", "shift-frames")
    if logged and frames_are_sound:
        readings, checks = examine_times(run, readings)
        run.checks += checks

    answering = []
    for one in logged:
        rise = readings.rise(one.name).max()
        if rise >= LEAST_ANSWER:
            answering.append(one)
        else:
            reason = (
                f"it rises by only {rise:z.0f} W/m² in the light. Check its wiring, its unit and"
                " the log's clock."
            )
            unused.append(left_out(one.name, "doubt", reason))
    readings = Readings(log, tuple(answering), readings.sweep, idle, readings.lag)
    if answering and frames_are_sound:
        readings, checks = examine_places(run, readings)
        run.checks += checks
    pairs = {one.name: readings.pairs(one) for one in readings.radiometers}
    heights = {one.name: one.z_m / run.receiver.height for one in readings.radiometers}
    factor = calibration_factor(pairs, unused, heights, daylight_slope, options.lamp_uncertainty)
    run.checks += factor.checks
    return factor, readings
