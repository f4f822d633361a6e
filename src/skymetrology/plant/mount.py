"""An azimuth-elevation mount and its six faults, and the orientations at which it works.

The model is that of telescope mounts. Angles are radians, and faults lie along the last axis in the order of `FAULTS`.
"""

from datetime import UTC, datetime, timedelta

import numpy as np

from skymetrology.numeric import Array, unit
from skymetrology.plant.frames import (
    azimuth_elevation,
    direction,
    rotated,
    rotated_back,
    rotation,
    wrap,
)
from skymetrology.plant.site import Site

FAULTS = {
    "tilt_east": "the pedestal's top leans to the east",
    "tilt_north": "the pedestal's top leans to the north",
    "azimuth_zero": "the azimuth drive stands clockwise of its reading",
    "elevation_zero": "the elevation drive stands above its reading",
    "skew": (
        "the elevation axis is not square to the azimuth axis, and a raised normal leans clockwise"
    ),
    "mirror_tilt": "the mirror is turned clockwise on the elevation axis",
}
ZEROS = [2, 3]  # the faults that new offsets in the controller mend
PRIOR = (
    np.array([5, 5, 50, 50, 5, 5]) * 1e-3
)  # steel is set up to some mrad; an encoder's zero may be anywhere
LOWEST_SUN = np.sin(np.radians(10.0))
_YEAR = [
    datetime(2025, month, 15, tzinfo=UTC) + timedelta(hours=hour)
    for month in range(1, 13)
    for hour in range(24)
]


def true_normals(faults: Array, azimuth: Array, elevation: Array) -> Array:
    """Where the mirror faces (..., 3) at these commanded angles."""
    east, north, azimuth_zero, elevation_zero, skew, sideways = np.moveaxis(faults, -1, 0)
    raised, bearing = elevation + elevation_zero, azimuth + azimuth_zero
    right, ahead, up = (
        np.sin(sideways),
        np.cos(sideways) * np.cos(raised),
        np.cos(sideways) * np.sin(raised),
    )
    right, up = right * np.cos(skew) + up * np.sin(skew), up * np.cos(skew) - right * np.sin(skew)
    upright = direction(bearing + np.arctan2(right, ahead), np.arcsin(up))
    return rotated(rotation(np.stack([-north, east, 0 * east], -1)), upright)


def sensitivities(azimuth: Array, elevation: Array) -> Array:
    """(..., 2, fault): how far small faults turn the normal clockwise and upward."""
    azimuth, elevation = np.broadcast_arrays(azimuth, elevation)
    sine, zero, one = np.sin(elevation), np.zeros(azimuth.shape), np.ones(azimuth.shape)
    clockwise = [
        sine * np.cos(azimuth),
        -sine * np.sin(azimuth),
        np.cos(elevation),
        zero,
        sine,
        one,
    ]
    upward = [-np.sin(azimuth), -np.cos(azimuth), zero, one, zero, zero]
    return np.stack([np.stack(clockwise, -1), np.stack(upward, -1)], -2)


def turns(normals: Array, azimuth: Array, elevation: Array) -> Array:
    """(..., 2): how far normals lie clockwise of these angles, and above them. It holds near the zenith too."""
    axes = _clockwise_and_up(azimuth, elevation)
    return np.asarray(
        np.arctan2(
            rotated(axes, normals), (normals * direction(azimuth, elevation)).sum(-1)[..., None]
        )
    )


def commands_for(faults: Array, azimuth: Array, elevation: Array) -> Array:
    """Return the angles (2, ...) to command so that the mirror faces these, or as near as it can.

    This undoes the steps of `true_normals` in closed form. Skew and a tilted mirror leave a cone
    about the pedestal's axis that the normal cannot enter, and no command lies beyond the zenith.
    """
    east, north, azimuth_zero, elevation_zero, skew, sideways = np.moveaxis(faults, -1, 0)
    leaning = rotation(np.stack([-north, east, 0 * east], -1))
    upright = rotated_back(leaning, direction(azimuth, elevation))
    upright_azimuth, _ = azimuth_elevation(upright)

    sine = (upright[..., 2] + np.sin(sideways) * np.sin(skew)) / (np.cos(sideways) * np.cos(skew))
    commanded_elevation = np.clip(
        np.arcsin(np.clip(sine, -1, 1)) - elevation_zero, -np.pi / 2, np.pi / 2
    )
    raised = commanded_elevation + elevation_zero
    right = np.sin(sideways) * np.cos(skew) + np.cos(sideways) * np.sin(raised) * np.sin(skew)
    ahead = np.cos(sideways) * np.cos(raised)
    commanded_azimuth = upright_azimuth - np.arctan2(right, ahead) - azimuth_zero
    return np.array([azimuth + wrap(commanded_azimuth - azimuth), commanded_elevation])


def site_sensitivities(azimuth: Array, elevation: Array) -> Array:
    """(..., enu, fault): `sensitivities` in the site frame, where two commands' can be compared."""
    return np.asarray(_clockwise_and_up(azimuth, elevation).mT @ sensitivities(azimuth, elevation))


def _clockwise_and_up(azimuth: Array, elevation: Array) -> Array:
    return np.stack(
        [direction(azimuth + np.pi / 2, 0.0), direction(azimuth, elevation + np.pi / 2)], -2
    )


def working_angles(site: Site, pivot: Array, aim: Array) -> Array:
    """(2, moment): a heliostat's azimuths and elevations at each sunny hour of a day in every month."""
    suns = site.sun(_YEAR)
    return np.array(azimuth_elevation(unit(suns[suns[:, 2] > LOWEST_SUN] + unit(aim - pivot))))


def usual_angles(bearing: float) -> Array:
    """(2, moment): what stands in for `working_angles` about this azimuth, where the plant is unknown."""
    return np.asarray(
        np.radians(np.mgrid[-60:61:15, 20:71:10].reshape(2, -1)) + np.array([[bearing], [0]])
    )


def spread_of(covariance: Array, angles: Array) -> Array:
    """The root mean square uncertainty of the normal at these angles, for covariances (..., fault, fault)."""
    rows = sensitivities(*angles).reshape(-1, len(FAULTS))
    return np.asarray(np.sqrt((covariance * (rows.T @ rows)).sum((-2, -1)) / angles.shape[1]))


def most_telling(covariance: Array, candidates: Array, angles: Array, sigma: float) -> Array:
    """The candidates (2, n), by how little uncertainty at these angles a measurement to ``sigma`` per axis leaves."""
    rows = sensitivities(*candidates)
    after = np.linalg.inv(np.linalg.inv(covariance) + rows.mT @ rows / sigma**2)
    return np.asarray(candidates[:, spread_of(after, angles).argsort()])
