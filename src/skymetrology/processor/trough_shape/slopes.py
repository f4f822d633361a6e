"""From steps of brightness to slope samples: geometry, masks, and which steps are the band's.

The band is the absorber's image. At its edge the camera's ray, after the mirror, grazes the tube.
A point's deviation is atan(dz/dx) less the design's, in radians. It is computed for a ray through
the tube's centre (`centred`), and a ray that grazes the tube changes it by ± `grazing`.

In the module's frame, x runs across the trough, y along it, and z from the vertex to the focus. The
index ``::2`` takes x and z from a point, which is its place in the trough's cross-section. The band
is dark against the sky, unless the plant is in operation. Then the tube glows, and the band is
called lit.
"""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, by_label, length, unit
from skymetrology.optics.reflection import reflect
from skymetrology.optics.trough import focus_distance, normal_angle
from skymetrology.plant.trough import SLEEVE_LENGTH, Trough
from skymetrology.processor.pose.poses import Sights
from skymetrology.processor.trough_shape.glow import from_vertex, lit_sides

# A step's window must stay clear of whatever is masked, so it needs this margin across the trough.
# In a blurred picture the window is wider, and the margin with it.
MASK_MARGIN_PX = 4.5
# The window is narrow along the trough, so there this share of the margin suffices.
MARGIN_ALONG = 0.6
# Most of any mirror is better than this, in radians.
PLAUSIBLE = 0.006

# The levels of the band and the sky are taken in patches that are so many metres wide, and are
# smoothed over so many patches each way.
PATCH_WIDTH = 0.5
PATCH_REACH = 2
# A step must cross this many times the geometric mean of the two levels.
ABOVE_MEAN = 1.2
# Or it must cross this many times the band's level, plus this share of white, if that is less.
# Patches of dust make the band up to so much brighter than usual.
BAND_SPREAD = 2.0
BAND_FLOOR = 0.005
# The darkest sky on a module is this quantile of its steps' bright levels.
DARKEST_SKY_QUANTILE = 0.05
# The band must be darker than this share of the darkest sky, which leaves room for noise.
BELOW_SKY = 0.85

# A level above this many times the brightest cloud is the glow's.
ABOVE_SKY = 1.1
# This share of the clouds' levels lies beyond what counts as the darkest and the brightest sky.
SKY_TAIL = 0.02
# If this share of all steps lies beside the band, they are clouds, and not glints or stray parts.
CLOUDY_SHARE = 0.1
# The band counts as lit if its lit steps exceed this share of those that fit a dark band. Fewer
# are glints.
LEAST_LIT_SHARE = 0.2


def on_parabola(lenses: Array, rays: Array, focal_length: float) -> Array:
    """Return the points (ray, 3) where rays from in front of a module meet z = x²/(4f).

    Putting lens + t·ray into that gives a·t² + b·t + c = 0. Its root is written as
    −2c / (b + √(b² − 4ac)), which stays exact for rays along the optical axis, where a is 0.
    """
    a = rays[:, 0] ** 2 / (4 * focal_length)
    b = lenses[:, 0] * rays[:, 0] / (2 * focal_length) - rays[:, 2]
    c = lenses[:, 0] ** 2 / (4 * focal_length) - lenses[:, 2]
    t = -2 * c / (b + np.sqrt(np.maximum(b * b - 4 * a * c, 0)))
    return np.asarray(lenses + t[:, None] * rays)


@dataclass(frozen=True)
class Edges(Sights):
    """A table of the steps of brightness on one module, from all its photos."""

    rising: Array  # (step,): whether it gets brighter toward +x
    dark: Array  # (step,): linear light from 0 to 1
    bright: Array  # (step,)
    sigma_px: Array  # (step,): the standard deviation of its place


