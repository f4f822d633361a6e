"""The sections of the beam method."""

from datetime import datetime
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from skymetrology.files.sections.base import (
    CampaignPath,
    Id,
    Pixel,
    PlaceUncertainty,
    Section,
    SitePoint,
)
from skymetrology.plant.target import Target

FLAT_ENOUGH = 0.02  # of its diagonal, by which a target's corners may lie off a rectangle


class TargetSection(Section):
    """A flat white target. Its corners go upper left, upper right, lower left, lower right, as the field sees them."""

    name: Id
    """As the frames' table calls it."""
    corners_m: tuple[SitePoint, SitePoint, SitePoint, SitePoint]
    """East, north and up."""
    reference: CampaignPath | None = None
    """A frame in which the corners are given. Needed for `process`."""
    corners_px: tuple[Pixel, Pixel, Pixel, Pixel] | None = None
    """Column and row, in that frame only."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        corners = np.array(self.corners_m)
        diagonal, twist = (
            np.linalg.norm(corners[3] - corners[0]),
            corners[0] + corners[3] - corners[1] - corners[2],
        )
        is_upright = corners[:2, 2].sum() > corners[2:, 2].sum()
        if not (is_upright and np.linalg.norm(twist) < 10 * FLAT_ENOUGH * diagonal):
            raise ValueError(
                "corners_m must go upper left, upper right, lower left, lower right. Reorder them"
            )
        if np.abs((corners - corners.mean(0)) @ self.build().normal).max() > FLAT_ENOUGH * diagonal:
            raise ValueError("corners_m do not lie in a plane. Check them")
        if self.corners_px:
            x, y = np.diff(np.array(self.corners_px)[[0, 1, 3, 2, 0, 1]], axis=0).T
            if not (x[:-1] * y[1:] > y[:-1] * x[1:]).all():
                raise ValueError(
                    "corners_px must go upper left, upper right, lower left, lower right. Reorder"
                    " them"
                )
        return self

    def build(self) -> Target:
        return Target(np.array(self.corners_m))


class BeamSection(Section):
    """Photos of single heliostats' beams on a white target."""

    frames: CampaignPath | None = None
    """The [table of frames](beam.md#preparing-and-measuring)."""
    targets: Annotated[tuple[TargetSection, ...], Field(min_length=1)]
    response: Literal["auto", "srgb", "linear"] = "auto"
    """The frames' tone curve. With "auto", sRGB for 8 bits and linear for more."""
    target_uncertainty_m: PlaceUncertainty = 0.02
    """Of a target's place against the layout, per axis, with the error of its corners in the reference frame."""
    time_uncertainty_s: Annotated[float, Field(ge=0, le=3600)] = 1.0
    """Of the frames' times. A second turns a normal by 0.04 mrad."""
    start: datetime | None = None
    """Of the run sheet that `plan` writes."""
    measure: tuple[Id, ...] = ()
    """The heliostats in it: ids, or patterns with * and ?. All by default."""
    minutes_each: Annotated[float, Field(ge=0.01, le=1440)] = 1.0
    """For bringing one heliostat onto the target, and off it again."""
    ambient_w_m2: Annotated[float, Field(ge=0.01, le=2000)] = 300.0
    """Only for `simulate`: the daylight on the target, beside a beam of 900 W/m² of DNI."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({target.name for target in self.targets}) < len(self.targets):
            raise ValueError("two [[beam.targets]] have the same name. Change one")
        return self
