"""A photo's position, which it may carry twice: in EXIF and in XMP.

The camera writes both. A geotagging program that corrects the position later changes only EXIF. So
if the two agree within their rounding, the one with more digits is used, along with what XMP says
of its accuracy. If they disagree, EXIF is taken as the correction.

RTK corrects GNSS positions during the flight, and PPK afterwards. A "fixed" solution is good to
centimetres, and a "float" one to decimetres.
"""

import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from PIL import ExifTags

from skymetrology.checks import Outcome
from skymetrology.files.photos.xmp import Xmp, number
from skymetrology.plant.site import METRES_PER_DEGREE

# Two records of one position may differ by this many metres, beyond their last digits.
SLACK = 0.02
# Two heights that differ by this many metres are above different levels (datums). A correction of
# the height alone is smaller, and sea level mostly lies farther than this from the ellipsoid.
OTHER_DATUM = 10.0
# A position that is stated to be better than this, in metres, has been corrected by RTK or PPK. Its
# height is then better than the barometer's.
PRECISE = 0.2
# Cameras write at least this many decimals. Where there are fewer, zeros were left off.
DEGREE_DECIMALS = 6
HEIGHT_DECIMALS = 1
# DJI's RtkFlag for a fixed solution, and its lowest one for a float solution.
_RTK_FIXED = 50
_RTK_FLOAT = 32
_Gps = ExifTags.GPS


class Doubt(NamedTuple):
    """What may be wrong with one of a photo's values. A flight gets one check for each code."""

    field: str  # of `Photo`; a log that replaces its value settles the doubt
    text: str
    code: str
    outcome: Outcome = "note"


class _Reading(NamedTuple):
    """A recorded number, and how finely it was recorded."""

    value: float
    step: float  # what its last digit stands for, in the value's unit


# Latitude and longitude in degrees.
_Place = tuple[_Reading, _Reading]


def geotag(xmp: Xmp, gps: Mapping[int, Any]) -> tuple[dict[str, Any], list[Doubt]]:
    """Return the fields of `Photo` that give its position and accuracy, and any doubt of them.

    ``gps`` is EXIF's GPS directory, by tag number.
    """
    exif_place = _place(_degrees(gps, _Gps.GPSLatitude), _degrees(gps, _Gps.GPSLongitude))
    xmp_place = _xmp_place(xmp)
    if xmp_place and not (gps.get(_Gps.GPSLatitudeRef) and gps.get(_Gps.GPSLongitudeRef)):
        exif_place = None  # its hemisphere is unknown
    exif_height = _altitude(gps)
    xmp_height = _decimal(xmp.text("dji:AbsoluteAltitude"), HEIGHT_DECIMALS)
    horizontal_gap = _distance_beyond_rounding(exif_place, xmp_place)
    vertical_gap = abs(_difference_beyond_rounding(exif_height, xmp_height))
    exif_uncertainty = number(gps.get(_Gps.GPSHPositioningError), positive=True)

    if horizontal_gap or 0 < vertical_gap < OTHER_DATUM:
        # EXIF was corrected, so what XMP says of the old fix no longer applies.
        fields = _position_fields(exif_place or xmp_place, exif_height or xmp_height)
        fields["position_uncertainty_m"] = exif_uncertainty
        fields["relative_height_m"] = None if exif_height else xmp.number("dji:RelativeAltitude")
        fields["ellipsoidal"] = bool(exif_height)
        text = (
            f"its positions in EXIF and XMP disagree by {horizontal_gap:.2f} m across and"
            f" {vertical_gap:.2f} m in height. EXIF's is used, as a later correction above the"
            " ellipsoid; give its accuracy as [photos] position_uncertainty_m, or give a photo log"
        )
        return fields, [Doubt("latitude_deg", text, "photo-geotag-corrected")]

    places = [place for place in (xmp_place, exif_place) if place]
    finest_place = min(places, key=lambda place: place[0].step, default=None)
    skydio_height = _decimal(xmp.text("drone-skydio:AbsoluteAltitude"), HEIGHT_DECIMALS)
    fields = _position_fields(finest_place, xmp_height or exif_height or skydio_height)
    fields.update(_quality_fields(xmp, exif_uncertainty))
    if not vertical_gap:
        return fields, []
    text = (
        f"its heights in EXIF and XMP disagree by {vertical_gap:.1f} m, as if above different"
        " levels. XMP's is used; if that is wrong, give the heights in a photo log"
    )
    return fields, [Doubt("height_m", text, "photo-two-heights")]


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
    """Return "fixed", "float" or "none" for DJI's RTK flag, or None if there is no flag."""
    if flag is None:
        return None
    if flag == _RTK_FIXED:
        return "fixed"
    # The flag 52 occurs but is in no specification. As a float solution, it is weighted by the
    # uncertainty that the photo states.
    return "float" if flag >= _RTK_FLOAT else "none"


def _position_fields(place: _Place | None, height: _Reading | None) -> dict[str, Any]:
    """Return those of the latitude, longitude and height that are known, as fields of `Photo`."""
    fields = {}
    if place:
        latitude, longitude = place
        fields["latitude_deg"] = latitude.value
        fields["longitude_deg"] = longitude.value
    if height:
        fields["height_m"] = height.value
    return fields


