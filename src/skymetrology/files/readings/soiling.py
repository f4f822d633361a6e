"""A soiling campaign's mirrors, dust, cleaned strips and reflectometer spots."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.readings.drives import read_drives
from skymetrology.files.sections.soiling import CleanedSection, DustSection
from skymetrology.files.tables import Column, Table, read_table
from skymetrology.numeric import Array
from skymetrology.optics.mie import DIAMETERS_UM, Dust, dust_of, lognormal
from skymetrology.plant.mirror import Field
from skymetrology.plant.sightlines import Mirrors

FOOT = 0.3048  # metres
SPOT_COLUMNS = (
    Column("module", "text", ("id", "heliostat")),
    Column("x_m", limits=(-30, 30)),
    Column("y_m", limits=(-30, 30)),
    Column("reflectance", limits=(0.05, 1.05)),
)
_SPOT_TIME = Column("time", "time", ("timestamp", "datetime", "date"), required=False)


@dataclass(frozen=True)
class Spot:
    index: int
    xy: Array
    cleanliness: float
    time: datetime | None = None


def read_mirrors(campaign: FlightCampaign, *, as_flown: bool = False) -> Mirrors:
    """Return the campaign's mirrors. Only ``as_flown`` is a drive log read, which a plan cannot have yet."""
    tracking = campaign.is_tracking
    obstacles = tuple((*one.centre_m, one.radius_m, one.height_m) for one in campaign.obstacles)
    if bool(campaign.trough) == bool(campaign.heliostat):
        raise InputError(
            f"{campaign.path}: a soiling campaign needs either [trough] or [heliostat]. Give one."
        )
    if campaign.trough:
        layout = read_troughs(campaign)
        return Mirrors(
            parked=layout.field,
            trough=layout.trough,
            tracking=tracking,
            obstacles=obstacles,
            collectors=layout.collectors,
            drives=read_drives(campaign, layout) if as_flown else None,
        )
    aim = (
        np.array(required(campaign, campaign.operation, "[operation]").aim_m) if tracking else None
    )
    field = read_heliostats(campaign, oriented=not tracking)
    return Mirrors(field, None, tracking, aim=aim, obstacles=obstacles)


def read_dust(section: DustSection) -> Dust:
    if not section.sizes:
        return dust_of(lognormal(section.mean_um, section.deviation_um))
    table = read_table(
        section.sizes,
        (Column("diameter_um", limits=(0, 1e4)), Column("density", limits=(0, np.inf))),
    )
    order = np.argsort(table["diameter_um"])
    density = np.interp(
        DIAMETERS_UM, table["diameter_um"][order], table["density"][order], left=0, right=0
    )
    if not density.any():
        raise InputError(
            f"{section.sizes}: no particles between 1 and 60 µm. Give diameters in micrometres."
        )
    return dust_of(density)


def cleaned_cells(
    campaign: FlightCampaign, field: Field, xy: Array, margin: float
) -> dict[int, Array]:
    """For each object with a cleaned part, which of the places ``xy`` lie ``margin`` inside it."""
    cells: dict[int, Array] = {}
    for strip in campaign.required_soiling.cleaned:
        if strip.module not in field.ids:
            raise InputError(
                f"{campaign.path}: [soiling] cleaned names '{strip.module}'. The ids are"
                f" {listing(field.ids)}."
            )
        index = field.ids.index(strip.module)
        cells[index] = within_strip(strip, xy, margin) | cells.get(index, False)
    return cells


def within_strip(strip: CleanedSection, xy: Array, margin: float) -> Array:
    """Return which of the places (..., 2) lie ``margin`` inside a strip's border."""
    low, high = np.sort([strip.x_m, strip.y_m]).T
    return np.asarray(((xy > low + margin) & (xy < high - margin)).all(-1))


def read_spots(campaign: FlightCampaign, field: Field, several_days: bool = False) -> list[Spot]:
    """With their times, if any. A single day's calibration can do without, so there they may be in any form."""
    options = campaign.required_soiling
    if not options.spots:
        return []
    try:
        table = read_table(options.spots, (*SPOT_COLUMNS, _SPOT_TIME), campaign.site.timezone)
    except InputError:
        if several_days:
            raise
        table = read_table(options.spots, SPOT_COLUMNS)
    times, spots = table.get("time", [None] * len(table["module"])), []
    for name, x, y, reflectance, time in zip(
        *(table[column.name] for column in SPOT_COLUMNS), times, strict=True
    ):
        xy = np.array([x, y])
        if (
            name not in field.ids
            or (np.abs(xy) > field.own_mirror(field.ids.index(name)).size / 2).any()
        ):
            raise InputError(
                f"{options.spots}: the spot at {x:g}, {y:g} of '{name}' lies on no mirror. Use the"
                f" layout's ids ({listing(field.ids, 3)}), and metres from the mirror's"
                f" middle.{_likely_slip(table, field)}"
            )
        spots.append(Spot(field.ids.index(name), xy, reflectance / options.clean_reflectance, time))
    return spots


def _likely_slip(table: Table, field: Field) -> str:
    """Return a sentence on the mistakes that would have moved all the spots off the mirror, or nothing."""
    places, half_size = np.column_stack([table["x_m"], table["y_m"]]), field.mirror.size / 2
    meant = {
        "x_m and y_m are swapped": places[:, ::-1],
        "they count from a corner": places - half_size,
        "they are in feet": places * FOOT,
    }
    fitting = [slip for slip, moved in meant.items() if (np.abs(moved) <= half_size).all()]
    if not fitting or (np.abs(places) <= half_size).all():
        return ""
    return f" All the spots would lie on it if {', or if '.join(fitting)}."
