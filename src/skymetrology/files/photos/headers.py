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

MOST_XMP_BYTES = 1 << 20
_DAMAGED = "the file is damaged or not a picture"
_BYTE_ORDERS = {b"II": "<", b"MM": ">"}
_BIG_TIFF, _PANASONIC = b"II+\0", b"IIU\0"
_PANASONIC_ISO, _PANASONIC_PREVIEW = 0x17, 0x2E
_MORE_XMP = b"http://ns.adobe.com/xmp/extension/\0"
_MORE_XMP_START = len(_MORE_XMP) + 40  # after a digest, the whole length and this part's offset
_Tag = ExifTags.Base


@dataclass(frozen=True)
class Header:
    size: tuple[int, int] | None  # a raw file's is known once it is decoded
    exif: Mapping[int, Any]
    gps: Mapping[int, Any]
    xmp: bytes
    radiometric: bool = False


def read_header(path: Path) -> Header:
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.filterwarnings(
                "ignore", module=r"PIL\."
            )  # only Pillow's, since all threads share the filters
            head = file.read(16)
            header = _tiff(file, head) if head[:2] in _BYTE_ORDERS else _picture(file)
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


def _picture(file: IO[bytes]) -> Header:
    """A JPEG or PNG. A radiometric JPEG carries FLIR's records, or DJI's 16 bits for each pixel."""
    image = Image.open(file)
    header, segments = _directories(image.getexif()), getattr(image, "applist", ())
    packets = [
        data[_MORE_XMP_START:] if data.startswith(_MORE_XMP) else data
        for name, data in segments
        if name == "APP1" and not data.startswith((b"Exif\0", b"FLIR\0"))
    ]
    payload = sum(len(data) for name, data in segments if name in ("APP3", "APP4"))
    return replace(
        header,
        size=image.size,
        xmp=b"".join(packets) or image.info.get("xmp") or header.xmp,
        radiometric=payload >= 2 * image.width * image.height
        or any(d.startswith(b"FLIR\0") for _, d in segments),
    )


def _tiff(file: IO[bytes], head: bytes) -> Header:
    """Also a raw file. Panasonic's and Olympus's are TIFFs but for their signature, so that is passed over."""
    tags = Image.Exif()
    tags.endian, tags.bigtiff = _BYTE_ORDERS[head[:2]], head.startswith(_BIG_TIFF)
    first = head[8:] if tags.bigtiff else head[4:8]
    tags.load_from_fp(file, int.from_bytes(first, "little" if tags.endian == "<" else "big"))
    header = _directories(tags)
    if not head.startswith(_PANASONIC):
        size = (
            (int(tags[_Tag.ImageWidth]), int(tags[_Tag.ImageLength]))
            if _Tag.ImageWidth in tags
            else None
        )
        return replace(header, size=size, xmp=header.xmp or _stray_xmp(file))
    exif = {_Tag.ISOSpeedRatings: tags.get(_PANASONIC_ISO), **header.exif}
    try:  # most of its tags are those of the JPEG inside it
        preview = _picture(io.BytesIO(tags[_PANASONIC_PREVIEW]))
    except (KeyError, OSError):
        return replace(header, exif=exif)
    return Header(
        None, {**preview.exif, **exif}, header.gps or preview.gps, header.xmp or preview.xmp
    )


def _stray_xmp(file: IO[bytes]) -> bytes:
    """A packet that the first directory does not point to, as when it belongs to a later page."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(b"<x:xmpmeta", 0)
        return (
            content[start : start + MOST_XMP_BYTES].partition(b"</x:xmpmeta>")[0]
            if start >= 0
            else b""
        )


def _directories(tags: Image.Exif) -> Header:
    """A DNG may keep in its first directory what a JPEG keeps in the EXIF one."""
    xmp = tags.get(_Tag.XMLPacket, b"")
    xmp = xmp[0] if isinstance(xmp, tuple) and len(xmp) == 1 else xmp
    exif, gps = (
        {**tags, **tags.get_ifd(ExifTags.IFD.Exif)},
        dict(tags.get_ifd(ExifTags.IFD.GPSInfo)),
    )
    return Header(None, exif, gps, xmp.encode() if isinstance(xmp, str) else bytes(xmp))
