"""The share of reflected sunlight that meets a trough's absorber."""

from functools import cache
from typing import Literal

import numpy as np
from scipy.special import ndtr

from skymetrology.numeric import Array, compiled, dot
from skymetrology.optics.sun import SUN_HALF_ANGLE
from skymetrology.optics.trough import focus_distance

Sunshape = Literal["pillbox", "gaussian", "buie", "point"]
AUREOLE_HALF_ANGLE = 43.6e-3


def sun_share_below(
    angle: Array, shape: Sunshape, sigma: float = 2.73e-3, circumsolar_ratio: float = 0.05
) -> Array:
    """The share of the sun's light whose angle from its centre, along one axis, is below ``angle``.

    ``sigma`` applies to the Gaussian sun, and ``circumsolar_ratio`` to Buie's.
    """
    if shape == "point":
        return np.heaviside(angle, 0.5)
    if shape == "gaussian":
        return np.asarray(ndtr(angle / sigma))
    if shape == "pillbox":
        u = np.clip(angle / SUN_HALF_ANGLE, -1, 1)
        return np.asarray(0.5 + (np.arcsin(u) + u * np.sqrt(1 - u * u)) / np.pi)
    table = _buie_table(circumsolar_ratio)  # even steps, so indexing replaces a search
    place = (np.nan_to_num(angle / AUREOLE_HALF_ANGLE).clip(-1, 1) + 1) * (
        (len(table) - 1) / 2
    ) + 0.5
    return np.asarray(table[place.astype(int)] + 0 * angle)


@cache
def _buie_table(ratio: float) -> Array:
    """A limb-darkened disc and a power-law aureole, summed ring by ring.

    Buie, Monger and Dey (2003), doi:10.1016/S0038-092X(03)00125-7.
    """
    mrad = np.arange(0.025, 1e3 * AUREOLE_HALF_ANGLE, 0.05)
    kappa, gamma = (
        0.9 * np.log(13.5 * ratio) * ratio**-0.3,
        2.2 * np.log(0.52 * ratio) * ratio**0.43 - 0.1,
    )
    disc = np.cos(0.326 * mrad) / np.cos(0.308 * mrad)
    rings = np.where(mrad <= 1e3 * SUN_HALF_ANGLE, disc, np.exp(kappa) * mrad**gamma) * mrad
    angles = np.linspace(-1, 1, 873) * AUREOLE_HALF_ANGLE
    below = 0.5 + np.arcsin(np.clip(1e3 * angles[:, None] / mrad, -1, 1)) / np.pi
    return np.asarray(
        np.interp(
            np.linspace(-1, 1, 1 << 15), angles / AUREOLE_HALF_ANGLE, below @ rings / rings.sum()
        )
    )


def miss_angles(
    sdx: Array,
    x: Array,
    focal_length: float,
    tube_radius: float,
    tube_offset: tuple[Array, Array],
    tracking: Array,
) -> tuple[Array, Array]:
    """The two angles, from the sun's central ray after the mirror, between which light meets the tube.

    All broadcast. ``tube_offset`` is (dx, dz) from the focal line; ``tracking`` is the collector's elevation minus
    the sun's, which puts the sun toward +x.
    """
    height = focus_distance(x, focal_length) - focal_length
    across, up = tube_offset[0] - x, focal_length + tube_offset[1] - height
    ray = np.arctan2(-x, focal_length - height) + 2 * np.sign(x) * sdx - tracking
    centre, half = np.arctan2(across, up) - ray, np.arcsin(tube_radius / np.hypot(across, up))
    return centre - half, centre + half


def intercept(
    angles: tuple[Array, Array],
    shape: Sunshape,
    incidence: float = 0.0,
    sigma: float = 2.73e-3,
    circumsolar_ratio: float = 0.05,
) -> Array:
    """The intercepted share for `miss_angles`. NaN stays NaN.

    In the cross-section the sun looks wider by 1/cos(incidence). Light lost past the collector's end is not counted.
    """
    low, high = (
        sun_share_below(angle * np.cos(incidence), shape, sigma, circumsolar_ratio)
        for angle in angles
    )
    return np.asarray(high - low)


def acceptance(angles: tuple[Array, Array], edges: Array) -> Array:
    """Return the angular acceptance function of a mirror, as its mean in each bin between
    ``edges``.

    That is the share of the mirror which sends a ray from this angle onto the tube. It holds all
    that the intercept needs of a mirror and its tube, whatever the sun and the tracking. ``angles``
    are the `miss_angles` of equally large cells without a tracking error. Cells with NaN do not
    count, and without any other the result is NaN. The ``edges`` rise in even steps.
    """
    low, high = np.broadcast_arrays(*angles)
    step = edges[1] - edges[0]
    changes, cells = _acceptance_changes(low.ravel(), high.ravel(), edges[0], step, len(edges))
    if not cells:
        return np.full(len(edges) - 1, np.nan)
    return np.asarray(np.cumsum(changes[:-1]).clip(0, cells) / cells)


@compiled
def _acceptance_changes(
    low: Array, high: Array, first: float, step: float, edges: int
) -> tuple[Array, int]:
    """Count by how many cells each bin exceeds the one before it, and the cells that are known.

    A cell that begins or ends within a bin counts there for the part that it covers.
    """
    changes = np.zeros(edges)
    cells = 0
    for cell in range(len(low)):
        if np.isnan(low[cell]) or np.isnan(high[cell]):
            continue
        cells += 1
        for angle, sign in ((low[cell], 1.0), (high[cell], -1.0)):
            place = min(max((angle - first) / step, 0.0), edges - 1.0)
            number = min(int(place), edges - 2)
            covered = number + 1 - place
            changes[number] += sign * covered
            changes[number + 1] += sign * (1 - covered)
    return changes, cells


def accepted_share(
    accepted: Array,
    edges: Array,
    tracking: Array | float,
    shape: Sunshape,
    incidence: float = 0.0,
    sigma: float = 2.73e-3,
    circumsolar_ratio: float = 0.05,
) -> Array:
    """Return the intercept (...) of mirrors whose `acceptance` is ``accepted`` (..., bin).

    It is the integral of the acceptance over the sun's profile across the axis. ``tracking`` (...)
    is as for `miss_angles`, and the sun as for `intercept`. NaN stays NaN.
    """
    from_sun = edges + np.asarray(tracking)[..., None]
    if shape == "point":
        # Spread over one bin, a point interpolates between the bins instead of jumping.
        below = np.clip(from_sun / (edges[1] - edges[0]) + 0.5, 0, 1)
    else:
        below = sun_share_below(from_sun * np.cos(incidence), shape, sigma, circumsolar_ratio)
    return dot(accepted, np.diff(below))
