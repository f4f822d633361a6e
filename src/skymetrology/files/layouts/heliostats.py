"""The layout and facet tables of heliostats."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import FlightCampaign, SiteCampaign, required
from skymetrology.files.layouts.selection import selected
from skymetrology.files.layouts.table import (
    ID_ALIASES,
    check_ground,
    layout_columns,
    read_layout,
    row_name,
)
from skymetrology.files.output import Columns
from skymetrology.files.sections.base import check_mirror
from skymetrology.files.sections.heliostat import DesignSection
from skymetrology.files.tables import Column, Table, read_table
from skymetrology.files.tables.accounts import account_of
from skymetrology.files.tables.headings import zone_in
from skymetrology.files.tables.moments import Clock
from skymetrology.files.times import day_comes_first
from skymetrology.numeric import Array, length
from skymetrology.plant.frames import azimuth_elevation, heliostat_to_site
from skymetrology.plant.heliostat import facet_grid, heliostat_mirror, regular_field
from skymetrology.plant.mirror import Field, Makes, Mirror, focused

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
_ID = Column("id", "text", ID_ALIASES, unique=True)
_GROUP = Column("group", "text", required=False)
_TIME = Column("time", "text", required=False)  # as text, since only a check depends on it
_FOCAL_LENGTHS = ("focal_length_m", "facet_focal_length_m")
_MAKE = (
    Column("design", "text", required=False, hint="^(design|type|model|make)"),
    Column(_FOCAL_LENGTHS[0], required=False, limits=(1, 1e6), hint="focal"),
    Column(_FOCAL_LENGTHS[1], required=False, limits=(1, 1e6), hint="facet.*(foc|curv|radius)"),
)
_FACETS = (
    Column("x_m", limits=(-30, 30)),
    Column("y_m", limits=(-30, 30)),
    Column("z_m", required=False, limits=(-5, 5), hint="^d?z|z$|height|sag|depth"),
)


def read_heliostats(campaign: SiteCampaign, *, oriented: bool) -> Field:
    """The field as commanded if ``oriented``, or else with every mirror facing up."""
    field = _listed(campaign, oriented)[0]
    _check_oriented(campaign, field)
    return field


def read_commanded(campaign: FlightCampaign) -> Field:
    """As commanded, without the stowed ones: those that have no orientation and that the flight does not measure."""
    if table := campaign.required_heliostat.orientations:
        return _commanded_by(campaign, table)
    field = _listed(campaign, oriented=True)[0]
    if len(oriented := np.flatnonzero(np.isfinite(field.normals).all(1))) < len(field):
        field = field.select(np.union1d(oriented, selected(campaign, field.ids)))
        _check_oriented(campaign, field)
    return field


def _commanded_by(campaign: FlightCampaign, path: Path) -> Field:
    """Return the layout's heliostats that a table of orientations commands, turned as it says."""
    field = _listed(campaign, oriented=False)[0]
    normals, _ = read_orientations(path)
    if unknown := sorted(normals.keys() - set(field.ids)):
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
    """Return the commanded normals by id, without the stowed heliostats, and the whole table."""
    table = read_table(path, (_ID, *ANGLES, _GROUP, _TIME))
    commands = [column.name for column in ANGLES]
    if not table.has(*commands):
        raise table.lacks(*commands)
    table.require_together(*commands)
    azimuth, elevation = (np.radians(table[name]) for name in commands)
    return _by_id(table[_ID.name].tolist(), heliostat_to_site(azimuth, elevation)[..., 2]), table


def read_listed_normals(campaign: FlightCampaign) -> dict[str, Array]:
    """Return, by id, the normals of the heliostats whose angles the layout gives."""
    field = _listed(campaign, oriented=True)[0]
    return _by_id(field.ids, field.normals)


def _by_id(ids: Sequence[str], normals: Array) -> dict[str, Array]:
    return {
        name: normal for name, normal in zip(ids, normals, strict=True) if np.isfinite(normal).all()
    }


