"""Evaluate *operation* frames, which show the running plant, with a panel's calibration.

Such a frame has all groups on at once, so it cannot be split by group. Each group's share x_j of a
cell's flux is taken as known. With the reflectances A_j, the cell's grey value g then gives

    E = K · g / Σ_j x_j · A_j

That is exact, because the shares are of the flux and not of the grey value.

A *group* is a set of heliostats whose light comes from about one direction, E is the flux, and K is
the flux per grey value. The *shading* is how the brightness varies across a round tube, by which a
frame is aligned with the calibration. DNI is the sun's direct normal irradiance.
"""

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
from skymetrology.processor.flux.calibration import Calibration, stacked
from skymetrology.processor.flux.limits import fold_change, limit_check
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import PanelContext
from skymetrology.processor.stages import current_job
from skymetrology.progress import in_parallel

# A frame's flux may differ from the calibration's by this factor. The DNI and the field's cosine
# each change by up to a factor of two over a working day.
LEVEL_LIMIT = 4.0
# A calibration stores rounded lengths, so they may differ from the campaign's by this many metres.
SIZE_TOLERANCE = 1e-5
# The groups' shares may miss a sum of 1 by this much, as rounded percentages do.
SHARE_TOLERANCE = 0.01
# If an end row loses more than this share of its cells, it has slid off the tubes onto the shield.
END_ROW_LOSS = 0.5
MISMATCHED = (
    "it does not match the calibration: that is of another view, the camera has moved, other groups"
    " are on, or the frame is overexposed"
)


def earlier_calibration(context: PanelContext) -> Calibration:
    """Read the calibration that the campaign names, and check that it fits and was sound."""
    campaign = context.campaign
    path = required(campaign, campaign.flux.calibration, "[flux] calibration")
    calibration = read_calibration(path, "flux", Calibration)
    if not _is_of_this_panel(context, calibration):
        raise InputError(
            f"{path}: it is of another camera or another panel. Name this panel's calibration, or"
            " check the size and the tubes in [receiver]."
        )
    if not with_role(context.frames, "operation"):
        raise InputError(
            f"{campaign.flux.frames}: there is no operation frame to evaluate with {path.name}. Add"
            " one."
        )
    doubts = calibration.doubts
    if doubts:
        message = (
            f"{path.name} comes from a doubtful run. Settle this, and calibrate again: {doubts[0]}"
        )
        context.checks.append(
            Check("calibration-sound", "doubt", message, (path.name,), value=len(doubts), limit=0)
        )
    used_roles = ("operation", "dark")
    unused = tuple(frame.name for frame in context.frames if frame.role not in used_roles)
    if unused:
        message = (
            "With [flux] calibration, only operation frames are evaluated, and not"
            f" {listing(unused, 3)}."
        )
        context.checks.append(Check("frames-unused", "note", message, unused))
    return calibration


def _is_of_this_panel(context: PanelContext, calibration: Calibration) -> bool:
    """Return whether a calibration has the campaign's frame size, tubes and panel size."""
    receiver = context.receiver
    camera = context.reader.camera
    borders = calibration.borders_m[0]
    if calibration.size_px != (camera.width_px, camera.height_px):
        return False
    if len(borders) != receiver.tubes + 1:
        return False
    if not np.isclose(np.ptp(borders), receiver.width, atol=SIZE_TOLERANCE):
        return False
    if calibration.height_m is None:  # an older calibration does not hold it
        return True
    return bool(np.isclose(calibration.height_m, receiver.height, atol=SIZE_TOLERANCE))


def group_shares(campaign: FluxCampaign, names: list[str], group_flux: Array) -> Array:
    """Return each group's share (group, row, tube) of the flux in an operation frame.

    The shares are those that the campaign gives, or else those of the calibration's ``group_flux``.
    They are NaN in the cells that the calibration did not measure.
    """
    given = {group.name: group.share for group in campaign.flux.groups if group.share is not None}
    if given:
        if set(given) != set(names) or abs(sum(given.values()) - 1) > SHARE_TOLERANCE:
            raise InputError(
                f"{campaign.path}: [[flux.groups]] share must be given for exactly"
                f" {listing(names)}, and add up to 1."
            )
        in_order = np.array([given[name] for name in names])
        weights = np.where(np.isfinite(group_flux), in_order[:, None, None], np.nan)
    else:
        weights = np.maximum(group_flux, 0)
    with np.errstate(invalid="ignore"):
        return np.asarray(weights / weights.sum(0))


@dataclass(frozen=True)
class _FrameFlux:
    """What one operation frame gave."""

    flux: Array  # (row, tube) W/m²; NaN throughout if the frame was left out
    problem: str = ""  # why it was left out
    saturated_cells: int = 0


