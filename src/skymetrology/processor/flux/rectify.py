"""Place the panel's cells in the frames, and resample the frames along its bent tubes.

A *cell* is one tube wide, between that tube's real borders, and one row high. Each cell is read at
a small grid of *samples*, so a resampled frame has the shape (row, sample up, tube, sample across).
Rows count from the bottom. A *pitch* is the distance from one tube to the next.

The *panel* is a flat wall of dark tubes before a white *shield*. An *ambient* frame shows it in
daylight alone. A *drift* is a move of the panel in the picture.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import cv2
import numpy as np

from skymetrology.errors import JobError
from skymetrology.files.readings.flux_frames import Window
from skymetrology.numeric import Array, finite_mean, unit
from skymetrology.plant.ortho import homography, mapped, ortho_image
from skymetrology.plant.receiver import Receiver
from skymetrology.processor.flux.outline import capped, outline_corners

# A cell has about one sample for each pixel, but at most MOST_SAMPLES across and up. More would
# cost memory, and the noise is already far below the calibration's error. It takes three to have a
# middle and rims.
MOST_SAMPLES = (16, 10)
FEWEST_SAMPLES = 3

# The panel is looked for in a copy of the frame whose longest side has at most this many pixels.
SEARCH_PX = 1500
# The search takes the logarithm of the light plus this share of the brightest. Without it, the
# noise of the darkest parts would take up most of the range.
LOG_FLOOR = 0.01
# Bright gaps are closed over at least this many pixels, so that the tubes join into one shape.
LEAST_CLOSING_PX = 7
# A dark shape is four-sided if its corners enclose this share of its area. A disc's enclose 0.64.
FOUR_SIDED = 0.85

# A tube's border is looked for within this many pitches of its nominal place.
BORDER_REACH = 0.3
# A border shows a gap if its ambient light exceeds the tubes' by this share.
GAP_GLOW = 0.5
# Against a bright gap, a dark rim has RIM_WEIGHT in the fit of a border, since it moves with the
# light's direction. The end rows, where the shield shows past the tubes, have almost none.
RIM_WEIGHT = 0.3
END_ROW_WEIGHT = 0.01
# A border is a polynomial of this degree in the height: it follows an S-bend, and not the noise.
BORDER_DEGREE = 4

# A smaller drift of the outline is taken as none, since the outline is not found more exactly.
REAL_DRIFT_PX = 0.15
# A frame is aligned within this many pitches across and along the tubes. That is a little less than
# the search covers, so that a minimum at the search's limit is not taken for a match.
DRIFT_REACH = (1.3, 0.6)
# An aligned frame matches its pattern below this relative roughness. The right tubes leave under
# 0.1, and their neighbours about 0.18.
MISMATCH = 0.15
# One squared residual counts for at most this in the roughness, so that a few artefacts cannot
# rule it. It is the square of 20 %.
ROUGHNESS_CAP = 0.04
# Each step from the current place adds this share to the roughness, so that a tie causes no move.
STEP_PENALTY = 0.01

_WINDOW_MARGIN_PX = 10  # beyond two pitches
_PROFILES_PER_ROW = 4
_BORDER_SAMPLES = 25
# The alignment's searches in turn, coarse and then fine: the axis, the steps in one pitch, and the
# steps each way.
_SEARCHES = (("across", 8, 11), ("down", 8, 5), ("across", 40, 4), ("down", 30, 3))


def rough_corners(light: Array, receiver: Receiver) -> Array:
    """Return the corners of the largest dark four-sided shape that stands free in a frame.

    They are (4, xy) in pixels, clockwise from the top left.
    """
    stride = math.ceil(max(light.shape) / SEARCH_PX)
    is_dark = _dark_shapes(capped(light[::stride, ::stride]), receiver.tubes)
    last_pixel = np.array(is_dark.shape[::-1]) - 1
    smallest_area = (FEWEST_SAMPLES * receiver.tubes) ** 2
    diagonals = ((-1, -1), (1, -1), (1, 1), (-1, 1))

    contours, _ = cv2.findContours(is_dark, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
    for contour in sorted(contours, key=cv2.contourArea, reverse=True):
        points = contour.reshape(-1, 2)
        stands_free = points.min() > 0 and (points.max(0) < last_pixel).all()
        # The corners are the points that lie furthest along the four diagonals.
        outermost = [(points @ diagonal).argmax() for diagonal in diagonals]
        corners = points[outermost].astype(np.float32)
        centre_x, centre_y = corners.mean(0).astype(int)
        least_area = max(FOUR_SIDED * cv2.contourArea(contour), smallest_area)
        if stands_free and is_dark[centre_y, centre_x] and cv2.contourArea(corners) > least_area:
            return np.asarray(stride * corners, float)
    raise JobError("The dark panel was not found before its shield. Give [receiver] corners_px.")


def _dark_shapes(light: Array, tubes: int) -> Array:
    """Return 1 where a frame is dark by Otsu's threshold, with the gaps between tubes closed."""
    logs = np.log(np.maximum(light, 0) + LOG_FLOOR * light.max())
    grey = (255 * (logs - logs.min()) / max(np.ptp(logs), 1e-9)).astype(np.uint8)
    _, is_dark = cv2.threshold(grey, 0, 1, cv2.THRESH_BINARY_INV | cv2.THRESH_OTSU)
    # A gap is narrower than a third of the pitch that a panel would have if it filled the frame.
    widest_gap = light.shape[1] // tubes // 3
    odd_width = max(LEAST_CLOSING_PX, widest_gap | 1)
    return cv2.morphologyEx(is_dark, cv2.MORPH_CLOSE, np.ones((1, odd_width), np.uint8))


