"""What a drawing holds, whichever format it came in."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import shapely

from skymetrology.files.tables.headings import simplified

# What a feature's third coordinate counts from. A "clamped" feature lies on the ground, whatever
# that coordinate is.
Altitude = Literal["clamped", "ground", "sea level", "unstated"]


@dataclass(frozen=True)
class Feature:
    """One thing that was drawn: a placemark, a GeoJSON feature or a shapefile's record.

    Attributes:
        number: Its position in the file, from 1.
        kind: Its type in the file, such as "LineString" or "NetworkLink".
        geometry: Its shape, or None if it has none that can be read.
        attributes: Its name and other properties.
        folders: The KML folders that hold it, the outermost first.
        altitude: What its heights count from.
    """

    number: int
    kind: str
    geometry: shapely.Geometry | None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    folders: tuple[str, ...] = ()
    altitude: Altitude = "unstated"

    def attribute(self, names: Iterable[str]) -> Any:
        """Return the first of these attributes that is filled in, or None. Case is ignored."""
        filled = {
            simplified(key): value
            for key, value in self.attributes.items()
            if value not in (None, "")
        }
        return next((filled[key] for key in map(simplified, names) if key in filled), None)

    @property
    def label(self) -> str:
        """The feature's name in quotes, or else its number, for messages."""
        name = self.attribute(("name", "label", "title", "id"))
        return f"feature {self.number}" if name is None else f"'{as_text(name)}'"

    @property
    def parts(self) -> list[shapely.Geometry]:
        """The single points, lines and polygons of the feature, with all collections unpacked."""
        parts = [] if self.geometry is None else [self.geometry]
        while any(hasattr(part, "geoms") for part in parts):
            parts = list(shapely.get_parts(parts))
        return [part for part in parts if not part.is_empty]


@dataclass(frozen=True)
class Drawn:
    """A file's features in the file's coordinates, and the coordinate system if it states one."""

    features: list[Feature]
    system: str | None


def as_text(value: Any) -> str:
    """Return an attribute as a name on one line. GIS programs store the number 7 as 7.0."""
    if value is None:
        return ""
    is_whole = isinstance(value, float) and value.is_integer()
    return " ".join(str(int(value) if is_whole else value).split())
