"""The sections of the heliostat method."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from skymetrology.files.sections.base import (
    AngleError,
    AngleTolerance,
    CampaignPath,
    Count,
    Distance,
    FocalLength,
    Id,
    Offset,
    PlaceUncertainty,
    Section,
    SitePoint,
    Spacing,
    check_mirror,
)

SpiralAngle = Annotated[float, Field(ge=-360_000, le=360_000)]  # a thousand turns

# Wide enough for millimetres, which the reflexes show and `process` undoes.
LedOffset = Annotated[float, Field(ge=-5000, le=5000)]


class LedSection(Section):
    """One LED beside the camera. Each needs its own colour."""

    colour: Literal["red", "green", "blue", "yellow", "cyan", "magenta"]
    """As the camera sees it."""
    offset_m: tuple[LedOffset, LedOffset, LedOffset]
    """Right, down and forward of the lens."""
    radius_m: Annotated[float, Field(ge=1e-4, le=2)]
    """Of the luminous face."""
    beam_angle_deg: Annotated[float, Field(ge=1, le=180)] = 180.0
    """Full angle of its beam. A narrow beam makes for smaller groups."""


class HeliostatFieldSection(Section):
    """A regular field, in place of a layout file."""

    rows: Count
    """From south to north."""
    columns: Count
    """From west to east."""
    row_spacing_m: Spacing
    """Between rows."""
    column_spacing_m: Spacing
    """Within a row."""
    centre_m: SitePoint
    """The middle of the field: east, north, and the pivots' height."""
    staggered: bool = True
    """Shift every other row by half a spacing."""


class PatternSection(Section):
    """The flight pattern about each group's meeting point. What is left out, the planner chooses."""

    kind: Literal["meander", "spiral", "line"] = "meander"
    """A line runs along the axis, and is for studies."""
    distance_m: Distance | None = None
    """From a group's middle to its meeting point."""
    step_m: Annotated[float, Field(ge=0.01, le=500)] | None = None
    """Between a meander's photos."""
    count: Annotated[int, Field(ge=2, le=5000)] | None = None
    """Photos of a spiral or a line."""
    radius_m: (
        tuple[Annotated[float, Field(ge=0, le=500)], Annotated[float, Field(ge=0, le=500)]] | None
    ) = None
    """A spiral's radius at its start and its end."""
    angle_deg: tuple[SpiralAngle, SpiralAngle] | None = None
    """A spiral's angle at its start and its end."""
    length_m: Annotated[float, Field(ge=0.01, le=2000)] = 20.0
    """Of a line."""
    tracking_error_mrad: AngleError = 4.0
    """The largest tracking error to allow for, per axis."""
    tie_legs: Literal["auto", "always", "never"] = "auto"
    """Two legs of photos from far apart, which stand in for a survey tied to GNSS. With "auto" the first group gets
    them and then one every two hours, unless [site] origin_uncertainty_m is 5 mm or less. They need daylight."""
    strips: bool = True
    """Film a wide field [in strips](heliostat.md#large-fields), and for a large one wait for the low sun that they
    need. With false, small groups are filmed at any hour, which takes much longer in the air."""
    axis_deg: (
        tuple[Annotated[float, Field(ge=-360, le=360)], Annotated[float, Field(ge=20, le=85)]]
        | None
    ) = None
    """Azimuth and elevation of the normals to measure at, or as near as light and room allow."""
    flights: Annotated[int, Field(ge=1, le=20)] = 1
    """More than one plans a [series](tracking.md#planning-the-flights) at well-spread orientations."""
    target_mrad: AngleTolerance = 0.1
    """The accuracy for which the error budget is inverted."""


class HeliostatEvaluationSection(Section):
    """How reflexes are used, and what the report flags."""

    samples: Literal["centres", "cells"] = "centres"
    """One normal per reflex, or one for every cell of a large reflex."""
    samples_per_cell: Count = 1
    """Samples that fill one of the 5 × 5 cells of the coverage grade."""
    map_cell_m: Annotated[float, Field(ge=0.01, le=5)] = 0.1
    """Cell size of the slope maps."""
    tracking_tolerance_mrad: AngleTolerance = 2.0
    """Larger tracking offsets need attention."""
    canting_tolerance_mrad: AngleTolerance = 1.5
    """Facets canted further than this need attention."""


