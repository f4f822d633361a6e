"""A pinhole camera with Brown distortion, in OpenCV's convention."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from skymetrology.numeric import Array, unit
from skymetrology.plant.frames import turned_back

LED_COLOURS = {
    "red": (1.0, 0.0, 0.0),
    "green": (0.0, 1.0, 0.0),
    "blue": (0.0, 0.0, 1.0),
    "yellow": (1.0, 1.0, 0.0),
    "cyan": (0.0, 1.0, 1.0),
    "magenta": (1.0, 0.0, 1.0),
}


@dataclass(frozen=True)
class Camera:
    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, float, float, float, float] = (0.0, 0.0, 0.0, 0.0, 0.0)

    def project(self, in_camera: Array) -> Array:
        """Pixels (..., 2) of points (..., 3). NaN behind the camera and where the distortion model folds back."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            x, y = in_camera[..., 0] / in_camera[..., 2], in_camera[..., 1] / in_camera[..., 2]
            u, v = self._distort(x, y)
            valid = (in_camera[..., 2] > 0) & (x * x + y * y < self.fold_radius**2)
            return np.where(valid[..., None], np.stack([self.fx * u + self.cx, self.fy * v + self.cy], -1), np.nan)

    def rays(self, pixels: Array) -> Array:
        """Unit vectors (..., 3) in the camera frame through pixels (..., 2)."""
        u, v = (pixels[..., 0] - self.cx) / self.fx, (pixels[..., 1] - self.cy) / self.fy
        radii, distorted = _radial_curve(self.distortion)
        shrink = np.interp(np.hypot(u, v), distorted[1:], radii[1:] / distorted[1:])
        x, y = u * shrink, v * shrink
        for _ in range(8):  # what the table and the tangential terms leave is small, and shrinks fast
            seen_u, seen_v = self._distort(x, y)
            x, y = x + (u - seen_u) * shrink, y + (v - seen_v) * shrink
        return unit(np.stack([x, y, np.ones_like(x)], -1))

    def contains(self, pixels: Array, margin: float = 0.0) -> Array:
        """Whether pixels lie in the picture, at least ``margin`` from its border. False for NaN."""
        last = np.array([self.width - 1, self.height - 1])
        return np.asarray(((pixels >= margin) & (pixels <= last - margin)).all(-1))

    def adjusted(self, change: Array) -> "Camera":
        """This camera with a relative change of focal length, and changes of cx, cy, k1 and k2."""
        scale, cx, cy, dk1, dk2 = map(float, change)
        k1, k2, p1, p2, k3 = self.distortion
        return replace(
            self,
            fx=self.fx * (1 + scale),
            fy=self.fy * (1 + scale),
            cx=self.cx + cx,
            cy=self.cy + cy,
            distortion=(k1 + dk1, k2 + dk2, p1, p2, k3),
        )

    def _distort(self, x: Array, y: Array) -> tuple[Array, Array]:
        k1, k2, p1, p2, k3 = self.distortion
        r2 = x * x + y * y
        radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        return x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x), y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y

    @property
    def fold_radius(self) -> float:
        return float(_radial_curve(self.distortion)[0][-1])


@lru_cache(maxsize=32)
def _radial_curve(distortion: tuple[float, ...]) -> tuple[Array, Array]:
    """Ideal and distorted radii, as far as the one rises with the other."""
    k1, k2, _, _, k3 = distortion
    r = np.linspace(0, 4, 4001)
    distorted = r * (1 + r**2 * (k1 + r**2 * (k2 + r**2 * k3)))
    end = int(np.argmax(np.append(np.diff(distorted) <= 0, True))) + 1
    return r[:end], distorted[:end]


@dataclass(frozen=True)
class View:
    """A camera at a place in the site."""

    camera: Camera
    position: Array
    camera_to_site: Array

    def project(self, points: Array) -> Array:
        """Pixels (..., 2) of site points (..., 3)."""
        return self.camera.project(turned_back(self.camera_to_site, points - self.position))
