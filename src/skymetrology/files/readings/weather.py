"""Logs over time: the weather, and reading any such log at given moments."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.readings.weather_services import IRRADIANCE, read_service, service_of
from skymetrology.files.tables import Column, read_table
from skymetrology.files.tables.accounts import account_of, section_of
from skymetrology.files.text import read_bytes
from skymetrology.numeric import Array

LONGEST_GAP = 300.0  # seconds between readings; more, and a cloud could hide in it
FLUX = (-1e5, 1e8)  # W/m² on a radiometer; no concentrator can pass 63 MW/m², the sun's own surface
_NAMES = {
    "dni_w_m2": ("direct normal", "direct normal irradiance", "bni", "direct normal*", "dni*"),
    "dhi_w_m2": (
        "diffuse horizontal",
        "diffuse horizontal irradiance",
        "diffuse",
        "dif",
        "diffuse horiz*",
        "dhi*",
    ),
}
_MIDC = re.compile(r"(Year,DOY|DATE \(MM/DD/YYYY\)),[A-Z]ST,")


@dataclass(frozen=True)
class Log:
    path: Path
    seconds: Array  # since 1970, rising
    columns: dict[str, Array]  # NaN where a reading is missing

    def at(self, name: str, times: Sequence[datetime], window: float = 0.0) -> Array:
        """The mean over ± ``window`` seconds, or the interpolated value. Times that are not covered are an error."""
        wanted = np.array([time.timestamp() for time in times])
        known = np.isfinite(self.columns[name])
        seconds, values = (
            np.concatenate([[-np.inf], self.seconds[known], [np.inf]]),
            self.columns[name][known],
        )
        after = np.searchsorted(seconds, wanted)
        nearest = np.minimum(seconds[after] - wanted, wanted - seconds[after - 1])
        covered = (seconds[after] - seconds[after - 1] <= LONGEST_GAP) | (nearest <= window)
        if not covered.all():
            missed = dict.fromkeys(
                f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S}"
                for time, ok in zip(times, covered, strict=True)
                if not ok
            )
            gaps = (seconds[after] - seconds[after - 1])[~covered]
            if np.isfinite(gaps).all():
                raise InputError(
                    f"{self.path}: no {name} for {listing(missed, 4)} UTC, where its readings lie"
                    f" {gaps.max() / 60:.0f} minutes apart. A cloud could pass unseen: give a log"
                    f" with a reading at least every {LONGEST_GAP / 60:g} minutes."
                )
            first, last = (datetime.fromtimestamp(moment, UTC) for moment in self.seconds[[0, -1]])
            raise InputError(
                f"{self.path}: no {name} for {listing(missed, 4)} UTC. It runs from"
                f" {first:%Y-%m-%d %H:%M:%S} to {last:%Y-%m-%d %H:%M:%S} UTC. Check the clocks'"
                " time zones, or give a log that covers those times."
            )
        seconds = seconds[1:-1]
        low, high = (
            np.searchsorted(seconds, wanted - window),
            np.searchsorted(seconds, wanted + window, "right"),
        )
        sums = np.append(0, np.cumsum(values))
        means = (sums[high] - sums[low]) / np.maximum(high - low, 1)
        return np.asarray(np.where(high - low > 1, means, np.interp(wanted, seconds, values)))

    def swing(self, name: str, start: datetime, end: datetime) -> float:
        """How far the readings between two times stray from a straight line, as a share of their mean."""
        values = self.columns[name]
        inside = (
            (self.seconds >= start.timestamp() - 60)
            & (self.seconds <= end.timestamp() + 60)
            & np.isfinite(values)
        )
        if inside.sum() < 3:
            return 0.0
        seconds, values = self.seconds[inside] - start.timestamp(), values[inside]
        return float(
            np.ptp(values - np.polyval(np.polyfit(seconds, values, 1), seconds))
            / max(values.mean(), 1)
        )


def read_log(
    path: Path, columns: Sequence[Column], timezone: str | None, is_station: bool = False
) -> Log:
    """A table with a time and these columns, in which readings may be blank."""
    table = read_table(path, (Column("time", "time"), *columns), timezone, forgiving=is_station)
    if missing := [column.name for column in columns if column.name not in table]:
        raise table.lacks(*missing)
    seconds = np.array([time.timestamp() for time in table.pop("time")])
    order = np.argsort(seconds, kind="stable")
    return Log(path, seconds[order], {name: values[order] for name, values in table.items()})


def read_radiometers(path: Path, names: Sequence[str], timezone: str | None) -> Log:
    return read_log(
        path, [Column(f"{name}_w_m2", required=False, limits=FLUX) for name in names], timezone
    )


def read_weather(
    path: Path, timezone: str | None, names: Sequence[str] = ("dni_w_m2", "dhi_w_m2")
) -> Log:
    """Read any table, or a file of one of the `SERVICES`, unless [[tables]] says how to read that."""
    by_hand = section_of(path)
    service = None if by_hand.columns or by_hand.timezone else service_of(path)
    if service:
        return Log(path, *read_service(path, service, names))
    first, *_ = *read_bytes(path, 2000).decode("latin-1").splitlines(), ""
    columns = [
        Column(name, aliases=_NAMES[name], required=False, limits=IRRADIANCE) for name in names
    ]
    log = read_log(path, columns, timezone, is_station=bool(_MIDC.search(first)))
    if 0.1 < np.nanmax(log.columns[names[0]], initial=0) < IRRADIANCE[1] / 1000:
        account_of(path).warn(
            f"its {names[0]} stays below 2 W/m². If it is in kW/m², say so in the heading.",
            code="weather-unit",
            outcome="doubt",
        )
    return log
