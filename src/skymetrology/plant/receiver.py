"""A tower's receiver: a flat panel of upright tubes before a white wall, the shield.

The origin is the panel's centre, in the plane of the tubes' axes. x is to the right and z up as the
field sees it, and y points toward the field. Lengths are in metres.
"""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array

# Stands in place of a tube's number where a ray meets the shield.
SHIELD = -1
# The standard deviations of a tube's two bending modes, as shares of the first one's.
_MODE_SHARES = (1.0, 0.4)
# The shield lies at least so many tube radii behind the axes, so that it does not cut the tubes.
_LEAST_SHIELD_RADII = 1.5
# A hit that is nearer than this is the surface from which the ray starts.
_LEAST_DISTANCE = 1e-6
# A ray toward the light starts this far above its surface, for the same reason.
_ABOVE_SURFACE = 1e-5


@dataclass(frozen=True)
class Receiver:
    """The design of a receiver panel."""

    width: float
    height: float
    tubes: int  # their number; they are evenly spaced across the width
    radius: float  # of a tube
    shield_distance: float  # behind the tubes' axes

    @property
    def pitch(self) -> float:
        """The distance between the axes of two neighbouring tubes."""
        return self.width / self.tubes

    @property
    def x(self) -> Array:
        """The x (tube,) of each tube's axis, by design."""
        return (np.arange(self.tubes) + 0.5) * self.pitch - self.width / 2

    def z(self, rows: int) -> Array:
        """Return the z of the middles of so many equal rows, from the bottom up."""
        return (np.arange(rows) + 0.5) * self.height / rows - self.height / 2

    @property
    def corners(self) -> Array:
        """The panel's corners (4, xz), clockwise from the top left."""
        return np.asarray(
            np.array([(-1, 1), (1, 1), (1, -1), (-1, -1)]) * (self.width / 2, self.height / 2)
        )


@dataclass(frozen=True)
class BentTubes:
    """A receiver whose tubes are bent between their fixed ends."""

    receiver: Receiver
    bends: Array  # (tube, xy, mode): the amplitudes of half a sine wave and of a whole one

    @classmethod
    def at_random(
        cls, receiver: Receiver, spread: float, random: np.random.Generator
    ) -> "BentTubes":
        """Draw bent tubes, whose first mode has the standard deviation ``spread`` in metres."""
        return cls(receiver, random.normal(0, spread, (receiver.tubes, 2, 2)) * _MODE_SHARES)

    def centres(self, tube: Array, z: Array) -> Array:
        """Return the places (..., xy) of the axes of these tubes at the heights ``z``."""
        phase = np.pi * (z[..., None] / self.receiver.height + 0.5) * (1, 2)
        offsets = np.einsum("...am,...m->...a", self.bends[tube], np.sin(phase))
        offsets[..., 0] += self.receiver.x[tube]
        return np.asarray(offsets)

    def gaps(self, z: Array) -> Array:
        """Return the gaps (z, gap) between neighbouring tubes, as seen from straight ahead."""
        x = self.centres(np.arange(self.receiver.tubes), z[:, None])[..., 0]
        return np.asarray(np.maximum(np.diff(x) - 2 * self.receiver.radius, 0))

    def first_hit(self, start: Array, rays: Array) -> tuple[Array, Array, Array]:
        """Return what each ray meets first: a tube's number or `SHIELD`, the point, the normal.

        ``start`` and ``rays`` are (n, xyz). Only the tube at which a ray crosses the panel's plane
        and its two neighbours are tried, each as a straight cylinder at the height of that
        crossing.
        """
        receiver = self.receiver
        crossing = start - (start[:, 1] / rays[:, 1])[:, None] * rays
        nearest = np.floor((crossing[:, 0] + receiver.width / 2) / receiver.pitch).astype(int)
        level_squared = rays[:, 0] ** 2 + rays[:, 1] ** 2

        distances = np.full(len(rays), np.inf)
        tubes_met = np.full(len(rays), SHIELD)
        normals = np.tile([0.0, 1, 0], (len(rays), 1))
        for step in (-1, 0, 1):
            tube = (nearest + step).clip(0, receiver.tubes - 1)
            to_axis = self.centres(tube, crossing[:, 2]) - start[:, :2]
            to_closest = (to_axis * rays[:, :2]).sum(1) / level_squared
            miss_squared = ((to_axis - to_closest[:, None] * rays[:, :2]) ** 2).sum(1)
            with np.errstate(invalid="ignore"):  # NaN where the ray passes the tube by
                to_tube = to_closest - np.sqrt((receiver.radius**2 - miss_squared) / level_squared)
            is_on_panel = np.abs(start[:, 2] + to_tube * rays[:, 2]) < receiver.height / 2
            hit = (to_tube > _LEAST_DISTANCE) & (to_tube < distances) & is_on_panel
            distances[hit] = to_tube[hit]
            tubes_met[hit] = tube[hit]
            normals[hit, :2] = (to_tube[hit, None] * rays[hit, :2] - to_axis[hit]) / receiver.radius

        shield_y = -max(receiver.shield_distance, _LEAST_SHIELD_RADII * receiver.radius)
        distances = np.where(tubes_met == SHIELD, (shield_y - start[:, 1]) / rays[:, 1], distances)
        return tubes_met, start + distances[:, None] * rays, normals

    def sunlit(self, points: Array, normals: Array, light: Array) -> Array:
        """Return the irradiance at surface ``points`` (n, xyz), over that on the panel's plane.

        ``light`` is the unit vector toward the light. The result is zero in a tube's shade.
        """
        to_light = np.broadcast_to(light, points.shape)
        obstacles, _, _ = self.first_hit(points + _ABOVE_SURFACE * normals, to_light)
        unshaded = np.maximum(normals @ light, 0) / light[1]
        return np.where(obstacles == SHIELD, unshaded, 0.0)
