"""The dialogs over the map: for an obstacle, a home, the fence, the camera or one mirror.

A home is a take-off point. The fence is the boundary that the drone must keep within, with any
no-fly zones.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from nicegui import ui

from skymetrology.app.cameras import changes_for_camera
from skymetrology.app.fields import count_in, number_in, number_input, positive_in
from skymetrology.app.widgets import REFUSED, picture, plain_button, remark, worded
from skymetrology.app.workspace import Workspace
from skymetrology.errors import InputError, counted
from skymetrology.files.new_campaign import camera_keys
from skymetrology.files.sections.aircraft import nominal_camera
from skymetrology.files.sections.common import ObstacleSection
from skymetrology.numeric import Array
from skymetrology.reports.page import Mark
from skymetrology.reports.results.mirror import mirror_maps

Action = Callable[[], Any]


class Question:
    """A card of fields. It is answered once, however often its button or Enter is pressed."""

    def __init__(self, workspace: Workspace, dialog: ui.dialog, title: str) -> None:
        self._workspace, self._dialog, self._is_answered = workspace, dialog, False
        with dialog.clear():
            self.card = ui.card().classes("w-96 items-stretch gap-2")
        with self.card:
            ui.label(title).classes("text-lg font-bold")

    def ask(self, actions: dict[str, Action]) -> None:
        """Open it with a button for each action. Enter in a field stands for the first."""
        first = next(iter(actions.values()))
        for field in self.card.descendants():
            if isinstance(field, ui.input):
                field.on("keydown.enter", lambda: self._answer(first), [])
        with self.card:
            self._error = ui.label().props("role=alert").classes("text-red-700 empty:hidden")
            with ui.row().classes("gap-2"):
                for text, action in actions.items():
                    self._button(text, action, "" if action is first else "outline")
                plain_button("Close", self._dialog.close, "flat")
        self._dialog.open()

    def _button(self, text: str, action: Action, look: str) -> None:
        """Add a button that answers with this action. ``look`` holds Quasar props."""
        plain_button(text, lambda: self._answer(action), look)

    def _answer(self, action: Action) -> None:
        """Carry out an action and close the dialog, or leave it open with the refusal."""
        if self._is_answered:
            return
        try:
            action()
        except REFUSED as error:
            self._error.text = worded(self._workspace, str(error))
        else:
            self._is_answered = True
            self._dialog.close()


def ask_new_obstacle(workspace: Workspace, dialog: ui.dialog, centre: Array, radius: float) -> None:
    """Ask for the name and height of an obstacle that was just drawn."""
    name = f"obstacle {len(workspace.campaign.obstacles) + 1}"
    _ask_obstacle(
        workspace, dialog, name, centre=centre.round(1), radius=max(round(radius, 1), 1), known=None
    )


def ask_obstacle(workspace: Workspace, dialog: ui.dialog, obstacle: ObstacleSection) -> None:
    """Offer to change or remove an obstacle."""
    _ask_obstacle(
        workspace,
        dialog,
        obstacle.name,
        centre=np.array(obstacle.centre_m),
        radius=obstacle.radius_m,
        known=obstacle,
    )


def _ask_obstacle(
    workspace: Workspace,
    dialog: ui.dialog,
    name: str,
    centre: Array,
    radius: float,
    known: ObstacleSection | None,
) -> None:
    """Open the dialog for an obstacle. ``known`` is the campaign's, or None for a new one."""
    question = Question(workspace, dialog, "Obstacle" if known else "New obstacle")
    height = round(known.height_m - workspace.ground(centre), 2) if known else None
    with question.card:
        name_field = ui.input("Name", value=name).props("dense")
        height_field = number_input("Height above the ground [m]", height).props("autofocus")
        radius_field = number_input("Radius with guy wires [m]", radius)
        place = _place_fields(centre)

    def keep() -> None:
        new_name = (name_field.value or "").strip()
        if not new_name:
            raise InputError("An obstacle needs a name.")
        workspace.set_obstacle(
            new_name, place(), positive_in(radius_field), positive_in(height_field), known
        )

    if known:
        question.ask(
            {"Change obstacle": keep, "Remove obstacle": lambda: workspace.remove_obstacle(known)}
        )
    else:
        question.ask({"Add obstacle": keep})


