"""KML and KMZ, as Google Earth and GIS programs write them."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import fastkml
import shapely.geometry
from defusedxml import DefusedXmlException, ElementTree
from fastkml.exceptions import FastKMLError
from shapely.errors import ShapelyError

from skymetrology.errors import InputError
from skymetrology.files.drawings.features import Altitude, Drawn, Feature
from skymetrology.files.text import MOST_TEXT_BYTES, read_text, read_whole

_GEOMETRIES: dict[str, Any] = {
    "Point": fastkml.Point,
    "LineString": fastkml.LineString,
    "LinearRing": fastkml.LinearRing,
    "Polygon": fastkml.Polygon,
}
_UNREAD_GEOMETRIES = ("Model", "Track", "MultiTrack")
_OTHER_FEATURES = ("NetworkLink", "GroundOverlay", "PhotoOverlay")
_ALTITUDES: dict[str, Altitude] = {"absolute": "sea level", "relativeToGround": "ground"}
_ROOT = re.compile(rb"<(?:\w+:)?kml\b")
# The namespace prefix of an element or an attribute: gx in <gx:Track, or xsi in xsi:type=.
_PREFIX_IN_USE = re.compile(rb"<([A-Za-z]\w{0,20}):\w|\s([A-Za-z]\w{0,20}):\w{1,40}=")
_BUILT_IN_PREFIXES = {b"xml", b"xmlns"}


def read_kml(path: Path) -> Drawn:
    """Return a file's placemarks, and its links and overlays as features without a geometry."""
    data = _unpacked(path) if zipfile.is_zipfile(path) else read_whole(path)
    try:
        root = _parsed(path, data)
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]  # each edition has its own namespace
        found = enumerate(_feature_elements([root], ()), 1)
        features = [
            _feature(path, number, element, folders) for number, (element, folders) in found
        ]
    except DefusedXmlException:
        raise InputError(
            f"{path}: it declares XML entities, which are not read. Export it again."
        ) from None
    except (ParseError, ValueError, LookupError, RecursionError) as error:
        raise InputError(f"{path}: not readable as KML ({error}). Export it again.") from None
    return Drawn(features, "EPSG:4326")


def _unpacked(path: Path) -> bytes:
    """Return the one KML file of a KMZ archive."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(read_whole(path)))
        members = [member for member in archive.infolist() if _is_visible_kml(member.filename)]
        if len(members) != 1:
            raise InputError(
                f"{path}: it holds {len(members)} KML files, not one. Open it in Google Earth, and "
                "save the folder that you need."
            )
        if members[0].file_size > MOST_TEXT_BYTES:
            raise InputError(
                f"{path}: it unpacks to more than the limit of {MOST_TEXT_BYTES / 1e6:g} MB."
            )
        return archive.read(members[0])
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"{path}: not a readable KMZ archive ({error}). Save it again.") from None


def _is_visible_kml(name: str) -> bool:
    """Return whether an archive's member is a KML file, and not a hidden one as macOS adds."""
    return name.lower().endswith(".kml") and not Path(name).name.startswith(".")


def _parsed(path: Path, data: bytes) -> Element:
    """Parse a file's XML, and return its root element."""
    try:
        root: Element = ElementTree.fromstring(_with_prefixes_declared(data))
    except ParseError:
        if zipfile.is_zipfile(path):
            raise
        # An editor may have saved it in another encoding than its first line states.
        text = re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path))
        root = ElementTree.fromstring(_with_prefixes_declared(text.encode()))
    return root


def _with_prefixes_declared(data: bytes) -> bytes:
    """Declare the namespace prefixes that a file uses undeclared, as ArcGIS does with xsi."""
    root = _ROOT.search(data)
    if not root:
        return data
    opening_tag = data[root.start() : data.find(b">", root.end())]
    in_use = {element or attribute for element, attribute in _PREFIX_IN_USE.findall(data)}
    declared = set(re.findall(rb"xmlns:(\w+)", opening_tag))
    undeclared = sorted(in_use - declared - _BUILT_IN_PREFIXES)
    declarations = b"".join(b' xmlns:%s="urn:%s"' % (prefix, prefix) for prefix in undeclared)
    return data[: root.end()] + declarations + data[root.end() :]


