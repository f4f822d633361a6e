"""Locate the dark panel's outline before its bright shield, to a fraction of a pixel.

Each side is crossed by many short profiles. Each profile gives a point of the edge, and a robust
fit through those points gives the side. A *pitch* is the distance from one tube to the next.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

import numpy as np

from skymetrology.errors import JobError
from skymetrology.numeric import Array
from skymetrology.plant.ortho import homography, mapped, ortho_image
from skymetrology.plant.receiver import Receiver

# Each side has this many profiles for each of the panel's tubes, enough to trace a round end.
PROFILES_PER_TUBE = 12
# The profiles keep this share of a side's length from its corners, where the next side intrudes.
CORNER_MARGIN = 0.02
# A profile has this many samples, from the panel outward. The median of the last SHIELD_SAMPLES is
# the shield's light. The panel's is a low quantile of the first PANEL_SAMPLES, to pass over gaps.
PROFILE_SAMPLES = 81
SHIELD_SAMPLES = 8
PANEL_SAMPLES = 30
PANEL_QUANTILE = 0.3
# At a tube's end, only profiles within this share of its radius are used. Further out, the edge is
# steep and runs into the gap.
END_REACH = 0.8
# With fewer edge points than this, a side is not found.
LEAST_EDGE_POINTS = 10
# Edge points that miss the fitted side by more than this many pitches lose weight.
EDGE_SCALE = 0.05

_PASSES = 2  # the second lays its profiles about the outline that the first has found
_REWEIGHTINGS = 5


def capped(light: Array) -> Array:
    """Return a frame's light with its saturated pixels, which are infinite, at the brightest value.

    That serves to find shapes, and never to measure light.
    """
    brightest = light.max(where=np.isfinite(light), initial=1.0)
    return np.asarray(np.minimum(light, brightest))


def outline_corners(light: Array, receiver: Receiver, corners: Array, reach: float = 0.8) -> Array:
    """Return the panel's corners on the plane of the tube axes, as a frame shows them.

    The edges are looked for within ``reach`` pitches of the rough ``corners``. Corners are (4, xy)
    in the pixels of ``light``, clockwise from the panel's top left.
    """
    light = capped(light)
    for _ in range(_PASSES):
        to_pixels = homography(receiver.corners, corners)
        lines = [_fit_side(light, receiver, to_pixels, side, reach) for side in range(4)]
        # In homogeneous coordinates, two lines meet at their cross product.
        crossings = np.cross(np.roll(lines, 1, axis=0), lines)
        corners = crossings[:, :2] / crossings[:, 2:]
    return corners


def _fit_side(light: Array, receiver: Receiver, to_pixels: Array, side: int, reach: float) -> Array:
    """Return one side of the panel as a homogeneous line (3,) in the picture.

    The sides count clockwise from the top. At the top and the bottom, each tube's round end stands
    proud of the plane of the axes by a half ellipse, whose height is fitted and taken off.
    """
    start = receiver.corners[side]
    end = receiver.corners[(side + 1) % 4]
    outward = np.array([start[1] - end[1], end[0] - start[0]]) / np.linalg.norm(end - start)
    along = np.linspace(CORNER_MARGIN, 1 - CORNER_MARGIN, PROFILES_PER_TUBE * receiver.tubes)
    distances = np.linspace(-reach, reach, PROFILE_SAMPLES) * receiver.pitch

    on_side = start + along[:, None] * (end - start)
    points = on_side[:, None] + distances[:, None] * outward
    pixels = mapped(to_pixels, points[..., 0], points[..., 1])
    offsets, is_usable = _edge_offsets(np.nan_to_num(ortho_image(light, pixels)), distances)

    # The first two coefficients are the side's offsets at its start and its end.
    terms = [1 - along, along]
    # Sides 0 and 2 are the top and the bottom.
    if side % 2 == 0:
        radii_from_axis = (along * receiver.tubes % 1 - 0.5) * receiver.pitch / receiver.radius
        terms.append(np.sqrt(np.maximum(1 - radii_from_axis**2, 0)))
        is_usable &= np.abs(radii_from_axis) < END_REACH
    if is_usable.sum() < LEAST_EDGE_POINTS:
        raise JobError(
            "The panel's outline does not stand out from the shield. Check [receiver]"
            " corners_px, and add a defocus_background frame."
        )
    fit = _robust_fit(np.column_stack(terms), offsets, is_usable, EDGE_SCALE * receiver.pitch)

    ends = np.array([start + fit[0] * outward, end + fit[1] * outward])
    homogeneous_ends = np.column_stack([mapped(to_pixels, *ends.T), np.ones(2)])
    return np.cross(*homogeneous_ends)


def _edge_offsets(profiles: Array, distances: Array) -> tuple[Array, Array]:
    """Return where each profile (profile, sample) last rises to the shield, and whether it does.

    The edge lies where the light is half way from the panel's to the shield's. ``distances``
    (sample,) are the samples' places, in the unit of the result.
    """
    shield = np.median(profiles[:, -SHIELD_SAMPLES:], axis=1)
    panel = np.quantile(profiles[:, :PANEL_SAMPLES], PANEL_QUANTILE, axis=1)
    half_way = (shield + panel) / 2
    is_dark = profiles < half_way[:, None]
    last_sample = len(distances) - 1
    # The search runs from the outside inward, so that a bright gap is not taken for the edge.
    last_dark = (last_sample - is_dark[:, ::-1].argmax(1)).clip(0, last_sample - 1)

    numbers = np.arange(len(profiles))
    inside = profiles[numbers, last_dark]
    outside = profiles[numbers, last_dark + 1]
    fraction = (half_way - inside) / np.maximum(outside - inside, 1e-9)
    return distances[last_dark] + fraction * (distances[1] - distances[0]), outside > inside


def _robust_fit(terms: Array, values: Array, is_usable: Array, scale: float) -> Array:
    """Return the coefficients of a linear fit in which residuals beyond ``scale`` lose weight."""
    weights = is_usable.astype(float)
    for _ in range(_REWEIGHTINGS):
        coefficients, *_ = np.linalg.lstsq(terms * weights[:, None], values * weights)
        residuals = values - terms @ coefficients
        weights = is_usable / np.hypot(1, residuals / scale)
    return np.asarray(coefficients)
