"""Measure one beam on a rectified picture of its target: take off the daylight, then take moments.

The daylight under the beam cannot be seen. It is continued from the *free* cells, which no beam
reaches. Which cells those are depends on the daylight in turn, so the two are found in rounds.

A *cell* is a pixel of the rectified picture. A beam has a bright *core*, ends at its *rim*, and has
a faint *skirt* beyond that. *Marks* are the narrow dark features of the target, such as seams.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from skymetrology.errors import UnusablePhotoError
from skymetrology.numeric import Array, length, robust_spread

# These four lengths are shares of the target's longer side.
# A dark feature up to this wide is a mark or a seam, and is filled in.
WIDEST_MARK = 0.06
# The picture is smoothed by this much to find beams, which evens out seams and wrinkles.
SMOOTHING = 0.012
# A beam's faint skirt reaches this far beyond its rim.
SKIRT = 0.04
# Over this reach, a shadow beside a beam tells of the daylight under it.
LOCAL = 0.04

# A mark is darker than the paint about it by this share.
MARK_DEPTH = 0.08
# Light that falls below this share of the peak between two bright parts makes them two beams.
CORE = 0.3
# A beam ends, but for its skirt, where it falls to this share of the peak.
RIM = 0.08
# A peak must exceed the scatter of the free cells this many times, and add FAINTEST of the
# daylight. Anything less may be noise or uneven paint.
LEAST_CONTRAST = 6.0
FAINTEST = 0.03
# Another beam is reported from this share of the first one's light.
SECOND_BEAM = 0.05
# At least this share of the target must be free, or the daylight cannot be fitted.
LEAST_FREE = 0.1
# The daylight and the free cells are found in turn this many times.
ROUNDS = 3
# In the daylight's fit, a cell loses weight from this many standard deviations above the surface,
# and from this many below. The first is smaller, since a beam only adds light.
OUTLIER_ABOVE = 1.5
OUTLIER_BELOW = 3.0
# In choosing the beam, light counts fully from this share of the way from the target's edge to its
# middle. It falls to EDGE_WEIGHT at the edge, where the bright surroundings may show.
EDGE_ZONE = 0.25
EDGE_WEIGHT = 0.1
NO_BEAM = "no beam stands out on the target"

_MARK_SMOOTHING_CELLS = 0.7
_MARK_MARGIN_CELLS = 2
_FIT_STRIDE = 3  # every third free cell is enough for a smooth surface
_REWEIGHTINGS = 8


@dataclass(frozen=True)
class Spot:
    """A beam on its target, in metres from the middle: right and up, as the field sees it."""

    centroid: Array  # (xy,)
    sigma: float  # of the centroid per axis, from the daylight's model and the beam's border
    covariance: Array  # (xy, xy) m²: the second moments of the light
    radius_90: float  # about the centroid, that holds 90 % of the light
    beam: Array  # (row, column): the light without daylight, with 1 at its peak
    edge_level: float  # the most light on the target's edge, over the peak
    second_beam: float  # the next beam's light over this one's, or 0


@dataclass(frozen=True)
class _Beams:
    """Which cells (row, column) the beams on a target cover."""

    main: Array  # the beam that is measured
    others: Array
    second_ratio: float  # the light of the strongest other beam over the main one's


def measure_spot(light: Array, xy: Array, background: Array | None) -> Spot:
    """Return the strongest beam on a target, or raise `UnusablePhotoError` if there is none.

    ``light`` (row, column) is linear, at the places ``xy`` (row, column, xy) in metres. The
    daylight is a quadratic surface. With a ``background`` without the beam, it is that picture
    times a plane, so the background may have another exposure.
    """
    side = max(light.shape)
    light = _without_marks(light)
    if background is None:
        terms = _polynomial_terms(xy, degree=2)
    else:
        terms = _polynomial_terms(xy, degree=1) * _without_marks(background)[..., None]

    is_free = np.ones(light.shape, bool)
    for _ in range(ROUNDS):
        above_surface = light - _fit_daylight(light, terms, is_free)
        smoothed = ndimage.gaussian_filter(above_surface, SMOOTHING * side)
        beams = _separate_beams(smoothed, xy)
        is_free = ~_dilated(beams.main | beams.others, SKIRT * side)
        peak = float(smoothed[beams.main].max())
        if peak < FAINTEST * np.median(light):
            raise UnusablePhotoError(NO_BEAM)
        if is_free.mean() < LEAST_FREE:
            raise UnusablePhotoError(
                "light covers the whole target, so the daylight cannot be told from the beam"
            )
    if peak < LEAST_CONTRAST * robust_spread(smoothed[is_free]):
        raise UnusablePhotoError(NO_BEAM)

    beam = above_surface - _local_daylight(above_surface, is_free, LOCAL * side)
    with_skirt = _dilated(beams.main, SKIRT * side) & ~beams.others
    weights = _normalised(beam * with_skirt)
    centroid = np.tensordot(weights, xy, 2)
    offsets = (xy - centroid).reshape(-1, 2)

    # The centroid's uncertainty is taken from how far it moves if the skirt is left out, and if the
    # local daylight is not taken off.
    variants = [_normalised(beam * beams.main), _normalised(above_surface * with_skirt)]
    moves = np.array([np.tensordot(variant, xy, 2) for variant in variants]) - centroid
    # Eroding a full picture takes off just its outermost cells.
    on_edge = ~ndimage.binary_erosion(np.ones_like(beams.main))
    edge_light = np.where(beams.main & on_edge, smoothed, 0)
    return Spot(
        centroid=centroid,
        sigma=float(np.sqrt((moves**2).sum() / 2)),
        covariance=(offsets.T * weights.ravel()) @ offsets,
        radius_90=_enclosing_radius(length(offsets), weights.ravel(), share=0.9),
        beam=beam / peak,
        edge_level=float(edge_light.max()) / peak,
        second_beam=beams.second_ratio if beams.second_ratio > SECOND_BEAM else 0.0,
    )


def _normalised(light: Array) -> Array:
    """Return each cell's share of the whole light."""
    return np.asarray(light / light.sum())


