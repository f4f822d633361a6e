"""The law of reflection, and what follows from it for a light beside a camera.

A *reflex* is the spot of a mirror in which the camera sees that light. Lengths are in metres and
angles in radians. Vectors lie along the last axis, and the other axes broadcast.
"""

import math

import numpy as np

from skymetrology.numeric import Array, dot, length, unit


def reflect(toward_source: Array, normal: Array) -> Array:
    """Return the direction 2 (s·n) n − s in which light leaves a mirror. All are unit vectors."""
    return np.asarray(2 * dot(toward_source, normal)[..., None] * normal - toward_source)


def bisector(point: Array, camera: Array, light: Array) -> Array:
    """Return the unit normal that a mirror has at ``point`` if the camera sees the light there."""
    return unit(unit(camera - point) + unit(light - point))


def angle_between(a: Array, b: Array) -> Array:
    """Return the angle between vectors of any length. Unlike an arccosine, it suits tiny angles."""
    return np.asarray(np.arctan2(length(np.cross(a, b)), dot(a, b)))


def reflex_magnification(distance: float | Array, focal_length: float) -> Array:
    """Return how far a reflex moves on the mirror per metre that the drone steps sideways.

    At the distance d from a mirror with the focal length f, that is 1 / (1 − d/2f). It is 1 for a
    flat mirror (f = inf), infinite at d = 2f, and negative beyond, where the image is inverted.
    """
    with np.errstate(divide="ignore"):
        return np.asarray(1 / (1 - np.asarray(distance) / (2 * focal_length)))


def reflex_radius(
    distance: float | Array, focal_length: float, light_radius: float, lens_radius: float = 0.0
) -> Array:
    """Return the radius of a reflex on the mirror.

    On a flat mirror, it is the mean of the light's radius and the radius of the lens's aperture. A
    curved mirror multiplies that by the size of `reflex_magnification`.
    """
    return np.asarray(
        np.abs(reflex_magnification(distance, focal_length)) * (light_radius + lens_radius) / 2
    )


def worst_case_normal_error(reflex_error: float, camera_error: float, distance: float) -> float:
    """Return the worst error of a measured normal about one axis, from two errors of position.

    It is (error of the reflex's place on the mirror + error of the camera's place) / distance.
    """
    return (reflex_error + camera_error) / distance


def allowed_camera_error(target: float, reflex_error: float, distance: float) -> float:
    """Return the error of the camera's place, per axis, that keeps the normal within ``target``.

    This inverts `worst_case_normal_error`, with target / √2 for each of the two axes. It is zero if
    the reflex's error alone uses up the budget.
    """
    return max(0.0, target / math.sqrt(2) * distance - reflex_error)
