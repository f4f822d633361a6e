"""The flat white target on which a heliostat's beam is photographed.

Places on it are in metres from its middle: x to the right and y up, as the field sees it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skymetrology.numeric import Array, unit

# A mirror's centre moves as it turns, so its normal is iterated. The offset is tiny beside the
# distance to the target, and a few rounds settle it.
_AIMING_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Target:
    """A target, given by its four corners."""

    corners: Array  # (4, enu): upper left, upper right, lower left, lower right

    @property
    def middle(self) -> Array:
        """The mean of the corners, in the site frame."""
        return np.asarray(self.corners.mean(0))

    @cached_property
    def axes(self) -> Array:
        """The target's x, y and normal in the site frame, as the rows of a matrix (3, 3)."""
        # These are the right corners less the left ones, and the upper less the lower ones.
        right, up = np.array([[-1, 1, -1, 1], [1, 1, -1, -1]]) @ self.corners
        normal = unit(np.cross(right, up))
        return np.array([unit(right), np.cross(normal, unit(right)), normal])

    @property
    def normal(self) -> Array:
        """The unit vector from the target toward the field, in the site frame."""
        return np.asarray(self.axes[2])

    @property
    def outline(self) -> Array:
        """The corners (4, xy) as places on the target."""
        return np.asarray((self.corners - self.middle) @ self.axes[:2].T)

    @property
    def half_size(self) -> Array:
        """Half the width and height of the largest centred rectangle within the corners."""
        return np.asarray(np.abs(self.outline).min(0))

    def to_site(self, xy: Array) -> Array:
        """Return places (..., xy) on the target as points (..., 3) in the site frame."""
        return np.asarray(self.middle + xy @ self.axes[:2])

    def hits(self, starts: Array, ways: Array) -> Array:
        """Return the places (..., xy) at which rays meet the target's plane.

        The rays' ``starts`` and directions, ``ways``, are (..., 3) in the site frame.
        """
        starts, ways = (starts - self.middle) @ self.axes.T, ways @ self.axes.T
        return np.asarray(starts[..., :2] - starts[..., 2:] / ways[..., 2:] * ways[..., :2])


def aimed_normals(pivots: Array, offsets: Array, suns: Array, spots: Array) -> Array:
    """Return the normals (..., 3) with which heliostats send the sun to these ``spots``.

    Each mirror stands ``offsets`` (..., 1) before its pivot. ``pivots``, ``spots`` and the unit
    vectors ``suns`` are (..., 3) in the site frame.
    """
    normals = np.zeros(3)
    for _ in range(_AIMING_ROUNDS):
        normals = unit(suns + unit(spots - pivots - offsets * normals))
    return normals
