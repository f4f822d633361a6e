"""Drawing the fitted outlines into a photo, small enough to be kept in a result for its report."""

import base64

import cv2
import numpy as np

from skymetrology.files.photos.images import encoded
from skymetrology.numeric import Array
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field

# The overview is at most this large.
WIDTH_PX = 900
HEIGHT_PX = 520
# Around the mirrors, it shows this share of their extent.
MARGIN_SHARE = 0.08
# The detail is at most this many of the photo's pixels wide and high. It is enlarged `ZOOM` times,
# so that an outline that is one pixel off can be seen.
DETAIL_PX = 104
ZOOM = 4
# The white strip between overview and detail.
SEPARATOR_PX = 8
# Each side of a facet is drawn in this many straight pieces, so that it follows a curved mirror.
PIECES_PER_SIDE = 6
# OpenCV takes a line's points as whole numbers, with this many bits for the fraction of a pixel.
SUBPIXEL_BITS = 4
MAGENTA = (255, 0, 255)
WHITE = (255, 255, 255)
# Colour is kept at full resolution, or the thin magenta lines would smear.
_JPEG = (
    cv2.IMWRITE_JPEG_QUALITY,
    85,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR,
    cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444,
)


def drawn_outlines(image: Array, view: View, field: Field) -> str:
    """Return an 8-bit photo with these mirrors' outlines drawn in, as a JPEG in base64.

    On the left is an overview of the part that shows the mirrors. On the right, the mirror's corner
    that is nearest to their middle is enlarged.
    """
    every_object = np.arange(len(field))
    rim_pixels = view.project(field.to_site(every_object[:, None, None], _facet_rims(field)))
    every_rim = rim_pixels.reshape(-1, *rim_pixels.shape[2:])
    rims = [rim for rim in every_rim if np.isfinite(rim).all()]
    visible = rim_pixels[view.camera.contains(rim_pixels)]
    size = np.array([image.shape[1], image.shape[0]])

    margin = MARGIN_SHARE * np.ptp(visible, axis=0).max()
    low = np.clip(visible.min(axis=0) - margin, 0, size).astype(int)
    high = np.clip(visible.max(axis=0) + margin, 0, size).astype(int)
    scale = float(min(np.array([WIDTH_PX, HEIGHT_PX]) / (high - low)))
    overview = _outlined_crop(image, rims, low, high, scale)

    corners = view.project(field.to_site(every_object[:, None], field.mirror.corners))
    corners = corners.reshape(-1, 2)
    centre = corners[np.nanargmin(((corners - visible.mean(axis=0)) ** 2).sum(axis=1))]
    detail_size = np.minimum((DETAIL_PX, len(overview) // ZOOM + 1), size)
    detail_low = np.clip(centre - detail_size / 2, 0, size - detail_size).astype(int)
    detail_high = detail_low + detail_size
    in_overview = ((np.array([detail_low, detail_high]) - low) * scale).astype(int)
    top_left, bottom_right = in_overview.tolist()
    cv2.rectangle(overview, top_left, bottom_right, WHITE)
    detail = _outlined_crop(image, rims, detail_low, detail_high, ZOOM)[: len(overview)]
    padded = cv2.copyMakeBorder(
        detail,
        top=0,
        bottom=len(overview) - len(detail),
        left=SEPARATOR_PX,
        right=0,
        borderType=cv2.BORDER_CONSTANT,
        value=WHITE,
    )
    return base64.b64encode(encoded(".jpg", np.hstack([overview, padded]), *_JPEG)).decode()


def _facet_rims(field: Field) -> Array:
    """Return points (facet, point, 3) once around each facet, in metres in the mirror's frame."""
    mirror = field.mirror
    steps = np.linspace(-1, 1, PIECES_PER_SIDE, endpoint=False)
    ones = np.ones(PIECES_PER_SIDE)
    sides = [(steps, -ones), (ones, steps), (-steps, ones), (-ones, -steps)]
    square = np.concatenate(sides, axis=1).T
    xy = mirror.centres[:, None, :2] + square * mirror.half_sizes[:, None]
    return mirror.surface(xy, np.arange(len(mirror))[:, None])


def _outlined_crop(image: Array, rims: list[Array], low: Array, high: Array, scale: float) -> Array:
    """Return the photo between the corners ``low`` and ``high`` (x, y), scaled and outlined.

    Each of the ``rims`` is a polygon (point, 2) around one facet, in the whole photo's pixels.
    """
    crop = image[low[1] : high[1], low[0] : high[0]]
    interpolation = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    scaled = cv2.resize(crop, None, fx=scale, fy=scale, interpolation=interpolation)
    polygons = []
    for rim in rims:
        # The scale applies from the crop's corner, which is half a pixel from its first centre.
        in_crop = (rim - low + 0.5) * scale - 0.5
        polygons.append((in_crop * 2**SUBPIXEL_BITS).round().astype(np.int32))
    drawn = cv2.polylines(
        scaled,
        polygons,
        isClosed=True,
        color=MAGENTA,
        thickness=1,
        lineType=cv2.LINE_AA,
        shift=SUBPIXEL_BITS,
    )
    return np.asarray(drawn)
