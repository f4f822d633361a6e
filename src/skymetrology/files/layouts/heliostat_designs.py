"""How each heliostat of a field is built: its facets, and its focal lengths.

A facet is one of a heliostat's mirror panels. A heliostat's make is its design together with two
focal lengths: the one to which its facets are tilted, and the one to which each facet is curved.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import SiteCampaign, required
from skymetrology.files.sections.base import check_mirror
from skymetrology.files.sections.heliostat import DesignSection
from skymetrology.files.tables import Column, read_table
from skymetrology.files.tables.accounts import account_of
from skymetrology.numeric import Array, length
from skymetrology.plant.heliostat import facet_grid, heliostat_mirror
from skymetrology.plant.mirror import Makes, Mirror

# These are the names both of a design's keys and of a layout's columns.
FOCAL_LENGTHS = ("focal_length_m", "facet_focal_length_m")
MAKE_COLUMNS = (
    Column("design", "text", required=False, hint="^(design|type|model|make)"),
    Column("focal_length_m", required=False, limits=(1, 1e6), hint="focal"),
    Column(
        "facet_focal_length_m", required=False, limits=(1, 1e6), hint="facet.*(foc|curv|radius)"
    ),
)
_FACET_COLUMNS = (
    Column("x_m", limits=(-30, 30)),
    Column("y_m", limits=(-30, 30)),
    Column("z_m", required=False, limits=(-5, 5), hint="^d?z|z$|height|sag|depth"),
)
# Facets that touch may seem to overlap by this many metres, because their centres are rounded.
_OVERLAP_TOLERANCE = 1e-3


def flat_mirror(design: DesignSection, map_cell: float) -> Mirror:
    """Return a design's mirror before it is focused.

    A table of facets is refused if their map would have too many cells of ``map_cell`` metres.
    """
    size = (design.facet_width_m, design.facet_height_m)
    if design.facets:
        centres = _read_facets(design.facets, size, map_cell)
    else:
        pitch = (size[0] + design.facet_gap_m, size[1] + design.facet_gap_m)
        centres = facet_grid(design.facet_columns, design.facet_rows, pitch)
    return heliostat_mirror(centres, size, np.inf, np.inf, design.pivot_to_mirror_m)


def makes_of(
    campaign: SiteCampaign,
    flat_mirrors: tuple[Mirror, ...],
    pivots: Array,
    columns: Mapping[str, Array],
) -> Makes:
    """Return the make of each heliostat, from the layout's ``columns`` and the campaign's designs.

    ``flat_mirrors`` holds each design's mirror, and ``pivots`` (heliostat, enu) are in the site
    frame. A focal length that the layout leaves blank is that of the heliostat's design. A design
    may give it as the slant range, which is the distance from the pivot to the aim point.
    """
    designs = campaign.required_heliostat.all_designs
    names = tuple(designs)
    listed = [name or "" for name in columns.get("design", [""] * len(pivots))]
    _check_design_names(campaign.required_heliostat.layout, listed, names)
    # Design 0 is the one that [heliostat] itself describes.
    design_numbers = np.array([names.index(name) if name in names else 0 for name in listed])

    focal_lengths = []
    for key in FOCAL_LENGTHS:
        settings = [getattr(design, key) for design in designs.values()]
        by_design = np.array([np.nan if value == "slant_range" else value for value in settings])
        lengths = by_design[design_numbers]
        if key in columns:
            lengths = np.where(np.isfinite(columns[key]), columns[key], lengths)
        is_slant_range = np.isnan(lengths)
        if is_slant_range.any():
            aim = required(
                campaign, campaign.aim, "[heliostat] aim_m, from which slant ranges count,"
            )
            lengths = np.where(is_slant_range, length(aim - pivots), lengths)
        focal_lengths.append(lengths)
    return Makes(names, flat_mirrors, design_numbers, powers=1 / np.column_stack(focal_lengths))


def _check_design_names(layout: Path | None, listed: list[str], known: tuple[str, ...]) -> None:
    """Refuse a layout's ``listed`` design names that are not among the campaign's ``known`` ones.

    If the campaign has only one design, any name stands for it, but several names cause a warning.
    """
    unknown = sorted(set(listed) - set(known))
    if len(known) > 1 and unknown:
        raise InputError(
            f"{layout}: the design {listing(unknown)} is unknown. "
            f"Add [heliostat.designs.{unknown[0]}]."
        )
    if len(known) == 1 and len(set(listed)) > 1 and layout:
        account_of(layout).warn(
            "it names several designs, but all count as [heliostat]'s. "
            "Add [heliostat.designs.NAME].",
            code="layout-designs",
            outcome="doubt",
        )


def _read_facets(path: Path, size: tuple[float, float], map_cell: float) -> Array:
    """Read the facets' centres (facet, xy or xyz), and order them row by row from the bottom left.

    The centres are in the heliostat's frame. ``size`` is a facet's width and height, in metres.
    """
    table = read_table(path, _FACET_COLUMNS)
    centres = np.column_stack(list(table.values()))
    if np.isnan(centres).any():
        raise InputError(
            f"{path}: z is empty for some facets. Give it for all, or remove the column."
        )
    try:
        check_mirror(len(centres), np.ptp(centres[:, :2], axis=0) + size, map_cell)
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from None

    separations = np.abs(centres[:, None, :2] - centres[:, :2])
    pairs_overlap = (separations < np.array(size) - _OVERLAP_TOLERANCE).all(axis=-1)
    if pairs_overlap.sum() > len(centres):  # each facet overlaps itself
        raise InputError(
            f"{path}: facets of {size[0]} × {size[1]} m overlap here. Check the sizes and the unit."
        )
    # Rounded to half a facet's height, the facets of a row agree even if they are a little uneven.
    x, y = centres[:, 0], centres[:, 1]
    rows = np.round((y - y.min()) / size[1] * 2)
    return centres[np.lexsort((x, rows))]
