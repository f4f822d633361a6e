"""One open page: its parts, and what happens when the user draws or clicks."""

import time
from functools import partial
from typing import Any

import numpy as np
from nicegui import ui

from skymetrology.app import dialogs, layers
from skymetrology.app.background import Orthophoto, Tiles
from skymetrology.app.desk import Desk
from skymetrology.app.flight_panel import FlightPanel
from skymetrology.app.plan_panel import PlanPanel
from skymetrology.app.view import MapView, call
from skymetrology.app.widgets import attempt, button, remark
from skymetrology.errors import InputError
from skymetrology.numeric import Array, length

TOOLS = {  # by button: how it is drawn, and what the user is told
    "Select": ("lasso", "Drag a loop round the mirrors to measure."),
    "Add": ("lasso", "Drag a loop round more mirrors to measure."),
    "Remove": ("lasso", "Drag a loop round the mirrors to leave out."),
    "Fence": ("fence", "Click each corner, and then the first one again."),
    "Obstacle": ("obstacle", "Drag from the obstacle's middle to its edge."),
    "Home": ("home", "Click where a further home lies. To move one, drag it."),
}
PLAN, AFTER = "Plan the flight", "After the flight"
PANEL = "w-full grow min-h-0 p-4 gap-2 overflow-y-auto no-wrap break-words [&>*]:shrink-0"
TOOL_LOOK = "flat dense padding='2px 8px'"
FOLLOW_EVERY_S = 0.2


