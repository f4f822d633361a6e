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

# A target's corners may lie off their plane by this share of its diagonal.
FLAT_ENOUGH = 0.02
# Opposite sides may differ by this share of the diagonal. Corners out of order differ by far more.
PARALLEL_ENOUGH = 0.2


class TargetSection(Section):
    """A flat white target onto which single heliostats send their beams.

    List its corners in this order, as the field sees them: upper left, upper right, lower left,
    lower right.
    """

    name: Id
    """The target's name, as the table of frames gives it."""
    corners_m: tuple[SitePoint, SitePoint, SitePoint, SitePoint]
    """The four corners in the site frame, each as east, north and up."""
    reference: CampaignPath | None = None
    """The photo in which you read off `corners_px`. `process` needs it."""
    corners_px: tuple[Pixel, Pixel, Pixel, Pixel] | None = None
    """The four corners in the reference photo, each as a pixel's column and row."""

    @model_validator(mode="after")
    def _check_corners(self) -> Self:
        corners = np.array(self.corners_m)
        upper_left, upper_right, lower_left, lower_right = corners
        diagonal = np.linalg.norm(lower_right - upper_left)
        side_mismatch = np.linalg.norm((lower_right - lower_left) - (upper_right - upper_left))
        is_upright = upper_left[2] + upper_right[2] > lower_left[2] + lower_right[2]
        if not (is_upright and side_mismatch < PARALLEL_ENOUGH * diagonal):
            raise ValueError(
                "corners_m must go upper left, upper right, lower left, lower right. Reorder them"
            )
        off_plane = (corners - corners.mean(axis=0)) @ self.build().normal
        if np.abs(off_plane).max() > FLAT_ENOUGH * diagonal:
            raise ValueError("corners_m do not lie in a plane. Check them")
        if self.corners_px:
            # The indices walk round the outline and repeat its first side. Each side must turn
            # clockwise from the one before. Since rows count downward, that makes their cross
            # product positive.
            outline = np.array(self.corners_px)[[0, 1, 3, 2, 0, 1]]
            dx, dy = np.diff(outline, axis=0).T
            turns_clockwise = dx[:-1] * dy[1:] > dy[:-1] * dx[1:]
            if not turns_clockwise.all():
                raise ValueError(
                    "corners_px must go upper left, upper right, lower left, lower right. "
                    "Reorder them"
                )
        return self

    def build(self) -> Target:
        """Return the target's geometry."""
        return Target(np.array(self.corners_m))


class BeamSection(Section):
    """A fixed camera photographs the beam of one heliostat at a time on a white target."""

    frames: CampaignPath | None = None
    """The [table of frames](beam.md#preparing-and-measuring), which lists each photo and the target
    that it shows."""
    targets: Annotated[tuple[TargetSection, ...], Field(min_length=1)]
    response: Literal["auto", "srgb", "linear"] = "auto"
    """How the photos' grey values depend on the light: by the usual sRGB curve, or in proportion.
    With "auto", photos of 8 bits count as sRGB, and those with more bits as linear."""
    target_uncertainty_m: PlaceUncertainty = 0.02
    """The uncertainty of a target's place relative to the layout, along each axis. Include the
    error with which you read off its corners in the reference photo."""
    time_uncertainty_s: Annotated[float, Field(ge=0, le=3600)] = 1.0
    """The uncertainty of the photos' times. One second changes a heliostat's measured normal by
    0.04 mrad."""
    start: datetime | None = None
    """The time at which the run sheet starts. The run sheet is the timetable that `plan` writes."""
    measure: tuple[Id, ...] = ()
    """The heliostats to put on the run sheet, as ids or as patterns in which `*` stands for any
    text and `?` for one character. By default it lists all."""
    minutes_each: Annotated[float, Field(ge=0.01, le=1440)] = 1.0
    """The time that it takes to bring one heliostat onto the target, and off it again."""
    ambient_w_m2: Annotated[float, Field(ge=0.01, le=2000)] = 300.0
    """The daylight on the target in a simulation, where the direct sunlight (DNI) is 900 W/m². Only
    `simulate` uses it."""

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if len({target.name for target in self.targets}) < len(self.targets):
            raise ValueError("two [[beam.targets]] have the same name. Change one")
        return self
