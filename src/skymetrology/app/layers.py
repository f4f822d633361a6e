"""The desk as shapes for the map.

Each is a Leaflet constructor's name, its places, its style and perhaps a label.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from skymetrology.app.desk import Desk
from skymetrology.app.timeline import Timeline, route_of
from skymetrology.errors import NOWHERE, Places
from skymetrology.files.flights.records import SortieRecord
from skymetrology.findings.flight import needs_retake
from skymetrology.numeric import Array, length, unit
from skymetrology.plant.site import Site
from skymetrology.reports.page import FieldMap, Mark, Report

Shape = dict[str, Any]
CHOSEN, IDLE, DANGER, BEAM, DARK = "#2f6fb3", "#aab1b9", "#c62828", "#f2a000", "#263238"
EDGE = "#78828c"
ROUTES = ("#00796b", "#8e24aa", "#6d4c41", "#d81b60", "#558b2f", "#283593")
IN_ONE_SHAPE = 20  # mirrors
MOST_OUTLINED = 500  # mirrors of a result; the edges of more would hide their colours
MOST_MARKED = 8  # mirrors of a refusal


def degrees(site: Site, places: Array) -> Any:
    """Return places (..., east, north and perhaps up) as latitude and longitude."""
    flat = np.pad(np.asarray(places, float)[..., :2].reshape(-1, 2), ((0, 0), (0, 1)))
    return site.to_geodetic(flat)[:, :2].round(7).reshape(*np.shape(places)[:-1], 2).tolist()


def metres(site: Site, places: list[list[float]]) -> Array:
    return site.from_geodetic(np.column_stack([places, np.full(len(places), site.height)]))[:, :2]


def _shape(kind: str, site: Site, places: Any, label: str | None = None, **style: Any) -> Shape:
    return {"kind": kind, "places": degrees(site, places), "style": style, "label": label}


def field_map(report: Report) -> FieldMap | None:
    blocks = (block for section in report.sections for block in section.blocks)
    return next((block for block in blocks if isinstance(block, FieldMap)), None)


def result_marks(desk: Desk) -> dict[str, Mark]:
    """Return what the shown result says of each mirror, by id."""
    report = desk.shelf.finished_report()
    field = field_map(report) if report else None
    return {mark.name: mark for mark in field.marks} if field else {}


def mirror_colours(desk: Desk, is_planning: bool = True) -> Array:
    """Return each mirror's colour: the selection while planning, and otherwise the shown result."""
    if is_planning:
        return np.where(desk.chosen, CHOSEN, IDLE)
    colours = {name: mark.colour for name, mark in result_marks(desk).items()}
    return np.array([colours.get(name) or IDLE for name in desk.ids.tolist()])


