"""A photo's position, which it may carry twice: in EXIF and in XMP."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from PIL import ExifTags

from skymetrology.checks import Outcome
from skymetrology.files.photos.xmp import Xmp, number
from skymetrology.plant.site import METRES_PER_DEGREE

SLACK = 0.02  # metres by which two records of one position may differ, beyond their last digits
OTHER_DATUM = 10.0  # metres; a correction of the height alone is smaller, and sea level mostly lies farther off
PRECISE = 0.2  # metres; a position that is stated to be better has been corrected, and beats the barometer
_Gps = ExifTags.GPS


class Doubt(NamedTuple):
    """What may be wrong with one of a photo's values. Those of a flight become one check for each code."""

    field: str  # of `Photo`; a log that replaces its value settles the doubt
    text: str
    code: str
    outcome: Outcome = "note"


class _Reading(NamedTuple):
    value: float
    step: float  # its last digit


_Place = tuple[_Reading, _Reading]


def geotag(xmp: Xmp, gps: Mapping[int, Any]) -> tuple[dict[str, Any], list[Doubt]]:
    """The fields of `Photo` that tell its position. Geotagging programs correct EXIF and leave the maker's XMP."""
    exif_place = _place(_degrees(gps, _Gps.GPSLatitude), _degrees(gps, _Gps.GPSLongitude))
    xmp_place = _place(
        _decimal(xmp.text("dji:GpsLatitude", "dji:Latitude", "drone-skydio:Latitude"), 6),
        _decimal(
            xmp.text(
                "dji:GpsLongitude", "dji:GpsLongtitude", "dji:Longitude", "drone-skydio:Longitude"
            ),
            6,
        ),
    )
    if xmp_place and not (gps.get(_Gps.GPSLatitudeRef) and gps.get(_Gps.GPSLongitudeRef)):
        exif_place = None  # its hemisphere is unknown
    exif_height, xmp_height = _altitude(gps), _decimal(xmp.text("dji:AbsoluteAltitude"), 1)
    level, rise = _apart(exif_place, xmp_place), _excess(exif_height, xmp_height)
    stated = number(gps.get(_Gps.GPSHPositioningError), positive=True)

    if level or 0 < abs(rise) < OTHER_DATUM:  # what XMP says of the old fix no longer applies
        fields = _fields(exif_place or xmp_place, exif_height or xmp_height) | {
            "position_uncertainty_m": stated
        }
        fields["relative_height_m"] = None if exif_height else xmp.number("dji:RelativeAltitude")
        fields["ellipsoidal"] = bool(exif_height)
        text = (
            f"its positions in EXIF and XMP disagree by {level:.2f} m across and {abs(rise):.2f} m"
            " in height. EXIF's is used, as a later correction above the ellipsoid; give its"
            " accuracy as [photos] position_uncertainty_m, or give a photo log"
        )
        return fields, [Doubt("latitude_deg", text, "photo-geotag-corrected")]

    finest = min(
        filter(None, (xmp_place, exif_place)), key=lambda place: place[0].step, default=None
    )
    height = xmp_height or exif_height or _decimal(xmp.text("drone-skydio:AbsoluteAltitude"), 1)
    text = (
        f"its heights in EXIF and XMP disagree by {abs(rise):.1f} m, as if above different levels."
        " XMP's is used; if that is wrong, give the heights in a photo log"
    )
    doubts = [Doubt("height_m", text, "photo-two-heights")] if rise else []
    return _fields(finest, height) | _quality(xmp, stated), doubts


def gnss_time(gps: Mapping[int, Any]) -> datetime | None:
    """Return the time of the receiver's last fix, which EXIF keeps in UTC beside the position."""
    day = str(gps.get(_Gps.GPSDateStamp, "")).strip("\0 ")
    try:
        hours, minutes, seconds = map(float, gps.get(_Gps.GPSTimeStamp, ()))
        midnight = datetime.strptime(day, "%Y:%m:%d").replace(tzinfo=UTC)
        since_midnight = timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return midnight + since_midnight if since_midnight else None  # zeros stand for none
    except (TypeError, ValueError, ArithmeticError):
        return None


