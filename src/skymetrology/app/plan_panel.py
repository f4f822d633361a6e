"""The side bar's first tab: the settings for the next flight, and their plan."""

from collections.abc import Callable
from functools import partial
from typing import Any

from nicegui import ui

from skymetrology.app import dialogs, missions, widgets
from skymetrology.app.desk import Desk
from skymetrology.app.settings import Settings
from skymetrology.app.widgets import Part, button, remark


class PlanPanel:
    """Whatever typing can make come or go lies below the button that plans."""

    def __init__(self, desk: Desk, dialog: ui.dialog, show_flights: Callable[[], Any]) -> None:
        self.desk, self._dialog, self._show_flights = desk, dialog, show_flights
        self.settings = Settings(desk, dialog)
        things = Part(self._things, self._things_state)
        self._plan = button(desk, "Plan", self._start_planning, "").classes("w-full shrink-0")
        self._parts = [
            things,
            self.settings.error_part(),
            widgets.refusal_part(desk),
            Part(self._verdict, self._plan_state),
            self.settings.camera_part(),
            Part(self._outcome, self._plan_state),
        ]

    def follow(self) -> None:
        self.settings.follow()
        self._plan.text = "Plan" if self.desk.draft.is_saved else "Save and plan"
        for part in self._parts:
            part.follow()

    def _start_planning(self) -> None:
        self.settings.commit()
        self.desk.plan()

    def _rehearse(self) -> None:
        self.settings.commit()
        self.desk.rehearse()
        self._show_flights()

    def _ask_camera(self) -> None:
        dialogs.ask_camera(self.desk, self._dialog, self.desk.campaign.required_flight.aircraft)

    def _things_state(self) -> Any:
        campaign = self.desk.campaign
        return campaign.obstacles, campaign.required_flight.homes, bool(self.desk.fence)

    def _things(self) -> None:
        """List the camera, the homes, the fence and the obstacles. A click opens each."""
        desk, dialog = self.desk, self._dialog
        things: list[tuple[str, Callable[[], None]]] = [("Camera", self._ask_camera)]
        for index in range(len(desk.campaign.required_flight.homes)):
            things.append((f"home {index + 1}", partial(dialogs.ask_home, desk, dialog, index)))
        if desk.fence:
            things.append(("fence", partial(dialogs.ask_fence, desk, dialog)))
        for obstacle in desk.campaign.obstacles:
            things.append((obstacle.name, partial(dialogs.ask_obstacle, desk, dialog, obstacle)))
        with ui.row().classes("gap-1 max-h-24 overflow-y-auto"):
            for name, ask in things:
                button(
                    desk, name, ask, "dense rounded color=grey-3 text-color=black padding='0 10px'"
                )

    def _plan_state(self) -> Any:
        current = self.desk.shelf.current
        return (current and (current[0].id, current[1])), bool(self.settings.errors())

    def _verdict(self) -> None:
        if self.desk.shelf.current and not self.settings.errors():
            plan, _ = self.desk.shelf.current
            widgets.verdict(self.desk, plan.checks, "plan")
            widgets.figures(plan.headlines)

    def _outcome(self) -> None:
        desk = self.desk
        if not desk.shelf.current or self.settings.errors():
            remark(
                "Check where home lies, and draw every mast and building. The plan avoids only what"
                " it is told of."
            )
            return
        plan, folder = desk.shelf.current
        missions.sortie_list(desk, plan)
        ui.link(
            "Read the briefing before you fly",
            desk.shelf.address(folder / "report.html"),
            new_tab=True,
        )
        if plan.sorties:
            missions.downloads(desk, plan, folder, "Download the missions, with their briefing")
            rehearse = button(desk, "Rehearse", self._rehearse, "flat dense").classes("w-full")
            rehearse.tooltip("Render this flight's photos, and process them")
        widgets.notes_and_defects(desk, plan.checks)
