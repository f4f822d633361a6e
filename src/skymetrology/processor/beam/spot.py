"""One beam on a rectified target: the daylight taken off, and then its moments."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from skymetrology.errors import UnusablePhotoError
from skymetrology.numeric import Array, length, robust_spread

WIDEST_MARK = 0.06  # of the target's longer side
MARK_DEPTH = 0.08  # by which a mark is darker than the paint about it
SMOOTHING = 0.012  # of that side; it evens out seams and wrinkles
CORE = 0.3  # of a beam's peak: beams that part above this level are two
RIM = 0.08  # of the peak: where a beam ends, but for its faint skirt
SKIRT = 0.04  # of that side
LEAST_CONTRAST = 6.0  # of a peak, in standard deviations of what the daylight's surface leaves
SECOND_BEAM = 0.05  # of the first's light, from which another counts as one
LOCAL = (
    0.04  # of that side: the reach over which a shadow beside a beam tells of the daylight under it
)
FAINTEST = 0.03  # of the daylight, that a peak must add
LEAST_FREE = 0.1  # of the target must show daylight alone
ROUNDS = 3
NO_BEAM = "no beam stands out on the target"


@dataclass(frozen=True)
class Spot:
    """In the target's own metres."""

    centroid: Array
    sigma: float  # of the centroid per axis, from how much it depends on the daylight's model and the beam's border
    covariance: Array
    radius_90: float
    beam: Array  # (row, column), with 1 at its peak
    edge_level: float  # of the peak, at the target's edge
    second_beam: float  # the next beam's light over this one's


def measure_spot(light: Array, xy: Array, background: Array | None) -> Spot:
    """``light`` and ``background`` (row, column) lie at ``xy``. The background may have another exposure."""
    light, size = _without_marks(light), max(light.shape)
    terms = _terms(xy, 2)
    if background is not None:
        terms = _terms(xy, 1) * _without_marks(background)[..., None]
    free = np.ones(light.shape, bool)
    for _ in range(ROUNDS):
        beam = light - _daylight(light, terms, free)
        smooth = ndimage.gaussian_filter(beam, SMOOTHING * size)
        own, others, second = _parted(smooth, xy)
        free = ~_widened(own | others, SKIRT * size)
        if smooth[own].max() < FAINTEST * np.median(light):
            raise UnusablePhotoError(NO_BEAM)
        if free.mean() < LEAST_FREE:
            raise UnusablePhotoError(
                "light covers the whole target, so the daylight cannot be told from the beam"
            )
    smoothly, beam = beam, beam - _nearby(beam, free, LOCAL * size)
    peak, region = float(smooth[own].max()), _widened(own, SKIRT * size) & ~others
    if peak < LEAST_CONTRAST * robust_spread(smooth[free]):
        raise UnusablePhotoError(NO_BEAM)

    weights = beam * region / (beam * region).sum()
    centroid = np.tensordot(weights, xy, 2)
    offsets = (xy - centroid).reshape(-1, 2)
    rivals = np.array(
        [np.tensordot(one / one.sum(), xy, 2) for one in (beam * own, smoothly * region)]
    )
    order = np.argsort(length(offsets))
    return Spot(
        centroid=centroid,
        sigma=float(np.sqrt(((rivals - centroid) ** 2).sum() / 2)),
        covariance=(offsets.T * weights.ravel()) @ offsets,
        radius_90=float(length(offsets[order[(weights.ravel()[order].cumsum() >= 0.9).argmax()]])),
        beam=beam / peak,
        edge_level=float((smooth * (own & ~ndimage.binary_erosion(np.ones_like(own)))).max())
        / peak,
        second_beam=second * (second > SECOND_BEAM),
    )


def _without_marks(light: Array) -> Array:
    size = int(WIDEST_MARK * max(light.shape)) | 1
    closed = ndimage.grey_closing(smooth := ndimage.gaussian_filter(light, 0.7), size)
    marks = ndimage.binary_dilation(smooth < (1 - MARK_DEPTH) * closed, iterations=2)
    return np.where(marks, closed - np.median(closed - smooth), light)


def _terms(xy: Array, degree: int) -> Array:
    x, y = np.moveaxis(xy / np.abs(xy).max(), -1, 0)
    return np.stack(
        [x ** (total - n) * y**n for total in range(degree + 1) for n in range(total + 1)], -1
    )


def _daylight(light: Array, terms: Array, free: Array) -> Array:
    """A smooth surface through the ``free`` cells. What lies above it loses weight faster than what lies below."""
    rows, values = terms[free][::3], light[free][::3]
    weights = np.ones(len(values))
    for _ in range(8):
        fit = np.linalg.lstsq(rows * weights[:, None], values * weights)[0]
        misses = values - rows @ fit
        scale = max(robust_spread(misses), 1e-9) * np.where(misses > 0, 1.5, 3.0)
        weights = 1 / np.hypot(1, misses / scale) ** 1.5
    return np.asarray(terms @ fit)


def _nearby(misses: Array, free: Array, reach: float) -> Array:
    """What the surface misses in the nearest ``free`` cells, carried on under the beam."""
    known = ndimage.gaussian_filter(misses * free, reach) / np.maximum(
        ndimage.gaussian_filter(free * 1.0, reach), 1e-9
    )
    nearest = ndimage.distance_transform_edt(~free, return_distances=False, return_indices=True)
    return np.asarray(ndimage.gaussian_filter(known[tuple(nearest)], reach))


def _parted(smooth: Array, xy: Array) -> tuple[Array, Array, float]:
    """The cells of the beam, those of all others, and the next one's light over the first's.

    The beam is the one with most light, but one that lies on the target's edge counts for less.
    """
    inner = np.abs(xy).max((0, 1)) - np.abs(xy)
    weight = np.clip((inner / inner.max((0, 1))).min(-1) * 4, 0.1, 1)
    peak = float(smooth.flat[(smooth * weight).argmax()])
    cores, count = ndimage.label(smooth > CORE * peak)
    if not count:
        raise UnusablePhotoError(NO_BEAM)
    labels = np.arange(1, count + 1)
    first = ndimage.sum_labels(smooth * weight, cores, labels).argmax()
    nearest = cores[
        tuple(
            ndimage.distance_transform_edt(cores == 0, return_distances=False, return_indices=True)
        )
    ]
    own = ndimage.binary_propagation(
        cores == first + 1, mask=(smooth > RIM * peak) & (nearest == first + 1)
    )
    powers = ndimage.sum_labels(smooth, cores, labels)
    others = (cores > 0) & (cores != first + 1)
    others = ndimage.binary_propagation(others, mask=(smooth > RIM * peak) & ~own)
    return own, others, float(np.delete(powers, first).max(initial=0) / powers[first])


def _widened(cells: Array, by: float) -> Array:
    return np.asarray(cv2.distanceTransform((~cells).astype(np.uint8), cv2.DIST_L2, 3) <= by)