def window_origin(window: Window) -> Array:
    """Return the pixel (x, y) of the whole frame at which a window of it starts."""
    rows, columns = window
    return np.array([columns.start, rows.start])


def side_lengths(corners: Array) -> Array:
    """Return the lengths of a panel's left, top, right and bottom sides, from its corners."""
    return np.asarray(np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1))


@dataclass(frozen=True)
class Panel:
    """Where the receiver panel and its cells lie in the frames."""

    receiver: Receiver
    corners: Array  # (4, xy): pixels of the whole frame, clockwise from the panel's top left
    borders: Array  # (row, tube + 1): x of the tubes' borders on the receiver plane, in metres

    @classmethod
    def straight(cls, receiver: Receiver, corners: Array, rows: int) -> Self:
        """Return the panel with its tubes straight and evenly spaced, as designed."""
        borders = np.linspace(-0.5, 0.5, receiver.tubes + 1) * receiver.width
        return cls(receiver, corners, np.tile(borders, (rows, 1)))

    @property
    def rows(self) -> int:
        """The number of rows of cells."""
        return len(self.borders)

    @property
    def cell_px(self) -> Array:
        """A cell's mean width and height in pixels."""
        left, top, right, bottom = side_lengths(self.corners)
        return np.array([(top + bottom) / 2 / self.receiver.tubes, (left + right) / 2 / self.rows])

    @property
    def samples(self) -> tuple[int, int]:
        """The number of samples across a cell, and up it."""
        across, up = np.ceil(self.cell_px).clip(FEWEST_SAMPLES, MOST_SAMPLES).astype(int)
        return int(across), int(up)

    @property
    def end_rows(self) -> Array:
        """Whether each row lies where a slanting view shows the shield past the tubes' ends."""
        receiver = self.receiver
        outer_edges = np.abs(receiver.z(self.rows)) + receiver.height / self.rows / 2
        return np.asarray(outer_edges > receiver.height / 2 - receiver.radius)

    @property
    def window(self) -> Window:
        """The part of a frame that holds the panel, with room for the camera's drift."""
        margin = _WINDOW_MARGIN_PX + 2 * self.cell_px[0]
        left, top = np.maximum(self.corners.min(0) - margin, 0).astype(int)
        right, bottom = (self.corners.max(0) + margin).astype(int)
        return slice(top, bottom), slice(left, right)

    def pixels(self, x: Array, z: Array) -> Array:
        """Return the pixels (..., xy) of the whole frame that show these points of the plane."""
        return mapped(homography(self.receiver.corners, self.corners), x, z)

    def moved(self, shift: Array | tuple[float, float]) -> Self:
        """Return the panel shifted in the picture by these pixels in x and y."""
        return replace(self, corners=self.corners + shift)

    def resample(self, light: Array, window: Window) -> Array:
        """Return the samples (row, sample up, tube, sample across) of a frame's window.

        They are NaN at and next to saturated pixels, and outside the window.
        """
        return _interpolate(light, self._sample_pixels(window))

    def _sample_pixels(self, window: Window) -> Array:
        """Return each sample's pixel (xy, row, sample up, tube, sample across) in the window."""
        across, up = self.samples
        fractions = (np.arange(across) + 0.5) / across
        left_borders = self.borders[:, None, :-1, None]
        widths = np.diff(self.borders)[:, None, :, None]
        x = left_borders + widths * fractions
        z = self.receiver.z(self.rows * up).reshape(self.rows, up, 1, 1)
        pixels = self.pixels(x, z) - window_origin(window)
        return np.asarray(np.moveaxis(pixels, -1, 0), np.float32, order="C")

    def drift_of(self, ambient: Array, window: Window) -> Array:
        """Return the pixels (x, y) by which the outline has moved in another frame's window.

        The frame must have ambient light alone, since shadows would move the outline too.
        """
        origin = window_origin(window)
        corners = outline_corners(ambient, self.receiver, self.corners - origin) + origin
        drift = (corners - self.corners).mean(0)
        return np.where(np.abs(drift) > REAL_DRIFT_PX, drift, 0.0)

    def aligned(
        self, light: Array, window: Window, pattern: Array, mask: Array
    ) -> tuple[Self, bool]:
        """Return the panel moved to where a frame best matches a pattern, and whether it matches.

        ``pattern`` holds the samples of a frame that was lit from the same direction, so the two
        have the same shading across the tubes and the same flaws in the paint.
        """
        top_left, top_right, _, bottom_left = self.corners
        axes = {"across": unit(top_right - top_left), "down": unit(bottom_left - top_left)}
        pitch = self.cell_px[0]
        pixels = self._sample_pixels(window)

        def roughness_at(shift: Array) -> float:
            shifted_pixels = pixels + shift.astype(np.float32).reshape(2, 1, 1, 1, 1)
            return _squared_roughness(_interpolate(light, shifted_pixels), pattern, mask)

        drift = np.zeros(2)
        for axis, steps_per_pitch, steps_each_way in _SEARCHES:
            step = axes[axis] * (pitch / steps_per_pitch)
            whole_steps, fraction = _line_search(roughness_at, drift, step, steps_each_way)
            # Along the tubes, the picture changes too little to place it between steps.
            steps = whole_steps + fraction if axis == "across" else whole_steps
            drift += step * steps

        reach_across, reach_down = DRIFT_REACH
        matches = (
            abs(drift @ axes["across"]) < reach_across * pitch
            and abs(drift @ axes["down"]) < reach_down * pitch
            and roughness_at(drift) < MISMATCH**2
        )
        return self.moved(drift), bool(matches)


