"""What a flux calibration keeps, for the result and for later frames."""

from datetime import datetime
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, model_validator

from skymetrology.numeric import Array

Map = list[list[float | None]]


class Calibration(BaseModel, frozen=True):
    """Maps are (row, tube), from the bottom left. Null is not measured."""

    time: datetime
    evaluation: Literal["exact", "local"]
    size_px: tuple[int, int]
    corners_px: list[tuple[float, float]]
    borders_m: list[list[float]]
    artefacts: list[str]  # a digit for each sample; a string for each line of samples
    shading: dict[str, list[Map]]  # by group: (row, tube, sample across), over the cell's mean
    reflectance: dict[str, Map]  # by group, with its level and K's gradient taken in
    flux: dict[str, Map]  # by group, W/m²; its shares serve later frames
    ambient: Map  # counts per second
    gaps_m: Map
    k: float  # W/m² per corrected count per second
    k_uncertainty: float  # relative
    k_by_radiometer: dict[str, float]
    height_m: float | None = None  # of the panel
    level_uncertainty: dict[
        str, float
    ] = {}  # relative, of the groups whose lamp's strength was replaced
    levels: dict[str, float] = {}  # each group's flux over that which the night alone gave
    level_covariance: list[list[float]] | None = None  # (group, group), of the levels' logarithms
    k_slope: float = 0.0  # see `gradient.Gradient`
    k_slope_uncertainty: float = 0.0
    k_pivot: float = 0.0
    doubts: list[str] = []  # of the run that made it; they hold for every frame that it evaluates

    @model_validator(mode="after")
    def _one_grid(self) -> Self:
        rows, borders = np.array(self.borders_m).shape
        maps = np.array([self.ambient, *self.reflectance.values(), *self.flux.values()], float)
        same_groups = self.flux and list(self.flux) == list(self.reflectance) == list(self.shading)
        if not same_groups or maps.shape[1:] != (rows, borders - 1):
            raise ValueError("its maps do not belong together")
        if self.level_covariance is not None:
            covariance = np.array(self.level_covariance)
            if (
                covariance.shape != (len(self.flux),) * 2
                or not np.linalg.eigvalsh(covariance).min() > -1e-9
            ):
                raise ValueError("its levels do not belong to its groups")
        return self

    def artefact_kinds(self) -> Array:
        """(row, sample up, tube, sample across)."""
        digits, rows = (
            np.frombuffer("".join(self.artefacts).encode(), np.int8) - ord("0"),
            len(self.ambient),
        )
        return np.asarray(
            digits.reshape(rows, len(self.artefacts) // rows, len(self.ambient[0]), -1)
        )


def stored(values: Array) -> list[Any]:
    return list(
        np.where(np.isfinite(values), values.astype(float).round(6), np.array(None)).tolist()
    )
