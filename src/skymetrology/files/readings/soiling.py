"""The inputs of a soiling campaign: its mirrors, its dust, and what calibrates it.

A cleaned strip is a part of a mirror that was washed just before the flight. A spot is a place
where the reflectance was measured with a hand-held reflectometer.
"""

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

# The length of a foot, in metres.
FOOT = 0.3048
SPOT_COLUMNS = (
    Column("module", "text", ("id", "heliostat")),
    Column("x_m", limits=(-30, 30)),
    Column("y_m", limits=(-30, 30)),
    Column("reflectance", limits=(0.05, 1.05)),
)
_SPOT_TIME = Column("time", "time", ("timestamp", "datetime", "date"), required=False)


@dataclass(frozen=True)
class Spot:
    """One reading of the reflectometer.

    Attributes:
        index: The index in the field of the module or heliostat.
        xy: The place (2,) on that mirror, in metres from its middle.
        cleanliness: The reading, divided by that of a clean mirror.
        time: When it was read, if the table says.
    """

    index: int
    xy: Array
    cleanliness: float
    time: datetime | None = None


def read_mirrors(campaign: FlightCampaign, *, as_flown: bool = False) -> Mirrors:
    """Return the campaign's troughs or heliostats, with how they move and what shades them.

    The drive log is read only if ``as_flown``, since it does not exist yet during planning.
    """
    tracking = campaign.is_tracking
    obstacles = tuple(
        (*obstacle.centre_m, obstacle.radius_m, obstacle.height_m)
        for obstacle in campaign.obstacles
    )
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
    aim = None
    if tracking:
        aim = np.array(required(campaign, campaign.operation, "[operation]").aim_m)
    field = read_heliostats(campaign, oriented=not tracking)
    return Mirrors(parked=field, trough=None, tracking=tracking, aim=aim, obstacles=obstacles)


def read_dust(section: DustSection) -> Dust:
    """Return how the dust scatters light, from its table of sizes or its lognormal distribution."""
    if not section.sizes:
        return dust_of(lognormal(section.mean_um, section.deviation_um))
    columns = (Column("diameter_um", limits=(0, 1e4)), Column("density", limits=(0, np.inf)))
    table = read_table(section.sizes, columns)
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
    """Return, by the index of each mirror with a cleaned strip, which places (...) are clean.

    The places ``xy`` (..., 2) are in metres from a mirror's middle. One counts as clean if it lies
    more than ``margin`` metres inside a strip.
    """
    cells: dict[int, Array] = {}
    for strip in campaign.required_soiling.cleaned:
        if strip.module not in field.ids:
            raise InputError(
                f"{campaign.path}: [soiling] cleaned names '{strip.module}'. "
                f"The ids are {listing(field.ids)}."
            )
        index = field.ids.index(strip.module)
        cells[index] = within_strip(strip, xy, margin) | cells.get(index, False)
    return cells


def within_strip(strip: CleanedSection, xy: Array, margin: float) -> Array:
    """Return which places (..., 2) lie more than ``margin`` metres inside a strip's border."""
    # These are the strip's lowest and highest corner (x, y), whichever way its extents were given.
    low, high = np.sort([strip.x_m, strip.y_m]).T
    is_inside = (xy > low + margin) & (xy < high - margin)
    return np.asarray(is_inside.all(axis=-1))


def read_spots(campaign: FlightCampaign, field: Field, several_days: bool = False) -> list[Spot]:
    """Return the reflectometer's readings, and refuse one that lies on no mirror.

    Their times are needed only to share them among ``several_days``. Otherwise, times that cannot
    be read are left out.
    """
    options = campaign.required_soiling
    if not options.spots:
        return []
    try:
        table = read_table(options.spots, (*SPOT_COLUMNS, _SPOT_TIME), campaign.site.timezone)
    except InputError:
        if several_days:
            raise
        table = read_table(options.spots, SPOT_COLUMNS)

    times = table.get("time", [None] * len(table["module"]))
    spots = []
    for row, name in enumerate(table["module"]):
        xy = np.array([table["x_m"][row], table["y_m"][row]])
        if not _is_on_mirror(field, name, xy):
            raise InputError(
                f"{options.spots}: the spot at {xy[0]:g}, {xy[1]:g} of '{name}' lies on no mirror. "
                f"Use the layout's ids ({listing(field.ids, 3)}), and metres from the mirror's "
                f"middle.{_likely_slip(table, field)}"
            )
        cleanliness = table["reflectance"][row] / options.clean_reflectance
        spots.append(Spot(field.ids.index(name), xy, cleanliness, times[row]))
    return spots


def _is_on_mirror(field: Field, name: str, xy: Array) -> bool:
    """Return whether the field has a mirror with this id, and the place lies within its outline."""
    if name not in field.ids:
        return False
    half_size = field.mirror_of(field.ids.index(name)).size / 2
    return bool((np.abs(xy) <= half_size).all())


def _likely_slip(table: Table, field: Field) -> str:
    """Return a sentence on the mistakes that could have moved the spots off the mirror, or ""."""
    places = np.column_stack([table["x_m"], table["y_m"]])
    half_size = field.mirror.size / 2
    corrected_places = {
        "x_m and y_m are swapped": places[:, ::-1],
        "they count from a corner": places - half_size,
        "they are in feet": places * FOOT,
    }
    slips = [slip for slip, xy in corrected_places.items() if (np.abs(xy) <= half_size).all()]
    if not slips or (np.abs(places) <= half_size).all():
        return ""
    return f" All the spots would lie on it if {', or if '.join(slips)}."
