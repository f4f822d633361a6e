"""Everything that a campaign tells a route to keep clear of. No method adds to it, or can leave a part out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from skymetrology.errors import counted
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.airspace import read_terrain
from skymetrology.files.layouts.fence import FENCE_MARGIN, fence_of
from skymetrology.files.layouts.heliostats import read_parked
from skymetrology.files.layouts.table import check_ground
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
    airspace: Airspace  # by night
    assumptions: tuple[str, ...]  # for the briefing: how the mirrors are taken to stand


def read_hazards(campaign: FlightCampaign) -> Hazards:
    flight = campaign.required_flight
    fields, light = [], list[tuple[Source | None, str]]()
    if campaign.heliostat:
        heliostats, is_listed = read_parked(campaign)
        fields.append(heliostats)
        light += _heliostat_light(campaign, heliostats, is_listed)
    elif campaign.operation:
        light.append(
            (None, "[operation] names no heliostats, so their beams are unknown and not checked.")
        )
    if campaign.trough:
        troughs = read_troughs(campaign)
        trough, modules = troughs.trough, troughs.field
        fields.append(modules)
        source = Source(
            _fans(trough, modules, campaign.is_tracking), "the troughs", "fly further from them"
        )
        light.append((source, _TROUGHS_AT_WORK if campaign.is_tracking else _TROUGHS_PARKED))
    terrain = read_terrain(flight.terrain) if flight.terrain else None
    layouts = [design.layout for design in (campaign.heliostat, campaign.trough) if design]
    for layout, field in zip(layouts, fields, strict=True) if terrain else ():
        check_ground(campaign, layout, field, terrain)
    drawn = fence_of(campaign)
    fence = drawn.allowed.buffer(-FENCE_MARGIN, join_style="mitre") if drawn else None
    shapely.prepare(fence)
    airspace = Airspace(
        flight,
        campaign.obstacles,
        tuple(name for field in fields for name in field.ids),
        KDTree(np.vstack([field.pivots for field in fields])),
        max(field.mirror.radius for field in fields),
        Light(flight.max_suns, tuple(source for source, _ in light if source)),
        fence,
        terrain,
        no_fly_zones=drawn.no_fly_zones if drawn else (),
    )
    return Hazards(airspace, tuple(text for _, text in light))


def _heliostat_light(
    campaign: FlightCampaign, field: Field, is_listed: Array
) -> Iterator[tuple[Source | None, str]]:
    def parked(which: Array) -> Beams:
        return beams_of(field.select(np.flatnonzero(which)), meet=False)

    design = campaign.required_heliostat
    if is_listed.any():
        remedy = f"park them otherwise, or {ANOTHER_START}"
        source = Source(parked(is_listed), "the parked heliostats", remedy, (START_KEY,))
        yield (
            source,
            (
                f"The {counted(int(is_listed.sum()), 'heliostat')} with angles in the layout must"
                " stand so."
            ),
        )
    if campaign.operation:
        at_work = OperatingField(field.pivots, np.array(campaign.operation.aim_m), optics_of(field))
        source = Source(at_work, "the operating field's beams", "fly when the field is stowed")
        yield source, "Any heliostat may be at work, aimed at [operation] aim_m."
    elif not is_listed.all():
        azimuth, elevation = design.stow_deg
        stowed = {90: "face up", -90: "face down"}.get(
            round(elevation), f"at {azimuth:g}° azimuth, {elevation:g}° up"
        )
        remedy = f"stow them otherwise, as [heliostat] stow_deg then says, or {ANOTHER_START}"
        unknown = (
            f"The orientation of idle heliostats is unknown. They are taken as stowed {stowed}:"
            " confirm that with the operator, or give [heliostat] stow_deg or [operation] and plan"
            " again."
        )
        assumed = (
            f"Idle heliostats are stowed {stowed}."
            if "stow_deg" in design.model_fields_set
            else unknown
        )
        yield (
            Source(
                parked(~is_listed),
                "the stowed heliostats",
                remedy,
                ("heliostat.stow_deg", START_KEY),
            ),
            assumed,
        )


def _fans(trough: Trough, field: Field, is_tracking: bool) -> Fans:
    """Gaps in a row that are shorter than a module count as mirror."""
    rows, stretches, strays, half = stations_of(field, np.inf), [], [], field.mirror.size[1] / 2
    for row in rows:
        local = (field.pivots[row.members] - row.centre) @ row.to_site
        parts = np.split(local[:, 1], np.flatnonzero(np.diff(local[:, 1]) > 4 * half) + 1)
        stretches.append([(part[0] - half, part[-1] + half) for part in parts])
        strays.append(length(local[:, ::2]).max())
    padded = [own + own[-1:] * (max(map(len, stretches)) - len(own)) for own in stretches]
    centres, to_site = (
        np.array([row.centre for row in rows]),
        np.array([row.to_site for row in rows]),
    )
    shape = trough.focal_length, trough.spans[-1][1], trough.axis_to_vertex + trough.focal_length
    return Fans(
        centres, to_site, np.array(padded), np.array(strays), *shape, at_any_elevation=is_tracking
    )
