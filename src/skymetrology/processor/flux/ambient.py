"""Check exposures, roles and K (the flux per grey value) by the ambient light.

The ambient light is in every day frame and changes slowly. A *background* frame is one with no
heliostat on the receiver, so it shows that light alone.

The day frames are the *shift* frames, in which one focus moves across the panel, and the *defocus*
frames, between which the heliostats go off group by group. Each series has its own backgrounds.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

from itertools import combinations

import cv2
import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, listing
from skymetrology.files.readings.flux_frames import Frame, with_role
from skymetrology.numeric import Array, robust_spread
from skymetrology.processor.flux.limits import fold_change, limit_check
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import PanelContext

# A sky that is clear enough to measure under changes by less than this factor within one series.
AMBIENT_LIMIT = 1.5
# Frames are compared if at most this many seconds lie between them. After longer, the sun may have
# come round to the panel.
SAME_SKY = 1800.0
# This share of a frame must be darker than its background to count. A passing cloud behind the
# tower may darken a smaller part.
DARKER_SHARE = 0.1
# Daylight on the panel lies in this range of W/m²: from a fifth of what a clear sky alone gives,
# to twice the full sun.
DAYLIGHT = (10.0, 2000.0)
# If the tubes lie darker than black by this many times a pixel's noise, the black level is wrong.
BLACK_TOLERANCE = 2.0
# The noise is taken as at least this many counts, since counts are whole numbers.
LEAST_NOISE = 1.0
# Whole frames are compared in this many blocks each way, which averages out noise and drift.
FRAME_BLOCKS = 32


def background_checks(context: PanelContext, panel: Panel) -> list[Check]:
    """Check that background frames taken under the same sky show the tubes equally bright."""
    frames = [
        *context.required_frames("defocus_background"),
        *context.required_frames("shift_background"),
    ]
    levels = {frame: _tube_level(context, panel, frame) for frame in frames}
    dimmest_first = sorted(frames, key=lambda frame: levels[frame])
    ratios = {}
    for dim, bright in combinations(dimmest_first, 2):
        if abs(bright.time - dim.time).total_seconds() <= SAME_SKY:
            ratios[bright, dim] = levels[bright] / levels[dim]
    if not ratios:
        return []

    worst_pair = max(ratios, key=lambda pair: ratios[pair])
    names = [frame.name for frame in worst_pair]
    check = limit_check(
        "backgrounds",
        ratios[worst_pair],
        AMBIENT_LIMIT,
        "times",
        passed="The background frames show the same ambient light.",
        doubt=(
            f"{context.table.name}: of the background frames {listing(names)}, the first is"
            f" {ratios[worst_pair]:.1f} times as bright as the second. Check their exposure_s and"
            " role, and that no group was on."
        ),
        subjects=names,
    )
    return [check]


def _tube_level(context: PanelContext, panel: Panel, frame: Frame) -> float:
    """Return the median light of the tubes in a frame, in counts per second. It is positive."""
    light = context.reader.read(frame, panel.window)
    samples = panel.resample(light, panel.window)
    saturated_as_bright = np.nan_to_num(samples, nan=np.inf)
    counts = float(np.median(saturated_as_bright)) * frame.exposure
    noise = max(_sample_noise(samples) * frame.exposure, LEAST_NOISE)
    if counts < -BLACK_TOLERANCE * noise:
        raise InputError(
            f"{frame.path}: by day, the tubes are {-counts:.0f} counts darker than black. Check"
            " [camera] black_level, or the dark frames."
        )
    # Below half of a pixel's noise, the tubes' light cannot be told from none.
    return max(counts, noise / 2) / frame.exposure


def _sample_noise(samples: Array) -> float:
    """Return the samples' noise, from their differences along the tubes, or 0 if none are known."""
    differences = np.diff(samples, axis=1)
    noise = robust_spread(differences[np.isfinite(differences)]) / np.sqrt(2)
    return float(np.nan_to_num(noise))


def added_light_check(context: PanelContext, frames: list[Frame]) -> Check:
    """Check that no shift or defocus frame is darker than its background.

    Heliostats only add light, so a darker frame has a wrong exposure or role.
    """
    darkening = {}
    for role in ("shift", "defocus"):
        backgrounds = context.required_frames(f"{role}_background")
        background = np.min([_block_means(context, frame) for frame in backgrounds], axis=0)
        for frame in with_role(frames, role):
            darkening[frame.name] = _darkening(_block_means(context, frame), background)
    darker = [name for name, factor in darkening.items() if factor > AMBIENT_LIMIT]
    return limit_check(
        "added-light",
        max(darkening.values()),
        AMBIENT_LIMIT,
        "times",
        passed="No shift or defocus frame is darker than its background.",
        doubt=(
            f"{context.table.name}: away from the focus, {listing(darker)} is darker than its"
            " background, although heliostats only add light. Check the exposure_s and role of"
            " those frames and of their background."
        ),
        subjects=darker,
    )


def _darkening(blocks: Array, background: Array) -> float:
    """Return the factor, at least 1, by which the most darkened part of a frame has lost light."""
    is_comparable = np.isfinite(background) & (background > 0)
    if not is_comparable.any():
        return 1.0
    ratios = np.minimum(blocks[is_comparable] / background[is_comparable], 1)
    return fold_change(float(np.quantile(ratios, DARKER_SHARE)))


def _block_means(context: PanelContext, frame: Frame) -> Array:
    """Return a whole frame's light in coarse blocks. A block with a saturated pixel is infinite."""
    light = context.reader.read(frame)
    blocks = cv2.resize(light, (FRAME_BLOCKS, FRAME_BLOCKS), interpolation=cv2.INTER_AREA)
    return np.where(np.isfinite(blocks), blocks, np.inf)


def daylight_check(context: PanelContext, irradiance: float) -> Check:
    """Check K's order of magnitude by the irradiance, in W/m², that it gives the backgrounds."""
    least, most = DAYLIGHT
    limit = least if irradiance < least else most
    if least <= irradiance <= most:
        message = "K makes daylight of the background frames."
        return Check("daylight", "passed", message, value=irradiance, limit=limit, unit="W/m²")
    message = (
        f"With this K, the background frames show {irradiance:.0f} W/m² on the panel, which is not"
        " daylight. Check the unit of the radiometers' log, and the exposure_s of the day frames"
        f" in {context.table.name}."
    )
    subjects = ("flux.radiometer_log",)
    return Check("daylight", "doubt", message, subjects, value=irradiance, limit=limit, unit="W/m²")
