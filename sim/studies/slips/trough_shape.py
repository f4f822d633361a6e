"""Slips in a trough shape campaign: its collector, layout, site, camera and ground."""

import tomllib
from pathlib import Path

from sim.rehearsal import change_campaign
from sim.studies.slips import Scene, Slip, column, keys, rows
from sim.studies.trough_scenes import ONE_MODULE, SMALL
from sim.studies.trough_scenes import SCENES as ACCURACY_SCENES

SHORT = {
    f"trough.{key}": value for key, value in SMALL.items()
} | {  # so that a rehearsal takes seconds
    "trough.panels_along": 2,
    "trough.supports_y_m": [-1.6, 0.0, 1.6],
    "trough.evaluation.map_cell_m": 0.05,
}
SCENES = {
    "detail": Scene(
        "trough-shape",
        ONE_MODULE
        | SHORT
        | {"trough.field": {"rows": 1, "modules_per_row": 2, "elevation_deg": 88.0}}
        | {"trough.passes": {"photos": 24, "oblique_photos": 5}},
    ),
    "survey": Scene("trough-survey"),
    "ground": Scene("trough-shape", ACCURACY_SCENES["from the ground"]),
}


def shifted(key, amount):
    """Return a spoiler that adds to one number of the campaign."""

    def spoil(folder: Path):
        section, name = key.split(".")
        path = folder / "campaign.toml"
        change_campaign(path, {key: tomllib.loads(path.read_text())[section][name] + amount})

    return spoil


def layout(heading, change, only=""):
    """Return a spoiler that changes a layout's column where the id starts with ``only``."""

    def changed(row):
        return row | {heading: change(float(row[heading]))} if row["id"].startswith(only) else row

    return rows("modules.csv", lambda table: [changed(row) for row in table])


def collector(scene, key, value, cause=None):
    """Return the slip of one key of [trough], whose message must name that key."""
    return Slip(scene, keys({f"trough.{key}": value}), cause or key.split(".")[-1])


DIMENSIONS = "panel_spans_m|panel_length_m|dimensions"
FRAME = r"\[site\]|layout|position"
SLIPS = {
    "absorber 10 mm too thick": collector("detail", "absorber_diameter_m", 0.08),
    "absorber's radius for its diameter": collector("survey", "absorber_diameter_m", 0.035),
    "glass's diameter for the absorber's": collector("detail", "absorber_diameter_m", 0.115),
    "glass left out": collector("detail", "glass_diameter_m", None),
    "focal length rounded up by 2 cm": collector("detail", "focal_length_m", 1.51),
    "another collector's focal length": collector("detail", "focal_length_m", 1.71),
    "another collector's focal length, in a survey": collector("survey", "focal_length_m", 1.49),
    "aperture 2 % too wide": collector(
        "detail", "panel_spans_m", [[0.05, 1.3], [1.33, 2.55]], DIMENSIONS
    ),
    "gap between the panels 0.1 m off": collector(
        "detail", "panel_spans_m", [[0.05, 1.2], [1.23, 2.5]], DIMENSIONS
    ),
    "panels 3 cm too short": collector("detail", "panel_length_m", 1.52, DIMENSIONS),
    "a panel too many": collector("detail", "panels_along", 3),
    "supports from the module's end": collector("detail", "supports_y_m", [0.0, 1.6, 3.2]),
    "middle support left out": collector("detail", "supports_y_m", [-1.6, 1.6]),
    "axis 0.3 m under the vertex": collector("detail", "axis_to_vertex_m", 0.3),
    "tube's offset ten times too large": collector(
        "ground", "evaluation.absorber_offset_m", [0.0, -0.02]
    ),
    "tube's sideways offset, which it has not": collector(
        "survey", "evaluation.absorber_offset_m", [0.02, 0.0]
    ),
    "stale elevations": Slip(
        "survey", layout("elevation_deg", lambda angle: angle - 1.5), "elevation_deg"
    ),
    "elevations in the other sense": Slip(
        "detail", layout("elevation_deg", lambda angle: 180 - angle), "sense"
    ),
    "elevations from the zenith": Slip(
        "detail", layout("elevation_deg", lambda angle: 90 - angle), "elevation_deg"
    ),
    "one of two rows stale": Slip(
        "survey", layout("elevation_deg", lambda angle: angle + 1.5, "B"), "listed elevation"
    ),
    "axis reversed, leaning": Slip(
        "detail", layout("axis_azimuth_deg", lambda _: 180), "axis_azimuth_deg"
    ),
    "axis reversed, at the zenith": Slip(
        "survey", layout("axis_azimuth_deg", lambda _: 180), "axis_azimuth_deg"
    ),
    "axis from grid north": Slip(
        "detail", layout("axis_azimuth_deg", lambda _: 1.5), "axis_azimuth_deg"
    ),
    "ground's height for the axis's": Slip(
        "detail", layout("up_m", lambda _: 0.0), "up_m|height_m"
    ),
    "one height mistyped": Slip("survey", layout("up_m", lambda up: up + 0.5, "A-1"), "up_m"),
    "layout one row off": Slip("survey", layout("east_m", lambda east: east + 17), FRAME),
    "site's latitude mistyped": Slip("detail", shifted("site.latitude_deg", 1e-4), FRAME),
    "site's height above sea level": Slip("detail", shifted("site.height_m", -50), "height_m"),
    "lens 4 % longer": Slip(
        "detail", keys({"camera.fx_px": 2500.0, "camera.fy_px": 2500.0}), "fx_px"
    ),
    "distortion left out": Slip("detail", keys({"camera.distortion": None}), "distortion"),
    "tripod 1 m off": collector("ground", "ground.camera_m", [31.0, 0.0, 6.0]),
    "inclinometer's zero 1° off": Slip(
        "ground",
        column("inclinometer.csv", "elevation_deg", lambda angle: float(angle) + 1),
        "inclinometer",
    ),
}
