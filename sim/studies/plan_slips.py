"""Spoil each input of a plan in turn, and count the slips caught and the sound plans doubted.

python -m sim.studies.plan_slips
"""

import re
import tempfile
import warnings
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple
from zoneinfo import ZoneInfo

import skymetrology
from sim.rehearsal import varied


class Slip(NamedTuple):
    """One mistake. It is caught if a refusal or a doubt names its cause."""

    example: str
    changes: dict
    cause: str  # a pattern that the message must hold


MAVIC = {"flight.aircraft": "dji-mavic-3e", "camera": None}
MAVIC_STILLS = {
    "width_px": 5280,
    "height_px": 3956,
    "fx_px": 3713.0,
    "fy_px": 3713.0,
    "cx_px": 2640,
    "cy_px": 1978,
}
NIGHT = datetime(2027, 2, 17, 23)
SUMMER = datetime(2027, 6, 10, 10)
TOWER = {"name": "tower", "centre_m": [0.0, 0.0], "radius_m": 5.0, "height_m": 45.0}
LED = {"colour": "red", "offset_m": [0.0, -0.3, 0.0], "radius_m": 0.035}
ONE_FACET = {"heliostat.facet_columns": 1, "heliostat.facet_rows": 1}
WIDE_LENS = {"camera.fx_px": 900.0, "camera.fy_px": 900.0, "trough.passes.height_m": 40.0}


def start_at_offset(hours):
    """Return the change that starts a flight at 11:00 in a zone this many hours from UTC."""
    return {"flight.start": datetime(2027, 2, 17, 11, tzinfo=timezone(timedelta(hours=hours)))}


SLIPS = {
    "troughs at 23:00": Slip("trough-shape", {"flight.start": NIGHT}, "It is dark"),
    "troughs at sunrise": Slip(
        "trough-survey", {"flight.start": datetime(2027, 2, 17, 8, 5)}, "too dim"
    ),
    "troughs on a day of glints": Slip("trough-shape", {"flight.start": SUMMER}, "glint"),
    "troughs with the sun in the focus": Slip(
        "trough-shape", {"flight.start": datetime(2027, 2, 17, 13, 20)}, "focus"
    ),
    "soiling at 23:00": Slip("soiling", {"flight.start": NIGHT}, "dark"),
    "soiling two hours early": Slip(
        "soiling", {"flight.start": datetime(2023, 12, 15, 11)}, "start"
    ),
    "soiling in too wide steps": Slip("soiling", {"soiling.route.step_m": 20.0}, "step_m"),
    "heliostats at night, untied": Slip("heliostat", {"flight.start": NIGHT}, "in the dark"),
    "beams at night": Slip("beam", {"beam.start": NIGHT}, r"\[beam\] start"),
    "the start's offset has the wrong sign": Slip(
        "trough-survey", start_at_offset(-1), "UTC offset"
    ),
    "a far offset without a zone": Slip(
        "trough-survey", start_at_offset(7) | {"site.timezone": None}, "UTC offset"
    ),
    "another continent's zone": Slip(
        "trough-survey", {"site.timezone": "America/Denver"}, "timezone"
    ),
    "the neighbouring zone": Slip("trough-survey", {"site.timezone": "Europe/Lisbon"}, "timezone"),
    "the latitude's sign": Slip("trough-survey", {"site.latitude_deg": -37.0946}, "latitude_deg"),
    "the longitude's sign, near Greenwich": Slip(
        "trough-survey", {"site.longitude_deg": 2.3566}, "longitude_deg"
    ),
    "a DJI with the toy camera": Slip(
        "heliostat", {"flight.aircraft": "dji-matrice-30"}, r"\[camera\] has only"
    ),
    "an ArduPilot with the toy camera": Slip(
        "trough-shape", {"flight.aircraft": "ardupilot"}, r"\[camera\] has only"
    ),
    "the photos' camera for a video": Slip(
        "trough-survey", {"camera": MAVIC_STILLS}, "describe the video"
    ),
    "the video's lens for the photos": Slip(
        "trough-shape",
        MAVIC | {"camera": MAVIC_STILLS | {"fx_px": 2700.0, "fy_px": 2700.0}},
        "fx_px",
    ),
    "a focal length in millimetres": Slip(
        "heliostat", {"camera.fx_px": 12.3, "camera.fy_px": 12.3}, "millimetres"
    ),
    "a focal length 10 % off": Slip(
        "trough-shape", {"camera.fx_px": 2640.0, "camera.fy_px": 2640.0}, "fx_px"
    ),
    "a digit of fy_px": Slip("trough-shape", {"camera.fy_px": 2100.0}, "fy_px"),
    "width and height swapped": Slip(
        "heliostat", {"camera.width_px": 900, "camera.height_px": 1200}, "swapped"
    ),
    "an LED's offset ten times too large": Slip(
        "heliostat", {"leds": [LED | {"offset_m": [0, -3, 0]}]}, "offset_m"
    ),
    "an LED's radius ten times too large": Slip(
        "heliostat", {"leds": [LED | {"radius_m": 0.35}]}, "radius_m"
    ),
    "three batteries' time": Slip(
        "trough-survey", MAVIC | {"flight.battery_minutes": 96.0}, "battery_minutes"
    ),
    "another DJI model": Slip("trough-survey", MAVIC | {"flight.dji_model": "M30"}, "dji_model"),
    "no tower": Slip("heliostat", {"obstacles": [], "heliostat.aim_m": [0.0, 5.0, 40.0]}, "tower"),
    "a tower of half its height": Slip(
        "heliostat",
        {"obstacles": [TOWER | {"height_m": 22.0}], "heliostat.aim_m": [0.0, 5.0, 40.0]},
        "tower",
    ),
    "the same, with no aim_m": Slip(
        "heliostat", {"obstacles": [TOWER | {"height_m": 22.0}]}, "tower"
    ),
    "a tower under the ground": Slip(
        "heliostat", {"obstacles": [TOWER | {"height_m": -45.0}]}, "below the ground"
    ),
    "home's east and north swapped": Slip(
        "trough-shape", {"flight.home_m": [-10.0, -25.0, 0.0]}, "home_m"
    ),
    "heliostats from too far": Slip(
        "heliostat",
        {"heliostat.pattern.distance_m": 220.0, "flight.ceiling_m": 250.0},
        "distance_m",
    ),
    "heliostats without tie legs": Slip(
        "heliostat", {"heliostat.pattern.tie_legs": "never"}, "tie_legs"
    ),
    "a line instead of a meander": Slip(
        "heliostat", ONE_FACET | {"heliostat.pattern.kind": "line"}, "meander"
    ),
    "a low, coarse video": Slip(
        "trough-survey", WIDE_LENS | {"flight.aircraft": "dji-mavic-3e"}, "largest_uncertainty"
    ),
    "a tube half as long": Slip(
        "trough-shape", {"trough.supports_y_m": [-3.0, 3.0]}, "supports_y_m"
    ),
}

