"""What all sections share: strict keys, paths relative to the campaign file, and the limits of a mirror."""

import unicodedata
from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import Annotated, Any, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

MOST_FACETS = 1000  # of one mirror; a whole collector of 150 m has about 350 panels
LONGEST_MIRROR = 300.0  # metres
MOST_MAP_CELLS = (
    10_000_000  # of one mirror; the largest trough module has 7 million of the finest cells
)


def check_mirror(facets: int, size: Sequence[float], cell: float) -> None:
    """Refuse a design whose maps would exhaust the memory."""
    if facets > MOST_FACETS:
        raise ValueError(
            f"a mirror has more than the limit of {MOST_FACETS:,} facets or panels. Reduce their"
            " number"
        )
    if max(size) > LONGEST_MIRROR:
        raise ValueError(
            f"a mirror is larger than the limit of {LONGEST_MIRROR:g} m. Give its sizes and gaps in"
            " metres"
        )
    if prod(size) > MOST_MAP_CELLS * cell**2:
        raise ValueError(
            f"a mirror of {size[0]:.3g} × {size[1]:.3g} m has more than the limit of"
            f" {MOST_MAP_CELLS:,} map cells. Raise map_cell_m"
        )


def _beside_campaign(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str) and info.context:
        return info.context["folder"] / value.replace("\\", "/")
    return value


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"unknown time zone '{name}'. Use a name such as Europe/Madrid or UTC"
        ) from None
    return name


def _known_system(name: str) -> str:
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
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1, le=100_000_000)]
FocalLength = Annotated[float, Field(ge=0.5, allow_inf_nan=True)]

# Every number has bounds. They are wide enough for any real plant, and catch a wrong unit or a slip.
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
    """The section within an annotation such as ``tuple[LedSection, ...]``, if there is one."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_type, get_args(annotation))), None)


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )
