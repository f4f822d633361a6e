"""The fence: an area to stay within, and no-fly zones to stay out of.

No feature of the fence's file is dropped silently. Each is kept in, kept out of, warned of or
refused.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from skymetrology.errors import counted, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.drawings import FURTHEST, Drawing, Feature, read_drawing
from skymetrology.files.drawings.features import as_text
from skymetrology.numeric import Array
from skymetrology.plant.site import Site

# A route keeps this many metres from the fence, for the aircraft's size and its straying.
FENCE_MARGIN = 2.0
# The fence is sent to the aircraft and every route is tested against it, so its size is bounded.
MOST_FENCE_CORNERS = 1000
# A polygon with this many corners differs from its circle by 0.2 % of the radius.
CIRCLE_CORNERS = 48
# A radius of more metres than this is a mistake. An airport's zone has about a tenth of it.
LARGEST_RADIUS = 50_000.0
# A path whose ends lie within this many metres was closed by hand.
CLOSING_GAP = 2.0

# If a feature has one of these attributes, it must say whether to keep in or out.
_ROLE_ATTRIBUTES = ("geofence_type", "fence", "role")
# These attributes may say so too, among other words.
_DESCRIPTIONS = ("restriction", "type", "kind", "zone", "name", "label", "title")
# Words for a no-fly zone, such as "No-fly", "NFZ", "keep out" or "exclusion".
_KEEP_OUT = re.compile(
    r"no[\W_]?fl(y|ight)|nfz|(keep|stay)[\W_]?out|exclu(sion|ded?\b)|prohibi|forbidden|flugverbot",
    re.IGNORECASE,
)
# Words for an area to stay within, such as "keep-in" or "inclusion". "dfence" is DJI's.
_KEEP_IN = re.compile(r"dfence|(keep|stay)[\W_]?in|inclu(sion|ded?\b)", re.IGNORECASE)
# Names of attributes that limit an area's height, such as "max_alt", "upperLimit" or "ceiling".
_HEIGHT_LIMIT = re.compile(
    r"(max|min|upper|lower).?(alt|height|limit)|ceiling|^(altitude|height)$", re.IGNORECASE
)
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Area:
    """One area of a fence. It holds at every height.

    Attributes:
        label: What messages call it.
        is_kept_in: True for the area to stay within, and false for a no-fly zone.
        outline: A polygon without holes, in metres east and north of the site's origin. For a
            circle, it lies on the safe side of the circle.
        radius: For a circle, its radius in metres about the outline's middle.
    """

    label: str
    is_kept_in: bool
    outline: shapely.Polygon
    radius: float | None = None

    def corners_deg(self, site: Site) -> Array:
        """Return the corners (corner, latitude and longitude), without repeating the first."""
        return _in_degrees(shapely.get_coordinates(self.outline)[:-1], site)

    def middle_deg(self, site: Site) -> Array:
        """Return the latitude and longitude of the outline's centroid."""
        return np.asarray(_in_degrees(shapely.get_coordinates(self.outline.centroid), site)[0])


def _in_degrees(places: Array, site: Site) -> Array:
    """Convert places (place, east and north) to degrees (place, latitude and longitude)."""
    level = np.column_stack([places, np.zeros(len(places))])
    return site.to_geodetic(level)[:, :2].round(7)  # as finely as MAVLink holds them


@dataclass(frozen=True)
class Fence:
    """At most one area to stay within, and any number to stay out of."""

    areas: tuple[Area, ...]

    @property
    def boundary(self) -> Area | None:
        """The area to stay within."""
        return next((area for area in self.areas if area.is_kept_in), None)

    @property
    def no_fly_zones(self) -> tuple[Area, ...]:
        """The areas to stay out of."""
        return tuple(area for area in self.areas if not area.is_kept_in)

    @cached_property
    def allowed(self) -> shapely.Geometry:
        """The region where the drone may be. No-fly zones may cut it into several polygons."""
        everywhere = shapely.box(-FURTHEST, -FURTHEST, FURTHEST, FURTHEST)
        within = self.boundary.outline if self.boundary else everywhere
        if not self.no_fly_zones:
            return within
        return within.difference(shapely.union_all([zone.outline for zone in self.no_fly_zones]))

    def features(self, site: Site) -> list[dict[str, Any]]:
        """Return the areas as GeoJSON polygons, which read back as the same fence."""
        features = []
        for area in self.areas:
            ring = area.corners_deg(site)[:, ::-1].tolist()
            role = "keep-in" if area.is_kept_in else "keep-out"
            geometry = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
            properties = {"name": area.label.replace("'", ""), "fence": role}
            features.append({"type": "Feature", "geometry": geometry, "properties": properties})
        return features


