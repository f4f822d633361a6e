"""Fields that are typed into.

They are built once, so that no click or keystroke is lost to a redraw.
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

MINUTES = "%Y-%m-%dT%H:%M"
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def parse_number(text: str, label: str) -> float | None:
    """Read a number with a decimal point or comma. An empty text gives None."""
    text = text.strip().replace("−", "-")
    if not text:
        return None
    if _THOUSANDS.fullmatch(text):
        whole, decimal = text.replace(",", ""), text.replace(",", ".")
        raise InputError(f"{label}: is {text} meant as {whole} or as {decimal}? Type one of those.")
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(number):
        raise InputError(
            f"{label}: “{text}” is not a number. Type one such as 0.4, without its unit."
        )
    return number


def parse_whole(text: str, label: str) -> int | None:
    number = parse_number(text, label)
    if number is not None and not number.is_integer():
        raise InputError(f"{label}: it must be a whole number.")
    return None if number is None else int(number)


def parse_time(text: str, label: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{label}: it needs both a date and a time.") from None


def number_text(value: float | None) -> str:
    return "" if value is None else f"{value:.10g}"


def number_input(
    label: str, value: float | None = None, placeholder: str | None = None
) -> ui.input:
    """Return a field of text, since a browser's field for numbers drops a comma and reads 0,4 as 4."""
    return ui.input(label, value=number_text(value), placeholder=placeholder).props(
        "dense stack-label"
    )


def time_input(label: str) -> ui.input:
    return ui.input(label).props("dense stack-label type=datetime-local")


def file_choice(
    label: str, folder: Path, suffixes: Collection[str], name: str | None = None
) -> ui.select:
    """Return a list of the folder's files of these kinds, which is read again whenever it is
    opened.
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
    number = number_in(field)
    if number <= 0:
        raise InputError(f"{field.label}: it must be more than 0.")
    return number


def count_in(field: ui.input) -> int:
    positive_in(field)
    return parse_whole(field.value or "", field.label or "") or 0


def mark(field: ui.element, is_at_fault: bool) -> None:
    """Colour a field red, or not, without changing its height."""
    if bool(field.props.get("error")) != is_at_fault:
        field.props.update({"error": is_at_fault, "hide-bottom-space": True, "no-error-icon": True})
        field.update()


class Entry:
    """A field whose text goes into the campaign when the user leaves it or presses Enter."""

    def __init__(
        self, field: ui.input, read: Callable[[], str], write: Callable[[str], Any]
    ) -> None:
        """``read`` gives the campaign's value as text, and ``write`` raises `InputError` at a bad
        one.
        """
        self.field, self._read, self._write = field, read, write
        self.error: str | None = None  # why its present text was not taken
        self._shown = field.value = read()
        field.on("blur", self.commit, [])
        field.on("keydown.enter", self.commit, [])

    def commit(self) -> None:
        self.error = None
        if (self.field.value or "") == self._shown:
            return
        try:
            self._write(self.field.value or "")
        except InputError as error:
            self.error = str(error)
        else:
            self._shown = self.field.value = self._read()

    def follow(self) -> None:
        """Show the campaign's value if something else has changed it.

        Otherwise leave the typing alone.
        """
        if (text := self._read()) != self._shown:
            self._shown = self.field.value = text
            self.error = None
