"""The absorber tube's position, triangulated from the photos that show it directly.

`find_tube` finds the tube's centre line in one photo. `fit_tube` fits the tube's offsets from the
focal line to the centre lines of all photos.

In the module's frame, y runs along the axis and z from the vertex to the focus. The index ``::2``
takes x and z from a point, which is its place in the trough's cross-section. A span is the tube
between two supports. The tube's terms are its offsets in x and z at each support, and then its bow
in the middle of each span. A bow in z is a sag.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.linalg import block_diag

from skymetrology.numeric import Array, compiled, length, robust_spread, unit
from skymetrology.plant.projection import Projection, pixel_of, within
from skymetrology.plant.trough import SLEEVE_LENGTH, Trough
from skymetrology.processor.picture_quality import PictureQuality
from skymetrology.processor.pixels import luminance_at

# A steel tube that is narrower than this has no level of its own between its two edges.
LEAST_WIDTH_PX = 3.5
# The tube is sought so many metres each way from the focal line.
SEARCH = 0.04
# A profile across the tube has a sample at each such step. It is a mean along the tube, over so
# many pixels each way.
STEP_PX = 0.25
AVERAGED_PX = 3
# The least distance between two profiles, in metres. Nearer ones share their light and background.
CLOSEST_PROFILES = 0.08
# The tube's level is read so far inside its edge, and the background's so far outside. The
# background's gradient is read over the last length, further out. All three grow with the blur.
INSIDE_PX = 1.6
OUTSIDE_PX = 2.2
GRADIENT_PX = 1.5
# The background must be so many times as bright as the tube, plus this share of white, which
# grows with the noise. The ratio falls with the blur, which fills a narrow tube with light.
LEAST_RATIO = 2
FLOOR = 0.01
# An edge is the centroid of the gradient above this share of its peak.
GRADIENT_FLOOR = 0.4
# The standard deviation of a centre at best, and that from which it is dropped. Both grow with the
# blur.
BEST_SIGMA_PX = 0.06
WORST_SIGMA_PX = 0.3

# Fewer points on the centre line than this are not fitted.
LEAST_POINTS = 20
# The prior on each offset and sag, in metres. It is so wide that the photos decide.
OFFSET_SIGMA = 0.015
# Only heat bends a span sideways, and the tube is cold while it is measured.
SIDEWAYS_BOW_SIGMA = 0.001
# The spans are the same tube under the same weight, so their sags differ little.
UNEQUAL_SAG_SIGMA = 0.0015
# The points on one span that are seen from within this angle share their light and background.
# Together they count as so many independent ones.
SAME_VIEW = np.radians(3.0)
INDEPENDENT_PER_SPAN = 6
# So many metres of tube lie before one patch of sky, which shifts them all by about so many pixels.
PIECE = 0.25
BACKGROUND_PX = 0.08
# The robust fit makes so many passes, with Cauchy weights that are so many standard deviations
# wide. The points' stated errors are scaled to their residuals, by at least the last factor.
REWEIGHTINGS = 8
CAUCHY_WIDTH = 2.5
LEAST_ERROR_SCALE = 0.5
# A tube whose height is known less well than this, in metres, counts as not measured.
DETERMINED = 0.003


def find_tube(
    image: Array,
    into_photo: Projection,
    lens: Array,
    focal_px: float,
    trough: Trough,
    quality: PictureQuality,
) -> Array:
    """Return points (point, 3) on the tube's centre line: column, row and standard deviation.

    ``image`` is 8-bit sRGB, and ``into_photo`` projects the module's frame into it. ``lens`` is in
    metres in that frame.
    """
    pixel_size = float(length(lens - (0, 0, trough.focal_length))) / focal_px
    radius_px = trough.tube_radius / pixel_size
    spacing = max((2 * AVERAGED_PX + 2) * pixel_size, CLOSEST_PROFILES)
    y = np.arange(trough.supports[0], trough.supports[-1], spacing)
    y = y[trough.from_support(y) > SLEEVE_LENGTH]
    if 2 * radius_px < LEAST_WIDTH_PX or not len(y):
        return np.zeros((0, 3))

    background_px = np.ceil((OUTSIDE_PX + GRADIENT_PX) * quality.blur_factor) + 1
    half_length = int((radius_px + SEARCH / pixel_size + background_px) / STEP_PX)
    # This is the direction (xz) at right angles to the line from the focus to the lens.
    across_sight = unit(np.array([lens[2] - trough.focal_length, -lens[0]]))
    across_x, across_z = across_sight * pixel_size * STEP_PX
    steps = (across_x, pixel_size, across_z)
    focal_line = np.column_stack([np.zeros(len(y)), y, np.full(len(y), trough.focal_length)])
    profiles, middles, sideways = _profiles(image, into_photo, focal_line, steps, half_length)
    centres, sigmas = _bar_centres(profiles, radius_px / STEP_PX, quality)
    pixels = middles + (centres - half_length)[:, None] * sideways
    return np.asarray(np.column_stack([pixels, sigmas])[np.isfinite(pixels[:, 0])])


@compiled
def _profiles(
    image: Array,
    into_photo: Projection,
    points: Array,
    steps: tuple[float, float, float],
    half_length: int,
) -> tuple[Array, Array, Array]:
    """Sample the luminance across the focal line at these ``points`` (profile, 3).

    The x and z of ``steps`` lead from one sample to the next, and its y is one pixel along the
    tube. Return the profiles (profile, sample), which are NaN outside the photo. Also return each
    profile's middle and its step, both (profile, 2) in pixels.
    """
    step_x, step_y, step_z = steps
    profiles = np.full((len(points), 2 * half_length + 1), np.nan, np.float32)
    middles = np.empty((len(points), 2))
    sideways = np.empty((len(points), 2))
    for number in range(len(points)):
        x, y, z = points[number, 0], points[number, 1], points[number, 2]
        middle_u, middle_v = pixel_of(into_photo, x, y, z)
        beside_u, beside_v = pixel_of(into_photo, x + step_x, y, z + step_z)
        onward_u, onward_v = pixel_of(into_photo, x, y + step_y, z)
        along_u, along_v = onward_u - middle_u, onward_v - middle_v
        middles[number] = middle_u, middle_v
        sideways[number] = beside_u - middle_u, beside_v - middle_v
        for sample in range(-half_length, half_length + 1):
            u = middle_u + sample * sideways[number, 0]
            v = middle_v + sample * sideways[number, 1]
            if within(image.shape, u, v, float(AVERAGED_PX)):
                total = 0.0
                for row in range(-AVERAGED_PX, AVERAGED_PX + 1):
                    total += luminance_at(image, u + row * along_u, v + row * along_v)
                profiles[number, half_length + sample] = total / (2 * AVERAGED_PX + 1)
    return profiles, middles, sideways


def _bar_centres(profiles: Array, radius: float, quality: PictureQuality) -> tuple[Array, Array]:
    """Return the middle of the dark bar in each profile, and its standard deviation in pixels.

    The middles and the bar's ``radius`` are in samples. A middle is NaN where the bar does not
    stand out on both sides.
    """
    blur_factor = quality.blur_factor
    inside = max(round(radius - blur_factor * INSIDE_PX / STEP_PX), 0)
    outside = round(radius + blur_factor * OUTSIDE_PX / STEP_PX)
    furthest = outside + round(blur_factor * GRADIENT_PX / STEP_PX)
    rough = _rough_centres(profiles, radius, outside, furthest)

    rows = np.arange(len(profiles))[:, None]
    outward = np.arange(inside, furthest + 1)
    left, left_gradient = _edges(profiles[rows, rough[:, None] - outward], inside, outside, quality)
    right, right_gradient = _edges(
        profiles[rows, rough[:, None] + outward], inside, outside, quality
    )
    # A background that differs between the sides, or a bar of the wrong width, betrays an error.
    # Both become pixels by a rule of thumb: half the difference of the gradients, which are shares
    # of the contrast, and a third of the width's error.
    of_background = (left_gradient - right_gradient) / 2
    of_width = (left + right - 2 * radius) * STEP_PX / blur_factor / 3
    sigmas = np.sqrt(BEST_SIGMA_PX**2 + of_background**2 + of_width**2)
    centres = np.where(sigmas < WORST_SIGMA_PX, rough + (right - left) / 2, np.nan)
    return centres, blur_factor * sigmas


def _rough_centres(profiles: Array, radius: float, outside: int, furthest: int) -> Array:
    """Return the sample in each profile about which a bar is darkest against both its sides.

    The sides are read ``outside`` samples away. At least ``furthest`` samples lie between the
    result and either end of its profile.
    """
    brightness = np.sqrt(np.nan_to_num(profiles))  # so that a bright cloud does not dominate
    bar = cv2.blur(brightness, (2 * round(radius) + 1, 1))[:, outside:-outside]
    darker_side = np.minimum(brightness[:, : -2 * outside], brightness[:, 2 * outside :])
    spare = furthest - outside
    return np.asarray(furthest + (darker_side - bar)[:, spare:-spare].argmax(1))


def _edges(
    flanks: Array, inside: int, outside: int, quality: PictureQuality
) -> tuple[Array, Array]:
    """Return one edge of each bar in samples from its rough centre, and the gradient beyond it.

    ``flanks`` (profile, sample) run outward, and start ``inside`` samples from that centre. The
    gradient is a share of the edge's contrast. An edge is NaN where that contrast is too low.

    The same patch of sky lies behind the tube in every photo, so a cloud's gradient does not
    average out. An edge's steepest point feels it several times less than its half-way level does.
    """
    tube_level = flanks[:, :2].min(1)
    near_level = flanks[:, outside - inside]
    far_level = flanks[:, -1]
    rises = np.diff(flanks[:, : outside - inside + 1])
    rises = np.maximum(rises - GRADIENT_FLOOR * rises.max(1, keepdims=True), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        edges = inside + 0.5 + rises @ np.arange(rises.shape[1]) / rises.sum(1)
        gradients = (far_level - near_level) / (near_level - tube_level)
    least_ratio = 1 + (LEAST_RATIO - 1) / quality.blur_factor
    stands_out = near_level > least_ratio * tube_level + quality.noise_factor * FLOOR
    return np.where(stands_out, edges, np.nan), gradients


@dataclass(frozen=True)
class TubeFit:
    """One module's tube, as offsets from the focal line in the module's frame, in metres."""

    terms: Array  # (term, xz): the weights of `Trough.tube_basis`, first supports and then spans
    covariance: Array  # of the flattened terms, for exact poses
    gain: Array  # (flattened term, point): how the terms follow the points' misses


def sight_misses(lenses: Array, rays: Array, trough: Trough) -> tuple[Array, Array, Array]:
    """Return how far each ray passes the focal line, the direction (ray, xz) of that, and its y.

    The rays start at ``lenses``. Both are (ray, 3) in the module's frame, and lengths are metres.
    """
    length_across = length(rays[:, ::2])
    to_focus = (0, trough.focal_length) - lenses[:, ::2]
    directions = np.column_stack([-rays[:, 2], rays[:, 0]]) / length_across[:, None]
    misses = -(to_focus * directions).sum(1)
    along_rays = (to_focus * rays[:, ::2]).sum(1)
    y = lenses[:, 1] + rays[:, 1] * along_rays / length_across**2
    return misses, directions, y


def fit_tube(
    lenses: Array,
    rays: Array,
    sigmas_px: Array,
    trough: Trough,
    focal_px: float,
    tilt: float,
    bias_px: float,
) -> TubeFit | None:
    """Fit an offset at each support and a bow in each span; None without enough parallax.

    ``rays`` run from ``lenses`` to points on the tube's centre line. Both are (point, 3) in the
    module's frame. ``tilt`` is the sine of the module's angle from the zenith, by which the sag
    turns sideways. ``bias_px`` is what a highlight on one side of the tube does to its centre, in
    every photo alike.
    """
    if len(rays) < LEAST_POINTS:
        return None
    misses, directions, y = sight_misses(lenses, rays, trough)
    pixel_size = float(np.median(length(lenses))) / focal_px
    sigmas = sigmas_px * pixel_size
    shares = _independent_shares(lenses, y, trough)

    # The same sky lies behind a piece of the tube in every photo, so the bias from its clouds is
    # one more unknown for each piece.
    by_terms = (trough.tube_basis(y)[:, :, None] * directions[:, None]).reshape(len(y), -1)
    pieces, piece_of_point = np.unique(np.floor(y / PIECE), return_inverse=True)
    design = np.hstack([by_terms, np.eye(len(pieces))[piece_of_point]])
    of_pieces = (BACKGROUND_PX * pixel_size) ** 2 * np.eye(len(pieces))
    prior_precision = np.linalg.inv(block_diag(_prior_covariance(trough, tilt), of_pieces))

    weights = shares / sigmas**2
    for _ in range(REWEIGHTINGS):
        weighted_design = design.T * weights
        covariance = np.linalg.inv(weighted_design @ design + prior_precision)
        gain = covariance @ weighted_design
        residuals = misses - design @ (gain @ misses)
        error_scale = max(robust_spread(residuals / sigmas), LEAST_ERROR_SCALE)
        weights = shares / ((error_scale * sigmas) ** 2 + (residuals / CAUCHY_WIDTH) ** 2)
    count = by_terms.shape[1]
    covariance, gain = covariance[:count, :count], gain[:count]

    # The tube's height is judged at places all along it. The odd flattened terms are those in z.
    basis = trough.tube_basis(np.linspace(trough.supports[0], trough.supports[-1], 25))
    height_variances = (basis @ covariance[1::2, 1::2] * basis).sum(1)
    if np.sqrt(height_variances.mean()) > DETERMINED:
        return None
    # A highlight shifts the whole tube. So its error is the same at all supports, in x and in z,
    # and leaves the bows alone.
    is_support = np.arange(basis.shape[1]) < len(trough.supports)
    of_highlight = (
        np.kron(np.outer(is_support, is_support), np.eye(2)) * (bias_px * pixel_size) ** 2
    )
    return TubeFit((gain @ misses).reshape(-1, 2), covariance + of_highlight, gain)


def _independent_shares(lenses: Array, y: Array, trough: Trough) -> Array:
    """Return how much each point counts, given the others on its span from about its direction."""
    # Adding π makes the angles positive, so that each view and span gets a label for `bincount`.
    view_angles = np.arctan2(lenses[:, 0], lenses[:, 2]) + np.pi
    views = np.floor(view_angles / SAME_VIEW).astype(int)
    spans = np.searchsorted(trough.supports, y)
    groups = views * (len(trough.supports) + 1) + spans
    return np.asarray(np.minimum(1, INDEPENDENT_PER_SPAN / np.bincount(groups)[groups]))


def _prior_covariance(trough: Trough, tilt: float) -> Array:
    """Return the prior on the flattened terms: x and z at each support, and then in each span."""
    supports = len(trough.supports)
    sigmas = np.full(2 * (2 * supports - 1), OFFSET_SIGMA)
    sideways_bows = np.arange(2 * supports, len(sigmas), 2)
    sigmas[sideways_bows] = np.hypot(SIDEWAYS_BOW_SIGMA, OFFSET_SIGMA * tilt)
    covariance = np.diag(sigmas**2)
    sags = sideways_bows + 1
    covariance[np.ix_(sags, sags)] = OFFSET_SIGMA**2 + UNEQUAL_SAG_SIGMA**2 * np.eye(len(sags))
    return covariance
