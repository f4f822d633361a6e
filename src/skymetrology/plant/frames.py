"""Directions and rotations in the site frame (east, north, up). Angles are radians.

A matrix named ``a_to_b`` holds a's axes as columns, so it turns a's coordinates into b's.
"""

import numpy as np
from numpy.typing import ArrayLike

from skymetrology.numeric import Array, dot, length, unit

UP = np.array([0.0, 0.0, 1.0])
_IDENTITY = np.eye(3)
_CROSS = np.cross(_IDENTITY, _IDENTITY[:, None]).reshape(3, 9)  # v @ this holds the matrix of v × …


def direction(azimuth: ArrayLike, elevation: ArrayLike) -> Array:
    """Unit vectors (..., 3) from a compass bearing and an elevation."""
    level = np.cos(elevation)
    east = np.sin(azimuth) * level
    vectors = np.empty((*np.shape(east), 3))
    vectors[..., 0], vectors[..., 1], vectors[..., 2] = (
        east,
        np.cos(azimuth) * level,
        np.sin(elevation),
    )
    return vectors


def azimuth_elevation(vectors: Array) -> tuple[Array, Array]:
    """The compass bearing in 0..2π and the elevation of vectors (..., 3)."""
    vectors = np.asarray(vectors)
    east, north, up = vectors[..., 0], vectors[..., 1], vectors[..., 2]
    return np.arctan2(east, north) % (2 * np.pi), np.arctan2(up, np.hypot(east, north))


def wrap(angle: Array) -> Array:
    """The same angles in −π..π."""
    return np.asarray((angle + np.pi) % (2 * np.pi) - np.pi)


def rotation(vectors: Array) -> Array:
    """Matrices (..., 3, 3) that turn about each vector by its length."""
    from scipy.spatial.transform import (
        Rotation,
    )  # not on import, since reading a campaign needs no SciPy

    return np.asarray(
        Rotation.from_rotvec(np.array(vectors).reshape(-1, 3))
        .as_matrix()
        .reshape(*vectors.shape, 3)
    )


def about_y(angles: ArrayLike) -> Array:
    """Matrices (..., 3, 3) that turn about the y axis by these angles, from z toward x."""
    cosine, sine = np.cos(angles), np.sin(angles)
    matrices = np.zeros((*np.shape(angles), 3, 3))
    matrices[..., 1, 1] = 1.0
    matrices[..., 0, 0] = matrices[..., 2, 2] = cosine
    matrices[..., 0, 2] = sine
    matrices[..., 2, 0] = -sine
    return matrices


def rotated(matrices: Array, vectors: Array) -> Array:
    """Each vector multiplied by its matrix; leading axes broadcast."""
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


def rotated_back(matrices: Array, vectors: Array) -> Array:
    """The inverse of `rotated`, for rotations."""
    return np.asarray(np.einsum("...ji,...j->...i", matrices, vectors))


def camera_to_site(yaw: ArrayLike, pitch: ArrayLike, roll: ArrayLike = 0.0) -> Array:
    """The camera's axes (right, down, forward) from gimbal angles, applied Z-Y-X in north-east-down."""
    yaw, pitch, roll = np.broadcast_arrays(yaw, pitch, roll)
    forward = direction(yaw, pitch)
    level_right = direction(yaw + np.pi / 2, 0.0)
    level_down = direction(yaw, pitch - np.pi / 2)
    cosine, sine = np.cos(roll)[..., None], np.sin(roll)[..., None]
    return np.stack(
        [
            cosine * level_right + sine * level_down,
            cosine * level_down - sine * level_right,
            forward,
        ],
        -1,
    )


def gimbal_degrees(right: Array, view: Array, at_nadir: float = 1e-6) -> Array:
    """The inverse of `camera_to_site`, from two of its axes (n, 3). Within ``at_nadir`` radians, a turn is all yaw."""
    level = length(view[:, :2])
    yaw = np.where(
        level > at_nadir, np.arctan2(view[:, 0], view[:, 1]), np.arctan2(-right[:, 1], right[:, 0])
    )
    level_right = direction(yaw + np.pi / 2, 0.0)
    roll = np.arctan2(dot(right, np.cross(view, level_right)), dot(right, level_right))
    return np.asarray(np.degrees(np.column_stack([yaw, np.arctan2(view[:, 2], level), roll])))


def from_nadir(degrees: Array) -> Array:
    """The gimbal's angles (n, 3) for those of an aircraft whose camera looks down, with the picture's top ahead."""
    right, below, _ = np.moveaxis(camera_to_site(*np.radians(np.nan_to_num(degrees)).T), -1, 0)
    is_unrolled = np.nan_to_num(degrees[:, 2:]) == 0
    return np.where(is_unrolled, degrees - (0, 90, 0), gimbal_degrees(right, below) + 0 * degrees)


def heliostat_to_site(azimuth: ArrayLike, elevation: ArrayLike) -> Array:
    """A heliostat's axes: z the normal, x level and to the right as seen from the front.

    x follows the azimuth drive, so it stays defined when the mirror faces straight up.
    """
    z = direction(azimuth, elevation)
    x = np.broadcast_to(direction(np.asarray(azimuth) - np.pi / 2, 0.0), z.shape)
    return np.stack([x, np.cross(z, x), z], -1)


def normal_from_slopes(slopes: Array) -> Array:
    """Unit normals (..., 3) of a surface with the gradients dz/dx, dz/dy (..., 2)."""
    return unit(np.concatenate([-slopes, np.ones_like(slopes[..., :1])], -1))


def rotation_vector(matrices: Array) -> Array:
    """The inverse of `rotation`, for turns of less than half a circle. SciPy's takes five times as long."""
    entries = matrices.reshape(*matrices.shape[:-2], 9)
    sine = entries @ _CROSS.T / 2
    angle = np.arctan2(length(sine), (entries @ _IDENTITY.ravel() - 1) / 2)[..., None] + 1e-300
    return np.asarray(sine * (angle / np.sin(angle)))