def fence_of(campaign: FlightCampaign) -> Fence | None:
    """Return the campaign's fence, if it has one."""
    if not (campaign.flight and campaign.flight.fence):
        return None
    return read_fence(campaign.flight.fence, campaign.site.build(), campaign.site.crs)


def read_fence(path: Path, site: Site, crs: str | None = None) -> Fence:
    """Read a fence from a drawing, and refuse one that is ambiguous or too detailed.

    If the drawing states no coordinate system, its numbers are taken as degrees if they can be,
    and otherwise as coordinates in ``crs``.
    """
    drawing = read_drawing(path, crs)
    areas = []
    for feature in _features_in_force(drawing):
        areas += _areas_of(drawing, feature, site)
    if not areas:
        raise drawing.error(
            "it holds no area. Draw a polygon round the place where the drone may fly."
        )
    boundaries = [area.label for area in areas if area.is_kept_in]
    if len(boundaries) > 1:
        raise drawing.error(
            f"it holds {len(boundaries)} areas that are not marked as no-fly zones: "
            f"{listing(boundaries)}. Keep one to stay within. Put 'no-fly' into the name of each "
            "one to stay out of, and remove the rest."
        )
    corners = sum(1 if area.radius else len(area.outline.exterior.coords) - 1 for area in areas)
    if corners > MOST_FENCE_CORNERS:
        raise drawing.error(
            f"the fence has {counted(corners, 'corner')}. Redraw it with at most "
            f"{MOST_FENCE_CORNERS}, counting those of its no-fly zones."
        )
    fence = Fence(tuple(areas))
    if fence.boundary:
        drawing.account.note(f"Routes stay within {fence.boundary.label}.")
    if fence.no_fly_zones:
        drawing.account.note(
            f"Routes stay out of {listing(zone.label for zone in fence.no_fly_zones)}."
        )
    return fence


def _features_in_force(drawing: Drawing) -> list[Feature]:
    """Return the features that count, and warn of pictures and of those that are switched off."""
    in_force = []
    for feature in drawing.features:
        _warn_of_heights(drawing, feature)
        if _boolean(feature, "enable", "enabled") is False:
            reason = "is switched off in the file, so routes may cross it"
        elif feature.kind.endswith("Overlay"):
            reason = "is a picture, so routes take no account of what it shows"
        else:
            in_force.append(feature)
            continue
        drawing.account.warn(f"{feature.label} {reason}.", code="fence-feature-unused")
    return in_force


def _warn_of_heights(drawing: Drawing, feature: Feature) -> None:
    """Say that a limit of height on an area is not read, since a user may count on it."""
    limits = [
        key for key, value in feature.attributes.items() if value and _HEIGHT_LIMIT.search(key)
    ]
    if limits:
        drawing.account.warn(
            f"{feature.label} holds at every height, so its {listing(limits)} went unused. Limit "
            "the height with [flight] ceiling_m.",
            code="fence-feature-unused",
        )


def _boolean(feature: Feature, *attributes: str) -> bool | None:
    """Return the first of these attributes as true or false, or None if it is neither."""
    return _BOOLEANS.get(as_text(feature.attribute(attributes)).lower())


def _is_kept_in(drawing: Drawing, feature: Feature) -> bool:
    """Return whether a feature is an area to stay within, and not a no-fly zone.

    Its attributes decide, or else the names of its folders. An unmarked one is to be stayed within.
    """
    role = as_text(feature.attribute(_ROLE_ATTRIBUTES))
    if role and not (_KEEP_OUT.search(role) or _KEEP_IN.search(role)):
        raise drawing.error(
            f"{feature.label} is marked as '{role}', which is neither an area to stay within nor a "
            "no-fly zone. Mark it as keep-in or keep-out, or remove it."
        )
    inclusion = _boolean(feature, "inclusion")  # QGroundControl's word
    if inclusion is not None and not role:
        return inclusion
    descriptions = [as_text(feature.attribute([name])) for name in _DESCRIPTIONS]
    for text in (role, *descriptions, *reversed(feature.folders)):
        if _KEEP_OUT.search(text):
            return False
        if _KEEP_IN.search(text):
            return True
    return True


