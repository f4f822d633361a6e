"""Finding kinks: jumps of the slope inside what the design lists as one facet.

Many kinks mean that the heliostats have more facets than the campaign says.

A reflex is the image in a mirror of one of the LEDs beside the camera. Each one gives the slope at
one place. The inliers are the reflexes that agree on their facet's shape. A vote is one reflex's
answer to whether its facet has a kink.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from skymetrology.numeric import Array, length, rms
from skymetrology.processor.heliostat.led_pattern import SAME_SPOT
from skymetrology.processor.heliostat.samples import CONSENSUS, FAR_OFF, OUTLIER, Facet, Samples
from skymetrology.processor.pose.poses import Poses

# Within so many metres of a facet's edge the glass may roll off, and a reflex may be its
# neighbour's. Reflexes there have no vote.
RIM = 0.1


def kink_votes(samples: Samples, poses: Poses, facets: Sequence[Facet]) -> Array:
    """Return, for each true reflex on these facets, whether its slope is far from the inliers'.

    A reflex counts as true, inlier or not, if another LED confirms its slope.
    """
    if not facets:
        return np.zeros(0, bool)
    mirror = poses.objects.mirror
    xy, numbers, slopes = samples.on_mirror(poses)
    means = np.full((len(poses.objects), len(mirror), 2), np.nan)
    limits = np.full(means.shape[:2], np.nan)
    for facet in facets:
        inlier_slopes = slopes[facet.samples]
        mean = inlier_slopes.mean(0)
        means[facet.heliostat, facet.number] = mean
        limits[facet.heliostat, facet.number] = max(FAR_OFF, OUTLIER * rms(inlier_slopes - mean))
    deviations = length(slopes - means[samples.objects, numbers])
    is_inside_rim = mirror.inset(xy, numbers) > RIM
    has_vote = np.isfinite(deviations) & is_inside_rim & _is_confirmed(samples, xy, slopes)
    return np.asarray(deviations > limits[samples.objects, numbers])[has_vote]


def _is_confirmed(samples: Samples, xy: Array, slopes: Array) -> Array:
    """Return whether another LED gives the same slope nearby, as it would not for a stray spot."""
    # Scaled so that a confirming sample lies within 1, and other heliostats lie beyond that.
    features = np.column_stack([xy / SAME_SPOT, slopes / CONSENSUS, 2 * samples.objects])
    is_confirmed = np.zeros(len(samples), bool)
    for led in np.unique(samples.leds):
        of_led = samples.leds == led
        distances, _ = KDTree(features[~of_led]).query(features[of_led])
        is_confirmed[of_led] = distances < 1
    return is_confirmed
