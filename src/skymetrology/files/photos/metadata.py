"""What a photo says about itself, in EXIF and XMP."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags

from skymetrology.files.photos.geotags import Doubt, geotag, gnss_time
from skymetrology.files.photos.headers import read_header
from skymetrology.files.photos.xmp import (
    AIRCRAFT,
    FROM_NADIR,
    GIMBAL,
    Angles,
    Xmp,
    number,
    read_xmp,
)
from skymetrology.files.times import parse_time
from skymetrology.numeric import Array
from skymetrology.plant.frames import from_nadir

GPS_AHEAD_OF_UTC = timedelta(seconds=18)  # DJI's "UTCAtExposure" runs on GPS time
PHOTO_PREFIX = "SIM_"  # of every picture that a rehearsal writes
GIMBAL_ANGLES = ("yaw_deg", "pitch_deg", "roll_deg")
AIRCRAFT_ANGLES = ("aircraft_yaw_deg", "aircraft_pitch_deg", "aircraft_roll_deg")
BACKWARD = (
    -20.0
)  # degrees from nadir; no gimbal looks farther back, so such a pitch may count from the horizon
LEAST_ZOOM = 1.005  # 0 and 1 both stand for none
_THERMAL = {
    "dji:ImageSource": "InfraredCamera",
    "drone-skydio:CameraSource": "INFRARED",
    "Camera:BandName": "LWIR",
}
_Tag = ExifTags.Base


@dataclass(frozen=True)
class Lens:
    """The setting that a photo was taken with."""

    focal_mm: float | None = None
    focal_35_mm: float | None = None  # of a lens that gives the same view on 35 mm film
    digital_zoom: float = 1.0


@dataclass(frozen=True)
class Photo:
    """One photo's metadata, in the photo log's units. None is unknown."""

    path: Path
    name: str
    size: tuple[int, int] | None = None
    time: datetime | None = None
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    height_m: float | None = None
    position_uncertainty_m: float | None = None
    yaw_deg: float | None = None
    pitch_deg: float | None = None
    roll_deg: float | None = None
    exposure_s: float | None = None
    gain: float = 1.0  # from ISO and aperture; only its changes between photos matter
    height_uncertainty_m: float | None = None
    relative_height_m: float | None = None
    velocity_m_s: tuple[float, float, float] | None = None  # east, north, up
    rtk: str | None = None  # "fixed", "float" or "none"
    position_from_log: bool = False
    original_size: tuple[int, int] | None = None
    undistorted: bool = False
    thermal: bool = False
    factory_intrinsics: tuple[float, ...] | None = (
        None  # fx, fy, cx, cy from the centre, k1, k2, p1, p2, k3
    )
    aircraft_yaw_deg: float | None = None  # the airframe's attitude, counted like the gimbal's
    aircraft_pitch_deg: float | None = None
    aircraft_roll_deg: float | None = None
    ellipsoidal: bool = (
        False  # a flight log vouches that height_m is above the ellipsoid, even without RTK
    )
    home_deg: tuple[float, float] | None = (
        None  # latitude and longitude of the point that relative_height_m is above
    )
    frame: int | None = None  # its index, if path is a video
    lens: Lens = Lens()
    cropped: bool = False  # as an editor's tags say
    doubts: tuple[Doubt, ...] = ()
    gnss_time: datetime | None = None  # by the receiver, whatever the camera's clock or a log says
    shutter: str | None = None  # "mechanical", or "electronic", which rolls
    # The antenna's place (forward, right, down) from the logged position, if that is not its own.
    antenna_offset_m: tuple[float, float, float] = (0.0, 0.0, 0.0)


def own_values(photos: Sequence[Photo | None], *keys: str) -> Array:
    """(photo, key), NaN where unknown."""
    return np.array([[getattr(photo, key, None) for key in keys] for photo in photos], float)


def read_metadata(path: Path, name: str) -> Photo:
    """Read the header only. A tag that is absent or malformed is None."""
    header = read_header(path)
    exif, xmp = header.exif, read_xmp(header.xmp)
    (fields, position_doubts), (gimbal, angle_doubts) = geotag(xmp, header.gps), _gimbal(xmp)
    fields |= zip(GIMBAL_ANGLES + AIRCRAFT_ANGLES, gimbal + xmp.angles(AIRCRAFT), strict=True)
    width, height = number(exif.get(_Tag.ExifImageWidth)), number(exif.get(_Tag.ExifImageHeight))
    exposed_at = _exposure_time(xmp)
    return Photo(
        path,
        name,
        header.size,
        time=exposed_at or _clock_time(exif),
        gnss_time=exposed_at or gnss_time(header.gps),
        exposure_s=number(exif.get(_Tag.ExposureTime), positive=True),
        gain=_gain(exif),
        velocity_m_s=_velocity(xmp),
        original_size=(int(width), int(height)) if width and height else None,
        undistorted=xmp.number("dji:DewarpFlag") == 1,
        thermal=header.radiometric
        or any(xmp.text(tag) == value for tag, value in _THERMAL.items()),
        factory_intrinsics=_dewarp_data(xmp.text("dji:DewarpData")),
        lens=_lens(xmp, exif),
        shutter=xmp.text("dji:ShutterType").lower() or None,
        cropped=xmp.text("crs:HasCrop").lower() == xmp.text("crs:AlreadyApplied").lower() == "true",
        doubts=(*position_doubts, *angle_doubts),
        **fields,
    )


def _gimbal(xmp: Xmp) -> tuple[Angles, list[Doubt]]:
    """The maker's own angles, or else Pix4D's."""
    own, (yaw, pitch, roll) = xmp.angles(GIMBAL), xmp.angles(FROM_NADIR)
    if None not in own[:2] or yaw is None or pitch is None:
        return own, []
    if pitch < BACKWARD:
        text = (
            f"its Camera:Pitch of {pitch:g}° should count from nadir, but would then look backward,"
            " and is not used"
        )
        remedy = "Give [photos] pitch_deg, or a photo log"
        return (yaw, None, roll), [Doubt("pitch_deg", f"{text}. {remedy}", "photo-pitch-backward")]
    yaw, pitch, roll = from_nadir(np.array([[yaw, pitch, roll or 0.0]]))[0].tolist()
    return (yaw, pitch, roll), []


def _lens(xmp: Xmp, exif: Mapping[int, Any]) -> Lens:
    zooms = (
        number(exif.get(_Tag.DigitalZoomRatio)),
        xmp.number("dji:DigitalZoomRatio", "exif:DigitalZoomRatio"),
    )
    return Lens(
        number(exif.get(_Tag.FocalLength), positive=True),
        number(exif.get(_Tag.FocalLengthIn35mmFilm), positive=True),
        max((zoom for zoom in zooms if zoom and zoom > LEAST_ZOOM), default=1.0),
    )


def _gain(exif: Mapping[int, Any]) -> float:
    iso, f_number = (
        number(exif.get(_Tag.ISOSpeedRatings), positive=True),
        number(exif.get(_Tag.FNumber)),
    )
    return (iso or 100) / 100 / (f_number if f_number and 0.5 <= f_number <= 256 else 1) ** 2


def _velocity(xmp: Xmp) -> tuple[float, float, float] | None:
    north, east, down = (xmp.number(f"dji:Flight{axis}Speed") for axis in "XYZ")
    return None if north is None or east is None or down is None else (east, north, -down)


def _exposure_time(xmp: Xmp) -> datetime | None:
    """Return the moment of the exposure as DJI's RTK aircraft take it from the receiver."""
    try:
        return parse_time(xmp.text("dji:UTCAtExposure")).replace(tzinfo=UTC) - GPS_AHEAD_OF_UTC
    except (ValueError, OverflowError):
        return None


def _clock_time(exif: Mapping[int, Any]) -> datetime | None:
    def text(tag: int) -> str:
        return str(exif.get(tag, "")).strip("\0 :")

    clock, digits = text(_Tag.DateTimeOriginal), text(_Tag.SubsecTimeOriginal)
    if not digits and text(_Tag.DateTime) in ("", clock):  # the file was not changed since
        digits = text(_Tag.SubsecTime)
    try:
        time = parse_time(clock + text(_Tag.OffsetTimeOriginal))
    except ValueError:
        return None
    return time.replace(microsecond=int(f"{digits:0<6.6}")) if digits.isdecimal() else time


def _dewarp_data(text: str) -> tuple[float, ...] | None:
    numbers = tuple(
        n for part in text.partition(";")[2].split(",") if (n := number(part)) is not None
    )
    return numbers if len(numbers) == 9 else None
