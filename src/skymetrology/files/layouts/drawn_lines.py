"""The collectors' lines in a drawing, with their names, loops and heights.

A collector is the row of trough modules that one drive turns, and a loop is the few collectors that
the same fluid runs through. A drawing's account is the record, for the user, of how it was read.
"""

import re
import unicodedata
from collections import Counter

import numpy as np
import shapely

from skymetrology.errors import counted, listing
from skymetrology.files.drawings import Drawing, Feature
from skymetrology.files.drawings.features import as_text
from skymetrology.files.layouts.lines import CollectorLines
from skymetrology.files.layouts.table import LARGEST_HEIGHT
from skymetrology.files.layouts.trough_columns import COLLECTOR, ELEVATION, LOOP
from skymetrology.files.tables.accounts import Use
from skymetrology.files.tables.headings import simplified
from skymetrology.files.tables.values import to_number
from skymetrology.numeric import Array
from skymetrology.plant.site import Site

# A line's inner points may lie this many metres off the straight line between its ends. A click by
# hand is seldom worse.
BENT = 0.5
# A folder with more collectors than this is a layer or a part of the field, and not a loop.
MOST_IN_LOOP = 16
# Heights without a stated datum that stay below this many metres count from the ground.
HIGHEST_AXIS = 12.0
# For each column of a layout, the attributes that may serve as it, the best first.
_ATTRIBUTES = {
    COLLECTOR.name: (COLLECTOR.name, *COLLECTOR.aliases, "name", "label", "tag", "id"),
    LOOP.name: (LOOP.name, *LOOP.aliases),
    # A plain "elevation" is a height in most drawings. A shapefile allows ten letters.
    ELEVATION.name: (ELEVATION.name, "elev_deg"),
}


def lines_in_drawing(drawing: Drawing, site: Site) -> CollectorLines:
    """Return each open line of a drawing as a collector, and tell the user what else it holds."""
    lines = [(feature, line) for feature in drawing.features for line in _lines_of(feature)]
    _account_for_others(drawing, has_lines=bool(lines))
    features = [feature for feature, _ in lines]
    values = {column: _attribute(drawing, features, column) for column in _ATTRIBUTES}
    _account_for_attributes(drawing, features)

    places = np.array([_ends_on_map(drawing, feature, line, site) for feature, line in lines])
    heights = np.array([_drawn_heights(feature, line) for feature, line in lines])
    has_heights = np.asarray(heights.any(axis=1))
    is_absolute = has_heights & _are_absolute(features, heights, site)
    ends = np.concatenate([places, heights[..., None]], axis=-1)
    for index in np.flatnonzero(is_absolute):
        ends[index, :, 2] = _site_heights(drawing, features[index], ends[index], site)

    loops = values[LOOP.name]
    if not any(loops):
        loops = _loops_from_folders(drawing, features)
    return CollectorLines(
        account=drawing.account,
        names=_numbered_within_features(features, values[COLLECTOR.name]),
        loops=loops,
        ends=ends,
        is_above_ground=~is_absolute,
        has_heights=has_heights,
        elevations_deg=_elevations_deg(drawing, features, values[ELEVATION.name]),
    )


def _lines_of(feature: Feature) -> list[shapely.LineString]:
    """Return a feature's open lines. Pieces that meet end to end are one line."""
    pieces = [
        part for part in feature.parts if part.geom_type == "LineString" and not part.is_closed
    ]
    if len(pieces) < 2:
        return pieces
    return list(shapely.get_parts(shapely.line_merge(shapely.MultiLineString(pieces))))


def _account_for_others(drawing: Drawing, has_lines: bool) -> None:
    """Warn of the features that hold no open line, and refuse a drawing that has only those."""
    others = [
        f"{feature.label} ({feature.kind})"
        for feature in drawing.features
        if not _lines_of(feature)
    ]
    if not has_lines:
        only = f", only {listing(others, 4)}" if others else ""
        raise drawing.error(
            f"it holds no open line{only}. Draw one line along each collector's axis."
        )
    if others:
        drawing.account.warn(
            f"only its open lines are collectors, so it was read without {listing(others, 4)}. A "
            "fence belongs in [flight] fence, and a building in [[obstacles]].",
            code="drawing-features-unused",
        )


def _attribute(drawing: Drawing, features: list[Feature], column: str) -> list[str]:
    """Return each line's text under the attribute that serves as this column."""
    by_hand = drawing.section.columns.get(column)
    names = [str(by_hand)] if by_hand else _ATTRIBUTES[column]
    candidates = {name: _texts(features, name) for name in names}
    filled = [name for name, texts in candidates.items() if any(texts)]
    if by_hand and not filled:
        known = dict.fromkeys(key for feature in features for key in feature.attributes)
        raise drawing.error(
            f"[[tables]] columns takes {column} from '{by_hand}', which is not among its "
            f"attributes {listing(known, 20)}. Correct it."
        )
    # Exports from CAD name every line after its layer, so an attribute that varies is preferred.
    varied = [name for name in filled if len(set(candidates[name])) > 1]
    chosen = next(iter(varied or filled), None)
    if chosen is None:
        return [""] * len(features)
    use = Use(chosen, column)
    if use not in drawing.account.columns:
        drawing.account.columns.append(use)
    return candidates[chosen]


def _texts(features: list[Feature], attribute: str) -> list[str]:
    """Return each feature's text under an attribute, or "" where it has none."""
    return [
        unicodedata.normalize("NFC", as_text(feature.attribute([attribute])))
        for feature in features
    ]


