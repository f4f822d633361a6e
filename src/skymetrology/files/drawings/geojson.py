"""GeoJSON, also with the coordinate system of its first edition, which GIS programs still write."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import shapely.geometry
from shapely.errors import ShapelyError

from skymetrology.errors import InputError
from skymetrology.files.drawings.features import Drawn, Feature
from skymetrology.files.text import read_text

_STRUCTURE = ("type", "geometry", "properties", "crs", "bbox", "coordinates", "geometries")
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
    """Return a file's features. Members beside the properties count as attributes too."""
    try:
        content = json.loads(read_text(path))
        nodes = list(_feature_nodes(content))
        features = [_feature(number, node) for number, node in enumerate(nodes, 1)]
        stated = [
            node.get("crs")
            for node in (content, *nodes, *(one.get("geometry") or {} for one in nodes))
        ]
        systems = {_system(crs["properties"]) for crs in stated if crs}
    except _MALFORMED as error:
        raise InputError(f"{path}: not readable as GeoJSON ({error!r}). Export it again.") from None
    if len(systems) > 1:
        raise InputError(
            f"{path}: it mixes {' and '.join(sorted(systems))}. Export it in one system."
        )
    return Drawn(features, systems.pop() if systems else None)


def _feature_nodes(node: Any) -> Iterator[Any]:
    if node["type"] == "FeatureCollection":
        for child in node["features"]:
            yield from _feature_nodes(child)
    else:
        yield node


def _feature(number: int, node: Any) -> Feature:
    drawn = node.get("geometry") if node["type"] == "Feature" else node
    beside = {
        key: value
        for part in (drawn or {}, node)
        for key, value in part.items()
        if key not in _STRUCTURE
    }
    attributes = beside | (node.get("properties") or {})
    if not drawn:
        return Feature(number, "feature without a geometry", None, attributes)
    if drawn["type"] == "Circle":  # as DJI's programs write a point with a radius
        drawn = drawn | {"type": "Point"}
    geometry = shapely.geometry.shape(drawn)
    return Feature(number, geometry.geom_type, geometry, attributes)


def _system(properties: Any) -> str:
    return (
        f"EPSG:{properties['code']}"
        if "code" in properties
        else str(properties.get("name", properties))
    )
