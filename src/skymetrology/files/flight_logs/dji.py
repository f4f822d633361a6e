"""DJI's `.MRK` file."""

import re
from collections.abc import Iterator
from pathlib import Path

from skymetrology.files.flight_logs.entries import Entry, gps_seconds
from skymetrology.files.photos.geotags import rtk_state
from skymetrology.files.text import read_text

_LINE = re.compile(r"\s*\d+\s+([\d.]+)\s+\[(\d+)\]")


def read_mrk(path: Path) -> Iterator[Entry]:
    """Fields are found by their labels, since their order varies. The position is already that of the lens."""
    for line in read_text(path).splitlines():
        labelled = {
            label: float(value)
            for value, label in re.findall(r"(-?\d+\.?\d*)\s*,(Lat|Lon|Ellh|Q)\b", line)
        }
        if (head := _LINE.match(line)) and {"Lat", "Lon", "Ellh"} <= labelled.keys():
            sigmas = re.search(r"Ellh\s+([\d.]+),\s*([\d.]+),\s*([\d.]+)", line)
            north, east, up = map(float, sigmas.groups()) if sigmas else (0.0, 0.0, 0.0)
            place = {
                "latitude_deg": labelled["Lat"],
                "longitude_deg": labelled["Lon"],
                "height_m": labelled["Ellh"],
            }
            quality = {
                "position_uncertainty_m": max(north, east) or None,
                "height_uncertainty_m": up or None,
            }
            yield (
                gps_seconds(int(head[2]), float(head[1])),
                {
                    **place,
                    **quality,
                    "rtk": rtk_state(labelled.get("Q")),
                },
            )
