"""Placing trough modules where the user lists none: along each collector's line, or on a grid.

A collector is the row of modules that one drive turns, and the drive stands in its middle. The
pitch is the distance from one module's middle to the next one's.
"""

import numpy as np

from skymetrology.errors import InputError, counted, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.lines import CollectorLines
from skymetrology.files.layouts.table import row_name
from skymetrology.files.layouts.terrain import read_terrain
from skymetrology.files.layouts.trough_spacing import module_length_check
from skymetrology.files.sections.trough import TroughSection
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.plant.collectors import MOST_MODULES, Collectors, places_about_middle
from skymetrology.plant.mirror import Field, Mirror
from skymetrology.plant.trough import Trough, module_to_site

# A trough at this elevation faces straight up.
ZENITH_DEG = 90.0
# Collectors usually have this many modules, the commonest first.
USUAL_SIZES = (12, 10, 8)
# The usual pitch in module lengths. The EuroTrough's modules of 12.02 m stand 12.4 m apart.
USUAL_PITCH = 1.03
# The lines of equal collectors may differ in length by this many metres without a warning.
LENGTH_TOLERANCE = 1.0
# On a steeper slope, a module's ends lie over 1 cm off the level axis that it is given.
LEVEL_SLOPE = 0.002
# Lines within this many metres of the axes' height seem to be the axes, and not their footprints.
SAME_HEIGHT = 1.0
# This unit vector (east, north) decides which of a line's two directions counts as forward.
NORTH_EAST = np.sqrt([0.5, 0.5])
# Lines within this angle of the plant's main direction are all made to point the same way.
NEARLY_PARALLEL = np.radians(10.0)


