"""The camera model: a pinhole with lens distortion, a rolling shutter, and motion.

The conventions are OpenCV's. The camera frame has x to the right, y down and z forward, the centre
of the top left pixel is (0, 0), and the distortion is Brown's. A rolling shutter reads the rows one
after another, so each row of a moving camera has a slightly different pose.

`distorted` and `row_phase` take numbers and arrays alike, so that `plant.projection` can compile
these very functions.
"""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from skymetrology.numeric import Array, unit
from skymetrology.plant.frames import rotated, rotated_back

# The red, green and blue of each colour that an LED beside the camera may have.
LED_COLOURS = {
    "red": (1.0, 0.0, 0.0),
    "green": (0.0, 1.0, 0.0),
    "blue": (0.0, 0.0, 1.0),
    "yellow": (1.0, 1.0, 0.0),
    "cyan": (0.0, 1.0, 1.0),
    "magenta": (1.0, 0.0, 1.0),
}
Distortion = tuple[float, float, float, float, float]  # k1, k2, p1, p2, k3
# The order of `Camera.parameters`.
PARAMETERS = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3", "readout")
# With a rolling shutter, a point's row sets the time at which it is read, and the pose at that time
# sets its row. So the two are iterated so many times. Each round leaves 1 % of the error.
ROW_ROUNDS = 2
# `Camera.rays` undoes the distortion by the table of `_radial_curve`, and then by so many rounds of
# iteration. The error that the table leaves is small, and shrinks fast.
_UNDISTORTION_ROUNDS = 8
# The radial table reaches this tangent from the axis (76°), in steps of 0.001.
_WIDEST_TANGENT = 4
_TABLE_LENGTH = 4001


def distorted(x: Any, y: Any, distortion: Distortion) -> tuple[Any, Any]:
    """Return where the lens puts the ray (x, y, 1), in focal lengths from the principal point."""
    k1, k2, p1, p2, k3 = distortion
    r2 = x * x + y * y
    radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
    return (
        x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
        y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y,
    )


def row_phase(row: Any, height: float) -> Any:
    """Return when a row is read, as a share of the readout time after the middle row.

    It is −½ at the top and ½ at the bottom, and stays within ±1 far outside the picture.
    """
    return np.minimum(np.maximum((row + 0.5) / height - 0.5, -1.0), 1.0)


@dataclass(frozen=True)
class Camera:
    """The intrinsics of a camera: its picture's size, its lens and its shutter."""

    width: int  # pixels
    height: int  # pixels
    fx: float  # the focal length, in pixels along x
    fy: float  # the focal length, in pixels along y
    cx: float  # the principal point's column
    cy: float  # the principal point's row
    distortion: Distortion = (0.0, 0.0, 0.0, 0.0, 0.0)
    readout: float = 0.0  # seconds from the top row to the bottom one

    def project(self, in_camera: Array) -> Array:
        """Return the pixels (..., 2) of points (..., 3) in the camera frame.

        They are NaN behind the camera, and beyond the `fold_radius`.
        """
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            depth = in_camera[..., 2]
            x, y = in_camera[..., 0] / depth, in_camera[..., 1] / depth
            u, v = distorted(x, y, self.distortion)
            pixels = np.stack([self.fx * u + self.cx, self.fy * v + self.cy], -1)
            is_valid = (depth > 0) & (x * x + y * y < self.fold_radius**2)
            return np.where(is_valid[..., None], pixels, np.nan)

    def rays(self, pixels: Array) -> Array:
        """Return unit vectors (..., 3) in the camera frame through the pixels (..., 2).

        The distortion has no closed inverse. A table undoes its radial part, and an iteration
        removes the rest.
        """
        u = (pixels[..., 0] - self.cx) / self.fx
        v = (pixels[..., 1] - self.cy) / self.fy
        ideal_radii, distorted_radii = _radial_curve(self.distortion)
        scale = np.interp(
            np.hypot(u, v), distorted_radii[1:], ideal_radii[1:] / distorted_radii[1:]
        )
        x, y = u * scale, v * scale
        for _ in range(_UNDISTORTION_ROUNDS):
            trial_u, trial_v = distorted(x, y, self.distortion)
            x = x + (u - trial_u) * scale
            y = y + (v - trial_v) * scale
        return unit(np.stack([x, y, np.ones_like(x)], -1))

    def row_times(self, pixels: Array) -> Array:
        """Return the seconds (..., 1) after the middle row at which pixels (..., 2) are read."""
        return np.asarray(self.readout * row_phase(pixels[..., 1:], self.height))

    def contains(self, pixels: Array, margin: float = 0.0) -> Array:
        """Return whether pixels lie at least ``margin`` inside the picture. NaN does not."""
        last = np.array([self.width - 1, self.height - 1])
        return np.asarray(((pixels >= margin) & (pixels <= last - margin)).all(-1))

    @property
    def parameters(self) -> Array:
        """The intrinsics that a calibration may change, in the order of `PARAMETERS`."""
        return np.array([self.fx, self.fy, self.cx, self.cy, *self.distortion, self.readout])

    def with_parameters(self, parameters: Array) -> "Camera":
        """Return a camera of this size with other intrinsics, in the order of `PARAMETERS`."""
        fx, fy, cx, cy, k1, k2, p1, p2, k3, readout = parameters.tolist()
        distortion = (k1, k2, p1, p2, k3)
        return Camera(
            self.width,
            self.height,
            fx=fx,
            fy=fy,
            cx=cx,
            cy=cy,
            distortion=distortion,
            readout=readout,
        )

    @property
    def fold_radius(self) -> float:
        """The tangent from the optical axis up to which the distortion model holds.

        Further out its polynomial turns back, and would put points from far outside into the
        picture.
        """
        ideal_radii, _ = _radial_curve(self.distortion)
        return float(ideal_radii[-1])


