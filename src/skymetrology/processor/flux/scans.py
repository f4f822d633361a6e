"""Read the scans by night, check them, and derive the tubes' reflectances from them.

In a scan, a lamp at one group's place sweeps its spot over the panel. Each pixel's maximum over
those frames shows the panel evenly lit from that direction.

A *group* is a set of heliostats whose light comes from about one direction. Its light by day comes
from the *defocus* frames, between which the groups go off one by one. The *shading* is how the
brightness varies across a round tube, which shows where the light comes from. A ``mask`` marks the
samples that are fit to measure, and a *drift* is a move of the panel in the picture.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from skymetrology.checks import Check
from skymetrology.errors import InputError, JobError, listing
from skymetrology.files.readings.flux_frames import Frame, usual_exposure, with_role
from skymetrology.numeric import Array, finite_mean, unit
from skymetrology.processor.flux.artefacts import LEAST_SAMPLES, cell_means
from skymetrology.processor.flux.limits import LEAST_MISFIT, fold_change
from skymetrology.processor.flux.rectify import Panel, window_origin
from skymetrology.processor.flux.run import PanelContext
from skymetrology.processor.flux.shading import likeliest_group, profiles, shading_misfit
from skymetrology.progress import in_parallel

# A cell with less than this share of the light that the other scans lead one to expect was missed
# by the lamp. One with more passes for darker paint.
UNLIT = 0.6
# A scan's brighter cells are this quantile of all. The darkest paint reflects DARKEST_PAINT of what
# they do.
BRIGHT_QUANTILE = 0.9
DARKEST_PAINT = 0.7
# The spot has a soft edge, so a block of this many rows and tubes about a missed cell is left out.
SOFT_EDGE = (7, 5)
# The flux changes by less than this factor from one tube to the next.
SMOOTH_FLUX = 1.25
# The brightest cells of two frames of one scan differ only by their paint, so by this at most.
SAME_LAMP = 1 / DARKEST_PAINT


@dataclass(frozen=True)
class Scan:
    """The panel, evenly lit from one group's place."""

    light: Array  # (row, sample up, tube, sample across), counts per second
    panel: Panel  # where it lay in that scan's frames
    overexposed: float  # the saturated share of the panel
    matches: bool  # whether it could be aligned with the group's light by day
    shaded_like: str  # the group whose light by day it resembles
    rejected: tuple[Frame, ...]  # frames whose brightness contradicts their listed exposure


def read_scans(
    context: PanelContext, panel: Panel, groups: list[str], day_light: dict[str, Array], mask: Array
) -> dict[str, Scan]:
    """Return these groups' scans, each aligned with its group's samples in ``day_light``."""

    def read(group: str) -> Scan:
        return _read_scan(context, panel, group, day_light, mask)

    # Each thread holds a few whole frames, so there is only one unless more are asked for.
    scans = in_parallel(read, groups, "Streaming the scans", context.workers or 1)
    return dict(zip(groups, scans, strict=True))


def _read_scan(
    context: PanelContext, panel: Panel, group: str, day_light: dict[str, Array], mask: Array
) -> Scan:
    """Merge one group's scan frames, align them, and find which group they are shaded like."""
    window = panel.window
    light, rejected = _pixel_maxima(context, group, panel)
    _subtract_stray_light(context, group, panel, light)
    aligned, matches = panel.aligned(light, window, day_light[group], mask)
    samples = aligned.resample(light, window)

    def misfit_against(name: str, scan_samples: Array) -> float:
        return shading_misfit(profiles(day_light[name], mask), profiles(scan_samples, mask))

    misfits = {group: misfit_against(group, samples)}
    # Aligning is slow, so the other groups are tried only if the listed one fits badly.
    if misfits[group] > LEAST_MISFIT:
        for other in day_light.keys() - {group}:
            aligned_with_other, _ = panel.aligned(light, window, day_light[other], mask)
            misfits[other] = misfit_against(other, aligned_with_other.resample(light, window))

    corners = (aligned.corners - window_origin(window)).astype(np.int32)
    on_panel = cv2.fillConvexPoly(np.zeros(light.shape, np.uint8), corners, (1,)) > 0
    return Scan(
        light=samples,
        panel=aligned,
        overexposed=float(np.isinf(light[on_panel]).mean()),
        matches=matches,
        shaded_like=likeliest_group(group, misfits),
        rejected=rejected,
    )


