"""The page for a folder without a campaign. It asks what the layout cannot tell, and writes one."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args
from zoneinfo import available_timezones

from nicegui import ui
from tzfpy import get_tz

from skymetrology.app import layers
from skymetrology.app.dialogs import CameraFields
from skymetrology.app.fields import (
    count_in,
    file_choice,
    number_in,
    number_input,
    number_text,
    parse_number,
    parse_whole,
    positive_in,
)
from skymetrology.app.widgets import GRAVE, REFUSED, heading, plain_button, remark
from skymetrology.errors import InputError
from skymetrology.files.layouts.collector_lines import holds_lines
from skymetrology.files.new_campaign import (
    LAYOUT_SUFFIXES,
    NewCampaign,
    files_in,
    led_keys,
    origin_of,
)
from skymetrology.files.sections.aircraft import Aircraft, nominal_camera
from skymetrology.files.sections.trough import PRESETS

METHODS = {
    "trough-shape": "The shape and tracking of troughs",
    "heliostat": "The tracking and canting of heliostats",
    "soiling": "The cleanliness of troughs",
}
OTHER_COLLECTOR = "Another"
GRID = "w-full gap-x-3 gap-y-1"


class StartPage:
    """The form from which a new campaign is written.

    No field is filled in from an example, so that every number in the campaign is the user's.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._is_started = False
        # The longitude and latitude for which a time zone was last suggested.
        self._zoned_place: tuple[float, float] | None = None
        ui.colors(primary=layers.CHOSEN)
        with ui.column().classes("w-full max-w-xl mx-auto gap-2 no-wrap"):
            ui.label(f"Start a campaign in {folder.resolve().name}").classes("text-xl font-bold")
            self.method = _choice("What to measure", METHODS, "trough-shape")
            self._layout_fields()
            with self._shown_if(self.method, lambda method: method != "heliostat"):
                self._trough_fields()
            with self._shown_if(self.method, lambda method: method == "heliostat"):
                self._heliostat_fields()
            self._aircraft_fields()
            plain_button("Start the campaign", self._start, "").classes("w-full mt-2")
            self.error = ui.label().props("role=alert")
            self.error.classes(f"w-full border-l-4 p-2 whitespace-pre-line empty:hidden {GRAVE}")
        self._read_layout()

    def _shown_if(self, field: ui.select, condition: Callable[[Any], bool]) -> ui.column:
        """Add a column that is visible only while a list's value meets the condition."""
        return ui.column().classes("w-full gap-2").bind_visibility_from(field, "value", condition)

    def _layout_fields(self) -> None:
        """Add the choice of the layout file, which says where the mirrors stand, and the site."""
        names = files_in(self.folder, LAYOUT_SUFFIXES)
        self.layout = file_choice(
            "Layout file", self.folder, LAYOUT_SUFFIXES, names[0] if len(names) == 1 else None
        )
        self.layout.on_value_change(self._read_layout)
        remark(
            f"Copy it into {self.folder.resolve()}. It is a table of mirrors, or for troughs a "
            "line along each collector: as KML, KMZ, GeoJSON, a shapefile or a table of end "
            "points."
        )
        heading("Site")
        self.found = remark()
        with ui.grid(columns=2).classes(GRID):
            self.latitude = number_input("Latitude [°]").on("blur", self._suggest_zone, [])
            self.longitude = number_input("Longitude [°]").on("blur", self._suggest_zone, [])
            self.height = number_input("Ground above the ellipsoid [m]")
            self.zone = ui.select(sorted(available_timezones()), label="Time zone", with_input=True)
            self.zone.props("dense options-dense stack-label")
            self.crs = ui.input("Coordinate system", placeholder="if projected, such as EPSG:25830")
            self.crs.props("dense stack-label").classes("col-span-2").on(
                "change", self._read_layout, []
            )
        remark(
            "The height is above the WGS 84 ellipsoid, not the sea. An RTK drone on the ground"
            " shows it."
        )

    def _trough_fields(self) -> None:
        """Add the collector's fields. Some show only if the layout is a line for each collector."""
        heading("Collector")
        self.preset = _choice("Collector", [*PRESETS, OTHER_COLLECTOR], None)
        with (
            self._shown_if(self.preset, lambda name: name == OTHER_COLLECTOR),
            ui.grid(columns=2).classes(GRID),
        ):
            self.trough_sizes = {
                "focal_length_m": number_input("Focal length [m]"),
                "absorber_diameter_m": number_input("Absorber's diameter [m]"),
                "panel_length_m": number_input("A panel's length along the axis [m]"),
            }
            self.panels_along = number_input("Panels along a module")
            self.panel_edges = number_input(
                "Each panel's inner and outer edge, from the vertex [m]",
                placeholder="such as 0.04 1.62 1.64 2.89",
            ).classes("col-span-2")
        with ui.grid(columns=2).classes(GRID) as self.line_fields:
            self.axis_height = number_input("Axis above the lines [m]")
            self.modules = number_input(
                "Modules in a collector", placeholder="from the lines' lengths"
            )
        self.tracking = ui.checkbox(
            "The collectors follow the sun during the flight", value=True
        ).props("dense")

    def _heliostat_fields(self) -> None:
        heading("Heliostat")
        with ui.grid(columns=2).classes(GRID):
            self.facet_counts = {
                "facet_columns": number_input("Facets side by side"),
                "facet_rows": number_input("Facets above each other"),
            }
            self.facet_sizes = {
                "facet_width_m": number_input("A facet's width [m]"),
                "facet_height_m": number_input("A facet's height [m]"),
            }
            self.facet_gap = number_input("Gap between facets [m]")
            self.pivot_to_mirror = number_input("From the pivot to the mirror [m]")
            self.canting = number_input("Focal length of the canting [m]", placeholder="not canted")
            self.curvature = number_input("A facet's focal length [m]", placeholder="flat")
            self.led_distance = number_input("From the lens to each LED [m]")
            self.led_radius = number_input("An LED's radius [m]")
        remark(
            "Seen from behind the camera, the red LED is above the lens, the green left and the"
            " blue right."
        )

    def _aircraft_fields(self) -> None:
        heading("Aircraft")
        self.aircraft = _choice("Aircraft", list(get_args(Aircraft)), None)
        with self._shown_if(
            self.aircraft, lambda name: bool(name) and not nominal_camera(name, None)
        ):
            self.camera = CameraFields()

    def _read_layout(self) -> None:
        """Fill in the site as far as the layout tells it."""
        self.error.text = self.found.text = ""
        if not self.layout.value:
            return
        path = self.folder / self.layout.value
        try:
            origin = origin_of(path, self._crs())
            self.line_fields.set_visibility(holds_lines(path))
        except REFUSED as error:
            self._refuse(error)
            return
        self.latitude.value = number_text(origin and origin.latitude_deg)
        self.longitude.value = number_text(origin and origin.longitude_deg)
        if origin and origin.height_m is not None:
            self.height.value = number_text(origin.height_m)
        if origin:
            self.found.text = (
                "This is the middle of the layout. Check the time zone, since the sun is placed"
                " by it."
            )
            self._suggest_zone()
        else:
            self.found.text = (
                "The layout is in metres. Give the place that they count from, or their system."
            )

    def _crs(self) -> str | None:
        """Return the coordinate reference system that was typed, or None."""
        return (self.crs.value or "").strip() or None

    def _suggest_zone(self) -> None:
        """Choose the time zone of the typed place, if that is valid and has changed."""
        try:
            place = number_in(self.longitude), number_in(self.latitude)
        except InputError:
            return
        if place != self._zoned_place and abs(place[0]) <= 180 and abs(place[1]) <= 90:
            self._zoned_place = place
            self.zone.value = get_tz(*place) or None

    def _start(self) -> None:
        """Write the campaign and load the map, or show why the answers are refused."""
        if self._is_started:
            return
        try:
            self._answers().write(self.folder)
        except REFUSED as error:
            self._refuse(error)
        else:
            self._is_started = True
            ui.navigate.reload()

    def _refuse(self, error: Exception) -> None:
        """Show an error in the form's words, without naming a file that does not exist yet."""
        text = str(error).replace(f"{self.folder / 'campaign.toml'}: ", "")
        self.error.text = text.replace("[site] crs", "“Coordinate system”")

    def _answers(self) -> NewCampaign:
        """Return the campaign that the fields describe, or raise `InputError` at a wrong one."""
        layout = _chosen(self.layout)
        site = {
            "latitude_deg": number_in(self.latitude),
            "longitude_deg": number_in(self.longitude),
            "height_m": number_in(self.height),
            "timezone": _chosen(self.zone),
            "crs": self._crs(),
        }
        is_heliostat = self.method.value == "heliostat"
        mirrors = self._heliostat() if is_heliostat else self._trough()
        leds = []
        if is_heliostat:
            leds = led_keys(positive_in(self.led_distance), positive_in(self.led_radius))
        aircraft = _chosen(self.aircraft)
        return NewCampaign(
            method=_chosen(self.method),
            site=site,
            mirrors={"layout": layout, **mirrors},
            aircraft=aircraft,
            camera=None if nominal_camera(aircraft, None) else self.camera.keys(),
            leds=leds,
        )

    def _trough(self) -> dict[str, Any]:
        """Return the keys of [trough] that the fields give."""
        keys: dict[str, Any] = {"tracking": bool(self.tracking.value)}
        if _chosen(self.preset) == OTHER_COLLECTOR:
            keys |= {key: positive_in(field) for key, field in self.trough_sizes.items()}
            keys |= {
                "panels_along": count_in(self.panels_along),
                "panel_spans_m": self._panel_spans(),
            }
        else:
            keys["preset"] = self.preset.value
        if self.line_fields.visible:
            keys["axis_height_m"] = number_in(self.axis_height)
            keys["modules_per_collector"] = parse_whole(
                self.modules.value or "", self.modules.label or ""
            )
        return keys

    def _panel_spans(self) -> list[list[float | None]]:
        """Return the typed edges in pairs: each panel's inner and outer one, in metres."""
        label = self.panel_edges.label or ""
        texts = (self.panel_edges.value or "").replace(";", " ").replace(", ", " ").split()
        edges = [parse_number(text, label) for text in texts]
        if not edges or len(edges) % 2:
            raise InputError(
                f"{label}: give two numbers for each panel of one side, with spaces between them."
            )
        return [edges[first : first + 2] for first in range(0, len(edges), 2)]

    def _heliostat(self) -> dict[str, Any]:
        """Return the keys of [heliostat] that the fields give. An empty focal length means flat."""
        keys: dict[str, Any] = {key: count_in(field) for key, field in self.facet_counts.items()}
        keys |= {key: positive_in(field) for key, field in self.facet_sizes.items()}
        keys |= {
            "facet_gap_m": number_in(self.facet_gap),
            "pivot_to_mirror_m": number_in(self.pivot_to_mirror),
        }
        for key, field in (
            ("focal_length_m", self.canting),
            ("facet_focal_length_m", self.curvature),
        ):
            keys[key] = positive_in(field) if (field.value or "").strip() else float("inf")
        return keys


def _choice(label: str, options: Any, value: str | None) -> ui.select:
    """Add a list to choose from, and return it."""
    return (
        ui.select(options, label=label, value=value)
        .props("dense options-dense stack-label")
        .classes("w-full")
    )


def _chosen(field: ui.select) -> str:
    """Return the value of a list from which one must have been chosen."""
    if not field.value:
        raise InputError(f"{field.label}: choose one.")
    return str(field.value)