def read_command_times(campaign: FlightCampaign) -> dict[str, datetime]:
    """Return, by id, the take-off from which each heliostat is said to stand as commanded."""
    table: dict[str, Array]
    if path := campaign.required_heliostat.orientations:
        table = read_orientations(path)[1]
        ids = tuple(table[_ID.name])
    else:
        field, table = _listed(campaign, oriented=True)
        ids = field.ids
    if not isinstance(table, Table) or _TIME.name not in table:
        return {}
    texts = {name: text for name, text in zip(ids, table[_TIME.name], strict=True) if text}
    zone = "" if table.section.timezone else zone_in(table.use(_TIME.name).heading)
    clock = Clock(
        day_comes_first(texts.values()), zone, table.section.timezone or campaign.site.timezone
    )
    times = {}
    for name, text in texts.items():
        try:
            times[name] = clock(text)
        except ValueError as error:
            problem = (
                f"the time '{text}' of {name} {error}. The times were not compared with the"
                " photos'."
            )
            table.account.warn(problem, code="layout-time")
            return {}
    return times


def read_parked(campaign: FlightCampaign) -> tuple[Field, Array]:
    """The field as it stands while it is neither commanded nor at work, and whose angles the layout gives.

    The others are stowed. So are those that the heliostat method measures, now or in the plan that wrote the layout.
    """
    field = _listed(campaign, oriented=False)[0]
    is_listed = np.full(len(field), not (campaign.soiling and campaign.soiling.tracking))
    if campaign.method == "heliostat":
        is_listed[selected(campaign, field.ids)] = False
    if is_listed.any():
        field, table = _listed(campaign, oriented=True)
        is_listed &= np.isfinite(field.normals).all(1)
        if campaign.method == "heliostat" and "group" in table:
            is_listed &= ~table["group"].astype(bool)
    stowed = heliostat_to_site(*np.radians(campaign.required_heliostat.stow_deg))
    return (
        replace(
            field, object_to_site=np.where(is_listed[:, None, None], field.object_to_site, stowed)
        ),
        is_listed,
    )


def _listed(campaign: SiteCampaign, oriented: bool) -> tuple[Field, dict[str, Array]]:
    """And the layout's table. Unless ``oriented``, every mirror faces up."""
    design = campaign.required_heliostat
    flat = tuple(
        _flat_mirror(one, design.evaluation.map_cell_m) for one in design.all_designs.values()
    )
    angles: dict[str, Array] = {}
    if grid := design.field:
        places = regular_field(
            grid.rows, grid.columns, grid.row_spacing_m, grid.column_spacing_m, grid.staggered
        )
        pivots = np.pad(places, ((0, 0), (0, 1))) + grid.centre_m
        ids = tuple(
            f"{row_name(row)}{column + 1:02}"
            for row in range(grid.rows)
            for column in range(grid.columns)
        )
    else:
        layout = required(campaign, design.layout, "[heliostat] layout")
        least_spacing = min(one.size.min() for one in flat) / 2
        ids, pivots, table = read_layout(
            layout, (*ANGLES, _GROUP, _TIME, *_MAKE), campaign.site, least_spacing
        )
        commands = [column.name for column in ANGLES]
        if oriented and table.has(
            *commands
        ):  # half a command would count as none, and the heliostat as stowed
            table.require_together(*commands)
        angles = table
    azimuth, elevation = np.full(len(ids), np.pi), np.full(len(ids), np.pi / 2)
    if oriented:
        azimuth, elevation = (
            np.radians(angles.get(column.name, np.nan * azimuth)) for column in ANGLES
        )
    _check_aims(campaign, ids, pivots, reach=max(one.radius for one in flat))
    makes = _makes(campaign, flat, pivots, angles)
    is_mixed = (
        makes.designs.any() or np.ptp(makes.powers, axis=0).any() or "focal_length_m" in angles
    )
    mirror = makes.typical if is_mixed else focused(flat[0], *makes.powers[0].tolist())
    field = Field(
        ids, mirror, pivots, heliostat_to_site(azimuth, elevation), makes if is_mixed else None
    )
    check_ground(campaign, design.layout, field)
    return field, angles


