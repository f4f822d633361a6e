"""Whether the photos show every edge of the design. One that is typed some pixels off is simply not found."""

import numpy as np

from skymetrology.numeric import Array, by_label
from skymetrology.processor.pose.blocks import UNSLIPPED_PX
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.poses import Poses

WIDEST_GAP = 0.2  # metres; edges that lie nearer are the two sides of one gap


def edge_support(lines: Lines, poses: Poses) -> Array:
    """Return, for each object, how well the photos show the faintest of its rims and gaps that run along y.

    The figure is the number of samples that fit that edge in a photo, over the number on the clearest edge. An edge
    that is not where the design puts it collects only what fits by chance. It is NaN for an object that was not seen.
    """
    mirror = poses.objects.mirror
    sides = np.unique(np.abs(mirror.centres[:, :1] + mirror.half_sizes[:, :1] * (-1, 1)))
    edges = sides[np.diff(sides, prepend=-np.inf) > WIDEST_GAP]
    fitting = lines[(lines.line % 2 == 0) & (np.abs(lines.residuals(poses)) < UNSLIPPED_PX)]
    nearest_edge = np.abs(np.abs(fitting.points[:, :1]) - edges).argmin(1)
    sightings = fitting.photos * (fitting.line.max(initial=0) + 1) + fitting.line

    per_sighting = np.zeros((len(poses.objects), len(edges)))
    for samples in by_label(fitting.objects * len(edges) + nearest_edge):
        first = samples[0]
        per_sighting[fitting.objects[first], nearest_edge[first]] = len(samples) / len(
            np.unique(sightings[samples])
        )
    clearest = per_sighting.max(1)
    return np.asarray(per_sighting.min(1) / np.where(clearest > 0, clearest, np.nan))
