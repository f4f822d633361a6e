"""Whether the photos show every long edge and gap that the design has.

An edge that the campaign puts some pixels off leaves no large residual: it is simply not found. So
a wrong dimension shows as an edge with few inliers.

An *object* is a heliostat or a trough module, whose mirror consists of *facets*. A *gap* is the
thin line between two facets. An *inlier* is a point of a border that a photo shows where the
adjusted poses put it.
"""

import numpy as np

from skymetrology.numeric import Array, by_label
from skymetrology.processor.pose.blocks import UNSLIPPED_PX
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.poses import Poses

# Facets' sides that lie nearer together than this many metres are the two sides of one gap.
WIDEST_GAP = 0.2


def edge_support(lines: Lines, poses: Poses) -> Array:
    """Return, for each object, how well the photos show the faintest of its borders along y.

    A border is a rim or a gap, together with its mirror image at −x. The figure is the number of
    inliers per sighting on the faintest border, over that on the clearest. A border that is not
    where the design puts it collects only what fits by chance. An object that was not seen has NaN.
    """
    mirror = poses.objects.mirror
    sides_x = mirror.centres[:, :1] + mirror.half_sizes[:, :1] * (-1, 1)
    # The borders are given by their distances from the mirror's middle, with one for each gap.
    distances = np.unique(np.abs(sides_x))
    borders = distances[np.diff(distances, prepend=-np.inf) > WIDEST_GAP]

    is_inlier = np.abs(lines.residuals(poses)) < UNSLIPPED_PX
    runs_along_y = lines.direction == 0
    inliers = lines[runs_along_y & is_inlier]
    border_of_sample = np.abs(np.abs(inliers.points[:, :1]) - borders).argmin(axis=1)
    # A sighting is one line in one photo.
    sightings = inliers.photos * (inliers.line.max(initial=0) + 1) + inliers.line

    inliers_per_sighting = np.zeros((len(poses.objects), len(borders)))
    for samples in by_label(inliers.objects * len(borders) + border_of_sample):
        number, border = inliers.objects[samples[0]], border_of_sample[samples[0]]
        sighting_count = len(np.unique(sightings[samples]))
        inliers_per_sighting[number, border] = len(samples) / sighting_count
    faintest = inliers_per_sighting.min(axis=1)
    clearest = inliers_per_sighting.max(axis=1)
    return np.asarray(faintest / np.where(clearest > 0, clearest, np.nan))
