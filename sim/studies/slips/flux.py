"""Slips in a flux campaign.

Those under the last heading cannot be caught, and are here to keep the count honest.
"""

import tomllib
from datetime import datetime, timedelta

import skymetrology
from sim.rehearsal import change_campaign
from sim.studies.flux_honesty import table_rows
from sim.studies.flux_scenes import SMALL
from sim.studies.slips import Scene, Slip, column, keys, rows

THREE_GROUPS = [*SMALL["flux.groups"], {"name": "east", "azimuth_deg": 30.0}]
SCENES = {
    "small": Scene("flux", SMALL | {"flux.groups": THREE_GROUPS}),
    "rough": Scene(
        "flux",
        SMALL
        | {
            "camera.white_level": 255,
            "camera.black_level": 4,
            "camera.position_m": [16.0, 35.0, -12.0],
            "flux.faults": {"bend_m": 0.003, "drift_px": [1.7, -1.1], "radiometer_error": 0.03},
            "flux.radiometer_uncertainty": 0.03,
        },
    ),
    "example": Scene("flux"),
}
CORNERS = [[28, 40], [101, 40], [101, 161], [28, 161]]  # of the small scene's panel, roughly


def frames(role, which, heading, change):
    """Return a spoiler that changes one column in some frames of a role.

    ``which`` is a frame's index within the role, a group's name, or None for all.
    """

    def changed(table):
        of_role = [row for row in table if row["role"] == role]
        chosen = [row for row in of_role if which in (None, row["group"])]
        if isinstance(which, int):
            chosen = [of_role[which]]
        return [row | {heading: change(row[heading])} if row in chosen else row for row in table]

    return rows("frames.csv", changed)


def times(factor):
    """Return a change that multiplies a number."""
    return lambda text: factor * float(text)


def later(seconds):
    """Return a change that moves a time so many seconds on."""
    return lambda text: (datetime.fromisoformat(text) + timedelta(seconds=seconds)).isoformat()


def becomes(value):
    """Return a change that replaces anything by this value."""
    return lambda _: value


def exchanged(first, second):
    """Return a change that swaps two texts."""
    return lambda text: {first: second, second: first}.get(text, text)


def together(*spoilers):
    """Return a spoiler that applies these in turn."""

    def spoil(folder):
        for spoiler in spoilers:
            spoiler(folder)

    return spoil


def clock(name, seconds):
    """Return a spoiler that sets a log's clock ahead, and lengthens it to cover the frames."""

    def longer(table):
        offsets = range(2, abs(seconds) + 20, 2)
        before = [
            table[0] | {"time": later(-offset)(table[0]["time"])} for offset in reversed(offsets)
        ]
        after = [table[-1] | {"time": later(offset)(table[-1]["time"])} for offset in offsets]
        return [*before, *table, *after]

    return together(rows(name, longer), column(name, "time", later(seconds)))


def cloud(role, number):
    """Return a spoiler that logs a cloud at one frame, as a weather log of another hour would."""

    def spoil(folder):
        listed = [row for row in table_rows(folder / "frames.csv") if row["role"] == role]
        moment = datetime.fromisoformat(listed[number]["time"])

        def dimmed(row):
            clouded = abs(datetime.fromisoformat(row["time"]) - moment) < timedelta(seconds=20)
            return row | {"dni_w_m2": 0.6 * float(row["dni_w_m2"])} if clouded else row

        rows("weather.csv", lambda table: list(map(dimmed, table)))(folder)

    return spoil


def entries(key, name, /, **changes):
    """Return a spoiler that passes keys of a radiometer or a group through functions.

    With None for the ``name``, it changes all of them.
    """

    def spoil(folder):
        listed = tomllib.loads((folder / "campaign.toml").read_text())["flux"][key]
        for entry in listed:
            if name in (None, entry["name"]):
                entry.update({field: change(entry.get(field)) for field, change in changes.items()})
        change_campaign(folder / "campaign.toml", {f"flux.{key}": listed})

    return spoil


def radiometer_unit(factor, names=("R1", "R2", "R3")):
    """Return a spoiler that multiplies these radiometers' readings."""
    return together(*(column("radiometers.csv", f"{name}_w_m2", times(factor)) for name in names))


def operating(folder):
    """Calibrate, and then list only the first defocus frame, as an operation frame."""
    result = skymetrology.process(skymetrology.load_campaign(folder), workers=1)
    (folder / "calibration.json").write_text(result.attrs["calibration"])
    change_campaign(folder / "campaign.toml", {"flux.calibration": "calibration.json"})

    def first_defocus(table):
        first = next(row for row in table if row["role"] == "defocus")
        return [first | {"role": "operation", "group": ""}]

    rows("frames.csv", first_defocus)(folder)


