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

# The bounds admit offsets that were given in millimetres. `process` notices and corrects that.
LedOffset = Annotated[float, Field(ge=-5000, le=5000)]


class LedSection(Section):
    """One LED beside the camera. Each needs a different colour.

    An LED's image in a mirror is called a reflex. Its place gives the mirror's slope there.
    """

    colour: Literal["red", "green", "blue", "yellow", "cyan", "magenta"]
    """The LED's colour, as the camera sees it."""
    offset_m: tuple[LedOffset, LedOffset, LedOffset]
    """The LED's place relative to the lens: right, down and forward, as the camera looks."""
    radius_m: Annotated[float, Field(ge=1e-4, le=2)]
    """The radius of the LED's luminous face."""
    beam_angle_deg: Annotated[float, Field(ge=1, le=180)] = 180.0
    """The full angle of the LED's beam. With a narrow beam, fewer heliostats can be measured
    together."""


class HeliostatFieldSection(Section):
    """A field on a regular grid, in place of a layout file."""

    rows: Count
    """The number of rows, counted from south to north."""
    columns: Count
    """The number of heliostats in each row, counted from west to east."""
    row_spacing_m: Spacing
    """The distance between neighbouring rows."""
    column_spacing_m: Spacing
    """The distance between neighbouring heliostats in a row."""
    centre_m: SitePoint
    """The middle of the field in the site frame: east, north, and the height of the heliostats'
    pivots."""
    staggered: bool = True
    """Whether every other row is shifted by half of `column_spacing_m`."""


class PatternSection(Section):
    """The pattern that the drone flies for each group of heliostats.

    The heliostats of a group are turned so that their normals meet at one point in the air, the
    meeting point. The drone takes its photos about that point. The planner chooses whatever you
    leave out.
    """

    kind: Literal["meander", "spiral", "line"] = "meander"
    """The pattern's shape. A meander or a spiral lies across the line from the group to its meeting
    point. A line runs along it, and is meant for studies."""
    distance_m: Distance | None = None
    """The distance from a group's middle to its meeting point."""
    step_m: Annotated[float, Field(ge=0.01, le=500)] | None = None
    """The distance between the photos of a meander."""
    count: Annotated[int, Field(ge=2, le=5000)] | None = None
    """The number of photos of a spiral or a line."""
    radius_m: (
        tuple[Annotated[float, Field(ge=0, le=500)], Annotated[float, Field(ge=0, le=500)]] | None
    ) = None
    """A spiral's radius at its start and at its end."""
    angle_deg: tuple[SpiralAngle, SpiralAngle] | None = None
    """A spiral's angle at its start and at its end. Each 360° between them is one turn."""
    length_m: Annotated[float, Field(ge=0.01, le=2000)] = 20.0
    """The length of a line."""
    tracking_error_mrad: AngleError = 4.0
    """The largest tracking error to allow for, about each axis. The pattern is made wide enough to
    catch a heliostat that points this far off."""
    tie_legs: Literal["auto", "always", "never"] = "auto"
    """When to fly tie legs. These are two short runs of photos from far apart, which show how the
    layout lies against the drone's GNSS positions. They need daylight. With "auto", the first group
    gets them and then one group every two hours, unless [site] origin_uncertainty_m is 5 mm or
    less."""
    strips: bool = True
    """Whether a video flight covers a wide field [in strips](heliostat.md#large-fields). For a
    large field the plan then waits for the low sun that strips need. With false, small groups are
    filmed at any hour, which takes much longer in the air."""
    axis_deg: (
        tuple[Annotated[float, Field(ge=-360, le=360)], Annotated[float, Field(ge=20, le=85)]]
        | None
    ) = None
    """The azimuth and elevation at which you want the heliostats' normals to be measured. The
    planner comes as near to them as sunlight and room allow."""
    flights: Annotated[int, Field(ge=1, le=20)] = 1
    """The number of flights. More than one plans a [series](tracking.md#planning-the-flights) at
    well-spread orientations, from which `fit-tracking` finds each heliostat's tracking model."""
    target_mrad: AngleTolerance = 0.1
    """The accuracy that you want for each normal. The plan says whether it expects to reach it, and
    how exact the positions must be for it."""


class HeliostatEvaluationSection(Section):
    """How the LEDs' reflexes are evaluated, and what the report flags."""

    samples: Literal["centres", "cells"] = "centres"
    """Whether each reflex gives one normal at its centre, or a large reflex gives one for every
    cell that it covers."""
    samples_per_cell: Count = 1
    """The coverage is graded by dividing the mirror into 5 × 5 parts. A part counts as covered once
    it holds this many normals."""
    map_cell_m: Annotated[float, Field(ge=0.01, le=5)] = 0.1
    """The side of a cell in the slope maps."""
    tracking_tolerance_mrad: AngleTolerance = 2.0
    """The report flags heliostats that point further than this from their command."""
    canting_tolerance_mrad: AngleTolerance = 1.5
    """The report flags facets whose canting, which is their tilt within the heliostat, is further
    than this from the design."""
    reflex_contrast_levels: Annotated[float, Field(ge=8, le=200)] = 36.0
    """A spot counts as an LED's reflex if it is this many grey levels (of 255) brighter than the
    mirror around it. Lower it if the LEDs are dim and too few reflexes are found. Each photo's
    noise and blur are allowed for on top of this."""
    night_grey_level: Annotated[float, Field(ge=0, le=255)] = 20.0
    """A photo without outlines counts as a night photo, and is placed by its reflexes, if its
    median grey level (of 255) is at most this. Raise it for a flight at dusk or over a lit plant.
    Each photo's noise is allowed for on top of this."""


