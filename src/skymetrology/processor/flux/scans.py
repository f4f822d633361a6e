"""The scans by night: each group's evenly lit panel, and from that its reflectances."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from skymetrology.checks import Check
from skymetrology.errors import InputError, JobError, listing
from skymetrology.files.readings.flux_frames import Frame, usual_exposure, with_role
from skymetrology.numeric import Array, finite_mean, unit
from skymetrology.processor.flux.artefacts import LEAST_SAMPLES, cell_means
from skymetrology.processor.flux.limits import LEAST_MISFIT, fold
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import Run
from skymetrology.processor.flux.shading import likeliest_group, profiles, shading_misfit
from skymetrology.progress import in_parallel

UNLIT = 0.6  # of what the other scans lead one to expect
DARKEST_PAINT = 0.7  # of a panel's brighter cells
SMOOTH_FLUX = 1.25  # times; the flux changes less from one tube to the next
SAME_LAMP = (
    1 / DARKEST_PAINT
)  # times; the brightest cells of two frames of one scan differ only by their paint


@dataclass(frozen=True)
class Scan:
    """One group's evenly lit panel."""

    light: Array  # (row, sample, tube, sample)
    panel: Panel  # where it lay in the frames that night
    overexposed: float  # share of the panel
    agrees: bool  # with the group's light by day
    shaded_like: str  # the group whose light by day it is likest
    misfits: tuple[
        Frame, ...
    ]  # frames that were left out, as they are not as bright as their exposure makes them


def read_scans(
    run: Run, panel: Panel, groups: list[str], greys: dict[str, Array], mask: Array
) -> dict[str, Scan]:
    """Stream these groups' scans, and align each with its group's light by day (``greys``)."""
    window = panel.window

    def scan(group: str) -> Scan:
        light, misfits = _brightest(run, group, panel)
        _subtract_stray_light(run, group, panel, light)
        drifted, agrees = panel.matched(light, window, greys[group], mask)
        corners = (drifted.corners - (window[1].start, window[0].start)).astype(np.int32)
        inside = cv2.fillConvexPoly(np.zeros(light.shape, np.uint8), corners, (1,))
        overexposed = float(np.isinf(light[inside > 0]).mean())

        def misfit_against(name: str, aligned: Panel) -> float:
            return shading_misfit(
                profiles(greys[name], mask), profiles(aligned.resample(light, window), mask)
            )

        by_group = {group: misfit_against(group, drifted)}
        if (
            by_group[group] > LEAST_MISFIT
        ):  # only then is it worth aligning the scan with every other group
            for other in greys.keys() - {group}:
                by_group[other] = misfit_against(
                    other, panel.matched(light, window, greys[other], mask)[0]
                )
        return Scan(
            light=drifted.resample(light, window),
            panel=drifted,
            overexposed=overexposed,
            agrees=agrees,
            shaded_like=likeliest_group(group, by_group),
            misfits=misfits,
        )

    # Each thread holds a few whole frames, so there are none unless they are asked for.
    scans = in_parallel(scan, groups, "Streaming the scans", run.workers or 1)
    return dict(zip(groups, scans, strict=True))


def _brightest(run: Run, group: str, panel: Panel) -> tuple[Array, tuple[Frame, ...]]:
    """Return each pixel's maximum over a scan, and the frames that were kept out of it.

    A frame with another exposure than most must not outshine those. Nor may it have their very grey values.
    """
    frames, window = with_role(run.frames, "scan", group), panel.window
    usual = usual_exposure(frames)
    odd = [frame for frame in frames if usual and frame.exposure != usual]
    light = run.reader.brightest(
        [frame for frame in frames if frame not in odd], window, run.skipped
    )
    if light is None:
        raise InputError(f"{run.table}: no scan frame of group {group} can be read. Restore them.")
    if not usual or not odd:
        return light, ()

    usual_level, misfits = _brightest_cell(panel, light), []
    for frame in odd:
        single = run.reader.brightest([frame], window, run.skipped)
        if single is None:
            continue
        ratio = _brightest_cell(panel, single) / usual_level if usual_level > 0 else 1.0
        same_grey_values = fold(ratio * frame.exposure / usual) < SAME_LAMP
        if ratio > SAME_LAMP or (same_grey_values and fold(ratio) > SAME_LAMP):
            misfits.append(frame)
            run.skipped[frame.name] = (
                f"with its exposure_s, it is {ratio:.2g} times as bright as the rest of its scan"
            )
        else:
            np.maximum(light, single, out=light)
    return light, tuple(misfits)


