"""Reading a heliostat field: where each heliostat stands, how it is built and how it is turned.

A heliostat is commanded if the control room turns it to given angles for a flight, and stowed if it
rests at [heliostat] stow_deg. Its pivot is the point about which it turns.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import FlightCampaign, SiteCampaign, required
from skymetrology.files.layouts.heliostat_designs import (
    FOCAL_LENGTHS,
    MAKE_COLUMNS,
    flat_mirror,
    makes_of,
)
from skymetrology.files.layouts.selection import selected
from skymetrology.files.layouts.table import (
    ID_ALIASES,
    check_ground,
    layout_columns,
    read_layout,
    row_name,
)
from skymetrology.files.output import Columns
from skymetrology.files.sections.heliostat import HeliostatFieldSection
from skymetrology.files.tables import Column, Table, read_table
from skymetrology.files.tables.headings import zone_in
from skymetrology.files.tables.moments import Clock
from skymetrology.files.times import day_comes_first
from skymetrology.numeric import Array, length
from skymetrology.plant.frames import azimuth_elevation, heliostat_to_site
from skymetrology.plant.heliostat import regular_field
from skymetrology.plant.mirror import Field, focused

_AZIMUTH = "normal_azimuth_deg"
ANGLES = (
    Column(
        _AZIMUTH, aliases=("azimuth", "az"), required=False, limits=(-360, 360), hint="azi|bearing"
    ),
    Column(
        "normal_elevation_deg",
        aliases=("elevation", "el"),
        required=False,
        limits=(-90, 90),
        partner=_AZIMUTH,
    ),
)
_ANGLE_NAMES = [column.name for column in ANGLES]
_ID = Column("id", "text", ID_ALIASES, unique=True)
_GROUP = Column("group", "text", required=False)
# The time is read as text. Only a check depends on it, so a bad one must not refuse the table.
_TIME = Column("time", "text", required=False)


def read_heliostats(campaign: SiteCampaign, *, oriented: bool) -> Field:
    """Return the whole field, turned as its layout says if ``oriented``, or else facing up."""
    field, _ = _read_field(campaign, oriented)
    _check_oriented(campaign, field)
    return field


def read_commanded(campaign: FlightCampaign) -> Field:
    """Return the commanded heliostats, turned as [heliostat] orientations or the layout says.

    A heliostat without angles in the layout counts as stowed and is left out, unless the flight is
    to measure it. That is an error.
    """
    orientations = campaign.required_heliostat.orientations
    if orientations:
        return _commanded_by(campaign, orientations)
    field, _ = _read_field(campaign, oriented=True)
    with_angles = np.flatnonzero(np.isfinite(field.normals).all(axis=1))
    if len(with_angles) < len(field):
        field = field.select(np.union1d(with_angles, selected(campaign, field.ids)))
        _check_oriented(campaign, field)
    return field


def _commanded_by(campaign: FlightCampaign, path: Path) -> Field:
    """Return the layout's heliostats that a table of orientations commands, turned as it says."""
    field, _ = _read_field(campaign, oriented=False)
    normals, _ = read_orientations(path)
    unknown = sorted(normals.keys() - set(field.ids))
    if unknown:
        raise InputError(
            f"{path}: the layout lacks {listing(unknown)}. Give both tables the same ids."
        )
    if not normals:
        raise InputError(
            f"{path}: no row has angles. Name the table that the control room was given."
        )
    field = field.select(np.flatnonzero([name in normals for name in field.ids]))
    azimuth, elevation = azimuth_elevation(np.array([normals[name] for name in field.ids]))
    return replace(field, object_to_site=heliostat_to_site(azimuth, elevation))


def read_orientations(path: Path) -> tuple[dict[str, Array], Table]:
    """Read a table of commanded angles. Return the unit normals (enu,) by id, and the table.

    Rows without angles are of stowed heliostats, and give no normal.
    """
    table = read_table(path, (_ID, *ANGLES, _GROUP, _TIME))
    if not table.has(*_ANGLE_NAMES):
        raise table.lacks(*_ANGLE_NAMES)
    table.require_together(*_ANGLE_NAMES)
    azimuth, elevation = (np.radians(table[name]) for name in _ANGLE_NAMES)
    normals = heliostat_to_site(azimuth, elevation)[..., 2]
    return _known_normals_by_id(table[_ID.name].tolist(), normals), table


