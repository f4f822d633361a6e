"""Everything that a campaign tells a route to keep clear of.

The hazards are read here for all methods alike, so that no method can leave one out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from skymetrology.errors import counted
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.fence import FENCE_MARGIN, fence_of
from skymetrology.files.layouts.heliostats import read_parked
from skymetrology.files.layouts.table import check_ground
from skymetrology.files.layouts.terrain import read_terrain
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.numeric import Array, length
from skymetrology.optics.beams import Beams, OperatingField
from skymetrology.optics.fans import Fans
from skymetrology.planner.safety.airspace import Airspace
from skymetrology.planner.safety.light import Light, Source, beams_of, optics_of
from skymetrology.planner.safety.problems import ANOTHER_START, START_KEY
from skymetrology.planner.stations import stations_of
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough

_TROUGHS_PARKED = "Each trough stands as in the layout or follows the sun. Both were checked."
_TROUGHS_AT_WORK = "Any trough may follow the sun, defocus or stow. Every elevation was checked."


@dataclass(frozen=True)
class Hazards:
    """A site's hazards, and what was assumed to know them."""

    airspace: Airspace  # with no sun yet; `Airspace.during` gives it that of a sortie
    assumptions: tuple[str, ...]  # sentences for the briefing, on how the mirrors stand


def read_hazards(campaign: FlightCampaign) -> Hazards:
    """Read a campaign's mirrors, their light, the terrain, the fence and the obstacles."""
    flight = campaign.required_flight
    fields = []
    light: list[tuple[Source | None, str]] = []  # each source, with what is assumed of it
    if campaign.heliostat:
        heliostats, is_listed = read_parked(campaign)
        fields.append(heliostats)
        light += _heliostat_light(campaign, heliostats, is_listed)
    elif campaign.operation:
        assumption = "[operation] names no heliostats, so their beams are unknown and not checked."
        light.append((None, assumption))
    if campaign.trough:
        troughs = read_troughs(campaign)
        fields.append(troughs.field)
        fans = _fans(troughs.trough, troughs.field, campaign.is_tracking)
        assumption = _TROUGHS_AT_WORK if campaign.is_tracking else _TROUGHS_PARKED
        light.append((Source(fans, "the troughs", "fly further from them"), assumption))

    terrain = read_terrain(flight.terrain) if flight.terrain else None
    if terrain:
        layouts = [design.layout for design in (campaign.heliostat, campaign.trough) if design]
        for layout, field in zip(layouts, fields, strict=True):
            check_ground(campaign, layout, field, terrain)
    drawn = fence_of(campaign)
    fence = drawn.allowed.buffer(-FENCE_MARGIN, join_style="mitre") if drawn else None
    shapely.prepare(fence)
    airspace = Airspace(
        flight=flight,
        obstacles=campaign.obstacles,
        ids=tuple(name for field in fields for name in field.ids),
        mirrors=KDTree(np.vstack([field.pivots for field in fields])),
        mirror_radius=max(field.mirror.radius for field in fields),
        light=Light(flight.max_suns, tuple(source for source, _ in light if source)),
        fence=fence,
        terrain=terrain,
        no_fly_zones=drawn.no_fly_zones if drawn else (),
    )
    return Hazards(airspace, assumptions=tuple(text for _, text in light))


def _heliostat_light(
    campaign: FlightCampaign, field: Field, is_listed: Array
) -> Iterator[tuple[Source, str]]:
    """Yield each source of light among the idle heliostats, with what is assumed of it.

    ``is_listed`` (heliostat,) marks those whose angles the layout gives. The others are stowed,
    unless the field is in operation.
    """

    def beams_where(is_chosen: Array) -> Beams:
        return beams_of(field.select(np.flatnonzero(is_chosen)), meet=False)

    design = campaign.required_heliostat
    if is_listed.any():
        remedy = f"park them otherwise, or {ANOTHER_START}"
        source = Source(beams_where(is_listed), "the parked heliostats", remedy, (START_KEY,))
        heliostats = counted(int(is_listed.sum()), "heliostat")
        yield source, f"The {heliostats} with angles in the layout must stand so."
    if campaign.operation:
        at_work = OperatingField(field.pivots, np.array(campaign.operation.aim_m), optics_of(field))
        source = Source(at_work, "the operating field's beams", "fly when the field is stowed")
        yield source, "Any heliostat may be at work, aimed at [operation] aim_m."
    elif not is_listed.all():
        remedy = f"stow them otherwise, as [heliostat] stow_deg then says, or {ANOTHER_START}"
        keys = ("heliostat.stow_deg", START_KEY)
        source = Source(beams_where(~is_listed), "the stowed heliostats", remedy, keys)
        yield source, _stow_assumption(design.stow_deg, "stow_deg" in design.model_fields_set)


def _stow_assumption(stow_deg: tuple[float, float], is_given: bool) -> str:
    """Say how idle heliostats are taken to stand, and ask for it unless the campaign gives it."""
    azimuth, elevation = stow_deg
    in_degrees = f"at {azimuth:g}° azimuth, {elevation:g}° up"
    stowed = {90: "face up", -90: "face down"}.get(round(elevation), in_degrees)
    if is_given:
        return f"Idle heliostats are stowed {stowed}."
    return (
        f"The orientation of idle heliostats is unknown. They are taken as stowed {stowed}:"
        " confirm that with the operator, or give [heliostat] stow_deg or [operation] and plan"
        " again."
    )


def _fans(trough: Trough, field: Field, is_tracking: bool) -> Fans:
    """Return the light of the troughs: the fan that spreads beyond each row's focal line.

    A row's stretches are the ranges along its axis that hold mirror, where gaps that are shorter
    than a module count as mirror. Its stray is the furthest that any of its pivots lies off the
    row's middle line. Both are in metres.
    """
    rows = stations_of(field, np.inf)  # with no limit on its length, a station is a whole row
    module_length = field.mirror.size[1]
    half_module = module_length / 2
    stretches, strays = [], []
    for row in rows:
        pivots_in_row = (field.pivots[row.members] - row.centre) @ row.to_site
        along = pivots_in_row[:, 1]
        after_gap = np.flatnonzero(np.diff(along) > 2 * module_length) + 1
        parts = np.split(along, after_gap)
        stretches.append([(part[0] - half_module, part[-1] + half_module) for part in parts])
        strays.append(length(pivots_in_row[:, [0, 2]]).max())
    # Each row repeats its last stretch, so that all have equally many and fit one array.
    most = max(map(len, stretches))
    padded = [of_row + of_row[-1:] * (most - len(of_row)) for of_row in stretches]
    return Fans(
        centres=np.array([row.centre for row in rows]),
        to_site=np.array([row.to_site for row in rows]),
        stretches=np.array(padded),
        strays=np.array(strays),
        focal_length=trough.focal_length,
        half_aperture=trough.spans[-1][1],
        axis_to_focus=trough.axis_to_vertex + trough.focal_length,
        at_any_elevation=is_tracking,
    )
