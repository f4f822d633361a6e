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
    """A reference bar, whose known length between two markers gives the points their scale."""

    ids: tuple[Id, Id]
    """The ids of the markers at its two ends."""
    length_m: Annotated[float, Field(ge=0.001, le=100)]
    """The calibrated distance between those markers."""


class TubeRingSection(Section):
    """A ring of markers around the absorber tube or its glass envelope, at one place along it."""

    ids: Annotated[tuple[Id, ...], Field(min_length=3)]
    """The ids of the ring's markers. There must be three or more."""
    eccentricity_m: tuple[TubeOffset, TubeOffset] = (0.0, 0.0)
    """The offset from the ring's centre to the steel tube's centre: across the aperture (x), and
    away from the vertex (z)."""


class TolerancesSection(Section):
    """The largest deviations, of either sign, with which the module passes.

    A figure without a tolerance is not judged.
    """

    panel_angle_mrad: AngleTolerance | None = None
    """The largest tilt of any panel against the design."""
    absorber_m: LengthTolerance | None = 0.005
    """The largest distance of the absorber tube from the focal line."""
    sag_m: LengthTolerance | None = None
    """The largest sag in the middle of the module."""
    sdx_rms_mrad: AngleTolerance | None = None
    """The largest root mean square over the module of SDX, the mirror's slope error across the
    aperture."""
    twist_mrad: AngleTolerance | None = None
    """The largest twist from one end of the module to the other, between the positions of `file`
    and `second_file`."""
    bar_m: LengthTolerance | None = None
    """The largest error that may remain in a reference bar's length after the points are scaled."""


class PointsSimulationSection(Section):
    """How `simulate` measures a module that has the faults of [trough.faults]."""

    kind: Literal["markers", "photos", "scan"] = "markers"
    """What the simulator writes. "markers" is a list of points that includes the rotation axis,
    reference bars and rings on the tube. "photos" shows a module with markers, for
    [`locate-markers`](markers.md); set `per_panel` to between 16 and 36 for it. "scan" is a laser
    scan."""
    per_panel: Annotated[int, Field(ge=4, le=20_000_000)] = 144
    """The number of points on each panel. With 4, they are its mounting points."""
    noise_m: Annotated[float, Field(ge=0, le=0.1)] = 0.0001
    """The random error of each coordinate, as a standard deviation."""
    sag_m: Annotated[float, Field(ge=-0.5, le=0.5)] = 0.002
    """How far the module's structure sags. Downward is positive."""


class PointsSection(Section):
    """The measured points of one trough module, from photogrammetry markers or a laser scan."""

    file: CampaignPath | None = None
    """The file of points. It may be a text with the columns ID X Y Z or X Y Z, the points.csv of
    `locate-markers`, or a .ply, .pcd, .las, .laz or .e57 scan."""
    module: Id = "module"
    """The module's id in the result. Use its id from the layout if you want to compare the result
    with a flight's."""
    unit: Literal["m", "cm", "mm"] = "mm"
    """The unit of the file's coordinates. It is not used if the file states one, as an E57 file, a
    LAS file with a coordinate system, or a heading such as x_m does."""
    alignment: Literal["axis", "fit", "none"] = "axis"
    """How the points are brought into the module's frame. "axis" uses two markers on the rotation
    axis. "fit" fits them to the design shape, which hides some real errors. With "none" they are in
    that frame already."""
    axis_ids: tuple[Id, Id] | None = None
    """The ids of the front and the rear marker on the rotation axis. The module's y axis runs from
    front to rear."""
    front_to_middle_m: Annotated[float, Field(ge=0.01, le=300)] | None = None
    """The distance along the axis from the front marker to the middle of the mirror. By default the
    middle lies half way to the rear marker."""
    marker_height_m: Annotated[float, Field(ge=-0.5, le=0.5)] = 0.0
    """How far the markers lie from the reflecting surface, toward the focus. For markers on the
    front of the glass, this is the glass's thickness."""
    bars: tuple[BarSection, ...] = ()
    absorber: tuple[TubeRingSection, ...] = ()
    second_file: CampaignPath | None = None
    """A file with the same markers, measured with the collector at another angle. It shows how the
    module deforms."""
    stable_ids: tuple[Id, ...] = ()
    """The ids of three or more markers, not in one line, that keep their places relative to each
    other between the two files. The files are aligned by them."""
    tolerances: TolerancesSection = TolerancesSection()
    simulation: PointsSimulationSection = PointsSimulationSection()
