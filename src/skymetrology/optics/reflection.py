"""The law of reflection, and what follows from it for a light beside a camera."""

import numpy as np

from skymetrology.numeric import Array, dot, length, unit


def reflect(toward_source: Array, normal: Array) -> Array:
    """The direction in which light leaves: 2 (s·n) n − s. Unit vectors along the last axis."""
    return np.asarray(2 * dot(toward_source, normal)[..., None] * normal - toward_source)


def bisector(point: Array, camera: Array, light: Array) -> Array:
    """The unit normal that a mirror has at ``point`` if the camera sees the light there."""
    return unit(unit(camera - point) + unit(light - point))


def angle_between(a: Array, b: Array) -> Array:
    """Angle in radians between vectors of any length; exact also for tiny angles."""
    return np.asarray(np.arctan2(length(np.cross(a, b)), dot(a, b)))


def reflex_magnification(distance: float | Array, focal_length: float) -> Array:
    """How far a reflex moves on the mirror per metre that the drone steps sideways: 1 / (1 − d/2f).

    It is 1 for a flat mirror (f = inf), infinite at d = 2f and negative beyond, where the image is inverted.
    """
    with np.errstate(divide="ignore"):
        return np.asarray(1 / (1 - np.asarray(distance) / (2 * focal_length)))


def reflex_radius(distance: float | Array, focal_length: float, light_radius: float, lens_radius: float = 0.0) -> Array:
    """Radius on the mirror of a light's reflex: half the sum of both radii, magnified. All in metres."""
    return np.asarray(np.abs(reflex_magnification(distance, focal_length)) * (light_radius + lens_radius) / 2)
