"""A photo with its fitted outlines drawn in, small enough to travel in a result."""

import base64

import cv2
import numpy as np

from skymetrology.files.photos.images import encoded
from skymetrology.numeric import Array
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field

WIDTH_PX, HEIGHT_PX = 900, 520  # at most, of the overview
DETAIL_PX, ZOOM = 104, 4  # a square of the photo beside it, in which a miss of one pixel shows
MAGENTA, WHITE = (255, 0, 255), (255, 255, 255)
SUBPIXEL_BITS = 4
_JPEG = (
    cv2.IMWRITE_JPEG_QUALITY,
    85,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444,
)


def drawn_outlines(image: Array, view: View, field: Field) -> str:
    """The part of the photo that shows these mirrors, and beside it one facet's corner enlarged; as a base64 JPEG."""
    pixels = view.project(field.to_site(np.arange(len(field))[:, None, None], _rims(field)))
    rims = [rim for rim in pixels.reshape(-1, *pixels.shape[2:]) if np.isfinite(rim).all()]
    corners = view.project(
        field.to_site(np.arange(len(field))[:, None], field.mirror.corners)
    ).reshape(-1, 2)
    size, shown = np.array(image.shape[1::-1]), pixels[view.camera.contains(pixels)]
    margin = 0.08 * np.ptp(shown, axis=0).max()
    low, high = (
        np.clip(limit, 0, size).astype(int)
        for limit in (shown.min(0) - margin, shown.max(0) + margin)
    )
    scale = float(min(np.array([WIDTH_PX, HEIGHT_PX]) / (high - low)))
    overview = _part(image, rims, low, high, scale)

    centre = corners[np.nanargmin(((corners - shown.mean(0)) ** 2).sum(1))]
    side = np.minimum((DETAIL_PX, len(overview) // ZOOM + 1), size)
    start = np.clip(centre - side / 2, 0, size - side).astype(int)
    first, last = (
        ((corner - low) * scale).astype(int).tolist() for corner in (start, start + side)
    )
    cv2.rectangle(overview, first, last, WHITE)
    detail = _part(image, rims, start, start + side, ZOOM)[: len(overview)]
    detail = cv2.copyMakeBorder(
        detail, 0, len(overview) - len(detail), 8, 0, cv2.BORDER_CONSTANT, value=WHITE
    )
    return base64.b64encode(encoded(".jpg", np.hstack([overview, detail]), *_JPEG)).decode()


def _rims(field: Field) -> Array:
    """Points (facet, point, 3) around each facet."""
    mirror, steps, one = field.mirror, np.linspace(-1, 1, 6, endpoint=False), np.ones(6)
    square = np.concatenate([(steps, -one), (one, steps), (-steps, one), (-one, -steps)], 1).T
    xy = mirror.centres[:, None, :2] + square * mirror.half_sizes[:, None]
    return mirror.surface(xy, np.arange(len(mirror))[:, None])


def _part(image: Array, rims: list[Array], low: Array, high: Array, scale: float) -> Array:
    crop, method = (
        image[low[1] : high[1], low[0] : high[0]],
        (cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC),
    )
    part = cv2.resize(crop, None, fx=scale, fy=scale, interpolation=method)
    points = [
        ((((rim - low + 0.5) * scale - 0.5) * 2**SUBPIXEL_BITS).round().astype(np.int32))
        for rim in rims
    ]
    return np.asarray(cv2.polylines(part, points, True, MAGENTA, 1, cv2.LINE_AA, SUBPIXEL_BITS))
