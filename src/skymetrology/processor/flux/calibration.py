"""Define what a flux calibration stores, for the result and for frames that are taken later.

A *group* is a set of heliostats whose light comes from about one direction. K is the flux per grey
value. A group's *level* is a factor on all its flux; see `levels`. A cell is read at a grid of
*samples*, each of which has one of the kinds in `artefacts.KINDS`.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, model_validator

from skymetrology.numeric import Array

# A table of numbers as JSON holds it, with None for NaN.
Map = list[list[float | None]]

# Rounding may leave an eigenvalue of a sound covariance this far below zero.
_EIGENVALUE_TOLERANCE = 1e-9


class Calibration(BaseModel, frozen=True):
    """The content of `calibration.json`: a panel's cells, their reflectances, and K.

    Maps are (row, tube), from the bottom left. None is not measured.
    """

    time: datetime  # of the first defocus frame
    evaluation: Literal["exact", "local"]  # "local" does without the lamps' strengths
    size_px: tuple[int, int]  # width and height of a frame
    corners_px: list[tuple[float, float]]  # x and y, clockwise from the panel's top left
    borders_m: list[list[float]]  # (row, tube + 1): x of the borders between the tubes
    artefacts: list[str]  # a string for each line of samples, with a digit for each sample's kind
    shading: dict[str, list[Map]]  # by group: (row, tube, sample across), over the cell's mean
    reflectance: dict[str, Map]  # by group, corrected for its level and for K's gradient
    flux: dict[str, Map]  # by group, W/m²; later frames take the groups' shares from it
    ambient: Map  # counts per second
    gaps_m: Map  # (row, gap)
    k: float  # W/m² per count per second, at a relative reflectance of 1
    k_uncertainty: float  # relative
    k_by_radiometer: dict[str, float]  # in the unit of k
    height_m: float | None = None  # of the panel
    # Relative, for the groups whose listed lamp strength was contradicted and replaced.
    level_uncertainty: dict[str, float] = {}
    levels: dict[str, float] = {}  # each group's flux over that which the night alone gave
    level_covariance: list[list[float]] | None = None  # (group, group), of the levels' logarithms
    k_slope: float = 0.0  # change of ln K from the panel's bottom to its top
    k_slope_uncertainty: float = 0.0
    k_pivot: float = 0.0  # where K equals k, in panel heights above the centre
    doubts: list[str] = []  # of the run that made it; they hold for every frame that it evaluates

    @model_validator(mode="after")
    def _require_consistent_shapes(self) -> Self:
        """Refuse a file whose maps or levels are not all of the same cells and groups."""
        rows, borders = np.array(self.borders_m).shape
        maps = np.array([self.ambient, *self.reflectance.values(), *self.flux.values()], float)
        groups = list(self.flux)
        same_groups = groups and groups == list(self.reflectance) == list(self.shading)
        if not same_groups or maps.shape[1:] != (rows, borders - 1):
            raise ValueError("its maps do not belong together")
        if self.level_covariance is not None:
            covariance = np.array(self.level_covariance)
            has_shape = covariance.shape == (len(groups), len(groups))
            if not (has_shape and np.linalg.eigvalsh(covariance).min() > -_EIGENVALUE_TOLERANCE):
                raise ValueError("its levels do not belong to its groups")
        return self

    def artefact_kinds(self) -> Array:
        """Return each sample's kind (row, sample up, tube, sample across), from `artefacts`."""
        characters = np.frombuffer("".join(self.artefacts).encode(), np.int8)
        kinds = characters - ord("0")
        rows = len(self.ambient)
        tubes = len(self.ambient[0])
        return np.asarray(kinds.reshape(rows, len(self.artefacts) // rows, tubes, -1))


def as_digits(kinds: Array) -> list[str]:
    """Return the samples' kinds (row, sample up, tube, sample across) as a calibration's lines."""
    lines = kinds.reshape(-1, kinds[0, 0].size).tolist()
    return ["".join(map(str, line)) for line in lines]


def as_lists(values: Array) -> list[Any]:
    """Return an array as nested lists for JSON: rounded, and with None where it is not finite."""
    rounded = values.astype(float).round(6)
    return list(np.where(np.isfinite(values), rounded, np.array(None)).tolist())


def stacked(by_group: Mapping[str, list[Any]]) -> Array:
    """Return a calibration's maps by group as one array (group, ...), with NaN for None."""
    return np.array(list(by_group.values()), float)
