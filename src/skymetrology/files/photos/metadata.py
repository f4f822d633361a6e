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

# The leap seconds by which GPS time leads UTC. Despite its name, DJI's UTCAtExposure is GPS time.
GPS_AHEAD_OF_UTC = timedelta(seconds=18)
# Every simulated picture's name begins with this, so that nobody takes it for a real one.
PHOTO_PREFIX = "SIM_"
GIMBAL_ANGLES = ("yaw_deg", "pitch_deg", "roll_deg")
AIRCRAFT_ANGLES = ("aircraft_yaw_deg", "aircraft_pitch_deg", "aircraft_roll_deg")
# A pitch in degrees from straight down. No gimbal looks farther back, so a lower one may have been
# counted from the horizon by mistake.
BACKWARD = -20.0
# A stated digital zoom counts only above this, since cameras write 0 or 1 for none.
LEAST_ZOOM = 1.005
# No lens has an f-number outside this range, so such a value is ignored.
LOWEST_F_NUMBER = 0.5
HIGHEST_F_NUMBER = 256
# The XMP tags and values by which thermal cameras identify themselves.
_THERMAL = {
    "dji:ImageSource": "InfraredCamera",
    "drone-skydio:CameraSource": "INFRARED",
    "Camera:BandName": "LWIR",
}
_Tag = ExifTags.Base


@dataclass(frozen=True)
class Lens:
    """The focal length and the digital zoom that a photo states."""

    focal_mm: float | None = None
    focal_35_mm: float | None = None  # of a lens that gives the same view on 35 mm film
    digital_zoom: float = 1.0


@dataclass(frozen=True)
class Photo:
    """The metadata of one photo or video frame, in the photo log's units. None is unknown.

    Angles are applied Z-Y-X in north-east-down: yaw clockwise from true north, pitch up from the
    horizon (−90 looks straight down), and then roll.
    """

    path: Path
    name: str  # its path within the photos' folder; a video's frame has "#" and its number added
    size: tuple[int, int] | None = None  # width and height in pixels
    time: datetime | None = None  # it may lack a time zone
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    height_m: float | None = None  # above the ellipsoid with RTK; otherwise often above sea level
    position_uncertainty_m: float | None = None  # along each horizontal axis
    yaw_deg: float | None = None  # of the camera, as are the next two
    pitch_deg: float | None = None
    roll_deg: float | None = None
    exposure_s: float | None = None
    gain: float = 1.0  # from ISO and aperture; only its changes between photos matter
    height_uncertainty_m: float | None = None
    relative_height_m: float | None = None  # above the take-off point
    velocity_m_s: tuple[float, float, float] | None = None  # east, north, up
    rtk: str | None = None  # the state of the RTK solution: "fixed", "float" or "none"
    # A log's position is the GNSS antenna's, so the offset from there to the lens must be added.
    position_from_log: bool = False
    original_size: tuple[int, int] | None = None  # as the camera recorded it, before any editing
    undistorted: bool = False  # whether the camera has already removed the lens distortion
    thermal: bool = False
    # The maker's calibration: fx, fy, cx, cy (from the centre) in pixels, and k1, k2, p1, p2, k3.
    factory_intrinsics: tuple[float, ...] | None = None
    aircraft_yaw_deg: float | None = None  # the airframe's attitude, counted like the camera's
    aircraft_pitch_deg: float | None = None
    aircraft_roll_deg: float | None = None
    # Whether a log or a tag vouches that height_m is above the ellipsoid, even without RTK.
    ellipsoidal: bool = False
    # The latitude and longitude of the point that relative_height_m is above.
    home_deg: tuple[float, float] | None = None
    frame: int | None = None  # its index, if path is a video
    lens: Lens = Lens()
    cropped: bool = False  # whether an editor's tags say so
    doubts: tuple[Doubt, ...] = ()
    gnss_time: datetime | None = None  # by the receiver, whatever the camera's clock or a log says
    shutter: str | None = None  # "mechanical", or "electronic", which rolls
    # Forward, right and down from the logged position to the antenna, if the two are not the same.
    antenna_offset_m: tuple[float, float, float] = (0.0, 0.0, 0.0)


def field_values(photos: Sequence[Photo | None], *keys: str) -> Array:
    """Return these fields of the photos as an array (photo, key), with NaN where unknown."""
    return np.array([[getattr(photo, key, None) for key in keys] for photo in photos], float)


