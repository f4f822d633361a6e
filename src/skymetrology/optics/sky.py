"""The radiance of the sky, by the all-weather model.

Perez, Seals and Michalsky (1993), doi:10.1016/0038-092X(93)90017-I.

The model's radiance is the product of two factors. The *gradation* changes from the zenith to the
horizon, and the *indicatrix* with the angle from the sun.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skymetrology.numeric import Array

# W/m² above the atmosphere.
SOLAR_CONSTANT = 1367.0
# The clearnesses that part the model's eight bins, from overcast to clear.
CLEARNESS_EDGES = (1.065, 1.23, 1.5, 1.95, 2.8, 4.5, 6.2)
# These keep the gradation exp(b / cos ζ) finite at and below the horizon.
_GREATEST_B = -1e-3
_LOWEST_COSINE = 0.01
# The fitted formula can fall below zero, which no radiance does.
_LEAST_RELATIVE_RADIANCE = 1e-6
# So many directions are summed to scale the sky to the diffuse irradiance.
_SKY_SAMPLES = 4000
# The published table: a row for each clearness bin, with four numbers for each of a to e.
# fmt: off
_COEFFICIENTS = np.array([
    [1.3525, -0.2576, -0.269, -1.4366, -0.767, 0.0007, 1.2734, -0.1233, 2.8, 0.6004,
     1.2375, 1.0, 1.8734, 0.6297, 0.9738, 0.2809, 0.0356, -0.1246, -0.5718, 0.9938],
    [-1.2219, -0.773, 1.4148, 1.1016, -0.2054, 0.0367, -3.9128, 0.9156, 6.975, 0.1774,
     6.4477, -0.1239, -1.5798, -0.5081, -1.7812, 0.108, 0.2624, 0.0672, -0.219, -0.4285],
    [-1.1, -0.2515, 0.8952, 0.0156, 0.2782, -0.1812, -4.5, 1.1766, 24.7219, -13.0812,
     -37.7, 34.8438, -5.0, 1.5218, 3.9229, -2.6204, -0.0156, 0.1597, 0.4199, -0.5562],
    [-0.5484, -0.6654, -0.2672, 0.7117, 0.7234, -0.6219, -5.6812, 2.6297, 33.3389, -18.3,
     -62.25, 52.0781, -3.5, 0.0016, 1.1477, 0.1062, 0.4659, -0.3296, -0.0876, -0.0329],
    [-0.6, -0.3566, -2.5, 2.325, 0.2937, 0.0496, -5.6812, 1.8415, 21.0, -4.7656,
     -21.5906, 7.2492, -3.5, -0.1554, 1.4062, 0.3988, 0.0032, 0.0766, -0.0656, -0.1294],
    [-1.0156, -0.367, 1.0078, 1.4051, 0.2875, -0.5328, -3.85, 3.375, 14.0, -0.9999,
     -7.1406, 7.5469, -3.4, -0.1078, -1.075, 1.5702, -0.0672, 0.4016, 0.3017, -0.4844],
    [-1.0, 0.0211, 0.5025, -0.5119, -0.3, 0.1922, 0.7023, -1.6317, 19.0, -5.0,
     1.2438, -1.9094, -4.0, 0.025, 0.3844, 0.2656, 1.0468, -0.3788, -2.4517, 1.4656],
    [-1.05, 0.0289, 0.426, 0.359, -0.325, 0.1156, 0.7781, 0.0025, 31.0625, -14.5,
     -46.1148, 55.375, -7.2312, 0.405, 13.35, 0.6234, 1.5, -0.6426, 1.8564, 0.5636],
]).reshape(8, 5, 4)
# fmt: on


def relative_airmass(zenith: float) -> float:
    """Return the length of the sun's path through the air, over that from the zenith.

    ``zenith`` is the sun's zenith angle in radians. pvlib has the same formula, but takes a second
    to import. Kasten and Young (1989), doi:10.1364/AO.28.004735.
    """
    return float(1 / (np.cos(zenith) + 0.50572 * (96.07995 - np.degrees(zenith)) ** -1.6364))


@dataclass(frozen=True)
class PerezSky:
    """The sky under one sun and one weather. The sun must be up, and the irradiances positive."""

    sun: Array  # (enu,): the unit vector toward it
    dni: float  # direct normal irradiance, W/m²
    dhi: float  # diffuse horizontal irradiance, W/m²
    extraterrestrial: float = SOLAR_CONSTANT  # W/m²

    @property
    def zenith(self) -> float:
        """The sun's zenith angle Z, in radians."""
        return float(np.arccos(self.sun[2]))

    @property
    def clearness(self) -> float:
        """The sky's clearness ε = ((DHI + DNI) / DHI + 1.041 Z³) / (1 + 1.041 Z³)."""
        cubic = 1.041 * self.zenith**3
        return ((self.dhi + self.dni) / self.dhi + cubic) / (1 + cubic)

    @property
    def brightness(self) -> float:
        """The sky's brightness Δ = DHI · air mass / extraterrestrial irradiance."""
        return self.dhi * relative_airmass(self.zenith) / self.extraterrestrial

    @cached_property
    def parameters(self) -> Array:
        """The model's five parameters a to e, each x₁ + x₂ Z + Δ (x₃ + x₄ Z).

        The x are the table's row for the clearness. In the overcast bin, c and d have formulas of
        their own.
        """
        row = int(np.searchsorted(CLEARNESS_EDGES, self.clearness, "right"))
        z = self.zenith
        delta = self.brightness
        x1, x2, x3, x4 = _COEFFICIENTS[row].T
        values = x1 + x2 * z + delta * (x3 + x4 * z)
        if row == 0:
            values[2] = np.exp((delta * (x1[2] + x2[2] * z)) ** x3[2]) - x4[2]
            values[3] = -np.exp(delta * (x1[3] + x2[3] * z)) + x3[3] + delta * x4[3]
        return np.asarray(values)

    def radiance(self, directions: Array) -> Array:
        """Return the sky's radiance in W/(m² sr) toward unit vectors (..., enu).

        It is scaled so that the whole sky gives the DHI. Below the horizon, the gradation keeps the
        value that it has at the horizon.
        """
        return np.asarray(self._relative(directions) * self._scale)

    def _relative(self, directions: Array) -> Array:
        """Return the radiance up to a factor: (1 + a·exp(b / cos ζ)) (1 + c·exp(d γ) + e·cos² γ).

        ζ is the direction's zenith angle, and γ its angle from the sun.
        """
        a, b, c, d, e = self.parameters
        cos_zenith = np.maximum(directions[..., 2], _LOWEST_COSINE)
        cos_from_sun = np.clip(directions @ self.sun, -1, 1)
        gradation = 1 + a * np.exp(min(b, _GREATEST_B) / cos_zenith)
        indicatrix = 1 + c * np.exp(d * np.arccos(cos_from_sun)) + e * cos_from_sun**2
        return np.asarray(np.maximum(gradation * indicatrix, _LEAST_RELATIVE_RADIANCE))

    @cached_property
    def _scale(self) -> float:
        """The factor that turns the relative radiance into W/(m² sr).

        A level sensor weighs each direction by cos ζ. Points that are spread evenly over the unit
        disc and lifted onto the hemisphere have that very density, so the DHI is π times their mean
        radiance. A spiral that turns by the golden angle spreads them evenly.
        """
        numbers = np.arange(_SKY_SAMPLES)
        radius = np.sqrt((numbers + 0.5) / _SKY_SAMPLES)
        angle = numbers * np.pi * (3 - np.sqrt(5))
        up = np.sqrt(1 - radius**2)
        directions = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), up])
        return float(self.dhi / (np.pi * self._relative(directions).mean()))
