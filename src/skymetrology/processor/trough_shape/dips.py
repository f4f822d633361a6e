"""The band's edges in time, for a video from so high up that a panel is only a few dozen pixels wide.

As the drone passes, each cell of the mirror goes dark for some frames. The two ends of that dip are edges of the band,
and finding them needs no room beside the cell. A tube in operation glows, and its dip is a peak; see `glow`. The same
search finds both, with the sign of the brightness turned, and the pixels decide which it is.
"""

from functools import cache, lru_cache

import cv2
import numpy as np

from skymetrology.files.photos.images import SRGB_TO_LINEAR
from skymetrology.numeric import Array, compiled, compiled_inner
from skymetrology.optics.trough import focus_distance, normal_angle
from skymetrology.plant.mirror import Grid
from skymetrology.plant.projection import Projection, pixel_of
from skymetrology.plant.trough import Trough
from skymetrology.processor.trough_shape.glow import DIMMEST_GLOW

CELL = (0.05, 0.1)  # metres across and along
WHITE = 65_534  # a cell's brightness is kept as a whole number, in linear light
UNSEEN = WHITE + 1  # for a cell outside the picture
DARKEST = 0.003 * WHITE  # what is darker is noise
LEAST_CONTRAST = 1.6  # of the sky against the band
WIDTH_TOLERANCE = 0.35  # of the width that the tube's diameter gives a dip
LARGEST_STEP = 0.6  # of half that width, between two frames
LARGEST_GAP = 1.5  # the same, for frames that are missing within a dip
CORE = 0.8  # of that width is surely dark, wherever between two frames the dip begins
LIT_CORE = (
    0.25  # of that width glows, even as the rim sees it when the glow has moved to the other side
)
LIT_WIDTHS = (
    0.15,
    1.5,
)  # of that width; the unlit side takes up to most of it, and bloom adds to it
PAST_GLOW = (
    0.35  # of a peak's brightness; what lies beyond the first darker frame is not the tube's glow
)
DARK_VOTE = 0.7  # against a lit cell's 1, since a half-lit band can pass for a narrow dark one too
ONE_KIND = (
    0.6  # of a module's cells; if so many have a dip of one kind, the other kind is not looked for
)
NEIGHBOURHOOD = (
    15,
    9,
)  # cells along and across, whose majority decides between a dark and a lit band
_LOGARITHMS = np.log(np.arange(8, UNSEEN + 9, 16) + DARKEST).astype(
    np.float32
)  # for each 16 levels


@lru_cache(maxsize=4)
def cells_of(trough: Trough) -> Grid:
    return trough.mirror.grid(CELL)


@cache
def luma_levels(is_full_range: bool) -> Array:
    """Return the linear light, from 0 to `WHITE`, of each of a video's 256 luma values."""
    black, span = (0, 255) if is_full_range else (16, 219)
    grey = (np.arange(256) - black) * 255 / span
    return (WHITE * np.interp(grey, np.arange(256), SRGB_TO_LINEAR)).astype(np.float32)


@compiled_inner
def sample_cells(
    luma: Array,
    size: tuple[int, int],
    levels: Array,
    into_photo: Projection,
    points: Array,
    brightness: Array,
) -> None:
    """Fill ``brightness`` (x, y) for the cells ``points`` (y, x, 3), each from two places along its length.

    A column of cells is straight, and its image bends so little that a parabola through three points follows it.
    """
    rows = points.shape[0]
    first, last = points[0, 0, 1], points[rows - 1, 0, 1]
    step = np.float32(2 / (rows - 1))
    for column in range(points.shape[1]):
        x, z = points[0, column, 0], points[0, column, 2]
        u0, v0 = pixel_of(into_photo, x, first, z)
        u1, v1 = pixel_of(into_photo, x, (first + last) / 2, z)
        u2, v2 = pixel_of(into_photo, x, last, z)
        u, u_slope, u_bend = (
            np.float32(u1),
            np.float32((u2 - u0) / 2),
            np.float32((u2 + u0) / 2 - u1),
        )
        v, v_slope, v_bend = (
            np.float32(v1),
            np.float32((v2 - v0) / 2),
            np.float32((v2 + v0) / 2 - v1),
        )
        du, dv = u_slope * step * np.float32(0.25), v_slope * step * np.float32(0.25)
        margin = 1 + abs(du) + abs(dv)
        for row in range(rows):
            along = np.float32(row) * step - np.float32(1)
            cell_u, cell_v = (
                u + along * (u_slope + along * u_bend),
                v + along * (v_slope + along * v_bend),
            )
            if margin < cell_u < size[0] - 1 - margin and margin < cell_v < size[1] - 1 - margin:
                behind = _light(luma, levels, cell_u - du, cell_v - dv)
                ahead = _light(luma, levels, cell_u + du, cell_v + dv)
                brightness[column, row] = np.uint16((behind + ahead) * np.float32(0.5))
            else:
                brightness[column, row] = UNSEEN


