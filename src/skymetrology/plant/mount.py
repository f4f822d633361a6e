"""A heliostat's azimuth-elevation mount, its six faults, and the angles at which it works.

The model is that of telescope mounts. Angles are in radians, and azimuths are compass bearings. An
array of faults holds them along its last axis, in the order of `FAULTS`.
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

# Each fault's name, and what a positive value means.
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
# The indices of azimuth_zero and elevation_zero, which new offsets in the controller mend.
ZEROS = [2, 3]
# Each fault's standard deviation before any measurement. Steel is set up to a few mrad, whereas an
# encoder's zero may be anywhere.
PRIOR = np.array([5, 5, 50, 50, 5, 5]) * 1e-3
# The sine of the sun's lowest elevation at which a heliostat is taken to work.
LOWEST_SUN = np.sin(np.radians(10.0))
# Every hour of one day in each month, which stand for a year.
_YEAR = [
    datetime(2025, month, 15, tzinfo=UTC) + timedelta(hours=hour)
    for month in range(1, 13)
    for hour in range(24)
]


def true_normals(faults: Array, azimuth: Array, elevation: Array) -> Array:
    """Return the unit normals (..., enu) of a faulty mount at these commanded angles."""
    east, north, azimuth_zero, elevation_zero, skew, mirror_tilt = np.moveaxis(faults, -1, 0)
    true_elevation = elevation + elevation_zero
    true_azimuth = azimuth + azimuth_zero

    # The normal as seen from the azimuth drive: tilted sideways, and then raised.
    right = np.sin(mirror_tilt)
    ahead = np.cos(mirror_tilt) * np.cos(true_elevation)
    up = np.cos(mirror_tilt) * np.sin(true_elevation)

    # The skew rolls all that about the way ahead. Then the azimuth drive and the pedestal turn it.
    skewed_right = right * np.cos(skew) + up * np.sin(skew)
    skewed_up = up * np.cos(skew) - right * np.sin(skew)
    on_pedestal = direction(true_azimuth + np.arctan2(skewed_right, ahead), np.arcsin(skewed_up))
    return rotated(_pedestal_to_site(east, north), on_pedestal)


def _pedestal_to_site(tilt_east: Array, tilt_north: Array) -> Array:
    """Return the rotations (..., 3, 3) that lean a pedestal's top to the east and the north."""
    return rotation(np.stack([-tilt_north, tilt_east, 0 * tilt_east], -1))


def sensitivities(azimuth: Array, elevation: Array) -> Array:
    """Return the Jacobian (..., 2, fault) of the normal's clockwise and upward turn by the faults.

    It holds the derivatives of `true_normals` where all faults are zero, at these commanded angles,
    for the faults in the order of `FAULTS`.
    """
    azimuth, elevation = np.broadcast_arrays(azimuth, elevation)
    sine = np.sin(elevation)
    zeros = np.zeros(azimuth.shape)
    ones = np.ones(azimuth.shape)
    clockwise = [
        sine * np.cos(azimuth),
        -sine * np.sin(azimuth),
        np.cos(elevation),
        zeros,
        sine,
        ones,
    ]
    upward = [-np.sin(azimuth), -np.cos(azimuth), zeros, ones, zeros, zeros]
    return np.stack([np.stack(clockwise, -1), np.stack(upward, -1)], -2)


def turns(normals: Array, azimuth: Array, elevation: Array) -> Array:
    """Return the angles (..., 2) by which normals lie clockwise of these angles, and above them.

    They are angles on the sphere and not differences of azimuth, so they hold near the zenith too.
    """
    across = rotated(_clockwise_and_up(azimuth, elevation), normals)
    along = (normals * direction(azimuth, elevation)).sum(-1)
    return np.asarray(np.arctan2(across, along[..., None]))


