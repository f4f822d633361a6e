"""The sections of the point-cloud method."""

from typing import Annotated, Literal

from pydantic import Field

from skymetrology.files.sections.base import (
    AngleTolerance,
    CampaignPath,
    Id,
    LengthTolerance,
    Section,
    TubeOffset,
)


class BarSection(Section):
    """A reference bar between two markers."""

    ids: tuple[Id, Id]
    """Its markers."""
    length_m: Annotated[float, Field(ge=0.001, le=100)]
    """Its calibrated length."""


class TubeRingSection(Section):
    """Markers around the absorber or its envelope, at one place along it."""

    ids: Annotated[tuple[Id, ...], Field(min_length=3)]
    """Three or more."""
    eccentricity_m: tuple[TubeOffset, TubeOffset] = (0.0, 0.0)
    """dx and dz from the ring's centre to the steel tube's."""


class TolerancesSection(Section):
    """The largest magnitudes that pass. What is left out is not judged."""

    panel_angle_mrad: AngleTolerance | None = None
    """Of any panel."""
    absorber_m: LengthTolerance | None = 0.005
    """From the focal line."""
    sag_m: LengthTolerance | None = None
    """In the module's middle."""
    sdx_rms_mrad: AngleTolerance | None = None
    """Of the module."""
    twist_mrad: AngleTolerance | None = None
    """From end to end, between the two positions."""
    bar_m: LengthTolerance | None = None
    """What remains on the reference bars after scaling."""


class PointsSimulationSection(Section):
    """The measurement that the simulator makes of [trough.faults]."""

    kind: Literal["markers", "photos", "scan"] = "markers"
    """Markers come with axis points, bars and rings on the tube. Photos show a module with markers, for
    [`locate-markers`](markers.md); give them 16 to 36 per_panel."""
    per_panel: Annotated[int, Field(ge=4, le=20_000_000)] = 144
    """Points on each panel; 4 are its mounting points."""
    noise_m: Annotated[float, Field(ge=0, le=0.1)] = 0.0001
    """Per coordinate."""
    sag_m: Annotated[float, Field(ge=-0.5, le=0.5)] = 0.002
    """Of the structure, downward."""


class PointsSection(Section):
    """Measured points of one trough module."""

    file: CampaignPath | None = None
    """The protocol's text file (ID X Y Z), `locate-markers`' points.csv, a list of X Y Z, or a .ply, .pcd, .las,
    .laz or .e57 scan."""
    module: Id = "module"
    """Its id in the result; the layout's, to compare with a flight."""
    unit: Literal["m", "cm", "mm"] = "mm"
    """Of the file, unless it names its own: an E57, a LAS with its coordinate system, or a column x_m."""
    alignment: Literal["axis", "fit", "none"] = "axis"
    """By the rotation axis; by a robust fit to the design, which hides some real errors; or already in the module
    frame."""
    axis_ids: tuple[Id, Id] | None = None
    """The front and the rear marker on the rotation axis. y runs from front to rear."""
    front_to_middle_m: Annotated[float, Field(ge=0.01, le=300)] | None = None
    """From the front marker to the mirror's middle; half way to the rear one by default."""
    marker_height_m: Annotated[float, Field(ge=-0.5, le=0.5)] = 0.0
    """From the reflecting surface to the markers, toward the focus: the glass's thickness, for markers on its front."""
    bars: tuple[BarSection, ...] = ()
    absorber: tuple[TubeRingSection, ...] = ()
    second_file: CampaignPath | None = None
    """The same markers at another collector angle, for the deformation."""
    stable_ids: tuple[Id, ...] = ()
    """Three or more markers, not in a line, that do not deform between the two."""
    tolerances: TolerancesSection = TolerancesSection()
    simulation: PointsSimulationSection = PointsSimulationSection()