@lru_cache(maxsize=32)
def _radial_curve(distortion: Distortion) -> tuple[Array, Array]:
    """Return ideal radii and their distorted radii, as far out as the latter keep rising."""
    k1, k2, _, _, k3 = distortion
    ideal_radii = np.linspace(0, _WIDEST_TANGENT, _TABLE_LENGTH)
    distorted_radii, _ = distorted(ideal_radii, 0.0, (k1, k2, 0.0, 0.0, k3))
    is_last = np.append(np.diff(distorted_radii) <= 0, True)
    end = int(np.argmax(is_last)) + 1
    return ideal_radii[:end], distorted_radii[:end]


@dataclass(frozen=True)
class View:
    """A camera with its pose in the site frame, at the time of its middle row.

    It moves and turns evenly while its rows are read.
    """

    camera: Camera
    position: Array  # (3,): of the lens, in metres
    camera_to_site: Array  # (3, 3)
    velocity: Array = field(default_factory=partial(np.zeros, 3))  # metres per second
    spin: Array = field(default_factory=partial(np.zeros, 3))  # rad/s about the site's axes

    @property
    def is_skewed(self) -> bool:
        """Whether the picture's rows have different poses: a rolling shutter in motion."""
        return bool(self.camera.readout and (self.velocity.any() or self.spin.any()))

    def project(self, points: Array) -> Array:
        """Return the pixels (..., 2) of points (..., 3) in the site, as `Camera.project`."""
        offsets = points - self.position
        pixels = self.camera.project(rotated_back(self.camera_to_site, offsets))
        if not self.is_skewed:
            return pixels
        for _ in range(ROW_ROUNDS):
            drift = self.camera.row_times(pixels) * (self.velocity + np.cross(self.spin, offsets))
            pixels = self.camera.project(rotated_back(self.camera_to_site, offsets - drift))
        return pixels

    def rays(self, pixels: Array) -> tuple[Array, Array]:
        """Return the origins and unit directions (..., 3) of the rays through pixels (..., 2).

        Both are in the site frame, and an origin is where the lens was when that row was read. This
        inverts `project`. The view's arrays may hold one pose for each pixel.
        """
        times = self.camera.row_times(pixels)
        directions = rotated(self.camera_to_site, self.camera.rays(pixels))
        origins = self.position + times * self.velocity
        return origins, unit(directions + times * np.cross(self.spin, directions))
