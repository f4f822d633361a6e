"""A parabolic trough z = x²/4f in its cross-section: x across the aperture, z toward the focus.

Lengths are in metres and angles in radians. Arrays broadcast, and NaN stays NaN. The slope
deviation SDX and the focus deviation FDX are those of SFERA-II deliverable 14.4 (Prahl, Happich and
Fernández Reche, 2018).

f is the focal length. SDX is the angle by which the mirror is too flat, and FDX the distance by
which a reflected ray misses the focal line. |RF| is the way from the point of reflection R to the
focus F.
"""

import numpy as np

from skymetrology.numeric import Array

# The least spread of the viewing tangents that is assumed. Photos from one place have no parallax,
# and would give an infinite uncertainty.
_LEAST_TANGENT_SPREAD = 0.01


def focus_distance(x: Array, focal_length: float) -> Array:
    """Return the distance |RF| = f + x²/4f from the mirror at ``x`` to its focal line."""
    return np.asarray(focal_length + x**2 / (4 * focal_length))


def focus_deviation(sdx: Array, x: Array, focal_length: float) -> Array:
    """Return FDX = 2 · SDX · |RF|, by which a reflected ray passes above the focal line."""
    return np.asarray(2 * sdx * focus_distance(x, focal_length))


def slope_deviation(slope: Array, x: Array, focal_length: float) -> Array:
    """Return SDX = sign(x) · (atan(x/2f) − atan(dz/dx)) for the measured ``slope`` dz/dx.

    It is positive where the mirror is too flat, on both sides of the vertex.
    """
    return np.asarray(np.sign(x) * (np.arctan(x / (2 * focal_length)) - np.arctan(slope)))


def band_width(distance: float, tube_radius: float, x: Array, focal_length: float) -> Array:
    """Return the width of the band, which is the tube's image on the mirror.

    Seen from the ``distance`` d, a tube of the radius r gives a band that is 2 d r / |RF| wide.
    """
    return np.asarray(2 * distance * tube_radius / focus_distance(x, focal_length))


def normal_angle(
    point: Array, camera: Array, tube: Array, tube_radius: float, side: Array | float
) -> Array:
    """Return the angle of the mirror's normal at a point where the camera sees the tube's edge.

    The normal bisects the ways to the camera and to that edge. Its angle counts from +z toward −x,
    so it is atan(dz/dx). Places are (..., xz). ``side`` is +1 where the ray passes the tube
    clockwise of its centre (toward +x, as seen from the vertex), and −1 on the other side.
    """
    to_camera = camera - point
    to_tube = tube - point
    camera_angle = np.arctan2(to_camera[..., 0], to_camera[..., 1])
    tube_angle = np.arctan2(to_tube[..., 0], to_tube[..., 1])
    centre_to_edge = np.arcsin(tube_radius / np.hypot(to_tube[..., 0], to_tube[..., 1]))
    return np.asarray(-(camera_angle + tube_angle + side * centre_to_edge) / 2)


def tube_deviation(x: Array, focal_length: float, tube: Array, assumed: Array) -> Array:
    """Return what a tube at ``tube`` adds to an SDX that was found as if it lay at ``assumed``.

    Both are offsets (..., xz) from the focal line. The normal bisects the ways to the camera and to
    the tube, so it turns by half as much as the way to the tube.
    """
    focus_above_mirror = focal_length - x**2 / (4 * focal_length)
    actual_angle = np.arctan2(tube[..., 0] - x, tube[..., 1] + focus_above_mirror)
    assumed_angle = np.arctan2(assumed[..., 0] - x, assumed[..., 1] + focus_above_mirror)
    return np.asarray(np.sign(x) * (assumed_angle - actual_angle) / 2)


def turn_sigma(pixel: float, tangents: Array, aperture: float, drift_px: float) -> float:
    """Return the standard deviation with which photos show a module's turn about its axis.

    ``pixel`` is a pixel's width on the mirror, and ``tangents`` are those of the photos' angles
    from the optical axis. The turn is the difference of the two rims' heights over the
    ``aperture``, and each height comes from parallax. What the rims mirror changes along a pass and
    shifts their edges by ``drift_px``, which no number of photos averages out. With s as the
    standard deviation of the tangents, each height is uncertain by drift · pixel / s. So
    σ = √2 · drift · pixel / (s · aperture).
    """
    parallax = max(float(np.std(tangents)), _LEAST_TANGENT_SPREAD)
    return float(np.sqrt(2) * drift_px * pixel / parallax / aperture)