def _enclosing_radius(distances: Array, weights: Array, share: float) -> float:
    """Return the least distance within which the weights add up to this share."""
    nearest_first = np.argsort(distances)
    is_enough = weights[nearest_first].cumsum() >= share
    return float(distances[nearest_first[is_enough.argmax()]])


def _without_marks(light: Array) -> Array:
    """Return the picture with its narrow dark marks filled in from the paint about them."""
    odd_width = int(WIDEST_MARK * max(light.shape)) | 1
    smoothed = ndimage.gaussian_filter(light, _MARK_SMOOTHING_CELLS)
    closed = ndimage.grey_closing(smoothed, odd_width)
    is_dark = smoothed < (1 - MARK_DEPTH) * closed
    is_mark = ndimage.binary_dilation(is_dark, iterations=_MARK_MARGIN_CELLS)
    # A closing follows the tops of the noise, so it lies a little above the paint.
    paint = closed - np.median(closed - smoothed)
    return np.where(is_mark, paint, light)


def _polynomial_terms(xy: Array, degree: int) -> Array:
    """Return the monomials (row, column, term) of x and y up to this total degree."""
    x, y = np.moveaxis(xy / np.abs(xy).max(), -1, 0)
    terms = []
    for total in range(degree + 1):
        terms += [x ** (total - power) * y**power for power in range(total + 1)]
    return np.stack(terms, -1)


def _fit_daylight(light: Array, terms: Array, is_free: Array) -> Array:
    """Return the sum of the ``terms`` that fits the free cells, by reweighted least squares."""
    design = terms[is_free][::_FIT_STRIDE]
    values = light[is_free][::_FIT_STRIDE]
    weights = np.ones(len(values))
    for _ in range(_REWEIGHTINGS):
        coefficients, *_ = np.linalg.lstsq(design * weights[:, None], values * weights)
        residuals = values - design @ coefficients
        scatter = max(robust_spread(residuals), 1e-9)
        scale = scatter * np.where(residuals > 0, OUTLIER_ABOVE, OUTLIER_BELOW)
        # With a power above 1, a cell's pull on the fit fades as it lies further off.
        weights = 1 / np.hypot(1, residuals / scale) ** 1.5
    return np.asarray(terms @ coefficients)


def _local_daylight(residuals: Array, is_free: Array, reach: float) -> Array:
    """Return what the fitted surface misses in the free cells, continued under the beams.

    ``reach`` is the length, in cells, over which that is smoothed.
    """
    weighted_sums = ndimage.gaussian_filter(residuals * is_free, reach)
    weight_sums = ndimage.gaussian_filter(is_free.astype(float), reach)
    local_means = weighted_sums / np.maximum(weight_sums, 1e-9)
    return np.asarray(ndimage.gaussian_filter(_from_nearest(local_means, is_free), reach))


def _from_nearest(values: Array, is_source: Array) -> Array:
    """Return, in every cell, the value of the nearest source cell."""
    nearest = ndimage.distance_transform_edt(
        ~is_source, return_distances=False, return_indices=True
    )
    return np.asarray(values[tuple(nearest)])


def _separate_beams(smoothed: Array, xy: Array) -> _Beams:
    """Divide the light above the daylight into the main beam and all others.

    Each bright core is a beam, and grows outward to its rim. The main beam is the one with most
    light, where light near the target's edge counts for less.
    """
    to_edges = np.abs(xy).max((0, 1)) - np.abs(xy)
    way_to_middle = (to_edges / to_edges.max((0, 1))).min(-1)
    weighted = smoothed * np.clip(way_to_middle / EDGE_ZONE, EDGE_WEIGHT, 1)
    peak = float(smoothed.flat[weighted.argmax()])
    cores, count = ndimage.label(smoothed > CORE * peak)
    if not count:
        raise UnusablePhotoError(NO_BEAM)
    labels = np.arange(1, count + 1)
    main_label = labels[ndimage.sum_labels(weighted, cores, labels).argmax()]

    is_lit = smoothed > RIM * peak
    is_nearest_to_main = _from_nearest(cores, cores > 0) == main_label
    main = ndimage.binary_propagation(cores == main_label, mask=is_lit & is_nearest_to_main)
    other_cores = (cores > 0) & (cores != main_label)
    others = ndimage.binary_propagation(other_cores, mask=is_lit & ~main)

    powers = ndimage.sum_labels(smoothed, cores, labels)
    second_power = powers[labels != main_label].max(initial=0)
    return _Beams(main, others, float(second_power / powers[main_label - 1]))


def _dilated(cells: Array, radius: float) -> Array:
    """Return the cells that lie within ``radius`` cells of these."""
    distances = cv2.distanceTransform((~cells).astype(np.uint8), cv2.DIST_L2, 3)
    return np.asarray(distances <= radius)
