"""Reading GeoJSON, including the "crs" member of its first edition, which is still in use."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import shapely.geometry
from shapely.errors import ShapelyError

from skymetrology.errors import InputError
from skymetrology.files.drawings.features import Drawn, Feature
from skymetrology.files.text import read_text

# These members give a node's structure. Any other member is an attribute.
_STRUCTURE = ("type", "geometry", "properties", "crs", "bbox", "coordinates", "geometries")
# Walking through JSON that is not GeoJSON may raise any of these.
_MALFORMED = (
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    IndexError,
    OverflowError,
    RecursionError,
    ShapelyError,
)


def read_geojson(path: Path) -> Drawn:
    """Read the features of a GeoJSON file, and the one coordinate system that it may state."""
    try:
        content = json.loads(read_text(path))
        nodes = list(_feature_nodes(content))
        features = [_feature(number, node) for number, node in enumerate(nodes, 1)]
        geometries = [node.get("geometry") or {} for node in nodes]
        crs_members = [node.get("crs") for node in (content, *nodes, *geometries)]
        systems = {_system_name(crs["properties"]) for crs in crs_members if crs}
    except _MALFORMED as error:
        raise InputError(f"{path}: not readable as GeoJSON ({error!r}). Export it again.") from None
    if len(systems) > 1:
        raise InputError(
            f"{path}: it mixes {' and '.join(sorted(systems))}. Export it in one system."
        )
    return Drawn(features, systems.pop() if systems else None)


def _feature_nodes(node: Any) -> Iterator[Any]:
    """Yield each feature or bare geometry below a node, however its collections are nested."""
    if node["type"] == "FeatureCollection":
        for child in node["features"]:
            yield from _feature_nodes(child)
    else:
        yield node


def _feature(number: int, node: Any) -> Feature:
    """Return the feature of a node. Members beside its properties count as attributes too."""
    shape = node.get("geometry") if node["type"] == "Feature" else node
    attributes: dict[str, Any] = {}
    for part in (shape or {}, node):
        attributes |= {key: value for key, value in part.items() if key not in _STRUCTURE}
    attributes = attributes | (node.get("properties") or {})
    if not shape:
        return Feature(number, "feature without a geometry", None, attributes)
    if shape["type"] == "Circle":  # as DJI's programs write a point with a radius
        shape = shape | {"type": "Point"}
    geometry = shapely.geometry.shape(shape)
    return Feature(number, geometry.geom_type, geometry, attributes)


def _system_name(properties: Any) -> str:
    """Return the coordinate system that the properties of a "crs" member give by code or name."""
    if "code" in properties:
        return f"EPSG:{properties['code']}"
    return str(properties.get("name", properties))
