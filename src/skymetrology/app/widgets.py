"""The pieces that the panels are made of. Each adds itself to NiceGUI's current container."""

import os
from collections.abc import Callable, Sequence
from typing import Any, Literal

from nicegui import ui

from skymetrology.app.controls import in_page_words, remedies
from skymetrology.app.workspace import Workspace
from skymetrology.checks import Check, verdict_of, with_outcome
from skymetrology.errors import InputError, JobError
from skymetrology.reports.page import VERDICT_TEXTS, Picture

# A list of messages in the side bar ends after this many. The report has them all.
MOST_NOTES = 30
# The CSS classes of a box for an error, a warning and a note.
GRAVE = "border-red-700 bg-red-50"
CAUTION = "border-amber-500 bg-amber-50"
PLAIN = "border-slate-400 bg-slate-50"
VERDICT_LOOKS = {"good": "border-green-700 bg-green-50", "doubtful": CAUTION, "failed": GRAVE}
# The errors that are shown to the user. Any other is a fault of the program.
REFUSED = (InputError, JobError, OSError)
FIRST_CLICK = "(event) => event.detail < 2 && emit()"  # the second of a double click does nothing


class Part:
    """A piece of a panel that is built again only when what it shows has changed.

    ``build`` adds its elements, and ``state`` returns a value that differs whenever they would.
    """

    def __init__(self, build: Callable[[], None], state: Callable[[], Any]) -> None:
        self._build, self._state = build, state
        self._shown: Any = self  # equal to no state
        self._column = ui.column().classes("w-full gap-2 no-wrap empty:hidden")

    def refresh(self) -> None:
        """Build the part again if its state has changed."""
        state = self._state()
        if state != self._shown:
            self._shown = state
            with self._column.clear():
                self._build()


def attempt(workspace: Workspace, action: Callable[[], Any]) -> bool:
    """Carry out an action, and return whether it succeeded.

    If it is refused, the user is told why, and the page is redrawn to undo what it showed of it.
    """
    try:
        action()
    except REFUSED as error:
        ui.notify(
            worded(workspace, str(error)),
            type="negative",
            multi_line=True,
            timeout=10_000,
            close_button="OK",
        )
        workspace.version += 1
        return False
    return True


def worded(workspace: Workspace, message: str) -> str:
    """Return a message with keys named as the page's controls, and with short paths."""
    path = workspace.draft.path
    message = message.replace(f"{path}: [flight]: ", "").replace(f"{path}: ", "")
    if path.parent.name:
        message = message.replace(f"{path.parent}{os.sep}", "")
    message = in_page_words(message, workspace.campaign.method)
    starts_with_file = "." in message.partition(" ")[0] or "/" in message.partition(" ")[0]
    return message if starts_with_file else message[:1].upper() + message[1:]


def plain_button(text: str, action: Callable[[], Any], look: str = "outline") -> ui.button:
    """Add a button that ignores the second click of a double one. ``look`` holds Quasar props."""
    return (
        ui.button(text)
        .props(f"no-caps unelevated {look}")
        .on("click", action, js_handler=FIRST_CLICK)
    )


def button(
    workspace: Workspace, text: str, action: Callable[[], Any], look: str = "outline"
) -> ui.button:
    """Add a button whose action's refusal is shown to the user."""
    return plain_button(text, lambda: attempt(workspace, action), look)


def heading(text: str) -> None:
    """Add a bold heading."""
    ui.label(text).classes("font-bold pt-2")


def remark(text: str = "") -> ui.label:
    """Add a line of small grey text, and return it."""
    return ui.label(text).classes("text-gray-600 text-xs max-w-full")


def alert(text: str, look: str) -> None:
    """Add a message in a box with these CSS classes, which screen readers announce."""
    ui.label(text).props("role=alert").classes(f"w-full border-l-4 p-2 whitespace-pre-line {look}")


def picture(shown: Picture) -> ui.element:
    """Add one of a report's pictures, and return its element."""
    element = ui.element("img").classes("w-full")
    element.props.update(src=f"data:image/{shown.format};base64,{shown.png}", alt=shown.caption)
    return element


def figures(headlines: Sequence[tuple[str, str]]) -> None:
    """Add a grid of key figures, each with its meaning."""
    with ui.grid(columns=2).classes("w-full gap-2"):
        for figure, meaning in headlines:
            with ui.column().classes("gap-0 px-2 py-1 rounded bg-slate-100"):
                ui.label(figure).classes("text-base font-bold")
                remark(meaning)


def verdict(
    workspace: Workspace, checks: Sequence[Check], judges: Literal["measurement", "plan"]
) -> None:
    """Show the verdict, and then its reasons."""
    found = verdict_of(checks)
    look = VERDICT_LOOKS[found]
    ui.label(VERDICT_TEXTS[judges, found]).props("role=status").classes(
        f"w-full border-l-4 p-2 font-bold {look}"
    )
    check_list(workspace, with_outcome(checks, "failure", "doubt"), look)


def notes_and_defects(workspace: Workspace, checks: Sequence[Check]) -> None:
    """Show the checks that have no bearing on the verdict: notes, and the plant's defects."""
    for title, listed in (
        ("Notes", with_outcome(checks, "note")),
        ("What is wrong with the plant", with_outcome(checks, "defect")),
    ):
        if listed:
            heading(title)
            check_list(workspace, listed, PLAIN)


def check_list(workspace: Workspace, checks: Sequence[Check], look: str) -> None:
    """Show the checks' messages, each in a box with these CSS classes."""
    for check in checks[:MOST_NOTES]:
        ui.label(worded(workspace, check.message)).classes(f"w-full border-l-4 p-2 text-xs {look}")
    if len(checks) > MOST_NOTES:
        remark(f"The report has {len(checks) - MOST_NOTES} more.")


def refusal_part(workspace: Workspace) -> Part:
    """Return the part that says why the last job was not done, and what it warned of."""

    def build() -> None:
        if workspace.refusal:
            text = worded(workspace, workspace.refusal.message)
            ways = remedies(workspace.refusal.places.keys)
            if ways:
                text += f"\nOn this page: {', or '.join(ways)}."
            alert(text, GRAVE)
        for warning in workspace.warnings[:MOST_NOTES]:
            ui.label(worded(workspace, warning)).classes(f"w-full border-l-4 p-2 text-xs {CAUTION}")

    return Part(build, lambda: (workspace.refusal, tuple(workspace.warnings)))