def read_metadata(path: Path, name: str) -> Photo:
    """Read a photo's header. A field whose tag is absent or malformed is left unknown."""
    header = read_header(path)
    exif = header.exif
    xmp = read_xmp(header.xmp)
    fields, position_doubts = geotag(xmp, header.gps)
    gimbal_angles, angle_doubts = _gimbal(xmp)
    fields.update(zip(GIMBAL_ANGLES, gimbal_angles, strict=True))
    fields.update(zip(AIRCRAFT_ANGLES, xmp.angles(AIRCRAFT), strict=True))
    width = number(exif.get(_Tag.ExifImageWidth))
    height = number(exif.get(_Tag.ExifImageHeight))
    exposed_at = _moment_of_exposure(xmp)
    is_tagged_thermal = any(xmp.text(tag) == value for tag, value in _THERMAL.items())
    # These are Adobe Camera Raw's tags. A crop counts only once it has been applied to the pixels.
    is_cropped = all(
        xmp.text(tag).lower() == "true" for tag in ("crs:HasCrop", "crs:AlreadyApplied")
    )
    return Photo(
        path=path,
        name=name,
        size=header.size,
        time=exposed_at or _clock_time(exif),
        gnss_time=exposed_at or gnss_time(header.gps),
        exposure_s=number(exif.get(_Tag.ExposureTime), positive=True),
        gain=_gain(exif),
        velocity_m_s=_velocity(xmp),
        original_size=(int(width), int(height)) if width and height else None,
        undistorted=xmp.number("dji:DewarpFlag") == 1,
        thermal=header.radiometric or is_tagged_thermal,
        factory_intrinsics=_dewarp_data(xmp.text("dji:DewarpData")),
        lens=_lens(xmp, exif),
        shutter=xmp.text("dji:ShutterType").lower() or None,
        cropped=is_cropped,
        doubts=(*position_doubts, *angle_doubts),
        **fields,
    )


def _gimbal(xmp: Xmp) -> tuple[Angles, list[Doubt]]:
    """Return the camera's angles, from the maker's tags or else Pix4D's, and any doubt of them."""
    makers_angles = xmp.angles(GIMBAL)
    yaw, pitch, roll = xmp.angles(FROM_NADIR)
    if None not in makers_angles[:2] or yaw is None or pitch is None:
        return makers_angles, []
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
    """Return the focal lengths and the digital zoom that a photo's tags state."""
    zooms = (
        number(exif.get(_Tag.DigitalZoomRatio)),
        xmp.number("dji:DigitalZoomRatio", "exif:DigitalZoomRatio"),
    )
    return Lens(
        focal_mm=number(exif.get(_Tag.FocalLength), positive=True),
        focal_35_mm=number(exif.get(_Tag.FocalLengthIn35mmFilm), positive=True),
        digital_zoom=max((zoom for zoom in zooms if zoom and zoom > LEAST_ZOOM), default=1.0),
    )


def _gain(exif: Mapping[int, Any]) -> float:
    """Return how bright ISO and aperture make the picture, relative to ISO 100 at f/1."""
    iso = number(exif.get(_Tag.ISOSpeedRatings), positive=True) or 100
    f_number = number(exif.get(_Tag.FNumber))
    if not f_number or not LOWEST_F_NUMBER <= f_number <= HIGHEST_F_NUMBER:
        f_number = 1
    return iso / 100 / f_number**2


def _velocity(xmp: Xmp) -> tuple[float, float, float] | None:
    """Return the aircraft's east, north and up speeds in m/s, if DJI's tags give all three."""
    north, east, down = (xmp.number(f"dji:Flight{axis}Speed") for axis in "XYZ")
    return None if north is None or east is None or down is None else (east, north, -down)


def _moment_of_exposure(xmp: Xmp) -> datetime | None:
    """Return the moment of the exposure as DJI's RTK aircraft take it from the receiver."""
    try:
        return parse_time(xmp.text("dji:UTCAtExposure")).replace(tzinfo=UTC) - GPS_AHEAD_OF_UTC
    except (ValueError, OverflowError):
        return None


def _clock_time(exif: Mapping[int, Any]) -> datetime | None:
    """Return when the photo was taken by the camera's clock, with a time zone if it states one."""

    def text(tag: int) -> str:
        return str(exif.get(tag, "")).strip("\0 :")

    clock = text(_Tag.DateTimeOriginal)
    decimals = text(_Tag.SubsecTimeOriginal)
    if not decimals and text(_Tag.DateTime) in ("", clock):
        # The file was not changed since, so the time of its last change has the same decimals.
        decimals = text(_Tag.SubsecTime)
    try:
        time = parse_time(clock + text(_Tag.OffsetTimeOriginal))
    except ValueError:
        return None
    if not decimals.isdecimal():
        return time
    return time.replace(microsecond=int(decimals[:6].ljust(6, "0")))


def _dewarp_data(text: str) -> tuple[float, ...] | None:
    """Return DJI's factory calibration from its tag: a date, a semicolon and nine numbers."""
    _, _, listed = text.partition(";")
    numbers = tuple(value for value in map(number, listed.split(",")) if value is not None)
    return numbers if len(numbers) == 9 else None
