"""The side bar's second tab: the flights, and the selected one's photos, retake and result.

A retake is a further flight for the photos that were poor or missing. A sortie is one battery's
flight, and a rehearsal is a flight whose photos were simulated.
"""

from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from nicegui import ui

from skymetrology.app import missions, widgets
from skymetrology.app.archive import REHEARSAL
from skymetrology.app.controls import LABELS
from skymetrology.app.fields import MINUTES, file_choice, mark, parse_time, time_input
from skymetrology.app.result_parts import ResultParts
from skymetrology.app.settings import value_of
from skymetrology.app.widgets import MOST_NOTES, Part, attempt, button, heading, remark
from skymetrology.app.workspace import Workspace
from skymetrology.checks import verdict_of
from skymetrology.errors import counted, listing
from skymetrology.files.flights.flown import site_zone
from skymetrology.files.flights.logbook import Flight, superseded
from skymetrology.findings.flight import needs_retake
from skymetrology.planner.sorties.retake import RETAKE_START

# A retake is proposed for this long from now, to load its mission and change the battery.
TIME_TO_TAKE_OFF = timedelta(minutes=10)
STATE_COLOURS = {"good": "green-8", "doubtful": "amber-9", "failed": "red-8", "planned": "grey-7"}
TABLE_SUFFIXES = (".csv", ".txt", ".tsv", ".dat", ".xlsx")


