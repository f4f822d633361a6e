"""K, the flux per corrected grey value, from radiometers beside the panel and a focus that is moved across both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from skymetrology.errors import JobError, listing
from skymetrology.files.sections.flux import RadiometerSection
from skymetrology.numeric import Array

WEAKEST_PAIR = 0.05  # of the strongest
SINGLE_UNCERTAINTY = 0.03  # one radiometer has no scatter to show; this is a typical calibration's
LEAST_UNCERTAINTY = 0.003  # a few radiometers can agree by chance
WIDE_SPREAD = 0.05
Pairs = tuple[Array, Array]  # flux, and corrected grey


@dataclass(frozen=True)
class Factor:
    value: float
    uncertainty: float  # relative
    by_radiometer: dict[str, float]
    warnings: list[str]


def pairs_of(
    radiometer: RadiometerSection, fluxes: Array, shifts: Array, greys: Sequence[Array], x: Array, z: Array
) -> Pairs:
    """During shift a, a radiometer at x sees the flux that the panel has at x − a + b during shift b."""
    found = [
        RegularGridInterpolator((z, x), grey, bounds_error=False)(
            np.column_stack(np.broadcast_arrays(radiometer.z_m, radiometer.x_m - shifts + shift))
        )
        for grey, shift in zip(greys, shifts, strict=True)
    ]
    flux, grey = np.tile(fluxes, len(shifts)), np.concatenate(found)
    return flux[np.isfinite(grey)], grey[np.isfinite(grey)]


def calibration_factor(pairs: Mapping[str, Pairs]) -> Factor:
    """The mean over the radiometers of each one's mean ratio. Their pairs share its error, so only their scatter
    counts."""
    strongest = max((grey.max(initial=0) for _, grey in pairs.values()), default=0)
    own, warnings = {}, []
    for name, (flux, grey) in pairs.items():
        if (strong := grey > max(WEAKEST_PAIR * strongest / 4, WEAKEST_PAIR * grey.max(initial=0))).any():
            own[name] = float(np.mean(flux[strong] / grey[strong]))
        else:
            warnings.append(f"Radiometer {name} was left out: no shift puts a lit, measured cell where it looks.")
    best = max(own.values(), default=0)
    if dead := [name for name, value in own.items() if value <= 0.2 * best]:
        warnings.append(f"Radiometer {listing(dead)} was left out: it hardly answers to the light. Check its wiring.")
    values = np.array([value for name, value in own.items() if name not in dead])
    if not len(values):
        raise JobError(
            f"No radiometer gives a calibration. {' '.join(warnings)} Check the log, their places and shift_m."
        )
    spread = float(values.std(ddof=1) / values.mean()) if len(values) > 1 else None
    if spread and spread > WIDE_SPREAD:
        each = listing(f"{name} {value / values.mean():.2f}" for name, value in own.items())
        warnings.append(f"The radiometers disagree; over their mean they give {each}. Have them calibrated.")
    uncertainty = SINGLE_UNCERTAINTY if spread is None else max(spread / np.sqrt(len(values)), LEAST_UNCERTAINTY)
    return Factor(float(values.mean()), float(uncertainty), own, warnings)
