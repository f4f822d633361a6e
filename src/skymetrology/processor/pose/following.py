"""Following a video from one keyframe to the next, by a few hundred points of that keyframe's outlines.

Between keyframes the camera moves as the drone recorded. Only its attitude, which jitters, is taken from the picture.
The luma plane is enough for that, so such a frame costs a small part of its decoding.
"""

from dataclasses import replace

import numpy as np

from skymetrology.numeric import Array, dot
from skymetrology.plant.camera import View
from skymetrology.plant.frames import rotation
from skymetrology.processor.pose.edges import WINDOW, measure_edges
from skymetrology.processor.pose.fitting import LEAST_SAMPLES, Registration
from skymetrology.processor.pose.fixes import Fix
from skymetrology.processor.pose.matching import FIT_PX, SHARP_PX

POINTS = 240  # place the picture to a few hundredths of a pixel
REACH_PX = 3  # by which a frame may lie from where the two before it suggest
LOCKED_SHARE = (
    0.4  # of the points in the picture must fit, or the outlines are lost until the next keyframe
)
ROUNDS = 4  # of reweighting
DAMPING = 1e-3  # per square pixel; keeps a turn that the points cannot show at zero


class Follower:
    """Carries one keyframe's view through the frames after it."""

    def __init__(self, keyframe: Registration, luma: Array, earlier: "Follower | None") -> None:
        lines = keyframe.lines
        sharp = np.flatnonzero(lines.sigmas <= np.median(lines.sigmas))
        lines = lines[sharp[:: len(sharp) // POINTS + 1]]
        self.keyframe = keyframe
        self.view = keyframe.view
        self._fix = keyframe.fix
        self._turn: Array = earlier._turn if earlier else np.zeros(3)  # from one frame to the next
        self._points = keyframe.field.to_site(lines.objects, lines.points)
        self._normals = lines.normals
        self._gaps = np.where(lines.is_edge, 0.0, 1.0)
        # What the keyframe itself shows is no movement: luma places an edge a little unlike colour does.
        self._biases = self._measure(luma, self.view.project(self._points))[0]

    def predict(self, fix: Fix) -> View:
        """Return the view of a later frame, if the camera has kept turning as it did."""
        position = self.view.position + fix.view.position - self._fix.view.position
        attitude = rotation(self._turn) @ self.view.camera_to_site
        return replace(
            self.view, position=position, camera_to_site=attitude, velocity=fix.view.velocity
        )

    def follow(self, luma: Array, fix: Fix) -> bool:
        """Move `view` on to this frame. Return whether the outlines were found in it."""
        view = self.predict(fix)
        pixels = view.project(self._points)
        inside = view.camera.contains(pixels, REACH_PX + WINDOW + 3)
        offsets, sigmas = self._measure(luma, pixels)
        offsets -= self._biases
        rows = self._by_turn(view)

        correction, misses = np.zeros(3), offsets
        for number in range(ROUNDS):
            scale = max(REACH_PX / 2**number, SHARP_PX)
            weights = inside / (SHARP_PX**2 + sigmas**2) / (1 + (misses / scale) ** 2) ** 2
            matrix = (rows.T * weights) @ rows + DAMPING * view.camera.fx**2 * np.eye(3)
            correction = np.linalg.solve(matrix, (weights * offsets) @ rows)
            misses = offsets - rows @ correction
        fitting = inside & (np.abs(misses) < FIT_PX / 2) & (sigmas < FIT_PX)
        if fitting.sum() < max(LEAST_SAMPLES, LOCKED_SHARE * inside.sum()):
            return False
        self.view = replace(view, camera_to_site=rotation(correction) @ view.camera_to_site)
        self._fix = fix
        self._turn = (
            self._turn + correction / 2
        )  # half, so that one frame's jitter does not throw the next
        return True

    def _measure(self, luma: Array, pixels: Array) -> tuple[Array, Array]:
        grey = np.broadcast_to(luma[..., None], (*luma.shape, 3))
        return measure_edges(grey, np.nan_to_num(pixels), self._normals, self._gaps, REACH_PX)

    def _by_turn(self, view: View) -> Array:
        """Return by how many pixels each point moves along its normal as the camera turns about the site's axes.

        With g the gradient of that place by the ray r, a turn w of the camera changes it by w·(g × r).
        """
        rays = (self._points - view.position) @ view.camera_to_site
        outward = -dot(self._normals, rays[:, :2]) / rays[:, 2]
        gradients = view.camera.fx * np.column_stack([self._normals, outward]) / rays[:, 2:]
        return np.asarray(np.cross(gradients, rays) @ view.camera_to_site.T)
