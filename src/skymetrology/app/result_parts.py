"""The selected flight's result: its verdict, figures and tables, and what can be made of it."""

from functools import partial
from pathlib import Path
from typing import Any

from nicegui import ui

from skymetrology.app import widgets
from skymetrology.app.archive import COMPARISON, ENERGY, REHEARSAL, tables_in
from skymetrology.app.fields import file_choice
from skymetrology.app.layers import field_map
from skymetrology.app.widgets import Part, button, heading, remark
from skymetrology.app.workspace import Workspace
from skymetrology.errors import InputError
from skymetrology.files.flights.logbook import Flight
from skymetrology.reports.page import Report

WEATHER_SUFFIXES = (".csv", ".epw", ".tm3")
EARLIER_PAGES = {
    f"{COMPARISON}/comparison.html": "Open this flight's last comparison",
    f"{ENERGY}/report.html": "Open this flight's last energy report",
}


class ResultParts:
    """The parts of the flight panel that show the selected result."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.archive = workspace, workspace.archive

    def parts(self) -> list[Part]:
        """Add the parts to the panel, from top to bottom, and return them."""

        def comparison_state() -> Any:
            return self._result_state(), [flight.name for flight in self._others()]

        def derived_state() -> Any:
            return self._result_state(), [id(derived) for derived in self.workspace.derived]

        return [
            Part(self._verdict, self._result_state),
            Part(self._figures, lambda: (self._result_state(), self._is_read())),
            Part(self._tables, self._result_state),
            Part(self._comparison, comparison_state),
            Part(self._energy, self._result_state),
            Part(self._derived, derived_state),
            Part(self._notes, self._result_state),
        ]

    def _result_state(self) -> Any:
        result = self.archive.result
        return result and (result.folder, result.written)

    def _is_read(self) -> bool:
        """Return whether the thread that makes the result's report has ended, well or not."""
        report = self.archive.report()
        return report is not None and report.done()

    def _verdict(self) -> None:
        """Show the verdict, and a choice among the results if the flight has several."""
        flight, result = self.archive.selected, self.archive.result
        if not flight or not result:
            return
        if flight.name == REHEARSAL:
            heading("Result of the rehearsal, from rendered photos")
        else:
            heading("Result, from rendered photos" if result.is_rendered else "Result")
        widgets.verdict(self.workspace, result.checks, "measurement")
        if len(flight.results) > 1:
            runs = {
                number: f"{stored.written:%Y-%m-%d %H:%M:%S}"
                for number, stored in enumerate(flight.results)
            }
            run = ui.select(runs, label="Processed on", value=flight.results.index(result))
            run.props("dense options-dense").classes("w-full")
            run.on_value_change(lambda event: self._select_run(flight.results[event.value].folder))

    def _select_run(self, folder: Path) -> None:
        self.archive.select_result(folder)
        self.workspace.version += 1

    def _figures(self) -> None:
        """Show the key figures, the actions and the map's legend, once the report is ready."""
        if not self.archive.result:
            return
        report = self.archive.finished_report()
        if not report:
            remark(
                "Its figures cannot be read here. Open the report."
                if self._is_read()
                else "Reading its figures…"
            )
            return
        widgets.figures(report.headlines)
        _actions(report)
        field = field_map(report)
        if field:
            widgets.picture(field.legend)
            remark("Grey is not measured. Click a mirror for its maps.")

    def _tables(self) -> None:
        if self.archive.result:
            self._page_and_tables(self.archive.result.folder / "report.html", "Open the report")

    def _page_and_tables(self, page: Path, link: str) -> None:
        """Add a link to a report, and a button to download each table beside it."""
        ui.link(link, self.archive.address(page), new_tab=True)
        with ui.row().classes("gap-1 empty:hidden"):
            for table in tables_in(page.parent):
                button(
                    self.workspace,
                    table.name,
                    partial(_download, table),
                    "outline dense size=sm icon=download",
                )

    def _others(self) -> list[Flight]:
        """Return the flights that the shown result can be compared with.

        A rehearsal's result is simulated, so it is never compared with a real flight's.
        """
        flights = [
            flight for flight in self.archive.flights if flight.results and flight.name != REHEARSAL
        ]
        if not any(flight is self.archive.selected for flight in flights):
            return []
        return [flight for flight in flights if flight is not self.archive.selected]

    def _comparison(self) -> None:
        """Offer to compare the result with another flight's."""
        names = [flight.name for flight in self._others()]
        if not names:
            return

        def compare() -> None:
            other = next((flight for flight in self._others() if flight.name == choice.value), None)
            if not other:
                raise InputError("That flight has no result any more. Press Reload.")
            self.workspace.compare(other)

        with ui.row().classes("w-full no-wrap items-end gap-2"):
            choice = (
                ui.select(names, label="Compare with", value=names[-1])
                .props("dense")
                .classes("grow min-w-0")
            )
            button(self.workspace, "Compare", compare, "outline dense")

    def _energy(self) -> None:
        """Offer to work out what the faults cost. Troughs need a weather file for that."""
        if not self.archive.result:
            return
        folder = self.workspace.draft.path.parent
        choices = []
        if self.workspace.campaign.trough:
            with ui.grid(columns=2).classes("w-full gap-x-3"):
                choices.append(file_choice("Typical year", folder, WEATHER_SUFFIXES))
                choices.append(file_choice("SAM case, if any", folder, (".json",)))

        def work_out() -> None:
            paths = [folder / choice.value if choice.value else None for choice in choices]
            weather, sam_case = paths or (None, None)
            self.workspace.energy(weather, sam_case)

        button(self.workspace, "What is it worth?", work_out, "outline dense").classes("w-full")

    def _derived(self) -> None:
        """Show the comparisons and energy reports just made, and link to earlier ones."""
        flight, result = self.archive.selected, self.archive.result
        if not flight or not result:
            return
        fresh = [derived for derived in self.workspace.derived if derived.source == result.folder]
        for derived in fresh:
            heading(derived.title)
            if derived.report.reasons:
                widgets.verdict(self.workspace, derived.report.checks or (), "measurement")
            widgets.figures(derived.report.headlines)
            _actions(derived.report)
            self._page_and_tables(derived.page, "Open its report")
            widgets.check_list(self.workspace, derived.report.notes, widgets.PLAIN)
        if flight.folder:
            for name, link in EARLIER_PAGES.items():
                page = flight.folder / name
                if page.is_file() and page not in [derived.page for derived in fresh]:
                    self._page_and_tables(page, link)

    def _notes(self) -> None:
        if self.archive.result:
            widgets.notes_and_defects(self.workspace, self.archive.result.checks)


def _actions(report: Report) -> None:
    """Show what a report finds most worth doing."""
    for action in report.best_actions:
        with ui.column().classes("w-full gap-0 border-l-4 p-2 border-blue-700 bg-blue-50"):
            ui.label(action.what).classes("font-bold")
            remark(f"{action.worth}, for {action.who}. {action.detail}")


def _download(table: Path) -> None:
    ui.download.content(table.read_bytes(), table.name)
