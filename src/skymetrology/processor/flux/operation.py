"""Frames of the running plant, evaluated with a calibration."""

from collections.abc import Sequence

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import FluxCampaign, required
from skymetrology.files.readings.flux_frames import Frame, with_role
from skymetrology.files.results.calibrations import read_calibration
from skymetrology.numeric import Array, finite_mean
from skymetrology.processor.flux.artefacts import TUBE, cell_means
from skymetrology.processor.flux.calibration import Calibration
from skymetrology.processor.flux.limits import fold, judged
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import Run

LEVEL_LIMIT = 4.0  # times; the DNI and the field's cosine each change by up to a factor of two over a working day
MISMATCHED = (
    "it does not match the calibration: that is of another view, the camera has moved, other groups are on, or the "
    "frame is overexposed"
)


def earlier_calibration(run: Run) -> Calibration:
    """Read the calibration that the campaign names, and check that it is of this panel and was itself sound."""
    campaign, receiver, camera = run.campaign, run.receiver, run.reader.camera
    path = required(campaign, campaign.flux.calibration, "[flux] calibration")
    calibration = read_calibration(path, "flux", Calibration)
    borders = calibration.borders_m[0]
    same_width = len(borders) == receiver.tubes + 1 and np.isclose(np.ptp(borders), receiver.width, atol=1e-5)
    same_height = calibration.height_m is None or np.isclose(calibration.height_m, receiver.height, atol=1e-5)
    if calibration.size_px != (camera.width_px, camera.height_px) or not same_width or not same_height:
        raise InputError(
            f"{path}: it is of another camera or another panel. Name this panel's calibration, or check the size "
            "and the tubes in [receiver]."
        )
    if not with_role(run.frames, "operation"):
        raise InputError(f"{campaign.flux.frames}: there is no operation frame to evaluate with {path.name}. Add one.")
    if calibration.doubts:
        message = f"{path.name} comes from a doubtful run. Settle this, and calibrate again: {calibration.doubts[0]}"
        run.checks.append(Check("calibration-sound", "doubt", message, (path.name,), len(calibration.doubts), 0))
    unused = tuple(frame.name for frame in run.frames if frame.role not in ("operation", "dark"))
    if unused:
        message = f"With [flux] calibration, only operation frames are evaluated, and not {listing(unused, 3)}."
        run.checks.append(Check("frames-unused", "note", message, unused))
    return calibration


def group_shares(campaign: FluxCampaign, names: list[str], by_group: Array) -> Array:
    """Each group's share of the flux in each cell of an operation frame."""
    given = {group.name: group.share for group in campaign.flux.groups if group.share is not None}
    if given and (set(given) != set(names) or abs(sum(given.values()) - 1) > 0.01):
        raise InputError(
            f"{campaign.path}: [[flux.groups]] share must be given for exactly {listing(names)}, and add up to 1."
        )
    shares = np.array([[[given[name]]] for name in names]) + 0 * by_group if given else np.maximum(by_group, 0)
    with np.errstate(invalid="ignore"):
        return np.asarray(shares / shares.sum(0))


def operation_flux(run: Run, calibration: Calibration, frames: Sequence[Frame], shares: Array) -> Array:
    """E = K g / Σ x A. That is exact here, because the shares x are of the flux and not of the grey value."""
    panel = Panel(run.receiver, np.array(calibration.corners_px), np.array(calibration.borders_m))
    mask, window = calibration.artefact_kinds() == TUBE, panel.window
    parts, maps = shares * np.array(list(calibration.reflectance.values()), float), []
    shading = (parts[..., None] * np.array(list(calibration.shading.values()), float)).sum(0)
    reflectance, pattern = parts.sum(0), np.broadcast_to(shading[:, None], mask.shape)
    ambient = np.array(calibration.ambient, float)
    mismatched = []
    for frame in frames:
        light = run.reader.read(frame, window)
        # Ambient light would flatten the shading, and so shift the match.
        drifted, agrees = panel.matched(light - float(finite_mean(ambient)), window, pattern, mask)
        grey = cell_means(drifted.resample(light, window), mask) - ambient
        lost = np.isnan(grey) & np.isfinite(reflectance)
        on_shield = lost[[0, -1]].mean(1).max() > 0.5  # an end row that has slid off the tubes
        if on_shield or not agrees:
            run.skipped[frame.name] = MISMATCHED
            mismatched.append(frame.name)
            grey[:] = np.nan
        elif lost.any():
            message = f"{frame.name} is saturated in {lost.sum()} cells, which are not measured. Expose shorter."
            run.checks.append(Check("operation-saturated", "note", message, (frame.name,), lost.sum(), 0, "cells"))
        maps.append(calibration.k * grey / reflectance)
    if mismatched:
        message = f"{listing(mismatched)} was left out: {MISMATCHED}. Check [flux] calibration and the groups' share."
        run.checks.append(Check("operation-view", "doubt", message, tuple(mismatched)))
    elif frames:
        run.checks.append(Check("operation-view", "passed", "The operation frames show the calibration's tubes."))
    run.checks += _level_checks(run, calibration, shares, dict(zip(frames, maps, strict=True)))
    return np.array(maps)


def _level_checks(run: Run, calibration: Calibration, shares: Array, maps: dict[Frame, Array]) -> list[Check]:
    """Compare each frame's mean flux with what the groups that are on gave at the calibration."""
    are_on = finite_mean(shares, (1, 2)) > 0
    calibrated = np.array(list(calibration.flux.values()), float)[are_on].sum(0)
    ratios = {
        frame.name: float(finite_mean(flux) / finite_mean(calibrated))
        for frame, flux in maps.items()
        if np.isfinite(flux).any()
    }
    if not ratios:
        return []
    outliers = [name for name, ratio in ratios.items() if fold(ratio) > LEVEL_LIMIT]
    each = listing(f"{ratios[name]:.2g} times in {name}" for name in outliers)
    check = judged(
        "operation-level",
        max(map(fold, ratios.values())),
        LEVEL_LIMIT,
        "times",
        passed="The operation frames' flux is of the size of the calibration's.",
        doubt=f"{run.table.name}: against the same groups at the calibration, the flux is {each}. Unless the field "
        "was run that differently, check exposure_s, and that the camera's gain, aperture and filter are unchanged.",
        subjects=outliers,
    )
    return [check]
