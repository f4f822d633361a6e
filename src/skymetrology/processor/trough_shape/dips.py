"""Finding the band's edges in time, for a video in which a panel is only a few dozen pixels wide.

As the drone passes, the band (the absorber's image) crosses each cell of the mirror, and the cell
goes dark for some frames. The two ends of that dip are edges of the band, and finding them needs no
room beside the cell. A tube in operation glows, so its dip is a peak; see `glow`. The same search
finds both, with the sign of the brightness turned, and the pixels decide which it is.

Widths in time are compared as slopes: each frame stands for the slope error with which a cell would
show the tube's centre in that frame.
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

# A cell's size in metres, across the trough and along it.
CELL = (0.05, 0.1)
# A cell's brightness is kept in linear light, as a whole number up to this.
WHITE = 65_534
# This brightness marks a cell that lies outside the picture.
UNSEEN = WHITE + 1
# What is darker than this is noise. It is added to both levels before their ratio is taken.
DARKEST = 0.003 * WHITE
# The least ratio between the brightness of the sky and that of the band.
LEAST_CONTRAST = 1.6

# The next figures are shares of the width that the tube's diameter gives a dip. A dark dip may be
# off that width by this much.
WIDTH_TOLERANCE = 0.35
# This much of it is surely dark, wherever between two frames the dip begins.
CORE = 0.8
# At least this much of it glows, even for a cell at the rim when the glow has moved to the tube's
# other side.
LIT_CORE = 0.25
# A lit dip lies between these. The unlit side takes up to most of the width, and bloom adds to it.
LIT_WIDTHS = (0.15, 1.5)

# The next figures are shares of half that width. An end cannot be placed between two frames that
# lie further apart than this.
LARGEST_STEP = 0.6
# A larger gap between frames within a dip hides a part of the band.
LARGEST_GAP = 1.5
# An end is sought between these distances from the dip's middle. A lit band has no sure middle.
DARK_END_RANGE = (0.4, 1.6)
LIT_END_RANGE = (0.0, 2.3)

# The search for a peak's end stops at the first frame with less than this share of the peak's
# brightness, since what lies beyond is not the glow.
PAST_GLOW = 0.35
# If this share of a module's cells have a dark dip, lit ones are not looked for.
ONE_KIND = 0.6
# Otherwise a majority among so many cells decides between dark and lit. A dark dip has this vote
# against a lit one's 1, since a half-lit band can pass for a narrow dark one too.
NEIGHBOURHOOD = (15, 9)
DARK_VOTE = 0.7

# The logarithm of a brightness is looked up, without its lowest bits.
_DROPPED_BITS = 4
# Each entry is that of the middle of its 16 brightnesses, which is why the range starts at 8.
_LOGARITHMS = np.log(np.arange(8, UNSEEN + 9, 2**_DROPPED_BITS) + DARKEST).astype(np.float32)
_NO_END = -1.0


@lru_cache(maxsize=4)
def cells_of(trough: Trough) -> Grid:
    """Return the cells of a module whose brightness is followed through a video."""
    return trough.mirror.grid(CELL)


@cache
def luma_levels(is_full_range: bool) -> Array:
    """Return the linear light, from 0 to `WHITE`, of each of a video's 256 luma values."""
    # In a video of limited range, black is the luma 16 and white is 235.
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
    """Fill ``brightness`` (x, y) from one frame, for the cells at ``points`` (y, x, 3).

    ``luma`` (row, column) is the frame's plane, of which ``size`` (width, height) is picture.
    ``levels`` is from `luma_levels`. Each cell is the mean of two places along its length.

    A column of cells is straight, and its image bends so little that a parabola through three
    points follows it. That spares projecting each cell.
    """
    rows = points.shape[0]
    first_y, last_y = points[0, 0, 1], points[rows - 1, 0, 1]
    row_step = np.float32(2 / (rows - 1))  # of the parabola's parameter, which runs from −1 to 1
    for column in range(points.shape[1]):
        x, z = points[0, column, 0], points[0, column, 2]
        first_u, first_v = pixel_of(into_photo, x, first_y, z)
        middle_u, middle_v = pixel_of(into_photo, x, (first_y + last_y) / 2, z)
        last_u, last_v = pixel_of(into_photo, x, last_y, z)
        u_middle, u_slope, u_bend = _parabola_through(first_u, middle_u, last_u)
        v_middle, v_slope, v_bend = _parabola_through(first_v, middle_v, last_v)
        # The two places lie a quarter of a cell's length before and behind its middle.
        quarter_u = u_slope * row_step * np.float32(0.25)
        quarter_v = v_slope * row_step * np.float32(0.25)
        margin = 1 + abs(quarter_u) + abs(quarter_v)
        for row in range(rows):
            along = np.float32(row) * row_step - np.float32(1)
            u = u_middle + along * (u_slope + along * u_bend)
            v = v_middle + along * (v_slope + along * v_bend)
            if margin < u < size[0] - 1 - margin and margin < v < size[1] - 1 - margin:
                behind = _light_at(luma, levels, u - quarter_u, v - quarter_v)
                ahead = _light_at(luma, levels, u + quarter_u, v + quarter_v)
                brightness[column, row] = np.uint16((behind + ahead) * np.float32(0.5))
            else:
                brightness[column, row] = UNSEEN