def commands_for(faults: Array, azimuth: Array, elevation: Array) -> Array:
    """Return the angles (2, ...) to command so that the mirror faces these, or as near as it can.

    This undoes the steps of `true_normals` in closed form. Skew and a tilted mirror leave a cone
    about the pedestal's axis that the normal cannot enter, and no command lies beyond the zenith.
    """
    east, north, azimuth_zero, elevation_zero, skew, mirror_tilt = np.moveaxis(faults, -1, 0)
    on_pedestal = rotated_back(_pedestal_to_site(east, north), direction(azimuth, elevation))
    pedestal_azimuth, _ = azimuth_elevation(on_pedestal)

    # On the pedestal, up = cos(tilt) sin(elevation) cos(skew) − sin(tilt) sin(skew).
    sine = (on_pedestal[..., 2] + np.sin(mirror_tilt) * np.sin(skew)) / (
        np.cos(mirror_tilt) * np.cos(skew)
    )
    wanted_elevation = np.arcsin(np.clip(sine, -1, 1))
    commanded_elevation = np.clip(wanted_elevation - elevation_zero, -np.pi / 2, np.pi / 2)

    # At that elevation the normal points aside of the azimuth drive, which has to make up for it.
    raised = commanded_elevation + elevation_zero
    right = np.sin(mirror_tilt) * np.cos(skew) + np.cos(mirror_tilt) * np.sin(raised) * np.sin(skew)
    ahead = np.cos(mirror_tilt) * np.cos(raised)
    commanded_azimuth = pedestal_azimuth - np.arctan2(right, ahead) - azimuth_zero
    return np.array([azimuth + wrap(commanded_azimuth - azimuth), commanded_elevation])


def site_sensitivities(azimuth: Array, elevation: Array) -> Array:
    """Return the Jacobian (..., enu, fault) of the normal in the site frame by the faults.

    Unlike `sensitivities`, these can be compared between two commands.
    """
    return np.asarray(_clockwise_and_up(azimuth, elevation).mT @ sensitivities(azimuth, elevation))


def _clockwise_and_up(azimuth: Array, elevation: Array) -> Array:
    """Return the unit vectors (..., 2, enu) along which a normal turns clockwise and upward."""
    return np.stack(
        [direction(azimuth + np.pi / 2, 0.0), direction(azimuth, elevation + np.pi / 2)], -2
    )


def working_angles(site: Site, pivot: Array, aim: Array) -> Array:
    """Return the azimuths and elevations (2, moment) at which a heliostat works over a year.

    The moments are the sunny hours of one day in each month. The heliostat stands at ``pivot`` and
    sends the sun to ``aim``, both in the site frame.
    """
    suns = site.sun(_YEAR)
    high_suns = suns[suns[:, 2] > LOWEST_SUN]
    normals = unit(high_suns + unit(aim - pivot))
    return np.array(azimuth_elevation(normals))


def usual_angles(bearing: float) -> Array:
    """Return azimuths and elevations (2, moment) that stand in for unknown `working_angles`.

    They lie within 60° of the azimuth ``bearing``, at elevations from 20° to 70°.
    """
    about_north = np.radians(np.mgrid[-60:61:15, 20:71:10].reshape(2, -1))
    return np.asarray(about_north + np.array([[bearing], [0]]))


def spread_of(covariance: Array, angles: Array) -> Array:
    """Return the normal's uncertainty in radians, as a root mean square over ``angles`` (2, n).

    With the faults' ``covariance`` C (..., fault, fault) and the Jacobian J of all angles, the
    normal's variances sum to trace(J C Jᵀ), which is the sum of the products of C and JᵀJ, entry by
    entry.
    """
    jacobian = sensitivities(*angles).reshape(-1, len(FAULTS))
    summed_variance = (covariance * (jacobian.T @ jacobian)).sum((-2, -1))
    return np.asarray(np.sqrt(summed_variance / angles.shape[1]))


def most_informative(covariance: Array, candidates: Array, angles: Array, sigma: float) -> Array:
    """Return the ``candidates`` (2, n) for a further measurement, the most informative first.

    A measurement with the standard deviation ``sigma`` per axis adds JᵀJ / σ² to the inverse of the
    faults' ``covariance``. The best candidate is that whose posterior leaves the least `spread_of`
    at the working ``angles``.
    """
    jacobians = sensitivities(*candidates)
    posteriors = np.linalg.inv(np.linalg.inv(covariance) + jacobians.mT @ jacobians / sigma**2)
    return np.asarray(candidates[:, spread_of(posteriors, angles).argsort()])