def _check_aims(campaign: SiteCampaign, ids: tuple[str, ...], pivots: Array, reach: float) -> None:
    """Refuse an aim point that lies within a mirror's ``reach`` of its pivot, where no beam can go."""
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
    if (unknown := np.isnan(field.normals).any(1)).any():
        layout = campaign.required_heliostat.layout
        raise InputError(
            f"{layout or campaign.path}: no normal_azimuth_deg and normal_elevation_deg for"
            f" heliostat {field.ids[unknown.argmax()]}. Processing needs the commanded"
            " orientations, and no plan was found that the photos fit. Name their plan's"
            " orientations.csv as [heliostat] orientations."
        )


def heliostat_columns(field: Field) -> Columns:
    """The field as a layout table."""
    azimuth, elevation = np.degrees(azimuth_elevation(field.normals)).round(6)
    columns = {
        **layout_columns(field),
        "normal_azimuth_deg": azimuth,
        "normal_elevation_deg": elevation,
    }
    if makes := field.makes:
        lengths = (1 / np.where(makes.powers > 0, makes.powers, np.nan)).round(3).T
        columns |= {
            "design": np.array(makes.names)[makes.designs],
            **dict(zip(_FOCAL_LENGTHS, lengths, strict=True)),
        }
    return columns


def _flat_mirror(design: DesignSection, cell: float) -> Mirror:
    size = (design.facet_width_m, design.facet_height_m)
    pitch = (size[0] + design.facet_gap_m, size[1] + design.facet_gap_m)
    grid = facet_grid(design.facet_columns, design.facet_rows, pitch)
    centres = _facets(design.facets, size, cell) if design.facets else grid
    return heliostat_mirror(centres, size, np.inf, np.inf, design.pivot_to_mirror_m)


def _makes(
    campaign: SiteCampaign, flat: tuple[Mirror, ...], pivots: Array, table: dict[str, Array]
) -> Makes:
    """What the layout leaves blank is as in each heliostat's design, and that as in [heliostat]."""
    designs = campaign.required_heliostat.all_designs
    names, layout = tuple(designs), campaign.required_heliostat.layout
    listed = [name or "" for name in table.get("design", [""] * len(pivots))]
    if unknown := sorted(set(listed) - set(names)) if len(names) > 1 else ():
        raise InputError(
            f"{layout}: the design {listing(unknown)} is unknown. Add"
            f" [heliostat.designs.{unknown[0]}]."
        )
    if len(names) == 1 and len(set(listed)) > 1 and layout:
        account_of(layout).warn(
            "it names several designs, but all count as [heliostat]'s. Add"
            " [heliostat.designs.NAME].",
            code="layout-designs",
            outcome="doubt",
        )
    numbers, lengths = np.array([names.index(name) if name in names else 0 for name in listed]), []
    for key in _FOCAL_LENGTHS:
        given = [getattr(designs[names[number]], key) for number in numbers]
        own = np.array([np.nan if one == "slant_range" else one for one in given])
        own = np.where(np.isfinite(table[key]), table[key], own) if key in table else own
        if np.isnan(own).any():
            aim = required(
                campaign, campaign.aim, "[heliostat] aim_m, from which slant ranges count,"
            )
            own = np.where(np.isnan(own), length(aim - pivots), own)
        lengths.append(own)
    return Makes(names, flat, numbers, 1 / np.column_stack(lengths))


def _facets(path: Path, size: tuple[float, float], cell: float) -> Array:
    """Facet centres, renumbered row by row from the bottom left."""
    centres = np.column_stack(list(read_table(path, _FACETS).values()))
    if np.isnan(centres).any():
        raise InputError(
            f"{path}: z is empty for some facets. Give it for all, or remove the column."
        )
    try:
        check_mirror(len(centres), np.ptp(centres[:, :2], axis=0) + size, cell)
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from None
    overlap = (np.abs(centres[:, None, :2] - centres[:, :2]) < np.array(size) - 1e-3).all(-1)
    if overlap.sum() > len(centres):
        raise InputError(
            f"{path}: facets of {size[0]} × {size[1]} m overlap here. Check the sizes and the unit."
        )
    row = np.round((centres[:, 1] - centres[:, 1].min()) / size[1] * 2)
    return centres[np.lexsort((centres[:, 0], row))]
