"""Calibrate a panel: find the reflectances, K and each group's flux from night and day frames.

The package's docstring explains the method and its terms.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

import numpy as np

from skymetrology.checks import with_outcome
from skymetrology.errors import InputError, listing
from skymetrology.files.readings.flux_frames import Frame, with_role
from skymetrology.numeric import Array, finite_mean
from skymetrology.processor.flux.ambient import added_light_check, background_checks, daylight_check
from skymetrology.processor.flux.artefacts import TUBE, cell_means, find_artefacts
from skymetrology.processor.flux.calibration import Calibration, as_digits, as_lists
from skymetrology.processor.flux.defocus import DefocusSeries, examine_exposures, order_check
from skymetrology.processor.flux.gaps import gap_openings
from skymetrology.processor.flux.gradient import slope_with_height
from skymetrology.processor.flux.lamps import lamp_strengths
from skymetrology.processor.flux.levels import day_levels, posterior_levels
from skymetrology.processor.flux.rectify import Panel, follow_tubes
from skymetrology.processor.flux.run import PanelContext
from skymetrology.processor.flux.scans import Scan, read_scans, reflectances, scan_checks
from skymetrology.processor.flux.shading import azimuth_checks, profiles
from skymetrology.processor.flux.shifts import k_from_shifts, read_sweep
from skymetrology.processor.flux.sweep import examine_sweep, peak_checks
from skymetrology.processor.flux.table import undefocused_group_check
from skymetrology.processor.flux.uncertainty import night_errors
from skymetrology.processor.flux.view import find_panel, true_gaps


def calibrate(context: PanelContext) -> Calibration:
    """Evaluate a panel's night and day frames, and add each step's checks to the context.

    The calibration's maps are (row, tube), from the bottom left as the field sees the panel. Its
    flux, in W/m², is that at the time of the first defocus frame.
    """
    options = context.campaign.flux
    receiver_height = context.receiver.height
    defocus_frames = context.required_frames("defocus")
    groups = [frame.group for frame in defocus_frames]
    _require_complete_groups(context, groups)
    context.checks.append(undefocused_group_check(context.table, context.frames))

    # Find the cells, each group's light by day and by night, and the samples that are usable.
    panel, gaps, series = _read_day(context)
    series, scans = _read_night(context, panel, series)
    day_light = series.light_by_group()
    night_light = [scan.light for scan in scans.values()]
    artefacts = find_artefacts(series.background, [*series.light, *night_light])
    mask = artefacts == TUBE

    # The reflectance is a scan's light over the strength of its lamp.
    lamps = lamp_strengths(context, scans, mask)
    reflectance = reflectances(context, scans, lamps.strength, day_light, mask)
    if not context.has_doubt("defocus-order", "scan-groups"):
        day_profiles = {name: profiles(light, mask) for name, light in day_light.items()}
        context.checks += azimuth_checks(context.campaign, day_profiles)

    # K follows from the focus that is shifted across the radiometers.
    listed_sweep = read_sweep(
        context, panel, mask, scans=scans, day_light=day_light, reflectance=reflectance
    )
    sweep, sweep_check = examine_sweep(context, listed_sweep)
    shifted = sweep.frames[0].group
    greys = {name: cell_means(light, mask) for name, light in day_light.items()}
    spot_in_defocus = greys[shifted] / reflectance[shifted] / series.dni[0]
    context.checks += [sweep_check, *peak_checks(context, sweep, spot_in_defocus)]
    context.checks.append(added_light_check(context, [*series.frames, *sweep.frames]))
    ambient = cell_means(series.background, mask)
    # Daylight is about even, so a trend that it shows with height calls for the opposite trend in
    # K.
    daylight_slope = -slope_with_height(ambient / reflectance[shifted])
    k, readings = k_from_shifts(context, sweep, daylight_slope)
    context.checks.append(daylight_check(context, k.value * float(finite_mean(ambient))))

    # The radiometers also correct each group's level, and a trend of K with height.
    group_greys = np.array([greys[name] for name in groups])
    night_reflectance = np.array([reflectance[name] for name in groups])
    levels = posterior_levels(
        context,
        groups,
        shifted,
        night_errors=night_errors(options, options.evaluation, groups, lamps.uncertainty),
        reflectances=finite_mean(night_reflectance, (1, 2)),
        day=day_levels(context, readings, k, group_greys / night_reflectance),
    )
    heights = context.receiver.z(len(ambient))[:, None] / receiver_height
    final_reflectance = night_reflectance / levels.factors[:, None, None] / k.gradient.at(heights)
    group_flux = k.value * group_greys / final_reflectance

    camera = context.reader.camera
    shading = {name: _relative_shading(light, mask) for name, light in day_light.items()}
    return Calibration(
        time=defocus_frames[0].time,
        evaluation=options.evaluation,
        size_px=(camera.width_px, camera.height_px),
        corners_px=panel.corners.tolist(),
        borders_m=panel.borders.round(6).tolist(),
        artefacts=as_digits(artefacts),
        shading={name: as_lists(values) for name, values in shading.items()},
        reflectance=dict(zip(groups, as_lists(final_reflectance), strict=True)),
        flux=dict(zip(groups, as_lists(group_flux), strict=True)),
        ambient=as_lists(ambient),
        gaps_m=as_lists(gaps),
        k=k.value,
        k_uncertainty=k.uncertainty,
        k_by_radiometer=k.by_radiometer,
        height_m=receiver_height,
        level_uncertainty=lamps.uncertainty,
        levels=dict(zip(groups, levels.factors.tolist(), strict=True)),
        level_covariance=levels.covariance.tolist(),
        k_slope=k.gradient.slope,
        k_slope_uncertainty=k.gradient.uncertainty,
        k_pivot=k.gradient.pivot,
        doubts=[check.message for check in with_outcome(context.checks, "doubt")],
    )


def _read_day(context: PanelContext) -> tuple[Panel, Array, DefocusSeries]:
    """Return the panel with its bent tubes, its gaps' widths, and the defocus series on it.

    The widths (row, gap) are in metres.
    """
    read = context.reader.read
    frames = context.required_frames("defocus")
    background_frames = context.required_frames("defocus_background")
    dni = context.dni(frames)

    straight_panel = find_panel(context, read(background_frames[0]), read(frames[-1]))
    window = straight_panel.window
    backgrounds = [read(frame, window) for frame in background_frames]
    panel = follow_tubes(straight_panel, backgrounds[0], read(frames[-1], window), window)
    gaps = true_gaps(context, gap_openings(panel, backgrounds[0], window))
    context.checks += background_checks(context, panel)

    # Concentrated light shifts the outline by its shadows. So the camera's drift is measured in
    # the backgrounds before and after the series, and interpolated in time.
    drift_times = [frame.time.timestamp() for frame in background_frames]
    drifts = np.array([panel.drift_of(light, window) for light in backgrounds])

    def resampled(light: Array, frame: Frame) -> Array:
        drift_x = np.interp(frame.time.timestamp(), drift_times, drifts[:, 0])
        drift_y = np.interp(frame.time.timestamp(), drift_times, drifts[:, 1])
        return panel.moved((drift_x, drift_y)).resample(light, window)

    background = np.mean(list(map(resampled, backgrounds, background_frames)), axis=0)
    del backgrounds  # at full resolution, they are the largest arrays here
    light = [resampled(read(frame, window), frame) for frame in frames]
    return panel, gaps, DefocusSeries(frames, light, background, dni)


def _read_night(
    context: PanelContext, panel: Panel, series: DefocusSeries
) -> tuple[DefocusSeries, dict[str, Scan]]:
    """Align the scans with the defocus series, check each against the other, and return both.

    The series comes back with an exposure corrected, if the scans prove it wrong.
    """
    mask = find_artefacts(series.background, series.light) == TUBE
    groups = [frame.group for frame in series.frames]
    scans = read_scans(context, panel, groups, series.light_by_group(), mask)
    series, scans, exposure_check = examine_exposures(context, panel, series, scans, mask)
    context.checks += [
        exposure_check,
        order_check(context, series, mask),
        *scan_checks(context, scans),
    ]
    context.overexposed = {name: scan.overexposed for name, scan in scans.items()}
    return series, scans


def _require_complete_groups(context: PanelContext, defocused: list[str]) -> None:
    """Refuse a frames table in which a group lacks frames that it needs, or goes off twice."""
    table = context.table
    repeated = {name for name in defocused if defocused.count(name) > 1}
    if repeated:
        raise InputError(
            f"{table}: group {listing(sorted(repeated))} is defocused twice. Keep one series."
        )
    shifted = [frame.group for frame in context.required_frames("shift")]
    groups = dict.fromkeys([*defocused, *shifted])
    without_scan = [name for name in groups if not with_role(context.frames, "scan", name)]
    if without_scan:
        raise InputError(f"{table}: group {listing(without_scan)} has no scan. Scan it too.")
    only_shifted = [name for name in groups if name not in defocused]
    if only_shifted:
        raise InputError(
            f"{table}: group {listing(only_shifted)} is shifted but never defocused. Shift one of"
            " the measured groups."
        )
    without_shield = [name for name in groups if not with_role(context.frames, "shield", name)]
    if without_shield and context.campaign.flux.evaluation == "exact":
        raise InputError(
            f"{table}: group {listing(without_shield)} has no shield frame. Add it, or set"
            ' evaluation = "local".'
        )


def _relative_shading(light: Array, mask: Array) -> Array:
    """Return the light across each cell (row, tube, sample across), over that cell's mean."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shading = finite_mean(light, 1) / cell_means(light, mask)[..., None]
    return np.asarray(shading.round(3))
