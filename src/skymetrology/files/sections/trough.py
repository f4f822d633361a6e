"""The sections that describe parabolic troughs and their shape measurement."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from skymetrology.files.sections.base import (
    MOST_FACETS,
    AngleError,
    AngleTolerance,
    CampaignPath,
    Count,
    Distance,
    Id,
    LengthTolerance,
    Offset,
    PlaceUncertainty,
    Section,
    SitePoint,
    Spacing,
    TubeOffset,
    check_mirror,
)
from skymetrology.files.sections.operating import OperatingSection
from skymetrology.plant.trough import Trough

FromVertex = Annotated[float, Field(ge=0, le=30)]  # metres across the aperture
AlongModule = Annotated[float, Field(ge=-300, le=300)]  # metres from its middle

_LUZ_PANELS = {
    "focal_length_m": 1.71,
    "panel_spans_m": [[0.04, 1.62], [1.64, 2.887]],
    "panel_length_m": 1.7,
    "panel_gap_m": 0.02,
    "panels_along": 7,
    "absorber_diameter_m": 0.07,
}
PRESETS: dict[str, dict[str, Any]] = {
    "EuroTrough": (
        _LUZ_PANELS | {"glass_diameter_m": 0.125, "supports_y_m": [-6.1, -2.03, 2.03, 6.1]}
    ),
    "LS-3": _LUZ_PANELS,  # its envelope and supports vary between plants
}


class TroughFieldSection(Section):
    """A regular field, in place of a layout file. Each loop is two rows."""

    loops: Count | None = None
    """Give this or rows."""
    rows: Count | None = None
    """Rows side by side, toward the right of the axis."""
    modules_per_row: Count
    """Modules end to end."""
    row_spacing_m: Spacing = 17.0
    """Between the rows' axes."""
    module_gap_m: Annotated[float, Field(ge=0, le=100)] = 0.38
    """Between the mirrors of neighbouring modules."""
    collector_gap_m: Annotated[float, Field(ge=0, le=100)] = 0.0
    """How much wider that gap is between two collectors of a row."""
    centre_m: SitePoint = (0.0, 0.0, 3.3)
    """The middle of the field: east, north, and the axes' height."""
    axis_azimuth_deg: Annotated[float, Field(ge=-360, le=360)] = 0.0
    """Compass bearing of the axes."""
    elevation_deg: Annotated[float, Field(ge=-30, le=210)] = 90.0
    """90 is the zenith; less leans to the right of the axis."""

    @model_validator(mode="after")
    def _rows_or_loops(self) -> Self:
        if (self.rows is None) == (self.loops is None):
            raise ValueError("give either rows or loops")
        return self


class PassesSection(Section):
    """The flight across the troughs."""

    kind: Literal["detail", "survey"] = "detail"
    """A survey flies high over many rows, without oblique photos, and gives the combined deviation."""
    height_m: Distance | None = None
    """Above the axes; 20 to 30 for detail, by the focal length, and 120 or just under the ceiling for a survey."""
    photos: Annotated[int, Field(ge=10, le=500)] = 44
    """Per sweep of the absorber's image over one row."""
    oblique_photos: Annotated[int, Field(ge=0, le=20)] = 8
    """On each side of a detail pass, to locate the tube."""
    slope_error_mrad: AngleError = 5.0
    """The largest slope error to allow for at the rims."""
    tracking_error_mrad: AngleError = 5.0
    """The largest tracking error to allow for."""

    @property
    def locates_tubes(self) -> bool:
        return self.kind == "detail" and self.oblique_photos > 1


class GroundSection(Section):
    """The ground variant: a fixed camera, and a collector that is turned in steps."""

    camera_m: SitePoint
    """The lens: east, north, up. More than 17 m from the collector."""
    camera_uncertainty_m: Annotated[float, Field(ge=1e-5, le=100)] = 0.02
    """Of that place against the layout, per axis."""
    inclinometer: CampaignPath | None = None
    """A table with the columns file and elevation_deg, one row per photo. Needed for `process`."""
    inclinometer_uncertainty_deg: Annotated[float, Field(ge=1e-5, le=5)] = 0.02
    """Of one reading."""
    step_deg: Annotated[float, Field(ge=0.005, le=10)] = 0.25
    """Between photos, for `plan` and `simulate`."""


