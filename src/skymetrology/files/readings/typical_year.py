"""Reading a typical year of weather as 8,760 hours of local standard time.

TMY3, EPW and NSRDB are the usual formats of such years. DNI is the direct normal irradiance. SAM is
NREL's System Advisor Model, which computes a plant's yearly electricity from such a file.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skymetrology.checks import Check, Outcome, record
from skymetrology.errors import InputError, counted
from skymetrology.files.text import read_text, read_whole
from skymetrology.numeric import Array
from skymetrology.optics.sun import sun_direction

HOURS = 8760
# Any year without a leap day will do, since the sun's path differs little between years.
CALENDAR_YEAR = 2025
# The year is laid out in steps of five minutes, as the NSRDB's finest files are.
STEPS_PER_HOUR = 12
# The sun's position is computed this many times in each hour. The angle of incidence changes by
# under 4° in a quarter of an hour.
SUNS_PER_HOUR = 4
# These series are read. A value beyond its limits is a code for a missing one, such as 9999.
LIMITS = {
    "dni": (-50.0, 1420.0),  # W/m²; sensors read a little below zero at night
    "temp_air": (-70.0, 70.0),  # °C
    "temp_dew": (-70.0, 70.0),  # °C
    "wind_speed": (0.0, 60.0),  # m/s
    "pressure": (400.0, 1100.0),  # hPa
}
# Filling in this share of the year, about a week, hardly changes its sum.
FEW_GAPS = 0.02
# A series that lacks more than this share does not describe a year.
MOST_GAPS = 0.25
# More than this share of the DNI in hours without sun shows a wrong clock or place. Sound files
# have under a tenth of it.
DARK_SHARE = 0.01
# Even the cloudiest coasts get more kWh/m² of DNI in a year than this.
DIMMEST_YEAR = 300.0
# Beyond this longitude, which is 1.5 hours from Greenwich, a file in UTC is not in local time.
FARTHEST_UTC_LONGITUDE_DEG = 22.5


@dataclass(frozen=True)
class TypicalYear:
    """A year of weather at one place.

    Attributes:
        name: The file's name.
        kind: Its format: "TMY3", "EPW" or "NSRDB".
        latitude_deg: The place's latitude.
        longitude_deg: The place's longitude, east positive.
        height_m: The place's height, as the file gives it.
        utc_offset_h: The hours by which the series' time is ahead of UTC.
        series: The means (hour,) from 1 January on, for those names of `LIMITS` that the file has.
    """

    name: str
    kind: str
    latitude_deg: float
    longitude_deg: float
    height_m: float
    utc_offset_h: float
    series: dict[str, Array]

    @property
    def dni_kwh_m2(self) -> float:
        """The year's sum of direct normal irradiance."""
        return float(self.series["dni"].sum() / 1e3)

    @cached_property
    def sunlight(self) -> tuple[Array, Array]:
        """Directions to the sun (moment, enu), and the direct light from each in kWh/m².

        Each hour's light is shared among those of its moments at which the sun is up. The light of
        an hour that has no such moment is left out.
        """
        dni = self.series["dni"]
        sunny_hours = np.flatnonzero(dni > 0)
        hours = sunny_hours[:, None] + (np.arange(SUNS_PER_HOUR) + 0.5) / SUNS_PER_HOUR
        zone = timezone(timedelta(hours=self.utc_offset_h))
        new_year = datetime(CALENDAR_YEAR, 1, 1, tzinfo=zone)
        times = [new_year + timedelta(hours=hour) for hour in hours.ravel().tolist()]
        suns = sun_direction(times, self.latitude_deg, self.longitude_deg, self.height_m)
        suns = suns.reshape(*hours.shape, 3)

        is_up = suns[..., 2] > 0
        moments_up = np.maximum(is_up.sum(axis=1), 1)
        light_per_moment = dni[sunny_hours] / 1e3 / moments_up
        light = np.broadcast_to(light_per_moment[:, None], is_up.shape)
        return suns[is_up], light[is_up]


@dataclass(frozen=True)
class _Format:
    """How pvlib reads one kind of file.

    Attributes:
        name: The format's name.
        read: The function that returns a text's rows and its header.
        zone_key: The header's key for the hours ahead of UTC.
        to_middle_h: The hours from pvlib's time of a row to the middle of the period it stands for.
    """

    name: str
    read: Callable[[io.StringIO], tuple[pd.DataFrame, dict[str, Any]]]
    zone_key: str
    to_middle_h: float