def operation_variables(
    context: PanelContext, calibration: Calibration, frames: Sequence[Frame], shares: Array
) -> dict[str, xr.Variable]:
    """Return the frames' flux (frame, z, x) in W/m² and their totals, as a result's variables.

    ``shares`` come from `group_shares`. The frames' checks are added to the context. The frames are
    evaluated on all cores, and their maps wait on disk, so that memory does not grow with them.
    """
    rows, tubes = shares.shape[1:]
    cell_area = context.receiver.pitch * context.receiver.height / rows
    template = _frame_variables(np.full((rows, tubes), np.nan), cell_area)
    stack = Stack(template, len(frames), current_job().scratch)
    evaluate = _frame_evaluator(context, calibration, shares)
    outcomes = in_parallel(evaluate, frames, "Evaluating frames", context.workers)

    mismatched = []
    saturated = {}
    mean_fluxes = {}
    for number, (frame, outcome) in enumerate(zip(frames, outcomes, strict=True)):
        stack.put([number], _frame_variables(outcome.flux, cell_area))
        if outcome.problem:
            context.skipped[frame.name] = outcome.problem
        if outcome.problem == MISMATCHED:
            mismatched.append(frame.name)
        if outcome.saturated_cells:
            saturated[frame.name] = outcome.saturated_cells
        if np.isfinite(outcome.flux).any():
            mean_fluxes[frame.name] = float(finite_mean(outcome.flux))

    context.checks += _frame_checks(mismatched, saturated)
    context.checks += _level_checks(context, calibration, shares, mean_fluxes)
    return stack.variables()


def _frame_evaluator(
    context: PanelContext, calibration: Calibration, shares: Array
) -> Callable[[Frame], _FrameFlux]:
    """Return the function that evaluates one frame, with what all frames share worked out once."""
    corners = np.array(calibration.corners_px)
    panel = Panel(context.receiver, corners, np.array(calibration.borders_m))
    window = panel.window
    mask = calibration.artefact_kinds() == TUBE
    weighted_reflectances = shares * stacked(calibration.reflectance)
    reflectance = weighted_reflectances.sum(0)
    shading = (weighted_reflectances[..., None] * stacked(calibration.shading)).sum(0)
    expected_samples = np.broadcast_to(shading[:, None], mask.shape)
    ambient = np.array(calibration.ambient, float)
    mean_ambient = float(finite_mean(ambient))
    not_measured = np.full(reflectance.shape, np.nan)

    def evaluate(frame: Frame) -> _FrameFlux:
        try:
            light = context.reader.read(frame, window)
        except UnreadableFrameError as error:
            return _FrameFlux(not_measured, problem=str(error).removeprefix(f"{frame.path}: "))
        # Ambient light would flatten the shading, and so shift the match.
        aligned, matches = panel.aligned(light - mean_ambient, window, expected_samples, mask)
        grey = cell_means(aligned.resample(light, window), mask) - ambient
        is_lost = np.isnan(grey) & np.isfinite(reflectance)
        is_on_shield = is_lost[[0, -1]].mean(1).max() > END_ROW_LOSS
        if is_on_shield or not matches:
            return _FrameFlux(not_measured, problem=MISMATCHED)
        return _FrameFlux(calibration.k * grey / reflectance, saturated_cells=int(is_lost.sum()))

    return evaluate


def _frame_variables(flux: Array, cell_area: float) -> dict[str, xr.Variable]:
    """Return one frame's variables, each with a first dimension of length 1."""
    measured = flux[np.isfinite(flux)]
    power = measured.sum() * cell_area if measured.size else np.nan
    peak = measured.max() if measured.size else np.nan
    measured_share = measured.size / flux.size
    return {
        "operation_flux": variable("frame z x", flux[None], "W/m2", "flux in each operation frame"),
        "operation_power": variable("frame", [power], "W", "incident on the measured cells"),
        "operation_peak_flux": variable("frame", [peak], "W/m2", "of the brightest cell"),
        "operation_measured_share": variable("frame", [measured_share], "1", "of the cells"),
    }


def _frame_checks(mismatched: list[str], saturated: dict[str, int]) -> list[Check]:
    """Name the frames that do not match the calibration, and those with saturated cells."""
    checks = []
    if saturated:
        most = max(saturated.values())
        message = (
            f"{listing(saturated, 3)} is saturated in up to {most} cells, which are not measured."
            " Expose shorter."
        )
        names = tuple(saturated)
        checks.append(
            Check("operation-saturated", "note", message, names, value=most, limit=0, unit="cells")
        )
    if mismatched:
        message = (
            f"{listing(mismatched)} was left out: {MISMATCHED}. Check [flux] calibration, the"
            " groups' share and the frame's exposure_s."
        )
        checks.append(Check("operation-view", "doubt", message, tuple(mismatched)))
    else:
        message = "The operation frames show the calibration's tubes."
        checks.append(Check("operation-view", "passed", message))
    return checks


def _level_checks(
    context: PanelContext, calibration: Calibration, shares: Array, mean_fluxes: dict[str, float]
) -> list[Check]:
    """Compare each frame's mean flux with what the groups that are on gave at the calibration."""
    if not mean_fluxes:
        return []
    is_on = finite_mean(shares, (1, 2)) > 0
    calibrated_flux = stacked(calibration.flux)[is_on].sum(0)
    calibrated_mean = float(finite_mean(calibrated_flux))
    ratios = {name: mean_flux / calibrated_mean for name, mean_flux in mean_fluxes.items()}
    outliers = [name for name, ratio in ratios.items() if fold_change(ratio) > LEVEL_LIMIT]
    details = listing(f"{ratios[name]:.2g} times in {name}" for name in outliers)
    check = limit_check(
        "operation-level",
        max(map(fold_change, ratios.values())),
        LEVEL_LIMIT,
        "times",
        passed="The operation frames' flux is of the size of the calibration's.",
        doubt=(
            f"{context.table.name}: against the same groups at the calibration, the flux is"
            f" {details}. Unless the field was run that differently, check exposure_s, and that the"
            " camera's gain, aperture and filter are unchanged."
        ),
        subjects=outliers,
    )
    return [check]
