"""The layout table of troughs."""

from dataclasses import dataclass, replace

import numpy as np

from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.layouts.table import check_ground, layout_columns, read_layout, row_name
from skymetrology.files.output import Columns
from skymetrology.files.tables import Column
from skymetrology.plant.collectors import Collectors
from skymetrology.plant.heliostat import facet_grid
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough, module_angles, module_to_site

ZENITH_DEG = 90.0

_AZIMUTH = Column("axis_azimuth_deg", aliases=("azimuth", "az"), limits=(-360, 360))
_ELEVATION = Column("elevation_deg", aliases=("el",), limits=(-30, 210))
_COLLECTOR = Column("collector", "text", required=False)
_LOOP = Column("loop", "text", required=False)


@dataclass(frozen=True)
class TroughLayout:
    """A plant's troughs as the campaign lists them."""

    trough: Trough
    field: Field  # tracking modules without a listed elevation face the zenith
    collectors: Collectors


def read_troughs(campaign: FlightCampaign) -> TroughLayout:
    design = campaign.required_trough
    trough = design.build()
    if grid := design.field:
        rows = grid.rows or 2 * (grid.loops or 0)
        pitch = (trough.mirror.size[1] + grid.module_gap_m, grid.row_spacing_m)
        along, across = facet_grid(grid.modules_per_row, rows, pitch).T
        level = module_to_site(np.radians(grid.axis_azimuth_deg), np.pi / 2)
        pivots = np.column_stack([across, along]) @ level[:, :2].T + grid.centre_m
        ids = tuple(f"{row_name(row)}-{number + 1}" for row in range(rows) for number in range(grid.modules_per_row))
        angles = np.tile([grid.axis_azimuth_deg, grid.elevation_deg], (len(ids), 1)).T
        collectors = [name.partition("-")[0] for name in ids]
        loops = [""] * len(ids)
    else:
        layout = required(campaign, design.layout, "[trough] layout")
        columns = (_AZIMUTH, replace(_ELEVATION, required=not campaign.is_tracking), _COLLECTOR, _LOOP)
        ids, pivots, table = read_layout(layout, columns, campaign.site, least_spacing=trough.mirror.size.min() / 2)
        angles = np.array([table[_AZIMUTH.name], table.get(_ELEVATION.name, np.full(len(ids), ZENITH_DEG))])
        collectors = [str(name) for name in table.get(_COLLECTOR.name, ids)]
        loops = [str(name or "") for name in table.get(_LOOP.name, [""] * len(ids))]
    field = Field(ids, trough.mirror, pivots, module_to_site(*np.radians(angles)))
    check_ground(campaign, design.layout, field)
    return TroughLayout(trough, field, Collectors.named(field, collectors, loops))


def trough_columns(field: Field) -> Columns:
    """The field as a layout table."""
    azimuth, elevation = np.degrees(module_angles(field.object_to_site)).round(6)
    return {**layout_columns(field), "axis_azimuth_deg": azimuth, "elevation_deg": elevation}