def read_typical_year(path: Path) -> TypicalYear:
    """Read a weather file of one year, fill its gaps, and record what is amiss with it."""
    text = _text(path)
    form = _format_of(path, text)
    try:
        rows, header = form.read(io.StringIO(text))
        place = [float(header[key]) for key in ("latitude", "longitude", "altitude", form.zone_key)]
    except (ValueError, KeyError, IndexError, TypeError, AttributeError, StopIteration) as error:
        cause = (
            f"it lacks {error}" if isinstance(error, KeyError) else str(error).partition("\n")[0]
        )
        raise InputError(
            f"{path}: it looks like {form.name} weather, but cannot be read ({cause}). "
            "Use the file as its source gives it, not as a spreadsheet saved it."
        ) from None
    latitude, longitude, height, utc_offset = place
    is_on_earth = abs(latitude) <= 90 and abs(longitude) <= 180 and abs(height) < 9000
    if not (is_on_earth and abs(utc_offset) <= 14):
        raise InputError(
            f"{path}: its header gives an impossible place or time zone. Correct the header."
        )

    # SAM takes the hours as local ones, but the NSRDB also gives files in UTC. Those are shifted.
    is_in_utc = utc_offset == 0 and abs(longitude) > FARTHEST_UTC_LONGITUDE_DEG
    shift = round(longitude / 15) if is_in_utc else 0  # in hours, each of which spans 15°
    rows = rows.rename(columns={"atmospheric_pressure": "pressure"})
    if form.name == "EPW":
        rows["pressure"] = pd.to_numeric(rows["pressure"], errors="coerce") / 100  # from Pa
    series = _hourly_series(path, rows, form.to_middle_h + shift)
    year = TypicalYear(
        name=path.name,
        kind=form.name,
        latitude_deg=latitude,
        longitude_deg=longitude,
        height_m=height,
        utc_offset_h=utc_offset + shift,
        series=series,
    )
    _check_sunlight(path, year)
    return year


