"""From the band's edges to slope samples: geometry, masks, and which steps belong to the band."""

from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, by_label, length, unit
from skymetrology.optics.reflection import reflect
from skymetrology.optics.trough import focus_distance, normal_angle
from skymetrology.plant.trough import SLEEVE_LENGTH, Trough
from skymetrology.processor.pose.poses import Sights
from skymetrology.processor.trough_shape.glow import from_vertex, lit_sides

MASK_MARGIN_PX = 4.5  # a step's window must stay clear of whatever is masked
BAND_SPREAD = 2.0  # patches of dust make the band up to this much brighter than usual
BELOW_SKY = 0.85  # room for noise in the sky's own level
PATCH_WIDTH = 0.5  # metres
PLAUSIBLE = 0.006  # radians; most of any mirror is better than this
ABOVE_SKY = 1.1  # times the brightest cloud, from which a level is the glow's
SKY_TAIL = 0.02  # of the clouds' levels lie beyond what counts as the darkest and the brightest sky
CLOUDY_SHARE = 0.1  # of all steps; so many beside the band are not glints or stray parts of it
LEAST_LIT_SHARE = 0.2  # of the steps that fit a dark band; fewer lit ones are glints


def on_parabola(lenses: Array, rays: Array, focal_length: float) -> Array:
    """Where rays from in front meet z = x²/4f."""
    a, b = (
        rays[:, 0] ** 2 / (4 * focal_length),
        lenses[:, 0] * rays[:, 0] / (2 * focal_length) - rays[:, 2],
    )
    c = lenses[:, 0] ** 2 / (4 * focal_length) - lenses[:, 2]
    return np.asarray(
        lenses + (-2 * c / (b + np.sqrt(np.maximum(b * b - 4 * a * c, 0))))[:, None] * rays
    )


@dataclass(frozen=True)
class Edges(Sights):
    """Steps on one module, from all its photos."""

    rising: Array
    dark: Array
    bright: Array
    sigma_px: Array


@dataclass(frozen=True)
class Geometry:
    """The edges of one module under given poses."""

    trough: Trough
    lenses: Array
    points: Array

    @classmethod
    def of(cls, trough: Trough, lenses: Array, rays: Array) -> "Geometry":
        return cls(trough, lenses, on_parabola(lenses, rays, trough.focal_length))

    def __getitem__(self, keep: Array) -> "Geometry":
        return Geometry(self.trough, self.lenses[keep], self.points[keep])

    def deviations(self, tube: Array) -> tuple[Array, Array]:
        """atan(dz/dx) less the design's, for a ray through the tube's centre; and what its side takes off that."""
        trough, points = self.trough, self.points
        centre = trough.tube_basis(trough.tube_crossing(points, self.lenses)) @ tube + (
            0,
            trough.focal_length,
        )
        angle = normal_angle(points[:, ::2], self.lenses[:, ::2], centre, 0.0, 0.0)
        grazing = np.arcsin(trough.tube_radius / length(centre - points[:, ::2]))
        return angle - np.arctan(points[:, 0] / (2 * trough.focal_length)), grazing / 2

    def couplings(self) -> tuple[Array, Array, Array]:
        """What a sample's deviation holds of the height error h, of ∂h/∂x and of ∂h/∂y.

        A raised mirror sees the tube at another angle, and a slope along the axis leaks in when seen obliquely.
        """
        x, sight, f = self.points[:, 0], self.lenses - self.points, self.trough.focal_length
        arm = focus_distance(x, f)
        return -x / (2 * arm**2), f / arm, sight[:, 1] / length(sight[:, ::2]) * x / (2 * arm)

    def unmasked(self, suns: Array, focal_px: float, margin_px: float = MASK_MARGIN_PX) -> Array:
        """Clear of gaps, of the tube and the supports, of their images, and of their shadows."""
        trough, points, mirror = self.trough, self.points, self.trough.mirror
        margin = margin_px * float(np.median(length(self.lenses))) / focal_px
        panel = trough.panel_at(points[:, :2])
        inset = mirror.half_sizes[panel] - np.abs(points[:, :2] - mirror.centres[panel, :2])
        clear = (inset[:, 0] > margin) & (inset[:, 1] > 0.6 * margin)
        to_lens = unit(self.lenses - points)
        clear &= ~trough.obstructed(points, to_lens, margin)
        clear &= ~trough.behind_support(
            points, reflect(to_lens, mirror.normals(points[:, :2], panel)), 0.6 * margin
        )
        y = trough.tube_crossing(points, self.lenses)
        clear &= (y > trough.supports[0]) & (y < trough.supports[-1])
        clear &= trough.from_support(y) > SLEEVE_LENGTH / 2 + 0.6 * margin
        with np.errstate(invalid="ignore"):  # an unknown sun is NaN
            clear &= ~trough.behind_tube(points, suns, trough.tube_radius + margin / 3)
            return np.asarray(clear & ~trough.behind_support(points, suns, margin / 3))