def _place_fields(place: Array) -> Callable[[], Array]:
    """Add fields for a place, and return the function that reads them."""
    with ui.grid(columns=2).classes("gap-x-3"):
        fields = [number_input("East [m]", place[0]), number_input("North [m]", place[1])]
    return lambda: np.array([number_in(field) for field in fields])


def ask_home(workspace: Workspace, dialog: ui.dialog, index: int) -> None:
    """Offer to move the home with this index, or to remove it if there are others."""
    homes = workspace.campaign.required_flight.homes
    home = np.array(homes[index])
    latitude, longitude, _ = workspace.site.to_geodetic(home)
    question = Question(workspace, dialog, f"Home {index + 1}")
    with question.card:
        remark(f"It lies at latitude {latitude:.6f}° and longitude {longitude:.6f}°.")
        place = _place_fields(home)
        up = number_input("Ground above the site's origin [m]", home[2])
    actions: dict[str, Action] = {
        "Change home": lambda: workspace.set_home(index, place(), number_in(up))
    }
    if len(homes) > 1:
        actions["Remove home"] = lambda: workspace.set_home(index, None)
    question.ask(actions)


def ask_fence(workspace: Workspace, dialog: ui.dialog) -> None:
    """Say what the fence consists of, and offer to remove it."""
    assert workspace.fence
    question = Question(workspace, dialog, "Fence")
    with question.card:
        boundary = "a boundary" if workspace.fence.boundary else "no boundary"
        zones = counted(len(workspace.fence.no_fly_zones), "no-fly zone")
        ui.label(f"It has {boundary} and {zones}. “Fence” above the map draws a new boundary.")
    question.ask({"Remove fence": lambda: workspace.set_fence(None)})


class CameraFields:
    """Fields for what a camera's data sheet says, on the start page and in the dialog."""

    def __init__(self) -> None:
        with ui.grid(columns=2).classes("w-full gap-x-3"):
            self._width = number_input("Picture width [px]")
            self._height = number_input("Picture height [px]")
        self._focal_length = number_input("Focal length, 35 mm equivalent [mm]").classes("w-full")
        remark(
            "Give those of the photos or the video that you will record. Processing refines the"
            " lens."
        )

    def keys(self) -> dict[str, Any]:
        """Return the keys of [camera] that the fields give."""
        return camera_keys(
            count_in(self._width), count_in(self._height), positive_in(self._focal_length)
        )


def ask_camera(workspace: Workspace, dialog: ui.dialog, aircraft: str) -> None:
    """Ask for the camera to plan with on this aircraft."""
    question = Question(workspace, dialog, f"The camera of the {aircraft}")
    with question.card:
        fields = CameraFields()
        if workspace.draft.given("camera"):
            remark("This replaces the whole of the present camera, with any calibration.")

    def use(camera: dict[str, Any] | None) -> None:
        workspace.set(changes_for_camera(workspace.draft, aircraft, camera))

    actions: dict[str, Action] = {"Use this camera": lambda: use(fields.keys())}
    if nominal_camera(aircraft, workspace.campaign.required_flight.capture):
        actions["Use the aircraft's own"] = lambda: use(None)
    question.ask(actions)


def show_mirror(dialog: ui.dialog, folder: Path, mark: Mark, whereabouts: str) -> None:
    """Show one mirror's figure and, if it was measured, its maps from the result in ``folder``."""
    with dialog.clear(), ui.card().style("width: 760px; max-width: 90vw"):
        with ui.row().classes("w-full items-center no-wrap"):
            ui.label(f"{mark.name}: {mark.text}").classes("text-lg font-bold grow")
            plain_button("Close", dialog.close, "flat")
        if whereabouts:
            remark(whereabouts)
        if mark.colour:
            maps = mirror_maps(folder, mark.name)
            picture(maps)
            remark(maps.caption)
    dialog.open()
