"""K, the flux per corrected grey value, from radiometers beside the panel and a focus that is moved across both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from skymetrology.checks import Check, Outcome
from skymetrology.errors import JobError, listing
from skymetrology.files.sections.flux import RadiometerSection
from skymetrology.numeric import Array
from skymetrology.processor.flux.gradient import SURE, Gradient, gradient_check, weighed_gradient

WEAKEST_PAIR = 0.05  # of the strongest
SINGLE_UNCERTAINTY = 0.03  # one radiometer has no scatter to show; this is a typical calibration's
LEAST_UNCERTAINTY = 0.003  # a few radiometers can agree by chance
WIDE_SPREAD = 0.05  # between radiometers; those that are calibrated to 3 % seldom scatter by more
DOUBTFUL_SPREAD = 0.1  # and never by this much
WIDE_SCATTER = 0.15  # of one radiometer's ratios; the published ones scatter by up to 0.12
WILD_FACTOR = 3.0  # from the radiometers' median, which no calibration error explains
Pairs = tuple[Array, Array]  # flux, and corrected grey


@dataclass(frozen=True)
class Factor:
    value: float  # at the gradient's pivot
    uncertainty: float  # relative
    by_radiometer: dict[str, float]
    gradient: Gradient
    checks: list[Check]


def paired_greys(
    radiometer: RadiometerSection, shifts: Array, greys: Sequence[Array], x: Array, z: Array
) -> Array:
    """Return the grey value (b, a) that frame b shows for the radiometer's reading a, or NaN if it is off the panel.

    During shift a, a radiometer at x sees the flux that the panel has at x − a + b during shift b.
    """
    found = []
    for grey, shift in zip(greys, shifts, strict=True):
        places = np.column_stack(
            np.broadcast_arrays(radiometer.z_m, radiometer.x_m - shifts + shift)
        )
        found.append(RegularGridInterpolator((z, x), grey, bounds_error=False)(places))
    return np.array(found)


def pairs_of(
    radiometer: RadiometerSection,
    fluxes: Array,
    shifts: Array,
    greys: Sequence[Array],
    x: Array,
    z: Array,
) -> Pairs:
    """Return a radiometer's readings, each with every grey value that the frames show for it."""
    flux = np.tile(fluxes, len(shifts))
    grey = paired_greys(radiometer, shifts, greys, x, z).ravel()
    seen = np.isfinite(grey)
    return flux[seen], grey[seen]


def left_out(name: str, outcome: Outcome, reason: str) -> Check:
    """Return the check that says why a radiometer has no part in K."""
    return Check("radiometer-usable", outcome, f"Radiometer {name} was left out: {reason}", (name,))


def calibration_factor(
    pairs: Mapping[str, Pairs],
    unused: Sequence[Check] = (),
    heights: Mapping[str, float] | None = None,
    daylight_slope: float = np.nan,
    lamp_uncertainty: float = np.inf,
) -> Factor:
    """The mean of the radiometers' mean ratios. One's pairs share its error, so only the scatter between them counts.

    ``unused`` says why other radiometers have no pairs. With the radiometers' ``heights``, K may
    change with height; see `gradient.weighed_gradient`.
    """
    checks = list(unused)
    strongest = max((grey.max(initial=0) for _, grey in pairs.values()), default=0)
    factors = {}
    for name, (flux, grey) in pairs.items():
        strong = grey > WEAKEST_PAIR * strongest
        ratios = flux[strong] / grey[strong]
        if not strong.any():
            reason = "no shift puts a lit, measured cell where it looks. Check its x_m and z_m."
            checks.append(left_out(name, "doubt", reason))
        elif ratios.std() >= WIDE_SCATTER * ratios.mean():
            reason = "its readings do not follow the frames. Check its place and clock."
            checks.append(left_out(name, "doubt", reason))
        else:
            factors[name] = float(ratios.mean())
    usual = float(np.median(list(factors.values()))) if factors else 1.0
    for name, value in list(factors.items()):
        if not 1 / WILD_FACTOR < value / usual < WILD_FACTOR:
            checks.append(
                left_out(
                    name, "doubt", "it is far from the others. Check its unit, sensitivity and z_m."
                )
            )
            del factors[name]
    if not factors:
        reasons = " ".join(check.message for check in checks)
        raise JobError(
            f"No radiometer gives a calibration. {reasons} Check the log, their places and shift_m."
        )
    if not checks:
        checks.append(
            Check("radiometer-usable", "passed", "Every radiometer follows the shift frames.")
        )

    values = np.array(list(factors.values()))
    own_heights = np.array([heights[name] if heights else 0.0 for name in factors])
    gradient = (
        weighed_gradient(values, own_heights, daylight_slope, lamp_uncertainty)
        if heights
        else Gradient()
    )
    at_pivot = values / gradient.at(own_heights)
    spread = _spread(values)
    if heights:
        checks.append(gradient_check(gradient, radiometers_differ=spread > WIDE_SPREAD))
    if len(values) == 1:
        message = (
            "K rests on one radiometer, so nothing checks its sensitivity or its height. Use three"
            " or more."
        )
        checks.append(Check("radiometers-agree", "note", message, tuple(factors)))
        return Factor(float(values[0]), SINGLE_UNCERTAINTY, factors, gradient, checks)

    judged_values = at_pivot if gradient.probability > SURE else values
    checks.append(
        _agreement_check(dict(zip(factors, judged_values, strict=True)), _spread(judged_values))
    )
    variance = (1 - gradient.probability) * spread**2 + gradient.probability * gradient.scatter**2
    uncertainty = max(np.sqrt(variance / len(values)), LEAST_UNCERTAINTY)
    return Factor(float(at_pivot.mean()), float(uncertainty), factors, gradient, checks)


def _spread(values: Array) -> float:
    """Return the relative standard deviation, which is 0 for a single value."""
    return float(values.std(ddof=1) / values.mean()) if len(values) > 1 else 0.0


def _agreement_check(factors: dict[str, float], spread: float) -> Check:
    if spread <= WIDE_SPREAD:
        return Check(
            "radiometers-agree",
            "passed",
            "The radiometers give the same K.",
            (),
            spread,
            WIDE_SPREAD,
        )
    mean = np.mean(list(factors.values()))
    each = listing(f"{name} {value / mean:.2f}" for name, value in factors.items())
    message = (
        f"The radiometers disagree; over their mean they give {each}. The uncertainty allows for"
        " that. Have them calibrated, unless their z_m or [receiver] height_m is wrong."
    )
    if spread <= DOUBTFUL_SPREAD:
        return Check("radiometers-agree", "note", message, tuple(factors), spread, WIDE_SPREAD)
    return Check("radiometers-agree", "doubt", message, tuple(factors), spread, DOUBTFUL_SPREAD)