def _account_for_attributes(drawing: Drawing, features: list[Feature]) -> None:
    """List in the account the attributes that are filled in but were not used."""
    used = {simplified(use.heading) for use in drawing.account.columns}
    attributes = dict.fromkeys(
        key for feature in features for key, value in feature.attributes.items() if value
    )
    drawing.account.unused = [key for key in attributes if simplified(key) not in used]


def _numbered_within_features(features: list[Feature], names: list[str]) -> list[str]:
    """Where one feature holds several lines, as a whole loop may, number them after its name."""
    lines_in_feature = Counter(feature.number for feature in features)
    seen: Counter[int] = Counter()
    numbered = []
    for feature, name in zip(features, names, strict=True):
        seen[feature.number] += 1
        has_several = lines_in_feature[feature.number] > 1
        numbered.append(f"{name}-{seen[feature.number]}" if name and has_several else name)
    return numbered


def _loops_from_folders(drawing: Drawing, features: list[Feature]) -> list[str]:
    """Return each line's innermost KML folder as its loop, or "" if the folders are not loops.

    A loop's folder holds few lines, and has a digit, "loop" or the Spanish "lazo" in its name.
    """
    folders = [as_text(feature.folders[-1]) if feature.folders else "" for feature in features]
    sizes = Counter(filter(None, folders))
    are_numbered = all(re.search(r"\d|loop|lazo", folder, re.IGNORECASE) for folder in sizes)
    if not sizes or not are_numbered or max(sizes.values()) > MOST_IN_LOOP:
        return [""] * len(features)
    drawing.account.note(
        f"Its folders were read as {counted(len(sizes), 'loop')}: {listing(sizes, 3)}."
    )
    return folders


def _ends_on_map(drawing: Drawing, feature: Feature, line: shapely.LineString, site: Site) -> Array:
    """Return the ends (end, east and north) of a line, which must be straight."""
    on_map = drawing.on_map(feature, line, site)
    ends: Array = shapely.get_coordinates(on_map)[[0, -1]]
    bend = shapely.hausdorff_distance(on_map, shapely.LineString(ends))
    if bend > BENT:
        raise drawing.error(
            f"{feature.label} bends by {bend:.1f} m, so it is not a collector's axis. Draw one "
            "straight line for each collector, and remove pipes and roads."
        )
    return ends


def _drawn_heights(feature: Feature, line: shapely.LineString) -> Array:
    """Return the heights of a line's ends, which are 0 if it lies on the ground."""
    if feature.altitude == "clamped":
        return np.zeros(2)
    return np.asarray(np.nan_to_num(shapely.get_coordinates(line, include_z=True)[[0, -1], 2]))


def _are_absolute(features: list[Feature], heights: Array, site: Site) -> Array:
    """Return which lines' heights are above the ellipsoid or the sea, and not above the ground.

    Where the file does not say, heights of a few metres count from the ground, unless the site
    itself lies that low.
    """
    altitudes = np.array([feature.altitude for feature in features])
    are_small = heights.min() >= 0 and heights.max() <= HIGHEST_AXIS
    is_site_as_low = abs(site.height - np.median(heights)) < HIGHEST_AXIS
    seem_absolute = is_site_as_low or not are_small
    return np.asarray((altitudes == "sea level") | ((altitudes == "unstated") & seem_absolute))


def _site_heights(drawing: Drawing, feature: Feature, ends: Array, site: Site) -> Array:
    """Return the site frame's up (end,) for ends (end, 3) of east, north and absolute height."""
    geoid = drawing.section.geoid_height_m
    if geoid is None and (feature.altitude == "sea level" or drawing.system.is_compound):
        raise drawing.error(
            f"the heights of {feature.label} are above sea level, but must be above the WGS 84 "
            f'ellipsoid. Give [[tables]] file = "{drawing.account.file.name}" with geoid_height_m: '
            "the height of sea level above the ellipsoid at the site. Or save the lines without "
            "heights."
        )
    datum = "the ellipsoid (assumed)" if geoid is None else f"sea level ({geoid:+g} m)"
    drawing.account.note(f"Heights are above {datum}.")
    above_origin = ends[:, 2] + (geoid or 0.0) - site.height
    if np.abs(above_origin).max() > LARGEST_HEIGHT:
        raise drawing.error(
            f"{feature.label} has a height of {ends[0, 2]:g} m, far from [site] height_m. Correct "
            "one of them, or save the lines without heights."
        )
    # The site frame's up counts from a level plane through the origin. The earth curves away below
    # that plane, so far from the origin the plane lies higher above the ellipsoid than the origin.
    on_level_plane = np.column_stack([ends[:, :2], np.zeros(2)])
    rise_of_plane = site.to_geodetic(on_level_plane)[:, 2] - site.height
    return np.asarray(above_origin - rise_of_plane)


def _elevations_deg(drawing: Drawing, features: list[Feature], texts: list[str]) -> Array:
    """Convert each line's text to its parked elevation in degrees, or to NaN if it is empty."""
    elevations = np.full(len(texts), np.nan)
    for line, text in enumerate(texts):
        try:
            if text:
                elevations[line] = to_number(
                    ELEVATION, factor=1.0, table_has_points=False, forgiving=False, text=text
                )
        except ValueError as error:
            raise drawing.error(
                f"the {ELEVATION.name} '{text}' of {features[line].label} {error}."
            ) from None
    return elevations
