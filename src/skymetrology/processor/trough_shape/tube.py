"""The absorber's position, triangulated from where the photos show it directly."""

from dataclasses import dataclass

import cv2
import numpy as np

from skymetrology.numeric import Array, compiled, length, robust_spread, unit
from skymetrology.plant.projection import Projection, pixel_of, within
from skymetrology.plant.trough import SLEEVE_LENGTH, Trough
from skymetrology.processor.pixels import luminance_at

LEAST_WIDTH_PX = (
    3.5  # of the steel tube; a narrower one has no level of its own between its two edges
)
SEARCH = 0.04  # metres each way from the focal line
STEP_PX = 0.25
CLOSEST_PROFILES = 0.08  # metres; nearer ones share their light and their background
BEST_SIGMA_PX = 0.06
OFFSET_SIGMA = 0.015  # the prior on each offset and sag: so wide that the photos decide
SIDEWAYS_BOW_SIGMA = (
    0.001  # only heat bends a span sideways, and the tube is cold while it is measured
)
UNEQUAL_SAG_SIGMA = 0.0015  # the spans are the same tube under the same weight
SAME_VIEW = np.radians(3.0)
INDEPENDENT_PER_SPAN = (
    6  # samples of one span from about one direction share their light and their background
)
PIECE, BACKGROUND_PX = (
    0.25,
    0.08,
)  # metres of tube before one patch of sky, and how far that shifts it
DETERMINED = 0.003  # metres; a tube that is known less well counts as not measured


def find_tube(
    image: Array, into_photo: Projection, lens: Array, focal_px: float, trough: Trough
) -> Array:
    """The tube's centre line, half way between its edges: rows of pixel x, y and error. ``lens`` is in the module's
    frame."""
    pixel = float(length(lens - (0, 0, trough.focal_length))) / focal_px
    radius = trough.tube_radius / pixel
    y = np.arange(trough.supports[0], trough.supports[-1], max(8 * pixel, CLOSEST_PROFILES))
    y = y[trough.from_support(y) > SLEEVE_LENGTH]
    if 2 * radius < LEAST_WIDTH_PX or not len(y):
        return np.zeros((0, 3))
    half = int((radius + SEARCH / pixel + 5) / STEP_PX)
    across = unit(np.array([lens[2] - trough.focal_length, -lens[0]])) * pixel * STEP_PX
    profiles, centre, sideways = _profiles(
        image, into_photo, y, trough.focal_length, across, pixel, half
    )
    middles, sigmas = _centres(profiles, radius / STEP_PX)
    found = np.column_stack([centre + (middles - half)[:, None] * sideways, sigmas])
    return np.asarray(found[np.isfinite(found[:, 0])])


@compiled
def _profiles(
    image: Array,
    into_photo: Projection,
    y: Array,
    height: float,
    across: Array,
    pixel: float,
    half: int,
) -> tuple[Array, Array, Array]:
    """Luminance across the focal line, averaged over 7 pixels along it and NaN where that leaves the photo; and each
    profile's middle and step in the photo."""
    profiles = np.full((len(y), 2 * half + 1), np.nan, np.float32)
    centre, sideways = np.empty((len(y), 2)), np.empty((len(y), 2))
    for n in range(len(y)):
        u, v = pixel_of(into_photo, 0.0, y[n], height)
        beside = pixel_of(into_photo, across[0], y[n], height + across[1])
        onward = pixel_of(into_photo, 0.0, y[n] + pixel, height)
        centre[n], sideways[n] = (u, v), (beside[0] - u, beside[1] - v)
        for k in range(-half, half + 1):
            s, t = u + k * sideways[n, 0], v + k * sideways[n, 1]
            if within(image.shape, s, t, 3.0):
                total = 0.0
                for row in range(-3, 4):
                    total += luminance_at(
                        image, s + row * (onward[0] - u), t + row * (onward[1] - v)
                    )
                profiles[n, half + k] = total / 7
    return profiles, centre, sideways