class TroughEvaluationSection(Section):
    """The maps, the intercept factor, and what the report flags."""

    map_cell_m: Annotated[float, Field(ge=0.005, le=0.5)] = 0.025
    """Cell size of the maps; 0.01 for point clouds."""
    largest_uncertainty_mrad: AngleTolerance = 1.0
    """Cells that the samples determine less well than this are not measured."""
    absorber_offset_m: tuple[TubeOffset, TubeOffset] = (0.0, 0.0)
    """The tube's dx and dz from the focal line, where the photos do not give them."""
    absorber_tolerance_m: LengthTolerance = 0.005
    """Larger offsets need attention."""
    tube_bias_px: Annotated[float, Field(ge=0, le=10)] = 0.03
    """How far a highlight on one side of the tube shifts its centre in all photos alike. It limits the absorber's
    uncertainty. The default is an assumption for a dull tube; raise it for a shiny one."""
    rim_drift_px: Annotated[float, Field(ge=0, le=10)] = 0.025
    """How far the rims' edges shift along a pass, as what they mirror changes. It limits the tracking deviation's
    uncertainty. The default was found on a rendered survey."""
    sunshape: Literal["pillbox", "gaussian", "buie", "point"] = "buie"
    """For the intercept factor."""
    circumsolar_ratio: Annotated[float, Field(ge=0.01, le=0.8)] = 0.05
    """Of Buie's sunshape."""
    sun_sigma_mrad: Annotated[float, Field(ge=0.01, le=100)] = 2.73
    """Of the Gaussian sunshape."""
    incidence_deg: Annotated[float, Field(ge=0, lt=85)] = 0.0
    """The sun's angle along the axis, for the intercept factor."""


class ReversedPanelSection(Section):
    """A panel that the simulator mounts the wrong way round."""

    module: Id
    """Its module's id."""
    panel: Annotated[int, Field(ge=0, le=MOST_FACETS)]
    """From 0, row by row from −y, and from −x within a row."""


class TroughFaultsSection(Section):
    """The faults that the simulator builds in, as standard deviations."""

    tracking_mrad: AngleError = 2.0
    """Of whole modules."""
    panel_tilt_mrad: AngleError = 1.2
    """Of panels, about both axes."""
    panel_curvature_mrad_m: AngleError = 1.5
    """Change of slope per metre across a panel."""
    waviness_mrad: AngleError = 1.2
    """Within panels, per axis."""
    waviness_length_m: Annotated[float, Field(ge=0.01, le=30)] = 0.35
    """Correlation length of the waviness."""
    reversed_panels: tuple[ReversedPanelSection, ...] = ()
    slope_map: CampaignPath | None = None
    """A result.nc whose measured SDX replaces the panels' errors."""
    absorber_offset_m: Annotated[float, Field(ge=0, le=0.2)] = 0.003
    """At each support, per axis."""
    absorber_sag_m: Annotated[float, Field(ge=0, le=0.2)] = 0.003
    """The mean sag in the middle of a span."""
    dust: Annotated[float, Field(ge=0, le=0.6)] = 0.05
    """Mean loss of specular reflectance."""


