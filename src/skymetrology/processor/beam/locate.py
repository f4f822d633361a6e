"""Find a target in a frame, from a reference frame in which its corners are given.

The camera stands still but pans and zooms, so one picture is nearly an affine image of the other.
They are matched by their thin dark lines: marks, seams and edges. Beams, shadows and the exposure
hardly change those. A *warp* is an affine map (2, 3) from the reference's pixels to the frame's.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.numeric import Array, length, robust_spread

# Frames are scaled so that the target's diagonal has this many pixels. All sizes in pixels below
# are therefore shares of the target, whatever the camera.
DIAGONAL_PX = 720
# The first search, which tries every place and zoom, works on pictures this many times smaller.
COARSER = 4
# Dark features up to this share of the diagonal are lines. Wider ones are shadows or surroundings.
WIDEST_LINE = 0.035
# A line counts by the logarithm of its contrast, up to this, so that a few black ones do not rule.
STRONG_LINE = 0.4
# A floor of the size of a frame's noise is added to its light before the logarithm, so that noise
# in black parts makes no lines. Compression may have flattened the noise, so the floor is at least
# this share of the mean light.
LEAST_FLOOR = 0.005
# The match takes in this share of the target's size on each side, and with it the target's edges.
SURROUNDINGS = 0.2
# The zooms that are tried, in steps of 3 %.
ZOOMS = np.geomspace(0.6, 1.65, 35)
# The lines must correlate by this much. One target's frames reach over 0.6, and pictures of another
# place under 0.35.
LEAST_LIKENESS = 0.45

_SMOOTHING_PX = 1.0
# The refinement stops after 40 steps, or when the correlation gains less than 1e-4.
_ECC_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 40, 1e-4)
_ECC_BLUR_PX = 5


@dataclass(frozen=True)
class Reference:
    """A frame of a target, with the target's corners in it."""

    light: Array  # (row, column), linear, with 1 for white
    corners: Array  # (4, xy) pixels: upper left, upper right, lower left, lower right

    @cached_property
    def _scale(self) -> float:
        """The factor that brings the target's diagonal to `DIAGONAL_PX`."""
        return DIAGONAL_PX / float(length(self.corners[3] - self.corners[0]))

    @cached_property
    def _template(self) -> tuple[Array, Array]:
        """The scaled picture of the lines on and about the target, and its corners in that."""
        # Pixel centres are whole numbers, so a picture is scaled about (−0.5, −0.5).
        corners = (self.corners + 0.5) * self._scale - 0.5
        margin = SURROUNDINGS * np.ptp(corners, axis=0)
        left, top = np.maximum(corners.min(0) - margin, 0).astype(int)
        right, bottom = np.maximum(corners.max(0) + margin, 0).astype(int)
        lines = _dark_lines(self.light, self._scale)
        return lines[top:bottom, left:right], corners - (left, top)

    def corners_in(self, light: Array) -> Array:
        """Return the target's corners (4, xy) in another frame's pixels, or refuse that frame."""
        template, template_corners = self._template
        scale = self._scale * self.light.shape[1] / light.shape[1]
        warp = _match(template, _dark_lines(light, scale))
        if warp is None:
            raise UnusablePhotoError("it does not show the target as its reference frame does")
        scaled_corners = template_corners @ warp[:, :2].T + warp[:, 2]
        return np.asarray((scaled_corners + 0.5) / scale - 0.5)


def _match(template: Array, lines: Array) -> Array | None:
    """Return the warp that lays a template onto a picture of lines, or None if none fits."""
    coarse_template = _resized(template, 1 / COARSER)
    coarse_lines = _resized(lines, 1 / COARSER)
    try:
        start = _search(coarse_template, coarse_lines)
        _, coarse_warp = _refine(coarse_template, coarse_lines, start)
        correlation, warp = _refine(template, lines, _at_full_size(coarse_warp))
    except cv2.error:  # the refinement did not converge
        return None
    return None if correlation < LEAST_LIKENESS else warp


def _at_full_size(coarse_warp: Array) -> Array:
    """Return the warp between two pictures, given that between their coarse copies.

    The coarse pixel p lies at c · p + h in the full picture, with c = COARSER and h = (c − 1) / 2.
    So the warp A · p + t becomes A · p + (c · t + h − A · h).
    """
    linear = coarse_warp[:, :2]
    shift = (coarse_warp[:, 2] + 0.5) * COARSER - 0.5
    return np.column_stack([linear, shift - linear.sum(1) * (COARSER - 1) / 2])


def _resized(image: Array, scale: float) -> Array:
    interpolation = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    return cv2.resize(image, None, fx=scale, fy=scale, interpolation=interpolation)


def _dark_lines(light: Array, scale: float) -> Array:
    """Return a scaled frame's thin dark lines, as the logarithm of their contrast."""
    scaled = np.maximum(_resized(light, scale), 0)
    # Most neighbours differ only by their noise, and a difference has √2 times that of one pixel.
    noise = robust_spread(np.diff(scaled, axis=0)) / math.sqrt(2)
    floor = max(noise, LEAST_FLOOR * float(scaled.mean()), 1e-9)
    logs = np.log(scaled + floor)
    smoothed = cv2.GaussianBlur(logs, (0, 0), _SMOOTHING_PX)
    odd_width = int(WIDEST_LINE * DIAGONAL_PX) | 1
    kernel = np.ones((odd_width, odd_width), np.uint8)
    # The black-hat transform gives how far each pixel lies below the picture with its narrow dark
    # features filled in.
    depth = cv2.morphologyEx(smoothed, cv2.MORPH_BLACKHAT, kernel)
    return np.asarray(np.minimum(depth, STRONG_LINE), np.float32)


def _search(template: Array, lines: Array) -> Array:
    """Return the warp of the zoom and place at which a template correlates best with a picture.

    The picture is padded, since the target's surroundings may reach beyond it.
    """
    padding = max(template.shape) // 2
    padded = np.pad(lines, padding, constant_values=np.median(lines))
    padded = cv2.GaussianBlur(padded, (0, 0), _SMOOTHING_PX)
    matches = [(-1.0, 1.0, (0, 0))]  # correlation, zoom and shift
    for zoom in ZOOMS.tolist():
        zoomed = _resized(template, zoom)
        if (np.array(zoomed.shape) <= padded.shape).all():
            correlations = cv2.matchTemplate(padded, zoomed, cv2.TM_CCOEFF_NORMED)
            _, correlation, _, (left, top) = cv2.minMaxLoc(correlations)
            matches.append((correlation, zoom, (left - padding, top - padding)))
    _, best_zoom, best_shift = max(matches)
    return np.column_stack([best_zoom * np.eye(2), best_shift]).astype(np.float32)


def _refine(template: Array, lines: Array, warp: Array) -> tuple[float, Array]:
    """Improve a warp, and return its enhanced correlation coefficient (ECC) and the new warp."""
    return cv2.findTransformECC(
        template,
        lines,
        warp,
        motionType=cv2.MOTION_AFFINE,
        criteria=_ECC_STOP,
        inputMask=np.ones(lines.shape, np.uint8),
        gaussFiltSize=_ECC_BLUR_PX,
    )
