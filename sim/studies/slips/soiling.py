"""Slips in a soiling campaign."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np

import skymetrology
from sim.rehearsal import change_campaign
from sim.studies.slips import Scene, Slip, column, keys, rows
from sim.studies.soiling_scenes import SCENES as OTHER_SCENES
from skymetrology.simulator.camera.raw import dng

SCENES = {"troughs": Scene("soiling"), "heliostats": Scene("soiling", OTHER_SCENES["heliostats"])}


def later(time, minutes):
    return (datetime.fromisoformat(time) + timedelta(minutes=minutes)).astimezone(UTC).isoformat()


def together(*spoilers):
    def spoil(folder):
        for spoiler in spoilers:
            spoiler(folder)

    return spoil


def long_weather(before, after):
    """Return a spoiler that lets the weather log run on, unchanged, for so many minutes."""

    def longer(table):
        first, last = table[0], table[-1]
        start = [
            first | {"time": later(first["time"], -minutes)} for minutes in range(before, 0, -2)
        ]
        return [
            *start,
            *table,
            *(last | {"time": later(last["time"], minutes)} for minutes in range(2, after, 2)),
        ]

    return rows("weather.csv", longer)


def in_photo_log(heading, change, of_files=""):
    """Return a spoiler of one column of the photo log, for files whose names hold ``of_files``."""

    def changed(row):
        return row | {heading: change(row[heading])} if of_files in row["file"] else row

    return rows("photos.csv", lambda table: [changed(row) for row in table])


def clock(minutes, of_files=""):
    return together(
        long_weather(150, 150), in_photo_log("time", lambda time: later(time, minutes), of_files)
    )


def exposure(factor, of_files):
    return in_photo_log("exposure_s", lambda value: factor * float(value), of_files)


def scaled(name, heading, factor):
    return column(name, heading, lambda value: factor * float(value))


def swapped(name, first, second):
    return rows(
        name, lambda table: [row | {first: row[second], second: row[first]} for row in table]
    )


def strip(module, **limits):
    return keys({"soiling.cleaned": [{"module": module, **limits}]})


def global_for_diffuse(table):
    sun_height = 0.49  # in the example
    return [
        row | {"dhi_w_m2": float(row["dhi_w_m2"]) + sun_height * float(row["dni_w_m2"])}
        for row in table
    ]


def one_spot_mistyped(table):
    dirtiest = min(table, key=lambda row: float(row["reflectance"]))
    return [
        row | {"reflectance": float(row["reflectance"]) + 0.2} if row is dirtiest else row
        for row in table
    ]


def flat_of_another_lens(folder):
    camera = skymetrology.load_campaign(folder).camera
    x, y = np.meshgrid(np.linspace(-1, 1, camera.width_px), np.linspace(-1, 1, camera.height_px))
    falling = 0.7 * np.exp(-0.3 * (x**2 + y**2))
    (folder / "flat.dng").write_bytes(dng(np.dstack([falling] * 3).astype(np.float32)))


def stored_calibration(change):
    """Return a spoiler that replaces the calibration flight by its file, altered by ``change``."""

    def spoil(folder):
        result = skymetrology.process(skymetrology.load_campaign(folder), workers=1)
        (folder / "stored.json").write_text(
            json.dumps(change(json.loads(result.attrs["calibration"])))
        )
        changes = {"soiling.calibration_folder": None, "soiling.calibration": "stored.json"}
        change_campaign(folder / "campaign.toml", changes)

    return spoil


CLOCK, SPOTS, STRIP = "clock|time zone", r"spots\.csv", r"\] cleaned"
SLIPS = {
    "photo log an hour late": Slip("troughs", clock(60), CLOCK),
    "photo log 20 minutes early": Slip("troughs", clock(-20), CLOCK),
    "measurement's times in another zone": Slip("troughs", clock(-60, "measurement"), CLOCK),
    "exposure filled down": Slip(
        "troughs", in_photo_log("exposure_s", lambda _: 0.001), "exposure"
    ),
    "one photo's exposure doubled": Slip("troughs", exposure(2, "0024"), "SIM_0024.*exposure"),
    "DNI and DHI swapped": Slip(
        "troughs", swapped("weather.csv", "dni_w_m2", "dhi_w_m2"), "swapped"
    ),
    "global irradiance for DHI": Slip(
        "troughs", rows("weather.csv", global_for_diffuse), "dhi_w_m2"
    ),
    "DHI in kW/m²": Slip("troughs", scaled("weather.csv", "dhi_w_m2", 0.001), "dhi_w_m2"),
    "weather an hour late, with no sunrise in it": Slip(
        "troughs",
        together(long_weather(90, 90), column("weather.csv", "time", lambda time: later(time, 60))),
        CLOCK,
    ),
    "strip on the other module": Slip("troughs", strip("A-1", y_m=[-0.85, 0.85]), STRIP),
    "strip a panel further on": Slip("troughs", strip("A-2", y_m=[0.85, 2.55]), STRIP),
    "strip twice as wide": Slip("troughs", strip("A-2", y_m=[-1.7, 1.7]), STRIP),
    "strip's x for y": Slip("troughs", strip("A-2", x_m=[-0.85, 0.85]), STRIP),
    "spots mirrored along the axis": Slip("troughs", scaled("spots.csv", "y_m", -1), SPOTS),
    "spots mirrored across the axis": Slip("troughs", scaled("spots.csv", "x_m", -1), SPOTS),
    "spots' x and y swapped": Slip("troughs", swapped("spots.csv", "x_m", "y_m"), "swapped"),
    "spots on the other module": Slip(
        "troughs", column("spots.csv", "module", lambda _: "A-1"), SPOTS
    ),
    "spots in per cent": Slip("troughs", scaled("spots.csv", "reflectance", 100), SPOTS),
    "one spot mistyped": Slip("troughs", rows("spots.csv", one_spot_mistyped), SPOTS),
    "clean reflectance 0.84 for 0.94": Slip(
        "troughs", keys({"soiling.clean_reflectance": 0.84}), "clean_reflectance"
    ),
    "spots as shares of the clean reflectance": Slip(
        "troughs", scaled("spots.csv", "reflectance", 1 / 0.94), "clean_reflectance"
    ),
    "reflectometer's angle 45° for 15°": Slip(
        "troughs",
        keys({"soiling.reflectometer_incidence_deg": 45.0}),
        "reflectometer_incidence_deg",
    ),
    "flat field of another lens": Slip("troughs", flat_of_another_lens, "flat_field"),
    "layout's elevation 5° off": Slip(
        "troughs", column("layout.csv", "elevation_deg", lambda _: 85), "layout's angles"
    ),
    "stored calibration of last week": Slip(
        "troughs",
        stored_calibration(lambda stored: stored | {"time": later(stored["time"], -7 * 24 * 60)}),
        "hours from the measurement",
    ),
    "stored calibration of another camera": Slip(
        "troughs",
        stored_calibration(lambda stored: stored | {"camera": [5280, 3956, 3700.0]}),
        "another camera",
    ),
    "heliostats: photo log an hour late": Slip("heliostats", clock(60), CLOCK),
    "heliostats: exposure filled down": Slip(
        "heliostats", in_photo_log("exposure_s", lambda _: 0.001), "exposure"
    ),
    "heliostats: strip mirrored": Slip("heliostats", strip("A02", y_m=[0.6, 1.4]), STRIP),
    "heliostats: spots' x and y swapped": Slip(
        "heliostats", swapped("spots.csv", "x_m", "y_m"), SPOTS
    ),
}
