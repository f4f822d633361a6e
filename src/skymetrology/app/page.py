"""One open page: its parts, and what happens when the user draws or clicks."""

import time
from functools import partial
from typing import Any

import numpy as np
from nicegui import ui

from skymetrology.app import dialogs, layers
from skymetrology.app.background import Orthophoto, Tiles
from skymetrology.app.flight_panel import FlightPanel
from skymetrology.app.plan_panel import PlanPanel
from skymetrology.app.view import MapView, call
from skymetrology.app.widgets import attempt, button, remark
from skymetrology.app.workspace import Workspace
from skymetrology.errors import InputError
from skymetrology.numeric import Array, length

# By the text of each tool's button: how map.js draws with it, and what the user is told.
TOOLS = {
    "Select": ("lasso", "Drag a loop round the mirrors to measure."),
    "Add": ("lasso", "Drag a loop round more mirrors to measure."),
    "Remove": ("lasso", "Drag a loop round the mirrors to leave out."),
    "Fence": ("fence", "Click each corner, and then the first one again."),
    "Obstacle": ("obstacle", "Drag from the obstacle's middle to its edge."),
    "Home": ("home", "Click where a further home lies. To move one, drag it."),
}
# The side bar's two tabs.
PLAN = "Plan the flight"
AFTER = "After the flight"
PANEL = "w-full grow min-h-0 p-4 gap-2 overflow-y-auto no-wrap break-words [&>*]:shrink-0"
TOOL_LOOK = "flat dense padding='2px 8px'"
# The seconds between two looks at whether the workspace has something new to show.
REFRESH_EVERY_S = 0.2
# A lasso with fewer points than this was a click, and not a loop.
LEAST_LASSO_POINTS = 4


