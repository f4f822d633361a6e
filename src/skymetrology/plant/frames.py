"""Directions and rotations in the site frame (east, north, up). Angles are radians.

A matrix named ``a_to_b`` holds a's axes as columns, so it turns a's coordinates into b's.
"""

import numpy as np
from numpy.typing import ArrayLike

from skymetrology.numeric import Array, dot, length, unit

UP = np.array([0.0, 0.0, 1.0])
_IDENTITY = np.eye(3)
# For a vector v, the product v @ _CROSS holds the nine entries of the matrix that takes w to v × w.
_CROSS = np.cross(_IDENTITY, _IDENTITY[:, None]).reshape(3, 9)
# Added to an angle, this keeps angle / sin(angle) from becoming 0/0.
_TINY_ANGLE = 1e-300


def direction(azimuth: ArrayLike, elevation: ArrayLike) -> Array:
    """Return the unit vectors (..., 3) with these compass bearings and elevations."""
    level = np.cos(elevation)
    east = np.sin(azimuth) * level
    vectors = np.empty((*np.shape(east), 3))
    vectors[..., 0] = east
    vectors[..., 1] = np.cos(azimuth) * level
    vectors[..., 2] = np.sin(elevation)
    return vectors


def azimuth_elevation(vectors: Array) -> tuple[Array, Array]:
    """Return the compass bearings, from 0 to 2π, and the elevations of vectors (..., 3)."""
    vectors = np.asarray(vectors)
    east, north, up = vectors[..., 0], vectors[..., 1], vectors[..., 2]
    return np.arctan2(east, north) % (2 * np.pi), np.arctan2(up, np.hypot(east, north))


def wrap(angle: Array) -> Array:
    """Return the same angles within −π to π."""
    return np.asarray((angle + np.pi) % (2 * np.pi) - np.pi)


def rotation(vectors: Array) -> Array:
    """Return the matrices (..., 3, 3) that turn about each vector (..., 3) by its length."""
    # SciPy is slow to import, and reading a campaign does not need it.
    from scipy.spatial.transform import Rotation

    matrices = Rotation.from_rotvec(np.array(vectors).reshape(-1, 3)).as_matrix()
    return np.asarray(matrices.reshape(*vectors.shape, 3))


def about_y(angles: ArrayLike) -> Array:
    """Return the matrices (..., 3, 3) that turn about y by these angles, from z toward x."""
    cosine = np.cos(angles)
    sine = np.sin(angles)
    matrices = np.zeros((*np.shape(angles), 3, 3))
    matrices[..., 0, 0] = cosine
    matrices[..., 0, 2] = sine
    matrices[..., 1, 1] = 1.0
    matrices[..., 2, 0] = -sine
    matrices[..., 2, 2] = cosine
    return matrices


def rotated(matrices: Array, vectors: Array) -> Array:
    """Return each vector (..., 3) multiplied by its matrix. The leading axes broadcast."""
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


def rotated_back(matrices: Array, vectors: Array) -> Array:
    """Return each vector multiplied by its matrix's transpose, which undoes a rotation."""
    return np.asarray(np.einsum("...ji,...j->...i", matrices, vectors))


def camera_to_site(yaw: ArrayLike, pitch: ArrayLike, roll: ArrayLike = 0.0) -> Array:
    """Return the camera's axes (right, down, forward) as the columns of matrices (..., 3, 3).

    The gimbal's ``yaw`` is a compass bearing, and its ``pitch`` is −π/2 when it looks straight
    down. The angles are applied in the order Z-Y-X in north-east-down.
    """
    yaw, pitch, roll = np.broadcast_arrays(yaw, pitch, roll)
    forward = direction(yaw, pitch)
    level_right = direction(yaw + np.pi / 2, 0.0)
    level_down = direction(yaw, pitch - np.pi / 2)
    cosine = np.cos(roll)[..., None]
    sine = np.sin(roll)[..., None]
    right = cosine * level_right + sine * level_down
    down = cosine * level_down - sine * level_right
    return np.stack([right, down, forward], -1)


def gimbal_degrees(right: Array, view: Array, at_nadir: float = 1e-6) -> Array:
    """Return yaw, pitch and roll (n, 3) in degrees, for cameras with these axes (n, 3).

    This inverts `camera_to_site`; ``view`` is the forward axis. Within ``at_nadir`` radians of the
    vertical, yaw and roll turn about the same axis, and the whole turn counts as yaw.
    """
    level = length(view[:, :2])
    yaw_by_view = np.arctan2(view[:, 0], view[:, 1])
    yaw_by_right = np.arctan2(-right[:, 1], right[:, 0])
    yaw = np.where(level > at_nadir, yaw_by_view, yaw_by_right)
    pitch = np.arctan2(view[:, 2], level)
    level_right = direction(yaw + np.pi / 2, 0.0)
    roll = np.arctan2(dot(right, np.cross(view, level_right)), dot(right, level_right))
    return np.asarray(np.degrees(np.column_stack([yaw, pitch, roll])))


def from_nadir(degrees: Array) -> Array:
    """Return the gimbal angles (n, 3) of a camera that is fixed to look down from an aircraft.

    ``degrees`` (n, 3) are the aircraft's yaw, pitch and roll, and the result is in degrees too. The
    picture's top points ahead. An angle that is NaN stays NaN. Without roll, the camera simply has
    the aircraft's yaw, and a pitch that is 90° lower.
    """
    aircraft_to_site = camera_to_site(*np.radians(np.nan_to_num(degrees)).T)
    right, below, _ = np.moveaxis(aircraft_to_site, -1, 0)
    is_unrolled = np.nan_to_num(degrees[:, 2:]) == 0
    if_rolled = gimbal_degrees(right, below) + 0 * degrees  # the product brings NaN back
    return np.where(is_unrolled, degrees - (0, 90, 0), if_rolled)


def heliostat_to_site(azimuth: ArrayLike, elevation: ArrayLike) -> Array:
    """Return a heliostat's axes as the columns of matrices (..., 3, 3), from its normal's angles.

    z is the normal, and x is level and to the right as seen from the front. x follows the azimuth
    drive, so it stays defined when the mirror faces straight up.
    """
    z = direction(azimuth, elevation)
    x = np.broadcast_to(direction(np.asarray(azimuth) - np.pi / 2, 0.0), z.shape)
    return np.stack([x, np.cross(z, x), z], -1)


def normal_from_slopes(slopes: Array) -> Array:
    """Return the unit normals (..., 3) of a surface with the slopes dz/dx and dz/dy (..., 2)."""
    return unit(np.concatenate([-slopes, np.ones_like(slopes[..., :1])], -1))


def rotation_vector(matrices: Array) -> Array:
    """Return the rotation vectors (..., 3) of matrices that turn by less than half a circle.

    This inverts `rotation`. SciPy's function for that takes five times as long. For a turn by θ
    about the unit vector a, the matrix's antisymmetric part holds a·sin θ, and its trace is
    1 + 2 cos θ.
    """
    entries = matrices.reshape(*matrices.shape[:-2], 9)
    axis_times_sine = entries @ _CROSS.T / 2
    cosine = (entries @ _IDENTITY.ravel() - 1) / 2
    angle = np.arctan2(length(axis_times_sine), cosine)[..., None] + _TINY_ANGLE
    return np.asarray(axis_times_sine * (angle / np.sin(angle)))
