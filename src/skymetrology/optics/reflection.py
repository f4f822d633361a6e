"""The law of reflection, and what follows from it for a light beside a camera."""

import math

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


def reflex_radius(
    distance: float | Array, focal_length: float, light_radius: float, lens_radius: float = 0.0
) -> Array:
    """Radius on the mirror of a light's reflex: half the sum of both radii, magnified. All in metres."""
    return np.asarray(
        np.abs(reflex_magnification(distance, focal_length)) * (light_radius + lens_radius) / 2
    )


def worst_case_normal_error(reflex_error: float, camera_error: float, distance: float) -> float:
    """Per axis, in radians: (Δ reflex position + Δ camera position) / d. Lengths in metres."""
    return (reflex_error + camera_error) / distance


def allowed_camera_error(target: float, reflex_error: float, distance: float) -> float:
    """The camera position error per axis at which the worst cases of both axes add up to ``target`` radians.

    Zero if the reflex position alone uses up the budget.
    """
    return max(0.0, target / math.sqrt(2) * distance - reflex_error)
