"""Fields that are typed into, and reading numbers and times from them.

They are built once, so that no click or keystroke is lost to a redraw. A text that cannot be read
raises `InputError`, with the field's label in the message.
"""

import math
import re
from collections.abc import Callable, Collection
from datetime import datetime
from pathlib import Path
from typing import Any

from nicegui import ui

from skymetrology.errors import InputError
from skymetrology.files.new_campaign import files_in

# The format of a browser's field for a date and time.
MINUTES = "%Y-%m-%dT%H:%M"
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
# In a number such as 1,500, the comma may stand for thousands or for decimals.
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def parse_number(text: str, label: str) -> float | None:
    """Read a number with a decimal point or comma. An empty text gives None."""
    text = text.strip().replace("−", "-")
    if not text:
        return None
    if _THOUSANDS.fullmatch(text):
        whole = text.replace(",", "")
        decimal = text.replace(",", ".")
        raise InputError(f"{label}: is {text} meant as {whole} or as {decimal}? Type one of those.")
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(number):
        raise InputError(
            f"{label}: “{text}” is not a number. Type one such as 0.4, without its unit."
        )
    return number


def parse_whole(text: str, label: str) -> int | None:
    """Read a whole number. An empty text gives None."""
    number = parse_number(text, label)
    if number is not None and not number.is_integer():
        raise InputError(f"{label}: it must be a whole number.")
    return None if number is None else int(number)


def parse_time(text: str, label: str) -> datetime:
    """Read the date and time that a `time_input` holds."""
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{label}: it needs both a date and a time.") from None


def number_text(value: float | None) -> str:
    """Return a number as a field shows it, or "" for None."""
    return "" if value is None else f"{value:.10g}"


def number_input(
    label: str, value: float | None = None, placeholder: str | None = None
) -> ui.input:
    """Add a field for a number, and return it.

    It is a field of text, since a browser's field for numbers drops a comma and reads 0,4 as 4.
    """
    return ui.input(label, value=number_text(value), placeholder=placeholder).props(
        "dense stack-label"
    )


def time_input(label: str) -> ui.input:
    """Add a field for a date and a time, and return it."""
    return ui.input(label).props("dense stack-label type=datetime-local")


def file_choice(
    label: str, folder: Path, suffixes: Collection[str], name: str | None = None
) -> ui.select:
    """Add a list of a folder's files with these suffixes, with ``name`` chosen, and return it.

    The folder is read again whenever the list is opened.
    """

    def names() -> list[str]:
        chosen = [name] if name else []
        return sorted({*files_in(folder, suffixes), *chosen})

    field = ui.select(names(), label=label, value=name, clearable=True)
    field.on("focus", lambda: field.set_options(names()), [])
    return field.props("dense options-dense stack-label").classes("w-full min-w-0")


def number_in(field: ui.input) -> float:
    """Return the number in a field that must have one."""
    number = parse_number(field.value or "", field.label or "")
    if number is None:
        raise InputError(f"{field.label}: it is needed. Type a number.")
    return number


def positive_in(field: ui.input) -> float:
    """Return the number in a field that must have one above 0."""
    number = number_in(field)
    if number <= 0:
        raise InputError(f"{field.label}: it must be more than 0.")
    return number


def count_in(field: ui.input) -> int:
    """Return the number in a field that must have a whole one above 0."""
    positive_in(field)
    return parse_whole(field.value or "", field.label or "") or 0


def mark(field: ui.element, is_at_fault: bool) -> None:
    """Colour a field red, or not, without changing its height."""
    if bool(field.props.get("error")) != is_at_fault:
        field.props.update({"error": is_at_fault, "hide-bottom-space": True, "no-error-icon": True})
        field.update()


class Entry:
    """A field whose text goes into the campaign when the user leaves it or presses Enter.

    ``read`` gives the campaign's value as text. ``write`` sets it, and raises `InputError` if the
    text is wrong.
    """

    def __init__(
        self, field: ui.input, read: Callable[[], str], write: Callable[[str], Any]
    ) -> None:
        self.field = field
        self._read = read
        self._write = write
        self.error: str | None = None  # why its present text was not taken
        self._show(read())
        field.on("blur", self.commit, [])
        field.on("keydown.enter", self.commit, [])

    def _show(self, text: str) -> None:
        """Put the campaign's value into the field, and remember it to tell typing from it later."""
        self._shown = text
        self.field.value = text

    def commit(self) -> None:
        """Put the typed text into the campaign, or keep the reason why not in `error`."""
        self.error = None
        if (self.field.value or "") == self._shown:
            return
        try:
            self._write(self.field.value or "")
        except InputError as error:
            self.error = str(error)
        else:
            self._show(self._read())

    def refresh(self) -> None:
        """Show the campaign's value if something else has changed it, or else leave the text."""
        text = self._read()
        if text != self._shown:
            self._show(text)
            self.error = None
