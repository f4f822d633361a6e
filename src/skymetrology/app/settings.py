"""The form with the campaign's settings for the next flight."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from nicegui import ui

from skymetrology.app import dialogs
from skymetrology.app.cameras import changes_for_aircraft, is_toy
from skymetrology.app.controls import DRAWN, LABELS, NUMBERS
from skymetrology.app.fields import (
    MINUTES,
    Entry,
    mark,
    number_input,
    number_text,
    parse_number,
    parse_time,
    parse_whole,
    time_input,
)
from skymetrology.app.widgets import CAUTION, GRAVE, Part, alert, attempt, remark, worded
from skymetrology.app.workspace import Workspace
from skymetrology.errors import InputError, counted
from skymetrology.files.flights.flown import site_zone
from skymetrology.files.sections.aircraft import Aircraft, nominal_camera

CAPTURES = {"stops": "Stop for each photo", "moving": "Photos on the move", "video": "Video"}
PASSES = {"detail": "Detail, slow", "survey": "Survey, quick"}
PLANNING_SECTIONS = ("flight", "heliostat.pattern", "trough.passes", "soiling.route")
GRID = "w-full gap-x-3 gap-y-1"


def value_of(workspace: Workspace, key: str) -> Any:
    """Return the campaign's value of a dotted key, whether it is given or a default."""
    if key == "trough.tracking":  # soiling has an older key of the same meaning
        return workspace.campaign.is_tracking
    value: Any = workspace.campaign
    for name in key.split("."):
        value = getattr(value, name, None)
    return value


class Choice:
    """A list or a tick box for one key. It calls ``change`` with the value that the user picks."""

    def __init__(
        self,
        workspace: Workspace,
        key: str,
        field: ui.select | ui.checkbox,
        change: Callable[[Any], Any],
    ) -> None:
        self.field = field
        self._value = partial(value_of, workspace, key)
        self.refresh()

        def chosen() -> None:
            if field.value != self._value():
                attempt(workspace, partial(change, field.value))
                self.refresh()

        field.on_value_change(chosen)

    def refresh(self) -> None:
        """Show the campaign's value, which also undoes a choice that was refused."""
        self.field.value = self._value()


