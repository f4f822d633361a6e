"""A photo's pixels: decoding, linear light and sharpness."""

import io
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
from PIL import JpegImagePlugin, PngImagePlugin

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.campaign import MOST_PIXELS
from skymetrology.numeric import Array

_LEVELS = np.arange(256) / 255
_SRGB_TOE = 0.04045  # up to this level, the sRGB curve is a straight line
# The linear light, from 0 to 1, of each 8-bit level by the sRGB standard's curve.
SRGB_TO_LINEAR = np.where(
    _LEVELS <= _SRGB_TOE, _LEVELS / 12.92, ((_LEVELS + 0.055) / 1.055) ** 2.4
).astype(np.float32)
# JPEG's weights of blue, green and red. Only this mix is stored at full resolution.
LUMINANCE_MIX = (0.114, 0.587, 0.299)
RAW_SUFFIXES = {".dng", ".arw", ".nef", ".cr2", ".orf", ".rw2", ".pef"}
# A file is read into memory whole, so a larger one is refused.
MOST_PHOTO_BYTES = 2_000_000_000
TOO_MANY_PIXELS = f"it has more than the limit of {MOST_PIXELS / 1e6:g} megapixels"

# The blur is measured in about this many pixels along each axis. More would tell nothing new.
BLUR_SAMPLES = 625_000
# Neighbouring lines show the same edges, so at most every eighth one is looked at.
LEAST_LINE_STRIDE = 8
# The standard deviation in pixels of the blur that is added, to compare the edges with.
EXTRA_BLUR_PX = 2.0
# An edge still rises by this many grey levels per pixel after that blur. Less may be noise.
LEAST_EDGE_GRADIENT = 3.0
# Only this many of the strongest edges are measured, since noise distorts the weak ones.
MOST_EDGES = 300
# The sharper edges show the camera's blur. Others, such as those of clouds, are soft in themselves.
SHARP_EDGE_QUANTILE = 0.8
# A photo is blurred if its edges are this many times as wide as the flight's median. The sharp
# photos of one flight scatter by about a tenth.
BLURRED_RATIO = 1.4
# Edges narrower than this are sharp, however the other photos look.
BLURRED_FLOOR_PX = 1.0

_JPEG_START = b"\xff\xd8"
_JPEG_END = b"\xff\xd9"
_JPEG_MARKER = 0xFF
_JPEG_START_OF_SCAN = 0xDA


def read_image(path: Path) -> Array:
    """Return a photo's 8-bit pixels as (row, column, blue-green-red)."""
    if path.suffix.lower() in RAW_SUFFIXES:  # OpenCV would give the preview inside it, or nothing
        raise UnusablePhotoError(
            "a raw file, which only soiling reads; record JPEGs too, or develop it to a TIFF"
        )
    return decode(path, cv2.IMREAD_COLOR)


def decode(path: Path, flags: int) -> Array:
    """Return a photo's pixels as the sensor saw them, ignoring any rotation flag.

    ``flags`` are OpenCV's IMREAD flags. A damaged or oversized file raises `UnusablePhotoError`.
    """
    data = photo_bytes(path)
    if data.startswith(_JPEG_START) and _is_cut_off(data):
        raise UnusablePhotoError("the file is cut off; copy it from the card again")
    if data.startswith((b"II", b"MM")):
        pixel_count, data = _tiff_unturned(data)
    else:
        pixel_count = _stated_pixels(data)
    if pixel_count > MOST_PIXELS:
        raise UnusablePhotoError(TOO_MANY_PIXELS)
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), flags | cv2.IMREAD_IGNORE_ORIENTATION)
    except cv2.error:
        image = None
    if image is None:
        raise UnusablePhotoError("the file is damaged or not a picture")
    return image


def encoded(suffix: str, image: Array, *options: int) -> bytes:
    """Return an image as a file's bytes, in the format of ``suffix`` and with OpenCV's options."""
    return cv2.imencode(suffix, image, options)[1].tobytes()


def photo_bytes(path: Path) -> bytes:
    """Return a photo file's content, or raise `UnusablePhotoError` with the reason."""
    try:
        if path.stat().st_size > MOST_PHOTO_BYTES:
            raise UnusablePhotoError(
                f"the file is larger than the limit of {MOST_PHOTO_BYTES / 1e9:g} GB"
            )
        return path.read_bytes()
    except OSError as error:
        raise UnusablePhotoError(f"the file cannot be read ({error.strerror})") from None


def luminance(image: Array) -> Array:
    """Return the linear light (row, column), from 0 to 1, of an 8-bit sRGB image."""
    return cv2.transform(cv2.LUT(image, SRGB_TO_LINEAR), np.array([LUMINANCE_MIX]))


def _stated_pixels(data: bytes) -> int:
    """Return how many pixels a JPEG's or PNG's header states, or 0 if it cannot be read.

    With this, a huge picture is refused before any memory is taken for it.
    """
    for kind in (JpegImagePlugin.JpegImageFile, PngImagePlugin.PngImageFile):
        # Pillow raises many kinds of error for headers that it does not know.
        with suppress(Exception):
            width, height = kind(io.BytesIO(data)).size
            return width * height
    return 0


