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

# Both presets use the mirror panels of the LS-3 collector, which the company Luz designed.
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
    """A field on a regular grid, in place of a layout file."""

    loops: Count | None = None
    """The number of loops, each of which is two rows. Give either this or `rows`."""
    rows: Count | None = None
    """The number of rows side by side. They are counted toward the right, as you look along
    `axis_azimuth_deg`."""
    modules_per_row: Count
    """The number of modules that stand end to end in a row."""
    row_spacing_m: Spacing = 17.0
    """The distance between the axes of neighbouring rows."""
    module_gap_m: Annotated[float, Field(ge=0, le=100)] = 0.38
    """The gap between the mirrors of neighbouring modules in a row."""
    collector_gap_m: Annotated[float, Field(ge=0, le=100)] = 0.0
    """How much wider that gap is between two collectors."""
    centre_m: SitePoint = (0.0, 0.0, 3.3)
    """The middle of the field in the site frame: east, north, and the height of the rotation
    axes."""
    axis_azimuth_deg: Annotated[float, Field(ge=-360, le=360)] = 0.0
    """The compass bearing of the rotation axes. 0 is north, and 90 is east."""
    elevation_deg: Annotated[float, Field(ge=-30, le=210)] = 90.0
    """The angle at which the troughs are parked. At 90 they face straight up. With less they lean
    to the right, as you look along `axis_azimuth_deg`."""

    @model_validator(mode="after")
    def _check_rows_or_loops(self) -> Self:
        if (self.rows is None) == (self.loops is None):
            raise ValueError("give either rows or loops")
        return self


class PassesSection(Section):
    """The flight across the troughs.

    As the drone crosses a row, the absorber tube's mirror image sweeps from one rim to the other,
    which shows the mirror's slopes.
    """

    kind: Literal["detail", "survey"] = "detail"
    """A "detail" flight stays low, and adds oblique photos that locate the tube. A "survey" flies
    high over many rows without them, so it gives the errors of mirror and tube combined."""
    height_m: Distance | None = None
    """The flying height above the rotation axes. By default a detail flight is at 20 to 30 m,
    depending on the focal length, and a survey is at 120 m or just under the ceiling."""
    photos: Annotated[int, Field(ge=10, le=500)] = 44
    """The number of photos during one sweep of the tube's image over a row."""
    oblique_photos: Annotated[int, Field(ge=0, le=20)] = 8
    """The number of oblique photos on each side of a detail pass. They locate the tube."""
    slope_error_mrad: AngleError = 5.0
    """The largest slope error at the mirror's rims to allow for. Each pass is made long enough for
    it."""
    tracking_error_mrad: AngleError = 5.0
    """The largest tracking error to allow for. Each pass is made long enough for it."""

    @property
    def locates_tubes(self) -> bool:
        """Whether the flight takes enough oblique photos to measure where the tubes are."""
        return self.kind == "detail" and self.oblique_photos > 1


class GroundSection(Section):
    """To measure without a drone, a camera stands on the ground and the collector turns."""

    camera_m: SitePoint
    """The place of the lens in the site frame: east, north and up. It must be more than 17 m from
    the collector."""
    camera_uncertainty_m: Annotated[float, Field(ge=1e-5, le=100)] = 0.02
    """The uncertainty of that place relative to the layout, along each axis."""
    inclinometer: CampaignPath | None = None
    """A table of the collector's angle in each photo, with the columns file and elevation_deg.
    `process` needs it."""
    inclinometer_uncertainty_deg: Annotated[float, Field(ge=1e-5, le=5)] = 0.02
    """The uncertainty of one reading of the inclinometer."""
    step_deg: Annotated[float, Field(ge=0.005, le=10)] = 0.25
    """How far the collector turns between photos. `plan` and `simulate` use it."""


