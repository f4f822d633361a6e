"""The findings of the heliostat method."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.files.results import grid_coordinates, variable
from skymetrology.findings.base import Findings, Number
from skymetrology.findings.result import FlightResult
from skymetrology.numeric import Array, finite_mean, unit
from skymetrology.plant.frames import azimuth_elevation, normal_from_slopes, rotated, wrap
from skymetrology.plant.heliostat import best_focal_length
from skymetrology.plant.mirror import Field, Grid


class Reflexes(Findings):
    id: str
    reflexes_m: list[list[float]]


class GroupEntry(Findings):
    name: str
    heliostats: int
    photos: int
    tie_photos: int
    meeting_point_m: list[float]
    distance_m: float
    glint_angle_deg: int
    reflex_width_px: float
    reflex_error_mm: float
    one_reflex_worst_case_mrad: float
    camera_error_mm: float
    allowed_camera_error_mm: float
    example: Reflexes | None  # of its worst-covered heliostat


class HeliostatPlan(Findings):
    heliostats: int
    coverage: dict[str, int]  # heliostats, by grade
    normal_uncertainty_mrad: float
    groups: list[GroupEntry]


class HeliostatResult(FlightResult):
    heliostats: int
    tracking_offset_rms_mrad: Number
    normal_uncertainty_rms_mrad: Number
    canting_rms_mrad: Number
    tracking_tolerance_mrad: float
    canting_tolerance_mrad: float
    origin_uncertainty_m: float
    outline_residual_px: Number
    night_photos: int


def shape_variables(
    commanded: Field, actual: Field, facet_slopes: Array, maps: Array, grid: Grid
) -> dict[str, xr.Variable]:
    """The variables that a result and a truth share.

    ``facet_slopes`` (heliostat, facet, xy) and ``maps`` (heliostat, y, x, xy) are slope errors in radians, in the
    frames of ``actual``, and NaN where unknown.
    """
    mirror = actual.mirror
    mean = finite_mean(facet_slopes, axis=1)  # all facets have the same area
    normal = rotated(
        actual.object_to_site, unit(normal_from_slopes(mirror.tilts + mean[:, None]).mean(1))
    )
    azimuth, elevation = wrap(
        np.subtract(azimuth_elevation(normal), azimuth_elevation(commanded.normals))
    )
    maps = maps - mean[:, None, None]
    focal_length = [
        best_focal_length(actual.own_mirror(index), grid, one) for index, one in enumerate(maps)
    ]
    slope_x, slope_y = np.moveaxis(1e3 * maps, -1, 0).astype(np.float32)
    canting = 1e3 * (mean[:, None] - facet_slopes)
    return {
        "normal": variable("heliostat enu", normal, "1", "area-weighted mean normal"),
        "azimuth_offset": variable(
            "heliostat", 1e3 * azimuth, "mrad", "true minus commanded azimuth"
        ),
        "elevation_offset": variable(
            "heliostat", 1e3 * elevation, "mrad", "true minus commanded elevation"
        ),
        "canting": variable(
            "heliostat facet xy", canting, "mrad", "facet normal minus design, less the mean"
        ),
        "slope_x": variable("heliostat y x", slope_x, "mrad", "dz/dx minus design, less the mean"),
        "slope_y": variable("heliostat y x", slope_y, "mrad", "dz/dy minus design, less the mean"),
        "focal_length": variable(
            "heliostat", focal_length, "m", "focal length of the best-fit paraboloid"
        ),
    }


def shape_coordinates(field: Field, grid: Grid) -> dict[str, Any]:
    return {
        "heliostat": list(field.ids),
        "enu": ["east", "north", "up"],
        "facet": np.arange(_most_facets(field)),
        "xy": ["x", "y"],
        **grid_coordinates(grid),
    }


def map_bounds(field: Field) -> Array:
    """Of the cells that the maps of all designs share."""
    bounds = np.array(
        [mirror.bounds for mirror in (field.makes.flat if field.makes else [field.mirror])]
    )
    return np.array([bounds[:, 0].min(0), bounds[:, 1].max(0)])


def with_most_facets(variables: Mapping[str, xr.Variable], part: Field) -> dict[str, xr.Variable]:
    """A design's variables, with blanks for the facets that other designs of its field have beyond its own."""
    more = (0, _most_facets(part) - len(part.mirror))
    return {
        name: (
            one.pad({"facet": more}, constant_values=np.nan if one.dtype.kind == "f" else 0)
            if "facet" in one.dims
            else one
        )
        for name, one in variables.items()
    }


def _most_facets(field: Field) -> int:
    return max(map(len, field.makes.flat)) if field.makes else len(field.mirror)