def between_band_and_sky(
    edges: Edges, points: Array, plausible: Array, panel_length: float
) -> Array:
    """Whether each step leads from the band's level to the sky's, and is not a cloud's edge or a shadow in the band.

    Each part of the mirror is seen both ways in the series. The steps whose slopes are ``plausible`` give the two
    levels, patch by patch and for each edge apart, since the sun lights one side of the tube.
    """
    patch = np.floor((points[:, :2] - points[:, :2].min(0)) / (PATCH_WIDTH, panel_length)).astype(
        int
    )
    place = np.column_stack([edges.rising, patch + 2])
    shape, chosen = (2, *(patch.max(0) + 5)), np.flatnonzero(plausible)
    levels = np.full((2, *shape), np.nan)
    for run in by_label(np.ravel_multi_index(tuple(place[chosen].T), shape)):
        own = chosen[run]
        levels[:, *place[own[0]]] = (
            np.sort(edges.dark[own])[len(own) // 3],
            np.sort(edges.bright[own])[len(own) // 4],
        )
    around = np.lib.stride_tricks.sliding_window_view(levels, (5, 5), (2, 3))
    around = np.sort(around.reshape(*around.shape[:4], 25))  # NaN sorts last
    medians = np.take_along_axis(around, np.isfinite(around).sum(-1, keepdims=True) // 2 % 25, -1)[
        ..., 0
    ]
    band, sky = medians[:, place[:, 0], patch[:, 0], patch[:, 1]]
    threshold = np.minimum(np.sqrt(band * sky) * 1.2, BAND_SPREAD * band + 0.005)
    across = (edges.dark < threshold) & (edges.bright > threshold)
    # From a survey's height, clouds' edges can outnumber the band's over several patches, and make blue sky pass for
    # the band. But the band is darker than the sky anywhere in the module.
    darkest_sky = np.quantile(edges.bright[across], 0.05) if across.any() else 0.0
    return np.asarray(across & (edges.dark < BELOW_SKY * darkest_sky))


def band_edges(
    edges: Edges, geometry: Geometry, centred: Array, grazing: Array
) -> tuple[Array, Array]:
    """Return which steps are edges of the tube, and for those of a lit band on which side of it.

    The side is ±1 as in `optics.trough.normal_angle`, and 0 for a dark edge, whose step cannot
    tell. ``centred`` and ``grazing`` are from `Geometry.deviations`. A step is the glow's if it
    leads to a level above that of the clouds.
    """
    trough, x = geometry.trough, geometry.points[:, 0]
    side_if_dark = np.where(edges.rising, 1.0, -1.0)
    fits_dark = np.abs(centred - side_if_dark * grazing) < PLAUSIBLE
    fits_lit = np.abs(centred + side_if_dark * grazing) < PLAUSIBLE
    darkest_sky, brightest_sky = _sky_levels(
        edges, np.abs(centred) > grazing + 2 * PLAUSIBLE, fits_lit
    )
    is_glow = edges.bright > ABOVE_SKY * brightest_sky
    if (is_glow & fits_lit).sum() <= LEAST_LIT_SHARE * fits_dark.sum():
        return between_band_and_sky(
            edges, geometry.points, fits_dark, trough.panel_length
        ), np.zeros(len(edges))

    is_of_tube = lit_sides(from_vertex(x, trough.focal_length)) != side_if_dark
    is_lit_edge = is_glow & is_of_tube
    leads_to_sky = ~is_glow & (edges.dark < BELOW_SKY * darkest_sky) & (edges.bright > darkest_sky)
    is_dark_edge = leads_to_sky & (
        centred * side_if_dark > 0
    )  # where the glow fades, it is brighter inward
    return is_lit_edge | is_dark_edge, np.where(is_lit_edge, -side_if_dark, 0.0)


def _sky_levels(edges: Edges, is_beside_band: Array, fits_lit: Array) -> tuple[float, float]:
    """Return the darkest and the brightest sky: from the edges of clouds, or else from beside a lit band."""
    if is_beside_band.sum() > CLOUDY_SHARE * len(edges):
        clouds = edges[is_beside_band]
        return float(np.quantile(clouds.dark, SKY_TAIL)), float(
            np.quantile(clouds.bright, 1 - SKY_TAIL)
        )
    if not fits_lit.any():
        return 0.0, np.inf
    darkest, brightest = np.quantile(edges.dark[fits_lit], [SKY_TAIL, 1 - SKY_TAIL])
    return float(darkest), float(brightest)