class TroughEvaluationSection(Section):
    """How the slope maps and the intercept factor are computed, and what the report flags.

    The intercept factor is the share of the reflected sunlight that hits the absorber tube.
    """

    map_cell_m: Annotated[float, Field(ge=0.005, le=0.5)] = 0.025
    """The side of a cell in the maps. For the point-cloud method, the default is 0.01."""
    largest_uncertainty_mrad: AngleTolerance = 1.0
    """A cell whose slope is more uncertain than this counts as not measured."""
    absorber_offset_m: tuple[TubeOffset, TubeOffset] = (0.0, 0.0)
    """The tube's offset from the focal line, for use where the photos do not show it: across the
    aperture (x), and away from the vertex (z)."""
    absorber_tolerance_m: LengthTolerance = 0.005
    """The report flags tubes that lie further than this from the focal line."""
    tube_bias_px: Annotated[float, Field(ge=0, le=10)] = 0.03
    """How far a highlight on one side of the tube may shift its apparent centre, alike in all
    photos. This goes into the uncertainty of the tube's place. The default is an assumption for a
    dull tube, so raise it for a shiny one."""
    rim_drift_px: Annotated[float, Field(ge=0, le=10)] = 0.025
    """How far the mirror's rims seem to shift during a pass, because what they reflect changes.
    This goes into the uncertainty of the tracking deviation. The default was found on a simulated
    survey."""
    sunshape: Literal["pillbox", "gaussian", "buie", "point"] = "buie"
    """How the sun's brightness is spread over its disc, for the intercept factor. "pillbox" is an
    even disc, "gaussian" a bell curve, and "buie" a realistic disc with a halo. "point" ignores the
    sun's size."""
    circumsolar_ratio: Annotated[float, Field(ge=0.01, le=0.8)] = 0.05
    """The share of the direct sunlight that comes from the halo around the sun, for the sunshape
    "buie"."""
    sun_sigma_mrad: Annotated[float, Field(ge=0.01, le=100)] = 2.73
    """The standard deviation of the sunshape "gaussian"."""
    incidence_deg: Annotated[float, Field(ge=0, lt=85)] = 0.0
    """The angle at which the sun stands off the aperture's normal, along the axis, for the
    intercept factor."""


class ReversedPanelSection(Section):
    """A panel that `simulate` mounts the wrong way round."""

    module: Id
    """The id of the panel's module."""
    panel: Annotated[int, Field(ge=0, le=MOST_FACETS)]
    """The panel's number in its module, from 0. Panels are counted row by row from the −y end, and
    within a row from the −x rim."""


class TroughFaultsSection(Section):
    """The faults that `simulate` builds in. They are standard deviations, except for means."""

    tracking_mrad: AngleError = 2.0
    """The error in each whole module's elevation."""
    panel_tilt_mrad: AngleError = 1.2
    """The error in each panel's tilt, about both axes."""
    panel_curvature_mrad_m: AngleError = 1.5
    """The error in each panel's curvature, as the change of its slope per metre across it."""
    waviness_mrad: AngleError = 1.2
    """The slope error of the waves within a panel, about each axis."""
    waviness_length_m: Annotated[float, Field(ge=0.01, le=30)] = 0.35
    """The typical size of those waves, as the distance over which their slopes stay alike."""
    reversed_panels: tuple[ReversedPanelSection, ...] = ()
    slope_map: CampaignPath | None = None
    """A result.nc whose measured slope errors (SDX) are used in place of the panels' random
    faults."""
    absorber_offset_m: Annotated[float, Field(ge=0, le=0.2)] = 0.003
    """The tube's offset from the focal line at each support, along each axis."""
    absorber_sag_m: Annotated[float, Field(ge=0, le=0.2)] = 0.003
    """How far the tube sags half way between two supports, on average."""
    dust: Annotated[float, Field(ge=0, le=0.6)] = 0.05
    """The mean share of the mirrors' specular (mirror-like) reflectance that dust takes away."""


