"""Frames of the running plant, evaluated with a calibration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import FluxCampaign, required
from skymetrology.files.readings.flux_frames import Frame, UnreadableFrameError, with_role
from skymetrology.files.results import variable
from skymetrology.files.results.calibrations import read_calibration
from skymetrology.files.results.stack import Stack
from skymetrology.numeric import Array, finite_mean
from skymetrology.processor.flux.artefacts import TUBE, cell_means
from skymetrology.processor.flux.calibration import Calibration
from skymetrology.processor.flux.limits import fold, judged
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import Run
from skymetrology.processor.stages import current_job
from skymetrology.progress import in_parallel

LEVEL_LIMIT = 4.0  # times; the DNI and the field's cosine each change by up to a factor of two over a working day
MISMATCHED = (
    "it does not match the calibration: that is of another view, the camera has moved, other groups"
    " are on, or the frame is overexposed"
)


def earlier_calibration(run: Run) -> Calibration:
    """Read the calibration that the campaign names, and check that it is of this panel and was itself sound."""
    campaign, receiver, camera = run.campaign, run.receiver, run.reader.camera
    path = required(campaign, campaign.flux.calibration, "[flux] calibration")
    calibration = read_calibration(path, "flux", Calibration)
    borders = calibration.borders_m[0]
    same_width = len(borders) == receiver.tubes + 1 and np.isclose(
        np.ptp(borders), receiver.width, atol=1e-5
    )
    same_height = calibration.height_m is None or np.isclose(
        calibration.height_m, receiver.height, atol=1e-5
    )
    if (
        calibration.size_px != (camera.width_px, camera.height_px)
        or not same_width
        or not same_height
    ):
        raise InputError(
            f"{path}: it is of another camera or another panel. Name this panel's calibration, or"
            " check the size and the tubes in [receiver]."
        )
    if not with_role(run.frames, "operation"):
        raise InputError(
            f"{campaign.flux.frames}: there is no operation frame to evaluate with {path.name}. Add"
            " one."
        )
    if calibration.doubts:
        message = (
            f"{path.name} comes from a doubtful run. Settle this, and calibrate again:"
            f" {calibration.doubts[0]}"
        )
        run.checks.append(
            Check("calibration-sound", "doubt", message, (path.name,), len(calibration.doubts), 0)
        )
    unused = tuple(frame.name for frame in run.frames if frame.role not in ("operation", "dark"))
    if unused:
        message = (
            "With [flux] calibration, only operation frames are evaluated, and not"
            f" {listing(unused, 3)}."
        )
        run.checks.append(Check("frames-unused", "note", message, unused))
    return calibration


def group_shares(campaign: FluxCampaign, names: list[str], by_group: Array) -> Array:
    """Each group's share of the flux in each cell of an operation frame."""
    given = {group.name: group.share for group in campaign.flux.groups if group.share is not None}
    if given and (set(given) != set(names) or abs(sum(given.values()) - 1) > 0.01):
        raise InputError(
            f"{campaign.path}: [[flux.groups]] share must be given for exactly {listing(names)},"
            " and add up to 1."
        )
    shares = (
        np.array([[[given[name]]] for name in names]) + 0 * by_group
        if given
        else np.maximum(by_group, 0)
    )
    with np.errstate(invalid="ignore"):
        return np.asarray(shares / shares.sum(0))


@dataclass(frozen=True)
class _Evaluation:
    """One frame's flux (row, tube). It is NaN throughout if the frame was left out."""

    flux: Array
    problem: str = ""  # why it was left out
    saturated_cells: int = 0


def operation_variables(
    run: Run, calibration: Calibration, frames: Sequence[Frame], shares: Array
) -> dict[str, xr.Variable]:
    """Return each frame's flux and totals, and add their checks to the run.

    The frames are evaluated on all cores. Their maps wait on disk, so that memory does not grow
    with their number.
    """
    rows, tubes = shares.shape[1:]
    cell_area = run.receiver.pitch * run.receiver.height / rows
    stack = Stack(
        _variables(np.full((rows, tubes), np.nan), cell_area), len(frames), current_job().scratch
    )
    mismatched, saturated, mean_fluxes = [], {}, {}
    evaluations = in_parallel(
        _evaluator(run, calibration, shares), frames, "Evaluating frames", run.workers
    )
    for number, (frame, evaluation) in enumerate(zip(frames, evaluations, strict=True)):
        stack.put([number], _variables(evaluation.flux, cell_area))
        if evaluation.problem:
            run.skipped[frame.name] = evaluation.problem
        if evaluation.problem == MISMATCHED:
            mismatched.append(frame.name)
        if evaluation.saturated_cells:
            saturated[frame.name] = evaluation.saturated_cells
        if np.isfinite(evaluation.flux).any():
            mean_fluxes[frame.name] = float(finite_mean(evaluation.flux))

    run.checks += _frame_checks(mismatched, saturated)
    run.checks += _level_checks(run, calibration, shares, mean_fluxes)
    return stack.variables()


