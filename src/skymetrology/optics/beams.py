"""An upper estimate of the sunlight that focusing mirrors throw into the air."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skymetrology.numeric import Array, compiled, compiled_inner, dot, length
from skymetrology.optics.reflection import reflect
from skymetrology.optics.sun import SUN_HALF_ANGLE

POSITION_MARGIN = 2.0  # metres: the aircraft's size, and how far it strays
DIRECTION_MARGIN = 0.025  # radians: half the sun's path in five minutes, plus twice a large tracking error
BLOCK = 32  # neighbouring points of a route, which a beam that misses their sphere is not tried on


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

    @cached_property
    def directions(self) -> Array:
        """(moment, mirror, 3)."""
        return reflect(self.sun[:, None], self.normals)

    @cached_property
    def cosines(self) -> Array:
        """Of the angle of incidence (moment, mirror); 0 at night and with the sun behind the mirror."""
        return np.asarray(np.maximum(dot(self.sun[:, None], self.normals), 0) * (self.sun[:, 2:] > -0.01))

    def suns(self, points: Array) -> Array:
        """Reflected irradiance over DNI at ``points``, as (moment, point), for perfect mirrors.

        Off its axis a mirror focuses at f·cos i in the plane of incidence and at f/cos i across it. No beam gets
        narrower than the sun's image or one facet's. Each counts at its mean strength, in a cone widened by the
        margins, so the sum errs on the high side.
        """
        shape = (self.half_size, 1 / self.focal_length, self.facet_half_size, 1 / self.facet_focal_length)
        points = np.ascontiguousarray(points, float)
        return self.area * _summed_beams(points, self.origins, self.directions, self.cosines, shape)


@compiled
def _summed_beams(points: Array, origins: Array, directions: Array, cosines: Array, shape: tuple[float, ...]) -> Array:
    """(moment, point), per unit of a mirror's area."""
    total = np.zeros((len(directions), len(points)))
    for first in range(0, len(points), BLOCK):
        block = points[first : first + BLOCK]
        centre, radius = _sphere_round(block)
        for moment, mirror in np.ndindex(cosines.shape):
            cosine, origin, direction = float(cosines[moment][mirror]), origins[mirror], directions[moment, mirror]
            along, beside = _about_ray(centre, origin, direction)
            if cosine == 0 or along < -radius:
                continue
            # The reach is convex in the distance, so over the sphere it is greatest at the near or the far end.
            near, far = max(along - radius, 0.0), along + radius
            if beside > radius + max(_beam(near, cosine, shape)[0], _beam(far, cosine, shape)[0]):
                continue
            for index in range(len(block)):
                along, beside = _about_ray(block[index], origin, direction)
                reach, strength = _beam(along, cosine, shape)
                if along > 0 and beside < reach:
                    total[moment, first + index] += strength
    return total


@compiled_inner
def _beam(along: float, cosine: float, shape: tuple[float, ...]) -> tuple[float, float]:
    """How far from its axis a beam counts at this distance, and its strength per unit of the mirror's area."""
    half_size, power, facet_half_size, facet_power = shape  # 1/f, since compiled code must not meet an infinity
    sun = along * SUN_HALF_ANGLE
    least = max(sun, facet_half_size * abs(1 - along * facet_power))
    tangential = max(half_size * abs(cosine - along * power), least * cosine, sun + 1e-9)
    sagittal = max(half_size * abs(1 - along * cosine * power), least)
    reach = math.sqrt(tangential**2 + sagittal**2) + least + POSITION_MARGIN + along * DIRECTION_MARGIN
    return reach, cosine / (4 * tangential * sagittal)


@compiled_inner
def _about_ray(point: Array, origin: Array, direction: Array) -> tuple[float, float]:
    """A point's distances along a ray and beside it."""
    x, y, z = point[0] - origin[0], point[1] - origin[1], point[2] - origin[2]
    along = x * direction[0] + y * direction[1] + z * direction[2]
    return along, math.sqrt(max(x * x + y * y + z * z - along * along, 0.0))


@compiled
def _sphere_round(points: Array) -> tuple[Array, float]:
    """The middle one of the points, and how far the others are from it at most."""
    centre, squared = points[len(points) // 2], 0.0
    for x, y, z in points:
        squared = max(squared, (x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2)
    return centre, math.sqrt(squared)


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
