"""Finding facets that are really several: the slope then jumps where the design has no gap."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from skymetrology.numeric import Array, length, rms
from skymetrology.processor.heliostat.led_pattern import SAME_SPOT
from skymetrology.processor.heliostat.samples import CONSENSUS, FAR_OFF, OUTLIER, Facet, Samples
from skymetrology.processor.pose.poses import Poses

RIM = 0.1  # metres from a facet's edge, within which the glass may roll off and a reflex may be its neighbour's


def kink_votes(samples: Samples, poses: Poses, facets: Sequence[Facet]) -> Array:
    """Return, for each true reflex on these facets, whether its slope is far from those that were accepted there."""
    if not facets:
        return np.zeros(0, bool)
    mirror = poses.objects.mirror
    xy, numbers, slopes = samples.on_mirror(poses)
    means = np.full((len(poses.objects), len(mirror), 2), np.nan)
    limits = np.full(means.shape[:2], np.nan)
    for facet in facets:
        kept = slopes[facet.samples]
        place = (facet.heliostat, facet.number)
        means[place] = kept.mean(0)
        limits[place] = max(FAR_OFF, OUTLIER * rms(kept - kept.mean(0)))
    deviations = length(slopes - means[samples.objects, numbers])
    votes = (
        np.isfinite(deviations)
        & (mirror.inset(xy, numbers) > RIM)
        & _is_confirmed(samples, xy, slopes)
    )
    return np.asarray(deviations > limits[samples.objects, numbers])[votes]


def _is_confirmed(samples: Samples, xy: Array, slopes: Array) -> Array:
    """Return whether another LED gives the same slope nearby, which a stray spot has no reason to."""
    features = np.column_stack([xy / SAME_SPOT, slopes / CONSENSUS, 2 * samples.objects])
    is_confirmed = np.zeros(len(samples), bool)
    for led in np.unique(samples.leds):
        of_led = samples.leds == led
        is_confirmed[of_led] = KDTree(features[~of_led]).query(features[of_led])[0] < 1
    return is_confirmed
