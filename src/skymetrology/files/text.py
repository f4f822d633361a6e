"""Reading a text file in whichever encoding it was saved."""

import codecs
import os
import re
from pathlib import Path

from skymetrology.checks import Check, record
from skymetrology.errors import InputError

# A larger file is not read into memory, since it is unlikely to be the right one.
MOST_TEXT_BYTES = 200_000_000
# A plain decimal number, such as 12, -.5 or 1.5e-3.
NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_ACCENT = "[À-ÖØ-öø-ÿŠšŽžŒœ]"
# The ways in which Western text uses characters beyond ASCII. Other scripts, when read as
# Windows-1252, give long runs of accents and signs instead.
_WESTERN = re.compile(
    rf"(?<=[A-Za-z]){_ACCENT}{{1,2}}|{_ACCENT}{{1,2}}(?=[A-Za-z])"  # accents within a word
    rf"|(?<= ){_ACCENT}(?= )"  # a word of one letter
    r"|(?<![^\0-\x7f])[\xa0°²³µ±×–—€„“”‘’«»…§·©®ºª](?![^\0-\x7f])"  # a single common sign
)


def read_bytes(path: Path, most: int = -1) -> bytes:
    """Return a file's bytes, or only the first ``most``. Any failure becomes an `InputError`."""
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
    """Return a file's bytes, and refuse a file that has more than ``most``."""
    data = read_bytes(path, most + 1)
    if len(data) > most:
        raise InputError(
            f"{path}: larger than the limit of {most / 1e6:g} MB. Check that it is the right file."
        )
    return data


def read_text(path: Path, most: int = MOST_TEXT_BYTES) -> str:
    """Return a file's text, with every kind of line end made a newline.

    It may be UTF-8 or UTF-16, with or without a byte-order mark, or Western text in Windows-1252.
    """
    data = read_whole(path, most)
    encoding = _unicode_encoding(data)
    text = None
    try:
        text = data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if encoding == "utf-8" and b"\0" not in data:
            text = _windows_1252(path, data, error.start)
    if text is None or "\0" in text:
        raise InputError(f"{path}: this is not a text file in a known encoding. Save it as UTF-8.")
    # Some old programs end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _unicode_encoding(data: bytes) -> str:
    """Return the Unicode encoding that a file's first bytes show, which is UTF-8 by default."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:2]:  # in UTF-16, one of an ASCII character's two bytes is zero
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _windows_1252(path: Path, data: bytes, first_fault: int) -> str:
    """Decode a file that stops being UTF-8 at the offset ``first_fault`` as Windows-1252.

    No file states its code page, so this one is accepted only where it gives Western words. The
    user is shown one of them.
    """

    def place(offset: int) -> str:
        return f"{path}, line {len(data[: offset + 1].splitlines())}"

    text = data.decode("cp1252", "replace")  # one character for each byte
    if not data.decode("utf-8", "ignore").isascii():
        raise InputError(
            f"{place(first_fault)}: byte 0x{data[first_fault]:02X} is not UTF-8, though other parts"
            " of the file are. Retype that character, or save the file as UTF-8."
        )
    without_western = _WESTERN.sub(lambda match: " " * len(match[0]), text)
    foreign = re.search(r"[^\0-\x7f]", without_western)
    if foreign:
        raise InputError(
            f"{place(foreign.start())}: the encoding is neither UTF-8 nor Western Windows-1252."
            " Save the file as UTF-8."
        )
    accented_word = re.search(rf"\w{{0,20}}{_ACCENT}\w{{0,20}}", text)
    if accented_word:
        message = (
            f"{place(accented_word.start())}: read as Windows-1252, which gives "
            f"'{accented_word[0]}'. If that is wrong, save the file as UTF-8."
        )
        record(Check("text-encoding", "note", printable(message), (printable(path.name),)))
    return text


def printable(name: str) -> str:
    """Return a file name in which bytes that are not UTF-8 are escaped, so a report can hold it."""
    return os.fsencode(name).decode(errors="backslashreplace")