# Solar plants' latitude, longitude and zone. Kashgar's clocks are the furthest from the sun.
SITES = {
    "Almería": (37.09, -2.36, "Europe/Madrid"),
    "Ouarzazate": (31.05, -6.87, "Africa/Casablanca"),
    "Mojave": (35.01, -117.56, "America/Los_Angeles"),
    "Dubai": (24.75, 55.37, "Asia/Dubai"),
    "Kashgar": (39.47, 75.99, "Asia/Shanghai"),
    "Upington": (-28.54, 21.08, "Africa/Johannesburg"),
    "Atacama": (-22.77, -69.48, "America/Santiago"),
    "Woomera": (-31.2, 136.8, "Australia/Adelaide"),
}
# Each example, with the hour of the sun's time at which its guide would have it flown.
SOUND = (
    ("trough-shape", 10.5, {}),
    ("trough-shape", 10.5, MAVIC),
    ("trough-survey", 10.5, {}),
    ("trough-survey", 10.5, MAVIC | {"trough.passes.height_m": None}),
    ("heliostat", 9.0, {}),
    ("soiling", 11.9, {}),
    ("beam", 11.0, {}),
)


def moved(example, site, solar_hour):
    """Return the changes that move an example to the site, on a day of its winter."""
    latitude, longitude, zone = site
    midnight = (
        datetime(2027, 1, 15, tzinfo=UTC) if latitude > 0 else datetime(2027, 7, 15, tzinfo=UTC)
    )
    start = (midnight + timedelta(hours=solar_hour - longitude / 15)).astimezone(ZoneInfo(zone))
    return {
        "site.latitude_deg": latitude,
        "site.longitude_deg": longitude,
        "site.timezone": zone,
        "beam.start" if example == "beam" else "flight.start": start.replace(
            tzinfo=None, second=0, microsecond=0
        ),
    }


def objections(example, changes, folder):
    """Plan a varied example, and return the messages with which it was refused or doubted."""
    try:
        with warnings.catch_warnings(action="ignore"):
            plan = skymetrology.plan(varied(example, folder, changes))
    except (skymetrology.InputError, skymetrology.JobError) as error:
        return [str(error)]
    return [check["message"] for check in plan.summary["quality"]["checks"] if not check["passed"]]


def main():
    """Print what each slip and each sound plan gives, and the counts."""
    caught = alarms = 0
    for title, slip in SLIPS.items():
        with tempfile.TemporaryDirectory() as folder:
            messages = objections(slip.example, slip.changes, folder)
        naming = [message for message in messages if re.search(slip.cause, message)]
        caught += bool(naming)
        print(
            f"{'caught' if naming else 'MISSED'} {title}: {' '.join(naming or messages)}",
            flush=True,
        )
    for name, site in SITES.items():
        for example, solar_hour, changes in SOUND:
            with tempfile.TemporaryDirectory() as folder:
                messages = objections(example, moved(example, site, solar_hour) | changes, folder)
            if messages:
                alarms += 1
                print(f"ALARM  {example} at {name}: {' '.join(messages)}", flush=True)
    print(
        f"{caught} of {len(SLIPS)} slips caught; {alarms} of {len(SITES) * len(SOUND)} sound plans"
        " doubted"
    )


if __name__ == "__main__":
    main()