class TroughSection(Section):
    """How the troughs are built, and where they stand.

    A module is one rigid piece of trough, made of mirror panels. A collector is the row of modules
    that one drive turns. The vertex is the lowest line of the parabola when it faces up.
    """

    preset: Literal["EuroTrough", "LS-3"] | None = None
    """A known type of collector, whose dimensions are then filled in. Keys that you give override
    them."""
    layout: CampaignPath | None = None
    """The file that says where the troughs stand. It is either a table with a row for each module,
    or it has one line along each collector's axis. Lines may come as KML, KMZ, GeoJSON, a shapefile
    or a table of end points. See [layouts](layouts.md)."""
    modules_per_collector: Annotated[int, Field(ge=1, le=100)] | None = None
    """The number of modules that one drive turns. By default it is inferred from the lengths of the
    layout's lines, or from the gaps between its modules."""
    axis_height_m: Annotated[float, Field(ge=0, le=12)] | None = None
    """For a layout of lines, how far the rotation axis lies above each line. Lines without heights
    lie on the ground, and need this key."""
    module_pitch_m: Annotated[float, Field(ge=0.1, le=300)] | None = None
    """For a layout of lines, the distance from one module's middle to the next one's. By default
    the modules share each line's length evenly."""
    drive_gap_m: Annotated[float, Field(ge=0, le=5)] = 0.0
    """For a layout of lines and for [trough.field], how much wider the gap between two modules is
    at the drive, in the middle of each collector."""
    focal_length_m: Annotated[float, Field(ge=0.05, le=20)]
    """The focal length of the parabola."""
    panel_spans_m: Annotated[tuple[tuple[FromVertex, FromVertex], ...], Field(min_length=1)]
    """For each panel from the vertex outward, the distances of its inner and its outer edge from
    the vertex, measured straight across the aperture. Both sides of the trough are alike."""
    panel_length_m: Annotated[float, Field(ge=0.05, le=30)]
    """The length of one panel along the rotation axis."""
    panel_gap_m: Annotated[float, Field(ge=0, le=5)] = 0.02
    """The gap between neighbouring panels along the rotation axis."""
    panels_along: Count
    """The number of panels along the length of one module."""
    axis_to_vertex_m: Offset = 0.0
    """The distance from the rotation axis to the vertex. It is positive if the vertex lies on the
    focus's side of the axis."""
    absorber_diameter_m: Annotated[float, Field(ge=0.002, le=0.5)]
    """The outer diameter of the steel absorber tube."""
    glass_diameter_m: Annotated[float, Field(ge=0.002, le=1)] | None = None
    """The outer diameter of the tube's glass envelope. By default the tube has none."""
    supports_y_m: Annotated[tuple[AlongModule, ...], Field(min_length=2, max_length=200)] | None = (
        None
    )
    """Where the tube's supports stand, counted along the axis from the module's middle. The tube
    ends at the outer ones. By default there is one at each end of the module."""
    support_width_m: Annotated[float, Field(ge=0.001, le=1)] = 0.06
    """The width of one of the tube's supports."""
    layout_uncertainty_m: PlaceUncertainty = 0.03
    """The uncertainty of each single module's place in the layout, along each axis."""
    tracking: bool = False
    """Whether the collectors follow the sun while they are measured. The layout then needs no
    elevations."""
    drive_log: CampaignPath | None = None
    """The control room's table of each collector's elevation over time. Without it, tracking
    collectors are taken to face the sun exactly."""
    drive_log_clock_s: Annotated[float, Field(ge=-100_000, le=100_000)] | None = None
    """The seconds to add to the drive log's times, if its clock is wrong. By default the times are
    checked against the sun's course."""
    drive_log_zenith_deg: Annotated[float, Field(ge=-360, le=360)] | None = None
    """The angle that the drive log shows when a collector faces straight up. By default it is
    inferred from the sun's course."""
    field: TroughFieldSection | None = None
    passes: PassesSection = PassesSection()
    ground: GroundSection | None = None
    evaluation: TroughEvaluationSection = TroughEvaluationSection()
    faults: TroughFaultsSection = TroughFaultsSection()
    simulation: OperatingSection = OperatingSection()

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        preset = PRESETS.get(str(given.get("preset")), {})
        return preset | given

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        edges = [edge for span in self.panel_spans_m for edge in span]
        has_empty_span = any(inner == outer for inner, outer in self.panel_spans_m)
        if edges != sorted(edges) or has_empty_span:
            raise ValueError(
                "panel_spans_m must rise from the vertex outward, in metres, without overlap"
            )
        if any(before >= after for before, after in pairwise(self.supports_y_m or ())):
            raise ValueError("supports_y_m must rise")
        if self.glass_diameter_m and self.glass_diameter_m < self.absorber_diameter_m:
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
        """The number of panels in one module."""
        return 2 * len(self.panel_spans_m) * self.panels_along

    def check_maps(self, cell: float) -> None:
        """Raise a ValueError if a module's map in cells of ``cell`` metres is too large."""
        _, outer_edge = self.panel_spans_m[-1]
        length = self.panels_along * (self.panel_length_m + self.panel_gap_m)
        check_mirror(self.panels, (2 * outer_edge, length), cell)

    def build(self) -> Trough:
        """Return the geometry of one module."""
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