def _pixel_maxima(
    context: PanelContext, group: str, panel: Panel
) -> tuple[Array, tuple[Frame, ...]]:
    """Return each pixel's maximum over a scan, and the frames that were kept out of it.

    A frame that is listed with another exposure than most is suspect. It is kept out if it would
    outshine the others, or if it has their very counts and so must have had their exposure.
    """
    window = panel.window
    frames = with_role(context.frames, "scan", group)
    usual = usual_exposure(frames)
    suspects = [frame for frame in frames if usual and frame.exposure != usual]
    ordinary = [frame for frame in frames if frame not in suspects]
    maxima = context.reader.brightest(ordinary, window, context.skipped)
    if maxima is None:
        raise InputError(
            f"{context.table}: no scan frame of group {group} can be read. Restore them."
        )
    if not usual or not suspects:
        return maxima, ()

    usual_level = _brightest_cell(panel, maxima)
    rejected = []
    for frame in suspects:
        light = context.reader.brightest([frame], window, context.skipped)
        if light is None:
            continue
        ratio = _brightest_cell(panel, light) / usual_level if usual_level > 0 else 1.0
        has_same_counts = fold_change(ratio * frame.exposure / usual) < SAME_LAMP
        if ratio > SAME_LAMP or (has_same_counts and fold_change(ratio) > SAME_LAMP):
            rejected.append(frame)
            context.skipped[frame.name] = (
                f"with its exposure_s, it is {ratio:.2g} times as bright as the rest of its scan"
            )
        else:
            np.maximum(maxima, light, out=maxima)
    return maxima, tuple(rejected)


def _brightest_cell(panel: Panel, light: Array) -> float:
    """Return the highest of the cells' medians, which neither gaps nor a small drift affect."""
    samples = np.nan_to_num(panel.resample(light, panel.window))
    return float(np.median(samples, axis=(1, 3)).max())


def _subtract_stray_light(context: PanelContext, group: str, panel: Panel, light: Array) -> None:
    """Subtract the view without the lamp from ``light`` in place: the group's, or a common one."""
    frames = with_role(context.frames, "scan_background", group)
    if not frames:
        frames = with_role(context.frames, "scan_background", "")
    if not frames:
        return
    stray = np.mean([context.reader.read(frame, panel.window) for frame in frames], axis=0)
    if _brightest_cell(panel, stray) > UNLIT * _brightest_cell(panel, light):
        names = listing(frame.name for frame in frames)
        raise InputError(
            f"{context.table}: the scan_background {names} is about as bright as the scan of group"
            f" {group}, or brighter. Check its role and exposure_s; the lamp must be off in it."
        )
    # What is saturated without the lamp is saturated with it too, and stays so.
    light -= np.where(np.isfinite(stray), stray, 0)


