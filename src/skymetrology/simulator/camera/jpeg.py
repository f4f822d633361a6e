"""A rendered photo as a JPEG with the EXIF and XMP that a DJI drone writes."""

import io
from datetime import UTC

import numpy as np
from PIL import ExifTags, Image
from PIL.TiffImagePlugin import IFDRational

from skymetrology.files.photos.metadata import GPS_AHEAD_OF_UTC
from skymetrology.numeric import Array
from skymetrology.plant.frames import wrap
from skymetrology.plant.site import Site
from skymetrology.simulator.navigation import Exposure

# The JPEG's quality, on the encoder's scale up to 100.
QUALITY = 92
# DJI's codes for the state of RTK, the satellite positioning with corrections from a base station.
_RTK_FLAGS = {"fixed": 50, "float": 34, "none": 16}
# EXIF positions are written in so many parts of a second of arc.
_PARTS_PER_SECOND = 10_000
_Tag = ExifTags.Base
_Gps = ExifTags.GPS


def jpeg(pixels: Array, exposure: Exposure, site: Site) -> bytes:
    """Return the JPEG file of 8-bit ``pixels`` (row, column, rgb), with the recorded pose."""
    place = site.to_geodetic(exposure.recorded_position)
    file = io.BytesIO()
    metadata = {"exif": _exif(pixels, exposure, place), "xmp": _xmp(exposure, place)}
    Image.fromarray(pixels).save(file, "JPEG", quality=QUALITY, subsampling="4:2:0", **metadata)
    return file.getvalue()


def _exif(pixels: Array, exposure: Exposure, place: Array) -> Image.Exif:
    """Return the EXIF tags for a photo at this ``place``: latitude, longitude and height."""
    latitude, longitude, height = place
    exif = Image.Exif()
    exif.update({_Tag.Make: "skymetrology", _Tag.Model: "simulated camera", _Tag.Orientation: 1})
    exif[ExifTags.IFD.Exif] = {
        _Tag.DateTimeOriginal: f"{exposure.time:%Y:%m:%d %H:%M:%S}",
        _Tag.OffsetTimeOriginal: exposure.time.isoformat()[-6:],  # such as "+02:00"
        _Tag.ExposureTime: IFDRational(1, 1000),
        _Tag.ExifImageWidth: pixels.shape[1],
        _Tag.ExifImageHeight: pixels.shape[0],
    }
    exif[ExifTags.IFD.GPSInfo] = {
        _Gps.GPSLatitudeRef: "N" if latitude >= 0 else "S",
        _Gps.GPSLatitude: _sexagesimal(latitude),
        _Gps.GPSLongitudeRef: "E" if longitude >= 0 else "W",
        _Gps.GPSLongitude: _sexagesimal(longitude),
        _Gps.GPSAltitudeRef: bytes([int(height < 0)]),
        _Gps.GPSAltitude: IFDRational(round(abs(height) * 1000), 1000),
    }
    return exif


def _sexagesimal(angle: float) -> tuple[IFDRational, ...]:
    """Return the size of an angle as degrees, minutes and seconds, which is how EXIF holds it."""
    parts = round(abs(angle) * (3600 * _PARTS_PER_SECOND))
    minutes, rest = divmod(parts, 60 * _PARTS_PER_SECOND)
    return (
        IFDRational(minutes // 60),
        IFDRational(minutes % 60),
        IFDRational(rest, _PARTS_PER_SECOND),
    )


def _xmp(exposure: Exposure, place: Array) -> bytes:
    """Return the XMP packet in which DJI gives the position, the gimbal's angles and the time."""
    east, north, up = exposure.view.velocity
    # The height above home does not share the GNSS frame's shift, but has an error of its own.
    height = exposure.recorded_position[2] - exposure.faults.frame_shift[2]
    above_home = height + exposure.faults.home_height_error - exposure.home_up
    tags = {
        "GpsLatitude": f"{place[0]:+.9f}",
        "GpsLongitude": f"{place[1]:+.9f}",
        "AbsoluteAltitude": f"{place[2]:+.3f}",
        "RelativeAltitude": f"{above_home:+.3f}",
        "GimbalYawDegree": f"{np.degrees(wrap(np.array(exposure.shot.yaw))):+.2f}",
        "GimbalPitchDegree": f"{np.degrees(exposure.shot.pitch):+.2f}",
        "GimbalRollDegree": "+0.00",
        "FlightXSpeed": f"{north:+.1f}",
        "FlightYSpeed": f"{east:+.1f}",
        "FlightZSpeed": f"{-up:+.1f}",
        "RtkFlag": _RTK_FLAGS[exposure.rtk],
        "RtkStdLon": f"{exposure.stated_error[0]:.5f}",
        "RtkStdLat": f"{exposure.stated_error[1]:.5f}",
        "RtkStdHgt": f"{exposure.stated_error[2]:.5f}",
        "DewarpFlag": 0,
        # In spite of the name, DJI writes GPS time here.
        "UTCAtExposure": f"{exposure.time.astimezone(UTC) + GPS_AHEAD_OF_UTC:%Y-%m-%dT%H:%M:%S.%f}",
    }
    attributes = " ".join(f'drone-dji:{name}="{value}"' for name, value in tags.items())
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF'
        ' xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description rdf:about=""'
        f' xmlns:drone-dji="http://www.dji.com/drone-dji/1.0/" {attributes}/></rdf:RDF></x:xmpmeta>'
    ).encode()