def read_listed_normals(campaign: FlightCampaign) -> dict[str, Array]:
    """Return, by id, the normals of the heliostats whose angles the layout gives."""
    field, _ = _read_field(campaign, oriented=True)
    return _known_normals_by_id(field.ids, field.normals)


def _known_normals_by_id(ids: Sequence[str], normals: Array) -> dict[str, Array]:
    return {
        name: normal for name, normal in zip(ids, normals, strict=True) if np.isfinite(normal).all()
    }


def read_command_times(campaign: FlightCampaign) -> dict[str, datetime]:
    """Return, by id, the time of the take-off from which each heliostat is to stand as commanded.

    The result is empty if the table gives no times, or if one of them cannot be read.
    """
    table: Table | None
    orientations = campaign.required_heliostat.orientations
    if orientations:
        _, table = read_orientations(orientations)
        ids = tuple(table[_ID.name])
    else:
        field, table = _read_field(campaign, oriented=True)
        ids = field.ids
    if table is None or _TIME.name not in table:
        return {}

    texts = {name: text for name, text in zip(ids, table[_TIME.name], strict=True) if text}
    zone = "" if table.section.timezone else zone_in(table.use(_TIME.name).heading)
    timezone = table.section.timezone or campaign.site.timezone
    clock = Clock(day_comes_first(texts.values()), zone, timezone)
    times = {}
    for name, text in texts.items():
        try:
            times[name] = clock(text)
        except ValueError as error:
            table.account.warn(
                f"the time '{text}' of {name} {error}. "
                "The times were not compared with the photos'.",
                code="layout-time",
            )
            return {}
    return times


def read_parked(campaign: FlightCampaign) -> tuple[Field, Array]:
    """Return the field as it rests, and which heliostats (heliostat,) rest at the layout's angles.

    The others are stowed: those without angles, all those of a field that tracks, and those that
    the heliostat method commands, in this campaign or in the plan that wrote the layout.
    """
    field, _ = _read_field(campaign, oriented=False)
    is_tracking = campaign.soiling and campaign.soiling.tracking
    is_as_listed = np.full(len(field), not is_tracking)
    if campaign.method == "heliostat":
        is_as_listed[selected(campaign, field.ids)] = False
    if is_as_listed.any():
        field, table = _read_field(campaign, oriented=True)
        is_as_listed &= np.isfinite(field.normals).all(axis=1)
        if campaign.method == "heliostat" and table and _GROUP.name in table:
            # A plan commands heliostats in groups that are measured together. So one with an entry
            # in the column "group" is commanded, and does not rest at its listed angles.
            is_as_listed &= ~table[_GROUP.name].astype(bool)
    stowed = heliostat_to_site(*np.radians(campaign.required_heliostat.stow_deg))
    object_to_site = np.where(is_as_listed[:, None, None], field.object_to_site, stowed)
    return replace(field, object_to_site=object_to_site), is_as_listed


