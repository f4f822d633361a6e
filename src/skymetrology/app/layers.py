"""The workspace as layers of shapes for the map, which map.js draws.

Each shape is a dictionary with a Leaflet constructor's name, its places in latitude and longitude,
its style, and perhaps a label.

A sortie is one battery's flight, and a home is a take-off point. A refusal is the error of the last
action that failed, with the places that it concerns.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from skymetrology.app.timeline import Timeline, route_of
from skymetrology.app.workspace import Workspace
from skymetrology.errors import NOWHERE, Places
from skymetrology.files.flights.records import SortieRecord
from skymetrology.findings.flight import needs_retake
from skymetrology.numeric import Array, length, unit
from skymetrology.plant.site import Site
from skymetrology.reports.page import FieldMap, Mark, Report

Shape = dict[str, Any]
CHOSEN = "#2f6fb3"
IDLE = "#aab1b9"
DANGER = "#c62828"
BEAM = "#f2a000"
DARK = "#263238"
EDGE = "#78828c"
ROUTES = ("#00796b", "#8e24aa", "#6d4c41", "#d81b60", "#558b2f", "#283593")
# One shape holds this many mirrors. A shape for each would be slow to make, and one for all slow to
# paint.
IN_ONE_SHAPE = 20
# Mirrors get outlines only in a field of fewer than this. More edges would hide their colours.
MOST_OUTLINED = 500
# At most this many of a refusal's mirrors are marked, so that their labels stay readable.
MOST_MARKED = 8


def degrees(site: Site, places: Array) -> Any:
    """Return places (..., east, north and perhaps up) as latitude and longitude."""
    east_north = np.asarray(places, float)[..., :2].reshape(-1, 2)
    at_origin_height = np.pad(east_north, ((0, 0), (0, 1)))
    geodetic = site.to_geodetic(at_origin_height)[:, :2].round(7)
    return geodetic.reshape(*np.shape(places)[:-1], 2).tolist()


def metres(site: Site, places: list[list[float]]) -> Array:
    """Return latitudes and longitudes as east and north (place, 2) in the site frame."""
    return site.from_geodetic(np.column_stack([places, np.full(len(places), site.height)]))[:, :2]


def _shape(kind: str, site: Site, places: Any, label: str | None = None, **style: Any) -> Shape:
    """Return a shape of this Leaflet ``kind`` at places in the site frame."""
    return {"kind": kind, "places": degrees(site, places), "style": style, "label": label}


def field_map(report: Report) -> FieldMap | None:
    """Return the map of the field in a report, or None if it has none."""
    blocks = (block for section in report.sections for block in section.blocks)
    return next((block for block in blocks if isinstance(block, FieldMap)), None)


def result_marks(workspace: Workspace) -> dict[str, Mark]:
    """Return what the shown result says of each mirror, by id."""
    report = workspace.archive.finished_report()
    field = field_map(report) if report else None
    return {mark.name: mark for mark in field.marks} if field else {}


def mirror_colours(workspace: Workspace, is_planning: bool = True) -> Array:
    """Return each mirror's colour: the selection while planning, and otherwise the shown result."""
    if is_planning:
        return np.where(workspace.chosen, CHOSEN, IDLE)
    colours = {name: mark.colour for name, mark in result_marks(workspace).items()}
    return np.array([colours.get(name) or IDLE for name in workspace.ids.tolist()])


def mirrors(workspace: Workspace, colours: Array) -> Iterator[Shape]:
    """Yield the mirrors' outlines, filled with their ``colours``."""
    style: dict[str, Any] = {"weight": 1, "fillOpacity": 1, "smoothFactor": 0}
    for colour in np.unique(colours).tolist():
        is_outlined = colour != CHOSEN and len(colours) < MOST_OUTLINED
        outlines = workspace.outlines[colours == colour]
        shape_count = math.ceil(len(outlines) / IN_ONE_SHAPE)
        edge_colour = EDGE if is_outlined else colour
        # The new axis makes each outline a polygon by itself. Leaflet would else take all but
        # the first for holes.
        for batch in np.array_split(outlines[:, None], shape_count):
            yield _shape(
                "polygon", workspace.site, batch, color=edge_colour, fillColor=colour, **style
            )


def collector_names(workspace: Workspace) -> list[tuple[str, Any]]:
    """Return each collector's name and middle. The map writes those that have room."""
    collectors = workspace.collectors
    if not collectors or not workspace.has_collectors:
        return []
    middles = np.zeros((len(collectors), 3))
    np.add.at(middles, collectors.of_module, workspace.field.pivots)
    middles /= np.bincount(collectors.of_module)[:, None]
    return list(zip(collectors.names, degrees(workspace.site, middles), strict=True))


