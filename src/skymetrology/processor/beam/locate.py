"""Finding a target in a frame, from a reference frame in which its corners are given.

The camera stands still but pans and zooms, so the one picture is nearly an affine image of the other. They are matched
by their thin dark lines: marks, seams and edges. Beams, shadows and the exposure hardly change those.
"""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.numeric import Array, length

DIAGONAL_PX, COARSER = (
    720,
    4,
)  # of the target while it is matched, and how much smaller while it is searched
WIDEST_LINE = 0.035  # of that diagonal
STRONG_LINE = 0.4  # the logarithm of its contrast; darker lines count no more
SURROUNDINGS = 0.2  # of the target's size, on each side
ZOOMS = np.geomspace(0.6, 1.65, 35)
LEAST_LIKENESS = (
    0.45  # correlation of the lines; one target's frames have over 0.6, another place under 0.35
)


@dataclass(frozen=True)
class Reference:
    light: Array
    corners: Array  # pixels

    @cached_property
    def _scale(self) -> float:
        return DIAGONAL_PX / float(length(self.corners[3] - self.corners[0]))

    @cached_property
    def _template(self) -> tuple[Array, Array]:
        """The lines on and about the target, and its corners among them."""
        corners = (self.corners + 0.5) * self._scale - 0.5
        room = SURROUNDINGS * np.ptp(corners, axis=0)
        (left, top), (right, bottom) = np.maximum(
            [corners.min(0) - room, corners.max(0) + room], 0
        ).astype(int)
        return _lines(self.light, self._scale)[top:bottom, left:right], corners - (left, top)

    def corners_in(self, light: Array) -> Array:
        template, corners = self._template
        scale = self._scale * self.light.shape[1] / light.shape[1]
        lines, coarse = _lines(light, scale), _resized(template, 1 / COARSER)
        try:
            warp = _refined(
                coarse, small := _resized(lines, 1 / COARSER), _searched(coarse, small)
            )[1]
            warp[:, 2] = (warp[:, 2] + 0.5) * COARSER - 0.5 - warp[:, :2].sum(1) * (COARSER - 1) / 2
            likeness, warp = _refined(template, lines, warp)
        except cv2.error:
            likeness = 0.0
        if likeness < LEAST_LIKENESS:
            raise UnusablePhotoError("it does not show the target as its reference frame does")
        return np.asarray((corners @ warp[:, :2].T + warp[:, 2] + 0.5) / scale - 0.5)


def _resized(image: Array, scale: float) -> Array:
    return cv2.resize(
        image,
        None,
        fx=scale,
        fy=scale,
        interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC,
    )


def _lines(light: Array, scale: float) -> Array:
    level, size = (
        np.log(np.maximum(_resized(light, scale), 0) + 0.003),
        int(WIDEST_LINE * DIAGONAL_PX) | 1,
    )
    depth = cv2.morphologyEx(
        cv2.GaussianBlur(level, (0, 0), 1.0), cv2.MORPH_BLACKHAT, np.ones((size, size), np.uint8)
    )
    return np.asarray(np.minimum(depth, STRONG_LINE), np.float32)


def _searched(template: Array, lines: Array) -> Array:
    """The affine map (2, 3) from the template into the picture, by trying every zoom and place."""
    room, best = max(template.shape) // 2, (-1.0, 1.0, (0, 0))
    padded = cv2.GaussianBlur(np.pad(lines, room, constant_values=np.median(lines)), (0, 0), 1.0)
    for zoom in ZOOMS.tolist():
        if (np.array((zoomed := _resized(template, zoom)).shape) <= padded.shape).all():
            _, score, _, (left, top) = cv2.minMaxLoc(
                cv2.matchTemplate(padded, zoomed, cv2.TM_CCOEFF_NORMED)
            )
            best = max(best, (score, zoom, (left - room, top - room)))
    return np.column_stack([best[1] * np.eye(2), best[2]]).astype(np.float32)


def _refined(template: Array, lines: Array, warp: Array) -> tuple[float, Array]:
    until = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 40, 1e-4)
    return cv2.findTransformECC(
        template, lines, warp, cv2.MOTION_AFFINE, until, np.ones(lines.shape, np.uint8), 5
    )
