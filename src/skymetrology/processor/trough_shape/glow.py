"""Which edges of a glowing tube's image are edges of the tube.

In operation the mirror lights the tube to about 110° round from the vertex's side. A cell that lies
at the angle φ from the vertex, as seen from the focus, sees the tube between φ − 90° and φ + 90°.
So the edge on the vertex's side is always lit. The other one is lit only for φ under 20°. Further
out, the bright band ends where the glow fades, inside the tube.

A tracking error or an offset tube moves the glow round the tube, and with it the cells that see
both edges lit. Bloom is the spreading of bright light in the camera, which moves an edge outward.

The band is the tube's image in the mirror, and a cell is a small patch of the mirror. Arrays of
cells are (y, x), with y along the trough and x across it.
"""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter

from skymetrology.numeric import Array

# Cells within this φ of the glow's middle see both edges lit.
BOTH_EDGES_LIT = np.radians(10.0)
# A cell sees the tube whole if its band is narrower than the widest in its row by less than this
# share of the tube's width. A step of the drive changes the band's width by under half of that.
NEARLY_WHOLE = 0.1
# Widths are averaged over patches of so many cells along and across. A patch counts only if more
# than the share `FILLED` of its cells have a width.
GLOW_PATCH = (21, 9)
FILLED = 0.3
# The usual width is a median over so many columns of cells. A cloud's image is under half as wide.
USUAL_COLUMNS = 15
# A band that is off the usual width by this share of the tube's is false. The tube's offsets along
# a module change the lit part by less.
ODD_WIDTH = 0.25
# The share of the tube's width that lies beyond 70°, where the glow may be too dim to count.
DIM_FLANKS = 1 - np.sin(np.radians(70.0))
# What has less than this share of the glow's usual brightness may be a cloud.
DIMMEST_GLOW = 0.7
# The share by which the bloom of the outer cells may differ from that of the inner ones.
UNEVEN_BLOOM = 0.3


def from_vertex(x: Array, focal_length: float) -> Array:
    """Return φ in radians for mirror points at these x in metres. It has the sign of x."""
    return np.asarray(2 * np.arctan(x / (2 * focal_length)))


def glow_angles(misfits: Array, angles: Array) -> Array:
    """Return φ (y, 1) of the glow's middle in each row of cells, in radians.

    That is the middle of the cells that see the tube about whole. ``misfits`` (y, x) are the shares
    by which the lit band is wider than the tube, and NaN where it is not lit. ``angles`` (x,) are
    the columns' φ.
    """
    filled_shares = uniform_filter(np.isfinite(misfits).astype(float), GLOW_PATCH)
    means_with_zeros = uniform_filter(np.nan_to_num(misfits), GLOW_PATCH)
    means = means_with_zeros / np.maximum(filled_shares, FILLED)
    means[filled_shares <= FILLED] = -np.inf
    is_whole = means > means.max(1, keepdims=True) - NEARLY_WHOLE
    # `argmax` finds the first such cell in each row, and in the reversed row the last.
    first = angles[is_whole.argmax(1)]
    last = angles[::-1][is_whole[:, ::-1].argmax(1)]
    return np.asarray((first + last)[:, None] / 2)


def has_odd_width(misfits: Array) -> Array:
    """Return which cells (y, x) see a lit band much wider or narrower than the columns about them.

    A cloud beside the band widens it, and a shadow on the tube narrows it. ``misfits`` are the
    shares by which it is wider than the tube, and NaN where it is not lit.
    """
    lit_columns = np.flatnonzero(np.isfinite(misfits).any(0))
    column_medians = np.nanmedian(misfits[:, lit_columns], axis=0)
    usual = np.full(misfits.shape[1], np.nan)
    usual[lit_columns] = median_filter(column_medians, USUAL_COLUMNS, mode="nearest")
    return np.asarray(np.abs(misfits - usual) > ODD_WIDTH)


def lit_sides(from_glow: Array) -> Array:
    """Return which side of the tube is lit, for cells at these angles from the glow's middle.

    The side is ±1 as in `optics.trough.normal_angle`, and 0 if both are lit.
    """
    return np.where(np.abs(from_glow) < BOTH_EDGES_LIT, 0.0, -np.sign(from_glow))