@compiled_inner
def _parabola_through(
    first: float, middle: float, last: float
) -> tuple[np.float32, np.float32, np.float32]:
    """Return a, b and c of the parabola a + b·t + c·t² with these values at t = −1, 0 and 1."""
    slope = (last - first) / 2
    bend = (last + first) / 2 - middle
    return np.float32(middle), np.float32(slope), np.float32(bend)


@compiled_inner
def _light_at(luma: Array, levels: Array, u: np.float32, v: np.float32) -> float:
    """Interpolate between four pixels, in linear light."""
    # Unsigned indices spare the check for negative ones.
    column = np.uint32(u)
    row = np.uint32(v)
    next_column = column + np.uint32(1)
    next_row = row + np.uint32(1)
    rightward = u - np.float32(column)
    downward = v - np.float32(row)
    top_left, top_right = levels[luma[row, column]], levels[luma[row, next_column]]
    bottom_left, bottom_right = levels[luma[next_row, column]], levels[luma[next_row, next_column]]
    top = top_left + rightward * (top_right - top_left)
    bottom = bottom_left + rightward * (bottom_right - bottom_left)
    return top + downward * (bottom - top)  # type: ignore[no-any-return]


def slopes_shown(lenses: Array, trough: Trough) -> tuple[Array, Array]:
    """Return the slope errors (x, frame) with which each column of cells shows the tube's centre.

    ``lenses`` (frame, 3) are in metres in the module's frame. Also return half the width (x,) of a
    dip in terms of those slopes. Both are in radians.

    These slopes are the design's angle less the needed one, so they rise with the lens's x. That is
    the opposite sign of a deviation in `slopes`.
    """
    focal_length = trough.focal_length
    # The x and z of one row of cells, which stands for all rows.
    section = cells_of(trough).points[0, :, ::2]
    x = section[:, 0]
    focus = np.array([0, focal_length])
    needed_angles = normal_angle(section, lenses[:, None, ::2], focus, 0.0, 0.0)
    slopes = np.arctan(x / (2 * focal_length)) - needed_angles
    half_widths = np.arcsin(trough.tube_radius / focus_distance(x, focal_length)) / 2
    return slopes.T.copy(), half_widths