class TroughSection(Section):
    """The collectors' design and places."""

    preset: Literal["EuroTrough", "LS-3"] | None = None
    """Fills in that collector's known dimensions. Keys that you give take precedence."""
    layout: CampaignPath | None = None
    """A table of modules, or one line along each collector's axis: as KML, KMZ, GeoJSON, a
    shapefile or a table of end points. See [layouts](layouts.md)."""
    modules_per_collector: Annotated[int, Field(ge=1, le=100)] | None = None
    """The modules on one drive. By default the lines' lengths or the table's gaps tell."""
    axis_height_m: Annotated[float, Field(ge=0, le=12)] | None = None
    """For collector lines: how far the rotation axis lies above them. Lines without heights lie on
    the ground, and need it."""
    module_pitch_m: Annotated[float, Field(ge=0.1, le=300)] | None = None
    """For collector lines: from one module's middle to the next. By default the modules share each
    line's length evenly."""
    drive_gap_m: Annotated[float, Field(ge=0, le=5)] = 0.0
    """For collector lines and [trough.field]: how much wider the gap is at the drive, in the middle
    of each collector."""
    focal_length_m: Annotated[float, Field(ge=0.05, le=20)]
    """Of the parabola."""
    panel_spans_m: Annotated[tuple[tuple[FromVertex, FromVertex], ...], Field(min_length=1)]
    """From the vertex to each panel's inner and outer edge, across the aperture; the same on both sides."""
    panel_length_m: Annotated[float, Field(ge=0.05, le=30)]
    """Along the axis."""
    panel_gap_m: Annotated[float, Field(ge=0, le=5)] = 0.02
    """Between panels along the axis."""
    panels_along: Count
    """Rows of panels in a module."""
    axis_to_vertex_m: Offset = 0.0
    """From the rotation axis to the vertex, toward the focus."""
    absorber_diameter_m: Annotated[float, Field(ge=0.002, le=0.5)]
    """Of the steel tube."""
    glass_diameter_m: Annotated[float, Field(ge=0.002, le=1)] | None = None
    """Of its envelope; none by default."""
    supports_y_m: Annotated[tuple[AlongModule, ...], Field(min_length=2, max_length=200)] | None = (
        None
    )
    """Where the tube's supports stand; at the module's ends by default. The tube ends at the outer ones."""
    support_width_m: Annotated[float, Field(ge=0.001, le=1)] = 0.06
    """Of a support."""
    layout_uncertainty_m: PlaceUncertainty = 0.03
    """Each module's own position error, per axis."""
    tracking: bool = False
    """The collectors follow the sun while they are measured. The layout then needs no elevations."""
    drive_log: CampaignPath | None = None
    """The control room's table of each collector's elevation over time. Without it, tracking
    collectors are taken to face the sun."""
    drive_log_clock_s: Annotated[float, Field(ge=-100_000, le=100_000)] | None = None
    """Added to the drive log's times. By default the sun shows whether they are right."""
    drive_log_zenith_deg: Annotated[float, Field(ge=-360, le=360)] | None = None
    """What the drive log reads when a collector faces straight up. By default the sun shows it."""
    field: TroughFieldSection | None = None
    passes: PassesSection = PassesSection()
    ground: GroundSection | None = None
    evaluation: TroughEvaluationSection = TroughEvaluationSection()
    faults: TroughFaultsSection = TroughFaultsSection()
    simulation: OperatingSection = OperatingSection()

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, given: Any) -> Any:
        return (
            PRESETS.get(str(given.get("preset")), {}) | given if isinstance(given, dict) else given
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        edges = [edge for span in self.panel_spans_m for edge in span]
        if (
            edges != sorted(edges)
            or any(inner == outer for inner, outer in self.panel_spans_m)
            or edges[-1] > 30
        ):
            raise ValueError(
                "panel_spans_m must rise from the vertex outward, in metres, without overlap"
            )
        if any(a >= b for a, b in pairwise(self.supports_y_m or ())):
            raise ValueError("supports_y_m must rise")
        if (self.glass_diameter_m or 1) < self.absorber_diameter_m:
            raise ValueError("glass_diameter_m is less than absorber_diameter_m")
        if self.layout and self.field:
            raise ValueError("give either layout or a [trough.field] table, not both")
        if self.field and self.field.modules_per_row % (self.modules_per_collector or 1):
            raise ValueError(
                "[trough.field] modules_per_row must be a multiple of modules_per_collector"
            )
        if self.simulation.model_fields_set and not self.tracking:
            raise ValueError(
                "[trough.simulation] is for a plant in operation. Set tracking = true, or remove it"
            )
        self.check_maps(self.evaluation.map_cell_m)
        return self

    @property
    def panels(self) -> int:
        return 2 * len(self.panel_spans_m) * self.panels_along

    def check_maps(self, cell: float) -> None:
        size = (
            2 * self.panel_spans_m[-1][1],
            self.panels_along * (self.panel_length_m + self.panel_gap_m),
        )
        check_mirror(self.panels, size, cell)

    def build(self) -> Trough:
        half_length = self.panels_along * (self.panel_length_m + self.panel_gap_m) / 2
        return Trough(
            focal_length=self.focal_length_m,
            spans=self.panel_spans_m,
            panel_length=self.panel_length_m,
            panel_gap=self.panel_gap_m,
            panels_along=self.panels_along,
            axis_to_vertex=self.axis_to_vertex_m,
            tube_radius=self.absorber_diameter_m / 2,
            glass_radius=(self.glass_diameter_m or self.absorber_diameter_m) / 2,
            supports=self.supports_y_m or (-half_length, half_length),
            support_width=self.support_width_m,
        )