def profiles_at_common_drifts(
    panel: Panel, scans: dict[str, Scan], mask: Array
) -> list[dict[str, Array]]:
    """Return all scans' profiles, for each of a few drifts that may have held for the whole night.

    If a group's shading by day is wrong, aligning its scan moves the scan to fit, which hides the
    fault. One drift for all scans cannot hide it. The drifts tried are none, and the scans'
    leftmost, middle and rightmost.
    """
    drifts = {name: _drift_in_samples(panel, scan.panel) for name, scan in scans.items()}
    from_the_left = sorted(drifts.values(), key=lambda drift: drift[1])
    middle = from_the_left[len(drifts) // 2]
    candidates = [np.zeros(2), from_the_left[0], middle, from_the_left[-1]]

    profiles_by_drift = []
    for common_drift in np.unique(np.round(candidates, 1), axis=0):
        scan_profiles = {
            name: profiles(_shifted(scan.light, drifts[name] - common_drift), mask)
            for name, scan in scans.items()
        }
        profiles_by_drift.append(scan_profiles)
    return profiles_by_drift


def _drift_in_samples(panel: Panel, drifted: Panel) -> Array:
    """Return by how many samples, up and across, a panel has drifted in the picture."""
    top_left, _, bottom_right, bottom_left = panel.corners
    axes = np.array([unit(bottom_right - bottom_left), unit(top_left - bottom_left)])
    drift_px = (drifted.corners - panel.corners)[0]
    samples_per_px = np.array(panel.samples) / panel.cell_px
    across, up = axes @ drift_px * samples_per_px
    return np.array([up, across])


def _shifted(samples: Array, shift: Array) -> Array:
    """Return samples moved up and across by ``shift`` samples, with NaN where none move in."""
    rows, samples_up, _, _ = samples.shape
    picture = samples.reshape(rows * samples_up, -1)
    return np.asarray(ndimage.shift(picture, shift, order=1, cval=np.nan).reshape(samples.shape))


def scan_checks(context: PanelContext, scans: dict[str, Scan]) -> list[Check]:
    """Check that each scan's frames fit each other, and that it fits its group's light by day."""
    return [_exposure_check(context, scans), _group_check(context, scans)]


def _exposure_check(context: PanelContext, scans: dict[str, Scan]) -> Check:
    """Name the frames that were left out of their scans for their exposure."""
    rejected = tuple(frame.name for scan in scans.values() for frame in scan.rejected)
    if not rejected:
        return Check("scan-exposures", "passed", "No scan frame stands out by its exposure.")
    message = (
        f"{context.table.name}: with the listed exposure, {listing(rejected)} shows another lamp"
        " strength than the rest of its scan, and was left out. Check its exposure_s, group and"
        " role."
    )
    return Check("scan-exposures", "doubt", message, rejected)


def _group_check(context: PanelContext, scans: dict[str, Scan]) -> Check:
    """Name the scans that are shaded like another group by day, or like none."""
    code = "scan-groups"
    table = context.table.name
    mistaken = {name: scan.shaded_like for name, scan in scans.items() if scan.shaded_like != name}
    if mistaken:
        pairs = listing(f"that of {name} like {other}" for name, other in mistaken.items())
        message = (
            f"{table}: scans shade the tubes like another group does by day: {pairs}. Check the"
            " group of those scan and defocus frames. A defocus frame names the group that goes"
            " off after it."
        )
        return Check(code, "doubt", message, tuple(mistaken))
    unmatched = tuple(name for name, scan in scans.items() if not scan.matches)
    if unmatched:
        message = (
            f"The scan of group {listing(unmatched)} does not match its light by day, so the flux"
            " may be far off. Check the group and exposure_s of its scan and defocus frames in"
            f" {table}, and that the camera did not move."
        )
        return Check(code, "doubt", message, unmatched)
    return Check(code, "passed", "Each scan shades the tubes as its group does by day.")


def reflectances(
    context: PanelContext,
    scans: dict[str, Scan],
    lamp_strengths: dict[str, float],
    day_light: dict[str, Array],
    mask: Array,
) -> dict[str, Array]:
    """Return each group's relative reflectance (row, tube), and NaN where its lamp missed a cell.

    The mean over all groups is 1. The "local" evaluation knows no lamp strengths, so it makes each
    group's mean 1. The checks of the scans' coverage are added to the context.
    """
    by_night = np.array(
        [cell_means(scan.light, mask) / lamp_strengths[name] for name, scan in scans.items()]
    )
    if not np.isfinite(by_night).any((1, 2)).all():
        raise JobError(
            f"{context.table}: the whole panel is saturated in a scan or a defocus frame. Expose"
            " shorter."
        )
    by_day = np.array([cell_means(day_light[name], mask) for name in scans])
    is_dark = _dark_cells(by_night)
    is_missed = is_dark & ~dim_by_day_too(is_dark, by_night, by_day)

    # A slanting view shows the tubes' ends, which are dark however well the lamp swept them.
    in_end_row = next(iter(scans.values())).panel.end_rows[:, None]
    by_night[is_missed & in_end_row] = np.nan
    is_missed &= ~in_end_row

    for number, name in enumerate(scans):
        if is_missed[number].any():
            soft_edge = np.ones(SOFT_EDGE, np.uint8)
            is_lost = cv2.dilate(is_missed[number].astype(np.uint8), soft_edge) > 0
            by_night[number, is_lost] = np.nan
            context.checks.append(_coverage_doubt(context, name, is_lost))
    if not is_missed.any():
        message = "Every scan lit the whole panel."
        check = Check("scan-coverage", "passed", message, value=0, limit=0, unit="cells")
        context.checks.append(check)
    context.checks += _masked_tube_checks(mask)

    is_local = context.campaign.flux.evaluation == "local"
    means = finite_mean(by_night, (1, 2) if is_local else None)
    return dict(zip(scans, by_night / means[..., None, None], strict=True))


def _dark_cells(by_night: Array) -> Array:
    """Return the cells (group, row, tube) that are darker in a scan than their paint explains.

    The scan in which a cell is brightest shows what its paint reflects.
    """
    bright_level = np.nanquantile(by_night, BRIGHT_QUANTILE, axis=(1, 2), keepdims=True)
    relative = by_night / bright_level
    paint = np.clip(np.fmax.reduce(relative), DARKEST_PAINT, 1)
    return np.asarray(relative < UNLIT * paint)


def dim_by_day_too(is_dark: Array, by_night: Array, by_day: Array) -> Array:
    """Return the cells (group, row, tube) whose light by day over that by night is as usual.

    That ratio is the flux, and usual means like that on a lit tube beside it. A dark cell of this
    kind lies in another tube's shadow, or reflects little that way. A cell that the lamp missed is
    dim only by night, so its ratio stands out.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        flux = by_day / by_night
    lit_flux = np.where(is_dark, np.nan, flux)
    padded = np.pad(lit_flux, ((0, 0), (0, 0), (1, 1)), constant_values=np.nan)
    neighbour_flux = np.fmax(padded[..., :-2], padded[..., 2:])
    return np.asarray((flux > 0) & (flux < SMOOTH_FLUX * neighbour_flux))


def _coverage_doubt(context: PanelContext, group: str, is_lost: Array) -> Check:
    """Return the doubt about the cells (row, tube) that a group's scan left dark."""
    heights = context.receiver.z(len(is_lost))[is_lost.any(1)]
    count = is_lost.sum()
    message = (
        f"The scan of group {group} left {count} cells dark, between z = {heights[0]:.2f} and"
        f" {heights[-1]:.2f} m. They are not measured. Check the role, group and exposure_s of its"
        f" frames in {context.table.name}, or scan that part again."
    )
    return Check("scan-coverage", "doubt", message, (group,), value=count, limit=0, unit="cells")


def _masked_tube_checks(mask: Array) -> list[Check]:
    """Name the tubes that lose more than two cells to the mask. Their end cells are often lost."""
    lost_cells = (mask.mean((1, 3)) < LEAST_SAMPLES).sum(0)
    tubes = tuple(str(tube + 1) for tube in np.flatnonzero(lost_cells > 2))
    if not tubes:
        return []
    message = (
        f"Tube {listing(tubes)} is saturated or covered by artefacts in part, and not measured"
        " there. Expose shorter."
    )
    return [Check("tubes-saturated", "note", message, tubes)]