class Settings:
    """The form with the next flight's start, aircraft and limits.

    Its height never changes with an edit, so that the button below it stays under the pointer.
    """

    def __init__(self, workspace: Workspace, dialog: ui.dialog) -> None:
        self.workspace, self._dialog = workspace, dialog
        self._entries: dict[str, Entry] = {}
        self._choices: dict[str, Choice] = {}
        campaign = workspace.campaign

        self._count = ui.label().classes("w-full truncate")
        with ui.grid(columns=2).classes(GRID):
            self._add_start()
            self._add_choice("flight.aircraft", list(get_args(Aircraft)), self._set_aircraft)
            if not campaign.why_stops_are_needed:
                self._add_choice("flight.capture", CAPTURES)
            if campaign.method == "trough-shape":
                self._add_choice("trough.passes.kind", PASSES, self._set_passes)
            self._add_numbers("main")
        if campaign.trough:
            box = ui.checkbox(LABELS["trough.tracking"]).props("dense")
            self._choices["trough.tracking"] = Choice(
                workspace, "trough.tracking", box, self._set_tracking
            )
        with (
            ui.expansion("More settings")
            .props("dense dense-toggle header-class=px-0")
            .classes("w-full") as more
        ):
            with ui.grid(columns=2).classes(GRID):
                self._add_numbers("more")
            remark(self._other_keys())
        self._more = more
        self._marked: tuple[str, ...] = ()  # the keys at fault when the form was last refreshed

    def _add_start(self) -> None:
        """Add the field for the first take-off, in the site's time zone."""
        workspace = self.workspace
        zone = site_zone(workspace.campaign)
        label = LABELS["flight.start"]

        def read() -> str:
            start = workspace.campaign.required_flight.start
            return f"{start.astimezone(zone) if start.tzinfo else start:{MINUTES}}"

        def write(text: str) -> None:
            start = parse_time(text, label)
            if not workspace.campaign.site.timezone:
                start = start.replace(tzinfo=zone)
            workspace.set({"flight.start": start})

        field = time_input(f"{label} ({zone})").classes("col-span-2")
        self._entries["flight.start"] = Entry(field, read, write)

    def _add_numbers(self, place: str) -> None:
        """Add this method's number fields that belong in this place, "main" or "more"."""
        for key, number in NUMBERS.items():
            if number.place == place and number.method in (None, self.workspace.campaign.method):
                field = number_input(number.label, placeholder="automatic")
                self._entries[key] = Entry(
                    field, partial(self._text, key), partial(self._set_number, key)
                )

    def _text(self, key: str) -> str:
        return number_text(value_of(self.workspace, key))

    def _set_number(self, key: str, text: str) -> None:
        parse = parse_whole if NUMBERS[key].is_whole else parse_number
        self.workspace.set({key: parse(text, NUMBERS[key].label)})

    def _add_choice(
        self, key: str, options: Any, change: Callable[[Any], Any] | None = None
    ) -> None:
        """Add a list for a key. Unless ``change`` is given, picking from it just sets the key."""
        field = (
            ui.select(options, label=LABELS[key]).props("dense options-dense").classes("min-w-0")
        )
        self._choices[key] = Choice(
            self.workspace, key, field, change or (lambda value: self.workspace.set({key: value}))
        )

    def _set_aircraft(self, aircraft: str) -> None:
        """Set the aircraft, or first ask for its camera if that is not known."""
        changes = changes_for_aircraft(self.workspace.draft, aircraft)
        if changes is None:
            dialogs.ask_camera(self.workspace, self._dialog, aircraft)
        else:
            self.workspace.set(changes)

    def _set_passes(self, kind: str) -> None:
        """Set the kind of pass and drop any given height, since the kinds differ by height."""
        self.workspace.set({"trough.passes.kind": kind, "trough.passes.height_m": None})

    def _set_tracking(self, is_tracking: bool) -> None:
        """Set whether the troughs follow the sun.

        If they stand still, the key is removed from the file, and so is the log of the drives'
        angles. Soiling's older key of the same meaning is removed in either case.
        """
        # A change to None removes its key.
        changes = {"trough.tracking": is_tracking or None, "soiling.tracking": None}
        self.workspace.set(changes if is_tracking else changes | {"trough.drive_log": None})

    def _other_keys(self) -> str:
        """Name what else the file sets for the plan, so that nothing decides it unseen."""
        shown = {*self._entries, *self._choices, *DRAWN}
        given = {
            key: value
            for section in PLANNING_SECTIONS
            for key, value in self.workspace.draft.given(section).items()
        }
        others = [f"{key} = {value}" for key, value in given.items() if key not in shown]
        return f"{self.workspace.draft.path.name} also sets {'; '.join(others)}." if others else ""

    def commit(self) -> None:
        """Put all that was typed into the campaign. Raise `InputError` if any of it is wrong."""
        for entry in self._entries.values():
            entry.commit()
        errors = self.errors()
        if errors:
            raise InputError(errors[0])

    def errors(self) -> list[str]:
        """Return the message of each field whose text was refused."""
        return [entry.error for entry in self._entries.values() if entry.error]

    def refresh(self) -> None:
        """Show the campaign's values, and mark the fields that an error or a refusal names."""
        workspace = self.workspace
        refused = workspace.refusal.places.keys if workspace.refusal else ()
        self._count.text = _selection_text(workspace)
        for key, entry in self._entries.items():
            entry.refresh()
            mark(entry.field, bool(entry.error) or key in refused)
        for key, choice in self._choices.items():
            choice.refresh()
            if isinstance(choice.field, ui.select):
                mark(choice.field, key in refused)
        # A hidden field that is at fault is unfolded only once, so the user can fold it again.
        is_folded_away = any(key in NUMBERS and NUMBERS[key].place == "more" for key in refused)
        if is_folded_away and refused != self._marked:
            self._more.open()
        self._marked = refused

    def error_part(self) -> Part:
        """Return the part of the panel that lists the fields' errors."""

        def build() -> None:
            for error in self.errors():
                alert(worded(self.workspace, error), GRAVE)

        return Part(build, self.errors)

    def camera_part(self) -> Part:
        """Return the part that says which camera and height the plan is for."""
        workspace = self.workspace

        def text() -> str:
            return f"{_camera_text(workspace)} {_height_text(workspace)}"

        def build() -> None:
            remark(text())
            if is_toy(workspace.campaign):
                advice = (
                    "So small a camera suits only rehearsals. For a real flight, choose your"
                    " aircraft or “Camera”."
                )
                ui.label(advice).classes(f"w-full border-l-4 p-2 text-xs {CAUTION}")

        return Part(build, lambda: (text(), is_toy(workspace.campaign)))


def _selection_text(workspace: Workspace) -> str:
    """Say how many mirrors are to be measured."""
    mirrors = f"{workspace.chosen.sum():,} of {len(workspace.ids):,} mirrors"
    if not workspace.collectors or not workspace.has_collectors:
        return f"{mirrors} are to be measured."
    collectors = len(set(workspace.collectors.of_module[workspace.chosen].tolist()))
    return f"{mirrors}, in {counted(collectors, 'collector')}"


def _camera_text(workspace: Workspace) -> str:
    """Return the first half of a sentence on what is planned for: the camera."""
    camera, flight = workspace.campaign.camera, workspace.campaign.required_flight
    view = math.degrees(2 * math.atan(camera.width_px / 2 / camera.fx_px))
    is_nominal = nominal_camera(flight.aircraft, flight.capture) and not workspace.draft.given(
        "camera"
    )
    whose = f"the {flight.aircraft}'s own camera" if is_nominal else "a camera"
    return f"It plans for {whose} of {camera.width_px} × {camera.height_px} px, {view:.0f}° wide,"


def _height_text(workspace: Workspace) -> str:
    """Return the end of the sentence that `_camera_text` begins: the distance to the mirrors."""
    campaign = workspace.campaign
    if campaign.method == "trough-shape":
        height = value_of(workspace, "trough.passes.height_m")
        chosen = f"at the height that suits a {value_of(workspace, 'trough.passes.kind')} pass."
        return f"{height:g} m above the axes." if height else chosen
    key = (
        "soiling.route.distance_m"
        if campaign.method == "soiling"
        else "heliostat.pattern.distance_m"
    )
    distance = value_of(workspace, key)
    return (
        f"{distance:g} m from the mirrors."
        if distance
        else "at the distance that suits the mirrors."
    )