class HeliostatFaultsSection(Section):
    """The faults that the simulator builds in. Angles are standard deviations per axis."""

    tracking_mrad: AngleError = 1.5
    """Of whole heliostats, anew in each rehearsal."""
    mount_mrad: AngleError = 0.0
    """Of each of a mount's six [faults](tracking.md#method). They follow from its id and mount_seed, so that all
    rehearsals meet the same."""
    mount_seed: Annotated[int, Field(ge=0, le=2**63 - 1)] = 0
    """For another set of mounts."""
    canting_mrad: AngleError = 0.5
    """Of facets."""
    waviness_mrad: AngleError = 0.25
    """Within facets."""
    waviness_length_m: Annotated[float, Field(ge=0.01, le=30)] = 0.3
    """Correlation length of the waviness."""
    slope_map: CampaignPath | None = None
    """A result.nc whose measured slope maps replace canting and waviness; or an HDF5 file of one heliostat's `Points`
    and `Normals` in its own frame, as deflectometry gives them."""
    stuck: tuple[Id, ...] = ()
    """Ids of heliostats that stop 4° short of the command."""


class DesignSection(Section):
    """A further design, for the heliostats that the layout's design column names so."""

    facets: CampaignPath | None = None
    """A table of facet centres (x, y and optionally z), in place of a regular grid."""
    facet_columns: Count = 1
    """Facets side by side."""
    facet_rows: Count = 1
    """Facets above each other."""
    facet_width_m: Annotated[float, Field(ge=0.05, le=30)]
    """Of one facet."""
    facet_height_m: Annotated[float, Field(ge=0.05, le=30)]
    """Of one facet."""
    facet_gap_m: Annotated[float, Field(ge=0, le=5)] = 0.0
    """Between the facets of a grid."""
    focal_length_m: FocalLength | Literal["slant_range"]
    """Of the paraboloid to which the facets are canted; inf for none. With "slant_range", each heliostat's own
    distance from aim_m. The layout's column of this name overrides it."""
    facet_focal_length_m: FocalLength | Literal["slant_range"] = float("inf")
    """Of each facet's own curvature; inf for flat facets. Otherwise as focal_length_m."""
    pivot_to_mirror_m: Offset = 0.0
    """From the layout's pivot to the mirror's centre, along the normal."""

    @model_validator(mode="after")
    def _one_kind_of_facets(self) -> Self:
        if self.facets and {"facet_columns", "facet_rows"} & self.model_fields_set:
            raise ValueError("give either facets or facet_columns and facet_rows, not both")
        return self

    def check_maps(self, cell: float) -> None:
        sides = (self.facet_columns, self.facet_width_m), (self.facet_rows, self.facet_height_m)
        size = [count * (side + self.facet_gap_m) - self.facet_gap_m for count, side in sides]
        check_mirror(self.facet_columns * self.facet_rows, size, cell)


class HeliostatSection(DesignSection):
    """The heliostats' design and places."""

    layout: CampaignPath | None = None
    """The layout table."""
    orientations: CampaignPath | None = None
    """For `process`: a table of the commanded angles by id, such as a plan's orientations.csv. By
    default they are those of the [plan that the photos fit](flights.md), or else the layout's."""
    layout_uncertainty_m: PlaceUncertainty = 0.02
    """Each pivot's own position error, per axis."""
    stow_deg: tuple[
        Annotated[float, Field(ge=-360, le=360)], Annotated[float, Field(ge=-90, le=90)]
    ] = (180.0, 90.0)
    """Azimuth and elevation of an idle heliostat's normal, for the sunlight checks: [180, -90] is face down."""
    aim_m: SitePoint | None = None
    """The receiver's middle: east, north, up. For slant ranges, and for the pointing errors over a year. By default
    that of [operation], which also tells the sunlight checks that the field is at work."""
    designs: dict[str, DesignSection] = {}
    field: HeliostatFieldSection | None = None
    pattern: PatternSection = PatternSection()
    evaluation: HeliostatEvaluationSection = HeliostatEvaluationSection()
    faults: HeliostatFaultsSection = HeliostatFaultsSection()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.layout is None) == (self.field is None):
            raise ValueError("give either layout or a [heliostat.field] table, not both or neither")
        for design in self.all_designs.values():
            design.check_maps(self.evaluation.map_cell_m)
        return self

    @property
    def all_designs(self) -> dict[str, DesignSection]:
        """Its own has no name."""
        return {"": self, **self.designs}
