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
WIDE_SCATTER = 0.15  # of one radiometer's ratios; the published ones scatter by up to 0.12
WILD_FACTOR = 3.0  # from the radiometers' median, which no calibration error explains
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


def calibration_factor(pairs: Mapping[str, Pairs], left_out: Sequence[str] = ()) -> Factor:
    """The mean of the radiometers' mean ratios. One's pairs share its error, so only the scatter between them counts.

    ``left_out`` says why other radiometers have no pairs.
    """
    warnings = list(left_out)
    strongest = max((grey.max(initial=0) for _, grey in pairs.values()), default=0)
    own = {}
    for name, (flux, grey) in pairs.items():
        ratios = flux[strong] / grey[strong] if (strong := grey > WEAKEST_PAIR * strongest).any() else None
        if ratios is None:
            warnings.append(f"Radiometer {name} was left out: no shift puts a lit, measured cell where it looks.")
        elif ratios.std() >= WIDE_SCATTER * ratios.mean():
            warnings.append(
                f"Radiometer {name} was left out: its readings do not follow the frames. Check its place and clock."
            )
        else:
            own[name] = float(ratios.mean())
    usual = float(np.median(list(own.values()))) if own else 1.0
    if wild := [name for name, value in own.items() if not 1 / WILD_FACTOR < value / usual < WILD_FACTOR]:
        warnings.append(f"Radiometer {listing(wild)} was left out: it is far from the others. Check its sensitivity.")
    own = {name: value for name, value in own.items() if name not in wild}
    values = np.array(list(own.values()))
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
