"""Weather as networks and satellite services deliver it, through pvlib's readers."""

import csv
import io
import re
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.tables.accounts import Use, open_account
from skymetrology.files.text import read_bytes, read_whole
from skymetrology.numeric import Array

if TYPE_CHECKING:
    from pandas import DataFrame

IRRADIANCE = (-50.0, 1600.0)  # instruments read a little below zero at night
OPENING_BYTES = 100_000  # hold any service's header
_TIMES = ("Year", "Month", "Day", "Hour", "Minute", "ObservationTime(LST)", "Observation period")
_BY_SATELLITE = "Its values are modelled from satellite pictures, and miss small clouds."


@dataclass(frozen=True)
class Service:
    """One source's kind of file."""

    name: str
    opening: str  # a pattern that the file's text begins with
    read: Callable[[str], "DataFrame"]  # from the text to dni and dhi in W/m², by zone-aware time
    remark: str


def _surfrad(text: str) -> "DataFrame":
    from pvlib import iotools

    rows = _through_file(iotools.read_surfrad, text)
    for name in ("dni", "dhi"):
        rows[name] = rows[name].where(rows[f"{name}_flag"] == 0)
    return rows


def _nsrdb(text: str) -> "DataFrame":
    """The rows are in the header's Time Zone, which may be UTC and not its Local Time Zone."""
    import pandas as pd
    from pvlib import iotools

    names, values, body = _plain_csv(text).split("\n", 2)
    header = dict(zip(*csv.reader([names, values]), strict=False))
    hours_ahead = float(header["Time Zone"])
    if not abs(hours_ahead) <= 14:
        raise ValueError(f"its time zone is {hours_ahead:g} hours from UTC")
    # pvlib takes only whole hours, so it is given the rows as if they were in UTC.
    as_utc = "Latitude,Longitude,Elevation,Time Zone,Local Time Zone\n0,0,0,0,0\n"
    rows, _ = iotools.read_nsrdb_psm4(io.StringIO(as_utc + body))
    rows.index -= pd.Timedelta(hours=hours_ahead)
    return rows


def _solar_anywhere(text: str) -> "DataFrame":
    """The rows are in local standard time, whose offset is the first line's fourth field."""
    from pvlib import iotools

    first_line, body = _plain_csv(text).split("\n", 1)
    hours_ahead = float(next(csv.reader([first_line]))[3])
    # pvlib stumbles over a comma in the site's name, and over remarks that it does not expect.
    plain = f"0,site,state,{hours_ahead},0,0,0,LatLon Resolution: 0\n"
    return _through_file(iotools.read_solaranywhere, plain + body)


def _cams(text: str) -> "DataFrame":
    """Each row holds a period's Wh/m², which pvlib turns into its mean in W/m²."""
    from pvlib import iotools

    if re.search(r"^# Time reference:.*solar", text, re.MULTILINE | re.IGNORECASE):
        raise ValueError("its times are true solar time, and must be universal time")
    if not re.search(r"^# Observation period;", text, re.MULTILINE):
        raise ValueError("its header is missing")  # pvlib would look for it for ever
    header_start = text.index("\n# Observation period;")
    period = re.findall(r"^# Summarization.*", text[:header_start], re.MULTILINE)
    rows, _ = iotools.read_cams(io.StringIO("".join(period[:1]) + text[header_start:]))
    return rows


def _plain_csv(text: str) -> str:
    """Undo a spreadsheet's saving: return commas, decimal points and no empty rows."""
    second_line = text.split("\n", 2)[1]
    separator = max(",;\t", key=second_line.count)
    plain = io.StringIO()
    writer = csv.writer(plain, lineterminator="\n")
    for row in csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True):
        cells = [
            cell.strip() if separator == "," else cell.strip().replace(",", ".") for cell in row
        ]
        if any(cell.strip("-") for cell in cells):
            writer.writerow(cells)
    return plain.getvalue()


def _through_file(read: Callable[[Path], tuple["DataFrame", object]], text: str) -> "DataFrame":
    """Give the text to a reader that takes nothing but a file."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "weather.txt"
        copy.write_text(text, encoding="ascii", errors="replace")
        rows, _ = read(copy)
    return rows


SERVICES = (
    Service("SURFRAD", r".*\n.* m version ", _surfrad, "Flagged readings count as blank."),
    Service(
        "NSRDB", r"Source,.*Time Zone.*\n.*\nYear,Month,Day,Hour,Minute", _nsrdb, _BY_SATELLITE
    ),
    Service("SolarAnywhere", r".*\n.*ObservationTime\(LST\)", _solar_anywhere, _BY_SATELLITE),
    Service("CAMS", r"(#.*\n)+# Observation period;", _cams, _BY_SATELLITE),
)


def service_of(path: Path) -> Service | None:
    """Return the service that wrote a file, or None for any other table."""
    opening = _decoded(read_bytes(path, OPENING_BYTES))
    return next((service for service in SERVICES if re.match(service.opening, opening)), None)


def _decoded(data: bytes) -> str:
    """Only the place's name has accents in these files, so their encoding does not matter."""
    is_utf_16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = data.decode("utf-16" if is_utf_16 else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_service(
    path: Path, service: Service, names: Sequence[str]
) -> tuple[Array, dict[str, Array]]:
    """Return the seconds since 1970 and the named columns, with NaN for impossible readings."""
    try:
        rows = service.read(_decoded(read_whole(path))).sort_index()
        seconds = np.array([time.timestamp() for time in rows.index])
        found = {name: np.array(rows[name[:3]], float) for name in names if name[:3] in rows}
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, csv.Error) as error:
        cause = (
            f"it lacks {error}" if isinstance(error, KeyError) else str(error).partition("\n")[0]
        )
        raise InputError(
            f"{path}: it looks like {service.name} weather, but cannot be read ({cause}). Download "
            "it again, and use it as it comes."
        ) from None
    if missing := [name[:3].upper() for name in names if name not in found]:
        raise InputError(
            f"{path}: this {service.name} file has no {missing[0]}. Download it with that column."
        )
    if not len(seconds):
        raise InputError(f"{path}: there are no rows below the header. Download it again.")

    lowest, highest = IRRADIANCE
    columns = {
        name: np.where((one >= lowest) & (one <= highest), one, np.nan)
        for name, one in found.items()
    }
    account, _ = open_account(path, service.name)
    account.rows = len(seconds)
    account.columns = [Use("the file's times", "time", zone="UTC")]
    for name, values in columns.items():
        account.columns.append(
            Use(name[:3].upper(), name, "W/m²", blank_rows=int(np.isnan(values).sum()))
        )
    account.note(f"It comes from {service.name}. {service.remark}")
    account.unused = [
        str(heading) for heading in rows if heading not in _TIMES and f"{heading}_w_m2" not in names
    ]
    return seconds, columns