def set_out_grid(design: TroughSection, mirror: Mirror) -> tuple[Field, Collectors]:
    """Return the modules and collectors of a [trough.field]. Each pair of rows is a loop."""
    grid = design.field
    assert grid
    size = design.modules_per_collector or _usual_size(grid.modules_per_row)
    numbers = np.arange(grid.modules_per_row)
    collector_in_row, in_collector = np.divmod(numbers, size)
    is_past_drive = in_collector >= size // 2
    drives_passed = collector_in_row + is_past_drive
    # Each module's place along its row includes the wider gaps at the collectors' borders and the
    # drives before it. The row is then centred on zero.
    along = numbers * (mirror.size[1] + grid.module_gap_m)
    along += collector_in_row * grid.collector_gap_m + drives_passed * design.drive_gap_m
    along -= (along[0] + along[-1]) / 2

    rows = grid.rows or 2 * (grid.loops or 0)
    across = (np.arange(rows) - (rows - 1) / 2) * grid.row_spacing_m
    azimuth = np.radians(grid.axis_azimuth_deg)
    right, forward, _ = module_to_site(azimuth, np.pi / 2).T
    pivots = across[:, None, None] * right + along[:, None] * forward + grid.centre_m

    ids, collectors, loops = [], [], []
    loop_digits = len(str(rows // 2))
    for row in range(rows):
        letters = row_name(row)
        ids += [f"{letters}-{number + 1}" for number in numbers]
        if collector_in_row.any():
            collectors += [f"{letters}{number + 1}" for number in collector_in_row]
        else:
            collectors += [letters] * len(numbers)
        loops += [f"L{row // 2 + 1:0{loop_digits}}"] * len(numbers)
    object_to_site = module_to_site(np.full(len(ids), azimuth), np.radians(grid.elevation_deg))
    field = Field(tuple(ids), mirror, pivots.reshape(-1, 3), object_to_site)
    return field, Collectors.named(field, collectors, loops)


def _usual_size(modules_per_row: int) -> int:
    """Return the modules per collector for a row of which nothing else is known."""
    if modules_per_row <= MOST_MODULES:
        return modules_per_row
    return next((size for size in USUAL_SIZES if modules_per_row % size == 0), USUAL_SIZES[0])


def set_out_lines(
    campaign: FlightCampaign, lines: CollectorLines, trough: Trough
) -> tuple[Field, Collectors]:
    """Return the modules along each collector's line, and their collectors.

    A collector's modules are numbered from 1, northward or eastward.
    """
    design = campaign.required_trough
    ends = _pointing_one_way(_axis_ends(campaign, lines))
    spans = ends[:, 1] - ends[:, 0]
    lengths = length(spans)
    counts = _module_counts(design, lines, trough, lengths)
    pitches = _pitches(design, lines, trough, lengths, counts)
    _note_slopes(lines, spans)

    ids, pivots = [], []
    for name, middle, direction, count, pitch in zip(
        lines.names, ends.mean(1), unit(spans), counts, pitches, strict=True
    ):
        places = places_about_middle(count, pitch, design.drive_gap_m)
        pivots.append(middle + places[:, None] * direction)
        ids += [f"{name}-{number + 1:02}" for number in range(count)]
    collector_of_module = np.repeat(np.arange(len(counts)), counts)
    azimuths = np.arctan2(spans[:, 0], spans[:, 1])
    elevations = np.radians(_elevations_deg(campaign, lines))
    object_to_site = module_to_site(azimuths, elevations)[collector_of_module]
    field = Field(tuple(ids), trough.mirror, np.vstack(pivots), object_to_site)

    first_bearing_deg = np.degrees(azimuths[0]).round(1) % 360
    totals = f"{counted(len(ids), 'module')} were set out in {counted(len(counts), 'collector')}"
    lines.account.note(
        f"{totals}, {np.median(pitches):.2f} m apart, with {design.drive_gap_m:g} m more at each "
        f"drive. Those of {lines.names[0]} count toward {first_bearing_deg:.1f}°."
    )
    names = [lines.names[collector] for collector in collector_of_module]
    loops = [lines.loops[collector] for collector in collector_of_module]
    return field, Collectors.named(field, names, loops)


def _axis_ends(campaign: FlightCampaign, lines: CollectorLines) -> Array:
    """Return the ends (collector, end, enu) of the rotation axes, in the site frame.

    The ground's height is added to lines that count from it, and [trough] axis_height_m to all.
    """
    axis_height = campaign.required_trough.axis_height_m
    if axis_height is None and not lines.has_heights.all():
        raise InputError(
            f"{lines.account.file}: {lines.names[lines.has_heights.argmin()]} has no heights, so "
            "it lies on the ground. Give [trough] axis_height_m: how far the rotation axis lies "
            "above the ground."
        )
    terrain = campaign.flight.terrain if campaign.flight else None
    ground = (
        read_terrain(terrain).height(lines.ends[..., :2])
        if terrain
        else np.zeros(lines.ends.shape[:2])
    )
    ends = lines.ends.copy()
    ends[lines.is_above_ground, :, 2] += ground[lines.is_above_ground]
    if not axis_height:
        return ends

    if lines.has_heights.any():
        above_ground = (ends[..., 2] - ground)[lines.has_heights]
        _check_height_added_once(lines, float(np.median(above_ground)), axis_height)
    ends[..., 2] += axis_height
    return ends


def _check_height_added_once(
    lines: CollectorLines, above_ground: float, axis_height: float
) -> None:
    """Doubt lines that lie at the axes' height already, before ``axis_height`` is added."""
    # Lines that are nearer to the ground than to the axes are never doubted, however low the axes.
    if abs(above_ground - axis_height) < min(SAME_HEIGHT, axis_height / 2):
        lines.account.warn(
            f"its lines lie {above_ground:.1f} m above the ground already, and [trough] "
            f"axis_height_m adds {axis_height:g} m. If they are the axes themselves, remove that "
            "key.",
            code="layout-heights",
            outcome="doubt",
        )
    else:
        lines.account.note(
            f"Its heights are the ground's, and the axes lie {axis_height:g} m above them."
        )


def _pointing_one_way(ends: Array) -> Array:
    """Return the ends in the order that makes each line point north or east, however it was drawn.

    Of a line's two directions, the one nearer to north-east is taken. For lines that run from
    south-east to north-west, a tiny turn reverses that choice. So lines near the plant's main
    direction all follow that direction instead, and parallel rows never point opposite ways.
    """
    spans = ends[:, 1, :2] - ends[:, 0, :2]
    bearings = np.arctan2(spans[:, 0], spans[:, 1])
    # A line and its reverse differ by 180°, so their doubled bearings agree and can be averaged.
    main_bearing = np.angle(np.exp(2j * bearings).sum()) / 2
    main = np.array([np.sin(main_bearing), np.cos(main_bearing)])
    if main @ NORTH_EAST < 0:
        main = -main
    is_along_main = np.abs(np.sin(bearings - main_bearing)) < np.sin(NEARLY_PARALLEL)
    forward = np.where(is_along_main[:, None], main, NORTH_EAST)
    is_reversed = dot(spans, forward) < 0
    return np.where(is_reversed[:, None, None], ends[:, ::-1], ends)


def _module_counts(
    design: TroughSection, lines: CollectorLines, trough: Trough, lengths: Array
) -> Array:
    """Return each collector's number of modules, from the campaign or from the line's length."""
    if design.modules_per_collector:
        return np.full(len(lengths), design.modules_per_collector)
    pitch = design.module_pitch_m or USUAL_PITCH * trough.mirror.size[1]
    counts: Array = np.maximum(np.round((lengths - design.drive_gap_m) / pitch), 1).astype(int)
    if counts.max() > MOST_MODULES:
        longest = counts.argmax()
        raise InputError(
            f"{lines.account.file}: {lines.names[longest]} is {lengths[longest]:.1f} m long, which "
            f"makes {counts[longest]} modules. Draw one line for each collector, or give [trough] "
            "modules_per_collector if one drive turns so many."
        )
    sizes = " or ".join(map(str, np.unique(counts)))
    lines.account.warn(
        f"by the lines' lengths, each collector has {sizes} modules. Give [trough]"
        " modules_per_collector to be sure.",
        code="collectors-inferred",
    )
    return counts


def _pitches(
    design: TroughSection, lines: CollectorLines, trough: Trough, lengths: Array, counts: Array
) -> Array:
    """Return each collector's pitch in metres. Refuse a line that its modules do not fit."""
    pitches: Array = (lengths - design.drive_gap_m) / counts
    misfits = [
        line for line, pitch in enumerate(pitches) if not module_length_check(trough, pitch).passed
    ]
    if misfits:
        line, *other_misfits = misfits
        module_length = trough.mirror.size[1]
        others = ""
        if other_misfits:
            others = f" So it is with {listing((lines.names[n] for n in other_misfits), 4)}."
        raise InputError(
            f"{lines.account.file}: {lines.names[line]} is {lengths[line]:.1f} m long, which does "
            f"not fit {counted(counts[line], 'module')} of {module_length:.2f} m.{others} Draw "
            "each line from one end of a collector to the other, remove lines that are no "
            "collectors, and check [trough] modules_per_collector, panels_along and "
            "panel_length_m."
        )

    usual_pitch = design.module_pitch_m or float(np.median(pitches))
    _check_lengths(design, lines, excess=(pitches - usual_pitch) * counts)
    return np.full(len(pitches), design.module_pitch_m) if design.module_pitch_m else pitches


def _check_lengths(design: TroughSection, lines: CollectorLines, excess: Array) -> None:
    """Doubt lines whose ``excess`` (collector,) over the expected length, in metres, is large."""
    is_odd = np.abs(excess) > LENGTH_TOLERANCE
    if not is_odd.any():
        return
    worst = np.abs(excess).argmax()
    comparison = "longer" if excess[worst] > 0 else "shorter"
    expected = "[trough] module_pitch_m makes it" if design.module_pitch_m else "most are"
    odd_names = listing(np.array(lines.names)[is_odd], 4)
    lines.account.warn(
        f"{lines.names[worst]} is {abs(excess[worst]):.1f} m {comparison} than {expected}, so its "
        f"modules may be misplaced. Check the ends of {odd_names}.",
        code="collector-lengths",
        outcome="doubt",
    )


def _note_slopes(lines: CollectorLines, spans: Array) -> None:
    """Tell the user if a line slopes, since every module is given a level axis."""
    slopes = np.abs(spans[:, 2]) / length(spans[:, :2])
    if slopes.max() > LEVEL_SLOPE:
        lines.account.warn(
            f"{lines.names[slopes.argmax()]} slopes by {slopes.max():.1%}. Each module is set out "
            "at its own height, but with a level axis.",
            code="collector-slopes",
        )


def _elevations_deg(campaign: FlightCampaign, lines: CollectorLines) -> Array:
    """Return each collector's elevation, which is the zenith where the layout gives none."""
    is_unknown = np.isnan(lines.elevations_deg)
    if is_unknown.any() and not campaign.is_tracking:
        which = (
            "its collectors" if is_unknown.all() else listing(np.array(lines.names)[is_unknown], 4)
        )
        lines.account.warn(
            f"it gives no elevation_deg for {which}, which are taken as parked at the zenith. For "
            "a plant in operation, set [trough] tracking = true.",
            code="collector-elevations",
        )
    return np.where(is_unknown, ZENITH_DEG, lines.elevations_deg)
