"""The map of one open page, with its drawing tools and the time slider."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from nicegui import ui

from skymetrology.app import layers
from skymetrology.app.background import ONLINE_HOST, Orthophoto, Tiles
from skymetrology.app.desk import Desk
from skymetrology.app.timeline import Timeline
from skymetrology.files.output import to_json
from skymetrology.numeric import Array
from skymetrology.plant.frames import azimuth_elevation

DEEPEST_ZOOM = 23
STYLE = """
.leaflet-container { background: #f4f1ea !important }
.leaflet-tooltip { padding: 0 5px !important; box-shadow: none !important }
.border-r, .border-b, .border-t { border-color: #d5d9de }
.home { background: #263238; color: white; border: 2px solid white; border-radius: 50%; text-align: center;
        font: bold 11px/24px sans-serif }
"""


def call(function: str, *arguments: Any) -> None:
    """A function of map.js."""
    ui.run_javascript(f"sky.{function}(...{to_json(arguments, compact=True)})")


class MapView:
    def __init__(self, desk: Desk) -> None:
        self.desk, self._painted = desk, np.empty(0, str)
        self.sortie: Timeline | None = None
        ui.add_css(STYLE)
        ui.add_head_html(f"<script>{Path(__file__).with_name('map.js').read_text()}</script>")
        options = {"maxZoom": DEEPEST_ZOOM, "zoomSnap": 0.25, "boxZoom": False}
        self.leaflet = ui.leaflet(options=options).classes("w-full grow h-0")
        self.leaflet.clear_layers()  # it comes with a background from the internet
        self.bar = ui.row().classes("w-full items-center no-wrap px-4 gap-4 border-t bg-white")

    async def start(self, background: Tiles | Orthophoto | None) -> None:
        await self.leaflet.initialized()
        call("start", self.leaflet.id, self._bounds())
        if isinstance(background, Tiles):
            zooms = dict(zip(("minNativeZoom", "maxNativeZoom"), background.zooms, strict=True))
            options = {"maxZoom": DEEPEST_ZOOM, "minZoom": background.zooms[0] - 3, "zIndex": 2}
            call("background", "tileLayer", "/background/{z}/{x}/{y}", zooms | options)
        elif background:
            call("background", "imageOverlay", "/background/0/0/0", background.bounds)

    def set_online(self, is_on: bool) -> None:
        options = {"maxZoom": DEEPEST_ZOOM, "maxNativeZoom": 19, "attribution": "© OpenStreetMap contributors"}
        call("background", "tileLayer" if is_on else None, ONLINE_HOST + "/{z}/{x}/{y}.png", options)

    def fit(self) -> None:
        call("fit", self._bounds())

    def _bounds(self) -> Any:
        desk = self.desk
        parts: list[Any] = [desk.outlines.reshape(-1, 2)]
        parts += [np.add.outer((-one.radius_m, one.radius_m), one.centre_m) for one in desk.campaign.obstacles]
        parts += [home[:2] for home in desk.campaign.flight.homes] if desk.campaign.flight else []
        parts += [sortie.route[:, :2] for sortie in desk.planned.sorties] if desk.planned else []
        if desk.fence and desk.fence.boundary:
            parts.append(np.reshape(desk.fence.boundary.outline.bounds, (2, 2)))
        places = np.vstack(parts)
        return layers.degrees(desk.site, np.array([places.min(0), places.max(0)]))

    def draw(self, name: str, shapes: Iterable[layers.Shape]) -> None:
        call("draw", name, list(shapes))

    def show(self, with_plan: bool) -> None:
        desk, colours = self.desk, layers.mirror_colours(self.desk)
        state: Array = np.append(colours, str(hash(desk.outlines.tobytes())))
        if not np.array_equal(state, self._painted):  # a whole plant is a megabyte
            self.draw("mirrors", layers.mirrors(desk, colours))
            self._painted = state
        self.draw("limits", layers.limits(desk))
        self.draw("troubles", layers.troubles(desk))
        sorties = desk.planned.sorties if desk.planned and with_plan else []
        self._show_sortie(
            sorties, next((one for one in sorties if one is self.sortie), sorties[0] if sorties else None)
        )

    def _show_sortie(self, sorties: list[Timeline], sortie: Timeline | None) -> None:
        self.sortie = sortie
        self.draw("routes", layers.routes(self.desk, sortie) if sortie else ())
        self.bar.clear()
        self.bar.set_visibility(bool(sortie))
        if not sortie:
            self.draw("moment", ())
            return

        def move(seconds: float) -> None:
            self.draw("moment", layers.moment(self.desk, sortie, seconds))
            azimuth, elevation = np.degrees(azimuth_elevation(sortie.sun(self.desk.site, seconds)))
            height = sortie.drone(seconds)[2] - sortie.route[0, 2]
            clock.text = f"{sortie.time(seconds):%d %b %H:%M:%S}, {height:.0f} m up"
            sun.text = f"Sun at {azimuth % 360:.0f}°, {elevation:.0f}° high" if elevation > 0 else "Night"
            chart.options["series"][1]["data"] = [[seconds / 60, height]]
            chart.update()

        with self.bar:
            with ui.column().classes("gap-0 w-52 shrink-0"):
                names = {index: one.name for index, one in enumerate(sorties)}
                choice = ui.select(names, value=next(n for n, one in enumerate(sorties) if one is sortie))
                choice.props("dense").on_value_change(lambda event: self._show_sortie(sorties, sorties[event.value]))
                clock, sun = ui.label().classes("pt-1"), ui.label()
                ui.label("Orange lines are reflected sunlight.").classes("text-gray-600 text-xs")
            with ui.column().classes("grow gap-0 min-w-0"):
                chart = ui.echart(_profile(sortie)).classes("w-full h-28")
                slider = ui.slider(min=0, max=round(sortie.seconds[-1]), value=round(sortie.seconds[-1] / 2))
                slider.props('aria-label="Time"').style("padding: 0 40px 0 50px")
                slider.on_value_change(lambda event: move(event.value or 0))
        move(slider.value or 0)


def _profile(sortie: Timeline) -> dict[str, Any]:
    heights = np.column_stack([sortie.seconds / 60, sortie.route[:, 2] - sortie.route[0, 2]]).round(2).tolist()
    line = {"type": "line", "data": heights, "symbol": "none", "areaStyle": {"opacity": 0.15}, "color": layers.CHOSEN}
    return {
        "animation": False,
        "grid": {"left": 50, "right": 40, "top": 26, "bottom": 20},
        "xAxis": {
            "type": "value",
            "name": "min",
            "nameGap": 8,
            "max": heights[-1][0],
            "axisLabel": {"showMaxLabel": False},
        },
        "yAxis": {"type": "value", "name": "m above home", "nameGap": 10, "splitNumber": 2},
        "series": [line, {"type": "scatter", "data": [], "color": layers.DARK}],
    }
