"""A flat panel of upright tubes before a white shield. x is to the right, z up and y toward the field."""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array

SHIELD = -1  # in place of a tube's number


@dataclass(frozen=True)
class Receiver:
    width: float
    height: float
    tubes: int
    radius: float
    shield_distance: float

    @property
    def pitch(self) -> float:
        return self.width / self.tubes

    @property
    def x(self) -> Array:
        """The tubes' nominal places."""
        return (np.arange(self.tubes) + 0.5) * self.pitch - self.width / 2

    def z(self, rows: int) -> Array:
        return (np.arange(rows) + 0.5) * self.height / rows - self.height / 2

    @property
    def corners(self) -> Array:
        """(x, z), clockwise from the top left."""
        return np.asarray(
            np.array([(-1, 1), (1, 1), (1, -1), (-1, -1)]) * (self.width / 2, self.height / 2)
        )


@dataclass(frozen=True)
class BentTubes:
    receiver: Receiver
    bends: Array  # (tube, xy, mode): sine waves between the tubes' ends

    @classmethod
    def at_random(
        cls, receiver: Receiver, spread: float, random: np.random.Generator
    ) -> "BentTubes":
        return cls(receiver, random.normal(0, spread, (receiver.tubes, 2, 2)) * (1.0, 0.4))

    def centres(self, tube: Array, z: Array) -> Array:
        """(..., xy)."""
        phase = np.pi * (z[..., None] / self.receiver.height + 0.5) * (1, 2)
        offsets = np.einsum("...am,...m->...a", self.bends[tube], np.sin(phase))
        offsets[..., 0] += self.receiver.x[tube]
        return np.asarray(offsets)

    def gaps(self, z: Array) -> Array:
        """Between neighbours, as seen from straight ahead: (z, gap)."""
        x = self.centres(np.arange(self.receiver.tubes), z[:, None])[..., 0]
        return np.asarray(np.maximum(np.diff(x) - 2 * self.receiver.radius, 0))

    def first_hit(self, start: Array, rays: Array) -> tuple[Array, Array, Array]:
        """For rays (n, xyz) that cross the plane: the tube's number or `SHIELD`, the point, and the normal."""
        receiver = self.receiver
        crossing = start - (start[:, 1] / rays[:, 1])[:, None] * rays
        nearest = np.floor((crossing[:, 0] + receiver.width / 2) / receiver.pitch).astype(int)
        best, which = np.full(len(rays), np.inf), np.full(len(rays), SHIELD)
        normals, flat = np.tile([0.0, 1, 0], (len(rays), 1)), rays[:, 0] ** 2 + rays[:, 1] ** 2
        for step in (-1, 0, 1):
            tube = (nearest + step).clip(0, receiver.tubes - 1)
            offset = self.centres(tube, crossing[:, 2]) - start[:, :2]
            closest = (offset * rays[:, :2]).sum(1) / flat
            missed_by = ((offset - closest[:, None] * rays[:, :2]) ** 2).sum(1)
            with np.errstate(invalid="ignore"):
                t = closest - np.sqrt((receiver.radius**2 - missed_by) / flat)
            hit = (
                (t > 1e-6)
                & (t < best)
                & (np.abs(start[:, 2] + t * rays[:, 2]) < receiver.height / 2)
            )
            best[hit], which[hit] = t[hit], tube[hit]
            normals[hit, :2] = (t[hit, None] * rays[hit, :2] - offset[hit]) / receiver.radius
        shield_y = -max(receiver.shield_distance, 1.5 * receiver.radius)
        best = np.where(which == SHIELD, (shield_y - start[:, 1]) / rays[:, 1], best)
        return which, start + best[:, None] * rays, normals

    def sunlit(self, points: Array, normals: Array, light: Array) -> Array:
        """Irradiance at surface points, over that on the plane, for light from the direction ``light``."""
        shaded = (
            self.first_hit(points + 1e-5 * normals, np.broadcast_to(light, points.shape))[0]
            != SHIELD
        )
        return np.asarray(np.maximum(normals @ light, 0) / light[1] * ~shaded)