class HeliostatFaultsSection(Section):
    """The faults that `simulate` builds in. Angles are standard deviations about each axis."""

    tracking_mrad: AngleError = 1.5
    """The error with which each whole heliostat points. It is drawn anew in each simulation."""
    mount_mrad: AngleError = 0.0
    """The size of each of the six [faults of a mount](tracking.md#method). They follow from the
    heliostat's id and `mount_seed`, so every simulation meets the same ones."""
    mount_seed: Annotated[int, Field(ge=0, le=2**63 - 1)] = 0
    """The seed from which the mounts' faults are drawn. Change it to get other mounts."""
    canting_mrad: AngleError = 0.5
    """The error in each facet's tilt within its heliostat."""
    waviness_mrad: AngleError = 0.25
    """The slope error of the waves within a facet."""
    waviness_length_m: Annotated[float, Field(ge=0.01, le=30)] = 0.3
    """The typical size of those waves, as the distance over which their slopes stay alike."""
    slope_map: CampaignPath | None = None
    """Measured slopes to use in place of random canting and waviness. Give a result.nc with slope
    maps, or an HDF5 file from deflectometry with one heliostat's `Points` and `Normals` in that
    heliostat's frame."""
    stuck: tuple[Id, ...] = ()
    """The ids of heliostats that stop 4° short of their command."""


class DesignSection(Section):
    """A further design, for the heliostats that have its NAME in the layout's design column."""

    facets: CampaignPath | None = None
    """A table of the centres of the facets, which are the heliostat's mirror panels, with the
    columns x, y and optionally z. Give it in place of `facet_columns` and `facet_rows`."""
    facet_columns: Count = 1
    """The number of facets side by side."""
    facet_rows: Count = 1
    """The number of facets above each other."""
    facet_width_m: Annotated[float, Field(ge=0.05, le=30)]
    """The width of one facet."""
    facet_height_m: Annotated[float, Field(ge=0.05, le=30)]
    """The height of one facet."""
    facet_gap_m: Annotated[float, Field(ge=0, le=5)] = 0.0
    """The gap between neighbouring facets, where no table gives their centres."""
    focal_length_m: FocalLength | Literal["slant_range"]
    """The focal length to which the facets are canted, that is, tilted toward a common focus. Give
    inf if they all lie in one plane. With "slant_range", it is each heliostat's distance from
    `aim_m`. A column of this name in the layout overrides it."""
    facet_focal_length_m: FocalLength | Literal["slant_range"] = float("inf")
    """The focal length to which each single facet is curved. Give inf for flat facets.
    "slant_range" and a column in the layout work as for `focal_length_m`."""
    pivot_to_mirror_m: Offset = 0.0
    """The distance along the normal from the pivot, which is the point that the layout gives, to
    the mirror's centre."""

    @model_validator(mode="after")
    def _check_one_kind_of_facets(self) -> Self:
        if self.facets and {"facet_columns", "facet_rows"} & self.model_fields_set:
            raise ValueError("give either facets or facet_columns and facet_rows, not both")
        return self

    def check_maps(self, cell: float) -> None:
        """Raise a ValueError if a map of this design in cells of ``cell`` metres is too large."""
        gap = self.facet_gap_m
        width = self.facet_columns * (self.facet_width_m + gap) - gap
        height = self.facet_rows * (self.facet_height_m + gap) - gap
        check_mirror(self.facet_columns * self.facet_rows, (width, height), cell)


class HeliostatSection(DesignSection):
    """How the heliostats are built, and where they stand."""

    layout: CampaignPath | None = None
    """The table that lists each heliostat's id and place. Give either this or [heliostat.field]."""
    orientations: CampaignPath | None = None
    """A table of the angles to which the heliostats were commanded during the flight, such as a
    plan's orientations.csv. By default `process` takes those of the [plan that the photos
    fit](flights.md), or else those in the layout."""
    layout_uncertainty_m: PlaceUncertainty = 0.02
    """The uncertainty of each single pivot's place in the layout, along each axis."""
    stow_deg: tuple[
        Annotated[float, Field(ge=-360, le=360)], Annotated[float, Field(ge=-90, le=90)]
    ] = (180.0, 90.0)
    """The azimuth and elevation of an idle heliostat's normal. They are used to keep the route
    clear of reflected sunlight. [180, -90] is face down."""
    aim_m: SitePoint | None = None
    """The middle of the receiver: east, north and up. It is used for "slant_range", and for the
    pointing errors over a year. By default it is [operation] aim_m. Unlike that key, it does not
    tell the planner that the field is at work."""
    designs: dict[str, DesignSection] = {}
    field: HeliostatFieldSection | None = None
    pattern: PatternSection = PatternSection()
    evaluation: HeliostatEvaluationSection = HeliostatEvaluationSection()
    faults: HeliostatFaultsSection = HeliostatFaultsSection()

    @model_validator(mode="after")
    def _check_layout_and_designs(self) -> Self:
        if (self.layout is None) == (self.field is None):
            raise ValueError("give either layout or a [heliostat.field] table, not both or neither")
        for design in self.all_designs.values():
            design.check_maps(self.evaluation.map_cell_m)
        return self

    @property
    def all_designs(self) -> dict[str, DesignSection]:
        """Every design by its name. The one that [heliostat] itself describes has the name ""."""
        return {"": self, **self.designs}
