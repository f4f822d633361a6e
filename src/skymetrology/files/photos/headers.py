"""A picture file's EXIF and XMP, wherever its format keeps them. No pixels are read."""

import io
import mmap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from PIL import ExifTags, Image

from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.images import RAW_SUFFIXES, TOO_MANY_PIXELS

# The search for the end of an XMP packet gives up after this many bytes.
MOST_XMP_BYTES = 1 << 20
_DAMAGED = "the file is damaged or not a picture"
# A TIFF begins with its byte order and then a signature.
_BYTE_ORDERS = {b"II": "<", b"MM": ">"}
_BIG_TIFF = b"II+\0"
_PANASONIC = b"IIU\0"
# Tags that only Panasonic's raw files have.
_PANASONIC_ISO = 0x17
_PANASONIC_PREVIEW = 0x2E
# XMP that is too long for one JPEG segment goes on in segments that begin so. Their content starts
# after 40 more bytes: a digest, the whole length and this part's offset.
_MORE_XMP = b"http://ns.adobe.com/xmp/extension/\0"
_MORE_XMP_START = len(_MORE_XMP) + 40
_Tag = ExifTags.Base


@dataclass(frozen=True)
class Header:
    """A picture file's metadata as stored, before any of it is interpreted."""

    size: tuple[int, int] | None  # width and height in pixels; None for a raw file
    exif: Mapping[int, Any]  # by tag number
    gps: Mapping[int, Any]  # EXIF's GPS directory, by tag number
    xmp: bytes
    radiometric: bool = False  # whether it carries a thermal camera's temperature data


def read_header(path: Path) -> Header:
    """Read a picture file's metadata, or raise `UnusablePhotoError` with the reason."""
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            # Only Pillow's warnings are silenced, since all threads share the filters.
            warnings.filterwarnings("ignore", module=r"PIL\.")
            head = file.read(16)
            header = (
                _tiff_header(file, head) if head[:2] in _BYTE_ORDERS else _jpeg_or_png_header(file)
            )
    except FileNotFoundError:
        raise UnusablePhotoError("the file is missing") from None
    except PermissionError as error:
        raise UnusablePhotoError(f"the file cannot be read ({error.strerror})") from None
    except Image.DecompressionBombError:
        raise UnusablePhotoError(TOO_MANY_PIXELS) from None
    except Exception:  # Pillow raises many kinds of error for damaged headers
        raise UnusablePhotoError(_DAMAGED) from None
    is_raw = path.suffix.lower() in RAW_SUFFIXES
    if not (header.size or (is_raw and any(header.exif.values()))):
        raise UnusablePhotoError(_DAMAGED)
    return replace(header, size=None) if is_raw else header


def _jpeg_or_png_header(file: IO[bytes]) -> Header:
    """Read the header of a JPEG or a PNG."""
    image = Image.open(file)
    header = _header_of_tags(image.getexif())
    segments = getattr(image, "applist", ())  # only a JPEG has them
    xmp_packets = []
    for name, data in segments:
        if name == "APP1" and not data.startswith((b"Exif\0", b"FLIR\0")):
            xmp_packets.append(data[_MORE_XMP_START:] if data.startswith(_MORE_XMP) else data)

    # A thermal camera adds FLIR's records, or DJI's two bytes for each pixel.
    has_flir_data = any(data.startswith(b"FLIR\0") for _, data in segments)
    extra_bytes = sum(len(data) for name, data in segments if name in ("APP3", "APP4"))
    has_dji_data = extra_bytes >= 2 * image.width * image.height
    return replace(
        header,
        size=image.size,
        xmp=b"".join(xmp_packets) or image.info.get("xmp") or header.xmp,
        radiometric=has_dji_data or has_flir_data,
    )


def _tiff_header(file: IO[bytes], head: bytes) -> Header:
    """Read the header of a TIFF or a raw file, whose first 16 bytes are ``head``.

    Panasonic's and Olympus's raw files are TIFFs but for their signature, so that is not checked.
    """
    tags = Image.Exif()
    tags.endian = _BYTE_ORDERS[head[:2]]
    tags.bigtiff = head.startswith(_BIG_TIFF)
    offset_bytes = head[8:] if tags.bigtiff else head[4:8]
    first_directory = int.from_bytes(offset_bytes, "little" if tags.endian == "<" else "big")
    tags.load_from_fp(file, first_directory)
    header = _header_of_tags(tags)
    if head.startswith(_PANASONIC):
        return _panasonic_header(header, tags)
    size = None
    if _Tag.ImageWidth in tags:
        size = (int(tags[_Tag.ImageWidth]), int(tags[_Tag.ImageLength]))
    return replace(header, size=size, xmp=header.xmp or _stray_xmp(file))


def _panasonic_header(header: Header, tags: Image.Exif) -> Header:
    """Complete a Panasonic raw file's header from the JPEG inside it, which has most tags."""
    exif = {_Tag.ISOSpeedRatings: tags.get(_PANASONIC_ISO), **header.exif}
    try:
        preview = _jpeg_or_png_header(io.BytesIO(tags[_PANASONIC_PREVIEW]))
    except (KeyError, OSError):
        return replace(header, exif=exif)
    return Header(
        size=None,
        exif={**preview.exif, **exif},
        gps=header.gps or preview.gps,
        xmp=header.xmp or preview.xmp,
    )


def _stray_xmp(file: IO[bytes]) -> bytes:
    """Search a TIFF for XMP that its first directory does not point to, such as a later page's."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(b"<x:xmpmeta", 0)
        if start < 0:
            return b""
        packet, _, _ = content[start : start + MOST_XMP_BYTES].partition(b"</x:xmpmeta>")
        return packet


def _header_of_tags(tags: Image.Exif) -> Header:
    """Gather EXIF, GPS and XMP from a file's directories of tags."""
    xmp = tags.get(_Tag.XMLPacket, b"")
    if isinstance(xmp, tuple) and len(xmp) == 1:
        xmp = xmp[0]
    # A DNG may keep in its first directory what a JPEG keeps in the EXIF one, so both are merged.
    exif = {**tags, **tags.get_ifd(ExifTags.IFD.Exif)}
    gps = dict(tags.get_ifd(ExifTags.IFD.GPSInfo))
    return Header(None, exif, gps, xmp.encode() if isinstance(xmp, str) else bytes(xmp))