def calibration_of_another_panel(folder):
    """Evaluate an operation frame with the calibration of another rehearsed panel."""
    other = SCENES["small"].rehearse(folder / "other", seed=1000)
    operating(other)
    operating(folder)
    (other / "calibration.json").replace(folder / "calibration.json")


def corners(*order):
    """Return a spoiler that lists the panel's corners in this order."""
    return keys({"receiver.corners_px": [CORNERS[number] for number in order]})


SWAP = exchanged("west", "east")
SHARES = {"middle": 0.1, "west": 0.9, "east": 0.0}
_SLIPS = {
    # Night frames
    "shield exposure doubled": (
        frames("shield", "west", "exposure_s", times(2)),
        "shield frame.*exposure_s",
    ),
    "shield exposure 25 % short": (
        frames("shield", "middle", "exposure_s", times(0.75)),
        "shield frame.*exposure_s",
    ),
    "shield exposures in ms": (
        frames("shield", None, "exposure_s", times(1000)),
        "shield frame.*exposure_s",
    ),
    "shields swapped": (frames("shield", None, "group", SWAP), "group of those shield frames"),
    "shield listed as a scan": (
        frames("shield", "west", "role", becomes("scan")),
        "no shield frame",
    ),
    "scan exposures halved": (
        frames("scan", "east", "exposure_s", times(0.5)),
        "scan's exposure_s",
    ),
    "one scan exposure halved": (
        frames("scan", 1, "exposure_s", times(0.5)),
        "its scan.*exposure_s",
    ),
    "one scan exposure tenfold": (
        frames("scan", 1, "exposure_s", times(10)),
        "its scan.*exposure_s",
    ),
    "one scan frame in another group": (
        frames("scan", 1, "group", becomes("east")),
        "during the scan",
    ),
    "scans swapped": (frames("scan", None, "group", SWAP), "group of those scan"),
    "scan listed as dark": (frames("scan", 1, "role", becomes("dark")), "role"),
    "scan listed as background": (frames("scan", 1, "role", becomes("scan_background")), "role"),
    # Defocus frames
    "first defocus exposure doubled": (
        frames("defocus", 0, "exposure_s", times(2)),
        "defocus frame.*exposure_s",
    ),
    "first defocus exposure halved": (
        frames("defocus", 0, "exposure_s", times(0.5)),
        "defocus frame.*exposure_s",
    ),
    "defocus exposure 20 % long": (
        frames("defocus", 1, "exposure_s", times(1.2)),
        "defocus frame.*exposure_s",
    ),
    "last defocus exposure tenfold": (
        frames("defocus", -1, "exposure_s", times(10)),
        "defocus frame.*exposure_s",
    ),
    "all defocus exposures doubled": (
        frames("defocus", None, "exposure_s", times(2)),
        "defocus.*exposure_s|darker than its background",
    ),
    "defocus groups swapped": (
        frames("defocus", None, "group", SWAP),
        "group of those scan and defocus",
    ),
    "defocus time a minute late": (frames("defocus", 0, "time", later(60)), "Check the time"),
    "defocus listed as operation": (frames("defocus", 1, "role", becomes("operation")), "role"),
    "defocus listed as background": (
        frames("defocus", -1, "role", becomes("defocus_background")),
        "background.*role",
    ),
    "background exposure halved": (
        frames("defocus_background", 0, "exposure_s", times(0.5)),
        "background.*exposure_s",
    ),
    # Shift frames
    "shift exposure doubled": (
        frames("shift", 2, "exposure_s", times(2)),
        "shift frame.*exposure_s",
    ),
    "all shift exposures doubled": (
        frames("shift", None, "exposure_s", times(2)),
        "shift frames.*exposure_s|darker than its background",
    ),
    "shift background exposure": (
        frames("shift_background", 0, "exposure_s", times(10)),
        "background.*exposure_s",
    ),
    "shift listed as background": (
        frames("shift", 0, "role", becomes("shift_background")),
        "background.*role",
    ),
    "one shift's sign": (frames("shift", 0, "shift_m", times(-1)), "its shift_m"),
    "all shifts' signs": (frames("shift", None, "shift_m", times(-1)), "shift_m times -1"),
    "shifts in cm": (frames("shift", None, "shift_m", times(100)), "shift_m times 0.01"),
    "shifts halved": (frames("shift", None, "shift_m", times(0.5)), "as far as shift_m"),
    "shifts of another group": (
        frames("shift", None, "group", becomes("west")),
        "group of the shift frames",
    ),
    "shift time a minute late": (frames("shift", 1, "time", later(75)), "its time"),
    # Logs
    "radiometer clock 60 s ahead": (clock("radiometers.csv", 60), "log's clock is about"),
    "radiometer clock 24 s behind": (clock("radiometers.csv", -24), "log's clock is about"),
    "radiometer log in another zone": (clock("radiometers.csv", 3600), "log's clock is about"),
    "radiometer log of another day": (
        column("radiometers.csv", "time", later(86400)),
        "time zones",
    ),
    "radiometers in kW/m²": (radiometer_unit(0.001), "unit"),
    "radiometers tenfold": (radiometer_unit(10), "unit"),
    "one radiometer tenfold": (radiometer_unit(10, ["R2"]), "R2.*unit"),
    "radiometers swapped": (
        entries("radiometers", None, name=exchanged("R1", "R2")),
        "names or places",
    ),
    "radiometers on the other side": (entries("radiometers", None, x_m=times(-1)), "x_m"),
    "radiometers from the panel's edge": (
        entries("radiometers", None, x_m=lambda x: x - 0.15),
        "its x_m",
    ),
    "one radiometer's height": (entries("radiometers", "R2", z_m=becomes(0.2)), "z_m"),
    "radiometer named twice": (entries("radiometers", "R2", name=becomes("R1")), "twice"),
    "weather of another day": (column("weather.csv", "time", later(86400)), "time zones"),
    "weather clock 2 min ahead": (clock("weather.csv", 120), "weather's clock"),
    "cloud logged at a shift": (cloud("shift", 2), "weather's clock"),
    "cloud logged at a defocus frame": (cloud("defocus", 1), "weather's clock"),
    # The campaign
    "corners anticlockwise": (corners(0, 3, 2, 1), "corners_px"),
    "corners row by row": (corners(0, 1, 3, 2), "corners_px"),
    "corners from the top right": (corners(1, 2, 3, 0), "corners_px"),
    "corners from the bottom right": (corners(2, 3, 0, 1), "corners_px"),
    "corners as row and column": (
        keys({"receiver.corners_px": [pixel[::-1] for pixel in CORNERS]}),
        "corners_px",
    ),
    "one tube too few": (keys({"receiver.tubes": 5}), "tubes is 5"),
    "panel too wide": (keys({"receiver.width_m": 0.36}), "width_m"),
    "panel too low": (keys({"receiver.height_m": 0.42}), "height_m"),
    "tubes too thin": (keys({"receiver.tube_diameter_m": 0.038}), "tube_diameter_m"),
    "camera's axes mixed up": (keys({"camera.position_m": [3.0, 16.0, -40.0]}), "position_m"),
    "black level too high": (keys({"camera.black_level": 120}), "black_level"),
    "white level of 16 bits": (keys({"camera.white_level": 65535}), "white_level"),
    "patch above the panel": (keys({"flux.shield_patch_m.z": [0.32, 0.37]}), "shield_patch_m"),
    "patch on the tubes": (keys({"flux.shield_patch_m.z": [-0.37, -0.22]}), "shield_patch_m"),
    "azimuths' signs": (entries("groups", None, azimuth_deg=times(-1)), "azimuth_deg"),
    "group misspelt": (entries("groups", "west", name=becomes("West")), "names alike"),
    "shield factor in per cent": (
        entries("groups", "west", shield_factor=becomes(110)),
        "shield_factor",
    ),
    # A stored calibration
    "calibration of another panel": (calibration_of_another_panel, "another view"),
    "calibration of a doubtful run": (together(radiometer_unit(10), operating), "doubtful run"),
    "operation exposure tenfold": (
        together(operating, frames("operation", 0, "exposure_s", times(10))),
        "exposure_s",
    ),
    "operation with another height": (
        together(operating, keys({"receiver.height_m": 0.6})),
        "another panel",
    ),
    # What no other data contradict
    "operation with wrong shares": (
        together(
            operating,
            keys(
                {"flux.groups": [{"name": name, "share": share} for name, share in SHARES.items()]}
            ),
        ),
        "share",
    ),
    "operation exposure doubled": (
        together(operating, frames("operation", 0, "exposure_s", times(2))),
        "exposure_s",
    ),
    "all radiometers 20 % high": (radiometer_unit(1.2), "radiometer"),
    "shield factor inverted": (
        entries("groups", "west", shield_factor=becomes(0.8)),
        "shield_factor",
    ),
    "azimuth 15° off": (entries("groups", "west", azimuth_deg=becomes(-25.0)), "azimuth_deg"),
    "shield distance tenfold": (keys({"receiver.shield_distance_m": 0.6}), "shield_distance_m"),
}
SLIPS = {title: Slip("small", spoil, cause) for title, (spoil, cause) in _SLIPS.items()}
