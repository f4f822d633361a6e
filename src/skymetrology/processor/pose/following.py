"""Following a video from one keyframe to the next, by a few hundred points of its outlines.

A keyframe is a frame whose outlines were fitted in full. Between keyframes the camera moves as the
drone recorded. Only its attitude, which jitters, is taken from the picture. The luma plane is
enough for that, so such a frame costs a small part of its decoding.

*Luma* is the video's plane of brightness, without the colour. A *fix* is a frame's pose as the
drone recorded it.
"""

from dataclasses import replace

import numpy as np

from skymetrology.numeric import Array, dot
from skymetrology.plant.camera import View
from skymetrology.plant.frames import rotation
from skymetrology.processor.pose.edges import measure_edges
from skymetrology.processor.pose.fitting import BORDER_PX, LEAST_SAMPLES, Registration
from skymetrology.processor.pose.fixes import Fix
from skymetrology.processor.pose.matching import FIT_PX, SHARP_PX

# At most this many points are followed. They place the picture to a few hundredths of a pixel.
POINTS = 240
# A frame may lie this many pixels from where the two before it suggest.
REACH_PX = 3
# Below this inlier ratio among the points in the picture, the outlines count as lost.
LOCKED_SHARE = 0.4
# The rounds of reweighting. Each halves the residual from which a point loses weight.
ROUNDS = 4
# A weak prior, per square pixel, which keeps at zero a turn that the points cannot show.
DAMPING = 1e-3


class Follower:
    """Carries one keyframe's view through the frames after it. `view` is that of the latest."""

    def __init__(self, keyframe: Registration, luma: Array, earlier: "Follower | None") -> None:
        """Start at a keyframe with this luma plane, turning as fast as the ``earlier`` one did."""
        lines = keyframe.lines
        sharper_half = np.flatnonzero(lines.sigmas <= np.median(lines.sigmas))
        lines = lines[sharper_half[:: len(sharper_half) // POINTS + 1]]
        self.keyframe = keyframe
        self.view = keyframe.view
        self._fix = keyframe.fix
        self._turn_per_frame: Array = earlier._turn_per_frame if earlier else np.zeros(3)
        self._points = keyframe.field.to_site(lines.objects, lines.points)
        self._normals = lines.normals
        self._gap_px = np.where(lines.is_edge, 0.0, 1.0)  # every gap counts as a narrow one
        # Luma places an edge a little unlike colour does. So the offsets that the keyframe itself
        # shows are no movement, and are taken off in every frame.
        self._biases, _ = self._measure(luma, self.view.project(self._points))

    def predict(self, fix: Fix) -> View:
        """Return the next frame's view from its fix, if the camera has kept turning as it did."""
        return replace(
            self.view,
            position=self.view.position + fix.view.position - self._fix.view.position,
            camera_to_site=rotation(self._turn_per_frame) @ self.view.camera_to_site,
            velocity=fix.view.velocity,
        )

    def follow(self, luma: Array, fix: Fix) -> bool:
        """Move `view` on to this frame if its outlines are found. Return whether they were."""
        view = self.predict(fix)
        pixels = view.project(self._points)
        margin = REACH_PX + self.keyframe.edge_scale.window_px + BORDER_PX
        is_inside = view.camera.contains(pixels, margin)
        offsets, sigmas = self._measure(luma, pixels)
        offsets -= self._biases
        weights = np.where(is_inside, 1 / (SHARP_PX**2 + sigmas**2), 0.0)
        correction, residuals = self._fit_turn(view, offsets, weights)

        is_inlier = is_inside & (np.abs(residuals) < FIT_PX / 2) & (sigmas < FIT_PX)
        if is_inlier.sum() < max(LEAST_SAMPLES, LOCKED_SHARE * is_inside.sum()):
            return False
        self.view = replace(view, camera_to_site=rotation(correction) @ view.camera_to_site)
        self._fix = fix
        # Only half goes into the rate, so that one frame's jitter does not throw the next off.
        self._turn_per_frame = self._turn_per_frame + correction / 2
        return True

    def _measure(self, luma: Array, pixels: Array) -> tuple[Array, Array]:
        """Return the offsets of the edges from these pixels along their normals, and the sigmas."""
        grey = np.broadcast_to(luma[..., None], (*luma.shape, 3))
        return measure_edges(
            grey,
            self.keyframe.edge_scale,
            np.nan_to_num(pixels),
            self._normals,
            gap_px=self._gap_px,
            reach=REACH_PX,
        )

    def _fit_turn(self, view: View, offsets: Array, weights: Array) -> tuple[Array, Array]:
        """Return the camera's turn that best explains the offsets, and the residuals in pixels.

        The turn is a rotation vector in the site's axes. It is fitted by least squares, reweighted
        after Geman and McClure so that wrong edges drop out.
        """
        jacobian = self._jacobian_by_turn(view)
        damping = DAMPING * view.camera.fx**2 * np.eye(3)
        residuals = offsets
        for number in range(ROUNDS):
            scale = max(REACH_PX / 2**number, SHARP_PX)
            robust_weights = weights / (1 + (residuals / scale) ** 2) ** 2
            matrix = (jacobian.T * robust_weights) @ jacobian + damping
            turn = np.linalg.solve(matrix, (robust_weights * offsets) @ jacobian)
            residuals = offsets - jacobian @ turn
        return turn, residuals

    def _jacobian_by_turn(self, view: View) -> Array:
        """Return how far each point moves along its normal as the camera turns, as (point, 3).

        The values are pixels per radian about each of the site's axes.

        A pinhole puts the ray r at f·(nₓ·rₓ + n_y·r_y) / r_z along the normal n. With g the
        gradient of that by r, a turn w of the camera changes it by w·(g × r).
        """
        rays = (self._points - view.position) @ view.camera_to_site
        by_depth = -dot(self._normals, rays[:, :2]) / rays[:, 2]
        gradients = view.camera.fx * np.column_stack([self._normals, by_depth]) / rays[:, 2:]
        return np.asarray(np.cross(gradients, rays) @ view.camera_to_site.T)
