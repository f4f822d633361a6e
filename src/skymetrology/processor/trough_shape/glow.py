"""Which edges of a glowing tube's image are edges of the tube.

The mirror lights the tube to about 110° round from the vertex's side. A cell that lies at the angle φ from the vertex,
as seen from the focus, sees the tube between φ − 90° and φ + 90°. So the edge on the vertex's side is always lit. The
other one is lit only for φ under 20°; further out, the bright band ends where the glow fades, inside the tube.

A tracking error or an offset tube moves the glow round the tube, and with it the cells that see both edges lit.
"""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter

from skymetrology.numeric import Array

BOTH_EDGES_LIT = np.radians(10.0)  # of φ, each way from the glow's middle
NEARLY_WHOLE = (
    0.1  # of the tube's width; a step of the drive changes the band's by under half of that
)
GLOW_PATCH = (21, 9)  # cells along and across, over which the band's width is averaged
FILLED = 0.3  # of a patch's cells must have a width
USUAL_COLUMNS = 15  # of cells; the image of a cloud is narrower than half of that
ODD_WIDTH = 0.25  # of the tube's width; its offsets along a module change the lit part by less
DIM_FLANKS = 1 - np.sin(
    np.radians(70.0)
)  # of the tube's width; beyond 70° the glow may be too dim to count
DIMMEST_GLOW = 0.7  # of its usual brightness; what is dimmer may be a cloud
UNEVEN_BLOOM = (
    0.3  # share by which the bloom of the outer cells may differ from that of the inner ones
)


def from_vertex(x: Array, focal_length: float) -> Array:
    """Return φ in radians for mirror points at these x in metres. It has the sign of x."""
    return np.asarray(2 * np.arctan(x / (2 * focal_length)))


def glow_angles(misfits: Array, angles: Array) -> Array:
    """Return φ (y, 1) of the glow's middle in each row of cells: the middle of those that see it about whole.

    ``misfits`` (y, x) are the shares by which the lit band is wider than the tube, and NaN where it
    is not lit. ``angles`` (x,) are the columns' φ.
    """
    filled = uniform_filter(np.isfinite(misfits).astype(float), GLOW_PATCH)
    sums = uniform_filter(np.nan_to_num(misfits), GLOW_PATCH)
    means = np.where(filled > FILLED, sums / np.maximum(filled, FILLED), -np.inf)
    is_whole = means > means.max(1, keepdims=True) - NEARLY_WHOLE
    first = angles[is_whole.argmax(1)]
    last = angles[::-1][is_whole[:, ::-1].argmax(1)]
    return np.asarray((first + last)[:, None] / 2)


def has_odd_width(misfits: Array) -> Array:
    """Return which cells' lit band (y, x) is much wider or narrower than in the columns about them.

    A cloud beside the band widens it, and a shadow on the tube narrows it. ``misfits`` are the
    shares by which it is wider than the tube, and NaN where it is not lit.
    """
    columns = np.flatnonzero(np.isfinite(misfits).any(0))
    usual = np.full(misfits.shape[1], np.nan)
    usual[columns] = median_filter(
        np.nanmedian(misfits[:, columns], axis=0), USUAL_COLUMNS, mode="nearest"
    )
    return np.asarray(np.abs(misfits - usual) > ODD_WIDTH)


def lit_sides(from_glow: Array) -> Array:
    """Return which side of the tube is lit for cells at these angles from the glow's middle; 0 if both are.

    The sides are those of `optics.trough.normal_angle`.
    """
    return np.where(np.abs(from_glow) < BOTH_EDGES_LIT, 0.0, -np.sign(from_glow))
