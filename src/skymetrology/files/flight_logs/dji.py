"""DJI's `.MRK` file, in which an RTK aircraft writes a line for each photo."""

import re
from collections.abc import Iterator
from pathlib import Path

from skymetrology.files.flight_logs.entries import Entry, gps_seconds
from skymetrology.files.photos.geotags import rtk_state
from skymetrology.files.text import read_text

# A line begins with the photo's number, the seconds of the GPS week, and that week in brackets.
_LINE = re.compile(r"\s*\d+\s+([\d.]+)\s+\[(\d+)\]")
# A value stands before its label, as in "37.1,Lat". Q is the RTK flag.
_LABELLED = re.compile(r"(-?\d+\.?\d*)\s*,(Lat|Lon|Ellh|Q)\b")
# The standard deviations north, east and up follow the ellipsoidal height.
_SIGMAS = re.compile(r"Ellh\s+([\d.]+),\s*([\d.]+),\s*([\d.]+)")


def read_mrk(path: Path) -> Iterator[Entry]:
    """Yield each photo's time and position. The position is already that of the lens."""
    for line in read_text(path).splitlines():
        head = _LINE.match(line)
        # Fields are found by their labels, since their order varies.
        labelled = {label: float(value) for value, label in _LABELLED.findall(line)}
        if not head or not {"Lat", "Lon", "Ellh"} <= labelled.keys():
            continue
        sigmas = _SIGMAS.search(line)
        north, east, up = map(float, sigmas.groups()) if sigmas else (0.0, 0.0, 0.0)
        fields = {
            "latitude_deg": labelled["Lat"],
            "longitude_deg": labelled["Lon"],
            "height_m": labelled["Ellh"],
            "position_uncertainty_m": max(north, east) or None,
            "height_uncertainty_m": up or None,
            "rtk": rtk_state(labelled.get("Q")),
        }
        yield gps_seconds(week=int(head[2]), seconds=float(head[1])), fields
