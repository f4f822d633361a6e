"""What a campaign may say of a table whose headings do not say it."""

from typing import Annotated, Literal

from pydantic import Field

from skymetrology.files.sections.base import CampaignPath, CoordinateSystem, Section, TimeZone


class TableSection(Section):
    """How to read one of the campaign's tables, where its headings do not tell.

    See [files](files.md#by-hand).
    """

    file: CampaignPath
    """The table's path, as another key of the campaign gives it."""
    columns: dict[str, str | int] = Field(default={})
    """Where to find columns that are not recognised. For each, give its heading or its number from
    1, and perhaps a unit in brackets: `{ height_m = "H2 [ft]" }`."""
    ignore: tuple[str, ...] = ()
    """The headings of columns that should be neither read nor warned of."""
    timezone: TimeZone | None = None
    """The time zone of the table's times that state no UTC offset. It overrides a zone in the
    heading, and [site] timezone."""
    crs: CoordinateSystem | None = None
    """The coordinate reference system of the table's easting and northing (or x and y). It
    overrides one that the file names, and [site] crs."""
    geoid_height_m: Annotated[float, Field(ge=-110, le=90)] | None = None
    """Give this if the table's heights are above sea level. It is the height of sea level above the
    WGS 84 ellipsoid at the site, and is added to them."""
    angles: Literal["gimbal", "nadir", "omega-phi-kappa"] | None = None
    """How a photo log gives the camera's angles. With "gimbal" the pitch counts from the horizon,
    and with "nadir" from straight down. "omega-phi-kappa" are the three angles that photogrammetry
    programs export."""