def mirrors(desk: Desk, colours: Array) -> Iterator[Shape]:
    """A shape for each mirror would be slow to make, and one for all of them slow to paint."""
    style: dict[str, Any] = {"weight": 1, "fillOpacity": 1, "smoothFactor": 0}
    for colour in np.unique(colours).tolist():
        is_outlined = colour != CHOSEN and len(colours) < MOST_OUTLINED
        outlines = desk.outlines[colours == colour]
        for some in np.array_split(outlines[:, None], -(-len(outlines) // IN_ONE_SHAPE)):
            yield _shape(
                "polygon",
                desk.site,
                some,
                color=EDGE if is_outlined else colour,
                fillColor=colour,
                **style,
            )


def collector_names(desk: Desk) -> list[tuple[str, Any]]:
    """Return each collector's name and middle. The map writes those that have room."""
    collectors = desk.collectors
    if not collectors or not desk.has_collectors:
        return []
    middles = np.zeros((len(collectors), 3))
    np.add.at(middles, collectors.of_module, desk.field.pivots)
    middles /= np.bincount(collectors.of_module)[:, None]
    return list(zip(collectors.names, degrees(desk.site, middles), strict=True))


def limits(desk: Desk) -> Iterator[Shape]:
    site, flight = desk.site, desk.campaign.flight
    refused = _refused(desk)
    for area in desk.fence.areas if desk.fence else ():
        ring = np.array(area.outline.exterior.coords)
        weight = 5 if "flight.fence" in refused.keys else 2
        if area.is_kept_in:
            yield _shape("polyline", site, ring, color=DANGER, weight=weight)
        else:
            label = f"No-fly zone: {area.label}"
            yield _shape("polygon", site, ring, label, color=DANGER, weight=weight, fillOpacity=0.2)
    for obstacle in desk.campaign.obstacles:
        centre, style = obstacle.centre_m, {"color": DARK, "weight": 1}
        label = (
            f"{obstacle.name}, {obstacle.height_m - desk.ground(np.array(centre)):.0f} m"
            if flight
            else obstacle.name
        )
        reach = obstacle.radius_m + (flight.clearance_m if flight else 0)
        yield _shape(
            "circle", site, centre, label, radius=obstacle.radius_m, fillOpacity=0.6, **style
        )
        yield _shape(
            "circle", site, centre, None, radius=reach, dashArray="3 4", fill=False, **style
        )
    for index, home in enumerate(flight.homes if flight else ()):
        yield _shape(
            "marker", site, home, draggable=True, title=f"Home {index + 1}: drag to move"
        ) | {"home": index}


def routes(desk: Desk, sorties: Sequence[SortieRecord], shown: int) -> Iterator[Shape]:
    for index, sortie in enumerate(sorties):
        style: dict[str, Any] = {"weight": 2} if index == shown else {"weight": 1, "opacity": 0.4}
        yield _shape(
            "polyline",
            desk.site,
            route_of(sortie, desk.site),
            color=ROUTES[index % len(ROUTES)],
            **style,
        )


def moment(desk: Desk, timeline: Timeline, seconds: float) -> Iterator[Shape]:
    site, route = desk.site, timeline.route
    drone, sun = timeline.drone(seconds), timeline.sun(seconds)
    flight = desk.campaign.flight
    ceiling = route[0, 2] + flight.ceiling_m if flight else route[:, 2].max()
    for reflectors, opacity in ((timeline.others(), 0.35), (timeline.measured(sun), 0.8)):
        if reflectors and len(beams := reflectors.beams(sun, ceiling)):
            yield _shape("polyline", site, beams, color=BEAM, weight=1.5, opacity=opacity)
    if sun[2] > 0:
        toward = drone[:2] + unit(sun[:2]) * max(np.ptp(route[:, :2], axis=0).max() / 4, 10)
        yield _shape(
            "polyline", site, np.array([drone[:2], toward]), color=BEAM, weight=2, dashArray="2 5"
        )
        yield _shape(
            "circleMarker",
            site,
            toward,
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


def troubles(desk: Desk, is_planning: bool) -> Iterator[Shape]:
    """Yield the photos to take again, and what a refusal finds at fault."""
    for photo in desk.reviewed.photos if desk.reviewed and not is_planning else ():
        if needs_retake(photo["problem"]):
            place = photo["east_m"], photo["north_m"]
            yield _shape(
                "circleMarker", desk.site, place, radius=4, color=DANGER, weight=1, fillOpacity=0.7
            )
    for number, (label, place) in enumerate(refused_places(desk)):
        style = {"radius": 20, "color": DANGER, "weight": 3, "fillOpacity": 0.15}
        yield _shape("circleMarker", desk.site, place, label, **style) | {"reveal": number == 0}


def refused_places(desk: Desk) -> Iterator[tuple[str, Any]]:
    """Yield a label and a place for each point, obstacle, mirror and home that a refusal finds at
    fault.
    """
    places = _refused(desk)
    for point in places.points:
        yield "refused here", point
    for obstacle in desk.campaign.obstacles:
        if obstacle.name in places.obstacles:
            yield f"{obstacle.name} is in the way", obstacle.centre_m
    for index in np.flatnonzero(np.isin(desk.ids, places.mirrors_at_fault))[:MOST_MARKED]:
        yield str(desk.ids[index]), desk.outlines[index].mean(0)

    is_placed = places.points or places.obstacles or places.mirrors_at_fault
    if "flight.home_m" in places.keys and not is_placed and desk.campaign.flight:
        homes = np.array(desk.campaign.flight.homes)
        wanted = desk.field.pivots[
            np.isin(desk.ids, places.bystanders) if places.bystanders else desk.chosen
        ]
        yield "refused from this home", homes[length(homes - wanted.mean(0)).argmin()]


def _refused(desk: Desk) -> Places:
    return desk.refusal.places if desk.refusal else NOWHERE
