"""Which edges of a glowing tube's image are edges of the tube.

The mirror lights the tube to about 110° round from the vertex's side. A cell that lies at the angle φ from the vertex,
as seen from the focus, sees the tube between φ − 90° and φ + 90°. So the edge on the vertex's side is always lit. The
other one is lit only for φ under 20°; further out, the bright band ends where the glow fades, inside the tube.
"""

import numpy as np

from skymetrology.numeric import Array

BOTH_EDGES_LIT = np.radians(14.0)  # of φ; leaves room for a glow that a tracking error has moved to one side
DIM_FLANKS = 1 - np.sin(np.radians(70.0))  # of the tube's width; beyond 70° the glow may be too dim to count
UNEVEN_BLOOM = 0.3  # share by which the bloom of the outer cells may differ from that of the inner ones


def sees_both_edges_lit(x: Array, focal_length: float) -> Array:
    """Return whether both edges of the tube glow, as seen from mirror points at these x in metres."""
    from_vertex = 2 * np.arctan(np.abs(x) / (2 * focal_length))
    return np.asarray(from_vertex < BOTH_EDGES_LIT)


def lit_side(x: Array) -> Array:
    """Return the side of the tube that faces the vertex, as `optics.trough.normal_angle` counts sides."""
    return np.asarray(-np.sign(x))
