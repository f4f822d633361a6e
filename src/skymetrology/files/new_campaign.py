"""Writing a first campaign for a plant of which the user has only a layout.

A campaign is the file campaign.toml, which describes one measurement, and a layout is the table or
drawing of where the mirrors stand. The app's planning map asks the user for the few other facts
that are needed. Nothing is copied from an example. A home is a drone's take-off point.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import shapely
import tomli_w
from pyproj import CRS
from pyproj.exceptions import CRSError

from skymetrology.errors import InputError
from skymetrology.files import drawings
from skymetrology.files.campaign import FlightCampaign, read_campaign
from skymetrology.files.layouts import coordinates
from skymetrology.files.layouts.collector_lines import END_COLUMNS
from skymetrology.files.layouts.heliostats import read_parked
from skymetrology.files.layouts.table import HIGHEST_PIVOT, PLACES
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.ownership import claimed
from skymetrology.files.ownership.manifest import MANIFEST
from skymetrology.files.sections.aircraft import nominal_camera
from skymetrology.files.tables import Table, read_table
from skymetrology.numeric import Array, length

LAYOUT_SUFFIXES = (*drawings.SUFFIXES, ".csv", ".tsv", ".txt", ".xlsx")
HEADING = (
    "# Started on the map. Paths are relative to this file. docs/campaign.md lists every key.\n"
)
# The first take-off is at this local time on the next day.
FIRST_TAKE_OFF = time(11)
# The first home lies this many metres off the field, clear of mirrors and of focused light.
HOME_BESIDE_FIELD = 40.0
# Where the layout does not show the ground, it is taken to lie this many metres below the pivots.
USUAL_PIVOT = 3.0
# Pivots from this many metres up to `HIGHEST_PIVOT` suggest that the origin is on the ground.
LOWEST_PIVOT = 1.0
FULL_FRAME_DIAGONAL_MM = math.hypot(36, 24)
# Without a calibration, the principal point is known to this share of the picture's width.
CENTRE_UNCERTAINTY_SHARE = 0.01


class Origin(NamedTuple):
    """A site's origin in WGS 84. Its height is None unless the layout has absolute heights."""

    latitude_deg: float
    longitude_deg: float
    height_m: float | None


def files_in(folder: Path, suffixes: Collection[str]) -> list[str]:
    """Return the relative paths of the user's files with these suffixes, in alphabetical order.

    The folder, its subfolders and the folders of its flights are searched. Hidden ones are not,
    nor are subfolders that a command wrote.
    """
    subfolders = [*folder.glob("[!.]*/"), *folder.glob("flights/[!.]*/")]
    users_subfolders = [path for path in subfolders if not (path / MANIFEST).exists()]
    files = []
    for searched in (folder, *users_subfolders):
        files += [path for path in searched.glob("[!.]*") if path.suffix.lower() in suffixes]
    return sorted(path.relative_to(folder).as_posix() for path in files)


def origin_of(layout: Path, crs: str | None = None) -> Origin | None:
    """Return the middle of a layout, or None if its coordinates do not say where on earth it is.

    ``crs`` is the system of projected coordinates whose file does not name one.
    """
    try:
        system = CRS(crs) if crs else None
    except CRSError:
        raise InputError(
            f"The coordinate system '{crs}' is not known. Use a code such as EPSG:25830."
        ) from None
    if drawings.is_drawing(layout):
        geometries = [feature.geometry for feature in drawings.read_drawing(layout, crs).features]
        heights = shapely.get_coordinates(geometries, include_z=True)[:, 2]
        return Origin(*drawings.middle_of_drawing(layout, crs), _absolute_height(heights))

    table = read_table(layout, [*PLACES, *END_COLUMNS])
    if any(name.startswith("start_") for name in table):
        table = table.part("start_")
    places = _on_earth(table, system)
    if places is None:
        return None
    latitude = float(np.nanmedian(places.latitude_deg))
    longitude = float(np.nanmedian(places.longitude_deg))
    height = _absolute_height(table.get("height_m", np.empty(0)))
    return Origin(round(latitude, 6), round(longitude, 6), height)


def _on_earth(table: Table, given: CRS | None) -> coordinates.Places | None:
    """Return a table's places in degrees, from the columns that the layout's reader will use.

    Return None if those are metres in the site frame.
    """
    if table.has(*coordinates.LOCAL):
        return None
    system = coordinates.map_system(table, None) or given
    if table.has(*coordinates.GRID) and system:
        return coordinates.from_map(table, system)
    if table.has(*coordinates.DEGREES):
        return coordinates.in_degrees(*(table[name] for name in coordinates.DEGREES))
    return None


def _absolute_height(heights: Array) -> float | None:
    """Return the median height, or None if there are none or they seem to count from the ground."""
    known = heights[np.isfinite(heights)]
    if not len(known) or (known.min() >= 0 and known.max() <= HIGHEST_PIVOT):
        return None
    return round(float(np.median(known)), 1)


