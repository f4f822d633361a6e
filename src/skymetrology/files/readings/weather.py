"""Logs of irradiance over time, from a weather station or from radiometers.

DNI is the direct normal irradiance, and DHI the diffuse horizontal irradiance.
"""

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

# If readings lie more seconds apart than this, a cloud could pass between them unseen.
LONGEST_GAP = 300.0
# The limits of a radiometer's W/m². No concentrator passes 63 MW/m², that of the sun's surface.
FLUX = (-1e5, 1e8)
# `Log.swing` also uses the readings up to this many seconds before its start and after its end.
SWING_MARGIN = 60
# A log whose greatest irradiance lies between these is probably in kW/m².
KILOWATT_RANGE = (0.1, IRRADIANCE[1] / 1000)
_ALIASES = {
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
# The header of a raw file from one of NREL's MIDC weather stations, such as "Year,DOY,MST,".
_MIDC = re.compile(r"(Year,DOY|DATE \(MM/DD/YYYY\)),[A-Z]ST,")


@dataclass(frozen=True)
class Log:
    """Readings over time.

    Attributes:
        path: The file that they come from.
        seconds: The rising times (row,), in seconds since 1970.
        columns: The readings (row,) by name. They are NaN where one is missing.
    """

    path: Path
    seconds: Array
    columns: dict[str, Array]

    def at(self, name: str, times: Sequence[datetime], window: float = 0.0) -> Array:
        """Return a column's values (time,) at these times, and refuse times that it does not cover.

        Each value is the mean of the readings within ± ``window`` seconds. Where those are fewer
        than two, it is interpolated.
        """
        wanted = np.array([time.timestamp() for time in times])
        is_known = np.isfinite(self.columns[name])
        seconds = self.seconds[is_known]
        values = self.columns[name][is_known]

        # The infinite ends give every wanted time a reading on each side.
        padded = np.concatenate([[-np.inf], seconds, [np.inf]])
        next_rows = np.searchsorted(padded, wanted)
        before, after = padded[next_rows - 1], padded[next_rows]
        gaps = after - before
        to_nearest = np.minimum(after - wanted, wanted - before)
        is_covered = (gaps <= LONGEST_GAP) | (to_nearest <= window)
        if not is_covered.all():
            missed = [times[index] for index in np.flatnonzero(~is_covered).tolist()]
            raise self._not_covered(name, missed, gaps[~is_covered].max())

        starts = np.searchsorted(seconds, wanted - window)
        ends = np.searchsorted(seconds, wanted + window, side="right")
        counts = ends - starts
        running_sums = np.append(0, np.cumsum(values))
        means = (running_sums[ends] - running_sums[starts]) / np.maximum(counts, 1)
        return np.asarray(np.where(counts > 1, means, np.interp(wanted, seconds, values)))

    def _not_covered(self, name: str, times: list[datetime], longest_gap: float) -> InputError:
        """Return the error for times in a gap, which is infinite if they lie outside the log."""
        texts = dict.fromkeys(f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S}" for time in times)
        problem = f"{self.path}: no {name} for {listing(texts, 4)} UTC"
        if np.isfinite(longest_gap):
            return InputError(
                f"{problem}, where its readings lie {longest_gap / 60:.0f} minutes apart. A cloud "
                "could pass unseen: give a log with a reading at least every "
                f"{LONGEST_GAP / 60:g} minutes."
            )
        first = datetime.fromtimestamp(self.seconds[0], UTC)
        last = datetime.fromtimestamp(self.seconds[-1], UTC)
        return InputError(
            f"{problem}. It runs from {first:%Y-%m-%d %H:%M:%S} to {last:%Y-%m-%d %H:%M:%S} UTC. "
            "Check the clocks' time zones, or give a log that covers those times."
        )

    def swing(self, name: str, start: datetime, end: datetime) -> float:
        """Return how unsteady a column is between two times, as passing clouds make it.

        That is the range of its residuals from a straight line, as a share of its mean. With fewer
        than three readings it is 0.
        """
        first = start.timestamp() - SWING_MARGIN
        last = end.timestamp() + SWING_MARGIN
        is_used = (self.seconds >= first) & (self.seconds <= last) & np.isfinite(self.columns[name])
        if is_used.sum() < 3:
            return 0.0
        seconds = self.seconds[is_used] - start.timestamp()
        values = self.columns[name][is_used]
        trend = np.polyval(np.polyfit(seconds, values, deg=1), seconds)
        return float(np.ptp(values - trend) / max(values.mean(), 1))


def read_log(
    path: Path, columns: Sequence[Column], timezone: str | None, is_station: bool = False
) -> Log:
    """Read a table with a time and these columns, and sort it by time. Readings may be blank.

    ``is_station`` says that it is a weather station's raw file, whose faults are forgiven.
    """
    table = read_table(path, (Column("time", "time"), *columns), timezone, forgiving=is_station)
    missing = [column.name for column in columns if column.name not in table]
    if missing:
        raise table.lacks(*missing)
    seconds = np.array([time.timestamp() for time in table.pop("time")])
    order = np.argsort(seconds, kind="stable")
    return Log(path, seconds[order], {name: values[order] for name, values in table.items()})


def read_radiometers(path: Path, names: Sequence[str], timezone: str | None) -> Log:
    """Read the log of the radiometers with these names. Each has a column NAME_w_m2."""
    columns = [Column(f"{name}_w_m2", required=False, limits=FLUX) for name in names]
    return read_log(path, columns, timezone)


def read_weather(
    path: Path, timezone: str | None, names: Sequence[str] = ("dni_w_m2", "dhi_w_m2")
) -> Log:
    """Read the irradiances with these ``names`` from a table, or from a weather service's file.

    A service's file is read as a plain table too if [[tables]] gives its columns or its zone.
    """
    section = section_of(path)
    service = None if section.columns or section.timezone else service_of(path)
    if service:
        seconds, values = read_service(path, service, names)
        return Log(path, seconds, values)

    opening_lines = read_bytes(path, 2000).decode("latin-1").splitlines()
    is_station = bool(opening_lines and _MIDC.search(opening_lines[0]))
    columns = [
        Column(name, aliases=_ALIASES[name], required=False, limits=IRRADIANCE) for name in names
    ]
    log = read_log(path, columns, timezone, is_station)
    greatest = np.nanmax(log.columns[names[0]], initial=0)
    if KILOWATT_RANGE[0] < greatest < KILOWATT_RANGE[1]:
        account_of(path).warn(
            f"its {names[0]} stays below 2 W/m². If it is in kW/m², say so in the heading.",
            code="weather-unit",
            outcome="doubt",
        )
    return log