def _brightest_cell(panel: Panel, light: Array) -> float:
    """Return the highest of the cells' medians, which neither gaps nor a small drift affect."""
    return float(np.median(np.nan_to_num(panel.resample(light, panel.window)), axis=(1, 3)).max())


def _subtract_stray_light(run: Run, group: str, panel: Panel, light: Array) -> None:
    frames = with_role(run.frames, "scan_background", group) or with_role(
        run.frames, "scan_background", ""
    )
    if not frames:
        return
    stray = np.mean([run.reader.read(frame, panel.window) for frame in frames], axis=0)
    if _brightest_cell(panel, stray) > UNLIT * _brightest_cell(panel, light):
        raise InputError(
            f"{run.table}: the scan_background {listing(frame.name for frame in frames)} is about"
            f" as bright as the scan of group {group}, or brighter. Check its role and exposure_s;"
            " the lamp must be off in it."
        )
    light -= np.where(
        np.isfinite(stray), stray, 0
    )  # what is saturated without the lamp is so with it too


def shadings_at_common_drifts(
    panel: Panel, scans: dict[str, Scan], mask: Array
) -> list[dict[str, Array]]:
    """Return all scans' profiles at each of a few drifts that the camera may have had for the whole night.

    A scan that is aligned on its own follows a false shading by day, and so hides it. One drift for all does not.
    """
    across, up = (unit(panel.corners[corner] - panel.corners[3]) for corner in (2, 0))
    samples_per_px = np.array(panel.samples) / panel.cell_px
    drifts = {  # in samples, up and across
        name: (np.array([across, up]) @ (scan.panel.corners - panel.corners)[0] * samples_per_px)[
            ::-1
        ]
        for name, scan in scans.items()
    }

    def moved(light: Array, samples: Array) -> Array:
        lines = light.reshape(light.shape[0] * light.shape[1], -1)
        return np.asarray(ndimage.shift(lines, samples, order=1, cval=np.nan).reshape(light.shape))

    from_the_left = sorted(drifts.values(), key=lambda drift: drift[1])
    leftmost, middle, rightmost = (
        from_the_left[0],
        from_the_left[len(drifts) // 2],
        from_the_left[-1],
    )
    candidates = np.unique(np.round([np.zeros(2), leftmost, middle, rightmost], 1), axis=0)
    return [
        {
            name: profiles(moved(scan.light, drifts[name] - common), mask)
            for name, scan in scans.items()
        }
        for common in candidates
    ]


def scan_checks(run: Run, scans: dict[str, Scan]) -> list[Check]:
    """Say whether the frames of each scan fit each other, and whether the scans fit their groups' light by day."""
    table, checks = run.table.name, []
    misfits = tuple(frame.name for scan in scans.values() for frame in scan.misfits)
    if misfits:
        message = (
            f"{table}: with the listed exposure, {listing(misfits)} shows another lamp strength"
            " than the rest of its scan, and was left out. Check its exposure_s, group and role."
        )
        checks.append(Check("scan-exposures", "doubt", message, misfits))
    else:
        checks.append(
            Check("scan-exposures", "passed", "No scan frame stands out by its exposure.")
        )

    mistaken = {name: scan.shaded_like for name, scan in scans.items() if scan.shaded_like != name}
    astray = tuple(name for name, scan in scans.items() if not scan.agrees)
    if mistaken:
        pairs = listing(f"that of {name} like {other}" for name, other in mistaken.items())
        message = (
            f"{table}: scans shade the tubes like another group does by day: {pairs}. Check the"
            " group of those scan and defocus frames. A defocus frame names the group that goes"
            " off after it."
        )
        checks.append(Check("scan-groups", "doubt", message, tuple(mistaken)))
    elif astray:
        message = (
            f"The scan of group {listing(astray)} does not match its light by day, so the flux may"
            " be far off. Check the group and exposure_s of its scan and defocus frames in"
            f" {table}, and that the camera did not move."
        )
        checks.append(Check("scan-groups", "doubt", message, astray))
    else:
        checks.append(
            Check("scan-groups", "passed", "Each scan shades the tubes as its group does by day.")
        )
    return checks


def reflectances(
    run: Run, scans: dict[str, Scan], lamps: dict[str, float], greys: dict[str, Array], mask: Array
) -> dict[str, Array]:
    """Return each group's relative reflectance (row, tube). It is NaN where the scan left the panel dark."""
    means = np.array([cell_means(scan.light, mask) / lamps[name] for name, scan in scans.items()])
    if not np.isfinite(means).any((1, 2)).all():
        raise JobError(
            f"{run.table}: the whole panel is saturated in a scan or a defocus frame. Expose"
            " shorter."
        )
    relative = means / np.nanquantile(means, 0.9, axis=(1, 2), keepdims=True)
    expected = np.clip(np.fmax.reduce(relative), DARKEST_PAINT, 1)
    dark = relative < UNLIT * expected
    by_day = np.array([cell_means(greys[name], mask) for name in scans])
    dark &= ~dim_by_day_too(dark, means, by_day)
    # A slanting view shows the tubes' ends, which are dark however well the lamp swept them.
    end_rows = next(iter(scans.values())).panel.end_rows[:, None]
    means[dark & end_rows] = np.nan
    dark &= ~end_rows
    z = run.receiver.z(means.shape[1])
    for name, values, unlit in zip(scans, means, dark, strict=True):
        if unlit.any():
            unlit = (
                cv2.dilate(unlit.astype(np.uint8), np.ones((7, 5), np.uint8)) > 0
            )  # with the spot's soft edge
            rows = np.flatnonzero(unlit.any(1))
            message = (
                f"The scan of group {name} left {unlit.sum()} cells dark, between z ="
                f" {z[rows[0]]:.2f} and {z[rows[-1]]:.2f} m. They are not measured. Check the role,"
                f" group and exposure_s of its frames in {run.table.name}, or scan that part again."
            )
            run.checks.append(
                Check("scan-coverage", "doubt", message, (name,), unlit.sum(), 0, "cells")
            )
            values[unlit] = np.nan
    if not dark.any():
        run.checks.append(
            Check("scan-coverage", "passed", "Every scan lit the whole panel.", (), 0, 0, "cells")
        )
    blind_cells = (mask.mean((1, 3)) < LEAST_SAMPLES).sum(0)
    blind = tuple(str(tube + 1) for tube in np.flatnonzero(blind_cells > 2))
    if blind:
        message = (
            f"Tube {listing(blind)} is saturated or covered by artefacts in part, and not measured"
            " there. Expose shorter."
        )
        run.checks.append(Check("tubes-saturated", "note", message, blind))
    local = run.campaign.flux.evaluation == "local"
    return dict(
        zip(
            scans,
            means / finite_mean(means, (1, 2) if local else None)[..., None, None],
            strict=True,
        )
    )


def dim_by_day_too(dark: Array, by_night: Array, by_day: Array) -> Array:
    """Return the cells (group, row, tube) whose light by day over that by night is like a lit neighbour's.

    Such a tube lies in another's shadow or reflects little that way. A cell that the lamp missed is dim only by night.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        flux = by_day / by_night
    of_lit_cells = np.pad(
        np.where(dark, np.nan, flux), ((0, 0), (0, 0), (1, 1)), constant_values=np.nan
    )
    of_neighbours = np.fmax(of_lit_cells[..., :-2], of_lit_cells[..., 2:])
    return np.asarray((flux > 0) & (flux < SMOOTH_FLUX * of_neighbours))
