"""What all sections share: strict keys, kinds of values with their bounds, and size limits.

A section is one table of the file campaign.toml, such as [site]. A map is a grid of cells over one
mirror, with a measured value in each.
"""

import unicodedata
from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import Annotated, Any, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

# These limits keep a slip from exhausting the memory. Each is for one module or heliostat.
# A whole collector of 150 m has about 350 panels.
MOST_FACETS = 1000
# This is in metres.
LONGEST_MIRROR = 300.0
# The largest trough module has 7 million of the finest cells.
MOST_MAP_CELLS = 10_000_000


def check_mirror(facets: int, size: Sequence[float], cell: float) -> None:
    """Raise a ValueError for a mirror whose maps would exhaust the memory.

    ``size`` is its width and length, and ``cell`` the side of a map's cell, both in metres.
    """
    if facets > MOST_FACETS:
        raise ValueError(
            f"a mirror has more than the limit of {MOST_FACETS:,} facets or panels. "
            "Reduce their number"
        )
    if max(size) > LONGEST_MIRROR:
        raise ValueError(
            f"a mirror is larger than the limit of {LONGEST_MIRROR:g} m. "
            "Give its sizes and gaps in metres"
        )
    if prod(size) > MOST_MAP_CELLS * cell**2:
        raise ValueError(
            f"a mirror of {size[0]:.3g} × {size[1]:.3g} m has more than the limit of"
            f" {MOST_MAP_CELLS:,} map cells. Raise map_cell_m"
        )


def _beside_campaign(value: Any, info: ValidationInfo) -> Any:
    """Resolve a path against the campaign file's folder. It may be written with either slash."""
    if isinstance(value, str) and info.context:
        return info.context["folder"] / value.replace("\\", "/")
    return value


def _known_zone(name: str) -> str:
    """Return a time zone's name, or raise a ValueError if it is not known."""
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"unknown time zone '{name}'. Use a name such as Europe/Madrid or UTC"
        ) from None
    return name


def _known_system(name: str) -> str:
    """Return a coordinate system's name, or raise a ValueError if it is not known."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        CRS(name)
    except CRSError:
        raise ValueError(
            f"unknown coordinate system '{name}'. Use a code such as EPSG:25830"
        ) from None
    return name


# As in tables, ids that look the same are the same, whether their accents are composed or not.
Id = Annotated[
    str,
    Field(coerce_numbers_to_str=True),
    AfterValidator(lambda text: unicodedata.normalize("NFC", text)),
]
TimeZone = Annotated[str, AfterValidator(_known_zone)]
CoordinateSystem = Annotated[str, AfterValidator(_known_system)]
CampaignPath = Annotated[Path, BeforeValidator(_beside_campaign)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1, le=100_000_000)]
FocalLength = Annotated[float, Field(ge=0.5, allow_inf_nan=True)]

# Every number has bounds. They are wide enough for any real plant, and catch a wrong unit.
SitePlace = Annotated[float, Field(ge=-20_000, le=20_000)]  # metres east or north of the origin
SiteHeight = Annotated[float, Field(ge=-1000, le=1000)]  # metres above it
SitePoint = tuple[SitePlace, SitePlace, SiteHeight]
PlaceUncertainty = Annotated[float, Field(ge=0, le=100)]  # metres
Offset = Annotated[float, Field(ge=-5, le=5)]  # metres between parts of one aircraft or one mount
TubeOffset = Annotated[float, Field(ge=-0.5, le=0.5)]  # metres from where an absorber belongs
Spacing = Annotated[float, Field(ge=0.1, le=1000)]  # metres between mirrors
Distance = Annotated[float, Field(ge=1, le=2000)]  # metres from the camera to the mirrors
AngleError = Annotated[float, Field(ge=0, le=200)]  # mrad
AngleTolerance = Annotated[float, Field(ge=1e-4, le=1000)]  # mrad
LengthTolerance = Annotated[float, Field(ge=1e-7, le=1)]  # metres
PictureSide = Annotated[int, Field(ge=1, le=100_000)]  # pixels
PixelPlace = Annotated[float, Field(ge=-100_000, le=100_000)]
Pixel = tuple[PixelPlace, PixelPlace]
GreyLevel = Annotated[float, Field(ge=0, le=2**32)]


def section_type(annotation: Any) -> type[BaseModel] | None:
    """Return the section within an annotation such as ``tuple[LedSection, ...]``, or None."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_type, get_args(annotation))), None)


class Section(BaseModel):
    """A read-only table of keys, in which an unknown key, NaN or infinity is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )
