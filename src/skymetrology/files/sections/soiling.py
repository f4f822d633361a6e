"""The sections of the soiling method, and the weather."""

import math
from typing import Annotated, Literal

from pydantic import Field

from skymetrology.files.sections.base import (
    CampaignPath,
    Distance,
    Id,
    Section,
    Share,
)

# Where a part of a mirror starts and ends along one axis, in metres from the mirror's middle.
Extent = tuple[Annotated[float, Field(ge=-1e3, le=1e3)], Annotated[float, Field(ge=-1e3, le=1e3)]]


class WeatherSection(Section):
    """The sunlight that was measured on the site."""

    file: CampaignPath
    """A table with the columns time and dni_w_m2 (direct normal irradiance). Soiling also needs
    dhi_w_m2 (diffuse horizontal irradiance). A SURFRAD or MIDC station file is read as it is."""


class DustSection(Section):
    """The sizes of the particles, as a lognormal distribution of their numbers or as a table.

    Only diameters from 1 to 60 µm count.
    """

    mean_um: Annotated[float, Field(ge=1, le=40)] = 6.4
    """The particles' mean diameter."""
    deviation_um: Annotated[float, Field(ge=0.3, le=40)] = 4.0
    """The standard deviation of their diameters."""
    sizes: CampaignPath | None = None
    """A table of measured sizes, in place of the two keys above. Its columns are diameter_um and
    density, which is the number of particles per µm of diameter, to any scale."""


class CleanedSection(Section):
    """A part of a mirror that was cleaned just before the flights.

    It shows how bright a clean mirror looks.
    """

    module: Id
    """The id of the trough module or heliostat."""
    x_m: Extent = (-1e3, 1e3)
    """Where the cleaned part starts and ends across the mirror, counted from its middle. By default
    it spans the whole width."""
    y_m: Extent = (-1e3, 1e3)
    """Where the cleaned part starts and ends along the mirror, counted from its middle. By default
    it spans the whole length."""


class RouteSection(Section):
    """The two routes: a calibration flight about one prepared mirror, and the measuring flight."""

    kind: Literal["meander", "sample"] = "meander"
    """"meander" flies to and fro to map every mirror. "sample" [measures a few
    modules](soiling.md#a-whole-plant) of every loop."""
    crossings: Annotated[int, Field(ge=2, le=12)] = 2
    """How often a sampling flight crosses each loop. It takes two crossings to tell how the dust
    varies along a loop."""
    calibration: Literal["sphere", "spiral"] = "sphere"
    """The calibration flight's route. "sphere" visits chosen points on a sphere about the mirror.
    "spiral" covers that sphere without choosing, and is meant for comparison."""
    radius_m: Distance = 30.0
    """The radius of that sphere."""
    calibration_photos: Annotated[int, Field(ge=6, le=200)] = 16
    """The number of photos of the calibration flight."""
    distance_m: Distance = 38.0
    """The distance from the camera to the mirrors that it looks at on the measuring flight."""
    step_m: Annotated[float, Field(ge=0.5, le=1000)] = 9.0
    """The distance between the meander's photos, and between its lines."""


class SoilingFaultsSection(Section):
    """The dust that `simulate` spreads on the mirrors."""

    mean_loss: Annotated[float, Field(ge=0, le=0.6)] = 0.2
    """The mean share of the mirrors' specular (mirror-like) reflectance that the dust takes
    away."""
    spots: Annotated[int, Field(ge=1, le=100)] = 8
    """The number of reflectometer readings on the calibration mirror. They are taken at the places
    that the plan suggests, and then at others."""
    spot_cleanliness: Annotated[float, Field(ge=0.4, lt=1)] | None = None
    """If given, the glass around each reflectometer spot has this cleanliness, whatever the rest of
    the mirror has."""
    sand_cover: Share = 0.3
    """The share of the field on which drifts of coarser sand lie in place of the dust."""
    shadow_width_m: Annotated[float, Field(ge=0, le=20)] = 0.5
    """The width of a mast that shades a measured mirror but is not listed as an obstacle. It is
    there only with [simulation] clutter."""
    dust: DustSection = DustSection()
    sand: DustSection = DustSection(mean_um=10.0, deviation_um=6.0)


class SoilingSection(Section):
    """The soiling method, which measures cleanliness from the sunlight that dust scatters.

    Cleanliness is a mirror's specular reflectance divided by a clean mirror's, so 1 is clean. The
    mirrors are those of [trough] or [heliostat].
    """

    model: Literal["refined", "published"] = "refined"
    """The model of how the dust scatters light. "refined" adds backward scattering, and skylight
    that the dust passes on, to the "published" one."""
    calibration_folder: CampaignPath | None = None
    """The folder with the photos of the calibration flight, or of each day's calibration flight."""
    calibration: CampaignPath | None = None
    """The calibration.json of an earlier run, in place of a calibration flight."""
    spots: CampaignPath | None = None
    """The table of reflectometer readings at spots on the mirrors. If it has a time column, each
    day's calibration uses that day's readings."""
    clean_reflectance: Annotated[float, Field(gt=0.5, le=1)] = 0.94
    """What the reflectometer reads on a clean mirror."""
    reflectometer_incidence_deg: Annotated[float, Field(ge=0, le=60)] = 15.0
    """The angle of incidence at which the reflectometer measures. All cleanliness is given for this
    angle."""
    reflectometer_uncertainty: Share = 0.004
    """The uncertainty of one reflectometer reading."""
    incidence_exponent: Annotated[float, Field(ge=0, le=2)] = 1.0
    """How fast the loss grows for oblique light. The cleanliness at the angle of incidence θ is
    that for square light raised to the power 1 / (cos θ)^d, and this key is d."""
    sky_drift_per_hour: Share = 0.03
    """The relative uncertainty of the sky's brightness that each hour since the calibration adds,
    where no cleaned part is in view. To learn it for your site, look at `sky_scale` in the result
    of a flight that does see one."""
    readings_as_one: Annotated[float, Field(ge=1, le=10_000)] = 2.0
    """A cell's brightness can fit both a thin and a thick layer of dust. In choosing between them,
    this many photos of the cell count as one, since they share the calibration's errors."""
    cleaned: tuple[CleanedSection, ...] = ()
    tracking: bool = False
    """Whether the mirrors follow the sun, instead of standing as the layout says. Heliostats then
    need [operation]."""
    map_cell_m: Annotated[float, Field(ge=0.02, le=2)] = 0.1
    """The side of a cell in the cleanliness maps."""
    cleaning_threshold: Annotated[float, Field(gt=0, le=1)] = 0.95
    """The report flags mirrors whose cleanliness is below this."""
    response_curve: CampaignPath | None = None
    """A table that converts the camera's grey levels to light, with the columns level (0 to 255)
    and linear (0 to 1). JPEG photos are accepted only with it."""
    dust: DustSection = DustSection()
    route: RouteSection = RouteSection()
    faults: SoilingFaultsSection = SoilingFaultsSection()

    @property
    def incidence(self) -> tuple[float, float]:
        """The reflectometer's angle of incidence in radians, and the incidence exponent."""
        return math.radians(self.reflectometer_incidence_deg), self.incidence_exponent
