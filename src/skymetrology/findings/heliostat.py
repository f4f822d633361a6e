"""The findings of the heliostat method.

A drone's LEDs are reflected in the mirrors, and each such reflex gives a normal. Canting is the
tilt of a facet against its heliostat.
"""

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
    """Where the reflexes are predicted to lie on one heliostat."""

    id: str
    reflexes_m: list[list[float]]  # (reflex, xy), in the heliostat's frame


class GroupEntry(Findings):
    """A planned group of heliostats, whose axes meet at the point where the drone flies."""

    name: str
    heliostats: int
    photos: int
    tie_photos: int  # of those, the ones that are taken from afar for the outlines only
    meeting_point_m: list[float]  # east, north and up in the site frame
    distance_m: float  # from there to the mirrors, on average
    glint_angle_deg: int  # by which the reflected sun misses the camera; 180 without sun
    reflex_width_px: float
    reflex_error_mm: float  # of one reflex's place on the mirror
    one_reflex_worst_case_mrad: float  # the error of a normal from one reflex, per axis
    camera_error_mm: float  # of the cameras' mean place against a mirror
    allowed_camera_error_mm: float  # the most at which the campaign's target is met
    example: Reflexes | None  # of its worst-covered heliostat


class HeliostatPlan(Findings):
    """The summary of a heliostat plan. Its uncertainty is that of the median heliostat."""

    heliostats: int
    coverage: dict[str, int]  # heliostats, by grade
    normal_uncertainty_mrad: float
    groups: list[GroupEntry]


class HeliostatResult(FlightResult):
    """The summary of a heliostat measurement, with the tolerances that it was judged by."""

    heliostats: int
    tracking_offset_rms_mrad: Number
    normal_uncertainty_rms_mrad: Number
    canting_rms_mrad: Number
    tracking_tolerance_mrad: float
    canting_tolerance_mrad: float
    origin_uncertainty_m: float  # of the layout's place against GNSS
    outline_residual_px: Number  # between the facets' edges in the photos and the fitted ones
    night_photos: int


def shape_variables(
    commanded: Field, actual: Field, facet_slopes: Array, maps: Array, grid: Grid
) -> dict[str, xr.Variable]:
    """Return the heliostats' normals, offsets, canting, slope maps and focal lengths.

    A result and a simulation's truth share these variables. ``commanded`` holds the heliostats as
    they were told to stand, and ``actual`` as they stand. ``facet_slopes`` (heliostat, facet, xy)
    and ``maps`` (heliostat, y, x, xy) are slope errors in radians, in the frames of ``actual``, and
    NaN where unknown. Their mean counts as a turn of the whole heliostat.
    """
    mean_slopes = finite_mean(facet_slopes, axis=1)  # all facets have the same area
    facet_normals = normal_from_slopes(actual.mirror.tilts + mean_slopes[:, None])
    normal = rotated(actual.object_to_site, unit(facet_normals.mean(1)))
    turns = np.subtract(azimuth_elevation(normal), azimuth_elevation(commanded.normals))
    azimuth, elevation = 1e3 * wrap(turns)
    maps = maps - mean_slopes[:, None, None]
    focal_length = [
        best_focal_length(actual.mirror_of(index), grid, slopes)
        for index, slopes in enumerate(maps)
    ]
    slope_x, slope_y = np.moveaxis(1e3 * maps, -1, 0).astype(np.float32)
    canting = 1e3 * (mean_slopes[:, None] - facet_slopes)  # a normal leans against its slope
    return {
        "normal": variable("heliostat enu", normal, "1", "area-weighted mean normal"),
        "azimuth_offset": variable("heliostat", azimuth, "mrad", "true minus commanded azimuth"),
        "elevation_offset": variable(
            "heliostat", elevation, "mrad", "true minus commanded elevation"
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
    """Return the coordinates that go with `shape_variables`."""
    return {
        "heliostat": list(field.ids),
        "enu": ["east", "north", "up"],
        "facet": np.arange(_most_facets(field)),
        "xy": ["x", "y"],
        **grid_coordinates(grid),
    }


def map_bounds(field: Field) -> Array:
    """Return the low and the high corner (2, xy) of a rectangle that holds every design's mirror.

    The maps of all designs share its cells. It is in metres in a heliostat's frame.
    """
    designs = field.makes.flat if field.makes else [field.mirror]
    bounds = np.array([mirror.bounds for mirror in designs])
    return np.array([bounds[:, 0].min(0), bounds[:, 1].max(0)])


def with_most_facets(variables: Mapping[str, xr.Variable], part: Field) -> dict[str, xr.Variable]:
    """Return one design's variables, padded to the most facets that any design of the field has.

    Then those of all designs can be joined. The blanks are NaN, or 0 where the type has no NaN.
    """
    missing = _most_facets(part) - len(part.mirror)
    padded = dict(variables)
    for name, values in variables.items():
        if "facet" in values.dims:
            blank = np.nan if values.dtype.kind == "f" else 0
            padded[name] = values.pad({"facet": (0, missing)}, constant_values=blank)
    return padded


def _most_facets(field: Field) -> int:
    return max(map(len, field.makes.flat)) if field.makes else len(field.mirror)