def _evaluator(run: Run, calibration: Calibration, shares: Array) -> Callable[[Frame], _Evaluation]:
    """E = K g / Σ x A. That is exact here, because the shares x are of the flux and not of the grey value."""
    panel = Panel(run.receiver, np.array(calibration.corners_px), np.array(calibration.borders_m))
    mask = calibration.artefact_kinds() == TUBE
    window = panel.window
    parts = shares * np.array(list(calibration.reflectance.values()), float)
    shading = (parts[..., None] * np.array(list(calibration.shading.values()), float)).sum(0)
    reflectance = parts.sum(0)
    pattern = np.broadcast_to(shading[:, None], mask.shape)
    ambient = np.array(calibration.ambient, float)
    nothing = np.full(reflectance.shape, np.nan)

    def evaluate(frame: Frame) -> _Evaluation:
        try:
            light = run.reader.read(frame, window)
        except UnreadableFrameError as error:
            return _Evaluation(nothing, problem=str(error).removeprefix(f"{frame.path}: "))
        # Ambient light would flatten the shading, and so shift the match.
        drifted, agrees = panel.matched(light - float(finite_mean(ambient)), window, pattern, mask)
        grey = cell_means(drifted.resample(light, window), mask) - ambient
        lost = np.isnan(grey) & np.isfinite(reflectance)
        on_shield = lost[[0, -1]].mean(1).max() > 0.5  # an end row that has slid off the tubes
        if on_shield or not agrees:
            return _Evaluation(nothing, problem=MISMATCHED)
        return _Evaluation(calibration.k * grey / reflectance, saturated_cells=int(lost.sum()))

    return evaluate


def _variables(flux: Array, cell_area: float) -> dict[str, xr.Variable]:
    """Return one frame's variables, each with a first dimension of length 1."""
    measured = flux[np.isfinite(flux)]
    power, peak = (
        (measured.sum() * cell_area, measured.max()) if measured.size else (np.nan, np.nan)
    )
    return {
        "operation_flux": variable("frame z x", flux[None], "W/m2", "flux in each operation frame"),
        "operation_power": variable("frame", [power], "W", "incident on the measured cells"),
        "operation_peak_flux": variable("frame", [peak], "W/m2", "of the brightest cell"),
        "operation_measured_share": variable(
            "frame", [measured.size / flux.size], "1", "of the cells"
        ),
    }


def _frame_checks(mismatched: list[str], saturated: dict[str, int]) -> list[Check]:
    """Name the frames that show other tubes than the calibration, and those with saturated cells."""
    checks = []
    if saturated:
        most = max(saturated.values())
        message = (
            f"{listing(saturated, 3)} is saturated in up to {most} cells, which are not measured."
            " Expose shorter."
        )
        checks.append(
            Check("operation-saturated", "note", message, tuple(saturated), most, 0, "cells")
        )
    if mismatched:
        message = (
            f"{listing(mismatched)} was left out: {MISMATCHED}. Check [flux] calibration and the"
            " groups' share."
        )
        checks.append(Check("operation-view", "doubt", message, tuple(mismatched)))
    else:
        checks.append(
            Check("operation-view", "passed", "The operation frames show the calibration's tubes.")
        )
    return checks


def _level_checks(
    run: Run, calibration: Calibration, shares: Array, mean_fluxes: dict[str, float]
) -> list[Check]:
    """Compare each frame's mean flux with what the groups that are on gave at the calibration."""
    are_on = finite_mean(shares, (1, 2)) > 0
    calibrated = float(finite_mean(np.array(list(calibration.flux.values()), float)[are_on].sum(0)))
    ratios = {name: mean_flux / calibrated for name, mean_flux in mean_fluxes.items()}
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
        doubt=(
            f"{run.table.name}: against the same groups at the calibration, the flux is {each}."
            " Unless the field was run that differently, check exposure_s, and that the camera's"
            " gain, aperture and filter are unchanged."
        ),
        subjects=outliers,
    )
    return [check]
