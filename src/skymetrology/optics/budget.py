"""The error budget of a normal measured from a reflex, forward and inverse."""

import math


def worst_case_normal_error(reflex_error: float, camera_error: float, distance: float) -> float:
    """Per axis, in radians: (Δ reflex position + Δ camera position) / d. Lengths in metres."""
    return (reflex_error + camera_error) / distance


def allowed_camera_error(target: float, reflex_error: float, distance: float) -> float:
    """The camera position error per axis at which the worst cases of both axes add up to ``target`` radians.

    Zero if the reflex position alone uses up the budget.
    """
    return max(0.0, target / math.sqrt(2) * distance - reflex_error)
