"""Photos, points and the rays between them."""

from dataclasses import dataclass, replace

import numpy as np

from skymetrology.numeric import Array, Rows, dot, length
from skymetrology.plant.camera import Camera, View, distorted
from skymetrology.plant.frames import rotated_back

UNMATCHED = -1  # the id of a round target that belongs to no point yet
LENS = 10  # unknowns; see `Network.lens`


@dataclass(frozen=True)
class Rays(Rows):
    """Each is one point as one photo shows it."""

    photos: Array
    ids: Array
    pixels: Array
    sigmas: Array  # pixels
    ellipses: Array  # (ray, 2, 2): of a round target, with its squared half axes as eigenvalues; zero for a corner
    outward: Array  # (ray, 2): how a corner moves if its marker's edges move out by a pixel; zero for a round target


@dataclass(frozen=True)
class Network:
    """A photo that is not placed and a point that is not located are NaN."""

    camera: Camera
    positions: Array  # (photo, 3)
    camera_to_frame: Array  # (photo, 3, 3)
    points: Array  # (id, 3)
    edge_shift: float = (
        0.0  # pixels toward the white side, by the camera's contrast curve and sharpening
    )

    @property
    def lens(self) -> Array:
        """`Camera.parameters`, with the edges' shift in place of the readout time."""
        return np.append(self.camera.parameters[:-1], self.edge_shift)

    def with_lens(self, lens: Array) -> "Network":
        return replace(
            self,
            camera=self.camera.with_parameters(np.append(lens[:-1], 0.0)),
            edge_shift=float(lens[-1]),
        )

    @property
    def placed(self) -> Array:
        return np.asarray(np.isfinite(self.positions[:, 0]))

    @property
    def located(self) -> Array:
        return np.asarray(np.isfinite(self.points[:, 0]))

    def holds(self, rays: Rays) -> Array:
        """Which rays join a placed photo to a located point."""
        return np.asarray(
            self.placed[rays.photos] & self.located[rays.ids] & (rays.ids != UNMATCHED)
        )

    def only(self, rays: Rays) -> "Network":
        """Without the photos and points that have none of these rays."""
        positions, points = np.full_like(self.positions, np.nan), np.full_like(self.points, np.nan)
        positions[rays.photos], points[rays.ids] = (
            self.positions[rays.photos],
            self.points[rays.ids],
        )
        return replace(self, positions=positions, points=points)

    def moved(
        self, origin: Array | float = 0.0, axes: Array | None = None, scale: float = 1.0
    ) -> "Network":
        """In the frame that has this origin and the columns of ``axes``."""
        turn = np.eye(3) if axes is None else axes
        positions, points = (
            scale * (places - origin) @ turn for places in (self.positions, self.points)
        )
        return replace(
            self, positions=positions, camera_to_frame=turn.T @ self.camera_to_frame, points=points
        )

    def in_camera(self, photos: Array, points: Array) -> Array:
        return rotated_back(self.camera_to_frame[photos], points - self.positions[photos])

    def project(self, photos: Array, points: Array) -> Array:
        return self.camera.project(self.in_camera(photos, points))

    def misses(self, rays: Rays) -> Array:
        """Pixels (ray, 2), as computed less as seen."""
        computed = self.project(rays.photos, self.points[rays.ids]) + self.edge_shift * rays.outward
        return np.asarray(computed - rays.pixels)

    def directions(self, rays: Rays) -> Array:
        return View(
            self.camera, self.positions[rays.photos], self.camera_to_frame[rays.photos]
        ).rays(rays.pixels)[1]

    def derivatives(self, rays: Rays) -> tuple[Array, Array]:
        """Of the pixels: by the point (ray, 2, 3), and by the lens (ray, 2, `LENS`)."""
        camera, seen = self.camera, self.in_camera(rays.photos, self.points[rays.ids])
        x, y, focal, nudge = (
            *(seen[:, :2].T / seen[:, 2]),
            np.array([[camera.fx], [camera.fy]]),
            1e-7,
        )
        at = np.array(distorted(x, y, camera.distortion))
        by_x, by_y = (
            np.array(distorted(*xy, camera.distortion)) - at
            for xy in ((x + nudge, y), (x, y + nudge))
        )
        by_seen = np.array([by_x, by_y, -x * by_x - y * by_y]) * (focal / (nudge * seen[:, 2]))
        by_lens = np.zeros((LENS, 2, len(rays)))
        by_lens[[0, 1], [0, 1]], by_lens[[2, 3], [0, 1]], by_lens[-1] = at, 1.0, rays.outward.T
        for n, (k1, k2, p1, p2, k3) in enumerate(
            np.eye(5), 4
        ):  # the distortion is linear in its coefficients
            by_lens[n] = focal * (np.array(distorted(x, y, (k1, k2, p1, p2, k3))) - (x, y))
        return by_seen.T @ self.camera_to_frame[rays.photos].mT, by_lens.T


def crossing(origin: Array, direction: Array, other_origin: Array, other_direction: Array) -> Array:
    """The point half way between two rays where they come nearest. The directions are unit vectors."""
    base, cosine = other_origin - origin, dot(direction, other_direction)
    along, other_along, sine2 = (
        dot(base, direction),
        dot(base, other_direction),
        np.maximum(1 - cosine**2, 1e-12),
    )
    near = origin + direction * ((along - cosine * other_along) / sine2)[..., None]
    far = other_origin + other_direction * ((cosine * along - other_along) / sine2)[..., None]
    return np.asarray((near + far) / 2)


def marker_sides(corners: Array) -> Array:
    """The lengths (..., 4) between corners (..., 4, axis)."""
    return length(corners - np.roll(corners, 1, -2))
