"""A plan's or a retake's times and downloads, as both panels show them.

A sortie is one battery's flight from its take-off point, home. Its mission is the file that a
ground station loads. A retake is a further flight for the photos that were poor or missing.
"""

from functools import partial
from pathlib import Path

from nicegui import ui

from skymetrology.app.archive import matching
from skymetrology.app.widgets import CAUTION, alert, button, heading, remark
from skymetrology.app.workspace import Workspace
from skymetrology.files.flights.flown import site_zone
from skymetrology.files.flights.records import PlanRecord

# The suffix of the mission files for each ground station.
FORMATS = {
    "QGroundControl": ".plan",
    "Mission Planner": ".waypoints",
    "DJI Pilot": ".kmz",
    "Litchi": ".litchi.csv",
}
BRIEFINGS = ("report.html", "retake-*.txt")
# The side bar describes this many sorties. The briefing has them all.
MOST_LISTED = 6


def sortie_list(workspace: Workspace, plan: PlanRecord) -> None:
    """Show when each sortie takes off by the site's clocks, and how high it flies and returns."""
    zone = site_zone(workspace.campaign)
    for sortie in plan.sorties[:MOST_LISTED]:
        take_off = sortie.take_off.astimezone(zone)
        heights = [corner[2] for corner in sortie.route]
        ui.label(
            f"{sortie.name} takes off on {take_off.day} {take_off:%B %Y at %H:%M %Z}. It lasts "
            f"{sortie.seconds[-1] / 60:.1f} min, and flies up to {max(heights) - heights[0]:.0f} m "
            f"above home. Set the return height to {sortie.return_height_m:g} m."
        )
    if len(plan.sorties) > MOST_LISTED:
        remark(
            f"{len(plan.sorties) - MOST_LISTED} more sorties follow. The list under the map shows"
            " each."
        )


def downloads(workspace: Workspace, plan: PlanRecord, folder: Path, title: str) -> None:
    """Offer the missions in each format, if all that they were checked against still holds."""
    if plan.surroundings is None:
        alert(
            "An earlier release made this plan, and kept no record of its limits. Plan again to"
            " fly.",
            CAUTION,
        )
        return
    if not workspace.archive.is_safe(plan):
        alert(
            "The site or its limits have changed since these missions were checked. Plan again to"
            " fly.",
            CAUTION,
        )
        return

    def download(suffix: str) -> None:
        """Send a ZIP file with the missions of this format, the briefings and the plan's tables."""
        tables = [
            name
            for name in plan.files
            if name.endswith(".csv") and not name.endswith(FORMATS["Litchi"])
        ]
        content = workspace.missions(plan, folder, [f"*-[0-9]*{suffix}", *BRIEFINGS, *tables])
        name = f"{folder.name}-{plan.take_off:%Y-%m-%d}{suffix.replace('.', '-')}.zip"
        ui.download.content(content, name)

    heading(title)
    # A mission's name has the sortie's number after a hyphen, as in sortie-01.plan.
    with ui.grid(columns=2).classes("w-full gap-2"):
        for program, suffix in FORMATS.items():
            format_button = button(workspace, program, partial(download, suffix), "outline dense")
            if not matching(plan.files, [f"*-[0-9]*{suffix}"]):
                format_button.disable().props("color=grey")
                format_button.tooltip(
                    "This format cannot express the flight; the briefing says why."
                )
