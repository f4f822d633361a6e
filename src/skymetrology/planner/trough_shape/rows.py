"""How a row's optical axis moves during a pass, and at which elevations its neighbours hide it.

An elevation is in radians from the horizon on the row's right, so π/2 is the zenith. A stretch (a
`Station`) is the part of a row that one picture covers.

A pass is a straight flight across the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from skymetrology.drone.plan import START_TOLERANCE
from skymetrology.numeric import Array, dot
from skymetrology.planner.stations import IN_LINE, Station
from skymetrology.plant.frames import UP
from skymetrology.plant.mirror import Field
from skymetrology.plant.site import Site
from skymetrology.plant.trough import module_angles, module_to_site

# The least angle of a line of sight above the horizon. A flatter view is too long and too hazy.
FLATTEST_SIGHT = np.radians(20.0)
# Seconds between tabulated elevations. In between, a drive turns evenly to well under a
# milliradian.
SUN_STEP = 60.0
# Rows within so many aperture widths count as neighbours. To hide anything above the flattest
# sight, a row at this distance would have to stand more than an aperture's width higher.
NEIGHBOUR_RANGE = 6.0


@dataclass(frozen=True)
class Turning:
    """The elevation of a row's optical axis in radians, over the seconds since a pass began."""

    seconds: Array  # (moment,)
    elevations: Array  # (moment,)
    duration: float  # of the pass, in seconds

    @classmethod
    def parked(cls, station: Station) -> Self:
        """Return the turning of a row that stands as the layout lists it."""
        return cls(np.zeros(1), np.array([station.elevation]), 0.0)

    @classmethod
    def with_sun(cls, site: Site, station: Station, begin: datetime, duration: float) -> Self:
        """Return the turning of a tracking row, including an early and a late start."""
        tolerance = START_TOLERANCE.total_seconds()
        seconds = np.arange(-tolerance, duration + tolerance + SUN_STEP, SUN_STEP)
        suns = site.sun([begin + timedelta(seconds=second) for second in seconds.tolist()])
        return cls(seconds, facing(station, suns), duration)

    def at(self, seconds: Array | float) -> Array:
        """Return the elevation at these seconds since the pass began."""
        return np.asarray(np.interp(seconds, self.seconds, self.elevations))

    @property
    def middle(self) -> float:
        """The elevation half way through the pass."""
        return float(self.at(self.duration / 2))

    @property
    def on_time(self) -> Array:
        """The elevations at the pass's beginning and end."""
        return self.at(np.array([0.0, self.duration]))

    @property
    def extremes(self) -> Array:
        """The least and the greatest elevation that the pass may meet, if it is early or late."""
        return np.array([self.elevations.min(), self.elevations.max()])


def facing(station: Station, suns: Array) -> Array:
    """Return the elevations at which a stretch faces these suns (..., 3) across its axis."""
    from_zenith = np.arctan2(suns @ station.right, suns[..., 2])
    return np.asarray(np.pi / 2 - from_zenith)


def turned_to(station: Station, elevation: float) -> Station:
    """Return the stretch, turned about its axis to this elevation."""
    azimuth, _ = module_angles(station.to_site)
    return replace(station, to_site=module_to_site(azimuth, elevation))


def as_at_zenith(site: Site, field: Field, places: Array, times: Sequence[datetime]) -> Array:
    """Return where cameras (picture, 3) would be if the tracking rows under them faced the zenith.

    Pictures that come out at one place show the tube's image on the same part of the mirror, at
    whatever hour they were taken.
    """
    _, nearest = KDTree(field.pivots[:, :2]).query(places[:, :2])
    right = np.cross(field.object_to_site[nearest, :, 1], UP)
    suns = site.sun(times)
    heights = places[:, 2] - field.pivots[nearest, 2]
    # At the height h, an optical axis that follows the sun lies h · tan(its tilt) to the side.
    toward_sun = heights * dot(suns, right) / suns[:, 2].clip(min=1e-3)
    return np.asarray(places - toward_sun[:, None] * right)


def open_sky(field: Field) -> Array:
    """Return the least and greatest elevation (module, 2) at which no row stands before a module.

    All rows are taken to face the same way. A neighbour at the distance r, and at the angle φ
    above the horizon, stands r·sin(elevation − φ) beside the optical axis. That must exceed the
    aperture. The sun and the camera both lie on that axis, so this limits shading and hiding alike.
    """
    aperture, module_length = field.mirror.size
    reach = float(np.hypot(NEIGHBOUR_RANGE * aperture, module_length))
    pairs = KDTree(field.pivots).query_pairs(reach, output_type="ndarray")
    module, neighbour = np.vstack([pairs, pairs[:, ::-1]]).T

    offsets = field.pivots[neighbour] - field.pivots[module]
    axes = field.object_to_site[module, :, 1]
    across = dot(offsets, np.cross(axes, UP))
    is_beside = (np.abs(across) > IN_LINE) & (np.abs(dot(offsets, axes)) < module_length)
    module, across, rise = module[is_beside], across[is_beside], offsets[is_beside, 2]

    least_sine = aperture / np.hypot(across, rise)
    clear_above = np.arctan2(rise, np.abs(across)) + np.arcsin(least_sine.clip(max=1.0))
    horizons = np.full((len(field), 2), FLATTEST_SIGHT)  # toward the right, and toward the left
    side = (across < 0).astype(int)
    np.maximum.at(horizons, (module, side), clear_above)
    return np.column_stack([horizons[:, 0], np.pi - horizons[:, 1]])
