"""Routes, photo footprints and the fence for a GIS or Google Earth."""

import json
from collections.abc import Iterator
from itertools import groupby
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from skymetrology.drone.plan import FlightPlan
from skymetrology.files.layouts.fence import fence_of
from skymetrology.plant.frames import camera_to_site

FARTHEST = 400.0  # metres; where a photo reaches the horizon, its footprint ends here
MOST_FOOTPRINTS = (
    5000  # more would choke a viewer, so a larger plan shows one photo of each group in each sortie
)


def map_files(plan: FlightPlan, names: list[str]) -> dict[str, str]:
    features = [*_routes(plan, names), *_footprints(plan, names)]
    if fence := fence_of(plan.campaign):
        features += fence.features(plan.campaign.site.build())
    return {
        "routes.geojson": json.dumps(
            {"type": "FeatureCollection", "features": features}, allow_nan=False
        ),
        "routes.kml": _kml(features),
    }


def _routes(plan: FlightPlan, names: list[str]) -> Iterator[dict[str, Any]]:
    routes = [sortie.route for sortie in plan.sorties]
    places = plan.campaign.site.build().to_geodetic(np.vstack(routes))
    places = np.column_stack([places[:, [1, 0]].round(7), places[:, 2].round(3)])
    lines = np.split(places, np.cumsum([len(route) for route in routes[:-1]], dtype=int))
    for name, sortie, line in zip(names, plan.sorties, lines, strict=True):
        crew = {"drone": sortie.drone, "home": sortie.home}
        yield _feature(
            "LineString", line.tolist(), name=name, start=sortie.take_off.isoformat(), **crew
        )


def _footprints(plan: FlightPlan, names: list[str]) -> Iterator[dict[str, Any]]:
    photos = [
        (name, number, shot)
        for name, sortie in zip(names, plan.sorties, strict=True)
        for number, (_, shot) in enumerate(sortie.photos, 1)
    ]
    if len(photos) > MOST_FOOTPRINTS:
        groups = [list(own) for _, own in groupby(photos, lambda photo: (photo[0], photo[2].group))]
        photos = [own[len(own) // 2] for own in groups]
    camera, shots = plan.campaign.camera.build(), [shot for _, _, shot in photos]
    corners = camera.rays(
        np.array([(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)]) * (camera.width - 1, camera.height - 1)
    )
    positions = np.array([shot.position for shot in shots])[:, None]
    rays = corners @ camera_to_site(
        [shot.yaw for shot in shots], [shot.pitch for shot in shots]
    ).transpose(0, 2, 1)
    reach = (plan.field.pivots[:, 2].mean() - positions[..., 2:]) / np.minimum(rays[..., 2:], -1e-6)
    rings = plan.campaign.site.build().to_geodetic(positions + np.minimum(reach, FARTHEST) * rays)
    for (name, number, shot), ring in zip(
        photos, rings[..., [1, 0]].round(7).tolist(), strict=True
    ):
        yield _feature("Polygon", [ring], name=f"{name} photo {number}", group=shot.group)


def _feature(kind: str, coordinates: list[Any], **properties: object) -> dict[str, Any]:
    return {
        "type": "Feature",
        "geometry": {"type": kind, "coordinates": coordinates},
        "properties": properties,
    }


def _kml(features: list[dict[str, Any]]) -> str:
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = SubElement(root, "Document")
    SubElement(
        SubElement(SubElement(document, "Style", id="outline"), "PolyStyle"), "fill"
    ).text = "0"
    for feature in features:
        mark, points = SubElement(document, "Placemark"), feature["geometry"]["coordinates"]
        SubElement(mark, "name").text = feature["properties"]["name"]
        SubElement(mark, "styleUrl").text = "#outline"
        if feature["geometry"]["type"] == "Polygon":
            shape = SubElement(
                SubElement(SubElement(mark, "Polygon"), "outerBoundaryIs"), "LinearRing"
            )
            places = [f"{x:.7f},{y:.7f}" for x, y in points[0]]
        else:  # KML's absolute heights are above the geoid, which we do not have
            shape = SubElement(mark, "LineString")
            places = [f"{x:.7f},{y:.7f},{z - points[0][2]:.2f}" for x, y, z in points]
            SubElement(shape, "altitudeMode").text = "relativeToGround"
        SubElement(shape, "coordinates").text = " ".join(places)
    return bytes(tostring(root, "UTF-8", xml_declaration=True)).decode()
