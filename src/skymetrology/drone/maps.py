"""Routes, photo footprints and the fence for a GIS or Google Earth."""

import json
from collections.abc import Iterator
from itertools import groupby
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from skymetrology.drone.plan import FlightPlan, Shot
from skymetrology.files.layouts.fence import fence_of
from skymetrology.numeric import Array
from skymetrology.plant.frames import camera_to_site

# A photo that reaches the horizon has no end on the ground, so its rays end after this many metres.
FARTHEST = 400.0
# More footprints would choke a viewer. A larger plan shows only the middle photo of each group of
# mirrors in each sortie.
MOST_FOOTPRINTS = 5000
# A ray that does not point down is taken to descend at this slope, so that it meets the ground.
LEAST_DESCENT = 1e-6
# A picture's outline as a closed ring, in shares of its width and height.
_PICTURE_RING = np.array([(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)])


def map_files(plan: FlightPlan, names: list[str]) -> dict[str, str]:
    """Return the texts of `routes.geojson` and `routes.kml`. ``names`` are the sorties'."""
    features = [*_routes(plan, names), *_footprints(plan, names)]
    fence = fence_of(plan.campaign)
    if fence:
        features += fence.features(plan.campaign.site.build())
    collection = {"type": "FeatureCollection", "features": features}
    return {"routes.geojson": json.dumps(collection, allow_nan=False), "routes.kml": _kml(features)}


def _routes(plan: FlightPlan, names: list[str]) -> Iterator[dict[str, Any]]:
    """Yield a GeoJSON line for each sortie, in longitude, latitude and ellipsoidal height."""
    routes = [sortie.route for sortie in plan.sorties]
    places = plan.campaign.site.build().to_geodetic(np.vstack(routes))
    places = np.column_stack([places[:, [1, 0]].round(7), places[:, 2].round(3)])
    lines = np.split(places, np.cumsum([len(route) for route in routes[:-1]], dtype=int))
    for name, sortie, line in zip(names, plan.sorties, lines, strict=True):
        yield _feature(
            "LineString",
            line.tolist(),
            name=name,
            start=sortie.take_off.isoformat(),
            drone=sortie.drone,
            home=sortie.home,
        )


def _footprints(plan: FlightPlan, names: list[str]) -> Iterator[dict[str, Any]]:
    """Yield a GeoJSON polygon of the ground that each photo shows."""
    photos = [
        (name, number, shot)
        for name, sortie in zip(names, plan.sorties, strict=True)
        for number, (_, shot) in enumerate(sortie.photos, 1)
    ]
    if len(photos) > MOST_FOOTPRINTS:
        by_sortie_and_group = groupby(photos, lambda photo: (photo[0], photo[2].group))
        groups = [list(members) for _, members in by_sortie_and_group]
        photos = [members[len(members) // 2] for members in groups]
    rings = _ground_rings(plan, [shot for _, _, shot in photos])
    geodetic = plan.campaign.site.build().to_geodetic(rings)
    longitudes_and_latitudes = geodetic[..., [1, 0]].round(7).tolist()
    for (name, number, shot), ring in zip(photos, longitudes_and_latitudes, strict=True):
        yield _feature("Polygon", [ring], name=f"{name} photo {number}", group=shot.group)


def _ground_rings(plan: FlightPlan, shots: list[Shot]) -> Array:
    """Return where the pictures' corners meet the mirrors' mean height, as (shot, 5, 3)."""
    camera = plan.campaign.camera.build()
    rays_in_camera = camera.rays(_PICTURE_RING * (camera.width - 1, camera.height - 1))
    rotations = camera_to_site([shot.yaw for shot in shots], [shot.pitch for shot in shots])
    rays = rays_in_camera @ rotations.transpose(0, 2, 1)
    positions = np.array([shot.position for shot in shots])[:, None]
    mirror_height = plan.field.pivots[:, 2].mean()
    reach = (mirror_height - positions[..., 2:]) / np.minimum(rays[..., 2:], -LEAST_DESCENT)
    return np.asarray(positions + np.minimum(reach, FARTHEST) * rays)


def _feature(kind: str, coordinates: list[Any], **properties: object) -> dict[str, Any]:
    return {
        "type": "Feature",
        "geometry": {"type": kind, "coordinates": coordinates},
        "properties": properties,
    }


def _kml(features: list[dict[str, Any]]) -> str:
    """Return GeoJSON polygons and lines as a KML document, with the polygons unfilled."""
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = SubElement(root, "Document")
    style = SubElement(document, "Style", id="outline")
    SubElement(SubElement(style, "PolyStyle"), "fill").text = "0"
    for feature in features:
        placemark = SubElement(document, "Placemark")
        SubElement(placemark, "name").text = feature["properties"]["name"]
        SubElement(placemark, "styleUrl").text = "#outline"
        points = feature["geometry"]["coordinates"]
        if feature["geometry"]["type"] == "Polygon":
            boundary = SubElement(SubElement(placemark, "Polygon"), "outerBoundaryIs")
            shape = SubElement(boundary, "LinearRing")
            places = [f"{x:.7f},{y:.7f}" for x, y in points[0]]
        else:
            # KML's absolute heights are above the geoid, which we do not have.
            shape = SubElement(placemark, "LineString")
            home_height = points[0][2]
            places = [f"{x:.7f},{y:.7f},{z - home_height:.2f}" for x, y, z in points]
            SubElement(shape, "altitudeMode").text = "relativeToGround"
        SubElement(shape, "coordinates").text = " ".join(places)
    return bytes(tostring(root, "UTF-8", xml_declaration=True)).decode()
