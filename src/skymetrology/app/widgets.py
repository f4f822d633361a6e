"""The pieces that the panels are made of."""

import os
from collections.abc import Callable, Sequence
from typing import Any, Literal

from nicegui import ui

from skymetrology.app.controls import in_page_words, remedies
from skymetrology.app.desk import Desk
from skymetrology.checks import Check, verdict_of, with_outcome
from skymetrology.errors import InputError, JobError
from skymetrology.reports.page import VERDICT_TEXTS, Picture

MOST_NOTES = 30
GRAVE = "border-red-700 bg-red-50"
CAUTION = "border-amber-500 bg-amber-50"
PLAIN = "border-slate-400 bg-slate-50"
VERDICT_LOOKS = {"good": "border-green-700 bg-green-50", "doubtful": CAUTION, "failed": GRAVE}
REFUSED = (InputError, JobError, OSError)
FIRST_CLICK = "(event) => event.detail < 2 && emit()"  # the second of a double click does nothing


class Part:
    """A piece of a panel that is built again only when what it shows has changed."""

    def __init__(self, build: Callable[[], None], state: Callable[[], Any]) -> None:
        self._build, self._state = build, state
        self._shown: Any = self  # equal to no state
        self._column = ui.column().classes("w-full gap-2 no-wrap empty:hidden")

    def follow(self) -> None:
        state = self._state()
        if state != self._shown:
            self._shown = state
            with self._column.clear():
                self._build()


def attempt(desk: Desk, action: Callable[[], Any]) -> bool:
    """Return whether an action was carried out.

    If not, say why, and let the page go back to what holds.
    """
    try:
        action()
    except REFUSED as error:
        ui.notify(
            worded(desk, str(error)),
            type="negative",
            multi_line=True,
            timeout=10_000,
            close_button="OK",
        )
        desk.version += 1
        return False
    return True


def worded(desk: Desk, message: str) -> str:
    """Return a message in the page's words, with paths as they are within the campaign's folder."""
    path = desk.draft.path
    message = message.replace(f"{path}: [flight]: ", "").replace(f"{path}: ", "")
    if path.parent.name:
        message = message.replace(f"{path.parent}{os.sep}", "")
    message = in_page_words(message, desk.campaign.method)
    starts_with_file = "." in message.partition(" ")[0] or "/" in message.partition(" ")[0]
    return message if starts_with_file else message[:1].upper() + message[1:]


def plain_button(text: str, action: Callable[[], Any], look: str = "outline") -> ui.button:
    return (
        ui.button(text)
        .props(f"no-caps unelevated {look}")
        .on("click", action, js_handler=FIRST_CLICK)
    )


def button(desk: Desk, text: str, action: Callable[[], Any], look: str = "outline") -> ui.button:
    return plain_button(text, lambda: attempt(desk, action), look)


def heading(text: str) -> None:
    ui.label(text).classes("font-bold pt-2")


def remark(text: str = "") -> ui.label:
    return ui.label(text).classes("text-gray-600 text-xs max-w-full")


def alert(text: str, look: str) -> None:
    ui.label(text).props("role=alert").classes(f"w-full border-l-4 p-2 whitespace-pre-line {look}")


def picture(shown: Picture) -> ui.element:
    element = ui.element("img").classes("w-full")
    element.props.update(src=f"data:image/{shown.format};base64,{shown.png}", alt=shown.caption)
    return element


def figures(headlines: Sequence[tuple[str, str]]) -> None:
    with ui.grid(columns=2).classes("w-full gap-2"):
        for figure, meaning in headlines:
            with ui.column().classes("gap-0 px-2 py-1 rounded bg-slate-100"):
                ui.label(figure).classes("text-base font-bold")
                remark(meaning)


def verdict(desk: Desk, checks: Sequence[Check], judges: Literal["measurement", "plan"]) -> None:
    """Show the verdict, and then its reasons."""
    found = verdict_of(checks)
    look = VERDICT_LOOKS[found]
    ui.label(VERDICT_TEXTS[judges, found]).props("role=status").classes(
        f"w-full border-l-4 p-2 font-bold {look}"
    )
    check_list(desk, with_outcome(checks, "failure", "doubt"), look)


def notes_and_defects(desk: Desk, checks: Sequence[Check]) -> None:
    """Show what has no bearing on the verdict."""
    for title, own in (
        ("Notes", with_outcome(checks, "note")),
        ("What is wrong with the plant", with_outcome(checks, "defect")),
    ):
        if own:
            heading(title)
            check_list(desk, own, PLAIN)


def check_list(desk: Desk, checks: Sequence[Check], look: str) -> None:
    for check in checks[:MOST_NOTES]:
        ui.label(worded(desk, check.message)).classes(f"w-full border-l-4 p-2 text-xs {look}")
    if len(checks) > MOST_NOTES:
        remark(f"The report has {len(checks) - MOST_NOTES} more.")


def refusal_part(desk: Desk) -> Part:
    """Return the part that says why the last job was not done, and what it warned of."""

    def build() -> None:
        if desk.refusal:
            text = worded(desk, desk.refusal.message)
            if ways := remedies(desk.refusal.places.keys):
                text += f"\nOn this page: {', or '.join(ways)}."
            alert(text, GRAVE)
        for warning in desk.warnings[:MOST_NOTES]:
            ui.label(worded(desk, warning)).classes(f"w-full border-l-4 p-2 text-xs {CAUTION}")

    return Part(build, lambda: (desk.refusal, tuple(desk.warnings)))
