"""An upper estimate of the sunlight that focusing mirrors throw into the air."""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, dot, length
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
    focal_length: float

    def suns(self, points: Array) -> Array:
        """The most that each point may get."""
        return np.concatenate([self._suns(points[start : start + 200]) for start in range(0, len(points), 200)])

    def _suns(self, points: Array) -> Array:
        slant, half_size = length(self.aim - self.origins), np.sqrt(self.area) / 2
        beyond = (points - self.aim) @ ((self.aim - self.origins) / slant[:, None]).T
        along, beside = slant + beyond, np.sqrt(np.maximum(length(points - self.aim)[:, None] ** 2 - beyond**2, 0))
        margin = POSITION_MARGIN + along * DIRECTION_MARGIN

        # Twice the mean over the widened beams: thousands overlap, so the full strength of each would forbid the sky.
        reach = np.sqrt(2) * half_size * np.abs(beyond / slant) + margin
        mean = 2 * self.area * (((along > 0) & (beside < reach)) / (np.pi * np.maximum(reach, 1) ** 2)).sum(1)

        # At the bundle's rim, one beam or a few are stronger than that. A mirror may focus at the aim point or at its
        # design's focal length, so each beam is taken as strong as the narrower of those and as wide as the wider.
        widths = np.maximum(half_size * np.abs([beyond / slant, 1 - along / self.focal_length]), along * SUN_HALF_ANGLE)
        strength = (along > 0) * (half_size / np.maximum(widths.min(0), 1e-3)) ** 2
        outside = beside - np.sqrt(2) * widths.max(0)
        return np.asarray(np.max([mean, (strength * (outside < margin)).max(1), (strength * (outside < 0)).sum(1)], 0))
