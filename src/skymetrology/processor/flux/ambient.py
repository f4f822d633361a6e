"""The ambient light, which is in every day frame and changes slowly, as a check on exposures, roles and K."""

from itertools import combinations

import cv2
import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, listing
from skymetrology.files.readings.flux_frames import Frame, with_role
from skymetrology.numeric import Array
from skymetrology.processor.flux.limits import fold, judged
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import Run

AMBIENT_LIMIT = 1.5  # times, between frames of one series; a sky that is clear enough to measure under changes less
SAME_SKY = 1800.0  # seconds; after longer, the sun may have come round to the panel
DARKER_SHARE = 0.1  # of a frame; a passing cloud behind the tower may darken a smaller part
DAYLIGHT = (
    10.0,
    2000.0,
)  # W/m² on the panel; a fifth of what a clear sky alone gives, and twice the full sun


def background_checks(run: Run, panel: Panel) -> list[Check]:
    """Check that frames without concentrated light, taken under the same sky, show the tubes equally bright."""
    frames = [*run.with_role("defocus_background"), *run.with_role("shift_background")]
    levels = {frame: _tube_level(run, panel, frame) for frame in frames}
    ratios = {
        (bright, dim): levels[bright] / levels[dim]
        for dim, bright in combinations(sorted(frames, key=levels.__getitem__), 2)
        if abs(bright.time - dim.time).total_seconds() <= SAME_SKY
    }
    if not ratios:
        return []
    pair = max(ratios, key=ratios.__getitem__)
    names = [frame.name for frame in pair]
    check = judged(
        "backgrounds",
        ratios[pair],
        AMBIENT_LIMIT,
        "times",
        passed="The background frames show the same ambient light.",
        doubt=(
            f"{run.table.name}: of the background frames {listing(names)}, the first is"
            f" {ratios[pair]:.1f} times as bright as the second. Check their exposure_s and role,"
            " and that no group was on."
        ),
        subjects=names,
    )
    return [check]


def _tube_level(run: Run, panel: Panel, frame: Frame) -> float:
    """Return the tubes' light in counts per second. Half a count is the least that a frame can tell from none."""
    samples = panel.resample(run.reader.read(frame, panel.window), panel.window)
    counts = float(np.median(np.nan_to_num(samples, nan=np.inf))) * frame.exposure
    if counts < -2:
        raise InputError(
            f"{frame.path}: by day, the tubes are {-counts:.0f} counts darker than black. Check"
            " [camera] black_level, or the dark frames."
        )
    return max(counts, 0.5) / frame.exposure


def added_light_check(run: Run, frames: list[Frame]) -> Check:
    """Check that no shift or defocus frame is darker than its background, since heliostats only add light."""
    darkening = {}
    for role in ("shift", "defocus"):
        background = np.min(
            [_coarse(run, frame) for frame in run.with_role(f"{role}_background")], axis=0
        )
        lit = np.isfinite(background) & (background > 0)
        for frame in with_role(frames, role):
            shares = np.minimum(_coarse(run, frame)[lit] / background[lit], 1)
            darkening[frame.name] = (
                fold(float(np.quantile(shares, DARKER_SHARE))) if lit.any() else 1.0
            )
    darker = [name for name, factor in darkening.items() if factor > AMBIENT_LIMIT]
    return judged(
        "added-light",
        max(darkening.values()),
        AMBIENT_LIMIT,
        "times",
        passed="No shift or defocus frame is darker than its background.",
        doubt=(
            f"{run.table.name}: away from the focus, {listing(darker)} is darker than its"
            " background, although heliostats only add light. Check the exposure_s and role of"
            " those frames and of their background."
        ),
        subjects=darker,
    )


def _coarse(run: Run, frame: Frame) -> Array:
    """Return the whole frame's light in 32 × 32 blocks. A block with a saturated pixel is infinite."""
    blocks = cv2.resize(run.reader.read(frame), (32, 32), interpolation=cv2.INTER_AREA)
    return np.where(np.isfinite(blocks), blocks, np.inf)


def daylight_check(run: Run, irradiance: float) -> Check:
    """Check K's order of magnitude by the ambient light that it makes of the background frames."""
    least, most = DAYLIGHT
    limit = least if irradiance < least else most
    if least <= irradiance <= most:
        return Check(
            "daylight",
            "passed",
            "K makes daylight of the background frames.",
            (),
            irradiance,
            limit,
            "W/m²",
        )
    message = (
        f"With this K, the background frames show {irradiance:.0f} W/m² on the panel, which is not"
        " daylight. Check the unit of the radiometers' log, and the exposure_s of the day frames"
        f" in {run.table.name}."
    )
    return Check("daylight", "doubt", message, ("flux.radiometer_log",), irradiance, limit, "W/m²")