def _line_search(
    cost: Callable[[Array], float], start: Array, step: Array, steps_each_way: int
) -> tuple[int, float]:
    """Return the whole steps from the start to the least cost, and a further fraction of a step.

    The fraction is the vertex of the parabola through the costs a, b and c about the best step,
    which lies at (a − c) / (2 · (a − 2b + c)).
    """
    trials = np.arange(-steps_each_way, steps_each_way + 1)
    costs = np.array([cost(start + step * trial) for trial in trials])
    penalised = costs * (1 + STEP_PENALTY * np.abs(trials))
    best = int(np.clip(np.argmin(penalised), 1, len(trials) - 2))
    before, at_best, after = costs[best - 1 : best + 2]
    curvature = max(before - 2 * at_best + after, 1e-12)
    fraction = np.clip((before - after) / (2 * curvature), -0.5, 0.5)
    return int(trials[best]), float(fraction)


def _interpolate(light: Array, pixels: Array) -> Array:
    """Return the light at the samples' pixels (xy, ...), and NaN where it is not finite."""
    _, rows, samples_up, _, _ = pixels.shape
    x, y = pixels.reshape(2, rows * samples_up, -1)
    picture = cv2.remap(light, x, y, cv2.INTER_LINEAR, borderValue=(np.nan,) * 4)
    samples = picture.reshape(pixels.shape[1:])
    return np.where(np.isfinite(samples), samples, np.nan)


