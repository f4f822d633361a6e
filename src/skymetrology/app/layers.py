"""The desk as shapes for the map. Each is a Leaflet constructor's name, its places, its style and perhaps a label."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skymetrology.app.desk import Desk
from skymetrology.app.timeline import Timeline
from skymetrology.findings.flight import needs_retake
from skymetrology.numeric import Array, unit
from skymetrology.plant.site import Site

Shape = dict[str, Any]
CHOSEN, IDLE, DANGER, BEAM, DARK = "#2f6fb3", "#aab1b9", "#c62828", "#f2a000", "#263238"
ROUTES = ("#00796b", "#8e24aa", "#6d4c41", "#d81b60", "#558b2f", "#283593")
IN_ONE_SHAPE = 20  # mirrors
MOST_MARKED = 8  # mirrors of a refusal; the labels of more would hide each other


def degrees(site: Site, places: Array) -> Any:
    """Places (..., east, north and perhaps up) as latitude and longitude."""
    flat = np.pad(np.asarray(places, float)[..., :2].reshape(-1, 2), ((0, 0), (0, 1)))
    return site.to_geodetic(flat)[:, :2].round(7).reshape(*np.shape(places)[:-1], 2).tolist()


def metres(site: Site, places: list[list[float]]) -> Array:
    return site.from_geodetic(np.column_stack([places, np.full(len(places), site.height)]))[:, :2]


def _shape(kind: str, site: Site, places: Any, label: str | None = None, **style: Any) -> Shape:
    return {"kind": kind, "places": degrees(site, places), "style": style, "label": label}


def mirror_colours(desk: Desk) -> Array:
    if not desk.processed:
        return np.where(desk.chosen, CHOSEN, IDLE)
    colours = {mark.name: mark.colour for mark in desk.processed.field.marks}
    return np.array([colours.get(name) or IDLE for name in desk.ids.tolist()])


def mirrors(desk: Desk, colours: Array) -> Iterator[Shape]:
    """A shape for each mirror would be slow to make, and one for all of them slow to paint."""
    style: dict[str, Any] = {"weight": 1, "fillOpacity": 1, "smoothFactor": 0}
    for colour in np.unique(colours).tolist():
        edge, own = "#78828c" if desk.processed and len(colours) < 500 else colour, desk.outlines[colours == colour]
        for some in np.array_split(own[:, None], -(-len(own) // IN_ONE_SHAPE)):
            yield _shape("polygon", desk.site, some, color=edge, fillColor=colour, **style)


def limits(desk: Desk) -> Iterator[Shape]:
    site, flight = desk.site, desk.campaign.flight
    for area in desk.fence.areas if desk.fence else ():
        ring = np.array(area.outline.exterior.coords)
        if area.is_kept_in:
            yield _shape("polyline", site, ring, color=DANGER, weight=2)
        else:
            yield _shape("polygon", site, ring, f"No-fly zone: {area.label}", color=DANGER, weight=2, fillOpacity=0.2)
    for one in desk.campaign.obstacles:
        yield _shape("circle", site, one.centre_m, one.name, radius=one.radius_m, color=DARK, weight=1, fillOpacity=0.6)
        reach = one.radius_m + (flight.clearance_m if flight else 0)
        yield _shape("circle", site, one.centre_m, radius=reach, color=DARK, weight=1, dashArray="3 4", fill=False)
    for index, home in enumerate(flight.homes if flight else ()):
        yield _shape("marker", site, home, draggable=True, title=f"Home {index + 1}: drag to move") | {"home": index}


def routes(desk: Desk, shown: Timeline | None) -> Iterator[Shape]:
    for index, sortie in enumerate(desk.planned.sorties if desk.planned else ()):
        style = {"weight": 2} if sortie is shown else {"weight": 1, "opacity": 0.4}
        yield _shape("polyline", desk.site, sortie.route, color=ROUTES[index % len(ROUTES)], **style)


def moment(desk: Desk, sortie: Timeline, seconds: float) -> Iterator[Shape]:
    site, drone, sun = desk.site, sortie.drone(seconds), sortie.sun(desk.site, seconds)
    ceiling = sortie.route[0, 2] + desk.campaign.required_flight.ceiling_m
    for mirrors, opacity in ((sortie.others, 0.35), (sortie.measured, 0.8)):
        if mirrors and len(beams := mirrors.beams(sun, ceiling)):
            yield _shape("polyline", site, beams, color=BEAM, weight=1.5, opacity=opacity)
    if sun[2] > 0:
        toward = drone[:2] + unit(sun[:2]) * max(np.ptp(sortie.route[:, :2], axis=0).max() / 4, 10)
        yield _shape("polyline", site, np.array([drone[:2], toward]), color=BEAM, weight=2, dashArray="2 5")
        yield _shape("circleMarker", site, toward, "sun", radius=8, color=BEAM, fillColor="#ffe14d", fillOpacity=1)
    yield _shape("circleMarker", site, drone, "drone", radius=6, color="white", weight=2, fillColor=DARK, fillOpacity=1)


def troubles(desk: Desk) -> Iterator[Shape]:
    """Photos to take again, and the places that a refusal speaks of."""
    for photo in desk.reviewed.photos if desk.reviewed else ():
        if needs_retake(photo["problem"]):
            place = photo["east_m"], photo["north_m"]
            yield _shape("circleMarker", desk.site, place, radius=4, color=DANGER, weight=1, fillOpacity=0.7)
    for number, (label, place) in enumerate(refused_places(desk)):
        style = {"radius": 14, "color": DANGER, "weight": 3, "fillOpacity": 0.15}
        yield _shape("circleMarker", desk.site, place, label, **style) | {"reveal": number == 0}


def refused_places(desk: Desk) -> Iterator[tuple[str, Any]]:
    """Yield a label and a place on the map for each point, obstacle and mirror that the refusal carries."""
    if not desk.refusal:
        return
    places = desk.refusal.places
    for point in places.points:
        yield "refused here", point
    for obstacle in desk.campaign.obstacles:
        if obstacle.name in places.obstacles:
            yield "in the way", obstacle.centre_m
    for index in np.flatnonzero(np.isin(desk.ids, places.mirrors))[:MOST_MARKED]:
        yield str(desk.ids[index]), desk.outlines[index].mean(0)