class FlightPanel:
    """The tab for after the flight.

    Most of it is made of `Part`s. A method `_show_x` builds one, and `_x_state` tells when it is
    stale.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self._shows_replaced = False
        self._retake_start: ui.input | None = None
        results = ResultParts(workspace)
        self._parts = [
            Part(self._show_list, self._list_state),
            Part(self._show_inputs, self._inputs_state),
        ]
        with ui.grid(columns=2).classes("w-full gap-2 shrink-0"):
            self._check = button(workspace, "Check photos", workspace.review)
            self._process = button(workspace, "Process", workspace.process, "")
        self._parts += [
            widgets.refusal_part(workspace),
            Part(self._show_review, lambda: workspace.reviewed and workspace.reviewed.photos),
            self._retake_part(is_on_top=True),
            *results.parts(),
            self._retake_part(is_on_top=False),
            Part(self._show_plan, self._plan_state),
        ]

    def refresh(self) -> None:
        """Bring the buttons and all parts up to date."""
        workspace = self.workspace
        is_saved = workspace.draft.is_saved
        self._check.text = "Check photos" if is_saved else "Save and check"
        self._process.text = "Process" if is_saved else "Save and process"
        for part in self._parts:
            part.refresh()
        if self._retake_start and not self._retake_start.is_deleted:
            mark(
                self._retake_start,
                workspace.refusal is not None and RETAKE_START in workspace.refusal.places.keys,
            )

    def _list_state(self) -> Any:
        archive = self.workspace.archive
        flights = [(flight.name, _state(flight)) for flight in archive.flights]
        return flights, archive.selected and archive.selected.name, self._shows_replaced

    def _show_list(self) -> None:
        """List the flights, the latest first, with those that were replaced folded away."""
        archive = self.workspace.archive
        if not archive.flights:
            remark("No flight has been planned yet. Each plan becomes one, and stays here.")
            return
        replaced = superseded(archive.flights) - {archive.selected.name if archive.selected else ""}
        listed = [
            flight
            for flight in archive.flights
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
                self.workspace,
                text,
                partial(setattr, self, "_shows_replaced", True),
                "flat dense size=sm",
            )

    def _item(self, flight: Flight) -> None:
        """Add one flight's row to the list."""
        workspace = self.workspace
        with ui.item(on_click=partial(attempt, workspace, partial(self._select, flight))) as item:
            with ui.item_section():
                ui.item_label(_title(workspace, flight))
            with ui.item_section().props("side"):
                ui.badge(_state(flight), color=STATE_COLOURS[_state(flight)])
        if flight is workspace.archive.selected:
            item.props("active aria-current=true").classes("bg-blue-50 font-bold")

    def _select(self, flight: Flight) -> None:
        """Select a flight by its name, since the folders may have been read again meanwhile."""
        archive = self.workspace.archive
        archive.select(
            next((known for known in archive.flights if known.name == flight.name), None)
        )
        self.workspace.refusal, self.workspace.warnings = None, []
        self.workspace.version += 1  # this makes every open page redraw its map

    def _table_keys(self) -> list[str]:
        """Return the keys of the tables that are brought back from a flight."""
        campaign = self.workspace.campaign
        keys = ["trough.drive_log"] if campaign.trough and campaign.is_tracking else []
        return keys + (["soiling.spots", "weather.file"] if campaign.method == "soiling" else [])

    def _inputs_state(self) -> Any:
        selected = self.workspace.archive.selected
        folder = selected.folder if selected else None
        tables = [(key, value_of(self.workspace, key)) for key in self._table_keys()]
        return folder, tables

    def _show_inputs(self) -> None:
        """Say where the photos go, and offer a choice of file for each table."""
        workspace, flight = self.workspace, self.workspace.archive.selected
        if flight and flight.folder:
            folder = (flight.folder / "photos").resolve()
            remark(f"Copy this flight's photos to {folder}.").classes("break-all")
        elif workspace.campaign.photos:
            remark(f"Copy the photos to {workspace.campaign.photos.folder.resolve()}.").classes(
                "break-all"
            )
        for key in self._table_keys():
            self._table_choice(key)

    def _table_choice(self, key: str) -> None:
        """Add a list of the folder's tables, from which this key's file is chosen."""
        workspace, folder = self.workspace, self.workspace.draft.path.parent
        given: Path | None = value_of(workspace, key)
        name = None
        if given:
            name = (given.relative_to(folder) if given.is_relative_to(folder) else given).as_posix()

        def change() -> None:
            # [weather] cannot stand without its file, so clearing that removes the whole section.
            removes_section = key == "weather.file" and not field.value
            workspace.set({"weather" if removes_section else key: field.value})

        field = file_choice(LABELS[key], folder, TABLE_SUFFIXES, name)
        field.on_value_change(lambda: attempt(workspace, change))

    def _show_review(self) -> None:
        """List the photos that the last check found poor or missing."""
        workspace = self.workspace
        if not workspace.reviewed:
            return
        photos = workspace.reviewed.photos
        poor = [photo for photo in photos if needs_retake(photo["problem"])]
        heading(
            f"{counted(len(poor), 'photo')} of {len(photos)} to take again"
            + (", in red" if poor else "")
        )
        with ui.column().classes("w-full gap-0 max-h-20 overflow-y-auto no-wrap empty:hidden"):
            for photo in poor[:MOST_NOTES]:
                name = photo["file"] or f"{photo['sortie']} photo {photo['photo']}"
                remark(f"{name}: {photo['problem']}")
        waiting = dict.fromkeys(
            photo["sortie"] for photo in photos if photo["problem"] == "not flown"
        )
        if waiting:
            remark(f"Not flown: {listing(waiting)}.")
        if poor:
            self._retake_question()

    def _retake_question(self) -> None:
        """Ask when the retake is to take off, with a button that plans it."""
        workspace = self.workspace
        zone = site_zone(workspace.campaign)
        label = LABELS[RETAKE_START]

        def plan() -> None:
            """Check the photos again, now with the typed time, which also plans the retake."""
            start = parse_time(field.value or "", label)
            workspace.review(
                start if workspace.campaign.site.timezone else start.replace(tzinfo=zone)
            )

        field = time_input(f"{label} ({zone})").classes("w-full")
        self._retake_start = field
        field.value = f"{datetime.now(zone) + TIME_TO_TAKE_OFF:{MINUTES}}"
        field.on("keydown.enter", lambda: attempt(workspace, plan), [])
        button(workspace, "Plan retake", plan, "outline dense").classes("w-full")

    def _retake_part(self, is_on_top: bool) -> Part:
        """Return one of the retake's two places in the panel, of which only one is filled.

        The retake stands above the result while the photos are being checked, and otherwise below.
        """

        def is_here() -> bool:
            return is_on_top == bool(self.workspace.reviewed)

        def state() -> Any:
            archive = self.workspace.archive
            return (
                is_here()
                and archive.retake
                and (archive.retake.id, archive.is_safe(archive.retake))
            )

        def build() -> None:
            if is_here():
                self._show_retake()

        return Part(build, state)

    def _show_retake(self) -> None:
        """Show the retake's verdict, its sorties and its downloads."""
        workspace = self.workspace
        flight = workspace.archive.selected
        retake = workspace.archive.retake
        if not retake or not flight or not flight.folder:
            return
        heading("Retake")
        widgets.verdict(workspace, retake.checks, "plan")
        missions.sortie_list(workspace, retake)
        remark(
            "The mirrors must stand as in the flight's plan. At any other time, plan the retake"
            " again."
        )
        missions.downloads(
            workspace, retake, flight.folder / "retake", "Download the retake's missions"
        )
        widgets.notes_and_defects(workspace, retake.checks)

    def _plan_state(self) -> Any:
        flight = self.workspace.archive.selected
        return (
            flight
            and flight.plan
            and (flight.plan_folder, self.workspace.archive.is_safe(flight.plan), _state(flight))
        )

    def _show_plan(self) -> None:
        """Show the selected flight's plan, folded away once it has a result."""
        workspace, flight = self.workspace, self.workspace.archive.selected
        if not flight or not flight.plan or not flight.plan_folder:
            return
        fold = ui.expansion("Its plan", value=not flight.results).classes("w-full")
        with (
            fold.props("dense dense-toggle header-class='px-0 font-bold'"),
            ui.column().classes("w-full gap-2"),
        ):
            widgets.verdict(workspace, flight.plan.checks, "plan")
            widgets.figures(flight.plan.headlines)
            missions.sortie_list(workspace, flight.plan)
            ui.link(
                "Read its briefing",
                workspace.archive.address(flight.plan_folder / "report.html"),
                new_tab=True,
            )
            missions.downloads(
                workspace, flight.plan, flight.plan_folder, "Download its missions again"
            )


def _state(flight: Flight) -> str:
    """Return the verdict of a flight's latest result, or "planned" if it has none."""
    return verdict_of(flight.results[0].checks) if flight.results else "planned"


def _title(workspace: Workspace, flight: Flight) -> str:
    """Return the text of a flight's row in the list."""
    if flight.name == REHEARSAL:
        return "Rehearsal"
    if not flight.plan:
        return flight.name
    take_off = flight.plan.take_off.astimezone(site_zone(workspace.campaign))
    if flight.folder:
        return f"{flight.name} at {take_off:%H:%M}"
    return f"{take_off:%Y-%m-%d at %H:%M}, in {flight.name}"
