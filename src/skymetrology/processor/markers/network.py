"""The photogrammetric network: the photos' poses, the points, and the rays between them.

A point is a *corner* of a coded marker (a printed ArUco square), or the centre of a *round target*
(a plain dot). The lens follows OpenCV's model. `Camera.parameters` ends in the rolling shutter's
readout time, which a network does not use.
"""

from dataclasses import dataclass, replace

import numpy as np

from skymetrology.numeric import Array, Rows, dot, length
from skymetrology.plant.camera import Camera, View, distorted
from skymetrology.plant.frames import rotated_back

# The id of a round target that belongs to no point yet.
UNMATCHED = -1
# The number of unknowns in `Network.lens`.
LENS = 10

_NUDGE = 1e-7  # the step of finite differences, on the image plane at depth 1


@dataclass(frozen=True)
class Rays(Rows):
    """Observations, each of one point in one photo."""

    photos: Array  # (ray,): the photo's number
    ids: Array  # (ray,): the point's id; a corner's is 4 × its marker's + its number
    pixels: Array  # (ray, 2): x and y
    sigmas: Array  # (ray,): pixels along each axis
    # (ray, 2, 2): for a round target, the matrix whose eigenvalues are its ellipse's squared half
    # axes in pixels. It is zero for a corner.
    ellipses: Array
    # (ray, 2): how a corner moves if its marker's edges move outward by one pixel. It is zero for a
    # round target.
    outward: Array