def _squared_roughness(samples: Array, pattern: Array, mask: Array) -> float:
    """Return how rough the logarithm of the ratio of two sets of samples is, as a sum of squares.

    Where the two are aligned, shading and paint cancel. That leaves the flux, which is smooth
    across each tube and from cell to cell.
    """
    in_both = mask & np.isfinite(samples + pattern)
    frame_profiles = np.where(in_both, samples, 0).sum(1)
    pattern_profiles = np.where(in_both, pattern, 0).sum(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        profile_logs = np.log(frame_profiles / pattern_profiles)
        cell_logs = np.log(frame_profiles.sum(2) / pattern_profiles.sum(2))
        within_tubes = profile_logs - cell_logs[..., None]
        between_rows = np.diff(cell_logs, 2, axis=0)
        between_tubes = np.diff(cell_logs, 2, axis=1)
        mean_squares = [
            finite_mean(np.minimum(residuals**2, ROUGHNESS_CAP))
            for residuals in (within_tubes, between_rows, between_tubes)
        ]
    return float(np.nan_to_num(mean_squares, nan=ROUGHNESS_CAP).sum())


def follow_tubes(panel: Panel, background: Array, lit: Array, window: Window) -> Panel:
    """Bend a straight panel's inner borders to follow the real tubes, and return that panel.

    A border lies at the bright gap in the ambient frame ``background``. Where the gap is closed, it
    lies at the tubes' dark rims in the frame ``lit``. A smooth curve is fitted through those.
    """
    offsets = np.linspace(-BORDER_REACH, BORDER_REACH, _BORDER_SAMPLES) * panel.receiver.pitch
    x = panel.borders[0, 1:-1, None] + offsets
    z = panel.receiver.z(_PROFILES_PER_ROW * panel.rows)
    pixels = panel.pixels(x, z[:, None, None]) - window_origin(window)

    def across_borders(light: Array) -> Array:
        """Return the light (row, border, offset), averaged along each row."""
        samples = ortho_image(capped(light), pixels.reshape(len(z), -1, 2))
        return finite_mean(samples.reshape(panel.rows, _PROFILES_PER_ROW, -1, len(offsets)), 1)

    ambient_profiles = across_borders(background)
    lit_profiles = across_borders(lit)
    # A low quantile of a profile lies outside the gap's light.
    tube_level = np.maximum(np.quantile(ambient_profiles, 0.2, axis=2), 1e-9)
    shows_gap = ambient_profiles.max(2) / tube_level - 1 > GAP_GLOW
    at_gaps = offsets[ambient_profiles.argmax(2)]
    at_rims = offsets[lit_profiles.argmin(2)]
    measured = np.where(shows_gap, at_gaps, at_rims)
    weights = np.where(shows_gap, 1.0, RIM_WEIGHT)
    weights[panel.end_rows] = END_ROW_WEIGHT

    heights = np.linspace(-1, 1, panel.rows)
    degree = min(BORDER_DEGREE, panel.rows - 1)
    borders = panel.borders.copy()
    for gap in range(measured.shape[1]):
        curve = np.polynomial.Polynomial.fit(heights, measured[:, gap], degree, w=weights[:, gap])
        borders[:, gap + 1] += curve(heights).clip(offsets[0], offsets[-1])
    return replace(panel, borders=borders)
