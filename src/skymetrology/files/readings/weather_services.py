"""Reading irradiance as station networks and satellite services deliver it, through pvlib.

SURFRAD is a network of ground stations. NSRDB, SolarAnywhere and CAMS model their values from
satellite pictures. DNI is the direct normal irradiance, and DHI the diffuse horizontal irradiance.
"""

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

# The limits of an irradiance in W/m². Instruments read a little below zero at night.
IRRADIANCE = (-50.0, 1600.0)
# Any service's header ends within this many bytes.
OPENING_BYTES = 100_000
# These columns go into the rows' times, so they do not count as unused.
_TIMES = ("Year", "Month", "Day", "Hour", "Minute", "ObservationTime(LST)", "Observation period")
_BY_SATELLITE = "Its values are modelled from satellite pictures, and miss small clouds."


@dataclass(frozen=True)
class Service:
    """One service's kind of file.

    Attributes:
        name: The service's name.
        opening: A regular expression that matches the start of such a file.
        read: A function from the file's text to rows with dni and dhi in W/m², by zone-aware time.
        remark: A sentence that tells the user what to know about these values.
    """

    name: str
    opening: str
    read: Callable[[str], "DataFrame"]
    remark: str


def _surfrad(text: str) -> "DataFrame":
    """Read a SURFRAD station's file, and blank the readings that it flags as bad."""
    from pvlib import iotools

    rows = _through_file(iotools.read_surfrad, text)
    for name in ("dni", "dhi"):
        rows[name] = rows[name].where(rows[f"{name}_flag"] == 0)
    return rows


def _nsrdb(text: str) -> "DataFrame":
    """Read an NSRDB file. Its rows are in its "Time Zone", and not in its "Local Time Zone"."""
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
    """Read a SolarAnywhere file. The fourth field of its first line is its offset from UTC."""
    from pvlib import iotools

    first_line, body = _plain_csv(text).split("\n", 1)
    hours_ahead = float(next(csv.reader([first_line]))[3])
    # pvlib stumbles over a comma in the site's name, and over remarks that it does not expect.
    plain = f"0,site,state,{hours_ahead},0,0,0,LatLon Resolution: 0\n"
    return _through_file(iotools.read_solaranywhere, plain + body)


def _cams(text: str) -> "DataFrame":
    """Read a CAMS file. Each row holds a period's Wh/m², which pvlib turns into mean W/m²."""
    from pvlib import iotools

    if re.search(r"^# Time reference:.*solar", text, re.MULTILINE | re.IGNORECASE):
        raise ValueError("its times are true solar time, and must be universal time")
    if not re.search(r"^# Observation period;", text, re.MULTILINE):
        raise ValueError("its header is missing")  # pvlib would look for it for ever
    header_start = text.index("\n# Observation period;")
    # Of the lines above the headings, pvlib is given only the one with the length of a period.
    period = re.findall(r"^# Summarization.*", text[:header_start], re.MULTILINE)
    rows, _ = iotools.read_cams(io.StringIO("".join(period[:1]) + text[header_start:]))
    return rows


def _plain_csv(text: str) -> str:
    """Return CSV with commas, decimal points and no empty rows, however a spreadsheet saved it."""
    second_line = text.split("\n", 2)[1]
    separator = max(",;\t", key=second_line.count)
    plain = io.StringIO()
    writer = csv.writer(plain, lineterminator="\n")
    for row in csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True):
        cells = [cell.strip() for cell in row]
        if separator != ",":
            cells = [cell.replace(",", ".") for cell in cells]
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
    """Return a file's text. Only the place's name has accents, so their encoding is no matter."""
    is_utf_16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = data.decode("utf-16" if is_utf_16 else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_service(
    path: Path, service: Service, names: Sequence[str]
) -> tuple[Array, dict[str, Array]]:
    """Return a file's times (row,) in seconds since 1970, and the columns with these ``names``.

    The names are dni_w_m2 or dhi_w_m2. Impossible readings become NaN.
    """
    pvlib_names = {name: name.removesuffix("_w_m2") for name in names}
    try:
        rows = service.read(_decoded(read_whole(path))).sort_index()
        seconds = np.array([time.timestamp() for time in rows.index])
        found = {
            name: np.array(rows[pvlib_name], float)
            for name, pvlib_name in pvlib_names.items()
            if pvlib_name in rows
        }
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, csv.Error) as error:
        cause = (
            f"it lacks {error}" if isinstance(error, KeyError) else str(error).partition("\n")[0]
        )
        raise InputError(
            f"{path}: it looks like {service.name} weather, but cannot be read ({cause}). Download "
            "it again, and use it as it comes."
        ) from None
    missing = [pvlib_names[name].upper() for name in names if name not in found]
    if missing:
        raise InputError(
            f"{path}: this {service.name} file has no {missing[0]}. Download it with that column."
        )
    if not len(seconds):
        raise InputError(f"{path}: there are no rows below the header. Download it again.")

    lowest, highest = IRRADIANCE
    columns = {
        name: np.where((values >= lowest) & (values <= highest), values, np.nan)
        for name, values in found.items()
    }
    account, _ = open_account(path, service.name)
    account.rows = len(seconds)
    account.columns = [Use("the file's times", "time", zone="UTC")]
    for name, values in columns.items():
        blank_rows = int(np.isnan(values).sum())
        account.columns.append(Use(pvlib_names[name].upper(), name, "W/m²", blank_rows=blank_rows))
    account.note(f"It comes from {service.name}. {service.remark}")
    used = (*_TIMES, *pvlib_names.values())
    account.unused = [str(heading) for heading in rows if heading not in used]
    return seconds, columns
