"""The layout with its stated uncertainties, and which of its objects a photo may show.

The *layout* is the user's table of the *objects*, which are heliostats or trough modules.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial import KDTree

from skymetrology.numeric import Array, length
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.drives import Drives
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.shared import StatedUncertainties

# Objects are looked for about this many radians beyond a photo's border, since they may reach in.
VIEW_MARGIN = 0.1
# Objects are looked for only where the line of sight drops by at least this many metres per metre.
# Further off, they hide each other.
LEAST_DEPRESSION = 0.1
# They are looked for at least this many metres away, for a camera on or near the ground.
LEAST_REACH = 300.0


@dataclass(frozen=True)
class Survey:
    """What is known of a plant before any photo: its layout, and how well the campaign knows it."""

    field: Field
    stated_uncertainties: StatedUncertainties
    # The drives of troughs that track. With them, the elevations in `field` mean nothing.
    drives: Drives | None = None

    def listed(self, objects: Array, time: float) -> Field:
        """Return these objects as they should stand at that time, in seconds since 1970."""
        return self.drives.field_at(objects, time) if self.drives else self.field.select(objects)

    def near(self, view: View) -> Array:
        """Return the indices of the objects that may lie in a picture, in rising order.

        They are those in a circle about the ground that it covers. Toward the horizon that ground
        ends where mirrors are seen too obliquely to be of use, so the cost never depends on the
        field's size.
        """
        footprint = self._footprint(view)
        centre = (footprint.min(axis=0) + footprint.max(axis=0)) / 2
        radius = length(footprint - centre).max() + self.field.mirror.radius
        found = self._index.query_ball_point(view.position[:2] + centre, radius, return_sorted=True)
        return np.array(found, int)

    def _footprint(self, view: View) -> Array:
        """Return where the picture's border passes the mirrors' lowest and highest level.

        The points (point, 2) are metres east and north of the camera.
        """
        rays = _border_directions(view.camera) @ view.camera_to_site.T
        # The metres from the camera down to the lowest level, and to the highest.
        drops = np.maximum(view.position[2] - self.heights, 0)
        reach = max(drops.max() / LEAST_DEPRESSION, LEAST_REACH)
        level_lengths = length(rays[:, :2])
        descends = rays[:, 2] < 0
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.where(descends, drops[:, None] * level_lengths / -rays[:, 2], np.inf)
        if (rays[:, 2] >= 0).any():
            # A level or rising ray may meet a mirror anywhere from the lens on. So the points of
            # the highest level, which are the nearer ones, move to the camera.
            distances[1] = 0.0
        points = np.minimum(distances, reach)[..., None] * rays[:, :2] / level_lengths[:, None]
        return np.asarray(points.reshape(-1, 2))

    def neighbours(self, index: int, count: int) -> Array:
        """Return the indices of up to ``count`` other objects, the nearest to this one first."""
        ranks = list(range(2, count + 2))  # the nearest of all is the object itself
        _, nearest = self._index.query(self.field.pivots[index, :2], ranks)
        return np.asarray(nearest[nearest < len(self.field)])

    @cached_property
    def _index(self) -> KDTree:
        return KDTree(self.field.pivots[:, :2])

    @cached_property
    def heights(self) -> Array:
        """The lowest and the highest level that any mirror can reach, in metres in the site."""
        pivot_heights = self.field.pivots[:, 2]
        radius = self.field.mirror.radius
        return np.array([pivot_heights.min() - radius, pivot_heights.max() + radius])


@lru_cache(maxsize=8)
def _border_directions(camera: Camera) -> Array:
    """Return rays (8, 3) to the corners and the sides' middles of a picture with its margin.

    They are in the camera's frame, at depth 1.
    """
    grid = np.indices((3, 3)).reshape(2, -1).T  # 0, 1 or 2 halves of the width and of the height
    rays = camera.rays(grid * (camera.width / 2, camera.height / 2))
    half_size = np.abs(rays[:, :2] / rays[:, 2:]).max(axis=0) + VIEW_MARGIN
    from_centre = grid - 1
    on_border = from_centre[from_centre.any(axis=1)]
    return np.column_stack([on_border * half_size, np.ones(len(on_border))])