def _quality_fields(xmp: Xmp, exif_uncertainty: float | None) -> dict[str, Any]:
    """Return the fields of `Photo` that say how good its position is, and its height above home."""
    tags = ("dji:RtkStdLat", "dji:RtkStdLon", "Camera:GPSXYAccuracy", "drone-skydio:GPSXYAccuracy")
    stated = [xmp.number(tag, positive=True) for tag in tags]
    horizontal = max(filter(None, stated), default=exif_uncertainty)
    vertical = xmp.number(
        "dji:RtkStdHgt", "Camera:GPSZAccuracy", "drone-skydio:GPSZAccuracy", positive=True
    )
    is_precise = horizontal is not None and horizontal <= PRECISE
    relative_height_tags = ["dji:RelativeAltitude"]
    if not is_precise:
        relative_height_tags.append("Camera:AboveGroundAltitude")
    return {
        "position_uncertainty_m": horizontal,
        "height_uncertainty_m": vertical,
        "relative_height_m": xmp.number(*relative_height_tags),
        "rtk": rtk_state(xmp.number("dji:RtkFlag")),
        "ellipsoidal": is_precise and xmp.text("Camera:VertCS").lower() == "ellipsoidal",
    }


def _difference_beyond_rounding(
    first: _Reading | None, second: _Reading | None, metres_per_unit: float = 1.0
) -> float:
    """Return first minus second in metres, or 0 if rounding explains it or either is unknown."""
    if not first or not second:
        return 0.0
    difference = metres_per_unit * (first.value - second.value)
    rounding = metres_per_unit * (first.step + second.step)
    return difference if abs(difference) > rounding + SLACK else 0.0


def _distance_beyond_rounding(first: _Place | None, second: _Place | None) -> float:
    """Return the metres between two places, or 0 if rounding explains it or either is unknown."""
    if not first or not second:
        return 0.0
    metres_per_degree_east = METRES_PER_DEGREE * math.cos(math.radians(first[0].value))
    north = _difference_beyond_rounding(first[0], second[0], METRES_PER_DEGREE)
    east = _difference_beyond_rounding(first[1], second[1], metres_per_degree_east)
    return math.hypot(north, east)


def _xmp_place(xmp: Xmp) -> _Place | None:
    """Return the place in a photo's XMP. "Longtitude" is how some DJI cameras spell it."""
    latitude = xmp.text("dji:GpsLatitude", "dji:Latitude", "drone-skydio:Latitude")
    longitude = xmp.text(
        "dji:GpsLongitude", "dji:GpsLongtitude", "dji:Longitude", "drone-skydio:Longitude"
    )
    return _place(_decimal(latitude, DEGREE_DECIMALS), _decimal(longitude, DEGREE_DECIMALS))


def _place(latitude: _Reading | None, longitude: _Reading | None) -> _Place | None:
    """Pair a latitude with a longitude, or return None if they are no valid fix."""
    if not latitude or not longitude or abs(latitude.value) > 90 or abs(longitude.value) > 180:
        return None
    if not latitude.value and not longitude.value:
        return None  # cameras write zeros when they have no fix
    step = min(latitude.step, longitude.step)  # either may be a round number by chance
    return latitude._replace(step=step), longitude._replace(step=step)


def _decimal(text: str, least_decimals: int) -> _Reading | None:
    """Read a decimal number from XMP, taking it as written to at least this many decimals."""
    value = number(text)
    if value is None:
        return None
    decimals = max(len(text.partition(".")[2]), least_decimals)
    return _Reading(value, 10.0**-decimals)


def _rational(fraction: Any, unit: float = 1.0) -> _Reading | None:
    """Read one of EXIF's fractions, multiplied by ``unit``. Its denominator gives the step."""
    value = number(fraction)
    if value is None:
        return None
    denominator = getattr(fraction, "denominator", 10**9)
    # Writers may reduce a fraction, so twentieths stand for hundredths.
    powers_of_ten = (10**exponent for exponent in range(10))
    unreduced = next((power for power in powers_of_ten if power % denominator == 0), denominator)
    return _Reading(unit * value, unit / unreduced)


def _degrees(gps: Mapping[int, Any], tag: int) -> _Reading | None:
    """Read a latitude or longitude from EXIF's degrees, minutes and seconds."""
    fractions = gps[tag] if isinstance(gps.get(tag), tuple) else ()
    readings = [_rational(fraction, 60.0**-index) for index, fraction in enumerate(fractions)]
    parts = [reading for reading in readings if reading]
    if len(parts) != 3:
        return None
    hemisphere = str(gps.get(tag - 1))[:1]  # it is in the tag before
    sign = -1 if hemisphere in ("S", "W") else 1
    return _Reading(sign * sum(part.value for part in parts), min(part.step for part in parts))


def _altitude(gps: Mapping[int, Any]) -> _Reading | None:
    """Read EXIF's altitude in metres. A second tag says whether it is negative."""
    height = _rational(gps.get(_Gps.GPSAltitude))
    # The reference is 1 or 3 for a height below its level, and comes as a number or as a byte.
    is_negative = gps.get(_Gps.GPSAltitudeRef) in (1, 3, b"\x01", b"\x03")
    return height._replace(value=-abs(height.value)) if height and is_negative else height