class Page:
    """The page in one browser tab: a side bar with two panels, a tool bar and the map."""

    def __init__(self, workspace: Workspace, background: Tiles | Orthophoto | None) -> None:
        self.workspace, self.background = workspace, background
        self.tool = ""
        self.whole_collectors = workspace.has_collectors
        self._edition = workspace.edition  # it rises when the campaign's files are read again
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
                self.view = MapView(workspace)
        # These are the events that map.js sends.
        ui.on("drawn", lambda event: attempt(workspace, partial(self._drawn, event.args["places"])))
        ui.on(
            "picked",
            lambda event: attempt(workspace, partial(self._picked, self._place(event.args))),
        )
        ui.on("home", lambda event: attempt(workspace, partial(self._home_moved, event.args)))
        self._refresh_panels()

    async def start(self) -> None:
        """Start the map once the browser has connected, and then keep the page up to date."""
        await self.view.start(self.background)
        self.tabs.on_value_change(self._tab_changed)
        self._timer = ui.timer(REFRESH_EVERY_S, self._refresh)

    def _side_bar(self) -> None:
        """Build the side bar: the campaign's name, the two tabs and the job's progress."""
        workspace = self.workspace
        with ui.row().classes("w-full items-center no-wrap px-4 h-12 gap-1 shrink-0 border-b"):
            ui.label(workspace.draft.path.resolve().parent.name).classes(
                "text-lg font-bold grow truncate"
            )
            button(workspace, "Reload", workspace.reload, "flat dense").tooltip(
                "Read the files again, and drop unsaved edits"
            )
            self.save = button(workspace, "Save", self._save, "flat dense").classes("w-14 shrink-0")
        with ui.tabs().props("dense no-caps").classes("w-full shrink-0") as self.tabs:
            ui.tab(PLAN)
            ui.tab(AFTER)
        self.tabs.value = PLAN if workspace.is_planning and workspace.campaign.flight else AFTER

        self.plan_panel: PlanPanel | None = None
        with ui.column().classes(PANEL).bind_visibility_from(self.tabs, "value", value=PLAN):
            if workspace.campaign.flight:
                self.plan_panel = PlanPanel(
                    workspace, self.dialog, partial(self.tabs.set_value, AFTER)
                )
            else:
                remark(
                    "This campaign has no [flight] table. To plan, add one with start and home_m,"
                    " and press Reload."
                )
        with ui.column().classes(PANEL).bind_visibility_from(self.tabs, "value", value=AFTER):
            self.flight_panel = FlightPanel(workspace)

        with ui.column().classes(
            "w-full p-4 gap-1 border-t bg-slate-100 shrink-0"
        ) as self.progress:
            with ui.row().classes("w-full items-center no-wrap"):
                self.stage = ui.label().classes("grow")
                button(workspace, "Cancel", workspace.cancel, "outline dense")
            self.share = ui.linear_progress(show_value=False)

    def _tool_bar(self) -> None:
        """Build the row of tools above the map."""
        workspace = self.workspace
        group = "items-center no-wrap gap-1"
        with ui.row().classes(
            "w-full items-center px-3 py-1 min-h-12 gap-x-4 gap-y-0 shrink-0 border-b"
        ):
            if workspace.campaign.flight:
                with ui.row().classes(group):
                    ui.label("Mirrors:").classes("text-gray-600")
                    self._tool_buttons("Select", "Add", "Remove")
                    button(workspace, "All", self._choose_all, TOOL_LOOK)
                if workspace.has_collectors:
                    ui.checkbox("Whole collectors").props("dense").bind_value(
                        self, "whole_collectors"
                    )
                with ui.row().classes(group):
                    ui.label("Draw:").classes("text-gray-600")
                    self._tool_buttons("Fence", "Obstacle", "Home")
            with ui.row().classes(f"{group} ml-auto"):
                button(workspace, "Zoom to all", lambda: self.view.fit(), TOOL_LOOK)
                online = ui.checkbox(
                    "Online map", on_change=lambda event: self.view.set_online(bool(event.value))
                )
                online.props("dense").tooltip("Fetches tiles of this area from OpenStreetMap")

    def _tool_buttons(self, *names: str) -> None:
        for name in names:
            button(self.workspace, name, partial(self._take_tool, name), TOOL_LOOK)

    def _save(self) -> None:
        if self.plan_panel:
            self.plan_panel.settings.commit()
        self.workspace.save()

    def _tab_changed(self) -> None:
        self.workspace.is_planning = self.tabs.value == PLAN
        self._refresh()

    def _refresh(self) -> None:
        """Poll the job, and redraw whatever has changed. A timer calls this."""
        workspace = self.workspace
        # If the files were read again, the site, the mirrors and even the method may have changed.
        # The page is then built anew.
        if workspace.edition != self._edition:
            self._timer.deactivate()
            ui.navigate.reload()
            return
        attempt(workspace, workspace.poll)
        self._refresh_panels()
        state = workspace.version, self.tabs.value, workspace.archive.finished_report() is None
        if state != self._drawn_state:
            self._drawn_state = state
            self.view.show(is_planning=self.tabs.value == PLAN)

    def _refresh_panels(self) -> None:
        workspace, job = self.workspace, self.workspace.job
        self.progress.set_visibility(bool(job))
        if job:
            self.stage.text = f"{job.stage}, {time.monotonic() - job.started:.0f} s"
            self.share.value = job.share or 0
        self.save.text = "Saved" if workspace.draft.is_saved else "Save"
        if self.plan_panel:
            self.plan_panel.refresh()
        self.flight_panel.refresh()

    def _take_tool(self, tool: str) -> None:
        """Let the user draw with a tool, on the planning tab, which shows the selection."""
        self.tool, self.tabs.value = tool, PLAN
        self.hint.text = f"{TOOLS[tool][1]} Esc gives up."
        call("tool", TOOLS[tool][0])

    def _choose_all(self) -> None:
        self.workspace.choose(np.ones(len(self.workspace.ids), bool))
        self.tabs.value = PLAN

    def _place(self, message: dict[str, Any]) -> Array:
        """Return the place in a message from map.js as east and north in metres."""
        return np.asarray(layers.metres(self.workspace.site, [message["place"]])[0])

    def _home_moved(self, message: dict[str, Any]) -> None:
        """Move a home, which is a take-off point, to where its marker was dragged."""
        self.view.forget("limits")  # if the move is refused, the home must be drawn where it was
        self.workspace.set_home(message["index"], self._place(message))

    def _drawn(self, drawn: list[list[float]]) -> None:
        """Apply what was drawn with the tool: latitudes and longitudes, or none if given up."""
        workspace = self.workspace
        self.hint.text = ""
        if not drawn:
            return
        places = layers.metres(workspace.site, drawn)
        if self.tool == "Fence":
            workspace.set_fence(places)
        elif self.tool == "Home":
            workspace.set_home(len(workspace.campaign.required_flight.homes), places[0])
        elif self.tool == "Obstacle":
            radius = float(length(places[-1] - places[0]))
            dialogs.ask_new_obstacle(workspace, self.dialog, places[0], radius)
        elif len(places) < LEAST_LASSO_POINTS:
            raise InputError("Keep the button down, and drag a loop round the mirrors.")
        else:
            how = "only" if self.tool == "Select" else self.tool.lower()
            workspace.lasso(places, how, self.whole_collectors)

    def _picked(self, place: Array) -> None:
        """Open the obstacle or the mirror at a place that was clicked."""
        workspace = self.workspace
        for obstacle in workspace.campaign.obstacles if workspace.campaign.flight else ():
            if length(place - obstacle.centre_m) <= obstacle.radius_m:
                dialogs.ask_obstacle(workspace, self.dialog, obstacle)
                return
        # Take the nearest mirror, unless the click is more than a diagonal from its middle.
        index = int(length(workspace.outlines.mean(1) - place).argmin())
        outline = workspace.outlines[index]
        name = str(workspace.ids[index])
        diagonal = length(outline[0] - outline[2])
        if length(outline.mean(0) - place) > diagonal:
            return
        mark = layers.result_marks(workspace).get(name) if self.tabs.value == AFTER else None
        if mark and workspace.archive.result:
            dialogs.show_mirror(
                self.dialog, workspace.archive.result.folder, mark, self._whereabouts(index)
            )
        else:
            ui.notify(
                f"{name} is {'' if workspace.chosen[index] else 'not '}to be measured."
                f" {self._whereabouts(index)}"
            )

    def _whereabouts(self, module: int) -> str:
        """Return a sentence that names a trough module's collector and loop, or "" if it has none.

        A collector is the row of modules on one drive. A loop is the few collectors that the same
        fluid runs through.
        """
        collectors = self.workspace.collectors
        if not collectors or not self.workspace.has_collectors:
            return ""
        number = collectors.of_module[module]
        loop = f", in loop {collectors.loops[number]}" if collectors.loops[number] else ""
        return f"It is part of collector {collectors.names[number]}{loop}."
