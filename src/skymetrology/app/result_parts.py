"""The selected flight's result: its verdict, figures and tables, and what can be made of it."""

from functools import partial
from pathlib import Path
from typing import Any

from nicegui import ui

from skymetrology.app import widgets
from skymetrology.app.desk import Desk
from skymetrology.app.fields import file_choice
from skymetrology.app.layers import field_map
from skymetrology.app.shelf import COMPARISON, ENERGY, REHEARSAL, tables_in
from skymetrology.app.widgets import Part, button, heading, remark
from skymetrology.errors import InputError
from skymetrology.files.flights.logbook import Flight
from skymetrology.reports.page import Report

WEATHER_SUFFIXES = (".csv", ".epw", ".tm3")
EARLIER_PAGES = {
    f"{COMPARISON}/comparison.html": "Open this flight's last comparison",
    f"{ENERGY}/report.html": "Open this flight's last energy report",
}


class ResultParts:
    def __init__(self, desk: Desk) -> None:
        self.desk, self.shelf = desk, desk.shelf

    def parts(self) -> list[Part]:
        return [
            Part(self._verdict, self._result_state),
            Part(self._figures, lambda: (self._result_state(), self._is_read())),
            Part(self._tables, self._result_state),
            Part(
                self._comparison,
                lambda: (self._result_state(), [one.name for one in self._others()]),
            ),
            Part(self._energy, self._result_state),
            Part(
                self._derived,
                lambda: (self._result_state(), [id(one) for one in self.desk.derived]),
            ),
            Part(self._notes, self._result_state),
        ]

    def _result_state(self) -> Any:
        result = self.shelf.result
        return result and (result.folder, result.written)

    def _is_read(self) -> bool:
        report = self.shelf.report()
        return report is not None and report.done()

    def _verdict(self) -> None:
        flight, result = self.shelf.selected, self.shelf.result
        if not flight or not result:
            return
        if flight.name == REHEARSAL:
            heading("Result of the rehearsal, from rendered photos")
        else:
            heading("Result, from rendered photos" if result.is_rendered else "Result")
        widgets.verdict(self.desk, result.checks, "measurement")
        if len(flight.results) > 1:
            runs = {
                number: f"{one.written:%Y-%m-%d %H:%M:%S}"
                for number, one in enumerate(flight.results)
            }
            run = ui.select(runs, label="Processed on", value=flight.results.index(result))
            run.props("dense options-dense").classes("w-full")
            run.on_value_change(lambda event: self._select_run(flight.results[event.value].folder))

    def _select_run(self, folder: Path) -> None:
        self.shelf.select_result(folder)
        self.desk.version += 1

    def _figures(self) -> None:
        if not self.shelf.result:
            return
        report = self.shelf.finished_report()
        if not report:
            remark(
                "Its figures cannot be read here. Open the report."
                if self._is_read()
                else "Reading its figures…"
            )
            return
        widgets.figures(report.headlines)
        _actions(report)
        if field := field_map(report):
            widgets.picture(field.legend)
            remark("Grey is not measured. Click a mirror for its maps.")

    def _tables(self) -> None:
        if self.shelf.result:
            self._page_and_tables(self.shelf.result.folder / "report.html", "Open the report")

    def _page_and_tables(self, page: Path, link: str) -> None:
        ui.link(link, self.shelf.address(page), new_tab=True)
        with ui.row().classes("gap-1 empty:hidden"):
            for table in tables_in(page.parent):
                button(
                    self.desk,
                    table.name,
                    partial(_download, table),
                    "outline dense size=sm icon=download",
                )

    def _others(self) -> list[Flight]:
        """Return the flights that the shown result can be compared with.

        A rehearsal is of no real plant.
        """
        flights = [one for one in self.shelf.flights if one.results and one.name != REHEARSAL]
        if not any(one is self.shelf.selected for one in flights):
            return []
        return [one for one in flights if one is not self.shelf.selected]

    def _comparison(self) -> None:
        names = [flight.name for flight in self._others()]
        if not names:
            return

        def compare() -> None:
            other = next((one for one in self._others() if one.name == choice.value), None)
            if not other:
                raise InputError("That flight has no result any more. Press Reload.")
            self.desk.compare(other)

        with ui.row().classes("w-full no-wrap items-end gap-2"):
            choice = (
                ui.select(names, label="Compare with", value=names[-1])
                .props("dense")
                .classes("grow min-w-0")
            )
            button(self.desk, "Compare", compare, "outline dense")

    def _energy(self) -> None:
        if not self.shelf.result:
            return
        folder = self.desk.draft.path.parent
        choices = []
        if self.desk.campaign.trough:
            with ui.grid(columns=2).classes("w-full gap-x-3"):
                choices.append(file_choice("Typical year", folder, WEATHER_SUFFIXES))
                choices.append(file_choice("SAM case, if any", folder, (".json",)))

        def work_out() -> None:
            weather, sam_case = [folder / one.value if one.value else None for one in choices] or [
                None,
                None,
            ]
            self.desk.energy(weather, sam_case)

        button(self.desk, "What is it worth?", work_out, "outline dense").classes("w-full")

    def _derived(self) -> None:
        """Show what was just made of the result, and link what earlier sittings made of the flight."""
        flight, result = self.shelf.selected, self.shelf.result
        if not flight or not result:
            return
        fresh = [derived for derived in self.desk.derived if derived.source == result.folder]
        for derived in fresh:
            heading(derived.title)
            if derived.report.reasons:
                widgets.verdict(self.desk, derived.report.checks or (), "measurement")
            widgets.figures(derived.report.headlines)
            _actions(derived.report)
            self._page_and_tables(derived.page, "Open its report")
            widgets.check_list(self.desk, derived.report.notes, widgets.PLAIN)
        if flight.folder:
            for name, link in EARLIER_PAGES.items():
                page = flight.folder / name
                if page.is_file() and page not in [derived.page for derived in fresh]:
                    self._page_and_tables(page, link)

    def _notes(self) -> None:
        if self.shelf.result:
            widgets.notes_and_defects(self.desk, self.shelf.result.checks)


def _actions(report: Report) -> None:
    for action in report.best_actions:
        with ui.column().classes("w-full gap-0 border-l-4 p-2 border-blue-700 bg-blue-50"):
            ui.label(action.what).classes("font-bold")
            remark(f"{action.worth}, for {action.who}. {action.detail}")


def _download(table: Path) -> None:
    ui.download.content(table.read_bytes(), table.name)