def _tiff_unturned(data: bytes) -> tuple[int, bytes]:
    """Return a TIFF's number of pixels, and its bytes with the rotation flag set to upright.

    OpenCV's TIFF reader obeys that flag even when it is told not to.
    """
    import tifffile

    try:
        # Unless both are closed, a reference cycle keeps the file's bytes in memory.
        with io.BytesIO(data) as buffer, tifffile.TiffFile(buffer) as tiff:
            page = tiff.pages.first
            flag = page.tags.get("Orientation")
            if flag and flag.value != 1:
                upright = (1).to_bytes(
                    flag.valuebytecount, "little" if tiff.byteorder == "<" else "big"
                )
                data = data[: flag.valueoffset] + upright + data[flag.valueoffset + len(upright) :]
            return int(page.imagewidth * page.imagelength), data
    except Exception:  # tifffile raises many kinds of error for damaged headers
        raise UnusablePhotoError("the file is damaged or not a picture") from None


def _is_cut_off(jpeg: bytes) -> bool:
    """Return whether a JPEG lacks its end marker. Decoders silently fill the rest with grey."""
    # Skip the segments before the main picture, since thumbnails in them have end markers too.
    offset = len(_JPEG_START)
    while offset + 4 <= len(jpeg) and jpeg[offset] == _JPEG_MARKER:
        segment_type = jpeg[offset + 1]
        if segment_type == _JPEG_START_OF_SCAN:
            break
        if segment_type == _JPEG_MARKER:  # padding
            offset += 1
        else:
            segment_length = int.from_bytes(jpeg[offset + 2 : offset + 4])
            offset += 2 + segment_length
    return jpeg.rfind(_JPEG_END, offset) < 0


def blur_width(image: Array) -> float:
    """Return the blur of a colour image's strongest edges, as a standard deviation in pixels.

    It is measured in the green channel, along rows and along columns, and the worse of the two
    counts. It is NaN if the image has no edges.
    """
    stride = max(LEAST_LINE_STRIDE, image.shape[0] * image.shape[1] // BLUR_SAMPLES)
    rows = image[::stride, :, 1].copy()
    columns = cv2.transpose(image[:, ::stride, 1].copy())
    widths = [width for width in map(_blur_along, (rows, columns)) if width is not None]
    return float(max(widths, default=np.nan))


def _blur_along(lines: Array) -> float | None:
    """Return the blur σ along these lines (line, pixel), or None if they cross no edge.

    An edge's steepest gradient is inversely proportional to its width σ. A further blur of s widens
    it to √(σ² + s²). So the gradients before and after have the ratio r = √(σ² + s²) / σ, whatever
    the edge's contrast, and σ = s / √(r² − 1).
    """
    radius = round(3 * EXTRA_BLUR_PX)  # of the Gaussian, which is negligible beyond
    gaussian = cv2.getGaussianKernel(2 * radius + 1, EXTRA_BLUR_PX).ravel()
    blur_and_differentiate = np.convolve(gaussian, [-1, 1])
    # This is the gradient from each pixel to the next, after the extra blur.
    softened = np.abs(
        cv2.sepFilter2D(lines, cv2.CV_32F, blur_and_differentiate, np.ones(1), anchor=(radius, 0))
    )
    # Edges are flat indices. They must lie half the filter's length clear of their line's ends.
    edges = np.flatnonzero(softened > LEAST_EDGE_GRADIENT)
    margin = radius + 1
    along_line = edges % lines.shape[1]
    edges = edges[(along_line > margin) & (along_line < lines.shape[1] - margin)]
    # Keep those at which the gradient is highest within 4 pixels.
    for step in (1, -1, 2, -2, 3, -3, 4, -4):
        edges = edges[softened.take(edges) >= softened.take(edges + step)]
    edges = edges[np.argsort(softened.take(edges))[-MOST_EDGES:]]
    if not len(edges):
        return None

    # Without the extra blur, an edge's steepest step is sought among the five about its middle.
    profiles = lines.flat[edges[:, None] + np.arange(-2, 4)].astype(float)
    steepest = np.abs(np.diff(profiles)).max(1)
    ratio = float(np.quantile(steepest / softened.take(edges), SHARP_EDGE_QUANTILE))
    # The floor keeps the width finite, at ten times the extra blur.
    return float(EXTRA_BLUR_PX / np.sqrt(max(ratio**2 - 1, 0.01)))


def blur_verdicts(widths: list[float]) -> list[str | None]:
    """Return for each of a flight's blur widths why that photo counts as blurred, or None."""
    known = [width for width in widths if np.isfinite(width)]
    usual = float(np.median(known)) if known else np.nan
    limit = max(BLURRED_RATIO * usual, BLURRED_FLOOR_PX)
    verdicts = []
    for width in widths:
        reason = f"blurred: edges are {width:.1f} px wide, against {usual:.1f} px usually"
        verdicts.append(reason if width > limit else None)
    return verdicts