def _feature_elements(
    elements: list[Element], folders: tuple[str, ...]
) -> Iterator[tuple[Element, tuple[str, ...]]]:
    """Yield each feature among or below these elements, with the names of its folders."""
    for element in elements:
        if element.tag in ("Placemark", *_OTHER_FEATURES):
            yield element, folders
        elif element.tag == "Folder":
            name = element.findtext("name", "").strip()
            yield from _feature_elements(list(element), (*folders, name))
        else:
            yield from _feature_elements(list(element), folders)


def _feature(path: Path, number: int, element: Element, folders: tuple[str, ...]) -> Feature:
    """Return the feature of a placemark, a link or an overlay, with its name and extended data."""
    attributes = {"name": element.findtext("name", "").strip()}
    if element.tag in _OTHER_FEATURES:
        return Feature(number, element.tag, None, attributes, folders)
    for data in element.iter("Data"):
        attributes[data.get("name", "")] = data.findtext("value", "").strip()
    for data in element.iter("SimpleData"):
        attributes[data.get("name", "")] = (data.text or "").strip()

    shapes = list(_geometry_elements(element))
    kinds = [shape.tag for shape in shapes]
    if not shapes:
        return Feature(number, "placemark without a geometry", None, attributes, folders)
    unread_kinds = [kind for kind in kinds if kind in _UNREAD_GEOMETRIES]
    if unread_kinds:
        return Feature(number, unread_kinds[0], None, attributes, folders)
    try:
        parts = [_geometry(shape) for shape in shapes]
    except (FastKMLError, ShapelyError, ValueError, TypeError, AttributeError):
        label = Feature(number, kinds[0], None, attributes).label
        raise InputError(
            f"{path}: the coordinates of {label} do not make a {kinds[0]}. They must be "
            "longitude,latitude with decimal points, and a space between the corners. Draw or "
            "export it again."
        ) from None
    geometry = parts[0] if len(parts) == 1 else shapely.GeometryCollection(parts)
    altitude = _ALTITUDES.get(element.findtext(".//altitudeMode", "").strip(), "clamped")
    return Feature(number, kinds[0], geometry, attributes, folders=folders, altitude=altitude)


def _geometry_elements(parent: Element) -> Iterator[Element]:
    """Yield the shapes of a placemark, including those within a MultiGeometry."""
    for element in parent:
        if element.tag == "MultiGeometry":
            yield from _geometry_elements(element)
        elif element.tag in (*_GEOMETRIES, *_UNREAD_GEOMETRIES):
            yield element


def _geometry(element: Element) -> shapely.Geometry:
    """Convert a shape's element to a geometry, or raise an error if its coordinates make none.

    Its display settings are dropped before it is parsed, since some programs get them wrong.
    """
    bare = Element(element.tag)
    bare.extend(child for child in element if child.tag in ("coordinates", "outerBoundaryIs"))
    # Google Earth puts all holes into one boundary, though the standard has one for each.
    for hole in element.iterfind("innerBoundaryIs/LinearRing"):
        boundary = Element("innerBoundaryIs")
        boundary.append(hole)
        bare.append(boundary)
    parsed = _GEOMETRIES[element.tag].class_from_element(
        ns="", name_spaces={"kml": ""}, element=bare, strict=True
    )
    geometry = shapely.geometry.shape(parsed.geometry)
    # No hole may vanish without an error: in a fence, it is a no-fly zone.
    if len(getattr(geometry, "interiors", ())) != len(bare.findall("innerBoundaryIs")):
        raise ValueError("a hole was lost")
    return geometry
