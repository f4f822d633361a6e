"""A typical year of weather: a TMY3, EPW or NSRDB file, as 8,760 hours of local standard time."""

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
CALENDAR_YEAR = 2025  # any year without a leap day; the sun's path differs little between them
STEPS_PER_HOUR = 12  # the NSRDB's finest files have a row for every five minutes
SUNS_PER_HOUR = 4  # the angle of incidence changes by under 4° in a quarter of an hour
LIMITS = {  # what lies beyond these is a code for a missing value, such as 9999
    "dni": (-50.0, 1420.0),  # W/m²; sensors read a little below zero at night
    "temp_air": (-70.0, 70.0),  # °C
    "temp_dew": (-70.0, 70.0),  # °C
    "wind_speed": (0.0, 60.0),  # m/s
    "pressure": (400.0, 1100.0),  # hPa
}
FEW_GAPS = 0.02  # of the year; a week of filled hours hardly changes its sum
MOST_GAPS = 0.25  # of the year; with more, the file does not describe a year
DARK_SHARE = 0.01  # of the DNI, in hours without sun; sound files have under a tenth of that
DIMMEST_YEAR = 300.0  # kWh/m² of DNI; the cloudiest coasts have more


@dataclass(frozen=True)
class TypicalYear:
    """The weather at one place. Each series holds the means of the year's hours, from 1 January."""

    name: str
    kind: str  # "TMY3", "EPW" or "NSRDB"
    latitude_deg: float
    longitude_deg: float
    height_m: float
    utc_offset_h: float
    series: dict[str, Array]  # those of `LIMITS` that the file has, in the same units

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
        moments_up = np.maximum(is_up.sum(1), 1)
        light = is_up * (dni[sunny_hours] / 1e3 / moments_up)[:, None]
        return suns[is_up], light[is_up]


@dataclass(frozen=True)
class _Format:
    """How pvlib reads one kind of file."""

    name: str
    read: Callable[[io.StringIO], tuple[pd.DataFrame, dict[str, Any]]]
    zone_key: str  # of the header's hours from UTC
    to_middle_h: float  # from pvlib's time of a row to the middle of the time that it stands for


def read_typical_year(path: Path) -> TypicalYear:
    """Read a weather file of one year. What is amiss with it is recorded."""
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
    if not (
        abs(latitude) <= 90
        and abs(longitude) <= 180
        and abs(height) < 9000
        and abs(utc_offset) <= 14
    ):
        raise InputError(
            f"{path}: its header gives an impossible place or time zone. Correct the header."
        )

    # SAM takes the hours as local ones, and the NSRDB also gives files in UTC.
    is_in_utc = utc_offset == 0 and abs(longitude) > 22.5
    shift = round(longitude / 15) if is_in_utc else 0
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
    _examine(path, year)
    return year


def _text(path: Path) -> str:
    """Return the file's text. Only its place's name has accents, so their encoding is no matter."""
    data = read_whole(path)
    if b"\0" in data:
        return read_text(path)
    text = data.decode("utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _format_of(path: Path, text: str) -> _Format:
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
            _examine_gaps(path, hourly)
            hourly = np.maximum(hourly, 0)
        if np.isnan(hourly).mean() <= MOST_GAPS:
            series[name] = _filled(hourly)
    return series


def _row_of_each_step(path: Path, times: pd.DatetimeIndex, to_middle_h: float) -> Array:
    """Return the row that holds for each five minutes of the year, or −1. A leap day is left out."""
    days = times.day_of_year.to_numpy() - 1
    days -= times.is_leap_year & (times.month > 2)
    stamps = 24 * days + times.hour.to_numpy() + times.minute.to_numpy() / 60
    is_leap_day = (times.month == 2) & (times.day == 29)
    kept = np.flatnonzero(~is_leap_day)
    middles = (stamps[kept] + to_middle_h) % HOURS
    if len(np.unique(middles)) < len(middles):
        raise InputError(
            f"{path}: it gives the same hour of the year twice. Name a file of one year."
        )
    if len(middles) < 2:
        raise InputError(
            f"{path}: it has {counted(len(middles), 'row')} of weather. Name a file of a whole"
            " year."
        )

    interval = min(float(np.median(np.diff(np.sort(middles)))), 1.0)
    steps_per_row = max(round(interval * STEPS_PER_HOUR), 1)
    first_steps = np.floor((middles - interval / 2) * STEPS_PER_HOUR + 0.25).astype(int)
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


def _examine_gaps(path: Path, dni: Array) -> None:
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


def _examine(path: Path, year: TypicalYear) -> None:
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