def find_dips(
    series: Array, lenses: Array, trough: Trough, largest_error: float
) -> tuple[Array, Array]:
    """Return the frames (y, x, 2) at which the band reaches each cell and leaves it.

    The frames have fractions, and are NaN where no dip was found. Also return where (y, x) the band
    was lit. ``series`` (frame, x, y) is from `sample_cells`. ``lenses`` (frame, 3) are in the
    module's frame, and must rise in x. Dips are sought up to a slope error of ``largest_error``.
    """
    slopes, half_widths = slopes_shown(lenses, trough)
    dark = _dips_of_one_kind(series, slopes, half_widths, largest_error, False)
    _drop_cut_columns(dark, slopes, half_widths)
    has_dark = np.isfinite(dark[..., 0])
    if has_dark.mean() > ONE_KIND:
        return dark.transpose(1, 0, 2), np.zeros(has_dark.shape[::-1], bool)

    lit = _dips_of_one_kind(series, slopes, half_widths, largest_error, True)
    _drop_cut_columns(lit, slopes, half_widths)
    _drop_dim_peaks(lit, series)
    votes = np.isfinite(lit[..., 0]).astype(np.float32)
    votes[has_dark] -= np.float32(DARK_VOTE)
    is_lit = cv2.blur(votes, NEIGHBOURHOOD) > 0
    return np.where(is_lit[..., None], lit, dark).transpose(1, 0, 2), is_lit.T.copy()


def _drop_cut_columns(dips: Array, slopes: Array, half_widths: Array) -> None:
    """Blank the dips (x, y, 2) of the columns over which the frames do not show the whole band.

    Where a pass ends early or frames are missing, the best dip that is left is a cloud's.
    """
    columns, rows = np.nonzero(np.isfinite(dips[..., 0]))
    if not len(columns):
        return
    middle_frames = dips[columns, rows].mean(1).astype(int)
    usual_slope = np.median(slopes[columns, middle_frames])
    band_starts = usual_slope - half_widths
    band_ends = usual_slope + half_widths
    is_gap = np.diff(slopes) > LARGEST_GAP * half_widths[:, None]
    is_in_band = (slopes[:, 1:] > band_starts[:, None]) & (slopes[:, :-1] < band_ends[:, None])
    starts_late = slopes[:, 0] > band_starts
    ends_early = slopes[:, -1] < band_ends
    dips[(is_gap & is_in_band).any(1) | starts_late | ends_early] = np.nan


def _drop_dim_peaks(peaks: Array, series: Array) -> None:
    """Blank the peaks (x, y, 2) that are much dimmer than the module's others. They are clouds."""
    columns, rows = np.nonzero(np.isfinite(peaks[..., 0]))
    if not len(columns):
        return
    starts, ends = peaks[columns, rows].T
    quarters = np.array([[0.25], [0.5], [0.75]])
    frames = np.round(starts + quarters * (ends - starts)).astype(int)
    levels = series[frames, columns, rows].max(0)
    is_dim = levels < DIMMEST_GLOW * np.median(levels)
    peaks[columns[is_dim], rows[is_dim]] = np.nan


@compiled
def _dips_of_one_kind(
    series: Array, slopes: Array, half_widths: Array, largest_error: float, is_lit: bool
) -> Array:
    """Return the two ends (x, y, 2) of each cell's deepest dip, or of its highest peak if lit.

    They are NaN unless both ends are clear, and lie about as far apart as the tube is wide.
    """
    frames, columns, rows = series.shape
    found = np.full((columns, rows, 2), np.nan, np.float32)
    running_sums = np.zeros((frames + 1, rows), np.float32)
    middles = np.empty(rows, np.int32)
    # With the sign turned, the search for the darkest stretch finds the brightest.
    sign = np.float32(-1 if is_lit else 1)
    core = LIT_CORE if is_lit else CORE
    narrowest, widest = LIT_WIDTHS if is_lit else (1 - WIDTH_TOLERANCE, 1 + WIDTH_TOLERANCE)
    for column in range(columns):
        slope, half_width = slopes[column], half_widths[column]
        for frame in range(frames):
            for row in range(rows):
                logarithm = _LOGARITHMS[series[frame, column, row] >> _DROPPED_BITS]
                running_sums[frame + 1, row] = running_sums[frame, row] + sign * logarithm
        if not _darkest_stretches(running_sums, slope, core * half_width, largest_error, middles):
            continue
        for row in range(rows):
            levels = series[:, column, row]
            start = _end_of_dip(levels, slope, middles[row], half_width, way=-1, is_lit=is_lit)
            end = _end_of_dip(levels, slope, middles[row], half_width, way=1, is_lit=is_lit)
            if start < 0 or end < 0:
                continue
            width = _interpolate(slope, end) - _interpolate(slope, start)
            if narrowest < width / (2 * half_width) < widest:
                found[column, row, 0] = start
                found[column, row, 1] = end
    return found


