"""Photos as linear light: raw files, linear TIFFs, and JPEGs with a known response."""

import io
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from skymetrology.errors import InputError, UnusablePhotoError
from skymetrology.files.campaign import MOST_PIXELS
from skymetrology.files.photos.headers import read_header
from skymetrology.files.photos.images import (
    RAW_SUFFIXES,
    SRGB_TO_LINEAR,
    TOO_MANY_PIXELS,
    decode,
    photo_bytes,
)
from skymetrology.numeric import Array

_PANASONIC_FORMAT = 0x2D
NEARLY_WHITE = 0.98  # sensors bend before they clip


@dataclass(frozen=True)
class Levels:
    """For files that do not state their own."""

    black: float = 0.0
    white: float | None = None
    response: Array | None = None  # linear light for each 8-bit level


@dataclass(frozen=True)
class LinearPhoto:
    """Shares of white above the black level; NaN where saturated."""

    planes: Array  # (row, column, rgb), one value per Bayer cell or pixel
    step: int  # pixels per value
    red_offset: tuple[int, int]  # x and y of the first red pixel
    preview: Array  # 8-bit sRGB at full size, to find outlines in


def read_linear(path: Path, levels: Levels) -> LinearPhoto:
    if path.suffix.lower() in RAW_SUFFIXES:
        return _read_raw(path)
    image = decode(path, cv2.IMREAD_ANYDEPTH | cv2.IMREAD_COLOR)
    if image.dtype == np.uint8:
        if levels.response is None:
            raise UnusablePhotoError(
                "it has 8 bits and an unknown tone curve, so its brightness is not proportional to"
                " the light; use raw files or linear TIFFs, or give [soiling] response_curve"
            )
        linear, saturated = levels.response.astype(np.float32)[image], image >= 254
    else:
        white = levels.white or (1.0 if image.dtype.kind == "f" else 65535.0)
        linear = (image.astype(np.float32) - levels.black) / (white - levels.black)
        saturated = linear > NEARLY_WHITE if image.dtype.kind != "f" else linear > 1
    return LinearPhoto(np.where(saturated, np.nan, linear)[..., ::-1], 1, (0, 0), _preview(linear))


def _read_raw(path: Path) -> LinearPhoto:
    """The Bayer data as they are: no white balance, demosaicing or tone curve."""
    import rawpy

    data = photo_bytes(path)
    try:
        with rawpy.imread(io.BytesIO(data)) as raw:
            pixels = (
                raw.sizes.raw_width * raw.sizes.raw_height
            )  # from the header; nothing is unpacked yet
            if pixels > MOST_PIXELS:
                raise UnusablePhotoError(TOO_MANY_PIXELS)
            if 8 * len(data) < pixels * _least_bits(path):
                raise UnusablePhotoError("the file is cut off; copy it from the card again")
            mosaic, colours = raw.raw_image_visible.copy(), raw.raw_colors_visible[:2, :2].copy()
            black, white, letters = (
                np.array(raw.black_level_per_channel),
                raw.white_level,
                raw.color_desc.decode(),
            )
    except (rawpy.LibRawError, RuntimeError):
        raise UnusablePhotoError(
            "the raw file is damaged, cut off or of an unknown camera"
        ) from None
    places = {letters[colour]: (row, column) for (row, column), colour in np.ndenumerate(colours)}
    if mosaic.ndim != 2 or set(places) != set("RGB"):
        raise UnusablePhotoError(
            "its sensor has no 2 × 2 Bayer pattern; convert it to a linear TIFF"
        )
    rows, columns = mosaic.shape[0] // 2 * 2, mosaic.shape[1] // 2 * 2
    offsets = np.array([black[colours[places[letter]]] for letter in "RGB"], np.float32)
    planes = np.dstack(
        [mosaic[places[letter][0] : rows : 2, places[letter][1] : columns : 2] for letter in "RGB"]
    )
    planes = (planes - offsets) / (white - offsets)
    code = {
        (0, 0): cv2.COLOR_BayerBG2BGR,
        (0, 1): cv2.COLOR_BayerGB2BGR,
        (1, 0): cv2.COLOR_BayerGR2BGR,
    }
    colour = (
        cv2.cvtColor(mosaic, code.get(places["R"], cv2.COLOR_BayerRG2BGR)).astype(np.float32)
        - offsets[::-1]
    )
    red_row, red_column = places["R"]
    return LinearPhoto(
        np.where(planes > NEARLY_WHITE, np.nan, planes), 2, (red_column, red_row), _preview(colour)
    )


def _least_bits(path: Path) -> float:
    """Per pixel. LibRaw makes up what a Panasonic file lacks; its formats up to 7 take at least 128 bits for 14."""
    if path.suffix.lower() == ".rw2" and read_header(path).exif.get(_PANASONIC_FORMAT, 8) < 8:
        return 128 / 14
    return 0.5


def _preview(linear: Array) -> Array:
    """Balanced and exposed so that the picture's mean is a middle grey."""
    steps = 4096
    gain = 0.18 * steps / np.maximum(np.nan_to_num(linear[::8, ::8]).mean((0, 1)), 1e-9)
    table = (
        np.interp(np.linspace(0, 1, steps), SRGB_TO_LINEAR, np.arange(256)).round().astype(np.uint8)
    )
    return np.asarray(
        table[np.nan_to_num(linear * gain.astype(np.float32)).clip(0, steps - 1).astype(np.uint16)]
    )


def smooth_flat(image: Array) -> Array:
    """A flat field without its noise, with 1 as its brightest."""
    smooth = cv2.GaussianBlur(
        image.astype(np.float32), (0, 0), image.shape[1] / 300, borderType=cv2.BORDER_REFLECT
    )
    return np.asarray(smooth / smooth.max())


def read_flat(path: Path, levels: Levels) -> Array:
    """The red channel of a photo of an even surface, or of the file that `calibrate-camera` makes of several."""
    try:
        red = read_linear(path, levels).planes[..., 0]
    except UnusablePhotoError as error:
        raise InputError(f"{path}: {error}. Check [camera] flat_field.") from None
    if np.isnan(red).mean() > 0.01 or np.nanquantile(red, 0.01) <= 0:
        raise InputError(
            f"{path}: the flat field is saturated or black. Take it again, exposed to about half of"
            " white."
        )
    return smooth_flat(np.nan_to_num(red, nan=float(np.nanmedian(red))))
