"""Slips in a heliostat campaign."""

import tomllib
from datetime import datetime, timedelta

import numpy as np

from sim.rehearsal import SURVEYED, change_campaign
from sim.studies.slips import Scene, Slip, column, keys, rows
from skymetrology.plant.frames import azimuth_elevation, heliostat_to_site

LAYOUT, AZIMUTH, ELEVATION = "orientations.csv", "normal_azimuth_deg", "normal_elevation_deg"

SCENES = {
    "example": Scene("heliostat", {"flight.capture": "moving"}),
    "curved facets on sand": Scene(
        "heliostat",
        SURVEYED
        | {
            "heliostat.facet_columns": 3,
            "heliostat.facet_width_m": 1.0,
            "heliostat.focal_length_m": 120.0,
            "heliostat.facet_focal_length_m": 120.0,
            "heliostat.pattern.step_m": 0.4,
            "simulation.ground": "sand",
            "simulation.cloud_cover": 0.6,
        },
    ),
    "night": Scene(
        "heliostat",
        SURVEYED | {"flight.start": datetime(2027, 3, 15, 22, 0), "heliostat.pattern.step_m": 0.35},
    ),
}


def leds(key, change):
    """Return a spoiler that passes the list of all LEDs' values of one key through ``change``."""

    def spoil(folder):
        path = folder / "campaign.toml"
        typed = tomllib.loads(path.read_text())["leds"]
        values = np.array(change(np.array([led[key] for led in typed]))).tolist()
        change_campaign(
            path, {"leds": [led | {key: value} for led, value in zip(typed, values, strict=True)]}
        )

    return spoil


def unlit_led(folder):
    """The campaign lists an LED that was not on board."""
    path = folder / "campaign.toml"
    spare = {"colour": "magenta", "offset_m": [0.0, 0.3, 0.0], "radius_m": 0.035}
    change_campaign(path, {"leds": [*tomllib.loads(path.read_text())["leds"], spare]})


def shifted(key, amount):
    """Return a spoiler that adds to one dotted key of the campaign."""

    def spoil(folder):
        section, name = key.split(".")
        typed = tomllib.loads((folder / "campaign.toml").read_text())[section][name]
        keys({key: typed + amount})(folder)

    return spoil


def numbers(heading, change):
    """Return a spoiler that passes the numbers of a layout's column through ``change``."""
    return column(LAYOUT, heading, lambda text: change(float(text)))


def earlier(days):
    """Return a spoiler that moves the layout's times so many days back."""
    return column(
        LAYOUT, "time", lambda text: (datetime.fromisoformat(text) - timedelta(days)).isoformat()
    )


def other_plan(east, north, further):
    """Return a spoiler that gives the layout of a plan whose meeting point lay elsewhere.

    The arguments are its metres from this plan's. That layout has no times.
    """

    def change(table):
        pivots = np.array(
            [[float(row[name]) for name in ("east_m", "north_m", "up_m")] for row in table]
        )
        angles = np.radians([[float(row[name]) for row in table] for name in (AZIMUTH, ELEVATION)])
        normals = heliostat_to_site(*angles)[:, :, 2]
        across = np.eye(3) - normals[:, :, None] * normals[:, None]
        meeting = np.linalg.solve(across.sum(0), np.einsum("hij,hj->i", across, pivots))
        other = meeting + np.array([east, north, 0]) + further * normals.mean(0)
        for row, azimuth, elevation in zip(
            table, *np.degrees(azimuth_elevation(other - pivots)), strict=True
        ):
            row |= {AZIMUTH: azimuth, ELEVATION: elevation}
            del row["time"]
        return table

    return rows(LAYOUT, change)


def slipped(*headings):
    """These columns of the layout were pasted one row too low."""

    def change(table):
        return [
            row | {name: table[number - 1][name] for name in headings}
            for number, row in enumerate(table)
        ]

    return rows(LAYOUT, change)


def example(spoil, cause):
    """Return a slip in the scene "example"."""
    return Slip("example", spoil, cause)