@compiled_inner
def _light(luma: Array, levels: Array, u: np.float32, v: np.float32) -> float:
    """Interpolate in linear light. Unsigned indices spare the check for negative ones."""
    column, row, one = np.uint32(u), np.uint32(v), np.uint32(1)
    right, below = u - np.float32(column), v - np.float32(row)
    top_left, top_right = levels[luma[row, column]], levels[luma[row, column + one]]
    bottom_left, bottom_right = (
        levels[luma[row + one, column]],
        levels[luma[row + one, column + one]],
    )
    top = top_left + right * (top_right - top_left)
    bottom = bottom_left + right * (bottom_right - bottom_left)
    return top + below * (bottom - top)  # type: ignore[no-any-return]


def slopes_shown(lenses: Array, trough: Trough) -> tuple[Array, Array]:
    """Return the slope errors (x, frame) with which each column of cells would show the tube's centre to these lenses.

    Also return half the width (x,) of a dip in those terms.
    """
    section, focal_length = cells_of(trough).points[0, :, ::2], trough.focal_length
    to_tube = normal_angle(section, lenses[:, None, ::2], np.array([0, focal_length]), 0.0, 0.0)
    slopes = np.arctan(section[:, 0] / (2 * focal_length)) - to_tube
    half_widths = np.arcsin(trough.tube_radius / focus_distance(section[:, 0], focal_length)) / 2
    return slopes.T.copy(), half_widths


def find_dips(
    series: Array, lenses: Array, trough: Trough, largest_error: float
) -> tuple[Array, Array]:
    """Return the frames (y, x, 2), with their fractions, at which the band reaches each cell and leaves it.

    They are NaN where it was not found. Also return where the band was lit (y, x).
    ``series`` (frame, x, y) is from `sample_cells`. ``lenses`` (frame, 3) must rise across the trough.
    """
    slopes, half_widths = slopes_shown(lenses, trough)
    dark = _dips(series, slopes, half_widths, largest_error, False)
    _drop_cut_columns(dark, slopes, half_widths)
    has_dark = np.isfinite(dark[..., 0])
    if has_dark.mean() > ONE_KIND:
        return dark.transpose(1, 0, 2), np.zeros(has_dark.shape[::-1], bool)
    lit = _dips(series, slopes, half_widths, largest_error, True)
    _drop_cut_columns(lit, slopes, half_widths)
    _drop_dim_peaks(lit, series)
    votes = np.isfinite(lit[..., 0]).astype(np.float32) - np.float32(DARK_VOTE) * has_dark
    is_lit = cv2.blur(votes, NEIGHBOURHOOD) > 0
    return np.where(is_lit[..., None], lit, dark).transpose(1, 0, 2), is_lit.T.copy()


def _drop_cut_columns(dips: Array, slopes: Array, half_widths: Array) -> None:
    """Blank the dips (x, y, 2) of the columns over which the frames do not show the whole band pass.

    Where a pass ends early or frames are missing, the best dip that is left is a cloud's.
    """
    columns, rows = np.nonzero(np.isfinite(dips[..., 0]))
    if not len(columns):
        return
    middles = dips[columns, rows].mean(1).astype(int)
    usual = np.median(slopes[columns, middles])
    low, high = (usual - half_widths)[:, None], (usual + half_widths)[:, None]
    are_apart = np.diff(slopes) > LARGEST_GAP * half_widths[:, None]
    has_gap = (are_apart & (slopes[:, 1:] > low) & (slopes[:, :-1] < high)).any(1)
    dips[has_gap | (slopes[:, 0] > low[:, 0]) | (slopes[:, -1] < high[:, 0])] = np.nan


def _drop_dim_peaks(peaks: Array, series: Array) -> None:
    """Blank the peaks (x, y, 2) that are much dimmer than the module's others. They are clouds."""
    columns, rows = np.nonzero(np.isfinite(peaks[..., 0]))
    if not len(columns):
        return
    start, end = peaks[columns, rows].T
    within = np.round(start + np.array([[0.25], [0.5], [0.75]]) * (end - start)).astype(int)
    levels = series[within, columns, rows].max(0)
    is_dim = levels < DIMMEST_GLOW * np.median(levels)
    peaks[columns[is_dim], rows[is_dim]] = np.nan


