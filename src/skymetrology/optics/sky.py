"""The all-weather sky of Perez, Seals and Michalsky (1993), doi:10.1016/0038-092X(93)90017-I."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skymetrology.numeric import Array

SOLAR_CONSTANT = 1367.0
CLEARNESS_EDGES = (1.065, 1.23, 1.5, 1.95, 2.8, 4.5, 6.2)
# Their published table: a row per clearness bin, with four numbers for each of a to e.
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
    """Kasten and Young (1989), doi:10.1364/AO.28.004735; ``zenith`` in radians. pvlib's takes a second to import."""
    return float(1 / (np.cos(zenith) + 0.50572 * (96.07995 - np.degrees(zenith)) ** -1.6364))


@dataclass(frozen=True)
class PerezSky:
    """The sun must be up, and the irradiances, in W/m², positive."""

    sun: Array
    dni: float
    dhi: float
    extraterrestrial: float = SOLAR_CONSTANT

    @property
    def zenith(self) -> float:
        return float(np.arccos(self.sun[2]))

    @property
    def clearness(self) -> float:
        cubic = 1.041 * self.zenith**3
        return ((self.dhi + self.dni) / self.dhi + cubic) / (1 + cubic)

    @property
    def brightness(self) -> float:
        return self.dhi * relative_airmass(self.zenith) / self.extraterrestrial

    @cached_property
    def parameters(self) -> Array:
        """a to e."""
        row, z, delta = (
            int(np.searchsorted(CLEARNESS_EDGES, self.clearness, "right")),
            self.zenith,
            self.brightness,
        )
        x1, x2, x3, x4 = _COEFFICIENTS[row].T
        values = x1 + x2 * z + delta * (x3 + x4 * z)
        if row == 0:
            values[2] = np.exp((delta * (x1[2] + x2[2] * z)) ** x3[2]) - x4[2]
            values[3] = -np.exp(delta * (x1[3] + x2[3] * z)) + x3[3] + delta * x4[3]
        return np.asarray(values)

    def radiance(self, directions: Array) -> Array:
        """W/(m² sr) toward unit vectors (..., 3), scaled so that the sky gives the DHI. The horizon's value holds
        below it."""
        return np.asarray(self._relative(directions) * self._scale)

    def _relative(self, directions: Array) -> Array:
        a, b, c, d, e = self.parameters
        cosine = np.clip(directions @ self.sun, -1, 1)
        gradation = 1 + a * np.exp(min(b, -1e-3) / np.maximum(directions[..., 2], 0.01))
        return np.asarray(
            np.maximum(gradation * (1 + c * np.exp(d * np.arccos(cosine)) + e * cosine**2), 1e-6)
        )

    @cached_property
    def _scale(self) -> float:
        # Points spread evenly over the disc are directions spread by the cosine, as a level sensor weighs them.
        count = 4000
        radius, angle = (
            np.sqrt((np.arange(count) + 0.5) / count),
            np.arange(count) * np.pi * (3 - np.sqrt(5)),
        )
        directions = np.column_stack(
            [radius * np.cos(angle), radius * np.sin(angle), np.sqrt(1 - radius**2)]
        )
        return float(self.dhi / (np.pi * self._relative(directions).mean()))