def camera_keys(width_px: int, height_px: int, equivalent_focal_mm: float) -> dict[str, Any]:
    """Return the keys of [camera] from a data sheet's figures.

    The equivalent focal length is the one that gives the same view across the diagonal of a
    36 × 24 mm sensor. The uncertainties are wide, so that the photos will determine the lens.
    """
    diagonal_px = math.hypot(width_px, height_px)
    focal_px = round(equivalent_focal_mm * diagonal_px / FULL_FRAME_DIAGONAL_MM, 1)
    return {
        "width_px": width_px,
        "height_px": height_px,
        "fx_px": focal_px,
        "fy_px": focal_px,
        "cx_px": (width_px - 1) / 2,
        "cy_px": (height_px - 1) / 2,
        "focal_uncertainty_percent": 5.0,  # data sheets round, and a video is cropped
        "centre_uncertainty_px": round(CENTRE_UNCERTAINTY_SHARE * width_px, 1),
        "distortion_uncertainty": 0.1,
    }


def led_keys(distance_m: float, radius_m: float) -> list[dict[str, Any]]:
    """Return [[leds]] with red above the lens, green to its left and blue to its right.

    Each LED lies ``distance_m`` from the lens. Its offset counts right, down and forward.
    """
    offsets = {
        "red": [0.0, -distance_m, 0.0],
        "green": [-distance_m, 0.0, 0.0],
        "blue": [distance_m, 0.0, 0.0],
    }
    return [
        {"colour": colour, "offset_m": offset, "radius_m": radius_m}
        for colour, offset in offsets.items()
    ]


@dataclass(frozen=True)
class NewCampaign:
    """The user's answers, from which a campaign is written.

    Attributes:
        method: The measuring method.
        site: The keys of [site]. Those whose value is None are left out.
        mirrors: Likewise, the keys of [heliostat] for that method, and otherwise of [trough].
        aircraft: The value of [flight] aircraft.
        camera: The keys of [camera], or None for the aircraft's built-in one.
        leds: The keys of each [[leds]] entry.
    """

    method: str
    site: dict[str, Any]
    mirrors: dict[str, Any]
    aircraft: str
    camera: dict[str, Any] | None
    leds: list[dict[str, Any]]

    def write(self, folder: Path) -> None:
        """Write `campaign.toml`, once it and its layout have been read without an error."""
        if self.method == "heliostat" and drawings.is_drawing(Path(self.mirrors["layout"])):
            raise InputError(
                "Heliostats need a table with a row for each, not a drawing. Export its points as"
                " CSV."
            )
        # [flight] needs a home, which needs the field. So the field is read without that section.
        content = self._content()
        flight = content.pop("flight")
        camera = self.camera or nominal_camera(self.aircraft, flight["capture"])
        without_flight = _checked(folder, content | {"camera": camera})
        if without_flight.trough:
            field = read_troughs(without_flight).field
        else:
            field, _ = read_parked(without_flight)

        content["flight"] = flight | {"home_m": _home_beside(field.pivots)}
        _checked(folder, content)
        with claimed(folder, "init", is_recorded=False) as output:
            output.write("campaign.toml", HEADING + tomli_w.dumps(content))

    def _content(self) -> dict[str, Any]:
        """Return all of the campaign's keys, except for [flight] home_m."""
        tomorrow = datetime.now(ZoneInfo(self.site["timezone"])).date() + timedelta(days=1)
        content: dict[str, Any] = {"format": 1, "method": self.method, "site": _given(self.site)}
        if self.camera:
            content["camera"] = self.camera
        flight = {"aircraft": self.aircraft, "start": datetime.combine(tomorrow, FIRST_TAKE_OFF)}
        if self.method == "heliostat":
            content |= {"leds": self.leds, "heliostat": _given(self.mirrors)}
            flight["capture"] = "moving"
        elif self.method == "soiling":
            content |= {
                "trough": _given(self.mirrors),
                "soiling": {"calibration_folder": "calibration"},
            }
            flight["capture"] = "stops"
        else:
            content["trough"] = _given(self.mirrors) | {"passes": {"kind": "survey"}}
            # A data sheet gives the size of the photos, and not that of a video.
            flight["capture"] = "moving" if self.camera else "video"
        return content | {"photos": {"folder": "photos"}, "flight": flight}


def _given(keys: dict[str, Any]) -> dict[str, Any]:
    """Return the keys whose values are not None."""
    return {key: value for key, value in keys.items() if value is not None}


def _checked(folder: Path, content: dict[str, Any]) -> FlightCampaign:
    """Return the campaign with these keys, or raise the error that its file would cause."""
    campaign = read_campaign(
        folder / "campaign.toml", {content["method"]: FlightCampaign}, tomli_w.dumps(content)
    )
    assert isinstance(campaign, FlightCampaign)
    return campaign


def _home_beside(pivots: Array) -> list[float]:
    """Return a first take-off point (east, north, up) off the field's south-west corner."""
    place = pivots[:, :2].min(axis=0) - HOME_BESIDE_FIELD / math.sqrt(2)
    nearest = length(pivots[:, :2] - place).argmin()
    pivot_height = pivots[nearest, 2]
    is_origin_on_ground = LOWEST_PIVOT <= pivot_height <= HIGHEST_PIVOT
    up = 0.0 if is_origin_on_ground else pivot_height - USUAL_PIVOT
    return [round(float(value), 1) for value in (*place, up)]