@compiled
def _darkest_stretches(
    running_sums: Array, slope: Array, reach: float, largest_error: float, middles: Array
) -> bool:
    """Fill ``middles`` (row,) with the frame about which each cell of one column is darkest.

    The mean is over the frames whose ``slope`` lies within ``reach`` of that frame's.
    ``running_sums`` (frame + 1, row) are those of the logarithms. Return whether any frame could be
    in the band at all.
    """
    darkest = np.full(running_sums.shape[1], np.inf, np.float32)
    first = 0
    after_last = 0
    has_candidates = False
    for frame in range(len(slope)):
        while after_last < len(slope) and slope[after_last] < slope[frame] + reach:
            after_last += 1
        while slope[first] < slope[frame] - reach:
            first += 1
        if abs(slope[frame]) >= largest_error:
            continue
        has_candidates = True
        per_frame = np.float32(1 / (after_last - first))
        for row in range(len(darkest)):
            mean = (running_sums[after_last, row] - running_sums[first, row]) * per_frame
            # Without a branch, the compiler does several rows at once.
            middles[row] = frame if mean < darkest[row] else middles[row]
            darkest[row] = min(mean, darkest[row])
    return has_candidates


@compiled_inner
def _end_of_dip(
    levels: Array, slope: Array, middle: int, half_width: float, way: int, is_lit: bool
) -> float:
    """Return the frame, with its fraction, at which one cell's dip ends; negative if it is unclear.

    ``way`` is −1 for the end before the dip's ``middle``, and 1 for that after it. The end lies at
    the steepest change. Out of a dark band that is the largest ratio, since clouds make larger
    differences. Out of a lit one it is the largest difference, since the largest ratio lies out in
    the bloom.
    """
    nearest, furthest = LIT_END_RANGE if is_lit else DARK_END_RANGE
    frame = middle
    last_inside = -1
    steepest = 0.0
    while (
        2 <= frame < len(levels) - 2 and abs(slope[frame] - slope[middle]) < furthest * half_width
    ):
        if abs(slope[frame + way] - slope[middle]) > nearest * half_width:
            if is_lit:
                if levels[frame] < PAST_GLOW * levels[middle]:
                    break
                change = float(levels[frame]) - float(levels[frame + way])
            else:
                outer_logarithm = _LOGARITHMS[levels[frame + way] >> _DROPPED_BITS]
                change = outer_logarithm - _LOGARITHMS[levels[frame] >> _DROPPED_BITS]
            if change > steepest:
                last_inside, steepest = frame, change
        frame += way
    if last_inside < 0:
        return _NO_END
    if abs(slope[last_inside + way] - slope[last_inside]) > LARGEST_STEP * half_width:
        return _NO_END

    # The two frames about the change may each be partly in the band. Those beyond give the levels.
    inner = float(levels[last_inside])
    outer = float(levels[last_inside + way])
    further_in = float(levels[last_inside - way])
    further_out = float(levels[last_inside + 2 * way])
    band = max(further_in, inner) if is_lit else min(further_in, inner)
    sky = min(further_out, outer) if is_lit else max(further_out, outer)
    dark = min(band, sky)
    bright = max(band, sky)
    if bright == UNSEEN or bright + DARKEST <= LEAST_CONTRAST * (dark + DARKEST):
        return _NO_END
    # A frame's level mixes those of the band and the sky, so its share in the band is (level − sky)
    # / (band − sky). The end lies as far beyond the inner frame's start, half a frame before its
    # middle, as the two frames' shares add up to.
    frames_in_band = (inner + outer - 2 * sky) / (band - sky)
    return last_inside + way * (frames_in_band - 0.5)


@compiled_inner
def _interpolate(values: Array, place: float) -> float:
    """Return the value at a fractional index, by linear interpolation."""
    below = min(int(place), len(values) - 2)
    rise = values[below + 1] - values[below]
    return values[below] + (place - below) * rise  # type: ignore[no-any-return]
