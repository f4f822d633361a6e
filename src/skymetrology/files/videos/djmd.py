"""DJI's metadata track, `djmd`, which holds one Protocol Buffers message for each frame.

DJI publishes no layout for its drones. The fields' numbers are those that ExifTool reads (DJI.pm),
and their meanings those of DJI's `dvtm_library.proto`. No file of a real aircraft has been tried.

A message knows its fields only by number. These are read from each frame's message, which is field
3 of a sample:

    2 camera: 3 exposure time, 5 focal length, 6 digital zoom
    3 drone:  3 attitude, 4 GNSS, 5 height above home
      GNSS:   1 coordinates (1 unit, 2 latitude, 3 longitude), 2 height, 3 status, 4 type of height
    4 gimbal: 3 attitude
"""

import math
import struct
from dataclasses import dataclass

import numpy as np

from skymetrology.files.photos.metadata import AIRCRAFT_ANGLES, GIMBAL_ANGLES
from skymetrology.files.videos.container import Video, data_track
from skymetrology.files.videos.records import Records, check_unzoomed
from skymetrology.files.videos.telemetry import RTK_LOST
from skymetrology.numeric import Array

# These protocols keep position and angles in the same fields. The value says whether the camera's
# settings are in the Mavic 3E's fields too.
PROTOCOLS = {
    "dvtm_wm265e.proto": True,  # Mavic 3E
    "dvtm_pm320.proto": True,  # Matrice 30
    "dvtm_wa345e.proto": False,  # Matrice 4E
    "dvtm_wm261.proto": False,  # Mavic 3 Pro
    "dvtm_Air3.proto": False,
    "dvtm_Air3s.proto": False,
    "dvtm_Mini4_Pro.proto": False,
}
# The wire types of Protocol Buffers, which say how a field's length is found.
_VARINT = 0
_EIGHT_BYTES = 1
_SIZED = 2
_FOUR_BYTES = 5
_LONGEST_VARINT = 10  # bytes
# Values of the GNSS status. 0 is a plain fix, or a model that does not say.
_NO_FIX = 1
_RTK = 2
_RTK_HEIGHT = 2  # of the altitude's type, which then counts from the ellipsoid
_SERIES = (*GIMBAL_ANGLES, *AIRCRAFT_ANGLES, "exposure_s", "focal_mm")


@dataclass(frozen=True)
class Djmd:
    """What a video's metadata track says."""

    protocol: str  # the name of its layout, which differs from model to model
    records: Records | None  # None if that layout is not known
    states_rtk: bool = False


def read_djmd(video: Video) -> Djmd | None:
    """Read the track, if the video has one. A damaged sample counts as one without a position."""
    samples = data_track(video, lambda first: _protocol(first).startswith("dvtm_"))
    if not samples:
        return None
    protocol = _protocol(samples[0][1])
    if protocol not in PROTOCOLS:
        return Djmd(protocol, None)
    rows = [_row(data, with_settings=PROTOCOLS[protocol]) for _, data in samples]

    def column(key: str) -> Array:
        return np.array([row.get(key, np.nan) for row in rows], float)

    check_unzoomed(column("digital_zoom"))
    has_rtk = column("status") == _RTK
    series = {key: column(key) for key in _SERIES}
    if has_rtk.any():
        series[RTK_LOST] = (~has_rtk).astype(float)
    heights = {key: column(key) for key in ("height_m", "relative_height_m")}
    has_rtk_height = column("height_type") == _RTK_HEIGHT
    is_ellipsoidal = 2 * has_rtk_height.sum() > len(rows)  # in most samples
    records = Records(
        times=np.array([time for time, _ in samples]),
        places=np.column_stack([column("latitude_deg"), column("longitude_deg")]),
        # A sample leaves out a height of zero, so the gaps in a recorded kind are zeros.
        heights={
            key: np.nan_to_num(values)
            for key, values in heights.items()
            if np.isfinite(values).any()
        },
        series=series,
        constants={"ellipsoidal": True} if is_ellipsoidal else {},
    )
    return Djmd(protocol, records, states_rtk=bool(has_rtk.any()))


def _protocol(sample: bytes) -> str:
    """Return the name that the first sample gives the track's layout, or an empty one."""
    try:
        clip_header = _Message(sample).part(1).part(1)
        return clip_header.payload(1).decode(errors="replace").rstrip("\0")
    except _DamagedError:
        return ""


