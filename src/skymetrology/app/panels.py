"""The side bar: the campaign's settings, the plan, and what follows a flight."""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from typing import Any, get_args

from nicegui import ui

from skymetrology.app.desk import Desk
from skymetrology.checks import Check
from skymetrology.errors import InputError, JobError, counted, listing
from skymetrology.files.sections.aircraft import Aircraft
from skymetrology.findings.flight import needs_retake
from skymetrology.reports.page import Picture, Report

FORMATS = {"QGroundControl": ".plan", "Mission Planner": ".waypoints", "DJI Pilot": ".kmz", "Litchi": ".litchi.csv"}
CAPTURES = {"stops": "Stop for each photo", "moving": "Photos on the move", "video": "Video"}
PASSES = {"detail": "Detail, slow", "survey": "Survey, quick"}
MINUTES = "%Y-%m-%dT%H:%M"
MOST_NOTES = 30
GRAVE = "border-red-700 bg-red-50"
CAUTION = "border-amber-500 bg-amber-50"
PLAIN = "border-slate-400 bg-slate-50"
VERDICT_LOOKS = {"good": "border-green-700 bg-green-50", "doubtful": CAUTION, "failed": GRAVE}


def attempt(desk: Desk, action: Callable[[], Any]) -> None:
    """A refused edit is explained, and the page goes back to what holds."""
    try:
        action()
    except (InputError, JobError, OSError) as error:
        ui.notify(brief(desk, str(error)), type="negative", multi_line=True, timeout=10_000, close_button="OK")
        desk.version += 1


def brief(desk: Desk, message: str) -> str:
    return message.replace(str(desk.draft.path), desk.draft.path.name)


def button(desk: Desk, text: str, action: Callable[[], Any], look: str = "outline") -> ui.button:
    return ui.button(text, on_click=lambda: attempt(desk, action)).props(f"no-caps unelevated {look}")


def heading(text: str) -> None:
    ui.label(text).classes("font-bold pt-2")


def remark(text: str) -> None:
    ui.label(text).classes("text-gray-600 text-xs")


def alert(text: str, look: str) -> None:
    ui.label(text).props("role=alert").classes(f"w-full border-l-4 p-2 {look}")


def picture(shown: Picture) -> ui.element:
    element = ui.element("img").classes("w-full")
    element.props.update(src=f"data:image/{shown.format};base64,{shown.png}", alt=shown.caption)
    return element


def planning(desk: Desk) -> None:
    if not desk.campaign.flight:
        remark("This campaign has no [flight] table. To plan, add one with start and home_m, and press Reload.")
        return
    _settings(desk)
    with ui.row().classes("w-full no-wrap gap-2"):
        button(desk, "Plan" if desk.draft.is_saved else "Save and plan", desk.plan, "").classes("grow")
        if desk.planned and desk.planned.sorties:
            button(desk, "Rehearse", desk.rehearse).tooltip("Render this flight's photos, and process them")
    if desk.planned:
        _verdict(desk, desk.planned.report)
        _figures(desk.planned.report)
        if sorties := desk.planned.sorties:
            ui.label(f"The plan's first take-off is on {sorties[0].take_off:%d %B at %H:%M}.")
            heading("Download the missions, with their briefing")
            _downloads(desk, "plan", "report.html", "*s.csv")
        _notes_and_defects(desk, desk.planned.report, "plan", "Read the briefing before you fly")


def _settings(desk: Desk) -> None:
    campaign, flight = desk.campaign, desk.campaign.required_flight

    def choice(label: str, key: str, options: Any, value: str) -> None:
        field = ui.select(options, label=label, value=value, on_change=lambda e: change(key, e.value)).props("dense")
        mark_if_refused(field, key)

    def number(label: str, key: str, value: float | None) -> None:
        field = ui.number(label, value=value, placeholder="automatic").props("dense stack-label step=any")
        field.on("change", lambda: change(key, field.value))
        mark_if_refused(field, key)

    def mark_if_refused(field: ui.element, key: str) -> None:
        if desk.refusal and key in desk.refusal.places.keys:
            field.props("error hide-bottom-space")

    def change(key: str, value: Any) -> None:
        attempt(desk, lambda: desk.set({key: value}))

    def set_start() -> None:
        if start.value != f"{flight.start:{MINUTES}}":
            attempt(desk, lambda: desk.set({"flight.start": _time(start.value).replace(tzinfo=flight.start.tzinfo)}))

    ui.label(f"{desk.chosen.sum():,} of {len(desk.ids):,} mirrors are to be measured.")
    with ui.grid(columns=2).classes("w-full gap-x-3 gap-y-1"):
        start = _time_input(f"First take-off ({flight.start.tzname() or campaign.site.timezone})", flight.start)
        start.classes("col-span-2").on("blur", set_start).on("keydown.enter", set_start)
        mark_if_refused(start, "flight.start")
        choice("Aircraft", "flight.aircraft", list(get_args(Aircraft)), flight.aircraft)
        if not campaign.needs_stops:
            choice("Capture", "flight.capture", CAPTURES, flight.capture)
        if campaign.method == "heliostat":
            pattern = campaign.required_heliostat.pattern
            number("Accuracy wanted [mrad]", "heliostat.pattern.target_mrad", pattern.target_mrad)
            number("Photo spacing [m]", "heliostat.pattern.step_m", pattern.step_m)
        elif campaign.method == "trough-shape":
            choice("Accuracy", "trough.passes.kind", PASSES, campaign.required_trough.passes.kind)
        number("Ceiling [m]", "flight.ceiling_m", flight.ceiling_m)
        number("Drones", "flight.drones", flight.drones)
    things = [(one.name, partial(desk.remove_obstacle, n)) for n, one in enumerate(campaign.obstacles)]
    things += [(f"home {n + 1}", partial(desk.set_home, n, None)) for n in range(1, len(flight.homes))]
    with ui.row().classes("gap-0"):
        for name, remove in [*([("fence", partial(desk.set_fence, None))] if desk.fence else []), *things]:
            ui.chip(name, removable=True, color="grey-3").props("dense").on("remove", partial(attempt, desk, remove))


