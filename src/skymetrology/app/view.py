"""The map of one open page, with its drawing tools and the time slider.

A sortie is one battery's flight, and a home is a take-off point. The drawing itself is done in the
browser by map.js, in named layers of shapes.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from nicegui import ui

from skymetrology.app import layers
from skymetrology.app.background import ONLINE_HOST, Orthophoto, Tiles
from skymetrology.app.timeline import Timeline, route_of
from skymetrology.app.workspace import Workspace
from skymetrology.files.flights.flown import site_zone
from skymetrology.files.flights.records import PlanRecord
from skymetrology.files.output import to_json
from skymetrology.plant.frames import azimuth_elevation

# The deepest of Leaflet's zoom levels that is offered, at which a pixel covers 1 to 2 cm of ground.
DEEPEST_ZOOM = 23
STYLE = """
.leaflet-container { background: #f4f1ea !important }
.leaflet-tooltip { padding: 0 5px !important; box-shadow: none !important }
.leaflet-tooltip.collector { border: none; background: #ffffffc0; font-size: 11px }
.border-r, .border-b, .border-t { border-color: #d5d9de }
.home { background: #263238; color: white; border: 2px solid white; border-radius: 50%;
        text-align: center; font: bold 11px/24px sans-serif }
"""


def call(function: str, *arguments: Any) -> None:
    """Call a function of map.js."""
    ui.run_javascript(f"sky.{function}(...{to_json(arguments, compact=True)})")


class MapView:
    """The Leaflet map, and below it a bar that plays a sortie back."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self._colours = np.empty(0, str)
        self._drawn: dict[str, list[layers.Shape]] = {}
        self._plan: PlanRecord | None = None
        self._fitted: set[str] = set()  # the ids of the plans that the map has zoomed to
        ui.add_css(STYLE)
        ui.add_head_html(f"<script>{Path(__file__).with_name('map.js').read_text()}</script>")
        options = {
            "maxZoom": DEEPEST_ZOOM,
            "zoomSnap": 0.25,
            "boxZoom": False,
            "fadeAnimation": False,
        }
        self.leaflet = ui.leaflet(options=options).classes("w-full grow h-0")
        self.leaflet.clear_layers()  # it comes with a background from the internet
        self.bar = ui.row().classes(
            "w-full items-center no-wrap px-4 gap-2 border-t bg-white empty:hidden"
        )

    async def start(self, background: Tiles | Orthophoto | None) -> None:
        """Start map.js once the browser has the map, and lay the background under it."""
        await self.leaflet.initialized()
        call("start", self.leaflet.id, self._bounds(), layers.collector_names(self.workspace))
        if isinstance(background, Tiles):
            zooms = dict(zip(("minNativeZoom", "maxNativeZoom"), background.zooms, strict=True))
            options = {"maxZoom": DEEPEST_ZOOM, "minZoom": background.zooms[0] - 3, "zIndex": 2}
            call("background", "tileLayer", "/background/{z}/{x}/{y}", zooms | options)
        elif background:
            call("background", "imageOverlay", "/background/0/0/0", background.bounds)

    def set_online(self, is_on: bool) -> None:
        """Show or hide OpenStreetMap's tiles."""
        options = {
            "maxZoom": DEEPEST_ZOOM,
            "maxNativeZoom": 19,
            "attribution": "© OpenStreetMap contributors",
        }
        call(
            "background", "tileLayer" if is_on else None, ONLINE_HOST + "/{z}/{x}/{y}.png", options
        )

    def fit(self) -> None:
        """Zoom so that everything is in view."""
        call("fit", self._bounds())

    def _bounds(self) -> Any:
        """Return the south-west and north-east corners around all that is drawn, in degrees."""
        workspace = self.workspace
        parts: list[Any] = [workspace.outlines.reshape(-1, 2)]
        for obstacle in workspace.campaign.obstacles:
            parts.append(np.add.outer((-obstacle.radius_m, obstacle.radius_m), obstacle.centre_m))
        if workspace.campaign.flight:
            parts += [home[:2] for home in workspace.campaign.flight.homes]
        # If the site or its limits have changed since the plan was made, its routes may lie far
        # away, so they are left out.
        if self._plan and workspace.archive.is_safe(self._plan):
            parts += [route_of(sortie, workspace.site)[:, :2] for sortie in self._plan.sorties]
        if workspace.fence and workspace.fence.boundary:
            parts.append(np.reshape(workspace.fence.boundary.outline.bounds, (2, 2)))
        places = np.vstack(parts)
        return layers.degrees(workspace.site, np.array([places.min(0), places.max(0)]))

    def draw(self, name: str, shapes: Iterable[layers.Shape]) -> None:
        """Replace a layer's shapes, but only if they have changed.

        Redrawing would tear a home that is being dragged from the pointer.
        """
        listed = list(shapes)
        if listed != self._drawn.get(name):
            self._drawn[name] = listed
            call("draw", name, listed)

    def forget(self, name: str) -> None:
        """Let a layer be drawn again even if it has not changed."""
        self._drawn.pop(name, None)

    def show(self, is_planning: bool) -> None:
        """Bring all layers up to date, for the planning tab or for the other."""
        workspace = self.workspace
        colours = layers.mirror_colours(workspace, is_planning)
        if not np.array_equal(colours, self._colours):  # a whole plant's shapes are a megabyte
            self._colours = colours
            self.draw("mirrors", layers.mirrors(workspace, colours))
        self.draw("limits", layers.limits(workspace))
        self.draw("troubles", layers.troubles(workspace, is_planning))

        plan, folder = self._plan_to_show(is_planning)
        if (plan and plan.id) != (self._plan and self._plan.id):
            self._plan = plan
            self._show_sortie(plan, folder, 0)
            if plan and plan.id not in self._fitted:
                self._fitted.add(plan.id)
                self.fit()

    def _plan_to_show(self, is_planning: bool) -> tuple[PlanRecord | None, Path | None]:
        """Return the plan whose routes this tab shows, and the folder with its mirrors' angles."""
        archive, flight = self.workspace.archive, self.workspace.archive.selected
        if is_planning:
            return archive.current or (None, None)
        if not flight:
            return None, None
        if flight.results and not self.workspace.reviewed:
            return None, None  # routes would hide the result's colours
        return archive.retake or flight.plan, flight.plan_folder

    def _show_sortie(self, plan: PlanRecord | None, folder: Path | None, index: int) -> None:
        """Draw a plan's routes, and build the bar that plays back the sortie with this index."""
        workspace = self.workspace
        self.bar.clear()
        self.draw("routes", layers.routes(workspace, plan.sorties if plan else (), index))
        if not plan or not plan.sorties or not folder:
            self.draw("moment", ())
            return
        timeline = Timeline.of(plan.sorties[index], workspace.campaign, workspace.field, folder)
        duration = round(timeline.sortie.seconds[-1])

        def move(seconds: float) -> None:
            """Show the moment at these seconds after take-off on the map, labels and chart."""
            self.draw("moment", layers.moment(workspace, timeline, seconds))
            azimuth, elevation = np.degrees(azimuth_elevation(timeline.sun(seconds)))
            height = timeline.drone(seconds)[2] - timeline.route[0, 2]
            time = timeline.time(seconds).astimezone(site_zone(workspace.campaign))
            clock.text = f"{time:%d %b %H:%M:%S}, {height:.0f} m up"
            sun.text = (
                f"Sun at {azimuth % 360:.0f}°, {elevation:.0f}° high" if elevation > 0 else "Night"
            )
            moment_dot = chart.options["series"][1]
            moment_dot["data"] = [[seconds / 60, height]]
            chart.update()

        with self.bar:
            with ui.column().classes("gap-0 w-44 shrink-0"):
                names = {number: sortie.name for number, sortie in enumerate(plan.sorties)}
                choice = ui.select(names, value=index).props('dense aria-label="Sortie"')
                choice.on_value_change(lambda event: self._show_sortie(plan, folder, event.value))
                clock = ui.label().classes("pt-1")
                sun = ui.label()
                ui.label("Orange is reflected sunlight.").classes("text-gray-600 text-xs")
            with ui.column().classes("grow gap-0 min-w-0"):
                chart = ui.echart(_profile(timeline)).classes("w-full h-28")
                slider = ui.slider(min=0, max=duration, value=duration // 2)
                slider.props('aria-label="Time"').style("padding: 0 40px 0 50px")
                slider.on_value_change(lambda event: move(event.value or 0))
        move(slider.value or 0)


def _profile(timeline: Timeline) -> dict[str, Any]:
    """Return the ECharts options of a chart of a sortie's height over time.

    Its second series is empty at first, and will hold the dot that marks the slider's time.
    """
    minutes = np.array(timeline.sortie.seconds) / 60
    above_home = timeline.route[:, 2] - timeline.route[0, 2]
    heights = np.column_stack([minutes, above_home]).round(2).tolist()
    line = {
        "type": "line",
        "data": heights,
        "symbol": "none",
        "areaStyle": {"opacity": 0.15},
        "color": layers.CHOSEN,
    }
    return {
        "animation": False,
        "grid": {"left": 50, "right": 40, "top": 26, "bottom": 20},
        "xAxis": {
            "type": "value",
            "name": "min",
            "nameGap": 8,
            "max": heights[-1][0],
            "axisLabel": {"showMaxLabel": False, "hideOverlap": True},
        },
        "yAxis": {"type": "value", "name": "m above home", "nameGap": 10, "splitNumber": 2},
        "series": [line, {"type": "scatter", "data": [], "color": layers.DARK}],
    }
