"""The side bar's second tab: the flights, and the selected one's photos, retake and result."""

from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from nicegui import ui

from skymetrology.app import missions, widgets
from skymetrology.app.controls import LABELS
from skymetrology.app.desk import Desk
from skymetrology.app.fields import MINUTES, file_choice, mark, parse_time, time_input
from skymetrology.app.result_parts import ResultParts
from skymetrology.app.settings import value_of
from skymetrology.app.shelf import REHEARSAL
from skymetrology.app.widgets import MOST_NOTES, Part, attempt, button, heading, remark
from skymetrology.checks import verdict_of
from skymetrology.errors import counted, listing
from skymetrology.files.flights.flown import site_zone
from skymetrology.files.flights.logbook import Flight, superseded
from skymetrology.findings.flight import needs_retake
from skymetrology.planner.sorties.retake import RETAKE_START

TIME_TO_TAKE_OFF = timedelta(minutes=10)  # to load a retake's mission and change the battery
STATE_COLOURS = {"good": "green-8", "doubtful": "amber-9", "failed": "red-8", "planned": "grey-7"}
TABLE_SUFFIXES = (".csv", ".txt", ".tsv", ".dat", ".xlsx")


class FlightPanel:
    def __init__(self, desk: Desk) -> None:
        self.desk = desk
        self._shows_replaced = False
        self._retake_start: ui.input | None = None
        results = ResultParts(desk)
        self._parts = [Part(self._list, self._list_state), Part(self._inputs, self._inputs_state)]
        with ui.grid(columns=2).classes("w-full gap-2 shrink-0"):
            self._check = button(desk, "Check photos", desk.review)
            self._process = button(desk, "Process", desk.process, "")
        self._parts += [
            widgets.refusal_part(desk),
            Part(self._review, lambda: desk.reviewed and desk.reviewed.photos),
            self._retake_part(is_on_top=True),
            *results.parts(),
            self._retake_part(is_on_top=False),
            Part(self._plan, self._plan_state),
        ]

    def follow(self) -> None:
        desk = self.desk
        is_saved = desk.draft.is_saved
        self._check.text = "Check photos" if is_saved else "Save and check"
        self._process.text = "Process" if is_saved else "Save and process"
        for part in self._parts:
            part.follow()
        if self._retake_start and not self._retake_start.is_deleted:
            mark(
                self._retake_start,
                desk.refusal is not None and RETAKE_START in desk.refusal.places.keys,
            )

    def _list_state(self) -> Any:
        shelf = self.desk.shelf
        flights = [(flight.name, _state(flight)) for flight in shelf.flights]
        return flights, shelf.selected and shelf.selected.name, self._shows_replaced

    def _list(self) -> None:
        shelf = self.desk.shelf
        if not shelf.flights:
            remark("No flight has been planned yet. Each plan becomes one, and stays here.")
            return
        replaced = superseded(shelf.flights) - {shelf.selected.name if shelf.selected else ""}
        listed = [
            flight
            for flight in shelf.flights
            if self._shows_replaced or flight.name not in replaced
        ]
        with (
            ui.list()
            .props("dense bordered separator aria-label=Flights")
            .classes("w-full max-h-44 overflow-y-auto")
        ):
            for flight in reversed(listed):
                self._item(flight)
        if replaced and not self._shows_replaced:
            text = f"Show {counted(len(replaced), 'plan')} that a later one replaced"
            button(
                self.desk,
                text,
                partial(setattr, self, "_shows_replaced", True),
                "flat dense size=sm",
            )

    def _item(self, flight: Flight) -> None:
        desk = self.desk
        with ui.item(on_click=partial(attempt, desk, partial(self._select, flight))) as item:
            with ui.item_section():
                ui.item_label(_title(desk, flight))
            with ui.item_section().props("side"):
                ui.badge(_state(flight), color=STATE_COLOURS[_state(flight)])
        if flight is desk.shelf.selected:
            item.props("active aria-current=true").classes("bg-blue-50 font-bold")

    def _select(self, flight: Flight) -> None:
        """The folders may have been read again since the list was built, so the name decides."""
        shelf = self.desk.shelf
        shelf.select(next((one for one in shelf.flights if one.name == flight.name), None))
        self.desk.refusal, self.desk.warnings = None, []
        self.desk.version += 1

    def _table_keys(self) -> list[str]:
        """Return the keys of the tables that are brought back from a flight."""
        campaign = self.desk.campaign
        keys = ["trough.drive_log"] if campaign.trough and campaign.is_tracking else []
        return keys + (["soiling.spots", "weather.file"] if campaign.method == "soiling" else [])

    def _inputs_state(self) -> Any:
        selected = self.desk.shelf.selected
        return selected and selected.folder, [
            (key, value_of(self.desk, key)) for key in self._table_keys()
        ]

    def _inputs(self) -> None:
        desk, flight = self.desk, self.desk.shelf.selected
        if flight and flight.folder:
            folder = (flight.folder / "photos").resolve()
            remark(f"Copy this flight's photos to {folder}.").classes("break-all")
        elif desk.campaign.photos:
            remark(f"Copy the photos to {desk.campaign.photos.folder.resolve()}.").classes(
                "break-all"
            )
        for key in self._table_keys():
            self._table_choice(key)

    def _table_choice(self, key: str) -> None:
        desk, folder = self.desk, self.desk.draft.path.parent
        given: Path | None = value_of(desk, key)
        name = None
        if given:
            name = (given.relative_to(folder) if given.is_relative_to(folder) else given).as_posix()

        def change() -> None:
            is_only_key = key == "weather.file" and not field.value
            desk.set({"weather" if is_only_key else key: field.value})

        field = file_choice(LABELS[key], folder, TABLE_SUFFIXES, name)
        field.on_value_change(lambda: attempt(desk, change))

    def _review(self) -> None:
        desk = self.desk
        if not desk.reviewed:
            return
        photos = desk.reviewed.photos
        poor = [photo for photo in photos if needs_retake(photo["problem"])]
        heading(
            f"{counted(len(poor), 'photo')} of {len(photos)} to take again"
            + (", in red" if poor else "")
        )
        with ui.column().classes("w-full gap-0 max-h-20 overflow-y-auto no-wrap empty:hidden"):
            for photo in poor[:MOST_NOTES]:
                name = photo["file"] or f"{photo['sortie']} photo {photo['photo']}"
                remark(f"{name}: {photo['problem']}")
        if waiting := dict.fromkeys(
            photo["sortie"] for photo in photos if photo["problem"] == "not flown"
        ):
            remark(f"Not flown: {listing(waiting)}.")
        if poor:
            self._retake_question()

    def _retake_question(self) -> None:
        desk, zone = self.desk, site_zone(self.desk.campaign)
        label = LABELS[RETAKE_START]

        def plan() -> None:
            start = parse_time(field.value or "", label)
            desk.review(start if desk.campaign.site.timezone else start.replace(tzinfo=zone))

        field = self._retake_start = time_input(f"{label} ({zone})").classes("w-full")
        field.value = f"{datetime.now(zone) + TIME_TO_TAKE_OFF:{MINUTES}}"
        field.on("keydown.enter", lambda: attempt(desk, plan), [])
        button(desk, "Plan retake", plan, "outline dense").classes("w-full")

    def _retake_part(self, is_on_top: bool) -> Part:
        """The retake stands above the result only while the photos are being checked."""

        def is_here() -> bool:
            return is_on_top == bool(self.desk.reviewed)

        def state() -> Any:
            shelf = self.desk.shelf
            return is_here() and shelf.retake and (shelf.retake.id, shelf.is_safe(shelf.retake))

        def build() -> None:
            if is_here():
                self._retake()

        return Part(build, state)

    def _retake(self) -> None:
        desk, flight, retake = self.desk, self.desk.shelf.selected, self.desk.shelf.retake
        if not retake or not flight or not flight.folder:
            return
        heading("Retake")
        widgets.verdict(desk, retake.checks, "plan")
        missions.sortie_list(desk, retake)
        remark(
            "The mirrors must stand as in the flight's plan. At any other time, plan the retake"
            " again."
        )
        missions.downloads(desk, retake, flight.folder / "retake", "Download the retake's missions")
        widgets.notes_and_defects(desk, retake.checks)

    def _plan_state(self) -> Any:
        flight = self.desk.shelf.selected
        return (
            flight
            and flight.plan
            and (flight.plan_folder, self.desk.shelf.is_safe(flight.plan), _state(flight))
        )

    def _plan(self) -> None:
        desk, flight = self.desk, self.desk.shelf.selected
        if not flight or not flight.plan or not flight.plan_folder:
            return
        fold = ui.expansion("Its plan", value=not flight.results).classes("w-full")
        with (
            fold.props("dense dense-toggle header-class='px-0 font-bold'"),
            ui.column().classes("w-full gap-2"),
        ):
            widgets.verdict(desk, flight.plan.checks, "plan")
            widgets.figures(flight.plan.headlines)
            missions.sortie_list(desk, flight.plan)
            ui.link(
                "Read its briefing",
                desk.shelf.address(flight.plan_folder / "report.html"),
                new_tab=True,
            )
            missions.downloads(desk, flight.plan, flight.plan_folder, "Download its missions again")


def _state(flight: Flight) -> str:
    return verdict_of(flight.results[0].checks) if flight.results else "planned"


def _title(desk: Desk, flight: Flight) -> str:
    if flight.name == REHEARSAL:
        return "Rehearsal"
    if not flight.plan:
        return flight.name
    take_off = flight.plan.take_off.astimezone(site_zone(desk.campaign))
    if flight.folder:
        return f"{flight.name} at {take_off:%H:%M}"
    return f"{take_off:%Y-%m-%d at %H:%M}, in {flight.name}"
