"""The band's edges in time, for a video from so high up that a panel is only a few dozen pixels wide.

As the drone passes, each cell of the mirror goes dark for some frames. The two ends of that dip are edges of the band,
and finding them needs no room beside the cell.
"""

from functools import cache, lru_cache

import numpy as np

from skymetrology.files.photos.images import SRGB_TO_LINEAR
from skymetrology.numeric import Array, compiled, compiled_inner
from skymetrology.optics.trough import focus_distance, normal_angle
from skymetrology.plant.mirror import Grid
from skymetrology.plant.projection import Projection, pixel_of
from skymetrology.plant.trough import Trough

CELL = (0.05, 0.1)  # metres across and along
WHITE = 65_534  # a cell's brightness is kept as a whole number, in linear light
UNSEEN = WHITE + 1  # for a cell outside the picture
DARKEST = 0.003 * WHITE  # what is darker is noise
LEAST_CONTRAST = 1.6  # of the sky against the band
WIDTH_TOLERANCE = 0.35  # of the width that the tube's diameter gives a dip
LARGEST_STEP = 0.6  # of half that width, between two frames
CORE = 0.8  # of that width is surely dark, wherever between two frames the dip begins
_LOGARITHMS = np.log(np.arange(8, UNSEEN + 9, 16) + DARKEST).astype(np.float32)  # for each 16 levels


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
    luma: Array, size: tuple[int, int], levels: Array, into_photo: Projection, points: Array, brightness: Array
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
        u, u_slope, u_bend = np.float32(u1), np.float32((u2 - u0) / 2), np.float32((u2 + u0) / 2 - u1)
        v, v_slope, v_bend = np.float32(v1), np.float32((v2 - v0) / 2), np.float32((v2 + v0) / 2 - v1)
        du, dv = u_slope * step * np.float32(0.25), v_slope * step * np.float32(0.25)
        margin = 1 + abs(du) + abs(dv)
        for row in range(rows):
            along = np.float32(row) * step - np.float32(1)
            cell_u, cell_v = u + along * (u_slope + along * u_bend), v + along * (v_slope + along * v_bend)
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
    bottom_left, bottom_right = levels[luma[row + one, column]], levels[luma[row + one, column + one]]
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


def find_dips(series: Array, lenses: Array, trough: Trough, largest_error: float) -> Array:
    """Return the frames (y, x, 2), with their fractions, at which each cell goes dark and bright again; NaN if none.

    ``series`` (frame, x, y) is from `sample_cells`. ``lenses`` (frame, 3) must rise across the trough.
    """
    return _dips(series, *slopes_shown(lenses, trough), largest_error).transpose(1, 0, 2)


@compiled
def _dips(series: Array, slopes: Array, half_widths: Array, largest_error: float) -> Array:
    frames, columns, rows = series.shape
    found = np.full((columns, rows, 2), np.nan, np.float32)
    running = np.zeros((frames + 1, rows), np.float32)
    middles = np.empty(rows, np.int32)
    for column in range(columns):
        slope, half = slopes[column], half_widths[column]
        for frame in range(frames):
            for row in range(rows):
                running[frame + 1, row] = running[frame, row] + _LOGARITHMS[series[frame, column, row] >> 4]
        if not _darkest_stretches(running, slope, CORE * half, largest_error, middles):
            continue
        for row in range(rows):
            levels = series[:, column, row]
            start = _end(levels, slope, middles[row], half, -1)
            end = _end(levels, slope, middles[row], half, 1)
            if start < 0 or end < 0:
                continue
            width = _between(slope, end) - _between(slope, start)
            if abs(width / (2 * half) - 1) < WIDTH_TOLERANCE:
                found[column, row, 0], found[column, row, 1] = start, end
    return found


@compiled
def _darkest_stretches(running: Array, slope: Array, reach: float, largest_error: float, middles: Array) -> bool:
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
def _end(levels: Array, slope: Array, middle: int, half: float, way: int) -> float:
    """Return the frame of the steepest rise on this way out of the dip, placed by the area under it; −1 if none."""
    frame, best, steepest = middle, -1, 0.0
    while 2 <= frame < len(levels) - 2 and abs(slope[frame] - slope[middle]) < 1.6 * half:
        if abs(slope[frame + way] - slope[middle]) > 0.4 * half:
            rise = _LOGARITHMS[levels[frame + way] >> 4] - _LOGARITHMS[levels[frame] >> 4]
            if rise > steepest:
                best, steepest = frame, rise
        frame += way
    if best < 0 or abs(slope[best + way] - slope[best]) > LARGEST_STEP * half:
        return -1.0
    inner, outer = float(levels[best]), float(levels[best + way])
    dark, bright = min(float(levels[best - way]), inner), max(float(levels[best + 2 * way]), outer)
    if bright == UNSEEN or bright + DARKEST <= LEAST_CONTRAST * (dark + DARKEST):
        return -1.0
    return best + way * ((2 * bright - inner - outer) / (bright - dark) - 0.5)


@compiled_inner
def _between(values: Array, place: float) -> float:
    below = min(int(place), len(values) - 2)
    return values[below] + (place - below) * (values[below + 1] - values[below])  # type: ignore[no-any-return]
