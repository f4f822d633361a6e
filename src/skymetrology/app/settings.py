"""The form with the campaign's settings for the next flight."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from nicegui import ui

from skymetrology.app import dialogs
from skymetrology.app.cameras import changes_for_aircraft, is_toy
from skymetrology.app.controls import DRAWN, LABELS, NUMBERS
from skymetrology.app.desk import Desk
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
from skymetrology.errors import InputError, counted
from skymetrology.files.flights.flown import site_zone
from skymetrology.files.sections.aircraft import Aircraft, nominal_camera

CAPTURES = {"stops": "Stop for each photo", "moving": "Photos on the move", "video": "Video"}
PASSES = {"detail": "Detail, slow", "survey": "Survey, quick"}
PLANNING_SECTIONS = ("flight", "heliostat.pattern", "trough.passes", "soiling.route")
GRID = "w-full gap-x-3 gap-y-1"


def value_of(desk: Desk, key: str) -> Any:
    """Return what holds for a dotted key, whether it is given or a default."""
    if key == "trough.tracking":  # soiling has an older key of the same meaning
        return desk.campaign.is_tracking
    value: Any = desk.campaign
    for name in key.split("."):
        value = getattr(value, name, None)
    return value


class Choice:
    """A list or a tick box for one key."""

    def __init__(
        self, desk: Desk, key: str, field: ui.select | ui.checkbox, change: Callable[[Any], Any]
    ) -> None:
        self.field, self._value = field, partial(value_of, desk, key)
        self.follow()

        def chosen() -> None:
            if field.value != self._value():
                attempt(desk, partial(change, field.value))
                self.follow()

        field.on_value_change(chosen)

    def follow(self) -> None:
        self.field.value = self._value()


class Settings:
    """Its height never changes with an edit, so that the button below it stays under the pointer."""

    def __init__(self, desk: Desk, dialog: ui.dialog) -> None:
        self.desk, self._dialog = desk, dialog
        self._entries: dict[str, Entry] = {}
        self._choices: dict[str, Choice] = {}
        campaign = desk.campaign

        self._count = ui.label().classes("w-full truncate")
        with ui.grid(columns=2).classes(GRID):
            self._start()
            self._choice("flight.aircraft", list(get_args(Aircraft)), self._set_aircraft)
            if not campaign.needs_stops:
                self._choice("flight.capture", CAPTURES)
            if campaign.method == "trough-shape":
                self._choice("trough.passes.kind", PASSES, self._set_passes)
            self._numbers("main")
        if campaign.trough:
            box = ui.checkbox(LABELS["trough.tracking"]).props("dense")
            self._choices["trough.tracking"] = Choice(
                desk, "trough.tracking", box, self._set_tracking
            )
        with (
            ui.expansion("More settings")
            .props("dense dense-toggle header-class=px-0")
            .classes("w-full") as more
        ):
            with ui.grid(columns=2).classes(GRID):
                self._numbers("more")
            remark(self._other_keys())
        self._more = more
        self._marked: tuple[str, ...] = ()

    def _start(self) -> None:
        desk, zone = self.desk, site_zone(self.desk.campaign)
        label = LABELS["flight.start"]

        def read() -> str:
            start = desk.campaign.required_flight.start
            return f"{start.astimezone(zone) if start.tzinfo else start:{MINUTES}}"

        def write(text: str) -> None:
            start = parse_time(text, label)
            desk.set(
                {
                    "flight.start": start
                    if desk.campaign.site.timezone
                    else start.replace(tzinfo=zone)
                }
            )

        field = time_input(f"{label} ({zone})").classes("col-span-2")
        self._entries["flight.start"] = Entry(field, read, write)

    def _numbers(self, place: str) -> None:
        for key, number in NUMBERS.items():
            if number.place == place and number.method in (None, self.desk.campaign.method):
                field = number_input(number.label, placeholder="automatic")
                self._entries[key] = Entry(
                    field, partial(self._text, key), partial(self._set_number, key)
                )

    def _text(self, key: str) -> str:
        return number_text(value_of(self.desk, key))

    def _set_number(self, key: str, text: str) -> None:
        parse = parse_whole if NUMBERS[key].is_whole else parse_number
        self.desk.set({key: parse(text, NUMBERS[key].label)})

    def _choice(self, key: str, options: Any, change: Callable[[Any], Any] | None = None) -> None:
        field = (
            ui.select(options, label=LABELS[key]).props("dense options-dense").classes("min-w-0")
        )
        self._choices[key] = Choice(
            self.desk, key, field, change or (lambda value: self.desk.set({key: value}))
        )

    def _set_aircraft(self, aircraft: str) -> None:
        changes = changes_for_aircraft(self.desk.draft, aircraft)
        if changes is None:
            dialogs.ask_camera(self.desk, self._dialog, aircraft)
        else:
            self.desk.set(changes)

    def _set_passes(self, kind: str) -> None:
        """The two kinds differ by their heights, so one that was given for the other kind must go."""
        self.desk.set({"trough.passes.kind": kind, "trough.passes.height_m": None})

    def _set_tracking(self, is_tracking: bool) -> None:
        changes = {"trough.tracking": is_tracking or None, "soiling.tracking": None}
        self.desk.set(changes if is_tracking else changes | {"trough.drive_log": None})

    def _other_keys(self) -> str:
        """Name what else the file sets for the plan, so that nothing decides it unseen."""
        shown = {*self._entries, *self._choices, *DRAWN}
        given = {
            key: value
            for section in PLANNING_SECTIONS
            for key, value in self.desk.draft.given(section).items()
        }
        others = [f"{key} = {value}" for key, value in given.items() if key not in shown]
        return f"{self.desk.draft.path.name} also sets {'; '.join(others)}." if others else ""

    def commit(self) -> None:
        """Take over what has been typed.

        Raise `InputError` if a field holds something that cannot be.
        """
        for entry in self._entries.values():
            entry.commit()
        if errors := self.errors():
            raise InputError(errors[0])

    def errors(self) -> list[str]:
        return [entry.error for entry in self._entries.values() if entry.error]

    def follow(self) -> None:
        desk = self.desk
        refused = desk.refusal.places.keys if desk.refusal else ()
        self._count.text = _selection_text(desk)
        for key, entry in self._entries.items():
            entry.follow()
            mark(entry.field, bool(entry.error) or key in refused)
        for key, choice in self._choices.items():
            choice.follow()
            if isinstance(choice.field, ui.select):
                mark(choice.field, key in refused)
        if refused != self._marked and any(
            key in NUMBERS and NUMBERS[key].place == "more" for key in refused
        ):
            self._more.open()
        self._marked = refused

    def error_part(self) -> Part:
        def build() -> None:
            for error in self.errors():
                alert(worded(self.desk, error), GRAVE)

        return Part(build, self.errors)

    def camera_part(self) -> Part:
        """Return the part that says which camera and height the plan is for."""
        desk = self.desk

        def text() -> str:
            return f"{_camera_text(desk)} {_height_text(desk)}"

        def build() -> None:
            remark(text())
            if is_toy(desk.campaign):
                advice = (
                    "So small a camera suits only rehearsals. For a real flight, choose your"
                    " aircraft or “Camera”."
                )
                ui.label(advice).classes(f"w-full border-l-4 p-2 text-xs {CAUTION}")

        return Part(build, lambda: (text(), is_toy(desk.campaign)))


def _selection_text(desk: Desk) -> str:
    mirrors = f"{desk.chosen.sum():,} of {len(desk.ids):,} mirrors"
    if not desk.collectors or not desk.has_collectors:
        return f"{mirrors} are to be measured."
    collectors = len(set(desk.collectors.of_module[desk.chosen].tolist()))
    return f"{mirrors}, in {counted(collectors, 'collector')}"


def _camera_text(desk: Desk) -> str:
    camera, flight = desk.campaign.camera, desk.campaign.required_flight
    view = math.degrees(2 * math.atan(camera.width_px / 2 / camera.fx_px))
    is_nominal = nominal_camera(flight.aircraft, flight.capture) and not desk.draft.given("camera")
    whose = f"the {flight.aircraft}'s own camera" if is_nominal else "a camera"
    return f"It plans for {whose} of {camera.width_px} × {camera.height_px} px, {view:.0f}° wide,"


def _height_text(desk: Desk) -> str:
    campaign = desk.campaign
    if campaign.method == "trough-shape":
        height = value_of(desk, "trough.passes.height_m")
        chosen = f"at the height that suits a {value_of(desk, 'trough.passes.kind')} pass."
        return f"{height:g} m above the axes." if height else chosen
    key = (
        "soiling.route.distance_m"
        if campaign.method == "soiling"
        else "heliostat.pattern.distance_m"
    )
    distance = value_of(desk, key)
    return (
        f"{distance:g} m from the mirrors."
        if distance
        else "at the distance that suits the mirrors."
    )