@compiled
def _dips(
    series: Array, slopes: Array, half_widths: Array, largest_error: float, is_lit: bool
) -> Array:
    frames, columns, rows = series.shape
    found = np.full((columns, rows, 2), np.nan, np.float32)
    running = np.zeros((frames + 1, rows), np.float32)
    middles = np.empty(rows, np.int32)
    sign = np.float32(-1 if is_lit else 1)
    core = LIT_CORE if is_lit else CORE
    narrowest, widest = LIT_WIDTHS if is_lit else (1 - WIDTH_TOLERANCE, 1 + WIDTH_TOLERANCE)
    for column in range(columns):
        slope, half = slopes[column], half_widths[column]
        for frame in range(frames):
            for row in range(rows):
                running[frame + 1, row] = (
                    running[frame, row] + sign * _LOGARITHMS[series[frame, column, row] >> 4]
                )
        if not _darkest_stretches(running, slope, core * half, largest_error, middles):
            continue
        for row in range(rows):
            levels = series[:, column, row]
            start = _end(levels, slope, middles[row], half, -1, is_lit)
            end = _end(levels, slope, middles[row], half, 1, is_lit)
            if start < 0 or end < 0:
                continue
            width = _between(slope, end) - _between(slope, start)
            if narrowest < width / (2 * half) < widest:
                found[column, row, 0], found[column, row, 1] = start, end
    return found


@compiled
def _darkest_stretches(
    running: Array, slope: Array, reach: float, largest_error: float, middles: Array
) -> bool:
    """Find, for a whole column of cells at once, the frame about which each is darkest over ± ``reach``.

    ``running`` (frame + 1, row) holds the sums of the logarithms. Returns whether any frame could be in the band.
    """
    darkest = np.full(running.shape[1], np.inf, np.float32)
    first = last = 0
    has_candidates = False
    for frame in range(len(slope)):
        while last < len(slope) and slope[last] < slope[frame] + reach:
            last += 1
        while slope[first] < slope[frame] - reach:
            first += 1
        if abs(slope[frame]) >= largest_error:
            continue
        has_candidates = True
        share = np.float32(1 / (last - first))
        for row in range(len(darkest)):
            mean = (running[last, row] - running[first, row]) * share
            middles[row] = frame if mean < darkest[row] else middles[row]
            darkest[row] = min(mean, darkest[row])
    return has_candidates


@compiled_inner
def _end(levels: Array, slope: Array, middle: int, half: float, way: int, is_lit: bool) -> float:
    """Return the frame of the steepest change on this way out of the band, placed by the area under it; −1 if none.

    Out of a dark band that is the largest ratio, since clouds make larger differences. Out of a lit one it is the
    largest difference, since the largest ratio lies out in the bloom.
    """
    nearest, furthest = (
        (0.0, 2.3) if is_lit else (0.4, 1.6)
    )  # half widths; a lit band has no sure middle
    frame, best, steepest = middle, -1, 0.0
    while 2 <= frame < len(levels) - 2 and abs(slope[frame] - slope[middle]) < furthest * half:
        if abs(slope[frame + way] - slope[middle]) > nearest * half:
            if is_lit:
                if levels[frame] < PAST_GLOW * levels[middle]:
                    break
                change = float(levels[frame]) - float(levels[frame + way])
            else:
                change = _LOGARITHMS[levels[frame + way] >> 4] - _LOGARITHMS[levels[frame] >> 4]
            if change > steepest:
                best, steepest = frame, change
        frame += way
    if best < 0 or abs(slope[best + way] - slope[best]) > LARGEST_STEP * half:
        return -1.0
    inner, outer = float(levels[best]), float(levels[best + way])
    inside, outside = float(levels[best - way]), float(levels[best + 2 * way])
    band = max(inside, inner) if is_lit else min(inside, inner)
    sky = min(outside, outer) if is_lit else max(outside, outer)
    dark, bright = min(band, sky), max(band, sky)
    if bright == UNSEEN or bright + DARKEST <= LEAST_CONTRAST * (dark + DARKEST):
        return -1.0
    return best + way * ((inner + outer - 2 * sky) / (band - sky) - 0.5)


@compiled_inner
def _between(values: Array, place: float) -> float:
    below = min(int(place), len(values) - 2)
    return values[below] + (place - below) * (values[below + 1] - values[below])  # type: ignore[no-any-return]
