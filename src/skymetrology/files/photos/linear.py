"""Photos whose values are proportional to the light, for measuring brightness.

Raw files and linear TIFFs are so already. An 8-bit picture can be made so if the camera's response
curve is known.
"""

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

# A value above this share of white counts as saturated, since a sensor stops being linear before it
# clips.
NEARLY_WHITE = 0.98
# The same for 8-bit pictures: this level and those above it count as saturated.
SATURATED_LEVEL = 254
# The preview is exposed so that its mean has this linear light, the photographer's middle grey.
MIDDLE_GREY = 0.18
# The preview's tone curve is a table with this many steps of linear light.
PREVIEW_STEPS = 4096
# A flat field is blurred by its width over this. That removes noise and keeps the vignetting.
FLAT_BLURS_PER_WIDTH = 300
# A flat field is refused if more than this share of it is saturated, or black.
MOST_BAD_FLAT_SHARE = 0.01

# The tag that holds the version of Panasonic's raw format.
_PANASONIC_FORMAT = 0x2D
# OpenCV's demosaicing code, by the row and column of the red pixel in the 2 × 2 Bayer cell.
_DEMOSAICING = {
    (0, 0): cv2.COLOR_BayerBG2BGR,
    (0, 1): cv2.COLOR_BayerGB2BGR,
    (1, 0): cv2.COLOR_BayerGR2BGR,
    (1, 1): cv2.COLOR_BayerRG2BGR,
}


@dataclass(frozen=True)
class Levels:
    """How pixel values relate to light, for files that do not say so as raw files do."""

    black: float = 0.0  # the value of no light
    white: float | None = None  # the value of saturation; None takes the data type's full scale
    response: Array | None = None  # (256,) linear light for each 8-bit level


@dataclass(frozen=True)
class LinearPhoto:
    """A photo as linear light, from 0 at the black level to 1 at white, and NaN if saturated."""

    planes: Array  # (row, column, rgb), one value per Bayer cell or pixel
    step: int  # pixels from one value to the next: 2 for a raw file, and otherwise 1
    red_offset: tuple[int, int]  # x and y of the first red pixel
    preview: Array  # 8-bit sRGB at full size, to find outlines in


def read_linear(path: Path, levels: Levels) -> LinearPhoto:
    """Read a photo as linear light, or raise `UnusablePhotoError` if that is not possible."""
    if path.suffix.lower() in RAW_SUFFIXES:
        return _read_raw(path)
    image = decode(path, cv2.IMREAD_ANYDEPTH | cv2.IMREAD_COLOR)
    if image.dtype == np.uint8:
        if levels.response is None:
            raise UnusablePhotoError(
                "it has 8 bits and an unknown tone curve, so its brightness is not proportional to"
                " the light; use raw files or linear TIFFs, or give [soiling] response_curve"
            )
        linear = levels.response.astype(np.float32)[image]
        saturated = image >= SATURATED_LEVEL
    else:
        is_float = image.dtype.kind == "f"
        white = levels.white or (1.0 if is_float else 65535.0)
        linear = (image.astype(np.float32) - levels.black) / (white - levels.black)
        saturated = linear > (1 if is_float else NEARLY_WHITE)
    planes = np.where(saturated, np.nan, linear)[..., ::-1]  # OpenCV has blue first
    return LinearPhoto(planes=planes, step=1, red_offset=(0, 0), preview=_preview(linear))