SLIPS = {
    "two LEDs' colours swapped": example(
        leds("colour", lambda colours: colours[[0, 2, 1]]), "LED.*exchanged"
    ),
    "the LEDs' second axis counts upward": example(
        leds("offset_m", lambda at: at * (1, -1, 1)), "LED.*'down'"
    ),
    "the LEDs' axes are right, forward, down": example(
        leds("offset_m", lambda at: at[:, [0, 2, 1]]), "LED.*axes"
    ),
    "the LEDs' offsets in centimetres": example(
        leds("offset_m", lambda at: 100 * at), "LED.*centimetres"
    ),
    "one LED 8 cm off": example(
        leds("offset_m", lambda at: at + np.diag([0.08, 0, 0])), r"LED.*uses red"
    ),
    "all LEDs measured from the hull, 10 cm off": example(
        leds("offset_m", lambda at: at - (0, 0.1, 0)), "leds"
    ),
    "the red LED listed as yellow": example(
        leds("colour", lambda _: ["yellow", "green", "blue"]), "leds.. colour"
    ),
    "the LEDs' radius in centimetres": example(
        leds("radius_m", lambda radii: 100 * radii), "radius_m"
    ),
    "yesterday's times": example(earlier(1), "another flight"),
    "another plan, 0.5 m aside": example(other_plan(0.0, 0.5, 0.0), "another flight's plan"),
    "another plan, 6 m aside": example(other_plan(0.0, 6.0, 0.0), "plan"),
    "another plan, 40 m aside": example(other_plan(0.0, 40.0, 0.0), "plan"),
    "another plan, 8 m further": example(other_plan(0.0, 0.0, 8.0), "another flight's plan"),
    "azimuths from south": example(numbers(AZIMUTH, lambda angle: angle - 180), "from south"),
    "zenith angles": example(numbers(ELEVATION, lambda angle: 90 - angle), "zenith"),
    "angles one row off": example(slipped(AZIMUTH, ELEVATION), "1 row below"),
    "ids one row off": example(slipped("id"), r"\bid"),
    "facets' width and height swapped": example(
        keys({"heliostat.facet_width_m": 1.2, "heliostat.facet_height_m": 1.5}), "size|dimensions"
    ),
    "facets 5 cm too wide": example(
        shifted("heliostat.facet_width_m", 0.05), "size|dimensions|facet_width_m"
    ),
    "a gap of 0.3 m for 0.03": example(
        keys({"heliostat.facet_gap_m": 0.3}), "size|dimensions|facet_gap_m"
    ),
    "one column of facets too many": example(
        keys({"heliostat.facet_columns": 3}), "count|facet_columns"
    ),
    "the whole mirror as one column": example(
        keys({"heliostat.facet_columns": 1, "heliostat.facet_width_m": 3.03}), "count|facet_columns"
    ),
    "the radius for the focal length": example(
        keys({"heliostat.focal_length_m": 140.0}), "] focal_length_m"
    ),
    "flat facets listed as curved": example(
        keys({"heliostat.facet_focal_length_m": 70.0}), "facet_focal_length_m"
    ),
    "pivot_to_mirror_m ten times too large": example(
        keys({"heliostat.pivot_to_mirror_m": 2.0}), "mirror_m puts"
    ),
    "pivot_to_mirror_m left out": example(
        keys({"heliostat.pivot_to_mirror_m": None}), "mirror_m puts"
    ),
    "the site's height above sea level": example(shifted("site.height_m", -50.0), "height_m"),
    "the site 11 m too far north": example(shifted("site.latitude_deg", 1e-4), r"\[site\]"),
    "the layout one row too far north": example(
        numbers("north_m", lambda metres: metres + 7), "layout"
    ),
    "the lens 3 % too long": example(
        keys({"camera.fx_px": 2472.0, "camera.fy_px": 2472.0}), "fx_px"
    ),
    "the principal point 60 px off": example(shifted("camera.cx_px", 60.0), "cx_px"),
    "no distortion": example(keys({"camera.distortion": [0.0] * 5}), "distortion"),
    "an LED listed that was not on board": example(unlit_led, "hardly any reflex in magenta"),
    "curved facets listed as flat": Slip(
        "curved facets on sand",
        keys({"heliostat.facet_focal_length_m": None}),
        "facet_focal_length_m",
    ),
    "two LEDs' colours swapped, by night": Slip(
        "night", leds("colour", lambda colours: colours[[0, 2, 1]]), "LED"
    ),
}
