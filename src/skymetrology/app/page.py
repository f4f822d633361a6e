"""One open page: its parts, and what happens when the user draws or clicks."""

import time
from functools import partial
from typing import Any

import numpy as np
from nicegui import ui

from skymetrology.app import layers, panels
from skymetrology.app.background import Orthophoto, Tiles
from skymetrology.app.desk import Desk
from skymetrology.app.panels import attempt, button
from skymetrology.app.view import MapView, call
from skymetrology.errors import InputError
from skymetrology.numeric import Array, length
from skymetrology.reports.results.mirror import mirror_maps

TOOLS = {  # by button: how it is drawn, and what the user is told
    "Select": ("lasso", "Drag a loop round the mirrors to measure."),
    "Add": ("lasso", "Drag a loop round more mirrors to measure."),
    "Remove": ("lasso", "Drag a loop round the mirrors to leave out."),
    "Fence": ("fence", "Click each corner, and then the first one again."),
    "Obstacle": ("obstacle", "Drag from the obstacle's middle to its edge."),
    "Home": ("home", "Click where a further home lies. To move one, drag it."),
}
PLAN, AFTER = "Plan the flight", "After the flight"


class Page:
    def __init__(self, desk: Desk, background: Tiles | Orthophoto | None) -> None:
        self.desk, self.background, self.tool = desk, background, ""
        self._version, self._planned, self._processed = -1, desk.planned, desk.processed
        ui.colors(primary=layers.CHOSEN)
        ui.query(".nicegui-content").classes("p-0")
        with ui.row().classes("w-full h-screen no-wrap gap-0"):
            with ui.column().classes("w-96 h-full shrink-0 gap-0 border-r no-wrap"):
                self._side_bar()
            with ui.column().classes("grow h-full gap-0 min-w-0 no-wrap relative"):
                self._tool_bar()
                self.view = MapView(desk)
                self.hint = ui.label().classes("absolute top-14 left-16 z-[1000] px-3 py-1 rounded bg-amber-100 shadow")
                self.hint.bind_visibility_from(self.hint, "text", bool)
        self.dialog = ui.dialog()
        ui.on("drawn", lambda event: attempt(desk, partial(self._drawn, event.args["places"])))
        ui.on("picked", lambda event: attempt(desk, partial(self._picked, self._place(event.args))))
        ui.on("home", lambda e: attempt(desk, partial(desk.set_home, e.args["index"], self._place(e.args))))

    async def start(self) -> None:
        await self.view.start(self.background)
        self.tabs.on_value_change(self._show)
        ui.timer(0.2, self._follow)

    def _side_bar(self) -> None:
        desk = self.desk
        with ui.row().classes("w-full items-center no-wrap px-4 h-12 gap-1 shrink-0 border-b"):
            ui.label(desk.draft.path.resolve().parent.name).classes("text-lg font-bold grow truncate")
            button(desk, "Reload", desk.reload, "flat dense").tooltip("Read the files again, and drop unsaved edits")
            self.save = button(desk, "Save", desk.save, "flat dense")
        with ui.tabs().props("dense no-caps").classes("w-full") as tabs:
            ui.tab(PLAN)
            ui.tab(AFTER)
        self.tabs, tabs.value = tabs, PLAN if desk.campaign.flight else AFTER
        self.panel = ui.column().classes("w-full grow p-4 gap-2 overflow-y-auto no-wrap break-words")
        with ui.column().classes("w-full p-4 gap-1 border-t bg-slate-100") as self.progress:
            with ui.row().classes("w-full items-center no-wrap"):
                self.stage = ui.label().classes("grow")
                button(desk, "Cancel", desk.cancel, "outline dense")
            self.share = ui.linear_progress(show_value=False)
        self.progress.set_visibility(False)

    def _tool_bar(self) -> None:
        desk = self.desk
        with ui.row().classes("w-full items-center no-wrap px-3 h-12 gap-1 shrink-0 border-b whitespace-nowrap"):
            if desk.campaign.flight:
                for name in TOOLS:
                    if title := {"Select": "Mirrors:", "Fence": "Draw:"}.get(name):
                        ui.label(title).classes("text-gray-600 pl-2")
                    button(desk, name, partial(self._take, name), "flat dense padding='2px 8px'")
                    if name == "Remove":
                        button(desk, "All", lambda: desk.choose(np.ones(len(desk.ids), bool)), "flat dense")
            ui.space()
            button(desk, "Zoom to all", lambda: self.view.fit(), "flat dense")
            online = ui.checkbox("Online map", on_change=lambda event: self.view.set_online(bool(event.value)))
            online.props("dense").classes("pl-2").tooltip("Fetches tiles of this area from OpenStreetMap")

    def _follow(self) -> None:
        desk = self.desk
        desk.poll()
        self.progress.set_visibility(bool(desk.job))
        if job := desk.job:
            self.stage.text, self.share.value = f"{job.stage}, {time.monotonic() - job.started:.0f} s", job.share or 0
            self.share.props["indeterminate"] = job.share is None
        if desk.version == self._version:
            return
        if desk.processed and desk.processed is not self._processed:
            self.tabs.value = AFTER
        self._show()
        if desk.planned and desk.planned is not self._planned:
            ui.timer(0.3, self.view.fit, once=True)  # once the slider has taken its room
        self._version, self._planned, self._processed = desk.version, desk.planned, desk.processed

    def _show(self) -> None:
        desk = self.desk
        self.save.set_enabled(not desk.draft.is_saved)
        self.save.text = "Saved" if desk.draft.is_saved else "Save"
        self.panel.clear()
        with self.panel:
            if desk.refusal:
                panels.alert(panels.brief(desk, desk.refusal.message), panels.GRAVE)
            for text in desk.warnings:
                panels.alert(panels.brief(desk, text), panels.CAUTION)
            (panels.planning if self.tabs.value == PLAN else panels.evaluation)(desk)
        self.view.show(with_plan=self.tabs.value == PLAN)

    def _take(self, tool: str) -> None:
        self.tool, self.hint.text = tool, f"{TOOLS[tool][1]} Esc gives up."
        call("tool", TOOLS[tool][0])

    def _place(self, message: dict[str, Any]) -> Array:
        return np.asarray(layers.metres(self.desk.site, [message["place"]])[0])

    def _drawn(self, drawn: list[list[float]]) -> None:
        desk, self.hint.text = self.desk, ""
        if not drawn:
            return
        places = layers.metres(desk.site, drawn)
        if self.tool == "Fence":
            desk.set_fence(places)
        elif self.tool == "Home":
            desk.set_home(len(desk.campaign.required_flight.homes), places[0])
        elif self.tool == "Obstacle":
            self._ask_obstacle(places[0], float(length(places[-1] - places[0])))
        elif len(places) < 4:
            raise InputError("Keep the button down, and drag a loop round the mirrors.")
        else:
            desk.lasso(places, "only" if self.tool == "Select" else self.tool.lower())

    def _ask_obstacle(self, centre: Array, drawn_radius: float) -> None:
        def add() -> None:
            if not (name.value and (radius.value or 0) > 0 and (height.value or 0) > 0):
                raise InputError("An obstacle needs a name, a radius and a height.")
            self.desk.add_obstacle(name.value, centre, radius.value or 0, height.value or 0)
            self.dialog.close()

        with self.dialog.clear(), ui.card():
            name = ui.input("Name", value=f"obstacle {len(self.desk.campaign.obstacles) + 1}").classes("w-64")
            radius = ui.number("Radius with guy wires [m]", value=max(round(drawn_radius, 1), 1)).classes("w-64")
            height = ui.number("Height above the ground [m]").props("autofocus").classes("w-64")
            button(self.desk, "Add obstacle", add, "")
        self.dialog.open()

    def _picked(self, place: Array) -> None:
        desk = self.desk
        index = length(desk.outlines.mean(1) - place).argmin()
        outline, name = desk.outlines[index], str(desk.ids[index])
        if length(outline.mean(0) - place) > length(outline[0] - outline[2]):
            return
        marks = {mark.name: mark for mark in desk.processed.field.marks} if desk.processed else {}
        if not desk.processed or name not in marks:
            ui.notify(f"{name} is {'' if desk.chosen[index] else 'not '}to be measured.")
            return
        with self.dialog.clear(), ui.card().style("width: 760px; max-width: 90vw"):
            with ui.row().classes("w-full items-center no-wrap"):
                ui.label(f"{name}: {marks[name].text}").classes("text-lg font-bold grow")
                button(desk, "Close", self.dialog.close, "flat")
            if marks[name].colour:
                maps = mirror_maps(desk.processed.folder, name)
                panels.picture(maps)
                panels.remark(maps.caption)
        self.dialog.open()