def _time_input(label: str, value: datetime) -> ui.input:
    return ui.input(label, value=f"{value:{MINUTES}}").props("dense type=datetime-local")


def _time(text: str | None) -> datetime:
    try:
        return datetime.fromisoformat(text or "")
    except ValueError:
        raise InputError("The take-off needs both a date and a time.") from None


def _figures(report: Report) -> None:
    with ui.grid(columns=2).classes("w-full gap-2"):
        for figure, meaning in report.headlines:
            with ui.column().classes("gap-0 px-2 py-1 rounded bg-slate-100"):
                ui.label(figure).classes("text-base font-bold")
                remark(meaning)


def _verdict(desk: Desk, report: Report) -> None:
    """Show the verdict, and then its reasons."""
    look = VERDICT_LOOKS[report.verdict]
    ui.label(report.verdict_text).props("role=status").classes(f"w-full border-l-4 p-2 font-bold {look}")
    _checks(desk, report.reasons, look)


def _notes_and_defects(desk: Desk, report: Report, step: str, link: str) -> None:
    """Show what has no bearing on the verdict, after a link to the whole report."""
    ui.link(link, f"/report/{step}", new_tab=True)
    for title, checks in (("Notes", report.notes), ("What is wrong with the plant", report.defects)):
        if checks:
            heading(title)
            _checks(desk, checks, PLAIN)


def _checks(desk: Desk, checks: Sequence[Check], look: str) -> None:
    for check in checks[:MOST_NOTES]:
        ui.label(brief(desk, check.message)).classes(f"w-full border-l-4 p-2 text-xs {look}")
    if len(checks) > MOST_NOTES:
        remark(f"The report has {len(checks) - MOST_NOTES} more.")


def _downloads(desk: Desk, step: str, *with_them: str) -> None:
    def download(suffix: str) -> None:
        content = desk.missions(step, [f"*-[0-9]*{suffix}", *with_them])
        ui.download.content(content, f"{step}{suffix.replace('.', '-')}.zip")

    with ui.grid(columns=2).classes("w-full gap-2"):
        for program, suffix in FORMATS.items():
            own = button(desk, program, partial(download, suffix), "outline dense")
            if not desk.mission_names(step, [f"*-[0-9]*{suffix}"]):
                own.disable().props("color=grey").tooltip(
                    "This format cannot express the flight; the briefing says why."
                )


def evaluation(desk: Desk) -> None:
    photos = desk.campaign.photos
    remark(f"Copy the photos to {photos.folder}." if photos else "Name the photos' folder under [photos], and reload.")
    if desk.campaign.method == "heliostat" and desk.planned and desk.planned.sorties:
        button(desk, "The heliostats stood as in this plan", desk.keep_orientations).classes("w-full")
        remark("Processing needs the angles that were commanded. This copies them from the plan into the layout.")
    with ui.grid(columns=2).classes("w-full gap-2"):
        saving = "" if desk.draft.is_saved else "Save and "
        button(desk, f"{saving}check photos".capitalize(), desk.review).set_enabled(bool(desk.campaign.flight))
        button(desk, f"{saving}process".capitalize(), desk.process, "")
    if desk.reviewed:
        _retakes(desk, desk.reviewed.photos, desk.reviewed.files)
    if done := desk.processed:
        heading("Result" if done.folder.name == "result" else "Result of the rehearsal, from rendered photos")
        _verdict(desk, done.report)
        _figures(done.report)
        picture(done.field.legend)
        remark("Grey is not measured. Click a mirror for its maps.")
        _notes_and_defects(desk, done.report, done.folder.name, "Open the report")


def _retakes(desk: Desk, photos: list[dict[str, Any]], files: list[str]) -> None:
    poor = [photo for photo in photos if needs_retake(photo["problem"])]
    heading(f"{counted(len(poor), 'photo')} of {len(photos)} to take again" + ", in red" * bool(poor))
    for photo in poor[:MOST_NOTES]:
        remark(f"{photo['file'] or photo['sortie'] + ' photo ' + str(photo['photo'])}: {photo['problem']}")
    if waiting := dict.fromkeys(photo["sortie"] for photo in photos if photo["problem"] == "not flown"):
        remark(f"Not flown: {listing(waiting)}.")
    if files:
        _downloads(desk, "retake", "retake-*.txt")
    elif poor:
        with ui.row().classes("w-full no-wrap items-end"):
            start = _time_input("Take-off, in the site's time", datetime.now())
            button(desk, "Plan retake", lambda: desk.review(_time(start.value)), "outline dense no-wrap")
