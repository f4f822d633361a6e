"""Scattering of red light by dust, from Mie's theory for spheres.

A *phase function* says how much of the scattered light goes to each angle from the light's original
way, per steradian.
"""

import contextlib
import hashlib
import os
import uuid
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from skymetrology.numeric import Array

# The dust's refractive index. Its imaginary part is the absorption.
REFRACTIVE_INDEX = 1.53 - 0.004j
# The wavelengths over which a camera's red channel is averaged.
RED_NM = np.linspace(580, 650, 8)
# The scattering angles of every phase function, in radians: steps of a quarter of a degree.
ANGLES = np.linspace(0, np.pi, 721)
# The grains' diameters over which every size distribution is given.
DIAMETERS_UM = np.geomspace(1, 60, 300)
# Each wavelength is weighted by the direct sunlight within so many nanometres, half their step.
_HALF_BAND_NM = 5


@dataclass(frozen=True)
class Dust:
    """How a mixture of grains scatters light."""

    phase: Array  # (angle,): 1/sr at `ANGLES`, with an integral of 1 over the sphere
    asymmetry: float  # g, the mean cosine of the scattering angle
    albedo: float  # the share of the extinguished light that is scattered, and not absorbed

    def at(self, angle: Array) -> Array:
        """Return the phase function in 1/sr at scattering angles in radians, interpolated."""
        return np.asarray(np.interp(angle, ANGLES, self.phase))


def lognormal(mean_um: float, deviation_um: float) -> Array:
    """Return a log-normal size distribution: grains per µm at `DIAMETERS_UM`, up to a factor.

    With the grains' mean diameter m and its standard deviation s, the logarithm of the diameter has
    the variance v = ln(1 + s²/m²) and the mean ln m − v/2.
    """
    variance = np.log1p((deviation_um / mean_um) ** 2)
    from_log_mean = np.log(DIAMETERS_UM / mean_um) + variance / 2
    return np.asarray(np.exp(-(from_log_mean**2) / (2 * variance)) / DIAMETERS_UM)


def dust_of(number_density: Array) -> Dust:
    """Return how dust with so many grains per µm at `DIAMETERS_UM` scatters unpolarised light.

    Each size counts by its scattering cross-section, so the density's scale does not matter.
    """
    phases, extinction, scattering, asymmetry = _by_diameter()
    areas = number_density * np.gradient(DIAMETERS_UM) * DIAMETERS_UM**2
    scattered = areas @ scattering
    return Dust(
        phase=areas @ phases / scattered,
        asymmetry=float(areas @ asymmetry / scattered),
        albedo=float(scattered / (areas @ extinction)),
    )


@cache
def _by_diameter() -> tuple[Array, Array, Array, Array]:
    """Return Q_sca·P (diameter, angle), and Q_ext, Q_sca and Q_sca·g (diameter,), in the red.

    Q_ext and Q_sca are the cross-sections for extinction and scattering over a grain's geometric
    one. P is the phase function and g the asymmetry. The table is slow to compute, so it is kept in
    the user's cache folder.
    """
    inputs = np.concatenate([[REFRACTIVE_INDEX], RED_NM, ANGLES, DIAMETERS_UM])
    key = hashlib.sha256(inputs.tobytes()).hexdigest()[:16]
    cache_folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = cache_folder / "skymetrology" / f"mie-{key}.npy"
    try:
        table = np.load(path)
    except (OSError, ValueError, EOFError):
        table = _compute()
        with contextlib.suppress(OSError):  # a read-only home only costs time
            path.parent.mkdir(parents=True, exist_ok=True)
            # Renaming a finished file keeps other processes from reading half of it.
            unfinished = path.with_name(f"{uuid.uuid4().hex}.npy")
            np.save(unfinished, table)
            unfinished.replace(path)
    return table[:, 3:], table[:, 0], table[:, 1], table[:, 2]


def _compute() -> Array:
    """Return a row for each diameter: Q_ext, Q_sca, Q_sca·g, and then Q_sca·P at each angle.

    miepython sums Mie's series after Wiscombe (1980), doi:10.1364/AO.19.001505.
    """
    os.environ.setdefault("MIEPYTHON_USE_JIT", "1")  # read on import; 50 times faster
    import miepython
    from pvlib.spectrum import get_reference_spectra

    spectrum = get_reference_spectra()["direct"]
    weights = np.array([spectrum[nm - _HALF_BAND_NM : nm + _HALF_BAND_NM].mean() for nm in RED_NM])
    table = np.zeros((len(DIAMETERS_UM), 3 + len(ANGLES)))
    for row, diameter in zip(table, DIAMETERS_UM, strict=True):
        for nm, weight in zip(RED_NM, weights / weights.sum(), strict=True):
            size_parameter = np.pi * diameter * 1e3 / nm
            extinction, scattering, _, asymmetry = miepython.efficiencies_mx(
                REFRACTIVE_INDEX, size_parameter
            )
            phase = miepython.i_unpolarized(
                REFRACTIVE_INDEX, size_parameter, np.cos(ANGLES), norm="one"
            )
            row += weight * np.concatenate(
                [[extinction, scattering, scattering * asymmetry], scattering * phase]
            )
    return table
