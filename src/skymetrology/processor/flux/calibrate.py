"""The scan method, from a campaign's frames to reflectances, K and each group's flux."""

import numpy as np

from skymetrology.checks import with_outcome
from skymetrology.errors import InputError, listing
from skymetrology.files.readings.flux_frames import Frame, with_role
from skymetrology.numeric import Array, finite_mean
from skymetrology.processor.flux.ambient import added_light_check, background_checks, daylight_check
from skymetrology.processor.flux.artefacts import TUBE, cell_means, find_artefacts
from skymetrology.processor.flux.calibration import Calibration, stored
from skymetrology.processor.flux.defocus import Series, examine_exposures, order_check
from skymetrology.processor.flux.gradient import slope_with_height
from skymetrology.processor.flux.lamps import lamp_strengths
from skymetrology.processor.flux.levels import day_levels, weighed_levels
from skymetrology.processor.flux.rectify import Panel, following_tubes, gap_openings
from skymetrology.processor.flux.run import Run
from skymetrology.processor.flux.scans import Scan, read_scans, reflectances, scan_checks
from skymetrology.processor.flux.shading import azimuth_checks, profiles
from skymetrology.processor.flux.shifts import read_sweep, shift_factor
from skymetrology.processor.flux.sweep import examine_sweep, peak_checks
from skymetrology.processor.flux.table import undefocused_groups
from skymetrology.processor.flux.uncertainty import night_errors
from skymetrology.processor.flux.view import find_panel, true_gaps


def calibrate(run: Run) -> Calibration:
    """Evaluate a campaign's night and day frames. The checks of each step are added to the run."""
    defocus = run.with_role("defocus")
    groups = [frame.group for frame in defocus]
    _check_groups(run, groups)
    run.checks += undefocused_groups(run.table, run.frames)
    panel, gaps, series = _read_day(run)
    series, scans = _read_night(run, panel, series)
    greys = series.greys()

    artefacts = find_artefacts(
        series.background, [*series.steps, *(scan.light for scan in scans.values())]
    )
    mask = artefacts == TUBE
    lamps = lamp_strengths(run, scans, mask)
    reflectance = reflectances(run, scans, lamps.strength, greys, mask)
    if not run.doubts("defocus-order", "scan-groups"):
        run.checks += azimuth_checks(
            run.campaign, {name: profiles(grey, mask) for name, grey in greys.items()}
        )

    sweep, agreement = examine_sweep(run, read_sweep(run, panel, scans, greys, reflectance, mask))
    shifted = sweep.frames[0].group
    defocused = cell_means(greys[shifted], mask) / reflectance[shifted] / series.dni[0]
    run.checks += [agreement, *peak_checks(run, sweep, defocused)]
    run.checks.append(added_light_check(run, [*series.frames, *sweep.frames]))
    ambient = cell_means(series.background, mask)
    factor, readings = shift_factor(
        run, sweep, daylight_slope=-slope_with_height(ambient / reflectance[shifted])
    )
    run.checks.append(daylight_check(run, factor.value * float(finite_mean(ambient))))

    cells = np.array([cell_means(greys[name], mask) for name in groups])
    by_night = np.array([reflectance[name] for name in groups])
    levels = weighed_levels(
        run,
        groups,
        shifted,
        night_errors=night_errors(
            run.campaign.flux, run.campaign.flux.evaluation, groups, lamps.uncertainty
        ),
        reflectances=finite_mean(by_night, (1, 2)),
        day=day_levels(run, readings, factor, cells / by_night),
    )
    heights = run.receiver.z(len(ambient))[:, None] / run.receiver.height
    corrected = by_night / levels.factors[:, None, None] / factor.gradient.at(heights)
    return Calibration(
        time=defocus[0].time,
        evaluation=run.campaign.flux.evaluation,
        size_px=(run.reader.camera.width_px, run.reader.camera.height_px),
        corners_px=panel.corners.tolist(),
        borders_m=panel.borders.round(6).tolist(),
        artefacts=[
            "".join(map(str, line)) for line in artefacts.reshape(-1, artefacts[0, 0].size).tolist()
        ],
        shading={name: stored(_shading(grey, mask)) for name, grey in greys.items()},
        reflectance=dict(zip(groups, stored(corrected), strict=True)),
        flux=dict(zip(groups, stored(factor.value * cells / corrected), strict=True)),
        ambient=stored(ambient),
        gaps_m=stored(gaps),
        k=factor.value,
        k_uncertainty=factor.uncertainty,
        k_by_radiometer=factor.by_radiometer,
        height_m=run.receiver.height,
        level_uncertainty=lamps.uncertainty,
        levels=dict(zip(groups, levels.factors.tolist(), strict=True)),
        level_covariance=levels.covariance.tolist(),
        k_slope=factor.gradient.slope,
        k_slope_uncertainty=factor.gradient.uncertainty,
        k_pivot=factor.gradient.pivot,
        doubts=[check.message for check in with_outcome(run.checks, "doubt")],
    )