@dataclass(frozen=True)
class Network:
    """The camera, the photos' poses and the points, in one arbitrary frame.

    Lengths are in metres once the network is scaled. A photo that is not *placed*, and a point that
    is not *located*, has NaN for its position.
    """

    camera: Camera
    positions: Array  # (photo, 3)
    camera_to_frame: Array  # (photo, 3, 3)
    points: Array  # (id, 3)
    # The pixels by which the camera's contrast curve and sharpening move edges to their white side.
    edge_shift: float = 0.0

    @property
    def lens(self) -> Array:
        """The lens's unknowns: fx, fy, cx, cy, k1, k2, p1, p2, k3, and `edge_shift`."""
        return np.append(self.camera.parameters[:-1], self.edge_shift)

    def with_lens(self, lens: Array) -> "Network":
        """Return the network with other values for `lens`, and no rolling shutter."""
        camera = self.camera.with_parameters(np.append(lens[:-1], 0.0))
        return replace(self, camera=camera, edge_shift=float(lens[-1]))

    @property
    def placed(self) -> Array:
        """Whether each photo has a pose."""
        return np.asarray(np.isfinite(self.positions[:, 0]))

    @property
    def located(self) -> Array:
        """Whether each point has coordinates."""
        return np.asarray(np.isfinite(self.points[:, 0]))

    def holds(self, rays: Rays) -> Array:
        """Return whether each ray joins a placed photo to a located point."""
        is_matched = rays.ids != UNMATCHED
        return np.asarray(self.placed[rays.photos] & self.located[rays.ids] & is_matched)

    def only(self, rays: Rays) -> "Network":
        """Return the network without the photos and points that have none of these rays."""
        positions = np.full_like(self.positions, np.nan)
        positions[rays.photos] = self.positions[rays.photos]
        points = np.full_like(self.points, np.nan)
        points[rays.ids] = self.points[rays.ids]
        return replace(self, positions=positions, points=points)

    def moved(
        self, origin: Array | float = 0.0, axes: Array | None = None, scale: float = 1.0
    ) -> "Network":
        """Return the network in the frame with this origin and the columns of ``axes``, scaled."""
        new_to_old = np.eye(3) if axes is None else axes
        return replace(
            self,
            positions=scale * (self.positions - origin) @ new_to_old,
            camera_to_frame=new_to_old.T @ self.camera_to_frame,
            points=scale * (self.points - origin) @ new_to_old,
        )

    def in_camera(self, photos: Array, points: Array) -> Array:
        """Return points (..., 3) in the camera frames of these photos. The two broadcast."""
        return rotated_back(self.camera_to_frame[photos], points - self.positions[photos])

    def project(self, photos: Array, points: Array) -> Array:
        """Return the pixels (..., 2) of points (..., 3) in these photos; NaN behind the camera."""
        return self.camera.project(self.in_camera(photos, points))

    def residuals(self, rays: Rays) -> Array:
        """Return the reprojection errors (ray, 2): the computed pixels minus the observed ones."""
        computed = self.project(rays.photos, self.points[rays.ids]) + self.edge_shift * rays.outward
        return np.asarray(computed - rays.pixels)

    def directions(self, rays: Rays) -> Array:
        """Return the unit vectors (ray, 3) along the rays as seen, in the network's frame."""
        views = View(self.camera, self.positions[rays.photos], self.camera_to_frame[rays.photos])
        _, directions = views.rays(rays.pixels)
        return directions

    def derivatives(self, rays: Rays) -> tuple[Array, Array]:
        """Return the pixels' Jacobians by the point (ray, 2, 3) and by `lens` (ray, 2, 10)."""
        distortion = self.camera.distortion
        focal_lengths = np.array([[self.camera.fx], [self.camera.fy]])
        right, down, depth = self.in_camera(rays.photos, self.points[rays.ids]).T
        x, y = right / depth, down / depth
        uv = np.array(distorted(x, y, distortion))  # (2, ray)

        # A point moves (x, y) by (d right − x·d depth, d down − y·d depth) / depth.
        along_x = np.array(distorted(x + _NUDGE, y, distortion)) - uv
        along_y = np.array(distorted(x, y + _NUDGE, distortion)) - uv
        changes = np.array([along_x, along_y, -x * along_x - y * along_y])
        by_point_in_camera = changes * (focal_lengths / (_NUDGE * depth))
        by_point = by_point_in_camera.T @ self.camera_to_frame[rays.photos].mT

        by_lens = np.zeros((LENS, 2, len(rays)))
        for axis in (0, 1):
            by_lens[axis, axis] = uv[axis]  # the focal length
            by_lens[2 + axis, axis] = 1.0  # the principal point
        # The distortion is linear in its coefficients, so each one's effect at 1 is its derivative.
        # In `lens` they follow fx, fy, cx and cy.
        for number, (k1, k2, p1, p2, k3) in enumerate(np.eye(5), start=4):
            effect = np.array(distorted(x, y, (k1, k2, p1, p2, k3))) - (x, y)
            by_lens[number] = focal_lengths * effect
        by_lens[-1] = rays.outward.T  # the edge shift
        return by_point, by_lens.T


def crossing(origin: Array, direction: Array, other_origin: Array, other_direction: Array) -> Array:
    """Return the point halfway between two rays where they come nearest. Arrays (..., 3) broadcast.

    The directions d and e are unit vectors with the cosine c, and b leads from the first origin to
    the other. The shortest link is at right angles to both rays. So the distances s and t along
    them obey s − c·t = b·d and c·s − t = b·e.
    """
    base = other_origin - origin
    cosine = dot(direction, other_direction)
    sine_squared = np.maximum(1 - cosine**2, 1e-12)
    base_along = dot(base, direction)
    base_along_other = dot(base, other_direction)
    distance = (base_along - cosine * base_along_other) / sine_squared
    other_distance = (cosine * base_along - base_along_other) / sine_squared
    on_ray = origin + direction * distance[..., None]
    on_other_ray = other_origin + other_direction * other_distance[..., None]
    return np.asarray((on_ray + on_other_ray) / 2)


def marker_sides(corners: Array) -> Array:
    """Return the lengths (..., 4) of the sides between markers' corners (..., 4, axis)."""
    return length(corners - np.roll(corners, 1, axis=-2))
