"""Where a plant's troughs stand: from a table of modules, a line for each collector, or a grid.

A module is one rigid piece of trough. A collector is the row of modules that one drive turns, and a
loop is the few collectors that the same fluid runs through. To set out modules is to compute their
places along a line or on a grid.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.layouts.collector_lines import holds_lines, read_collector_lines
from skymetrology.files.layouts.collector_names import collectors_of
from skymetrology.files.layouts.setting_out import ZENITH_DEG, set_out_grid, set_out_lines
from skymetrology.files.layouts.table import (
    check_ground,
    check_spacing,
    layout_columns,
    read_layout,
)
from skymetrology.files.layouts.trough_columns import AZIMUTH, COLLECTOR, ELEVATION, LOOP
from skymetrology.files.layouts.trough_spacing import spacing_checks
from skymetrology.files.output import Columns
from skymetrology.files.sections.trough import TroughSection
from skymetrology.files.tables.accounts import Account, account_of
from skymetrology.plant.collectors import Collectors
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough, module_angles, module_to_site

# These say how to set out modules, so they mean nothing beside a table of modules.
SETTING_OUT_KEYS = ("axis_height_m", "module_pitch_m", "drive_gap_m")


@dataclass(frozen=True)
class TroughLayout:
    """A plant's troughs as the campaign lists them.

    Attributes:
        trough: The design that all modules share.
        field: Each module's id, pivot and rotation. Those without an elevation face the zenith.
        collectors: The collector and the loop that each module belongs to.
        has_elevations: False for tracking troughs, whose elevations change all the time.
    """

    trough: Trough
    field: Field
    collectors: Collectors
    has_elevations: bool = True

    def columns(self) -> Columns:
        """Return the layout as a table of modules, which reads back as the same plant."""
        azimuth, elevation = np.degrees(module_angles(self.field.object_to_site)).round(6)
        columns = {**layout_columns(self.field), AZIMUTH.name: azimuth % 360}
        if self.has_elevations:
            columns[ELEVATION.name] = elevation
        columns[COLLECTOR.name] = self.collectors.module_collectors
        if any(self.collectors.loops):
            columns[LOOP.name] = self.collectors.module_loops
        return columns


def read_troughs(campaign: FlightCampaign) -> TroughLayout:
    """Return the campaign's modules and collectors, and record every doubt about them."""
    design = campaign.required_trough
    trough = design.build()
    if design.field:
        field, collectors = set_out_grid(design, trough.mirror)
        account = Account(campaign.path)
        _note_unused_keys(design, account, ("axis_height_m", "module_pitch_m"), "[trough.field]")
    else:
        path = required(campaign, design.layout, "[trough] layout")
        read = _from_lines if holds_lines(path) else _from_modules
        field, collectors = read(campaign, path, trough)
        account = account_of(path)
    check_ground(campaign, design.layout, field)
    for check in spacing_checks(trough, field, is_listed=not design.field):
        account.record(check)
    return TroughLayout(trough, field, collectors, has_elevations=not design.tracking)


def _from_lines(campaign: FlightCampaign, path: Path, trough: Trough) -> tuple[Field, Collectors]:
    """Read a layout with a line for each collector, and place modules along the lines."""
    lines = read_collector_lines(path, campaign.site)
    field, collectors = set_out_lines(campaign, lines, trough)
    check_spacing(path, field.ids, field.pivots, least=trough.mirror.size.min() / 2)
    return field, collectors


def _from_modules(campaign: FlightCampaign, path: Path, trough: Trough) -> tuple[Field, Collectors]:
    """Read a layout with a row for each module, and group the modules into collectors."""
    design = campaign.required_trough
    columns = (AZIMUTH, replace(ELEVATION, required=not campaign.is_tracking), COLLECTOR, LOOP)
    ids, pivots, table = read_layout(
        path, columns, campaign.site, least_spacing=trough.mirror.size.min() / 2
    )
    listed = table.get(ELEVATION.name, np.full(len(ids), np.nan))
    elevations = np.nan_to_num(listed, nan=ZENITH_DEG)
    object_to_site = module_to_site(np.radians(table[AZIMUTH.name]), np.radians(elevations))
    field = Field(ids, trough.mirror, pivots, object_to_site)
    _note_unused_keys(design, table.account, SETTING_OUT_KEYS, "a table of modules")
    return field, collectors_of(field, table, design)


def _note_unused_keys(
    design: TroughSection, account: Account, keys: tuple[str, ...], kind: str
) -> None:
    """Warn of those ``keys`` that the campaign sets, but this ``kind`` of layout ignores."""
    unused = [key for key in keys if key in design.model_fields_set]
    if unused:
        account.warn(
            f"{kind} places every module itself, so [trough] {' and '.join(unused)} went unused.",
            code="layout-keys-unused",
        )
