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


class WeatherSection(Section):
    """Measured irradiance."""

    file: CampaignPath
    """A table with time, dni_w_m2 and, for soiling, dhi_w_m2; or a SURFRAD or MIDC file."""


class DustSection(Section):
    """The dust's sizes: a lognormal number distribution, or a table. Only 1 to 60 µm count."""

    mean_um: Annotated[float, Field(ge=1, le=40)] = 6.4
    """Mean diameter."""
    deviation_um: Annotated[float, Field(ge=0.3, le=40)] = 4.0
    """Its standard deviation."""
    sizes: CampaignPath | None = None
    """A table with diameter_um and density (particles per µm, to any scale), in place of the lognormal."""


class CleanedSection(Section):
    """A part of a mirror that was cleaned just before the flights."""

    module: Id
    """The id of a trough module or a heliostat."""
    x_m: tuple[
        Annotated[float, Field(ge=-1e3, le=1e3)], Annotated[float, Field(ge=-1e3, le=1e3)]
    ] = (-1e3, 1e3)
    """From and to; the whole width by default."""
    y_m: tuple[
        Annotated[float, Field(ge=-1e3, le=1e3)], Annotated[float, Field(ge=-1e3, le=1e3)]
    ] = (-1e3, 1e3)
    """From and to; the whole length by default."""


class RouteSection(Section):
    """The calibration flight and the measuring meander."""

    kind: Literal["meander", "sample"] = "meander"
    """Map every mirror, or [sample](soiling.md#a-whole-plant) a few modules of every loop."""
    crossings: Annotated[int, Field(ge=2, le=12)] = 2
    """How often a sample crosses each loop. It takes two to tell how the dust varies along a loop."""
    calibration: Literal["sphere", "spiral"] = "sphere"
    """Chosen points of a sphere, or an unplanned spiral over it for comparison."""
    radius_m: Distance = 30.0
    """Of that sphere."""
    calibration_photos: Annotated[int, Field(ge=6, le=200)] = 16
    """How many points to fly."""
    distance_m: Distance = 38.0
    """From the meander to the mirrors that it looks at."""
    step_m: Annotated[float, Field(ge=0.5, le=1000)] = 9.0
    """Between the meander's photos and lines."""


class SoilingFaultsSection(Section):
    """The dust that the simulator spreads."""

    mean_loss: Annotated[float, Field(ge=0, le=0.6)] = 0.2
    """Of specular reflectance."""
    spots: Annotated[int, Field(ge=1, le=100)] = 8
    """Reflectometer readings on the calibration mirror, at the places that the plan suggests and then at others."""
    spot_cleanliness: Annotated[float, Field(ge=0.4, lt=1)] | None = None
    """Makes the glass about each of them this clean, whatever the rest of the mirror is."""
    sand_cover: Share = 0.3
    """The share of the field on which drifts of coarser sand take the dust's place."""
    shadow_width_m: Annotated[float, Field(ge=0, le=20)] = 0.5
    """Of a mast that is not listed, and shades a measured mirror. It is part of [simulation] clutter."""
    dust: DustSection = DustSection()
    sand: DustSection = DustSection(mean_um=10.0, deviation_um=6.0)


class SoilingSection(Section):
    """Cleanliness from scattered sunlight. The mirrors are those of [trough] or [heliostat]."""

    model: Literal["refined", "published"] = "refined"
    """The dust layer's model."""
    calibration_folder: CampaignPath | None = None
    """The photos of the calibration flight, or of each day's."""
    calibration: CampaignPath | None = None
    """The calibration.json of an earlier run, in place of that flight."""
    spots: CampaignPath | None = None
    """The reflectometer's table. With a time column, each day's calibration takes that day's readings."""
    clean_reflectance: Annotated[float, Field(gt=0.5, le=1)] = 0.94
    """What the reflectometer reads on a clean mirror."""
    reflectometer_incidence_deg: Annotated[float, Field(ge=0, le=60)] = 15.0
    """Cleanliness is quoted at this angle."""
    reflectometer_uncertainty: Share = 0.004
    """Of one reading."""
    incidence_exponent: Annotated[float, Field(ge=0, le=2)] = 1.0
    """d in ξ(θ) = ξ(0)^(cos θ)^−d."""
    sky_drift_per_hour: Share = 0.03
    """Relative uncertainty that the sky's brightness gains with the calibration's age, if no cleaned strip is in view.
    The `sky_scale` of a flight that does see one shows it for your site."""
    readings_as_one: Annotated[float, Field(ge=1, le=10_000)] = 2.0
    """A cell's readings share the calibration's errors, so this many count as one in ruling out a rival depth."""
    cleaned: tuple[CleanedSection, ...] = ()
    tracking: bool = False
    """The mirrors follow the sun instead of standing as in the layout. Heliostats then need [operation]."""
    map_cell_m: Annotated[float, Field(ge=0.02, le=2)] = 0.1
    """Cell size of the maps."""
    cleaning_threshold: Annotated[float, Field(gt=0, le=1)] = 0.95
    """Mirrors less clean than this need attention."""
    response_curve: CampaignPath | None = None
    """A table with level (0 to 255) and linear (0 to 1). Only with it are JPEGs accepted."""
    dust: DustSection = DustSection()
    route: RouteSection = RouteSection()
    faults: SoilingFaultsSection = SoilingFaultsSection()

    @property
    def incidence(self) -> tuple[float, float]:
        """The reflectometer's angle in radians and the exponent, as `optics.dust_layer.cleanliness` takes them."""
        return math.radians(self.reflectometer_incidence_deg), self.incidence_exponent