def _read_raw(path: Path) -> LinearPhoto:
    """Read a raw file's Bayer data as they are: no white balance, demosaicing or tone curve."""
    import rawpy

    data = photo_bytes(path)
    try:
        with rawpy.imread(io.BytesIO(data)) as raw:
            # The header gives this, so nothing is unpacked yet.
            pixel_count = raw.sizes.raw_width * raw.sizes.raw_height
            if pixel_count > MOST_PIXELS:
                raise UnusablePhotoError(TOO_MANY_PIXELS)
            if 8 * len(data) < pixel_count * _least_bits(path):
                raise UnusablePhotoError("the file is cut off; copy it from the card again")
            mosaic = raw.raw_image_visible.copy()
            cell_channels = raw.raw_colors_visible[:2, :2].copy()
            channel_letters = raw.color_desc.decode()
            channel_blacks = np.array(raw.black_level_per_channel)
            white = raw.white_level
    except (rawpy.LibRawError, RuntimeError):
        raise UnusablePhotoError(
            "the raw file is damaged, cut off or of an unknown camera"
        ) from None
    # The row and column of each colour in the Bayer cell. Of the two greens, the second is used.
    places = {
        channel_letters[channel]: (row, column)
        for (row, column), channel in np.ndenumerate(cell_channels)
    }
    if mosaic.ndim != 2 or set(places) != set("RGB"):
        raise UnusablePhotoError(
            "its sensor has no 2 × 2 Bayer pattern; convert it to a linear TIFF"
        )
    rows, columns = mosaic.shape
    whole_cells = mosaic[: rows // 2 * 2, : columns // 2 * 2]
    rgb_places = [places[letter] for letter in "RGB"]
    blacks = np.array([channel_blacks[cell_channels[place]] for place in rgb_places], np.float32)
    planes = np.dstack([whole_cells[row::2, column::2] for row, column in rgb_places])
    planes = (planes - blacks) / (white - blacks)

    red_row, red_column = places["R"]
    demosaiced = cv2.cvtColor(mosaic, _DEMOSAICING[red_row, red_column]).astype(np.float32)
    demosaiced -= blacks[::-1]
    return LinearPhoto(
        planes=np.where(planes > NEARLY_WHITE, np.nan, planes),
        step=2,
        red_offset=(red_column, red_row),
        preview=_preview(demosaiced),
    )


def _least_bits(path: Path) -> float:
    """Return the fewest bits per pixel that a whole raw file of this kind can have.

    LibRaw silently makes up what a Panasonic file lacks, so only its size shows that it was cut
    off. Panasonic's formats up to 7 take at least 128 bits for 14 pixels. For all other files the
    bound is far below any compression, and refuses only a file that is far too short.
    """
    if path.suffix.lower() == ".rw2" and read_header(path).exif.get(_PANASONIC_FORMAT, 8) < 8:
        return 128 / 14
    return 0.5


def _preview(linear: Array) -> Array:
    """Return linear light as 8-bit sRGB, with each colour's mean brought to a middle grey."""
    means = np.nan_to_num(linear[::8, ::8]).mean((0, 1))
    gain = MIDDLE_GREY * PREVIEW_STEPS / np.maximum(means, 1e-9)
    levels = np.interp(np.linspace(0, 1, PREVIEW_STEPS), SRGB_TO_LINEAR, np.arange(256))
    tone_curve = levels.round().astype(np.uint8)
    steps = (
        np.nan_to_num(linear * gain.astype(np.float32)).clip(0, PREVIEW_STEPS - 1).astype(np.uint16)
    )
    return np.asarray(tone_curve[steps])


def smooth_flat(image: Array) -> Array:
    """Return a flat field without its noise, scaled so that its brightest value is 1."""
    sigma_px = image.shape[1] / FLAT_BLURS_PER_WIDTH
    smooth = cv2.GaussianBlur(
        image.astype(np.float32), (0, 0), sigma_px, borderType=cv2.BORDER_REFLECT
    )
    return np.asarray(smooth / smooth.max())


def read_flat(path: Path, levels: Levels) -> Array:
    """Read a flat field: the camera's relative sensitivity (row, column) in the red channel.

    The file is a photo of an evenly lit surface, or what `calibrate-camera` makes of several.
    """
    try:
        red = read_linear(path, levels).planes[..., 0]
    except UnusablePhotoError as error:
        raise InputError(f"{path}: {error}. Check [camera] flat_field.") from None
    is_saturated = np.isnan(red).mean() > MOST_BAD_FLAT_SHARE
    if is_saturated or np.nanquantile(red, MOST_BAD_FLAT_SHARE) <= 0:
        raise InputError(
            f"{path}: the flat field is saturated or black. Take it again, exposed to about half of"
            " white."
        )
    return smooth_flat(np.nan_to_num(red, nan=float(np.nanmedian(red))))