def _read_field(campaign: SiteCampaign, oriented: bool) -> tuple[Field, Table | None]:
    """Return the field, and the layout's table unless the field is a regular grid.

    If ``oriented``, the mirrors are turned as the layout says, and are NaN where it gives no
    angles. Otherwise they all face up.
    """
    section = campaign.required_heliostat
    flat_mirrors = tuple(
        flat_mirror(design, section.evaluation.map_cell_m)
        for design in section.all_designs.values()
    )
    table = None
    if section.field:
        ids, pivots = _set_out_grid(section.field)
    else:
        layout = required(campaign, section.layout, "[heliostat] layout")
        least_spacing = min(mirror.size.min() for mirror in flat_mirrors) / 2
        wanted = (*ANGLES, _GROUP, _TIME, *MAKE_COLUMNS)
        ids, pivots, table = read_layout(layout, wanted, campaign.site, least_spacing)
        if oriented and table.has(*_ANGLE_NAMES):
            # One angle without the other would count as none, and the heliostat as stowed.
            table.require_together(*_ANGLE_NAMES)
    columns: dict[str, Array] = table or {}

    if oriented:
        unknown = np.full(len(ids), np.nan)
        azimuth, elevation = (np.radians(columns.get(name, unknown)) for name in _ANGLE_NAMES)
    else:
        azimuth = np.full(len(ids), np.pi)
        elevation = np.full(len(ids), np.pi / 2)
    object_to_site = heliostat_to_site(azimuth, elevation)
    _check_aims(campaign, ids, pivots, reach=max(mirror.radius for mirror in flat_mirrors))

    makes = makes_of(campaign, flat_mirrors, pivots, columns)
    has_other_designs = makes.designs.any()
    focal_lengths_differ = np.ptp(makes.powers, axis=0).any()
    # A make is a design with its focal lengths, and a power is 1 / focal length. The field keeps
    # each heliostat's make, unless [heliostat] alone describes one mirror that serves for all.
    if has_other_designs or focal_lengths_differ or "focal_length_m" in columns:
        field = Field(ids, makes.typical, pivots, object_to_site, makes)
    else:
        mirror = focused(flat_mirrors[0], *makes.powers[0].tolist())
        field = Field(ids, mirror, pivots, object_to_site)
    check_ground(campaign, section.layout, field)
    return field, table


def _set_out_grid(grid: HeliostatFieldSection) -> tuple[tuple[str, ...], Array]:
    """Return the ids, such as A01, and the pivots (heliostat, enu) of a [heliostat.field]."""
    places = regular_field(
        grid.rows, grid.columns, grid.row_spacing_m, grid.column_spacing_m, grid.staggered
    )
    pivots = np.column_stack([places, np.zeros(len(places))]) + grid.centre_m
    ids = tuple(
        f"{row_name(row)}{column + 1:02}"
        for row in range(grid.rows)
        for column in range(grid.columns)
    )
    return ids, pivots


def _check_aims(campaign: SiteCampaign, ids: tuple[str, ...], pivots: Array, reach: float) -> None:
    """Refuse an aim point within ``reach`` metres of a pivot, where the mirror itself turns."""
    for name, section in (("heliostat", campaign.heliostat), ("operation", campaign.operation)):
        if not (section and section.aim_m):
            continue
        distances = length(pivots - section.aim_m)
        if distances.min() < reach:
            raise InputError(
                f"{campaign.path}: [{name}] aim_m lies {distances.min():.1f} m from the pivot of"
                f" heliostat {ids[distances.argmin()]}. Give the receiver's middle: east, north"
                " and up."
            )


def _check_oriented(campaign: SiteCampaign, field: Field) -> None:
    """Refuse a field in which a heliostat has no angles."""
    lacks_angles = np.isnan(field.normals).any(axis=1)
    if lacks_angles.any():
        layout = campaign.required_heliostat.layout
        raise InputError(
            f"{layout or campaign.path}: no normal_azimuth_deg and normal_elevation_deg for"
            f" heliostat {field.ids[lacks_angles.argmax()]}. Processing needs the commanded"
            " orientations, and no plan was found that the photos fit. Name their plan's"
            " orientations.csv as [heliostat] orientations."
        )


def heliostat_columns(field: Field) -> Columns:
    """Return the columns of a layout table that describes this field."""
    azimuth, elevation = np.degrees(azimuth_elevation(field.normals)).round(6)
    columns = {
        **layout_columns(field),
        "normal_azimuth_deg": azimuth,
        "normal_elevation_deg": elevation,
    }
    makes = field.makes
    if makes:
        columns["design"] = np.array(makes.names)[makes.designs]
        # A power is 1 / focal length. That of a flat mirror is 0, and its cell stays blank.
        focal_lengths = 1 / np.where(makes.powers > 0, makes.powers, np.nan)
        columns.update(zip(FOCAL_LENGTHS, focal_lengths.round(3).T, strict=True))
    return columns