class Page:
    def __init__(self, desk: Desk, background: Tiles | Orthophoto | None) -> None:
        self.desk, self.background = desk, background
        self.tool = ""
        self.whole_collectors = desk.has_collectors
        self._edition = desk.edition
        self._drawn_state: Any = None
        ui.colors(primary=layers.CHOSEN)
        ui.query(".nicegui-content").classes("p-0")
        self.dialog = ui.dialog()
        with ui.row().classes("w-full h-screen no-wrap gap-0"):
            with ui.column().classes("w-80 lg:w-96 h-full shrink-0 gap-0 border-r no-wrap"):
                self._side_bar()
            with ui.column().classes("grow h-full gap-0 min-w-0 no-wrap"):
                self._tool_bar()
                with ui.element().classes("relative w-full"):
                    self.hint = ui.label().classes(
                        "absolute top-2 left-16 z-[1000] px-3 py-1 rounded bg-amber-100"
                    )
                    self.hint.classes("shadow pointer-events-none empty:hidden")
                self.view = MapView(desk)
        ui.on("drawn", lambda event: attempt(desk, partial(self._drawn, event.args["places"])))
        ui.on("picked", lambda event: attempt(desk, partial(self._picked, self._place(event.args))))
        ui.on("home", lambda event: attempt(desk, partial(self._home_moved, event.args)))
        self._follow_panels()

    async def start(self) -> None:
        await self.view.start(self.background)
        self.tabs.on_value_change(self._turned)
        self._timer = ui.timer(FOLLOW_EVERY_S, self._follow)

    def _side_bar(self) -> None:
        desk = self.desk
        with ui.row().classes("w-full items-center no-wrap px-4 h-12 gap-1 shrink-0 border-b"):
            ui.label(desk.draft.path.resolve().parent.name).classes(
                "text-lg font-bold grow truncate"
            )
            button(desk, "Reload", desk.reload, "flat dense").tooltip(
                "Read the files again, and drop unsaved edits"
            )
            self.save = button(desk, "Save", self._save, "flat dense").classes("w-14 shrink-0")
        with ui.tabs().props("dense no-caps").classes("w-full shrink-0") as self.tabs:
            ui.tab(PLAN)
            ui.tab(AFTER)
        self.tabs.value = PLAN if desk.is_planning and desk.campaign.flight else AFTER

        self.plan_panel: PlanPanel | None = None
        with ui.column().classes(PANEL).bind_visibility_from(self.tabs, "value", value=PLAN):
            if desk.campaign.flight:
                self.plan_panel = PlanPanel(desk, self.dialog, partial(self.tabs.set_value, AFTER))
            else:
                remark(
                    "This campaign has no [flight] table. To plan, add one with start and home_m,"
                    " and press Reload."
                )
        with ui.column().classes(PANEL).bind_visibility_from(self.tabs, "value", value=AFTER):
            self.flight_panel = FlightPanel(desk)

        with ui.column().classes(
            "w-full p-4 gap-1 border-t bg-slate-100 shrink-0"
        ) as self.progress:
            with ui.row().classes("w-full items-center no-wrap"):
                self.stage = ui.label().classes("grow")
                button(desk, "Cancel", desk.cancel, "outline dense")
            self.share = ui.linear_progress(show_value=False)

    def _tool_bar(self) -> None:
        desk = self.desk
        group = "items-center no-wrap gap-1"
        with ui.row().classes(
            "w-full items-center px-3 py-1 min-h-12 gap-x-4 gap-y-0 shrink-0 border-b"
        ):
            if desk.campaign.flight:
                with ui.row().classes(group):
                    ui.label("Mirrors:").classes("text-gray-600")
                    self._tool_buttons("Select", "Add", "Remove")
                    button(desk, "All", self._choose_all, TOOL_LOOK)
                if desk.has_collectors:
                    ui.checkbox("Whole collectors").props("dense").bind_value(
                        self, "whole_collectors"
                    )
                with ui.row().classes(group):
                    ui.label("Draw:").classes("text-gray-600")
                    self._tool_buttons("Fence", "Obstacle", "Home")
            with ui.row().classes(f"{group} ml-auto"):
                button(desk, "Zoom to all", lambda: self.view.fit(), TOOL_LOOK)
                online = ui.checkbox(
                    "Online map", on_change=lambda event: self.view.set_online(bool(event.value))
                )
                online.props("dense").tooltip("Fetches tiles of this area from OpenStreetMap")

    def _tool_buttons(self, *names: str) -> None:
        for name in names:
            button(self.desk, name, partial(self._take, name), TOOL_LOOK)

    def _save(self) -> None:
        if self.plan_panel:
            self.plan_panel.settings.commit()
        self.desk.save()

    def _turned(self) -> None:
        self.desk.is_planning = self.tabs.value == PLAN
        self._follow()

    def _follow(self) -> None:
        desk = self.desk
        # The site, the mirrors and even the method may be others now.
        if desk.edition != self._edition:
            self._timer.deactivate()
            ui.navigate.reload()
            return
        attempt(desk, desk.poll)
        self._follow_panels()
        state = desk.version, self.tabs.value, desk.shelf.finished_report() is None
        if state != self._drawn_state:
            self._drawn_state = state
            self.view.show(is_planning=self.tabs.value == PLAN)

    def _follow_panels(self) -> None:
        desk, job = self.desk, self.desk.job
        self.progress.set_visibility(bool(job))
        if job:
            self.stage.text = f"{job.stage}, {time.monotonic() - job.started:.0f} s"
            self.share.value = job.share or 0
        self.save.text = "Saved" if desk.draft.is_saved else "Save"
        if self.plan_panel:
            self.plan_panel.follow()
        self.flight_panel.follow()

    def _take(self, tool: str) -> None:
        """The tools belong to planning, whose tab shows the selection in place of a result."""
        self.tool, self.tabs.value = tool, PLAN
        self.hint.text = f"{TOOLS[tool][1]} Esc gives up."
        call("tool", TOOLS[tool][0])

    def _choose_all(self) -> None:
        self.desk.choose(np.ones(len(self.desk.ids), bool))
        self.tabs.value = PLAN

    def _place(self, message: dict[str, Any]) -> Array:
        return np.asarray(layers.metres(self.desk.site, [message["place"]])[0])

    def _home_moved(self, message: dict[str, Any]) -> None:
        self.view.forget("limits")  # if the move is refused, the home must be drawn where it was
        self.desk.set_home(message["index"], self._place(message))

    def _drawn(self, drawn: list[list[float]]) -> None:
        desk = self.desk
        self.hint.text = ""
        if not drawn:
            return
        places = layers.metres(desk.site, drawn)
        if self.tool == "Fence":
            desk.set_fence(places)
        elif self.tool == "Home":
            desk.set_home(len(desk.campaign.required_flight.homes), places[0])
        elif self.tool == "Obstacle":
            dialogs.ask_new_obstacle(
                desk, self.dialog, places[0], float(length(places[-1] - places[0]))
            )
        elif len(places) < 4:
            raise InputError("Keep the button down, and drag a loop round the mirrors.")
        else:
            desk.lasso(
                places,
                "only" if self.tool == "Select" else self.tool.lower(),
                self.whole_collectors,
            )

    def _picked(self, place: Array) -> None:
        """Open the obstacle or the mirror at a place that was clicked."""
        desk = self.desk
        for obstacle in desk.campaign.obstacles if desk.campaign.flight else ():
            if length(place - obstacle.centre_m) <= obstacle.radius_m:
                dialogs.ask_obstacle(desk, self.dialog, obstacle)
                return
        index = int(length(desk.outlines.mean(1) - place).argmin())
        outline, name = desk.outlines[index], str(desk.ids[index])
        if length(outline.mean(0) - place) > length(outline[0] - outline[2]):
            return
        mark = layers.result_marks(desk).get(name) if self.tabs.value == AFTER else None
        if mark and desk.shelf.result:
            dialogs.show_mirror(
                self.dialog, desk.shelf.result.folder, mark, self._whereabouts(index)
            )
        else:
            ui.notify(
                f"{name} is {'' if desk.chosen[index] else 'not '}to be measured."
                f" {self._whereabouts(index)}"
            )

    def _whereabouts(self, module: int) -> str:
        collectors = self.desk.collectors
        if not collectors or not self.desk.has_collectors:
            return ""
        number = collectors.of_module[module]
        loop = f", in loop {collectors.loops[number]}" if collectors.loops[number] else ""
        return f"It is part of collector {collectors.names[number]}{loop}."
