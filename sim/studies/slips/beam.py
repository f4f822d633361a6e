"""Slips in a beam campaign's frames, targets, layout and site."""

import tomllib
from datetime import datetime, timedelta

import numpy as np

from sim.studies.slips import Scene, Slip, column, keys, rows

COMMAND = ("normal_azimuth_deg", "normal_elevation_deg")


def later(time, seconds):
    """Return the text of a time so many seconds later."""
    return (datetime.fromisoformat(time) + timedelta(seconds=seconds)).isoformat()


def clock(seconds):
    """Return a spoiler that sets the frames' clock ahead."""
    return column("frames.csv", "time", lambda time: later(time, seconds))


def third_row(heading, change):
    """Return a spoiler that passes one text of the third frame through ``change``."""
    return rows(
        "frames.csv",
        lambda table: [*table[:2], table[2] | {heading: change(table[2][heading])}, *table[3:]],
    )


def target(key, change):
    """Return a spoiler that passes the target's corners, as an array, through ``change``."""

    def spoil(folder):
        (given,) = tomllib.loads((folder / "campaign.toml").read_text())["beam"]["targets"]
        keys({"beam.targets": [given | {key: change(np.array(given[key])).tolist()}]})(folder)

    return spoil


def without_commands(spoil):
    """Return a spoiler that empties the commands, and then applies another."""

    def both(folder):
        rows("frames.csv", lambda table: [row | dict.fromkeys(COMMAND, "") for row in table])(
            folder
        )
        spoil(folder)

    return both


def names_one_row_off(table):
    """Return the rows, each with the next one's heliostat."""
    return [
        row | {"heliostat": other["heliostat"]}
        for row, other in zip(table, [*table[1:], table[0]], strict=True)
    ]


def commands_swapped(table):
    """Return the rows with their commanded azimuth and elevation exchanged."""
    return [
        row | dict(zip(COMMAND, (row[COMMAND[1]], row[COMMAND[0]]), strict=True)) for row in table
    ]


def times_filled_down(table):
    """Return the rows, all with the first one's time."""
    return [row | {"time": table[0]["time"]} for row in table]


def layout_mirrored(folder):
    """Give the campaign a layout with east and west exchanged."""
    layout = folder / tomllib.loads((folder / "campaign.toml").read_text())["heliostat"]["layout"]
    # The rehearsal's layout lies outside its folder, so a copy is spoiled.
    (folder / "layout.csv").write_bytes(layout.read_bytes())
    column("layout.csv", "east_m", lambda east: -float(east))(folder)
    keys({"heliostat.layout": "layout.csv"})(folder)


SCENES = {"example": Scene("beam")}
SLIPS = {
    "the clock is an hour late": Slip("example", clock(-3600), "clock"),
    "the clock is half a minute ahead": Slip("example", clock(30), "clock"),
    "the clock has twelve hours": Slip("example", clock(-12 * 3600), "frames' time"),
    "one time is mistyped": Slip(
        "example", third_row("time", lambda time: later(time, 600)), "before its time"
    ),
    "the time is filled down": Slip(
        "example", rows("frames.csv", times_filled_down), "its own time"
    ),
    "one frame names a neighbour": Slip(
        "example", third_row("heliostat", lambda _: "A04"), "heliostat A03"
    ),
    "the heliostats are one row off": Slip(
        "example", rows("frames.csv", names_one_row_off), "that of the heliostat"
    ),
    "one angle of a command is blank": Slip(
        "example", third_row(COMMAND[1], lambda _: ""), COMMAND[1]
    ),
    "one command is mistyped": Slip(
        "example", third_row(COMMAND[1], lambda angle: float(angle) + 10), "command"
    ),
    "the command's columns are swapped": Slip(
        "example", rows("frames.csv", commands_swapped), "normal_elevation|comm"
    ),
    "the target is listed 2 m high": Slip(
        "example", target("corners_m", lambda xyz: np.add(xyz, (0, 0, 2))), "corners_m"
    ),
    "the target is in feet": Slip(
        "example", target("corners_m", lambda xyz: xyz / 0.3048), "corners_m"
    ),
    "left and right are swapped": Slip(
        "example", target("corners_m", lambda xyz: xyz[[1, 0, 3, 2]]), "corners_m"
    ),
    "one corner is mistyped": Slip(
        "example",
        target("corners_m", lambda xyz: xyz + np.outer((1, 0, 0, 0), (0.5, 0, 0))),
        "corners_m",
    ),
    "the pixel corners are 100 px off": Slip(
        "example", target("corners_px", lambda uv: np.add(uv, (100, 0))), "corners_px"
    ),
    "the longitude has lost its sign": Slip(
        "example", keys({"site.longitude_deg": 2.3566}), "longitude"
    ),
    "the layout's east is mirrored": Slip("example", layout_mirrored, "layout"),
    # Nothing can contradict these two.
    "the target is listed 0.1 m high": Slip(
        "example", target("corners_m", lambda xyz: np.add(xyz, (0, 0, 0.1))), "corners_m"
    ),
    "the clock is an hour late, without commands": Slip(
        "example", without_commands(clock(-3600)), "clock"
    ),
}