def _centres(profiles: Array, radius: float) -> tuple[Array, Array]:
    """The middle of the dark bar in each profile, NaN where it does not stand out on both sides, and its error in
    pixels.

    The same patch of sky lies behind the tube in every photo, so a cloud's gradient there does not average out. The
    steepest point of an edge feels that gradient several times less than its half-way level does.
    """
    rows, outside, inside = (
        np.arange(len(profiles)),
        round(radius + 2.2 / STEP_PX),
        round(radius - 1.6 / STEP_PX),
    )
    beyond = round(1.5 / STEP_PX)
    light, margin = np.sqrt(np.nan_to_num(profiles)), outside + beyond
    bar = cv2.blur(light, (2 * round(radius) + 1, 1))[:, outside:-outside]
    contrast = np.minimum(light[:, : -2 * outside], light[:, 2 * outside :]) - bar
    rough = margin + contrast[:, beyond:-beyond].argmax(1)
    edges, gradients = [], []
    for way in (-1, 1):
        slope = profiles[rows[:, None], rough[:, None] + way * np.arange(inside, margin + 1)]
        dark, near, far = slope[:, :2].min(1), slope[:, outside - inside], slope[:, -1]
        rise = np.diff(slope[:, : outside - inside + 1])
        rise = np.maximum(rise - 0.4 * rise.max(1, keepdims=True), 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            edge = inside + 0.5 + rise @ np.arange(rise.shape[1]) / rise.sum(1)
            gradients.append((far - near) / (near - dark))
        edges.append(np.where(near > 2 * dark + 0.01, edge, np.nan))
    too_wide = (edges[0] + edges[1] - 2 * radius) * STEP_PX
    sigma = np.sqrt(
        BEST_SIGMA_PX**2 + ((gradients[0] - gradients[1]) / 2) ** 2 + (too_wide / 3) ** 2
    )
    return np.where(sigma < 0.3, rough + (edges[1] - edges[0]) / 2, np.nan), sigma


@dataclass(frozen=True)
class TubeFit:
    terms: Array  # (term, xz) offsets from the focal line, see Trough.tube_basis
    covariance: Array  # of the flattened terms, for exact poses
    gain: Array  # (flattened term, sample): how the terms follow the samples' misses


def sight_misses(lenses: Array, rays: Array, trough: Trough) -> tuple[Array, Array, Array]:
    """For rays in the module's frame: how far each passes the focal line, the direction (xz) of that, and its y."""
    flat = length(rays[:, ::2])
    to_focus = (0, trough.focal_length) - lenses[:, ::2]
    normal = np.column_stack([-rays[:, 2], rays[:, 0]]) / flat[:, None]
    return (
        -(to_focus * normal).sum(1),
        normal,
        lenses[:, 1] + rays[:, 1] * (to_focus * rays[:, ::2]).sum(1) / flat**2,
    )


def fit_tube(
    lenses: Array,
    rays: Array,
    sigmas_px: Array,
    trough: Trough,
    focal_px: float,
    tilt: float,
    bias_px: float,
) -> TubeFit | None:
    """An offset per support and a bow per span, across and along the optical axis. None without enough parallax.

    ``tilt`` is the sine of the module's angle from the zenith, by which the sag turns sideways. ``bias_px`` is what a
    highlight on one side of the tube does to its centre in every photo alike.
    """
    if len(rays) < 20:
        return None
    miss, normal, y = sight_misses(lenses, rays, trough)
    design = (trough.tube_basis(y)[:, :, None] * normal[:, None]).reshape(len(y), -1)
    pixel = float(np.median(length(lenses))) / focal_px
    view_bin = np.floor((np.arctan2(lenses[:, 0], lenses[:, 2]) + np.pi) / SAME_VIEW).astype(int)
    batch = view_bin * (len(trough.supports) + 1) + np.searchsorted(trough.supports, y)
    share = np.minimum(1, INDEPENDENT_PER_SPAN / np.bincount(batch)[batch])
    sigmas = sigmas_px * pixel
    weight = share / sigmas**2
    prior = np.full(design.shape[1], OFFSET_SIGMA)
    prior[2 * len(trough.supports) :: 2] = np.hypot(SIDEWAYS_BOW_SIGMA, OFFSET_SIGMA * tilt)
    # The same sky lies behind a piece of the tube in every photo, so the bias from its clouds is an unknown too.
    piece, count = np.unique(np.floor(y / PIECE), return_inverse=True)[1], len(prior)
    design = np.hstack([design, np.eye(piece.max() + 1)[piece]])
    prior = np.append(prior, np.full(piece.max() + 1, BACKGROUND_PX * pixel))
    expected, sags = np.diag(prior**2), np.arange(2 * len(trough.supports) + 1, count, 2)
    expected[np.ix_(sags, sags)] = OFFSET_SIGMA**2 + UNEQUAL_SAG_SIGMA**2 * np.eye(len(sags))
    precision = np.linalg.inv(expected)
    for _ in range(8):
        covariance = np.linalg.inv((design.T * weight) @ design + precision)
        gain = covariance @ (design.T * weight)
        residual = miss - design @ (gain @ miss)
        weight = share / (
            (max(robust_spread(residual / sigmas), 0.5) * sigmas) ** 2 + (residual / 2.5) ** 2
        )
    covariance, gain = covariance[:count, :count], gain[:count]
    along = trough.tube_basis(np.linspace(trough.supports[0], trough.supports[-1], 25))
    if np.sqrt((along @ covariance[1::2, 1::2] * along).sum(1).mean()) > DETERMINED:
        return None
    at_supports = np.arange(along.shape[1]) < len(trough.supports)
    systematic = np.kron(np.outer(at_supports, at_supports), np.eye(2)) * (bias_px * pixel) ** 2
    return TubeFit((gain @ miss).reshape(-1, 2), covariance + systematic, gain)
