"""The intercept of a trough: the share of the reflected sunlight that meets its absorber tube.

All is worked out in the trough's cross-section, with x across the aperture and z toward the focus.
Lengths are in metres and angles in radians.
"""

from functools import cache
from typing import Literal

import numpy as np
from scipy.special import ndtr

from skymetrology.numeric import Array, compiled, dot
from skymetrology.optics.sun import SUN_HALF_ANGLE
from skymetrology.optics.trough import focus_distance

Sunshape = Literal["pillbox", "gaussian", "buie", "point"]
# Radians from the sun's centre to the end of the aureole, the bright sky about it, in Buie's model.
AUREOLE_HALF_ANGLE = 43.6e-3
# Buie's sun is summed over rings of this width in mrad, at so many angles, which lie 0.1 mrad
# apart.
_RING_MRAD = 0.05
_SUMMED_ANGLES = 873
# The sums are interpolated onto a table so fine that its nearest entry will do.
_TABLE_LENGTH = 1 << 15


def sun_share_below(
    angle: Array, shape: Sunshape, sigma: float = 2.73e-3, circumsolar_ratio: float = 0.05
) -> Array:
    """Return the share of the sun's light that comes from below ``angle``, along one axis.

    The angle counts from the sun's centre, so the share is ½ at zero. NaN stays NaN. The shapes
    are:

    - "point": a step.
    - "gaussian": the normal distribution with the standard deviation ``sigma``. The default is as
      wide as the sun with the halo of a clear sky.
    - "pillbox": an even disc. With u = angle / radius, the share is ½ + (asin u + u·√(1 − u²)) / π.
    - "buie": a limb-darkened disc with an aureole, whose strength ``circumsolar_ratio`` sets.
    """
    if shape == "point":
        return np.heaviside(angle, 0.5)
    if shape == "gaussian":
        return np.asarray(ndtr(angle / sigma))
    if shape == "pillbox":
        u = np.clip(angle / SUN_HALF_ANGLE, -1, 1)
        return np.asarray(0.5 + (np.arcsin(u) + u * np.sqrt(1 - u * u)) / np.pi)

    # The table has even steps, so indexing replaces a search. Adding 0 · angle brings NaN back.
    table = _buie_table(circumsolar_ratio)
    across_aureole = np.nan_to_num(angle / AUREOLE_HALF_ANGLE).clip(-1, 1)
    nearest_entry = ((across_aureole + 1) * ((len(table) - 1) / 2) + 0.5).astype(int)
    return np.asarray(table[nearest_entry] + 0 * angle)


@cache
def _buie_table(ratio: float) -> Array:
    """Return `sun_share_below` for Buie's sun, in even steps across the whole aureole.

    At θ mrad from the centre, the radiance is cos(0.326 θ) / cos(0.308 θ) on the disc and
    exp(κ)·θ^γ beyond, where κ and γ follow from the circumsolar ``ratio``. Of a ring with the
    radius θ, the share ½ + asin(a / θ) / π lies below the angle a.

    Buie, Monger and Dey (2003), doi:10.1016/S0038-092X(03)00125-7.
    """
    radii_mrad = np.arange(_RING_MRAD / 2, 1e3 * AUREOLE_HALF_ANGLE, _RING_MRAD)
    kappa = 0.9 * np.log(13.5 * ratio) * ratio**-0.3
    gamma = 2.2 * np.log(0.52 * ratio) * ratio**0.43 - 0.1
    disc = np.cos(0.326 * radii_mrad) / np.cos(0.308 * radii_mrad)
    aureole = np.exp(kappa) * radii_mrad**gamma
    ring_powers = np.where(radii_mrad <= 1e3 * SUN_HALF_ANGLE, disc, aureole) * radii_mrad

    angles = np.linspace(-1, 1, _SUMMED_ANGLES) * AUREOLE_HALF_ANGLE
    ring_shares = 0.5 + np.arcsin(np.clip(1e3 * angles[:, None] / radii_mrad, -1, 1)) / np.pi
    shares = ring_shares @ ring_powers / ring_powers.sum()
    entries = np.linspace(-1, 1, _TABLE_LENGTH)
    return np.asarray(np.interp(entries, angles / AUREOLE_HALF_ANGLE, shares))


def miss_angles(
    sdx: Array,
    x: Array,
    focal_length: float,
    tube_radius: float,
    tube_offset: tuple[Array, Array],
    tracking: Array,
) -> tuple[Array, Array]:
    """Return the two angles between which light from the mirror at ``x`` meets the tube.

    They count from the sun's central ray after the mirror, which the slope deviation ``sdx`` turns
    by twice its value. ``tube_offset`` is the tube's (dx, dz) from the focal line. ``tracking`` is
    the collector's elevation minus the sun's; a positive one puts the sun toward +x. All arrays
    broadcast, and NaN stays NaN.
    """
    height = focus_distance(x, focal_length) - focal_length  # of the mirror: x²/4f
    to_tube_x = tube_offset[0] - x
    to_tube_z = focal_length + tube_offset[1] - height
    # Angles count from +z toward +x. A perfect mirror sends the ray to the focus. A positive sdx
    # means too flat a mirror, which turns the ray toward the rim on its side, hence sign(x).
    ray_angle = np.arctan2(-x, focal_length - height) + 2 * np.sign(x) * sdx - tracking
    centre = np.arctan2(to_tube_x, to_tube_z) - ray_angle
    half_width = np.arcsin(tube_radius / np.hypot(to_tube_x, to_tube_z))
    return centre - half_width, centre + half_width


def intercept(
    angles: tuple[Array, Array],
    shape: Sunshape,
    incidence: float = 0.0,
    sigma: float = 2.73e-3,
    circumsolar_ratio: float = 0.05,
) -> Array:
    """Return the share of the sun's light that lies between the two `miss_angles`.

    The sun is given as for `sun_share_below`. In the cross-section it looks wider by the factor
    1 / cos(incidence). Light that is lost past the collector's end is not counted. NaN stays NaN.
    """
    low, high = (
        sun_share_below(angle * np.cos(incidence), shape, sigma, circumsolar_ratio)
        for angle in angles
    )
    return np.asarray(high - low)


def acceptance(angles: tuple[Array, Array], edges: Array) -> Array:
    """Return the angular acceptance function of a mirror, as its mean in each bin.

    That is the share of the mirror which sends a ray from this angle onto the tube. It holds all
    that the intercept needs of a mirror and its tube, whatever the sun and the tracking. ``angles``
    are the `miss_angles` of equally large cells without a tracking error. Cells with NaN do not
    count, and if no other is left the result is NaN. The bins' ``edges`` rise in even steps.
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
    """Return the changes whose running sum counts the cells that accept each bin of angles.

    Also return the number of cells without NaN. Each cell adds 1 at its angle ``low`` and takes it
    off at ``high``. In a bin where it begins or ends, it counts for the part that it covers. The
    bins have so many ``edges``, which begin at ``first`` and rise by ``step``.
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
