"""A parabolic trough in its cross-section: x across the aperture, z toward the focus. Metres and radians.

SDX and FDX are those of SFERA-II deliverable 14.4 (Prahl, Happich and Fernández Reche, 2018).
"""

import numpy as np

from skymetrology.numeric import Array


def focus_distance(x: Array, focal_length: float) -> Array:
    """|RF| = f + x²/4f, from the mirror to its focus."""
    return np.asarray(focal_length + x**2 / (4 * focal_length))


def focus_deviation(sdx: Array, x: Array, focal_length: float) -> Array:
    """FDX = 2 · SDX · |RF|: by how much a reflected ray passes above the focal line. NaN stays NaN."""
    return np.asarray(2 * sdx * focus_distance(x, focal_length))


def slope_deviation(slope: Array, x: Array, focal_length: float) -> Array:
    """SDX = sign(x) · (atan(x/2f) − atan(dz/dx)); positive where the mirror is too flat, on both sides."""
    return np.asarray(np.sign(x) * (np.arctan(x / (2 * focal_length)) - np.arctan(slope)))


def band_width(distance: float, tube_radius: float, x: Array, focal_length: float) -> Array:
    """Of the tube's dark image on the mirror, as seen from ``distance``: 2 d r / |RF|."""
    return np.asarray(2 * distance * tube_radius / focus_distance(x, focal_length))


def normal_angle(
    point: Array, camera: Array, tube: Array, tube_radius: float, side: Array | float
) -> Array:
    """The normal at a mirror point where the camera's ray grazes the tube, as its angle from +z toward −x.

    Places are (..., xz). ``side`` is +1 where the ray passes the tube clockwise of its centre (toward +x, as seen from
    the vertex) and −1 on the other side. For a mirror that obeys its design, the angle is atan(dz/dx).
    """
    to_camera, to_tube = camera - point, tube - point
    grazing = np.arcsin(tube_radius / np.hypot(to_tube[..., 0], to_tube[..., 1]))
    angles = [np.arctan2(way[..., 0], way[..., 1]) for way in (to_camera, to_tube)]
    return np.asarray(-(angles[0] + angles[1] + side * grazing) / 2)


def tube_deviation(x: Array, focal_length: float, tube: Array, assumed: Array) -> Array:
    """What a tube at ``tube`` adds to an SDX that was found as if it lay at ``assumed``.

    Both are offsets (..., xz) from the focal line. A normal takes half of the turn of the way to the tube.
    """
    above = focal_length - x**2 / (4 * focal_length)
    actual, supposed = (np.arctan2(one[..., 0] - x, one[..., 1] + above) for one in (tube, assumed))
    return np.asarray(np.sign(x) * (supposed - actual) / 2)


def turn_sigma(pixel: float, tangents: Array, aperture: float, drift_px: float) -> float:
    """How well photos with pixels this wide, at these tangents from the optical axis, show a module's turn about
    its axis.

    The turn comes from the rims' heights, and those from parallax. What the rims mirror changes along a pass and shifts
    their edges by ``drift_px``, which no number of photos averages out.
    """
    return float(np.sqrt(2) * drift_px * pixel / max(float(np.std(tangents)), 0.01) / aperture)