def _row(sample: bytes, with_settings: bool) -> dict[str, float]:
    """Return the values of one frame's sample by name, or none if it is damaged.

    The angles are stored in tenths of a degree.
    """
    try:
        frame = _Message(sample).part(3)
        drone = frame.part(3)
        gimbal = frame.part(4)
        row = _position(drone)
        if 3 in drone:
            attitude = drone.part(3)
            roll, pitch, yaw = (attitude.integer(number) / 10 for number in (1, 2, 3))
            row.update(zip(AIRCRAFT_ANGLES, (yaw, pitch, roll), strict=True))
        if 3 in gimbal:
            attitude = gimbal.part(3)
            pitch, roll, yaw = (attitude.integer(number) / 10 for number in (1, 2, 3))
            row.update(zip(GIMBAL_ANGLES, (yaw, pitch, roll), strict=True))
        if with_settings:
            row |= _settings(frame.part(2))
        return row
    except _DamagedError:
        return {}


def _position(drone: "_Message") -> dict[str, float]:
    """Return the position in the drone's part of a sample, or nothing if it has no fix.

    Heights are stored in millimetres. One of zero is left out of a sample, just like one that the
    model does not record.
    """
    gnss = drone.part(4)
    status = gnss.integer(3)
    if status == _NO_FIX:
        return {}
    coordinates = gnss.part(1)
    is_in_degrees = coordinates.integer(1) != 0  # or else in radians
    to_degrees = 1.0 if is_in_degrees else 180 / math.pi
    row = {
        "latitude_deg": to_degrees * coordinates.real(2),
        "longitude_deg": to_degrees * coordinates.real(3),
        "status": status,
        "height_type": gnss.integer(4),
    }
    if 2 in gnss:
        row["height_m"] = gnss.integer(2) / 1e3
    if 5 in drone:
        row["relative_height_m"] = drone.part(5).real(1) / 1e3
    return row


def _settings(camera: "_Message") -> dict[str, float]:
    """Return the exposure time, focal length and zoom in the camera's part of a sample."""
    return {
        "exposure_s": camera.part(3).fraction(1),
        "focal_mm": camera.part(5).fraction(1),
        "digital_zoom": camera.part(6).real(1),
    }


class _DamagedError(Exception):
    """Some bytes are not the message or the field that was expected."""


class _Message:
    """One level of a Protocol Buffers message. A field that is left out has the value zero."""

    def __init__(self, data: bytes) -> None:
        self._fields: dict[int, int | bytes] = {}
        offset = 0
        while offset < len(data):
            tag, offset = _varint(data, offset)
            number, wire_type = tag >> 3, tag & 7
            if wire_type == _VARINT:
                self._fields[number], offset = _varint(data, offset)
                continue
            if wire_type == _SIZED:
                size, offset = _varint(data, offset)
            elif wire_type in (_EIGHT_BYTES, _FOUR_BYTES):
                size = 8 if wire_type == _EIGHT_BYTES else 4
            else:
                raise _DamagedError
            self._fields[number] = data[offset : offset + size]
            offset += size
        if offset > len(data):
            raise _DamagedError

    def __contains__(self, number: int) -> bool:
        return number in self._fields

    def payload(self, number: int) -> bytes:
        """Return the bytes of the field with this number."""
        value = self._fields.get(number, b"")
        if not isinstance(value, bytes):
            raise _DamagedError
        return value

    def part(self, number: int) -> "_Message":
        """Return the message that is nested in the field with this number."""
        return _Message(self.payload(number))

    def integer(self, number: int) -> int:
        """Return a signed number of 32 bits. A negative one is written with 64."""
        value = self._fields.get(number, 0)
        if not isinstance(value, int):
            raise _DamagedError
        return (value + 2**31) % 2**32 - 2**31

    def real(self, number: int) -> float:
        """Return a float or a double."""
        data = self.payload(number) or bytes(4)
        if len(data) not in (4, 8):
            raise _DamagedError
        return float(struct.unpack("<f" if len(data) == 4 else "<d", data)[0])

    def fraction(self, number: int) -> float:
        """Return the ratio of two packed integers, or NaN if either is zero or absent."""
        data = self.payload(number)
        if not data:
            return math.nan
        numerator, offset = _varint(data, 0)
        denominator, _ = _varint(data, offset)
        return numerator / denominator if numerator and denominator else math.nan


def _varint(data: bytes, offset: int) -> tuple[int, int]:
    """Return the number at ``offset``, and the offset after it.

    Each byte holds seven of its bits, the lowest first. The byte's top bit says that another
    follows.
    """
    value = shift = 0
    for byte in data[offset : offset + _LONGEST_VARINT]:
        value |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            return value, offset + shift // 7
    raise _DamagedError