def _read_day(run: Run) -> tuple[Panel, Array, Series]:
    """Return the panel along its bent tubes, its gaps' widths, and the defocus series resampled on it."""
    defocus, backgrounds = run.with_role("defocus"), run.with_role("defocus_background")
    dni = run.dni(defocus)
    panel = find_panel(run, run.reader.read(backgrounds[0]), run.reader.read(defocus[-1]))
    window, moments = panel.window, [frame.time.timestamp() for frame in backgrounds]
    unlit = [run.reader.read(frame, window) for frame in backgrounds]
    panel = following_tubes(panel, unlit[0], run.reader.read(defocus[-1], window), window)
    gaps = true_gaps(run, gap_openings(panel, unlit[0], window))
    run.checks += background_checks(run, panel)
    # Sunlight shifts the outline by its shadows, so the drift is taken between the ambient frames before and after.
    drifts = np.array([panel.drift_of(light, window) for light in unlit])

    def resampled(light: Array, frame: Frame) -> Array:
        x, y = (np.interp(frame.time.timestamp(), moments, axis) for axis in drifts.T)
        return panel.moved((x, y)).resample(light, window)

    background = np.mean(list(map(resampled, unlit, backgrounds)), axis=0)
    del unlit
    steps = [resampled(run.reader.read(frame, window), frame) for frame in defocus]
    return panel, gaps, Series(defocus, steps, background, dni)


def _read_night(run: Run, panel: Panel, series: Series) -> tuple[Series, dict[str, Scan]]:
    """Align the scans with the defocus series, check each against the other, and return both for use."""
    mask = find_artefacts(series.background, series.steps) == TUBE
    scans = read_scans(run, panel, [frame.group for frame in series.frames], series.greys(), mask)
    series, scans, exposures = examine_exposures(run, panel, series, scans, mask)
    run.checks += [exposures, order_check(run, series, mask), *scan_checks(run, scans)]
    run.overexposed = {name: scan.overexposed for name, scan in scans.items()}
    return series, scans


def _check_groups(run: Run, groups: list[str]) -> None:
    if twice := {name for name in groups if groups.count(name) > 1}:
        raise InputError(
            f"{run.table}: group {listing(sorted(twice))} is defocused twice. Keep one series."
        )
    wanted = dict.fromkeys([*groups, *(frame.group for frame in run.with_role("shift"))])
    if missing := [name for name in wanted if not with_role(run.frames, "scan", name)]:
        raise InputError(f"{run.table}: group {listing(missing)} has no scan. Scan it too.")
    if idle := [name for name in wanted if name not in groups]:
        raise InputError(
            f"{run.table}: group {listing(idle)} is shifted but never defocused. Shift one of the"
            " measured groups."
        )
    missing = [name for name in wanted if not with_role(run.frames, "shield", name)]
    if missing and run.campaign.flux.evaluation == "exact":
        raise InputError(
            f"{run.table}: group {listing(missing)} has no shield frame. Add it, or set evaluation"
            ' = "local".'
        )


def _shading(grey: Array, mask: Array) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray((finite_mean(grey, 1) / cell_means(grey, mask)[..., None]).round(3))