@dataclass(frozen=True)
class Geometry:
    """Points on one module's mirror, and the lens that saw each. Metres, in the module's frame."""

    trough: Trough
    lenses: Array  # (point, 3)
    points: Array  # (point, 3)

    @classmethod
    def of(cls, trough: Trough, lenses: Array, rays: Array) -> "Geometry":
        """Return the geometry of the points at which these rays meet the design's parabola."""
        return cls(trough, lenses, on_parabola(lenses, rays, trough.focal_length))

    def __getitem__(self, keep: Array) -> "Geometry":
        return Geometry(self.trough, self.lenses[keep], self.points[keep])

    def deviations(self, tube: Array) -> tuple[Array, Array]:
        """Return each point's `centred` deviation and its `grazing` angle, in radians.

        ``tube`` (term, xz) gives the tube's offsets, as weights of `Trough.tube_basis`.
        """
        trough, points = self.trough, self.points
        tube_y = trough.tube_crossing(points, self.lenses)
        tube_centres = trough.tube_basis(tube_y) @ tube + (0, trough.focal_length)
        needed_angles = normal_angle(points[:, ::2], self.lenses[:, ::2], tube_centres, 0.0, 0.0)
        design_angles = np.arctan(points[:, 0] / (2 * trough.focal_length))
        tube_half_angles = np.arcsin(trough.tube_radius / length(tube_centres - points[:, ::2]))
        # A normal turns by half as much as the ray that it reflects.
        return needed_angles - design_angles, tube_half_angles / 2

    def couplings(self) -> tuple[Array, Array, Array]:
        """Return the derivatives of each deviation by the height error h, by ∂h/∂x and by ∂h/∂y.

        Let r be the distance to the focus. A raised point sees the tube at another angle, which
        gives −x/(2r²). The derivative of atan(dz/dx) is 1 / (1 + x²/(4f²)) = f/r. A slope along the
        axis leaks in by x/(2r) times the tangent of the view along the axis.
        """
        x = self.points[:, 0]
        sights = self.lenses - self.points
        to_focus = focus_distance(x, self.trough.focal_length)
        obliquity = sights[:, 1] / length(sights[:, ::2])
        by_height = -x / (2 * to_focus**2)
        by_slope_across = self.trough.focal_length / to_focus
        by_slope_along = obliquity * x / (2 * to_focus)
        return by_height, by_slope_across, by_slope_along

    def unmasked(self, suns: Array, focal_px: float, margin_px: float = MASK_MARGIN_PX) -> Array:
        """Return which points are clear of gaps, and of the tube, supports, images and shadows.

        ``suns`` (point, 3) are directions in the module's frame, and NaN where unknown.
        """
        trough, points, mirror = self.trough, self.points, self.trough.mirror
        margin = margin_px * float(np.median(length(self.lenses))) / focal_px
        margin_along = MARGIN_ALONG * margin
        panels = trough.panel_at(points[:, :2])
        insets = mirror.half_sizes[panels] - np.abs(points[:, :2] - mirror.centres[panels, :2])
        is_clear = (insets[:, 0] > margin) & (insets[:, 1] > margin_along)

        # The ray must be free on its way from the lens to the mirror, and on from there.
        to_lens = unit(self.lenses - points)
        reflected = reflect(to_lens, mirror.normals(points[:, :2], panels))
        is_clear &= ~trough.obstructed(points, to_lens, margin)
        is_clear &= ~trough.behind_support(points, reflected, margin_along)

        # It must meet the tube between its ends, and not on the bright sleeve at a support.
        tube_y = trough.tube_crossing(points, self.lenses)
        is_clear &= (tube_y > trough.supports[0]) & (tube_y < trough.supports[-1])
        is_clear &= trough.from_support(tube_y) > SLEEVE_LENGTH / 2 + margin_along

        shadow_margin = margin / 3
        with np.errstate(invalid="ignore"):  # an unknown sun is NaN
            is_clear &= ~trough.behind_tube(points, suns, trough.tube_radius + shadow_margin)
            is_clear &= ~trough.behind_support(points, suns, shadow_margin)
        return np.asarray(is_clear)


def band_edges(
    edges: Edges, geometry: Geometry, centred: Array, grazing: Array
) -> tuple[Array, Array]:
    """Return which steps are edges of the tube, and for those of a lit band on which side of it.

    The side is ±1 as in `optics.trough.normal_angle`, and 0 for a dark edge, whose step cannot
    tell. ``centred`` and ``grazing`` are from `Geometry.deviations`. A step is the glow's if it
    leads to a level above that of the clouds.
    """
    trough = geometry.trough
    # A dark band gets brighter outward, so a rising step would be its edge on the side +1. In a lit
    # band the same step would be the other edge.
    side_if_dark = np.where(edges.rising, 1.0, -1.0)
    fits_dark = np.abs(centred - side_if_dark * grazing) < PLAUSIBLE
    fits_lit = np.abs(centred + side_if_dark * grazing) < PLAUSIBLE
    is_beside_band = np.abs(centred) > grazing + 2 * PLAUSIBLE
    darkest_sky, brightest_sky = _sky_levels(edges, is_beside_band, fits_lit)
    is_glow = edges.bright > ABOVE_SKY * brightest_sky
    if (is_glow & fits_lit).sum() <= LEAST_LIT_SHARE * fits_dark.sum():
        is_edge = between_band_and_sky(edges, geometry.points, fits_dark, trough.panel_length)
        return is_edge, np.zeros(len(edges))

    angles = from_vertex(geometry.points[:, 0], trough.focal_length)
    is_lit_edge = is_glow & (lit_sides(angles) != side_if_dark)
    leads_to_sky = ~is_glow & (edges.dark < BELOW_SKY * darkest_sky) & (edges.bright > darkest_sky)
    # The tube's unlit edge is brighter outward. Where the glow fades, it is brighter inward.
    is_dark_edge = leads_to_sky & (centred * side_if_dark > 0)
    return is_lit_edge | is_dark_edge, np.where(is_lit_edge, -side_if_dark, 0.0)


