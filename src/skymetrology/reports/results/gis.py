"""A result as GeoJSON files, for a geographic information system (GIS).

A GIS takes one kind of shape as a layer, so points and outlines are in separate files.
"""

from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.output import to_json
from skymetrology.numeric import Array
from skymetrology.plant.site import Site
from skymetrology.reports.outlines import joint_outline, members_of, mirror_outlines

# So many decimals of a degree are about a millimetre.
DEGREE_DECIMALS = 8
FIGURE_DECIMALS = 5
# The result's coordinates that name a module's groups, each with the property that it becomes.
_NAMING_COORDINATES = {"module_collector": "collector", "module_loop": "loop"}


def gis_files(result: xr.Dataset, site: Site) -> dict[str, str]:
    """Return the GeoJSON files by name: mirrors as points and as outlines, and any collectors.

    A feature's properties are all figures of which its object has a single value. They are null
    where that was not measured.
    """
    label = "heliostat" if "heliostat" in result.dims else "module"
    outlines = mirror_outlines(result)
    figures = _figures(result, label)
    for coordinate, column in _NAMING_COORDINATES.items():
        if coordinate in result:
            figures[column] = result[coordinate].values

    middles = _on_earth(outlines.mean(1), site)
    points = [{"type": "Point", "coordinates": middle} for middle in middles]
    files = {
        "field.geojson": _collection(points, figures),
        "field-outlines.geojson": _collection(_polygons(outlines, site), figures),
    }
    if "collector" in result.dims and "module_collector" in result:
        members = members_of(result["module_collector"].values.tolist())
        joint = np.array(
            [joint_outline(outlines[members[name]]) for name in result["collector"].values]
        )
        files["collectors.geojson"] = _collection(
            _polygons(joint, site), _figures(result, "collector")
        )
    return files


def _figures(result: xr.Dataset, label: str) -> dict[str, Array]:
    """Return the ids and all variables along the dimension ``label``, with units in the names."""
    figures = {"id": result[label].values}
    for name, data in result.data_vars.items():
        if data.dims != (label,):
            continue
        units = data.attrs.get("units", "")
        column = str(name) if units in ("", "1") else f"{name}_{units}"
        figures[column] = (
            data.values.round(FIGURE_DECIMALS) if data.dtype.kind == "f" else data.values
        )
    return figures


def _on_earth(east_north: Array, site: Site) -> Array:
    """Return the longitude and latitude (..., 2) of places (..., east and north) in the site."""
    flat = east_north.reshape(-1, 2)
    places = np.column_stack([flat, np.zeros(len(flat))])
    latitude, longitude, _ = site.to_geodetic(places).round(DEGREE_DECIMALS).T
    return np.column_stack([longitude, latitude]).reshape(east_north.shape)


def _polygons(outlines: Array, site: Site) -> list[dict[str, Any]]:
    """Return GeoJSON polygons for outlines (object, corner, east and north)."""
    closed = np.concatenate([outlines, outlines[:, :1]], axis=1)
    return [{"type": "Polygon", "coordinates": [ring]} for ring in _on_earth(closed, site)]


def _collection(geometries: list[dict[str, Any]], figures: dict[str, Array]) -> str:
    """Return the text of a GeoJSON file, in which each geometry has its row of the figures."""
    rows = zip(*(values.tolist() for values in figures.values()), strict=True)
    features = [
        {
            "type": "Feature",
            "geometry": geometry,
            "properties": dict(zip(figures, row, strict=True)),
        }
        for geometry, row in zip(geometries, rows, strict=True)
    ]
    return to_json({"type": "FeatureCollection", "features": features}, compact=True) + "\n"
