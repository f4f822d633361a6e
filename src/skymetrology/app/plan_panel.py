"""The side bar's first tab: the settings for the next flight, and their plan.

The plan is shown in `Part`s. Each has a method that builds it, and a `_state` method whose value
changes whenever it must be built again. A home is a take-off point, and a sortie is one battery's
flight.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from nicegui import ui

from skymetrology.app import dialogs, missions, widgets
from skymetrology.app.settings import Settings
from skymetrology.app.widgets import Part, button, remark
from skymetrology.app.workspace import Workspace


class PlanPanel:
    """The tab for planning: the settings, the button that plans, and the plan.

    Every part that typing can make come or go lies below that button, so that it does not move.
    """

    def __init__(
        self, workspace: Workspace, dialog: ui.dialog, show_flights: Callable[[], Any]
    ) -> None:
        self.workspace, self._dialog, self._show_flights = workspace, dialog, show_flights
        self.settings = Settings(workspace, dialog)
        objects = Part(self._show_objects, self._objects_state)
        self._plan = button(workspace, "Plan", self._start_planning, "").classes("w-full shrink-0")
        self._parts = [
            objects,
            self.settings.error_part(),
            widgets.refusal_part(workspace),
            Part(self._show_verdict, self._plan_state),
            self.settings.camera_part(),
            Part(self._show_missions, self._plan_state),
        ]

    def refresh(self) -> None:
        """Bring the settings, the button and all parts up to date."""
        self.settings.refresh()
        self._plan.text = "Plan" if self.workspace.draft.is_saved else "Save and plan"
        for part in self._parts:
            part.refresh()

    def _start_planning(self) -> None:
        self.settings.commit()
        self.workspace.plan()

    def _rehearse(self) -> None:
        """Simulate and process this flight's photos, and turn to the tab that shows the result."""
        self.settings.commit()
        self.workspace.rehearse()
        self._show_flights()

    def _ask_camera(self) -> None:
        dialogs.ask_camera(
            self.workspace, self._dialog, self.workspace.campaign.required_flight.aircraft
        )

    def _objects_state(self) -> Any:
        campaign = self.workspace.campaign
        return campaign.obstacles, campaign.required_flight.homes, bool(self.workspace.fence)

    def _show_objects(self) -> None:
        """List the camera, the homes, the fence and the obstacles. A click opens each."""
        workspace, dialog = self.workspace, self._dialog
        objects: list[tuple[str, Callable[[], None]]] = [("Camera", self._ask_camera)]
        for index in range(len(workspace.campaign.required_flight.homes)):
            objects.append(
                (f"home {index + 1}", partial(dialogs.ask_home, workspace, dialog, index))
            )
        if workspace.fence:
            objects.append(("fence", partial(dialogs.ask_fence, workspace, dialog)))
        for obstacle in workspace.campaign.obstacles:
            objects.append(
                (obstacle.name, partial(dialogs.ask_obstacle, workspace, dialog, obstacle))
            )
        with ui.row().classes("gap-1 max-h-24 overflow-y-auto"):
            for name, ask in objects:
                button(
                    workspace,
                    name,
                    ask,
                    "dense rounded color=grey-3 text-color=black padding='0 10px'",
                )

    def _plan_state(self) -> Any:
        """Return the plan's id and folder, if there is a plan, and whether a field is wrong."""
        current = self.workspace.archive.current
        return (current and (current[0].id, current[1])), bool(self.settings.errors())

    def _show_verdict(self) -> None:
        """Show the verdict and key figures of the plan, if there is one for these settings."""
        if self.workspace.archive.current and not self.settings.errors():
            plan, _ = self.workspace.archive.current
            widgets.verdict(self.workspace, plan.checks, "plan")
            widgets.figures(plan.headlines)

    def _show_missions(self) -> None:
        """Show the plan's sorties, downloads and notes, or advice if there is no plan yet."""
        workspace = self.workspace
        if not workspace.archive.current or self.settings.errors():
            remark(
                "Check where home lies, and draw every mast and building. The plan avoids only what"
                " it is told of."
            )
            return
        plan, folder = workspace.archive.current
        missions.sortie_list(workspace, plan)
        ui.link(
            "Read the briefing before you fly",
            workspace.archive.address(folder / "report.html"),
            new_tab=True,
        )
        if plan.sorties:
            missions.downloads(
                workspace, plan, folder, "Download the missions, with their briefing"
            )
            rehearse = button(workspace, "Rehearse", self._rehearse, "flat dense").classes("w-full")
            rehearse.tooltip("Render this flight's photos, and process them")
        widgets.notes_and_defects(workspace, plan.checks)
