"""Scattering by dust, from Mie's theory for spheres."""

import contextlib
import hashlib
import os
import uuid
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from skymetrology.numeric import Array

REFRACTIVE_INDEX = 1.53 - 0.004j
RED_NM = np.linspace(580, 650, 8)
ANGLES = np.linspace(0, np.pi, 721)
DIAMETERS_UM = np.geomspace(1, 60, 300)


@dataclass(frozen=True)
class Dust:
    phase: Array  # 1/sr at ANGLES, with an integral of 1 over the sphere
    asymmetry: float
    albedo: float

    def at(self, angle: Array) -> Array:
        return np.asarray(np.interp(angle, ANGLES, self.phase))


def lognormal(mean_um: float, deviation_um: float) -> Array:
    """Particles per µm at `DIAMETERS_UM`, up to a factor, for a number distribution of this mean and deviation."""
    variance = np.log1p((deviation_um / mean_um) ** 2)
    return np.asarray(
        np.exp(-((np.log(DIAMETERS_UM / mean_um) + variance / 2) ** 2) / (2 * variance))
        / DIAMETERS_UM
    )


def dust_of(number_density: Array) -> Dust:
    """Unpolarised light in the red, averaged over sizes by scattering cross-section."""
    phases, extinction, scattering, asymmetry = _by_diameter()
    area = number_density * np.gradient(DIAMETERS_UM) * DIAMETERS_UM**2
    total = area @ scattering
    return Dust(
        area @ phases / total, float(area @ asymmetry / total), float(total / (area @ extinction))
    )


@cache
def _by_diameter() -> tuple[Array, Array, Array, Array]:
    """Per diameter and averaged over the spectrum: Q_sca·P, Q_ext, Q_sca and Q_sca·g. Kept on disk."""
    key = hashlib.sha256(
        np.concatenate([[REFRACTIVE_INDEX], RED_NM, ANGLES, DIAMETERS_UM]).tobytes()
    ).hexdigest()[:16]
    path = (
        Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        / "skymetrology"
        / f"mie-{key}.npy"
    )
    try:
        table = np.load(path)
    except (OSError, ValueError, EOFError):
        table = _compute()
        with contextlib.suppress(OSError):  # a read-only home only costs time
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(scratch := path.with_name(f"{uuid.uuid4().hex}.npy"), table)
            scratch.replace(path)
    return table[:, 3:], table[:, 0], table[:, 1], table[:, 2]


def _compute() -> Array:
    """Mie's series as miepython sums it, after Wiscombe (1980), doi:10.1364/AO.19.001505."""
    os.environ.setdefault("MIEPYTHON_USE_JIT", "1")  # read on import; 50 times faster
    import miepython
    from pvlib.spectrum import get_reference_spectra

    spectrum = get_reference_spectra()["direct"]
    weights = np.array([spectrum[nm - 5 : nm + 5].mean() for nm in RED_NM])
    table = np.zeros((len(DIAMETERS_UM), 3 + len(ANGLES)))
    for row, diameter in zip(table, DIAMETERS_UM, strict=True):
        for nm, weight in zip(RED_NM, weights / weights.sum(), strict=True):
            size = np.pi * diameter * 1e3 / nm
            extinction, scattering, _, asymmetry = miepython.efficiencies_mx(REFRACTIVE_INDEX, size)
            phase = miepython.i_unpolarized(REFRACTIVE_INDEX, size, np.cos(ANGLES), norm="one")
            row += weight * np.concatenate(
                [[extinction, scattering, scattering * asymmetry], scattering * phase]
            )
    return table
