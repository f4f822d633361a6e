"""The layout, what the campaign claims of it, and which of its objects a photo may show."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial import KDTree

from skymetrology.numeric import Array, length
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.drives import Drives
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.shared import StatedUncertainties

VIEW_MARGIN = 0.1  # radians beyond a photo's border, where a mirror may still reach into it
LEAST_DEPRESSION = 0.1  # tangent below the horizon; further off, mirrors hide one another
LEAST_REACH = 300.0  # metres, for a camera on or near the ground


@dataclass(frozen=True)
class Survey:
    field: Field
    stated_uncertainties: StatedUncertainties
    drives: Drives | None = (
        None  # of troughs that track; their elevations in `field` then mean nothing
    )

    def listed(self, objects: Array, time: float) -> Field:
        """Return these objects as they should stand at that time, in seconds since 1970."""
        return self.drives.field_at(objects, time) if self.drives else self.field.select(objects)

    def near(self, view: View) -> Array:
        """Return the objects that may lie in a picture, in rising order.

        They are those about the ground that it covers. Toward the horizon that ground ends where mirrors are seen too
        obliquely to be of use, so the cost never depends on the field's size.
        """
        border = _border_directions(view.camera) @ view.camera_to_site.T
        drops = np.maximum(view.position[2] - self.heights, 0)
        reach = max(drops.max() / LEAST_DEPRESSION, LEAST_REACH)
        level = length(border[:, :2])
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.where(border[:, 2] < 0, drops[:, None] * level / -border[:, 2], np.inf)
        if (border[:, 2] >= 0).any():  # a level ray may meet a mirror anywhere from the lens on
            distances[1] = 0.0
        ground = (np.minimum(distances, reach)[..., None] * border[:, :2] / level[:, None]).reshape(
            -1, 2
        )
        centre = (ground.min(0) + ground.max(0)) / 2
        radius = length(ground - centre).max() + self.field.mirror.radius
        return np.array(
            self._index.query_ball_point(view.position[:2] + centre, radius, return_sorted=True),
            int,
        )

    def neighbours(self, index: int, count: int) -> Array:
        """The nearest other objects."""
        nearest = self._index.query(self.field.pivots[index, :2], list(range(2, count + 2)))[1]
        return np.asarray(nearest[nearest < len(self.field)])

    @cached_property
    def _index(self) -> KDTree:
        return KDTree(self.field.pivots[:, :2])

    @cached_property
    def heights(self) -> Array:
        """The lowest and the highest that any mirror reaches."""
        up, radius = self.field.pivots[:, 2], self.field.mirror.radius
        return np.array([up.min() - radius, up.max() + radius])


@lru_cache(maxsize=8)
def _border_directions(camera: Camera) -> Array:
    """Return the corners and the sides' middles of a picture with its margin, as rays in the camera's frame."""
    steps = np.indices((3, 3)).reshape(2, -1).T
    rays = camera.rays(steps * (camera.width / 2, camera.height / 2))
    half_size = np.abs(rays[:, :2] / rays[:, 2:]).max(0) + VIEW_MARGIN
    on_border = steps[(steps != 1).any(1)] - 1
    return np.column_stack([on_border * half_size, np.ones(len(on_border))])
