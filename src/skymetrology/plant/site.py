"""The site frame on the WGS 84 ellipsoid."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pymap3d

from skymetrology.numeric import Array
from skymetrology.optics.sun import interpolated_sun_direction

# The Earth's mean radius, in metres.
EARTH_RADIUS = 6.371e6
# The length of a degree of latitude, roughly.
METRES_PER_DEGREE = 111_000.0
# The sun crosses so many degrees of longitude in an hour.
_DEGREES_PER_HOUR = 15


@dataclass(frozen=True)
class Site:
    """The origin of the site frame, whose axes point east, north and up, in metres."""

    latitude_deg: float
    longitude_deg: float
    height: float  # metres above the ellipsoid

    def to_geodetic(self, points: Array) -> Array:
        """Return latitude, longitude and height (..., 3) of points (..., 3) in the site frame.

        The angles are in degrees, and the height is in metres above the ellipsoid.
        """
        east, north, up = np.moveaxis(points, -1, 0)
        origin = (self.latitude_deg, self.longitude_deg, self.height)
        return np.stack(pymap3d.enu2geodetic(east, north, up, *origin), -1)

    def from_geodetic(self, places: Array) -> Array:
        """Return the site's points (..., 3) at these places. It inverts `to_geodetic`."""
        latitude, longitude, height = np.moveaxis(places, -1, 0)
        origin = (self.latitude_deg, self.longitude_deg, self.height)
        return np.stack(pymap3d.geodetic2enu(latitude, longitude, height, *origin), -1)

    def sun(self, times: Sequence[datetime]) -> Array:
        """Return unit vectors (time, 3) toward the sun at these times, which carry a zone."""
        return self.sun_at(np.array([time.timestamp() for time in times]))

    def sun_at(self, seconds: Array) -> Array:
        """Return unit vectors (time, 3) toward the sun, at seconds since 1970 in UTC."""
        return interpolated_sun_direction(
            seconds, self.latitude_deg, self.longitude_deg, self.height
        )

    def solar_day(self, time: datetime) -> date:
        """Return the date in mean solar time, whose midnight never divides a day's photos."""
        return (
            time.astimezone(UTC) + timedelta(hours=self.longitude_deg / _DEGREES_PER_HOUR)
        ).date()
