"""Drawings in each format, written from places in the site frame."""

import json
import zipfile

import numpy as np
import pymap3d
import shapefile
from pyproj import CRS, Transformer

ORIGIN = (37.0946, -2.3566, 546.0)


def degrees(corners):
    """Return longitude and latitude for each east and north. A third coordinate stays as it is."""
    corners = np.array(corners, float)
    latitude, longitude, _ = pymap3d.enu2geodetic(corners[:, 0], corners[:, 1], 0.0, *ORIGIN)
    return np.column_stack([longitude, latitude, corners[:, 2:]]).tolist()


def kml_coordinates(corners):
    text = " ".join(",".join(map(str, corner)) for corner in degrees(corners))
    return f"<coordinates>{text}</coordinates>"


def placemark(name, corners, kind="LineString", settings="", data=""):
    shape = kml_coordinates(corners)
    if kind == "Polygon":
        shape = f"<outerBoundaryIs><LinearRing>{shape}</LinearRing></outerBoundaryIs>"
    return f"<Placemark><name>{name}</name>{data}<{kind}>{settings}{shape}</{kind}></Placemark>"


def write_kml(path, body):
    text = (
        '<?xml version="1.0"?>\n<kml'
        f' xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'
    )
    if path.suffix == ".kmz":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("doc.kml", text)
    else:
        path.write_text(text, encoding="utf-8")
    return path


def feature(kind, corners, **properties):
    in_degrees = degrees(corners)
    coordinates = {"Point": in_degrees[0], "LineString": in_degrees, "Polygon": [in_degrees]}[kind]
    return {
        "type": "Feature",
        "geometry": {"type": kind, "coordinates": coordinates},
        "properties": properties,
    }


def write_geojson(path, features):
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def write_shapefile(path, shapes, kind=shapefile.POLYLINE, crs="EPSG:25830"):
    """Write each name's corners in a map projection, with a .prj as ESRI's programs write it."""
    to_map = Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    with shapefile.Writer(path, kind) as writer:
        writer.field("SCA_ID", "C")
        for name, corners in shapes.items():
            add = {
                shapefile.POLYLINE: writer.line,
                shapefile.POLYLINEZ: writer.linez,
                shapefile.POLYGON: writer.poly,
            }
            add[kind]([[to_map.transform(*corner) for corner in degrees(corners)]])
            writer.record(name)
    path.with_suffix(".prj").write_text(CRS(crs).to_wkt("WKT1_ESRI"))
    return path
