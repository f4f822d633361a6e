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
SRGB_TO_LINEAR = np.where(
    _LEVELS <= 0.04045, _LEVELS / 12.92, ((_LEVELS + 0.055) / 1.055) ** 2.4
).astype(np.float32)
LUMINANCE_MIX = (
    0.114,
    0.587,
    0.299,
)  # JPEG's mix of blue, green and red, which alone has full resolution
RAW_SUFFIXES = {".dng", ".arw", ".nef", ".cr2", ".orf", ".rw2", ".pef"}
MOST_PHOTO_BYTES = 2_000_000_000
TOO_MANY_PIXELS = f"it has more than the limit of {MOST_PIXELS / 1e6:g} megapixels"
BLUR_SAMPLES = 625_000  # pixels along each axis; more tell nothing new
BLURRED_RATIO = (
    1.4  # of the flight's median blur; sharp photos of one flight scatter by about a tenth
)
BLURRED_FLOOR_PX = 1.0  # edges narrower than this are sharp, however the other photos look


def read_image(path: Path) -> Array:
    """8-bit (row, column, blue-green-red)."""
    if path.suffix.lower() in RAW_SUFFIXES:  # OpenCV would give the preview inside it, or nothing
        raise UnusablePhotoError(
            "a raw file, which only soiling reads; record JPEGs too, or develop it to a TIFF"
        )
    return decode(path, cv2.IMREAD_COLOR)


def decode(path: Path, flags: int) -> Array:
    """The pixels as the sensor saw them: a rotation flag is ignored."""
    data = photo_bytes(path)
    if data.startswith(b"\xff\xd8") and _is_cut_off(data):
        raise UnusablePhotoError("the file is cut off; copy it from the card again")
    pixels, data = (
        _tiff_unturned(data) if data.startswith((b"II", b"MM")) else (_stated_pixels(data), data)
    )
    if pixels > MOST_PIXELS:
        raise UnusablePhotoError(TOO_MANY_PIXELS)
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), flags | cv2.IMREAD_IGNORE_ORIENTATION)
    except cv2.error:
        image = None
    if image is None:
        raise UnusablePhotoError("the file is damaged or not a picture")
    return image


def encoded(suffix: str, image: Array, *options: int) -> bytes:
    return cv2.imencode(suffix, image, options)[1].tobytes()


def photo_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MOST_PHOTO_BYTES:
            raise UnusablePhotoError(
                f"the file is larger than the limit of {MOST_PHOTO_BYTES / 1e9:g} GB"
            )
        return path.read_bytes()
    except OSError as error:
        raise UnusablePhotoError(f"the file cannot be read ({error.strerror})") from None


def luminance(image: Array) -> Array:
    """Linear light from 8-bit sRGB."""
    return cv2.transform(cv2.LUT(image, SRGB_TO_LINEAR), np.array([LUMINANCE_MIX]))


def _stated_pixels(data: bytes) -> int:
    """From the header, before any memory is taken for them; 0 if it cannot be read."""
    for kind in (JpegImagePlugin.JpegImageFile, PngImagePlugin.PngImageFile):
        with suppress(
            Exception
        ):  # Pillow raises many kinds of error for headers that it does not know
            width, height = kind(io.BytesIO(data)).size
            return width * height
    return 0


def _tiff_unturned(data: bytes) -> tuple[int, bytes]:
    """Its number of pixels, and the file without its rotation flag, which OpenCV's TIFF reader always obeys."""
    import tifffile

    try:
        with (
            io.BytesIO(data) as buffer,
            tifffile.TiffFile(buffer) as tiff,
        ):  # closed, or a cycle keeps the bytes
            page = tiff.pages.first
            if (flag := page.tags.get("Orientation")) and flag.value != 1:
                upright = (1).to_bytes(
                    flag.valuebytecount, "little" if tiff.byteorder == "<" else "big"
                )
                data = data[: flag.valueoffset] + upright + data[flag.valueoffset + len(upright) :]
            return int(page.imagewidth * page.imagelength), data
    except Exception:  # tifffile raises many kinds of error for damaged headers
        raise UnusablePhotoError("the file is damaged or not a picture") from None


def _is_cut_off(jpeg: bytes) -> bool:
    """Whether the main picture lacks its end marker. Decoders fill the rest with grey, silently."""
    place = 2
    while (
        place + 4 <= len(jpeg) and jpeg[place] == 0xFF and jpeg[place + 1] != 0xDA
    ):  # past the thumbnails
        place += 1 if jpeg[place + 1] == 0xFF else 2 + int.from_bytes(jpeg[place + 2 : place + 4])
    return jpeg.rfind(b"\xff\xd9", place) < 0


def blur_width(image: Array) -> float:
    """Standard deviation in pixels of the blur on the strongest edges, along the worse image axis; NaN without edges.

    Blurring an edge of width σ by s more lowers its steepest gradient by σ/√(σ² + s²), which gives σ.
    """
    extra, stride, strongest, least_step = (
        2.0,
        max(8, image.shape[0] * image.shape[1] // BLUR_SAMPLES),
        300,
        3.0,
    )
    softening = np.convolve(cv2.getGaussianKernel(13, extra).ravel(), [-1, 1])
    widths = []
    for lines in (image[::stride, :, 1].copy(), cv2.transpose(image[:, ::stride, 1].copy())):
        softened = np.abs(cv2.sepFilter2D(lines, cv2.CV_32F, softening, np.ones(1), anchor=(6, 0)))
        places = np.flatnonzero(softened > least_step)
        places = places[(places + 7) % lines.shape[1] > 14]  # clear of the lines' ends
        for step in (1, -1, 2, -2, 3, -3, 4, -4):
            places = places[softened.take(places) >= softened.take(places + step)]
        if len(peaks := places[np.argsort(softened.take(places))[-strongest:]]):
            sharp = np.abs(
                np.diff(lines.flat[peaks[:, None] + np.arange(-2, 4)].astype(float))
            ).max(1)
            ratio = float(np.quantile(sharp / softened.take(peaks), 0.8))  # clouds have soft edges
            widths.append(extra / np.sqrt(max(ratio**2 - 1, 0.01)))
    return float(max(widths, default=np.nan))


def blur_verdicts(widths: list[float]) -> list[str | None]:
    """For each photo of a flight, why it counts as blurred, or None."""
    known = [width for width in widths if np.isfinite(width)]
    usual = float(np.median(known)) if known else np.nan
    limit = max(BLURRED_RATIO * usual, BLURRED_FLOOR_PX)
    return [
        f"blurred: edges are {w:.1f} px wide, against {usual:.1f} px usually" if w > limit else None
        for w in widths
    ]
