"""Compute K, the flux per grey value, from pairs of radiometer readings and grey values.

The radiometers stand beside the panel, so no frame shows the very place that one measures. A focus
is therefore shifted across both: what a radiometer reads at one shift falls on the panel at
another. Grey values here are *corrected*, which means divided by the tubes' reflectance.

"Published" figures are those of Schmidt's thesis, which the package's docstring cites.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from skymetrology.checks import Check, Outcome
from skymetrology.errors import JobError, listing
from skymetrology.files.sections.flux import RadiometerSection
from skymetrology.numeric import Array
from skymetrology.processor.flux.gradient import SURE, Gradient, gradient_check, posterior_gradient

# Pairs below this share of the strongest grey value are left out, since offsets rule their ratio.
WEAKEST_PAIR = 0.05
# K's relative uncertainty from one radiometer, which shows no scatter: a typical calibration's.
SINGLE_UNCERTAINTY = 0.03
# K's relative uncertainty is at least this, since a few radiometers can agree by chance.
LEAST_UNCERTAINTY = 0.003
# Radiometers that are calibrated to 3 % seldom differ by more than WIDE_SPREAD, which gives a note,
# and never by DOUBTFUL_SPREAD. Both are relative standard deviations.
WIDE_SPREAD = 0.05
DOUBTFUL_SPREAD = 0.1
# A radiometer whose ratios scatter by this much does not follow the frames. The published ones
# scatter by up to 0.12.
WIDE_SCATTER = 0.15
# No calibration error puts a radiometer this many times above or below the median of all.
WILD_FACTOR = 3.0

Pairs = tuple[Array, Array]  # the flux (pair,), and the corrected grey value (pair,)


@dataclass(frozen=True)
class CalibrationFactor:
    """K, in W/m² per corrected count per second, and what it rests on."""

    value: float  # at the gradient's pivot
    uncertainty: float  # relative, without the error that all radiometers share
    by_radiometer: dict[str, float]  # K from each one that was used
    gradient: Gradient
    checks: list[Check]


def paired_greys(
    radiometer: RadiometerSection, shifts: Array, greys: Sequence[Array], x: Array, z: Array
) -> Array:
    """Return the grey value (frame, reading) that each frame shows for each radiometer reading.

    During shift a, a radiometer at x sees the flux that the panel has at x − a + b during shift b.
    ``greys`` are the frames' maps on the cell centres ``z`` and ``x``, and ``shifts`` are their
    shifts, all in metres. A place that is off the panel gives NaN.
    """
    heights = np.full(len(shifts), radiometer.z_m)
    paired = []
    for grey, frame_shift in zip(greys, shifts, strict=True):
        x_on_panel = radiometer.x_m - shifts + frame_shift
        interpolate = RegularGridInterpolator((z, x), grey, bounds_error=False)
        paired.append(interpolate(np.column_stack([heights, x_on_panel])))
    return np.array(paired)


def pairs_of(
    radiometer: RadiometerSection,
    fluxes: Array,
    *,
    shifts: Array,
    greys: Sequence[Array],
    x: Array,
    z: Array,
) -> Pairs:
    """Pair a radiometer's ``fluxes`` (shift,) with every grey value that a frame shows for them.

    `paired_greys` explains the other arguments.
    """
    flux = np.tile(fluxes, len(shifts))
    grey = paired_greys(radiometer, shifts, greys, x, z).ravel()
    is_seen = np.isfinite(grey)
    return flux[is_seen], grey[is_seen]


def left_out_check(name: str, outcome: Outcome, reason: str) -> Check:
    """Return the check that says why a radiometer has no part in K."""
    return Check("radiometer-usable", outcome, f"Radiometer {name} was left out: {reason}", (name,))


def calibration_factor(
    pairs: Mapping[str, Pairs],
    unused: Sequence[Check] = (),
    heights: Mapping[str, float] | None = None,
    daylight_slope: float = np.nan,
    lamp_uncertainty: float = np.inf,
) -> CalibrationFactor:
    """Return K as the mean over the radiometers of each one's mean ratio of flux to grey value.

    One radiometer's pairs share its error, so K's uncertainty comes from the scatter between
    radiometers. ``unused`` says why other radiometers have no pairs. With the radiometers'
    ``heights``, in panel heights, K may change with height; `gradient.posterior_gradient` explains
    that and the last two arguments.
    """
    by_radiometer, rejections = _k_by_radiometer(pairs)
    checks = [*unused, *rejections]
    if not by_radiometer:
        reasons = " ".join(check.message for check in checks)
        raise JobError(
            f"No radiometer gives a calibration. {reasons} Check the log, their places and shift_m."
        )
    if not checks:
        message = "Every radiometer follows the shift frames."
        checks.append(Check("radiometer-usable", "passed", message))

    values = np.array(list(by_radiometer.values()))
    spread = _relative_spread(values)
    gradient = Gradient()
    at_pivot = values  # each radiometer's K, brought to their mean height if there is a gradient
    if heights:
        used_heights = np.array([heights[name] for name in by_radiometer])
        gradient = posterior_gradient(values, used_heights, daylight_slope, lamp_uncertainty)
        at_pivot = values / gradient.at(used_heights)
        checks.append(gradient_check(gradient, radiometers_differ=spread > WIDE_SPREAD))

    if len(values) == 1:
        message = (
            "K rests on one radiometer, so nothing checks its sensitivity or its height. Use three"
            " or more."
        )
        checks.append(Check("radiometers-agree", "note", message, tuple(by_radiometer)))
        k = float(values[0])
        return CalibrationFactor(k, SINGLE_UNCERTAINTY, by_radiometer, gradient, checks)

    compared = at_pivot if gradient.probability > SURE else values
    checks.append(_agreement_check(list(by_radiometer), compared))
    # The radiometers scatter about their mean without a gradient, and about a line with one.
    variance = (1 - gradient.probability) * spread**2 + gradient.probability * gradient.scatter**2
    uncertainty = float(max(np.sqrt(variance / len(values)), LEAST_UNCERTAINTY))
    return CalibrationFactor(float(at_pivot.mean()), uncertainty, by_radiometer, gradient, checks)


def _k_by_radiometer(pairs: Mapping[str, Pairs]) -> tuple[dict[str, float], list[Check]]:
    """Return K from each radiometer that can be trusted, and a doubt about each of the others."""
    strongest = max((grey.max(initial=0) for _, grey in pairs.values()), default=0)
    candidates = {}
    rejections = []
    for name, (flux, grey) in pairs.items():
        is_strong = grey > WEAKEST_PAIR * strongest
        ratios = flux[is_strong] / grey[is_strong]
        if not is_strong.any():
            reason = "no shift puts a lit, measured cell where it looks. Check its x_m and z_m."
            rejections.append(left_out_check(name, "doubt", reason))
        elif ratios.std() >= WIDE_SCATTER * ratios.mean():
            reason = "its readings do not follow the frames. Check its place and clock."
            rejections.append(left_out_check(name, "doubt", reason))
        else:
            candidates[name] = float(ratios.mean())

    median = float(np.median(list(candidates.values()))) if candidates else 1.0
    trusted = {}
    for name, k in candidates.items():
        if 1 / WILD_FACTOR < k / median < WILD_FACTOR:
            trusted[name] = k
        else:
            reason = "it is far from the others. Check its unit, sensitivity and z_m."
            rejections.append(left_out_check(name, "doubt", reason))
    return trusted, rejections


def _relative_spread(values: Array) -> float:
    """Return the standard deviation over the mean, which is 0 for a single value."""
    return float(values.std(ddof=1) / values.mean()) if len(values) > 1 else 0.0


def _agreement_check(names: list[str], values: Array) -> Check:
    """Check that the radiometers give the same K."""
    code = "radiometers-agree"
    spread = _relative_spread(values)
    if spread <= WIDE_SPREAD:
        message = "The radiometers give the same K."
        return Check(code, "passed", message, value=spread, limit=WIDE_SPREAD)
    ratios = values / values.mean()
    details = listing(f"{name} {ratio:.2f}" for name, ratio in zip(names, ratios, strict=True))
    message = (
        f"The radiometers disagree; over their mean they give {details}. The uncertainty allows for"
        " that. Have them calibrated, unless their z_m or [receiver] height_m is wrong."
    )
    if spread <= DOUBTFUL_SPREAD:
        return Check(code, "note", message, tuple(names), value=spread, limit=WIDE_SPREAD)
    return Check(code, "doubt", message, tuple(names), value=spread, limit=DOUBTFUL_SPREAD)
