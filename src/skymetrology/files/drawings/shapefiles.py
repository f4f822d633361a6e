"""Reading ESRI shapefiles, each of which is a .shp file of shapes and its companion files.

The .shx is an index of the shapes, and the .dbf holds their attributes. The .prj names the
coordinate system, and the .cpg names the encoding of the .dbf.
"""

import codecs
import io
import re
import struct
import warnings
from pathlib import Path
from typing import Any

import shapefile
import shapely.geometry
from shapely.errors import ShapelyError

from skymetrology.errors import InputError
from skymetrology.files.drawings.features import Drawn, Feature
from skymetrology.files.text import read_text, read_whole

COMPANION_SUFFIXES = (".shx", ".dbf", ".prj", ".cpg")
_MAGIC_NUMBER = b"\0\0\x27\x0a"
# Reading a damaged file may raise any of these.
_DAMAGED = (
    shapefile.ShapefileException,
    struct.error,
    ShapelyError,
    ValueError,
    LookupError,
    TypeError,
    OverflowError,
)


def companions(path: Path) -> dict[str, Path]:
    """Return the files that belong to a shapefile, by their suffix. Other files have none."""
    if path.suffix.lower() != ".shp":
        return {}
    spellings = [
        path.with_suffix(cased)
        for suffix in COMPANION_SUFFIXES
        for cased in (suffix.upper(), suffix)
    ]
    return {file.suffix.lower(): file for file in spellings if file.is_file()}


def read_shapefile(path: Path) -> Drawn:
    """Return a shapefile's features. Its attributes need a .dbf, and its system a .prj."""
    beside = companions(path)
    data = read_whole(path)
    # These bytes of the header give the file's length, in words of 16 bits.
    stated_size = 2 * int.from_bytes(data[24:28], "big")
    if not data.startswith(_MAGIC_NUMBER) or len(data) < stated_size:
        raise InputError(
            f"{path}: not a shapefile, or one that was cut off. Export or copy it again."
        )
    streams = {
        suffix[1:]: io.BytesIO(read_whole(beside[suffix]))
        for suffix in (".shx", ".dbf")
        if suffix in beside
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            reader = shapefile.Reader(shp=io.BytesIO(data), encoding=_encoding(beside), **streams)
            features = _features(reader, has_records=".dbf" in beside)
    except UnicodeDecodeError:
        raise InputError(
            f"{path}: the encoding of its .dbf is not known. Export it again as UTF-8."
        ) from None
    except _DAMAGED as error:
        raise InputError(f"{path}: not a readable shapefile ({error}). Export it again.") from None
    system = read_text(beside[".prj"]).strip() if ".prj" in beside else None
    return Drawn(features, system)


def _features(reader: Any, has_records: bool) -> list[Feature]:
    """Pair each shape with its record of attributes, and leave out those that were deleted."""
    shapes = list(reader.iterShapes())
    records = _records(reader) if has_records else [{}] * len(shapes)
    if len(records) != len(shapes):
        raise ValueError(f"its .dbf has {len(records)} records for {len(shapes)} shapes")
    features: list[Feature] = []
    for shape, record in zip(shapes, records, strict=True):
        if record is not None:
            features.append(_feature(len(features) + 1, shape, record))
    return features


def _encoding(beside: dict[str, Path]) -> str:
    """Return the encoding that the .cpg names, such as UTF-8 or 1252, or else the likeliest."""
    if ".cpg" in beside:
        stated = read_text(beside[".cpg"]).strip()
        # ESRI writes Windows-1252 as "1252" or "ANSI 1252", and ISO 8859-1 as "88591".
        code_page = re.fullmatch(r"(?:ANSI )?(\d{3,4})", stated)
        name = f"cp{code_page[1]}" if code_page else stated.replace("88591", "8859-1")
        return codecs.lookup(name).name
    table = read_whole(beside[".dbf"]) if ".dbf" in beside else b""
    # The header of a .dbf is binary, so only the records after it are tried as UTF-8.
    header_size = int.from_bytes(table[8:10], "little")
    is_utf_8 = "\ufffd" not in table[header_size:].decode(errors="replace")
    return "utf-8" if is_utf_8 else "cp1252"


def _records(reader: Any) -> list[dict[str, Any] | None]:
    """Return each shape's attributes, or None for one that was deleted but is still in the file."""
    records = (reader.record(number) for number in range(reader.numRecords))
    return [None if record is None else record.as_dict() for record in records]


def _feature(number: int, shape: Any, attributes: dict[str, Any]) -> Feature:
    """Return the feature of one shape. Empty shapes and 3D surfaces get no geometry."""
    if shape.shapeType in (shapefile.NULL, shapefile.MULTIPATCH):
        return Feature(number, f"{shape.shapeTypeName} shape", None, attributes)
    geometry = shapely.geometry.shape(shape.__geo_interface__)
    if shape.shapeType == shapefile.POLYLINEZ:  # the library keeps the heights apart
        corners = [
            (*point[:2], height) for point, height in zip(shape.points, shape.z, strict=True)
        ]
        geometry = shapely.set_coordinates(shapely.force_3d(geometry), corners)
    return Feature(number, geometry.geom_type, geometry, attributes)