def rtk_state(flag: float | None) -> str | None:
    if flag is None:
        return None
    # 52 is in no specification. It counts as float, so the photo's own stated uncertainty decides its weight.
    return "fixed" if flag == 50 else "float" if flag >= 32 else "none"


def _fields(place: _Place | None, height: _Reading | None) -> dict[str, Any]:
    readings = zip(
        ("latitude_deg", "longitude_deg", "height_m"),
        (*(place or (None, None)), height),
        strict=True,
    )
    return {key: reading.value for key, reading in readings if reading}


def _quality(xmp: Xmp, stated: float | None) -> dict[str, Any]:
    tags = ("dji:RtkStdLat", "dji:RtkStdLon", "Camera:GPSXYAccuracy", "drone-skydio:GPSXYAccuracy")
    level = max(filter(None, (xmp.number(tag, positive=True) for tag in tags)), default=stated)
    above = ["dji:RelativeAltitude"] + ["Camera:AboveGroundAltitude"] * (
        level is None or level > PRECISE
    )
    vertical = xmp.number(
        "dji:RtkStdHgt", "Camera:GPSZAccuracy", "drone-skydio:GPSZAccuracy", positive=True
    )
    return {
        "position_uncertainty_m": level,
        "height_uncertainty_m": vertical,
        "relative_height_m": xmp.number(*above),
        "rtk": rtk_state(xmp.number("dji:RtkFlag")),
        "ellipsoidal": (
            xmp.text("Camera:VertCS").lower() == "ellipsoidal"
            and level is not None
            and level <= PRECISE
        ),
    }


def _excess(one: _Reading | None, other: _Reading | None, metres: float = 1.0) -> float:
    """Their difference in metres, or 0 if rounding explains it."""
    if not one or not other:
        return 0.0
    difference = metres * (one.value - other.value)
    return difference if abs(difference) > metres * (one.step + other.step) + SLACK else 0.0


def _apart(one: _Place | None, other: _Place | None) -> float:
    if not one or not other:
        return 0.0
    along_parallel = METRES_PER_DEGREE * math.cos(math.radians(one[0].value))
    return math.hypot(
        _excess(one[0], other[0], METRES_PER_DEGREE), _excess(one[1], other[1], along_parallel)
    )


def _place(latitude: _Reading | None, longitude: _Reading | None) -> _Place | None:
    if not latitude or not longitude or abs(latitude.value) > 90 or abs(longitude.value) > 180:
        return None
    step = min(latitude.step, longitude.step)  # either may be a round number
    is_fix = latitude.value or longitude.value  # zeros stand for none
    return (latitude._replace(step=step), longitude._replace(step=step)) if is_fix else None


def _decimal(text: str, least_places: int) -> _Reading | None:
    """Fewer places than cameras write are trailing zeros that were left off."""
    value = number(text)
    return (
        None
        if value is None
        else _Reading(value, 10.0 ** -max(len(text.partition(".")[2]), least_places))
    )


def _rational(value: Any, unit: float = 1.0) -> _Reading | None:
    """Writers may reduce a fraction, so twentieths stand for hundredths."""
    if (size := number(value)) is None:
        return None
    parts = getattr(value, "denominator", 10**9)
    return _Reading(
        unit * size, unit / next((10**n for n in range(10) if 10**n % parts == 0), parts)
    )


def _degrees(gps: Mapping[int, Any], tag: int) -> _Reading | None:
    """The tag before it holds the hemisphere."""
    parts = gps[tag] if isinstance(gps.get(tag), tuple) else ()
    readings = [one for n, part in enumerate(parts) if (one := _rational(part, 60.0**-n))]
    if len(readings) != 3:
        return None
    sign = -1 if str(gps.get(tag - 1))[:1] in ("S", "W") else 1
    return _Reading(sign * sum(one.value for one in readings), min(one.step for one in readings))


def _altitude(gps: Mapping[int, Any]) -> _Reading | None:
    height = _rational(gps.get(_Gps.GPSAltitude))
    below = gps.get(_Gps.GPSAltitudeRef) in (1, 3, b"\x01", b"\x03")
    return height._replace(value=-abs(height.value)) if height and below else height
