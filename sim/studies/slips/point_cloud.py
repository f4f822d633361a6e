"""Slips in a point-cloud campaign's design, scale, axis and named markers."""

import tomllib

from sim.studies.slips import Scene, Slip, keys

COARSE = {"trough.evaluation.map_cell_m": 0.1}


def points_key(key, change):
    """Return a spoiler that passes one key of [points] through ``change``."""

    def spoil(folder):
        given = tomllib.loads((folder / "campaign.toml").read_text())["points"][key]
        keys({f"points.{key}": change(given)})(folder)

    return spoil


def bars_of(length, count=3):
    """Return a spoiler that keeps the first bars, and gives them this length."""
    return points_key("bars", lambda bars: [bar | {"length_m": length} for bar in bars[:count]])


def one_bar_mistyped(bars):
    """Return the bars with the first one's length mistyped."""
    return [bars[0] | {"length_m": 4.04}, *bars[1:]]


def ring_with_a_mirror_marker(rings):
    """Return the absorber's rings with a marker of the mirror in the first."""
    return [{"ids": ["7", *rings[0]["ids"][1:]]}, *rings[1:]]


SCENES = {
    "mounts": Scene("point-cloud", COARSE | {"points.simulation.per_panel": 4}),
    "dense": Scene("point-cloud", COARSE | {"points.simulation.per_panel": 36}),
}
_BOTH = {
    "the unit is wrong, without bars": (keys({"points.unit": "cm", "points.bars": None}), "unit"),
    "the bars are in feet": (bars_of(4 / 0.3048), "bars"),
    "the only bar is 1 % long": (bars_of(4.04, count=1), "bars"),
    "one bar of three is 1 % long": (points_key("bars", one_bar_mistyped), "bars"),
    "the focal length is 1 % long": (keys({"trough.focal_length_m": 1.727}), "focal_length_m"),
    "the focal length's digits are swapped": (
        keys({"trough.focal_length_m": 1.17}),
        "focal_length_m",
    ),
    "the axis is listed 10 mm off": (keys({"trough.axis_to_vertex_m": 0.01}), "axis_to_vertex_m"),
    "the markers' height is ten times too large": (
        keys({"points.marker_height_m": 0.02}),
        "marker_height_m",
    ),
    "an axis marker is a bar's": (keys({"points.axis_ids": ["front", "bar2b"]}), "axis"),
    "the middle is listed 0.5 m off": (
        keys({"points.front_to_middle_m": 5.7}),
        "front_to_middle_m",
    ),
    "the module is listed too short": (
        keys({"trough.panels_along": 5, "trough.supports_y_m": [-4.0, 0.0, 4.0]}),
        "panels' sizes and number",
    ),
    "the points are taken as aligned": (keys({"points.alignment": "none"}), "alignment"),
    "a ring names a marker of the mirror": (
        points_key("absorber", ring_with_a_mirror_marker),
        "absorber.* markers",
    ),
    # A module looks the same from both ends, and the glass is thinner than a jig's error.
    "front and rear are swapped": (keys({"points.axis_ids": ["rear", "front"]}), "axis_ids"),
    "the markers' height is 3 mm off": (keys({"points.marker_height_m": 0.003}), "marker_height_m"),
}
SLIPS = {
    f"{title} ({scene})": Slip(scene, *slip) for scene in SCENES for title, slip in _BOTH.items()
}