def _areas_of(drawing: Drawing, feature: Feature, site: Site) -> list[Area]:
    """Return the areas that a feature's polygons, closed paths and circles make."""
    if not feature.parts:
        raise drawing.error(
            f"{feature.label} ({feature.kind}) has no outline that can be read. "
            "Draw it as a polygon in this file, or remove it."
        )
    is_kept_in = _is_kept_in(drawing, feature)
    has_outline = any(part.geom_type != "Point" for part in feature.parts)
    areas = []
    for part in feature.parts:
        on_map = drawing.on_map(feature, part, site)
        if part.geom_type != "Point":
            areas += _enclosed_areas(drawing, feature, on_map, is_kept_in)
        elif not has_outline or _radius_text(feature):
            areas.append(_circle(drawing, feature, on_map, is_kept_in))
        else:
            drawing.account.note(
                f"The point of {feature.label} was taken as the place of its label."
            )
    return areas


def _radius_text(feature: Feature) -> str:
    """Return a feature's radius as it is written, or "" if it has none or one of zero."""
    return as_text(feature.attribute(("radius_m", "radius")) or None)


def _circle(drawing: Drawing, feature: Feature, centre: shapely.Point, is_kept_in: bool) -> Area:
    """Return the area of a point with a radius, as a polygon that errs on the safe side."""
    text = _radius_text(feature)
    if not text:
        raise drawing.error(
            f"{feature.label} is a point without a radius, so it cannot be kept in or out of. Give "
            "it an attribute radius_m, draw a polygon round it, or remove it. A mast belongs in "
            "[[obstacles]]."
        )
    number = re.fullmatch(r"(\d+(?:\.\d*)?) ?m?", text)
    if not number or not 0 < float(number[1]) <= LARGEST_RADIUS:
        raise drawing.error(
            f"the radius '{text}' of {feature.label} is not a number of metres up to"
            f" {LARGEST_RADIUS:g}. Correct it."
        )
    radius = float(number[1])
    # An area to stay within lies inside its circle, with its corners on it. A no-fly zone encloses
    # its circle. A regular polygon's n sides lie cos(π/n) times as far out as its corners.
    to_corners = radius if is_kept_in else radius / np.cos(np.pi / CIRCLE_CORNERS)
    outline = centre.buffer(to_corners, quad_segs=CIRCLE_CORNERS // 4)
    return Area(f"the circle {feature.label} of {radius:g} m radius", is_kept_in, outline, radius)


def _enclosed_areas(
    drawing: Drawing, feature: Feature, shape: shapely.Geometry, is_kept_in: bool
) -> list[Area]:
    """Return the area within a polygon or a closed path. A boundary's holes are no-fly zones."""
    polygon = shape if shape.geom_type == "Polygon" else _closed(drawing, feature, shape)
    if not polygon.is_valid:
        raise drawing.error(
            f"{feature.label} is not a simple polygon ({shapely.is_valid_reason(polygon)}). Redraw "
            "it with at least three corners, and sides that do not cross."
        )
    areas = [Area(feature.label, is_kept_in, shapely.Polygon(polygon.exterior))]
    if is_kept_in:
        holes = enumerate(polygon.interiors, 1)
        areas += [
            Area(f"hole {number} of {feature.label}", False, shapely.Polygon(hole))
            for number, hole in holes
        ]
    elif polygon.interiors:
        drawing.account.warn(
            f"the no-fly zone {feature.label} has a hole, which is kept out of too.",
            code="fence-feature-unused",
        )
    return areas


def _closed(drawing: Drawing, feature: Feature, path: shapely.LineString) -> shapely.Polygon:
    """Return the polygon that a path encloses, and refuse a path whose ends do not meet."""
    corners = shapely.get_coordinates(path)
    gap = float(np.hypot(*(corners[-1] - corners[0])))
    if gap > CLOSING_GAP or len(corners) < 4:
        raise drawing.error(
            f"{feature.label} is a line that encloses nothing: its ends lie {gap:.0f} m apart. "
            "Close it, draw a polygon round it, or remove it."
        )
    return shapely.Polygon(corners[:-1])
