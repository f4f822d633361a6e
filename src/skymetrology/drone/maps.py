"""Routes and photo footprints for a GIS or Google Earth."""

import json
from collections.abc import Iterator
from itertools import groupby
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from skymetrology.drone.plan import FlightPlan
from skymetrology.plant.frames import camera_to_site

FARTHEST = 400.0  # metres; where a photo reaches the horizon, its footprint ends here
MOST_FOOTPRINTS = 5000  # more would choke a viewer, so a larger plan shows one photo of each group in each sortie


def map_files(plan: FlightPlan, names: list[str]) -> dict[str, str]:
    features = list(_features(plan, names))
    return {
        "routes.geojson": json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False),
        "routes.kml": _kml(features),
    }


def _features(plan: FlightPlan, names: list[str]) -> Iterator[dict[str, Any]]:
    site, camera, level = plan.campaign.site.build(), plan.campaign.camera.build(), plan.field.pivots[:, 2].mean()
    corners = camera.rays(
        np.array([(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)]) * (camera.width - 1.0, camera.height - 1.0)
    )
    is_large = len(plan.photos) > MOST_FOOTPRINTS
    for name, sortie in zip(names, plan.sorties, strict=True):
        route = site.to_geodetic(sortie.route)[:, [1, 0, 2]].round(7)
        line = {"type": "LineString", "coordinates": route.tolist()}
        yield {
            "type": "Feature",
            "geometry": line,
            "properties": {"name": name, "start": sortie.waypoints[0].time.isoformat()},
        }
        numbered = [(number, shot) for number, (_, shot) in enumerate(sortie.photos, 1)]
        if is_large:
            groups = [list(own) for _, own in groupby(numbered, lambda photo: photo[1].group)]
            numbered = [own[len(own) // 2] for own in groups]
        shots = [shot for _, shot in numbered]
        positions = np.array([shot.position for shot in shots])[:, None]
        rays = corners @ camera_to_site([shot.yaw for shot in shots], [shot.pitch for shot in shots]).transpose(0, 2, 1)
        reach = np.minimum((level - positions[..., 2:]) / np.minimum(rays[..., 2:], -1e-6), FARTHEST)
        rings = site.to_geodetic(positions + reach * rays)[..., [1, 0]].round(7).tolist()
        for (number, shot), ring in zip(numbered, rings, strict=True):
            properties = {"name": f"{name} photo {number}", "group": shot.group}
            yield {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}, "properties": properties}


def _kml(features: list[dict[str, Any]]) -> str:
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = SubElement(root, "Document")
    SubElement(SubElement(SubElement(document, "Style", id="outline"), "PolyStyle"), "fill").text = "0"
    for feature in features:
        mark, points = SubElement(document, "Placemark"), feature["geometry"]["coordinates"]
        SubElement(mark, "name").text = feature["properties"]["name"]
        SubElement(mark, "styleUrl").text = "#outline"
        if feature["geometry"]["type"] == "Polygon":
            shape, points = (
                SubElement(SubElement(SubElement(mark, "Polygon"), "outerBoundaryIs"), "LinearRing"),
                points[0],
            )
        else:  # KML's absolute heights are above the geoid, which we do not have
            shape, points = SubElement(mark, "LineString"), [(x, y, round(z - points[0][2], 2)) for x, y, z in points]
            SubElement(shape, "altitudeMode").text = "relativeToGround"
        SubElement(shape, "coordinates").text = " ".join(",".join(map(str, point)) for point in points)
    return bytes(tostring(root, "UTF-8", xml_declaration=True)).decode()
