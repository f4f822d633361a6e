"""The site frame on the WGS 84 ellipsoid."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pymap3d

from skymetrology.numeric import Array
from skymetrology.optics.sun import interpolated_sun_direction

EARTH_RADIUS = 6.371e6
METRES_PER_DEGREE = 111_000.0  # of latitude, roughly


@dataclass(frozen=True)
class Site:
    latitude_deg: float
    longitude_deg: float
    height: float

    def to_geodetic(self, points: Array) -> Array:
        """Latitude and longitude in degrees and ellipsoidal height (..., 3) of site points (..., 3)."""
        east, north, up = np.moveaxis(points, -1, 0)
        return np.stack(
            pymap3d.enu2geodetic(
                east, north, up, self.latitude_deg, self.longitude_deg, self.height
            ),
            -1,
        )

    def from_geodetic(self, places: Array) -> Array:
        """The inverse of `to_geodetic`."""
        latitude, longitude, height = np.moveaxis(places, -1, 0)
        origin = (self.latitude_deg, self.longitude_deg, self.height)
        return np.stack(pymap3d.geodetic2enu(latitude, longitude, height, *origin), -1)

    def sun(self, times: Sequence[datetime]) -> Array:
        """Unit vectors (time, 3) toward the sun."""
        return self.sun_at(np.array([time.timestamp() for time in times]))

    def sun_at(self, seconds: Array) -> Array:
        """Unit vectors (time, 3) toward the sun, at seconds since the start of 1970 in UTC."""
        return interpolated_sun_direction(
            seconds, self.latitude_deg, self.longitude_deg, self.height
        )

    def solar_day(self, time: datetime) -> date:
        """By the sun, so that no clock's midnight divides a day's photos."""
        return (time.astimezone(UTC) + timedelta(hours=self.longitude_deg / 15)).date()
