"""What a drawing holds, whichever format it came in."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import shapely

from skymetrology.files.tables.headings import simplified

# What a feature's third coordinate counts from. "clamped" lies on the ground, whatever that says.
Altitude = Literal["clamped", "ground", "sea level", "unstated"]


@dataclass(frozen=True)
class Feature:
    """One thing that was drawn: a placemark, a GeoJSON feature or a shapefile's record."""

    number: int  # from 1, in the file's order
    kind: str  # such as "LineString" or "NetworkLink"
    geometry: shapely.Geometry | None  # None if it has none, or one that is not read
    attributes: Mapping[str, Any] = field(default_factory=dict)
    folders: tuple[str, ...] = ()  # those that hold it, the outermost first
    altitude: Altitude = "unstated"

    def attribute(self, names: Iterable[str]) -> Any:
        """Return the first of these attributes that is filled in, in any case, or None."""
        filled = {
            simplified(key): value
            for key, value in self.attributes.items()
            if value not in (None, "")
        }
        return next((filled[key] for key in map(simplified, names) if key in filled), None)

    @property
    def label(self) -> str:
        """What messages call it: its name, or else its number."""
        name = self.attribute(("name", "label", "title", "id"))
        return f"feature {self.number}" if name is None else f"'{as_text(name)}'"

    @property
    def parts(self) -> list[shapely.Geometry]:
        """Its single points, lines and polygons."""
        parts = [] if self.geometry is None else [self.geometry]
        while any(hasattr(part, "geoms") for part in parts):
            parts = list(shapely.get_parts(parts))
        return [part for part in parts if not part.is_empty]


@dataclass(frozen=True)
class Drawn:
    """A file's features in its own coordinates."""

    features: list[Feature]
    system: str | None  # the coordinate system, if the file states one


def as_text(value: Any) -> str:
    """Return an attribute as a name on one line. GIS programs store the number 7 as 7.0."""
    if value is None:
        return ""
    is_whole = isinstance(value, float) and value.is_integer()
    return " ".join(str(int(value) if is_whole else value).split())
