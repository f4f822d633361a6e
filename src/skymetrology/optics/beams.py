"""An upper estimate of the sunlight that focusing mirrors throw into the air."""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, dot
from skymetrology.optics.reflection import reflect
from skymetrology.optics.sun import SUN_HALF_ANGLE

POSITION_MARGIN = 2.0  # metres: the aircraft's size, and how far it strays
DIRECTION_MARGIN = 0.025  # radians: half the sun's path in five minutes, plus twice a large tracking error


@dataclass(frozen=True)
class Beams:
    """Mirrors of one design, standing still while the sun takes each of several positions."""

    origins: Array  # (mirror, 3)
    normals: Array  # (mirror, 3)
    sun: Array  # (moment, 3)
    area: float
    half_size: float
    focal_length: float
    facet_half_size: float
    facet_focal_length: float

    @property
    def directions(self) -> Array:
        """(moment, mirror, 3)."""
        return reflect(self.sun[:, None], self.normals)

    @property
    def cosines(self) -> Array:
        """Of the angle of incidence (moment, mirror); 0 at night and with the sun behind the mirror."""
        return np.asarray(np.maximum(dot(self.sun[:, None], self.normals), 0) * (self.sun[:, 2:] > -0.01))

    def suns(self, points: Array) -> Array:
        """Reflected irradiance over DNI at ``points``, as (moment, point), for perfect mirrors.

        Off its axis a mirror focuses at f·cos i in the plane of incidence and at f/cos i across it. No beam gets
        narrower than the sun's image or one facet's. Each counts at its mean strength, in a cone widened by the
        margins, so the sum errs on the high side.
        """
        lit = self.cosines.any(0)
        offsets = points[:, None] - self.origins[lit]
        distance_squared = dot(offsets, offsets)
        total = np.zeros((len(self.sun), len(points)))
        for moment, (directions, cosine) in enumerate(zip(self.directions[:, lit], self.cosines[:, lit], strict=True)):
            along = np.maximum(dot(offsets, directions), 0)
            facet = self.facet_half_size * np.abs(1 - along / self.facet_focal_length)
            least = np.maximum(along * SUN_HALF_ANGLE, facet)
            tangential = np.maximum(self.half_size * np.abs(cosine - along / self.focal_length), least * cosine)
            sagittal = np.maximum(self.half_size * np.abs(1 - along * cosine / self.focal_length), least)
            tangential = np.maximum(tangential, along * SUN_HALF_ANGLE + 1e-9)
            reach = np.hypot(tangential, sagittal) + least + POSITION_MARGIN + along * DIRECTION_MARGIN
            inside = (distance_squared - along**2 < reach**2) & (along > 0)
            total[moment] = (inside * self.area * cosine / (4 * tangential * sagittal)).sum(1)
        return total


@dataclass(frozen=True)
class OperatingField:
    """Heliostats that all focus on one point, wherever the sun is."""

    origins: Array
    aim: Array
    area: float

    def suns(self, points: Array) -> Array:
        """Twice the mean over the widened beams: thousands overlap, so the full strength of each would forbid the
        whole sky."""
        slant = np.linalg.norm(self.aim - self.origins, axis=1)
        directions, total = (self.aim - self.origins) / slant[:, None], np.zeros(len(points))
        for start in range(0, len(points), 200):
            some = points[start : start + 200]
            along = some @ directions.T - dot(self.origins, directions)
            beside_squared = (
                dot(some, some)[:, None] - 2 * some @ self.origins.T + dot(self.origins, self.origins) - along**2
            )
            reach = np.sqrt(self.area / 2) * np.abs(1 - along / slant) + POSITION_MARGIN + along * DIRECTION_MARGIN
            inside = (along > 0) & (beside_squared < reach**2)
            total[start : start + 200] = 2 * self.area * (inside / (np.pi * np.maximum(reach, 1) ** 2)).sum(1)
        return total
