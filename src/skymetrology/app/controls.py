"""The page's controls, by the campaign keys that they set, and messages put into their words."""

import re
from typing import Literal, NamedTuple

from skymetrology.files.flights.flown import FLIGHT_KEY
from skymetrology.planner.sorties.retake import RETAKE_START


class Number(NamedTuple):
    """A field for a number. An empty one removes its key, so that the default holds."""

    label: str
    method: str | None = None  # the only method that has it; None for all
    place: Literal["main", "more"] = "more"  # in plain view, or under "More settings"
    is_whole: bool = False


NUMBERS = {
    "heliostat.pattern.target_mrad": Number("Accuracy wanted [mrad]", "heliostat", "main"),
    "heliostat.pattern.step_m": Number("Photo spacing [m]", "heliostat", "main"),
    "heliostat.pattern.distance_m": Number("Distance [m]", "heliostat", "main"),
    "trough.passes.height_m": Number("Height [m]", "trough-shape", "main"),
    "soiling.route.distance_m": Number("Distance [m]", "soiling", "main"),
    "soiling.route.step_m": Number("Photo spacing [m]", "soiling", "main"),
    "flight.ceiling_m": Number("Ceiling [m]", place="main"),
    "flight.drones": Number("Drones", place="main", is_whole=True),
    "flight.clearance_m": Number("Clearance [m]"),
    "flight.battery_minutes": Number("Battery [min]"),
    "flight.turnaround_minutes": Number("Turnaround [min]"),
    "flight.speed_m_s": Number("Speed [m/s]"),
    "flight.exposure_s": Number("Longest exposure [s]"),
    "flight.max_mission_items": Number("Most waypoints", is_whole=True),
    "flight.separation_m": Number("Between drones [m]"),
    "trough.passes.photos": Number("Photos in a sweep", "trough-shape", is_whole=True),
    "trough.evaluation.largest_uncertainty_mrad": Number(
        "Noisiest cell kept [mrad]", "trough-shape"
    ),
    "soiling.route.radius_m": Number("Calibration radius [m]", "soiling"),
}
LABELS = {key: number.label for key, number in NUMBERS.items()} | {
    "flight.start": "First take-off",
    "flight.aircraft": "Aircraft",
    "flight.capture": "Capture",
    "trough.passes.kind": "Accuracy",
    "trough.tracking": "The collectors follow the sun",
    "trough.drive_log": "Drive log",
    "soiling.spots": "Reflectometer readings",
    "weather.file": "Irradiance during the flight",
    "camera": "Camera",
    RETAKE_START: "Retake's take-off",
}


class Drawn(NamedTuple):
    """Something that is changed on the map."""

    noun: str  # stands for its key in a sentence
    how: str  # what to do to change it


DRAWN = {
    "flight.home_m": Drawn("the home", "drag a home"),
    "flight.more_homes_m": Drawn("the homes", "add a home with “Home”"),
    "flight.fence": Drawn("the fence", "draw the fence again with “Fence”"),
    "flight.skip": Drawn("the mirrors to leave out", "leave mirrors out with “Remove”"),
    "flight.measure": Drawn("the selected mirrors", "choose the mirrors with “Select”"),
    FLIGHT_KEY: Drawn("the list of flights", "choose the flight in the list"),
    "obstacles": Drawn("the obstacles", "click an obstacle to change it"),
}
# Patterns for the keys that messages write otherwise than as "[section] name". The lookaheads skip
# a section that is followed by one of its keys, as in "[camera] width_px".
_SPELLED = {
    FLIGHT_KEY: r"--flight\b",
    RETAKE_START: r"--start\b",
    "camera": r"\[camera\](?! \w+_)",
    "obstacles": r"\[\[obstacles\]\](?! \w+_)",
}


def quoted(key: str) -> str:
    """Return a control's label without its unit, in quotation marks."""
    return f"“{LABELS[key].partition(' [')[0]}”"


def remedies(keys: tuple[str, ...]) -> list[str]:
    """Return what the user can do on the page about the campaign keys that an error blames.

    Keys that have no control are left out.
    """
    ways = [
        DRAWN[key].how if key in DRAWN else f"change {quoted(key)}"
        for key in keys
        if key in DRAWN | LABELS
    ]
    return list(dict.fromkeys(ways))


def in_page_words(message: str, method: str) -> str:
    """Return a message with each key that has a control called by that control's name.

    This only rewords. The page learns what to highlight from the error's `Places`, not its text.
    """
    names = {key: drawn.noun for key, drawn in DRAWN.items()}
    names |= {
        key: quoted(key)
        for key in LABELS
        if key not in NUMBERS or NUMBERS[key].method in (None, method)
    }
    for key, name in names.items():
        message = re.sub(_spelling(key), name, message)
    return message


def _spelling(key: str) -> str:
    """Return a pattern for a key as messages write it.

    A name with an underscore is also found alone, unless it follows another section or is part of a
    path. A plain word counts only after its section.
    """
    if key in _SPELLED:
        return _SPELLED[key]
    section, _, name = key.rpartition(".")
    in_section = rf"\[{re.escape(section)}\] {name}\b"
    if "_" not in name:
        return in_section
    alone = rf"(?<!\] )(?<![\w./-]){name}\b(?![./-]\w)"
    return f"{in_section}|{alone}"