def limits(workspace: Workspace) -> Iterator[Shape]:
    """Yield the fence, each obstacle with its clearance, and a marker for each home."""
    site, flight = workspace.site, workspace.campaign.flight
    refused = _refused(workspace)
    for area in workspace.fence.areas if workspace.fence else ():
        ring = np.array(area.outline.exterior.coords)
        weight = 5 if "flight.fence" in refused.keys else 2
        if area.is_kept_in:
            yield _shape("polyline", site, ring, color=DANGER, weight=weight)
        else:
            label = f"No-fly zone: {area.label}"
            yield _shape("polygon", site, ring, label, color=DANGER, weight=weight, fillOpacity=0.2)
    for obstacle in workspace.campaign.obstacles:
        centre = obstacle.centre_m
        style = {"color": DARK, "weight": 1}
        label = obstacle.name
        reach = obstacle.radius_m
        if flight:
            above_ground = obstacle.height_m - workspace.ground(np.array(centre))
            label += f", {above_ground:.0f} m"
            reach += flight.clearance_m
        yield _shape(
            "circle", site, centre, label, radius=obstacle.radius_m, fillOpacity=0.6, **style
        )
        yield _shape(
            "circle", site, centre, None, radius=reach, dashArray="3 4", fill=False, **style
        )
    for index, home in enumerate(flight.homes if flight else ()):
        marker = _shape(
            "marker", site, home, draggable=True, title=f"Home {index + 1}: drag to move"
        )
        yield marker | {"home": index}


def routes(workspace: Workspace, sorties: Sequence[SortieRecord], shown: int) -> Iterator[Shape]:
    """Yield each sortie's route, with all but the one of index ``shown`` faint."""
    for index, sortie in enumerate(sorties):
        style: dict[str, Any] = {"weight": 2} if index == shown else {"weight": 1, "opacity": 0.4}
        yield _shape(
            "polyline",
            workspace.site,
            route_of(sortie, workspace.site),
            color=ROUTES[index % len(ROUTES)],
            **style,
        )


def moment(workspace: Workspace, timeline: Timeline, seconds: float) -> Iterator[Shape]:
    """Yield the reflected beams, the sun's direction and the drone, at a time after take-off."""
    site, route = workspace.site, timeline.route
    drone = timeline.drone(seconds)
    sun = timeline.sun(seconds)
    flight = workspace.campaign.flight
    ceiling = route[0, 2] + flight.ceiling_m if flight else route[:, 2].max()
    for reflectors, opacity in ((timeline.others(), 0.35), (timeline.measured(sun), 0.8)):
        beams = reflectors.beams(sun, ceiling) if reflectors else ()
        if len(beams):
            yield _shape("polyline", site, beams, color=BEAM, weight=1.5, opacity=opacity)
    if sun[2] > 0:
        route_extent = np.ptp(route[:, :2], axis=0).max()
        sun_symbol = drone[:2] + unit(sun[:2]) * max(route_extent / 4, 10)
        yield _shape(
            "polyline",
            site,
            np.array([drone[:2], sun_symbol]),
            color=BEAM,
            weight=2,
            dashArray="2 5",
        )
        yield _shape(
            "circleMarker",
            site,
            sun_symbol,
            "sun",
            radius=8,
            color=BEAM,
            fillColor="#ffe14d",
            fillOpacity=1,
        )
    yield _shape(
        "circleMarker",
        site,
        drone,
        "drone",
        radius=6,
        color="white",
        weight=2,
        fillColor=DARK,
        fillOpacity=1,
    )


def troubles(workspace: Workspace, is_planning: bool) -> Iterator[Shape]:
    """Yield marks for the photos to take again, and for what a refusal finds at fault."""
    for photo in workspace.reviewed.photos if workspace.reviewed and not is_planning else ():
        if needs_retake(photo["problem"]):
            place = photo["east_m"], photo["north_m"]
            yield _shape(
                "circleMarker",
                workspace.site,
                place,
                radius=4,
                color=DANGER,
                weight=1,
                fillOpacity=0.7,
            )
    # map.js pans to a shape that is marked "reveal".
    for number, (label, place) in enumerate(refused_places(workspace)):
        style = {"radius": 20, "color": DANGER, "weight": 3, "fillOpacity": 0.15}
        yield _shape("circleMarker", workspace.site, place, label, **style) | {
            "reveal": number == 0
        }


def refused_places(workspace: Workspace) -> Iterator[tuple[str, Any]]:
    """Yield a label and a place for each point, obstacle, mirror and home that is at fault."""
    places = _refused(workspace)
    for point in places.points:
        yield "refused here", point
    for obstacle in workspace.campaign.obstacles:
        if obstacle.name in places.obstacles:
            yield f"{obstacle.name} is in the way", obstacle.centre_m
    for index in np.flatnonzero(np.isin(workspace.ids, places.mirrors_at_fault))[:MOST_MARKED]:
        yield str(workspace.ids[index]), workspace.outlines[index].mean(0)

    is_placed = places.points or places.obstacles or places.mirrors_at_fault
    if "flight.home_m" in places.keys and not is_placed and workspace.campaign.flight:
        homes = np.array(workspace.campaign.flight.homes)
        # The refusal does not say which home, so take the nearest to the mirrors being planned for.
        is_wanted = (
            np.isin(workspace.ids, places.bystanders) if places.bystanders else workspace.chosen
        )
        middle = workspace.field.pivots[is_wanted].mean(0)
        yield "refused from this home", homes[length(homes - middle).argmin()]


def _refused(workspace: Workspace) -> Places:
    """Return the places that the present refusal concerns, or none if there is no refusal."""
    return workspace.refusal.places if workspace.refusal else NOWHERE
