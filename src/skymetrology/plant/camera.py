"""The one camera model: a pinhole with Brown's distortion in OpenCV's convention, a rolling shutter, and motion.

`distorted` and `row_phase` take numbers or arrays alike, so `plant.projection` compiles these very functions.
"""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from skymetrology.numeric import Array, unit
from skymetrology.plant.frames import rotated, rotated_back

LED_COLOURS = {
    "red": (1.0, 0.0, 0.0),
    "green": (0.0, 1.0, 0.0),
    "blue": (0.0, 0.0, 1.0),
    "yellow": (1.0, 1.0, 0.0),
    "cyan": (0.0, 1.0, 1.0),
    "magenta": (1.0, 0.0, 1.0),
}
Distortion = tuple[float, float, float, float, float]  # k1, k2, p1, p2, k3
ROW_ROUNDS = 2  # a point's row sets its time, and its time its row; each round leaves a hundredth of the error


def distorted(x: Any, y: Any, distortion: Distortion) -> tuple[Any, Any]:
    """Where the lens puts the ray (x, y, 1), in focal lengths from the principal point."""
    k1, k2, p1, p2, k3 = distortion
    r2 = x * x + y * y
    radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
    return (
        x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
        y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y,
    )


def row_phase(row: Any, height: float) -> Any:
    """When a row is read, as a share of the readout time: −½ at the top and ½ at the bottom."""
    return np.minimum(np.maximum((row + 0.5) / height - 0.5, -1.0), 1.0)


@dataclass(frozen=True)
class Camera:
    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: Distortion = (0.0, 0.0, 0.0, 0.0, 0.0)
    readout: float = 0.0  # seconds from the top row to the bottom one

    def project(self, in_camera: Array) -> Array:
        """Pixels (..., 2) of points (..., 3). NaN behind the camera and where the distortion model folds back."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            x, y = in_camera[..., 0] / in_camera[..., 2], in_camera[..., 1] / in_camera[..., 2]
            u, v = distorted(x, y, self.distortion)
            valid = (in_camera[..., 2] > 0) & (x * x + y * y < self.fold_radius**2)
            return np.where(
                valid[..., None],
                np.stack([self.fx * u + self.cx, self.fy * v + self.cy], -1),
                np.nan,
            )

    def rays(self, pixels: Array) -> Array:
        """Unit vectors (..., 3) in the camera frame through pixels (..., 2)."""
        u, v = (pixels[..., 0] - self.cx) / self.fx, (pixels[..., 1] - self.cy) / self.fy
        radii, seen = _radial_curve(self.distortion)
        shrink = np.interp(np.hypot(u, v), seen[1:], radii[1:] / seen[1:])
        x, y = u * shrink, v * shrink
        for _ in range(
            8
        ):  # what the table and the tangential terms leave is small, and shrinks fast
            seen_u, seen_v = distorted(x, y, self.distortion)
            x, y = x + (u - seen_u) * shrink, y + (v - seen_v) * shrink
        return unit(np.stack([x, y, np.ones_like(x)], -1))

    def row_times(self, pixels: Array) -> Array:
        """Seconds (..., 1) after the middle row at which pixels (..., 2) are read."""
        return np.asarray(self.readout * row_phase(pixels[..., 1:], self.height))

    def contains(self, pixels: Array, margin: float = 0.0) -> Array:
        """Whether pixels lie in the picture, at least ``margin`` from its border. False for NaN."""
        last = np.array([self.width - 1, self.height - 1])
        return np.asarray(((pixels >= margin) & (pixels <= last - margin)).all(-1))

    @property
    def parameters(self) -> Array:
        """In the order of `PARAMETERS`."""
        return np.array([self.fx, self.fy, self.cx, self.cy, *self.distortion, self.readout])

    def with_parameters(self, parameters: Array) -> "Camera":
        fx, fy, cx, cy, k1, k2, p1, p2, k3, readout = parameters.tolist()
        return Camera(self.width, self.height, fx, fy, cx, cy, (k1, k2, p1, p2, k3), readout)

    @property
    def fold_radius(self) -> float:
        return float(_radial_curve(self.distortion)[0][-1])


PARAMETERS = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3", "readout")


@lru_cache(maxsize=32)
def _radial_curve(distortion: Distortion) -> tuple[Array, Array]:
    """Ideal and distorted radii, as far as the one rises with the other."""
    k1, k2, _, _, k3 = distortion
    radii = np.linspace(0, 4, 4001)
    seen = distorted(radii, 0.0, (k1, k2, 0.0, 0.0, k3))[0]
    end = int(np.argmax(np.append(np.diff(seen) <= 0, True))) + 1
    return radii[:end], seen[:end]


@dataclass(frozen=True)
class View:
    """A camera in the site, at the time of its middle row. It moves and turns evenly while its rows are read."""

    camera: Camera
    position: Array
    camera_to_site: Array
    velocity: Array = field(default_factory=partial(np.zeros, 3))
    spin: Array = field(
        default_factory=partial(np.zeros, 3)
    )  # radians per second about the site's axes

    @property
    def is_skewed(self) -> bool:
        """Whether its rows have different poses."""
        return bool(self.camera.readout and (self.velocity.any() or self.spin.any()))

    def project(self, points: Array) -> Array:
        """Pixels (..., 2) of site points (..., 3)."""
        offsets = points - self.position
        pixels = self.camera.project(rotated_back(self.camera_to_site, offsets))
        for _ in range(ROW_ROUNDS * self.is_skewed):
            drift = self.camera.row_times(pixels) * (self.velocity + np.cross(self.spin, offsets))
            pixels = self.camera.project(rotated_back(self.camera_to_site, offsets - drift))
        return pixels

    def rays(self, pixels: Array) -> tuple[Array, Array]:
        """The inverse of `project`: where the lens was for each pixel (..., 2), and its unit direction, in the site.

        The view's arrays may hold one pose for each pixel.
        """
        times, directions = (
            self.camera.row_times(pixels),
            rotated(self.camera_to_site, self.camera.rays(pixels)),
        )
        return self.position + times * self.velocity, unit(
            directions + times * np.cross(self.spin, directions)
        )
