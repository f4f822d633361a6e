"""Reading a text file in whichever encoding it was saved."""

import codecs
import os
import re
from pathlib import Path

from skymetrology.checks import Check, record
from skymetrology.errors import InputError

MOST_TEXT_BYTES = 200_000_000
NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
# How Western text uses the upper half of Windows-1252. Other scripts read that way give long runs of accents and signs.
_ACCENT = "[À-ÖØ-öø-ÿŠšŽžŒœ]"
_WESTERN = re.compile(
    rf"(?<=[A-Za-z]){_ACCENT}{{1,2}}|{_ACCENT}{{1,2}}(?=[A-Za-z])|(?<= ){_ACCENT}(?= )"
    r"|(?<![^\0-\x7f])[\xa0°²³µ±×–—€„“”‘’«»…§·©®ºª](?![^\0-\x7f])"
)


def read_bytes(path: Path, most: int = -1) -> bytes:
    """The file, or its first ``most`` bytes."""
    try:
        with path.open("rb") as file:
            return file.read(most)
    except FileNotFoundError:
        raise InputError(
            f"{path}: no such file. Check the name; paths in a campaign are relative to it."
        ) from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Name a file that you may read."
        ) from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a possible file name. Correct it.") from None


def read_whole(path: Path, most: int = MOST_TEXT_BYTES) -> bytes:
    """The file, unless it has more than ``most`` bytes."""
    if len(data := read_bytes(path, most + 1)) > most:
        raise InputError(
            f"{path}: larger than the limit of {most / 1e6:g} MB. Check that it is the right file."
        )
    return data


def read_text(path: Path, most: int = MOST_TEXT_BYTES) -> str:
    """UTF-8 or UTF-16 with or without a byte-order mark, or Western text in Windows-1252. Lines end in a newline."""
    data = read_whole(path, most)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    text: str | None
    try:
        text = data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        text = (
            _windows_1252(path, data, error.start)
            if encoding == "utf-8" and b"\0" not in data
            else None
        )
    if text is None or "\0" in text:
        raise InputError(f"{path}: this is not a text file in a known encoding. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _windows_1252(path: Path, data: bytes, first_fault: int) -> str:
    """No file states its code page, so this one is taken only where it gives Western words, and never silently."""

    def place(offset: int) -> str:
        return f"{path}, line {len(data[: offset + 1].splitlines())}"

    text = data.decode("cp1252", "replace")  # one character for each byte
    if not data.decode("utf-8", "ignore").isascii():
        raise InputError(
            f"{place(first_fault)}: byte 0x{data[first_fault]:02X} is not UTF-8, though other parts"
            " of the file are. Retype that character, or save the file as UTF-8."
        )
    if foreign := re.search(r"[^\0-\x7f]", _WESTERN.sub(lambda match: " " * len(match[0]), text)):
        raise InputError(
            f"{place(foreign.start())}: the encoding is neither UTF-8 nor Western Windows-1252."
            " Save the file as UTF-8."
        )
    if accent := re.search(rf"\w{{0,20}}{_ACCENT}\w{{0,20}}", text):
        message = (
            f"{place(accent.start())}: read as Windows-1252, which gives '{accent[0]}'. If that is"
            " wrong, save the file as UTF-8."
        )
        record(Check("text-encoding", "note", printable(message), (printable(path.name),)))
    return text


def printable(name: str) -> str:
    """Bytes of a file name that are not UTF-8 become escapes, so that reports can hold it."""
    return os.fsencode(name).decode(errors="backslashreplace")
