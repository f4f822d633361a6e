"""What is known of the poses before any pixel is looked at."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.metadata import Photo
from skymetrology.files.photos import missing_metadata
from skymetrology.files.positions import recorded_position
from skymetrology.numeric import Array, length
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import camera_to_site
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.adjustment import HELD, Poses, Priors

GIMBAL_SIGMA = np.radians(3.0)
EDGE_BIAS_SIGMA = 0.3
VIEW_MARGIN = 0.1  # radians beyond a photo's border, where a mirror may still reach into it
INTRINSICS_SIGMA = (0.01, 10.0, 10.0, 0.01, 0.01)  # how far a lens drifts from its calibration; see Camera.adjusted
RTK_SIGMA = 0.05  # the error of anything worse drifts slowly, and so is shared by the photos of a flight


@dataclass(frozen=True)
class Fix:
    """A photo's recorded pose, and its position's standard deviations."""

    view: View
    sigma: Array
    photo: Photo | None = None


def check_pixels(width: int, height: int, camera: Camera) -> None:
    if (width, height) != (camera.width, camera.height):
        raise UnusablePhotoError(
            f"it is {width} × {height} px, but [camera] describes {camera.width} × {camera.height}"
        )


def check_size(photo: Photo, camera: Camera) -> None:
    """Refuse a photo whose pixels the camera's intrinsics do not describe."""
    if photo.size:  # a raw file's is known once it is decoded
        check_pixels(*photo.size, camera)
    if photo.undistorted and any(camera.distortion):
        raise UnusablePhotoError(
            "the camera has already undistorted it; give [camera] for such photos, with no distortion"
        )


def recorded_fix(photo: Photo, campaign: FlightCampaign, camera: Camera) -> Fix:
    if problems := missing_metadata(photo):
        raise UnusablePhotoError(problems[0])
    check_size(photo, camera)
    position, sigma = recorded_position(photo, campaign)
    angles = np.radians(np.array([photo.yaw_deg, photo.pitch_deg, photo.roll_deg or 0.0], float))
    return Fix(View(camera, position, camera_to_site(*angles)), sigma, photo)


@dataclass(frozen=True)
class Survey:
    """The layout, and how far the plant may differ from it."""

    field: Field
    origin_sigma: float
    pivot_sigma: float
    turn_sigma: tuple[float, float, float]  # about the object's x, y and z
    self_calibrate: bool = False

    def near(self, view: View) -> Array:
        """The objects that may lie in a photo, in rising order: those about the ground that it covers."""
        camera, heights = view.camera, self._heights - view.position[2]
        border = camera.rays(np.indices((3, 3)).reshape(2, -1).T * (camera.width / 2, camera.height / 2))
        x, y = np.abs(border[:, :2] / border[:, 2:]).max(0) + VIEW_MARGIN
        corners = np.array([(x, y, 1), (x, -y, 1), (-x, y, 1), (-x, -y, 1)]) @ view.camera_to_site.T
        if not (corners[:, 2] < 0).all():  # it shows the horizon
            return np.arange(len(self.field))
        ground = (np.minimum(heights, 0)[:, None, None] * corners[:, :2] / corners[:, 2:]).reshape(-1, 2)
        centre = (ground.min(0) + ground.max(0)) / 2
        radius = length(ground - centre).max() + self.field.mirror.radius
        return np.array(self._index.query_ball_point(view.position[:2] + centre, radius, return_sorted=True), int)

    @cached_property
    def _index(self) -> KDTree:
        return KDTree(self.field.pivots[:, :2])

    @cached_property
    def _heights(self) -> Array:
        """The lowest and the highest that any mirror reaches."""
        up, radius = self.field.pivots[:, 2], self.field.mirror.radius
        return np.array([up.min() - radius, up.max() + radius])

    def priors(self, fixes: Sequence[Fix], objects: Array) -> Priors:
        views = [fix.view for fix in fixes]
        positions, attitudes = np.array([v.position for v in views]), np.array([v.camera_to_site for v in views])
        gnss = np.array([fix.sigma for fix in fixes])
        drift = gnss.min(0) if gnss.min() > RTK_SIGMA else np.zeros(3)
        sigma = np.concatenate(
            [
                np.hstack([gnss, np.full_like(gnss, GIMBAL_SIGMA)]).ravel(),
                np.tile([self.pivot_sigma] * 3 + list(self.turn_sigma), len(objects)),
                np.hypot(self.origin_sigma, drift),
                [EDGE_BIAS_SIGMA],
                INTRINSICS_SIGMA if self.self_calibrate else [HELD] * 5,
            ]
        )
        return Priors(Poses(views[0].camera, positions, attitudes, self.field.select(objects)), np.maximum(sigma, HELD))