def _text(path: Path) -> str:
    """Return a file's text. Only the place's name has accents, so their encoding is no matter."""
    data = read_whole(path)
    if b"\0" in data:  # as in UTF-16
        return read_text(path)
    text = data.decode("utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _format_of(path: Path, text: str) -> _Format:
    """Recognise a file's format by its first three lines.

    pvlib labels an EPW row with the start of its hour, and a TMY3 row with the end.
    """
    from pvlib import iotools

    first, second, third = (*text.split("\n", 3), "", "")[:3]
    if first.upper().startswith("LOCATION,"):
        return _Format("EPW", iotools.read_epw, zone_key="TZ", to_middle_h=0.5)
    if second.startswith("Date (MM/DD/YYYY)"):
        return _Format("TMY3", iotools.read_tmy3, zone_key="TZ", to_middle_h=-0.5)
    if "Latitude" in first and third.startswith("Year,"):
        return _Format("NSRDB", iotools.read_nsrdb_psm4, zone_key="Time Zone", to_middle_h=0.0)
    raise InputError(
        f"{path}: this is no typical year. Name a TMY3, EPW or NSRDB file of the site, as SAM takes"
        " them; the weather log of a flight will not do."
    )


def _hourly_series(path: Path, rows: pd.DataFrame, to_middle_h: float) -> dict[str, Array]:
    """Return the hourly means of each column that is wanted and has values."""
    if "dni" not in rows:
        raise InputError(
            f"{path}: it has no DNI column. Download it with the direct normal irradiance."
        )
    row_of_step = _row_of_each_step(path, pd.DatetimeIndex(rows.index), to_middle_h)
    series = {}
    for name, (lowest, highest) in LIMITS.items():
        if name not in rows:
            continue
        values = pd.to_numeric(rows[name], errors="coerce").to_numpy(float)
        is_possible = (values >= lowest) & (values <= highest)
        values = np.where(is_possible, values, np.nan)
        steps = np.where(row_of_step >= 0, values[row_of_step], np.nan)
        hourly = steps.reshape(HOURS, STEPS_PER_HOUR).mean(1)
        if name == "dni":
            _check_gaps(path, hourly)
            hourly = np.maximum(hourly, 0)
        if np.isnan(hourly).mean() <= MOST_GAPS:
            series[name] = _filled(hourly)
    return series


def _row_of_each_step(path: Path, times: pd.DatetimeIndex, to_middle_h: float) -> Array:
    """Return the row (step,) that holds for each five minutes of the year, or −1 where none does.

    A leap day is left out. ``to_middle_h`` leads from a row's time to the middle of its period.
    """
    days = times.day_of_year.to_numpy() - 1
    is_after_leap_day = times.is_leap_year & (times.month > 2)
    days[is_after_leap_day] -= 1
    hours_of_year = 24 * days + times.hour.to_numpy() + times.minute.to_numpy() / 60
    is_leap_day = (times.month == 2) & (times.day == 29)
    kept = np.flatnonzero(~is_leap_day)
    middles = (hours_of_year[kept] + to_middle_h) % HOURS
    if len(np.unique(middles)) < len(middles):
        raise InputError(
            f"{path}: it gives the same hour of the year twice. Name a file of one year."
        )
    if len(middles) < 2:
        raise InputError(
            f"{path}: it has {counted(len(middles), 'row')} of weather. Name a file of a whole"
            " year."
        )

    # Each row holds for the usual interval between rows, but for an hour at most.
    interval = min(float(np.median(np.diff(np.sort(middles)))), 1.0)
    steps_per_row = max(round(interval * STEPS_PER_HOUR), 1)
    starts_in_steps = (middles - interval / 2) * STEPS_PER_HOUR
    # The added quarter keeps a start on a whole or a half step clear of rounding errors.
    first_steps = np.floor(starts_in_steps + 0.25).astype(int)
    row_of_step = np.full(HOURS * STEPS_PER_HOUR, -1)
    steps = first_steps[:, None] + np.arange(steps_per_row)
    row_of_step[steps % len(row_of_step)] = kept[:, None]
    return row_of_step


def _filled(hourly: Array) -> Array:
    """Fill each gap from the same time of day on the nearest days that have a value."""
    by_day = hourly.reshape(-1, 24).copy()
    days = np.arange(len(by_day))
    for values in by_day.T:
        is_known = np.isfinite(values)
        if is_known.any():
            values[:] = np.interp(days, days[is_known], values[is_known], period=len(days))
    return np.nan_to_num(by_day.ravel())


def _check_gaps(path: Path, dni: Array) -> None:
    """Refuse a year that lacks much of its hourly DNI, and tell the user of smaller gaps."""
    gaps = int(np.isnan(dni).sum())
    share = gaps / HOURS
    if share > MOST_GAPS:
        raise InputError(
            f"{path}: it gives the DNI for only {HOURS - gaps:,} of a year's {HOURS:,} hours. "
            "Name a file of a whole year, with the DNI in W/m²."
        )
    if gaps:
        outcome: Outcome = "doubt" if share > FEW_GAPS else "note"
        message = (
            f"{path.name} lacks the DNI of {counted(gaps, 'hour')}. The same time of the nearest"
            " days stands in. Use a complete file if there is one."
        )
        record(
            Check("weather-year-gaps", outcome, message, (path.name,), value=share, limit=FEW_GAPS)
        )


def _check_sunlight(path: Path, year: TypicalYear) -> None:
    """Refuse a year with far too little sun, and doubt one whose light comes by night."""
    if year.dni_kwh_m2 < DIMMEST_YEAR:
        raise InputError(
            f"{path}: its DNI sums to only {year.dni_kwh_m2:.0f} kWh/m² a year. Check that the"
            " column is in W/m²."
        )
    _, light = year.sunlight
    dark_share = 1 - light.sum() / year.dni_kwh_m2
    outcome: Outcome = "passed"
    message = f"The DNI of {path.name} comes while the sun is up."
    if dark_share > DARK_SHARE:
        outcome = "doubt"
        message = (
            f"{100 * dark_share:.0f} % of the DNI of {path.name} comes while the sun is down, and"
            " was left out. Check the time zone and the longitude's sign in its header."
        )
    record(
        Check(
            "weather-year-clock", outcome, message, (path.name,), value=dark_share, limit=DARK_SHARE
        )
    )