def _sky_levels(edges: Edges, is_beside_band: Array, fits_lit: Array) -> tuple[float, float]:
    """Return the darkest and the brightest sky: from clouds' edges, or from beside a lit band."""
    if is_beside_band.sum() > CLOUDY_SHARE * len(edges):
        clouds = edges[is_beside_band]
        darkest = np.quantile(clouds.dark, SKY_TAIL)
        brightest = np.quantile(clouds.bright, 1 - SKY_TAIL)
    elif fits_lit.any():
        darkest, brightest = np.quantile(edges.dark[fits_lit], [SKY_TAIL, 1 - SKY_TAIL])
    else:
        return 0.0, np.inf
    return float(darkest), float(brightest)


def between_band_and_sky(
    edges: Edges, points: Array, plausible: Array, panel_length: float
) -> Array:
    """Return whether each step leads from a dark band's level to the sky's.

    The others are clouds' edges, or shadows within the band. Each part of the mirror is seen both
    ways in the series, so the steps whose slopes are ``plausible`` give the two levels.
    """
    band, sky = _local_levels(edges, points, plausible, panel_length)
    threshold = np.minimum(np.sqrt(band * sky) * ABOVE_MEAN, BAND_SPREAD * band + BAND_FLOOR)
    crosses = (edges.dark < threshold) & (edges.bright > threshold)
    if not crosses.any():
        return np.asarray(crosses)
    # From a survey's height, clouds' edges can outnumber the band's over several patches, and make
    # blue sky pass for the band. But the band is darker than the sky anywhere in the module.
    darkest_sky = np.quantile(edges.bright[crosses], DARKEST_SKY_QUANTILE)
    return np.asarray(crosses & (edges.dark < BELOW_SKY * darkest_sky))


def _local_levels(edges: Edges, points: Array, plausible: Array, panel_length: float) -> Array:
    """Return the band's and the sky's level (2, step) about each step, or NaN where unknown.

    Rising and falling steps are taken apart, since the sun lights one side of the tube.
    """
    from_corner = points[:, :2] - points[:, :2].min(0)
    patches = np.floor(from_corner / (PATCH_WIDTH, panel_length)).astype(int)
    # The table of levels has a border of empty patches, so that every window lies inside it.
    window = 2 * PATCH_REACH + 1
    shape = (2, *(patches.max(0) + window))
    entries = np.column_stack([edges.rising, patches + PATCH_REACH])
    levels = np.full((2, *shape), np.nan)  # (band or sky, falling or rising, patch x, patch y)
    chosen = np.flatnonzero(plausible)
    for members in by_label(np.ravel_multi_index(tuple(entries[chosen].T), shape)):
        steps = chosen[members]
        # Clouds' edges are brighter on both sides, so low quantiles stand for the band's.
        band = np.sort(edges.dark[steps])[len(steps) // 3]
        sky = np.sort(edges.bright[steps])[len(steps) // 4]
        levels[:, *entries[steps[0]]] = band, sky

    # Each patch takes the median over the patches about it that have a level.
    around = np.lib.stride_tricks.sliding_window_view(levels, (window, window), (2, 3))
    around = np.sort(around.reshape(*around.shape[:4], window**2))  # NaN sorts last
    middles = np.isfinite(around).sum(-1, keepdims=True) // 2
    medians = np.take_along_axis(around, middles, -1)[..., 0]
    return np.asarray(medians[:, entries[:, 0], patches[:, 0], patches[:, 1]])
